//! The security properties of tables and their fields.

use super::{Reader, Record, stated};
use crate::policy::format::{self, Choice};
use crate::policy::names::Unqualified;
use crate::policy::{AosAuthorization, AosValidate, Diagnostic, Field, Placed, Table, ValidTimeState};

impl Reader<'_> {
    pub fn table(&mut self, record: Record<'_>) -> Option<Table> {
        let fields = self.each_once::<Unqualified, _>("field", record.named("fields"), |reader, entry| {
            Some(reader.field(Record::new(&format::FIELD, entry)))
        });
        let trusted = record.entry("trusted").filter(|_| record.flag("trusted") == Some(true));
        let aos_authorization = record.choice("aos_authorization");
        if trusted.is_some() && aos_authorization.is_some_and(|it| it != AosAuthorization::CreateReadUpdateDelete) {
            let help = "a trusted view needs a grant for everything; remove this key";
            self.forbid(record, "aos_authorization", "cannot open a trusted view", help);
        }
        let validation = record.record("aos_validate", &format::AOS_VALIDATE);
        let mut condition = |key| self.expression(validation?, key);
        Some(Table {
            about: record.about(),
            aos_authorization,
            trusted: trusted.map(|entry| entry.key.place.clone()),
            fields: fields.into_iter().map(|(name, field)| (name.value.0, field)).collect(),
            aos_validate: AosValidate {
                read: condition("read"),
                insert: condition("insert"),
                update: condition("update"),
                delete: condition("delete"),
            },
            valid_time_state: self.valid_time_state(record),
            configuration_key: self.configuration_key(record, "configuration_key"),
        })
    }

    fn field(&mut self, record: Record<'_>) -> Field {
        let closed = record.flag("aos_authorization");
        if let Some(mask) = record.entry("mask")
            && (closed == Some(false) || record.lacks("aos_authorization"))
        {
            let error = Diagnostic::error("a `mask` needs `aos_authorization: true`").at(&mask.key.place);
            self.errors.push(error.help("add it; without it everyone reads the field as it is"));
        }
        let ignore_unchanged = record.flag("ignore_unchanged").unwrap_or(false);
        if ignore_unchanged && (closed == Some(false) || record.lacks("aos_authorization")) {
            let help = "add it; without it everyone reads and writes the field as it is";
            self.forbid(record, "ignore_unchanged", "needs `aos_authorization: true`", help);
        }
        Field {
            ignore_unchanged,
            about: record.about(),
            aos_authorization: closed.unwrap_or(false),
            mask: self.expression(record, "mask"),
            configuration_key: self.configuration_key(record, "configuration_key"),
        }
    }

    fn valid_time_state(&mut self, table: Record<'_>) -> Option<ValidTimeState> {
        let record = table.record("valid_time_state", &format::VALID_TIME_STATE)?;
        let mut column = |text: Placed<String>| Some(text.place.holding(self.name::<Unqualified>(&text)?.value.0));
        let (from, to) = (record.text("from").and_then(&mut column), record.text("to").and_then(&mut column));
        let key = record.list("key").filter_map(column).collect();
        Some(ValidTimeState { from: from?, to: to?, key })
    }

    /// Several files may state it, if they agree.
    pub fn default_aos_authorization(&mut self) -> AosAuthorization {
        let texts = stated(self.documents, "default_aos_authorization").filter_map(|entry| entry.value.text());
        let mut values = texts.filter_map(|text| Some(text.place.holding(AosAuthorization::named(&text)?)));
        let Some(first) = values.next() else { return AosAuthorization::default() };
        for other in values.filter(|other| other.value != first.value) {
            let error = Diagnostic::error("`default_aos_authorization` has two values").at(&other.place);
            self.errors.push(error.related(&first.place, "first stated here").help("it holds for all files; keep one"));
        }
        first.value
    }
}
