//! Merges sub-selects, views and WITH queries that hide rows into the query around them, as the planner would.
//!
//! Their tables can then share a zone with those beside them. What their select lists compute stays outside, in a
//! lateral sub-select without FROM.

use std::collections::{HashMap, HashSet};

use crate::rewrite::bind::{
    Body, Change, Column, Expr, Field, Form, Group, Member, Parts, Query, Source, SourceId, Sources, Statement, When,
    With,
};
use crate::sql::ast::{CteMaterialize, MergeMatchKind, SubLinkType};

pub fn flatten(statement: &mut Statement, sources: &mut Sources, filtered: &HashSet<SourceId>) {
    let (moved, inlined, locked, reads) = Default::default();
    Flattener { sources, filtered, moved, inlined, locked, reads, hidden: 0, inlines_all: false }.statement(statement);
}

struct Flattener<'f, 'a> {
    sources: &'f mut Sources<'a>,
    filtered: &'f HashSet<SourceId>,
    /// What each column of a merged sub-select has become.
    moved: HashMap<Column, Column>,
    inlined: HashMap<usize, Query>,
    /// What a lock on a sub-select has become a lock on.
    locked: HashMap<SourceId, Vec<SourceId>>,
    /// The source of each column that has been met.
    reads: Vec<SourceId>,
    /// How many filtered tables have been met.
    hidden: usize,
    /// A WITH query is never safe as such, and the source of a MERGE with NOT MATCHED BY SOURCE must be.
    inlines_all: bool,
}

impl Flattener<'_, '_> {
    fn statement(&mut self, statement: &mut Statement) {
        match statement {
            Statement::Query(query) => self.query(query),
            Statement::Expression(expr) => self.expression(expr),
            Statement::Write(write) => {
                let is_by_source = |when: &When| when.kind == MergeMatchKind::MergeWhenNotMatchedBySource;
                self.inlines_all |=
                    matches!(&write.change, Change::Merge(_, _, whens) if whens.iter().any(is_by_source));
                self.with(&mut write.with);
                let Parts { expressions, queries, groups } = write.parts();
                groups.into_iter().for_each(|group| self.group(group, &mut Vec::new(), true));
                queries.into_iter().for_each(|query| self.query(query));
                expressions.into_iter().for_each(|expr| self.expression(expr));
            }
        }
    }

    fn with(&mut self, with: &mut With) {
        let is_recursive = with.is_recursive;
        with.queries.retain_mut(|query| {
            let hidden = self.hidden;
            self.statement(&mut query.body);
            let is_simple =
                !is_recursive && query.references == 1 && query.syntax.ctematerialized() != CteMaterialize::Always;
            match &mut query.body {
                Statement::Query(body)
                    if is_simple && (self.hidden != hidden || self.inlines_all) && !body.is_volatile =>
                {
                    self.inlined.insert(query.id, std::mem::take(body)).is_some()
                }
                _ => true,
            }
        });
    }

    fn query(&mut self, query: &mut Query) {
        self.with(&mut query.with);
        match &mut query.body {
            Body::Select(select) => {
                self.group(&mut select.from, &mut Vec::new(), true);
                for lock in &mut select.locks {
                    lock.sources =
                        lock.sources.iter().flat_map(|it| self.locked.get(it).cloned().unwrap_or(vec![*it])).collect();
                }
            }
            Body::Set { sides, .. } => sides.iter_mut().for_each(|side| self.query(side)),
            Body::Values(_) => {}
        }
        query.expressions_mut().into_iter().for_each(|expr| self.expression(expr));
    }

    fn expression(&mut self, expr: &mut Expr) {
        let only_asks = expr.sublink_kind() == Some(SubLinkType::ExistsSublink);
        match &mut expr.form {
            Form::Column(column, _) => {
                *column = self.moved.get(column).unwrap_or(column).clone();
                self.reads.push(column.source);
            }
            Form::Query(query) => self.query(query),
            Form::Syntax(_, operands) => {
                if let ([Expr { form: Form::Query(query), .. }], true) = (&mut operands[..], only_asks) {
                    drop_columns(query);
                }
                operands.iter_mut().for_each(|operand| self.expression(operand))
            }
            Form::Output(..) | Form::Rule(_) | Form::Absent => {}
        }
    }

    /// `beside` are the level's sources so far. Only at the top of FROM can a condition name all of those.
    fn group(&mut self, group: &mut Group, beside: &mut Vec<SourceId>, is_top: bool) {
        let own = std::mem::take(&mut group.conditions);
        for mut member in std::mem::take(&mut group.members) {
            let (hidden, first_read) = (self.hidden, self.reads.len());
            match &mut member {
                Member::Table(source, sample) => {
                    self.hidden += usize::from(self.filtered.contains(source));
                    sample.iter_mut().for_each(|sample| self.expression(sample));
                }
                Member::Query(_, query) => self.query(query),
                Member::With(source, id) => {
                    if let Some(query) = self.inlined.get(id) {
                        self.hidden += 1;
                        member = Member::Query(*source, query.clone().into());
                    }
                }
                Member::Function(_, call) => self.expression(call),
                Member::Outer(outer) => {
                    self.group(&mut outer.left, beside, false);
                    self.group(&mut outer.right, beside, false);
                    outer.full_on.iter_mut().flatten().for_each(|condition| self.expression(condition));
                }
                Member::Enclosure(_) => {}
            }
            let (hides, first_member) = (self.hidden != hidden, group.members.len());
            match member {
                Member::Query(source, mut query) if hides || self.sources.get(source).is_locked => {
                    let is_lateral = || self.reads.iter().skip(first_read).any(|read| beside.contains(read));
                    // The ON of an outer join can only name the join's own sides.
                    let mut members = query.select().into_iter().flat_map(|select| &select.from.members);
                    let sees_all = is_top && !members.any(|member| matches!(member, Member::Outer(_)));
                    if can_merge(&query) && !self.sources.get(source).is_open && (sees_all || !is_lateral()) {
                        self.merge(source, *query, group);
                    } else {
                        if let Some(select) = query.select_mut().filter(|_| hides) {
                            // It takes its locks itself, since one from above would also cover its zones.
                            select.locks.iter_mut().for_each(|lock| lock.is_inherited = false);
                            self.locked.insert(source, Vec::new());
                        }
                        group.members.push(Member::Query(source, query));
                    }
                }
                other => group.members.push(other),
            }
            beside.extend(group.members.iter().skip(first_member).filter_map(Member::source));
        }
        for mut condition in own {
            self.expression(&mut condition);
            group.conditions.push(condition);
        }
    }

    fn merge(&mut self, source: SourceId, query: Query, group: &mut Group) {
        let Body::Select(select) = query.body else { return };
        let (own, inside) = (self.sources.get(source).clone(), select.from.sources());
        self.locked.insert(source, select.locks.first().map(|lock| lock.sources.clone()).unwrap_or_default());
        group.append(select.from);
        let has_row = self.sources.is_used(source, Field::Row);
        let (mut computed, mut positions, mut seen) = (Vec::new(), Vec::new(), HashSet::new());
        for ((position, output), attribute) in select.outputs.into_iter().enumerate().zip(&own.columns) {
            // Grouping sets tell two columns apart although they have one origin.
            let plain =
                output.value.column().filter(|it| inside.contains(&it.source) && seen.insert((*it).clone())).cloned();
            // The database must still see the mistakes in a client's unused columns. A view has none.
            let is_needed = own.relation.is_none() || self.sources.is_used(source, Field::At(position));
            if has_row || plain.is_none() && is_needed {
                positions.extend(plain.is_none().then_some((position, computed.len())));
                computed.push((attribute.name.clone(), output.value));
            }
            self.moved.extend(plain.map(|plain| (Column { source, field: Field::At(position) }, plain)));
        }
        if computed.is_empty() && !has_row {
            return;
        }
        let query = self.sources.select(computed, Group::default());
        let rest = self.sources.add(Source { columns: query.columns.clone(), is_locked: false, ..own });
        let fields =
            positions.into_iter().map(|(from, to)| (Field::At(from), Field::At(to))).chain([(Field::Row, Field::Row)]);
        for (from, to) in fields {
            if self.sources.is_used(source, from.clone()) {
                self.sources.read(rest, to.clone());
            }
            self.moved.insert(Column { source, field: from }, Column { source: rest, field: to });
        }
        group.members.push(Member::Query(rest, query.into()));
    }
}

fn can_merge(query: &Query) -> bool {
    let is_bare = query.with.queries.is_empty() && query.order.is_empty() && !query.limit.is_set() && !query.is_fenced;
    query.select().is_some_and(|select| {
        is_bare
            && select.is_row_by_row()
            && !select.from.members.is_empty()
            && select.locks.iter().all(|lock| lock.is_inherited)
            && select.outputs.iter().all(|output| !output.value.is_volatile)
    })
}

/// EXISTS reads none, and a masked one would keep the sub-select out of the safe class.
fn drop_columns(query: &mut Query) {
    let is_unsorted = query.order.is_empty();
    if let Some(select) = query.select_mut().filter(|select| is_unsorted && select.is_row_by_row())
        && select.outputs.iter().all(|output| output.value.column().is_some())
    {
        select.outputs.clear();
        (query.columns, query.is_open) = (Vec::new(), false);
    }
}
