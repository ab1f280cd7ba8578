//! A client's own temporary tables.
//!
//! The catalog does not hold them, since each belongs to one connection. The session reads them back, and only those
//! that the acting user has made get a meaning here. Any other is the proxy's, a function's or an earlier user's.

mod statement;

use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Deserialize;

use super::walker::{Origin, Walk, Walker};
use super::{Enforced, Refusal};
use crate::access::Command;
use crate::catalog::types::OPAQUE;
use crate::catalog::{Column, Generated, Oid, Relation, RelationKind};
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
    /// A column's collation is not the default one.
    has_collation: bool,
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
        for (TemporaryTable { oid: _, name, columns, indexes, has_domain_default, has_collation }, _) in self.0.values()
        {
            (name, columns, indexes, has_domain_default, has_collation).hash(state);
        }
    }
}

impl<'a> Walker<'a> {
    pub(super) fn temporary_table(&self, schema: Option<&str>, name: &str) -> Option<&'a Relation> {
        let may_be_meant = self.origin == Origin::Client && schema.is_none_or(|schema| schema == SCHEMA);
        self.environment.temporary.0.get(name).filter(|_| may_be_meant).map(|(_, relation)| relation)
    }

    /// Whether `relation` is one of the user's own, which needs no grant. A write then runs what its columns' domains
    /// hold, and no owner of a table has chosen those.
    pub(super) fn admits_as_temporary(&mut self, relation: &Relation, command: Command) -> Walk<bool> {
        let own = self.environment.temporary.0.get(&relation.name.name);
        let Some((table, _)) = own.filter(|(table, _)| table.oid == relation.oid) else { return Ok(false) };
        if table.has_collation {
            // Where it meets another, even a comparison fails, and only once a row is compared.
            self.note_hazard();
        }
        if matches!(command, Command::Insert | Command::Update) {
            if table.has_domain_default {
                let message = format!("xds cannot check the default of a domain in temporary table {}", table.name);
                return Err(Refusal::unsupported(message, "Give the column the domain's base type."));
            }
            relation.columns.iter().try_for_each(|column| self.require_harmless_checks(column.type_oid))?;
        }
        Ok(true)
    }

    /// PostgreSQL looks in the temporary schema first, in triggers and in the functions of policies too.
    fn is_taken(&self, name: &str) -> bool {
        name.starts_with(RESERVED_PREFIX)
            || self.catalog.relations_named(name).next().is_some()
            || self.catalog.types_named(name).next().is_some()
            || self.rights.rules.model.constructs.contains_key(name)
    }

    /// Fails if something permanent has come to share its name with one of the user's tables.
    pub(super) fn require_nothing_shadowed(&self) -> Walk<()> {
        match self.environment.temporary.0.keys().find(|name| self.is_taken(name)) {
            Some(name) => Err(Refusal::denied(
                format!("temporary table \"{name}\" hides a newer relation, type or construct of that name"),
                "DROP it, or run DISCARD TEMP.",
            )),
            None => Ok(()),
        }
    }
}
