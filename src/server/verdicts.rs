//! Asks the database whether the SQL of the policy files is right, and remembers what it has accepted.

use std::collections::HashSet;
use std::sync::Arc;

use futures_util::future::join_all;
use tokio::time::{Instant, timeout_at};
use tokio_postgres::Client;
use tokio_postgres::error::ErrorPosition;

use crate::access::table_named;
use crate::catalog::{Catalog, Relation};
use crate::policy::Diagnostic;
use crate::rewrite::Probe;
use crate::sql::{Uses, parse_statement};
use crate::wire::describe_error;

pub const TOO_SLOW: &str = "it has not answered in time";

pub enum Verdict {
    Right,
    Wrong(Diagnostic),
    /// The database could not say, for this reason.
    Open(String),
}

/// The statements that the database has accepted, and the catalog that it had then.
#[derive(Default)]
pub struct Verdicts {
    accepted: HashSet<String>,
    catalog: Arc<Catalog>,
}

/// Whether `error` is about the state of the server, and not about the SQL that met it.
pub fn is_passing(error: &tokio_postgres::Error) -> bool {
    let classes = ["08", "40", "53", "55P03", "57", "58", "XX"];
    error.code().is_none_or(|code| classes.iter().any(|class| code.code().starts_with(class)))
}

impl Verdict {
    /// For an error that the proxy has found by itself, which may only come from a gap in its catalog.
    pub fn of_walk(error: Diagnostic, catalog: &Catalog) -> Self {
        if catalog.lacks_a_function_body() { Self::Open(error.message) } else { Self::Wrong(error) }
    }
}

impl Verdicts {
    /// A verdict for each probe, and what to remember if the rules come into force.
    pub async fn ask(
        &self,
        probes: &[Probe<'_>],
        catalog: &Arc<Catalog>,
        client: &Client,
        deadline: Instant,
    ) -> (Vec<Verdict>, Self) {
        let verdicts = join_all(probes.iter().map(|probe| self.judge(probe, catalog, client, deadline))).await;
        let right = probes.iter().zip(&verdicts).filter(|(_, verdict)| matches!(verdict, Verdict::Right));
        let accepted = right.filter_map(|(probe, _)| Some(probe.statement.as_ref().ok()?.text.clone())).collect();
        (verdicts, Self { accepted, catalog: catalog.clone() })
    }

    async fn judge(&self, probe: &Probe<'_>, catalog: &Arc<Catalog>, client: &Client, deadline: Instant) -> Verdict {
        let text = match &probe.statement {
            Ok(printed) => &printed.text,
            Err(error) => return Verdict::of_walk(error.clone(), catalog),
        };
        let was_accepted = self.accepted.contains(text);
        if was_accepted && Arc::ptr_eq(catalog, &self.catalog) {
            return Verdict::Right;
        }
        let cause = match timeout_at(deadline, client.prepare(text)).await {
            Ok(Ok(_)) => return Verdict::Right,
            Ok(Err(error)) => match error.as_db_error().filter(|_| !is_passing(&error)) {
                Some(error) if probe.excuses(error.code().code()) => return Verdict::Right,
                Some(error) => {
                    let position = match error.position() {
                        Some(ErrorPosition::Original(position)) => Some(*position as usize),
                        _ => None,
                    };
                    return Verdict::Wrong(probe.diagnose(error.message(), error.hint(), position));
                }
                None => describe_error(&error),
            },
            Err(_) => TOO_SLOW.into(),
        };
        if was_accepted && self.has_same_tables(text, catalog) { Verdict::Right } else { Verdict::Open(cause) }
    }

    /// Whether each name in `statement` still means the same column. Any other change can only make it fail.
    fn has_same_tables(&self, statement: &str, catalog: &Catalog) -> bool {
        fn shape(table: &Relation) -> impl PartialEq + use<'_> {
            (table.oid, Vec::from_iter(table.columns.iter().map(|column| (&column.name, column.type_oid))))
        }
        parse_statement(statement).is_ok_and(|tree| {
            let mut names = Uses::of(&tree).tables.into_iter().map(|used| table_named(&used, Some(catalog)));
            names.all(|name| catalog.table(&name).map(shape) == self.catalog.table(&name).map(shape))
        })
    }
}
