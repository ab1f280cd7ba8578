//! Sends the same protocol messages to the proxy and to the twin, and compares all that comes back.

use std::io::Write;
use std::thread;

use crate::stage::message::*;
use crate::stage::{Client, Databases, SERVICE, eventually};

const ORDERS: &str = "SELECT sales_id, amount FROM sales_table WHERE sales_id >= $1 ORDER BY 1";
const INSERT: &str = "INSERT INTO sales_table (sales_id, cust_account) VALUES ($1, $2)";
const COUNT: &str = "SELECT count(*) FROM sales_table";
const REFUSED: &str = "DELETE FROM invent_table";

/// A name, and steps: the bytes to send, and the types of message to wait for.
type Exchange = (&'static str, Vec<(Vec<u8>, &'static str)>);

fn run(sql: &str) -> Vec<u8> {
    extended(sql, &[])
}

fn call(statement: &str, values: &[&str]) -> Vec<u8> {
    bytes![bind(statement, values), execute("", 0)]
}

#[test]
#[rustfmt::skip]
fn reads() {
    let prepare = |name, sql| parse(name, sql, &[]);
    let inferred = "SELECT $3 FROM sales_table WHERE ref::int > $1 AND delivery_date < $2";
    compare(vec![
        ("Flush without Sync", vec![
            (bytes![prepare("s", ORDERS), describe(b'S', "s"), FLUSH], "T"),
            (bytes![call("s", &["1"]), FLUSH], "C"),
            (bytes![SYNC], "Z")]),
        ("binary rows, a few at a time", vec![
            (bytes![prepare("", ORDERS), bind_portal("p", "", &["1"], &[1, 0]), execute("p", 1), FLUSH], "s"),
            (bytes![execute("p", 2), execute("p", 0), SYNC], "Z")]),
        ("parameter types are inferred as before", vec![
            (bytes![parse("", inferred, &[0, 0, INT8]), describe(b'S', ""), SYNC], "Z")]),
        ("names are closed, reused and duplicated", vec![
            (bytes![prepare("s", ORDERS), close(b'S', "s"), prepare("s", COUNT), call("s", &[]), SYNC], "Z"),
            (bytes![prepare("s", ORDERS), SYNC], "Z"),
            (bytes![call("s", &[]), SYNC], "Z"),
            (query("DEALLOCATE s"), "Z"),
            (bytes![call("s", &[]), SYNC], "Z")]),
        ("a statement from Parse runs through EXECUTE", vec![
            (bytes![prepare("s", ORDERS), SYNC], "Z"),
            (query("EXECUTE s(2)"), "Z")]),
        ("a statement from PREPARE runs through Bind", vec![
            (query(format!("PREPARE s AS {ORDERS}")), "Z"),
            (bytes![describe(b'S', "s"), call("s", &["2"]), SYNC], "Z")]),
        ("a cursor is a portal", vec![
            (query("BEGIN; DECLARE c CURSOR FOR SELECT sales_id FROM sales_table ORDER BY 1"), "Z"),
            (bytes![describe(b'P', "c"), execute("c", 2), close(b'P', "c"), execute("c", 0), SYNC], "Z")]),
        ("two portals take turns across Sync", vec![
            (query("BEGIN"), "Z"),
            (bytes![prepare("s", ORDERS), bind_portal("a", "s", &["1"], &[]), bind_portal("b", "s", &["3"], &[]), SYNC], "Z"),
            (bytes![execute("a", 1), execute("b", 1), SYNC, execute("b", 0), execute("a", 0), SYNC], "ZZ"),
            (bytes![query("COMMIT"), execute("a", 0), SYNC], "ZZ")]),
        ("names that do not exist", vec![
            (bytes![call("none", &[]), SYNC, describe(b'S', "none"), SYNC, describe(b'P', "none"), SYNC], "ZZZ"),
            (bytes![close(b'S', "none"), close(b'P', "none"), SYNC], "Z")]),
        ("too few parameters, and a bad one", vec![
            (bytes![prepare("s", ORDERS), call("s", &[]), SYNC, call("s", &["x"]), SYNC, call("s", &["8"]), SYNC], "ZZZ")]),
        ("a simple query ends the unnamed statement", vec![
            (bytes![prepare("", COUNT), SYNC, query("SELECT 1"), call("", &[]), SYNC], "ZZZ")]),
        ("empty and double statements", vec![
            (bytes![run(""), SYNC, run(&format!("{COUNT}; {COUNT}")), SYNC, query(" ")], "ZZZ")]),
        ("Sync and Flush alone", vec![(bytes![FLUSH, SYNC, SYNC, FLUSH, query(COUNT)], "ZZZ")]),
        ("a refusal keeps its place in a pipeline", vec![
            (bytes![run(COUNT), run(REFUSED), run(COUNT), SYNC, run(COUNT), SYNC], "ZZ")]),
        ("a refusal arrives on Flush, and all is skipped until Sync", vec![
            (bytes![run(REFUSED), FLUSH], "E"),
            (bytes![prepare("s", COUNT), query(COUNT), SYNC, call("s", &[]), SYNC], "ZZ")]),
        ("a failed transaction", vec![
            (bytes![prepare("s", COUNT), SYNC, query("BEGIN; SELECT 1 / 0")], "ZZ"),
            (bytes![call("s", &[]), SYNC, run(REFUSED), SYNC, run("ROLLBACK"), call("s", &[]), SYNC], "ZZZ")]),
        ("search_path changes in mid-pipeline", vec![
            (bytes![run("SET search_path = archive, public"), run(COUNT), run("RESET search_path"), run(COUNT), SYNC], "Z")]),
        ("search_path changes in mid-message", vec![
            (bytes![query(format!("SET search_path = archive, public; {COUNT}; SELECT 1 / 0")), query(COUNT)], "ZZ")]),
        ("search_path changes under a prepared statement", vec![
            (bytes![prepare("s", COUNT), call("s", &[]), SYNC, query("SET search_path = archive")], "ZZ"),
            (bytes![call("s", &[]), SYNC], "Z")]),
        ("statements before a refusal answer first", vec![(query(format!("{COUNT}; {REFUSED}; {COUNT}")), "Z")]),
        ("5,000 statements in flight", vec![(bytes![prepare("", ORDERS), call("", &["1"]).repeat(5000), SYNC], "Z")]),
        ("a row of 20 MB", vec![(query("SELECT repeat('x', 20000000) FROM memo"), "Z")]),
        ("reported settings and notices", vec![(bytes![query("SET TimeZone = 'Asia/Tokyo'"), query("COMMIT")], "ZZ")]),
        ("a notification while idle", vec![(bytes![query("LISTEN c"), query("NOTIFY c, 'x'")], "ZZ")]),
        ("invalid UTF-8", vec![(bytes![query(b"SELECT '\xff' FROM sales_table"), query(COUNT)], "ZZ")]),
        ("COPY out", vec![(bytes![run("COPY sales_table TO STDOUT (FORMAT binary)"), run(COUNT), SYNC], "Z")]),
    ]);
}

#[test]
#[rustfmt::skip]
fn names() {
    let prepare = |name: &str, sql| parse(name, sql, &[]);
    let (fail, begin) = (run("SELECT 1 / 0"), query("BEGIN"));
    let long = |end: &str| "s".repeat(62) + end;
    let portal = |sql| bytes![prepare("", sql), bind_portal("p", "", &[], &[]), SYNC];
    let write = bytes![portal("UPDATE memo SET body = body"), query("SAVEPOINT a")];
    let resume = bytes![SYNC, query("ROLLBACK TO a"), describe(b'P', "p"), execute("p", 0), SYNC];
    compare(vec![
        ("a Close and a Parse are skipped together", vec![
            (bytes![prepare("s", COUNT), fail, SYNC], "Z"),
            (bytes![fail, close(b'S', "s"), prepare("s", COUNT), SYNC], "Z"),
            (bytes![call("s", &[]), SYNC], "Z")]),
        ("a Close is skipped, and the next batch takes the name", vec![
            (bytes![prepare("s", COUNT), fail, SYNC], "Z"),
            (bytes![fail, close(b'S', "s"), SYNC, prepare("s", COUNT), SYNC], "ZZ"),
            (bytes![call("s", &[]), SYNC], "Z")]),
        ("a Close is skipped, and the next batch closes again", vec![
            (bytes![prepare("s", COUNT), fail, SYNC], "Z"),
            (bytes![fail, close(b'S', "s"), SYNC, close(b'S', "s"), SYNC], "ZZ"),
            (bytes![call("s", &[]), SYNC], "Z")]),
        ("the unnamed statement outlives a Parse that is skipped, and not one that fails", vec![
            (bytes![fail, run(COUNT), SYNC, call("", &[]), SYNC], "ZZ"),
            (bytes![fail, close(b'S', ""), SYNC, call("", &[]), SYNC], "ZZ"),
            (bytes![prepare("", "SELECT nothing"), SYNC, call("", &[]), SYNC], "ZZ")]),
        ("a portal that has run to its end does not run again", vec![
            (bytes![run("UPDATE memo SET body = body"), execute("", 0), SYNC], "Z"),
            (bytes![run("PREPARE s AS SELECT 1"), execute("", 0), SYNC], "Z")]),
        ("EXECUTE looks for its statement when it runs", vec![(bytes![run("EXECUTE s"), SYNC], "Z")]),
        ("what is missing or malformed is noticed before a failed transaction", vec![
            (query("BEGIN; SET search_path = archive; SELECT 1 / 0"), "Z"),
            (bytes![call("s", &[]), SYNC, execute("p", 0), SYNC, run("SELECT FROM FROM"), SYNC], "ZZZ")]),
        ("a portal outlives a second Bind", vec![
            (bytes![begin, write, prepare("", COUNT), bind_portal("p", "", &[], &[]), resume], "ZZZZZZ")]),
        ("a portal outlives a Close that is skipped", vec![
            (bytes![begin, write, fail, close(b'P', "p"), resume], "ZZZZZZ")]),
        ("a cursor takes the name of a portal", vec![
            (bytes![begin, write, query("CLOSE p; DECLARE p CURSOR FOR SELECT 1"), execute("p", 0), SYNC], "ZZZZZ")]),
        ("MOVE and FETCH run a portal", vec![
            (bytes![begin, portal("SELECT sales_id FROM sales_table ORDER BY 1"), query("MOVE 1 p")], "ZZZ"),
            (bytes![run("FETCH 1 p"), execute("p", 0), SYNC], "Z")]),
        ("a name is cut after 63 bytes", vec![
            (bytes![prepare(&long("ab"), COUNT), call(&long("ac"), &[]), SYNC, query(format!("EXECUTE {}", long("a")))], "ZZ")]),
        ("a name follows a change of the encoding", vec![
            (bytes![prepare("é", COUNT), prepare("Ã©", "SELECT 1"), SYNC], "Z"),
            (bytes![run("SET client_encoding = LATIN1"), close(b'S', "é"), run("RESET client_encoding"), SYNC], "Z"),
            (bytes![call("é", &[]), SYNC, call("Ã©", &[]), SYNC], "ZZ")]),
        ("a name that is not UTF-8", vec![(bytes![frame(b'D', b"S\xff\0"), SYNC, query(COUNT)], "ZZ")]),
        ("a savepoint's name after a change of the encoding", vec![
            (query("BEGIN; SET client_encoding = UTF8; SAVEPOINT é; SELECT 1 / 0"), "Z"),
            (query("ROLLBACK TO é"), "Z")]),
        ("DEALLOCATE of a statement that can no longer be prepared", vec![
            (query("PREPARE s AS SELECT amount FROM sales_table; SET search_path = archive"), "Z"),
            (bytes![query("EXECUTE s"), query("DEALLOCATE s"), query("PREPARE s AS SELECT 1")], "ZZZ")]),
    ]);
}

#[test]
#[rustfmt::skip]
fn transactions() {
    let two = query(format!("{COUNT}; {COUNT}"));
    compare(vec![
        ("a Query goes on in the transaction that a batch has begun", vec![(bytes![run("BEGIN"), two], "Z")]),
        ("a Query ends the implicit transaction of a batch", vec![
            (bytes![run("SELECT set_config('search_path', 'archive', true)"), two, query(COUNT)], "ZZ")]),
        ("a Query that fails undoes the batch before it", vec![
            (bytes![extended(INSERT, &["30", "C1"]), query("SELECT 1; SELECT 1 / 0"), query(COUNT)], "ZZ")]),
        ("a BEGIN that fails starts nothing", vec![(query("SELECT 1; BEGIN ISOLATION LEVEL SERIALIZABLE"), "Z")]),
        ("DISCARD ALL after a Close", vec![
            (query("SET search_path = archive"), "Z"),
            (bytes![close(b'S', "s"), run("DISCARD ALL"), SYNC, query(COUNT)], "ZZ")]),
        ("DISCARD ALL after a COMMIT in its batch", vec![
            (query("BEGIN; SET LOCAL search_path = archive"), "Z"),
            (bytes![run("COMMIT"), run("DISCARD ALL"), SYNC], "Z")]),
        ("a failed batch skips a function call", vec![
            (bytes![run("SELECT 1 / 0"), frame(b'F', [0; 10]), run(COUNT), SYNC, query(COUNT)], "ZZ")]),
    ]);
}

#[test]
fn fetch_runs_no_portal_that_changes_a_setting() {
    let databases = Databases::new();
    let proxy = databases.serve(&["sales.yaml"]);
    let mut ann = proxy.connect("ann");
    let portal = |name, sql| bytes![parse("", sql, &[]), bind_portal(name, "", &[], &[])];
    for name in ["p", "q"] {
        ann.run("BEGIN");
        let change = "SELECT set_config('search_path', 'archive', false)";
        ann.send(&bytes![portal("p", change), portal("q", "FETCH p"), SYNC]);
        assert!(ann.answer().ok());
        ann.query(&format!("FETCH {name}")).assert_error("0A000", "Execute");
        ann.run("ROLLBACK");
    }
}

#[test]
#[rustfmt::skip]
fn writes() {
    let prepare = |sql| parse("", sql, &[]);
    let returning = format!("{INSERT} RETURNING sales_id, status");
    compare(vec![
        ("the check adds no column", vec![
            (bytes![prepare(INSERT), describe(b'S', ""), bind("", &["20", "C1"]), describe(b'P', "")], ""),
            (bytes![execute("", 0), SYNC], "Z")]),
        ("RETURNING with a format for each column", vec![
            (bytes![prepare(&returning), describe(b'S', ""), bind_portal("", "", &["21", "C1"], &[1, 0])], ""),
            (bytes![describe(b'P', ""), execute("", 0), SYNC], "Z")]),
        ("a row limit, as JDBC sends it", vec![
            (bytes![prepare("UPDATE sales_table SET amount = 1"), bind("", &[]), execute("", 1), SYNC], "Z")]),
        ("RETURNING a few rows at a time", vec![
            (bytes![prepare("UPDATE sales_table SET amount = 2 RETURNING amount"), bind_portal("", "", &[], &[1])], ""),
            (bytes![execute("", 3), execute("", 3), SYNC], "Z")]),
        ("a failed check undoes the batch", vec![
            (bytes![prepare(INSERT), call("", &["22", "C1"]), call("", &["23", "C4"]), call("", &["24", "C1"]), SYNC], "Z"),
            (query(COUNT), "Z")]),
        ("a refusal undoes the batch", vec![
            (bytes![extended(INSERT, &["25", "C1"]), run(REFUSED), SYNC, query(COUNT)], "ZZ")]),
    ]);
}

/// Native row security refuses COPY FROM, so on the twin the owner copies, and only rows that ann may write.
#[test]
#[rustfmt::skip]
fn copy_in() {
    const COPY: &str = "COPY sales_table (sales_id, cust_account) FROM STDIN (FORMAT csv)";
    let data = |text: &str| frame(b'd', text);
    let copied = || (query("SELECT sales_id, status FROM sales_table WHERE sales_id >= 60 ORDER BY 1"), "Z");
    let give_up = || frame(b'f', "changed my mind\0");
    let binary = bytes![b"PGCOPY\n\xff\r\n\0", [0; 8], [0, 2], [0, 0, 0, 4, 0, 0, 0, 70], [0, 0, 0, 2], "C1", [255, 255]];
    compare_with(SERVICE, vec![
        ("rows split across messages", vec![
            (query(COPY), "G"), (bytes![data("60,C"), data(""), data("1\n61,C2\n"), COPY_DONE], "Z"), copied()]),
        ("the extended protocol, with libpq's early Sync", vec![
            (bytes![run(COPY), SYNC], "G"), (bytes![data("62,C1\n"), FLUSH, COPY_DONE, SYNC], "Z"), copied()]),
        ("the extended protocol, with one Sync", vec![
            (bytes![run(COPY), FLUSH], "G"), (bytes![data("63,C1\n"), COPY_DONE, SYNC], "Z"), copied()]),
        ("binary rows", vec![
            (query(COPY.replace("csv", "binary")), "G"), (bytes![frame(b'd', binary), COPY_DONE], "Z"), copied()]),
        ("CopyFail", vec![(query(COPY), "G"), (bytes![data("64,C1\n"), give_up()], "Z"), copied()]),
        ("CopyFail in the extended protocol", vec![
            (bytes![run(COPY), SYNC], "G"), (bytes![data("65,C1\n"), give_up(), SYNC], "Z"), copied()]),
        ("data after an error is ignored", vec![
            (query(COPY), "G"), (bytes![data("66,C1\nx,C1\n"), data("67,C1\n"), COPY_DONE], "Z"), copied()]),
        ("a statement follows in the same message", vec![
            (query(format!("{COPY}; SELECT 1 / 0")), "G"), (bytes![data("68,C1\n"), COPY_DONE], "Z"), copied()]),
    ]);
}

#[test]
fn a_cancel_request_needs_the_key_and_stops_only_the_statement() {
    let databases = Databases::new();
    let proxy = databases.serve(&["sales.yaml"]);
    let (mut ann, mut owner) = (proxy.connect("ann"), databases.owner());
    owner.run("BEGIN; SELECT FROM sales_table FOR UPDATE");
    let mut block = |ann: &mut Client| {
        ann.send(&query("SELECT sales_id FROM sales_table WHERE sales_id = 1 FOR UPDATE"));
        eventually("ann's statement waits", || owner.blocks_another());
    };

    block(&mut ann);
    Client::cancel(proxy.port, &ann.key);
    ann.answer().assert_error("57014", "");
    assert_eq!(ann.run(COUNT), "4");

    block(&mut ann);
    let mut wrong_key = ann.key.clone();
    *wrong_key.last_mut().unwrap() ^= 1;
    Client::cancel(proxy.port, &wrong_key);
    owner.run("ROLLBACK");
    assert_eq!(ann.answer().rows, ["1"]);
}

#[test]
fn a_notification_from_another_connection_reaches_an_idle_client() {
    let databases = Databases::new();
    let proxy = databases.serve(&["sales.yaml"]);
    let mut ann = proxy.connect("ann");
    ann.run("LISTEN orders");
    proxy.connect("bob").run("NOTIFY orders, 'new'");
    let reply = ann.receive().unwrap();
    assert_eq!((reply.kind, &reply.body[4..]), (b'A', &b"orders\0new\0"[..]));
}

fn compare(exchanges: Vec<Exchange>) {
    compare_with("ann", exchanges);
}

fn compare_with(twin_user: &str, exchanges: Vec<Exchange>) {
    let databases = Databases::new();
    let proxy = databases.serve(&["sales.yaml"]);
    let mut faults = Vec::new();
    for (name, steps) in &exchanges {
        let (twin, got) = (converse(databases.twin(twin_user), steps), converse(proxy.connect("ann"), steps));
        assert!(twin.last().is_some_and(|(kind, _)| *kind != LOST), "{name}: the twin did not finish: {twin:?}");
        if got != twin {
            let at = twin.iter().zip(&got).take_while(|(a, b)| a == b).count();
            let show = |replies: &[Essence]| -> Vec<_> {
                let short = |(kind, body): &Essence| format!("{kind} {}", body[..body.len().min(80)].escape_ascii());
                replies.iter().skip(at).take(5).map(short).collect()
            };
            faults.push(format!("{name}, from reply {at}\n  twin:  {:?}\n  proxy: {:?}", show(&twin), show(&got)));
        }
    }
    assert!(faults.is_empty(), "\n{}", faults.join("\n"));
}

pub type Essence = (char, Vec<u8>);
const LOST: char = '!';

fn converse(mut client: Client, steps: &[(Vec<u8>, &str)]) -> Vec<Essence> {
    let mut replies: Vec<Essence> = Vec::new();
    for (data, awaited) in steps {
        let (mut socket, mut awaited) = (client.socket(), *awaited);
        // A server stops reading while its replies are not read.
        thread::scope(|scope| {
            scope.spawn(move || socket.write_all(data));
            while !awaited.is_empty() {
                let Ok(reply) = client.receive().map(essence) else { return };
                // A refusal may come at Parse, at Bind or at Execute.
                while reply == ('E', b"42501".into()) && replies.last().is_some_and(|(kind, _)| "12ntT".contains(*kind))
                {
                    replies.pop();
                }
                awaited = awaited.strip_prefix(reply.0).unwrap_or(awaited);
                replies.push(reply);
            }
        });
        if !awaited.is_empty() {
            replies.push((LOST, "no reply".into()));
            break;
        }
    }
    replies
}

/// Drops what may rightly differ: wording, process ids, and the origin of a column.
pub fn essence(reply: Reply) -> Essence {
    let kind = char::from(reply.kind);
    let body = match kind {
        'E' | 'N' => reply.field(b'C').into(),
        'A' => reply.body[4..].into(),
        'T' => reply.columns().iter().flat_map(|(name, rest)| bytes![name, rest]).collect(),
        _ => reply.body,
    };
    (kind, body)
}
