//! Binds the policy files to a database, which has the last word on their SQL.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;
use tokio_postgres::Client;

use super::assignments::{Results, log_conflicts};
use super::verdicts::{Verdict, Verdicts};
use crate::access::{Roster, Rules};
use crate::catalog::formats::Literals;
use crate::catalog::{self, Catalog};
use crate::policy::{self, Diagnostic, Model, SourceFile};
use crate::rewrite::{audit_functions, probes};
use crate::wire::{Upstream, describe_error};

/// The oldest PostgreSQL that the proxy is tested with.
const MIN_VERSION: i32 = 150_000;
/// How long a command waits for the answers about all SQL of the files.
const PATIENCE: Duration = Duration::from_secs(600);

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

/// Unlike a running proxy, this leaves nothing unconfirmed: it fails if the database cannot answer.
pub(super) async fn load_model(
    model: Model,
    files: Vec<Arc<SourceFile>>,
    upstream: &Upstream,
) -> Result<Loaded, Problem> {
    let mut client = upstream.client().await?;
    let fingerprint = catalog::fingerprint(&client).await?;
    let catalog = Arc::new(catalog::load(&mut client).await?);
    require_version(&catalog)?;
    let deadline = Instant::now() + PATIENCE;
    let Fitted { rules, unanswered, .. } =
        fit(Arc::new(model), &catalog, None, &Verdicts::default(), &client, deadline).await.admitted(None)?;
    let unreadable = |cause| Problem::Other(format!("cannot read from the database: {cause}"));
    unanswered.map_or(Ok(()), |cause| Err(unreadable(cause)))?;
    let results = Results::run(&rules, &client, deadline).await;
    let failure = results.failure();
    let roster = results.roster(&rules, None)?;
    failure.map_or(Ok(()), |cause| Err(unreadable(cause)))?;
    log_conflicts(&roster, None);
    Ok(Loaded { rules, roster: Arc::new(roster), files, fingerprint, client })
}

pub(super) fn require_version(catalog: &Catalog) -> Result<(), Problem> {
    match catalog.server.version >= MIN_VERSION {
        true => Ok(()),
        false => Err(format!("xds needs PostgreSQL {} or later", MIN_VERSION / 10_000).into()),
    }
}

pub(super) struct Fitted {
    /// With a note of each part that does not fit, or that the database has not confirmed.
    pub rules: Arc<Rules>,
    pub verdicts: Verdicts,
    /// Why it has not, in the first case.
    unanswered: Option<String>,
}

impl Fitted {
    /// Fails if any part is known not to fit. One that is closed already must not stand in the way of a revocation.
    pub fn admitted(self, earlier: Option<&Rules>) -> Result<Self, Problem> {
        if self.rules.has_new_misfit(earlier) { Err(self.rules.errors().into()) } else { Ok(self) }
    }
}

pub(super) async fn fit(
    model: Arc<Model>,
    catalog: &Arc<Catalog>,
    earlier: Option<&Rules>,
    known: &Verdicts,
    client: &Client,
    deadline: Instant,
) -> Fitted {
    let mut rules = Arc::new(Rules::bind(model.clone(), catalog.clone(), earlier, chrono::Utc::now()));
    let (probes, methods) = (probes(&rules, &model), audit_functions(&rules));
    let wanted = probes.iter().flat_map(|probe| probe.literals.clone()).collect();
    let before = earlier.map(|earlier| (&*earlier.literals, &*earlier.catalog));
    let literals = Literals::read(wanted, catalog, before, client, deadline).await;
    let (of_probes, verdicts) = known.ask(&probes, catalog, client, deadline).await;
    let of_methods = methods.into_iter().map(|(subject, error)| (subject, Verdict::of_walk(error, catalog)));
    let (noted, mut unanswered) = (Arc::make_mut(&mut rules), None);
    noted.literals = Arc::new(literals);
    for (subject, verdict) in of_methods.chain(probes.into_iter().map(|probe| probe.subject).zip(of_probes)) {
        match verdict {
            Verdict::Right => {}
            Verdict::Wrong(error) => noted.report(subject, error),
            Verdict::Open(cause) => {
                noted.leave_unconfirmed(&subject, &cause);
                unanswered.get_or_insert(cause);
            }
        }
    }
    Fitted { rules, verdicts, unanswered }
}
