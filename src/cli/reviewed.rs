//! What the review commands share: the files, alone or with their database, and the format of a listing.

use std::path::Path;
use std::sync::Arc;

use clap::Args;

use super::{UpstreamParser, block_on};
use crate::access::{Identity, Roster, Rules};
use crate::catalog::Catalog;
use crate::policy::{self, Diagnostic, Name, TableName};
use crate::review::{Format, Survey};
use crate::server::{self, Problem};
use crate::wire::Upstream;

#[derive(Args)]
pub struct Database {
    /// The database, as a libpq URL. It adds its tables and views, and the roles that rules give
    #[arg(long, env = "XDS_UPSTREAM", value_name = "URL", hide_env_values = true, value_parser = UpstreamParser)]
    upstream: Option<Upstream>,
}

#[derive(Args)]
pub struct Output {
    /// How the result is printed
    #[arg(long, env = "XDS_FORMAT", value_enum, default_value = "table")]
    pub format: Format,
}

pub struct Reviewed {
    roster: Arc<Roster>,
    rules: Option<Arc<Rules>>,
}

impl Database {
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

pub fn unknown<'a>(noun: &str, name: &str, known: impl Iterator<Item = &'a String>) -> Problem {
    vec![Diagnostic::error(format!("unknown {noun} `{name}`")).suggest(name, known.map(String::as_str))].into()
}

pub fn unknown_table(catalog: &Catalog, name: &TableName) -> Problem {
    let neighbours = catalog.relations().map(|it| &it.name).filter(|other| other.schema == name.schema);
    let error = Diagnostic::error(format!("table `{name}` does not exist"));
    vec![error.suggest(&name.name, neighbours.map(|other| other.name.as_str()))].into()
}
