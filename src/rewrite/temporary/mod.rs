//! A client's own temporary tables.
//!
//! The catalog does not hold them, since each belongs to one connection. The session reads them back, and only those
//! that the acting user has made get a meaning here. Any other is the proxy's, a function's or an earlier user's.

mod statement;

use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Deserialize;

pub(super) use statement::define;

use super::{Enforced, Refusable, Refusal};
use crate::access::Rules;
use crate::catalog::types::OPAQUE;
use crate::catalog::{Catalog, Collation, Column, Generated, Oid, Relation, RelationKind};
use crate::policy::TableName;

const SCHEMA: &str = "pg_temp";

/// How the names of the proxy's own tables start.
const RESERVED_PREFIX: &str = "xds_";

/// A temporary table, as the database describes it.
#[derive(Deserialize)]
pub struct TemporaryTable {
    pub oid: Oid,
    pub name: String,
    /// Name, type, and `attgenerated` joined to `attidentity`.
    columns: Vec<(String, Oid, String)>,
    indexes: Vec<String>,
    /// A column's domain has a default that is not a constant, and so could call any function.
    has_domain_default: bool,
    /// The collation of each column, or 0.
    collations: Vec<Oid>,
}

/// Those that the acting user may name.
#[derive(Default)]
pub struct TemporaryTables(BTreeMap<String, (TemporaryTable, Relation)>);

impl TemporaryTable {
    /// Returns one value, which [`Self::read`] takes.
    pub fn survey() -> Enforced {
        Enforced::own(include_str!("survey.sql"))
    }

    /// All of the connection's but the proxy's own.
    pub fn read(survey: &str) -> Option<Vec<Self>> {
        let mut tables: Vec<Self> =
            serde_json::from_slice(&BASE64_STANDARD.decode(survey.replace('\n', "")).ok()?).ok()?;
        tables.retain(|table| !table.name.starts_with(RESERVED_PREFIX));
        Some(tables)
    }

    fn relation(&self) -> Relation {
        let column = |(name, type_oid, generated): &(String, Oid, String)| Column {
            name: name.clone(),
            type_oid: *type_oid,
            generated: match generated.as_str() {
                "" | "d" => Generated::No,
                "a" => Generated::Identity,
                "s" => Generated::Stored,
                _ => Generated::Virtual,
            },
            default: None,
        };
        Relation {
            oid: self.oid,
            name: TableName { schema: SCHEMA.into(), name: self.name.clone() },
            kind: RelationKind::Table,
            row_type: OPAQUE,
            columns: self.columns.iter().map(column).collect(),
            parents: Vec::new(),
            children: Vec::new(),
            primary_key: Vec::new(),
            foreign_keys: Vec::new(),
            exclusions: Vec::new(),
            indexed: Vec::new(),
            triggers: Vec::new(),
            view: None,
            has_rules: false,
            changes_updates: false,
            instead_of: 0,
        }
    }
}

impl TemporaryTables {
    pub fn contains(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn find(&self, schema: Option<&str>, name: &str) -> Option<&Relation> {
        self.0.get(name).filter(|_| schema.is_none_or(|schema| schema == SCHEMA)).map(|(_, relation)| relation)
    }

    fn description(&self, relation: &Relation) -> Option<&TemporaryTable> {
        self.0.get(&relation.name.name).map(|(table, _)| table).filter(|table| table.oid == relation.oid)
    }

    /// Whether `relation` is one of the user's own, which needs no grant.
    pub(super) fn owns(&self, relation: &Relation) -> bool {
        self.description(relation).is_some()
    }

    /// That of a column of any relation.
    pub(super) fn collation(&self, catalog: &Catalog, relation: &Relation, position: usize) -> Collation {
        match self.description(relation).and_then(|table| table.collations.get(position)) {
            Some(0) => Collation::None,
            Some(&oid) => Collation::Implicit(oid),
            None => catalog.column_collation(relation, position),
        }
    }

    pub(super) fn require_plain_defaults(&self, relation: &Relation) -> Refusable<()> {
        let Some(table) = self.description(relation).filter(|table| table.has_domain_default) else { return Ok(()) };
        let message = format!("xds cannot check the default of a domain in temporary table {}", table.name);
        Err(Refusal::unsupported(message, "Give the column the domain's base type."))
    }

    /// Fails if something permanent has come to share its name with one of the user's tables.
    pub(super) fn require_nothing_shadowed(&self, rules: &Rules) -> Refusable<()> {
        match self.0.keys().find(|name| is_taken(rules, name)) {
            Some(name) => Err(Refusal::denied(
                format!("temporary table \"{name}\" hides a newer relation, type or construct of that name"),
                "DROP it, or run DISCARD TEMP.",
            )),
            None => Ok(()),
        }
    }
}

impl FromIterator<TemporaryTable> for TemporaryTables {
    fn from_iter<T: IntoIterator<Item = TemporaryTable>>(tables: T) -> Self {
        let entry = |table: TemporaryTable| {
            let relation = table.relation();
            (table.name.clone(), (table, relation))
        };
        Self(tables.into_iter().map(entry).collect())
    }
}

/// Without the OIDs, which no rewrite holds. With them, each new table would fill the cache with new entries.
impl Hash for TemporaryTables {
    fn hash<H: Hasher>(&self, state: &mut H) {
        for (TemporaryTable { oid: _, name, columns, indexes, has_domain_default, collations }, _) in self.0.values() {
            (name, columns, indexes, has_domain_default, collations).hash(state);
        }
    }
}

/// PostgreSQL looks in the temporary schema first, in triggers and in the functions of policies too.
fn is_taken(rules: &Rules, name: &str) -> bool {
    name.starts_with(RESERVED_PREFIX)
        || rules.catalog.relations_named(name).next().is_some()
        || rules.catalog.types_named(name).next().is_some()
        || rules.model.constructs.contains_key(name)
}
