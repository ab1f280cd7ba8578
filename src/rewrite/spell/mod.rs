//! A bound statement back to a parse tree. It decides nothing: it only finds a name for each source and each column.
//!
//! Every column gets a qualifier, and no entry of FROM has the name of one around it. So a reference means the same
//! wherever it stands, and a reader needs none of PostgreSQL's rules for scopes.

mod names;
mod write;

use std::collections::HashMap;

use super::bind::{
    Body, Column, Enclosure, Expr, Field, Form, Group, Limit, Lock, Member, Output, Query, RuleUse, Select, SourceId,
    Sources, Statement, With,
};
use crate::catalog::types::RECORD;
use crate::catalog::{Oid, RelationKind};
use crate::sql::ast::{self, AExprKind, BoolExprType, JoinType};
use crate::sql::tree::{self, Contents};
use crate::sql::{Kind, Node, build, printable};
use names::{Names, Reach};

/// The planner tries every order for so many entries of a list.
const SHORT_LIST: usize = 8;

/// The SQL of the rules that a statement uses.
pub trait RuleText {
    /// On the entry of FROM that is called `row`.
    fn text(&self, rule: usize, row: &str, for_one_row: bool) -> Node;
}

pub struct Speller<'s, 'a> {
    sources: &'s Sources<'a>,
    names: Names,
    rules: Option<&'s dyn RuleText>,
    /// The rule that stands for each denied field.
    masks: Option<&'s HashMap<Column, usize>>,
    parameters: &'s [Option<Oid>],
}

impl<'s, 'a> Speller<'s, 'a> {
    pub fn new(sources: &'s Sources<'a>) -> Self {
        Self { sources, names: Names::default(), rules: None, masks: None, parameters: &[] }
    }

    pub fn with_rules(self, rules: &'s dyn RuleText, masks: &'s HashMap<Column, usize>) -> Self {
        Self { rules: Some(rules), masks: Some(masks), ..self }
    }

    /// A parameter takes its type from its first use, and conditions move. So each use names the type.
    pub fn with_parameters(self, parameters: &'s [Option<Oid>]) -> Self {
        Self { parameters, ..self }
    }

    /// For SQL on the current row of an entry of FROM that is called `name`.
    pub fn on_row(mut self, row: SourceId, name: &str) -> Self {
        self.names.fix(row, name, false);
        self
    }

    /// Keeps a name from every WITH query.
    pub fn without(mut self, name: &str) -> Self {
        self.names.declare_with(usize::MAX, name);
        self
    }

    pub fn statement(&mut self, statement: &Statement) -> Node {
        match statement {
            Statement::Query(query) => build::statement(self.query(query)),
            Statement::Write(write) => self.write(write),
            Statement::Expression(expr) => self.expression(expr),
        }
    }

    pub fn expression(&mut self, expr: &Expr) -> Node {
        match &expr.form {
            Form::Column(column, location) => located(self.column(column), *location),
            Form::Output(position, location) => {
                located(build::integer(i32::try_from(position + 1).unwrap_or(0)), *location)
            }
            Form::Query(query) => build::statement(self.query(query)),
            Form::Rule(RuleUse { rule, row, for_one_row }) => self.rule(*rule, *row, *for_one_row),
            Form::Syntax(shell, operands) => self.syntax(shell, operands, expr.type_oid),
            Form::Absent => Node::default(),
        }
    }

    fn expressions(&mut self, all: &[Expr]) -> Vec<Node> {
        all.iter().map(|expr| self.expression(expr)).collect()
    }

    fn rule(&mut self, rule: usize, row: SourceId, for_one_row: bool) -> Node {
        let name = self.names.name_of(row);
        self.rules.map(|rules| rules.text(rule, &name, for_one_row)).unwrap_or_default()
    }

    fn parameter_type(&self, node: &Node) -> Option<Oid> {
        let Some(Kind::ParamRef(parameter)) = &node.node else { return None };
        *self.parameters.get(usize::try_from(parameter.number - 1).ok()?)?
    }

    fn syntax(&mut self, shell: &Node, operands: &[Expr], type_oid: Oid) -> Node {
        let mut node = shell.clone();
        let is_cast = matches!(node.node, Some(Kind::TypeCast(_)));
        for (slot, operand) in Contents::of(&mut node).unwrap_or_default().operands.into_iter().zip(operands) {
            *slot = match &operand.form {
                Form::Syntax(parameter, _) if is_cast && self.parameter_type(parameter) == Some(type_oid) => {
                    *parameter.clone()
                }
                _ => self.expression(operand),
            };
        }
        if let Some(typed) = self.parameter_type(&node).and_then(|oid| self.sources.cast_node(node.clone(), oid)) {
            return typed;
        }
        match node.node {
            // The parser flattens a chain of AND or of OR that starts with another.
            Some(Kind::BoolExpr(chain)) if chain.boolop() != BoolExprType::NotExpr => {
                let is_and = chain.boolop() == BoolExprType::AndExpr;
                located(if is_and { build::all(chain.args) } else { build::any(chain.args) }, chain.location)
            }
            Some(Kind::TypeCast(mut cast)) if type_oid == crate::catalog::types::BOOL => {
                cast.arg.as_deref_mut().map(printable::boolean_operand);
                build::node(Kind::TypeCast(cast))
            }
            node => Node { node },
        }
    }

    fn column(&mut self, column: &Column) -> Node {
        let (source, found) = (column.source, self.sources.get(column.source));
        let label = match &column.field {
            Field::At(position) => self.names.label(self.sources, source, *position),
            Field::Named(name) => name.to_string(),
            Field::Row | Field::Star => found.name.clone(),
        };
        let (qualifier, is_nullable) = match self.names.reach(column, &label) {
            Reach::Direct { name, is_nullable } => ([name], is_nullable),
            Reach::Exported { enclosure, .. } if column.field == Field::Star => return build::star(&[enclosure]),
            Reach::Exported { enclosure, label } => return build::column(&[enclosure], &label),
            Reach::Outside => ([found.name.clone()], false),
        };
        // A mask need not be NULL of itself where an outer join, or a write, has no row.
        let if_present = |value| match is_nullable && found.relation.is_none_or(|it| it.kind != RelationKind::View) {
            true => build::case(vec![(build::not(build::is_null(build::column(&qualifier, "tableoid"))), value)], None),
            false => value,
        };
        let masks = self.masks;
        let mask = |position| masks?.get(&Column { source, field: Field::At(position) }).copied();
        match column.field {
            Field::At(position) => match mask(position) {
                Some(rule) => if_present(self.rule(rule, source, false)),
                None => build::column(&qualifier, &label),
            },
            Field::Named(_) => build::column(&qualifier, &label),
            Field::Star => build::star(&qualifier),
            Field::Row => match found.relation {
                Some(relation) if (0..found.columns.len()).any(|position| mask(position).is_some()) => {
                    let field = |(position, own): (usize, &crate::catalog::Column)| match mask(position) {
                        Some(rule) => self.rule(rule, source, false),
                        None => build::column(&qualifier, &own.name),
                    };
                    let row = build::row(relation.columns.iter().enumerate().map(field).collect());
                    if_present(self.sources.cast_node(row, relation.row_type).unwrap_or_default())
                }
                // A sub-select that stands for a view lacks its type, and a cast would make a row of an absent one.
                Some(view) if found.range.is_none() => {
                    let exists =
                        build::operation(AExprKind::AexprDistinct, build::star(&qualifier), &["="], build::null());
                    let typed = self.sources.cast_node(build::star(&qualifier), view.row_type).unwrap_or_default();
                    build::case(vec![(exists, typed)], None)
                }
                // Either keeps a list from spelling the star out. The cast changes nothing, not even the row's type.
                _ if self.sources.describe(source, Field::Row).type_oid == RECORD || found.range.is_some() => {
                    build::cast(build::star(&qualifier), "pg_catalog", "record")
                }
                _ => build::coalesce(vec![build::star(&qualifier)]),
            },
        }
    }

    fn query(&mut self, query: &Query) -> ast::SelectStmt {
        let mark = self.names.enter();
        let with_clause = self.with(&query.with);
        if let Body::Select(select) = &query.body {
            self.declare(&select.from, false);
        }
        let sort_clause = self.expressions(&query.order);
        let bare = self.limited(&query.limit, query.is_fenced);
        let bare = ast::SelectStmt { with_clause, sort_clause, ..bare };
        let spelled = match &query.body {
            Body::Select(select) => self.select(select, bare),
            Body::Values(rows) => ast::SelectStmt {
                values_lists: rows.iter().map(|row| build::list(self.expressions(row))).collect(),
                ..bare
            },
            Body::Set { operation, keeps_duplicates, sides } => {
                let [larg, rarg] = sides.each_ref().map(|side| Some(Box::new(self.query(side))));
                ast::SelectStmt { op: (*operation).into(), all: *keeps_duplicates, larg, rarg, ..bare }
            }
        };
        self.names.leave(mark);
        spelled
    }

    /// A query that has nothing yet but its LIMIT and OFFSET.
    fn limited(&mut self, limit: &Limit, is_fenced: bool) -> ast::SelectStmt {
        let [limit_count, limit_offset] =
            [&limit.count, &limit.offset].map(|it| it.as_ref().map(|it| self.expression(it).into()));
        let option = match limit {
            Limit { with_ties: true, .. } => ast::LimitOption::WithTies,
            _ if limit.is_set() => ast::LimitOption::Count,
            _ => ast::LimitOption::Default,
        };
        let empty = build::select(Vec::new(), Vec::new(), Vec::new());
        let query = ast::SelectStmt { limit_count, limit_offset, limit_option: option.into(), ..empty };
        if is_fenced { build::fenced(query) } else { query }
    }

    /// FROM comes last, since an enclosure puts out what the rest has read of it.
    fn select(&mut self, select: &Select, bare: ast::SelectStmt) -> ast::SelectStmt {
        let query = ast::SelectStmt {
            target_list: self.outputs(&select.outputs),
            distinct_clause: self.expressions(&select.distinct),
            group_clause: self.expressions(&select.groups),
            group_distinct: select.groups_distinct,
            having_clause: select.having.as_ref().map(|having| self.expression(having).into()),
            window_clause: self.expressions(&select.windows),
            locking_clause: select.locks.iter().filter_map(|lock| self.lock(lock)).collect(),
            ..bare
        };
        let (from_clause, where_clause) = self.from(&select.from);
        ast::SelectStmt { from_clause, where_clause, ..query }
    }

    fn outputs(&mut self, outputs: &[Output]) -> Vec<Node> {
        let entry = |Output { name, value, location }: &Output| located(named(self.expression(value), name), *location);
        outputs.iter().map(entry).collect()
    }

    fn lock(&mut self, lock: &Lock) -> Option<Node> {
        let entry = |&source: &SourceId| build::table("", &self.names.name_of(source), None);
        let Lock { strength, wait_policy, .. } = *lock;
        let clause =
            ast::LockingClause { locked_rels: lock.sources.iter().map(entry).collect(), strength, wait_policy };
        (!lock.is_inherited && !lock.sources.is_empty()).then(|| build::node(Kind::LockingClause(clause)))
    }

    fn with(&mut self, with: &With) -> Option<ast::WithClause> {
        with.queries.iter().for_each(|query| self.names.declare_with(query.id, &query.syntax.ctename));
        let mut ctes = Vec::new();
        for query in &with.queries {
            let mut syntax = query.syntax.clone();
            (syntax.ctename, syntax.ctequery) =
                (self.names.with_name(query.id), build::boxed(self.statement(&query.body)));
            if let (Some(cycle), [value, default]) = (&mut syntax.cycle_clause, &query.marks[..]) {
                [cycle.cycle_mark_value, cycle.cycle_mark_default] =
                    [value, default].map(|it| build::boxed(self.expression(it)));
            }
            ctes.push(build::node(Kind::CommonTableExpr(syntax.into())));
        }
        (!ctes.is_empty()).then_some(ast::WithClause { ctes, recursive: with.is_recursive, location: build::NOWHERE })
    }

    /// Names the entries of a level.
    fn declare(&mut self, group: &Group, is_nullable: bool) {
        for member in &group.members {
            match member {
                Member::Outer(outer) => {
                    self.declare(&outer.left, is_nullable || outer.full_on.is_some());
                    self.declare(&outer.right, true);
                }
                Member::Enclosure(enclosure) => {
                    let inside = enclosure.group.sources();
                    let name = if let [only] = inside[..] { self.sources.get(only).name.as_str() } else { "xds_zone" };
                    self.names.declare_enclosure(name, &inside);
                }
                Member::Table(source, _)
                | Member::Query(source, _)
                | Member::With(source, _)
                | Member::Function(source, _) => {
                    self.names.declare(*source, &self.sources.get(*source).name, is_nullable)
                }
            }
        }
    }

    /// FROM and WHERE.
    fn from(&mut self, group: &Group) -> (Vec<Node>, Option<Box<Node>>) {
        let (mut entries, conditions) = self.entries(group);
        if group.is_chain && entries.len() > SHORT_LIST {
            entries = Vec::from_iter(entries.into_iter().reduce(cross));
        }
        (entries, (!conditions.is_empty()).then(|| build::all(conditions).into()))
    }

    /// The group's entries, and the conditions that they must still meet. An entry can only refer to those before it,
    /// so they are spelled from the last.
    fn entries(&mut self, group: &Group) -> (Vec<Node>, Vec<Node>) {
        let (mut conditions, mut entries) = (vec![self.expressions(&group.conditions)], Vec::new());
        for member in group.members.iter().rev() {
            let (entry, pending) = self.member(member);
            entries.push(entry);
            conditions.push(pending);
        }
        entries.reverse();
        (entries, conditions.into_iter().rev().flatten().collect())
    }

    /// The group as one entry, and the conditions that it must still meet.
    fn joined(&mut self, group: &Group) -> (Node, Vec<Node>) {
        let (entries, conditions) = self.entries(group);
        (entries.into_iter().reduce(cross).unwrap_or_else(|| build::one_row(&self.names.claim_one_row())), conditions)
    }

    /// The group as one entry that meets its conditions.
    fn whole(&mut self, group: &Group) -> Node {
        match self.joined(group) {
            (entry, conditions) if conditions.is_empty() => entry,
            (entry, conditions) => build::join(
                JoinType::JoinInner,
                entry,
                build::one_row(&self.names.claim_one_row()),
                build::all(conditions),
            ),
        }
    }

    fn member(&mut self, member: &Member) -> (Node, Vec<Node>) {
        let reads = self.names.reads_of_level();
        let mut entry = match member {
            Member::Outer(outer) => {
                if let Some(on) = &outer.full_on {
                    let (on, right) = (build::all(self.expressions(on)), self.whole(&outer.right));
                    return (build::join(JoinType::JoinFull, self.whole(&outer.left), right, on), Vec::new());
                }
                let ((right, on), (left, pending)) = (self.joined(&outer.right), self.joined(&outer.left));
                return (build::join(JoinType::JoinLeft, left, right, build::all(on)), pending);
            }
            Member::Enclosure(enclosure) => self.enclosure(enclosure),
            Member::Table(source, sample) => self.table(*source, sample.as_ref()),
            Member::With(source, id) => {
                // The columns of SEARCH and CYCLE take no aliases, so only as many are given as are needed.
                let (found, mut alias) = (self.sources.get(*source), self.alias(*source, None).unwrap_or_default());
                let labels = tree::words(&alias.colnames).into_iter().zip(&found.columns).enumerate();
                let renamed = labels.filter(|(_, (label, column))| *label != column.name).map(|(at, _)| at + 1).max();
                alias.colnames.truncate(renamed.unwrap_or(0).max(found.aliases));
                let name = self.names.with_name(*id);
                build::table(
                    "",
                    &name,
                    Some(alias).filter(|alias| alias.aliasname != name || !alias.colnames.is_empty()),
                )
            }
            Member::Query(source, query) => {
                build::subselect(self.query(query), self.alias(*source, Some(query)), false)
            }
            Member::Function(source, call) => {
                let (mut entry, mut alias) = (self.expression(call), self.alias(*source, None));
                match &mut entry.node {
                    Some(Kind::RangeFunction(entry)) => {
                        // A list of definitions names the columns already.
                        alias.iter_mut().filter(|_| !entry.coldeflist.is_empty()).for_each(|it| it.colnames.clear());
                        entry.alias = alias;
                    }
                    Some(Kind::RangeTableFunc(entry)) => entry.alias = alias,
                    Some(Kind::JsonTable(entry)) => entry.alias = alias,
                    _ => {}
                }
                entry
            }
        };
        if let Some(Kind::RangeSubselect(subselect)) = &mut entry.node {
            subselect.lateral = self.names.reads_of_level() != reads;
        }
        (entry, Vec::new())
    }

    fn range(&mut self, source: SourceId) -> ast::RangeVar {
        let (range, name) = (self.sources.get(source).range.clone().unwrap_or_default(), self.names.name_of(source));
        ast::RangeVar { alias: build::alias(&name).filter(|_| name != range.relname), ..range }
    }

    fn table(&mut self, source: SourceId, sample: Option<&Expr>) -> Node {
        let table = build::node(Kind::RangeVar(self.range(source)));
        match sample.map(|sample| self.expression(sample).node) {
            Some(Some(Kind::RangeTableSample(sample))) => {
                build::node(Kind::RangeTableSample(Box::new(ast::RangeTableSample {
                    relation: build::boxed(table),
                    ..*sample
                })))
            }
            _ => table,
        }
    }

    /// With the names of the columns, unless they are those of `query`.
    fn alias(&mut self, source: SourceId, query: Option<&Query>) -> Option<ast::Alias> {
        let count = self.sources.get(source).columns.len();
        let labels: Vec<_> = (0..count).map(|position| self.names.label(self.sources, source, position)).collect();
        let is_same = query.is_some_and(|query| query.columns.iter().map(|column| &column.name).eq(&labels));
        Some(ast::Alias {
            aliasname: self.names.name_of(source),
            colnames: build::words(labels.iter().filter(|_| !is_same)),
        })
    }

    fn enclosure(&mut self, enclosure: &Enclosure) -> Node {
        let (name, exports, mark) = self.names.open_enclosure(&enclosure.group.sources());
        self.declare(&enclosure.group, false);
        let target_list = exports.iter().map(|(column, label)| match column.field {
            Field::Star => build::target(self.column(column), ""),
            _ => named(self.column(column), label),
        });
        let (target_list, sort_clause) = (target_list.collect(), self.expressions(&enclosure.order));
        let bare = self.limited(&enclosure.limit, enclosure.is_fenced);
        let (from_clause, where_clause) = self.from(&enclosure.group);
        self.names.close_enclosure(&name, mark);
        let query = ast::SelectStmt { target_list, from_clause, where_clause, sort_clause, ..bare };
        build::subselect(query, build::alias(&name), false)
    }
}

fn cross(left: Node, right: Node) -> Node {
    build::join(JoinType::JoinInner, left, right, build::boolean(true))
}

/// An entry of a select list, with AS where PostgreSQL would give it another name.
fn named(value: Node, name: &str) -> Node {
    let is_needed = tree::column_name(&value).as_deref() != Some(name);
    build::target(value, if is_needed { name } else { "" })
}

fn located(mut node: Node, location: i32) -> Node {
    node.node.as_mut().and_then(tree::location_mut).into_iter().for_each(|own| *own = location);
    node
}
