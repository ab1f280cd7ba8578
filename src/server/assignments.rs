//! Roles that follow the business data.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};
use tokio_postgres::Client;

use super::verdicts::{TOO_SLOW, is_passing};
use super::{Problem, keeper};
use crate::access::{Roster, Rules, Subject};
use crate::policy::Diagnostic;
use crate::rewrite::assignment_query;
use crate::session::{Shared, Snapshot};
use crate::wire::{Upstream, describe_error};

const TICK: Duration = Duration::from_millis(100);
/// A query that has failed runs again so soon, if its interval is longer.
const RETRY_INTERVAL: Duration = Duration::from_secs(2);
/// Runs that sessions ask for are so far apart, and take a fifth of the time at most.
const MIN_PAUSE: Duration = Duration::from_millis(200);
const PAUSE_PER_RUN: u32 = 4;

#[derive(Clone)]
struct Failure {
    cause: String,
    /// It is not the query's fault.
    is_passing: bool,
}

/// What each role assignment of new files has returned.
pub struct Results(BTreeMap<String, Result<BTreeSet<String>, Failure>>);

impl Failure {
    fn passing(cause: impl Into<String>) -> Self {
        Self { cause: cause.into(), is_passing: true }
    }
}

fn statement(rules: &Arc<Rules>, name: &str) -> Result<String, Failure> {
    let failure = |cause| Failure { cause, is_passing: rules.catalog.lacks_a_function_body() };
    let assignment = rules.model.role_assignments.get(name).ok_or_else(|| failure("it is not declared".into()))?;
    assignment_query(rules, &assignment.query).map(|it| it.sql().into()).map_err(|refusal| failure(refusal.message))
}

async fn users(rules: &Arc<Rules>, name: &str, client: &Client) -> Result<BTreeSet<String>, Failure> {
    let (subject, layerings) = (Subject::RoleAssignment(name.into()), rules.dependencies.layerings(&rules.catalog));
    if layerings.iter().any(|layering| layering.may_widen && *layering.subject == subject) {
        return Ok(BTreeSet::new());
    }
    let rows = client.query_typed(&statement(rules, name)?, &[]).await;
    let rows = rows.map_err(|error| Failure { cause: describe_error(&error), is_passing: is_passing(&error) })?;
    Ok(rows.iter().filter_map(|row| row.try_get(0).ok()).collect())
}

impl Results {
    /// Runs the queries on a connection of their own, which a slow one can keep after the deadline.
    pub async fn fetch(rules: &Arc<Rules>, upstream: &Upstream, deadline: Instant) -> Self {
        let names = rules.model.role_assignments.keys();
        if names.len() == 0 {
            return Self(BTreeMap::new());
        }
        match timeout_at(deadline, upstream.client()).await.unwrap_or_else(|_| Err(TOO_SLOW.into())) {
            Ok(client) => Self::run(rules, &client, deadline).await,
            Err(cause) => Self(names.map(|name| (name.clone(), Err(Failure::passing(&cause)))).collect()),
        }
    }

    pub async fn run(rules: &Arc<Rules>, client: &Client, deadline: Instant) -> Self {
        let mut results = BTreeMap::new();
        for name in rules.model.role_assignments.keys() {
            let result = timeout_at(deadline, users(rules, name, client)).await;
            results.insert(name.clone(), result.unwrap_or_else(|_| Err(Failure::passing(TOO_SLOW))));
        }
        Self(results)
    }

    /// The cause of the first failure.
    pub fn failure(&self) -> Option<String> {
        self.0.values().find_map(|result| Some(result.as_ref().err()?.cause.clone()))
    }

    /// A query that has failed keeps its result in the `current` snapshot, if it is the same there. Any other is an
    /// error, or is left without a result if the failure will pass.
    pub fn roster(self, rules: &Arc<Rules>, current: Option<&Snapshot>) -> Result<Roster, Problem> {
        let (mut roster, mut errors) = (Roster { model: rules.model.clone(), assigned: BTreeMap::new() }, Vec::new());
        for (name, result) in self.0 {
            let last = || {
                let sql = |rules| statement(rules, &name).map_err(|failure| failure.cause);
                let same = current.filter(|current| sql(&current.rules) == sql(rules))?;
                same.roster.assigned.get(&name).cloned()
            };
            match result.map(Arc::new).or_else(|failure| last().ok_or(failure)) {
                Ok(users) => drop(roster.assigned.insert(name, users)),
                Err(Failure { is_passing: true, .. }) => {}
                Err(Failure { cause, .. }) => {
                    let error = Diagnostic::error(format!("the query of role assignment `{name}` failed: {cause}"));
                    errors.extend(rules.model.role_assignments.get(&name).map(|it| error.at(&it.query.place)));
                }
            }
        }
        if errors.is_empty() { Ok(roster) } else { Err(errors.into()) }
    }
}

/// Runs each query at its interval, and all of them when a session meets an unknown user. They have a connection of
/// their own, so that a slow one holds up no check of the catalog.
pub async fn follow(shared: &Shared) -> Infallible {
    let mut requests = shared.snapshots.requests_to_reassign();
    let mut runner = Runner { shared, client: None, last_runs: HashMap::new() };
    let (mut catalog, mut rests_until) = (shared.snapshots.current().rules.catalog.clone(), Instant::now());
    loop {
        let mut waiting = Vec::new();
        tokio::select! {
            () = tokio::time::sleep(TICK) => {}
            _ = requests.recv_many(&mut waiting, usize::MAX), if rests_until <= Instant::now() => {}
        }
        let (current, start) = (shared.snapshots.current(), Instant::now());
        let earlier = std::mem::replace(&mut catalog, current.rules.catalog.clone());
        let sees_other_rows = !earlier.row_security().hides_the_same_as(catalog.row_security());
        runner.run(&current, sees_other_rows || !waiting.is_empty()).await;
        if !waiting.is_empty() {
            rests_until = Instant::now() + MIN_PAUSE.max(start.elapsed() * PAUSE_PER_RUN);
        }
    }
}

struct Runner<'a> {
    shared: &'a Shared,
    client: Option<Client>,
    /// When each query last ran, and whether it failed.
    last_runs: HashMap<String, (Instant, bool)>,
}

impl Runner<'_> {
    /// Runs the queries that are due, or `all`.
    async fn run(&mut self, Snapshot { rules, roster, .. }: &Snapshot, all: bool) {
        self.last_runs.retain(|name, _| rules.model.role_assignments.contains_key(name));
        for (name, assignment) in &rules.model.role_assignments {
            let (time, has_failed) = *self.last_runs.entry(name.clone()).or_insert((Instant::now(), false));
            let is_missing = has_failed || !roster.assigned.contains_key(name);
            let interval = if is_missing { assignment.every.min(RETRY_INTERVAL) } else { assignment.every };
            if !all && time.elapsed() < interval {
                continue;
            }
            let (start, result) = (Instant::now(), self.users(rules, name).await);
            self.last_runs.insert(name.clone(), (start, result.is_err()));
            match result {
                Ok(users) => self.publish(rules, name, users),
                Err(Failure { cause, .. }) if !has_failed => {
                    tracing::error!(?cause, "the query of role assignment {name} failed; its last result stands")
                }
                Err(_) => {}
            }
        }
    }

    async fn users(&mut self, rules: &Arc<Rules>, name: &str) -> Result<BTreeSet<String>, Failure> {
        let open = match self.client.take().filter(|client| !client.is_closed()) {
            Some(open) => open,
            None => self.shared.upstream.client().await.map_err(Failure::passing)?,
        };
        users(rules, name, self.client.insert(open)).await
    }

    fn publish(&self, asked_under: &Rules, name: &str, users: BTreeSet<String>) {
        let current = self.shared.snapshots.current();
        let is_news = current.roster.assigned.get(name).is_none_or(|known| **known != users);
        if is_news && Arc::ptr_eq(&current.rules.model, &asked_under.model) {
            tracing::info!(users = users.len(), "role assignment {name} has changed");
            let mut roster = Roster::clone(&current.roster);
            roster.assigned.insert(name.into(), Arc::new(users));
            log_conflicts(&roster, Some(&current.roster));
            keeper::publish(self.shared, current.rules.clone(), Arc::new(roster));
        }
    }
}

/// Logs each role that is withheld from a user, unless it already was `before`.
pub fn log_conflicts(roster: &Roster, before: Option<&Roster>) {
    let users = if roster.model.segregation_of_duties.is_empty() { BTreeSet::new() } else { roster.users() };
    for identity in users.into_iter().filter_map(|user| roster.identity(user)) {
        if before.and_then(|before| before.identity(&identity.user)).is_none_or(|old| old.withheld != identity.withheld)
        {
            identity.conflicts().for_each(|conflict| tracing::warn!("{conflict}"));
        }
    }
}
