//! `xds check`

use std::io::IsTerminal;

use clap::Args;

use super::{Policies, UpstreamParser, block_on, print};
use crate::policy;
use crate::review;
use crate::server::{self, Problem};
use crate::wire::Upstream;

/// Find mistakes in the policy files; with a database, in their fit to it too
#[derive(Args)]
#[command(after_help = "Example:\n  xds check --policies policies --upstream postgresql://xds_service@localhost/erp")]
pub struct Check {
    #[command(flatten)]
    policies: Policies,
    /// The database, as a libpq URL
    #[arg(long, env = "XDS_UPSTREAM", value_name = "URL", hide_env_values = true, value_parser = UpstreamParser)]
    upstream: Option<Upstream>,
}

impl Check {
    pub fn run(self) -> Result<(), Problem> {
        let Some(upstream) = &self.upstream else {
            policy::load(&self.policies.folder)?;
            return print("The policy files are valid. With --upstream, their tables and SQL are checked too.");
        };
        let advice = review::advise(&block_on(server::load(&self.policies.folder, upstream))?.rules);
        eprint!("{}", policy::render(&advice, std::io::stderr().is_terminal()));
        print("The policy files are valid, and fit the database.")
    }
}
