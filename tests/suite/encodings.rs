//! Client encodings other than UTF-8.

use crate::stage::message::{bytes, query};
use crate::stage::{Client, Databases, Policies};

/// The bytes of each row, and the SQLSTATE of any error.
fn raw(client: &mut Client, sql: &[u8]) -> Vec<Vec<u8>> {
    client.send(&query(sql));
    let replies = std::iter::from_fn(|| Some(client.receive().unwrap()).filter(|reply| reply.kind != b'Z'));
    let kept = replies.filter(|reply| b"DE".contains(&reply.kind));
    kept.map(|reply| if reply.kind == b'D' { reply.body } else { reply.field(b'C').into() }).collect()
}

#[test]
fn every_byte_means_what_it_means_to_the_server() {
    let databases = Databases::new();
    let proxy = databases.serve(&["sales.yaml"]);
    let mut clients = [proxy.connect("ann"), databases.twin("ann")];
    let names = "LATIN1 LATIN2 LATIN3 LATIN4 LATIN5 LATIN6 LATIN7 LATIN8 LATIN9 LATIN10 ISO_8859_5 ISO_8859_6 \
                 ISO_8859_7 ISO_8859_8 KOI8R KOI8U WIN866 WIN874 WIN1250 WIN1251 WIN1252 WIN1253 WIN1254 WIN1255 \
                 WIN1256 WIN1257 WIN1258";
    for name in names.split(' ') {
        clients.iter_mut().for_each(|client| drop(client.run(&format!("SET client_encoding = '{name}'"))));
        for byte in 0x80..=0xff {
            let sql = bytes!["SELECT '", [byte], "''', ascii('", [byte], "'), id FROM memo"];
            let [got, expected] = clients.each_mut().map(|client| raw(client, &sql));
            // A byte that stands for no character fails on both sides, though with another code.
            let both_fail = [&got, &expected].iter().all(|answer| answer[0].starts_with(b"22"));
            assert!(got == expected || both_fail, "{name}, byte {byte:#x}: {got:?}, not {expected:?}");
        }
    }
}

#[test]
fn a_policy_and_a_temporary_table_may_hold_what_the_encoding_lacks() {
    let databases = Databases::new();
    databases.owner().run("INSERT INTO memo VALUES (7, 'Жанна', 'é'); CREATE TABLE wide (\"Ж\" int)");
    let policies = Policies::fixture(&["sales.yaml"]);
    policies.replace("sales.yaml", "WHERE owner = xds.user_id()", "WHERE owner = 'Жанна'");
    let proxy = databases.serve_with(policies, &[]);
    let mut ann = Client::open(proxy.port);
    assert!(ann.login(&[("user", "ann"), ("database", &proxy.database), ("client_encoding", "LATIN1")], "ann-pw").ok());
    assert_eq!(raw(&mut ann, b"SELECT body FROM memo WHERE body = '\xe9'"), [b"\0\x01\0\0\0\x01\xe9"]);
    assert_eq!(ann.run("CREATE TEMP TABLE t (LIKE wide); INSERT INTO t VALUES (1); SELECT count(*) FROM t"), "1");
}

#[test]
fn one_that_can_hide_a_backslash_is_refused_by_name() {
    let databases = Databases::new();
    let proxy = databases.serve(&["sales.yaml"]);
    let mut ann = proxy.connect("ann");
    for name in ["SJIS", "SHIFT_JIS_2004", "BIG5", "GBK", "GB18030", "UHC", "JOHAB"] {
        let parameters = [("user", "ann"), ("database", &proxy.database), ("client_encoding", name)];
        Client::open(proxy.port).login(&parameters, "ann-pw").assert_error("0A000", name);
        ann.query(&format!("SET NAMES '{name}'")).assert_error("0A000", name);
        ann.query(&format!("SELECT set_config('client_encoding', '{name}', false)")).assert_error("0A000", name);
    }
}
