//! PostgreSQL's own row security, as far as it can hide rows from the SQL of a rule.

use std::collections::{BTreeMap, BTreeSet};

use tokio_postgres::{Error, Row};

use super::{Catalog, Oid};

#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) struct RowSecurity {
    /// The service account is a superuser, or has BYPASSRLS.
    pub(super) is_bypassed: bool,
    /// The tables on which it is active for the service account, even if a policy there lets every row through.
    active: BTreeSet<Oid>,
    /// For each table, the roles that may not see all its rows.
    limited: BTreeMap<Oid, Vec<String>>,
    /// The owners of the views that read as their owners, and of the SECURITY DEFINER functions.
    views: BTreeMap<Oid, String>,
    functions: BTreeMap<Oid, String>,
}

impl RowSecurity {
    /// Whether it is not active on `table` for the service account, and one ALTER TABLE could change that.
    pub fn could_start(&self, table: Oid) -> bool {
        !self.is_bypassed && !self.active.contains(&table)
    }

    pub fn hides_rows(&self, table: Oid, role: &str) -> bool {
        self.limited.get(&table).is_some_and(|roles| roles.iter().any(|limited| limited == role))
    }

    pub fn hides_the_same_as(&self, other: &Self) -> bool {
        self.limited == other.limited
    }

    pub fn reader_of_view(&self, view: Oid) -> Option<&str> {
        self.views.get(&view).map(String::as_str)
    }

    pub fn definer_of(&self, function: Oid) -> Option<&str> {
        self.functions.get(&function).map(String::as_str)
    }
}

pub(super) fn table(catalog: &mut Catalog, row: &Row) -> Result<(), Error> {
    let (security, oid) = (&mut catalog.row_security, row.try_get("oid")?);
    security.active.extend(row.try_get::<_, bool>("active")?.then_some(oid));
    security.limited.insert(oid, row.try_get("limited")?);
    Ok(())
}

pub(super) fn owner(catalog: &mut Catalog, row: &Row) -> Result<(), Error> {
    let RowSecurity { views, functions, .. } = &mut catalog.row_security;
    if row.try_get("is_view")? { views } else { functions }.insert(row.try_get("oid")?, row.try_get("owner")?);
    Ok(())
}
