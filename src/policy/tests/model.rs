//! What valid files put in the model.

use std::fs;

use super::{model_of, source};
use crate::policy::*;

fn example(names: &[&str]) -> Model {
    let text = |name| fs::read_to_string(format!("{}/tests/fixture/policies/{name}.yaml", env!("CARGO_MANIFEST_DIR")));
    let files: Vec<_> = names.iter().map(|name| source(name, &text(name).unwrap())).collect();
    merge(&files).unwrap_or_else(|errors| panic!("{}", render(&errors, false)))
}

fn public(name: &str) -> TableName {
    TableName { schema: "public".into(), name: name.into() }
}

#[test]
fn the_examples_load() {
    let model = example(&["access", "ledger", "sales"]);
    assert_eq!(model.default_aos_authorization, AosAuthorization::CreateUpdateDelete);
    assert!(model.users["o'neil"].password.is_some() && model.users["ann"].enabled);
    assert_eq!(model.users["kiosk"].context.as_deref(), Some("Clearance"));
    let role = &model.roles["HrAssistant"];
    let access = [role.past_data_access, role.current_data_access, role.future_data_access];
    assert_eq!(access, [Level::Read, Level::Delete, Level::NoAccess]);
    let nodes = &model.policies["CustomersOfRep"].constrained_tables;
    assert_eq!(*nodes[0].constrained_tables[0].table, public("sales_line"));
    assert!(nodes[0].constrained && nodes[0].relation.is_none() && nodes[1].relation.is_some());
    assert_eq!(nodes[3].table.to_string(), "crm.\"Cust Note\"");
    let policy = &model.policies["NoRestrictedAccounts"];
    assert!(policy.use_not_exists_join && !policy.constrained_table && !model.policies["Retired"].enabled);
    assert_eq!(model.constructs["my_projects"].refresh_frequency, RefreshFrequency::PerInvocation);
    assert!(model.tables[&public("hcm_worker")].fields["iban"].mask.is_some());
    assert_eq!(model.tables[&public("expense")].aos_validate.insert.as_ref().unwrap().text, "amount <= 500");
    assert_eq!(model.privileges["ActForUsers"].code_permissions, [CodePermission::RunAs]);

    let model = example(&["minimal"]);
    assert_eq!(model.default_aos_authorization, AosAuthorization::CreateReadUpdateDelete);
    assert_eq!(*model.privileges["ReadEverything"].tables[0].0, TablePattern::Schema("public".into()));
    assert_eq!(model.policies["OwnMemos"].operation, Operation::Select);
}

#[test]
fn grants_find_their_server_methods() {
    let declared = r#"server_methods: {f(int): &c {checked: true}, 'f(text[], "char")': *c, s.g: *c, f2(): *c}"#;
    for (grant, expected) in [
        ("F", r#"public.f(pg_catalog.int4); public.f(text[], "char")"#),
        ("f(int4)", "public.f(pg_catalog.int4)"),
        ("s.g", "s.g"),
        ("s.g(varchar(9))", "s.g(pg_catalog.varchar)"),
        ("f2", "public.f2()"),
    ] {
        let model = model_of(&format!("{declared}\nprivileges: {{P: {{server_methods: ['{grant}']}}}}"));
        let granted: Vec<_> = model.privileges["P"].server_methods.iter().map(|name| name.to_string()).collect();
        assert_eq!(granted.join("; "), expected);
    }
}

#[test]
fn intervals_have_units() {
    for (every, seconds) in [("45", 45), ("30s", 30), ("5m", 300), ("1 H", 3600), ("2d", 172_800)] {
        let model =
            model_of(&format!("roles: {{R: }}\nrole_assignments: {{A: {{role: R, query: TABLE t, every: {every}}}}}"));
        assert_eq!(model.role_assignments["A"].every.as_secs(), seconds);
    }
}

#[test]
fn these_queries_test_one_row() {
    for query in [
        "TABLE t",
        "SELECT DISTINCT x.* FROM public.T x LEFT JOIN u USING (id), v ORDER BY 1",
        "WITH w AS (SELECT max(id) AS id FROM t) SELECT * FROM t JOIN w USING (id)",
        "(SELECT * FROM t WHERE a UNION ALL SELECT * FROM t WHERE b) UNION SELECT * FROM t",
        "SELECT *, (SELECT count(*) FROM u) FROM t WHERE id IN (SELECT id FROM t ORDER BY 1 LIMIT 5) AND s <> '$1;'",
        &format!("SELECT * FROM t WHERE {}true{}", "EXISTS (SELECT WHERE ".repeat(20), ")".repeat(20)),
    ] {
        model_of(&format!("policies:\n  P:\n    primary_table: t\n    context_type: Always\n    query: {query}"));
    }
}

#[test]
fn a_with_query_is_not_the_construct_of_its_name() {
    model_of("constructs:\n  a: {query: WITH b AS (TABLE public.a) TABLE b}\n  b: {query: TABLE a}");
    model_of("constructs:\n  a: {query: WITH RECURSIVE a AS (SELECT 1 UNION TABLE a) TABLE a}");
}

#[test]
fn tokens_are_found_in_every_style_of_scalar() {
    for scalar in [
        "SELECT 'é', here FROM t",
        "SELECT 'é',\n      here FROM t",
        "| # SELECT 'é', here\n      SELECT 'é',\n\n        here FROM t\n",
        ">-\r\n      SELECT 'é',\r\n      here FROM t\r\n",
        "'SELECT ''é'', here FROM t'",
        r#""SELECT \"é\",\n here FROM t""#,
    ] {
        let text = format!("constructs:\n  c:\n    query: {scalar}");
        let query = &model_of(&text).constructs["c"].query;
        let start = text.rfind("here").unwrap();
        assert_eq!(query.place_of(query.text.find("here").unwrap()).span, start..start + 4, "{scalar}");
        assert_eq!(query.place_of(usize::MAX).span, query.place.span);
    }
}

#[test]
fn the_schema_has_the_format() {
    let schema = json_schema();
    let policy = &schema["definitions"]["policy"];
    assert_eq!(policy["required"], serde_json::json!(["context_type"]));
    let either = serde_json::json!([{"required": ["query"]}, {"required": ["tables_with_column", "where"]}]);
    assert_eq!(policy["allOf"][1]["oneOf"], either);
    assert_eq!(policy["properties"]["operation"]["anyOf"][0]["enum"][5], "AllOperations");
    assert_eq!(policy["additionalProperties"], false);
    assert!(schema["definitions"]["constrained_table"]["properties"]["label"]["description"].is_string());
}

#[test]
fn a_large_model_loads() {
    let password = Verifier { iterations: 4096, salt: vec![1; 16], stored_key: [2; 32], server_key: [3; 32] };
    let section = |key: &str, count, entry: &dyn Fn(usize) -> String| {
        source(key, &format!("{key}:\n{}", (0..count).map(|n| format!("  n{n}: {}\n", entry(n))).collect::<String>()))
    };
    let files = [
        section("users", 10_000, &|n| format!("{{roles: [n{}], password: {password}}}", n % 1000)),
        section("tables", 10_000, &|_| "{fields: {pay: {aos_authorization: true}}}".into()),
        section("privileges", 10_000, &|n| format!("{{tables: {{n{n}: Read}}, fields: {{n{n}.pay: Read}}}}")),
        section("roles", 1000, &|n| format!("{{privileges: [n{n}]}}")),
        section("policies", 1000, &|n| {
            let query = format!("SELECT * FROM n{n} JOIN team USING (id) WHERE member = xds.user_id()");
            format!("{{primary_table: n{n}, context_type: RoleName, role_name: n{n}, query: {query}}}")
        }),
    ];
    let model = merge(&files).ok().unwrap();
    assert_eq!([model.users.len(), model.tables.len(), model.policies.len()], [10_000, 10_000, 1000]);
}
