//! Past a limit the refusal is clear, and below it large statements run.

use std::fs;

use super::{COUNT, attempt, await_waiting, metric, serve};
use crate::stage::message::{SYNC, bind_portal, bytes, close, parse, query, startup};
use crate::stage::{Client, Databases, Policies, Proxy, eventually, program};

#[test]
fn past_the_limit_on_connections_only_a_cancel_request_gets_through() {
    let databases = Databases::new();
    let proxy = serve(&databases, &["--max-connections", "2"]);
    let (mut ann, bob) = (proxy.connect("ann"), proxy.connect("bob"));
    attempt(&proxy).assert_error("53300", "--max-connections");
    assert_eq!(metric(&proxy, "connections_refused_total"), 1);
    ann.send(&query("SELECT pg_sleep(600)"));
    await_waiting(&mut databases.owner(), "PgSleep", 1);
    Client::cancel(proxy.port, &ann.key);
    assert_eq!(ann.answer().sqlstate, "57014");
    drop(bob);
    eventually("the place is free", || attempt(&proxy).ok());
}

#[test]
fn a_client_that_does_not_log_in_loses_its_place() {
    let databases = Databases::new();
    let proxy = serve(&databases, &["--login-timeout", "1"]);
    let (silent, mut halfway) = (Client::open(proxy.port), Client::open(proxy.port));
    halfway.send(&startup(&[("user", "ann")]));
    halfway.receive().unwrap();
    for mut client in [silent, halfway] {
        client.answer().assert_error("57014", "timeout");
    }
}

#[test]
fn a_message_past_the_limit_is_refused_by_its_head() {
    let databases = Databases::new();
    let proxy = serve(&databases, &["--max-message-size", "1"]);
    let mut ann = proxy.connect("ann");
    assert_eq!(ann.run(&format!("SELECT length('{}')", "x".repeat(1_000_000))), "1000000");
    ann.send(&bytes!["Q", 1_100_000_u32.to_be_bytes()]);
    ann.answer().assert_error("08P01", "--max-message-size");
}

#[test]
fn prepared_statements_and_portals_are_counted_for_each_connection() {
    let databases = Databases::new();
    let proxy = serve(&databases, &["--max-prepared-statements", "2"]);
    let mut ann = proxy.connect("ann");
    ann.run("PREPARE a AS SELECT 1");
    ann.send(&bytes![parse("b", COUNT, &[]), SYNC, parse("c", COUNT, &[]), SYNC]);
    assert!(ann.answer().ok());
    ann.answer().assert_error("53400", "--max-prepared-statements");
    ann.query("PREPARE c AS SELECT 1").assert_error("53400", "prepared statements");
    proxy.connect("bob").run("PREPARE c AS SELECT 1");
    ann.send(&bytes![close(b'S', "a"), parse("c", COUNT, &[]), SYNC]);
    assert!(ann.answer().ok());
    ann.send(&bytes![["p", "q", "r"].map(|portal| bind_portal(portal, "c", &[], &[])).concat(), SYNC]);
    ann.answer().assert_error("53400", "portals");
}

#[test]
fn portals_that_have_ended_do_not_count() {
    let databases = Databases::new();
    let proxy = serve(&databases, &["--max-prepared-statements", "2"]);
    let mut ann = proxy.connect("ann");
    ann.send(&bytes![parse("s", COUNT, &[]), SYNC, query("BEGIN")]);
    assert!(ann.answer().ok() && ann.answer().ok());
    for portal in ["p", "q", "r"] {
        ann.send(&bytes![bind_portal(portal, "s", &[], &[]), SYNC, query(format!("CLOSE {portal}"))]);
        assert!(ann.answer().ok() && ann.answer().ok());
    }
    ann.send(&bytes![
        ["p", "q", "r", "t"].map(|name| bytes![bind_portal(name, "s", &[], &[]), SYNC, query("COMMIT")]).concat()
    ]);
    assert_eq!([(); 8].map(|()| ann.answer().sqlstate), [""; 8]);
}

#[test]
fn a_pipeline_of_long_texts_takes_bounded_memory() {
    let databases = Databases::new();
    let proxy = serve(&databases, &[]);
    let mut ann = proxy.connect("ann");
    // The database gets no comment, and keeps its short replies back until it is asked for them.
    let statement = parse("", &format!("SELECT 1 /* {} */", "x".repeat(60_000)), &[]);
    ann.send(&bytes![statement, SYNC]);
    assert!(ann.answer().ok());
    let before = proxy.peak_megabytes();
    ann.send(&bytes![statement.repeat(1500), SYNC]);
    assert!(ann.answer().ok());
    assert!(proxy.peak_megabytes() < before + 40, "from {before} to {} MB", proxy.peak_megabytes());
}

#[test]
fn a_long_list_and_a_large_insert_take_memory_in_proportion() {
    let databases = Databases::new();
    let proxy = serve(&databases, &[]);
    let mut ann = proxy.connect("ann");
    let list: Vec<_> = (0..100_000).map(|number| number.to_string()).collect();
    assert_eq!(ann.run(&format!("{COUNT} WHERE sales_id IN ({})", list.join(", "))), "4");
    let rows: Vec<_> = (100..20_100).map(|id| format!("({id}, 'ann', '{}')", "x".repeat(500))).collect();
    assert_eq!(
        ann.query(&format!("INSERT INTO memo (id, owner, body) VALUES {}", rows.join(", "))).tags,
        ["INSERT 0 20000"]
    );
    assert!(proxy.peak_megabytes() < 500, "{} MB", proxy.peak_megabytes());
}

#[test]
fn the_limit_on_open_files_is_raised() {
    let databases = Databases::new();
    let mut shell = program("sh");
    shell.args(["-c", "ulimit -Sn 64; ulimit -Hn 1000; exec \"$0\" serve \"$@\"", env!("CARGO_BIN_EXE_xds")]);
    let proxy = Proxy::start_as(&mut shell, Policies::fixture(&["sales.yaml"]), &databases.url()).unwrap();
    let limits = fs::read_to_string(format!("/proc/{}/limits", proxy.process_id())).unwrap();
    assert_eq!(limits.lines().find(|line| line.contains("open files")).unwrap().matches(" 1000 ").count(), 2);
    assert!(proxy.log().contains("the system allows 1000"));
}
