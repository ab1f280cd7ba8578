//! INSERT, UPDATE, DELETE and MERGE.

use super::from::Locking;
use super::query::is_star;
use super::scope::Item;
use super::{
    Action, Assignment, Binder, Body, Change, Conflict, Destination, Expr, Field, Group, Insertion, Layer, Member,
    Need, Origin, Output, Query, Row, Search, When, With, Write,
};
use crate::access::Command;
use crate::catalog::types::{BOOL, OPAQUE, UNKNOWN};
use crate::catalog::{Oid, Relation, RelationKind};
use crate::rewrite::{Refusable, Refusal};
use crate::sql::ast::{self, CmdType, MergeMatchKind, OnConflictAction, ReturningOptionKind};
use crate::sql::{Kind, Node, build, parse_expression};

/// The relation that a write names.
struct Target<'a> {
    range: ast::RangeVar,
    is_qualified: bool,
    commands: Vec<Command>,
    row: Row,
    /// The table, then each view above it. Empty for an administrator.
    relations: Vec<&'a Relation>,
    item: Item,
    other_rows: Vec<(&'static str, Row)>,
    behind_trigger: Option<Query>,
}

impl<'a> Binder<'a, '_> {
    pub(super) fn write(&mut self, node: &mut Node) -> Refusable<Write> {
        self.typing.effects += 1;
        self.in_level(|binder| match &mut node.node {
            Some(Kind::InsertStmt(insert)) => binder.insert(insert),
            Some(Kind::UpdateStmt(update)) => {
                let ast::UpdateStmt { relation, target_list, where_clause, from_clause, returning_clause, with_clause } =
                    &mut **update;
                let (with, target) = (binder.with(with_clause)?, binder.target(relation, &[Command::Update])?);
                let search = binder.search(&target, from_clause, where_clause)?;
                let assignments = binder.assignments(target_list, &target)?;
                binder.finish_write(with, target, Change::Update(assignments, search), returning_clause)
            }
            Some(Kind::DeleteStmt(delete)) => {
                let ast::DeleteStmt { relation, using_clause, where_clause, returning_clause, with_clause } = &mut **delete;
                let (with, target) = (binder.with(with_clause)?, binder.target(relation, &[Command::Delete])?);
                let search = binder.search(&target, using_clause, where_clause)?;
                binder.demand(&target, Command::Delete, &[]);
                binder.finish_write(with, target, Change::Delete(search), returning_clause)
            }
            Some(Kind::MergeStmt(merge)) => binder.merge(merge),
            _ => Err(Refusal::not_understood("write")),
        })
    }

    fn target(&mut self, range: &mut Option<ast::RangeVar>, commands: &[Command]) -> Refusable<Target<'a>> {
        let range = range.as_mut().ok_or_else(|| Refusal::not_understood("write"))?;
        let is_qualified = !range.schemaname.is_empty();
        let (row, behind_trigger) = self.row(range, commands)?;
        let sources = [row.table].into_iter().chain(row.views.iter().map(|view| view.source));
        let relations = sources.filter_map(|source| self.sources.get(source).relation).collect();
        let item = self.relation_item(row.named(), range);
        if let Some(table) = self.sources.get_mut(row.table) {
            (table.name, table.is_locked) = (item.name.clone(), true);
        }
        let (range, commands) = (range.clone(), commands.to_vec());
        Ok(Target { range, is_qualified, commands, row, relations, item, other_rows: Vec::new(), behind_trigger })
    }

    /// Looks through the views that `range` names, as far as a table or a view with an INSTEAD OF trigger.
    fn row(&mut self, range: &mut ast::RangeVar, commands: &[Command]) -> Refusable<(Row, Option<Query>)> {
        let (mut member, mut views) = (self.relation(range, &[])?, Vec::new());
        loop {
            let source = member.source().ok_or_else(|| Refusal::not_understood("write"))?;
            let relation = self.sources.get(source).relation;
            if let Some(relation) = relation.filter(|relation| relation.has_rules) {
                let message = format!("xds cannot check a write to {}, which has a rewrite rule", relation.name);
                return Err(Refusal::unsupported(message, "Replace the rule with a trigger."));
            }
            let (Member::Query(_, query), Some(view)) = (member, relation) else {
                return Ok((Row { table: source, views }, None));
            };
            if view.kind != RelationKind::View || commands.iter().any(|command| command.is_left_to_trigger(view)) {
                return Ok((Row { table: source, views }, Some(*query)));
            }
            if let Some(doubt) = self.sources.get(source).doubt.clone() {
                return Err(doubt);
            }
            let is_plain = query.with.queries.is_empty() && !query.limit.is_set() && !query.is_open;
            let select = if let Body::Select(select) = query.body { Some(*select) } else { None };
            let Some(mut select) = select.filter(|it| is_plain && it.is_row_by_row() && it.locks.is_empty()) else {
                return Err(not_updatable(view));
            };
            member = match (select.from.members.pop(), select.from.members.is_empty()) {
                (Some(only @ (Member::Table(beneath, None) | Member::Query(beneath, _))), true)
                    if self.sources.get(beneath).relation.is_some() =>
                {
                    only
                }
                _ => return Err(not_updatable(view)),
            };
            let columns = select.outputs.into_iter().map(|output| output.value).collect();
            views.insert(0, Layer { source, columns, conditions: select.from.conditions });
        }
    }

    /// Brings the target's row into scope once more, as `excluded`, `old` or `new`, which the text calls `name`.
    fn other_row(&mut self, target: &mut Target<'a>, role: &'static str, name: &str) -> Refusable<Item> {
        let (row, _) = self.row(&mut target.range.clone(), &target.commands)?;
        let item = Item::of(&self.sources, row.named(), name, &[]);
        target.other_rows.push((role, row));
        Ok(item)
    }

    fn demand(&mut self, target: &Target<'a>, command: Command, assigned: &[Vec<String>]) {
        for (depth, &relation) in target.relations.iter().enumerate() {
            let assigned: Vec<_> = assigned.iter().filter_map(|names| names.get(depth).cloned()).collect();
            for column in assigned.iter().filter_map(|name| relation.column(name)) {
                self.typing.demands.computes_with(self.sources.catalog, column.type_oid);
            }
            let is_qualified = target.is_qualified || depth + 1 < target.relations.len();
            self.typing.demands.add(Need::Relation { relation, command, assigned, is_qualified });
        }
    }

    fn finish_write(
        &mut self,
        with: With,
        mut target: Target<'a>,
        mut change: Change,
        returning: &mut Option<ast::ReturningClause>,
    ) -> Refusable<Write> {
        let mut outputs = Vec::new();
        if let Some(ast::ReturningClause { options, exprs }) = returning {
            let kinds =
                [(ReturningOptionKind::ReturningOptionOld, "old"), (ReturningOptionKind::ReturningOptionNew, "new")];
            for (kind, role) in kinds.into_iter().filter(|_| self.sources.catalog.server.version >= 180_000) {
                let given = options.iter().find_map(|option| match &option.node {
                    Some(Kind::ReturningOption(option)) if option.option() == kind => Some(option.value.as_str()),
                    _ => None,
                });
                if given.is_some() || matches!(self.scope.item(&[role]), Ok(None)) {
                    let item = self.other_row(&mut target, role, given.unwrap_or(role))?;
                    self.scope.level().items.push(Item { columns_visible: false, ..item });
                }
            }
            outputs = self.outputs(exprs)?;
        }
        match &mut change {
            Change::Update(_, Search { from, .. }) | Change::Delete(Search { from, .. }) => self.drop_join_rows(from),
            Change::Merge(source, ..) => self.drop_join_rows(source),
            Change::Insert(..) => {}
        }
        let Target { row, other_rows, behind_trigger, .. } = target;
        Ok(Write { with: self.counted(with), target: row, other_rows, change, returning: outputs, behind_trigger })
    }

    fn search(&mut self, target: &Target, from: &mut [Node], condition: &mut Option<Box<Node>>) -> Refusable<Search> {
        self.scope.level().items.push(target.item.clone());
        let mut search =
            Search { from: self.seeing_from(1, |it| it.from(from, &Locking::default()))?, ..Search::default() };
        match condition.as_deref() {
            Some(Node { node: Some(Kind::CurrentOfExpr(_)) }) if !target.row.views.is_empty() => {
                return Err(Refusal::new("0A000", "WHERE CURRENT OF on a view is not implemented"));
            }
            Some(cursor @ Node { node: Some(Kind::CurrentOfExpr(_)) }) => search.cursor = Some(cursor.clone()),
            _ => search.from.conditions.extend(self.row_conditions(condition)?),
        }
        Ok(search)
    }

    /// A column of the layer at `depth`, with its names in the layers beneath.
    fn names(&self, target: &Target, depth: usize, name: &str) -> Refusable<Vec<String>> {
        let mut names = vec![name.to_owned()];
        for (view, relation) in target.row.views.iter().zip(target.relations.iter().skip(1)).take(depth).rev() {
            let (name, view_name) = (names.last().map_or("", String::as_str), &relation.name.name);
            let Some(value) = relation.position(name).and_then(|position| view.columns.get(position)) else {
                return Err(Refusal::new(
                    "42703",
                    format!("column \"{name}\" of relation \"{view_name}\" does not exist"),
                ));
            };
            let beneath = value.column().and_then(|column| match column.field {
                Field::At(position) => self.sources.get(column.source).columns.get(position),
                _ => None,
            });
            let refusal = || Refusal::new("0A000", format!("cannot write column \"{name}\" of view \"{view_name}\""));
            names.push(beneath.ok_or_else(refusal)?.name.clone());
        }
        names.reverse();
        Ok(names)
    }

    fn destination(&mut self, entry: &mut ast::ResTarget, target: &Target) -> Refusable<Destination> {
        let names = self.names(target, usize::MAX, &entry.name).map_err(|refusal| refusal.at(entry.location))?;
        let steps = entry.indirection.iter_mut().map(|step| self.expression(step)).collect::<Refusable<_>>()?;
        Ok(Destination { names, steps, location: self.located(entry.location) })
    }

    /// The default that the topmost view gives the column with these `names`. It runs as a table's default does.
    fn view_default(&mut self, target: &Target, names: &[String]) -> Refusable<Option<Expr>> {
        let layers = target.relations.iter().zip(names).skip(1).rev();
        let Some(default) = layers.filter_map(|(view, name)| view.column(name)?.default.as_ref()).next() else {
            return Ok(None);
        };
        let mut default = parse_expression(default).map_err(|_| Refusal::not_understood("default"))?;
        let outer = std::mem::replace(&mut self.typing.demands.in_default, true);
        let default = self.within(Origin::Files, |binder| binder.expression(&mut default));
        self.typing.demands.in_default = outer;
        default.map(Some)
    }

    fn assignments(&mut self, list: &mut [Node], target: &Target<'a>) -> Refusable<Vec<Assignment>> {
        let (mut assignments, mut row) = (Vec::<Assignment>::new(), Vec::new().into_iter());
        // Each column of `(a, b) = source` has a copy of the source, and all copies must stay alike.
        let mut shared = None;
        for entry in entries(list)? {
            let column = self.destination(entry, target)?;
            let mut value = match entry.val.as_deref_mut().and_then(|value| value.node.as_mut()) {
                Some(Kind::MultiAssignRef(part)) => {
                    if part.colno == 1 {
                        let source = self.optional(&mut part.source)?.unwrap_or_default();
                        shared.clone_from(&part.source);
                        let is_row = matches!(source.kind(), Some(Kind::RowExpr(_)));
                        let fits = is_row && source.operands().len() == part.ncolumns.unsigned_abs() as usize;
                        row = if fits { source.operands().to_vec() } else { Vec::new() }.into_iter();
                        assignments.extend((!fits).then(|| Assignment {
                            columns: Vec::new(),
                            is_list: true,
                            value: source,
                        }));
                    }
                    part.source.clone_from(&shared);
                    let Some(value) = row.next() else {
                        assignments.last_mut().into_iter().for_each(|list| list.columns.push(column.clone()));
                        continue;
                    };
                    value
                }
                _ => self.optional(&mut entry.val)?.unwrap_or_default(),
            };
            if let (true, [.., _, view], Some(name)) = (value.is_default(), &target.relations[..], column.names.last())
            {
                // Unlike INSERT, UPDATE does not fall back on the table's default where the view has none.
                let has_default = view.column(name).is_some_and(|column| column.default.is_some());
                let default = self.view_default(target, &column.names)?.filter(|_| has_default);
                value = default.unwrap_or_else(|| Expr::closed(build::null(), UNKNOWN));
            }
            self.typing.assign(&mut value, column_type(target, &column));
            assignments.push(Assignment { columns: vec![column], is_list: false, value });
        }
        self.demand(target, Command::Update, &super::assigned(&assignments));
        Ok(assignments)
    }

    fn insert(&mut self, insert: &mut ast::InsertStmt) -> Refusable<Write> {
        let ast::InsertStmt {
            relation,
            cols,
            select_stmt,
            on_conflict_clause,
            returning_clause,
            with_clause,
            r#override,
        } = insert;
        let with = self.with(with_clause)?;
        let updates = on_conflict_clause.as_ref().is_some_and(|it| it.action() == OnConflictAction::OnconflictUpdate);
        let mut target =
            self.target(relation, if updates { &[Command::Insert, Command::Update] } else { &[Command::Insert] })?;
        let values = match select_stmt.as_deref_mut().and_then(|query| query.node.as_mut()) {
            // The cells of a plain VALUES take their types from the columns.
            Some(Kind::SelectStmt(query))
                if !query.values_lists.is_empty()
                    && query.sort_clause.is_empty()
                    && query.limit_count.is_none()
                    && query.limit_offset.is_none()
                    && query.with_clause.is_none() =>
            {
                let rows = self.rows(&mut query.values_lists)?;
                Some(self.plain_values(rows))
            }
            Some(Kind::SelectStmt(query)) => Some(self.query(query, &[], None)?),
            Some(_) => return Err(Refusal::not_understood("INSERT")),
            None => None,
        };
        let insertion = self.insertion(cols, values, *r#override, &target)?;
        self.scope.level().items.push(target.item.clone());
        let conflict =
            on_conflict_clause.as_deref_mut().map(|clause| self.conflict(clause, &mut target)).transpose()?;
        self.finish_write(with, target, Change::Insert(insertion, conflict.map(Box::new)), returning_clause)
    }

    fn plain_values(&mut self, rows: Vec<Vec<Expr>>) -> Query {
        let is_open = rows.iter().flatten().any(is_star);
        Query { id: self.sources.query_id(), body: Body::Values(rows), is_open, ..Query::default() }
    }

    fn insertion(
        &mut self,
        listed: &mut [Node],
        mut values: Option<Query>,
        overriding: i32,
        target: &Target<'a>,
    ) -> Refusable<Insertion> {
        let width = match &values {
            None => 0,
            Some(Query { is_open: true, .. }) => usize::MAX,
            Some(Query { body: Body::Values(rows), .. }) => rows.first().map_or(0, Vec::len),
            Some(query) => query.columns.len(),
        };
        let named = target.relations.last().filter(|_| listed.is_empty()).into_iter().flat_map(|it| &it.columns);
        let mut implied: Vec<_> = named.take(width).map(|column| build::column_entry(&column.name)).collect();
        let is_implied = listed.is_empty();
        let listed = entries(if is_implied { &mut implied } else { listed })?;
        let mut columns = listed.into_iter().map(|it| self.destination(it, target)).collect::<Refusable<Vec<_>>>()?;
        let mut assigned = Vec::new();
        for (position, column) in columns.iter().enumerate() {
            let (default, type_oid) = (self.view_default(target, &column.names)?, column_type(target, column));
            let cells: Vec<_> = match values.as_mut().filter(|query| !query.is_open).map(|query| &mut query.body) {
                Some(Body::Values(rows)) => rows.iter_mut().filter_map(|row| row.get_mut(position)).collect(),
                Some(Body::Select(select)) => Vec::from_iter(select.outputs.get_mut(position).map(|it| &mut it.value)),
                _ => Vec::new(),
            };
            assigned.extend(
                (cells.is_empty() || !cells.iter().all(|cell| cell.is_default())).then(|| column.names.clone()),
            );
            for cell in cells {
                self.typing.demands.computes_with(self.sources.catalog, cell.type_oid);
                self.typing.assign(cell, type_oid);
                default
                    .iter()
                    .filter(|_| cell.is_default())
                    .collect::<Vec<_>>()
                    .into_iter()
                    .for_each(|it| cell.clone_from(it));
            }
        }
        self.demand(target, Command::Insert, &assigned);
        if target.relations.len() == 1 && is_implied && width == usize::MAX {
            // Left to PostgreSQL, a query of unknown width may fill only the first columns.
            columns.clear();
        }
        for (depth, view) in target.relations.iter().enumerate().skip(1).rev() {
            for column in view.columns.iter().filter(|column| column.default.is_some()) {
                let names = self.names(target, depth, &column.name)?;
                let is_listed = columns.iter().any(|listed| listed.names.first() == names.first());
                let Some(default) = self.view_default(target, &names)?.filter(|_| !is_listed) else { continue };
                let no_values = self.plain_values(vec![Vec::new()]);
                match &mut values.get_or_insert(no_values).body {
                    Body::Values(rows) => rows.iter_mut().for_each(|row| row.push(default.clone())),
                    Body::Select(select) if select.distinct.is_empty() => select.outputs.push(Output {
                        name: column.name.clone(),
                        value: default,
                        location: build::NOWHERE,
                    }),
                    _ => {
                        let message = format!("xds cannot add the default of {} to this query", column.name);
                        return Err(Refusal::unsupported(message, "Give that column a value."));
                    }
                }
                columns.push(Destination { names, steps: Vec::new(), location: build::NOWHERE });
            }
        }
        Ok(Insertion { columns, values, overriding, assigned })
    }

    fn conflict(&mut self, clause: &mut ast::OnConflictClause, target: &mut Target<'a>) -> Refusable<Conflict> {
        let updates = clause.action() == OnConflictAction::OnconflictUpdate;
        let ast::OnConflictClause { infer, target_list, where_clause, action: _, location: _ } = clause;
        let mut conflict = Conflict { inference: None, assignments: Vec::new(), condition: None };
        if let Some(mut inference) = infer.take() {
            for element in &mut inference.index_elems {
                if let Some(Kind::IndexElem(element)) = &mut element.node
                    && !element.name.is_empty()
                {
                    let names =
                        self.names(target, usize::MAX, &element.name).map_err(|it| it.at(inference.location))?;
                    element.name = names.into_iter().next().unwrap_or_default();
                }
            }
            let mut node = build::node(Kind::InferClause(inference));
            conflict.inference = Some(self.expression(&mut node)?);
            *infer = if let Some(Kind::InferClause(inference)) = node.node { Some(inference) } else { None };
        }
        if updates {
            let excluded = self.other_row(target, "excluded", "excluded")?;
            self.scope.level().items.push(excluded);
            conflict.assignments = self.assignments(target_list, target)?;
            conflict.condition = self.condition(where_clause)?;
            self.scope.level().items.pop();
        }
        Ok(conflict)
    }

    fn condition(&mut self, node: &mut Option<Box<Node>>) -> Refusable<Option<Expr>> {
        let mut condition = self.optional(node)?;
        condition.iter_mut().for_each(|condition| self.typing.settle(condition, BOOL));
        Ok(condition)
    }

    fn merge(&mut self, merge: &mut ast::MergeStmt) -> Refusable<Write> {
        let ast::MergeStmt {
            relation,
            source_relation,
            join_condition,
            merge_when_clauses,
            returning_clause,
            with_clause,
        } = merge;
        let with = self.with(with_clause)?;
        let clauses = merge_when_clauses.iter_mut().map(|clause| match &mut clause.node {
            Some(Kind::MergeWhenClause(clause)) => Ok(&mut **clause),
            _ => Err(Refusal::not_understood("MERGE")),
        });
        let clauses = clauses.collect::<Refusable<Vec<_>>>()?;
        let command = |clause: &&mut ast::MergeWhenClause| match clause.command_type() {
            CmdType::CmdInsert => Some(Command::Insert),
            CmdType::CmdUpdate => Some(Command::Update),
            CmdType::CmdDelete => Some(Command::Delete),
            _ => None,
        };
        let target = self.target(relation, &Vec::from_iter(clauses.iter().filter_map(command)))?;
        self.demand(&target, Command::Select, &[]);
        let source = self.entry(source_relation.get_or_insert_default(), &Locking::default())?;
        if self.scope.level().items.iter().any(|item| item.name == target.item.name) {
            self.doubt(Refusal::new("42712", format!("name \"{}\" specified more than once", target.item.name)));
        }
        self.scope.level().items.push(target.item.clone());
        let on = Group { conditions: self.row_conditions(join_condition)?, ..Group::default() };
        let whens = clauses.into_iter().map(|clause| self.when(clause, &target)).collect::<Refusable<_>>()?;
        let change = Change::Merge(source.into(), Search { from: on, ..Search::default() }, whens);
        self.finish_write(with, target, change, returning_clause)
    }

    /// One WHEN, which sees the target, the source or both.
    fn when(&mut self, clause: &mut ast::MergeWhenClause, target: &Target<'a>) -> Refusable<When> {
        let (kind, command) = (clause.match_kind(), clause.command_type());
        let ast::MergeWhenClause { condition, target_list, values, r#override, match_kind: _, command_type: _ } =
            clause;
        let last = self.scope.level().items.len().saturating_sub(1);
        let hidden =
            if kind == MergeMatchKind::MergeWhenNotMatchedByTarget { self.scope.level().items.pop() } else { None };
        let first = if kind == MergeMatchKind::MergeWhenNotMatchedBySource { last } else { 0 };
        let when = self.seeing_from(first, |binder| {
            let condition = binder.condition(condition)?;
            let action = match command {
                CmdType::CmdInsert => {
                    let row = binder.list(values.iter_mut())?;
                    let values = (!row.is_empty()).then(|| binder.plain_values(vec![row]));
                    Action::Insert(binder.insertion(target_list, values, *r#override, target)?.into())
                }
                CmdType::CmdUpdate => Action::Update(binder.assignments(target_list, target)?),
                CmdType::CmdDelete => {
                    binder.demand(target, Command::Delete, &[]);
                    Action::Delete
                }
                CmdType::CmdNothing => Action::Nothing,
                _ => return Err(Refusal::not_understood("MERGE")),
            };
            Ok(When { kind, condition, action })
        });
        self.scope.level().items.extend(hidden);
        when
    }
}

/// The type of a whole column.
fn column_type(target: &Target, column: &Destination) -> Oid {
    let found = target.relations.first().zip(column.names.first()).and_then(|(table, name)| table.column(name));
    found.filter(|_| column.steps.is_empty()).map_or(OPAQUE, |found| found.type_oid)
}

fn not_updatable(view: &Relation) -> Refusal {
    Refusal::new("55000", format!("cannot write to view \"{}\"", view.name.name))
        .hint("Only a view of one table, without DISTINCT, grouping, LIMIT or set operations, is updatable.")
}

/// The entries of a select list, a SET list or a list of columns.
pub(super) fn entries(list: &mut [Node]) -> Refusable<Vec<&mut ast::ResTarget>> {
    let entry = |node| match node {
        &mut Node { node: Some(Kind::ResTarget(ref mut entry)) } => Ok(&mut **entry),
        _ => Err(Refusal::not_understood("list of columns")),
    };
    list.iter_mut().map(entry).collect()
}
