//! The connection's prepared statements, and what running a statement does to them.
//!
//! A prepared statement keeps its client's text, and is rewritten again whenever the environment has changed.

use std::borrow::Cow;
use std::sync::Arc;

use super::enforce::quick_tokens;
use super::names::Statement;
use super::own::OWN_NAME;
use super::portals::CursorUse;
use super::settings::is_control;
use super::{Session, Step, Stop};
use crate::catalog::Oid;
use crate::rewrite::{Action, Enforced, Prepared, Refusal, token};
use crate::wire::backend;

impl Session {
    /// The prepared statement `name`, once it is certain whether the database has it.
    async fn settled(&mut self, name: &str) -> Step<Option<&Statement>> {
        if self.names.statements.get(name).is_some_and(|statement| self.queue.is_unanswered(statement.batch)) {
            self.outcome().await?;
        }
        Ok(self.names.statements.get(name))
    }

    pub(super) async fn prepared(&mut self, name: &str) -> Step<Statement> {
        match self.settled(name).await?.cloned() {
            Some(statement) => Ok(statement),
            None => Err(self.refuse(&Refusal::no_such_statement(name)).await),
        }
    }

    /// Fails unless there is a prepared statement `name` for a Bind or a Describe.
    pub(super) async fn require_prepared(&mut self, name: &str) -> Step {
        // One that is missing comes back if its Close is skipped.
        if !self.names.statements.contains_key(name) {
            Box::pin(self.outcome()).await?;
        }
        match self.settled(name).await? {
            Some(_) => Ok(()),
            None => Err(Box::pin(self.refuse_missing(Refusal::no_such_statement(name))).await),
        }
    }

    /// Fails unless another statement can be prepared under `name`.
    pub(super) async fn require_free(&mut self, name: &str) -> Step {
        let refusal = match !name.is_empty() && self.settled(name).await?.is_some() {
            true => Refusal::new("42P05", format!("prepared statement \"{name}\" already exists")),
            false if name.as_bytes() == OWN_NAME => Refusal::new("42939", "this name of a statement is reserved"),
            false if name.is_empty() || self.names.statements.len() < self.shared.limits.prepared_statements => {
                return Ok(());
            }
            false => return Err(Box::pin(self.refuse_one_more("prepared statements")).await),
        };
        Err(Box::pin(self.refuse(&refusal)).await)
    }

    pub(super) async fn refuse_one_more(&mut self, what: &str) -> Stop {
        let refusal = Refusal::new("53400", format!("the connection has too many {what}"));
        self.refuse(&refusal.hint("Close some, or raise the proxy's --max-prepared-statements.")).await
    }

    /// Returns what had the name before.
    pub(super) fn remember(
        &mut self,
        name: &str,
        source: Prepared,
        enforced: &Arc<Enforced>,
        digest: Option<u128>,
    ) -> Option<Statement> {
        let statement =
            Statement { source, enforced: enforced.clone(), is_lost: false, digest, batch: self.queue.batches_sent };
        self.names.statements.insert(name.into(), statement)
    }

    /// The prepared statement `name`, which the database then holds as the current environment has it.
    pub(super) async fn current(&mut self, name: &str) -> Step<Arc<Enforced>> {
        if self.settled(name).await?.is_none_or(|statement| is_control(&statement.enforced)) {
            self.update_before_control().await?
        } else {
            self.update_environment().await?
        }
        match self.names.statements.get(name) {
            Some(statement) if statement.digest == Some(self.state.environment.digest) && !statement.is_lost => {
                Ok(statement.enforced.clone())
            }
            _ => Box::pin(self.prepare_again(name)).await,
        }
    }

    /// The same for a statement that is about to run.
    pub(super) async fn runnable(&mut self, name: &str) -> Step<Arc<Enforced>> {
        loop {
            let statement = self.current(name).await?;
            if !self.has_premises(&statement) || Box::pin(self.confirm(&statement)).await? {
                return Ok(statement);
            }
        }
    }

    async fn prepare_again(&mut self, name: &str) -> Step<Arc<Enforced>> {
        // Its own Parse may still be under way, and may fail.
        self.outcome().await?;
        let Statement { source, enforced: before, is_lost, .. } = self.prepared(name).await?;
        let (enforced, digest) = self.enforce(&source.text, quick_tokens(&source.text).as_ref(), &source.types).await?;
        if is_lost || enforced.sql() != before.sql() {
            let types = self.upstream_types(&enforced, &source.types).await?;
            self.replace(name, &enforced, &types).await?;
        }
        self.remember(name, source, &enforced, Some(digest));
        Ok(enforced)
    }

    /// Has the database hold `statement` under `name`. If that fails, it holds nothing there.
    async fn replace(&mut self, name: &str, statement: &Arc<Enforced>, types: &[Oid]) -> Step {
        let encoded = self.state.encoding.encode_lossily(name);
        // Under any other name, the old statement would stay in place with the old rights.
        if self.state.encoding.decode(&encoded).is_none_or(|decoded| decoded != name) {
            let message = "the name of the prepared statement has no equivalent in the client encoding";
            return Err(self.refuse(&Refusal::new("22P05", message).hint("Prepare it under another name.")).await);
        }
        self.names.statements.entry(name.into()).and_modify(|statement| statement.is_lost = true);
        self.parse_own(&encoded, statement, types);
        self.finish_own().await.map(drop)
    }

    /// The types to declare when `statement` is prepared.
    pub(super) async fn upstream_types<'t>(
        &mut self,
        statement: &Enforced,
        declared: &'t [Oid],
    ) -> Step<Cow<'t, [Oid]>> {
        match &statement.effects().action {
            Action::Generated(real) => Box::pin(self.describe_own(real, declared)).await.map(Cow::Owned),
            _ => Ok(declared.into()),
        }
    }

    /// The statement whose effects `statement` has, and whether its rows are hidden from the client. For EXECUTE that
    /// is the prepared one, brought up to date.
    pub(super) async fn effective(&mut self, statement: &Arc<Enforced>) -> Step<(Arc<Enforced>, bool)> {
        let Action::Execute { name, explained } = &statement.effects().action else {
            return Ok((statement.clone(), statement.effects().hides_rows));
        };
        let target = Box::pin(self.runnable(name)).await?;
        if !matches!(target.effects().action, Action::Plain | Action::Generated(_)) {
            return Err(Box::pin(self.refuse(&Refusal::unsupported(
                "EXECUTE can only run a query or a write",
                "Send the statement itself.",
            )))
            .await);
        }
        // Its arguments would not be checked, and a ticket in its text is an earlier user's.
        if !token::places(target.source()).is_empty() {
            return Err(Box::pin(self.refuse(&token::misplaced())).await);
        }
        let hides_rows = target.effects().hides_rows && !explained;
        Ok((target, hides_rows))
    }

    /// Whether the rows of `statement` are hidden from the client. An EXECUTE finds its statement only when it runs.
    pub(super) async fn hides_rows(&mut self, statement: &Arc<Enforced>) -> Step<bool> {
        match &statement.effects().action {
            Action::Execute { name, .. } if self.settled(name).await?.is_none() => Ok(false),
            _ => Ok(self.effective(statement).await?.1 || self.fetches_hidden_rows(statement).await?),
        }
    }

    /// Whether the session can go on to the next message as soon as `statement` has been sent.
    pub(super) fn needs_no_follow_up(&self, statement: &Enforced, effective: &Enforced) -> bool {
        use Action::*;
        let is_simple = match statement.effects().action {
            Plain | Transaction(_) | Execute { .. } | DiscardTemporary | ChangeSchema | Generated(_) => true,
            CopyIn | StagedCopy(_) | Prepare { .. } | Deallocate(_) | DiscardAll | CreateTemporary(_) => false,
        };
        let sets_blindly = statement.effects().sets_blindly || effective.effects().sets_blindly;
        is_simple && !sets_blindly && !self.may_name_portal(effective)
    }

    /// Does what must come before `statement` is run.
    pub(super) async fn before_run(&mut self, statement: &Enforced, effective: &Enforced) -> Step {
        if let Some(CursorUse::Runs(name)) = self.cursor_use(effective).await? {
            self.before_fetch(&name).await?;
        }
        match &statement.effects().action {
            Action::Prepare { name, .. } => self.require_free(name).await,
            // To the client it still exists, so the database needs something to remove.
            Action::Deallocate(Some(name)) if self.names.statements.get(name).is_some_and(|it| it.is_lost) => {
                self.replace(name, &Arc::new(Enforced::begin()), &[]).await
            }
            Action::StagedCopy(staging) => self.run_own([staging.create.clone()]).await.map(drop),
            Action::CreateTemporary(_) => self.before_create().await,
            _ => Ok(()),
        }
    }

    /// Waits for a statement that has been sent, and does what must follow it.
    pub(super) async fn after_run(&mut self, statement: &Enforced, effective: &Enforced) -> Step {
        self.outcome().await?;
        if let Some(CursorUse::Frees(name)) = self.cursor_use(effective).await? {
            self.free_portal(&name);
        }
        match &statement.effects().action {
            Action::Prepare { name, prepared, query } => drop(self.remember(name, prepared.clone(), query, None)),
            Action::CreateTemporary(name) => self.after_create(name).await?,
            Action::Deallocate(Some(name)) => drop(self.names.statements.remove(name)),
            Action::Deallocate(None) => self.names.statements.retain(|name, _| name.is_empty()),
            Action::DiscardAll => {
                self.names.statements.retain(|name, _| name.is_empty());
                // It has committed, so the proxy's next statements need not become part of the client's transaction.
                self.queue.is_batch_open = false;
            }
            Action::StagedCopy(staging) => {
                self.send_own(staging.insert.clone(), true);
                self.send_own(staging.drop.clone(), false);
                let inserted = self.finish_own().await?.into_iter().next().unwrap_or_default().tag;
                backend::command_complete(&mut self.client.output, &inserted.replace("INSERT 0", "COPY"));
            }
            _ => {}
        }
        if statement.effects().sets_blindly || effective.effects().sets_blindly {
            self.verify_settings().await?;
        }
        Ok(())
    }
}
