//! INSERT and its ON CONFLICT.

use super::Written;
use super::check::{Check, then_check, verdict};
use super::rules::Rules;
use super::target::Target;
use super::update::entries;
use crate::access::Command;
use crate::catalog::RelationKind;
use crate::rewrite::Refusal;
use crate::rewrite::query::Place;
use crate::rewrite::walker::{Walk, Walker};
use crate::sql::ast::{self, BoolTestType, OnConflictAction};
use crate::sql::{Kind, Node, build, parse_expression};

/// Where the new rows' values are written.
pub(super) enum Values<'n> {
    Rows(Vec<&'n mut Vec<Node>>),
    /// A query, with its number of columns if that is known.
    Query(&'n mut ast::SelectStmt, Option<usize>),
}

impl<'a> Walker<'a> {
    pub(super) fn insert(&mut self, insert: &mut ast::InsertStmt) -> Walk<Written> {
        let ast::InsertStmt {
            relation,
            cols,
            select_stmt,
            on_conflict_clause,
            returning_clause,
            with_clause,
            r#override: _,
        } = insert;
        self.with_clause(with_clause)?;
        let updates =
            on_conflict_clause.as_ref().is_some_and(|clause| clause.action() == OnConflictAction::OnconflictUpdate);
        let target =
            self.target(relation, if updates { &[Command::Insert, Command::Update] } else { &[Command::Insert] })?;

        let mut defaults = Vec::new();
        let values = match select_stmt.as_deref_mut().and_then(|query| query.node.as_mut()) {
            Some(Kind::SelectStmt(query)) => {
                let output = self.select(query, Place::OUTERMOST)?;
                output.all().try_for_each(|column| self.require_harmless_casts(column.type_oid))?;
                if query.values_lists.is_empty() || output.rest.is_some() {
                    Values::Query(query, output.rest.is_none().then_some(output.columns.len()))
                } else {
                    let rows = query.values_lists.iter_mut();
                    Values::Rows(
                        rows.filter_map(|row| {
                            if let Some(Kind::List(row)) = &mut row.node { Some(&mut row.items) } else { None }
                        })
                        .collect(),
                    )
                }
            }
            None => Values::Rows(vec![&mut defaults]),
            Some(_) => return Err(Refusal::not_understood("INSERT")),
        };
        self.expect_one_row(&target.item, matches!(&values, Values::Rows(rows) if rows.len() == 1));
        let assigned = self.inserted(cols, values, &target)?;
        if !defaults.is_empty() {
            *select_stmt = build::boxed(build::statement(build::values(vec![defaults])));
        }
        let inserted = self.rules(&target, Command::Insert, &assigned)?;

        self.level().items.push(target.item.clone());
        let updated = on_conflict_clause.as_deref_mut().map(|clause| self.on_conflict(clause, &target)).transpose()?;
        let verdict = match updated.flatten() {
            Some(updated) if updated.new_row_conditions != inserted.new_row_conditions => {
                Some(upsert_verdict(&target, &inserted.new_row, &updated.new_row))
            }
            _ => verdict(&inserted.new_row),
        };
        self.returning(returning_clause, &target, verdict)
    }

    /// Makes `columns` a list of the table's columns, with the defaults of any views. Returns the names, in each
    /// layer, of those that get a value from the client.
    pub(super) fn inserted(
        &mut self,
        columns: &mut Vec<Node>,
        mut values: Values,
        target: &Target<'a>,
    ) -> Walk<Vec<Vec<String>>> {
        let Some(named) = target.named() else { return Ok(Vec::new()) };
        let is_implied = columns.is_empty();
        if is_implied {
            let width = match &values {
                Values::Rows(rows) => rows.first().map(|row| row.len()),
                Values::Query(_, width) => *width,
            };
            columns.extend(
                named.columns.iter().take(width.unwrap_or(usize::MAX)).map(|column| build::column_entry(&column.name)),
            );
        }
        let (mut assigned, mut listed) = (Vec::new(), Vec::new());
        for (position, column) in entries(columns)?.into_iter().enumerate() {
            self.expressions(&mut column.indirection)?;
            let names = target.translate(&mut column.name, column.location)?;
            let (default, mut is_given) = (self.view_default(target, &names)?, true);
            if let Values::Rows(rows) = &mut values {
                let is_default = |cell: &Node| matches!(cell.node, Some(Kind::SetToDefault(_)));
                is_given = !rows.iter().all(|row| row.get(position).is_some_and(is_default));
                for cell in rows.iter_mut().filter_map(|row| row.get_mut(position)).filter(|cell| is_default(cell)) {
                    default.iter().for_each(|default| cell.clone_from(default));
                }
            }
            listed.push(column.name.clone());
            assigned.extend(is_given.then_some(names));
        }
        if target.layers.len() == 1 {
            // Left to PostgreSQL, a query of unknown width may fill only the first columns.
            columns.retain(|_| !is_implied);
            return Ok(assigned);
        }
        for (depth, layer) in target.layers.iter().enumerate().skip(1).rev() {
            for column in layer.relation.columns.iter().filter(|column| column.default.is_some()) {
                let names = target.names_from(depth, &column.name)?;
                let Some((name, default)) =
                    names.first().filter(|name| !listed.contains(name)).zip(self.view_default(target, &names)?)
                else {
                    continue;
                };
                match &mut values {
                    Values::Rows(rows) => rows.iter_mut().for_each(|row| row.push(default.clone())),
                    Values::Query(query, _) if !query.target_list.is_empty() && query.distinct_clause.is_empty() => {
                        query.target_list.push(build::target(default, ""))
                    }
                    Values::Query(..) => {
                        return Err(Refusal::unsupported(
                            format!("xds cannot add the default of {} to this query", column.name),
                            "Give that column a value.",
                        ));
                    }
                }
                columns.push(build::column_entry(name));
                listed.push(name.clone());
            }
        }
        Ok(assigned)
    }

    /// The default that the topmost view gives the column with these `names`. It runs as a table's default does.
    pub(super) fn view_default(&mut self, target: &Target<'a>, names: &[String]) -> Walk<Option<Node>> {
        let mut defaults = target
            .layers
            .iter()
            .zip(names)
            .rev()
            .filter_map(|(layer, name)| layer.relation.column(name)?.default.as_ref());
        let Some(default) = defaults.next() else { return Ok(None) };
        let mut default = parse_expression(default).map_err(|_| Refusal::not_understood("default"))?;
        self.within(crate::rewrite::walker::Origin::PolicyFile, |walker| walker.expression(&mut default))?;
        Ok(Some(default))
    }

    /// Returns the rules for a row that it updates, if it can update one.
    fn on_conflict(&mut self, clause: &mut ast::OnConflictClause, target: &Target<'a>) -> Walk<Option<Rules<'a>>> {
        let updates = clause.action() == OnConflictAction::OnconflictUpdate;
        let ast::OnConflictClause { infer, target_list, where_clause, action: _, location: _ } = clause;
        self.late = true;
        if let Some(ast::InferClause { index_elems, where_clause, conname: _, location }) = infer.as_deref_mut() {
            for element in index_elems.iter_mut() {
                if let Some(Kind::IndexElem(element)) = &mut element.node
                    && !element.name.is_empty()
                {
                    target.translate(&mut element.name, *location)?;
                }
            }
            self.expressions(index_elems)?;
            self.optional(where_clause)?;
        }
        if !updates {
            return Ok(None);
        }
        let assigned = self.assigned(target_list, target)?;
        let rules = self.rules(target, Command::Update, &assigned)?;
        let excluded = self.other_row(target, "excluded")?;
        self.level().items.push(excluded);
        self.assignments(target_list)?;
        self.optional(where_clause)?;
        self.level().items.pop();

        // The client's condition and SET list must not see a hidden row, so that fails first.
        then_check(where_clause, verdict(&rules.old_row));
        let views: Vec<_> = target.view_checks(self.catalog.server.version).collect();
        if let Some(visible) = verdict(rules.filter_checks.iter().map(|(_, check)| check).chain(&views)) {
            let rest = where_clause.take().map(|condition| *condition);
            *where_clause = build::boxed(visible);
            then_check(where_clause, rest);
        }
        Ok(Some(rules))
    }
}

/// For an upsert whose checks of an inserted and of an updated row differ.
fn upsert_verdict(target: &Target, inserted: &[Check], updated: &[Check]) -> Node {
    let or_true = |checks| verdict(checks).unwrap_or_else(|| build::boolean(true));
    if target.table().is_some_and(|table| table.kind == RelationKind::Table) {
        // An updated row keeps, as its `xmax`, the transaction that locked it for the update.
        let is_new = build::built_in(build::column(&target.item.qualifier, "xmax"), "=", build::integer(0));
        return build::case(vec![(is_new, or_true(inserted))], Some(or_true(updated)));
    }
    // A partitioned table shows no `xmax`. That only matters for a row on which the two disagree.
    let passes = |checks: &[Check]| {
        build::test(build::all(checks.iter().map(|check| check.predicate.node.clone())), BoolTestType::IsTrue)
    };
    let refusal = Refusal::unsupported(
        "xds cannot check this row of an upsert into a partitioned table: the rules for INSERT and UPDATE differ on it",
        "Name the partition, or use UPDATE and INSERT.",
    );
    let branches = vec![
        (build::all([passes(inserted), passes(updated)]), build::boolean(true)),
        (build::any([passes(inserted), passes(updated)]), refusal.raised()),
    ];
    build::case(branches, Some(or_true(inserted)))
}
