//! A JWT as the password. The tokens are signed by openssl and ring, and not by the library that checks them.

use std::fs;
use std::time::{SystemTime, UNIX_EPOCH};

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use ring::rand::SystemRandom;
use ring::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, Ed25519KeyPair, KeyPair, RsaKeyPair};
use ring::{hmac, rsa};
use serde_json::{Value, json};

use super::{AFAR, COUNT, accepted, lacks_groups, log_in, rejected};
use crate::stage::{Certificates, Client, Databases, Policies, Proxy, psql};

const GROUPS: &str = "
groups:
  reps: {roles: [SalesRep]}
  '9007199254740993': {roles: [Dispatcher]}
users:
  gone: {roles: [SalesRep], enabled: false}
  listed: {roles: [SalesRep]}";

pub(super) struct Issuer {
    pub files: Certificates,
    curve: EcdsaKeyPair,
    edwards: Ed25519KeyPair,
}

fn encode(bytes: impl AsRef<[u8]>) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(bytes)
}

pub(super) fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs()
}

/// Valid claims with these changes. Null leaves one out.
fn claims(changes: Value) -> Value {
    let mut claims =
        json!({"iss": "login", "aud": ["web", "xds"], "exp": now() + 600, "sub": "zed", "groups": ["reps"]});
    let all = claims.as_object_mut().unwrap();
    all.extend(changes.as_object().unwrap().clone());
    all.retain(|_, value| !value.is_null());
    claims
}

impl Issuer {
    pub fn new() -> Self {
        let (files, random) = (Certificates::new(), SystemRandom::new());
        files.openssl("genrsa -out rsa.pem 2048");
        files.openssl("pkcs8 -topk8 -nocrypt -in rsa.pem -outform DER -out rsa.der");
        let pkcs8 = EcdsaKeyPair::generate_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, &random).unwrap();
        let curve = EcdsaKeyPair::from_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, pkcs8.as_ref(), &random).unwrap();
        let edwards = Ed25519KeyPair::from_seed_unchecked(&rand::random::<[u8; 32]>()).unwrap();
        let issuer = Self { files, curve, edwards };
        fs::write(issuer.files.path("jwks.json"), issuer.keys()).unwrap();
        issuer
    }

    fn keys(&self) -> String {
        let pair = RsaKeyPair::from_pkcs8(&fs::read(self.files.path("rsa.der")).unwrap()).unwrap();
        let (rsa::PublicKeyComponents::<Vec<u8>> { n, e }, point) =
            (pair.public().into(), self.curve.public_key().as_ref());
        let keys = json!([
            {"kty": "RSA", "kid": "RS256", "alg": "RS256", "use": "sig", "n": encode(&n), "e": encode(&e)},
            {"kty": "RSA", "kid": "PS256", "n": encode(&n), "e": encode(&e)},
            {"kty": "RSA", "kid": "enc", "use": "enc", "n": encode(&n), "e": encode(&e)},
            {"kty": "EC", "kid": "ES256", "crv": "P-256", "x": encode(&point[1..33]), "y": encode(&point[33..])},
            {"kty": "OKP", "kid": "EdDSA", "crv": "Ed25519", "x": encode(self.edwards.public_key())},
            {"kty": "oct", "kid": "HS256", "k": encode("shared")},
            {"kty": "future"},
        ]);
        json!({ "keys": keys }).to_string()
    }

    fn sign(&self, algorithm: &str, key: &str, claims: &Value) -> String {
        self.sign_under(&json!({"alg": algorithm, "kid": key}), claims)
    }

    fn sign_under(&self, header: &Value, claims: &Value) -> String {
        let message = [header, claims].map(|part| encode(part.to_string())).join(".");
        let with_rsa = |padding| {
            fs::write(self.files.path("message"), &message).unwrap();
            self.files.openssl(&format!("dgst -sha256 -sign rsa.pem {padding} -out signature message"));
            encode(fs::read(self.files.path("signature")).unwrap())
        };
        let signature = match header["alg"].as_str().unwrap() {
            "RS256" => with_rsa(""),
            "PS256" => with_rsa("-sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:digest"),
            "ES256" => encode(self.curve.sign(&SystemRandom::new(), message.as_bytes()).unwrap()),
            "EdDSA" => encode(self.edwards.sign(message.as_bytes())),
            "HS256" => encode(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, b"shared"), message.as_bytes())),
            _ => String::new(),
        };
        format!("{message}.{signature}")
    }

    pub fn token(&self, changes: Value) -> String {
        self.sign("ES256", "ES256", &claims(changes))
    }

    fn serve(&self, databases: &Databases, more: &[&str]) -> Proxy {
        databases.owner().run("INSERT INTO user_cust_group VALUES ('zed', 'retail'), ('listed', 'gov')");
        let keys = self.files.path("jwks.json");
        let flags = [&["--jwt-keys", &keys, "--jwt-issuer", "login", "--jwt-audience", "xds"], more].concat();
        databases.serve_with(Policies::fixture(&["sales.yaml"]).with("groups.yaml", GROUPS), &flags)
    }
}

#[test]
fn a_token_logs_in_with_the_roles_of_its_groups() {
    let (databases, issuer) = (Databases::new(), Issuer::new());
    let proxy = issuer.serve(&databases, &[]);
    for algorithm in ["RS256", "PS256", "ES256", "EdDSA"] {
        let mut zed = accepted(&proxy, "zed", &issuer.sign(algorithm, algorithm, &claims(json!({}))));
        assert_eq!(zed.run("SELECT xds.user_id(), count(*) FROM sales_table"), "zed|4", "{algorithm}");
    }
    assert_eq!(accepted(&proxy, "zed", &issuer.token(json!({"groups": "reps"}))).run(COUNT), "4");
    assert_eq!(accepted(&proxy, "listed", &issuer.token(json!({"sub": "listed", "groups": null}))).run(COUNT), "1");
    assert_eq!(accepted(&proxy, "bob", "bob-pw").run(COUNT), "3");
}

#[test]
fn groups_whose_duties_conflict_grant_nothing_and_bring_their_policies() {
    let (databases, issuer) = (Databases::new(), Issuer::new());
    let proxy = issuer.serve(&databases, &[]);
    let rule = "duties: {Pay: }
roles: {Payer: {duties: [Pay]}}
segregation_of_duties: {SellAndPay: {duties: [SalesOrderProcess, Pay]}}
groups:
  payers: {roles: [Payer]}";
    proxy.edit("groups.yaml", "groups:", rule);
    let mut zed = accepted(&proxy, "zed", &issuer.token(json!({"groups": ["reps", "payers"]})));
    zed.query("DELETE FROM sales_line").assert_error("42501", "sales_line");
    assert_eq!(zed.run(COUNT), "4");
    assert!(proxy.log().contains("role SalesRep grants nothing to user \"zed\""), "{}", proxy.log());
    accepted(&proxy, "zed", &issuer.token(json!({}))).run("DELETE FROM sales_line");
}

#[test]
fn a_token_with_any_fault_looks_like_a_wrong_password() {
    let (databases, issuer) = (Databases::new(), Issuer::new());
    let proxy = issuer.serve(&databases, &[]);
    let (good, stranger) = (claims(json!({})), Issuer::new());
    let faults = [
        ("zed", stranger.token(json!({})), "signature is wrong"),
        ("zed", issuer.sign("none", "ES256", &good), "not signed"),
        ("zed", issuer.sign("HS256", "HS256", &good), "no key"),
        ("zed", issuer.sign("PS256", "RS256", &good), "no key"),
        ("zed", issuer.sign("RS256", "enc", &good), "no key"),
        ("zed", issuer.token(json!({"exp": now() - 100})), "expired"),
        ("zed", issuer.token(json!({"exp": null})), "lacks"),
        ("zed", issuer.token(json!({"nbf": now() + 300})), "not valid yet"),
        ("zed", issuer.token(json!({"nbf": "soon"})), "not a number"),
        ("zed", issuer.token(json!({"exp": "never"})), "lacks"),
        ("zed", issuer.sign_under(&json!({"alg": "ES256", "crit": ["b64"]}), &good), "critical"),
        ("zed", stranger.token(json!({"hasgroups": true})), "signature is wrong"),
        ("admin", issuer.token(json!({"sub": "admin", "hasgroups": true})), "not the one in the files"),
        ("zed", issuer.token(json!({"iss": "elsewhere"})), "another issuer"),
        ("zed", issuer.token(json!({"aud": "web"})), "another audience"),
        ("zed", issuer.token(json!({"aud": null})), "lacks"),
        ("zed", issuer.token(json!({"groups": ["REPS", "SalesRep"]})), "has no role"),
        ("zed", String::new(), "empty"),
        ("listed", issuer.token(json!({})), "another user"),
        ("gone", issuer.token(json!({"sub": "gone"})), "disabled"),
        ("Gone", issuer.token(json!({"sub": "Gone"})), "letter case"),
        ("admin", issuer.token(json!({"sub": "admin"})), "not the one in the files"),
    ];
    for (user, token, reason) in &faults {
        rejected(&proxy, user, token, reason);
        // A success ends the run of failures, which would be slowed.
        accepted(&proxy, "zed", &issuer.token(json!({})));
    }
    assert!(!proxy.log().contains("eyJ"), "the log holds a token");

    fs::write(issuer.files.path("jwks.json"), stranger.keys()).unwrap();
    accepted(&proxy, "zed", &stranger.token(json!({})));
    rejected(&proxy, "zed", &issuer.token(json!({})), "signature is wrong");
}

#[test]
fn other_claims_can_hold_the_user_and_the_groups_and_tls_carries_them() {
    let (databases, issuer) = (Databases::new(), Issuer::new());
    let (certificate, key) = (issuer.files.path("server.crt"), issuer.files.path("server.key"));
    let flags =
        ["--jwt-user-claim", "upn", "--jwt-groups-claim", "realm.roles", "--tls-cert", &certificate, "--tls-key", &key];
    let proxy = issuer.serve(&databases, &flags);
    let token = issuer.token(json!({"sub": "17", "upn": "zed", "groups": null, "realm": {"roles": ["reps"]}}));
    let connection = format!("postgresql://zed@127.0.0.1:{}/{}?sslmode=require", proxy.port, proxy.database);
    assert_eq!(psql(&connection, &token, COUNT).stdout, "4\n");
}

#[test]
fn no_secret_is_asked_for_in_clear_from_another_machine() {
    let (databases, issuer) = (Databases::new(), Issuer::new());
    let proxy = issuer.serve(&databases, &["--proxy-protocol-from", "127.0.0.1", "--allow-plaintext"]);
    let attempt = |user, password: &str| log_in(Client::through_balancer(proxy.port, AFAR), &proxy, user, password);
    let (zed, answer) = attempt("zed", &issuer.token(json!({})));
    assert_eq!((answer.sqlstate.as_str(), zed.challenges), ("28P01", vec![10, 11]));
    assert!(attempt("ann", "ann-pw").1.ok());
}

#[test]
fn a_session_follows_a_reload_of_its_groups() {
    let (databases, issuer) = (Databases::new(), Issuer::new());
    let proxy = issuer.serve(&databases, &[]);
    let mut zed = accepted(&proxy, "zed", &issuer.token(json!({})));
    assert_eq!(zed.run(COUNT), "4");
    proxy.edit("groups.yaml", "reps: {roles: [SalesRep]}", "reps: {roles: [Dispatcher]}");
    assert_eq!(zed.run(COUNT), "2");
    proxy.edit("groups.yaml", "gone:", "ZED:");
    zed.answer().assert_error("28000", "removed or disabled");
}

#[test]
fn a_group_counts_as_a_number_and_in_the_header() {
    let (databases, issuer) = (Databases::new(), Issuer::new());
    let proxy = issuer.serve(&databases, &[]);
    let count = |token: String| accepted(&proxy, "zed", &token).run(COUNT);
    // A rep sees 4 orders, and a dispatcher only the open ones. The number is too large for a float.
    let dispatchers = 9_007_199_254_740_993_u64;
    assert_eq!(count(issuer.token(json!({"groups": dispatchers}))), "2");
    let both = count(issuer.token(json!({"groups": ["reps", dispatchers.to_string()]})));
    assert_ne!(both, "4");
    assert_eq!(count(issuer.token(json!({"groups": ["reps", dispatchers]}))), both);

    let reps = claims(json!({}));
    assert_eq!(count(issuer.sign_under(&json!({"alg": "ES256", "amr": ["pwd"], "ver": 2, "x": {}}), &reps)), "4");
    assert_eq!(count(issuer.sign_under(&json!({"alg": "ES256", "groups": [dispatchers]}), &reps)), both);
}

#[test]
fn a_token_that_leaves_groups_out_fails_and_says_so() {
    let (databases, issuer) = (Databases::new(), Issuer::new());
    let proxy = issuer.serve(&databases, &[]);
    // This user has a role without any group.
    let token = |mut changes: Value| {
        changes["sub"] = "listed".into();
        issuer.token(changes)
    };
    for (changes, cause) in [
        (json!({"groups": null, "_claim_names": {"groups": "src1"}}), "left the claim `groups` out"),
        (json!({"groups": null, "hasgroups": true}), "left the claim `groups` out"),
        (json!({"hasgroups": "true"}), "left the claim `groups` out"),
        (json!({"groups": ["reps", {"id": 7}]}), "other than names"),
        (json!({"groups": [["reps"]]}), "other than names"),
        (json!({"groups": [1e30]}), "other than names"),
    ] {
        lacks_groups(&proxy, "listed", &token(changes), cause);
        accepted(&proxy, "listed", &token(json!({"hasgroups": false, "_claim_names": {"address": "src1"}})));
    }

    databases.owner().run("DELETE FROM user_cust_group WHERE user_id IN ('zed', 'listed')");
    let proxy = issuer.serve(&databases, &["--jwt-groups-claim", "roles"]);
    accepted(&proxy, "listed", &token(json!({"roles": ["reps"], "hasgroups": true})));
    lacks_groups(&proxy, "listed", &token(json!({"hasgroups": true})), "left the claim `roles` out");
    lacks_groups(&proxy, "listed", &token(json!({"_claim_names": {"roles": "a"}})), "left the claim `roles` out");
}
