//! Portals, and the SQL that can name one: to the database, a portal and a cursor are the same thing.

use std::sync::Arc;

use super::enforce::aside;
use super::names::Portal;
use super::settings::is_control;
use super::{Session, Step};
use crate::rewrite::{Action, Enforced, Refusal};
use crate::sql::{Kind, literal, parse_statement};

/// What a statement does with a cursor's name.
pub enum CursorUse {
    /// FETCH or MOVE.
    Runs(String),
    /// DECLARE or CLOSE, after which no portal of the protocol has the name. CLOSE ALL has an empty one.
    Frees(String),
}

impl Session {
    /// The statement in a portal. A change of user since it was bound closes it first.
    pub(super) async fn portal(&mut self, name: &str) -> Step<Option<Arc<Enforced>>> {
        // One that is missing comes back if its Close is skipped.
        if self.names.portals.get(name).is_none_or(|portal| self.queue.is_unanswered(portal.batch)) {
            self.outcome().await?;
        }
        if !self.names.portals.get(name).is_some_and(|portal| is_control(&portal.statement)) {
            self.update_environment().await?;
        }
        Ok(self.names.portals.get(name).map(|portal| portal.statement.clone()))
    }

    pub(super) async fn require_room_for_portal(&mut self, name: &str) -> Step {
        let is_full = |session: &Self| session.names.portals.len() >= session.shared.limits.prepared_statements;
        if name.is_empty() || !is_full(self) {
            return Ok(());
        }
        // A transaction that ends earlier in the pipeline takes its portals with it.
        self.outcome().await?;
        if is_full(self) { Err(Box::pin(self.refuse_one_more("portals")).await) } else { Ok(()) }
    }

    pub(super) fn may_name_portal(&self, statement: &Enforced) -> bool {
        let starts_with = |word: &str| {
            statement.sql().trim_start().get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word))
        };
        self.names.has_named_portals && ["FETCH", "MOVE", "DECLARE", "CLOSE"].into_iter().any(starts_with)
    }

    pub(super) async fn cursor_use(&mut self, statement: &Enforced) -> Step<Option<CursorUse>> {
        if !self.may_name_portal(statement) {
            return Ok(None);
        }
        let sql = statement.sql().to_owned();
        let found = aside(move || {
            Ok(match parse_statement(&sql)?.node {
                Some(Kind::FetchStmt(fetch)) => Some(CursorUse::Runs(fetch.portalname)),
                Some(Kind::DeclareCursorStmt(declare)) => Some(CursorUse::Frees(declare.portalname)),
                Some(Kind::ClosePortalStmt(close)) => Some(CursorUse::Frees(close.portalname)),
                _ => None,
            })
        });
        match found.await {
            Ok(found) => Ok(found),
            Err(failure) => Err(self.report(failure, statement.source()).await),
        }
    }

    /// Whether `statement` fetches from a portal whose rows are only there to be checked.
    pub(super) async fn fetches_hidden_rows(&mut self, statement: &Enforced) -> Step<bool> {
        let hides_rows = |portal: &Portal| portal.statement.effects().hides_rows;
        if !self.may_name_portal(statement) || !self.names.portals.values().any(hides_rows) {
            return Ok(false);
        }
        let found = Box::pin(self.cursor_use(statement)).await?;
        Ok(matches!(found, Some(CursorUse::Runs(name)) if self.names.portals.get(&name).is_some_and(hides_rows)))
    }

    /// FETCH and MOVE run a portal's statement without an Execute. So that goes on record here, and must be one after
    /// which the session has nothing to do.
    pub(super) async fn before_fetch(&mut self, name: &str) -> Step {
        self.outcome().await?;
        let Some(statement) = self.portal(name).await? else { return Ok(()) };
        let effects = statement.effects();
        let is_plain = matches!(effects.action, Action::Plain | Action::Generated(_))
            && effects.touches.is_empty()
            && !(effects.flushes_constructs || effects.hides_rows || self.may_name_portal(&statement));
        if is_plain {
            return self.admit(&statement, &statement).await;
        }
        // A chained commit, DISCARD ALL or a rollback to a savepoint may have dropped it, which the database then says.
        let listed = format!("SELECT FROM pg_catalog.pg_cursors WHERE name OPERATOR(pg_catalog.=) {}", literal(name));
        if self.ask(format!("SELECT EXISTS ({listed})")).await? == "false" {
            self.free_portal(name);
            return Ok(());
        }
        let message = format!("FETCH and MOVE cannot run portal \"{name}\"");
        Err(self.refuse(&Refusal::unsupported(message, "Run it with an Execute message.")).await)
    }

    pub(super) fn free_portal(&mut self, name: &str) {
        self.names.portals.retain(|own, _| own != name && !name.is_empty());
    }
}
