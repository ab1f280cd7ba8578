//! `xds why`

use clap::{Args, value_parser};

use super::flags::{Actor, Database, Output, Policies};
use super::reviewed::{self, table_name};
use super::{block_on, print, progress, tell};
use crate::policy::TableName;
use crate::review::render;
use crate::review::why::Inquiry;
use crate::server::{self, Problem};
use crate::sql::parse_expression;
use crate::wire::describe_error;

/// Show whether a user sees each matching row, and which policy hides it at which link
#[derive(Args)]
#[command(
    after_help = "Example:\n  xds why --policies policies --upstream postgresql://xds_service@localhost/erp \\\n    --user alice --table order_line --where 'order_id = 104'"
)]
pub struct Why {
    #[command(flatten)]
    policies: Policies,
    #[command(flatten)]
    database: Database,
    #[command(flatten)]
    actor: Actor,
    /// The table that holds the rows
    #[arg(long, env = "XDS_TABLE", value_name = "NAME", value_parser = table_name)]
    table: TableName,
    /// A SQL condition that picks the rows. It is tested on all stored rows, hidden ones too
    #[arg(long = "where", env = "XDS_WHERE", value_name = "CONDITION", default_value = "true")]
    condition: String,
    /// How many rows to explain at most
    #[arg(long, env = "XDS_LIMIT", value_name = "N", default_value_t = 100, value_parser = value_parser!(i32).range(1..=1_000_000))]
    limit: i32,
    #[command(flatten)]
    output: Output,
}

impl Why {
    pub fn run(self) -> Result<(), Problem> {
        let matching = parse_expression(&self.condition).map_err(|error| format!("invalid --where: {error}"))?;
        let listing = block_on(async {
            let spinner = progress::spinner("Reading the rows");
            let mut loaded = server::load(&self.policies.folder, &self.database.upstream).await?;
            let environment = self.actor.environment(&loaded.rules, &loaded.roster)?;
            let table = reviewed::table(&loaded.rules.catalog, &self.table)?;
            let inquiry = Inquiry::new(&environment, table, matching, self.limit + 1)?;

            // The condition is anyone's SQL, and may call a function that writes.
            let transaction = loaded.client.build_transaction().read_only(true).start().await?;
            let identity = &environment.rights.identity;
            let own = "SELECT set_config('xds.context', $1, true), set_config('xds.user_id', $2, true)";
            transaction.execute(own, &[&identity.context, &identity.user]).await?;
            let rows = transaction.query_typed(inquiry.query.sql(), &[]).await;
            let mut rows = rows.map_err(|error| format!("cannot read the rows: {}", describe_error(&error)))?;
            drop(spinner);
            if rows.len() > self.limit.unsigned_abs() as usize {
                rows.pop();
                tell(&format!("More rows match than the limit of {}. Narrow --where, or raise --limit.", self.limit));
            } else if rows.is_empty() {
                tell(&format!("No stored row of {} matches, for any user.", self.table));
            }
            Ok(inquiry.answer(&rows)?)
        })?;
        print(&render(&[listing], self.output.format))
    }
}
