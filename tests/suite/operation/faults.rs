//! Parts fail. No hidden row is served, no half write is stored, memory stays bounded, and service returns unaided.
//!
//! The directory's and the audit log's faults are with their other tests.

use super::{COUNT, MONITOR, attempt, await_waiting, get, serve};
use crate::stage::message::query;
use crate::stage::{Client, Databases, Machine, Policies, Proxy, SERVICE};
use crate::stage::{eventually, load_fixture, start_cluster, url};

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
    // A change that is made meanwhile must not be lost.
    proxy.await_log("not taken up", || proxy.policies.replace("sales.yaml", "[SalesRep, Developer]", "[Dispatcher]"));

    proxy.await_log("reloaded", || machine.pg_ctl("start"));
    assert_eq!(get(&proxy, "/ready").0, 200);
    assert_eq!(proxy.connect("ann").run("SELECT sales_id FROM sales_table ORDER BY 1"), "1; 3");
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
