//! The ranges of a data source, as SQL conditions.

use std::collections::BTreeMap;

use super::expression::Scope;
use super::operand::{Cause, Field};
use super::translation::Translation;
use super::xml::Element;

/// One of the comma-separated parts of a plain range.
struct Criterion<'a> {
    negated: bool,
    operator: Option<&'static str>,
    value: &'a str,
}

impl Translation<'_> {
    /// A condition for each field. On one field, a row must meet any criterion, and none of those with `!`.
    pub fn ranges(&mut self, ranges: &[&Element], scope: &Scope<'_, '_>) -> Vec<String> {
        let mut by_field = BTreeMap::<_, Vec<_>>::new();
        for range in ranges {
            let name = range.text("Field").unwrap_or_default();
            by_field.entry(name.to_lowercase()).or_default().extend(range.text("Value").map(|value| (name, value)));
        }
        let mut conditions = Vec::new();
        for ranges in by_field.values() {
            if let [(name, _), _, ..] = ranges.as_slice() {
                self.note(format!("The ranges on {}.{name} are read as alternatives.", scope.own.alias));
            }
            let mut parts = Vec::new();
            for &(name, value) in ranges {
                match self.range(Field { source: scope.own, name }, value, scope) {
                    Ok(translated) => parts.extend(translated),
                    Err(cause) => {
                        parts.push((
                            false,
                            self.fill_in(&format!("the range {value} on {}.{name}", scope.own.alias), &cause),
                        ));
                    }
                }
            }
            let wanted: Vec<_> = parts.iter().filter(|(negated, _)| !negated).map(|(_, sql)| sql.as_str()).collect();
            match wanted.as_slice() {
                [] => {}
                [only] => conditions.push((*only).into()),
                several => conditions.push(format!("({})", several.join(" OR "))),
            }
            conditions.extend(parts.iter().filter(|(negated, _)| *negated).map(|(_, sql)| format!("NOT ({sql})")));
        }
        conditions
    }

    /// Conditions, each with whether it is negated.
    fn range(&self, field: Field<'_>, value: &str, scope: &Scope<'_, '_>) -> Result<Vec<(bool, String)>, Cause> {
        let field = Some(field).filter(|field| !field.name.is_empty());
        let criteria: Vec<_> = split(value, ",").into_iter().map(Criterion::of).collect();
        match field {
            Some(field) if criteria.iter().all(Criterion::is_plain) => {
                criteria.iter().map(|criterion| Ok((criterion.negated, self.criterion(field, criterion)?))).collect()
            }
            _ => Ok(vec![(false, self.expression(value, scope, field)?)]),
        }
    }

    fn criterion(&self, field: Field<'_>, criterion: &Criterion<'_>) -> Result<String, Cause> {
        let compare = |operator, value: &str| match unquoted(value) {
            _ if value.is_empty() => Err("a value is missing".into()),
            text if text.contains(['*', '?', '\\']) => Err(format!("`{text}` may be a pattern or a value")),
            text if text.starts_with('\'') => Err(format!("the quotes of {text} may be part of the value")),
            text => self.compare(field, operator, text),
        };
        match (criterion.operator, split(criterion.value, "..").as_slice()) {
            (None, [pattern]) if pattern.contains(['*', '?']) && !pattern.contains('"') => self.like(field, pattern),
            (operator, [value]) => compare(operator.unwrap_or("="), value),
            (None, ["", to]) => compare("<=", to),
            (None, [from, ""]) => compare(">=", from),
            (None, [from, to]) => Ok(format!("({} AND {})", compare(">=", from)?, compare("<=", to)?)),
            _ => Err(format!("`{}` is not an interval", criterion.value)),
        }
    }
}

impl<'a> Criterion<'a> {
    fn of(text: &'a str) -> Self {
        let (negated, text) = text.strip_prefix('!').map_or((false, text), |rest| (true, rest.trim_start()));
        let operator = ["<=", ">=", "<", ">", "="].into_iter().find(|operator| text.starts_with(operator));
        let value = operator.and_then(|operator| text.strip_prefix(operator)).unwrap_or(text).trim_start();
        Self { negated, operator, value }
    }

    /// An expression may lack its outer parentheses, so its operators give it away too.
    fn is_plain(&self) -> bool {
        split(self.value, "..").into_iter().all(|value| match unquoted(value) {
            quoted if quoted != value => !quoted.contains('"'),
            bare => !bare.contains(['(', ')', '=', '<', '>', '"']) && !bare.contains("&&") && !bare.contains("||"),
        })
    }
}

/// The trimmed parts between the separators that stand outside double quotes.
fn split<'a>(text: &'a str, separator: &str) -> Vec<&'a str> {
    let (mut parts, mut start) = (Vec::new(), 0);
    for (at, _) in text.match_indices(separator) {
        if let Some(part) = text.get(start..at).filter(|part| part.matches('"').count() % 2 == 0) {
            parts.push(part.trim());
            start = at + separator.len();
        }
    }
    parts.extend(text.get(start..).map(str::trim));
    parts
}

fn unquoted(value: &str) -> &str {
    value.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(value)
}
