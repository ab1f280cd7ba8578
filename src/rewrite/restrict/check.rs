//! Checks: tests of a written row that fail the statement, and the expressions that carry them.

use crate::access::{Condition, Rights, Test};
use crate::catalog::Relation;
use crate::catalog::types::BOOL;
use crate::rewrite::Refusal;
use crate::rewrite::bind::{Expr, Form};
use crate::sql::ast::BoolTestType;
use crate::sql::identifier;

#[derive(Clone)]
pub struct Check {
    pub test: Expr,
    pub refusal: Refusal,
    /// The columns of the table that it depends on, if those are known.
    pub reads: Option<Vec<String>>,
}

impl Check {
    pub fn has_rule_of(&self, other: &Self) -> bool {
        matches!((&self.test.form, &other.test.form), (Form::Rule(own), Form::Rule(other)) if own == other)
    }

    /// `which` is "new" or "an existing".
    pub fn refusal_for(rights: &Rights, condition: &Condition, table: &Relation, which: &str) -> Refusal {
        if let Some(field) = rights.field_of(condition) {
            return Refusal::denied(
                format!(
                    "permission denied for field {}.{}: {which} row does not meet the condition of its grant",
                    table.name,
                    identifier(field)
                ),
                "The `where` of the field's grant says on which rows it may be written.",
            );
        }
        let (rule, hint) = match condition.test {
            Test::Policy(constraint) => {
                (format!("policy {}", constraint.policy), "SELECT * FROM xds.policies shows its predicate.")
            }
            Test::Validation { key, .. } => {
                (format!("aos_validate.{key}"), "The table's entry in the policy files states the condition.")
            }
            Test::Period(..) => (
                "the valid-time access of your roles".into(),
                "A role's past, current and future data access caps its grants.",
            ),
        };
        Refusal::denied(format!("{which} row violates {rule} for table {}", table.name), hint)
    }
}

/// An expression that is true, or else fails with the refusal of the first check that does not hold.
pub fn verdict<'c>(checks: impl IntoIterator<Item = &'c Check>) -> Option<Expr> {
    let branch =
        |check: &Check| (check.test.clone().test(BoolTestType::IsNotTrue), Expr::closed(check.refusal.raised(), BOOL));
    let branches: Vec<_> = checks.into_iter().map(branch).collect();
    (!branches.is_empty()).then(|| Expr::case(branches, Some(Expr::boolean(true))))
}

/// `first`, and then `second` on just the rows that meet it.
pub fn in_turn(first: Option<Expr>, second: Option<Expr>) -> Option<Expr> {
    match (first, second) {
        (Some(first), Some(second)) => Some(Expr::case(vec![(first, second)], Some(Expr::boolean(false)))),
        (first, second) => first.or(second),
    }
}

/// Makes `value` reach `verdict` first. With the value in both branches it keeps its type, length and collation.
pub fn carry(value: &mut Expr, verdict: Expr) {
    *value = Expr::case(vec![(verdict, value.clone())], Some(std::mem::take(value)));
}
