//! `xds.token`, and attributes from claims.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::{fs, io, thread};

use serde_json::{Value, json};

use super::accepted;
use super::tokens::{Issuer, now};
use crate::stage::message::{SYNC, bind, bytes, execute, extended, parse};
use crate::stage::{
    Answer, Client, Databases, Policies, Protocol, Proxy, SERVICE, cluster, eventually, free_port, url, xds,
};

const SCHEMA: &str = "
CREATE TABLE deal (id int PRIMARY KEY, org int, region text, author text DEFAULT current_setting('xds.user_id', true));
INSERT INTO deal VALUES (1, 1, 'east', 'zed'), (2, 1, 'it\"s', 'yan'), (3, 2, 'east', 'yan');";

const POLICIES: &str = "
attributes:
  org: {type: int, claim: app.org, set_by: [Application]}
  regions: {type: 'text[]', claim: regions}
privileges:
  Deals: {tables: {deal: Create}}
  Act: {code_permissions: [RunAs], run_as: [Staff]}
roles:
  Staff: {privileges: [Deals]}
  Application: {privileges: [Deals, Act]}
groups:
  reps: {roles: [Staff]}
  apps: {roles: [Application]}
policies:
  OwnOrg:
    primary_table: deal
    query: |
      SELECT * FROM deal WHERE org = xds.attribute('org')
      AND (xds.attribute('regions') IS NULL OR region = ANY (xds.attribute('regions')) OR author = xds.user_id())
    operation: AllOperations
    context_type: Always
users:
  pool: {}
  listed: {roles: [Staff], attributes: {org: 2}}
  plain: {roles: [Staff]}";

const DEALS: &str = "SELECT id FROM deal ORDER BY id";
const SET_CONFIG: &str = "SELECT set_config('xds.token', $1, false)";

struct Stage {
    proxy: Proxy,
    issuer: Issuer,
    /// All that the proxy has sent to the database.
    sent: Arc<Mutex<Vec<u8>>>,
    monitor: u16,
    _databases: Databases,
}

impl Stage {
    fn new() -> Self {
        let (databases, issuer, sent) = (Databases::with_schema(SCHEMA), Issuer::new(), Arc::default());
        let (keys, audit, monitor) = (issuer.files.path("jwks.json"), issuer.files.path("audit"), free_port());
        let mut serve = xds(&["serve", "--jwt-keys", &keys, "--jwt-issuer", "login", "--jwt-audience", "xds"]);
        serve.args(["--audit-log", &audit, "--monitor", &format!("127.0.0.1:{monitor}")]).env("XDS_LOG", "trace");
        let policies = Policies::fixture(&[]).with("policies.yaml", POLICIES);
        let proxy = Proxy::start_as(&mut serve, policies, &url(SERVICE, tap(&sent), &databases.erp)).unwrap();
        Self { proxy, issuer, sent, monitor, _databases: databases }
    }

    fn token(&self, user: &str, org: impl Into<Value>) -> String {
        self.issuer.token(json!({"sub": user, "app": {"org": org.into()}}))
    }

    /// A login without a role.
    fn pool(&self) -> Client {
        accepted(&self.proxy, "pool", &self.issuer.token(json!({"sub": "pool", "groups": null})))
    }

    fn rewrites(&self) -> String {
        let (mut stream, mut page) = (TcpStream::connect((Ipv4Addr::LOCALHOST, self.monitor)).unwrap(), String::new());
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").and_then(|()| stream.read_to_string(&mut page)).unwrap();
        page.lines().find(|line| line.starts_with("xds_rewrites_total")).unwrap().into()
    }
}

/// Returns a port that leads to the database.
fn tap(sent: &Arc<Mutex<Vec<u8>>>) -> u16 {
    let (listener, sent) = (TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap(), sent.clone());
    let port = listener.local_addr().unwrap().port();
    thread::spawn(move || {
        for mut near in listener.incoming().flatten() {
            let (mut far, sent) = (TcpStream::connect((Ipv4Addr::LOCALHOST, cluster().port())).unwrap(), sent.clone());
            near.set_nodelay(true).and(far.set_nodelay(true)).unwrap();
            let (mut from, mut to) = (far.try_clone().unwrap(), near.try_clone().unwrap());
            thread::spawn(move || (io::copy(&mut from, &mut to), to.shutdown(Shutdown::Both)));
            thread::spawn(move || {
                let mut buffer = vec![0; 1 << 16];
                while let Ok(size @ 1..) = near.read(&mut buffer) {
                    sent.lock().unwrap().extend(&buffer[..size]);
                    drop(far.write_all(&buffer[..size]));
                }
                far.shutdown(Shutdown::Both)
            });
        }
    });
    port
}

fn with_values(client: &mut Client, sql: &str, values: &[&str]) -> Answer {
    client.send(&bytes![extended(sql, values), SYNC]);
    client.answer()
}

#[test]
fn a_claim_reaches_a_policy() {
    let stage = Stage::new();
    let log_in = |user: &str, claims: Value| accepted(&stage.proxy, user, &stage.issuer.token(claims));
    assert_eq!(log_in("zed", json!({"app": {"org": 1}})).run(DEALS), "1; 2");
    assert_eq!(log_in("zed", json!({"app": {"org": "2"}})).run(DEALS), "3");
    assert_eq!(log_in("zed", json!({})).run(DEALS), "");
    assert_eq!(log_in("listed", json!({"sub": "listed", "app": {"org": 1}})).run(DEALS), "3");
    for (regions, ids) in [(json!(["it\"s", "a,b"]), "2"), (json!("east"), "1"), (json!([]), "")] {
        assert_eq!(log_in("xi", json!({"sub": "xi", "app": {"org": 1}, "regions": regions})).run(DEALS), ids);
    }
    // The login's claims are not those of a user whom it acts for.
    let mut application = log_in("zed", json!({"groups": ["apps"], "app": {"org": 1}}));
    assert_eq!(application.run(&format!("SET ROLE plain; {DEALS}")), "");

    for org in [json!("1 OR true"), json!([1]), json!(1.5), json!({}), json!("1\0")] {
        let token = stage.token("zed", org);
        super::log_in(Client::open(stage.proxy.port), &stage.proxy, "zed", &token).1.assert_error("22P02", "org");
        with_values(&mut stage.pool(), SET_CONFIG, &[&token]).assert_error("22P02", "org");
    }
}

#[test]
fn a_login_without_rights_acts_for_a_token_and_follows_its_transactions() {
    let stage = Stage::new();
    let (mut pool, zed, yan) = (stage.pool(), stage.token("zed", 1), stage.token("yän", 2));
    for protocol in [Protocol::Simple, Protocol::Extended] {
        let mut run = |sql: &str| {
            let answer = pool.ask(sql, protocol, "");
            assert!(answer.ok(), "{sql}: {answer}");
            [answer.rows, answer.tags].concat().join("; ")
        };
        assert_eq!(run(&format!("SET xds.token = '{zed}'")), "SET");
        assert_eq!(run(DEALS), "1; 2; SELECT 2");
        for sql in ["BEGIN", "SAVEPOINT s", &format!("SET LOCAL XDS.\"token\" TO $${yan}$$")] {
            run(sql);
        }
        assert_eq!(run("INSERT INTO deal VALUES (4, 2) RETURNING author"), "yän; INSERT 0 1");
        run("ROLLBACK TO s");
        assert_eq!(run(DEALS), "1; 2; SELECT 2");
        run(&format!("SELECT pg_catalog.set_config('xds.token', '{yan}'::text, true)"));
        assert_eq!(run(DEALS), "3; SELECT 1");
        run("COMMIT");
        assert_eq!(run("SELECT xds.user_id(), current_setting('xds.user_id')"), "zed|zed; SELECT 1");
        for reset in ["RESET xds.token", "SET xds.token = ''", "RESET ROLE", "RESET ALL", "DISCARD ALL"] {
            run(&format!("SET xds.token = '{zed}'"));
            run(reset);
            assert_eq!(run("SELECT xds.user_id(), current_setting('xds.token')"), "pool|; SELECT 1", "{reset}");
        }
    }
    pool.query(DEALS).assert_error("42501", "deal");
    assert_eq!(pool.run(&format!("SET LOCAL xds.token = '{yan}'; {DEALS}")), "3");

    // A driver may keep a statement with the token in its text for longer than the token is in force.
    pool.send(&bytes![parse("kept", &format!("SET xds.token = '{yan}'"), &[]), SYNC]);
    assert!(pool.answer().ok());
    (0..40).for_each(|_| assert!(with_values(&mut pool, SET_CONFIG, &[&zed]).ok()));
    pool.send(&bytes![bind("kept", &[]), execute("", 0), extended(DEALS, &[]), SYNC]);
    assert_eq!(pool.answer().rows, ["3"]);
}

#[test]
fn a_token_or_an_attribute_can_be_given_at_the_start() {
    let stage = Stage::new();
    let login = stage.issuer.token(json!({"groups": ["apps"]}));
    for (options, expected) in [
        (format!("-c xds.token={}", stage.token("yan", 2)), "yan|3"),
        ("-c role=plain -c xds.attribute.org=2".into(), "plain|3"),
    ] {
        let mut client = Client::open(stage.proxy.port);
        let answer =
            client.login(&[("user", "zed"), ("database", &stage.proxy.database), ("options", &options)], &login);
        assert!(answer.ok(), "{answer}");
        assert_eq!(client.run("RESET ALL; SELECT xds.user_id(), id FROM deal"), expected);
    }
}

#[test]
fn nothing_but_a_token_changes_the_user_again() {
    let stage = Stage::new();
    let mut application = accepted(&stage.proxy, "zed", &stage.issuer.token(json!({"groups": ["apps"]})));
    application.run(&format!("SET xds.token = '{}'", stage.token("yan", 1)));
    application.query("SET ROLE plain").assert_error("42501", "xds.token");

    let mut pool = stage.pool();
    pool.send(&bytes![
        parse("earlier", &format!("SELECT set_config('xds.token', '{}', false)", stage.token("yan", 2)), &[]),
        SYNC
    ]);
    assert!(pool.answer().ok());
    let ticket = with_values(&mut pool, SET_CONFIG, &[&stage.token("yan", 2)]).rows.remove(0);
    pool.run("PREPARE again AS SELECT set_config('xds.token', $1, false)");
    with_values(&mut pool, SET_CONFIG, &[&stage.token("zed", 1)]);
    for sql in [
        "SET xds.user_id = 'yan'",
        "SET ROLE listed",
        "SELECT set_config('xds.user_id', lower('YAN'), false)",
        "SET xds.attribute.org = 2",
        "EXECUTE earlier",
        "EXECUTE again('TICKET')",
        "SET xds.token = 'TICKET'",
        "SET xds . /**/ token = 'TICKET'",
        "SET U&\"xds.t\\006fken\" = 'TICKET'",
        "SELECT set_config(E'xds.t\\x6fken', 'TICKET', false)",
        "SELECT set_config('xds.token', '' || 'TICKET', false)",
        "SELECT set_config('xds.' || 'token', 'TICKET', false)",
    ] {
        let answer = pool.query(&sql.replace("TICKET", &ticket));
        assert!(answer.refused(), "{sql}: {answer}");
        assert_eq!(pool.run(DEALS), "1; 2", "{sql}");
    }
}

#[test]
fn a_token_holds_until_it_expires() {
    let stage = Stage::new();
    let (mut pool, mut brief) = (stage.pool(), String::new());
    eventually("a token is set and used in its time", || {
        brief = stage.issuer.token(json!({"exp": now() + 2, "app": {"org": 2}}));
        pool.send(&bytes![extended(SET_CONFIG, &[&brief]), parse("", DEALS, &[]), bind("", &[]), execute("", 0), SYNC]);
        pool.answer().ok()
    });
    eventually("the token expires", || {
        pool.send(&bytes![bind("", &[]), execute("", 0), SYNC]);
        pool.answer().messages.contains("expired")
    });
    pool.query(DEALS).assert_error("42501", "expired");
    with_values(&mut pool, SET_CONFIG, &[&brief]).assert_error("42501", "expired");
    assert!(with_values(&mut pool, SET_CONFIG, &[&stage.token("zed", 1)]).ok());
    assert_eq!(pool.run(DEALS), "1; 2");
}

#[test]
fn no_token_reaches_the_database_a_log_or_an_error() {
    let stage = Stage::new();
    let tokens = [stage.token("zed", 1), Issuer::new().token(json!({})), stage.issuer.token(json!({"groups": null}))];
    let (mut pool, mut answers) = (stage.pool(), String::new());
    let mut application = accepted(&stage.proxy, "zed", &stage.issuer.token(json!({"groups": ["apps"]})));
    application.query(&format!("SET ROLE '{}'", tokens[0])).assert_error("42501", "a token stands");
    for (token, is_good) in tokens.iter().zip([true, false, false]) {
        for (sql, can_work) in [
            ("SET xds.token = 'TOKEN'", true),
            ("SELECT set_config('xds.token', 'TOKEN', false)", true),
            ("SELECT set_config('xds.token', 'TOKEN', false), 1 / 0", false),
            ("SELECT set_config('xds.token', 'TOKEN', false) FROM missing", false),
            ("SELECT set_config('xds.token', 'TOKEN')", false),
            ("SELECT set_config('xds.token', \"TOKEN\", false)", false),
            ("SELECT set_config(\"xds.token\", 'TOKEN', false)", false),
            ("SELECT set_config('xds.token', trim('TOKEN'), false)", false),
            ("SET xds.token = TOKEN", false),
            ("SET xds.token = \"TOKEN\"", false),
            ("SET xds.token 'TOKEN'", false),
            ("SET xds.token = 'TOKEN", false),
            ("SET xds.token = 'TOKEN'; SELEC 1", false),
            ("SET xds.tokn = 'TOKEN'", false),
            ("SET xds.tokn 'TOKEN'", false),
            ("SET xds.user_id = 'TOKEN'", false),
        ] {
            for protocol in [Protocol::Simple, Protocol::Extended] {
                let answer = pool.ask(&sql.replace("TOKEN", token), protocol, "");
                assert!(answer.ok() == (can_work && is_good) && !answer.lost, "{sql}: {answer}");
                answers += &format!("{answer:?}");
            }
        }
        for (sql, values, can_work) in [
            (SET_CONFIG, &[&**token][..], true),
            ("SELECT $1::int, set_config('xds.token', $2::varchar, $3)", &["1", token, "true"], true),
            ("SELECT set_config('xds.token', $1, false), $2::text", &[token, token], false),
            ("SELECT set_config($1, $2, false)", &["xds.token", token], false),
            ("SET xds.token = $1", &[token], true),
        ] {
            let answer = with_values(&mut pool, sql, values);
            assert!(answer.ok() == (can_work && is_good) && !answer.lost, "{sql}: {answer}");
            answers += &format!("{answer:?}");
        }
    }
    let audit = fs::read_to_string(stage.issuer.files.path("audit")).unwrap();
    let sent = String::from_utf8_lossy(&stage.sent.lock().unwrap()).into_owned();
    assert!(audit.contains(r#""acting_for":"zed""#) && sent.contains("SHOW xds.token"));
    for (name, text) in [("answers", answers), ("audit", audit), ("database", sent), ("log", stage.proxy.log())] {
        for part in tokens.iter().flat_map(|token| token.split('.')) {
            assert!(!text.to_lowercase().contains(&part[..20].to_lowercase()), "a token has reached the {name}");
        }
    }
}

#[test]
fn a_prepared_statement_follows_the_tenant_through_a_pipeline_that_fails() {
    let stage = Stage::new();
    let mut application = accepted(&stage.proxy, "zed", &stage.issuer.token(json!({"groups": ["apps"]})));
    let set = "SELECT set_config('xds.attribute.org', $1, false)";
    application.send(&bytes![parse("set", set, &[]), parse("deals", DEALS, &[]), SYNC]);
    assert!(application.answer().ok());
    let (tenant, deals) =
        (|org| bytes![bind("set", &[org]), execute("", 0)], bytes![bind("deals", &[]), execute("", 0)]);
    for _ in 0..3 {
        application.send(&bytes![tenant("1"), deals, tenant("2"), deals, SYNC]);
        assert_eq!(application.answer().rows, ["1", "1", "2", "2", "3"]);
        // The database skips the new form of the statement, and the rollback brings the second tenant back.
        application.send(&bytes![tenant("1"), extended("SELECT 1 / 0", &[]), deals, SYNC, deals, SYNC]);
        application.answer().assert_error("22012", "zero");
        assert_eq!(application.answer().rows, ["3"]);
        application.send(&bytes![tenant("1"), SYNC, extended("SELECT 1 / 0", &[]), deals, SYNC, deals, SYNC]);
        assert_eq!([(); 3].map(|()| application.answer().rows.join(" ")), ["1", "", "1 2"]);
    }
}

#[test]
fn tenants_share_their_rewrites() {
    let stage = Stage::new();
    let (mut pool, mut application) =
        (stage.pool(), accepted(&stage.proxy, "zed", &stage.issuer.token(json!({"groups": ["apps"]}))));
    let mut serve = |org: i32| {
        let ids = ["1; 2", "3"].get(org as usize - 1).unwrap_or(&"");
        let own = "SELECT id FROM deal WHERE org = xds.attribute('org') ORDER BY id";
        assert_eq!(application.run(&format!("SET xds.attribute.org = '{org}'; {own}")), *ids);
        assert_eq!(pool.run(&format!("SET xds.token = '{}'; {DEALS}", stage.token(&format!("u{org}"), org))), *ids);
    };
    // A new snapshot of the catalog would start the count again.
    eventually("further tenants need no rewrite", || {
        (1..3).for_each(&mut serve);
        let before = stage.rewrites();
        let first = 3 + rand::random::<u16>() as i32;
        (first..first + 10).chain(1..3).for_each(&mut serve);
        stage.rewrites() == before
    });
}
