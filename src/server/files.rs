//! Notices that the policy files have changed.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::{Interval, MissedTickBehavior};

use super::Problem;
use crate::policy::{self, Diagnostic, SourceFile};

const INTERVAL: Duration = Duration::from_millis(300);

type Files = Vec<Arc<SourceFile>>;

pub struct Folder {
    path: PathBuf,
    ticks: Interval,
    hangups: Signal,
    /// The files that were last handed out, and those that the last look found. `None` is unreadable.
    tried: Option<Files>,
    seen: Option<Files>,
}

pub struct Change {
    pub files: Result<Files, Vec<Diagnostic>>,
    pub is_hangup: bool,
}

pub fn hangups() -> Result<Signal, Problem> {
    signal(SignalKind::hangup()).map_err(|error| format!("cannot listen for SIGHUP: {error}").into())
}

pub fn ticks(period: Duration) -> Interval {
    let mut ticks = tokio::time::interval(period);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    ticks
}

impl Folder {
    pub fn new(path: PathBuf, loaded: Files, hangups: Signal) -> Self {
        Self { path, ticks: ticks(INTERVAL), hangups, tried: Some(loaded.clone()), seen: Some(loaded) }
    }

    /// Waits for other files, or for SIGHUP.
    pub async fn change(&mut self) -> Change {
        loop {
            let is_hangup = tokio::select! {
                _ = self.ticks.tick() => false,
                _ = self.hangups.recv() => true,
            };
            let files = policy::read_folder(&self.path);
            let before = std::mem::replace(&mut self.seen, files.as_ref().ok().cloned());
            // A file that is being written can be valid and lack a policy, so the files must be the same twice in a row.
            if is_hangup || self.seen == before && self.seen != self.tried {
                self.tried.clone_from(&self.seen);
                return Change { files, is_hangup };
            }
        }
    }
}
