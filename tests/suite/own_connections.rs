//! `pg_stat_activity`, and the functions that cancel and terminate.

use crate::stage::message::{SYNC, bind, bytes, execute, extended, parse, query};
use crate::stage::{Client, Databases, eventually};

const OTHERS: &str = "SELECT query FROM pg_stat_activity WHERE pid <> pg_backend_pid() ORDER BY query";

fn process(client: &Client) -> String {
    i32::from_be_bytes(client.key[..4].try_into().unwrap()).to_string()
}

#[test]
fn a_user_finds_cancels_and_terminates_their_own_connection_and_nobody_else_does() {
    let databases = Databases::new();
    let [proxy, other_instance] = [(); 2].map(|()| databases.serve(&["sales.yaml"]));
    let [mut busy, mut ann, bob] = ["ann", "ann", "bob"].map(|user| proxy.connect(user));
    let sleep = "SELECT pg_sleep(60) FROM sales_table";
    busy.send(&query(sleep));
    let sleeping = "SELECT query FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
    eventually("the statement sleeps", || ann.run(sleeping) == sleep);

    for mut bob in [bob, other_instance.connect("bob")] {
        assert_eq!(bob.run(OTHERS), "");
        for function in ["pg_cancel_backend", "pg_terminate_backend"] {
            bob.query(&format!("SELECT {function}({})", process(&busy))).assert_error("42501", "signal");
        }
    }
    assert_eq!(
        ann.run("SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE query LIKE '%(60) FROM sales_table'"),
        "t"
    );
    busy.answer().assert_error("57014", "cancel");
    ann.send(&bytes![extended("SELECT pg_terminate_backend($1, 10000)", &[&process(&busy)]), SYNC]);
    assert_eq!(ann.answer().rows, ["t"]);
    assert!(busy.is_closed());
    assert_eq!(ann.run(OTHERS), "");
}

#[test]
fn a_pooled_connection_is_listed_for_whoever_it_serves_and_is_not_signalled() {
    let databases = Databases::new();
    let proxy = databases.serve(&["sales.yaml"]);
    let [mut pooled, mut admin, mut ann] = ["admin", "admin", "ann"].map(|user| proxy.connect(user));
    admin.run("SET ROLE bob");
    ann.send(&bytes![parse("others", OTHERS, &[]), SYNC]);
    assert!(ann.answer().ok());
    let mut seen_by_ann = || {
        ann.send(&bytes![bind("others", &[]), execute("", 0), SYNC]);
        ann.answer().rows.join("; ")
    };
    pooled.run("SET ROLE ann");
    pooled.run("SELECT 'for ann'");
    assert_eq!((seen_by_ann(), admin.run(OTHERS)), ("SELECT 'for ann'".into(), String::new()));
    pooled.run("SET ROLE bob");
    assert_eq!(seen_by_ann(), "");
    pooled.run("SELECT 'for bob'");
    assert_eq!((seen_by_ann(), admin.run(OTHERS)), (String::new(), "SELECT 'for bob'".into()));
    admin.query(&format!("SELECT pg_cancel_backend({})", process(&pooled))).assert_error("42501", "signal");
}
