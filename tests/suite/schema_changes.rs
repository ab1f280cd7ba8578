//! The schema changes under a running proxy, and no table slips out from under its rules.

use crate::stage::{Answer, Client, Databases, Policies, Proxy, SERVICE};
use crate::stage::{cluster, eventually, load_fixture, start_cluster, url};

const ORDERS: &str = "SELECT count(*) FROM sales_table";

/// Either outcome is safe for a table whose policy no longer fits.
#[track_caller]
fn assert_filtered_or_closed(answer: &Answer, rows: &[&str]) {
    assert!(answer.hidden_values().is_empty() && !answer.lost && (!answer.ok() || answer.rows == rows), "{answer}");
}

#[test]
fn a_change_through_the_proxy_is_seen_at_once() {
    let databases = Databases::new();
    let proxy = databases.serve(&["sales.yaml"]);
    let (mut admin, mut ann) = (proxy.connect("admin"), proxy.connect("ann"));
    admin.run("CREATE VIEW late AS SELECT item_id AS ref FROM invent_table");
    assert_eq!(ann.run("PREPARE p AS SELECT count(*) FROM late; EXECUTE p"), "4");
    admin.run("CREATE OR REPLACE VIEW late AS SELECT ref FROM sales_line");
    assert_eq!(ann.run("SELECT * FROM late ORDER BY 1"), "1; 2; 3");
    assert_eq!(ann.run("EXECUTE p"), "3");

    admin.run("BEGIN; CREATE OR REPLACE VIEW late AS SELECT body AS ref FROM memo");
    admin.run("COMMIT");
    assert_eq!(ann.run("SELECT * FROM late"), "1");

    assert_eq!(ann.run("SELECT with_vat(10)"), "12.0");
    admin.run("CREATE OR REPLACE FUNCTION with_vat(numeric) RETURNS numeric LANGUAGE sql AS 'SELECT max(amount) FROM sales_table'");
    ann.query("SELECT with_vat(10)").assert_error("42501", "with_vat");
}

#[test]
fn a_change_behind_the_proxy_is_seen_soon() {
    let databases = Databases::new();
    let proxy = databases.serve(&["sales.yaml"]);
    let (mut owner, mut ann) = (databases.owner(), proxy.connect("ann"));
    assert_eq!(ann.run("SELECT count(*) FROM open_sales"), "2");
    owner.run("CREATE OR REPLACE VIEW open_sales AS SELECT * FROM sales_table WHERE status <> 'cancelled'");
    eventually("the view's new definition applies", || ann.run("SELECT count(*) FROM open_sales") == "3");

    owner.run("ALTER TABLE memo ADD COLUMN seen boolean DEFAULT true");
    eventually("the new column shows", || ann.run("SELECT * FROM memo") == "1|ann|1|1|t");
}

const OPEN_AND_FILTERED: &str = "
    CREATE TABLE note (id int PRIMARY KEY, body text);
    CREATE TABLE colour (id int PRIMARY KEY, body text);
    INSERT INTO note VALUES (1, 'own'), (2, 'SECRET1');
    INSERT INTO colour VALUES (1, 'red');
    CREATE VIEW board AS SELECT body FROM colour;
    CREATE VIEW wall AS TABLE board;
    CREATE FUNCTION motto() RETURNS text LANGUAGE sql AS $$SELECT 'none'$$;
    CREATE FUNCTION slogan() RETURNS text LANGUAGE sql AS 'SELECT public.motto()'";
const REDEFINE_BOARD: &str = "CREATE OR REPLACE VIEW board AS SELECT body FROM note";
const SWAP: &str =
    "ALTER TABLE note RENAME TO swap; ALTER TABLE colour RENAME TO note; ALTER TABLE swap RENAME TO colour";

fn serve_notes(databases: &Databases) -> Proxy {
    let file = format!(
        "privileges: {{Notes: {{tables: {{note: Read, colour: Delete}}}}}}
roles: {{Clerk: {{privileges: [Notes]}}}}
policies: {{First: {{primary_table: note, query: SELECT * FROM note WHERE id = 1, context_type: Always}}}}
users: {{ann: {{roles: [Clerk], password: '{}'}}}}",
        xds_proxy::auth::new_verifier("ann-pw")
    );
    databases.serve_with(Policies::fixture(&[]).with("a.yaml", &file), &[])
}

#[test]
fn a_known_statement_meets_a_new_definition_at_once() {
    let databases = Databases::with_schema(OPEN_AND_FILTERED);
    let proxy = serve_notes(&databases);
    let (mut owner, mut ann) = (databases.owner(), proxy.connect("ann"));
    assert_eq!(ann.run("PREPARE p AS TABLE wall; EXECUTE p"), "red");
    owner.run(REDEFINE_BOARD);
    assert_eq!(ann.run("EXECUTE p"), "own");
    assert_eq!(ann.run("SELECT slogan()"), "none");
    owner.run("CREATE OR REPLACE FUNCTION motto() RETURNS text LANGUAGE sql AS 'SELECT max(body) FROM public.note'");
    ann.query("SELECT slogan()").assert_error("42501", "slogan");
}

#[test]
fn a_statement_that_has_waited_for_ddl_fails() {
    let databases = Databases::with_schema(OPEN_AND_FILTERED);
    let mut owner = databases.owner();
    let undo = "CREATE OR REPLACE VIEW board AS SELECT body FROM colour";
    for (change, undo, sql) in [
        (REDEFINE_BOARD, undo, "TABLE wall"),
        (REDEFINE_BOARD, undo, "INSERT INTO colour VALUES (9, (SELECT max(body) FROM board)) RETURNING body"),
        (SWAP, SWAP, "SELECT body FROM colour OFFSET 1"),
        (SWAP, SWAP, "TABLE colour"),
        (SWAP, SWAP, "SELECT id, body::int FROM colour WHERE id = 2"),
        (SWAP, SWAP, "SELECT upper(body) FROM colour"),
        (SWAP, SWAP, "BEGIN; TABLE colour"),
        (SWAP, SWAP, "SELECT 'a' UNION ALL SELECT body FROM colour"),
        (SWAP, SWAP, "UPDATE colour SET id = id RETURNING body"),
        (SWAP, SWAP, "COPY colour TO STDOUT"),
    ] {
        let proxy = serve_notes(&databases);
        let mut ann = proxy.connect("ann");
        owner.run(&format!("BEGIN; {change}"));
        let answer = std::thread::scope(|scope| {
            let reader = scope.spawn(|| ann.query(sql));
            eventually("the statement waits", || {
                owner.run("SELECT pg_stat_clear_snapshot()");
                owner.run("SELECT count(*) FROM pg_stat_activity WHERE application_name <> 'xds' AND pg_backend_pid() = ANY (pg_blocking_pids(pid))") != "0"
            });
            owner.run("COMMIT");
            reader.join().unwrap()
        });
        answer.assert_error("0A000", "the schema has changed");
        assert!(answer.rows.is_empty() && answer.hidden_values().is_empty(), "{sql}: {answer}");
        assert_eq!(ann.run("ROLLBACK; SELECT 1"), "1");
        owner.run(undo);
    }
}

#[test]
fn the_databases_settings_for_reading_sql_change_no_rule() {
    let databases = Databases::with_schema(OPEN_AND_FILTERED);
    let proxy = serve_notes(&databases);
    let mut owner = databases.owner();
    let name = owner.run("SELECT current_database()");
    owner.run(&format!(
        "ALTER DATABASE {name} SET transform_null_equals = on; ALTER DATABASE {name} SET array_nulls = off"
    ));
    proxy.edit("a.yaml", "id = 1", "id = 1 OR (body = NULL) IS FALSE");
    let mut ann = proxy.connect("ann");
    assert_eq!(ann.run("SELECT body FROM note"), "own");
    assert_eq!(ann.run("SHOW array_nulls"), "on");
}

#[test]
fn a_new_connection_or_statement_meets_the_new_schema() {
    let databases = Databases::new();
    let proxy = databases.serve(&["sales.yaml"]);
    let mut owner = databases.owner();
    let mut redefine = |query| owner.run(&format!("CREATE OR REPLACE VIEW late AS {query}"));
    redefine("SELECT item_id AS ref FROM invent_table");
    assert_eq!(proxy.connect("ann").run("SELECT count(*) FROM late"), "4");
    redefine("SELECT ref FROM sales_line");
    let mut ann = proxy.connect("ann");
    assert_eq!(ann.run("SELECT count(*) FROM late"), "3");
    redefine("SELECT body AS ref FROM memo");
    assert_eq!(ann.run("SELECT ref FROM late"), "1");
}

#[test]
fn a_new_partition_has_its_parents_rules() {
    let databases = Databases::new();
    let proxy = databases.serve(&["sales.yaml"]);
    databases.owner().run(
        "CREATE TABLE cust_trans_2027 PARTITION OF cust_trans FOR VALUES FROM ('2027-01-01') TO ('2028-01-01');
         INSERT INTO cust_trans VALUES (5, 'C1', '2027-02-01', 1, '5'), (6, 'C4', '2027-02-01', 1, 'SECRET99')",
    );
    assert_eq!(proxy.connect("ann").run("SELECT ref FROM cust_trans_2027"), "5");
}

/// Tables that no file names are open to reading in this model, which is what makes a new name dangerous.
#[test]
fn a_renamed_table_stays_under_its_policy() {
    let renames = [
        ("ALTER TABLE memo RENAME TO jotting", "SELECT body FROM jotting", &["1"][..]),
        ("ALTER TABLE memo SET SCHEMA archive", "SELECT body FROM archive.memo", &["1"]),
        ("ALTER TABLE sales_line RENAME TO item", "SELECT ref FROM item ORDER BY 1", &["1", "2", "3"]),
        ("ALTER TABLE memo RENAME TO old; CREATE TABLE memo (LIKE old)", "SELECT body FROM old", &["1"]),
    ];
    for (rename, select, rows) in renames {
        let databases = Databases::new();
        let proxy = databases.serve(&["sales.yaml"]);
        let mut ann = proxy.connect("ann");
        databases.owner().run(&format!("{rename}; CREATE TABLE witness ()"));
        assert_filtered_or_closed(&ann.query(select), rows);
        eventually("the proxy has the new schema", || ann.query("TABLE witness").ok());
        assert_filtered_or_closed(&ann.query(select), rows);
        assert_filtered_or_closed(&proxy.connect("ann").query(select), rows);

        // Neither does a second change make the proxy forget.
        proxy.connect("admin").run("DROP TABLE witness");
        assert_filtered_or_closed(&ann.query(select), rows);
    }
}

#[test]
fn a_policy_that_no_longer_fits_closes_its_tables_and_says_why() {
    let databases = Databases::new();
    let proxy = databases.serve(&["sales.yaml"]);
    let (mut owner, mut ann) = (databases.owner(), proxy.connect("ann"));
    assert_eq!(ann.run(&format!("PREPARE p AS {ORDERS}; EXECUTE p")), "4");

    owner.run("ALTER TABLE user_cust_group RENAME user_id TO login");
    eventually("the policy's tables close", || {
        let answer = ann.query(ORDERS);
        assert_filtered_or_closed(&answer, &["4"]);
        answer.refused()
    });
    for sql in [ORDERS, "EXECUTE p", "TABLE cust_table", "TABLE sales_overview", "DELETE FROM sales_line"] {
        ann.query(sql).assert_error("42501", "CustomersOfRep");
    }
    eventually("the log says why", || proxy.log().contains("user_id"));
    assert_eq!(ann.run("SELECT id FROM memo"), "1");
    assert_eq!(proxy.connect("admin").run(ORDERS), "8");

    owner.run("ALTER TABLE user_cust_group RENAME login TO user_id");
    eventually("the tables open again", || ann.query(ORDERS).rows == ["4"]);
}

#[test]
fn a_renamed_field_stays_denied() {
    let databases = Databases::new();
    let proxy = databases.serve(&["sales.yaml", "access.yaml"]);
    let mut hugo = proxy.connect("hugo");
    databases.owner().run("ALTER TABLE hcm_worker RENAME national_id TO ssn; CREATE TABLE witness ()");
    assert_filtered_or_closed(&hugo.query("SELECT ssn FROM hcm_worker"), &["NULL", "NULL"]);
    eventually("the proxy has the new schema", || hugo.query("TABLE witness").ok());
    assert_filtered_or_closed(&hugo.query("SELECT ssn FROM hcm_worker"), &["NULL", "NULL"]);
}

#[test]
fn a_lock_holds_back_only_the_changed_views_on_its_table() {
    let databases = Databases::new();
    let mut owner = databases.owner();
    owner.run(
        "CREATE VIEW board AS SELECT item_id AS line FROM invent_table;
         CREATE VIEW notice AS SELECT 'none'::text AS line",
    );
    let proxy = databases.serve(&["sales.yaml"]);
    let (mut ann, mut bob) = (proxy.connect("ann"), proxy.connect("bob"));
    assert_eq!(ann.run("SELECT count(*) FROM board; TABLE notice"), "4; none");

    // The proxy finds the change and the lock together.
    proxy.signal("STOP");
    owner.run("CREATE OR REPLACE VIEW board AS SELECT body AS line FROM memo");
    owner.run("CREATE OR REPLACE VIEW notice AS SELECT ref AS line FROM sales_line");
    owner.run("BEGIN; LOCK memo");
    proxy.await_log("tables are closed", || proxy.signal("CONT"));
    ann.query("SELECT count(*) FROM board").assert_error("42501", "view public.board cannot be read while a table");
    assert_eq!(ann.run("TABLE notice ORDER BY 1"), "1; 2; 3");
    // Another instance can start meanwhile.
    assert_eq!(databases.serve(&["sales.yaml"]).connect("ann").run("SELECT count(*) FROM notice"), "3");

    proxy.await_log("open again", || drop(owner.run("COMMIT")));
    assert_eq!((ann.run("TABLE board"), bob.run("SELECT count(*) FROM board")), ("1".into(), "1".into()));
}

#[test]
fn a_schema_that_has_changed_and_cannot_be_read_closes_every_table() {
    let databases = Databases::new();
    let proxy = databases.serve(&["sales.yaml"]);
    let (mut ann, mut postgres) = (proxy.connect("ann"), Client::open(cluster().port()));
    assert!(postgres.login(&[("user", "postgres"), ("database", &databases.erp)], cluster().password()).ok());
    proxy.await_log("tables are closed", || {
        postgres.run("REVOKE SELECT ON pg_index FROM public; CREATE TABLE witness ()");
    });
    ann.query(ORDERS).assert_error("42501", "cannot be read: permission denied for table pg_index");
    proxy.await_log("open again", || drop(postgres.run("GRANT SELECT ON pg_index TO public")));
    assert_eq!(ann.run(ORDERS), "4");
}

#[test]
fn a_table_that_a_server_method_makes_is_usable_in_its_transaction() {
    let databases = Databases::new();
    databases.owner().run("CREATE FUNCTION migrate(text) RETURNS void LANGUAGE plpgsql AS 'BEGIN EXECUTE $1; END'");
    let method = "server_methods: {migrate: {checked: false}}\n\
                  privileges: {Migrate: {server_methods: [migrate], tables: {'public.*': Create}}}\n\
                  roles: {Migrator: {privileges: [Migrate]}}";
    let policies = Policies::fixture(&["sales.yaml"]).with("method.yaml", method);
    policies.replace("sales.yaml", "[SalesRep, Developer]", "[SalesRep, Migrator]");
    let proxy = databases.serve_with(policies, &[]);
    let mut ann = proxy.connect("ann");
    let migrate = |sql: &str| format!("SELECT migrate($${sql}$$)");

    ann.run(&format!("BEGIN; SAVEPOINT s; {}", migrate("CREATE TABLE ledger (page int PRIMARY KEY, title text)")));
    assert_eq!(ann.run("INSERT INTO ledger VALUES (1, 'é'); SELECT l, title FROM ledger l GROUP BY page"), "(1,é)|é");
    proxy.connect("ann").query("TABLE ledger").assert_error("42P01", "ledger");

    // What takes the name next does not pass for that table.
    ann.run(&format!("ROLLBACK TO s; {}", migrate("CREATE VIEW ledger AS TABLE memo")));
    ann.query("TABLE ledger").assert_error("42P01", "ledger");
    ann.run(&format!("ROLLBACK TO s; {}", migrate("ALTER TABLE memo RENAME TO ledger")));
    ann.query("TABLE ledger").assert_error("42P01", "ledger");

    let partition =
        "CREATE TABLE cust_trans_2027 PARTITION OF cust_trans FOR VALUES FROM ('2027-01-01') TO ('2028-01-01');
         INSERT INTO cust_trans VALUES (5, 'C1', '2027-02-01', 1, '5'), (6, 'C4', '2027-02-01', 1, 'SECRET99')";
    ann.run(&format!("ROLLBACK TO s; {}", migrate(partition)));
    assert_eq!(ann.run("SELECT ref FROM cust_trans_2027"), "5");
}

/// The commit of a transaction between an older one that is open and a newer one leaves a standby's snapshot as it is.
#[test]
fn a_change_reaches_a_proxy_on_a_standby() {
    let primary = start_cluster();
    load_fixture(&primary, "erp");
    let standby = primary.standby().unwrap();
    let proxy = Proxy::start(Policies::fixture(&["sales.yaml"]), &url(SERVICE, standby.port(), "erp"), &[]).unwrap();
    let [mut older, mut between, mut newer] = [(); 3].map(|()| Client::connect(primary.port(), SERVICE, "erp"));
    let mut ann = proxy.connect("ann");
    older.run("BEGIN; CREATE TABLE never ()");
    between.run("BEGIN; CREATE TABLE second ()");
    newer.run("CREATE TABLE first ()");
    eventually("the newer change is seen", || ann.query("TABLE first").ok());
    between.run("COMMIT");
    eventually("the change between is seen", || ann.query("TABLE second").ok());
}

#[test]
fn a_lock_on_what_a_function_or_a_default_uses_holds_back_nothing_else() {
    let databases = Databases::new();
    let mut owner = databases.owner();
    owner.run(
        "CREATE FUNCTION memos() RETURNS bigint BEGIN ATOMIC SELECT count(*) FROM memo; END;
         CREATE FUNCTION seven() RETURNS int RETURN 7;
         CREATE VIEW board AS TABLE memo; ALTER VIEW board ALTER body SET DEFAULT 'none'",
    );
    let proxy = databases.serve(&["sales.yaml"]);
    let (mut ann, mut locker) = (proxy.connect("ann"), databases.owner());
    locker.run("BEGIN; LOCK board");
    owner.run("CREATE TABLE witness ()");
    assert_eq!(ann.run("TABLE witness; SELECT seven()"), "7");
    ann.query("SELECT memos()").assert_error("42501", "memos");
}
