//! Bytes and statements that no driver would send cost their sender, and nobody else.

use std::net::Shutdown;

use crate::stage::message::{SYNC, bytes, frame, parse, query, untagged};
use crate::stage::{Client, Databases, Protocol};

const COUNT: &str = "SELECT count(*) FROM sales_table";

#[test]
fn a_bad_frame_closes_only_its_own_connection() {
    let databases = Databases::new();
    let proxy = databases.serve(&["sales.yaml"]);
    let mut bystander = proxy.connect("bob");
    let frames = [
        ("an unknown type", frame(b'?', "")),
        ("a server's message", frame(b'Z', "I")),
        ("a length below 4", bytes!["Q", 3_i32.to_be_bytes()]),
        ("a negative length", bytes!["Q", (-1_i32).to_be_bytes()]),
        ("a query of 2 GB", bytes!["Q", i32::MAX.to_be_bytes()]),
        ("a Bind of 2 GB", bytes!["B", i32::MAX.to_be_bytes()]),
        ("a Sync of 2 GB", bytes!["S", i32::MAX.to_be_bytes()]),
    ];
    for (name, bytes) in frames {
        let mut ann = proxy.connect("ann");
        ann.send(&bytes);
        assert!(ann.is_closed(), "the connection stays open after {name}");
        assert_eq!(bystander.run(COUNT), "3", "after {name}");
    }
}

#[test]
fn a_malformed_body_runs_nothing() {
    let databases = Databases::new();
    let proxy = databases.serve(&["sales.yaml"]);
    let bodies = [
        ("a query without its end", frame(b'Q', "SELECT ref FROM sales_table")),
        ("a second query after the end", frame(b'Q', "SELECT 1\0SELECT ref FROM sales_table\0")),
        ("an empty Parse", frame(b'P', "")),
        ("a Parse with too few types", frame(b'P', b"\0SELECT 1\0\x7f\xff")),
        ("a Bind that ends early", bytes![parse("", "SELECT $1", &[]), frame(b'B', b"\0\0\0\0\0\x01\x7f\xff\xff\xff")]),
        ("a Describe of nothing known", frame(b'D', "X\0")),
        ("an Execute without a row limit", frame(b'E', "\0")),
    ];
    for (name, bytes) in bodies {
        let mut ann = proxy.connect("ann");
        ann.send(&bytes![bytes, SYNC]);
        // PostgreSQL answers these with an error. Closing the connection is as good.
        let answer = ann.answer();
        assert!(answer.rows.is_empty() && (!answer.sqlstate.is_empty() || ann.is_closed()), "{name}: {answer}");
    }
    assert_eq!(proxy.connect("ann").run(COUNT), "4");
}

#[test]
fn a_bad_start_closes_the_connection() {
    let databases = Databases::new();
    let proxy = databases.serve(&["sales.yaml"]);
    let starts = [
        ("HTTP", bytes!["GET / HTTP/1.1\r\n\r\n"]),
        ("a length of 0", bytes![[0; 8]]),
        ("a length of 2 GB", bytes![i32::MAX.to_be_bytes(), [0, 3, 0, 0]]),
        ("protocol 2", untagged([0, 2, 0, 0, 0])),
        ("no user", untagged([0, 3, 0, 0, 0])),
        ("a query in place of the password", bytes![untagged(b"\0\x03\0\0user\0ann\0\0"), query(COUNT)]),
    ];
    for (name, bytes) in starts {
        let mut client = Client::open(proxy.port);
        client.send(&bytes);
        let answer = client.answer();
        assert!(answer.lost && client.is_closed(), "{name}: {answer}");
    }
    assert_eq!(proxy.connect("ann").run(COUNT), "4");
}

#[test]
fn a_client_that_vanishes_leaves_no_transaction() {
    let databases = Databases::new();
    let proxy = databases.serve(&["sales.yaml"]);
    let mut ann = proxy.connect("ann");
    ann.run("BEGIN; UPDATE sales_table SET amount = 1");
    ann.send(&query("COMMIT")[..8]);
    ann.socket().shutdown(Shutdown::Both).unwrap();
    assert_eq!(databases.owner().run("SELECT amount FROM sales_table WHERE sales_id = 1 FOR UPDATE"), "100.00");
}

#[test]
fn the_fast_path_call_is_refused() {
    let databases = Databases::new();
    let proxy = databases.serve(&["sales.yaml"]);
    let function: u32 = databases.owner().run("SELECT 'order_ref'::regproc::oid").parse().unwrap();
    let mut ann = proxy.connect("ann");
    ann.send(&frame(b'F', bytes![function.to_be_bytes(), [0, 0, 0, 1, 0, 0, 0, 1], "4", [0, 0]]));
    let answer = ann.answer();
    assert!(answer.refused(), "{answer}");
}

#[test]
fn a_statement_over_16_mb_is_refused() {
    let databases = Databases::new();
    let proxy = databases.serve(&["sales.yaml"]);
    let of_size = |megabytes: usize| format!("SELECT length('{}') FROM memo", "x".repeat(megabytes << 20));
    for protocol in [Protocol::Simple, Protocol::Extended] {
        let mut ann = proxy.connect("ann");
        let answer = ann.ask(&of_size(17), protocol, "");
        assert!(answer.rows.is_empty() && (!answer.sqlstate.is_empty() || ann.is_closed()), "{answer}");
    }
    assert_eq!(proxy.connect("ann").run(&of_size(1)), "1048576");
}

#[test]
fn nesting_is_refused_beyond_2000_levels_and_not_at_200() {
    let databases = Databases::new();
    let proxy = databases.serve(&["sales.yaml"]);
    let (mut ann, mut twin) = (proxy.connect("ann"), databases.twin("ann"));
    let shapes = [
        ("abs(", "id", ")"),
        ("(SELECT ", "id", ")"),
        ("CASE WHEN true THEN ", "id", " END"),
        ("NOT ", "true", ""),
        ("", "id", " + 1"),
        ("", "id", "::int"),
        ("", "id FROM memo UNION SELECT 1", " UNION SELECT 1"),
    ];
    for (before, core, after) in shapes {
        let nested = |levels| format!("SELECT {}{core}{} FROM memo", before.repeat(levels), after.repeat(levels));
        let (got, expected) = (ann.query(&nested(200)), twin.query(&nested(200)));
        assert!(got.ok() && got.agrees_with(&expected, false), "200 levels of `{before}…{after}`: {got}");
        for levels in [2_100, 200_000] {
            let answer = ann.query(&nested(levels));
            assert!(!answer.ok() && !answer.lost, "{levels} levels of `{before}…{after}`: {answer}");
        }
    }
    assert_eq!(ann.run(COUNT), "4");
}
