//! What a rule takes for granted, and what can change without the proxy hearing of it in time. A session asks its own
//! connection about these before a statement that is under such a rule.

use std::collections::{BTreeSet, HashMap};

use super::Subject;
use super::dependencies::Dependencies;
use super::reading::{Reading, Sway};
use crate::catalog::{Catalog, Oid};
use crate::policy::{Model, RefreshFrequency};

#[derive(Default)]
pub(crate) struct Premises {
    of_policies: HashMap<String, Premise>,
    /// Those of a table's entry, with the names by which a statement can reach that table.
    of_tables: Vec<(Vec<String>, Premise)>,
}

#[derive(Default)]
pub(crate) struct Premise {
    /// It uses a `PerSession` construct that reads a setting.
    pub follows_settings: bool,
    /// Native row security is not active on these, and could widen the rule if it were.
    pub whole_tables: BTreeSet<Oid>,
}

impl Premises {
    pub(super) fn new(model: &Model, catalog: &Catalog, dependencies: &Dependencies) -> Self {
        let mut premises = Self::default();
        for (subject, reading) in dependencies.iter() {
            let premise = Premise::new(reading, model, catalog, dependencies);
            match subject {
                _ if !premise.follows_settings && premise.whole_tables.is_empty() => {}
                Subject::Policy(name) => drop(premises.of_policies.insert(name.clone(), premise)),
                Subject::Table(name) => {
                    let kin = catalog.table(name).into_iter().flat_map(|it| [catalog.lineage(it), catalog.family(it)]);
                    let names = kin.flatten().map(|table| table.name.name.replace('"', "\"\""));
                    premises.of_tables.push((names.collect(), premise));
                }
                _ => {}
            }
        }
        premises
    }

    /// Those of the rewritten statement `sql`, which is under `policies`.
    pub fn of<'a>(&'a self, policies: &'a [String], sql: &'a str) -> impl Iterator<Item = &'a Premise> {
        let named = self.of_tables.iter().filter(|(names, _)| names.iter().any(|name| sql.contains(name)));
        policies.iter().filter_map(|name| self.of_policies.get(name)).chain(named.map(|(_, premise)| premise))
    }
}

impl Premise {
    fn new(reading: &Reading, model: &Model, catalog: &Catalog, dependencies: &Dependencies) -> Self {
        let follows_settings = |name: &String| {
            model.constructs.get(name).is_some_and(|it| it.refresh_frequency == RefreshFrequency::PerSession)
                && dependencies.of(&Subject::Construct(name.clone())).is_some_and(Reading::has_settings)
        };
        let security = catalog.row_security();
        let exposed = reading.tables.iter().filter(|read| {
            read.sway != Sway::Narrows
                && read.role == catalog.server.service_account
                && security.could_start(read.table)
        });
        Self {
            follows_settings: reading.constructs.iter().any(follows_settings),
            whole_tables: exposed.map(|read| read.table).collect(),
        }
    }
}
