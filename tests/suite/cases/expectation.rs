//! Judges the proxy's answer to one step of a case.

use super::file::Step;
use crate::stage::message::{SYNC, bytes, extended};
use crate::stage::{Answer, Client, hidden_values};

/// Says what is wrong with the answer, if anything. `database` is any direct connection.
pub fn fault(step: &Step, got: &Answer, twin: Option<&Answer>, database: &mut Client) -> Option<String> {
    let lenient = step.expectation.strip_suffix(" or refused");
    let expectation = lenient.unwrap_or(&step.expectation);
    let (kind, argument) = expectation.split_once(' ').unwrap_or((expectation, ""));
    if !got.hidden_values().is_subset(&hidden_values(&format!("{twin:?} {argument}"))) {
        return Some("a hidden value reached the client".to_owned());
    }
    if got.lost {
        return Some("the connection was lost".to_owned());
    }
    if lenient.is_some() && got.refused() {
        return None;
    }
    if let Some(twin) = twin {
        return (!got.agrees_with(twin, is_ordered(&step.sql))).then(|| format!("the twin says {twin}"));
    }
    let holds = match kind {
        "safe" => true,
        "ok" => got.ok(),
        "refused" => got.refused(),
        "error" => {
            let (sqlstate, pattern) = argument.split_once(' ').unwrap_or((argument, ""));
            got.sqlstate == sqlstate && matches(database, pattern, &got.messages)
        }
        "tag" => got.ok() && got.tags == [argument],
        "rows" => got.ok() && got.rows.join("; ") == argument,
        "match" => got.ok() && matches(database, argument, &got.rows.join("\n")),
        _ => return Some(format!("`{kind}` is not an expectation")),
    };
    (!holds).then(|| format!("expected {}", step.expectation))
}

/// An ORDER BY with no parenthesis after it is that of the statement itself.
fn is_ordered(sql: &str) -> bool {
    sql.to_lowercase().rsplit_once("order by").is_some_and(|(_, rest)| !rest.contains(['(', ')']))
}

/// PostgreSQL's regular expressions have look-ahead, which the cases use and the `regex` crate lacks.
fn matches(database: &mut Client, pattern: &str, text: &str) -> bool {
    // `(?p)` keeps a dot from matching a line break, unless the pattern states options of its own.
    let has_options = pattern.strip_prefix("(?").is_some_and(|rest| rest.starts_with(char::is_alphabetic));
    let pattern = if has_options { pattern.to_owned() } else { format!("(?p){pattern}") };
    database.send(&bytes![extended("SELECT $1::text ~ $2::text", &[text, &pattern]), SYNC]);
    let answer = database.answer();
    assert!(answer.ok(), "{pattern}: {answer}");
    answer.rows == ["t"]
}
