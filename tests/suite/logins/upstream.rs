//! How the proxy reaches the database: TLS as libpq has it, and the choice among hosts.

use std::fs;

use xds_proxy::cli::demo::Cluster;

use crate::stage::message::query;
use crate::stage::{Certificates, Client, Machine, Policies, Proxy, SERVICE};
use crate::stage::{eventually, free_port, load_fixture, start_cluster, superuser, xds};

fn serve(upstream: &str, variables: &[(&str, &str)]) -> Result<Proxy, String> {
    let mut serve = xds(&["serve"]);
    serve.env("HOME", "/nonexistent").envs(variables.iter().copied());
    let mut proxy = Proxy::start_as(&mut serve, Policies::fixture(&["sales.yaml"]), upstream)?;
    proxy.database = "erp".into();
    Ok(proxy)
}

#[test]
fn sslmode_and_sslrootcert_mean_what_they_do_in_libpq() {
    let hba = [
        "hostnossl all only_tls 127.0.0.1/32 reject",
        "hostssl all only_plain 127.0.0.1/32 reject",
        "hostssl all xds 127.0.0.1/32 cert",
    ];
    let (cluster, certificates) = (Cluster::start(&[], &hba).unwrap(), Certificates::new());
    superuser(&cluster).run(&format!("CREATE ROLE {SERVICE} LOGIN PASSWORD '{SERVICE}-pw'"));
    for role in ["either", "only_tls", "only_plain", "xds"] {
        superuser(&cluster).run(&format!("CREATE ROLE {role} LOGIN PASSWORD 'pw' IN ROLE {SERVICE}"));
    }
    load_fixture(&cluster, "erp");
    let passwords = certificates.path("pgpass");
    fs::write(&passwords, "*:*:erp:*:pw").unwrap();
    // `t` or `f` for whether the connection has TLS, or what the error must hold.
    let expect = |options: &str, expected: &str| {
        let options = options.replace('~', &certificates.path(""));
        let upstream = format!("host=localhost hostaddr=127.0.0.1 port={} dbname=erp {options}", cluster.port());
        let system = certificates.path("ca.crt");
        match serve(&upstream, &[("PGUSER", "either"), ("PGPASSFILE", &passwords), ("SSL_CERT_FILE", &system)]) {
            Ok(proxy) => {
                let has_tls = proxy.connect("admin").run("SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()");
                assert_eq!(has_tls, expected, "{options}");
            }
            Err(log) => assert!(expected.len() > 1 && log.contains(expected), "{options}: {log}"),
        }
    };
    expect("", "f");
    expect("sslmode=require", "does not offer TLS");
    expect("channel_binding=require", "needs SCRAM over TLS");

    let machine = Machine::of(&cluster);
    machine.serve_tls(&certificates, "server");
    expect("", "t");
    expect("user=only_plain", "f");
    expect("sslmode=allow", "f");
    expect("sslmode=allow user=only_tls", "t");
    expect("sslmode=disable user=only_tls", "rejects connection");
    expect("sslmode=require channel_binding=require", "t");
    expect("sslmode=require sslrootcert=~other.crt", "UnknownIssuer");
    expect("sslmode=verify-ca", "needs `sslrootcert`");
    expect("sslmode=verify-ca sslrootcert=~ca.crt host=127.0.0.1", "t");
    expect("sslmode=verify-full sslrootcert=~ca.crt host=127.0.0.1", "not valid for name");
    expect("sslmode=verify-full sslrootcert=~ca.crt", "t");
    expect("sslrootcert=system", "t");
    expect("sslrootcert=system host=127.0.0.1", "not valid for name");
    expect("sslmode=require user=xds sslcert=~server.crt sslkey=~server.key", "t");

    machine.serve_tls(&certificates, "other");
    expect("sslmode=verify-full sslrootcert=~other.crt", "t");
    expect("sslmode=verify-full sslrootcert=~other.crt host=127.0.0.1", "not valid for name");
    expect("sslmode=verify-ca sslrootcert=~ca.crt", "invalid peer certificate");
}

#[test]
fn target_session_attrs_chooses_the_host_and_a_cancel_request_finds_it() {
    let primary = start_cluster();
    load_fixture(&primary, "erp");
    let standby = primary.standby().unwrap();
    let (down, first, second) = (free_port(), primary.port(), standby.port());
    let upstream = |ports: &[u16], target| {
        let hosts: Vec<_> = ports.iter().map(|port| format!("127.0.0.1:{port}")).collect();
        format!("postgresql://{SERVICE}@{}/erp?target_session_attrs={target}", hosts.join(","))
    };
    for (ports, target, expected) in [
        (&[down, second, first][..], "any", second),
        (&[down, second, first], "read-write", first),
        (&[second, first], "primary", first),
        (&[first, second], "read-only", second),
        (&[first, second], "standby", second),
        (&[first, second], "prefer-standby", second),
        (&[first, down], "prefer-standby", first),
    ] {
        let proxy = serve(&upstream(ports, target), &[]).unwrap();
        assert_eq!(proxy.connect("admin").run("SHOW port"), expected.to_string(), "{target}");
        let mut ann = proxy.connect("ann");
        ann.send(&query("SELECT pg_sleep(600)"));
        let mut postgres = superuser(if expected == first { &primary } else { &standby });
        eventually("it runs", || {
            postgres.run("SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'") == "1"
        });
        Client::cancel(proxy.port, &ann.key);
        ann.answer().assert_error("57014", "user request");
    }
    let log = serve(&upstream(&[down, second], "read-write"), &[]).err().unwrap();
    assert!(log.contains(&format!("{down}: Connection refused")) && log.contains("it is read-only"), "{log}");
}
