//! Keeps the snapshot current as the policy files and the schema change.

use std::convert::Infallible;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::MissedTickBehavior;
use tokio_postgres::Client;

use super::fit::{Loaded, admit, fit};
use super::{Problem, assignments};
use crate::access::{Keys, Rules};
use crate::catalog;
use crate::policy::{self, SourceFile};
use crate::session::{AuditLog, Recheck, Shared};

const FILE_INTERVAL: Duration = Duration::from_millis(300);
const SCHEMA_INTERVAL: Duration = Duration::from_secs(1);
/// After a check of the schema that failed, statements do not wait for another so soon.
const FAILURE_PAUSE: Duration = Duration::from_secs(1);

type Files = Vec<Arc<SourceFile>>;

struct Keeper {
    folder: PathBuf,
    shared: Arc<Shared>,
    client: Client,
    /// The files that were last loaded or rejected, and those that the last look found. `None` is unreadable.
    tried: Option<Files>,
    seen: Option<Files>,
    /// The rejected files did not fit the schema, which may yet catch up with them.
    awaits_schema: bool,
    activity: String,
    fingerprint: String,
    failed_at: Option<Instant>,
}

pub fn hangups() -> Result<Signal, Problem> {
    signal(SignalKind::hangup()).map_err(|error| format!("cannot listen for SIGHUP: {error}").into())
}

pub async fn keep(
    folder: PathBuf,
    loaded: Loaded,
    shared: Arc<Shared>,
    rechecks: UnboundedReceiver<Recheck>,
    hangups: Signal,
) -> Infallible {
    let Loaded { files, fingerprint, client, rules, roster } = loaded;
    drop((rules, roster));
    let (tried, seen) = (Some(files.clone()), Some(files));
    let keeper = Keeper {
        folder,
        shared: shared.clone(),
        client,
        tried,
        seen,
        awaits_schema: false,
        activity: String::new(),
        fingerprint,
        failed_at: None,
    };
    tokio::select! {
        never = keeper.run(rechecks, hangups) => never,
        never = assignments::follow(&shared) => never,
    }
}

impl Keeper {
    async fn run(mut self, mut rechecks: UnboundedReceiver<Recheck>, mut hangups: Signal) -> Infallible {
        let [mut file_ticks, mut schema_ticks] = [FILE_INTERVAL, SCHEMA_INTERVAL].map(|period| {
            let mut ticks = tokio::time::interval(period);
            ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
            ticks
        });
        let mut waiting = Vec::new();
        loop {
            tokio::select! {
                1.. = rechecks.recv_many(&mut waiting, usize::MAX) => {
                    if self.failed_at.is_none_or(|time| time.elapsed() > FAILURE_PAUSE) {
                        self.check_schema().await;
                    }
                    waiting.clear();
                }
                _ = schema_ticks.tick() => self.check_schema().await,
                _ = file_ticks.tick() => {
                    self.check_licences();
                    self.check_files().await;
                }
                _ = hangups.recv() => {
                    self.shared.audit.iter().for_each(AuditLog::reopen);
                    self.reload().await;
                }
            }
        }
    }

    fn check_licences(&self) {
        let (current, now) = (self.shared.snapshots.current(), chrono::Utc::now());
        if current.rules.keys.is_outdated(now) {
            let mut rules = Rules::clone(&current.rules);
            rules.keys = Keys::at(&rules.model, now);
            self.shared.snapshots.publish(Arc::new(rules), current.roster.clone());
            tracing::warn!("a licence code has expired, and the configuration keys that depend on it are off");
        }
    }

    /// A file that is being written can be valid and lack a policy, so the files must be the same twice in a row.
    async fn check_files(&mut self) {
        let files = policy::read_folder(&self.folder).ok();
        if files != self.seen {
            self.seen = files;
        } else if files != self.tried {
            self.reload().await;
        }
    }

    async fn reload(&mut self) {
        self.awaits_schema = false;
        match self.try_reload().await {
            Ok(()) => {
                self.shared.metrics.reloads.inc();
                tracing::info!("reloaded the policy files");
            }
            Err(problem) => {
                self.shared.metrics.reload_failures.inc();
                tracing::error!(
                    "the policy files were not taken up, and the old ones stay in force\n{}",
                    problem.render(false)
                );
                self.awaits_schema |= matches!(problem, Problem::Other(_));
            }
        }
    }

    async fn try_reload(&mut self) -> Result<(), Problem> {
        let files = policy::read_folder(&self.folder);
        self.tried = files.as_ref().ok().cloned();
        let model = Arc::new(policy::merge(&files?)?);
        self.compare_schema().await?;
        let current = self.shared.snapshots.current();
        self.awaits_schema = true;
        let (rules, roster) = admit(model, current.rules.catalog.clone(), Some(&current.rules), &self.client).await?;
        self.awaits_schema = false;
        self.shared.snapshots.publish(rules, roster);
        Ok(())
    }

    async fn check_schema(&mut self) {
        let (shared, before, had_failed) = (self.shared.clone(), self.fingerprint.clone(), self.failed_at.is_some());
        let compare = async {
            match self.compare_schema().await {
                // Checks that no statement needs take a tenth of the time at most.
                Ok(cost) => {
                    self.failed_at = None;
                    cost * 9
                }
                Err(problem) => {
                    if self.failed_at.replace(Instant::now()).is_none() {
                        tracing::warn!(
                            "cannot check the schema, so the last known one stands; {}",
                            problem.render(false)
                        );
                    }
                    SCHEMA_INTERVAL * 5
                }
            }
        };
        shared.snapshots.rechecking(compare).await;
        shared.metrics.database_up.set(self.failed_at.is_none().into());
        if self.awaits_schema && self.failed_at.is_none() && (had_failed || self.fingerprint != before) {
            self.reload().await;
        }
    }

    /// Takes up any change of the schema. Returns how long it takes to see that there is none.
    async fn compare_schema(&mut self) -> Result<Duration, Problem> {
        if self.client.is_closed() {
            self.client = self.shared.upstream.client().await?;
            self.activity.clear();
        }
        let start = Instant::now();
        let activity = catalog::activity(&self.client).await?;
        if activity == self.activity {
            return Ok(start.elapsed());
        }
        let fingerprint = catalog::fingerprint(&self.client).await?;
        let cost = start.elapsed();
        if fingerprint != self.fingerprint {
            let catalog = Arc::new(catalog::load(&mut self.client).await?);
            let earlier = self.shared.snapshots.current().rules.clone();
            let rules = fit(earlier.model.clone(), catalog, Some(&earlier), &self.client).await?;
            let render = |rules: &Rules| policy::render(&rules.errors(), false);
            if !rules.errors().is_empty() && render(&rules) != render(&earlier) {
                tracing::error!(
                    "the policy files no longer fit the schema, and the tables concerned are closed\n{}",
                    render(&rules)
                );
            }
            self.shared.snapshots.publish(rules, self.shared.snapshots.current().roster.clone());
            self.fingerprint = fingerprint;
        }
        self.activity = activity;
        Ok(cost)
    }
}
