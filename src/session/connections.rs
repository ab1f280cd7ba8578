//! Whose each connection of this instance is, so that a user can see and signal their own.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use serde_json::{Map, Value};

use super::{Session, Step};
use crate::rewrite::{Connections, Enforced, Setting, Touched};
use crate::wire::Malformed;

/// As PostgreSQL's `track_activity_query_size` is by default.
const MAX_QUERY_BYTES: usize = 1023;

/// What a session lets the others know.
#[derive(Default)]
pub struct Activity(Mutex<Facts>);

#[derive(Default, Clone)]
struct Facts {
    process: i32,
    /// Whose its last statement was. `None` if that may have named the next user.
    user: Option<String>,
    /// How often that has changed.
    turn: u64,
    /// It has acted for someone other than its login, and so may again by the time that a signal arrives.
    is_shared: bool,
    /// As the client wrote it.
    query: String,
}

impl Activity {
    fn facts(&self) -> MutexGuard<'_, Facts> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Session {
    /// Notes the statement that is about to run, or the start of the session.
    pub(super) fn note_activity(&self, statement: Option<&Enforced>) {
        let (text, touches) = statement.map_or(("", Touched::default()), |it| (it.source(), it.effects().touches));
        let changes_user = touches != Touched::ALL && touches.has(Setting::UserId.into());
        let acting = &self.state.environment.rights.identity.user;
        let (user, mut facts) = (Some(acting).filter(|_| !changes_user), self.bell.activity.facts());
        if facts.user.as_ref() != user {
            (facts.user, facts.turn) = (user.cloned(), facts.turn + 1);
        }
        facts.process = self.key.first_chunk().copied().map_or(0, i32::from_be_bytes);
        facts.is_shared |= *acting != self.state.acting.proof.user;
        facts.query.clear();
        facts.query += shortened(text);
    }

    /// Reads the acting user's rows of `pg_stat_activity` into the environment, for `statement`.
    pub(super) async fn list_connections(&mut self, statement: &Enforced) -> Step {
        let user = Some(self.state.environment.rights.identity.user.clone());
        let facts = self.shared.snapshots.bells().into_iter().filter_map(|bell| {
            let facts = Some(bell.activity.facts()).filter(|facts| facts.user == user)?.clone();
            Some((bell, facts))
        });
        let mut own: Vec<_> = facts.collect();
        let processes: Vec<_> = own.iter().map(|(_, facts)| facts.process).collect();
        let [_, answer] = self.run_own(Connections::survey(&processes)).await?;
        let rows = answer.decoded().and_then(|json| serde_json::from_str::<Vec<Map<String, Value>>>(&json).ok());
        let mut rows = rows.ok_or(Malformed("the database described its connections in an unknown way"))?;
        // The row of one that has changed hands meanwhile may be the next user's.
        own.retain(|(bell, facts)| bell.activity.facts().turn == facts.turn);

        let mut processes = Map::from_iter([(String::new(), 0.into())]);
        rows.retain_mut(|row| {
            let process = row.get("pid").cloned().unwrap_or_default();
            let (query, may_signal) = match own.iter().find(|(_, facts)| process == facts.process) {
                _ if row.get("is_asking") == Some(&true.into()) => (shortened(statement.source()), true),
                Some((_, facts)) => (facts.query.as_str(), !facts.is_shared),
                None => return false,
            };
            row.insert("query".into(), query.into());
            processes.extend(may_signal.then(|| (process.to_string(), process)));
            true
        });
        let [rows, processes] = [Value::from(rows), processes.into()].map(|json| json.to_string());
        self.state.acting.particulars.connections = Some(Arc::new(Connections { rows, processes }));
        self.state.rebuild();
        Ok(())
    }
}

fn shortened(text: &str) -> &str {
    text.get(..text.floor_char_boundary(MAX_QUERY_BYTES)).unwrap_or_default()
}
