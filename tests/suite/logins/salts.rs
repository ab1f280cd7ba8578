//! The salt that SCRAM offers must not show whether a user exists.

use std::collections::BTreeSet;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use crate::stage::message::{bytes, frame, startup};
use crate::stage::{Client, Databases, Policies, Proxy, SERVICE, load_fixture, start_cluster, url};

/// The salt and the number of iterations.
fn offer(proxy: &Proxy, user: &str) -> (Vec<u8>, u32) {
    let (mut client, first) = (Client::open(proxy.port), "n,,n=,r=nonce");
    client.send(&startup(&[("user", user)]));
    client.receive().unwrap();
    client.send(&frame(b'p', bytes!["SCRAM-SHA-256\0", (first.len() as u32).to_be_bytes(), first]));
    let challenge = String::from_utf8(client.receive().unwrap().body[4..].to_vec()).unwrap();
    let (salt, iterations) = challenge.split_once(",s=").unwrap().1.split_once(",i=").unwrap();
    (BASE64_STANDARD.decode(salt).unwrap(), iterations.parse().unwrap())
}

fn user(name: &str, salt: &[u8], iterations: u32) -> String {
    let [salt, key] = [salt, &[1; 32]].map(|bytes| BASE64_STANDARD.encode(bytes));
    format!("  {name}: {{password: 'SCRAM-SHA-256${iterations}:{salt}${key}:{key}'}}\n")
}

#[test]
fn an_unknown_users_salt_is_the_same_on_each_instance_and_after_a_change() {
    let databases = Databases::new();
    let (first, second) = (databases.serve(&["sales.yaml"]), databases.serve(&["sales.yaml"]));
    let (known, unknown) = (offer(&first, "ann"), offer(&first, "zed"));
    assert_eq!((unknown.0.len(), unknown.1), (known.0.len(), known.1));
    assert_eq!(offer(&second, "zed"), unknown);
    assert_ne!(offer(&second, "zoe"), unknown);

    let more = format!("version: 1\nusers:\n{}", user("new", &[9; 16], 4096));
    let restarted = databases.serve_with(Policies::fixture(&["sales.yaml"]).with("more.yaml", &more), &[]);
    assert_eq!(offer(&restarted, "zed"), unknown);
    let answer = first.connect("ann").query("SELECT system_identifier FROM pg_control_system()");
    assert!(answer.refused(), "a user can read what the salts are made from: {answer}");
}

#[test]
fn the_salt_comes_from_the_cluster_or_from_a_secret() {
    let (databases, other) = (Databases::new(), start_cluster());
    load_fixture(&other, "erp");
    let (here, there) = (databases.url(), url(SERVICE, other.port(), "erp"));
    let serve = |upstream, flags: &[&str]| Proxy::start(Policies::fixture(&["sales.yaml"]), upstream, flags);
    let salt = |upstream, flags: &[&str]| offer(&serve(upstream, flags).unwrap(), "zed").0;
    let secret = ["--salt-secret", "sixteen-or-more-1"];
    assert_ne!(salt(&here, &[]), salt(&there, &[]));
    assert_ne!(salt(&here, &secret), salt(&here, &["--salt-secret", "sixteen-or-more-2"]));
    assert!(serve(&here, &["--salt-secret", "short"]).err().unwrap().contains("needs 16 characters"));

    let mut postgres = Client::open(other.port());
    assert!(postgres.login(&[("user", "postgres"), ("database", "erp")], other.password()).ok());
    postgres.run("REVOKE EXECUTE ON FUNCTION pg_control_system() FROM PUBLIC");
    assert_eq!(salt(&here, &secret), salt(&there, &secret));
    let proxy = serve(&there, &[]).unwrap();
    assert_ne!(offer(&proxy, "zed").0, salt(&there, &[]), "without a secret, no salt may be a constant");
    assert!(proxy.log().contains("or give --salt-secret"));
}

#[test]
fn unknown_users_have_the_iterations_and_lengths_of_salt_of_the_real_ones() {
    let databases = Databases::new();
    let users = format!("version: 1\nusers:\n{}{}", user("one", &[1; 40], 10_000), user("two", &[2; 8], 600_000));
    let policies = Policies::fixture(&[]).with("users.yaml", &users);
    let proxy = databases.serve_with(policies, &["--salt-secret", "sixteen-or-more-1"]);
    let offers = (0..20).map(|number| offer(&proxy, &format!("unknown{number}")));
    let shapes = BTreeSet::from_iter(offers.map(|(salt, iterations)| (salt.len(), iterations)));
    assert_eq!(shapes, [(8, 600_000), (40, 10_000)].into());
}
