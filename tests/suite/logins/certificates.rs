//! Which certificates of the database the proxy takes. Where psql can be asked, it must agree.

use std::fs;

use xds_proxy::cli::demo::Cluster;

use super::log_in;
use crate::stage::{Certificates, Client, Machine, Policies, Proxy, SERVICE};
use crate::stage::{load_fixture, program, run, superuser, xds};

const P256: &str = "ec -pkeyopt ec_paramgen_curve:P-256";
const P521: &str = "ec -pkeyopt ec_paramgen_curve:P-521";
const LEAF: &str = "-addext basicConstraints=CA:FALSE";
const VERIFY: &str = "sslmode=verify-full sslrootcert=~ca.crt";
const TLS_VERSION: &str = "SELECT coalesce(version, 'plain') FROM pg_stat_ssl WHERE pid = pg_backend_pid()";

/// A cluster, and a folder of certificates that is also the home folder. In options, `~` stands for that folder.
struct Site {
    cluster: Cluster,
    files: Certificates,
}

impl Site {
    fn new() -> Self {
        let cluster = Cluster::start(&[], &["hostssl all xds 127.0.0.1/32 cert"]).unwrap();
        superuser(&cluster).run(&format!(
            "CREATE ROLE {SERVICE} LOGIN PASSWORD '{SERVICE}-pw'; CREATE ROLE xds LOGIN IN ROLE {SERVICE}"
        ));
        load_fixture(&cluster, "erp");
        let files = Certificates::new();
        fs::create_dir(files.path(".postgresql")).unwrap();
        Self { cluster, files }
    }

    /// Makes `name.crt` and `name.key`. Without an authority it is self-signed.
    fn issue(&self, name: &str, key: &str, subject: &str, authority: &str, more: &str) {
        let signer = if authority.is_empty() { "" } else { &format!("-CA {authority}.crt -CAkey {authority}.key") };
        let files = format!("-nodes -keyout {name}.key -out {name}.crt");
        self.files.openssl(&format!("req -x509 -newkey {key} {files} -subj /CN={subject} {signer} {more}"));
    }

    /// As PostgreSQL's manual does it. OpenSSL makes version 3 from 3.2 on, unless it is told not to.
    fn issue_version_1(&self, name: &str, subject: &str) {
        let is_told = run(program("openssl").args(["req", "-help"]), "").stderr.contains("-x509v1");
        fs::write(self.files.path("empty.cnf"), "[req]\ndistinguished_name = name\n[name]").unwrap();
        self.issue(name, P256, subject, "ca", if is_told { "-config empty.cnf -x509v1" } else { "-config empty.cnf" });
    }

    /// Writes `file`: the list of an authority that has revoked these certificates.
    fn revoke(&self, authority: &str, revoked: &[&str], file: &str, more: &str) {
        let config = "[ca]\ndefault_ca = own\n[own]\ndatabase = index\ndefault_md = sha256\ndefault_crl_days = 1\n\
                      [version_2]\nauthorityKeyIdentifier = keyid";
        fs::write(self.files.path("ca.cnf"), config).unwrap();
        fs::write(self.files.path("index"), "").unwrap();
        let ca = format!("ca -config ca.cnf -cert {authority}.crt -keyfile {authority}.key");
        revoked.iter().for_each(|name| self.files.openssl(&format!("{ca} -revoke {name}.crt")));
        self.files.openssl(&format!("{ca} -gencrl -out {file} {more}"));
    }

    fn join(&self, file: &str, parts: &[&str]) {
        let text = String::from_iter(parts.iter().map(|part| fs::read_to_string(self.files.path(part)).unwrap()));
        fs::write(self.files.path(file), text).unwrap();
    }

    fn present(&self, name: &str) {
        Machine::of(&self.cluster).serve_tls(&self.files, name);
    }

    fn upstream(&self, options: &str) -> String {
        let login = format!("dbname=erp user={SERVICE} password={SERVICE}-pw");
        let options = options.replace('~', &self.files.path(""));
        format!("host=localhost hostaddr=127.0.0.1 port={} {login} {options}", self.cluster.port())
    }

    fn serve(&self, options: &str) -> Result<Proxy, String> {
        let mut serve = xds(&["serve"]);
        serve.env("HOME", self.files.path("")).env("XDS_LOG", "xds_proxy=debug");
        let mut proxy = Proxy::start_as(&mut serve, Policies::fixture(&["sales.yaml"]), &self.upstream(options))?;
        proxy.database = "erp".into();
        Ok(proxy)
    }

    /// `expected` is the version of TLS, `plain`, or what the error must hold.
    #[track_caller]
    fn proxy_gets(&self, options: &str, expected: &str) {
        match self.serve(options) {
            Ok(proxy) => assert_eq!(proxy.connect("admin").run(TLS_VERSION), expected, "{options}"),
            Err(log) => assert!(!connects(expected) && log.contains(expected), "{options}: {log}"),
        }
    }

    #[track_caller]
    fn both_get(&self, options: &str, expected: &str) {
        self.proxy_gets(options, expected);
        let mut psql = program("psql");
        psql.env("HOME", self.files.path("")).args(["-XAtw", "-d", &self.upstream(options), "-c", TLS_VERSION]);
        let outcome = run(&mut psql, "");
        assert_eq!(
            outcome.stdout.trim(),
            if connects(expected) { expected } else { "" },
            "psql {options}: {outcome:?}"
        );
    }
}

fn connects(expected: &str) -> bool {
    ["TLSv1.2", "TLSv1.3", "plain"].contains(&expected)
}

#[test]
fn a_revoked_certificate_is_refused_from_the_next_connection() {
    let site = Site::new();
    site.present("server");
    let proxy = site.serve(VERIFY).unwrap();
    site.revoke("ca", &["server"], ".postgresql/root.crl", "");
    log_in(Client::open(proxy.port), &proxy, "ann", "ann-pw").1.assert_error("08006", "is revoked in");
    site.both_get(VERIFY, "is revoked in");
    site.both_get("sslmode=require", "TLSv1.3");
    site.revoke("ca", &["other"], ".postgresql/root.crl", "");
    proxy.connect("ann");
    site.both_get(VERIFY, "TLSv1.3");

    let with_list = format!("{VERIFY} sslcrl=~list.crl");
    site.revoke("ca", &["server"], "list.crl", "-crlexts version_2");
    site.both_get(&with_list, "is revoked in");
    fs::create_dir(site.files.path("lists")).unwrap();
    site.join("lists/list.crl", &["list.crl"]);
    site.files.openssl("rehash lists");
    site.both_get(&format!("{VERIFY} sslcrldir=~lists"), "is revoked in");
    site.revoke("ca", &[], "list.crl", "-crl_lastupdate 200101000000Z -crl_nextupdate 200102000000Z");
    site.both_get(&with_list, "has expired");
    site.issue("namesake", P256, "authority", "", "");
    site.revoke("namesake", &[], "list.crl", "");
    site.both_get(&with_list, "no revocation list that");
    // libpq goes on without the check in these.
    site.proxy_gets(&format!("{VERIFY} sslcrl=~missing.crl"), "cannot read");
    site.proxy_gets(&format!("{VERIFY} sslcrl=~ca.crt"), "holds no valid revocation list");
    site.proxy_gets("sslmode=require sslcrl=~list.crl", "need `sslrootcert`");
}

#[test]
fn each_authority_of_a_chain_needs_a_list_and_can_be_revoked() {
    let site = Site::new();
    site.issue("middle", P256, "middle", "ca", "");
    site.issue("leaf", P256, "localhost", "middle", LEAF);
    site.join("leaf.crt", &["leaf.crt", "middle.crt"]);
    site.join("both.crt", &["middle.crt", "ca.crt"]);
    site.present("leaf");
    site.revoke("middle", &[], "middle.crl", "");
    for roots in ["ca.crt", "both.crt"] {
        let options = format!("sslmode=verify-full sslrootcert=~{roots} sslcrl=~all.crl");
        site.join("all.crl", &["middle.crl"]);
        site.both_get(&options, "no revocation list that \"CN=authority\"");
        for (revoked, expected) in [("other", "TLSv1.3"), ("middle", "\"CN=middle\" is revoked")] {
            site.revoke("ca", &[revoked], "ca.crl", "");
            site.join("all.crl", &["middle.crl", "ca.crl"]);
            site.both_get(&options, expected);
        }
    }
    site.both_get("sslmode=verify-ca sslrootcert=~middle.crt sslcrl=~all.crl", "`sslrootcert` lacks");
}

#[test]
fn channel_binding_takes_the_hash_of_the_signature() {
    let site = Site::new();
    let pss = "-sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:digest";
    site.issue("rsa", "rsa:2048", "rsa", "", "");
    site.issue("only", "rsa-pss -pkeyopt rsa_keygen_bits:2048", "only", "", "");
    for (key, authority, signature) in [
        (P256, "ca", "-sha384".to_owned()),
        (P256, "rsa", "-sha384".into()),
        (P256, "rsa", format!("-sha256 {pss}")),
        (P256, "rsa", format!("-sha384 {pss}")),
        ("rsa-pss -pkeyopt rsa_keygen_bits:2048", "only", format!("-sha512 {pss}")),
    ] {
        site.issue("leaf", key, "localhost", authority, &format!("{LEAF} {signature}"));
        site.present("leaf");
        site.both_get(&format!("sslmode=verify-full sslrootcert=~{authority}.crt channel_binding=require"), "TLSv1.3");
    }
    site.proxy_gets("sslmode=require ssl_max_protocol_version=TLSv1.2", "needs TLS 1.3");

    site.issue("leaf", "ed25519", "localhost", "", "");
    site.present("leaf");
    site.proxy_gets("sslmode=require", "TLSv1.3");
    site.both_get("sslmode=require channel_binding=require", "signed with RSA or ECDSA");
}

#[test]
fn p521_keys_serve_the_database_its_authority_and_the_proxy() {
    let site = Site::new();
    site.issue("ca", P521, "authority", "", "");
    site.issue("own", P521, "xds", "ca", LEAF);
    for hash in ["-sha256", "-sha512"] {
        site.issue("leaf", P521, "localhost", "ca", &format!("{LEAF} {hash}"));
        site.present("leaf");
        for version in ["TLSv1.2", "TLSv1.3"] {
            let options = format!("{VERIFY} ssl_max_protocol_version={version}");
            site.both_get(&format!("{options} channel_binding=require"), version);
        }
    }
    site.both_get(&format!("{VERIFY} user=xds sslcert=~own.crt sslkey=~own.key"), "TLSv1.3");
    // Under TLS 1.2, PostgreSQL takes a client's key only on a curve that it uses for the key exchange.
    let curve = "SELECT name FROM pg_settings WHERE name IN ('ssl_ecdh_curve', 'ssl_groups')";
    let mut postgres = superuser(&site.cluster);
    let setting = postgres.run(curve);
    postgres.run(&format!("ALTER SYSTEM SET {setting} = 'secp521r1'"));
    Machine::of(&site.cluster).pg_ctl("restart -m fast");
    for version in ["TLSv1.2", "TLSv1.3"] {
        let own = "user=xds sslcert=~own.crt sslkey=~own.key";
        site.both_get(&format!("{VERIFY} ssl_max_protocol_version={version} {own}"), version);
    }
    site.issue("namesake", P521, "authority", "", "");
    site.both_get("sslmode=verify-ca sslrootcert=~namesake.crt", "signature is not that of the trusted authority");
}

#[test]
fn a_common_name_counts_unless_an_alternative_name_is_of_the_hosts_kind() {
    let site = Site::new();
    for (subject, alternatives, accepted, refused) in [
        ("localhost", "IP:127.0.0.1", &["localhost", "127.0.0.1"][..], &["db.test", "127.0.0.2"][..]),
        ("127.0.0.1", "DNS:*.a.test", &["127.0.0.1", "DB.a.test"], &["a.test", "x.db.a.test"]),
        ("localhost", "DNS:db.test", &["db.test"], &["localhost"]),
        ("127.0.0.1", "IP:::1", &["::1"], &["127.0.0.1"]),
    ] {
        site.issue("leaf", P256, subject, "ca", &format!("{LEAF} -addext subjectAltName={alternatives}"));
        site.present("leaf");
        // Only the name is compared: `hostaddr` says where the connection goes.
        accepted.iter().for_each(|host| site.both_get(&format!("{VERIFY} host={host}"), "TLSv1.3"));
        refused.iter().for_each(|host| site.both_get(&format!("{VERIFY} host={host}"), "not valid for name"));
    }
}

#[test]
fn a_certificate_that_cannot_work_is_named_as_the_cause() {
    let site = Site::new();
    site.issue_version_1("leaf", "localhost");
    site.issue_version_1("own", "xds");
    site.present("leaf");
    site.proxy_gets(VERIFY, "X.509 version 1");
    site.proxy_gets("sslmode=verify-full sslrootcert=~leaf.crt", "TLSv1.3");
    site.both_get("sslmode=require ssl_max_protocol_version=TLSv1.2", "TLSv1.2");
    site.both_get("sslmode=require user=xds sslcert=~own.crt sslkey=~own.key", "TLSv1.3");
    site.both_get("sslmode=require sslcert=~own.crt sslkey=~leaf.key", "for another key");
    for (key, more, cause) in [
        (P256, "", "CA:TRUE"),
        (P256, &format!("{LEAF} -sha512"), "a signature that the proxy cannot check"),
        (P256, &format!("{LEAF} -addext extendedKeyUsage=clientAuth"), "lacks serverAuth"),
        ("ed448", LEAF, "its key must be"),
    ] {
        site.issue("leaf", key, "localhost", "ca", more);
        site.present("leaf");
        site.proxy_gets(VERIFY, cause);
    }
    site.issue("rsa", "rsa:2048", "rsa", "", "");
    let long_salt = "-sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:max";
    site.issue("leaf", P256, "localhost", "rsa", &format!("{LEAF} {long_salt}"));
    site.present("leaf");
    site.proxy_gets("sslmode=verify-ca sslrootcert=~rsa.crt", "the salt of RSA-PSS");
}

#[test]
fn prefer_logs_once_why_it_falls_back_to_plain_text() {
    let site = Site::new();
    let fallbacks = |options, expected| {
        let proxy = site.serve(options).unwrap();
        (0..2).for_each(|_| assert_eq!(proxy.connect("admin").run(TLS_VERSION), expected));
        Vec::from_iter(proxy.log().lines().filter(|line| line.contains("falls back to plain text")).map(String::from))
    };
    let lines = fallbacks("", "plain");
    assert!(matches!(&lines[..], [line] if line.contains("does not offer TLS")), "{lines:?}");
    site.present("server");
    let lines = fallbacks("sslrootcert=~other.crt", "plain");
    assert!(matches!(&lines[..], [line] if line.contains("WARN") && line.contains("UnknownIssuer")), "{lines:?}");
    assert_eq!([fallbacks("", "TLSv1.3"), fallbacks("sslmode=disable", "plain")].concat(), [""; 0]);
}

#[test]
fn the_newer_keywords_of_libpq_take_effect() {
    let (site, own) = (Site::new(), "sslcert=~server.crt sslkey=~server.key");
    site.proxy_gets(&format!("sslcertmode=require {own}"), "does not offer TLS");
    site.present("server");
    for (options, expected) in [
        ("max_protocol_version=latest min_protocol_version=3.0 gssdelegation=0 sslcertmode=allow", "TLSv1.3"),
        ("max_protocol_version=4", "`max_protocol_version` must be one of"),
        ("ssl_max_protocol_version=tlsv1.2", "TLSv1.2"),
        ("ssl_max_protocol_version=TLSv1.2 ssl_min_protocol_version=TLSv1.3", "must be at least"),
        ("ssl_max_protocol_version=TLSv1.1", "must be at least"),
        (&format!("sslmode=require user=xds sslcertmode=require {own}"), "TLSv1.3"),
        (&format!("sslmode=require user=xds sslcertmode=disable {own}"), "requires a valid client certificate"),
        ("sslcertmode=require", "needs `sslcert`"),
    ] {
        site.proxy_gets(options, expected);
    }
    let mut postgres = superuser(&site.cluster);
    postgres.run("ALTER SYSTEM SET ssl_ca_file = ''");
    postgres.run("ALTER SYSTEM SET ssl_max_protocol_version = 'TLSv1.2'");
    Machine::of(&site.cluster).pg_ctl("restart -m fast");
    site.proxy_gets(&format!("sslcertmode=require {own}"), "asks for no certificate");
    site.both_get("sslmode=require ssl_min_protocol_version=TLSv1.3", "none of the TLS versions");
}
