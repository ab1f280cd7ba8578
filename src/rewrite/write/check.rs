//! Checks of written rows, and the RETURNING that carries them.

use std::rc::Rc;

use super::Written;
use super::target::Target;
use crate::access::{Condition, Test};
use crate::catalog::Relation;
use crate::rewrite::Refusal;
use crate::rewrite::predicate::Predicate;
use crate::rewrite::scope::{Item, Spelling};
use crate::rewrite::walker::{Walk, Walker};
use crate::sql::ast::{self, BoolTestType, ReturningOptionKind};
use crate::sql::{Kind, Node, build, tree};

#[derive(Clone)]
pub struct Check {
    pub predicate: Predicate,
    pub refusal: Refusal,
}

/// An expression that is true, or else fails with the refusal of the first check that does not hold.
pub fn verdict<'c>(checks: impl IntoIterator<Item = &'c Check>) -> Option<Node> {
    let branch =
        |check: &Check| (build::test(check.predicate.node.clone(), BoolTestType::IsNotTrue), check.refusal.raised());
    let branches: Vec<_> = checks.into_iter().map(branch).collect();
    (!branches.is_empty()).then(|| build::case(branches, Some(build::boolean(true))))
}

/// `condition`, with `verdict` reached on just the rows that meet it.
pub fn then_check(condition: &mut Option<Box<Node>>, verdict: Option<Node>) {
    if let Some(verdict) = verdict {
        *condition = build::boxed(match condition.take() {
            Some(condition) => build::case(vec![(*condition, verdict)], Some(build::boolean(false))),
            None => verdict,
        });
    }
}

/// Makes `value` reach `verdict` first. With the value in both branches it keeps its type, length and collation.
pub fn carry(value: &mut Node, verdict: Node) {
    *value = build::case(vec![(verdict, value.clone())], Some(std::mem::take(value)));
}

impl<'a> Walker<'a> {
    pub(super) fn check(
        &mut self,
        condition: &Condition<'a>,
        table: &Relation,
        row: &Item<'a>,
        which: &str,
    ) -> Walk<Check> {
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
        let refusal = Refusal::denied(format!("{which} row violates {rule} for table {}", table.name), hint);
        Ok(Check { predicate: self.predicate(condition, row)?, refusal })
    }

    /// Walks RETURNING, and has it reach `verdict` for each row. It sees the row as stored, after defaults and triggers.
    pub(super) fn returning(
        &mut self,
        clause: &mut Option<ast::ReturningClause>,
        target: &Target<'a>,
        verdict: Option<Node>,
    ) -> Walk<Written> {
        let Some(ast::ReturningClause { options, exprs }) = clause else {
            *clause = verdict
                .map(|verdict| ast::ReturningClause { options: Vec::new(), exprs: vec![build::target(verdict, "")] });
            return Ok(Written { only_checks: clause.is_some(), ..Default::default() });
        };
        if self.catalog.server.version >= 180_000 {
            self.old_and_new(options, target)?;
        }
        fn value(entry: &mut Node) -> Option<(&mut String, &mut Node)> {
            let Some(Kind::ResTarget(entry)) = &mut entry.node else { return None };
            let value = entry.val.as_deref_mut().filter(|value| !tree::is_star(value))?;
            (!entry.name.is_empty() || tree::column_name(value).is_some()).then_some((&mut entry.name, value))
        }
        let spell_out = verdict.is_some() && exprs.iter_mut().find_map(value).is_none();
        let (output, _) = self.with_late(true, |walker| walker.target_list(exprs, spell_out))?;
        // Inside one of the client's columns, the check needs no column of its own.
        if let Some(verdict) = verdict {
            let refusal = || {
                Refusal::unsupported(
                    "xds cannot check the rows of a write with this RETURNING",
                    "Add a plain column to it.",
                )
            };
            let (name, value) = exprs.iter_mut().find_map(value).ok_or_else(refusal)?;
            if name.is_empty() {
                *name = tree::column_name(value).unwrap_or_default();
            }
            carry(value, verdict);
        }
        Ok(Written { output, only_checks: false })
    }

    fn old_and_new(&mut self, options: &[Node], target: &Target<'a>) -> Walk<()> {
        for (kind, default) in
            [(ReturningOptionKind::ReturningOptionOld, "old"), (ReturningOptionKind::ReturningOptionNew, "new")]
        {
            let given = options.iter().find_map(|option| match &option.node {
                Some(Kind::ReturningOption(option)) if option.option() == kind => Some(option.value.as_str()),
                _ => None,
            });
            if given.is_some() || self.item(&[default]).is_none() {
                let source = self.sources.len();
                let mut item = self.other_row(target, given.unwrap_or(default))?;
                self.sources.get_mut(source).into_iter().for_each(|source| source.nullable = true);
                // A mask or a view's expression need not be NULL of itself where there is no such row.
                let target_row = item.clone();
                for column in &mut item.columns {
                    if let Spelling::Replaced(value) = &mut Rc::make_mut(column).spelling
                        && !matches!(value.node, Some(Kind::ColumnRef(_)))
                    {
                        **value = target_row.if_present(std::mem::take(value));
                    }
                }
                self.level().items.push(Item { columns_visible: false, ..item });
            }
        }
        Ok(())
    }
}
