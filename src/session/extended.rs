//! The extended query protocol.

use std::borrow::Cow;

use super::enforce::quick_tokens;
use super::names::{Portal, Statement, Undo};
use super::own::OWN_NAME;
use super::queue::{Awaits, Owner, Pending};
use super::{Session, Step};
use crate::catalog::Oid;
use crate::rewrite::{Action, Prepared, Refusal, Touched};
use crate::sql::Encoding;
use crate::wire::Malformed;
use crate::wire::frontend::{self, Bind, Object};

/// The database tells names apart by no more.
const MAX_NAME_BYTES: usize = 63;

fn clients(awaits: Awaits) -> Pending {
    Pending::new(awaits, Owner::Client)
}

impl Session {
    pub(super) async fn parse(&mut self, raw_name: &[u8], text: &[u8], types: Vec<Oid>) -> Step {
        let (text, (name, raw_name)) = (self.decode(text).await?, self.name(raw_name).await?);
        let result = self.parse_as(&name, raw_name, &text, types).await;
        // A Parse that fails ends the unnamed statement, and one that is skipped leaves it.
        if result.is_err() && name.is_empty() && self.relay.last_error_was_own {
            self.names.statements.remove("");
        }
        result
    }

    async fn parse_as(&mut self, name: &str, raw_name: &[u8], text: &str, types: Vec<Oid>) -> Step {
        let text = &*self.without_tokens(text).await?;
        let (enforced, digest) = match self.recall(text, &types) {
            Some(enforced) => (enforced, self.state.environment.digest),
            None => self.enforce(text, quick_tokens(text).as_ref(), &types).await?,
        };
        self.require_free(name).await?;
        let upstream_types = self.upstream_types(&enforced, &types).await?;
        frontend::parse(&mut self.upstream.output, raw_name, &enforced, &upstream_types, self.state.encoding);
        let before = self.remember(name, Prepared { text: text.into(), types }, &enforced, Some(digest));
        let undo = Undo::Statement(name.into(), before.map(Box::new));
        self.queue.push(Pending { undo: Some(undo), ..clients(Awaits::Parse).about(&enforced) });
        Ok(())
    }

    pub(super) async fn bind(&mut self, mut bind: Bind<'_>) -> Step {
        let (name, portal);
        ((name, bind.statement), (portal, bind.portal)) =
            (self.name(bind.statement).await?, self.name(bind.portal).await?);
        self.require_prepared(&name).await?;
        if !name.is_empty() && self.names.statements.get(&*name).is_some_and(|it| it.enforced.has_blanks()) {
            self.update_environment().await?;
            self.prepare_in_flight(&name, bind.statement);
        }
        let statement = self.runnable(&name).await?;
        self.require_room_for_portal(&portal).await?;
        if self.hides_rows(&statement).await? {
            bind.result_formats = Bind::TEXT;
        }
        let parameters = self.parameters_without_tokens(&statement, bind.parameters).await?;
        frontend::bind(
            &mut self.upstream.output,
            Bind { parameters: parameters.as_deref().unwrap_or(bind.parameters), ..bind },
        );
        let bound = Portal { statement: statement.clone(), batch: self.queue.batches_sent, is_done: false };
        let undo = self.names.bind(&portal, bound);
        self.queue.push(Pending { undo: Some(undo), ..clients(Awaits::Bind).about(&statement) });
        Ok(())
    }

    /// Replaces a prepared statement whose new rewrite is at hand, as after a change of tenant, without waiting for the
    /// database. If that fails, the Bind that follows has failed.
    fn prepare_in_flight(&mut self, name: &str, raw_name: &[u8]) {
        let digest = Some(self.state.environment.digest);
        let Some(before) = self.names.statements.get(name).filter(|it| it.digest != digest).cloned() else { return };
        let Prepared { text, types } = &before.source;
        let Some(enforced) = self.recall(text, types).filter(|new| new.sql() != before.enforced.sql()) else { return };
        if !matches!(enforced.effects().action, Action::Plain) {
            return;
        }
        frontend::close(&mut self.upstream.output, Object::Statement(raw_name));
        frontend::parse(&mut self.upstream.output, raw_name, &enforced, types, self.state.encoding);
        self.remember(name, before.source.clone(), &enforced, digest);
        let undo = Some(Undo::Statement(name.into(), Some(Box::new(Statement { is_lost: true, ..before }))));
        self.queue.push(Pending { is_silent: true, ..clients(Awaits::Close) });
        self.queue.push(Pending { is_silent: true, undo, ..clients(Awaits::Parse).about(&enforced) });
    }

    pub(super) async fn describe(&mut self, object: Object<'_>) -> Step {
        let (name, object) = self.object(object).await?;
        let statement = match object {
            Object::Statement(_) => {
                self.require_prepared(&name).await?;
                Some(self.current(&name).await?)
            }
            Object::Portal(_) => self.portal(&name).await?,
        };
        let hides_rows = match &statement {
            Some(statement) => self.hides_rows(statement).await?,
            None => false,
        };
        frontend::describe(&mut self.upstream.output, object);
        self.queue.push(Pending { statement, hides_rows, ..clients(Awaits::Describe) });
        Ok(())
    }

    pub(super) async fn execute(&mut self, portal: &[u8], rows: u32) -> Step {
        let (name, portal) = self.name(portal).await?;
        let Some(statement) = self.portal(&name).await? else {
            if name.is_empty() {
                return Err(Box::pin(self.refuse_missing(Refusal::new("34000", "portal \"\" does not exist"))).await);
            }
            // A cursor, of which the proxy knows nothing.
            self.state.touch(Touched::ALL);
            frontend::execute(&mut self.upstream.output, portal, rows);
            self.queue.push(clients(Awaits::Execute));
            return Ok(());
        };
        let (effective, hides_rows) = self.effective(&statement).await?;
        if self.names.portals.get(&*name).is_some_and(|portal| portal.is_done) {
            return Err(Box::pin(self.refuse(&Refusal::new("55000", format!("portal \"{name}\" cannot be run")))).await);
        }
        self.admit(&statement, &effective).await?;
        let is_simple = self.needs_no_follow_up(&statement, &effective);
        if !is_simple {
            Box::pin(self.before_run(&statement, &effective)).await?;
        }
        // A write without RETURNING runs to its end, whatever the limit.
        frontend::execute(&mut self.upstream.output, portal, if hides_rows { 0 } else { rows });
        let runs_once =
            hides_rows || matches!(statement.effects().action, Action::Prepare { .. } | Action::StagedCopy(_));
        let undo = runs_once.then(|| self.names.finish(&name));
        self.queue.push(Pending { hides_rows, undo, ..clients(Awaits::Execute).about(&statement) });
        self.state.note_run(&statement);
        self.state.note_run(&effective);
        if is_simple { Ok(()) } else { Box::pin(self.after_run(&statement, &effective)).await }
    }

    pub(super) async fn close_object(&mut self, object: Object<'_>) -> Step {
        let (name, object) = self.object(object).await?;
        let undo = Some(match object {
            Object::Statement(_) => self.names.close_statement(&name),
            Object::Portal(_) => self.names.close_portal(&name),
        });
        frontend::close(&mut self.upstream.output, object);
        self.queue.push(Pending { undo, ..clients(Awaits::Close) });
        Ok(())
    }

    pub(super) fn sync(&mut self) {
        self.queue.is_skipping = false;
        frontend::sync(&mut self.upstream.output);
        self.queue.push(clients(Awaits::Sync));
    }

    async fn object<'n>(&mut self, mut object: Object<'n>) -> Step<(Cow<'n, str>, Object<'n>)> {
        let (Object::Statement(bytes) | Object::Portal(bytes)) = &mut object;
        let name;
        (name, *bytes) = self.name(bytes).await?;
        Ok((name, object))
    }

    /// A statement's or portal's name, and the bytes to send for it. A long one is cut here, since the database would
    /// cut it elsewhere: inside a character, and in its own encoding.
    async fn name<'n>(&mut self, bytes: &'n [u8]) -> Step<(Cow<'n, str>, &'n [u8])> {
        if bytes == OWN_NAME {
            return Err(Malformed("invalid name of a statement or portal").into());
        }
        let name = match self.state.encoding.decode(bytes).filter(|_| bytes.is_ascii()) {
            Some(name) => name,
            None => Box::pin(self.decode(bytes)).await?,
        };
        if name.len() <= MAX_NAME_BYTES {
            return Ok((name, bytes));
        }
        let name = name.get(..name.floor_char_boundary(MAX_NAME_BYTES)).unwrap_or_default();
        let length = if self.state.encoding == Encoding::Utf8 { name.len() } else { name.chars().count() };
        Ok((name.to_owned().into(), bytes.get(..length).unwrap_or_default()))
    }
}
