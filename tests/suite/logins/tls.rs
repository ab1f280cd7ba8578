//! TLS between a client and the proxy, and what needs it.

use std::fs;

use super::{AFAR, COUNT, log_in};
use crate::stage::message::{bytes, startup, untagged};
use crate::stage::{Certificates, Client, Databases, Policies, Proxy, psql, run, xds};

fn serve(databases: &Databases, certificates: &Certificates, more: &[&str]) -> Proxy {
    let (certificate, key) = (certificates.path("server.crt"), certificates.path("server.key"));
    let flags = [&["--tls-cert", &certificate, "--tls-key", &key], more].concat();
    databases.serve_with(Policies::fixture(&["sales.yaml"]), &flags)
}

#[test]
fn psql_verifies_the_proxy_and_a_new_certificate_needs_no_restart() {
    let (databases, certificates) = (Databases::new(), Certificates::new());
    let proxy = serve(&databases, &certificates, &[]);
    let ask = |roots: &str, sql| {
        let server = format!("host=localhost hostaddr=127.0.0.1 port={} dbname={}", proxy.port, proxy.database);
        let tls = format!("sslmode=verify-full channel_binding=require sslrootcert={}", certificates.path(roots));
        psql(&format!("{server} user=ann {tls}"), "ann-pw", sql)
    };
    assert_eq!(ask("ca.crt", COUNT).stdout, "4\n");
    assert_eq!(ask("ca.crt", "SELECT repeat('x', 999) FROM generate_series(1, 5000)").stdout.len(), 5_000_000);
    assert!(ask("other.crt", COUNT).stderr.contains("certificate verify failed"));

    fs::copy(certificates.path("other.crt"), certificates.path("server.crt")).unwrap();
    assert_eq!(ask("ca.crt", COUNT).stdout, "4\n", "the old pair serves until the key has come too");
    fs::copy(certificates.path("other.key"), certificates.path("server.key")).unwrap();
    assert_eq!(ask("other.crt", COUNT).stdout, "4\n");
}

#[test]
fn bytes_sent_ahead_of_the_handshake_are_refused() {
    let (databases, certificates) = (Databases::new(), Certificates::new());
    let proxy = serve(&databases, &certificates, &[]);
    let mut client = Client::open(proxy.port);
    client.send(&bytes![untagged(80_877_103_u32.to_be_bytes()), startup(&[("user", "ann")])]);
    client.answer().assert_error("08P01", "unencrypted data");
}

#[test]
fn a_client_on_another_machine_needs_tls_unless_a_flag_says_otherwise() {
    let (databases, certificates) = (Databases::new(), Certificates::new());
    let from = |proxy: &Proxy, address| log_in(Client::through_balancer(proxy.port, address), proxy, "ann", "ann-pw");
    let proxy = serve(&databases, &certificates, &["--proxy-protocol-from", "127.0.0.1"]);
    let (client, answer) = from(&proxy, AFAR);
    answer.assert_error("28000", "need TLS");
    assert!(client.challenges.is_empty());
    assert!(from(&proxy, [127, 0, 0, 1]).1.ok());
    log_in(Client::open(proxy.port), &proxy, "ann", "ann-pw").1.assert_error("08P01", "PROXY protocol");

    let proxy = serve(&databases, &certificates, &["--proxy-protocol-from", "127.0.0.1", "--allow-plaintext"]);
    assert!(from(&proxy, AFAR).1.ok());
    let proxy = serve(&databases, &certificates, &[]);
    assert!(!from(&proxy, [127, 0, 0, 1]).1.ok(), "only a listed balancer may send the header");
}

#[test]
fn a_mistake_in_the_flags_stops_the_start() {
    let (databases, certificates, policies) =
        (Databases::new(), Certificates::new(), Policies::fixture(&["sales.yaml"]));
    let [certificate, key, other] = ["server.crt", "server.key", "other.key"].map(|name| certificates.path(name));
    let directory = ["--ldap-base", "dc=example", "--ldap-url"];
    for (flags, cause) in [
        (&["--listen", "0.0.0.0:0"][..], "--allow-plaintext"),
        (&["--tls-cert", &key, "--tls-key", &key], "holds no certificate"),
        (&["--tls-cert", &certificate, "--tls-key", &other], "cannot use"),
        (&["--jwt-keys", &key, "--jwt-issuer", "a", "--jwt-audience", "b"], "is not JSON"),
        (&[&directory[..], &["127.0.0.1:1"]].concat(), "must be ldap://"),
        (&[&directory[..], &["ldap://127.0.0.1:1", "--ldap-group-filter", "(cn=*)"]].concat(), "{dn}"),
        (&["--audit-log", &certificates.path("no/folder")], "cannot open the audit log"),
    ] {
        let mut serve = xds(&["serve", "--policies", policies.argument(), "--upstream", &databases.url()]);
        let outcome = run(serve.args(flags).env("XDS_LISTEN", "127.0.0.1:0"), "");
        assert!(outcome.status == Some(1) && outcome.stderr.contains(cause), "{flags:?}: {outcome:?}");
    }
}

#[test]
fn repeated_failures_hold_up_the_right_password_too_but_only_from_that_address() {
    let databases = Databases::new();
    let flags = ["--proxy-protocol-from", "127.0.0.1", "--allow-plaintext"];
    let proxy = databases.serve_with(Policies::fixture(&["sales.yaml"]), &flags);
    let attempt = |address, password| log_in(Client::through_balancer(proxy.port, address), &proxy, "ann", password);
    std::thread::scope(|scope| {
        proxy
            .await_log("too many failed logins", || (0..20).for_each(|_| drop(scope.spawn(|| attempt(AFAR, "guess")))));
        assert!(attempt([192, 0, 2, 8], "ann-pw").1.ok());
        let started = std::time::Instant::now();
        let (_, answer) = attempt(AFAR, "ann-pw");
        assert!(answer.sqlstate == "28000" || started.elapsed().as_secs() >= 1, "{answer}");
    });
}

#[test]
fn psql_logs_in_whatever_the_proxys_certificate_is_signed_with() {
    let (databases, certificates) = (Databases::new(), Certificates::new());
    let proxy = serve(&databases, &certificates, &[]);
    for (kind, binding) in [
        ("ec -pkeyopt ec_paramgen_curve:P-521 -sha512", "require"),
        ("rsa:2048 -sha384", "require"),
        ("rsa:2048 -sha256 -sigopt rsa_padding_mode:pss", "require"),
        ("rsa:2048 -sha384 -sigopt rsa_padding_mode:pss", "prefer"),
        ("ed25519", "prefer"),
    ] {
        certificates
            .openssl(&format!("req -x509 -newkey {kind} -nodes -keyout server.key -out server.crt -subj /CN=xds"));
        let server = format!("host=127.0.0.1 port={} dbname={} user=ann", proxy.port, proxy.database);
        let tls =
            format!("sslmode=verify-ca sslrootcert={} channel_binding={binding}", certificates.path("server.crt"));
        let outcome = psql(&format!("{server} {tls}"), "ann-pw", COUNT);
        assert_eq!(outcome.stdout, "4\n", "{kind}: {outcome:?}");
    }
}
