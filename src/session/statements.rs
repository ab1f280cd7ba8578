//! The connection's prepared statements and portals, and what running a statement does to them.
//!
//! A prepared statement keeps its client's text, and is rewritten again whenever the environment has changed.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::Arc;

use super::enforce::quick_tokens;
use super::own::OWN_NAME;
use super::{Session, Step};
use crate::catalog::Oid;
use crate::rewrite::{Action, Enforced, Prepared, Refusal};
use crate::wire::{Malformed, backend};

#[derive(Default)]
pub struct Statements {
    prepared: BTreeMap<String, Statement>,
    /// Each with the batch that bound it.
    portals: BTreeMap<String, (Arc<Enforced>, u64)>,
}

#[derive(Clone)]
pub struct Statement {
    pub source: Prepared,
    /// What the database holds under its name, unless `is_lost`.
    pub enforced: Arc<Enforced>,
    is_lost: bool,
    /// Of the environment that it was rewritten for.
    digest: Option<u128>,
    /// The batch that prepared it. Until that is answered, the database may never have seen it.
    batch: u64,
}

/// A change that is made when its message is sent, so that a pipeline need not wait.
pub enum Undo {
    /// With the batch of the message.
    Parse(String, u64),
    Bind(String, u64),
    Close(String, Box<Statement>),
}

impl Statements {
    pub fn portal(&self, name: &str) -> Option<&Arc<Enforced>> {
        self.portals.get(name).map(|(statement, _)| statement)
    }

    pub fn portal_batch(&self, name: &str) -> Option<u64> {
        self.portals.get(name).map(|(_, batch)| *batch)
    }

    pub fn bind(&mut self, portal: &str, statement: &Arc<Enforced>, batch: u64) -> Undo {
        self.portals.insert(portal.into(), (statement.clone(), batch));
        Undo::Bind(portal.into(), batch)
    }

    pub fn close(&mut self, name: &str) -> Option<Undo> {
        self.prepared.remove_entry(name).map(|(name, statement)| Undo::Close(name, Box::new(statement)))
    }

    pub fn close_portal(&mut self, name: &str) {
        self.portals.remove(name);
    }

    pub fn forget_portals(&mut self) {
        // Unlike `clear`, this keeps the map's one node for the next statement.
        while self.portals.pop_first().is_some() {}
    }

    /// Takes a change back, unless a later batch has replaced it.
    pub fn undo(&mut self, undo: Undo) {
        match undo {
            Undo::Parse(name, batch) if self.prepared.get(&name).is_some_and(|current| current.batch == batch) => {
                drop(self.prepared.remove(&name))
            }
            Undo::Bind(name, batch) if self.portal_batch(&name) == Some(batch) => self.close_portal(&name),
            Undo::Parse(..) | Undo::Bind(..) => {}
            Undo::Close(name, closed) => {
                self.prepared.entry(name).or_insert(Statement { is_lost: true, ..*closed });
            }
        }
    }
}

impl Session {
    /// A statement's or portal's name, as far as the database tells names apart.
    pub(super) fn name<'n>(&self, name: &'n [u8]) -> Step<Cow<'n, str>> {
        let decoded = self
            .state
            .encoding
            .decode(name)
            .filter(|_| name != OWN_NAME)
            .ok_or(Malformed("invalid name of a statement or portal"))?;
        Ok(if decoded.len() > 63 {
            decoded.get(..decoded.floor_char_boundary(63)).unwrap_or_default().to_owned().into()
        } else {
            decoded
        })
    }

    /// The prepared statement `name`, once it is certain whether the database has it.
    async fn settled(&mut self, name: &str) -> Step<Option<&Statement>> {
        if self.statements.prepared.get(name).is_some_and(|statement| self.queue.is_unanswered(statement.batch)) {
            self.outcome().await?;
        }
        Ok(self.statements.prepared.get(name))
    }

    pub(super) async fn prepared(&mut self, name: &str) -> Step<Statement> {
        match self.settled(name).await?.cloned() {
            Some(statement) => Ok(statement),
            None => Err(self.refuse(&Refusal::no_such_statement(name)).await),
        }
    }

    /// Fails unless another statement can be prepared under `name`.
    pub(super) async fn require_free(&mut self, name: &str) -> Step {
        let refusal = match !name.is_empty() && self.settled(name).await?.is_some() {
            true => Refusal::new("42P05", format!("prepared statement \"{name}\" already exists")),
            false if name.as_bytes() == OWN_NAME => Refusal::new("42939", "this name of a statement is reserved"),
            false if name.is_empty() || self.statements.prepared.len() < self.shared.limits.prepared_statements => {
                return Ok(());
            }
            false => too_many("prepared statements"),
        };
        Err(Box::pin(self.refuse(&refusal)).await)
    }

    pub(super) async fn require_room_for_portal(&mut self, name: &str) -> Step {
        if name.is_empty() || self.statements.portals.len() < self.shared.limits.prepared_statements {
            return Ok(());
        }
        Err(Box::pin(self.refuse(&too_many("portals"))).await)
    }

    pub(super) fn remember(
        &mut self,
        name: &str,
        source: Prepared,
        enforced: &Arc<Enforced>,
        digest: Option<u128>,
    ) -> Undo {
        let statement =
            Statement { source, enforced: enforced.clone(), is_lost: false, digest, batch: self.queue.batches_sent };
        self.statements.prepared.insert(name.into(), statement);
        Undo::Parse(name.into(), self.queue.batches_sent)
    }

    /// The prepared statement `name`, which the database then holds as the current environment has it.
    pub(super) async fn current(&mut self, name: &str) -> Step<Arc<Enforced>> {
        let action = self.settled(name).await?.map(|statement| &statement.enforced.effects().action);
        if matches!(action, Some(Action::Transaction(_)) | None) {
            self.update_before_control().await?
        } else {
            self.update_environment().await?
        }
        match self.statements.prepared.get(name) {
            Some(statement) if statement.digest == Some(self.state.environment.digest) && !statement.is_lost => {
                Ok(statement.enforced.clone())
            }
            _ => Box::pin(self.prepare_again(name)).await,
        }
    }

    async fn prepare_again(&mut self, name: &str) -> Step<Arc<Enforced>> {
        // Its own Parse may still be under way, and may fail.
        self.outcome().await?;
        let Statement { source, enforced: before, is_lost, .. } = self.prepared(name).await?;
        let (enforced, digest) = self.enforce(&source.text, quick_tokens(&source.text).as_ref(), &source.types).await?;
        if is_lost || enforced.sql() != before.sql() {
            let types = self.upstream_types(&enforced, &source.types).await?;
            self.statements.prepared.entry(name.into()).and_modify(|statement| statement.is_lost = true);
            self.parse_own(&self.state.encoding.encode_lossily(name), &enforced, &types);
            self.finish_own().await?;
        }
        self.remember(name, source, &enforced, Some(digest));
        Ok(enforced)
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
        let target = Box::pin(self.current(name)).await?;
        if !matches!(target.effects().action, Action::Plain | Action::Generated(_)) {
            return Err(Box::pin(self.refuse(&Refusal::unsupported(
                "EXECUTE can only run a query or a write",
                "Send the statement itself.",
            )))
            .await);
        }
        let hides_rows = target.effects().hides_rows && !explained;
        Ok((target, hides_rows))
    }

    /// Does what must come before `statement` is run.
    pub(super) async fn before_run(&mut self, statement: &Enforced) -> Step {
        match &statement.effects().action {
            Action::Prepare { name, .. } => self.require_free(name).await,
            Action::StagedCopy(staging) => self.run_own([staging.create.clone()]).await.map(drop),
            Action::CreateTemporary(_) => self.before_create().await,
            _ => Ok(()),
        }
    }

    /// Waits for a statement that has been sent, and does what must follow it.
    pub(super) async fn after_run(&mut self, statement: &Enforced, effective: &Enforced) -> Step {
        self.outcome().await?;
        match &statement.effects().action {
            Action::Prepare { name, prepared, query } => drop(self.remember(name, prepared.clone(), query, None)),
            Action::CreateTemporary(name) => self.after_create(name).await?,
            Action::Deallocate(Some(name)) => drop(self.statements.close(name)),
            Action::Deallocate(None) | Action::DiscardAll => self.statements.prepared.retain(|name, _| name.is_empty()),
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

/// Whether the session can go on to the next message as soon as `statement` has been sent.
pub fn needs_no_follow_up(statement: &Enforced, effective: &Enforced) -> bool {
    use Action::*;
    let is_simple = match statement.effects().action {
        Plain | Transaction(_) | Execute { .. } | DiscardTemporary | ChangeSchema | Generated(_) => true,
        CopyIn | StagedCopy(_) | Prepare { .. } | Deallocate(_) | DiscardAll | CreateTemporary(_) => false,
    };
    is_simple && !statement.effects().sets_blindly && !effective.effects().sets_blindly
}

fn too_many(what: &str) -> Refusal {
    Refusal::new("53400", format!("the connection has too many {what}"))
        .hint("Close some, or raise the proxy's --max-prepared-statements.")
}
