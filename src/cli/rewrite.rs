//! `xds rewrite`

use clap::Args;

use super::{Policies, UpstreamParser, block_on, print};
use crate::rewrite::{Environment, Failure, Fills, Request, Setting, Settings, Tokens, check_setting, show, split};
use crate::server::{self, Problem};
use crate::wire::Upstream;

/// Print the SQL that the proxy would send for a user, and run nothing
#[derive(Args)]
#[command(
    after_help = "Example:\n  xds rewrite --policies policies --upstream postgresql://xds_service@localhost/erp \\\n    --user ann 'SELECT * FROM sales_order'"
)]
pub struct Rewrite {
    #[command(flatten)]
    policies: Policies,
    /// The database, as a libpq URL
    #[arg(long, env = "XDS_UPSTREAM", value_name = "URL", hide_env_values = true, value_parser = UpstreamParser)]
    upstream: Upstream,
    /// The user whose rights apply
    #[arg(long, env = "XDS_USER", value_name = "NAME")]
    user: String,
    /// The value of xds.context
    #[arg(long, env = "XDS_CONTEXT", value_name = "TEXT")]
    context: Option<String>,
    /// The statements [default: standard input]
    sql: Option<String>,
}

impl Rewrite {
    pub fn run(self) -> Result<(), Problem> {
        let loaded = block_on(server::load(&self.policies.folder, &self.upstream))?;
        let identity = super::reviewed::identity(&loaded.roster, &self.user)?;
        let search_path = loaded.rules.catalog.server.default_search_path.clone();
        let settings =
            Settings { context: self.context.clone().unwrap_or_default(), search_path, ..Settings::new(&self.user) };
        let environment = Environment::new(0, &loaded.rules, &loaded.roster, identity, &settings, Fills::default());
        check_setting(&environment, Setting::Context.name(), self.context.as_deref())
            .map_err(|refusal| describe(refusal.into()))?;

        let text = self
            .sql
            .map_or_else(|| std::io::read_to_string(std::io::stdin()), Ok)
            .map_err(|error| format!("cannot read the SQL: {error}"))?;
        for range in split(&text).map_err(describe)? {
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
        Failure::Refused(refusal) if refusal.hint.is_empty() => format!("{} ({})", refusal.message, refusal.code),
        Failure::Refused(refusal) => format!("{} ({})\nhint: {}", refusal.message, refusal.code, refusal.hint),
        Failure::Syntax(error) => error.0,
        Failure::Executes(name) => format!("prepared statement \"{name}\" does not exist"),
        Failure::Unfilled(name) => format!("construct {name} is not filled"),
    })
}
