//! Finds the installed PostgreSQL server.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

/// The folder that holds `initdb` and `pg_ctl`. `scripts/prerequisites` looks in the same places.
pub fn folder() -> Result<PathBuf, String> {
    if let Some(chosen) = env::var_os("PG_BINDIR").filter(|value| !value.is_empty()).map(PathBuf::from) {
        let absolute = fs::canonicalize(&chosen).ok().filter(|folder| holds_server(folder));
        return absolute.ok_or(format!("PG_BINDIR is {}, which does not hold initdb and pg_ctl", chosen.display()));
    }
    let path = env::var_os("PATH").unwrap_or_default();
    // pg_config also comes with the client library alone, so its answer is only a candidate.
    let mut candidates = configured().into_iter().chain(env::split_paths(&path)).chain(debian_versions());
    candidates.find(|folder| folder.is_absolute() && holds_server(folder)).ok_or_else(|| {
        "found no PostgreSQL server: install one (`apt-get install postgresql`), \
         or set PG_BINDIR to the folder that holds initdb"
            .to_owned()
    })
}

fn holds_server(folder: &Path) -> bool {
    ["initdb", "pg_ctl"].iter().all(|name| folder.join(name).is_file())
}

fn configured() -> Option<PathBuf> {
    let output = Command::new("pg_config").arg("--bindir").output().ok()?;
    Some(String::from_utf8(output.stdout).ok()?.trim().into())
}

/// Debian keeps servers off the PATH. The newest comes first.
fn debian_versions() -> impl Iterator<Item = PathBuf> {
    let entries = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let mut versions: Vec<(u32, PathBuf)> =
        entries.filter_map(|entry| Some((entry.file_name().to_str()?.parse().ok()?, entry.path()))).collect();
    versions.sort();
    versions.into_iter().rev().map(|(_, folder)| folder.join("bin"))
}
