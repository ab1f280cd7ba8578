//! `xds diff`

use std::path::PathBuf;

use clap::Args;

use super::flags::{OptionalDatabase, Output};
use super::{print, progress};
use crate::review::diff::Difference;
use crate::server::Problem;

/// Show who gains or loses what between two folders of policy files; the exit status is 1 if anything differs
#[derive(Args)]
#[command(after_help = "Example:\n  git worktree add ../base main\n  xds diff ../base/policies policies")]
pub struct Diff {
    /// The folder as it was
    old_dir: PathBuf,
    /// The folder as it is to be
    new_dir: PathBuf,
    #[command(flatten)]
    database: OptionalDatabase,
    #[command(flatten)]
    output: Output,
}

impl Diff {
    pub fn run(self) -> Result<(), Problem> {
        let spinner = progress::spinner("Comparing the folders");
        let (old, new) = (self.database.load(&self.old_dir)?, self.database.load(&self.new_dir)?);
        // A grant on a schema must stand for the same tables on both sides.
        let tables = [old.survey(&[]).table_names(), new.survey(&[]).table_names()].concat();
        let (old, new) = (old.survey(&tables), new.survey(&tables));
        let difference = Difference::between(&old, &new);
        drop(spinner);
        print(&difference.render(self.output.format))?;
        if difference.is_empty() { Ok(()) } else { Err(Problem::Findings) }
    }
}
