//! The statements that fill a `PerSession` construct.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use super::rule::{FileSupplier, Rulebook};
use super::spell::Speller;
use super::statement::unprintable;
use super::{Enforced, Environment, Failure, Question, Refusal, blank};
use crate::catalog::formats::EXACT_FORMATS;
use crate::catalog::{Oid, SearchPath};
use crate::sql::{Layout, literal, print};

/// The `PerSession` constructs that a connection has filled.
pub type Fills = BTreeMap<String, Arc<Fill>>;

#[derive(Hash)]
pub struct Fill {
    pub columns: Vec<(String, Oid)>,
    /// As text. `None` if they are in the table that [`FillPlan::table`] names.
    pub rows: Option<Vec<Vec<Option<String>>>>,
}

/// The statements that fill one construct.
pub struct FillPlan {
    name: String,
    query: String,
    formats: BTreeMap<String, String>,
    /// What the construct asks about the user.
    pub(crate) questions: BTreeSet<Question>,
}

impl FillPlan {
    /// Fails with a construct that this one needs first.
    pub fn new(name: &str, environment: &Environment) -> Result<Self, Failure> {
        let construct =
            environment.rights.rules.model.constructs.get(name).ok_or_else(|| Refusal::not_understood("construct"))?;
        let rulebook = Rulebook::new(environment, false);
        let bound = FileSupplier::new(&rulebook).query(&construct.query, false)?;
        rulebook.require_filled()?;
        let query = Speller::new(&bound.sources).statement(&bound.statement);
        let catalog = &environment.rights.rules.catalog;
        // The functions that it calls may have no path of their own.
        let mut formats = catalog.default_formats().clone();
        formats.insert("search_path".into(), SearchPath::of_author(catalog).setting());
        let (query, _) = blank::fill(print(query, Layout::Compact).map_err(unprintable)?.text, environment);
        Ok(Self { name: name.into(), formats, query, questions: rulebook.questions.take() })
    }

    /// Three statements, of which the second returns the rows.
    pub fn fetch(&self, limit: Option<usize>) -> [Enforced; 3] {
        let limit = limit.map_or("ALL".into(), |limit| limit.to_string());
        // A value must survive its way through text.
        let [enter, leave] = self.settings(&EXACT_FORMATS);
        [enter, Enforced::own(format!("SELECT * FROM ({}) AS construct LIMIT {limit}", self.query)), leave]
    }

    pub(crate) fn settings(&self, others: &[(&str, &str)]) -> [Enforced; 2] {
        formats_in_force(&self.formats, others)
    }

    /// One row of three Booleans: the table exists; tables can be made and truncated now; no cursor is open.
    pub fn survey(&self, fill: &Fill) -> Enforced {
        Enforced::own(format!(
            "SELECT pg_catalog.to_regclass('pg_temp.{}') IS NOT NULL, \
             NOT pg_catalog.current_setting('transaction_read_only')::boolean \
             AND pg_catalog.has_database_privilege(pg_catalog.current_database(), 'TEMPORARY'), \
             NOT EXISTS (SELECT FROM pg_catalog.pg_cursors OFFSET 1)",
            table_of(&self.name, fill)
        ))
    }

    /// Puts the rows into the table, or gives `None` if that cannot be done now. A read-only transaction can still
    /// delete and insert, and DELETE leaves an open cursor its rows.
    pub fn store(&self, fill: &Fill, [exists, may_create, no_cursors]: [bool; 3]) -> Option<[Enforced; 3]> {
        let (table, query) = (table_of(&self.name, fill), &self.query);
        let prepare = match () {
            () if exists && may_create && no_cursors => format!("TRUNCATE pg_temp.{table}"),
            () if exists => format!("DELETE FROM pg_temp.{table}"),
            () if may_create => format!("CREATE TEMPORARY TABLE {table} AS {query} WITH NO DATA"),
            () => return None,
        };
        Some(
            [
                prepare,
                format!("INSERT INTO pg_temp.{table} SELECT * FROM ({query}) AS construct"),
                format!("ANALYZE pg_temp.{table}"),
            ]
            .map(Enforced::own),
        )
    }
}

/// One statement that puts the database's `formats`, and then `others`, in force, and one that brings back the client's.
pub(super) fn formats_in_force(formats: &BTreeMap<String, String>, others: &[(&str, &str)]) -> [Enforced; 2] {
    let copy =
        |to: &str, from: &str| format!("pg_catalog.set_config('{to}', pg_catalog.current_setting('{from}'), true)");
    let names = || formats.keys();
    let save = names().map(|name| copy(&format!("xds.saved_{name}"), name));
    let values = formats.iter().map(|(name, value)| (&**name, &**value)).chain(others.iter().copied());
    let change = values.map(|(name, value)| format!("pg_catalog.set_config('{name}', {}, true)", literal(value)));
    let restore = names().map(|name| copy(name, &format!("xds.saved_{name}")));
    [save.chain(change).collect(), restore.collect()]
        .map(|calls: Vec<_>| Enforced::own(format!("SELECT {}", calls.join(", "))))
}

/// A construct whose columns change with a reload gets another table.
pub(super) fn table_of(name: &str, fill: &Fill) -> String {
    let mut hasher = DefaultHasher::new();
    (name, &fill.columns).hash(&mut hasher);
    format!("xds_construct_{:016x}", hasher.finish())
}
