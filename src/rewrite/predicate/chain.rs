//! The relations that lead from a row of a constrained table to the policy's primary table.

use crate::access::{Link, Step};
use crate::policy::Policy;
use crate::rewrite::Refusal;
use crate::rewrite::look_up::{Equated, keep_from_joining};
use crate::rewrite::scope::{Column, Item, Output, seen_as};
use crate::rewrite::walker::{Walk, Walker};
use crate::sql::{Kind, Node, build};

impl<'a> Walker<'a> {
    /// The test that `steps` lead from `row` to a row that the policy's query returns.
    pub(super) fn chain(&mut self, policy: &Policy, steps: &[Step], row: &Item<'a>) -> Walk<Node> {
        let sublinks = self.tally.sublinks;
        let mut member = None;
        let test = match steps {
            [] => {
                let test = self.returned_by(policy, row)?;
                // With a list on its own key, a table that is joined by that key is probed once for each value.
                let table = row.relation.filter(|table| table.primary_key.len() == 1);
                let is_key = |name: &String| table.is_some_and(|table| table.primary_key.contains(name));
                member = self
                    .membership(&test, row)
                    .filter(|found| !is_key(&found.column))
                    .map(|found| (found.column.clone(), found));
                test
            }
            // The foreign key proves that the parent exists, and its key is all that the policy asks about.
            [step @ Step { link: Link::Keys { columns, firm: true }, .. }] if columns.len() == 1 => {
                self.link(step, row, |walker, parent| {
                    let test = walker.returned_by(policy, parent)?;
                    let on_key = walker
                        .membership(&test, parent)
                        .zip(columns.first())
                        .filter(|(found, (_, key))| found.column == *key);
                    member = on_key.map(|(found, (own, _))| (own.clone(), found));
                    Ok(test)
                })?
            }
            [step, onward @ ..] => self.link(step, row, |walker, parent| walker.chain(policy, onward, parent))?,
        };
        let Some((name, member)) = member else { return Ok(test) };
        self.tally.sublinks = sublinks;
        Ok(member.of(row.column(&name)?.reference()))
    }

    /// The test that `row` has a parent that passes `onward`.
    pub fn link(
        &mut self,
        step: &Step,
        row: &Item<'a>,
        onward: impl FnOnce(&mut Self, &Item<'a>) -> Walk<Node>,
    ) -> Walk<Node> {
        let table = self.catalog.relation(step.parent).ok_or_else(|| Refusal::not_understood("policy"))?;
        let mut alias = None;
        let parent =
            seen_as(&self.new_item(&table.name.name, &mut alias, Output::of_relation(table)).as_row(table), table);
        self.reserved.extend(parent.qualifier.last().cloned());
        let related = match &step.link {
            Link::Condition(condition) => {
                self.expression_on((**condition).clone(), vec![row.clone(), parent.clone()])?.0
            }
            Link::Keys { columns, .. } => {
                let equal = columns.iter().map(|(own, other)| self.equal(&*parent.column(other)?, &*row.column(own)?));
                build::all(equal.collect::<Walk<Vec<_>>>()?)
            }
        };
        let name = parent.qualifier.last().map_or("", String::as_str);
        let is_one_row = self.is_one_row(row)
            && (matches!(step.link, Link::Keys { firm: true, .. })
                || Equated::with_row(&related, row).find_one_row(table, name));
        self.expect_one_row(&parent, is_one_row);
        let mut passes = onward(self, &parent)?;
        if is_one_row {
            keep_from_joining(&mut passes);
        }
        let conditions = vec![related, passes];
        self.reserved.pop();
        self.tally.sublinks += 1;
        Ok(build::exists(build::select(
            Vec::new(),
            vec![build::table(&table.name.schema, &table.name.name, alias)],
            conditions,
        )))
    }

    pub(super) fn equal(&mut self, left: &Column, right: &Column) -> Walk<Node> {
        let (operands, mut equal) =
            ([self.read(left), self.read(right)], build::equals(left.reference(), right.reference()));
        if let Some(Kind::AExpr(equal)) = &mut equal.node {
            self.operator(&mut equal.name, true, &operands.each_ref())?;
        }
        Ok(equal)
    }
}
