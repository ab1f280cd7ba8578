//! `xds completions`

use clap::{Args, CommandFactory};
use clap_complete::Shell;

use super::{Command, print};
use crate::server::Problem;

/// Print a script with which a shell completes commands and flags
#[derive(Args)]
#[command(after_help = "Example:\n  source <(xds completions bash)")]
pub struct Completions {
    shell: Shell,
}

impl Completions {
    pub fn run(self) -> Result<(), Problem> {
        // The generator panics if it cannot write, as when a pipe closes.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut Command::command(), "xds", &mut script);
        print(String::from_utf8_lossy(&script).trim_end())
    }
}
