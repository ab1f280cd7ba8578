//! Parts fail. No hidden row is served, no half write is stored, memory stays bounded, and service returns unaided.
//!
//! The directory's and the audit log's faults are with their other tests.

use std::process::Command;

use super::{COUNT, MONITOR, attempt, await_waiting, get, metric, serve};
use crate::stage::message::query;
use crate::stage::{Client, Databases, Machine, Policies, Proxy, SERVICE};
use crate::stage::{eventually, load_fixture, start_cluster, superuser, url};

const HALF_A_WRITE: &str = "BEGIN; INSERT INTO sales_table (sales_id, cust_account) VALUES (50, 'C1')";
/// Four rows of ann's, each 100,000 times: 400 MB.
const FLOOD: &str = "SELECT s.ref, repeat('x', 1000), generate_series(1, 100000) FROM sales_table s";

#[test]
fn the_database_restarts() {
    let cluster = start_cluster();
    load_fixture(&cluster, "erp");
    let upstream = url(SERVICE, cluster.port(), "erp");
    let proxy = Proxy::start(Policies::fixture(&["sales.yaml"]), &upstream, &MONITOR).unwrap();
    let (machine, mut ann) = (Machine::of(&cluster), proxy.connect("ann"));
    ann.run(HALF_A_WRITE);
    machine.pg_ctl("stop -m immediate");
    assert!(ann.query("COMMIT").lost);
    assert_eq!(attempt(&proxy).sqlstate, "08006");
    eventually("the proxy is not ready", || get(&proxy, "/ready").0 == 503);
    assert_eq!(get(&proxy, "/live").0, 200);
    proxy.edit("sales.yaml", "[SalesRep, Developer]", "[Dispatcher]");

    machine.pg_ctl("start");
    eventually("the proxy is ready", || get(&proxy, "/ready").0 == 200);
    assert_eq!(proxy.connect("ann").run("SELECT sales_id FROM sales_table ORDER BY 1"), "1; 3");
}

/// Backends that do not answer for as long as it lives.
struct Stopped(Vec<String>);

impl Stopped {
    fn signal(&self, name: &str) -> bool {
        let kill = format!("kill -{name} {}", self.0.join(" "));
        Command::new("sh").args(["-c", &kill]).status().is_ok_and(|status| status.success())
    }
}

impl Drop for Stopped {
    fn drop(&mut self) {
        self.signal("CONT");
    }
}

/// As on a managed database, the service account may not call the WAL functions either.
#[test]
fn a_revocation_holds_while_the_database_is_silent() {
    let cluster = start_cluster();
    load_fixture(&cluster, "erp");
    let mut postgres = Client::open(cluster.port());
    assert!(postgres.login(&[("user", "postgres"), ("database", "erp")], cluster.password()).ok());
    let functions = postgres.run(
        "SELECT string_agg(oid::regprocedure::text, ', ') FROM pg_proc WHERE proname ~ '^pg_.*(wal|replay|recovery)'",
    );
    postgres.run(&format!("REVOKE EXECUTE ON FUNCTION {functions} FROM public"));
    let mut owner = Client::connect(cluster.port(), SERVICE, "erp");
    owner.query("SELECT pg_last_wal_replay_lsn()").assert_error("42501", "");
    let proxy =
        Proxy::start(Policies::fixture(&["sales.yaml"]), &url(SERVICE, cluster.port(), "erp"), &MONITOR).unwrap();
    let (mut ann, mut bob) = (proxy.connect("ann"), proxy.connect("bob"));
    owner.run("CREATE TABLE witness ()");
    ann.run("TABLE witness");
    assert_eq!(get(&proxy, "/ready").0, 200);

    let own = superuser(&cluster).query("SELECT pid FROM pg_stat_activity WHERE application_name = 'xds'");
    let stopped = Stopped(own.rows);
    assert!(stopped.signal("STOP"));
    proxy.edit("sales.yaml", "  bob:\n", "  bob:\n    enabled: false\n");
    assert!(bob.is_closed());
    proxy.edit("sales.yaml", "owner = xds.user_id()", "owner <> xds.user_id()");
    ann.query("TABLE memo").assert_error("42501", "has not yet confirmed policy OwnMemos");
    assert_eq!([metric(&proxy, "closures"), metric(&proxy, "closed_refusals_total")], [1, 1]);

    proxy.await_log("open again", || drop(stopped));
    assert_eq!((ann.run("SELECT id FROM memo ORDER BY 1"), metric(&proxy, "closures")), ("2; 3".into(), 0));
}

#[test]
fn a_cancel_request_stops_a_statement_that_is_being_rewritten() {
    let databases = Databases::new();
    let proxy = serve(&databases, &[]);
    let mut ann = proxy.connect("ann");
    // The database is idle, so only the proxy can act on the request.
    let slow = format!("UPDATE memo SET body = 'changed' WHERE id > 0{}", " AND id + 1 > 0".repeat(20_000));
    ann.send(&query(&slow));
    eventually("the rewrite starts", || metric(&proxy, "rewrites_total") == 1);
    Client::cancel(proxy.port, &ann.key);
    ann.answer().assert_error("57014", "due to user request");
    assert_eq!(metric(&proxy, "statements_total"), 0);

    // A request that finds nothing to cancel is not kept for the next statement.
    Client::cancel(proxy.port, &ann.key);
    assert_eq!(ann.run("SELECT body FROM memo"), "1");
}

#[test]
fn a_backend_is_killed_in_mid_result() {
    let databases = Databases::new();
    let proxy = serve(&databases, &[]);
    let (mut ann, mut bob, mut owner) = (proxy.connect("ann"), proxy.connect("bob"), databases.owner());
    ann.run(HALF_A_WRITE);
    ann.send(&query(FLOOD));
    await_waiting(&mut owner, "ClientWrite", 1);
    owner.run(&format!("SELECT pg_terminate_backend({})", i32::from_be_bytes(ann.key[..4].try_into().unwrap())));
    let answer = ann.answer();
    assert!(answer.lost && answer.tags.is_empty(), "a part passes for the whole");
    assert!(!answer.rows.is_empty() && answer.hidden_values().is_empty());
    assert_eq!((bob.run(COUNT), proxy.connect("ann").run(COUNT)), ("3".into(), "4".into()));
}

#[test]
fn a_client_stops_reading() {
    let databases = Databases::new();
    let proxy = serve(&databases, &["--threads", "1"]);
    let (mut ann, mut owner) = (proxy.connect("ann"), databases.owner());
    ann.run(COUNT);
    let before = proxy.peak_megabytes();
    ann.send(&query(FLOOD));
    await_waiting(&mut owner, "ClientWrite", 1);
    assert_eq!(proxy.connect("bob").run(COUNT), "3");
    let replies = std::iter::from_fn(|| ann.receive().ok()).take_while(|reply| reply.kind != b'Z');
    let rows = replies.filter(|reply| reply.kind == b'D');
    assert_eq!(rows.inspect(|row| assert!(!row.body[6..].starts_with(b"SECRET"))).count(), 400_000);
    assert!(proxy.peak_megabytes() < before + 20, "from {before} to {} MB", proxy.peak_megabytes());

    ann.send(&query(FLOOD));
    await_waiting(&mut owner, "ClientWrite", 1);
    drop(ann);
    await_waiting(&mut owner, "ClientWrite", 0);
}

#[test]
fn the_proxy_is_killed_in_mid_transaction() {
    let databases = Databases::new();
    let proxy = serve(&databases, &[]);
    let [mut explicit, mut implicit]: [Client; 2] = ["ann"; 2].map(|user| proxy.connect(user));
    let mut owner = databases.owner();
    explicit.run(HALF_A_WRITE);
    // The statements of one Query are one transaction too, though the proxy sends them one by one.
    owner.run("BEGIN; LOCK memo");
    implicit.send(&query("INSERT INTO sales_table (sales_id, cust_account) VALUES (51, 'C1'); DELETE FROM memo"));
    eventually("the second statement waits", || owner.blocks_another());
    proxy.signal("KILL");
    assert_eq!(proxy.await_end(), None);
    assert!(explicit.query("COMMIT").lost && implicit.answer().lost);
    owner.run("COMMIT");
    assert_eq!(owner.run("BEGIN; LOCK sales_table, memo; SELECT count(*) FROM memo; COMMIT"), "3");
    assert_eq!(serve(&databases, &[]).connect("ann").run(COUNT), "4");
}
