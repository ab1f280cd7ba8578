//! SIGTERM, and a client that goes without a word.

use super::{attempt, await_waiting, get, serve};
use crate::stage::message::query;
use crate::stage::{Client, Databases};

const WRITE: &str = "BEGIN; UPDATE memo SET body = 'new'";
const BODY: &str = "SELECT body FROM memo WHERE id = 1 FOR UPDATE";

#[test]
fn open_transactions_finish_and_idle_sessions_end() {
    let databases = Databases::new();
    let proxy = serve(&databases, &["--shutdown-timeout", "600"]);
    let [mut writer, mut idle, mut sleeper] = ["ann"; 3].map(|user| proxy.connect(user));
    writer.run(WRITE);
    sleeper.send(&query("SELECT pg_sleep(600)"));
    await_waiting(&mut databases.owner(), "PgSleep", 1);
    proxy.await_log("shutting down", || proxy.signal("TERM"));

    idle.answer().assert_error("57P01", "shutting down");
    attempt(&proxy).assert_error("57P03", "shutting down");
    assert_eq!((get(&proxy, "/ready").0, get(&proxy, "/live").0), (503, 200));
    Client::cancel(proxy.port, &sleeper.key);
    assert_eq!(sleeper.answer().sqlstate, "57014");
    assert_eq!(writer.run("SELECT body FROM memo"), "new");
    writer.run("COMMIT");
    assert_eq!(proxy.await_end(), Some(0));
    assert_eq!(databases.owner().run(BODY), "new");
}

#[test]
fn at_the_deadline_what_is_open_is_rolled_back() {
    let databases = Databases::new();
    let proxy = serve(&databases, &["--shutdown-timeout", "1"]);
    let mut ann = proxy.connect("ann");
    ann.run(WRITE);
    ann.send(&query("SELECT pg_sleep(600)"));
    await_waiting(&mut databases.owner(), "PgSleep", 1);
    proxy.signal("TERM");
    ann.answer().assert_error("57P01", "shutting down");
    assert_eq!(proxy.await_end(), Some(0));
    assert_eq!(databases.owner().run(BODY), "1");
}

#[test]
fn the_statement_of_a_client_that_vanishes_is_cancelled() {
    let databases = Databases::new();
    let proxy = serve(&databases, &[]);
    let mut ann = proxy.connect("ann");
    ann.send(&query("SELECT pg_sleep(600)"));
    await_waiting(&mut databases.owner(), "PgSleep", 1);
    drop(ann);
    await_waiting(&mut databases.owner(), "PgSleep", 0);
}
