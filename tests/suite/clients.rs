//! Real programs and drivers, each as ann. Those in `tests/clients/` hold their own assertions.

use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

use postgres_protocol::password::scram_sha_256;

use crate::stage::{Client, Database, Databases, Proxy, SERVICE, cluster, hidden_values, project, run, superuser};

/// Returns the output of a program that must succeed.
#[track_caller]
fn succeed(mut command: Command, port: u16, user: &str, database: &str, input: &str) -> String {
    for (name, _) in env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with("PG")) {
        command.env_remove(name);
    }
    let (port, password) = (port.to_string(), format!("{user}-pw"));
    command.envs([("PGHOST", "127.0.0.1"), ("PGPORT", &port), ("PGDATABASE", database), ("LC_ALL", "C.UTF-8")]);
    let outcome = run(command.envs([("PGUSER", user), ("PGPASSWORD", &password)]), input);
    assert!(outcome.status == Some(0), "{command:?}\n{}\n{}", outcome.stdout, outcome.stderr);
    outcome.stdout
}

#[track_caller]
fn as_ann(command: Command, proxy: &Proxy, input: &str) -> String {
    let output = succeed(command, proxy.port, "ann", &proxy.database, input);
    assert!(hidden_values(&output).is_empty(), "{output}");
    output
}

fn command(program: impl Into<PathBuf>, arguments: &[&str]) -> Command {
    let mut command = Command::new(program.into());
    command.args(arguments).current_dir(project("tests/clients"));
    command
}

/// pg_dump must be as new as the server.
fn tool(name: &str, arguments: &[&str]) -> Command {
    command(PathBuf::from(env::var_os("PG_BINDIR").unwrap_or_default()).join(name), arguments)
}

fn psql() -> Command {
    tool("psql", &["--no-psqlrc", "--no-align", "--tuples-only", "--set=ON_ERROR_STOP=1"])
}

fn driver(command: Command) {
    as_ann(command, &Databases::new().serve(&["sales.yaml"]), "");
}

fn python(arguments: &[&str]) -> Command {
    let python = project("target/clients/python/bin/python");
    assert!(python.exists(), "scripts/install-clients has not run");
    command(python, &[&["-B"], arguments].concat())
}

fn node(file: &str) -> Command {
    let mut node = command("node", &[file]);
    node.env("NODE_PATH", project("target/clients/node_modules"));
    node
}

#[test]
fn psql_describes_the_schema_as_it_does_without_the_proxy() {
    let databases = Databases::new();
    let proxy = databases.serve(&["sales.yaml"]);
    let script = r#"\d \d+ sales_table \d cust_trans \d+ sales_overview \d crm."Cust Note" \d memo_pkey \dt crm.* \di
        \dv \dm \ds \dn+ \df+ \do \dT+ \dD \dx \du ann \dp \dP \dC \dy \des \dRp \dX \dd \sf with_vat \sv open_sales
        \l postgres \encoding"#;
    let script = script.replace(" \\", "\n\\");
    let direct = succeed(psql(), cluster().port(), SERVICE, &databases.erp, &script);
    assert!(direct.contains("delivery_date"), "{direct}");
    assert_eq!(as_ann(psql(), &proxy, &script), direct);
}

#[test]
fn psql_copies_and_fetches_in_pieces() {
    let databases = Databases::new();
    let script = "\\copy memo (id, owner) from stdin\n9\tann\n\\.\n\\copy memo (id) to stdout\n\\set FETCH_COUNT 3\n\
                  SELECT sales_id FROM sales_table ORDER BY 1;\nSELECT ref FROM sales_table \\gdesc\n";
    assert_eq!(as_ann(psql(), &databases.serve(&["sales.yaml"]), script), "COPY 1\n1\n9\n1\n2\n3\n8\nref|text\n");
}

#[test]
fn pg_dump_makes_a_filtered_dump_that_restores() {
    let databases = Databases::new();
    let proxy = databases.serve(&["sales.yaml", "ledger.yaml"]);
    let stored = "SELECT t::text FROM sales_table t UNION ALL SELECT t::text FROM cust_trans t \
                  UNION ALL SELECT t::text FROM cust_document t UNION ALL SELECT t::text FROM sales_line t ORDER BY 1";
    let expected = databases.twin("ann").run(stored);
    for (number, format) in ["--no-owner", "--inserts"].into_iter().enumerate() {
        let dump = succeed(tool("pg_dump", &[format]), proxy.port, "ann", &proxy.database, "");
        let copy = format!("{}_restored_{number}", databases.erp);
        superuser(cluster()).run(&format!("CREATE DATABASE {copy} OWNER {SERVICE}"));
        succeed(psql(), cluster().port(), SERVICE, &copy, &dump);
        let mut restored = Client::connect(cluster().port(), SERVICE, &copy);
        assert_eq!(restored.run(stored), expected);
        assert_eq!(restored.run("SELECT count(*) FROM sales_snapshot"), "4");
    }
}

#[test]
fn psycopg() {
    driver(python(&["with_psycopg.py"]));
}

#[test]
fn asyncpg() {
    driver(python(&["with_asyncpg.py"]));
}

#[test]
fn sqlalchemy() {
    driver(python(&["with_sqlalchemy.py"]));
}

#[test]
fn psqlodbc() {
    driver(python(&["with_odbc.py"]));
}

#[test]
fn node_postgres() {
    driver(node("with_node.cjs"));
}

#[test]
fn drizzle() {
    let databases = Databases::new();
    let proxy = databases.serve(&["sales.yaml"]);
    succeed(node("with_drizzle.cjs"), proxy.port, "admin", &proxy.database, "");
    as_ann(node("with_drizzle.cjs"), &proxy, "");
}

#[test]
fn django() {
    let administrator = format!(
        "version: 1\nusers:\n  admin: {{roles: [SystemAdministrator], password: {}}}\n",
        scram_sha_256(b"admin-pw")
    );
    let database = Database::empty();
    let proxy = database.serve(&administrator, &[]).unwrap();
    succeed(python(&["with_django.py", "install"]), proxy.port, "admin", &proxy.database, "");
    let rules = fs::read_to_string(project("tests/clients/shop/policies.yaml")).unwrap();
    proxy.await_log("reloaded", || proxy.policies.write("shop.yaml", &rules));
    as_ann(python(&["with_django.py", "work"]), &proxy, "");
    as_ann(python(&["with_django.py", "work", "--server-side-binding"]), &proxy, "");
    let hidden = "SELECT iban, status, qty FROM shop_customer c JOIN shop_order o ON o.customer_id = c.id \
                  JOIN shop_line l ON l.order_id = o.id WHERE keeper = 'bob'";
    assert_eq!(database.owner().run(hidden), "SECRET3|SECRET6|77");
    let saved = "SELECT string_agg(iban, ' ' ORDER BY id) FROM shop_customer WHERE keeper = 'ann'";
    assert_eq!(database.owner().run(saved), "SECRET1-1111 SECRET4-3333");
}

#[test]
fn jdbc() {
    driver(command("java", &["-XX:TieredStopAtLevel=1", "-cp", "/usr/share/java/postgresql.jar", "WithJdbc.java"]));
}

#[test]
fn dblink_needs_a_grant() {
    let databases = Databases::new();
    let mut superuser = Client::open(cluster().port());
    assert!(superuser.login(&[("user", "postgres"), ("database", &databases.erp)], cluster().password()).ok());
    superuser.run("CREATE EXTENSION dblink");
    let proxy = databases.serve(&["sales.yaml"]);
    let target = format!("'{}'", databases.url());
    for call in [
        format!("SELECT * FROM dblink({target}, 'SELECT ref FROM sales_table') AS t (ref text)"),
        format!("SELECT dblink_exec({target}, 'DELETE FROM memo')"),
        "SELECT dblink_build_sql_insert('memo', '1', 1, '{2}', '{2}')".into(),
    ] {
        proxy.connect("ann").query(&call).assert_error("42501", "permission denied for function public.dblink");
    }
    let granted = "version: 1\nserver_methods:\n  dblink_get_pkey: {checked: false}\n\
                   privileges:\n  Keys: {server_methods: [dblink_get_pkey]}\nroles:\n  Linker: {privileges: [Keys]}\n";
    proxy.connect("bob").query("SELECT dblink_get_pkey('memo')").assert_error("42501", "dblink_get_pkey");
    proxy.await_log("reloaded", || proxy.policies.write("dblink.yaml", granted));
    proxy.edit("sales.yaml", "bob:\n    roles: [", "bob:\n    roles: [Linker, ");
    assert_eq!(proxy.connect("bob").run("SELECT dblink_get_pkey('memo')"), "(1,id)");
}
