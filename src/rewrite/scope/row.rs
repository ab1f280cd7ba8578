//! One row of a table, for SQL that knows it under other names than the statement does.

use std::rc::Rc;

use super::{Column, Item, Shape, Spelling};
use crate::catalog::Relation;
use crate::rewrite::Refusal;
use crate::rewrite::walker::Walk;
use crate::sql::{ast, tree};

impl<'a> Item<'a> {
    /// The current row of this item, which is `relation`, for SQL that knows it by its columns' own names.
    pub fn as_row(&self, relation: &'a Relation) -> Self {
        let column = |(visible, own): (&Rc<Column>, &crate::catalog::Column)| {
            Rc::new(Column {
                name: own.name.clone(),
                spelling: Spelling::Replaced(visible.reference().into()),
                ..(**visible).clone()
            })
        };
        let columns = self.columns.iter().zip(&relation.columns).map(column).collect();
        Self { columns, shape: Shape::Translated(relation), row_type: relation.row_type, ..self.clone() }
    }

    pub fn column(&self, name: &str) -> Walk<Rc<Column>> {
        let found = self.columns.iter().find(|column| column.name == name).cloned();
        found.ok_or_else(|| Refusal::new("42703", format!("column \"{name}\" does not exist")))
    }
}

/// `row` as a row of `table`, which is its own table or one that it shares columns with by inheritance.
pub fn seen_as<'a>(row: &Item<'a>, table: &'a Relation) -> Item<'a> {
    let columns = table.columns.iter().filter_map(|own| row.column(&own.name).ok()).collect();
    let (name, relation, shape) = (table.name.name.clone(), Some(table), Shape::Translated(table));
    Item { name, relation, columns, columns_visible: true, shape, row_type: table.row_type, ..row.clone() }
}

/// `row` under an alias.
pub fn renamed<'a>(row: &Item<'a>, alias: Option<&ast::Alias>) -> Item<'a> {
    let Some(alias) = alias else { return row.clone() };
    let mut item = Item { name: alias.aliasname.clone(), relation: None, ..row.clone() };
    for (column, name) in item.columns.iter_mut().zip(tree::words(&alias.colnames)) {
        Rc::make_mut(column).name = name.into();
    }
    item
}
