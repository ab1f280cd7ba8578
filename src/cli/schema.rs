//! `xds schema`

use clap::Args;

use super::print;
use crate::policy;
use crate::server::Problem;

/// Print the JSON Schema of policy files, with which an editor completes and checks them
#[derive(Args)]
#[command(after_help = "Example:\n  xds schema > policies/xds.schema.json")]
pub struct Schema {}

impl Schema {
    pub fn run(self) -> Result<(), Problem> {
        print(&format!("{:#}", policy::json_schema()))
    }
}
