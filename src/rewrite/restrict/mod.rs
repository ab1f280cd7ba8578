//! The second stage: a bound statement and a user's rights to one with its grants checked and its rules attached.
//!
//! A filtered table gets its predicates as conditions beside it, a denied field its mask, and a write its checks.
//! Nothing here keeps the client's expressions away from hidden rows. That is the job of `contain`.

mod check;
mod function;
mod unchanged;
mod write;

use std::collections::{BTreeSet, HashMap, HashSet};

pub use function::{BodyRule, Judge, Reach};

use super::bind::{
    Attribute, Body, Bound, Column, Expr, Field, Form, Group, Lock, Member, Query, Source, SourceId, Sources,
    Statement, With,
};
use super::rule::{Rule, Rulebook, needs_columns_of_child, view_marker};
use super::{Refusable, Refusal};
use crate::access::{Command, Condition, Restrictions, Rights, Test, is_readable_catalog};
use crate::catalog::types::{BOOL, SYSTEM_COLUMNS, UNKNOWN};
use crate::catalog::{Oid, Relation, RelationKind};
use crate::sql::ast::{AExprKind, SubLinkType};
use crate::sql::{Kind, build, tree};

pub struct Restricted<'a> {
    pub statement: Statement,
    pub sources: Sources<'a>,
    /// The tables of which rows are hidden.
    pub filtered: HashSet<SourceId>,
    /// The rule that stands for each denied field of a table.
    pub masks: HashMap<Column, usize>,
    /// The statement now means something other than its text.
    pub is_changed: bool,
    /// It is a write that has RETURNING only for its checks.
    pub only_checks: bool,
    pub policies: BTreeSet<String>,
}

pub fn restrict<'a>(bound: Bound<'a>, rulebook: &Rulebook<'a>, judge: &Judge<'a>) -> Refusable<Restricted<'a>> {
    let Bound { mut statement, sources, demands, .. } = bound;
    let pins = judge.admit(&demands)?;
    let mut restrictor = Restrictor {
        rulebook,
        rights: &rulebook.environment.rights,
        sources,
        pins,
        replaced: HashMap::new(),
        filtered: HashSet::new(),
        masks: HashMap::new(),
        hidden: 0,
        changes: 0,
        policies: BTreeSet::new(),
    };
    let only_checks = restrictor.statement(&mut statement)?;
    let Restrictor { sources, filtered, masks, hidden, changes, policies, .. } = restrictor;
    Ok(Restricted { statement, sources, filtered, masks, is_changed: hidden + changes > 0, only_checks, policies })
}

struct Restrictor<'a, 'r> {
    rulebook: &'r Rulebook<'a>,
    rights: &'a Rights,
    sources: Sources<'a>,
    /// By their demands, the calls and operators that must name a schema.
    pins: HashMap<usize, &'a str>,
    /// What stands for the columns of a view that is written, and of a catalog that reads as empty.
    replaced: HashMap<Column, Expr>,
    filtered: HashSet<SourceId>,
    masks: HashMap<Column, usize>,
    /// How many relations have been met of which something is hidden, and how many other changes have been made.
    hidden: usize,
    changes: usize,
    policies: BTreeSet<String>,
}

impl<'a> Restrictor<'a, '_> {
    /// Returns whether it is a write that has RETURNING only for its checks.
    fn statement(&mut self, statement: &mut Statement) -> Refusable<bool> {
        match statement {
            Statement::Query(query) => self.query(query).map(|()| false),
            Statement::Write(write) => self.write(write),
            Statement::Expression(expr) => self.expression(expr).map(|()| false),
        }
    }

    fn with(&mut self, with: &mut With) -> Refusable<()> {
        with.queries.iter_mut().try_for_each(|query| self.statement(&mut query.body).map(drop))
    }

    fn query(&mut self, query: &mut Query) -> Refusable<()> {
        self.with(&mut query.with)?;
        match &mut query.body {
            Body::Select(select) => self.group(&mut select.from)?,
            Body::Set { sides, .. } => sides.iter_mut().try_for_each(|side| self.query(side))?,
            Body::Values(_) => {}
        }
        query.expressions_mut().into_iter().try_for_each(|expr| self.expression(expr))
    }

    fn expression(&mut self, expr: &mut Expr) -> Refusable<()> {
        match &mut expr.form {
            Form::Column(column, location) => {
                if let Some(mut replacement) = self.replaced.get(column).cloned() {
                    let (mut size, location) = (0, *location);
                    replacement.walk(&mut |part| {
                        if let Form::Column(_, at) = &mut part.form {
                            *at = location;
                        }
                        size += 1;
                        true
                    });
                    self.rulebook.budget.expand(size / super::budget::VALUES_PER_EXPANSION)?;
                    *expr = replacement;
                }
            }
            Form::Query(query) => self.query(query)?,
            Form::Syntax(shell, operands) => {
                operands.iter_mut().try_for_each(|operand| self.expression(operand))?;
                expr.is_volatile |= operands.iter().any(|operand| operand.is_volatile);
                if let Some(schema) = expr.role.demand.and_then(|demand| self.pins.get(&demand)) {
                    pin(shell.node.as_mut(), schema);
                    self.changes += 1;
                }
            }
            Form::Output(..) | Form::Rule(_) | Form::Absent => {}
        }
        Ok(())
    }

    fn group(&mut self, group: &mut Group) -> Refusable<()> {
        let mut predicates = Vec::new();
        for member in &mut group.members {
            match member {
                Member::Table(source, sample) => {
                    sample.iter_mut().try_for_each(|sample| self.expression(sample))?;
                    match self.sources.get(*source).relation.filter(|it| it.is_system() && !is_readable_catalog(it)) {
                        Some(catalog) => *member = self.emptied(*source, catalog),
                        None if self.is_sealed(*source) => *member = self.sealed(*source, sample.take())?,
                        None => predicates.extend(self.table(*source)?),
                    }
                }
                Member::Query(source, query) => {
                    let Some(view) = self.sources.get(*source).relation else {
                        self.query(query)?;
                        continue;
                    };
                    if !self.view(*source, view, query)? {
                        predicates.extend(self.table(*source)?);
                        *member = Member::Table(*source, None);
                    }
                }
                Member::Function(_, call) => self.expression(call)?,
                Member::Outer(outer) => {
                    self.group(&mut outer.left)?;
                    self.group(&mut outer.right)?;
                    outer.full_on.iter_mut().flatten().try_for_each(|condition| self.expression(condition))?;
                }
                Member::With(..) | Member::Enclosure(_) => {}
            }
        }
        group.conditions.iter_mut().try_for_each(|condition| self.expression(condition))?;
        group.conditions.splice(..0, predicates);
        Ok(())
    }

    /// What the user is subject to when `command` runs on the source.
    fn restrictions(&self, source: SourceId, command: Command, assigned: &[&str]) -> Refusable<Restrictions<'a>> {
        let found = self.sources.get(source);
        let Some(relation) = found.relation.filter(|it| !self.rulebook.environment.temporary.owns(it)) else {
            return Ok(Restrictions::default());
        };
        if relation.is_system() && command != Command::Select {
            let message = format!("permission denied for table {}", relation.name);
            return Err(Refusal::denied(message, "Only an administrator changes the catalog."));
        }
        let with_children = command == Command::Insert || found.range.as_ref().is_none_or(|range| range.inh);
        Ok(self.rights.restrictions(relation, with_children, command, assigned)?)
    }

    /// The filters on the rows that a query reads or locks.
    fn filters(&self, source: SourceId) -> Refusable<Vec<Condition<'a>>> {
        let command = if self.sources.get(source).is_locked { Command::Update } else { Command::Select };
        Ok(self.restrictions(source, command, &[])?.filters)
    }

    /// A relation that stays in FROM. Returns its predicates.
    fn table(&mut self, source: SourceId) -> Refusable<Vec<Expr>> {
        let filters = self.filters(source)?;
        self.mask(source)?;
        if !filters.is_empty() {
            self.filtered.insert(source);
            self.hidden += 1;
        }
        filters.iter().map(|filter| Ok(Expr::rule(self.predicate(source, filter)?.id, source, BOOL))).collect()
    }

    /// Whether it is a trusted view. The rows that one leaves out are hidden, and only the database can tell them.
    fn is_sealed(&self, source: SourceId) -> bool {
        self.sources
            .get(source)
            .relation
            .is_some_and(|it| it.kind == RelationKind::View && self.rights.rules.is_trusted(it))
    }

    /// A fenced query of all that a trusted view shows the user.
    fn sealed(&mut self, source: SourceId, sample: Option<Expr>) -> Refusable<Member> {
        let view = self.sources.get(source).clone();
        if view.is_locked {
            let message = format!("xds cannot lock the rows of the trusted view {}", view.name);
            return Err(Refusal::unsupported(message, "Lock the rows of its tables."));
        }
        let inner = self.sources.add(view.clone());
        self.sources.get_mut(source).into_iter().for_each(|source| source.range = None);
        self.filtered.insert(inner);
        self.hidden += 1;
        let from = Group { conditions: self.table(inner)?, ..Group::of(Member::Table(inner, sample)) };
        let read = |(at, column): (usize, Attribute)| (column.name, self.sources.read(inner, Field::At(at)));
        let outputs = view.columns.into_iter().enumerate().map(read).collect();
        Ok(Member::Query(source, Query { is_fenced: true, ..self.sources.select(outputs, from) }.into()))
    }

    fn predicate(&mut self, source: SourceId, condition: &Condition<'a>) -> Refusable<std::rc::Rc<Rule<'a>>> {
        let relation = self.sources.get(source).relation.ok_or_else(|| Refusal::not_understood("table"))?;
        if let Test::Policy(constraint) = condition.test {
            self.policies.extend(constraint.members().iter().map(|member| member.policy.clone()));
        }
        let rule = self.rulebook.predicate(relation, condition)?;
        self.require_same_meaning(&rule)?;
        if rule.reads_child && self.sources.get(source).is_locked {
            return Err(needs_columns_of_child(relation));
        }
        self.rulebook.budget.expand(rule.size).map(|()| rule)
    }

    fn require_same_meaning(&self, rule: &Rule) -> Refusable<()> {
        // Until a construct is filled, its query stands in the rule, and nothing is sent.
        let mut followers = rule.path_followers.iter().filter(|_| self.rulebook.require_filled().is_ok());
        followers.try_for_each(|function| function::require_same_meaning(self.rulebook.environment, function))
    }

    /// The rule for each denied field of the source, by its position.
    fn trims(&mut self, source: SourceId) -> Refusable<Vec<(usize, std::rc::Rc<Rule<'a>>)>> {
        let Some(relation) = self.sources.get(source).relation else { return Ok(Vec::new()) };
        let positions = BTreeSet::from_iter(self.rights.trimmed(relation).iter().map(|trim| trim.position));
        self.hidden += positions.len();
        let mask = |position| {
            let rule = self.rulebook.mask(relation, position)?;
            self.require_same_meaning(&rule).map(|()| (position, rule))
        };
        positions.into_iter().map(mask).collect()
    }

    fn mask(&mut self, source: SourceId) -> Refusable<()> {
        for (position, rule) in self.trims(source)? {
            self.masks.insert(Column { source, field: Field::At(position) }, rule.id);
        }
        Ok(())
    }

    /// A query with the columns of a catalog, and none of its rows.
    fn emptied(&mut self, source: SourceId, catalog: &Relation) -> Member {
        let null = |type_oid| self.sources.cast(Expr::closed(build::null(), UNKNOWN), type_oid);
        let others = SYSTEM_COLUMNS.into_iter().map(|(name, type_oid)| (Field::Named(name.into()), null(type_oid)));
        self.replaced.extend(others.map(|(field, value)| (Column { source, field }, value)).collect::<Vec<_>>());
        let columns = catalog.columns.iter().enumerate();
        let outputs =
            columns.map(|(position, column)| (column.name.clone(), self.sources.null_of(catalog, position))).collect();
        let query = self.sources.select(outputs, Group { conditions: vec![Expr::boolean(false)], ..Group::default() });
        self.sources.get_mut(source).into_iter().for_each(|source| source.range = None);
        self.hidden += 1;
        Member::Query(source, query.into())
    }

    /// Restricts a view's definition as the user's own query. Returns whether it must take the view's place.
    fn view(&mut self, source: SourceId, view: &'a Relation, definition: &mut Query) -> Refusable<bool> {
        let (filters, before, changes) = (self.filters(source)?, self.hidden, self.changes);
        self.query(definition)?;
        if view.kind == RelationKind::MaterializedView && self.hidden != before {
            let message = format!(
                "permission denied for materialized view {}: it holds rows or fields that are hidden from you",
                view.name
            );
            return Err(Refusal::denied(message, "Read its tables, or a plain view of them."));
        }
        let has_rules = !filters.is_empty() || !self.rights.trimmed(view).is_empty();
        if view.kind == RelationKind::MaterializedView || self.hidden == before && !has_rules {
            self.changes = changes;
            return Ok(false);
        }
        self.hidden += 1;
        if let Some(doubt) =
            self.sources.get_mut(source).and_then(|source| source.range.take().and(source.doubt.take()))
        {
            return Err(doubt);
        }
        definition.is_fenced |= view.view.as_ref().is_some_and(|view| view.security_barrier);
        if has_rules {
            *definition = self.under_rules(source, std::mem::take(definition), &filters)?;
        }
        Ok(true)
    }

    /// A query that applies the rules which name a view to the rows of its definition.
    fn under_rules(&mut self, source: SourceId, definition: Query, filters: &[Condition<'a>]) -> Refusable<Query> {
        let own = Source { relation: None, ..self.sources.get(source).clone() };
        let inner = self.sources.add(own.clone());
        let values: Vec<_> =
            (0..own.columns.len()).map(|position| self.sources.read(inner, Field::At(position))).collect();
        let mut conditions = Vec::new();
        for filter in filters {
            let rule = self.predicate(source, filter)?;
            conditions.push(self.on_view(source, &rule, &values, BOOL));
        }
        let outputs = own.columns.iter().map(|column| column.name.clone()).zip(self.shown(source, &values)?).collect();
        let inherited =
            definition.select().into_iter().flat_map(|select| &select.locks).filter(|lock| lock.is_inherited);
        let locks = inherited.map(|lock| Lock { sources: vec![inner], ..lock.clone() }).collect();
        let from = Group { conditions, ..Group::of(Member::Query(inner, definition.into())) };
        let mut query = self.sources.select(outputs, from);
        query.select_mut().into_iter().zip([locks]).for_each(|(select, locks)| select.locks = locks);
        // The rows that the rules leave out are hidden rows.
        Ok(Query { is_fenced: !filters.is_empty(), ..query })
    }

    /// The `values` of a view's columns, with a mask in place of each denied one.
    fn shown(&mut self, view: SourceId, values: &[Expr]) -> Refusable<Vec<Expr>> {
        let mut shown = values.to_vec();
        for (position, rule) in self.trims(view)? {
            if let Some(value) = shown.get_mut(position) {
                *value = Expr { collation: value.collation, ..self.on_view(view, &rule, values, value.type_oid) };
            }
        }
        Ok(shown)
    }

    /// A rule on a row of a view: `(SELECT rule FROM (SELECT values) AS marker)`.
    fn on_view(&mut self, view: SourceId, rule: &Rule, values: &[Expr], type_oid: Oid) -> Expr {
        let view = self.sources.get(view);
        let marker = view_marker(view.relation.map_or(0, |view| view.oid));
        let read = view.columns.iter().zip(values).filter(|(column, _)| rule.reads.contains(&column.name));
        let read = read.map(|(column, value)| (column.name.clone(), value.clone())).collect();
        let row = Query { is_fenced: true, ..self.sources.select(read, Group::default()) };
        let (row, member) = self.sources.derive(&marker, row);
        let query = self.sources.select(vec![("rule".into(), Expr::rule(rule.id, row, type_oid))], Group::of(member));
        Expr::sublink(SubLinkType::ExprSublink, query)
    }
}

/// Gives the name of a call or an operator a schema.
fn pin(kind: Option<&mut Kind>, schema: &str) {
    let name = match kind {
        Some(Kind::FuncCall(call)) => &mut call.funcname,
        Some(Kind::SubLink(link)) => &mut link.oper_name,
        Some(Kind::AExpr(operation)) => {
            if matches!(operation.kind(), AExprKind::AexprLike | AExprKind::AexprIlike) {
                operation.set_kind(AExprKind::AexprOp);
            }
            &mut operation.name
        }
        _ => return,
    };
    *name = build::words([schema, tree::words(name).last().copied().unwrap_or_default()]);
}
