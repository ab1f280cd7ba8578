//! What a session tells the audit log. It holds no error's message, which can quote a value.

use std::net::SocketAddr;

use serde::Serialize;

use super::enforce::{MAX_INLINE_BYTES, aside};
use super::queue::Owner;
use super::{Session, Shared, Step};
use crate::rewrite::{Action, Enforced, Refusal};
use crate::sql::{first_keyword, parse, without_literals};

/// What all records of a connection start with.
#[derive(Serialize)]
pub struct Trail {
    /// Random, so that the logs of several instances can be merged.
    session: String,
    client: SocketAddr,
    user: String,
    /// The text that is being enforced.
    #[serde(skip)]
    pub at_hand: String,
}

#[derive(Serialize)]
struct Login<'a> {
    #[serde(flatten)]
    trail: &'a Trail,
    method: Option<&'a str>,
    verdict: &'a str,
    sqlstate: Option<&'a str>,
}

#[derive(Serialize)]
struct Statement<'a> {
    #[serde(flatten)]
    trail: &'a Trail,
    acting_for: Option<&'a str>,
    statement: &'a str,
    /// What an EXECUTE runs.
    #[serde(skip_serializing_if = "Option::is_none")]
    prepared: Option<&'a str>,
    policies: &'a [String],
    verdict: &'a str,
    sqlstate: Option<&'a str>,
}

impl Trail {
    /// `None` if there is no audit log.
    pub fn new(shared: &Shared, client: SocketAddr, user: &str) -> Option<Box<Self>> {
        let session = || format!("{:016x}", rand::random::<u64>());
        let trail = |_| Box::new(Self { session: session(), client, user: user.into(), at_hand: String::new() });
        shared.audit.as_ref().map(trail)
    }

    /// `sqlstate` is that of a login that is refused.
    pub fn login(&self, shared: &Shared, method: Option<&str>, sqlstate: Option<&str>) -> Result<(), Refusal> {
        let verdict = if sqlstate.is_some() { "refused" } else { "allowed" };
        let record = Login { trail: self, method, verdict, sqlstate };
        if shared.audit.as_ref().is_none_or(|log| log.write("login", record)) { Ok(()) } else { Err(unrecorded()) }
    }
}

fn unrecorded() -> Refusal {
    Refusal::new("53100", "the proxy cannot write its audit log").hint("Try again once its disk has room.")
}

async fn redacted(text: &str) -> String {
    if text.len() <= MAX_INLINE_BYTES {
        return without_literals(text);
    }
    let text = text.to_owned();
    Box::pin(aside(move || Ok(without_literals(&text)))).await.unwrap_or_default()
}

impl Session {
    /// Notes the text that a refusal would be about.
    pub(super) fn audit_text(&mut self, text: &str) {
        if let Some(trail) = &mut self.trail {
            trail.at_hand = if text.len() <= MAX_INLINE_BYTES { text.into() } else { first_keyword(text) };
        }
    }

    /// Counts and records a statement that is about to be sent, or fails it.
    pub(super) async fn admit(&mut self, statement: &Enforced, effective: &Enforced) -> Step {
        if self.bell.cancellation.is_requested() {
            self.audit_text(statement.source());
            Box::pin(self.heed_cancel()).await?;
        }
        if self.trail.is_some() {
            Box::pin(self.audit_run(statement, effective)).await?;
        }
        self.shared.metrics.statements.inc();
        self.note_activity(Some(statement));
        self.state.has_listed_connections = false;
        Ok(())
    }

    async fn audit_run(&mut self, statement: &Enforced, effective: &Enforced) -> Step {
        let text = redacted(statement.source()).await;
        let is_execute = matches!(statement.effects().action, Action::Execute { .. });
        let prepared = if is_execute { Some(redacted(effective.source()).await) } else { None };
        let is_recorded = self.record(&text, prepared.as_deref(), &effective.effects().policies, "allowed", None);
        // A transaction must be able to end. What it has done is on record.
        if is_recorded || matches!(statement.effects().action, Action::Transaction(_)) {
            return Ok(());
        }
        self.audit_text(statement.source());
        Err(self.refuse(&unrecorded()).await)
    }

    /// Counts and records the error that the reply at the head of the queue has met.
    pub(super) fn audit_error(&self, sqlstate: &[u8], is_refusal: bool) {
        if is_refusal { &self.shared.metrics.refusals } else { &self.shared.metrics.errors }.inc();
        let Some(trail) = &self.trail else { return };
        let head = self.queue.head();
        let statement = head.filter(|head| head.owner != Owner::Proxy).map(|head| &head.statement);
        let (text, policies) = match statement {
            Some(Some(own)) if own.source().len() > MAX_INLINE_BYTES => {
                (first_keyword(own.source()), &own.effects().policies[..])
            }
            Some(Some(own)) => (without_literals(own.source()), &own.effects().policies[..]),
            // With a quote out of place, the words of a literal look like names.
            None if head.is_some() && parse(&trail.at_hand).is_err() => (first_keyword(&trail.at_hand), &[][..]),
            None if head.is_some() => (without_literals(&trail.at_hand), &[][..]),
            // A commit that fails, or the end of the connection.
            _ => (String::new(), &[][..]),
        };
        let verdict = if is_refusal { "refused" } else { "failed" };
        self.record(&text, None, policies, verdict, Some(&String::from_utf8_lossy(sqlstate)));
    }

    fn record(
        &self,
        statement: &str,
        prepared: Option<&str>,
        policies: &[String],
        verdict: &str,
        sqlstate: Option<&str>,
    ) -> bool {
        let (Some(log), Some(trail)) = (&self.shared.audit, &self.trail) else { return true };
        let acting_for = Some(self.state.environment.rights.identity.user.as_str()).filter(|user| *user != trail.user);
        log.write("statement", Statement { trail, acting_for, statement, prepared, policies, verdict, sqlstate })
    }
}
