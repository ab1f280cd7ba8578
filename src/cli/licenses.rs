//! `xds licenses`

use clap::Args;

use super::reviewed::{Database, Output};
use super::{Policies, print};
use crate::review::{licenses, render};
use crate::server::Problem;

/// Show the type of user licence that each user needs, and count the types
#[derive(Args)]
#[command(after_help = "Example:\n  xds licenses --policies policies --format csv")]
pub struct Licenses {
    #[command(flatten)]
    policies: Policies,
    #[command(flatten)]
    database: Database,
    #[command(flatten)]
    output: Output,
}

impl Licenses {
    pub fn run(self) -> Result<(), Problem> {
        let reviewed = self.database.load(&self.policies.folder)?;
        print(&render(&licenses::listings(&reviewed.survey(&[])), self.output.format))
    }
}
