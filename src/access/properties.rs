//! What the files say of one table, with what it inherits. It holds for every user.

use super::Keys;
use crate::catalog::{Catalog, Relation};
use crate::policy::{AosAuthorization, Model, Table, TableName, ValidTimeState};

pub(crate) struct Properties<'a> {
    pub authorization: AosAuthorization,
    /// The entries under `tables` that hold for it, its own first.
    entries: Vec<&'a Table>,
}

impl<'a> Properties<'a> {
    /// Only where it is `found` in a catalog can it be a view, or inherit.
    pub fn of(model: &'a Model, name: &TableName, found: Option<(&Catalog, &Relation)>) -> Self {
        let parents = found.into_iter().flat_map(|(catalog, relation)| catalog.lineage(relation)).skip(1);
        let lineage = std::iter::once(name).chain(parents.map(|parent| &parent.name));
        let entries: Vec<_> = lineage.filter_map(|name| model.tables.get(name)).collect();
        // What protects a view is the rights on its tables, unless it is trusted.
        let is_open = found.is_some_and(|(_, relation)| relation.view.is_some() || relation.is_system());
        let default = match model.tables.get(name) {
            Some(Table { trusted: Some(_), .. }) => AosAuthorization::CreateReadUpdateDelete,
            _ if is_open => AosAuthorization::None,
            _ => model.default_aos_authorization,
        };
        Self { authorization: entries.iter().find_map(|entry| entry.aos_authorization).unwrap_or(default), entries }
    }

    /// If a configuration key closes it, a sentence that says so.
    pub fn why_closed(&self, keys: &Keys) -> Option<String> {
        self.entries.iter().find_map(|entry| keys.why_off(entry.configuration_key.as_ref()))
    }

    pub fn periods(&self) -> impl Iterator<Item = &'a ValidTimeState> {
        self.entries.iter().filter_map(|entry| entry.valid_time_state.as_ref())
    }
}
