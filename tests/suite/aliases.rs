//! A client can learn the proxy's aliases from an error, and still cannot use one.

use crate::stage::Databases;

#[test]
fn an_alias_from_an_error_does_not_reach_a_denied_field() {
    let databases = Databases::new();
    let proxy = databases.serve(&["sales.yaml", "access.yaml"]);
    let mut hugo = proxy.connect("hugo");
    let hint = hugo.query("UPDATE hcm_worker w SET name = public.hcm_worker.name RETURNING 1 AS xds_").messages;
    let alias = hint.split('"').find(|name| name.starts_with("xds_")).unwrap();
    hugo.query(&format!("UPDATE hcm_worker SET name = name RETURNING {alias}.national_id"))
        .assert_error("42P01", "missing FROM-clause entry");
}
