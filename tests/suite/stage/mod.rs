//! What the tests stand on: databases, the proxy in front of one, a client for both, and the seeds of generators.

mod answer;
mod campaign;
mod choices;
mod client;
mod databases;
pub mod message;
mod policies;
mod programs;
mod proxy;

use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

pub use answer::{Answer, hidden_values};
pub use campaign::Campaign;
pub use choices::{Choices, shrink};
pub use client::{Client, Protocol};
pub use databases::{
    Database, Databases, SERVICE, cluster, load_fixture, major_version, start_cluster, superuser, url,
};
pub use policies::Policies;
pub use programs::{Certificates, Daemon, Machine, free_port, program, psql};
pub use proxy::{Outcome, Proxy, run, xds};

/// Only a failing test waits this long, so it is generous enough for a busy machine.
pub const PATIENCE: Duration = Duration::from_secs(30);

pub fn project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// The files of a folder of the project that have this extension, by name.
pub fn files(folder: &str, extension: &str) -> Vec<PathBuf> {
    let entries = project(folder).read_dir().unwrap().map(|entry| entry.unwrap().path());
    let mut files: Vec<_> = entries.filter(|path| path.extension().is_some_and(|e| e == extension)).collect();
    assert!(!files.is_empty(), "{folder} holds no *.{extension}");
    files.sort();
    files
}

/// Runs `work` on a thread for each core, up to eight.
pub fn on_each_core(work: impl Fn() + Sync) {
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, usize::from).min(8) {
            scope.spawn(&work);
        }
    });
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "waited in vain until {what}");
        thread::sleep(Duration::from_millis(20));
    }
}
