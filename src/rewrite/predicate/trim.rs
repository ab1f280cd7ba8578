//! What stands in place of a denied field.

use std::rc::Rc;

use crate::access::Trim;
use crate::catalog::Relation;
use crate::rewrite::expression::{Facts, Varies};
use crate::rewrite::scope::{Column, Item, Spelling, seen_as};
use crate::rewrite::walker::{Walk, Walker};
use crate::sql::build;

impl<'a> Walker<'a> {
    /// `row` with NULL or a mask in place of each denied field.
    pub fn trimmed_row(&mut self, row: &Item<'a>, relation: &'a Relation, trims: &[Trim<'a>]) -> Walk<Item<'a>> {
        let mut visible = row.clone();
        for trim in trims {
            let Some(real) = visible.columns.get(trim.position).cloned() else { continue };
            // Unlike a cast, a field of a NULL row keeps the column's length and collation, and tests no domain.
            let mut shown = build::field(self.typed(build::null(), relation.row_type), Some(&real.name));
            let mut facts = Facts::of(real.type_oid, Varies::Never);
            if let Some(mask) = trim.mask {
                let masked = self.on_row(row, |walker| {
                    let node;
                    (node, facts) = walker.row_expression(mask, &seen_as(row, trim.table))?;
                    Ok(node)
                })?;
                facts.risky |= !self.coerces_totally(facts.type_oid, real.type_oid);
                // A mask that reads no string has no collation of its own, and takes the column's from the NULL.
                let is_string = |column: &Column| self.catalog.category(column.type_oid) == b'S';
                let is_read = |column: &Column| column.reads.iter().any(|read| masked.reads.contains(read));
                let lacks_collation = is_string(&real) && !row.columns.iter().any(|own| is_string(own) && is_read(own));
                let mask = self.typed(masked.node, real.type_oid);
                shown = if lacks_collation { build::coalesce(vec![mask, shown]) } else { mask };
            }
            if let Some(except) = &trim.except {
                shown = build::case(vec![(self.predicate(except, row)?.node, real.reference())], Some(shown));
            }
            let column = Column {
                fallible: facts.risky || real.fallible,
                spelling: Spelling::Replaced(shown.into()),
                ..(*real).clone()
            };
            visible.fallible |= column.fallible;
            visible.columns.splice(trim.position..=trim.position, [Rc::new(column)]);
        }
        Ok(visible)
    }
}
