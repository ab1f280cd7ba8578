//! The audit log.

use std::fs;
use std::path::Path;

use serde_json::{Value, json};
use tempfile::TempDir;

use super::{COUNT, MONITOR, attempt, get, metric, serve};
use crate::stage::message::{SYNC, bind, bind_portal, bytes, execute, parse};
use crate::stage::{Client, Databases, Policies, Protocol, Proxy, program};

fn records(file: &Path) -> Vec<Value> {
    fs::read_to_string(file).unwrap().lines().map(|line| serde_json::from_str(line).expect(line)).collect()
}

/// These fields of each record, with `|` between them.
fn fields(file: &Path, names: &[&str]) -> Vec<String> {
    let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), Into::into);
    records(file).iter().map(|record| Vec::from_iter(names.iter().map(|name| text(&record[name]))).join("|")).collect()
}

#[test]
fn it_says_who_ran_what_for_whom_and_with_what_verdict() {
    let (databases, folder) = (Databases::new(), TempDir::new().unwrap());
    let file = folder.path().join("audit");
    let proxy = serve(&databases, &["--audit-log", file.to_str().unwrap()]);
    Client::open(proxy.port).login(&[("user", "line\nbreak")], "mistaken");
    let mut app = proxy.connect("app");
    app.run("SET xds.user_id = 'bob'; SELECT id FROM memo WHERE id = 1");
    app.send(&bytes![
        parse("p", "SELECT $1 FROM memo", &[]),
        [(); 2].map(|()| bytes![bind("p", &["x"]), execute("", 0)]).concat(),
        SYNC
    ]);
    assert!(app.answer().ok());
    for sql in ["EXECUTE p('x')", "TRUNCATE memo", "INSERT INTO memo VALUES (9, 'ann')", "SELECT 1 / 0"] {
        app.query(sql);
    }
    let expected = [
        "login|line\nbreak|null|null|null|refused|28P01",
        "login|app|null|null|null|allowed|null",
        "statement|app|null|SET xds.user_id = ?|[]|allowed|null",
        "statement|app|bob|SELECT id FROM memo WHERE id = ?|[\"OwnMemos\"]|allowed|null",
        "statement|app|bob|SELECT $1 FROM memo|[\"OwnMemos\"]|allowed|null",
        "statement|app|bob|SELECT $1 FROM memo|[\"OwnMemos\"]|allowed|null",
        "statement|app|bob|EXECUTE p(?)|[\"OwnMemos\"]|allowed|null",
        "statement|app|bob|TRUNCATE memo|[]|refused|42501",
        "statement|app|bob|INSERT INTO memo VALUES (?, ...)|[\"OwnMemos\"]|allowed|null",
        "statement|app|bob|INSERT INTO memo VALUES (?, ...)|[\"OwnMemos\"]|refused|42501",
        "statement|app|bob|SELECT ? / ?|[]|allowed|null",
        "statement|app|bob|SELECT ? / ?|[]|failed|22012",
    ];
    assert_eq!(
        fields(&file, &["event", "user", "acting_for", "statement", "policies", "verdict", "sqlstate"]),
        expected
    );
    let execution = &records(&file)[6];
    assert_eq!(execution["prepared"], "SELECT $1 FROM memo");
    assert_eq!(execution["client"], json!(app.socket().local_addr().unwrap()));
    assert_eq!(execution["session"], records(&file)[1]["session"]);

    fs::rename(&file, folder.path().join("rotated")).unwrap();
    proxy.await_log("reloaded", || proxy.hang_up());
    app.run(COUNT);
    assert_eq!(fields(&file, &["statement"]), [COUNT]);
}

#[test]
fn a_portal_that_fetch_runs_is_on_record() {
    let (databases, folder) = (Databases::new(), TempDir::new().unwrap());
    let file = folder.path().join("audit");
    let proxy = serve(&databases, &["--audit-log", file.to_str().unwrap()]);
    let mut ann = proxy.connect("ann");
    ann.run("BEGIN");
    ann.send(&bytes![parse("", "DELETE FROM memo RETURNING id", &[]), bind_portal("p", "", &[], &[]), SYNC]);
    assert!(ann.answer().ok());
    assert_eq!(ann.run("FETCH p"), "1");
    let recorded = fields(&file, &["statement", "policies"]);
    assert_eq!(recorded[2..], ["FETCH p|[]", "DELETE FROM memo RETURNING id|[\"OwnMemos\"]"]);
}

#[test]
fn no_literal_or_comment_gets_in_whatever_becomes_of_the_statement() {
    let (databases, folder) = (Databases::new(), TempDir::new().unwrap());
    let file = folder.path().join("audit");
    let proxy = serve(&databases, &["--audit-log", file.to_str().unwrap()]);
    let mut ann = proxy.connect("ann");
    let long = format!("SELECT 'private{}'::int", " ".repeat(100_000));
    for sql in [
        "SELECT 'private', $$private$$ /* private */ -- private",
        "/*+ generateonly */ SELECT * FROM memo WHERE body = 'private'",
        "SELECT 'private'::int",
        "SELECT 'it's private, isn't it'",
        "SELECT 1; SELECT 'it's private, isn't it'",
        "SELECT 'private",
        "SELECT /* private",
        "private",
        "SET app.key = private",
        "SET xds.user_id = 'private'",
        "ALTER ROLE bob PASSWORD 'private'",
        "DO $$ private $$",
        "COPY memo FROM STDIN",
        "CREATE TEMP TABLE scratch AS SELECT 'private'",
        &long,
        // In a failed transaction the settings cannot be read back, so the next text is never parsed.
        "BEGIN; SET search_path = public; SELECT 1 / 0",
        "SELECT 'it's private, isn't it'",
    ] {
        for protocol in [Protocol::Simple, Protocol::Extended] {
            let before = records(&file).len();
            ann.ask(sql, protocol, "private\n");
            let new = records(&file).split_off(before);
            assert!(!new.is_empty() && new.iter().all(|record| record["statement"] != ""), "{sql}: {new:?}");
            assert!(!format!("{new:?}").contains("private"), "{sql}: {new:?}");
        }
    }
}

#[test]
fn while_its_disk_is_full_nothing_runs() {
    let (databases, folder) = (Databases::new(), TempDir::new().unwrap());
    let file = folder.path().join("audit");
    // At the limit on a file's size, as on a full disk, one write is cut short and the next ones fail.
    let mut shell = program("sh");
    shell.args(["-c", "trap '' XFSZ; ulimit -f 32; exec \"$0\" serve \"$@\"", env!("CARGO_BIN_EXE_xds")]);
    shell.args(MONITOR).env("XDS_AUDIT_LOG", &file);
    let proxy = Proxy::start_as(&mut shell, Policies::fixture(&["sales.yaml"]), &databases.url()).unwrap();
    let (mut ann, mut bob) = (proxy.connect("ann"), proxy.connect("bob"));
    bob.run("BEGIN; DELETE FROM memo");
    let add = "UPDATE memo SET weight = weight + 1";
    let added = (0..1000).take_while(|_| ann.query(add).ok()).count();
    assert_eq!(fields(&file, &["statement"]).iter().filter(|text| text.starts_with("UPDATE")).count(), added);
    // A shorter record may still fit, so the last bytes are used up too.
    while ann.query("SELECT").ok() || get(&proxy, "/ready").0 == 200 {}

    for protocol in [Protocol::Simple, Protocol::Extended] {
        let answer = ann.ask(COUNT, protocol, "");
        answer.assert_error("53100", "audit log");
        assert!(answer.rows.is_empty());
    }
    attempt(&proxy).assert_error("53100", "audit log");
    bob.run("ROLLBACK");
    assert_eq!(databases.owner().run("SELECT weight - 1 FROM memo WHERE id <= 2 ORDER BY id"), format!("{added}; 0"));
    assert!(metric(&proxy, "audit_failures_total") > 0);

    fs::remove_file(&file).unwrap();
    assert_eq!(get(&proxy, "/ready").0, 200);
    assert_eq!(ann.run(COUNT), "4");
    assert_eq!(fields(&file, &["event"]), ["gap", "statement"]);
}
