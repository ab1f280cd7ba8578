//! Logins through a real slapd.

use std::fs;

use super::{COUNT, accepted, log_in, rejected};
use crate::stage::{Certificates, Client, Daemon, Databases, Policies, Proxy, free_port, program, run, xds};

const GROUPS: &str = r"
groups:
  'CN=Sales\, North, DC=example': {roles: [SalesRep]}
users:
  gone: {enabled: false}";

struct Slapd {
    files: Certificates,
    /// Without TLS at first, and with it.
    ports: [u16; 2],
}

impl Slapd {
    /// Each user's password is their name and `-ldap`. All but `outsider` are in the group.
    fn new() -> Self {
        let files = Certificates::new();
        let [folder, certificate, key] = ["", "server.crt", "server.key"].map(|name| files.path(name));
        // Like Active Directory, it lets a name without a password in, as nobody.
        let config = format!(
            "include /etc/ldap/schema/core.schema\nmodulepath /usr/lib/ldap\nmoduleload back_mdb\nallow bind_anon_dn\n\
             TLSCertificateFile {certificate}\nTLSCertificateKeyFile {key}\n\
             database mdb\nsuffix dc=example\ndirectory {folder}\ndbnosync\n\
             access to attrs=userPassword by * auth\naccess to * by dn=cn=search,dc=example read by * auth\n"
        );
        let mut entries = "dn: dc=example\nobjectClass: dcObject\nobjectClass: organization\no: example\n\n".to_owned();
        let mut group = "dn: cn=Sales\\, North,dc=example\nobjectClass: groupOfNames\ncn: Sales, North\n".to_owned();
        for name in ["search", "zed", "x(y)*", "Gone", "admin", "outsider"] {
            entries += &format!(
                "dn: cn={name},dc=example\nobjectClass: person\nobjectClass: uidObject\n\
                 sn: {name}\nuid: {name}\nuserPassword: {name}-ldap\n\n"
            );
            if name != "outsider" {
                group += &format!("member: cn={name},dc=example\n");
            }
        }
        fs::write(files.path("slapd.conf"), config).unwrap();
        let added = run(program("slapadd").args(["-f", &files.path("slapd.conf")]), &(entries + &group));
        assert_eq!(added.status, Some(0), "{added:?}");
        Self { files, ports: [free_port(), free_port()] }
    }

    fn start(&self) -> Daemon {
        let urls = format!("ldaps://127.0.0.1:{} ldap://127.0.0.1:{}", self.ports[1], self.ports[0]);
        Daemon::start(
            program("slapd").args(["-d", "none", "-f", &self.files.path("slapd.conf"), "-h", &urls]),
            self.ports[0],
        )
    }

    fn url(&self) -> String {
        format!("ldap://127.0.0.1:{}", self.ports[0])
    }
}

fn serve(databases: &Databases, url: &str, more: &[&str]) -> Proxy {
    databases.owner().run("INSERT INTO user_cust_group VALUES ('zed', 'retail') ON CONFLICT DO NOTHING");
    let mut serve =
        xds(&["serve", "--ldap-url", url, "--ldap-base", "dc=example", "--ldap-bind-dn", "cn=search,dc=example"]);
    serve.args(more).env("XDS_LDAP_BIND_PASSWORD", "search-ldap").env("XDS_LOG", "trace");
    Proxy::start_as(&mut serve, Policies::fixture(&["sales.yaml"]).with("groups.yaml", GROUPS), &databases.url())
        .unwrap()
}

#[test]
fn a_member_of_a_group_logs_in_and_nobody_else() {
    let (databases, slapd) = (Databases::new(), Slapd::new());
    let (_running, proxy) = (slapd.start(), serve(&databases, &slapd.url(), &[]));
    for (user, password, reason) in [
        ("zed", "mistaken-ldap", "result code 49"),
        ("zed", "", "empty"),
        ("unknown", "zed-ldap", "no such user"),
        ("z*", "zed-ldap", "no such user"),
        ("zed)(uid=*", "zed-ldap", "no such user"),
        ("zed ", "zed-ldap", "another way"),
        ("outsider", "outsider-ldap", "has no role"),
        ("gone", "Gone-ldap", "disabled"),
        ("admin", "admin-ldap", "not the one in the files"),
        ("ADMIN", "admin-ldap", "with a password"),
    ] {
        rejected(&proxy, user, password, reason);
    }
    for name in ["zed", "ZED"] {
        let mut zed = accepted(&proxy, name, "zed-ldap");
        assert_eq!(zed.run("SELECT xds.user_id(), count(*) FROM sales_table"), "zed|4");
    }
    assert_eq!(accepted(&proxy, "x(y)*", "x(y)*-ldap").run(COUNT), "0");
    assert_eq!(accepted(&proxy, "bob", "bob-pw").run(COUNT), "3");
    assert!(!proxy.log().contains("-ldap") && !proxy.log().contains("bob-pw"), "the log holds a password");
}

#[test]
fn the_directory_is_verified_over_tls() {
    let (databases, slapd) = (Databases::new(), Slapd::new());
    let _running = slapd.start();
    for (scheme, port) in ["ldap", "ldaps"].into_iter().zip(slapd.ports) {
        for (host, roots, sqlstate) in
            [("localhost", "ca.crt", ""), ("localhost", "other.crt", "57P03"), ("127.0.0.1", "ca.crt", "57P03")]
        {
            let proxy =
                serve(&databases, &format!("{scheme}://{host}:{port}"), &["--ldap-ca", &slapd.files.path(roots)]);
            assert_eq!(
                log_in(Client::open(proxy.port), &proxy, "zed", "zed-ldap").1.sqlstate,
                sqlstate,
                "{scheme} {host} {roots}"
            );
            assert_eq!(proxy.log().contains("invalid peer certificate"), !sqlstate.is_empty());
        }
    }
}

#[test]
fn while_the_directory_is_down_its_users_wait_and_others_work() {
    let (databases, first, second) = (Databases::new(), Slapd::new(), Slapd::new());
    let proxy = serve(&databases, &format!("{},{}", first.url(), second.url()), &[]);
    let running = first.start();
    let mut zed = accepted(&proxy, "zed", "zed-ldap");
    drop(running);
    for user in ["zed", "unknown", "ann"] {
        log_in(Client::open(proxy.port), &proxy, user, "zed-ldap")
            .1
            .assert_error("57P03", "cannot reach the directory");
    }
    assert_eq!((zed.run(COUNT), accepted(&proxy, "bob", "bob-pw").run(COUNT)), ("4".into(), "3".into()));
    let _running = second.start();
    assert_eq!(accepted(&proxy, "zed", "zed-ldap").run(COUNT), "4");
}
