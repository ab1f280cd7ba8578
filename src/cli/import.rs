//! `xds import`

use std::path::PathBuf;

use clap::Args;
use clap::builder::NonEmptyStringValueParser;

use super::{print, progress};
use crate::import::ax::{self, Names, Spelling};
use crate::server::Problem;
use crate::{import, policy};

/// Turn Dynamics 365 metadata into policy files, and list what a person must fill in
#[derive(Args)]
#[command(after_help = "Example:\n  xds import PackagesLocalDirectory/Contoso --out my-policies --names snake")]
pub struct Import {
    /// A folder of XML files such as AxSecurityPolicy/*.xml, at any depth
    path: PathBuf,
    /// The folder to write to. No file in it is overwritten
    #[arg(long, env = "XDS_OUT", value_name = "DIR")]
    out: PathBuf,
    /// How the database spells AX's tables and fields
    #[arg(long, env = "XDS_NAMES", value_enum, ignore_case = true, default_value = "lower")]
    names: Spelling,
    /// The schema that holds the tables
    #[arg(long, env = "XDS_SCHEMA", value_name = "NAME", default_value = policy::DEFAULT_SCHEMA, value_parser = NonEmptyStringValueParser::new())]
    schema: String,
}

impl Import {
    pub fn run(self) -> Result<(), Problem> {
        let (spinner, mut files) = (progress::spinner("Reading the metadata"), 0);
        let imported = ax::import(&self.path, &Names { spelling: self.names, schema: self.schema }, || {
            files += 1;
            spinner.set_message(format!("Reading the metadata: {files} files"));
        })?;
        drop(spinner);
        import::write(&self.out, &imported.files)?;

        let counts: String = imported.counts.iter().map(|(key, count)| format!("\n  {key}: {count}")).collect();
        print(&format!("Wrote {}.{counts}", self.out.display()))?;
        imported.limits.iter().try_for_each(|limit| print(&format!("note: {limit}")))?;
        imported.notes.iter().try_for_each(|note| print(&format!("note: {note}")))?;
        imported.gaps.iter().try_for_each(|gap| print(&format!("gap: {gap}")))?;
        match imported.gaps.len() {
            // Metadata can hold what policy files may not, such as a cycle of roles.
            0 => Ok(policy::load(&self.out).map(drop)?),
            count => {
                Err(format!("gaps to fill: {count}. Each is under `gaps` in the files, which `xds check` rejects")
                    .into())
            }
        }
    }
}
