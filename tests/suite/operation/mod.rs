//! The proxy as its operator meets it: limits, the audit log, monitoring, faults, and several machines.

mod audit;
mod deployment;
mod faults;
mod limits;
mod shutdown;

use std::io::{Read, Write};
use std::net::{Ipv4Addr, TcpStream};

use crate::stage::{Answer, Client, Databases, Policies, Proxy, eventually};

const COUNT: &str = "SELECT count(*) FROM sales_table";
const MONITOR: [&str; 2] = ["--monitor", "127.0.0.1:0"];

fn serve(databases: &Databases, flags: &[&str]) -> Proxy {
    databases.serve_with(Policies::fixture(&["sales.yaml", "ledger.yaml"]), &[flags, &MONITOR].concat())
}

fn attempt(proxy: &Proxy) -> Answer {
    Client::open(proxy.port).login(&[("user", "ann"), ("database", &proxy.database)], "ann-pw")
}

fn monitor_port(proxy: &Proxy) -> u16 {
    proxy.log().split_once("http://127.0.0.1:").unwrap().1.lines().next().unwrap().parse().unwrap()
}

/// The status and the body.
fn get(proxy: &Proxy, path: &str) -> (u16, String) {
    let (mut stream, mut response) =
        (TcpStream::connect((Ipv4Addr::LOCALHOST, monitor_port(proxy))).unwrap(), String::new());
    stream.write_all(format!("GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n").as_bytes()).unwrap();
    stream.read_to_string(&mut response).unwrap();
    (response[9..12].parse().unwrap(), response.split_once("\r\n\r\n").unwrap().1.into())
}

fn metric(proxy: &Proxy, name: &str) -> u64 {
    let (_, text) = get(proxy, "/metrics");
    text.lines().find_map(|line| line.strip_prefix(&format!("xds_{name} "))).expect(name).parse().unwrap()
}

/// Waits until so many connections to `direct`'s database wait for `event`.
#[track_caller]
fn await_waiting(direct: &mut Client, event: &str, count: usize) {
    let sql =
        format!("SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event = '{event}'");
    eventually(&format!("{count} wait for {event}"), || direct.run(&sql) == count.to_string());
}

#[test]
fn the_metrics_count_what_happens() {
    let databases = Databases::new();
    let proxy = serve(&databases, &[]);
    let mut ann = proxy.connect("ann");
    assert_eq!(
        [COUNT, COUNT, "DROP TABLE memo", "SELECT 1 / 0"].map(|sql| ann.query(sql).sqlstate),
        ["", "", "42501", "22012"]
    );
    Client::open(proxy.port).login(&[("user", "ann")], "mistaken");
    proxy.await_log("reloaded", || proxy.hang_up());
    let counts = ["statements", "rewrites", "refusals", "errors", "logins", "login_failures", "reloads"];
    assert_eq!(counts.map(|name| metric(&proxy, &format!("{name}_total"))), [3, 3, 1, 1, 1, 1, 1]);
    assert_eq!(metric(&proxy, "sessions"), 1);
    drop(ann);
    eventually("the session is no longer counted", || metric(&proxy, "sessions") == 0);
    assert_eq!(["/live", "/ready?verbose", "/"].map(|path| get(&proxy, path).0), [200, 200, 404]);
}
