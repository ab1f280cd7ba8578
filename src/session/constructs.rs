//! Fills the connection's `PerSession` constructs.

use std::sync::Arc;

use super::{Session, Step};
use crate::rewrite::{Failure, Fill, FillPlan, Refusal};
use crate::sql::Encoding;

impl Session {
    /// Fills the construct, or one that it needs first. The caller asks again until none is missing.
    pub(super) async fn fill_construct(&mut self, mut name: String) -> Step {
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
                Some(statements) => self.run_own(statements).await.map(|_| None)?,
                None => self.run_own(plan.fetch(None)).await.map(|[_, all, _]| Some(all.rows))?,
            };
        }
        // A reload in the meantime may have changed what the construct is.
        if Arc::ptr_eq(&environment.rights.rules.model, &self.state.environment.rights.rules.model) {
            if !self.queue.is_at_rest() {
                self.state.uncommitted.push(name.clone());
            }
            self.state.fills.insert(name, Arc::new(fill));
            self.state.rebuild();
        }
        Ok(())
    }
}
