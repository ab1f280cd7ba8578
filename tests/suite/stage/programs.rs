//! Other programs that a deployment has: psql, openssl, servers such as slapd, and control of PostgreSQL.

use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command};
use std::{env, fs};

use tempfile::{NamedTempFile, TempDir};
use xds_proxy::cli::demo::Cluster;

use super::{Outcome, eventually, run, superuser};

/// Without the developer's own variables and files.
pub fn program(name: &str) -> Command {
    let mut command = Command::new(name);
    command.env_clear().env("HOME", "/nonexistent").env("PATH", env::var("PATH").unwrap() + ":/usr/sbin");
    command
}

pub fn psql(connection: &str, password: &str, sql: &str) -> Outcome {
    run(program("psql").args(["-XAtw", "-d", connection, "-c", sql]).env("PGPASSWORD", password), "")
}

#[track_caller]
fn succeed(command: &mut Command) {
    let outcome = run(command, "");
    assert_eq!(outcome.status, Some(0), "{command:?}: {outcome:?}");
}

/// Below the ports that the system hands out, so that no other test's connection can take it meanwhile.
pub fn free_port() -> u16 {
    let mut candidates = std::iter::repeat_with(|| rand::random_range(10_000..30_000));
    candidates.find(|&port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok()).unwrap()
}

/// A server that does not outlive its test.
pub struct Daemon(Child);

impl Daemon {
    pub fn start(command: &mut Command, port: u16) -> Self {
        let log = NamedTempFile::new().unwrap();
        command.stdout(log.reopen().unwrap()).stderr(log.reopen().unwrap());
        let mut daemon = Self(command.spawn().unwrap_or_else(|error| panic!("{command:?}: {error}")));
        eventually(&format!("{command:?} listens"), || {
            assert!(daemon.0.try_wait().unwrap().is_none(), "{command:?}:\n{}", fs::read_to_string(&log).unwrap());
            TcpStream::connect((Ipv4Addr::LOCALHOST, port)).is_ok()
        });
        daemon
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

/// A folder with two authorities, `ca` and `other`, and `server`, which `ca` has signed for `localhost`. Each has a
/// `.crt` and a `.key`. `other` is self-signed for `localhost`, as PostgreSQL's manual does it.
pub struct Certificates(TempDir);

impl Certificates {
    pub fn new() -> Self {
        let folder = Self(TempDir::with_prefix("xds-tls-").unwrap());
        let signed = "-CA ca.crt -CAkey ca.key -addext subjectAltName=DNS:localhost -addext basicConstraints=CA:FALSE";
        for (name, subject, more) in [("ca", "authority", ""), ("other", "localhost", ""), ("server", "xds", signed)] {
            let key = format!("-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout {name}.key");
            folder.openssl(&format!("req -x509 {key} -out {name}.crt -subj /CN={subject} {more}"));
        }
        folder
    }

    pub fn openssl(&self, arguments: &str) {
        succeed(program("openssl").args(arguments.split_whitespace()).current_dir(&self.0));
    }

    pub fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().into()
    }
}

/// What the administrator of a cluster's machine can do.
pub struct Machine {
    data: PathBuf,
    binaries: PathBuf,
}

impl Machine {
    pub fn of(cluster: &Cluster) -> Self {
        let mut postgres = superuser(cluster);
        let binaries = postgres.run("SELECT setting FROM pg_config WHERE name = 'BINDIR'").into();
        Self { data: postgres.run("SHOW data_directory").into(), binaries }
    }

    pub fn pg_ctl(&self, arguments: &str) {
        let (owner, mut command) = (self.data.metadata().unwrap(), Command::new(self.binaries.join("pg_ctl")));
        command.args(["-D", ".", "-l", "../log", "-w"]).args(arguments.split(' ')).current_dir(&self.data);
        succeed(command.env("LC_ALL", "C").env_remove("PGPORT").uid(owner.uid()).gid(owner.gid()));
    }

    /// Restarts the server with this certificate. It trusts clients' certificates from `ca`.
    pub fn serve_tls(&self, certificates: &Certificates, name: &str) {
        let owner = self.data.metadata().unwrap();
        for (from, to) in
            [(format!("{name}.crt"), "server.crt"), (format!("{name}.key"), "server.key"), ("ca.crt".into(), "ca.crt")]
        {
            let file = self.data.join(to);
            fs::copy(certificates.path(&from), &file).unwrap();
            fs::set_permissions(&file, fs::Permissions::from_mode(0o600)).unwrap();
            chown(&file, Some(owner.uid()), Some(owner.gid())).unwrap();
        }
        fs::write(self.data.join("postgresql.auto.conf"), "ssl = on\nssl_ca_file = 'ca.crt'\n").unwrap();
        self.pg_ctl("stop -m fast");
        self.pg_ctl("start");
    }
}
