//! Fills the connection's `PerSession` constructs, and fills one again when something that it reads has changed.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Session, Step};
use crate::access::Subject;
use crate::rewrite::{Action, Enforced, Environment, Failure, Fill, FillPlan, Question, Refusal};
use crate::sql::{Encoding, literal};

/// The settings that the filled constructs have read.
#[derive(Default)]
pub struct Watch {
    /// Their values for each construct. `None` if it cannot be told which it reads.
    values: BTreeMap<String, Option<String>>,
    /// What each has asked about the user, with the answers.
    answers: BTreeMap<String, Vec<(Question, Option<String>)>>,
    /// One may have changed since they were compared.
    is_stale: bool,
    /// One may have changed in this transaction, and so may change again when it ends.
    is_unsettled: bool,
}

impl Watch {
    /// A query changes a setting by `set_config`, or in an unchecked server method, which counts as touching all.
    /// Any other statement may, if only through a trigger.
    pub fn note_run(&mut self, statement: &Enforced) {
        let sql = statement.sql();
        match statement.effects().action {
            _ if self.values.is_empty() => {}
            Action::Transaction(_) => self.is_stale |= self.is_unsettled,
            _ if ["SELECT", "EXECUTE"].iter().any(|word| sql.starts_with(word)) && !sql.contains("set_config") => {}
            _ => self.note_change(),
        }
    }

    /// Forgets, and returns, the constructs whose questions have other answers in `environment`.
    pub fn take_outdated(&mut self, environment: &Environment) -> Vec<String> {
        let differs = |(question, answer): &(Question, _)| question.answer(environment) != *answer;
        self.answers.extract_if(.., |_, answers| answers.iter().any(differs)).map(|(name, _)| name).collect()
    }

    pub fn note_change(&mut self) {
        let is_watching = !self.values.is_empty();
        (self.is_stale, self.is_unsettled) = (is_watching, is_watching);
    }

    pub fn note_transaction_end(&mut self, is_last: bool) {
        self.is_stale |= self.is_unsettled;
        self.is_unsettled &= !is_last;
    }
}

impl Session {
    /// Fills the construct, or one that it needs first. The caller asks again until none is missing.
    pub(super) async fn fill_construct(&mut self, mut name: String) -> Step {
        // It could be made from one of those.
        if self.drop_stale_fills().await? {
            return Ok(());
        }
        let environment = self.state.environment.clone();
        let plan = loop {
            match FillPlan::new(&name, &environment) {
                Ok(plan) => break plan,
                Err(Failure::Unfilled(needed)) => name = needed,
                Err(Failure::Refused(refusal)) => return Err(self.refuse(&refusal).await),
                Err(_) => {
                    return Err(self
                        .refuse(&Refusal::new("XX000", format!("construct {name} cannot be filled")))
                        .await);
                }
            }
        };
        let limit = self.shared.limits.inline_construct_rows;
        // Rows come in the client's encoding, which may lack one of their characters. In a table they need not come.
        let server = Encoding::named(&environment.rights.rules.catalog.server.encoding, "SQL_ASCII");
        let can_fetch = [Some(Encoding::Utf8), server].contains(&Some(self.state.encoding));
        let [_, answer, _] = self.run_own(plan.fetch(Some(if can_fetch { limit + 1 } else { 0 }))).await?;
        let is_small = can_fetch && answer.rows.len() <= limit;
        let mut fill = Fill { columns: answer.columns, rows: Some(answer.rows) };
        if !is_small {
            let [survey] = self.run_own([plan.survey(&fill)]).await?;
            let mut facts = survey.values().map(|value| value == "t");
            fill.rows = match plan.store(&fill, [(); 3].map(|()| facts.next().unwrap_or(false))) {
                Some([prepare, insert, analyze]) => {
                    let [enter, leave] = plan.settings(&[]);
                    self.run_own([enter, prepare, insert, analyze, leave]).await.map(|_| None)?
                }
                None => self.run_own(plan.fetch(None)).await.map(|[_, all, _]| Some(all.rows))?,
            };
        }
        let subject = Subject::Construct(name.clone());
        let is_watched = environment.rights.rules.dependencies.of(&subject).is_some_and(|it| it.has_settings());
        let values = if is_watched { Some(self.settings_of(&name).await?) } else { None };
        // A reload in the meantime may have changed what the construct is.
        if self.state.environment.rights.rules.fills_like(&environment.rights.rules) {
            if let Some(values) = values {
                self.state.watch.values.insert(name.clone(), values);
                self.state.watch.is_unsettled |= !self.queue.is_at_rest();
            }
            if !self.queue.is_at_rest() {
                self.state.uncommitted.push(name.clone());
            }
            let answers = plan.questions.iter().map(|question| (question.clone(), question.answer(&environment)));
            self.state.watch.answers.insert(name.clone(), answers.collect());
            self.state.fills.insert(name, Arc::new(fill));
            self.state.rebuild();
        }
        Ok(())
    }

    pub(super) fn may_have_stale_fills(&self) -> bool {
        self.state.watch.is_stale || self.state.watch.is_unsettled && self.queue.awaits_outcome()
    }

    /// Forgets each fill that has read a setting which has another value now. Returns whether there was one.
    pub(super) async fn drop_stale_fills(&mut self) -> Step<bool> {
        if !self.may_have_stale_fills() {
            return Ok(false);
        }
        self.outcome().await?;
        let mut stale = Vec::new();
        for (name, values) in self.state.watch.values.clone() {
            if values.is_none() || self.settings_of(&name).await? != values {
                stale.push(name);
            }
        }
        self.state.watch.is_stale = false;
        for name in &stale {
            self.state.watch.values.remove(name);
            self.state.fills.remove(name);
        }
        if !stale.is_empty() {
            self.state.rebuild();
        }
        Ok(!stale.is_empty())
    }

    /// The values of the settings that a construct reads, in a form that no client encoding changes.
    async fn settings_of(&mut self, construct: &str) -> Step<Option<String>> {
        let reading = self.state.environment.rights.rules.dependencies.of(&Subject::Construct(construct.into()));
        let Some(reading) = reading.filter(|it| it.has_settings() && !it.has_unknown_setting) else { return Ok(None) };
        let value =
            |name: &String| format!("pg_catalog.quote_nullable(pg_catalog.current_setting({}, true))", literal(name));
        let values = Vec::from_iter(reading.settings.iter().map(value)).join(", ");
        let bytes = format!("pg_catalog.convert_to(pg_catalog.concat_ws(',', {values}), 'UTF8')");
        self.ask(format!("SELECT pg_catalog.encode({bytes}, 'hex')")).await.map(Some)
    }
}
