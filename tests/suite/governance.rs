//! Entry points, segregation of duties and licences in a running proxy. `cases/governance.cases` has the plain cases.

use chrono::{TimeDelta, Utc};

use crate::stage::{Databases, Policies, eventually, run, xds};

/// The fixture, in which bob also holds the privilege `Extra` that `more` declares.
fn with_extra(more: &str) -> Policies {
    let policies = Policies::fixture(&["governance.yaml"]).with("more.yaml", more);
    policies.replace("governance.yaml", "Pricer: {duties", "Pricer: {privileges: [Extra], duties");
    policies
}

#[test]
fn statements_lead_to_views_tables_periods_and_methods() {
    let more = "
server_methods: {order_count: {checked: false}, order_ref: {checked: false}, all_refs: {checked: false}}
tables: {interest_rate: {valid_time_state: {from: valid_from, to: valid_to}}}
entry_points:
  Orders:
    statements:
      - SELECT order_count(), xds.user_id(), $1 + $2 FROM sales_ranking, ref_by_function
      - UPDATE open_sales SET ref = $1
      - UPDATE interest_rate SET valid_to = $1
      - DELETE FROM memo WHERE body IN (SELECT all_refs())
    tables: {cust_table: Update}
    associated: [Orders]
privileges: {Extra: {entry_points: {Orders: Correct}}}";
    let databases = Databases::new();
    let proxy = databases.serve_with(with_extra(more), &[]);
    let mut bob = proxy.connect("bob");
    bob.run("SELECT order_count() FROM sales_ranking, ref_by_function");
    bob.run("UPDATE open_sales SET ref = ref; UPDATE cust_table SET name = name");
    bob.run("UPDATE interest_rate SET valid_to = valid_to");
    bob.query("INSERT INTO sales_table (sales_id) VALUES (99)").assert_error("42501", "sales_table");
    bob.query("SELECT all_refs()").assert_error("42501", "all_refs");
}

#[test]
fn statements_are_checked_against_the_database() {
    let more = "
entry_points:
  One: {statements: [SELECT nme FROM vend_table]}
  Two: {statements: [DELETE FROM vend_tabel]}
privileges: {Extra: }";
    let (databases, policies) = (Databases::new(), with_extra(more));
    let outcome = run(&mut xds(&["check", "--policies", policies.argument(), "--upstream", &databases.url()]), "");
    assert_eq!(outcome.status, Some(1));
    for part in ["more.yaml:3:29", "column \"nme\" does not exist", "more.yaml:4:34", "did you mean `vend_table`?"] {
        assert!(outcome.stderr.contains(part), "{part}: {}", outcome.stderr);
    }
}

#[test]
fn an_off_key_stops_writes_and_spares_policies_and_administrators() {
    let more = "
privileges: {Extra: {tables: {purch_table: Delete, vend_contract_line: Read}}}
policies:
  ByContract:
    primary_table: vend_contract
    query: SELECT * FROM vend_contract WHERE false
    constrained_tables: {vend_contract_line: }
    context_type: Always";
    let (databases, policies) = (Databases::new(), with_extra(more));
    policies.replace("governance.yaml", "roles: [Clerk]", "roles: [SystemAdministrator]");
    let proxy = databases.serve_with(policies, &[]);
    let mut bob = proxy.connect("bob");
    bob.query("UPDATE purch_table SET ref = 'x'").assert_error("42501", "ForeignTrade");
    bob.query("INSERT INTO purch_table VALUES (9, NULL, 'x')").assert_error("42501", "ForeignTrade");
    assert_eq!(bob.run("INSERT INTO purch_table (purch_id) VALUES (9) RETURNING purch_id"), "9");
    assert_eq!(bob.run("SELECT count(*) FROM vend_contract_line"), "0");
    assert_eq!(proxy.connect("ann").run("SELECT count(ref) > 0 FROM purch_table, vend_contract"), "t");
}

#[test]
fn a_licence_expires_while_the_proxy_runs() {
    let databases = Databases::new();
    let proxy = databases.serve(&["governance.yaml"]);
    let mut ann = proxy.connect("ann");
    ann.run("PREPARE p AS SELECT 1 FROM purch_table");
    let soon = (Utc::now() + TimeDelta::seconds(4)).to_rfc3339();
    proxy.edit("governance.yaml", "Base: {}", &format!("Base: {{expires: '{soon}'}}"));
    eventually("the table closes", || ann.query("EXECUTE p").refused());
    ann.query("SELECT 1 FROM purch_table").assert_error("42501", "licence code Base expired");
}

#[test]
fn a_role_that_would_conflict_grants_nothing_and_brings_its_policies() {
    let more = "
role_assignments: {Hiring: {role: Recruiter, query: SELECT user_id FROM vend_user, every: 1s}}
policies:
  NoItems: {primary_table: invent_table, query: SELECT * FROM invent_table WHERE false, context_type: RoleName,
            role_name: Recruiter}";
    let databases = Databases::new();
    let proxy = databases.serve_with(Policies::fixture(&["governance.yaml"]).with("more.yaml", more), &[]);
    let hire = "INSERT INTO hcm_worker (id, name) VALUES (90, 'x')";
    proxy.await_log("role Recruiter grants nothing to user \"bob\"", || {
        databases.owner().run("INSERT INTO vend_user (user_id) VALUES ('bob'), ('ann')");
    });
    let mut bob = proxy.connect("bob");
    eventually("the policy applies", || bob.run("SELECT count(*) FROM invent_table") == "0");
    bob.query(hire).assert_error("42501", "hcm_worker");
    proxy.connect("ann").run(hire);
}
