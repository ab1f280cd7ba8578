//! Constructs: named queries that policies use like tables.
//!
//! A `PerInvocation` one is a WITH query of the statement, and so is filled by it. A `PerSession` one is filled
//! beforehand: into the statement's text if it is small or no temporary table can be had, otherwise into such a table.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use super::query::Place;
use super::scope::Output;
use super::statement::unprintable;
use super::walker::{Origin, VALUES_PER_EXPANSION, Walk, Walker};
use super::{Enforced, Environment, Failure, Refusal};
use crate::access::Subject;
use crate::catalog::Oid;
use crate::policy::{RefreshFrequency, Sql};
use crate::sql::ast::{self, CteMaterialize};
use crate::sql::{Layout, Node, build, print};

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
}

/// The client can set these, and each changes the text of some values. A value must survive its way through text.
const EXACT_FORMATS: [(&str, &str); 3] =
    [("DateStyle", "ISO"), ("IntervalStyle", "iso_8601"), ("extra_float_digits", "3")];

impl FillPlan {
    /// Fails with a construct that this one needs first.
    pub fn new(name: &str, environment: &Environment) -> Result<Self, Failure> {
        let construct =
            environment.rights.rules.model.constructs.get(name).ok_or_else(|| Refusal::not_understood("construct"))?;
        let mut walker = Walker::new(environment, "xds_".into());
        let (query, _) = walker.file_query(&construct.query)?;
        walker.require_filled()?;
        Ok(Self { name: name.into(), query: print(query, Layout::Compact).map_err(unprintable)?.text })
    }

    /// Three statements, of which the second returns the rows.
    pub fn fetch(&self, limit: Option<usize>) -> [Enforced; 3] {
        let copy =
            |to: &str, from: &str| format!("pg_catalog.set_config('{to}', pg_catalog.current_setting('{from}'), true)");
        let change = EXACT_FORMATS.map(|(name, value)| {
            format!("{}, pg_catalog.set_config('{name}', '{value}', true)", copy(&format!("xds.saved_{name}"), name))
        });
        let restore = EXACT_FORMATS.map(|(name, _)| copy(name, &format!("xds.saved_{name}")));
        let limit = limit.map_or("ALL".into(), |limit| limit.to_string());
        [
            format!("SELECT {}", change.join(", ")),
            format!("SELECT * FROM ({}) AS construct LIMIT {limit}", self.query),
            format!("SELECT {}", restore.join(", ")),
        ]
        .map(Enforced::own)
    }

    /// One row of three Booleans: the table exists; tables can be made and truncated now; no cursor is open.
    pub fn survey(&self, fill: &Fill) -> Enforced {
        Enforced::own(format!(
            "SELECT pg_catalog.to_regclass('pg_temp.{}') IS NOT NULL, \
             NOT pg_catalog.current_setting('transaction_read_only')::boolean \
             AND pg_catalog.has_database_privilege(pg_catalog.current_database(), 'TEMPORARY'), \
             NOT EXISTS (SELECT FROM pg_catalog.pg_cursors OFFSET 1)",
            table(&self.name, fill)
        ))
    }

    /// Puts the rows into the table, or gives `None` if that cannot be done now. A read-only transaction can still
    /// delete and insert, and DELETE leaves an open cursor its rows.
    pub fn store(&self, fill: &Fill, [exists, may_create, no_cursors]: [bool; 3]) -> Option<[Enforced; 3]> {
        let (table, query) = (table(&self.name, fill), &self.query);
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

/// A construct whose columns change with a reload gets another table.
fn table(name: &str, fill: &Fill) -> String {
    let mut hasher = DefaultHasher::new();
    (name, &fill.columns).hash(&mut hasher);
    format!("xds_construct_{:016x}", hasher.finish())
}

impl Walker<'_> {
    /// Walks a whole query of the policy files.
    pub fn file_query(&mut self, sql: &Sql) -> Walk<(Node, Output)> {
        let mut query = sql.tree.clone();
        self.expand()?;
        let output = self.within(Origin::PolicyFile, |walker| walker.select_node(Some(&mut query), Place::INNER))?;
        Ok((query, output))
    }

    /// The entry of FROM, still without an alias, for the construct of this name.
    pub fn construct(&mut self, name: &str) -> Walk<Option<(Node, Output)>> {
        let rules = &self.rights.rules;
        let Some(construct) = rules.model.constructs.get(name) else { return Ok(None) };
        if let Some(misfit) = rules.misfit(&Subject::Construct(name.into())) {
            let message =
                format!("the table is closed, because construct {name} no longer fits the schema: {}", misfit.message);
            return Err(Refusal::denied(
                message,
                "Correct the policy files or the schema; `xds check --upstream` shows the place.",
            ));
        }
        if construct.refresh_frequency == RefreshFrequency::PerSession {
            self.constructs.insert(name.into());
            if let Some(fill) = self.environment.fills.get(name).filter(|_| !self.for_display) {
                let output = Output::of(fill.columns.iter().map(|(name, oid)| (name.as_str(), *oid)));
                let entry = match &fill.rows {
                    Some(rows) => {
                        self.expand_by(rows.len() * fill.columns.len() / VALUES_PER_EXPANSION)?;
                        let query = self.constant_rows(&output, rows);
                        self.inlined = Some((name.into(), build::statement(query.clone())));
                        build::subselect(query, None, false)
                    }
                    None => build::table("pg_temp", &table(name, fill), None),
                };
                return Ok(Some((entry, output)));
            }
        }
        let (query, output) = self.file_query(&construct.query)?;
        let with = ast::WithClause {
            ctes: vec![build::with_query(name, CteMaterialize::Always, query)],
            recursive: false,
            location: build::NOWHERE,
        };
        let query = ast::SelectStmt { with_clause: Some(with), ..build::select_all(build::table("", name, None)) };
        Ok(Some((build::subselect(query, None, false), output)))
    }

    pub fn require_filled(&self) -> Result<(), Failure> {
        let unfilled =
            self.constructs.iter().find(|name| !self.for_display && !self.environment.fills.contains_key(*name));
        unfilled.map_or(Ok(()), |name| Err(Failure::Unfilled(name.clone())))
    }

    /// A query that returns `rows`, which are given as text.
    pub fn constant_rows(&mut self, output: &Output, rows: &[Vec<Option<String>>]) -> ast::SelectStmt {
        let (nulls, types) = ([vec![None; output.columns.len()]], || {
            output.columns.iter().map(|column| self.catalog.base(column.type_oid))
        });
        let cell = |text: &Option<String>| text.as_deref().map_or_else(build::null, build::text);
        // The first row gives the types.
        let row = |(number, row): (usize, &Vec<_>)| {
            row.iter()
                .map(cell)
                .zip(types())
                .map(|(cell, oid)| if number == 0 { self.typed(cell, oid) } else { cell })
                .collect()
        };
        let values =
            build::values(if rows.is_empty() { &nulls[..] } else { rows }.iter().enumerate().map(row).collect());
        let alias = ast::Alias {
            aliasname: self.fresh_alias(),
            colnames: build::words(output.columns.iter().map(|column| &column.name)),
        };
        let mut query = build::select_all(build::subselect(values, Some(alias), false));
        build::restrict(&mut query.where_clause, Vec::from_iter(rows.is_empty().then(|| build::boolean(false))));
        query
    }
}
