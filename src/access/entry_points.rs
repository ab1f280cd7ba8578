//! What privileges grant through entry points.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::{Keys, Needs};
use crate::catalog::Catalog;
use crate::policy::{EntryPoint, Level, MethodName, Model, Privilege, TableName};

/// The needs of each entry point.
#[derive(Clone)]
pub struct EntryPoints(BTreeMap<String, Needs>);

/// An entry point in force that a privilege leads to.
pub struct Opened<'a> {
    pub name: &'a str,
    pub entry_point: &'a EntryPoint,
    pub level: Level,
    /// The one that the privilege names. It is another if this one is only associated.
    pub granted: &'a str,
    needs: &'a Needs,
}

impl EntryPoints {
    pub fn new(model: &Model, catalog: Option<&Catalog>) -> Self {
        Self(model.entry_points.iter().map(|(name, entry)| (name.clone(), Needs::of(entry, model, catalog))).collect())
    }

    /// The tables that any entry point needs.
    pub fn tables(&self) -> impl Iterator<Item = &TableName> {
        self.0.values().flat_map(|needs| needs.tables.keys())
    }

    /// Each entry point that `privilege` opens, once, at the highest level. One whose key is off leads nowhere.
    pub fn opened_by<'a>(&'a self, privilege: &'a Privilege, model: &'a Model, keys: &Keys) -> Vec<Opened<'a>> {
        let mut grants: Vec<_> = privilege.entry_points.iter().filter(|(_, level)| *level > Level::NoAccess).collect();
        grants.sort_by_key(|(_, level)| std::cmp::Reverse(*level));
        let (mut found, mut seen) = (Vec::new(), BTreeSet::new());
        for (granted, level) in grants {
            let mut open = VecDeque::from([granted.as_str()]);
            while let Some(name) = open.pop_front() {
                let Some((entry_point, needs)) = model.entry_points.get(name).zip(self.0.get(name)) else { continue };
                if keys.why_off(entry_point.configuration_key.as_ref()).is_none() && seen.insert(name) {
                    open.extend(entry_point.associated.iter().map(|other| other.as_str()));
                    found.push(Opened { name, entry_point, level: *level, granted, needs });
                }
            }
        }
        found
    }
}

impl<'a> Opened<'a> {
    pub fn tables(&self) -> impl Iterator<Item = (&'a TableName, Level)> {
        self.needs.tables.iter().map(|(name, needed)| (name, self.level.min(*needed)))
    }

    pub fn level_on(&self, table: &TableName) -> Level {
        self.needs.tables.get(table).map_or(Level::NoAccess, |needed| self.level.min(*needed))
    }

    pub fn server_methods(&self) -> impl Iterator<Item = &'a MethodName> {
        self.needs.server_methods.iter().filter(|(_, needed)| **needed <= self.level).map(|(name, _)| name)
    }
}
