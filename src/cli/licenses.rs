//! `xds licenses`

use clap::Args;

use super::flags::{OptionalDatabase, Output, Policies};
use super::{print, progress};
use crate::review::{licenses, render};
use crate::server::Problem;

/// Show the type of user licence that each user needs, and count the types
#[derive(Args)]
#[command(after_help = "Example:\n  xds licenses --policies policies --format csv")]
pub struct Licenses {
    #[command(flatten)]
    policies: Policies,
    #[command(flatten)]
    database: OptionalDatabase,
    #[command(flatten)]
    output: Output,
}

impl Licenses {
    pub fn run(self) -> Result<(), Problem> {
        let listings = progress::during("Working out the licences", || {
            self.database.load(&self.policies.folder).map(|reviewed| licenses::listings(&reviewed.survey(&[])))
        })?;
        print(&render(&listings, self.output.format))
    }
}
