//! Keeps what can fail away from hidden rows.
//!
//! The planner orders conditions by cost, so a predicate beside `ref::int > 0` does not stop the cast from printing
//! a hidden value in its error. Three devices do:
//!
//! - a *guard*, `CASE WHEN <predicate> THEN <expression> END`, where the table is in scope;
//! - a *fence*, `OFFSET 0`, around a sub-select that has the table inside;
//! - the predicate once more as a condition of the table's scan, so that no hidden row reaches a join.

use std::collections::{BTreeSet, HashSet};

use super::expression::{Facts, Varies, operands_mut};
use super::predicate::Predicate;
use super::scope::Source;
use super::walker::{Origin, Tally, Walk, Walker};
use crate::catalog::types::BOOL;
use crate::sql::ast::{AExprKind, BoolExprType, BoolTestType, JoinType};
use crate::sql::{Kind, Node, build, tree};

/// Where a condition stands.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Clause {
    Where,
    On,
    /// PostgreSQL can only run this join by an equality that stays as it is.
    FullJoinOn,
}

impl Walker<'_> {
    /// Walks a condition of WHERE or ON.
    pub fn condition(&mut self, condition: &mut Option<Box<Node>>, clause: Clause) -> Walk<()> {
        let Some(condition) = condition else { return Ok(()) };
        self.with_late(false, |walker| walker.conjunct(condition, clause))
    }

    fn conjunct(&mut self, node: &mut Node, clause: Clause) -> Walk<()> {
        let before = self.tally;
        let (mut facts, comparison) = match &mut node.node {
            _ if self.origin == Origin::PolicyFile => return self.expression(node).map(drop),
            Some(Kind::BoolExpr(and)) if and.boolop() == BoolExprType::AndExpr => {
                self.nested(|walker| and.args.iter_mut().try_for_each(|arg| walker.conjunct(arg, clause)))?;
                // A part may have become an AND itself, which the parser would flatten.
                *node = build::all(std::mem::take(&mut and.args));
                return Ok(());
            }
            Some(Kind::AExpr(operation)) => {
                let (facts, operands, is_total) = self.operation(operation)?;
                (facts, Some((operands, is_total)))
            }
            _ => (self.expression(node)?, None),
        };
        self.settle_location(node);
        if !facts.risky {
            if clause == Clause::Where && !facts.lazy {
                self.offer_to_fence(node, &facts);
            }
            return Ok(());
        }
        // A volatile condition runs for each row of some scan, even of a table that it does not name.
        if self.tally.volatile != before.volatile {
            facts.reads.extend(self.in_sight().take(1).flatten().flat_map(|item| &item.reads));
        }
        let is_separable = |operand: &Facts| !operand.risky || !operand.lazy && operand.fields.is_empty();
        let companions = match comparison {
            Some((operands, true)) if operands.iter().all(is_separable) => {
                self.guard_operands(node, &operands, before, clause)
            }
            Some(_) if clause == Clause::FullJoinOn && is_equality(node) => {
                self.fence_reads(&facts);
                Vec::new()
            }
            comparison => {
                let operands = comparison.map(|(operands, _)| operands).unwrap_or_default();
                let wider = if facts.is_tainted() { self.wider_like(node, &operands) } else { Vec::new() };
                self.guard(node, &facts);
                wider
            }
        };
        *node = build::all([std::mem::take(node)].into_iter().chain(companions));
        self.expand_by(0)
    }

    /// For a comparison that cannot fail itself. Guarding its operands alone leaves a join its hash table, and an index
    /// its key. Returns conditions to put beside it.
    ///
    /// An operand that fails whatever the hidden row is would still tell that such a row passed the conditions before
    /// it, so it must fail before any row is read, or only after the predicate.
    fn guard_operands(&mut self, node: &mut Node, operands: &[Facts], before: Tally, clause: Clause) -> Vec<Node> {
        let Some(Kind::AExpr(comparison)) = &mut node.node else { return Vec::new() };
        let (failing, sound): (Vec<_>, Vec<_>) = operands.iter().partition(|operand| operand.risky);
        let (failing, sound) = (Facts::around(BOOL, failing), Facts::around(BOOL, sound));
        let sources = |facts: &Facts, only_tainted: bool| {
            let reads = facts.reads.iter().filter(|read| read.tainted || !only_tainted);
            reads.map(|read| read.source).collect::<BTreeSet<_>>()
        };
        // To estimate a condition on one table, the planner itself evaluates what has neither column nor parameter.
        let fails_in_planning = failing.varies == Varies::PerStatement
            && comparison.kind() != AExprKind::AexprNullif
            && sources(&sound, false).len() == 1
            && sound.reads.iter().all(|read| self.is_own(read));
        let has_third_party = self.restricted_in_all > sources(&failing, true).len();
        let mut gates = Vec::new();
        for (operand, facts) in operands_mut(comparison).zip(operands) {
            if facts.risky && !facts.is_per_row() {
                gates.extend((!fails_in_planning && self.careful).then(|| gate(operand)));
            } else if facts.risky {
                self.guard(operand, facts);
            } else if !failing.is_per_row() || !facts.is_per_row() || !facts.fields.is_empty() {
            } else if facts.is_tainted() {
                // The guard makes the comparison cost more than the predicate, so a scan tests that first.
                self.guard(operand, &Facts { risky: true, ..facts.clone() });
            } else if has_third_party {
                // Through a column that equals another, the planner could carry the operand to a third table's scan.
                *operand = build::coalesce(vec![operand.clone(), std::mem::take(operand)]);
            }
        }
        if fails_in_planning {
            (self.tally.hazards, self.tally.early) = (before.hazards, before.early);
        }
        if clause == Clause::Where && !failing.is_per_row() && !sound.lazy {
            self.offer_to_fence(&build::all([node.clone()].into_iter().chain(gates.clone())), &sound);
        }
        gates
    }

    /// Makes sure that `node` is evaluated on visible rows only, if it can fail.
    fn guard(&mut self, node: &mut Node, facts: &Facts) {
        // Once the statement has grown too large, it is refused as soon as this condition ends.
        if !facts.risky || self.expand_by(0).is_err() {
            return;
        }
        let mut tables = BTreeSet::new();
        for read in facts.reads.iter().filter(|read| read.tainted) {
            let is_own = self.is_own(read);
            match self.sources.get_mut(read.source).filter(|_| is_own) {
                Some(source) if source.predicates.is_empty() || source.fence.is_some() => {
                    source.fence.get_or_insert_default().insert(read.column);
                }
                Some(_) => tables.extend([read.source]),
                // The level that owns the source guards or fences the whole sub-select.
                None => {}
            }
        }
        let tables: Vec<_> = tables.into_iter().filter_map(|source| self.sources.get(source)).collect();
        self.expansions +=
            tables.iter().flat_map(|table| &table.predicates).map(|predicate| predicate.size).sum::<usize>();
        let visible: Vec<_> = tables.into_iter().map(is_visible).collect();
        if !visible.is_empty() {
            *node = build::case(vec![(build::all(visible), std::mem::take(node))], None);
        }
    }

    /// For a comparison that cannot be guarded: fences all that it reads, tables too, if it can fail.
    pub fn fence_reads(&mut self, facts: &Facts) {
        for read in facts.reads.iter().filter(|read| facts.risky && read.tainted) {
            let is_own = self.is_own(read) && self.origin != Origin::PolicyFile;
            if let Some(source) = self.sources.get_mut(read.source).filter(|_| is_own) {
                source.fence.get_or_insert_default().insert(read.column);
            }
        }
    }

    fn offer_to_fence(&mut self, condition: &Node, facts: &Facts) {
        let Some(read) = facts.reads.first().filter(|read| self.careful && self.is_own(read)) else { return };
        if let Some(source) = self.sources.get_mut(read.source)
            && facts.reads.iter().all(|other| other.source == read.source)
            && source.tainted
            && source.predicates.is_empty()
            && !source.nullable
        {
            source.conditions.push(condition.clone());
        }
    }

    /// Walks HAVING. The planner moves a condition without an aggregate to WHERE, so one that can fail gets one.
    pub fn having(&mut self, having: &mut Node) -> Walk<()> {
        if let Some(Kind::BoolExpr(and)) = &mut having.node
            && and.boolop() == BoolExprType::AndExpr
        {
            return self.nested(|walker| and.args.iter_mut().try_for_each(|arg| walker.having(arg)));
        }
        let facts = self.expression(having)?;
        if facts.risky && self.tally.restricted > 0 && self.origin != Origin::PolicyFile {
            let always = build::built_in(build::call("count", Vec::new()), ">=", build::integer(0));
            *having = build::case(vec![(always, std::mem::take(having))], None);
        }
        Ok(())
    }

    /// The conditions that filter a table.
    pub fn filter_conditions(&self, predicates: &[Predicate], locked: bool) -> Vec<Node> {
        let mut conditions = Vec::new();
        for Predicate { node, has_sublink, .. } in predicates {
            // As a join, a predicate lets the planner start from the few permitted rows. On a locked row it would be
            // tested again against the old parent, and lose a row that has just moved to another visible one.
            if !has_sublink || !locked {
                conditions.push(node.clone());
            }
            if *has_sublink && (locked || self.careful) {
                conditions.push(build::test(node.clone(), BoolTestType::IsTrue));
            }
        }
        conditions
    }

    /// Gives an entry of FROM its predicates and its fence. Returns the conditions that can go into WHERE.
    pub fn close_source(&mut self, node: &mut Node, source: usize) -> Vec<Node> {
        let Some(source) = self.sources.get_mut(source).map(std::mem::take) else { return Vec::new() };
        let conditions = self.filter_conditions(&source.predicates, source.locked);
        if source.fence.is_some() {
            self.fenced_tables.extend(source.table);
            *node = self.fence(std::mem::take(node), source, conditions);
        } else if !conditions.is_empty() && (source.nullable || source.enclosed) {
            // Unlike a sub-select, a join keeps the table's primary key for GROUP BY, its system columns and its type.
            let anchor = build::one_row(&self.fresh_alias());
            *node = build::join(JoinType::JoinInner, std::mem::take(node), anchor, build::all(conditions));
        } else {
            return conditions;
        }
        Vec::new()
    }

    /// The planner tries a condition on a column's commonest values, hidden ones too, and finds those through any
    /// sub-select. So a column on which something can fail comes out of the fence as an expression.
    pub fn fence(&mut self, entry: Node, source: Source, mut conditions: Vec<Node>) -> Node {
        let exposed = source.fence.unwrap_or_default();
        conditions.extend(source.conditions);
        let mut query = build::select(vec![build::target(build::star(&[]), "")], vec![entry], conditions);
        let distinct = |names: &&Vec<String>| names.iter().collect::<HashSet<_>>().len() == names.len();
        if let Some(names) = source.names.as_ref().filter(distinct).filter(|_| !exposed.is_empty()) {
            let target = |(position, name): (usize, &String)| {
                let column = || build::column(&[], name);
                let is_exposed = exposed.contains(&Some(position)) || exposed.contains(&None);
                if is_exposed {
                    build::target(build::coalesce(vec![column(), column()]), name)
                } else {
                    build::target(column(), "")
                }
            };
            query.target_list = names.iter().enumerate().map(target).collect();
        } else if !exposed.is_empty() {
            // Columns that cannot be named one by one pass as the fields of a row.
            let (row, holder) = (self.fresh_alias(), self.fresh_alias());
            let rows = build::subselect(query, build::alias(&row), false);
            let packed = build::offset_zero(build::select(
                vec![build::target(build::column(&[], &row), "")],
                vec![rows],
                Vec::new(),
            ));
            let fields = build::target(build::field(build::column(&[], &row), None), "");
            query =
                build::select(vec![fields], vec![build::subselect(packed, build::alias(&holder), false)], Vec::new());
        }
        let name = source.qualifier.last().filter(|name| !name.is_empty()).cloned();
        let name = name.unwrap_or_else(|| self.fresh_alias());
        build::subselect(build::offset_zero(query), build::alias(&name), source.lateral)
    }
}

/// The test that a table's current row is visible, or is one that an outer join added.
fn is_visible(table: &Source) -> Node {
    let predicate = build::all(table.predicates.iter().map(|predicate| predicate.node.clone()));
    if !table.nullable {
        return predicate;
    }
    build::any([build::is_null(build::column(&table.qualifier, "tableoid")), predicate])
}

/// A condition that is always true, and has `operand`, which names no column, evaluated before the first row is read.
pub fn gate(operand: &Node) -> Node {
    build::built_in(build::call("num_nulls", vec![operand.clone()]), ">=", build::integer(0))
}

fn is_equality(node: &Node) -> bool {
    matches!(&node.node, Some(Kind::AExpr(operation)) if tree::words(&operation.name).last() == Some(&"="))
}
