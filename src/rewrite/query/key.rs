//! The keys of ORDER BY, DISTINCT ON and GROUP BY.

use crate::catalog::Relation;
use crate::catalog::types::{JSON, OPAQUE};
use crate::rewrite::expression::Facts;
use crate::rewrite::scope::{Column, Item, Output, Read, Shape};
use crate::rewrite::walker::{Walk, Walker};
use crate::sql::ast::{self, a_const::Val};
use crate::sql::{Kind, Node, build, tree};

/// What each key that is a plain column reads, and whether it is in every grouping set.
type Grouped = Vec<(Vec<Read>, bool)>;

impl Walker<'_> {
    /// An entry of ORDER BY, DISTINCT ON or GROUP BY, which can also be an output column's number or name.
    pub(super) fn key(
        &mut self,
        key: &mut Node,
        output: &Output,
        targets: &[Facts],
        prefers_input: bool,
    ) -> Walk<Facts> {
        let is_input = |walker: &mut Self, name: &str| {
            let mut items = walker.level().items.iter().filter(|item| item.columns_visible);
            items.any(|item| item.columns.iter().any(|column| column.name == name))
        };
        let facts = match (tree::bare_name(key), tree::constant(key).is_some()) {
            (_, true) => match self.inspect(key) {
                Some(Val::Ival(number)) if output.rest.is_none() => usize::try_from(number.ival - 1)
                    .ok()
                    .and_then(|position| targets.get(position))
                    .cloned()
                    .unwrap_or_default(),
                _ => Facts::around(OPAQUE, targets),
            },
            (Some(name), _)
                if output.columns.iter().any(|column| column.name == name)
                    && !(prefers_input && is_input(self, name)) =>
            {
                let named = output.columns.iter().position(|column| column.name == name);
                named.and_then(|position| targets.get(position)).cloned().unwrap_or_default()
            }
            (Some(_), _) if output.rest.is_some() => {
                Facts::around(OPAQUE, targets.iter().chain([&self.anything_in_sight()]))
            }
            _ => self.expression(key)?,
        };
        self.sort_key(&facts);
        Ok(facts)
    }

    /// Adds the keys that are plain columns to `grouped`.
    pub(super) fn group_key(
        &mut self,
        key: &mut Node,
        output: &Output,
        targets: &[Facts],
        is_always: bool,
        grouped: &mut Grouped,
    ) -> Walk<()> {
        let (members, is_always) = match &mut key.node {
            Some(Kind::GroupingSet(set)) => (&mut set.content, false),
            Some(Kind::RowExpr(row)) if row.row_format() == ast::CoercionForm::CoerceImplicitCast => {
                (&mut row.args, is_always)
            }
            _ => {
                let facts = self.key(key, output, targets, true)?;
                grouped.extend(facts.is_column.then_some((facts.reads, is_always)));
                return Ok(());
            }
        };
        self.nested(|walker| {
            members.iter_mut().try_for_each(|member| walker.group_key(member, output, targets, is_always, grouped))
        })
    }

    /// A table that has become a sub-select has no primary key, so what depends on it joins the keys.
    pub(super) fn group_dependent_columns(&self, keys: &mut Vec<Node>, grouped: &Grouped, first_read: usize) {
        let used = self.reads.get(first_read..).unwrap_or_default();
        let items = self.levels.last().map_or(&[][..], |level| &level.items);
        for item in items {
            let (Shape::Substituted(table) | Shape::Translated(table)) = item.shape else { continue };
            if !is_grouped_by_key(item, table, items, grouped) {
                continue;
            }
            let is_used = |read: &Read| {
                used.iter().any(|other| other.source == read.source && [None, read.column].contains(&other.column))
            };
            let ungrouped =
                item.columns.iter().filter(|column| grouped.iter().all(|(reads, _)| *reads != column.reads));
            keys.extend(ungrouped.filter(|column| column.reads.iter().any(is_used)).map(|column| {
                let stored = build::column(&item.qualifier, &column.name);
                if column.type_oid == JSON { build::as_text(stored) } else { stored }
            }));
            // The whole row or a system column.
            if item.reads.iter().any(is_used) {
                match item.shape {
                    Shape::Translated(_) => keys
                        .extend(self.passed_system_columns().iter().map(|name| build::column(&item.qualifier, name))),
                    _ => keys.push(build::star(&item.qualifier)),
                }
            }
        }
    }
}

/// Whether every grouping set has the table's primary key. `items` are all of its level.
fn is_grouped_by_key(item: &Item, table: &Relation, items: &[Item], grouped: &Grouped) -> bool {
    let is_always_key = |column: &Column| grouped.iter().any(|(reads, is_always)| *is_always && *reads == column.reads);
    // A column that USING has merged is also the column of one side.
    let is_key = |own: &Column| {
        let mut columns = items.iter().flat_map(|item| &item.columns);
        columns.any(|column| is_always_key(column) && column.reference() == own.reference())
    };
    let column = |name: &String| item.columns.get(table.position(name)?);
    !table.primary_key.is_empty() && table.primary_key.iter().all(|name| column(name).is_some_and(|own| is_key(own)))
}
