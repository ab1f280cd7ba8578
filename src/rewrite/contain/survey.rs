//! What is known of each part of a statement: whether it is safe, what it reads, and whether it hides rows.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::rc::Rc;

use crate::catalog::types::{BOOL, INT8};
use crate::catalog::{Collation, Generated, Relation, RelationKind};
use crate::rewrite::bind::{
    Body, Column, Expr, Field, Form, Group, Member, Parts, Query, Select, SourceId, Sources, Statement, With,
};
use crate::rewrite::rule::Rulebook;
use crate::rewrite::safe::{SafeClass, Value};
use crate::sql::ast::SetOperation;
use crate::sql::{Kind, Node};

pub type Reads = BTreeSet<SourceId>;

pub struct Survey<'a, 'r> {
    pub sources: Sources<'a>,
    pub rulebook: &'r Rulebook<'a>,
    pub class: SafeClass<'a>,
    pub filtered: HashSet<SourceId>,
    pub masks: HashMap<Column, usize>,
    /// Some rule reads a setting.
    pub has_settings: bool,
    summaries: HashMap<usize, Rc<Summary>>,
    /// The columns of sub-selects and functions that are safe operands.
    values: HashMap<Column, Value>,
    /// The sources, and the WITH queries, behind whose columns the planner may find a filtered table's statistics.
    telling: HashSet<SourceId>,
    silent_with: HashSet<usize>,
}

/// Of a query, as it was before any zone was placed.
#[derive(Default)]
pub struct Summary {
    /// The sources of the queries around it that it reads.
    pub outer: Reads,
    /// It has a filtered table, other than in a WITH query of an outer level.
    pub hides: bool,
    pub tells: bool,
    /// Its columns, if it is all of the safe class.
    pub row: Option<Vec<Value>>,
    /// Those of its columns that are safe operands.
    columns: Vec<Option<Value>>,
}

impl<'a, 'r> Survey<'a, 'r> {
    pub fn new(
        sources: Sources<'a>,
        rulebook: &'r Rulebook<'a>,
        filtered: HashSet<SourceId>,
        masks: HashMap<Column, usize>,
    ) -> Self {
        let class = SafeClass::new(sources.catalog, &rulebook.environment.path);
        let (has_settings, telling) = (rulebook.settings_query().is_some(), filtered.clone());
        let (summaries, values, silent_with) = Default::default();
        Self { sources, rulebook, class, filtered, masks, has_settings, summaries, values, telling, silent_with }
    }

    pub fn summary(&self, query: &Query) -> Rc<Summary> {
        self.summaries.get(&query.id).cloned().unwrap_or_default()
    }

    pub fn tells(&self, column: &Column) -> bool {
        self.telling.contains(&column.source)
    }

    /// `None` unless it is of the safe class.
    pub fn value(&self, expr: &Expr) -> Option<Value> {
        match &expr.form {
            Form::Column(column, _) => self.column(column),
            Form::Query(query) => self.summary(query).row.clone().map(Value::several),
            Form::Rule(_) => Value::given(BOOL, Collation::None).filter(|_| expr.type_oid == BOOL),
            Form::Syntax(shell, _) if matches!(shell.node, Some(Kind::ParamRef(_))) => {
                Value::given(expr.type_oid, expr.collation)
            }
            Form::Syntax(shell, operands) => {
                self.class.judge(shell, operands.iter().map(|operand| self.value(operand)).collect::<Option<_>>()?)
            }
            Form::Output(..) | Form::Absent => None,
        }
    }

    pub fn is_safe(&self, condition: &Expr) -> bool {
        !condition.is_volatile && self.value(condition).is_some_and(|value| value.type_oid == BOOL)
    }

    /// The value of a sort key, which the select list may hold.
    pub fn sort_key(&self, select: &Select, key: &Expr) -> Option<Value> {
        match &key.form {
            Form::Syntax(shell, operands) if matches!(shell.node, Some(Kind::SortBy(_))) => {
                self.class.judge(shell, vec![self.sort_key(select, operands.first()?)?])
            }
            // It is a position that only the database can judge.
            Form::Syntax(shell, _) if matches!(shell.node, Some(Kind::AConst(_))) => None,
            _ => self.value(select.key(key)).filter(|value| self.class.is_ordered(value)),
        }
    }

    fn column(&self, column: &Column) -> Option<Value> {
        let source = self.sources.get(column.source);
        let Some(table) = source.relation.filter(|_| source.range.is_some()) else {
            return self.values.get(column).cloned();
        };
        let is_stored = match column.field {
            Field::At(position) => table.columns.get(position).is_some_and(|own| own.generated != Generated::Virtual),
            Field::Named(_) => true,
            Field::Row | Field::Star => false,
        };
        let Expr { type_oid, collation, .. } = self.sources.describe(column.source, column.field.clone());
        Value::given(type_oid, collation)
            .and_then(|value| value.stored(self.sources.catalog, self.rulebook.environment.temporary.owns(table)))
            .filter(|_| is_stored && table.kind != RelationKind::View && !self.masks.contains_key(column))
    }

    pub fn reads(&self, expr: &Expr) -> Reads {
        let mut summary = Summary::default();
        self.note(expr, &mut summary);
        summary.outer
    }

    /// Whether it has a sub-select with a filtered table.
    pub fn hides(&self, expr: &Expr) -> bool {
        expr.holds(&mut |part| matches!(&part.form, Form::Query(query) if self.summary(query).hides))
    }

    /// What a member reads of other sources, and whether it hides rows.
    pub fn of_member(&self, member: &Member) -> Summary {
        let mut summary = Summary::default();
        self.note_member(member, &mut summary);
        member.sources().iter().for_each(|source| _ = summary.outer.remove(source));
        summary
    }

    fn note(&self, expr: &Expr, summary: &mut Summary) {
        expr.holds(&mut |part| {
            match &part.form {
                Form::Column(column, _) => {
                    summary.outer.insert(column.source);
                    summary.tells |= self.tells(column);
                }
                Form::Rule(rule) => _ = summary.outer.insert(rule.row),
                Form::Query(query) => summary.add(&self.summary(query)),
                Form::Syntax(..) | Form::Output(..) | Form::Absent => {}
            }
            false
        });
    }

    fn note_group(&self, group: &Group, summary: &mut Summary) {
        group.members.iter().for_each(|member| self.note_member(member, summary));
        group.conditions.iter().for_each(|condition| self.note(condition, summary));
    }

    fn note_member(&self, member: &Member, summary: &mut Summary) {
        summary.tells |= member.source().is_some_and(|source| self.telling.contains(&source));
        match member {
            Member::Table(source, sample) => {
                summary.hides |= self.filtered.contains(source);
                sample.iter().for_each(|sample| self.note(sample, summary));
            }
            Member::Query(_, query) => summary.add(&self.summary(query)),
            Member::Function(_, call) => self.note(call, summary),
            Member::Outer(outer) => {
                [&outer.left, &outer.right].into_iter().for_each(|side| self.note_group(side, summary));
                outer.full_on.iter().flatten().for_each(|condition| self.note(condition, summary));
            }
            Member::Enclosure(enclosure) => self.note_group(&enclosure.group, summary),
            Member::With(..) => {}
        }
    }

    /// Whether it can share a zone with others.
    pub fn is_safe_member(&self, member: &Member) -> bool {
        let is_whole = |source| self.sources.is_used(source, Field::Row);
        match member {
            Member::Table(source, None) => {
                let found = self.sources.get(*source);
                !found.is_locked
                    && found.relation.is_some_and(|table| is_stored(table) && !self.computes(*source, table))
            }
            Member::Query(source, query) => {
                self.summary(query).row.is_some() && !is_whole(*source) && !self.sources.get(*source).is_locked
            }
            Member::Function(source, _) => {
                self.values.contains_key(&Column { source: *source, field: Field::At(0) }) && !is_whole(*source)
            }
            Member::Outer(outer) => {
                self.is_safe_group(&outer.left)
                    && self.is_safe_group(&outer.right)
                    && outer.full_on.iter().flatten().all(|condition| self.is_safe(condition))
            }
            Member::Table(_, Some(_)) | Member::With(..) | Member::Enclosure(_) => false,
        }
    }

    pub fn is_safe_group(&self, group: &Group) -> bool {
        group.members.iter().all(|member| self.is_safe_member(member))
            && group.conditions.iter().all(|it| self.is_safe(it))
    }

    /// Whether the statement reads a virtual column of the table. Under an outer join, that is computed at the scan.
    fn computes(&self, source: SourceId, table: &Relation) -> bool {
        let is_read =
            |position| [Field::At(position), Field::Row].into_iter().any(|field| self.sources.is_used(source, field));
        table
            .columns
            .iter()
            .enumerate()
            .any(|(position, column)| column.generated == Generated::Virtual && is_read(position))
    }

    /// Whether the statement reads a denied field of the source.
    pub fn is_masked(&self, source: SourceId) -> bool {
        let is_read =
            |position| [Field::At(position), Field::Row].into_iter().any(|field| self.sources.is_used(source, field));
        let is_denied = |position| self.masks.contains_key(&Column { source, field: Field::At(position) });
        !self.masks.is_empty()
            && (0..self.sources.get(source).columns.len()).any(|position| is_denied(position) && is_read(position))
    }

    /// A new query, whose parts have been surveyed.
    pub fn select(&mut self, outputs: Vec<(String, Expr)>, from: Group) -> Query {
        let mut query = self.sources.select(outputs, from);
        self.summarize(&mut query);
        query
    }

    /// A surveyed query as an entry of FROM.
    pub fn derive(&mut self, name: &str, query: Query) -> (SourceId, Member) {
        let (source, member) = self.sources.derive(name, query);
        self.register(&member);
        (source, member)
    }

    /// Takes note of the conditions that a surveyed query has gained.
    pub fn revise(&mut self, query: &mut Query) {
        if let Body::Set { sides, .. } = &mut query.body {
            sides.iter_mut().for_each(|side| self.revise(side));
        }
        self.summarize(query);
    }

    /// Notes that a fenced sub-select has worked the column out.
    pub fn assume(&mut self, column: Column, value: Value) {
        self.values.insert(column, value);
    }

    pub fn statement(&mut self, statement: &mut Statement) {
        match statement {
            Statement::Query(query) => self.query(query),
            Statement::Expression(expr) => self.expression(expr),
            Statement::Write(write) => {
                self.with(&mut write.with);
                self.telling.insert(write.target.table);
                self.telling.extend(write.other_rows.iter().map(|(_, row)| row.table));
                let Parts { expressions, queries, groups } = write.parts();
                groups.into_iter().for_each(|group| self.group(group));
                queries.into_iter().for_each(|query| self.query(query));
                expressions.into_iter().for_each(|expr| self.expression(expr));
            }
        }
    }

    fn with(&mut self, with: &mut With) {
        for query in &mut with.queries {
            self.statement(&mut query.body);
            if matches!(&query.body, Statement::Query(body) if !self.summary(body).tells) {
                self.silent_with.insert(query.id);
            }
        }
    }

    fn expression(&mut self, expr: &mut Expr) {
        match &mut expr.form {
            Form::Query(query) => self.query(query),
            Form::Syntax(_, operands) => operands.iter_mut().for_each(|operand| self.expression(operand)),
            Form::Column(..) | Form::Output(..) | Form::Rule(_) | Form::Absent => {}
        }
    }

    fn group(&mut self, group: &mut Group) {
        for member in &mut group.members {
            match member {
                Member::Table(_, Some(expr)) | Member::Function(_, expr) => self.expression(expr),
                Member::Query(_, query) => self.query(query),
                Member::Outer(outer) => {
                    [&mut outer.left, &mut outer.right].into_iter().for_each(|side| self.group(side));
                    outer.full_on.iter_mut().flatten().for_each(|condition| self.expression(condition));
                }
                Member::Table(_, None) | Member::With(..) | Member::Enclosure(_) => {}
            }
            self.register(member);
        }
        group.conditions.iter_mut().for_each(|condition| self.expression(condition));
    }

    /// Notes what is known of a member's columns.
    fn register(&mut self, member: &Member) {
        let (source, columns, tells) = match member {
            Member::Query(source, query) => (*source, self.summary(query).columns.clone(), self.summary(query).tells),
            Member::With(source, id) => (*source, Vec::new(), !self.silent_with.contains(id)),
            Member::Function(source, call) => (*source, self.function(call).unwrap_or_default(), false),
            Member::Table(..) | Member::Outer(_) | Member::Enclosure(_) => return,
        };
        let known = columns
            .into_iter()
            .enumerate()
            .filter_map(|(at, value)| Some((Column { source, field: Field::At(at) }, value?)));
        self.values.extend(known.filter(|_| !self.sources.get(source).is_open));
        self.telling.extend(tells.then_some(source));
    }

    /// The columns of one safe function that returns no row, such as `unnest` of an array.
    fn function(&self, entry: &Expr) -> Option<Vec<Option<Value>>> {
        let (Kind::RangeFunction(shell), [pair]) = (entry.kind()?, entry.operands()) else { return None };
        let [call, definitions] = pair.operands() else { return None };
        let value = self
            .value(call)
            .filter(|it| definitions.kind().is_none() && self.sources.catalog.fields(it.type_oid).is_none())?;
        let number = shell.ordinality.then(|| Value::given(INT8, Collation::None));
        Some([Some(value.as_column(self.sources.catalog)?)].into_iter().chain(number).collect())
    }

    fn query(&mut self, query: &mut Query) {
        self.with(&mut query.with);
        match &mut query.body {
            Body::Select(select) => self.group(&mut select.from),
            Body::Set { sides, .. } => sides.iter_mut().for_each(|side| self.query(side)),
            Body::Values(_) => {}
        }
        query.expressions_mut().into_iter().for_each(|expr| self.expression(expr));
        self.summarize(query);
    }

    fn summarize(&mut self, query: &mut Query) {
        let mut summary = Summary::default();
        query.expressions_mut().into_iter().for_each(|expr| self.note(expr, &mut summary));
        for own in &query.with.queries {
            match &own.body {
                Statement::Query(body) => summary.add(&self.summary(body)),
                _ => summary.tells = true,
            }
        }
        let (values, is_safe) = match &query.body {
            Body::Select(select) => {
                self.note_group(&select.from, &mut summary);
                select.from.sources().iter().for_each(|source| _ = summary.outer.remove(source));
                self.select_list(select, &query.order)
            }
            Body::Values(rows) => {
                let column = |at: usize| {
                    self.class.unify(&rows.iter().map(|row| self.value(row.get(at)?)).collect::<Option<Vec<_>>>()?)
                };
                let is_even = rows.iter().all(|row| row.len() == query.columns.len());
                ((0..query.columns.len()).map(column).collect(), is_even)
            }
            Body::Set { operation, keeps_duplicates, sides } => {
                let [left, right] = sides.each_ref().map(|side| self.summary(side));
                [&left, &right].into_iter().for_each(|side| summary.add(side));
                let both = |(a, b): (&Option<Value>, &Option<Value>)| {
                    self.class
                        .unify(&[a.clone()?, b.clone()?])
                        .filter(|it| [a, b].into_iter().flatten().all(|side| side.type_oid == it.type_oid))
                };
                let values: Vec<_> = left.columns.iter().zip(&right.columns).map(both).collect();
                let only_appends =
                    *operation == SetOperation::SetopUnion && *keeps_duplicates && query.order.is_empty();
                let is_ordered = only_appends || values.iter().flatten().all(|value| self.class.is_ordered(value));
                let is_plain = query
                    .order
                    .iter()
                    .all(|key| matches!(key.kind(), Some(Kind::SortBy(sort)) if sort.use_op.is_empty()));
                (
                    values,
                    left.row.is_some()
                        && right.row.is_some()
                        && left.columns.len() == right.columns.len()
                        && is_ordered
                        && is_plain,
                )
            }
        };
        let is_counted = |bound: &Option<Expr>| {
            bound.as_ref().is_none_or(|bound| self.value(bound).is_some_and(|it| self.class.is_count(&it)))
        };
        let is_plain = query.with.queries.is_empty() && !query.is_fenced && !query.is_open;
        summary.columns = values.iter().map(|value| value.as_ref()?.as_column(self.sources.catalog)).collect();
        if is_safe && is_plain && is_counted(&query.limit.count) && is_counted(&query.limit.offset) {
            summary.row = summary.columns.iter().cloned().collect();
        }
        self.summaries.insert(query.id, summary.into());
    }

    /// The values of a select list, and whether all else of its query is safe.
    fn select_list(&self, select: &Select, order: &[Expr]) -> (Vec<Option<Value>>, bool) {
        let is_plain = |key: &Expr| {
            matches!(key.form, Form::Absent)
                || matches!(&key.form, Form::Syntax(shell, _) if **shell == Node::default())
        };
        let all = select.outputs.iter().map(|output| &output.value).filter(|_| select.distinct.iter().any(is_plain));
        let mut keys =
            order.iter().chain(&select.groups).chain(select.distinct.iter().filter(|key| !is_plain(key))).chain(all);
        let is_safe = select.locks.is_empty()
            && select.windows.is_empty()
            && self.is_safe_group(&select.from)
            && select.having.iter().all(|having| self.is_safe(having))
            && keys.all(|key| self.sort_key(select, key).is_some());
        // A sub-select in the select list only stays as it is if the whole query does.
        let values: Vec<_> = select.outputs.iter().map(|output| self.value(&output.value)).collect();
        let is_whole = is_safe && values.iter().all(Option::is_some);
        let kept = values
            .into_iter()
            .zip(&select.outputs)
            .map(|(value, output)| value.filter(|_| is_whole || !output.value.has_query()));
        (kept.collect(), is_safe)
    }
}

impl Summary {
    fn add(&mut self, inner: &Self) {
        self.outer.extend(&inner.outer);
        self.hides |= inner.hides;
        self.tells |= inner.tells;
    }
}

/// Whether reading it runs nothing but PostgreSQL's own scan.
pub fn is_stored(relation: &Relation) -> bool {
    matches!(relation.kind, RelationKind::Table | RelationKind::Partitioned | RelationKind::MaterializedView)
}
