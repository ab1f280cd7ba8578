//! Stars out passwords and verifiers in what diagnostics show, since those end up in logs.
//!
//! This works on text, because a file that does not parse is shown too. Every byte keeps its offset.

use std::ops::Range;

const VERIFIER: &str = "SCRAM-SHA-256$";

pub fn without_verifiers(text: &str) -> String {
    starred(text, verifiers(text))
}

/// A policy file without its verifiers, and without the value of any key that looks like `password`.
pub fn without_passwords(text: &str) -> String {
    let mut secrets: Vec<_> = verifiers(text).collect();
    // The indentation of a `password` key, while its value may go on in the lines below.
    let mut open_key = None;
    let mut start = 0;
    for whole_line in text.split_inclusive('\n') {
        let line = whole_line.trim_end();
        let indentation = line.len() - line.trim_start().len();
        if open_key.is_some_and(|key| indentation > key) && !is_field_property(line) {
            secrets.push(start + indentation..start + line.len());
        } else if !line.is_empty() {
            open_key = None;
            for value in passwords(line) {
                open_key = (value.end == line.len()).then_some(indentation);
                secrets.push(start + value.start..start + value.end);
            }
        }
        start += whole_line.len();
    }
    starred(text, secrets)
}

fn verifiers(text: &str) -> impl Iterator<Item = Range<usize>> {
    text.match_indices(VERIFIER).map(|(at, _)| {
        let start = at + VERIFIER.len();
        let body = text.bytes().skip(start).take_while(|b| b.is_ascii_alphanumeric() || b"+/=:$".contains(b));
        start..start + body.count()
    })
}

/// The ranges of `line` that hold the value of a `password` key.
fn passwords(line: &str) -> impl Iterator<Item = Range<usize>> {
    line.match_indices(':').filter_map(|(colon, _)| {
        let before = line.get(..colon)?.trim_end_matches([' ', '"', '\'']);
        let before_key = before.trim_end_matches(|c: char| c.is_alphanumeric() || c == '_' || c == '.');
        let after = line.get(colon + 1..)?;
        let value = after.trim_start();
        // `password::text` is SQL, and a column may be called `password` too.
        if !looks_like_password(before.get(before_key.len()..)?) || after.starts_with(':') || is_field_property(value) {
            return None;
        }
        let in_braces = before_key.trim_end_matches([' ', '"', '\'']).ends_with(['{', ',']);
        let start = line.len() - value.len();
        Some(start..start + if in_braces { length_in_braces(value) } else { value.len() })
    })
}

/// A misspelt key is an error that shows its line.
fn looks_like_password(key: &str) -> bool {
    let key = key.to_ascii_lowercase();
    key.starts_with('p')
        && (matches!(key.as_str(), "pw" | "pwd" | "pass") || strsim::osa_distance(&key, "password") <= 2)
}

fn is_field_property(text: &str) -> bool {
    let text = text.trim_start_matches([' ', '{']);
    super::format::FIELD.keys().any(|key| text.strip_prefix(key.name).is_some_and(|rest| rest.starts_with(':')))
}

/// A value in `{…}` ends at a comma or a brace, outside its quotes.
fn length_in_braces(value: &str) -> usize {
    let quote = value.chars().next().filter(|first| matches!(first, '"' | '\''));
    let closed = |at: usize| quote.is_none_or(|quote| at > 1 && value.get(..at).is_some_and(|v| v.ends_with(quote)));
    value.match_indices([',', '}']).map(|(at, _)| at).find(|&at| closed(at)).unwrap_or(value.len())
}

fn starred(text: &str, secrets: impl IntoIterator<Item = Range<usize>>) -> String {
    let mut bytes = text.as_bytes().to_vec();
    for secret in secrets {
        bytes.get_mut(secret).unwrap_or_default().fill(b'*');
    }
    String::from_utf8_lossy(&bytes).into_owned()
}
