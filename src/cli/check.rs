//! `xds check`

use clap::Args;

use super::flags::{OptionalDatabase, Policies};
use super::{has_color, print, progress, tell};
use crate::policy;
use crate::review::{self, Advice};
use crate::server::Problem;

/// Find mistakes in the policy files, and give advice; with a database, on their fit to it too
#[derive(Args)]
#[command(after_help = "Example:\n  xds check --policies policies --upstream postgresql://xds_service@localhost/erp")]
pub struct Check {
    #[command(flatten)]
    policies: Policies,
    #[command(flatten)]
    database: OptionalDatabase,
    /// Fail if there is advice that is not silenced
    #[arg(long, env = "XDS_STRICT", value_parser = clap::builder::BoolishValueParser::new())]
    strict: bool,
    /// Leave out this advice, named as KIND or KIND/SUBJECT, as `silenced_advice` in the files does
    #[arg(long, env = "XDS_SILENCE", value_name = "NAME", value_delimiter = ',')]
    silence: Vec<String>,
}

impl Check {
    pub fn run(self) -> Result<(), Problem> {
        let spinner = progress::spinner("Checking the policy files");
        let reviewed = self.database.load(&self.policies.folder)?;
        let survey = reviewed.survey(&[]);
        let advice = review::advise(&survey, &self.silence)?;
        drop(spinner);
        review::found::trees(&survey).iter().try_for_each(|line| print(&review::one_line(line)))?;
        let warnings: Vec<_> = advice.iter().filter(|advice| !advice.is_silenced).map(Advice::named).collect();
        if !warnings.is_empty() {
            tell(&policy::render(&warnings, has_color()));
            tell("To silence a warning, list the name in its brackets under `silenced_advice`.");
            if self.strict {
                return Err(format!("--strict allows no warning, and this check has {}", warnings.len()).into());
            }
        }
        print(match survey.catalog() {
            Some(_) => "The policy files are valid, and fit the database.",
            None => "The policy files are valid. With --upstream, their tables and SQL are checked too.",
        })
    }
}
