//! The suite's cluster, and for each test two databases in it: one behind the proxy, and its twin.
//!
//! The twin states the same rules in PostgreSQL's own row security, and is the oracle.

use std::fs;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use xds_proxy::cli::demo::Cluster;

use super::{Client, Policies, Proxy, project};

pub const SERVICE: &str = "xds_service";

const ROLES: &str = r#"
    CREATE ROLE xds_service LOGIN;
    CREATE ROLE ann LOGIN; CREATE ROLE bob LOGIN; CREATE ROLE "o'neil" LOGIN; CREATE ROLE mia LOGIN;
    CREATE ROLE carl LOGIN; CREATE ROLE cora LOGIN; CREATE ROLE vera LOGIN; CREATE ROLE nobody LOGIN;
    CREATE ROLE sales_rep ROLE ann, bob, "o'neil", mia;
    CREATE ROLE accountant ROLE carl, cora;
    CREATE ROLE others ROLE vera, nobody"#;

/// A static is never dropped. The cluster goes all the same when the process ends.
static CLUSTER: LazyLock<Cluster> = LazyLock::new(|| {
    let cluster = start_cluster();
    load_fixture(&cluster, "erp_template");
    // A copy keeps the OIDs of row types, which answers are compared on.
    superuser(&cluster).run(&format!("CREATE DATABASE twin_template OWNER {SERVICE} TEMPLATE erp_template"));
    run_scripts(&cluster, "twin_template", &["twin"]);
    cluster
});

pub fn cluster() -> &'static Cluster {
    &CLUSTER
}

/// A cluster with the fixture's roles. A role named `by_<method>` logs in by that method.
pub fn start_cluster() -> Cluster {
    // Autovacuum would change plans at moments of its own, and a disabled plan type makes any plan dear enough for JIT.
    let settings = ["max_connections = 300", "autovacuum = off", "jit = off", "full_page_writes = off"];
    let hba = [
        "host all by_password 127.0.0.1/32 password",
        "host all by_md5 127.0.0.1/32 md5",
        "host all by_scram 127.0.0.1/32 scram-sha-256",
        "host all all 127.0.0.1/32 trust",
    ];
    let cluster = Cluster::start(&settings, &hba).unwrap_or_else(|error| panic!("{error}"));
    superuser(&cluster).run(ROLES);
    cluster
}

pub fn load_fixture(cluster: &Cluster, database: &str) {
    superuser(cluster).run(&format!("CREATE DATABASE {database} OWNER {SERVICE}"));
    run_scripts(cluster, database, &["schema", "data"]);
}

pub fn superuser(cluster: &Cluster) -> Client {
    superuser_in(cluster, "postgres")
}

fn superuser_in(cluster: &Cluster, database: &str) -> Client {
    let mut client = Client::open(cluster.port());
    let answer = client.login(&[("user", "postgres"), ("database", database)], cluster.password());
    assert!(answer.ok(), "{answer}");
    client
}

/// Of the suite's cluster.
pub fn major_version() -> u32 {
    static VERSION: LazyLock<u32> = LazyLock::new(|| {
        superuser(cluster()).run("SELECT current_setting('server_version_num')::int / 10000").parse().unwrap()
    });
    *VERSION
}

pub fn url(login: &str, port: u16, database: &str) -> String {
    format!("postgresql://{login}@127.0.0.1:{port}/{database}")
}

fn run_scripts(cluster: &Cluster, database: &str, names: &[&str]) {
    let mut owner = Client::connect(cluster.port(), SERVICE, database);
    for name in names {
        owner.run(&fs::read_to_string(project(&format!("tests/fixture/database/{name}.sql"))).unwrap());
    }
    owner.run("ANALYZE");
}

pub struct Databases {
    pub erp: String,
    pub twin: String,
}

impl Databases {
    /// Copies of the fixture.
    pub fn new() -> Self {
        Self::copy(&unique_suffix(), ["erp_template", "twin_template"])
    }

    /// Copies of the fixture that are named just `erp` and `twin`. Only one test can have them.
    pub fn with_plain_names() -> Self {
        Self::copy("", ["erp_template", "twin_template"])
    }

    /// Two databases with this schema.
    pub fn with_schema(sql: &str) -> Self {
        let suffix = unique_suffix();
        let template = format!("template{suffix}");
        superuser(cluster()).run(&format!("CREATE DATABASE {template} OWNER {SERVICE}"));
        Client::connect(cluster().port(), SERVICE, &template).run(sql);
        Self::copy(&suffix, [&template, &template])
    }

    fn copy(suffix: &str, templates: [&str; 2]) -> Self {
        let (erp, twin) = (format!("erp{suffix}"), format!("twin{suffix}"));
        let mut superuser = superuser(cluster());
        for (name, template) in [&erp, &twin].into_iter().zip(templates) {
            superuser.run(&format!("CREATE DATABASE {name} OWNER {SERVICE} TEMPLATE {template}"));
        }
        Self { erp, twin }
    }

    pub fn url(&self) -> String {
        url(SERVICE, cluster().port(), &self.erp)
    }

    /// The proxy, on these files of the fixture.
    pub fn serve(&self, files: &[&str]) -> Proxy {
        self.serve_with(Policies::fixture(files), &[])
    }

    pub fn serve_with(&self, policies: Policies, flags: &[&str]) -> Proxy {
        Proxy::start(policies, &self.url(), flags).unwrap_or_else(|log| panic!("{log}"))
    }

    /// The owner of the proxy's database, connected directly.
    pub fn owner(&self) -> Client {
        Client::connect(cluster().port(), SERVICE, &self.erp)
    }

    pub fn twin(&self, user: &str) -> Client {
        Client::connect(cluster().port(), user, &self.twin)
    }
}

impl Drop for Databases {
    fn drop(&mut self) {
        let mut superuser = superuser(cluster());
        for name in [&self.erp, &self.twin] {
            superuser.query(&format!("DROP DATABASE {name} WITH (FORCE)"));
        }
    }
}

/// A database without the fixture, for a test that brings its own schema.
pub struct Database {
    name: String,
}

impl Database {
    pub fn empty() -> Self {
        Self::from_template("template0")
    }

    /// Nobody may be connected to this one. The copy has the same OIDs.
    pub fn copy(&self) -> Self {
        Self::from_template(&self.name)
    }

    fn from_template(template: &str) -> Self {
        let name = format!("own{}", unique_suffix());
        superuser(cluster()).run(&format!("CREATE DATABASE {name} OWNER {SERVICE} TEMPLATE {template}"));
        Self { name }
    }

    pub fn owner(&self) -> Client {
        Client::connect(cluster().port(), SERVICE, &self.name)
    }

    pub fn superuser(&self) -> Client {
        superuser_in(cluster(), &self.name)
    }

    /// The proxy, on one policy file. The error holds its log.
    pub fn serve(&self, policy_file: &str, flags: &[&str]) -> Result<Proxy, String> {
        let policies = Policies::fixture(&[]).with("policies.yaml", policy_file);
        Proxy::start(policies, &url(SERVICE, cluster().port(), &self.name), flags)
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        superuser(cluster()).query(&format!("DROP DATABASE {} WITH (FORCE)", self.name));
    }
}

fn unique_suffix() -> String {
    static NEXT: AtomicUsize = AtomicUsize::new(1);
    format!("_{}", NEXT.fetch_add(1, Ordering::Relaxed))
}
