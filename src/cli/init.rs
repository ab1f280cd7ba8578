//! `xds init`

use std::path::PathBuf;

use clap::Args;
use clap::builder::NonEmptyStringValueParser;

use super::flags::{Database, with_service_account};
use super::{block_on, has_color, print, progress, tell};
use crate::import::database::{self, Draft, Restriction};
use crate::policy::{self, Diagnostic};
use crate::review::{self, Survey};
use crate::server::{self, Problem};
use crate::{catalog, import};

/// Write first policy files for a database, and show their passwords once
#[derive(Args)]
#[command(
    after_help = "Example:\n  xds init --upstream postgresql://xds_service@localhost/erp --out my-policies \\\n    --primary-table customer --where 'sales_rep = xds.user_id()' --user ann"
)]
#[command(mut_args(with_service_account))]
pub struct Init {
    #[command(flatten)]
    database: Database,
    /// The folder to write to. No file in it is overwritten
    #[arg(long, env = "XDS_OUT", value_name = "DIR")]
    out: PathBuf,
    /// Draft a policy on this table and on all that foreign keys lead from to it
    #[arg(long, env = "XDS_PRIMARY_TABLE", value_name = "TABLE")]
    primary_table: Option<String>,
    /// The SQL condition on its permitted rows [default: false]
    #[arg(long = "where", env = "XDS_WHERE", value_name = "CONDITION", requires = "primary_table")]
    condition: Option<String>,
    /// A user whom the policy restricts; can be repeated [default: restricted]
    #[arg(long, env = "XDS_USER", value_name = "NAME", requires = "primary_table", value_parser = NonEmptyStringValueParser::new())]
    user: Vec<String>,
}

impl Init {
    pub fn run(self) -> Result<(), Problem> {
        let (draft, warnings) = progress::during("Reading the database", || block_on(self.draft()))?;
        import::write(&self.out, &draft.files)?;
        if !warnings.is_empty() {
            tell(&policy::render(&warnings, has_color()));
        }

        let out = self.out.display();
        let mut text = format!("Wrote {out}. These passwords are stored nowhere, and are not shown again:\n\n");
        let width = draft.logins.iter().map(|login| login.user.chars().count()).max().unwrap_or(0);
        for login in &draft.logins {
            text += &format!("  {:width$}  {}  {}\n", login.user, login.password, login.role);
        }
        if !draft.constrained.is_empty() {
            text += &format!("\nThe policy constrains {}.\n", draft.constrained.join(", "));
            if self.condition.is_none() {
                text += &format!("It permits no row until you replace `false` in {out}/policies.yaml.\n");
            }
        }
        let user = draft.logins.last().map_or("", |login| &login.user);
        let (out, user, database) = (word(&out.to_string()), word(user), word(self.database.upstream.database()));
        print(&format!(
            "{text}\nNext:\n  xds serve --policies {out} --upstream <the same URL>\n  psql -h 127.0.0.1 -p 6432 -U {user} {database}"
        ))
    }

    /// The draft is checked before it is written, so that a slip in a flag leaves no files to clear away.
    async fn draft(&self) -> Result<(Draft, Vec<Diagnostic>), Problem> {
        let catalog = catalog::load(&mut self.database.upstream.client().await?).await?;
        let users = if self.user.is_empty() { vec!["restricted".into()] } else { self.user.clone() };
        let restriction = |primary_table| Restriction { primary_table, condition: self.condition.clone(), users };
        let draft = database::draft(&catalog, self.primary_table.clone().map(restriction).as_ref())?;
        let trial =
            tempfile::TempDir::with_prefix("xds-draft-").map_err(|error| format!("no temporary folder: {error}"))?;
        import::write(trial.path(), &draft.files)?;
        let loaded = server::load(trial.path(), &self.database.upstream).await?;
        let advice = review::advise(&Survey::new(&loaded.roster, Some(&loaded.rules), &[], chrono::Utc::now()), &[])?;
        // The other advice is for later, but without these grants the first query fails.
        let missing = advice.into_iter().filter(|advice| advice.name.starts_with(review::MISSING_GRANT));
        Ok((draft, missing.map(|advice| advice.warning).collect()))
    }
}

/// `text` as one word for a shell.
fn word(text: &str) -> String {
    let plain = text.chars().all(|c| c.is_alphanumeric() || "_-./@".contains(c));
    if plain { text.into() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}
