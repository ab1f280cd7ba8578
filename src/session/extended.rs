//! The extended query protocol.

use std::sync::Arc;

use super::enforce::quick_tokens;
use super::queue::{Awaits, Owner, Pending};
use super::statements::needs_no_follow_up;
use super::{Session, Step};
use crate::catalog::Oid;
use crate::rewrite::{Action, Enforced, Prepared, Refusal, Touched};
use crate::wire::frontend::{self, Bind, Object};

fn clients(awaits: Awaits) -> Pending {
    Pending::new(awaits, Owner::Client)
}

impl Session {
    pub(super) async fn parse(&mut self, raw_name: &[u8], text: &[u8], types: Vec<Oid>) -> Step {
        let (text, name) = (self.decode(text).await?, self.name(raw_name)?);
        if name.is_empty() {
            self.statements.close("");
        }
        let (enforced, digest) = match self.recall(&text, &types) {
            Some(enforced) => (enforced, self.state.environment.digest),
            None => self.enforce(&text, quick_tokens(&text).as_ref(), &types).await?,
        };
        self.require_free(&name).await?;
        let upstream_types = self.upstream_types(&enforced, &types).await?;
        frontend::parse(&mut self.upstream.output, raw_name, &enforced, &upstream_types, self.state.encoding);
        let undo = self.remember(&name, Prepared { text: text.into(), types }, &enforced, Some(digest));
        self.queue.push(Pending { undo: Some(undo), ..clients(Awaits::Parse).about(&enforced) });
        Ok(())
    }

    pub(super) async fn bind(&mut self, mut bind: Bind<'_>) -> Step {
        let (name, portal) = (self.name(bind.statement)?, self.name(bind.portal)?);
        let statement = self.current(&name).await?;
        self.require_room_for_portal(&portal).await?;
        if self.effective(&statement).await?.1 {
            bind.result_formats = Bind::TEXT;
        }
        frontend::bind(&mut self.upstream.output, bind);
        let undo = self.statements.bind(&portal, &statement, self.queue.batches_sent);
        self.queue.push(Pending { undo: Some(undo), ..clients(Awaits::Bind).about(&statement) });
        Ok(())
    }

    pub(super) async fn describe(&mut self, object: Object<'_>) -> Step {
        let statement = match object {
            Object::Statement(name) => Some(self.current(&self.name(name)?).await?),
            Object::Portal(name) => self.portal(&self.name(name)?).await?,
        };
        let hides_rows = match &statement {
            Some(statement) => self.effective(statement).await?.1,
            None => false,
        };
        frontend::describe(&mut self.upstream.output, object);
        self.queue.push(Pending { statement, hides_rows, ..clients(Awaits::Describe) });
        Ok(())
    }

    pub(super) async fn execute(&mut self, portal: &[u8], rows: u32) -> Step {
        let name = self.name(portal)?;
        let Some(statement) = self.portal(&name).await? else {
            if name.is_empty() {
                return Err(Box::pin(self.refuse(&Refusal::new("34000", "portal \"\" does not exist"))).await);
            }
            // A cursor, of which the proxy knows nothing.
            self.state.touch(Touched::ALL);
            frontend::execute(&mut self.upstream.output, portal, rows);
            self.queue.push(clients(Awaits::Execute));
            return Ok(());
        };
        let (effective, hides_rows) = self.effective(&statement).await?;
        self.admit(&statement, &effective).await?;
        let is_simple = needs_no_follow_up(&statement, &effective);
        if !is_simple {
            Box::pin(self.before_run(&statement)).await?;
        }
        // A write without RETURNING runs to its end, whatever the limit.
        frontend::execute(&mut self.upstream.output, portal, if hides_rows { 0 } else { rows });
        self.queue.push(Pending { hides_rows, ..clients(Awaits::Execute).about(&statement) });
        self.state.note_effects(statement.effects());
        self.state.note_effects(effective.effects());
        if is_simple { Ok(()) } else { Box::pin(self.after_run(&statement, &effective)).await }
    }

    /// The statement in a portal. A change of user since it was bound closes it first.
    async fn portal(&mut self, name: &str) -> Step<Option<Arc<Enforced>>> {
        if self.statements.portal_batch(name).is_some_and(|batch| self.queue.is_unanswered(batch)) {
            self.outcome().await?;
        }
        if !self
            .statements
            .portal(name)
            .is_some_and(|statement| matches!(statement.effects().action, Action::Transaction(_)))
        {
            self.update_environment().await?;
        }
        Ok(self.statements.portal(name).cloned())
    }

    pub(super) fn close_object(&mut self, object: Object) -> Step {
        let undo = match object {
            Object::Statement(name) => self.statements.close(&self.name(name)?),
            Object::Portal(name) => {
                self.statements.close_portal(&self.name(name)?);
                None
            }
        };
        frontend::close(&mut self.upstream.output, object);
        self.queue.push(Pending { undo, ..clients(Awaits::Close) });
        Ok(())
    }

    pub(super) fn sync(&mut self) {
        self.queue.is_skipping = false;
        frontend::sync(&mut self.upstream.output);
        self.queue.push(clients(Awaits::Sync));
    }
}
