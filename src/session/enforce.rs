//! A client's text to enforced SQL: from the cache, or by a rewrite for which the session supplies what it asks for.

use std::borrow::Cow;
use std::sync::Arc;

use super::{Session, Step, Stop};
use crate::access::Denial;
use crate::catalog::Oid;
use crate::rewrite::{Enforced, Failure, Prepared, Refusal, Request, Tokens, rewrite};

/// A longer text is not even scanned on the thread that serves other clients too.
pub const MAX_INLINE_BYTES: usize = 64 << 10;

/// The tokens of a text that is short and has no lexical error.
pub fn quick_tokens(text: &str) -> Option<Tokens<'_>> {
    Some(text).filter(|text| text.len() <= MAX_INLINE_BYTES).and_then(|text| Tokens::of(text).ok())
}

fn is_discard_all(text: &str) -> bool {
    let mut words = text.split(|c: char| c.is_ascii_whitespace() || c == ';').filter(|word| !word.is_empty());
    ["DISCARD", "ALL"].iter().all(|own| words.next().is_some_and(|word| word.eq_ignore_ascii_case(own)))
}

/// Runs `work` where it holds up no other client.
pub async fn aside<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Failure> + Send + 'static,
) -> Result<T, Failure> {
    let result = tokio::task::spawn_blocking(work).await;
    result.unwrap_or_else(|_| Err(Refusal::new("XX000", "xds failed while it rewrote this statement").into()))
}

impl Session {
    pub(super) async fn decode<'t>(&mut self, text: &'t [u8]) -> Step<Cow<'t, str>> {
        if self.state.may_change_encoding() && !text.is_ascii() {
            // ReadyForQuery brings any new encoding, also in a failed transaction, where nothing can be read back.
            if self.queue.is_batch_open { self.update_environment().await? } else { self.outcome().await? }
        }
        match self.state.encoding.decode(text) {
            Some(text) => Ok(text),
            None => {
                Err(Box::pin(self.refuse(&Refusal::new("22021", "invalid byte sequence for the client encoding")))
                    .await)
            }
        }
    }

    /// The rewrite of a text that is like one of the connection's last, if nothing must be read back first.
    pub(super) fn recall(&self, text: &str, types: &[Oid]) -> Option<Arc<Enforced>> {
        self.is_environment_current()
            .then(|| self.state.recent.get(text, types, &self.state.environment))?
            .map(Arc::new)
    }

    /// `tokens` are those of `text`, if [`quick_tokens`] gives any. Returns the digest of the environment that was used,
    /// too, since a reload can come at any wait.
    pub(super) async fn enforce(
        &mut self,
        text: &str,
        tokens: Option<&Tokens<'_>>,
        types: &[Oid],
    ) -> Step<(Arc<Enforced>, u128)> {
        self.audit_text(text);
        // In a failed transaction nothing can be read back, and ROLLBACK must still get through.
        let needs_settings = !tokens.is_some_and(|tokens| tokens.controls_transaction() || is_discard_all(text));
        if needs_settings {
            self.update_environment().await?
        } else {
            self.update_before_control().await?
        }
        let cached = tokens.and_then(|tokens| {
            self.shared.cache.get(
                Request { tokens, types, executed: None },
                &self.state.environment,
                &mut self.state.recent,
            )
        });
        match cached {
            Some(enforced) => Ok((Arc::new(enforced), self.state.environment.digest)),
            None => Box::pin(self.rewrite(Prepared { text: text.into(), types: types.to_vec() }, needs_settings)).await,
        }
    }

    async fn rewrite(&mut self, statement: Prepared, needs_catalog: bool) -> Step<(Arc<Enforced>, u128)> {
        self.shared.metrics.rewrites.inc();
        // A statement that is new to the proxy is the likeliest to follow a change of the schema.
        let mut is_confirmed = !needs_catalog;
        let mut should_confirm = needs_catalog && !self.shared.snapshots.is_resting();
        let (mut executed, mut has_reassigned, mut knows_made, mut is_repeated) = (None, false, false, false);
        loop {
            if should_confirm {
                self.recheck().await?;
                (is_confirmed, should_confirm) = (true, false);
            }
            // A reload during that wait can have brought new values.
            if needs_catalog && !self.state.environment.attributes.unread.is_empty() && !self.queue.is_aborted() {
                self.read_attributes().await?;
            }
            let (digest, rules) = (self.state.environment.digest, self.state.environment.rights.rules.clone());
            let work = (self.shared.clone(), self.state.environment.clone(), statement.clone(), executed.clone());
            let result = self.cancellable(move || {
                let (shared, environment, statement, executed) = work;
                let request = Request {
                    tokens: &Tokens::of(&statement.text)?,
                    types: &statement.types,
                    executed: executed.as_ref(),
                };
                rewrite(request, &environment).inspect(|enforced| shared.cache.insert(request, &environment, enforced))
            });
            let result = result.await?;
            self.follow_snapshot()?;
            let current = &self.state.environment.rights.rules;
            match result {
                // A rewrite can take longer than a revocation may.
                _ if !Arc::ptr_eq(&rules.model, &current.model) => {}
                // It would fail its tests of the schema, and no further look at the catalog would find a change.
                _ if !is_repeated && !Arc::ptr_eq(&rules.catalog, &current.catalog) => is_repeated = true,
                Ok(enforced) if is_confirmed || !enforced.effects().doubts_catalog => {
                    return Ok((Arc::new(enforced), digest));
                }
                Ok(_) => should_confirm = true,
                Err(Failure::Refused(it)) if !has_reassigned && Denial::tells_of_unknown_user(&it.message) => {
                    self.reassign().await?;
                    has_reassigned = true;
                }
                Err(Failure::Refused(_)) if !is_confirmed => should_confirm = true,
                Err(Failure::Refused(it)) if it.code == "42P01" && self.state.made.may_exist && !knows_made => {
                    self.read_made_tables().await?;
                    knows_made = true;
                }
                Err(Failure::Unfilled(name)) => self.fill_construct(name).await?,
                Err(Failure::Executes(name)) => executed = Some(self.prepared(&name).await?.source),
                Err(failure) => return Err(self.report(failure, &statement.text).await),
            }
        }
    }

    /// Has the catalog compared with the database, and takes up the result.
    pub(super) async fn recheck(&mut self) -> Step {
        let shared = self.shared.clone();
        self.unless_cancelled(shared.snapshots.recheck()).await?;
        self.follow_snapshot()
    }

    /// The same for the role assignments, since a user who is unknown may just have signed up.
    pub(super) async fn reassign(&mut self) -> Step {
        // The sign-up may be an earlier statement of this pipeline.
        self.outcome().await?;
        self.unless_cancelled(self.shared.snapshots.reassign()).await?;
        self.follow_snapshot()
    }

    pub(super) async fn report(&mut self, failure: Failure, text: &str) -> Stop {
        match failure {
            Failure::Refused(refusal) => self.refuse(&refusal).await,
            Failure::Syntax(error) => {
                if let Some(refusal) = super::tokens::unparsable(text) {
                    return self.refuse(&refusal).await;
                }
                self.relay.syntax_error = Some(error.0);
                let stop = self.fail_with(Enforced::unparsable(text)).await;
                self.relay.syntax_error = None;
                stop
            }
            Failure::Unfilled(_) | Failure::Executes(_) => {
                self.refuse(&Refusal::new("XX000", "the statement cannot be rewritten")).await
            }
        }
    }
}
