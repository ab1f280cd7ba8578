//! `xds report`

use std::path::PathBuf;

use clap::Args;

use super::flags::{OptionalDatabase, Policies};
use super::progress;
use crate::review::{advise, report};
use crate::server::Problem;

/// Write one self-contained page for an auditor: access, policies, conflicts, licences and advice
#[derive(Args)]
#[command(after_help = "Example:\n  xds report --policies policies --out report.html")]
pub struct Report {
    #[command(flatten)]
    policies: Policies,
    /// The HTML file to write
    #[arg(long, env = "XDS_OUT", value_name = "FILE")]
    out: PathBuf,
    #[command(flatten)]
    database: OptionalDatabase,
}

impl Report {
    pub fn run(self) -> Result<(), Problem> {
        let _spinner = progress::spinner("Writing the report");
        let reviewed = self.database.load(&self.policies.folder)?;
        let survey = reviewed.survey(&[]);
        let page = report::page(&survey, &advise(&survey, &[])?);
        Ok(std::fs::write(&self.out, page).map_err(|error| format!("cannot write {}: {error}", self.out.display()))?)
    }
}
