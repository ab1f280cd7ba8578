//! Binds the policy files to a database, which has the last word on their SQL.

use std::path::Path;
use std::sync::Arc;

use futures_util::future::join_all;
use tokio_postgres::Client;
use tokio_postgres::error::ErrorPosition;

use super::assignments;
use crate::access::{Roster, Rules};
use crate::catalog::{self, Catalog};
use crate::policy::{self, Diagnostic, Model, SourceFile};
use crate::rewrite::{audit_functions, probes};
use crate::wire::{Upstream, describe_error};

/// The oldest PostgreSQL that the proxy is tested with.
const MIN_VERSION: i32 = 150_000;

pub enum Problem {
    Files(Vec<Diagnostic>),
    Other(String),
    /// The result says what is wrong, and only the exit status is left to give.
    Findings,
}

impl From<Vec<Diagnostic>> for Problem {
    fn from(diagnostics: Vec<Diagnostic>) -> Self {
        Self::Files(diagnostics)
    }
}

impl From<String> for Problem {
    fn from(message: String) -> Self {
        Self::Other(message)
    }
}

impl From<tokio_postgres::Error> for Problem {
    fn from(error: tokio_postgres::Error) -> Self {
        Self::Other(format!("cannot read from the database: {}", describe_error(&error)))
    }
}

impl Problem {
    pub fn render(&self, color: bool) -> String {
        match self {
            Self::Files(diagnostics) => policy::render(diagnostics, color).trim_end().into(),
            Self::Findings => String::new(),
            Self::Other(message) => format!("error: {message}"),
        }
    }
}

/// Policy files that fit their database.
pub struct Loaded {
    pub rules: Arc<Rules>,
    pub roster: Arc<Roster>,
    pub files: Vec<Arc<SourceFile>>,
    pub fingerprint: String,
    pub client: Client,
}

pub async fn load(folder: &Path, upstream: &Upstream) -> Result<Loaded, Problem> {
    let files = policy::read_folder(folder)?;
    load_model(policy::merge(&files)?, files, upstream).await
}

pub(super) async fn load_model(
    model: Model,
    files: Vec<Arc<SourceFile>>,
    upstream: &Upstream,
) -> Result<Loaded, Problem> {
    let mut client = upstream.client().await?;
    let fingerprint = catalog::fingerprint(&client).await?;
    let catalog = catalog::load(&mut client).await?;
    if catalog.server.version < MIN_VERSION {
        return Err(format!("xds needs PostgreSQL {} or later", MIN_VERSION / 10_000).into());
    }
    let (rules, roster) = admit(Arc::new(model), Arc::new(catalog), None, &client).await?;
    Ok(Loaded { rules, roster, files, fingerprint, client })
}

/// A new model, which must fit whole.
pub(super) async fn admit(
    model: Arc<Model>,
    catalog: Arc<Catalog>,
    earlier: Option<&Rules>,
    client: &Client,
) -> Result<(Arc<Rules>, Arc<Roster>), Problem> {
    let rules = fit(model.clone(), catalog, earlier, client).await?;
    let mut errors = rules.errors();
    let mut roster = Roster { model: model.clone(), assigned: Default::default() };
    for (name, assignment) in model.role_assignments.iter().filter(|_| rules.errors().is_empty()) {
        match assignments::users(&rules, assignment, client).await {
            Ok(users) => drop(roster.assigned.insert(name.clone(), Arc::new(users))),
            Err(cause) => errors.push(
                Diagnostic::error(format!("the query of role assignment `{name}` failed: {cause}"))
                    .at(&assignment.query.place),
            ),
        }
    }
    assignments::log_conflicts(&roster, None);
    if errors.is_empty() { Ok((rules, Arc::new(roster))) } else { Err(errors.into()) }
}

/// The rules, with a note of each part that does not fit.
pub(super) async fn fit(
    model: Arc<Model>,
    catalog: Arc<Catalog>,
    earlier: Option<&Rules>,
    client: &Client,
) -> Result<Arc<Rules>, Problem> {
    let rules = Arc::new(Rules::bind(model.clone(), catalog, earlier, chrono::Utc::now()));
    let (probes, mut misfits) = (probes(&rules, &model), audit_functions(&rules));
    let texts = probes.iter().map(|probe| probe.statement.as_ref().map_or("", |printed| &printed.text));
    for (probe, answer) in probes.iter().zip(join_all(texts.map(|text| client.prepare(text))).await) {
        let error = match (&probe.statement, answer) {
            (Err(error), _) => error.clone(),
            (Ok(_), Ok(_)) => continue,
            (Ok(_), Err(error)) if error.code().is_some_and(|code| probe.excuses(code.code())) => continue,
            // Classes 08 and 5x are about the server, not about the SQL.
            (Ok(_), Err(error)) => match error
                .as_db_error()
                .filter(|error| !error.code().code().starts_with('5') && !error.code().code().starts_with("08"))
            {
                Some(error) => {
                    let position = if let Some(ErrorPosition::Original(position)) = error.position() {
                        Some(*position as usize)
                    } else {
                        None
                    };
                    probe.diagnose(error.message(), error.hint(), position)
                }
                None => return Err(error.into()),
            },
        };
        misfits.push((probe.subject.clone(), error));
    }
    let mut rules = Arc::into_inner(rules).ok_or_else(|| "the rules are still in use".to_owned())?;
    misfits.into_iter().for_each(|(subject, error)| rules.report(subject, error));
    Ok(Arc::new(rules))
}
