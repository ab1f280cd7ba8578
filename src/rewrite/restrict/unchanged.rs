//! `ignore_unchanged`: a write that gives a protected field the value which the user reads leaves the field as it is.

use super::Restrictor;
use super::check::{Check, carry, verdict};
use crate::access::{Command, Condition, Restrictions};
use crate::catalog::Relation;
use crate::catalog::types::{BOOL, OPAQUE, RECORD, UNKNOWN};
use crate::rewrite::bind::{Assignment, Body, Column, Destination, Expr, Field, Group, Insertion, Query, SourceId};
use crate::rewrite::rule::Rule;
use crate::rewrite::{Refusable, Refusal};
use crate::sql::{Kind, Node, ast, build};

/// A field that ignores the value which the user reads.
pub(super) struct Kept<'a> {
    table: SourceId,
    relation: &'a Relation,
    position: usize,
    /// What writing it adds to the rules of the command, or why the user may not write it.
    rules: Result<Restrictions<'a>, Refusal>,
}

impl<'a> Restrictor<'a, '_> {
    /// `None` if `column` is written as any other is.
    pub(super) fn kept(&self, table: SourceId, command: Command, column: &Destination) -> Option<Kept<'a>> {
        let (relation, name) = (self.sources.get(table).relation?, column.names.first()?);
        (column.steps.is_empty() && self.rights.ignores_unchanged(relation, name)).then_some(())?;
        let (position, usual) = (relation.position(name)?, self.restrictions(table, command, &[]).ok()?);
        let rules = self.restrictions(table, command, &[name]).map(|mut own| {
            own.filters.retain(|it| !usual.filters.contains(it));
            own.old_row_checks.retain(|it| !usual.old_row_checks.contains(it));
            own.new_row_checks.retain(|it| !usual.new_row_checks.contains(it));
            own
        });
        let is_free = rules.as_ref().is_ok_and(Restrictions::is_empty)
            && (command == Command::Insert || self.rights.trimmed(relation).iter().all(|it| it.position != position));
        (!is_free).then_some(Kept { table, relation, position, rules })
    }

    /// Has the assignment give the field its stored value, unless it is a change. Returns the checks of the new row.
    pub(super) fn keep(
        &mut self,
        field: Kept<'a>,
        assignment: &mut Assignment,
        assigned: &[&str],
    ) -> Refusable<Vec<(Condition<'a>, Check)>> {
        let (given, shown) =
            (std::mem::take(&mut assignment.value), self.sources.read(field.table, Field::At(field.position)));
        let is_same = self.is_same(&field, given.clone(), shown.clone());
        let stored = self.unmasked(field.table, field.position);
        self.changes += 1;
        let rules = match field.rules.clone() {
            Ok(rules) => rules,
            Err(refusal) => {
                assignment.value = stored;
                verdict([&Check { test: is_same, refusal, reads: None }])
                    .into_iter()
                    .for_each(|verdict| carry(&mut assignment.value, verdict));
                return Ok(Vec::new());
            }
        };
        let mut old_row = Vec::new();
        for condition in rules.filters.iter().chain(&rules.old_row_checks) {
            let rule = self.predicate(field.table, condition)?;
            old_row.push(self.check_of_field(&field, condition, &rule, "an existing"));
        }
        let mut new_row = Vec::new();
        for condition in &rules.new_row_checks {
            let name = field.relation.columns.get(field.position).map_or("", |column| &column.name);
            self.predicate(field.table, condition)?;
            let rule = self.rulebook.unless_unchanged(field.relation, condition, name, assigned)?;
            new_row.push((condition.clone(), self.check_of_field(&field, condition, &rule, "new")));
        }
        let mut changed = self.sources.cast(given, self.sources.catalog.base(shown.type_oid));
        verdict(&old_row).into_iter().for_each(|verdict| carry(&mut changed, verdict));
        assignment.value = Expr::case(vec![(is_same, stored)], Some(changed));
        Ok(new_row)
    }

    fn check_of_field(&self, field: &Kept, condition: &Condition, rule: &Rule, which: &str) -> Check {
        let (test, reads) = (Expr::rule(rule.id, field.table, BOOL), Some(rule.reads.iter().cloned().collect()));
        Check { test, refusal: Check::refusal_for(self.rights, condition, field.relation, which), reads }
    }

    /// By its name, a column is not replaced by its mask.
    fn unmasked(&self, row: SourceId, position: usize) -> Expr {
        let name = self.sources.get(row).columns.get(position).map_or("", |column| &column.name);
        let form = self.sources.describe(row, Field::Named(name.into())).form;
        Expr { form, ..self.sources.describe(row, Field::At(position)) }
    }

    /// `SET field = excluded.field` stores what the client gave, and not its mask. Where the client cannot have given
    /// anything, it stores what the user reads, which such a field ignores.
    pub(super) fn pass_on_proposed(&mut self, table: SourceId, excluded: SourceId, assignment: &mut Assignment) {
        let ([column], Some(&Column { source, field: Field::At(position) })) =
            (&assignment.columns[..], assignment.value.column())
        else {
            return;
        };
        let name = self.sources.get(table).columns.get(position).map(|own| &own.name);
        let is_masked = self.masks.contains_key(&Column { source, field: Field::At(position) });
        if source == excluded && name == column.names.first() && column.steps.is_empty() && is_masked {
            assignment.value = match self.kept(table, Command::Insert, column) {
                Some(Kept { rules: Err(_), .. }) => self.sources.read(table, Field::At(position)),
                _ => self.unmasked(excluded, position),
            };
        }
    }

    /// Whether the two would be stored alike. Some types have no `=`, and that of others overlooks case.
    fn is_same(&self, field: &Kept, given: Expr, shown: Expr) -> Expr {
        let declared = field.relation.columns.get(field.position).map_or(OPAQUE, |column| column.type_oid);
        let row = |value| {
            let type_oid = self.sources.catalog.base(declared);
            let value = self.sources.cast_as_column(value, type_oid, field.relation, field.position);
            Expr::syntax(build::row(vec![Node::default()]), vec![value], RECORD)
        };
        Expr::call("record_image_eq", vec![row(given), row(shown)], BOOL)
    }

    /// Has new rows take the defaults of such fields, where the client gives NULL.
    pub(super) fn leave_out_unchanged(&mut self, table: SourceId, insertion: &mut Insertion) -> Refusable<()> {
        let Insertion { columns, values: Some(query), assigned, .. } = insertion else { return Ok(()) };
        let fields: Vec<_> = columns.iter().map(|column| self.kept(table, Command::Insert, column)).collect();
        if fields.iter().all(Option::is_none) {
            return Ok(());
        }
        self.changes += 1;
        let is_plain = query.order.is_empty() && !query.limit.is_set() && query.with.queries.is_empty();
        if let (Body::Values(rows), true) = (&mut query.body, is_plain && !query.is_open) {
            rows.iter_mut().try_for_each(|row| self.leave_out_of_row(table, columns, &fields, row))?;
            let is_left_out = |at: usize| rows.iter().all(|row| row.get(at).is_some_and(Expr::is_default));
            let left_out = columns.iter().enumerate().filter(|(at, _)| is_left_out(*at));
            left_out.for_each(|(_, column)| assigned.retain(|names| *names != column.names));
        } else if query.columns.len() == columns.len() {
            *query = self.leave_out_of_query(table, columns, &fields, std::mem::take(query))?;
            let mut is_closed = fields.iter().map(|field| field.as_ref().is_some_and(|it| it.rules.is_err()));
            columns.retain(|_| is_closed.next() == Some(false));
            assigned.retain(|names| columns.iter().any(|column| column.names == *names));
        }
        Ok(())
    }

    fn leave_out_of_row(
        &mut self,
        table: SourceId,
        columns: &[Destination],
        fields: &[Option<Kept<'a>>],
        row: &mut [Expr],
    ) -> Refusable<()> {
        let can_carry = |((column, field), cell): ((&Destination, &Option<Kept>), &Expr)| {
            column.steps.is_empty() && field.is_none() && !cell.is_default()
        };
        let (carrier, mut checks) = (columns.iter().zip(fields).zip(&*row).position(can_carry), Vec::new());
        for (cell, field) in row.iter_mut().zip(fields).filter(|(cell, _)| !cell.is_default()) {
            let Some(field) = field else { continue };
            if !matches!(cell.kind(), Some(Kind::AConst(constant)) if constant.isnull) {
                let Some(check) = self.check_of_new_value(field, cell)?.filter(|_| carrier.is_some()) else { continue };
                checks.push(check);
            }
            let default = ast::SetToDefault { location: build::NOWHERE, ..Default::default() };
            *cell = Expr::closed(build::node(Kind::SetToDefault(default.into())), UNKNOWN);
        }
        if let Some(((column, cell), verdict)) =
            carrier.and_then(|at| columns.get(at).zip(row.get_mut(at))).zip(verdict(&checks))
        {
            self.give_type(table, column, cell);
            carry(cell, verdict);
        }
        Ok(())
    }

    /// `SELECT <the other columns> FROM (query) WHERE <checks>`
    fn leave_out_of_query(
        &mut self,
        table: SourceId,
        columns: &[Destination],
        fields: &[Option<Kept<'a>>],
        mut query: Query,
    ) -> Refusable<Query> {
        if let Body::Select(select) = &mut query.body {
            for ((output, own), column) in select.outputs.iter_mut().zip(&mut query.columns).zip(columns) {
                self.give_type(table, column, &mut output.value);
                own.type_oid = output.value.type_oid;
            }
        }
        let (source, member) = self.sources.derive("xds_rows", Query { is_fenced: true, ..query });
        let (mut outputs, mut checks) = (Vec::new(), Vec::new());
        for (position, field) in fields.iter().enumerate() {
            let value = self.sources.read(source, Field::At(position));
            match field.as_ref().map(|field| self.check_of_new_value(field, &value)).transpose()?.flatten() {
                Some(check) => checks.push(check),
                None => outputs.push((format!("column{position}"), value)),
            }
        }
        Ok(self.sources.select(outputs, Group { conditions: Vec::from_iter(verdict(&checks)), ..Group::of(member) }))
    }

    /// The test that `value` is NULL, or a mask that is the same for every row. `None` if the user may write the field.
    fn check_of_new_value(&mut self, field: &Kept<'a>, value: &Expr) -> Refusable<Option<Check>> {
        let Err(refusal) = field.rules.clone() else { return Ok(None) };
        let mut ignored = vec![Expr::closed(build::null(), UNKNOWN)];
        let masks = self.trims(field.table)?.into_iter().filter(|(position, _)| *position == field.position);
        ignored.extend(masks.filter_map(|(_, mask)| mask.constant()));
        let tests = ignored.into_iter().map(|ignored| self.is_same(field, value.clone(), ignored));
        Ok(Some(Check { test: Expr::any(tests.collect()), refusal, reads: None }))
    }

    /// Inside CASE or a sub-select, a constant or parameter would no longer take its type from the column.
    pub(super) fn give_type(&self, table: SourceId, column: &Destination, value: &mut Expr) {
        let is_untyped =
            value.type_oid == UNKNOWN || value.type_oid == OPAQUE && matches!(value.kind(), Some(Kind::ParamRef(_)));
        let found = self.sources.get(table).relation.and_then(|table| table.column(column.names.first()?));
        if let Some(found) = found.filter(|_| is_untyped && column.steps.is_empty()) {
            *value = self.sources.cast(std::mem::take(value), found.type_oid);
        }
    }
}
