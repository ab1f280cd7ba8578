//! The sub-select that stands for a relation and leaves out its hidden rows and fields.

use std::rc::Rc;

use super::relation::{Access, set_alias};
use crate::access::{Condition, Trim};
use crate::catalog::types::JSON;
use crate::catalog::{Relation, RelationKind};
use crate::rewrite::expression::system_column;
use crate::rewrite::scope::{Item, Output, Read, Shape, Source, Spelling};
use crate::rewrite::walker::{Walk, Walker};
use crate::sql::{Kind, Node, build};

impl<'a> Walker<'a> {
    /// Puts `entry` inside such a sub-select.
    pub(super) fn wrap(
        &mut self,
        entry: &mut Node,
        relation: &'a Relation,
        mut output: Output,
        filters: &[Condition<'a>],
        trims: &[Trim<'a>],
        Access { locked, is_one_row }: Access,
    ) -> Walk<Output> {
        let name = self.fresh_alias();
        set_alias(entry, build::alias(&name));
        let row = self.register(name.clone(), vec![name], &output).as_row(relation);
        self.expect_one_row(&row, is_one_row);
        let predicates = filters.iter().map(|filter| self.predicate(filter, &row)).collect::<Walk<Vec<_>>>()?;
        // A view's own rule must not make one of its columns fail on a row that its tables hide.
        let can_fail = |read: &Read| {
            let column = read.column.and_then(|position| row.columns.get(position));
            read.tainted && column.map_or(row.fallible, |column| column.fallible)
        };
        if predicates.iter().flat_map(|predicate| &predicate.reads).any(can_fail) {
            let source = Source { qualifier: row.qualifier.clone(), ..Default::default() };
            *entry = self.fence(std::mem::take(entry), source, Vec::new());
        }
        let visible = self.trimmed_row(&row, relation, trims)?;
        for (described, column) in output.columns.iter_mut().zip(&visible.columns) {
            described.fallible |= column.fallible;
            described.tainted |= !filters.is_empty();
        }
        let targets = visible.columns.iter().map(|column| build::target(column.reference(), &column.name)).collect();
        let query = build::select(targets, vec![std::mem::take(entry)], self.filter_conditions(&predicates, locked));
        *entry = build::subselect(query, None, false);
        Ok(output)
    }

    /// Gives the sub-select in `entry`, which was registered last, what else the statement needs of the table: its
    /// system columns, and `json` columns that can join the keys of GROUP BY.
    pub(super) fn keep_table_ways(&mut self, entry: &mut Node, table: &'a Relation, mut item: Item<'a>) -> Item<'a> {
        let groups = self.level().groups && !table.primary_key.is_empty();
        let groups_json = groups && item.columns.iter().any(|column| column.type_oid == JSON);
        // Under a join's alias nothing can name them, and its star would take them in.
        let is_out_of_reach = self.level().encloses || table.view.is_some() || table.kind == RelationKind::View;
        let Some(Kind::RangeSubselect(subselect)) = &mut entry.node else { return item };
        let Some(Kind::SelectStmt(query)) = subselect.subquery.as_deref_mut().and_then(|query| query.node.as_mut())
        else {
            return item;
        };
        if is_out_of_reach || self.system_columns.is_empty() && !groups_json {
            return item;
        }
        for name in self.passed_system_columns() {
            // A catalog that reads as empty has no table inside.
            let value = match system_column(name).filter(|_| table.is_system()) {
                Some(type_oid) => self.typed(build::null(), type_oid),
                None => build::column(&[], name),
            };
            query.target_list.push(build::target(value, name));
            self.sources
                .last_mut()
                .and_then(|source| source.names.as_mut())
                .into_iter()
                .for_each(|all| all.push(name.into()));
        }
        // The type has no equality, but keeps its text exactly. So the text is the key, and the value is made from it.
        for column in item.columns.iter_mut().filter(|column| groups && column.type_oid == JSON) {
            let value = self.typed(build::as_text(column.reference()), JSON);
            Rc::make_mut(column).spelling = Spelling::Replaced(value.into());
        }
        Item { shape: Shape::Translated(table), ..item }
    }

    /// Those that come out of the sub-select of a [`Shape::Translated`] entry of FROM.
    pub(super) fn passed_system_columns(&self) -> Vec<&'static str> {
        if self.system_columns.is_empty() { vec!["tableoid"] } else { self.system_columns.clone() }
    }
}
