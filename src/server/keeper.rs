//! Keeps the snapshot current as the policy files and the schema change.
//!
//! A change of the files interrupts all other work, and waits only briefly for the database. So a revocation holds
//! whatever is locked or down. What the database has not confirmed by then is closed, and is asked about again.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::{Instant, timeout_at};

use super::assignments::{self, Results};
use super::files::{Change, Folder, ticks};
use super::fit::{Fitted, fit, require_version};
use super::schema::Schema;
use super::verdicts::Verdicts;
use super::{Problem, closed};
use crate::access::{Keys, Roster, Rules};
use crate::policy::{self, Model};
use crate::session::{AuditLog, Recheck, Shared, Snapshot};
use crate::wire::Upstream;

const LICENCE_INTERVAL: Duration = Duration::from_millis(300);
const SCHEMA_INTERVAL: Duration = Duration::from_secs(1);
/// How long changed files wait for the database. Noticing them takes up to 0.6 s, and a revocation may take two.
const RELOAD_PATIENCE: Duration = Duration::from_millis(900);
const START_PATIENCE: Duration = Duration::from_secs(60);
const REFIT_PATIENCE: Duration = Duration::from_secs(4);
/// After a check of the schema that failed, statements do not wait for another so soon.
const FAILURE_PAUSE: Duration = Duration::from_secs(1);
/// How often the database is asked about SQL that it has not confirmed, and about files that it has rejected.
const CONFIRM_INTERVAL: Duration = Duration::from_millis(200);
const RETRY_INTERVAL: Duration = Duration::from_secs(3);

pub struct Keeper {
    schema: Schema,
    verdicts: Verdicts,
    fitted_at: Instant,
    failed_at: Option<Instant>,
    rejected: Option<Rejected>,
    /// The sessions that wait for the check at hand.
    waiting: Vec<Recheck>,
}

/// Valid files that do not fit the database, which may yet catch up with them.
struct Rejected {
    model: Arc<Model>,
    retry_at: Instant,
}

/// New files that fit, as far as the database has said.
struct Admitted {
    fitted: Fitted,
    results: Results,
}

impl Keeper {
    pub async fn start(model: Model, upstream: &Upstream) -> Result<(Self, Snapshot), Problem> {
        let schema = Schema::open(upstream).await?;
        require_version(&schema.catalog)?;
        let (verdicts, fitted_at, waiting) = (Verdicts::default(), Instant::now(), Vec::new());
        let mut keeper = Self { schema, verdicts, fitted_at, failed_at: None, rejected: None, waiting };
        let Admitted { fitted, results } =
            keeper.admit(Arc::new(model), None, upstream, Instant::now() + START_PATIENCE).await?;
        let roster = results.roster(&fitted.rules, None)?;
        let rules = fitted.rules.for_roster(&roster);
        keeper.verdicts = fitted.verdicts;
        assignments::log_conflicts(&roster, None);
        closed::log(&rules, None);
        Ok((keeper, Snapshot { generation: 1, rules, roster: Arc::new(roster) }))
    }

    pub async fn keep(
        mut self,
        mut folder: Folder,
        shared: &Shared,
        mut rechecks: UnboundedReceiver<Recheck>,
    ) -> Infallible {
        let files_and_schema = async {
            loop {
                let change = tokio::select! {
                    change = folder.change() => change,
                    never = self.follow_schema(shared, &mut rechecks) => match never {},
                };
                self.reload(shared, change).await;
            }
        };
        tokio::select! {
            never = files_and_schema => never,
            never = follow_licences(shared) => never,
            never = assignments::follow(shared) => never,
        }
    }

    async fn reload(&mut self, shared: &Shared, Change { files, is_hangup }: Change) {
        let deadline = Instant::now() + RELOAD_PATIENCE;
        shared.audit.iter().filter(|_| is_hangup).for_each(AuditLog::reopen);
        self.rejected = None;
        let reload = async {
            let model = Arc::new(policy::merge(&files?)?);
            self.rejected = Some(Rejected { model: model.clone(), retry_at: Instant::now() + RETRY_INTERVAL });
            // If this fails, the last known catalog serves.
            drop(timeout_at(deadline, self.schema.compare()).await);
            let admitted = self.admit(model, Some(&shared.snapshots.current().rules), &shared.upstream, deadline).await;
            self.take_up(shared, admitted?)
        };
        if let Err(problem) = reload.await {
            shared.metrics.reload_failures.inc();
            let problem = problem.render(false);
            tracing::error!("the policy files were not taken up, and the old ones stay in force\n{problem}");
        }
    }

    async fn admit(
        &mut self,
        model: Arc<Model>,
        earlier: Option<&Rules>,
        upstream: &Upstream,
        deadline: Instant,
    ) -> Result<Admitted, Problem> {
        let fitted = self.fit(model, earlier, deadline).await.admitted(earlier)?;
        let results = Results::fetch(&fitted.rules, upstream, deadline).await;
        Ok(Admitted { fitted, results })
    }

    async fn fit(&mut self, model: Arc<Model>, earlier: Option<&Rules>, deadline: Instant) -> Fitted {
        let (catalog, lost) = (self.schema.catalog.clone(), self.schema.lost.clone());
        let client = self.schema.impatient_client(deadline).await;
        let mut fitted = fit(model, &catalog, earlier, &self.verdicts, client, deadline).await;
        Arc::make_mut(&mut fitted.rules).doubts.lose_schema(lost.as_deref());
        fitted
    }

    fn take_up(&mut self, shared: &Shared, Admitted { fitted, results }: Admitted) -> Result<(), Problem> {
        let is_whole = results.failure().is_none();
        let roster = results.roster(&fitted.rules, Some(&shared.snapshots.current()))?;
        assignments::log_conflicts(&roster, None);
        publish(shared, fitted.rules, Arc::new(roster));
        (self.verdicts, self.rejected) = (fitted.verdicts, None);
        if !is_whole {
            drop(shared.snapshots.reassign());
        }
        shared.metrics.reloads.inc();
        tracing::info!("reloaded the policy files");
        Ok(())
    }

    /// It can be given up at any wait.
    async fn follow_schema(&mut self, shared: &Shared, rechecks: &mut UnboundedReceiver<Recheck>) -> Infallible {
        let mut ticks = ticks(SCHEMA_INTERVAL);
        loop {
            let is_due = tokio::select! {
                biased;
                _ = ticks.tick() => true,
                1.. = rechecks.recv_many(&mut self.waiting, usize::MAX) => {
                    self.failed_at.is_none_or(|time| time.elapsed() > FAILURE_PAUSE)
                }
            };
            if is_due {
                shared.snapshots.rechecking(self.check_schema(shared)).await;
                shared.metrics.database_up.set(self.failed_at.is_none().into());
            }
            self.waiting.clear();
            if self.failed_at.is_none() {
                self.retry(shared).await;
            }
        }
    }

    /// Returns how long the next check may be put off.
    async fn check_schema(&mut self, shared: &Shared) -> Duration {
        let compared = self.schema.compare().await;
        self.refit(shared).await;
        match compared {
            // Checks that no statement needs take a tenth of the time at most.
            Ok(cost) => {
                self.failed_at = None;
                cost * 9
            }
            Err(problem) => {
                if self.failed_at.replace(Instant::now()).is_none() {
                    tracing::warn!("cannot check the schema; {}", problem.render(false));
                }
                SCHEMA_INTERVAL * 5
            }
        }
    }

    /// Binds the files that are in force to the catalog again, if that may change anything.
    async fn refit(&mut self, shared: &Shared) {
        let earlier = shared.snapshots.current().rules.clone();
        let is_new = !Arc::ptr_eq(&earlier.catalog, &self.schema.catalog);
        let asks_again = earlier.doubts.awaits_database() && self.fitted_at.elapsed() > CONFIRM_INTERVAL;
        if !is_new && !asks_again && earlier.doubts.is_schema_lost() == self.schema.lost.is_some() {
            return;
        }
        let fitted = self.fit(earlier.model.clone(), Some(&earlier), Instant::now() + REFIT_PATIENCE).await;
        (self.verdicts, self.fitted_at) = (fitted.verdicts, Instant::now());
        let current = shared.snapshots.current();
        let rules = fitted.rules.for_roster(&current.roster);
        // Each snapshot empties the cache of rewrites.
        if is_new || rules.doubts != current.rules.doubts || rules.errors().len() != current.rules.errors().len() {
            publish(shared, rules, current.roster.clone());
        }
        if let Some(rejected) = self.rejected.as_mut().filter(|_| is_new) {
            rejected.retry_at = Instant::now();
        }
    }

    /// Files that have been found wrong come into force only once the database has confirmed all of them.
    async fn retry(&mut self, shared: &Shared) {
        let Some(rejected) = self.rejected.as_mut().filter(|it| it.retry_at <= Instant::now()) else { return };
        rejected.retry_at = Instant::now() + RETRY_INTERVAL;
        let (model, current) = (rejected.model.clone(), shared.snapshots.current());
        let admitted = self.admit(model, Some(&current.rules), &shared.upstream, Instant::now() + REFIT_PATIENCE).await;
        if let Some(admitted) = admitted.ok().filter(|it| !it.fitted.rules.doubts.awaits_database()) {
            drop(self.take_up(shared, admitted));
        }
    }
}

pub(super) fn publish(shared: &Shared, rules: Arc<Rules>, roster: Arc<Roster>) {
    let (rules, earlier) = (rules.for_roster(&roster), shared.snapshots.current());
    shared.snapshots.publish(rules.clone(), roster);
    closed::log(&rules, Some(&earlier.rules));
}

async fn follow_licences(shared: &Shared) -> Infallible {
    loop {
        tokio::time::sleep(LICENCE_INTERVAL).await;
        let (current, now) = (shared.snapshots.current(), chrono::Utc::now());
        if current.rules.keys.is_outdated(now) {
            let mut rules = Rules::clone(&current.rules);
            rules.keys = Keys::at(&rules.model, now);
            publish(shared, Arc::new(rules), current.roster.clone());
            tracing::warn!("a licence code has expired, and the configuration keys that depend on it are off");
        }
    }
}
