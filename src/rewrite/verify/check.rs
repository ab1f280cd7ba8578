//! Checks: which rules hold for a written row because an expression would otherwise have failed the statement.

use super::clause::{Held, branches};
use super::scope::Filter;
use super::write::{Target, entries};
use super::{Verdict, Verifier, require};
use crate::access::Command;
use crate::rewrite::Refusal;
use crate::sql::ast::{self, BoolTestType, a_const::Val};
use crate::sql::tree::{self, Contents};
use crate::sql::{Kind, Node};

pub fn all_in(filters: &[Filter], held: &Held, otherwise: &str) -> Verdict<()> {
    require(filters.iter().all(|filter| filter.is_in(held)), otherwise)
}

impl Verifier<'_, '_> {
    /// The parts of rules that hold if `node` has been evaluated without an error, for a row that `command` wrote.
    pub(super) fn asserted(&self, node: &Node, target: &Target, command: Command) -> Held {
        let Some((branches, otherwise)) = branches(node) else { return Held::new() };
        let mut held = Held::new();
        for (position, (test, result)) in branches.iter().enumerate() {
            match (is_for(test, &target.name, command), &test.node) {
                (Some(true), _) => return held.into_iter().chain(self.asserted(result, target, command)).collect(),
                (Some(false), _) => {}
                (_, Some(Kind::BooleanTest(test)))
                    if test.booltesttype() == BoolTestType::IsNotTrue && Refusal::is_raised_by(result) =>
                {
                    held.extend(test.arg.iter().flat_map(|tested| self.held(tested)))
                }
                _ if position == 0 => return self.asserted(test, target, command),
                _ => return held,
            }
        }
        held.into_iter().chain(otherwise.into_iter().flat_map(|it| self.asserted(it, target, command))).collect()
    }

    /// The parts of rules that hold if `node` is true.
    pub(super) fn ensured(&self, node: &Node, target: &Target, command: Command) -> Held {
        match first_test(node) {
            Some((test, result)) => {
                [test, result].into_iter().flat_map(|part| self.ensured(part, target, command)).collect()
            }
            None => self.held(node).into_iter().chain(self.asserted(node, target, command)).collect(),
        }
    }

    pub(super) fn asserted_by(&self, list: &[Node], target: &Target, command: Command) -> Held {
        values(list).flat_map(|value| self.asserted(value, target, command)).collect()
    }

    pub(super) fn require_stored(
        &self,
        checks: &[Filter],
        returning: &Option<ast::ReturningClause>,
        target: &Target,
        command: Command,
    ) -> Verdict<()> {
        let list = returning.as_ref().map_or(&[][..], |clause| &clause.exprs);
        all_in(checks, &self.asserted_by(list, target, command), "a written row is not checked")
    }

    /// With CURRENT OF the row may be a hidden one, so each value that names a column must check it first.
    pub(super) fn require_checked_first(
        &mut self,
        filters: &[Filter],
        list: &mut [Node],
        target: &Target,
        command: Command,
    ) -> Verdict<()> {
        all_in(filters, &self.asserted_by(list, target, command), "the row of CURRENT OF is not checked")?;
        for entry in list.iter_mut().filter(|_| !filters.is_empty()) {
            let is_checked =
                all_in(filters, &self.asserted_by(std::slice::from_ref(entry), target, command), "").is_ok();
            let has_steps = entries(std::slice::from_ref(entry)).any(|it| it.indirection.iter().any(names_column));
            require(
                is_checked && !has_steps || !names_column(entry),
                "a value may read the row of CURRENT OF before its check",
            )?;
        }
        Ok(())
    }
}

fn values(list: &[Node]) -> impl Iterator<Item = &Node> {
    entries(list).filter_map(|entry| entry.val.as_deref())
}

/// The test and the result of `CASE WHEN test THEN result [ELSE false] END`.
pub fn first_test(node: &Node) -> Option<(&Node, &Node)> {
    let (branches, otherwise) = branches(node)?;
    let is_false = otherwise.is_none_or(|it| matches!(tree::constant(it), Some(Val::Boolval(value)) if !value.boolval));
    branches.first().copied().filter(|_| branches.len() == 1 && is_false)
}

/// For `target.xmax = 0` and `merge_action() = '…'`, whether that holds for the rows that `command` writes.
fn is_for(test: &Node, target: &str, command: Command) -> Option<bool> {
    let Some(Kind::AExpr(equal)) = &test.node else { return None };
    let (left, right) = (equal.lexpr.as_deref()?, tree::constant(equal.rexpr.as_deref()?)?);
    (tree::words(&equal.name) == ["pg_catalog", "="] && equal.kind() == ast::AExprKind::AexprOp).then_some(())?;
    match (&left.node, right) {
        (Some(Kind::MergeSupportFunc(_)), Val::Sval(action)) => {
            Some(action.sval == format!("{command:?}").to_uppercase())
        }
        (_, Val::Ival(zero)) if zero.ival == 0 && tree::column_words(left)? == [target, "xmax"] => {
            Some(command == Command::Insert)
        }
        _ => None,
    }
}

/// Whether it may name a column. A sub-select without FROM and WHERE, such as `(SELECT 1, 2)`, is looked into.
pub fn names_column(node: &Node) -> bool {
    match &node.node {
        Some(Kind::ColumnRef(_)) => true,
        Some(Kind::SelectStmt(select)) => {
            let rest = ast::SelectStmt { target_list: Vec::new(), ..(**select).clone() };
            rest != crate::sql::build::select(Vec::new(), Vec::new(), Vec::new())
                || select.target_list.iter().any(names_column)
        }
        _ => Contents::of(&mut node.clone())
            .is_none_or(|contents| contents.operands.into_iter().any(|it| names_column(it))),
    }
}
