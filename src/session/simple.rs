//! The simple query protocol.
//!
//! Each statement of a Query can change how the next must be rewritten. So those of a Query with several are sent one
//! by one, inside a transaction of the proxy's where the database would have used an implicit one.

use std::ops::Range;
use std::sync::Arc;

use super::enforce::quick_tokens;
use super::queue::{Awaits, Owner, Pending};
use super::{Session, Step, Stop};
use crate::rewrite::{Action, Enforced, Refusal, Transaction, split, token};
use crate::wire::{Report, frontend};

impl Session {
    pub(super) async fn query(&mut self, text: &[u8]) -> Step {
        self.require_live_batch().await?;
        self.names.statements.remove("");
        self.names.portals.remove("");
        let result = self.run_query(text).await;
        self.answer_failure(result)
    }

    pub(super) async fn refuse_query(&mut self, refusal: Refusal) -> Step {
        self.require_live_batch().await?;
        let stop = Box::pin(self.refuse(&refusal)).await;
        self.answer_failure(Err(stop))
    }

    /// If the batch at hand has failed, the database ignores a Query too.
    async fn require_live_batch(&mut self) -> Step {
        if self.queue.is_batch_open { self.outcome().await } else { Ok(()) }
    }

    /// A Query that has failed still owes its client a ReadyForQuery.
    fn answer_failure(&mut self, result: Step) -> Step {
        if matches!(result, Err(Stop::Failed)) {
            self.sync();
        }
        result
    }

    async fn run_query(&mut self, text: &[u8]) -> Step {
        let text = self.decode(text).await?;
        if token::is_named_in(&text) {
            return Box::pin(self.run_series(&text, None)).await;
        }
        let mut statement = match self.recall(&text, &[]) {
            Some(statement) => statement,
            None => match quick_tokens(&text).filter(|tokens| tokens.is_single()) {
                Some(tokens) => self.enforce(&text, Some(&tokens), &[]).await?.0,
                None => return Box::pin(self.run_series(&text, None)).await,
            },
        };
        if self.has_premises(&statement) {
            statement = Box::pin(self.confirmed(statement, &text)).await?;
        }
        let (effective, hides_rows) = self.effective(&statement).await?;
        if !self.needs_no_follow_up(&statement, &effective) {
            return Box::pin(self.run_series(&text, Some(statement))).await;
        }
        self.admit(&statement, &effective).await?;
        // An error of the proxy's would not fail a transaction.
        let witness = statement.witness().filter(|_| self.queue.is_at_rest());
        self.send_query(
            &statement,
            &effective,
            Pending { hides_rows, witness, ..Pending::new(Awaits::Query, Owner::Client) },
        );
        Ok(())
    }

    fn send_query(&mut self, statement: &Arc<Enforced>, effective: &Enforced, pending: Pending) {
        match pending.witness {
            Some(witness) => {
                frontend::witnessed_query(&mut self.upstream.output, statement, witness, self.state.encoding)
            }
            None => frontend::query(&mut self.upstream.output, statement, self.state.encoding),
        }
        self.queue.push(pending.about(statement));
        self.state.note_run(statement);
        self.state.note_run(effective);
    }

    /// `enforced` is the text's rewrite, if it is known to be one statement.
    async fn run_series(&mut self, text: &str, enforced: Option<Arc<Enforced>>) -> Step {
        let whole = || Vec::from([Range { start: 0, end: text.len() }]);
        let owned = text.to_owned();
        let ranges =
            match if enforced.is_some() { Ok(whole()) } else { self.cancellable(move || split(&owned)).await? } {
                Ok(ranges) if ranges.len() > 1 => ranges,
                Ok(_) => whole(),
                Err(failure) => {
                    self.audit_text(text);
                    return Err(self.report(failure, text).await);
                }
            };
        // From here on the transaction's status must be known. An open batch stays open: a Sync would commit it.
        self.outcome().await?;
        let mut is_wrapped = false;
        let result = self.run_each(text, &ranges, enforced, &mut is_wrapped).await;
        (self.relay.offset, self.relay.expects_begin_warning) = (0, false);
        match result {
            Ok(()) if is_wrapped => drop(self.run_own([Enforced::commit()]).await?),
            Err(Stop::Failed) if is_wrapped => drop(self.run_own([Enforced::rollback()]).await?),
            _ => {}
        }
        result.map(|()| self.tell_ready())
    }

    async fn run_each(
        &mut self,
        text: &str,
        ranges: &[Range<usize>],
        mut enforced: Option<Arc<Enforced>>,
        is_wrapped: &mut bool,
    ) -> Step {
        let mut counted = 0;
        for range in ranges {
            self.relay.offset +=
                text.get(std::mem::replace(&mut counted, range.start)..range.start).unwrap_or_default().chars().count();
            let part = text.get(range.clone()).unwrap_or_default();
            let statement = match enforced.take() {
                Some(statement) => statement,
                None => {
                    let part = &*self.without_tokens(part).await?;
                    let (statement, _) = self.enforce(part, quick_tokens(part).as_ref(), &[]).await?;
                    self.confirmed(statement, part).await?
                }
            };
            let (effective, hides_rows) = self.effective(&statement).await?;
            let has_steps = matches!(statement.effects().action, Action::StagedCopy(_))
                || statement.effects().sets_blindly
                || effective.effects().sets_blindly;
            self.relay.expects_begin_warning = false;
            match statement.effects().action {
                Action::Transaction(control) if *is_wrapped => {
                    self.leave_implicit_transaction(control, is_wrapped).await?
                }
                Action::Transaction(_) => {}
                _ if self.queue.status == b'I' && (ranges.len() > 1 || has_steps) => {
                    // It takes over the implicit transaction of an open batch, which a Sync then leaves alone.
                    self.send_own(Enforced::begin(), false);
                    self.queue.is_batch_open = false;
                    self.finish_own().await?;
                    *is_wrapped = true;
                }
                _ => {}
            }
            self.admit(&statement, &effective).await?;
            self.before_run(&statement, &effective).await?;
            self.send_query(
                &statement,
                &effective,
                Pending { hides_rows, ..Pending::new(Awaits::Query, Owner::Series) },
            );
            self.after_run(&statement, &effective).await?;
            // A BEGIN that fails leaves the transaction an implicit one.
            *is_wrapped &= !self.relay.expects_begin_warning;
        }
        Ok(())
    }

    /// Does for the proxy's transaction what the database does for an implicit one.
    async fn leave_implicit_transaction(&mut self, control: Transaction, is_wrapped: &mut bool) -> Step {
        match control {
            Transaction::Begin => self.relay.expects_begin_warning = true,
            Transaction::End { chain: false } => {
                let warning = Refusal::new("25P01", "there is no transaction in progress");
                Report::new("WARNING", &warning, self.state.encoding).write(b'N', &mut self.client.output);
                *is_wrapped = false;
            }
            Transaction::End { chain: true } | Transaction::Savepoint => {
                return Err(self
                    .refuse(&Refusal::new("25P01", "this statement can only be used in transaction blocks"))
                    .await);
            }
        }
        Ok(())
    }
}
