//! Generated sequences of protocol messages get the same replies from the proxy as from the twin.

use std::env;

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::exchanges::{Essence, essence};
use crate::stage::message::*;
use crate::stage::{Client, Databases};

const STATEMENTS: &[&str] = &[
    "SELECT sales_id FROM sales_table ORDER BY 1",
    "SELECT count(*) FROM sales_table",
    "SELECT 1",
    "SELECT 1 / 0",
    "SELECT FROM missing",
    "SELECT FROM FROM",
    "",
    "UPDATE memo SET body = body",
    "UPDATE memo SET body = body RETURNING id",
    "BEGIN",
    "BEGIN",
    "BEGIN ISOLATION LEVEL REPEATABLE READ",
    "COMMIT",
    "COMMIT AND CHAIN",
    "ROLLBACK",
    "SAVEPOINT a",
    "RELEASE a",
    "ROLLBACK TO a",
    "SET search_path = archive, public",
    "SET LOCAL search_path = archive, public",
    "SELECT set_config('search_path', 'archive, public', true)",
    "RESET search_path",
    "SET TimeZone = 'Asia/Tokyo'",
    "SHOW search_path",
    "PREPARE s AS SELECT count(*) FROM sales_table",
    "EXECUTE s",
    "DEALLOCATE s",
    "DEALLOCATE ALL",
    "DISCARD ALL",
    "DECLARE p CURSOR FOR SELECT sales_id FROM sales_table ORDER BY 1",
    "FETCH 1 p",
    "CLOSE p",
];

/// How a failure shows it, and its bytes.
type Message = (String, Vec<u8>);

fn generate(random: &mut Xoshiro256PlusPlus) -> Message {
    let [sql, second] = [(); 2].map(|()| *STATEMENTS.choose(random).unwrap());
    // EXECUTE is refused for any other than a query or a write.
    let is_plannable = sql.starts_with("SELECT") || sql.starts_with("UPDATE");
    let (name, portal) = (*["", "s"].choose(random).unwrap(), *["", "p"].choose(random).unwrap());
    let own = if is_plannable { name } else { "" };
    let rows = random.random_range(0..2);
    match random.random_range(0..20) {
        0..3 => (format!("Query({sql})"), query(sql)),
        3..5 => (format!("Query({sql}; {second})"), query(format!("{sql}; {second}"))),
        5..9 => (format!("Run({sql})"), extended(sql, &[])),
        9 => (format!("Parse({own}, {sql})"), parse(own, sql, &[])),
        10 => (
            format!("Parse({own}, {sql}) Bind({portal}, {own})"),
            bytes![parse(own, sql, &[]), bind_portal(portal, own, &[], &[])],
        ),
        11 => (format!("Bind({portal}, {name})"), bind_portal(portal, name, &[], &[])),
        12..14 => (format!("Execute({portal}, {rows})"), execute(portal, rows)),
        14 if rows == 0 => (format!("Describe(S {name})"), describe(b'S', name)),
        14 => (format!("Describe(P {portal})"), describe(b'P', portal)),
        15 if rows == 0 => (format!("Close(S {name})"), close(b'S', name)),
        15 => (format!("Close(P {portal})"), close(b'P', portal)),
        16 => ("Flush".into(), FLUSH.into()),
        _ => ("Sync".into(), SYNC.into()),
    }
}

/// Whether PostgreSQL itself can take `messages`.
///
/// A Query that fails in a transaction leaves an unnamed portal whose memory is freed, and the server can crash if that
/// is used. Since version 18, a Query between an Execute and its Sync can end in an internal error.
fn is_safe(messages: &[Message], version: u32) -> bool {
    let (mut is_bound, mut has_run) = (false, false);
    messages.iter().all(|(shown, _)| {
        let is = |kind| shown.starts_with(kind);
        is_bound = (is_bound || is("Run") || shown.contains("Bind(,")) && !is("Query") && !is("Sync");
        has_run = (has_run || is("Run") || is("Execute")) && !is("Sync");
        (is_bound || !is("Execute(,") && !is("Describe(P )")) && !(has_run && is("Query") && version >= 180_000)
    })
}

fn replies(mut client: Client, messages: &[Message]) -> Vec<Essence> {
    let sent: Vec<_> = messages.iter().flat_map(|(_, bytes)| bytes.clone()).collect();
    client.send(&bytes![sent, SYNC, query(STATEMENTS[1]), frame(b'X', [])]);
    let mut replies = Vec::from_iter(std::iter::from_fn(|| client.receive().ok().map(essence)));
    // Settings are reported in no particular order.
    replies.chunk_by_mut(|a, b| a.0 == 'S' && b.0 == 'S').for_each(<[_]>::sort);
    replies
}

/// FETCH from a portal that holds no query fails on both sides: with an internal error, and with a refusal.
fn agree([twin, got]: [Vec<Essence>; 2]) -> bool {
    let is_fetch = |(a, b): (&Essence, &Essence)| b.1 == b"0A000" && [b"XX000", b"55000"].iter().any(|it| a.1 == *it);
    twin.len() == got.len() && twin.iter().zip(&got).all(|pair| pair.0 == pair.1 || is_fetch(pair))
}

/// Beside the first few hundred, these have found faults.
const SEEDS: [u64; 7] = [367, 739, 1524, 1703, 2121, 2424, 4658];

#[test]
fn generated_sequences_answer_as_postgresql_does() {
    let count = env::var("XDS_SEQUENCES").map_or(300, |count| count.parse().unwrap());
    let databases = Databases::new();
    let proxy = databases.serve(&["sales.yaml"]);
    let version = databases.owner().run("SHOW server_version_num").parse().unwrap();
    let both = |messages: &[Message]| [databases.twin("ann"), proxy.connect("ann")].map(|it| replies(it, messages));
    let differs = |messages: &[Message]| is_safe(messages, version) && !agree(both(messages));
    let mut faults = Vec::new();
    for seed in (0..count).chain(SEEDS.into_iter().filter(|&seed| seed >= count)) {
        let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
        let mut messages = Vec::new();
        while messages.len() < 16 {
            messages.push(generate(&mut random));
            messages.truncate(messages.len() - usize::from(!is_safe(&messages, version)));
        }
        if !differs(&messages) {
            continue;
        }
        for place in (0..messages.len()).rev() {
            let fewer = [&messages[..place], &messages[place + 1..]].concat();
            if differs(&fewer) {
                messages = fewer;
            }
        }
        let show = |(kind, body): &Essence| match kind {
            'E' | 'N' | 'Z' | 'D' | 'C' => format!("{kind}:{}", body.escape_ascii().to_string().replace("\\x00", "")),
            _ => kind.to_string(),
        };
        let [twin, got] = both(&messages).map(|replies| Vec::from_iter(replies.iter().map(show)).join(" "));
        let sent = Vec::from_iter(messages.into_iter().map(|(shown, _)| shown)).join(" ");
        faults.push(format!("seed {seed}: {sent}\n  twin:  {twin}\n  proxy: {got}"));
        if faults.len() == 25 {
            break;
        }
    }
    assert!(faults.is_empty(), "\n{}", faults.join("\n"));
}
