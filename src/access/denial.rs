//! How a missing right is told.

use crate::catalog::Relation;
use crate::policy::Level;

/// Why a user may not do something, and what would allow it.
#[derive(Clone, Debug)]
pub struct Denial {
    pub message: String,
    pub hint: String,
}

impl Denial {
    pub fn new(message: impl Into<String>, hint: impl Into<String>) -> Self {
        Self { message: message.into(), hint: hint.into() }
    }

    pub(super) fn of_table(relation: &Relation, needed: Level) -> Self {
        Self::missing("table", &relation.name.to_string(), needed)
    }

    /// `noun` is `table` or `field`.
    pub(super) fn missing(noun: &str, name: &str, needed: Level) -> Self {
        Self::new(
            format!("permission denied for {noun} {name}: the access level {needed:?} is needed"),
            format!("Give one of the user's roles a privilege with `{noun}s: {{{name}: {needed:?}}}`."),
        )
    }

    pub(super) fn misfit(relation: &Relation, what: &str, why: &str) -> Self {
        Self::new(
            format!("table {} is closed, because {what} no longer fits the schema: {why}", relation.name),
            "Correct the policy files or the schema; `xds check --upstream` shows the place.",
        )
    }
}
