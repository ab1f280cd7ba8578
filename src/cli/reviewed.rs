//! What the review commands look at: the files, alone or with their database, and the names that are asked about.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use super::block_on;
use super::flags::OptionalDatabase;
use crate::access::{Identity, Roster, Rules, no_such_table};
use crate::catalog::{Catalog, Relation};
use crate::policy::{self, Diagnostic, Name, TableName};
use crate::review::Survey;
use crate::server::{self, Problem};

pub struct Reviewed {
    roster: Arc<Roster>,
    rules: Option<Arc<Rules>>,
}

impl OptionalDatabase {
    pub fn load(&self, folder: &Path) -> Result<Reviewed, Problem> {
        let Some(upstream) = &self.upstream else {
            let roster = Roster { model: Arc::new(policy::load(folder)?), assigned: Default::default() };
            return Ok(Reviewed { roster: Arc::new(roster), rules: None });
        };
        let loaded = block_on(server::load(folder, upstream))?;
        Ok(Reviewed { roster: loaded.roster, rules: Some(loaded.rules) })
    }
}

impl Reviewed {
    pub fn survey(&self, extra: &[TableName]) -> Survey<'_> {
        Survey::new(&self.roster, self.rules.as_ref(), extra, chrono::Utc::now())
    }
}

pub fn table_name(text: &str) -> Result<TableName, String> {
    TableName::parse(text).ok_or_else(|| format!("expected {}", TableName::FORM))
}

pub fn identity(roster: &Roster, user: &str) -> Result<Identity, Problem> {
    let unknown = || Diagnostic::error(format!("user `{user}` is unknown or disabled"));
    let others = || roster.users().into_iter().filter(|name| *name != user);
    Ok(roster.identity(user).ok_or_else(|| vec![unknown().suggest(user, others())])?)
}

pub fn table<'a>(catalog: &'a Catalog, name: &TableName) -> Result<&'a Relation, Problem> {
    Ok(catalog.table(name).ok_or_else(|| vec![no_such_table(catalog, name)])?)
}

pub fn declared<'a, T>(noun: &str, name: &str, all: &'a BTreeMap<String, T>) -> Result<&'a str, Problem> {
    let unknown =
        || Diagnostic::error(format!("unknown {noun} `{name}`")).suggest(name, all.keys().map(String::as_str));
    Ok(all.get_key_value(name).ok_or_else(|| vec![unknown()])?.0)
}
