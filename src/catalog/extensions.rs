//! Which extension each function belongs to.

use std::collections::HashMap;

use tokio_postgres::{Error, Row};

use super::{Catalog, Function, Oid};

#[derive(Clone, Default)]
pub(super) struct Members(HashMap<Oid, String>);

pub(super) fn member(catalog: &mut Catalog, row: &Row) -> Result<(), Error> {
    catalog.members.0.insert(row.try_get("objid")?, row.try_get("extname")?);
    Ok(())
}

impl Catalog {
    pub(crate) fn extension_of(&self, function: &Function) -> Option<&str> {
        self.members.0.get(&function.oid).map(String::as_str)
    }
}
