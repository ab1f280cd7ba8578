//! Constructs give the same rows and follow the same refresh rules wherever their values are kept.

use crate::stage::message::{SYNC, bind, bytes, execute, extended, parse};
use crate::stage::{Client, Databases, Policies, Proxy, SERVICE, eventually, load_fixture, start_cluster, url};

const FILES: &[&str] = &["sales.yaml", "ledger.yaml"];
/// Asks for a temporary table wherever one is possible.
const NEVER_INLINE: &[&str] = &["--inline-construct-rows", "0"];
const VOUCHERS: &str = "SELECT voucher FROM ledger_trans ORDER BY 1";
const PROJECTS: &str = "SELECT project FROM proj_table ORDER BY 1";

fn temporary_tables(owner: &mut Client) -> String {
    owner.run("SELECT count(*) FROM pg_class WHERE relpersistence = 't' AND relkind = 'r'")
}

/// `change` runs a statement as the owner, and returns once the proxy's database shows it.
fn assert_refresh_rules(proxy: &Proxy, mut change: impl FnMut(&str)) {
    let mut carl = proxy.connect("carl");
    carl.send(&bytes![parse("vouchers", VOUCHERS, &[]), parse("projects", PROJECTS, &[]), SYNC]);
    assert!(carl.answer().ok());
    let both = |carl: &mut Client| {
        carl.send(&bytes![bind("vouchers", &[]), execute("", 0), bind("projects", &[]), execute("", 0), SYNC]);
        let prepared = carl.answer();
        assert!(prepared.ok(), "{prepared}");
        assert_eq!(carl.run(&format!("{VOUCHERS}; {PROJECTS}")), prepared.rows.join("; "));
        prepared.rows.join(" ")
    };
    assert_eq!(both(&mut carl), "1 2 5 apollo");

    change("INSERT INTO user_company VALUES ('carl', 'jp'); INSERT INTO user_project VALUES ('carl', 'borealis')");
    assert_eq!(both(&mut carl), "1 2 5 apollo borealis");
    assert_eq!(proxy.connect("carl").run(VOUCHERS), "1; 2; 5; 6");
    carl.run("SELECT xds.flush_constructs()");
    assert_eq!(both(&mut carl), "1 2 5 6 apollo borealis");

    change("DELETE FROM user_company; DELETE FROM user_project");
    carl.run("BEGIN READ ONLY; SELECT xds.flush_constructs()");
    assert_eq!(both(&mut carl), "");
    carl.run("COMMIT");
}

#[test]
fn inline() {
    let databases = Databases::new();
    let mut owner = databases.owner();
    assert_refresh_rules(&databases.serve(FILES), |sql| drop(owner.run(sql)));
}

#[test]
fn in_temporary_tables() {
    let databases = Databases::new();
    let (proxy, mut owner) = (databases.serve_with(Policies::fixture(FILES), NEVER_INLINE), databases.owner());
    assert_refresh_rules(&proxy, |sql| {
        assert_ne!(temporary_tables(&mut owner), "0");
        owner.run(sql);
    });
}

#[test]
fn without_the_temp_right() {
    let databases = Databases::new();
    let mut owner = databases.owner();
    owner.run(&format!("REVOKE TEMP ON DATABASE {} FROM public, {SERVICE}", databases.erp));
    owner.query("CREATE TEMP TABLE t ()").assert_error("42501", "");
    let proxy = databases.serve_with(Policies::fixture(FILES), NEVER_INLINE);
    assert_refresh_rules(&proxy, |sql| drop(owner.run(sql)));
}

#[test]
fn on_a_hot_standby() {
    let primary = start_cluster();
    load_fixture(&primary, "erp");
    let standby = primary.standby().unwrap();
    let [mut owner, mut reader] = [&primary, &standby].map(|cluster| Client::connect(cluster.port(), SERVICE, "erp"));
    assert_eq!(reader.run("SELECT pg_is_in_recovery()"), "t");
    let proxy = Proxy::start(Policies::fixture(FILES), &url(SERVICE, standby.port(), "erp"), NEVER_INLINE).unwrap();
    assert_refresh_rules(&proxy, |sql| {
        owner.run(sql);
        let caught_up = format!("SELECT pg_last_wal_replay_lsn() >= '{}'", owner.run("SELECT pg_current_wal_lsn()"));
        eventually("the standby catches up", || reader.run(&caught_up) == "t");
    });
    let mut ann = proxy.connect("ann");
    assert_eq!(ann.run("SELECT count(*) FROM sales_table"), "4");
    ann.query("DELETE FROM sales_line").assert_error("25006", "");
}

#[test]
fn savepoints_cursors_and_pipelines_leave_a_construct_right() {
    let databases = Databases::new();
    for flags in [&[], NEVER_INLINE] {
        let proxy = databases.serve_with(Policies::fixture(FILES), flags);
        let mut carl = proxy.connect("carl");
        carl.run(&format!("BEGIN; SAVEPOINT s; {VOUCHERS}; ROLLBACK TO s"));
        assert_eq!(carl.run(VOUCHERS), "1; 2; 5", "{flags:?}");

        assert_eq!(carl.run(&format!("DECLARE c CURSOR FOR {VOUCHERS}; FETCH 1 FROM c")), "1", "{flags:?}");
        carl.run("SELECT xds.flush_constructs()");
        assert_eq!(carl.run(VOUCHERS), "1; 2; 5", "{flags:?}");
        assert_eq!(carl.run("FETCH ALL FROM c; COMMIT"), "2; 5", "{flags:?}");

        let mut carl = proxy.connect("carl");
        let [vouchers, failure] = [VOUCHERS, "SELECT 1 / 0"].map(|sql| extended(sql, &[]));
        carl.send(&bytes![vouchers, failure, SYNC, vouchers, SYNC]);
        carl.answer().assert_error("22012", "");
        assert_eq!(carl.answer().rows, ["1", "2", "5"], "{flags:?}");
    }
}

#[test]
fn a_rollback_to_a_savepoint_brings_no_earlier_fill_back() {
    let databases = Databases::new();
    let proxy = databases.serve_with(Policies::fixture(FILES), NEVER_INLINE);
    let (mut app, coras) = (proxy.connect("app"), databases.twin("cora").run(VOUCHERS));
    app.run("BEGIN; SET LOCAL xds.user_id = 'carl'");
    assert_ne!(app.run(VOUCHERS), coras);
    app.run("SET LOCAL xds.user_id = 'cora'; SAVEPOINT s");
    assert_eq!(app.run(VOUCHERS), coras);
    app.run("ROLLBACK TO s");
    assert_eq!(app.run(VOUCHERS), coras);

    let mut carl = proxy.connect("carl");
    assert_eq!(carl.run(&format!("BEGIN; {VOUCHERS}; SAVEPOINT s")), "1; 2; 5");
    databases.owner().run("DELETE FROM user_company");
    proxy.await_log("reloaded", || proxy.hang_up());
    assert_eq!(carl.run(&format!("{VOUCHERS}; SAVEPOINT t; ROLLBACK TO s; {VOUCHERS}")), "");
}

#[test]
fn a_construct_may_hold_what_the_clients_encoding_lacks() {
    let databases = Databases::new();
    databases.owner().run("INSERT INTO legal_entity VALUES ('Ж'); INSERT INTO user_company VALUES ('carl', 'Ж')");
    let proxy = databases.serve(FILES);
    assert_eq!(proxy.connect("carl").run(&format!("SET client_encoding = LATIN1; {VOUCHERS}")), "1; 2; 5");
}

#[test]
fn one_construct_uses_another_and_values_of_any_kind_survive() {
    let databases = Databases::new();
    databases.owner().run(
        r#"INSERT INTO proj_table VALUES ('it''s \ "odd", {x}'), ('NULL'), ('');
           INSERT INTO user_project VALUES ('carl', 'it''s \ "odd", {x}'), ('carl', ''), ('carl', NULL)"#,
    );
    for flags in [&[], NEVER_INLINE] {
        let inner =
            "version: 1\nconstructs:\n  assigned:\n    query: SELECT * FROM user_project WHERE user_id = xds.user_id()";
        let policies = Policies::fixture(FILES).with("inner.yaml", inner);
        policies.replace("ledger.yaml", "FROM user_project WHERE user_id = xds.user_id()", "FROM assigned");
        let proxy = databases.serve_with(policies, flags);
        assert_eq!(proxy.connect("carl").run(PROJECTS), r#"; apollo; it's \ "odd", {x}"#, "{flags:?}");
    }
}

#[test]
fn a_small_construct_on_a_key_becomes_a_list() {
    let policy = |name: &str, query: &str| {
        format!(
            "  {name}: {{primary_table: cust_table, query: '{query}', context_type: ContextString, context_string: {name}, \
             constrained_tables: {{sales_table: {{constrained_tables: {{sales_line: {{}}}}}}}}}}\n"
        )
    };
    let policies = [
        "constructs: {mine: {query: \"SELECT unnest(ARRAY['C1', 'C4', NULL, 'a\\\"b\\\\,']) AS account_num\"}}\npolicies:\n".into(),
        policy("Join", "SELECT * FROM cust_table JOIN mine USING (account_num)"),
        policy("In", "SELECT * FROM cust_table WHERE account_num IN (SELECT account_num FROM mine)"),
        policy("Limit", "SELECT * FROM cust_table WHERE account_num IN (SELECT account_num FROM mine LIMIT 1)"),
    ];
    let databases = Databases::new();
    let proxy = databases.serve_with(Policies::fixture(&["sales.yaml"]).with("lists.yaml", &policies.concat()), &[]);
    let (mut nobody, mut ann) = (proxy.connect("nobody"), proxy.connect("ann"));
    for (context, orders, lines) in
        [("Join", "1; 2; 4; 5", "1; 2; 3; 4"), ("In", "1; 2; 4; 5", "1; 2; 3; 4"), ("Limit", "1; 2", "1; 2; 3")]
    {
        for client in [&mut nobody, &mut ann] {
            client.run(&format!("SET xds.context = '{context}'"));
        }
        assert_eq!(nobody.run("SELECT sales_id FROM sales_table ORDER BY 1"), orders);
        assert_eq!(nobody.run("SELECT line_id FROM sales_line ORDER BY 1"), lines);
        assert_eq!(ann.run("EXPLAIN SELECT * FROM sales_table").contains("cust_account = ANY"), context != "Limit");
    }
}

/// `own` is how the construct reads the setting `app.company`.
fn serve_chosen_company(databases: &Databases, own: &str, flags: &[&str]) -> Proxy {
    let chosen = format!("constructs:\n  chosen:\n    query: SELECT * FROM user_company WHERE company = {own}");
    let policies = Policies::fixture(FILES).with("chosen.yaml", &chosen);
    policies.replace("ledger.yaml", "FROM user_company WHERE user_id = xds.user_id()", "FROM chosen");
    databases.serve_with(policies, flags)
}

#[test]
fn a_construct_follows_the_settings_that_it_reads() {
    let databases = Databases::new();
    databases.owner().run(
        "DELETE FROM user_company; INSERT INTO user_company VALUES ('carl', 'jp');
         CREATE FUNCTION company() RETURNS text STABLE LANGUAGE plpgsql SET search_path = ''
         AS $$BEGIN RETURN current_setting('app.company', true); END$$",
    );
    for (own, flags) in [
        ("current_setting('app.company', true)", &[][..]),
        ("current_setting('app.company', true)", NEVER_INLINE),
        ("company()", &[]),
        ("current_setting('app.' || 'company', true)", &[]),
    ] {
        let proxy = serve_chosen_company(&databases, own, flags);
        let mut carl = proxy.connect("carl");
        carl.run(&format!("PREPARE p AS {VOUCHERS}"));
        for (change, vouchers) in [
            ("SELECT", ""),
            ("SET app.company = jp", "6"),
            ("BEGIN; SAVEPOINT s; SET LOCAL app.company = none", ""),
            ("ROLLBACK TO s", "6"),
            ("SELECT set_config('app.company', 'none', true)", ""),
            ("COMMIT", "6"),
            ("RESET app.company", ""),
        ] {
            carl.run(change);
            assert_eq!([carl.run("EXECUTE p"), carl.run(VOUCHERS)], [vouchers; 2], "{own} {flags:?} after {change}");
        }
        let (choose, read) =
            (extended("SELECT set_config($1, $2, true)", &["app.company", "jp"]), extended(VOUCHERS, &[]));
        carl.send(&bytes![choose, read, SYNC, read, SYNC]);
        assert_eq!([carl.answer().rows.join(" "), carl.answer().rows.join(" ")], ["jp 6", ""], "{own} {flags:?}");
    }
}

#[test]
fn a_construct_is_kept_while_its_settings_keep_their_values() {
    let databases = Databases::new();
    let mut owner = databases.owner();
    owner.run("DELETE FROM user_company; INSERT INTO user_company VALUES ('carl', 'jp')");
    let proxy = serve_chosen_company(&databases, "current_setting('app.company', true)", &[]);
    let mut carl = proxy.connect("carl");
    assert_eq!(carl.run(&format!("SET app.company = jp; {VOUCHERS}")), "6");
    owner.run("DELETE FROM user_company");
    assert_eq!(carl.run(&format!("SET app.other = 1; SET app.company = jp; {VOUCHERS}")), "6");
}
