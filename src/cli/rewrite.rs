//! `xds rewrite`

use clap::Args;

use super::flags::{Actor, Database, Policies};
use super::{block_on, print, progress, refused};
use crate::rewrite::{Failure, Request, Tokens, show, split};
use crate::server::{self, Problem};

/// Print the SQL that the proxy would send for a user, and run nothing
#[derive(Args)]
#[command(
    after_help = "Example:\n  xds rewrite --policies policies --upstream postgresql://xds_service@localhost/erp \\\n    --user ann 'SELECT * FROM sales_order'"
)]
pub struct Rewrite {
    #[command(flatten)]
    policies: Policies,
    #[command(flatten)]
    database: Database,
    #[command(flatten)]
    actor: Actor,
    /// The statements [default: standard input]
    sql: Option<String>,
}

impl Rewrite {
    pub fn run(self) -> Result<(), Problem> {
        let loading = server::load(&self.policies.folder, &self.database.upstream);
        let loaded = progress::during("Reading the database", || block_on(loading))?;
        let environment = self.actor.environment(&loaded.rules, &loaded.roster)?;

        let text = self
            .sql
            .map_or_else(|| std::io::read_to_string(std::io::stdin()), Ok)
            .map_err(|error| format!("cannot read the SQL: {error}"))?;
        // psql skips a file's byte-order mark too.
        let text = text.strip_prefix('\u{feff}').unwrap_or(&text);
        for range in split(text).map_err(describe)? {
            let tokens = Tokens::of(text.get(range).unwrap_or_default()).map_err(describe)?;
            let shown =
                show(Request { tokens: &tokens, types: &[], executed: None }, &environment).map_err(describe)?;
            let policies = if shown.policies.is_empty() { "none".into() } else { shown.policies.join(", ") };
            print(&format!("-- Policies: {}\n{};", policies.replace(['\n', '\r'], " "), shown.sql))?;
        }
        Ok(())
    }
}

fn describe(failure: Failure) -> Problem {
    Problem::Other(match failure {
        Failure::Refused(refusal) => return refused(refusal),
        Failure::Syntax(error) => error.0,
        Failure::Executes(name) => format!("prepared statement \"{name}\" does not exist"),
        Failure::Unfilled(name) => format!("construct {name} is not filled"),
    })
}
