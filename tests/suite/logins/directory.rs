//! Logins through a real slapd.

use std::fs;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::{COUNT, accepted, lacks_groups, log_in, rejected};
use crate::stage::{Certificates, Client, Daemon, Databases, Policies, Proxy, free_port, program, run, xds};

const GROUPS: &str = r"
groups:
  'CN=Sales\, North, DC=example': {roles: [SalesRep]}
  'cn=dispatch,dc=example': {roles: [Dispatcher]}
users:
  gone: {enabled: false}";

/// The two attributes of Active Directory that hold a primary group.
const SIDS: &str = "
attributetype (1.2.840.113556.1.4.98 NAME 'primaryGroupID' SYNTAX 1.3.6.1.4.1.1466.115.121.1.27)
attributetype (1.2.840.113556.1.4.146 NAME 'objectSid' EQUALITY octetStringMatch SYNTAX 1.3.6.1.4.1.1466.115.121.1.40)";
/// What `zed` sees as a rep who is also a dispatcher. A rep alone sees 4.
const AS_BOTH: &str = "2";

struct Slapd {
    files: Certificates,
    /// Without TLS at first, and with it.
    ports: [u16; 2],
}

impl Slapd {
    /// Each user's password is their name and `-ldap`. All but `outsider` are in the group.
    fn new() -> Self {
        Self::with("", "")
    }

    /// With a further line of configuration, and further entries.
    fn with(setting: &str, more: &str) -> Self {
        let files = Certificates::new();
        let [folder, certificate, key] = ["", "server.crt", "server.key"].map(|name| files.path(name));
        // Like Active Directory, it lets a name without a password in, as nobody.
        let config = format!(
            "include /etc/ldap/schema/core.schema{SIDS}\n\
             modulepath /usr/lib/ldap\nmoduleload back_mdb\nallow bind_anon_dn\n\
             TLSCertificateFile {certificate}\nTLSCertificateKeyFile {key}\n\
             database mdb\nsuffix dc=example\ndirectory {folder}\ndbnosync\n{setting}\n\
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
        let added =
            run(program("slapadd").args(["-f", &files.path("slapd.conf")]), &format!("{entries}{group}\n{more}"));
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
    let mut serve = xds(&["serve", "--ldap-url", url, "--ldap-bind-dn", "cn=search,dc=example"]);
    serve.env("XDS_LDAP_BASE", "dc=example");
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
fn an_attribute_of_the_entry_reaches_a_policy() {
    let entry = |name: &str, more: &str| {
        format!(
            "dn: cn={name},dc=example\nobjectClass: organizationalPerson\nobjectClass: uidObject\n\
             sn: {name}\nuid: {name}\nuserPassword: {name}-ldap\n{more}\n"
        )
    };
    let entries = [
        entry("una", "ou: retail\nou: it's, \"odd\"\npostalCode: 7\n"),
        entry("none", ""),
        entry("word", "postalCode: seven\n"),
        entry("two", "postalCode: 7\npostalCode: 8\n"),
    ];
    let (databases, slapd) = (Databases::new(), Slapd::with("", &entries.concat()));
    let (_running, proxy) = (slapd.start(), serve(&databases, &slapd.url(), &[]));
    // The directory answers with its own name of the first, `ou`.
    let policy = "attributes:
  units: {type: 'text[]', directory: organizationalUnitName}
  code: {type: int, directory: postalcode}
privileges: {Customers: {tables: {cust_table: Read}}}
roles: {Clerk: {privileges: [Customers]}}
policies:
  Units:
    primary_table: cust_table
    query: SELECT * FROM cust_table WHERE cust_group = ANY (xds.attribute('units'))
    context_type: RoleName
    role_name: Clerk
users:
  una: {roles: [Clerk]}
  none: {roles: [Clerk]}
  word: {roles: [Clerk]}
  two: {roles: [Clerk]}";
    proxy.edit("groups.yaml", "users:", policy);
    let groups = "SELECT DISTINCT cust_group, xds.attribute('code'), (xds.attribute('units'))[2] FROM cust_table";
    assert_eq!(accepted(&proxy, "una", "una-ldap").run(groups), "retail|7|it's, \"odd\"");
    assert_eq!(accepted(&proxy, "none", "none-ldap").run(groups), "");
    for user in ["word", "two"] {
        log_in(Client::open(proxy.port), &proxy, user, &format!("{user}-ldap")).1.assert_error("22P02", "code");
    }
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

fn group(name: &str, member: &str) -> String {
    format!("dn: cn={name},dc=example\nobjectClass: groupOfNames\ncn: {name}\nmember: {member},dc=example\n\n")
}

#[test]
fn many_groups_come_in_pages_and_a_limit_is_named() {
    let databases = Databases::new();
    let groups = String::from_iter((0..700).map(|number| group(&format!("g{number}"), "cn=zed")));
    let groups = groups + &group("dispatch", "cn=zed");
    for (limits, is_whole) in [
        // Like Active Directory: so many at a time, and any number in pages.
        ("sizelimit size.soft=500 size.hard=500 size.prtotal=unlimited", true),
        ("sizelimit size.soft=1000 size.hard=1000 size.prtotal=disabled", true),
        ("sizelimit 500", false),
    ] {
        let slapd = Slapd::with(limits, &groups);
        let (_running, proxy) = (slapd.start(), serve(&databases, &slapd.url(), &[]));
        if is_whole {
            assert_eq!(accepted(&proxy, "zed", "zed-ldap").run(COUNT), AS_BOTH, "{limits}");
        } else {
            lacks_groups(&proxy, "zed", "zed-ldap", "stopped at its limit, after 500 groups");
            rejected(&proxy, "zed", "mistaken-ldap", "result code 49");
        }
    }
}

#[test]
fn a_reference_to_more_groups_fails_the_login() {
    let databases = Databases::new();
    let (elsewhere, many) = (free_port(), String::from_iter((0..300).map(|n| group(&format!("g{n}"), "cn=zed"))));
    let reference = |attribute: &str, name: &str| {
        format!(
            "dn: {attribute}={name},dc=example\nobjectClass: referral\nobjectClass: extensibleObject\n\
             {attribute}: {name}\nref: ldap://127.0.0.1:{elsewhere}/{attribute}={name},DC=example\n\n"
        )
    };
    let usual =
        reference("CN", "Configuration") + &reference("DC", "DomainDnsZones") + &reference("DC", "ForestDnsZones");
    let slapd = Slapd::with("", &usual);
    let (_running, proxy) = (slapd.start(), serve(&databases, &slapd.url(), &[]));
    assert_eq!(accepted(&proxy, "zed", "zed-ldap").run(COUNT), "4");

    // With groups enough for two pages.
    let slapd = Slapd::with("", &(usual + &reference("DC", "emea") + &many));
    let (_running, proxy) = (slapd.start(), serve(&databases, &slapd.url(), &[]));
    lacks_groups(&proxy, "zed", "zed-ldap", &format!("refers to ldap://127.0.0.1:{elsewhere}/"));
    rejected(&proxy, "zed", "mistaken-ldap", "result code 49");
}

#[test]
fn the_primary_group_counts_and_one_that_is_not_found_fails_the_login() {
    let sid = |domain: u8, number: u32| {
        let bytes = [&[1, 5, 0, 0, 0, 0, 0, 5, 21, 0, 0, 0][..], &[domain; 12], &number.to_le_bytes()].concat();
        format!("objectClass: extensibleObject\nobjectSid:: {}\n", BASE64_STANDARD.encode(bytes))
    };
    let mut entries = "dn: ou=staff,dc=example\nobjectClass: organizationalUnit\nou: staff\n\n".to_owned();
    // The first user's SID is not valid UTF-8, and the second's is.
    for (name, sid, primary) in [
        ("pia", sid(200, 1105), 513),
        ("nest", sid(7, 1106), 514),
        ("lost", sid(7, 1107), 513),
        ("bare", "objectClass: extensibleObject\n".into(), 513),
    ] {
        entries += &format!(
            "dn: cn={name},ou=staff,dc=example\nobjectClass: person\n{sid}sn: {name}\nuid: {name}\n\
             userPassword: {name}-ldap\nprimaryGroupID: {primary}\n\n"
        );
    }
    entries += &format!("{}\n{}\n", group("dispatch", "cn=inner").trim_end(), sid(200, 513));
    entries += &format!("{}\n{}\n", group("inner", "cn=search").trim_end(), sid(7, 514));
    let (databases, slapd) = (Databases::new(), Slapd::with("", &entries));
    databases.owner().run("INSERT INTO user_cust_group VALUES ('pia', 'retail'), ('nest', 'retail')");
    let _running = slapd.start();
    for flags in [&[][..], &["--ldap-base", "ou=staff,dc=example"]] {
        let proxy = serve(&databases, &slapd.url(), flags);
        assert_eq!(accepted(&proxy, "pia", "pia-ldap").run(COUNT), "2");
        rejected(&proxy, "nest", "nest-ldap", "has no role");
        for user in ["lost", "bare"] {
            lacks_groups(&proxy, user, &format!("{user}-ldap"), "primary group, whose primaryGroupID is 513");
        }
    }
    // OpenLDAP lacks the rule for nested groups, and answers by the first half.
    let nested = "(|(member={dn})(member:1.2.840.113556.1.4.1941:={dn}))";
    let proxy = serve(&databases, &slapd.url(), &["--ldap-group-filter", nested]);
    assert_eq!(accepted(&proxy, "nest", "nest-ldap").run(COUNT), "2");
}
