//! Logging in: the client to the proxy, and the proxy to the database.

use std::net::{Ipv4Addr, TcpListener};

use crate::stage::message::untagged;
use crate::stage::{Answer, Client, Databases, Policies, Proxy, SERVICE};
use crate::stage::{cluster, eventually, load_fixture, run, start_cluster, superuser, url, xds};

const COUNT: &str = "SELECT count(*) FROM sales_table";

fn attempt(proxy: &Proxy, user: &str, password: &str, more: &[(&str, &str)]) -> (Client, Answer) {
    let mut client = Client::open(proxy.port);
    let answer = client.login(&[&[("user", user), ("database", &proxy.database)], more].concat(), password);
    (client, answer)
}

#[test]
fn an_unknown_user_fails_just_like_a_wrong_password() {
    let databases = Databases::new();
    let more = "version: 1\nusers: {nopass: {roles: [SalesRep]}}";
    let proxy = databases.serve_with(Policies::fixture(&["sales.yaml"]).with("more.yaml", more), &[]);
    let (known, expected) = attempt(&proxy, "ann", "bob-pw", &[]);
    assert_eq!(expected.sqlstate, "28P01", "{expected}");
    assert_eq!(known.challenges, [10, 11]);
    for user in ["zed", "nopass", "ANN", SERVICE] {
        let (mut client, answer) = attempt(&proxy, user, "ann-pw", &[]);
        answer.assert_error("28P01", &expected.messages.replace("ann", user));
        assert_eq!(client.challenges, known.challenges, "{user}");
        assert!(client.is_closed());
    }
}

#[test]
fn a_client_cannot_choose_another_database() {
    let databases = Databases::new();
    let proxy = databases.serve(&["sales.yaml"]);
    let mut client = Client::open(proxy.port);
    let answer = client.login(&[("user", "ann"), ("database", &databases.twin)], "ann-pw");
    answer.assert_error("3D000", &databases.twin);
    assert!(answer.lost);
}

#[test]
fn start_up_options_follow_the_rules_for_settings() {
    let databases = Databases::new();
    let proxy = databases.serve(&["sales.yaml", "ledger.yaml"]);
    let options = [("application_name", "till"), ("options", "-c search_path=archive,public -c xds.context=Clearance")];
    let (mut ann, answer) = attempt(&proxy, "ann", "ann-pw", &options);
    assert!(answer.ok(), "{answer}");
    assert_eq!(ann.run("SHOW application_name"), "till");
    assert_eq!(ann.run("SELECT ref FROM sales_table ORDER BY 1"), "old; older");
    assert_eq!(ann.run("SELECT count(*) FROM invent_table"), "2");

    let forbidden = [
        ("options", "-c role=xds_service"),
        ("options", "-c standard_conforming_strings=off"),
        ("options", "--xds.user_id=bob"),
        ("xds.user_id", "bob"),
        ("replication", "database"),
    ];
    for parameter in forbidden {
        let (_, answer) = attempt(&proxy, "ann", "ann-pw", &[parameter]);
        assert!(answer.refused() && answer.lost, "{parameter:?}: {answer}");
    }
}

#[test]
fn a_client_goes_on_in_clear_after_asking_for_encryption() {
    let databases = Databases::new();
    let proxy = databases.serve(&["sales.yaml"]);
    let mut client = Client::open(proxy.port);
    // GSSENCRequest, then SSLRequest, as libpq sends them.
    for code in [80_877_104_u32, 80_877_103] {
        client.send(&untagged(code.to_be_bytes()));
        assert_eq!(client.receive_byte().unwrap(), b'N');
    }
    assert!(client.login(&[("user", "ann"), ("database", &proxy.database)], "ann-pw").ok());
    assert_eq!(client.run(COUNT), "4");
}

#[test]
fn the_proxy_logs_in_by_password_md5_and_scram() {
    let databases = Databases::new();
    let upstream = |login: &str| url(login, cluster().port(), &databases.erp);
    let policies = || Policies::fixture(&["sales.yaml"]);
    for (role, encryption) in [("by_password", "scram-sha-256"), ("by_md5", "md5"), ("by_scram", "scram-sha-256")] {
        superuser(cluster()).run(&format!(
            "SET password_encryption = '{encryption}'; CREATE ROLE {role} LOGIN PASSWORD 'p@ss word' IN ROLE {SERVICE}"
        ));
        let in_the_url = Proxy::start(policies(), &upstream(&format!("{role}:p%40ss%20word")), &[]);
        let in_pgpassword =
            Proxy::start_as(xds(&["serve"]).env("PGPASSWORD", "p@ss word"), policies(), &upstream(role));
        for proxy in [in_the_url, in_pgpassword] {
            let proxy = proxy.unwrap_or_else(|log| panic!("{role}: {log}"));
            assert_eq!(proxy.connect("ann").run(COUNT), "4", "{role}");
            assert!(!proxy.log().contains("p@ss") && !proxy.log().contains("p%40ss"), "the log holds the password");
        }
        let log = Proxy::start(policies(), &upstream(&format!("{role}:mistaken")), &[]).err().expect(role);
        assert!(log.contains("password") && !log.contains("mistaken"), "{log}");
    }
}

#[test]
fn an_unreachable_database_is_one_line_at_start_up() {
    // Holding the port keeps other tests off it. It hangs up on whoever calls.
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let upstream = url(SERVICE, listener.local_addr().unwrap().port(), "erp");
    std::thread::spawn(move || listener.incoming().for_each(drop));
    let policies = Policies::fixture(&["sales.yaml"]);
    let arguments = ["serve", "--policies", policies.argument(), "--upstream", &upstream, "--listen", "127.0.0.1:0"];
    let outcome = run(&mut xds(&arguments), "");
    assert_eq!((outcome.status, outcome.stderr.lines().count()), (Some(1), 1), "{outcome:?}");
}

#[test]
fn a_database_that_goes_away_is_one_line_to_a_client() {
    let cluster = start_cluster();
    load_fixture(&cluster, "erp");
    let proxy = Proxy::start(Policies::fixture(&["sales.yaml"]), &url(SERVICE, cluster.port(), "erp"), &[]).unwrap();
    let mut ann = proxy.connect("ann");
    drop(cluster);
    assert!(ann.query(COUNT).lost && ann.is_closed());
    let (_, answer) = attempt(&proxy, "ann", "ann-pw", &[]);
    assert!(answer.sqlstate.starts_with("08") && answer.messages.lines().count() == 1, "{answer}");
}

#[test]
fn the_proxy_recovers_when_the_database_drops_its_connections() {
    let databases = Databases::new();
    let proxy = databases.serve(&["sales.yaml"]);
    let (mut ann, mut owner) = (proxy.connect("ann"), databases.owner());
    owner.run(
        "SELECT pg_terminate_backend(pid) FROM pg_stat_activity \
         WHERE datname = current_database() AND usename = current_user AND pid <> pg_backend_pid()",
    );
    assert!(ann.is_closed());
    owner.run("CREATE VIEW late AS SELECT sales_id FROM sales_table");
    eventually("the catalog is read again", || proxy.connect("ann").query("SELECT count(*) FROM late").rows == ["4"]);
}
