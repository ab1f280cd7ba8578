//! Roles that follow the business data.

use std::collections::{BTreeSet, HashMap};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio_postgres::Client;

use crate::access::{Roster, Rules};
use crate::policy::RoleAssignment;
use crate::rewrite::assignment_query;
use crate::session::Shared;
use crate::wire::describe_error;

const TICK: Duration = Duration::from_millis(100);

pub async fn users(
    rules: &Arc<Rules>,
    assignment: &RoleAssignment,
    client: &Client,
) -> Result<BTreeSet<String>, String> {
    let query = assignment_query(rules, &assignment.query).map_err(|refusal| refusal.message)?;
    let rows = client.query_typed(query.sql(), &[]).await.map_err(|error| describe_error(&error))?;
    Ok(rows.iter().filter_map(|row| row.try_get(0).ok()).collect())
}

/// Runs each query at its interval, on a connection of its own, so that a slow one holds up no check of the catalog.
pub async fn follow(shared: &Shared) -> Infallible {
    let (mut client, mut last_runs) = (None::<Client>, HashMap::<String, Instant>::new());
    loop {
        tokio::time::sleep(TICK).await;
        let rules = shared.snapshots.current().rules.clone();
        last_runs.retain(|name, _| rules.model.role_assignments.contains_key(name));
        for (name, assignment) in &rules.model.role_assignments {
            let last_run = last_runs.entry(name.clone()).or_insert_with(Instant::now);
            if last_run.elapsed() < assignment.every {
                continue;
            }
            *last_run = Instant::now();
            let result = async {
                let open = match client.take().filter(|client| !client.is_closed()) {
                    Some(open) => open,
                    None => shared.upstream.client().await?,
                };
                users(&rules, assignment, client.insert(open)).await
            };
            match result.await {
                Ok(users) => publish(shared, &rules, name, users),
                Err(cause) => {
                    tracing::error!(?cause, "the query of role assignment {name} failed; its last result stands")
                }
            }
        }
    }
}

fn publish(shared: &Shared, asked_under: &Rules, name: &str, users: BTreeSet<String>) {
    let current = shared.snapshots.current();
    let is_news = current.roster.assigned.get(name).is_none_or(|known| **known != users);
    if is_news && Arc::ptr_eq(&current.rules.model, &asked_under.model) {
        tracing::info!(users = users.len(), "role assignment {name} has changed");
        let mut roster = Roster::clone(&current.roster);
        roster.assigned.insert(name.into(), Arc::new(users));
        log_conflicts(&roster, Some(&current.roster));
        shared.snapshots.publish(current.rules.clone(), Arc::new(roster));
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
