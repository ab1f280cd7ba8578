//! Takes each value of `xds.token` out of the client's messages, before anything else sees them.

use std::borrow::Cow;
use std::collections::{HashSet, VecDeque};
use std::sync::Arc;

use super::{Session, Shared, Step};
use crate::auth::{Voucher, holds_token};
use crate::rewrite::token::{self, Given, TOKEN};
use crate::rewrite::{Enforced, Refusal};
use crate::sql::{first_keyword, literal};
use crate::wire::frontend::Parameters;

/// So many tokens are kept, beside those that prepared statements hold, for a rollback to return to.
const KEPT: usize = 16;

/// The session's tokens by their tickets.
#[derive(Default)]
pub struct Vouchers {
    /// The last that was given or in force is at the back.
    recent: VecDeque<(String, Arc<Voucher>)>,
    /// The one that the connection started with, and that RESET goes back to.
    first: Option<(String, Arc<Voucher>)>,
    /// How many were left when the oldest were last dropped.
    kept: usize,
}

impl Vouchers {
    /// Checks a token, and returns its ticket.
    fn admit(&mut self, token: &str, shared: &Shared) -> Result<String, Refusal> {
        let Some(tokens) = shared.entrance.logins.tokens() else {
            return Err(rejected("the proxy accepts no tokens").hint("Start it with --jwt-keys."));
        };
        let voucher = tokens.voucher(token).map_err(|reason| rejected(&reason))?;
        let ticket = token::ticket(rand::random(), &voucher.proof.user);
        self.recent.push_back((ticket.clone(), Arc::new(voucher)));
        Ok(ticket)
    }

    /// The same for a token among the start-up options.
    pub fn start_with(&mut self, token: &str, shared: &Shared) -> Result<String, Refusal> {
        let ticket = self.admit(token, shared)?;
        self.first = self.recent.pop_back();
        Ok(ticket)
    }

    pub fn find(&mut self, ticket: &str) -> Option<Arc<Voucher>> {
        let found = self.recent.iter().rposition(|(own, _)| own == ticket).and_then(|at| self.recent.remove(at));
        self.recent.extend(found);
        self.recent.back().into_iter().chain(&self.first).find(|(own, _)| own == ticket).map(|(_, it)| it.clone())
    }

    /// `prepared` are the texts of the prepared statements.
    fn drop_oldest<'t>(&mut self, prepared: impl Iterator<Item = &'t str>) {
        if self.recent.len() < 2 * self.kept.max(KEPT) {
            return;
        }
        let held: HashSet<_> = prepared.flat_map(|text| text.split('\'')).collect();
        let newest = self.recent.split_off(self.recent.len() - KEPT);
        self.recent.retain(|(ticket, _)| held.contains(ticket.as_str()));
        self.recent.extend(newest);
        self.kept = self.recent.len();
    }
}

pub fn rejected(reason: &str) -> Refusal {
    Refusal::denied(format!("permission denied to use {TOKEN}: {reason}"), "Get a new token from the issuer.")
}

/// What to say of a text that does not parse, if the database must not see it. Its own message would quote the text.
pub fn unparsable(text: &str) -> Option<Refusal> {
    let refusal = || Refusal::new("42601", "syntax error in a statement that may hold a token");
    (token::is_named_in(text) || holds_token(text)).then(|| refusal().hint(token::misplaced().hint))
}

impl Session {
    /// One statement, with a ticket in place of each token.
    pub(super) async fn without_tokens<'t>(&mut self, text: &'t str) -> Step<Cow<'t, str>> {
        if !token::is_named_in(text) {
            return Ok(text.into());
        }
        Box::pin(self.replace_tokens(text)).await.map(Cow::Owned)
    }

    async fn replace_tokens(&mut self, text: &str) -> Step<String> {
        let (mut result, mut done) = (String::new(), 0);
        for place in token::places(text) {
            if let Given::Constant(token) = place.given
                && !token.is_empty()
            {
                result += text.get(done..place.range.start).unwrap_or_default();
                result += &literal(&self.ticket(&token, text).await?);
                done = place.range.end;
            }
        }
        result += text.get(done..).unwrap_or_default();
        self.require_no_token(&result, text).await.map(|()| result)
    }

    /// The same for the parameters of a Bind. `None` if they stay as they are.
    pub(super) async fn parameters_without_tokens(
        &mut self,
        statement: &Enforced,
        given: &[u8],
    ) -> Step<Option<Vec<u8>>> {
        let is_named = token::is_named_in(statement.source());
        if !is_named && !statement.effects().sets_blindly {
            return Ok(None);
        }
        Box::pin(self.replace_parameters(statement, given, is_named)).await.map(Some)
    }

    async fn replace_parameters(&mut self, statement: &Enforced, given: &[u8], is_named: bool) -> Step<Vec<u8>> {
        let text = statement.source();
        let (mut parameters, places) = (Parameters::read(given)?, token::places(text));
        for (number, value) in parameters.values.iter_mut().enumerate() {
            let Some(value) = value.as_mut().filter(|value| !value.is_empty()) else { continue };
            if places.iter().any(|place| matches!(place.given, Given::Parameter(own) if own == number)) {
                *value = self.ticket(&String::from_utf8_lossy(value), text).await?.into_bytes().into();
            } else if statement.effects().sets_blindly && value.eq_ignore_ascii_case(TOKEN.as_bytes()) {
                return Err(self.refuse_token(&token::misplaced(), text).await);
            } else if is_named {
                self.require_no_token(&String::from_utf8_lossy(value), text).await?;
            }
        }
        Ok(parameters.bytes())
    }

    /// `text` is the statement that gives it.
    async fn ticket(&mut self, token: &str, text: &str) -> Step<String> {
        let vouchers = &mut self.state.acting.vouchers;
        vouchers.drop_oldest(self.names.statements.values().map(|statement| &*statement.source.text));
        match vouchers.admit(token, &self.shared) {
            Ok(ticket) => Ok(ticket),
            Err(refusal) => Err(self.refuse_token(&refusal, text).await),
        }
    }

    /// A token in a statement that names the setting was meant for it, wherever a mistake has put it.
    async fn require_no_token(&mut self, part: &str, text: &str) -> Step {
        match self.shared.entrance.logins.tokens().is_some() && holds_token(part) {
            true => Err(self.refuse_token(&token::misplaced(), text).await),
            false => Ok(()),
        }
    }

    async fn refuse_token(&mut self, refusal: &Refusal, text: &str) -> super::Stop {
        self.audit_text(&first_keyword(text));
        self.refuse(refusal).await
    }
}
