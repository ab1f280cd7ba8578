//! The gaps that dropped columns leave in the numbers of a relation's columns.

use std::collections::HashMap;

use tokio_postgres::{Error, Row};

use super::{Catalog, Oid, Relation};

/// In ascending order.
#[derive(Clone, Default)]
pub(super) struct Gaps(HashMap<Oid, Vec<i16>>);

pub(super) fn gaps(catalog: &mut Catalog, row: &Row) -> Result<(), Error> {
    catalog.gaps.0.insert(row.try_get("attrelid")?, row.try_get("numbers")?);
    Ok(())
}

impl Catalog {
    /// The `attnum` of the column at `position`.
    pub(crate) fn column_number(&self, relation: &Relation, position: usize) -> usize {
        let gaps = self.gaps.0.get(&relation.oid).into_iter().flatten();
        gaps.fold(position + 1, |number, gap| number + usize::from(usize::from(gap.unsigned_abs()) <= number))
    }
}
