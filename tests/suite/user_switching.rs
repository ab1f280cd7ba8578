//! One pooled login acts for many people, and nothing of one of them serves the next.

use std::thread;

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::stage::message::{SYNC, bind, bind_portal, bytes, execute, extended, parse, query};
use crate::stage::{Client, Databases, Policies};

const FILES: &[&str] = &["sales.yaml", "ledger.yaml"];
const USERS: [&str; 5] = ["bob", "o'neil", "mia", "carl", "cora"];
/// Reads through a chain of relations, a construct and the user's id.
const REPORT: &str = "SELECT ARRAY(SELECT sales_id FROM sales_table ORDER BY 1), \
                      ARRAY(SELECT voucher FROM ledger_trans ORDER BY 1), ARRAY(SELECT id FROM memo ORDER BY 1)";

#[test]
fn sixteen_connections_switch_users_at_random() {
    let databases = Databases::new();
    let expected = USERS.map(|user| (user, databases.twin(user).run(REPORT)));
    let proxies =
        [&[][..], &["--inline-construct-rows", "0"]].map(|flags| databases.serve_with(Policies::fixture(FILES), flags));
    thread::scope(|scope| {
        for (seed, proxy) in (0..16).zip(proxies.iter().cycle()) {
            let (app, expected) = (proxy.connect("app"), &expected);
            scope.spawn(move || switch_at_random(app, seed, expected));
        }
    });
}

fn switch_at_random(mut app: Client, seed: u64, expected: &[(&str, String)]) {
    let mut random = StdRng::seed_from_u64(seed);
    app.send(&bytes![parse("parsed", REPORT, &[]), SYNC, query(format!("PREPARE prepared AS {REPORT}"))]);
    assert!(app.answer().ok() && app.answer().ok());
    let mut outside = app.run(REPORT);
    let report = |app: &mut Client, random: &mut StdRng, rows: &str, after: &str| {
        let request = match random.random_range(0..4) {
            0 => query(REPORT),
            1 => query("EXECUTE prepared"),
            2 => bytes![extended(REPORT, &[]), SYNC],
            _ => bytes![bind("parsed", &[]), execute("", 0), SYNC],
        };
        app.send(&request);
        let answer = app.answer();
        assert!(answer.ok() && answer.rows == [rows], "seed {seed}, after {after}: expected {rows}, got {answer}");
    };
    for _ in 0..30 {
        let (user, rows) = expected.choose(&mut random).unwrap();
        let name = format!("'{}'", user.replace('\'', "''"));
        // How the user changes, how the change ends, and whether it lasts beyond that.
        let ways = [
            (format!("SET xds.user_id = {name}"), "SELECT 1", true),
            (format!("SELECT set_config('xds.user_id', {name}, false)"), "SELECT 1", true),
            (format!("BEGIN; SET xds.user_id = {name}"), "COMMIT", true),
            (format!("BEGIN; SET xds.user_id = {name}"), "ROLLBACK", false),
            (format!("BEGIN; SET LOCAL xds.user_id = {name}"), "COMMIT", false),
            (format!("BEGIN READ ONLY; SELECT set_config('xds.user_id', {name}, true)"), "COMMIT", false),
            (format!("BEGIN; SAVEPOINT s; SET xds.user_id = {name}"), "ROLLBACK TO s; COMMIT", false),
        ];
        let (switch, end, lasts) = ways.choose(&mut random).unwrap();
        app.run(switch);
        report(&mut app, &mut random, rows, switch);
        app.run(end);
        if *lasts {
            outside.clone_from(rows);
        }
        report(&mut app, &mut random, &outside, &format!("{switch}; {end}"));
    }
}

#[test]
fn the_user_changes_in_mid_pipeline() {
    let databases = Databases::new();
    let proxy = databases.serve(FILES);
    let mut app = proxy.connect("app");
    let turn =
        |user| bytes![extended("SELECT set_config('xds.user_id', $1, true)", &[user]), bind("s", &[]), execute("", 0)];
    app.send(&bytes![parse("s", REPORT, &[]), USERS.map(turn).concat(), SYNC]);
    let expected = USERS.map(|user| [user.to_owned(), databases.twin(user).run(REPORT)]);
    assert_eq!(app.answer().rows, expected.concat());
    assert_eq!(app.run("SELECT xds.user_id()"), "app");
}

#[test]
fn cursors_and_portals_do_not_pass_to_the_next_user() {
    let databases = Databases::new();
    let proxy = databases.serve(FILES);
    let mut app = proxy.connect("app");
    app.run("BEGIN; SET LOCAL xds.user_id = 'bob'; DECLARE held CURSOR WITH HOLD FOR TABLE memo; COMMIT");
    app.run("SET xds.user_id = 'o''neil'");
    app.query("FETCH ALL FROM held").assert_error("34000", "");

    app.run("BEGIN; SET xds.user_id = 'bob'");
    app.send(&bytes![parse("", "TABLE memo", &[]), bind_portal("p", "", &[], &[]), SYNC]);
    assert!(app.answer().ok());
    app.run("SET xds.user_id = 'o''neil'");
    app.send(&bytes![execute("p", 0), SYNC]);
    app.answer().assert_error("34000", "");
}
