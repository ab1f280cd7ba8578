//! SELECT, VALUES, set operations and WITH.

use std::collections::BTreeSet;

use super::from::Locking;
use super::scope::{Item, WithName};
use super::{
    Attribute, Binder, Body, Column, Expr, Field, Form, Limit, Lock, Origin, Output, Query, Select, Statement, With,
    WithQuery,
};
use crate::catalog::types::{BOOL, INT8, OPAQUE, UNKNOWN};
use crate::catalog::{Collation, Relation};
use crate::rewrite::budget::require_width;
use crate::rewrite::{Refusable, Refusal};
use crate::sql::ast::{self, SetOperation, a_const::Val};
use crate::sql::tree::{self, Contents};
use crate::sql::{Kind, Node, build};

/// The recursive WITH query that a query is the body of: its level's depth, its position, and its columns' aliases.
pub(super) type Defines<'d> = Option<(usize, usize, &'d [Node])>;

impl Binder<'_, '_> {
    /// `inherited` are the locks that the query around it takes on its rows.
    pub(super) fn query(
        &mut self,
        select: &mut ast::SelectStmt,
        inherited: &[Lock],
        defines: Defines,
    ) -> Refusable<Query> {
        if select.into_clause.is_some() && self.origin() != Origin::Administrator {
            return Err(Refusal::denied(
                "permission denied: SELECT INTO cannot make a table here",
                "Write it as a statement of its own, with INTO TEMPORARY.",
            ));
        }
        let effects = self.typing.effects;
        let query = self.in_level(|binder| {
            let with = binder.with(&mut select.with_clause)?;
            let locking = Locking::new(&select.locking_clause, inherited);
            binder.typing.effects += usize::from(locking.is_set());
            let mut query = match (&select.larg, &select.rarg) {
                (Some(_), Some(_)) => binder.set_operation(select, &locking, defines)?,
                _ if select.op() != SetOperation::SetopNone => return Err(Refusal::not_understood("set operation")),
                _ if !select.values_lists.is_empty() => binder.values(select)?,
                _ => binder.select(select, &locking)?,
            };
            let mut bound = |node| {
                let mut bound = binder.optional(node)?;
                bound.iter_mut().for_each(|bound| binder.typing.settle(bound, INT8));
                Ok::<_, Refusal>(bound)
            };
            let (offset, count) = (bound(&mut select.limit_offset)?, bound(&mut select.limit_count)?);
            query.limit = Limit { count, offset, with_ties: select.limit_option() == ast::LimitOption::WithTies };
            query.with = binder.counted(with);
            Ok(query)
        })?;
        Ok(Query { id: self.sources.query_id(), is_volatile: self.typing.effects != effects, ..query })
    }

    fn select(&mut self, select: &mut ast::SelectStmt, locking: &Locking) -> Refusable<Query> {
        let ast::SelectStmt {
            distinct_clause,
            target_list,
            from_clause,
            where_clause,
            group_clause,
            group_distinct,
            having_clause,
            window_clause,
            sort_clause,
            // The caller has seen to these.
            into_clause: _,
            values_lists: _,
            limit_offset: _,
            limit_count: _,
            limit_option: _,
            locking_clause: _,
            with_clause: _,
            op: _,
            all: _,
            larg: _,
            rarg: _,
        } = select;
        let mut from = self.from(from_clause, locking)?;
        let locks = self.locks(locking, &from);
        let outputs = self.outputs(target_list)?;
        from.conditions.extend(self.row_conditions(where_clause)?);
        let mut having = self.optional(having_clause)?;
        having.iter_mut().for_each(|having| self.typing.settle(having, BOOL));
        let mut order = self.keys(sort_clause, &outputs, false)?;
        let (groups, distinct) =
            (self.keys(group_clause, &outputs, true)?, self.keys(distinct_clause, &outputs, false)?);
        let windows = window_clause.iter_mut().map(|window| self.expression(window)).collect::<Refusable<_>>()?;
        let (groups_distinct, traits) = (*group_distinct, self.scope.level().traits);
        let mut select = Select { outputs, from, distinct, groups, groups_distinct, having, windows, locks, traits };
        self.drop_join_rows(&mut select.from);
        self.group_dependent_columns(&mut select, &mut order);
        let (columns, is_open) = columns_of(&select.outputs);
        Ok(Query { body: Body::Select(select.into()), order, columns, is_open, ..Query::default() })
    }

    /// Conditions of WHERE or ON, in which nothing may gather or multiply rows.
    pub(super) fn row_conditions(&mut self, node: &mut Option<Box<Node>>) -> Refusable<Vec<Expr>> {
        let before = std::mem::take(&mut self.scope.level().traits);
        let conditions = self.conditions(node)?;
        let traits = std::mem::replace(&mut self.scope.level().traits, before);
        // Such a condition must stay where it is, for PostgreSQL to refuse it there.
        let is_fixed = traits != super::Traits::default();
        Ok(conditions.into_iter().map(|it| Expr { is_volatile: it.is_volatile || is_fixed, ..it }).collect())
    }

    /// A select list, or that of RETURNING.
    pub(super) fn outputs(&mut self, entries: &mut [Node]) -> Refusable<Vec<Output>> {
        let mut outputs = Vec::new();
        for entry in super::write::entries(entries)? {
            let node = entry.val.as_deref_mut().ok_or_else(|| Refusal::not_understood("select list"))?;
            let location = self.located(entry.location);
            if tree::is_star(node) {
                outputs.extend(self.star(node)?.into_iter().map(|(name, value)| Output { name, value, location }));
            } else {
                let written = tree::column_name(node);
                let is_column = matches!(node.node, Some(Kind::ColumnRef(_)));
                let value = if is_column { self.output_expression(node)? } else { self.expression(node)? };
                if entry.name.is_empty() && tree::column_name(node) != written {
                    // One of the proxy's own functions has been replaced.
                    entry.name = written.clone().unwrap_or_default();
                }
                let name = Some(entry.name.clone()).filter(|name| !name.is_empty()).or(written);
                outputs.push(Output { name: name.unwrap_or_else(|| name_from_query(&value)), value, location });
            }
            require_width(outputs.len(), "target lists")?;
        }
        Ok(outputs)
    }

    fn keys(&mut self, nodes: &mut [Node], outputs: &[Output], groups: bool) -> Refusable<Vec<Expr>> {
        nodes.iter_mut().map(|node| self.nested(|binder| binder.key(node, outputs, groups))).collect()
    }

    /// An entry of ORDER BY, DISTINCT ON or GROUP BY, which can also be an output column's number or name.
    fn key(&mut self, node: &mut Node, outputs: &[Output], groups: bool) -> Refusable<Expr> {
        let location = node.node.as_mut().and_then(tree::location_mut).map_or(build::NOWHERE, |location| *location);
        let is_list = match &node.node {
            Some(Kind::RowExpr(row)) => groups && row.row_format() == ast::CoercionForm::CoerceImplicitCast,
            Some(Kind::SortBy(_) | Kind::GroupingSet(_)) => true,
            None => return Ok(Expr::default()),
            _ => false,
        };
        if is_list {
            let members = Contents::of(node).unwrap_or_default().operands.into_iter();
            let members = members.map(|member| self.nested(|binder| binder.key(member, outputs, groups)));
            let mut members = members.collect::<Refusable<Vec<_>>>()?;
            self.typing.node(node, &mut members, &[])?;
            return Ok(Expr::syntax(self.shell(node, members.len()), members, OPAQUE));
        }
        let first_star = outputs.iter().position(|output| output.name.is_empty()).unwrap_or(outputs.len());
        let position = match (tree::constant(node), tree::bare_name(node)) {
            (Some(Val::Ival(number)), _) => usize::try_from(number.ival - 1).ok().filter(|&at| at < first_star),
            (_, Some(name)) => self.output_named(name, outputs, groups, location),
            _ => None,
        };
        match position.and_then(|position| Some((position, &outputs.get(position)?.value))) {
            Some((position, value)) if position < first_star => {
                let (form, type_oid, collation) =
                    (Form::Output(position, self.located(location)), value.type_oid, value.collation);
                Ok(Expr { form, type_oid, collation, ..Expr::default() })
            }
            Some((_, value)) => Ok(value.clone()),
            None => self.expression(node),
        }
    }

    fn output_named(&mut self, name: &str, outputs: &[Output], groups: bool, location: i32) -> Option<usize> {
        let input = self.scope.meanings(name, &self.sources);
        if groups && !input.columns.is_empty() && input.depth == self.scope.depth() {
            return None;
        }
        let mut named = outputs.iter().enumerate().filter(|(_, output)| output.name == name);
        let (position, first) = named.next()?;
        if named.any(|(_, other)| other.value.column() != first.value.column()) {
            let clause = if groups { "GROUP BY" } else { "ORDER BY" };
            self.doubt(Refusal::new("42702", format!("{clause} \"{name}\" is ambiguous")).at(location));
        }
        Some(position)
    }

    /// Makes explicit what a primary key in GROUP BY implies, since a table inside a sub-select has no key.
    fn group_dependent_columns(&mut self, select: &mut Select, order: &mut [Expr]) {
        let (mut always, mut grouped) = (BTreeSet::new(), BTreeSet::new());
        select.groups.iter().for_each(|key| gather_keys(select, key, Some(&mut always), &mut grouped));
        let has_key = |&source: &usize| {
            let is_key = |table: &Relation, name| {
                table.position(name).is_some_and(|at| always.contains(&Column { source, field: Field::At(at) }))
            };
            let table = self.sources.get(source).relation.filter(|table| !table.primary_key.is_empty());
            table.is_some_and(|table| table.primary_key.iter().all(|name| is_key(table, name)))
        };
        let tables: BTreeSet<_> = always.iter().map(|column| column.source).filter(has_key).collect();
        if tables.is_empty() {
            return;
        }
        let (depth, catalog, mut added) = (self.scope.depth(), self.sources.catalog, Vec::new());
        let mut depend = |value: &mut Expr| {
            let Some(column) = value.column().filter(|it| tables.contains(&it.source) && !grouped.contains(it)) else {
                return value.role.aggregates != Some(depth);
            };
            if catalog.has_order(value.type_oid) || catalog.element(value.type_oid).is_some() {
                grouped.insert(column.clone());
                added.push(value.clone());
            } else {
                *value = any_value(std::mem::take(value), depth);
            }
            false
        };
        // An entry that is a key itself must stay equal to that key.
        let keys: Vec<_> = select.groups.iter().flat_map(positions).collect();
        let outputs =
            select.outputs.iter_mut().enumerate().filter(|(at, _)| !keys.contains(at)).map(|(_, it)| &mut it.value);
        let others = select.having.iter_mut().chain(&mut select.windows).chain(&mut select.distinct).chain(order);
        outputs.chain(others).for_each(|value| value.walk(&mut depend));
        select.groups.extend(added);
    }

    fn set_operation(&mut self, select: &mut ast::SelectStmt, locking: &Locking, defines: Defines) -> Refusable<Query> {
        let (operation, keeps_duplicates, catalog) = (select.op(), select.all, self.sources.catalog);
        let (Some(left), Some(right)) = (&mut select.larg, &mut select.rarg) else {
            return Err(Refusal::not_understood("set operation"));
        };
        if !select.locking_clause.is_empty() {
            self.doubt(Refusal::new("0A000", "FOR UPDATE is not allowed with UNION/INTERSECT/EXCEPT"));
        }
        let inherited = locking.inherited_by("");
        let mut left = self.query(left, &inherited, None)?;
        if let Some((depth, position, aliases)) = defines
            && let Some(query) = self.scope.level_at(depth).with_queries.get_mut(position)
        {
            // The recursive branch reads rows that are shaped like the first branch's.
            query.columns = (!left.is_open).then(|| renamed(left.columns.clone(), aliases));
        }
        let mut right = self.query(right, &inherited, None)?;
        left.columns
            .iter()
            .chain(&right.columns)
            .for_each(|it| self.typing.demands.computes_with(catalog, it.type_oid));
        let is_open = left.is_open || right.is_open || left.columns.len() != right.columns.len();
        let both = |(a, b): (&Attribute, &Attribute)| {
            let type_oid = catalog.common_type(&[a.type_oid, b.type_oid]);
            let collation = catalog.result_collation(type_oid, a.collation.meet(b.collation));
            Attribute { name: a.name.clone(), type_oid, collation }
        };
        let unknown =
            |it: &Attribute| Attribute { name: it.name.clone(), type_oid: OPAQUE, collation: Collation::Unknown };
        let columns: Vec<_> = match is_open {
            true => left.columns.iter().map(unknown).collect(),
            false => left.columns.iter().zip(&right.columns).map(both).collect(),
        };
        for side in [&mut left, &mut right].into_iter().filter_map(Query::select_mut) {
            for (output, column) in side.outputs.iter_mut().zip(&columns).filter(|(it, _)| it.value.type_oid == UNKNOWN)
            {
                self.typing.unify(vec![&mut Expr { type_oid: column.type_oid, ..Expr::default() }, &mut output.value]);
            }
        }
        if self.origin() == Origin::Files {
            [&mut left, &mut right].into_iter().for_each(|side| read_as(side, &columns));
        }
        // ORDER BY can only name the columns of the result.
        let output = |it: &Attribute| {
            let value = Expr { type_oid: it.type_oid, collation: it.collation, ..Expr::default() };
            Output { name: it.name.clone(), value, location: build::NOWHERE }
        };
        let source = self.sources.add(super::Source { columns: columns.clone(), is_open, ..Default::default() });
        let item = Item::of(&self.sources, source, "", &[]);
        self.scope.level().items.push(item);
        let mut order = self.keys(&mut select.sort_clause, &Vec::from_iter(columns.iter().map(output)), false)?;
        self.scope.level().items.clear();
        for key in order.iter_mut().flat_map(Expr::operands_mut) {
            match key.column().map(|column| &column.field) {
                Some(Field::Named(name)) => *key = Expr::syntax(build::column(&[], name), Vec::new(), OPAQUE),
                _ if matches!(key.form, Form::Output(..)) || matches!(key.kind(), Some(Kind::AConst(_))) => {}
                _ => self.doubt(Refusal::new("0A000", "invalid UNION/INTERSECT/EXCEPT ORDER BY clause")),
            }
        }
        let is_open = left.is_open;
        let body = Body::Set { operation, keeps_duplicates, sides: Box::new([left, right]) };
        Ok(Query { body, order, columns, is_open, ..Query::default() })
    }

    /// The rows of VALUES, whose cells have no common types yet.
    pub(super) fn rows(&mut self, rows: &mut [Node]) -> Refusable<Vec<Vec<Expr>>> {
        let row = |row: &mut Node| match &mut row.node {
            Some(Kind::List(row)) => self.list(&mut row.items),
            _ => Err(Refusal::not_understood("VALUES")),
        };
        rows.iter_mut().map(row).collect()
    }

    fn values(&mut self, select: &mut ast::SelectStmt) -> Refusable<Query> {
        let mut rows = self.rows(&mut select.values_lists)?;
        let is_open = rows.iter().flatten().any(is_star);
        let mut columns = Vec::new();
        for position in (0..rows.first().map_or(0, Vec::len)).filter(|_| !is_open) {
            let cells: Vec<_> = rows.iter_mut().filter_map(|row| row.get_mut(position)).collect();
            let inputs = cells.iter().fold(Collation::None, |all, cell| all.meet(cell.collation));
            let type_oid = self.typing.unify(cells);
            let collation = self.sources.catalog.result_collation(type_oid, inputs).implicit();
            columns.push(Attribute { name: format!("column{}", position + 1), type_oid, collation });
        }
        if !select.locking_clause.is_empty() {
            self.doubt(Refusal::new("0A000", "FOR UPDATE cannot be applied to VALUES"));
        }
        let query =
            Query { id: self.sources.query_id(), body: Body::Values(rows), columns, is_open, ..Query::default() };
        if select.sort_clause.is_empty() {
            return Ok(query);
        }
        // Its ORDER BY can compute with the columns, as if they came from FROM.
        let (source, member) = self.sources.derive("xds_values", query);
        let item = Item::of(&self.sources, source, "*VALUES*", &[]);
        self.scope.level().items.push(item);
        let all = self.star(&mut build::star(&[]))?;
        let mut query = self.sources.select(all, super::Group::of(member));
        let outputs = query.select().map(|select| select.outputs.clone()).unwrap_or_default();
        (query.columns, query.is_open) = columns_of(&outputs);
        Ok(Query { order: self.keys(&mut select.sort_clause, &outputs, false)?, ..query })
    }

    pub(super) fn with(&mut self, clause: &mut Option<ast::WithClause>) -> Refusable<With> {
        let Some(ast::WithClause { ctes, recursive, location: _ }) = clause else { return Ok(With::default()) };
        let queries = ctes.iter_mut().map(|query| match &mut query.node {
            Some(Kind::CommonTableExpr(query)) => Ok((self.sources.query_id(), &mut **query)),
            _ => Err(Refusal::not_understood("WITH")),
        });
        let queries = queries.collect::<Refusable<Vec<_>>>()?;
        let unbound = |id, query: &ast::CommonTableExpr| WithName {
            name: query.ctename.clone(),
            id,
            columns: None,
            returns_nothing: false,
            references: 0,
        };
        if *recursive {
            // Each query sees all of them.
            self.scope.level().with_queries = queries.iter().map(|(id, query)| unbound(*id, query)).collect();
        }
        let (mut with, mut names) = (With { queries: Vec::new(), is_recursive: *recursive }, BTreeSet::new());
        for (position, (id, query)) in queries.into_iter().enumerate() {
            if !names.insert(query.ctename.clone()) {
                let message = format!("WITH query name \"{}\" specified more than once", query.ctename);
                self.doubt(Refusal::new("42712", message).at(query.location));
            }
            let (bound, columns, returns_nothing) = self.with_query(id, query, recursive.then_some(position))?;
            let names = &mut self.scope.level().with_queries;
            if names.len() <= position {
                names.push(unbound(id, query));
            }
            names
                .get_mut(position)
                .into_iter()
                .for_each(|it| (it.columns, it.returns_nothing) = (columns.clone(), returns_nothing));
            with.queries.push(bound);
        }
        Ok(with)
    }

    /// Returns its columns too, if they are known, and whether it is a write without RETURNING.
    fn with_query(
        &mut self,
        id: usize,
        query: &mut ast::CommonTableExpr,
        recursive_position: Option<usize>,
    ) -> Refusable<(WithQuery, Option<Vec<Attribute>>, bool)> {
        let defines = recursive_position.map(|position| (self.scope.depth(), position, &query.aliascolnames[..]));
        let (body, columns, returns_nothing) = match query.ctequery.as_deref_mut() {
            Some(Node { node: Some(Kind::SelectStmt(select)) }) => {
                let bound = self.query(select, &[], defines)?;
                let columns = (!bound.is_open).then(|| bound.columns.clone());
                (Statement::Query(bound.into()), columns, false)
            }
            Some(_) if self.scope.depth() > 0 && matches!(self.origin(), Origin::Client | Origin::Administrator) => {
                let message = "WITH clause containing a data-modifying statement must be at the top level";
                return Err(Refusal::new("0A000", message).at(query.location));
            }
            Some(write) => {
                let write = self.write(write)?;
                let ((columns, is_open), returns_nothing) = (columns_of(&write.returning), write.returning.is_empty());
                (Statement::Write(write.into()), (!is_open).then_some(columns), returns_nothing)
            }
            None => return Err(Refusal::not_understood("WITH")),
        };
        let search = query.search_clause.iter().map(|search| &search.search_seq_column);
        let cycle = query.cycle_clause.iter().flat_map(|cycle| [&cycle.cycle_mark_column, &cycle.cycle_path_column]);
        let added = |name: &String| Attribute { name: name.clone(), type_oid: OPAQUE, collation: Collation::Unknown };
        let columns = columns
            .map(|own| renamed(own, &query.aliascolnames).into_iter().chain(search.chain(cycle).map(added)).collect());
        let mut marks = Vec::new();
        if let Some(cycle) = &mut query.cycle_clause {
            marks.extend(self.optional(&mut cycle.cycle_mark_value)?);
            marks.extend(self.optional(&mut cycle.cycle_mark_default)?);
        }
        let own = query.ctequery.take();
        let syntax = query.clone();
        query.ctequery = own;
        Ok((WithQuery { id, syntax, marks, body, references: 0 }, columns, returns_nothing))
    }

    /// `with`, once all of its level has been bound.
    pub(super) fn counted(&mut self, mut with: With) -> With {
        for (query, name) in with.queries.iter_mut().zip(&self.scope.level().with_queries) {
            query.references = name.references;
        }
        with
    }
}

/// Whether it stands for columns that are not known.
pub(super) fn is_star(value: &Expr) -> bool {
    value.column().is_some_and(|column| column.field == Field::Star)
        || matches!(value.operands().last().and_then(Expr::kind), Some(Kind::AStar(_)))
}

/// The columns of a select list, and whether it has some that are not known.
fn columns_of(outputs: &[Output]) -> (Vec<Attribute>, bool) {
    match outputs.iter().any(|output| output.name.is_empty()) {
        true => (Vec::new(), true),
        false => (outputs.iter().map(|output| Attribute::of(&output.name, &output.value)).collect(), false),
    }
}

pub(super) fn renamed(mut columns: Vec<Attribute>, aliases: &[Node]) -> Vec<Attribute> {
    columns.iter_mut().zip(tree::words(aliases)).for_each(|(column, alias)| column.name = alias.into());
    columns
}

/// The name of a column that is a sub-select whose select list has a star.
fn name_from_query(value: &Expr) -> String {
    let mut name = None;
    value.holds(&mut |part| {
        let Form::Query(query) = &part.form else { return false };
        name = query.columns.first().map(|column| column.name.clone());
        true
    });
    name.unwrap_or_else(|| "?column?".into())
}

/// Adds the keys that are plain columns to `grouped`, and to `always` if every grouping set has them.
fn gather_keys(select: &Select, key: &Expr, mut always: Option<&mut BTreeSet<Column>>, grouped: &mut BTreeSet<Column>) {
    match key.kind() {
        Some(Kind::GroupingSet(sets)) if sets.kind() == ast::GroupingSetKind::GroupingSetSets => {
            let of_set = |set: &Expr| {
                let mut own = BTreeSet::new();
                gather_keys(select, set, Some(&mut own), grouped);
                own
            };
            let common = key.operands().iter().map(of_set).reduce(|all, own| &all & &own);
            always.into_iter().zip(common).for_each(|(always, common)| always.extend(common));
        }
        Some(Kind::GroupingSet(_)) => key.operands().iter().for_each(|it| gather_keys(select, it, None, grouped)),
        Some(Kind::RowExpr(row)) if row.row_format() == ast::CoercionForm::CoerceImplicitCast => {
            key.operands().iter().for_each(|it| gather_keys(select, it, always.as_deref_mut(), grouped))
        }
        _ => {
            grouped.extend(select.key(key).column().cloned());
            always.into_iter().for_each(|always| always.extend(select.key(key).column().cloned()));
        }
    }
}

/// The entries of the select list that a key names.
fn positions(key: &Expr) -> Vec<usize> {
    if let Form::Output(position, _) = key.form {
        vec![position]
    } else {
        key.operands().iter().flat_map(positions).collect()
    }
}

/// `(array_agg(value))[1]`, for a value that is the same throughout its group, and whose type has no equality.
fn any_value(value: Expr, depth: usize) -> Expr {
    let (type_oid, mut all) = (value.type_oid, Expr::call("array_agg", vec![value], OPAQUE));
    all.role.aggregates = Some(depth);
    let first = ast::AIndices { is_slice: false, lidx: None, uidx: build::boxed(build::integer(1)) };
    let first = Expr::closed(build::node(Kind::AIndices(first.into())), OPAQUE);
    let shell = ast::AIndirection { arg: Some(Box::default()), indirection: vec![Node::default()] };
    Expr::syntax(build::node(Kind::AIndirection(shell.into())), vec![all, first], type_oid)
}

/// Notes that PostgreSQL brings the values of a branch to the types of `columns`.
fn read_as(branch: &mut Query, columns: &[Attribute]) {
    let note = |(value, column): (&mut Expr, &Attribute)| value.role.read_as = Some(column.type_oid);
    match &mut branch.body {
        Body::Select(select) => select.outputs.iter_mut().map(|output| &mut output.value).zip(columns).for_each(note),
        Body::Values(rows) => rows.iter_mut().flat_map(|row| row.iter_mut().zip(columns)).for_each(note),
        Body::Set { sides, .. } => sides.iter_mut().for_each(|side| read_as(side, columns)),
    }
}
