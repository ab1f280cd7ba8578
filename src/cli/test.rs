//! `xds test`

use std::collections::BTreeSet;

use clap::Args;

use super::flags::{Database, Policies};
use super::{block_on, print, progress};
use crate::policy::{self, Diagnostic};
use crate::review::{expectation, one_line};
use crate::server::{Problem, Rehearsal};

/// Run the tests in the policy files through the proxy's own sessions, and roll each back
#[derive(Args)]
#[command(after_help = "Example:\n  xds test --policies policies --upstream postgresql://xds_service@localhost/erp")]
pub struct Test {
    #[command(flatten)]
    policies: Policies,
    #[command(flatten)]
    database: Database,
    /// Run only the tests whose name holds this text
    #[arg(long, env = "XDS_ONLY", value_name = "TEXT")]
    only: Option<String>,
}

impl Test {
    pub fn run(self) -> Result<(), Problem> {
        let spinner = progress::spinner("Running the tests");
        let mut model = policy::load(&self.policies.folder)?;
        model.tests.retain(|name, _| self.only.as_ref().is_none_or(|part| name.contains(part)));
        if model.tests.is_empty() {
            return Err(vec![
                Diagnostic::error("there is no test to run").help("write them under `tests` in a policy file"),
            ]
            .into());
        }
        let listed: BTreeSet<_> = model.users.keys().cloned().collect();
        block_on(async {
            let rehearsal = Rehearsal::new(model, self.database.upstream).await?;
            let snapshot = rehearsal.snapshot();
            let mut tests: Vec<_> = snapshot.rules.model.tests.iter().collect();
            tests.sort_by_key(|(_, test)| (&test.about.place.file.path, test.about.place.span.start));
            let mut failures = Vec::new();
            for &(name, test) in &tests {
                // A misspelt user would have no rights, and pass every test that expects a refusal.
                let user = &test.user.value;
                let outcome = match snapshot.roster.identity(user) {
                    Some(it) if listed.contains(user) || !it.roles.is_empty() || !it.withheld.is_empty() => {
                        rehearsal.run(test).await
                    }
                    _ => Err(format!("user `{user}` is unknown or disabled")),
                };
                let failure = expectation::failure(name, test, &outcome);
                let verdict = if failure.is_some() { "FAILED" } else { "ok    " };
                spinner.suspend(|| print(&format!("{verdict} {}", one_line(name))))?;
                failures.extend(failure);
            }
            drop(spinner);
            print(&format!("{} passed, {} failed", tests.len() - failures.len(), failures.len()))?;
            if failures.is_empty() { Ok(()) } else { Err(failures.into()) }
        })
    }
}
