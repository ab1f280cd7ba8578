//! Policy tests, and the advice that is silenced.

use super::{Reader, Record, stated};
use crate::policy::yaml::{Value, Yaml};
use crate::policy::{Diagnostic, Expected, Placed, PolicyTest};

impl Reader<'_> {
    pub fn policy_test(&mut self, record: Record<'_>) -> Option<PolicyTest> {
        let expected = self.expected(record);
        Some(PolicyTest {
            about: record.about(),
            user: record.text("user")?,
            context: record.string("context"),
            statement: record.text("statement")?,
            expected: expected?,
        })
    }

    fn expected(&mut self, record: Record<'_>) -> Option<Expected> {
        match ["rows", "count", "refused"].map(|key| record.entry(key)) {
            [Some(rows), None, None] => {
                let cell = |cell: &Yaml| if let Value::Text(text) = &cell.value { Some(text.clone()) } else { None };
                let rows = rows.value.items().iter().map(|row| row.items().iter().map(|it| cell(it)).collect());
                Some(Expected::Rows(rows.collect()))
            }
            [None, Some(_), None] => {
                let text = record.text("count")?;
                let count = text.parse().ok();
                if count.is_none() {
                    let error = Diagnostic::error(format!("`{}` is not a count", text.value));
                    self.errors.push(error.at(&text.place).help("write a whole number"));
                }
                count.map(Expected::Count)
            }
            [None, None, Some(entry)] => match record.flag("refused") {
                Some(true) => Some(Expected::Refused(String::new())),
                None => record.string("refused").map(Expected::Refused),
                Some(false) => {
                    let error = Diagnostic::error("`refused` cannot be false").at(&entry.key.place);
                    self.errors.push(error.help("say what the statement gives, with `rows` or `count`"));
                    None
                }
            },
            _ => {
                let error = Diagnostic::error("a test needs exactly one of `rows`, `count` and `refused`");
                self.errors.push(error.at(&record.name.place));
                None
            }
        }
    }

    pub fn silenced_advice(&self) -> Vec<Placed<String>> {
        let items = stated(self.documents, "silenced_advice").flat_map(|entry| entry.value.items());
        items.filter_map(|item| item.text()).collect()
    }
}
