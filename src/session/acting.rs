//! Who acts, beyond `xds.user_id`: the login's credentials, a token in force, and the values of attributes.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::own::Answer;
use super::tokens::{Vouchers, rejected};
use super::{Session, Snapshot, Step};
use crate::access::Denial;
use crate::auth::{Proof, Voucher};
use crate::rewrite::{Enforced, Particulars, Refusal, Touched};

/// So many values that the database has read are remembered.
const MAX_READ_VALUES: usize = 256;

pub struct Acting {
    /// The login's.
    pub proof: Proof,
    pub vouchers: Vouchers,
    /// The value of `xds.token` in the database.
    pub ticket: String,
    /// The attributes whose settings the connection has had from its start.
    pub defined: BTreeSet<String>,
    pub particulars: Particulars,
    /// The token in force, if it was still valid when `particulars` were made.
    valid: Option<Arc<Voucher>>,
}

impl Acting {
    pub fn new(proof: Proof) -> Self {
        let (vouchers, ticket, defined, particulars) = Default::default();
        Self { proof, vouchers, ticket, defined, particulars, valid: None }
    }

    /// As they are now.
    pub fn particulars(&mut self, Snapshot { roster, .. }: &Snapshot) -> &Particulars {
        let voucher = (!self.ticket.is_empty()).then(|| match self.vouchers.find(&self.ticket) {
            Some(voucher) if voucher.has_expired() => Err(rejected("the token has expired")),
            Some(voucher) => Ok(voucher),
            None => Err(rejected("the connection no longer knows this token")),
        });
        self.valid = voucher.clone().and_then(Result::ok);
        self.particulars.token = voucher.map(|voucher| {
            let proof = &voucher?.proof;
            let hint = "The user must be enabled, have a role, and have no password in the policy files.";
            proof.identity(roster).ok_or_else(|| Refusal::from(Denial::of_run_as(&proof.user)).hint(hint))
        });
        self.particulars.vouched = self.valid.as_ref().map_or(&self.proof, |it| &it.proof).attributes(&roster.model);
        &self.particulars
    }

    pub fn has_just_expired(&self) -> bool {
        self.valid.as_ref().is_some_and(|voucher| voucher.has_expired())
    }
}

/// A setting that is being read back.
pub enum Asked {
    Token,
    Attribute(String),
}

impl Session {
    /// Asks for those of the token and the attributes that may have changed.
    pub(super) fn ask_who_acts(&mut self, stale: Touched) -> Vec<Asked> {
        let mut asked = Vec::new();
        if stale.has(Touched::TOKEN) && self.shared.entrance.logins.tokens().is_some() {
            self.send_own(Enforced::show_token(), false);
            asked.push(Asked::Token);
        }
        if stale.has(Touched::ATTRIBUTES) {
            for name in self.state.environment.clone().choosable_attributes() {
                self.send_own(Enforced::show_attribute(name, self.state.acting.defined.contains(name)), false);
                asked.push(Asked::Attribute(name.clone()));
            }
        }
        asked
    }

    pub(super) fn note_who_acts(&mut self, stale: Touched, answers: impl Iterator<Item = (Asked, Answer)>) {
        let acting = &mut self.state.acting;
        if stale.has(Touched::ATTRIBUTES) {
            acting.particulars.chosen.clear();
        }
        for (asked, answer) in answers {
            match (asked, answer.values().next().unwrap_or_default()) {
                (Asked::Token, value) => acting.ticket = value.into(),
                (Asked::Attribute(_), "") => {}
                (Asked::Attribute(name), value) => drop(acting.particulars.chosen.insert(name, value.into())),
            }
        }
    }

    /// Has the database judge the attributes' values that the proxy cannot, and spell them exactly.
    pub(super) async fn read_attributes(&mut self) -> Step {
        self.outcome().await?;
        if self.state.acting.particulars.read.len() > MAX_READ_VALUES {
            self.state.acting.particulars.read.clear();
        }
        while let Some(value) = self.state.environment.attributes.unread.first().cloned() {
            let catalog = self.state.environment.rights.rules.catalog.clone();
            value.reading(&catalog).into_iter().for_each(|statement| self.send_own(statement, false));
            self.relay.invalid = Some(value.invalid(&catalog));
            let answers = self.finish_own().await;
            // Any other failure, such as a cancel, says nothing of the value.
            if self.relay.invalid.take().is_none() || answers.is_ok() {
                let exact = answers.iter().flatten().find(|answer| answer.columns.len() == 1).and_then(Answer::decoded);
                self.state.acting.particulars.read.insert(value, exact);
                self.state.rebuild();
            }
            answers?;
        }
        Ok(())
    }
}
