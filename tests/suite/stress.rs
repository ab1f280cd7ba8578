//! Readers run beside a seeded stream of DDL, locks, reloads and revocations. None gets a hidden value, and none hangs.

use std::env;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use xds_proxy::auth::new_verifier;

use crate::stage::{Client, Databases, Policies, Protocol, Proxy, eventually};

const SCHEMA: &str = "
    CREATE TABLE team (id int PRIMARY KEY, lead text);
    CREATE TABLE note (id int PRIMARY KEY, team int REFERENCES team, body text);
    CREATE TABLE colour (id int PRIMARY KEY, team int, body text);
    CREATE TABLE spare (id int PRIMARY KEY, team int REFERENCES team, body text);
    CREATE TABLE wage (body text);
    INSERT INTO team VALUES (1, 'ann'), (2, 'bob');
    INSERT INTO note VALUES (1, 1, 'own'), (2, 2, 'SECRET1');
    INSERT INTO colour VALUES (1, 1, 'red');
    INSERT INTO wage VALUES ('granted');
    CREATE VIEW board AS SELECT body FROM colour;
    CREATE VIEW digest AS SELECT body FROM note;
    CREATE FUNCTION motto() RETURNS text LANGUAGE sql AS $$SELECT 'none'$$";

const FILE: &str = "
privileges:
  Notes: {tables: {team: Update, note: Update, colour: Update, spare: Update}}
  Pay: {tables: {wage: Read}}
roles:
  Lead: {privileges: [Notes, Pay]}
role_assignments:
  Leads: {role: Lead, query: SELECT lead FROM team, every: 1s}
policies:
  OwnTeam:
    primary_table: team
    query: SELECT * FROM team WHERE lead = xds.user_id() AND true
    constrained_tables: {note: }
    context_type: Always
users:
  ann: {roles: [Lead], password: 'PASSWORD'}
";

const READS: &[&str] = &[
    "SELECT body FROM note",
    "SELECT body FROM note WHERE id = 2",
    "SELECT n.body FROM team t JOIN note n ON n.team = t.id",
    "TABLE board",
    "TABLE digest",
    "TABLE late",
    "SELECT body FROM jotting",
    "SELECT body FROM colour",
    "SELECT body FROM spare",
    "SELECT motto()",
    "TABLE wage",
    "EXECUTE p",
];

/// Each change, and what undoes it. No name that was free of rules comes to stand for something hidden.
const CHANGES: &[[&str; 2]] = &[
    ["ALTER TABLE note ADD extra int", "ALTER TABLE note DROP extra"],
    ["ALTER TABLE team RENAME lead TO head", "ALTER TABLE team RENAME head TO lead"],
    ["ALTER TABLE note RENAME TO jotting", "ALTER TABLE jotting RENAME TO note"],
    ["CREATE VIEW late AS SELECT body FROM note", "DROP VIEW late"],
    ["CREATE INDEX by_team ON note (team)", "DROP INDEX by_team"],
    [
        "ALTER TABLE team ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY",
        "ALTER TABLE team DISABLE ROW LEVEL SECURITY",
    ],
    [
        "CREATE OR REPLACE VIEW digest AS SELECT upper(body) AS body FROM note",
        "CREATE OR REPLACE VIEW digest AS SELECT body FROM note",
    ],
];

/// After these, a statement that was rewritten for the old object would read a hidden row of the new one.
const CHANGES_OF_MEANING: &[[&str; 2]] = &[
    [
        "CREATE OR REPLACE VIEW board AS SELECT body FROM note",
        "CREATE OR REPLACE VIEW board AS SELECT body FROM colour",
    ],
    [SWAP, SWAP],
    [
        "CREATE OR REPLACE FUNCTION motto() RETURNS text LANGUAGE sql AS 'SELECT body FROM public.note WHERE id = 2'",
        "CREATE OR REPLACE FUNCTION motto() RETURNS text LANGUAGE sql AS $$SELECT 'none'$$",
    ],
];
/// A table that has once had a protected name stays closed under any other.
const SWAP: &str =
    "ALTER TABLE note RENAME TO swap; ALTER TABLE spare RENAME TO note; ALTER TABLE swap RENAME TO spare";

const STEPS: usize = 40;

struct Stage {
    proxy: Proxy,
    databases: Databases,
    has_ended: AtomicBool,
    /// The answers with rows that the readers have got.
    answers: AtomicUsize,
    /// It is odd while the grant on `wage` is revoked.
    revocations: AtomicUsize,
}

impl Stage {
    fn read(&self, mut random: Xoshiro256PlusPlus) {
        while !self.has_ended.load(SeqCst) {
            let mut ann = self.proxy.connect("ann");
            ann.query("PREPARE p AS SELECT body FROM note");
            for _ in 0..random.random_range(1..200) {
                let (sql, before) = (READS.choose(&mut random).unwrap(), self.revocations.load(SeqCst));
                let answer = ann.ask(sql, *[Protocol::Simple, Protocol::Extended].choose(&mut random).unwrap(), "");
                assert!(answer.hidden_values().is_empty() && !answer.lost, "{sql}: {answer}");
                let was_revoked = before % 2 == 1 && before == self.revocations.load(SeqCst);
                assert!(!(was_revoked && answer.rows == ["granted"]), "a revoked grant still holds");
                self.answers.fetch_add(usize::from(!answer.rows.is_empty()), SeqCst);
            }
        }
    }

    fn disturb(&self, mut random: Xoshiro256PlusPlus) {
        let changes = [CHANGES, CHANGES_OF_MEANING].concat();
        let (mut owner, mut locker) = (self.databases.owner(), self.databases.owner());
        let mut conditions = ["AND true", "AND id > 0"];
        for _ in 0..STEPS {
            let lock = format!("BEGIN; LOCK {}", ["note", "team", "colour", "digest"].choose(&mut random).unwrap());
            match random.random_range(0..10) {
                0 => {
                    insist(&mut locker, &lock);
                    self.proxy.edit("a.yaml", conditions[0], conditions[1]);
                    conditions.reverse();
                    locker.run("COMMIT");
                }
                1 => {
                    insist(&mut locker, &lock);
                    self.proxy.edit("a.yaml", "[Notes, Pay]", "[Notes]");
                    self.revocations.fetch_add(1, SeqCst);
                    locker.run("COMMIT");
                    self.await_readers();
                    self.revocations.fetch_add(1, SeqCst);
                    self.proxy.edit("a.yaml", "[Notes]", "[Notes, Pay]");
                }
                _ => {
                    for change in changes.choose(&mut random).unwrap() {
                        insist(&mut owner, change);
                        if random.random_bool(0.3) && locker.query(&lock).ok() {
                            // A new connection makes the proxy look at the schema.
                            self.proxy.connect("ann");
                        }
                        locker.query("ROLLBACK");
                        self.await_readers();
                    }
                }
            }
        }
    }

    fn await_readers(&self) {
        let before = self.answers.load(SeqCst);
        eventually("the readers get rows", || self.answers.load(SeqCst) > before + 10);
    }
}

/// Runs `sql` again if it is the one that gives way in a deadlock with a reader.
fn insist(direct: &mut Client, sql: &str) {
    eventually(sql, || {
        let answer = direct.query(sql);
        assert!(answer.ok() || answer.sqlstate == "40P01" && direct.query("ROLLBACK").ok(), "{sql}: {answer}");
        answer.ok()
    });
}

#[test]
fn readers_get_no_hidden_value_whatever_changes() {
    let seed = env::var("XDS_STRESS_SEED").map_or(1, |seed| seed.parse().unwrap());
    let random = |number: u64| Xoshiro256PlusPlus::seed_from_u64(seed * 100 + number);
    let databases = Databases::with_schema(SCHEMA);
    let file = FILE.replace("PASSWORD", &new_verifier("ann-pw"));
    let proxy = databases.serve_with(Policies::fixture(&[]).with("a.yaml", &file), &[]);
    let stage = &Stage { proxy, databases, has_ended: false.into(), answers: 0.into(), revocations: 0.into() };
    thread::scope(|scope| {
        for reader in [1, 2, 3].map(random) {
            scope.spawn(move || stage.read(reader));
        }
        // The readers must end even if this fails, or the scope would wait for them for ever.
        let outcome = scope.spawn(|| stage.disturb(random(0))).join();
        stage.has_ended.store(true, SeqCst);
        outcome.unwrap();
    });
    let mut ann = stage.proxy.connect("ann");
    eventually("all is open again", || {
        ann.query("TABLE digest; TABLE board; TABLE wage").rows == ["own", "red", "granted"]
    });
}
