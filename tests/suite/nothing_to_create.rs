//! `CREATE … IF NOT EXISTS` of what exists gives a user just what it gives the owner.

use crate::stage::message::query;
use crate::stage::{Client, Databases};

const STATEMENTS: [&str; 12] = [
    "CREATE SCHEMA IF NOT EXISTS \"My 'own'\"",
    "CREATE TABLE IF NOT EXISTS \"My 'own'\".t (a int, b int)",
    "CREATE UNLOGGED TABLE IF NOT EXISTS copied AS SELECT 1",
    "CREATE UNIQUE INDEX CONCURRENTLY IF NOT EXISTS i ON \"My 'own'\".t (a)",
    "CREATE SEQUENCE IF NOT EXISTS s",
    "CREATE MATERIALIZED VIEW IF NOT EXISTS m AS SELECT 1",
    "CREATE EXTENSION IF NOT EXISTS plpgsql",
    "CREATE COLLATION IF NOT EXISTS plain FROM \"C\"",
    "CREATE COLLATION IF NOT EXISTS own (locale = 'C')",
    "CREATE STATISTICS IF NOT EXISTS st ON a, b FROM \"My 'own'\".t",
    "ALTER TABLE \"My 'own'\".t ADD COLUMN IF NOT EXISTS c int, ADD IF NOT EXISTS \"D%\" text",
    "ALTER TYPE mood ADD VALUE IF NOT EXISTS 'glad'",
];

/// Each notice's code, message and context, and the tag.
fn replies(client: &mut Client, sql: &str) -> Vec<String> {
    client.send(&query(sql));
    let replies = std::iter::from_fn(|| Some(client.receive().unwrap()).filter(|reply| reply.kind != b'Z'));
    replies
        .map(|reply| match reply.kind {
            b'C' => String::from_utf8(reply.body).unwrap(),
            _ => b"SCMW".map(|field| reply.field(field)).join(" "),
        })
        .collect()
}

#[test]
fn it_is_refused_until_the_object_exists_and_then_skipped() {
    let databases = Databases::new();
    let proxy = databases.serve(&["sales.yaml"]);
    let (mut owner, mut ann) = (databases.owner(), proxy.connect("ann"));
    owner.run("CREATE TYPE mood AS ENUM ()");
    for sql in STATEMENTS {
        if !sql.contains("EXTENSION") {
            ann.query(sql).assert_error("42501", "unless what it creates exists");
            assert_eq!(owner.query(sql).messages, "", "{sql}");
        }
        assert_eq!(replies(&mut ann, sql), replies(&mut owner, sql), "{sql}");
    }
}
