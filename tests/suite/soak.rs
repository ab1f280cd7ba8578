//! 200 connections of mixed work for minutes, with every answer checked and the proxy's memory sampled.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::stage::message::{SYNC, bind, bytes, execute, parse};
use crate::stage::{Client, Databases, Protocol, Proxy};

const CONNECTIONS: u64 = 200;
const USERS: [&str; 5] = ["bob", "o'neil", "mia", "carl", "cora"];
const READS: [&str; 5] = [
    "SELECT sales_id, ref FROM sales_table ORDER BY 1",
    "SELECT voucher, ref FROM ledger_trans ORDER BY 1",
    "SELECT customer, sum(amount) FROM sales_overview GROUP BY 1 ORDER BY 1",
    "COPY (SELECT id, body FROM memo ORDER BY 1) TO STDOUT",
    "SELECT l.ref, n, repeat('x', 200) FROM sales_line l, generate_series(1, 300) n ORDER BY 1, 2",
];

/// For each user, the twin's rows for each of [`READS`].
type Expected = [(&'static str, [Vec<String>; 5]); 5];

#[test]
#[ignore = "takes five minutes: scripts/test soak -- --ignored --nocapture"]
fn answers_stay_right_and_memory_flat() {
    let length = Duration::from_secs(env::var("XDS_SOAK_SECONDS").map_or(300, |text| text.parse().unwrap()));
    let databases = Databases::new();
    let expected = USERS.map(|user| (user, READS.map(|sql| databases.twin(user).query(sql).rows)));
    let proxy = databases.serve(&["sales.yaml", "ledger.yaml"]);
    let (rounds, end) = (AtomicU64::new(0), Instant::now() + length);
    let samples = thread::scope(|scope| {
        for seed in 0..CONNECTIONS {
            let (proxy, expected, rounds) = (&proxy, &expected, &rounds);
            scope.spawn(move || work(proxy, expected, seed, end, rounds));
        }
        let sample = |_| {
            thread::sleep(length / 21);
            resident_kilobytes(&proxy)
        };
        Vec::from_iter((0..20).map(sample))
    });
    println!("{rounds:?} rounds; resident memory in kB: {samples:?}");
    let [middle, last] = [&samples[5..10], &samples[15..]].map(|part| *part.iter().max().unwrap());
    assert!(last <= middle + middle / 10, "memory grew from {middle} kB to {last} kB");
}

fn work(proxy: &Proxy, expected: &Expected, seed: u64, end: Instant, rounds: &AtomicU64) {
    let mut random = StdRng::seed_from_u64(seed);
    thread::sleep(Duration::from_millis(seed * 50));
    while Instant::now() < end {
        // Half of the connections are a pool's, and act for another user in each round.
        let (is_pooled, mut acting) = (seed.is_multiple_of(2), expected.choose(&mut random).unwrap());
        let mut client = proxy.connect(if is_pooled { "app" } else { acting.0 });
        client.send(&bytes![parse("kept", READS[0], &[]), SYNC]);
        assert!(client.answer().ok());
        for _ in (0..random.random_range(20..200)).take_while(|_| Instant::now() < end) {
            if is_pooled {
                acting = expected.choose(&mut random).unwrap();
                client.run(&format!("SET xds.user_id = $${}$$", acting.0));
            }
            round(&mut client, acting, &mut random);
            rounds.fetch_add(1, Ordering::Relaxed);
            thread::sleep(Duration::from_millis(random.random_range(0..4000)));
        }
    }
}

fn round(client: &mut Client, (user, rows): &(&str, [Vec<String>; 5]), random: &mut StdRng) {
    let protocol = *[Protocol::Simple, Protocol::Extended].choose(random).unwrap();
    let id = random.random_range(1000..i32::MAX);
    match random.random_range(0..10) {
        read @ 0..5 => assert_eq!(client.ask(READS[read], protocol, "").rows, rows[read], "{user}: {}", READS[read]),
        5 => {
            client.send(&bytes![bind("kept", &[]), execute("", 0), SYNC]);
            assert_eq!(client.answer().rows, rows[0], "{user}");
        }
        6 => {
            let sql = format!("SELECT sales_id, ref FROM sales_table WHERE sales_id < {id} ORDER BY 1");
            assert_eq!(client.ask(&sql, protocol, "").rows, rows[0], "{user}");
        }
        7 => {
            let sql = format!("CREATE TEMP TABLE t AS {}; SELECT * FROM t ORDER BY 1; DROP TABLE t", READS[1]);
            let answer = client.query(&sql);
            assert!(answer.ok() && answer.rows == rows[1], "{user}: {answer}");
        }
        8 if !user.starts_with('c') => {
            let sql = format!("BEGIN; INSERT INTO memo VALUES ({id}, xds.user_id()) RETURNING owner; ROLLBACK");
            assert_eq!(client.run(&sql), *user);
        }
        _ => client.ask(&format!("INSERT INTO memo VALUES ({id}, 'another')"), protocol, "").assert_error("42501", ""),
    }
}

fn resident_kilobytes(proxy: &Proxy) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/status", proxy.process_id())).unwrap();
    status.split_once("VmRSS:").unwrap().1.split_whitespace().next().unwrap().parse().unwrap()
}
