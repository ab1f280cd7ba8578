//! Makes the predicates inside a zone cheaper: leaves out those that a join implies, and has a look-up test its one row.

use super::survey::{Reads, Survey};
use crate::catalog::FIRST_USER_OID;
use crate::rewrite::bind::{Body, Column, Expr, Field, Form, Group, Member, Query, RuleUse, SourceId};

/// A query that is all one zone.
pub fn query(survey: &Survey, query: &mut Query) {
    Tuner { survey, filtered: Vec::new() }.query(query, true);
}

/// The inside of a zone.
pub fn group(survey: &Survey, group: &mut Group) {
    Tuner { survey, filtered: Vec::new() }.level(group, true);
}

/// Whether `conditions` give each column of the table's primary key a value. `is_given` says what that may read.
pub fn finds_one_row(survey: &Survey, table: SourceId, conditions: &[Expr], is_given: &dyn Fn(&Reads) -> bool) -> bool {
    let Some(relation) = survey.sources.get(table).relation.filter(|it| !it.primary_key.is_empty()) else {
        return false;
    };
    let is_equated = |key: Column| {
        let mut sides = conditions.iter().filter_map(Expr::equality).flat_map(|[a, b]| [(a, b), (b, a)]);
        sides.any(|(column, value)| column.column() == Some(&key) && is_given(&survey.reads(value)))
    };
    relation.primary_key.iter().all(|name| {
        relation.position(name).is_some_and(|at| is_equated(Column { source: table, field: Field::At(at) }))
    })
}

pub fn expect_one_row(expr: &mut Expr, table: SourceId) {
    if let Form::Rule(rule) = &mut expr.form {
        rule.for_one_row |= rule.row == table;
    }
}

struct Tuner<'t, 'a, 'r> {
    survey: &'t Survey<'a, 'r>,
    /// The predicates of the zone's tables that are in sight, whether or not they have been left out.
    filtered: Vec<RuleUse>,
}

impl Tuner<'_, '_, '_> {
    fn query(&mut self, query: &mut Query, is_top: bool) {
        let outer = self.filtered.len();
        match &mut query.body {
            Body::Select(select) => self.level(&mut select.from, is_top),
            Body::Set { sides, .. } => sides.iter_mut().for_each(|side| self.query(side, is_top)),
            Body::Values(_) => {}
        }
        // An OFFSET of the client's is a fence too, and each fence is asked for the gate.
        let is_fenced = !is_top && query.limit.offset.is_some();
        query.select_mut().into_iter().filter(|_| is_fenced).for_each(|select| self.survey.gate(&mut select.from));
        query.expressions_mut().into_iter().for_each(|expr| self.expression(expr));
        self.filtered.truncate(outer);
    }

    fn expression(&mut self, expr: &mut Expr) {
        match &mut expr.form {
            Form::Query(query) => self.query(query, false),
            _ => expr.operands_mut().iter_mut().for_each(|operand| self.expression(operand)),
        }
    }

    fn level(&mut self, group: &mut Group, is_top: bool) {
        let outer = self.filtered.len();
        raise_left(group);
        predicates(group, &mut self.filtered);
        let own = Reads::from_iter(group.sources());
        let is_given = |reads: &Reads| if is_top { reads.is_disjoint(&own) } else { reads.is_empty() };
        let mut tables: Vec<_> = self.filtered.iter().skip(outer).map(|rule| rule.row).collect();
        let given: Vec<_> = group
            .conditions
            .iter()
            .filter(|it| {
                it.equality()
                    .is_some_and(|sides| !it.has_query() && sides.iter().any(|side| is_given(&self.survey.reads(side))))
            })
            .cloned()
            .collect();
        tables.retain(|&table| finds_one_row(self.survey, table, &given, &is_given));
        self.group(group, outer, &tables);
    }

    /// The first `outer` of the predicates in sight belong to levels around this one.
    fn group(&mut self, group: &mut Group, outer: usize, looked_up: &[SourceId]) {
        let links: Vec<_> = group.conditions.iter().filter_map(|condition| self.link(condition)).collect();
        group
            .conditions
            .retain(|condition| !matches!(condition.form, Form::Rule(rule) if self.is_implied(rule, &links, outer)));
        for condition in &mut group.conditions {
            looked_up.iter().for_each(|&table| expect_one_row(condition, table));
            self.expression(condition);
        }
        for member in &mut group.members {
            match member {
                Member::Query(_, query) => self.query(query, false),
                Member::Outer(join) => {
                    [&mut join.left, &mut join.right].into_iter().for_each(|side| self.group(side, outer, looked_up));
                    join.full_on.iter_mut().flatten().for_each(|condition| self.expression(condition));
                }
                _ => {}
            }
        }
    }

    /// The two columns, if the condition is a built-in `=` of stored columns.
    fn link(&self, condition: &Expr) -> Option<[(SourceId, String); 2]> {
        let side = |side: &Expr| match side.column()? {
            Column { source, field: Field::At(position) } if self.survey.base(side.type_oid) < FIRST_USER_OID => {
                Some((*source, self.survey.sources.get(*source).columns.get(*position)?.name.clone()))
            }
            _ => None,
        };
        let [a, b] = condition.equality()?;
        Some([side(a)?, side(b)?])
    }

    /// Whether each row that passes `links` is joined to a parent which is tested itself, or to a row of its own table,
    /// tested further out, that has the same parents.
    fn is_implied(&self, rule: RuleUse, links: &[[(SourceId, String); 2]], outer: usize) -> bool {
        let Some(parent) = self.survey.rulebook.rule(rule.rule).and_then(|rule| rule.parent.clone()) else {
            return false;
        };
        let own: Vec<_> =
            links.iter().flat_map(|[a, b]| [(a, b), (b, a)]).filter(|(own, _)| own.0 == rule.row).collect();
        let is_linked = |name: &String, other: SourceId, key: &String| {
            own.iter().any(|(a, b)| a.1 == *name && b.0 == other && b.1 == *key)
        };
        let table = |source| self.survey.sources.get(source).relation.map(|table| table.oid);
        self.filtered.iter().enumerate().filter(|(_, other)| own.iter().any(|(_, b)| b.0 == other.row)).any(
            |(position, other)| {
                let is_parent =
                    table(other.row) == Some(parent.table) && self.survey.rulebook.continues(other.rule, &parent);
                is_parent && parent.columns.iter().all(|(name, key)| is_linked(name, other.row, key))
                    || position < outer
                        && other.rule == rule.rule
                        && parent.columns.iter().all(|(name, _)| is_linked(name, other.row, name))
            },
        )
    }
}

/// Moves the conditions on the preserved side of a LEFT join to the group around it, where they mean the same.
pub fn raise_left(group: &mut Group) {
    for member in &mut group.members {
        if let Member::Outer(outer) = member {
            [&mut outer.left, &mut outer.right].into_iter().for_each(raise_left);
            if outer.full_on.is_none() {
                group.conditions.splice(..0, std::mem::take(&mut outer.left.conditions));
            }
        }
    }
}

fn predicates(group: &Group, all: &mut Vec<RuleUse>) {
    all.extend(group.conditions.iter().filter_map(|it| if let Form::Rule(rule) = it.form { Some(rule) } else { None }));
    for member in &group.members {
        if let Member::Outer(outer) = member {
            [&outer.left, &outer.right].into_iter().for_each(|side| predicates(side, all));
        }
    }
}
