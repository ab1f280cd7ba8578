//! generateonly on statements that have parameters.

use crate::stage::Databases;
use crate::stage::message::{SYNC, bind, describe, execute, extended, parse};

const ORDERS: &str = "SELECT sales_id FROM sales_table WHERE sales_id > $1 AND status <> $2 ORDER BY 1";

#[test]
fn forceliterals_writes_the_values_in() {
    let databases = Databases::new();
    let proxy = databases.serve(&["sales.yaml"]);
    let mut ann = proxy.connect("ann");
    let mut shown = |hint: &str| {
        ann.send(&[extended(&format!("/*+ {hint} */ {ORDERS}"), &["1", r"it's \ $1"]), SYNC.to_vec()].concat());
        ann.answer().rows.concat().strip_suffix("|CustomersOfRep").unwrap().to_owned()
    };
    assert!(shown("generateonly").contains("sales_id > $1"));
    let sql = shown("generateonly forceliterals");
    assert!(sql.contains("sales_id > ('1'::integer)") && sql.contains(r"(E'it''s \\ $1'::text)"), "{sql}");
    assert_eq!(databases.owner().run(&sql), "2; 3; 8");
}

#[test]
fn a_prepared_statement_follows_the_setting() {
    let databases = Databases::new();
    let proxy = databases.serve(&["sales.yaml"]);
    let mut ann = proxy.connect("ann");
    ann.send(&[parse("s", ORDERS, &[]), SYNC.to_vec()].concat());
    assert!(ann.answer().ok());
    for (setting, expected) in [("on", "EXISTS"), ("off", "238")] {
        ann.run(&format!("SET xds.generateonly = {setting}"));
        ann.send(&[bind("s", &["1", "x"]), describe(b'P', ""), execute("", 0), SYNC.to_vec()].concat());
        let answer = ann.answer();
        assert!(answer.rows.concat().contains(expected), "{answer}");
    }
}
