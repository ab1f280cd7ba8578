//! A private PostgreSQL server, started from the installed binaries, for the demo and the tests.

use std::io::{self, Read};
use std::net::{Ipv4Addr, TcpListener};
use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::{env, fs};

use super::binaries;
use super::keeper::Keeper;
use crate::auth::random_password;

const INITDB: &str = r#""$bin/initdb" -D data -U postgres --pwfile=password -A reject -E UTF8 --locale=C --no-sync"#;
const BASE_BACKUP: &str =
    r#""$bin/pg_basebackup" -D data -h 127.0.0.1 -p "$primary" -U postgres -w -R --checkpoint=fast --no-sync"#;
const STOP: &str = r#""$bin/pg_ctl" -D data -m immediate -w stop"#;
const STARTED: &str = "the cluster is ready";

/// A server on a free port of the loopback address. It and its files go when this is dropped, or when the process
/// ends in any other way.
pub struct Cluster {
    port: u16,
    password: String,
    hba: String,
    _keeper: Keeper,
}

impl Cluster {
    /// Starts an empty cluster whose only role is the superuser `postgres`.
    ///
    /// `settings` are lines of `postgresql.conf`. `hba` are lines of `pg_hba.conf`; a login that none of them matches
    /// needs its password, and the superuser always does.
    pub fn start(settings: &[&str], hba: &[&str]) -> Result<Self, String> {
        let hba = format!(
            "host all,replication postgres 127.0.0.1/32 scram-sha-256\n{}\nhost all all 127.0.0.1/32 scram-sha-256\n",
            hba.join("\n")
        );
        Self::launch(None, settings, &hba, &random_password())
    }

    /// Starts a hot standby that follows this cluster.
    pub fn standby(&self) -> Result<Self, String> {
        Self::launch(Some(self.port), &[], &self.hba, &self.password)
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    /// The password of `postgres`.
    pub fn password(&self) -> &str {
        &self.password
    }

    fn launch(primary: Option<u16>, settings: &[&str], hba: &str, password: &str) -> Result<Self, String> {
        let bin = binaries::folder()?;
        let mut attempts = 1;
        loop {
            let (cluster, output) = Self::attempt(&bin, primary, settings, hba, password)
                .map_err(|error| format!("cannot start PostgreSQL in {}: {error}", env::temp_dir().display()))?;
            if output.contains(STARTED) {
                return Ok(cluster);
            }
            // Another process can take the port between our choice and the server's start.
            if attempts == 3 || !output.contains("could not bind") {
                return Err(format!("PostgreSQL from {} did not start:\n{}", bin.display(), output.trim_end()));
            }
            attempts += 1;
        }
    }

    fn attempt(
        bin: &Path,
        primary: Option<u16>,
        settings: &[&str],
        hba: &str,
        password: &str,
    ) -> io::Result<(Self, String)> {
        let folder = Keeper::folder()?;
        let port = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?.port();
        let settings = format!(
            "port = {port}\nlisten_addresses = '127.0.0.1'\nunix_socket_directories = ''\nfsync = off\n{}\n",
            settings.join("\n")
        );
        // PostgreSQL refuses to run as root. A new folder's owner says who we are.
        let account = if folder.path().metadata()?.uid() == 0 { Some((nobody("-u")?, nobody("-g")?)) } else { None };
        let hand_over = |path: &Path| account.map_or(Ok(()), |(user, group)| chown(path, Some(user), Some(group)));
        for (name, text) in [("settings", settings.as_str()), ("hba", hba), ("password", password)] {
            let file = folder.path().join(name);
            fs::write(&file, text)?;
            hand_over(&file)?;
        }
        hand_over(folder.path())?;

        let create = if primary.is_some() { BASE_BACKUP } else { INITDB };
        let start = format!(
            r#"{create} >log 2>&1 && cat settings >>data/postgresql.conf && cat hba >data/pg_hba.conf &&
            "$bin/pg_ctl" -D data -l log -w start >/dev/null && echo {STARTED} || cat log"#
        );
        let (keeper, mut stream) = Keeper::spawn(folder, &start, STOP, |shell| {
            shell.env("LC_ALL", "C").env("bin", bin);
            if let Some(primary) = primary {
                shell.env("primary", primary.to_string()).env("PGPASSWORD", password);
            }
            if let Some((user, group)) = account {
                shell.uid(user).gid(group);
            }
        })?;
        let mut output = String::new();
        stream.read_to_string(&mut output)?;
        Ok((Self { port, password: password.to_owned(), hba: hba.to_owned(), _keeper: keeper }, output))
    }
}

/// The user (`-u`) or group (`-g`) id of `nobody`.
fn nobody(which: &str) -> io::Result<u32> {
    let output = Command::new("id").args([which, "nobody"]).output()?;
    let id = String::from_utf8_lossy(&output.stdout).trim().parse();
    id.map_err(|_| io::Error::other("it cannot run as root, and there is no user `nobody` to run it as"))
}
