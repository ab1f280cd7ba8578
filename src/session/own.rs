//! The proxy's own statements, run on the client's connection between the client's.

use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};

use super::queue::{Awaits, Owner, Pending};
use super::{Session, Step, Stop};
use crate::access::Denial;
use crate::auth::holds_token;
use crate::catalog::Oid;
use crate::rewrite::{Enforced, Refusal};
use crate::sql::Encoding;
use crate::wire::frontend::{self, Bind, Object};
use crate::wire::{Malformed, Reader, backend};

/// The name of their statement and portal, which leaves the client's unnamed ones as they are.
pub const OWN_NAME: &[u8] = b"\x01xds";

#[derive(Default)]
pub struct Answer {
    pub parameters: Vec<Oid>,
    pub columns: Vec<(String, Oid)>,
    pub rows: Vec<Vec<Option<String>>>,
    pub tag: String,
}

impl Answer {
    pub(super) fn collect(answers: &mut Vec<Self>, tag: u8, body: &[u8], encoding: Encoding) -> Result<(), Malformed> {
        if tag == b'1' {
            answers.push(Self::default());
        }
        let text = |bytes: &[u8]| encoding.decode(bytes).unwrap_or_else(|| String::from_utf8_lossy(bytes)).into_owned();
        match (tag, answers.last_mut()) {
            (b't', Some(answer)) => answer.parameters = Reader(body).list(Reader::number)?,
            (b'T', Some(answer)) => {
                answer.columns =
                    backend::read_columns(body)?.into_iter().map(|(name, oid)| (text(&name), oid)).collect()
            }
            (b'D', Some(answer)) => {
                answer.rows.push(backend::read_row(body)?.into_iter().map(|value| value.map(text)).collect())
            }
            (b'C', Some(answer)) => answer.tag = text(Reader(body).string()?),
            _ => {}
        }
        Ok(())
    }

    /// The first value, which is Base64 of UTF-8 so that the client's encoding cannot change it.
    pub fn decoded(&self) -> Option<String> {
        String::from_utf8(BASE64_STANDARD.decode(self.values().next()?.replace('\n', "")).ok()?).ok()
    }

    /// The values of the first row.
    pub fn values(&self) -> impl Iterator<Item = &str> {
        self.rows.first().into_iter().flatten().map(|value| value.as_deref().unwrap_or_default())
    }
}

impl Session {
    /// Runs `statements`. An error in one is the error of the client's statement.
    pub(super) async fn run_own<const N: usize>(&mut self, statements: [Enforced; N]) -> Step<[Answer; N]> {
        statements.into_iter().for_each(|statement| self.send_own(statement, false));
        let answers = self.finish_own().await?;
        answers.try_into().map_err(|_| Malformed("the database left a statement unanswered").into())
    }

    /// With `hides_rows`, its rows are dropped as they come.
    pub(super) fn send_own(&mut self, statement: Enforced, hides_rows: bool) {
        self.parse_own(OWN_NAME, &Arc::new(statement), &[]);
        let (out, portal) = (&mut self.upstream.output, Object::Portal(OWN_NAME));
        frontend::close(out, portal);
        frontend::bind(out, Bind::without_parameters(OWN_NAME));
        frontend::describe(out, portal);
        frontend::execute(out, OWN_NAME, 0);
        frontend::close(out, portal);
        frontend::close(out, Object::Statement(OWN_NAME));
        for awaits in [Awaits::Close, Awaits::Bind, Awaits::Describe, Awaits::Execute, Awaits::Close, Awaits::Close] {
            self.queue.push(Pending {
                hides_rows: hides_rows && awaits == Awaits::Execute,
                ..Pending::new(awaits, Owner::Proxy)
            });
        }
    }

    /// Replaces the prepared statement `name`.
    pub(super) fn parse_own(&mut self, name: &[u8], statement: &Arc<Enforced>, types: &[Oid]) {
        frontend::close(&mut self.upstream.output, Object::Statement(name));
        frontend::parse(&mut self.upstream.output, name, statement, types, self.state.encoding);
        self.queue.push(Pending::new(Awaits::Close, Owner::Proxy));
        self.queue.push(Pending::new(Awaits::Parse, Owner::Proxy).about(statement));
    }

    /// The types that the database gives the parameters of `statement`.
    pub(super) async fn describe_own(&mut self, statement: &Arc<Enforced>, types: &[Oid]) -> Step<Vec<Oid>> {
        self.parse_own(OWN_NAME, statement, types);
        frontend::describe(&mut self.upstream.output, Object::Statement(OWN_NAME));
        self.queue.push(Pending::new(Awaits::Describe, Owner::Proxy));
        Ok(self.finish_own().await?.pop().unwrap_or_default().parameters)
    }

    /// Waits for the answers. Inside a client's batch a Sync would commit it, and outside one the client's next
    /// statement must not find a transaction under way.
    pub(super) async fn finish_own(&mut self) -> Step<Vec<Answer>> {
        if !self.queue.is_batch_open {
            frontend::sync(&mut self.upstream.output);
            self.queue.push(Pending::new(Awaits::Sync, Owner::Proxy));
        }
        let outcome = self.outcome().await;
        let answers = std::mem::take(&mut self.relay.answers);
        outcome.map(|()| answers)
    }

    /// Waits for all replies, and fails if the statement at hand has.
    pub(super) async fn outcome(&mut self) -> Step {
        self.drain().await?;
        if std::mem::take(&mut self.relay.has_failed) || self.queue.is_skipping { Err(Stop::Failed) } else { Ok(()) }
    }

    /// Has the database fail with `refusal`, so that it acts like any other error.
    pub(super) async fn refuse(&mut self, refusal: &Refusal) -> Stop {
        // It could quote one that was given as a name by mistake.
        let is_quoting = holds_token(&refusal.message);
        let discreet = is_quoting.then(|| Refusal::new(&refusal.code, "a token stands where xds does not take one"));
        let refusal = discreet.as_ref().unwrap_or(refusal);
        tracing::debug!(user = ?self.state.environment.rights.identity.user, reason = ?refusal.message, "refused");
        if Denial::tells_of_closure(&refusal.message) {
            self.shared.snapshots.closed_refusals.inc();
        }
        self.fail_with(Enforced::refusing(refusal)).await
    }

    /// The same for a statement or portal that is missing, which the database notices before a failed transaction.
    pub(super) async fn refuse_missing(&mut self, refusal: Refusal) -> Stop {
        if let Err(stop) = self.outcome().await {
            return stop;
        }
        self.relay.missing = Some(refusal.clone());
        let stop = self.refuse(&refusal).await;
        self.relay.missing = None;
        stop
    }

    /// Sends a Parse that cannot succeed.
    pub(super) async fn fail_with(&mut self, statement: Enforced) -> Stop {
        self.parse_own(OWN_NAME, &Arc::new(statement), &[]);
        self.finish_own().await.err().unwrap_or_else(|| Malformed("the database accepted what it had to reject").into())
    }
}
