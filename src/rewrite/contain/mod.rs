//! The third stage: places the zones, so that no expression which can fail meets a hidden row.
//!
//! A zone around each filtered table would do. All the rest here is for speed, and `verify` trusts none of it.

mod flatten;
mod guard;
mod lift;
mod push;
mod survey;
mod tune;
mod zone;

use std::collections::{BTreeSet, HashMap};

use super::Refusable;
use super::bind::{
    Body, Change, Column, Expr, Field, Form, Group, Member, Parts, Query, Sources, Statement, With, Write,
};
use super::restrict::Restricted;
use super::rule::{Rulebook, settings_gate};
use crate::catalog::Oid;
use crate::sql::ast::SubLinkType;
use survey::Survey;
use zone::Level;

pub struct Contained<'a> {
    pub statement: Statement,
    pub sources: Sources<'a>,
    pub masks: HashMap<Column, usize>,
}

pub fn contain<'a>(restricted: Restricted<'a>, rulebook: &Rulebook<'a>) -> Refusable<Contained<'a>> {
    let Restricted { mut statement, mut sources, filtered, masks, .. } = restricted;
    flatten::flatten(&mut statement, &mut sources, &filtered);
    let mut survey = Survey::new(sources, rulebook, filtered, masks);
    survey.statement(&mut statement);
    let mut container = Container { survey };
    container.statement(&mut statement, Position::Outermost)?;
    let Survey { sources, masks, .. } = container.survey;
    Ok(Contained { statement, sources, masks })
}

/// Where a query stands.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Position {
    Outermost,
    /// The planner can make a join of its conditions on the row around it.
    Exists,
    Inner,
}

/// Walks all that is outside the zones.
struct Container<'a, 'r> {
    survey: Survey<'a, 'r>,
}

impl Container<'_, '_> {
    fn statement(&mut self, statement: &mut Statement, position: Position) -> Refusable<()> {
        match statement {
            Statement::Query(query) => self.query(query, position),
            Statement::Write(write) => self.write(write),
            Statement::Expression(expr) => self.expression(expr),
        }
    }

    fn with(&mut self, with: &mut With) -> Refusable<()> {
        with.queries.iter_mut().try_for_each(|query| self.statement(&mut query.body, Position::Inner))
    }

    fn query(&mut self, query: &mut Query, position: Position) -> Refusable<()> {
        let summary = self.survey.summary(query);
        let joins_outward = position == Position::Exists && !summary.outer.is_empty();
        let has_gate = query.select().is_some() || !self.survey.has_settings;
        if summary.hides && summary.row.is_some() && !joins_outward && has_gate {
            // It is all of the safe class, and so one zone.
            tune::query(&self.survey, query);
            query.select_mut().into_iter().for_each(|select| self.survey.gate(&mut select.from));
            query.is_fenced = position != Position::Outermost;
            return Ok(());
        }
        self.with(&mut query.with)?;
        let mut is_guarded = false;
        match &mut query.body {
            Body::Select(select) => {
                let level = Level { sources: BTreeSet::from_iter(select.from.sources()), joins_outward };
                let tables = || level.sources.iter().filter(|source| self.survey.sources.get(**source).range.is_some());
                is_guarded = tables().any(|source| self.survey.sources.get(*source).is_locked)
                    && tables().any(|source| self.survey.filtered.contains(source));
                if is_guarded {
                    guard::level(self, &mut select.from, Vec::new(), None)?;
                    // No condition of the query around it may come down to these tables.
                    query.is_fenced = position != Position::Outermost;
                } else {
                    zone::arrange(self, &mut select.from, &level, &mut HashMap::new())?;
                }
                if let Some(having) = select.having.as_mut().filter(|_| summary.tells) {
                    // Its columns must stay as GROUP BY has them, so the whole of it is put out of the planner's sight.
                    *having = Expr::coalesce(vec![std::mem::take(having), Expr::boolean(false)]);
                }
            }
            Body::Set { sides, .. } => sides.iter_mut().try_for_each(|side| self.query(side, Position::Inner))?,
            Body::Values(_) => {}
        }
        if is_guarded {
            guard::order(&self.survey, query);
        }
        query.expressions_mut().into_iter().try_for_each(|expr| self.expression(expr))?;
        push::order_and_limit(&self.survey, query);
        Ok(())
    }

    fn expression(&mut self, expr: &mut Expr) -> Refusable<()> {
        let position =
            if expr.sublink_kind() == Some(SubLinkType::ExistsSublink) { Position::Exists } else { Position::Inner };
        match &mut expr.form {
            Form::Query(query) => self.query(query, position),
            Form::Syntax(_, operands) => operands.iter_mut().try_for_each(|operand| match &mut operand.form {
                Form::Query(query) => self.query(query, position),
                _ => self.expression(operand),
            }),
            Form::Column(..) | Form::Output(..) | Form::Rule(_) | Form::Absent => Ok(()),
        }
    }

    /// A condition that stays outside the zones.
    fn condition(&mut self, condition: &mut Expr) -> Refusable<()> {
        let is_row = |column: &Column| matches!(column.field, Field::Row | Field::Star) && self.survey.tells(column);
        if condition.holds(&mut |part| part.column().is_some_and(is_row)) {
            // The planner can take a row apart, and a veil around an anonymous one would lose its fields.
            *condition = Expr::coalesce(vec![std::mem::take(condition), Expr::boolean(false)]);
        } else if !self.survey.is_safe(condition) {
            self.veil(condition);
        }
        self.expression(condition)
    }

    /// The planner tries a condition on a column's commonest values, hidden ones too, and finds those through any
    /// sub-select. It has none for `coalesce(column, column)`.
    fn veil(&mut self, expr: &mut Expr) {
        let compares = matches!(expr.sublink_kind(), Some(SubLinkType::AnySublink | SubLinkType::AllSublink));
        match &mut expr.form {
            Form::Column(column, _) if self.survey.tells(column) && column.field != Field::Star => {
                *expr = Expr::coalesce(vec![expr.clone(), std::mem::take(expr)])
            }
            Form::Syntax(_, operands) => {
                for operand in operands {
                    match &mut operand.form {
                        Form::Query(query) if compares && self.survey.summary(query).tells => {
                            **query = self.veiled(std::mem::take(query))
                        }
                        _ => self.veil(operand),
                    }
                }
            }
            _ => {}
        }
    }

    /// A query around `query` that puts out each of its columns as an expression.
    fn veiled(&mut self, mut query: Query) -> Query {
        if query.is_open {
            // The comparison takes one column, whatever its name.
            query.columns = vec![super::bind::Attribute { name: "value".into(), ..Default::default() }];
        }
        let width = query.columns.len();
        let (source, member) = self.survey.derive("xds_query", query);
        let mut outputs: Vec<_> =
            (0..width).map(|at| (format!("value_{at}"), self.survey.sources.read(source, Field::At(at)))).collect();
        outputs.iter_mut().for_each(|(_, value)| *value = Expr::coalesce(vec![value.clone(), value.clone()]));
        self.survey.select(outputs, Group::of(member))
    }

    /// An entry of FROM that stays outside the zones, and is no join.
    fn member(&mut self, member: &mut Member) -> Refusable<()> {
        match member {
            Member::Query(_, query) => self.query(query, Position::Inner),
            Member::Function(_, call) => {
                // The planner can put the body of an SQL function in its place, with the arguments in its conditions.
                self.veil(call);
                self.expression(call)
            }
            Member::Table(_, sample) => sample.iter_mut().try_for_each(|sample| self.expression(sample)),
            Member::With(..) | Member::Outer(_) | Member::Enclosure(_) => Ok(()),
        }
    }

    fn write(&mut self, write: &mut Write) -> Refusable<()> {
        self.with(&mut write.with)?;
        let target = write.target.table;
        let is_one_row = match &mut write.change {
            Change::Insert(insertion, _) => insertion
                .values
                .as_ref()
                .is_none_or(|query| matches!(&query.body, Body::Values(rows) if rows.len() == 1)),
            Change::Update(_, search) | Change::Delete(search) => {
                let is_one_row =
                    tune::finds_one_row(&self.survey, target, &search.from.conditions, &|reads| reads.is_empty());
                guard::search(self, target, search)?;
                is_one_row
            }
            Change::Merge(source, on, whens) => guard::merge(self, target, source, on, whens).map(|()| false)?,
        };
        let Parts { expressions, queries, groups: _ } = write.parts();
        queries.into_iter().try_for_each(|query| self.query(query, Position::Inner))?;
        expressions.into_iter().try_for_each(|expr| self.expression(expr))?;
        if is_one_row {
            write.walk(&mut |expr| {
                tune::expect_one_row(expr, target);
                true
            });
        }
        Ok(())
    }
}

impl Survey<'_, '_> {
    /// Has the rules' settings worked out before the group reads a row.
    fn gate(&self, group: &mut Group) {
        group.conditions.extend(self.has_settings.then(settings_gate));
    }

    fn base(&self, type_oid: Oid) -> Oid {
        self.sources.catalog.base(type_oid)
    }
}
