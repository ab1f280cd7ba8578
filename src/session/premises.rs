//! Confirms what the rules of a statement take for granted, just before it runs. Most rules take nothing.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use super::{Session, Step};
use crate::catalog::Oid;
use crate::policy::{Place, SourceFile, Sql};
use crate::rewrite::{Action, Enforced, Refusal, assignment_query};
use crate::sql::parse_statement;

const MAX_QUESTIONS: usize = 32;

/// The last queries that the session has made for itself, by their text.
#[derive(Default)]
pub struct Questions(HashMap<String, Enforced>);

impl Session {
    pub(super) fn has_premises(&self, statement: &Enforced) -> bool {
        let rights = &self.state.environment.rights;
        let mut premises = rights.rules.premises.of(&statement.effects().policies, statement.sql());
        (statement.schema_question().is_some()
            || statement.reads_connections()
            || premises.any(|premise| !premise.whole_tables.is_empty() || self.may_have_stale_fills()))
            && !rights.is_administrator()
            && !matches!(statement.effects().action, Action::Transaction(_))
    }

    /// Returns whether `statement` may run. If not, the environment has changed, and it must be rewritten.
    pub(super) async fn confirm(&mut self, statement: &Enforced) -> Step<bool> {
        self.audit_text(statement.source());
        let environment = self.state.environment.clone();
        if statement.reads_connections() && !std::mem::replace(&mut self.state.has_listed_connections, true) {
            return self.list_connections(statement).await.map(|()| false);
        }
        if let Some(question) = statement.schema_question() {
            let [answer] = self.run_own([question.clone()]).await?;
            if answer.values().next() != Some("t") {
                self.recheck().await?;
            }
            // If the catalog is still the same, the statement fails by itself.
            if environment.digest != self.state.environment.digest {
                return Ok(false);
            }
        }
        let premises =
            Vec::from_iter(environment.rights.rules.premises.of(&statement.effects().policies, statement.sql()));
        if premises.iter().any(|premise| premise.follows_settings) && self.drop_stale_fills().await? {
            return Ok(false);
        }
        let tables = BTreeSet::from_iter(premises.iter().flat_map(|premise| &premise.whole_tables).copied());
        if tables.is_empty() || !self.is_any_secured(&tables).await? {
            return Ok(true);
        }
        // A construct may have been filled from such a table.
        self.state.forget_fills();
        self.recheck().await?;
        if !Arc::ptr_eq(&environment.rights.rules.catalog, &self.state.environment.rights.rules.catalog) {
            return Ok(false);
        }
        let message = "the table is closed, because native row security now hides rows of a table that its rules read";
        let hint = "`xds check --upstream` names that table, and what to grant.";
        Err(self.refuse(&Refusal::denied(message, hint)).await)
    }

    /// `statement`, which is the rewrite of `text`, or a newer rewrite.
    pub(super) async fn confirmed(&mut self, mut statement: Arc<Enforced>, text: &str) -> Step<Arc<Enforced>> {
        while self.has_premises(&statement) && !self.confirm(&statement).await? {
            statement = self.enforce(text, super::enforce::quick_tokens(text).as_ref(), &[]).await?.0;
        }
        Ok(statement)
    }

    async fn is_any_secured(&mut self, tables: &BTreeSet<Oid>) -> Step<bool> {
        let tests = tables.iter().map(|oid| format!("pg_catalog.row_security_active('{oid}'::pg_catalog.oid)"));
        Ok(self.ask(format!("SELECT {}", Vec::from_iter(tests).join(" OR "))).await? != "false")
    }

    /// The one value of a query of the proxy's own, as text. Every name in it must have its schema.
    pub(super) async fn ask(&mut self, query: String) -> Step<String> {
        let statement = match self.state.questions.0.get(&query).cloned().map_or_else(|| self.question(&query), Ok) {
            Ok(statement) => statement,
            Err(refusal) => return Err(self.refuse(&refusal).await),
        };
        let known = &mut self.state.questions.0;
        if known.len() >= MAX_QUESTIONS {
            known.clear();
        }
        known.entry(query).or_insert_with(|| statement.clone());
        let [answer] = self.run_own([statement]).await?;
        Ok(answer.values().next().unwrap_or_default().into())
    }

    /// Like a role assignment's query, it is trusted SQL with one column.
    fn question(&self, query: &str) -> Result<Enforced, Refusal> {
        let tree = parse_statement(query).map_err(|error| Refusal::new("XX000", error.0))?;
        let place = Place { file: Arc::new(SourceFile { path: "xds".into(), text: query.into() }), span: 0..0 };
        assignment_query(&self.state.environment.rights.rules, &Sql { text: query.into(), tree, place })
    }
}
