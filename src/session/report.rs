//! The database's errors and notices, as the client may see them.

use super::cancel::QUERY_CANCELED;
use super::queue::Owner;
use super::{Session, Step, Stop};
use crate::access::Rights;
use crate::policy::TableName;
use crate::rewrite::{Action, Refusal, SCHEMA_CHANGED};
use crate::wire::Report;

impl Session {
    pub(super) fn error(&mut self, body: &[u8]) -> Step {
        let mut report = Report::read(body);
        // One that was cut short has lost the name of its table, which decides who may see its DETAIL.
        if !body.ends_with(&[0, 0]) {
            report.replace(Report::DETAIL, None);
        }
        let code = report.get(Report::CODE).to_vec();
        if code == QUERY_CANCELED.as_bytes() {
            self.bell.cancellation.clear();
        }
        let report = self.edited(report);
        if report.get(Report::MESSAGE) == SCHEMA_CHANGED.as_bytes() {
            self.shared.snapshots.suspect();
        }
        // Only a refusal comes back under another code.
        self.audit_error(report.get(Report::CODE), code != report.get(Report::CODE));
        report.write(b'E', &mut self.client.output);
        if matches!(report.get(Report::SEVERITY), b"FATAL" | b"PANIC") {
            return Err(Stop::Closed(None));
        }
        self.relay.is_copying = false;
        self.relay.has_failed |= self.queue.head().is_some_and(|head| head.owner != Owner::Client);
        self.relay.last_error_was_own = self.queue.head().is_some_and(|head| head.owner == Owner::Proxy);
        self.state.note_rollback(self.queue.head().and_then(|head| head.statement.as_deref()));
        if self.queue.head().is_none_or(|head| head.ends_batch()) {
            return Ok(());
        }
        let failed = self.queue.skip_batch();
        self.names.undo(failed, self.queue.undos());
        Ok(())
    }

    pub(super) fn notice(&mut self, body: &[u8]) -> Step {
        let report = Report::read(body);
        let is_own = self.queue.head().is_some_and(|head| head.owner == Owner::Proxy && !head.hides_rows)
            || self.relay.expects_begin_warning && report.get(Report::CODE) == b"25001";
        // What is meant for the server's log can hold plans and values.
        let is_for_log = matches!(report.get(Report::SEVERITY), b"LOG" | b"DEBUG")
            && !self.state.environment.rights.is_administrator();
        if !is_own && !is_for_log {
            self.edited(report).write(b'N', &mut self.client.output);
        }
        Ok(())
    }

    fn edited(&mut self, mut report: Report) -> Report {
        let (encoding, offset) = (self.state.encoding, self.relay.offset);
        let text = |report: &Report, field| report.text(field, encoding);
        let (code, position) = (text(&report, Report::CODE), text(&report, Report::POSITION).parse::<usize>().ok());
        let unknown_syntax = self.relay.syntax_error.take_if(|_| {
            code == "42601" && position.is_none() && self.queue.head().is_some_and(|head| head.owner == Owner::Proxy)
        });
        let refusal = unknown_syntax.map(|message| Refusal::new("42601", message));
        let refusal = refusal.or_else(|| self.relay.missing.take_if(|_| code == "25P02"));
        // A constraint is a domain's, and a syntax error that of a type such as `ltree`.
        let is_bad_value = ["22", "23", "42601"].iter().any(|class| code.starts_with(class));
        let refusal = refusal.or_else(|| self.relay.invalid.take_if(|_| is_bad_value));
        if let Some(refusal) = refusal.or_else(|| Refusal::from_error(&code, &text(&report, Report::MESSAGE))) {
            return Report::new(
                &text(&report, Report::SEVERITY),
                &Refusal { offset: refusal.offset.map(|own| own.saturating_add(offset)), ..refusal },
                encoding,
            );
        }
        let statement = self.queue.head().and_then(|head| head.statement.as_ref());
        let position =
            statement.zip(position).and_then(|(statement, position)| statement.source_offset(position.checked_sub(1)?));
        report.replace(
            Report::POSITION,
            position.map(|own| (own + offset + 1).to_string()).as_ref().map(String::as_bytes),
        );
        if let Some(Action::StagedCopy(staging)) = statement.map(|statement| &statement.effects().action) {
            let context = text(&report, Report::CONTEXT).replacen(&staging.names.0, &staging.names.1, 1);
            report.replace(
                Report::CONTEXT,
                Some(&*encoding.encode_lossily(&context)).filter(|context| !context.is_empty()),
            );
        }
        // The notice is from the block that stands for a CREATE … IF NOT EXISTS.
        if statement.is_some_and(|statement| statement.effects().tag.is_some()) {
            report.replace(Report::CONTEXT, None);
        }
        let table = TableName { schema: text(&report, Report::SCHEMA), name: text(&report, Report::TABLE) };
        let is_constraint = code.starts_with("23") && !table.name.is_empty() || code == "44000";
        let is_own = table.schema.starts_with("pg_temp_") && self.state.environment.temporary.contains(&table.name);
        if is_constraint
            && !is_own
            && !may_see_detail(&self.state.environment.rights, &table, &text(&report, Report::CONSTRAINT))
        {
            report.replace(Report::DETAIL, None);
        }
        report
    }
}

/// A constraint's DETAIL prints rows of its table, or keys of the table that it references.
fn may_see_detail(rights: &Rights, table: &TableName, constraint: &str) -> bool {
    let catalog = &rights.rules.catalog;
    rights.is_administrator()
        || catalog.table(table).is_some_and(|table| {
            let keys = table.foreign_keys.iter().filter(|key| key.name == constraint);
            rights.sees_all_of(table)
                && keys.filter_map(|key| catalog.relation(key.referenced)).all(|other| rights.sees_all_of(other))
        })
}
