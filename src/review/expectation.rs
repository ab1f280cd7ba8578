//! Holds what a policy test's statement gave against what it must give.

use crate::policy::{Diagnostic, Expected, PolicyTest};
use crate::server::Outcome;

const ROWS_SHOWN: usize = 20;

/// Why the test fails, if it does.
pub fn failure(name: &str, test: &PolicyTest, outcome: &Result<Outcome, String>) -> Option<Diagnostic> {
    let holds = match (&test.expected, outcome) {
        (Expected::Rows(expected), Ok(Outcome::Done { rows, .. })) => expected == rows,
        (Expected::Count(expected), Ok(Outcome::Done { count, .. })) => expected == count,
        // Any other error, such as a misspelt column, proves nothing of the policies.
        (Expected::Refused(part), Ok(Outcome::Failed { code, message })) => {
            matches!(code.as_str(), "42501" | "0A000") && message.contains(part)
        }
        _ => false,
    };
    let expected = match &test.expected {
        Expected::Rows(rows) => as_yaml(rows),
        Expected::Count(count) => format!("count: {count}"),
        Expected::Refused(part) if part.is_empty() => "a refusal".into(),
        Expected::Refused(part) => format!("a refusal that says `{part}`"),
    };
    let found = match outcome {
        Ok(Outcome::Done { rows, .. }) if matches!(test.expected, Expected::Rows(_)) => as_yaml(rows),
        Ok(Outcome::Done { count, .. }) => format!("count: {count}"),
        Ok(Outcome::Failed { code, message }) => format!("{message} ({code})"),
        Err(cause) => format!("that it cannot run: {cause}"),
    };
    let error = Diagnostic::error(format!("the test `{name}` fails")).at(&test.statement.place);
    (!holds).then(|| error.help(format!("expected {expected}\nfound {found}")))
}

fn as_yaml(rows: &[Vec<Option<String>>]) -> String {
    let more = if rows.len() > ROWS_SHOWN { format!(" and {} more", rows.len() - ROWS_SHOWN) } else { String::new() };
    format!("rows: {}{more}", serde_json::json!(rows.get(..ROWS_SHOWN).unwrap_or(rows)))
}
