//! Keeps what can fail away from hidden rows.
//!
//! The planner orders conditions by cost, so a predicate beside `ref::int > 0` does not stop the cast from printing
//! a hidden value in its error. Three devices do:
//!
//! - a *guard*, `CASE WHEN <predicate> THEN <expression> END`, where the table is in scope;
//! - a *fence*, `OFFSET 0`, around a sub-select that has the table inside;
//! - the predicate once more as a condition of the table's scan, so that no hidden row reaches a join.

use std::collections::{BTreeSet, HashSet};

use super::expression::{Facts, operands_mut};
use super::predicate::Predicate;
use super::scope::Source;
use super::walker::{Origin, Walk, Walker};
use crate::sql::ast::{BoolExprType, BoolTestType, JoinType};
use crate::sql::{Kind, Node, build};

impl Walker<'_> {
    /// Walks a condition of WHERE or ON.
    pub fn condition(&mut self, condition: &mut Option<Box<Node>>, is_where: bool) -> Walk<()> {
        let Some(condition) = condition else { return Ok(()) };
        self.with_late(false, |walker| walker.conjunct(condition, is_where))
    }

    fn conjunct(&mut self, node: &mut Node, is_where: bool) -> Walk<()> {
        let facts = match &mut node.node {
            _ if self.origin == Origin::PolicyFile => return self.expression(node).map(drop),
            Some(Kind::BoolExpr(and)) if and.boolop() == BoolExprType::AndExpr => {
                return self.nested(|walker| and.args.iter_mut().try_for_each(|arg| walker.conjunct(arg, is_where)));
            }
            Some(Kind::AExpr(comparison)) => {
                let before = self.tally;
                let (mut facts, operands, is_total) = self.operation(comparison)?;
                // Guarding the operands alone leaves a join its hash table, and an index its key.
                if is_total
                    && operands.iter().all(|operand| !operand.risky || !operand.lazy && operand.fields.is_empty())
                {
                    // The planner evaluates an operand without columns before it reads a row.
                    if operands.iter().all(|operand| !operand.risky || !operand.is_per_row()) {
                        (self.tally.hazards, self.tally.early, facts.risky) = (before.hazards, before.early, false);
                    }
                    for (operand, facts) in operands_mut(comparison).zip(&operands) {
                        self.guard(operand, facts);
                    }
                    if facts.risky {
                        return Ok(());
                    }
                } else {
                    self.index_hint(node, &facts, &operands);
                    return Ok(());
                }
                facts
            }
            _ => self.expression(node)?,
        };
        self.guard(node, &facts);
        if is_where && !facts.risky && !facts.lazy {
            self.offer_to_fence(node, &facts);
        }
        Ok(())
    }

    /// Guards a whole comparison. `column LIKE $1` fails only on a pattern that ends in a backslash, so beside its
    /// guard it gets a wider copy that cannot fail and can use an index.
    fn index_hint(&mut self, node: &mut Node, facts: &Facts, operands: &[Facts]) {
        let wider = self.wider_like(node, operands).filter(|_| facts.reads.iter().any(|read| read.tainted));
        self.guard(node, facts);
        if let Some(wider) = wider {
            *node = build::all([std::mem::take(node), wider]);
        }
    }

    /// Makes sure that `node` is evaluated on visible rows only, if it can fail.
    pub fn guard(&mut self, node: &mut Node, facts: &Facts) {
        if !facts.risky {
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
        let visible: Vec<_> =
            tables.into_iter().filter_map(|source| self.sources.get(source)).map(is_visible).collect();
        if !visible.is_empty() {
            self.expansions += visible.len();
            *node = build::case(vec![(build::all(visible), std::mem::take(node))], None);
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
