//! The columns that a query or a relation puts out, as far as they are known.

use super::Read;
use crate::catalog::types::{OPAQUE, TEXT, UNKNOWN};
use crate::catalog::{Generated, Oid, Relation};
use crate::sql::{Node, tree};

#[derive(Clone, Default)]
pub struct Output {
    pub columns: Vec<OutputColumn>,
    /// There are further columns, at unknown places, of which this holds.
    pub rest: Option<OutputColumn>,
    /// The columns of enclosing levels that it reads.
    pub outer: Vec<Read>,
    pub at_most_one_row: bool,
}

#[derive(Clone, Default)]
pub struct OutputColumn {
    pub name: String,
    pub type_oid: Oid,
    pub tainted: bool,
    pub fallible: bool,
}

impl OutputColumn {
    /// Its type for an outer query. Only a set operation and INSERT give a quoted constant another than `text`.
    pub fn settled_type(&self) -> Oid {
        if self.type_oid == UNKNOWN { TEXT } else { self.type_oid }
    }
}

impl Output {
    pub fn of<'n>(columns: impl IntoIterator<Item = (&'n str, Oid)>) -> Self {
        let column = |(name, type_oid): (&str, Oid)| OutputColumn { name: name.into(), type_oid, ..Default::default() };
        Self { columns: columns.into_iter().map(column).collect(), ..Default::default() }
    }

    pub fn of_relation(relation: &Relation) -> Self {
        let mut output = Self::of(relation.columns.iter().map(|column| (column.name.as_str(), column.type_oid)));
        for (described, column) in output.columns.iter_mut().zip(&relation.columns) {
            described.fallible = column.generated == Generated::Virtual;
        }
        output
    }

    pub fn unknown() -> Self {
        Self::default().opened()
    }

    /// Gives up on knowing the columns.
    pub fn opened(self) -> Self {
        let rest = OutputColumn { name: String::new(), type_oid: OPAQUE, tainted: self.is_tainted(), fallible: true };
        Self { columns: Vec::new(), rest: Some(rest), ..self }
    }

    pub fn all(&self) -> impl Iterator<Item = &OutputColumn> {
        self.columns.iter().chain(&self.rest)
    }

    pub fn all_mut(&mut self) -> impl Iterator<Item = &mut OutputColumn> {
        self.columns.iter_mut().chain(&mut self.rest)
    }

    pub fn is_tainted(&self) -> bool {
        self.all().any(|column| column.tainted)
    }

    pub fn rename(&mut self, names: &[Node]) {
        for (position, name) in tree::words(names).into_iter().enumerate() {
            match self.columns.get_mut(position) {
                Some(column) => column.name = name.into(),
                None => self.columns.extend(self.rest.clone().map(|rest| OutputColumn { name: name.into(), ..rest })),
            }
        }
    }
}
