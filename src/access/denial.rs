//! How a missing right is told.

use crate::catalog::Relation;
use crate::policy::Level;

const CLOSED: &str = " is closed, because ";
const UNDECIDED_REMEDY: &str = "State the table's relation under the policy's `constrained_tables`, or correct the \
                                schema. A table that the policy no longer covers opens when the files are loaded again.";
const RUN_AS: &str = "permission denied to act for user";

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

    /// A privilege would grant what is needed, if a policy filtered the table.
    pub(super) fn of_unfiltered(relation: &Relation) -> Self {
        Self::new(
            format!(
                "permission denied for table {}: its grant requires a policy, and none filters it for you",
                relation.name
            ),
            "Add a policy on the table that filters reads, or grant it by a privilege without `require_policy`.",
        )
    }

    /// The proxy cannot tell which rows of `relation` a policy permits.
    pub(super) fn undecided(relation: &Relation, policy: &str, cause: &str) -> Self {
        Self::closed(relation, &format!("policy {policy} cannot be applied: {cause}"), UNDECIDED_REMEDY)
    }

    /// `noun` is `table` or `field`.
    pub(super) fn missing(noun: &str, name: &str, needed: Level) -> Self {
        Self::new(
            format!("permission denied for {noun} {name}: the access level {needed:?} is needed"),
            format!("Give one of the user's roles a privilege with `{noun}s: {{{name}: {needed:?}}}`."),
        )
    }

    pub(super) fn misfit(relation: &Relation, what: &str, why: &str) -> Self {
        let remedy = "Correct the policy files or the schema; `xds check --upstream` shows the place.";
        Self::closed(relation, &format!("{what} no longer fits the schema: {why}"), remedy)
    }

    pub(super) fn closed(relation: &Relation, cause: &str, remedy: &str) -> Self {
        Self::new(format!("table {}{CLOSED}{cause}", relation.name), remedy)
    }

    /// One answer for every cause, so that it does not tell which users exist.
    pub(crate) fn of_run_as(user: &str) -> Self {
        let hint = "The user must exist, be enabled and have a role, and `run_as` must list each of their roles.";
        Self::new(format!("{RUN_AS} \"{user}\""), hint)
    }

    /// Whether `message` says that a rule cannot be applied, as opposed to a right that is missing.
    pub(crate) fn tells_of_closure(message: &str) -> bool {
        message.contains(CLOSED)
    }

    /// Whether `message` could be about a user whom the role assignments have yet to return.
    pub(crate) fn tells_of_unknown_user(message: &str) -> bool {
        message.starts_with(RUN_AS)
    }
}
