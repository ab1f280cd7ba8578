//! `xds why`

use clap::{Args, value_parser};

use super::reviewed::{Output, identity, table_name, unknown_table};
use super::{Policies, UpstreamParser, block_on, print};
use crate::policy::TableName;
use crate::review::render;
use crate::review::why::Inquiry;
use crate::rewrite::{Environment, Fills, Setting, Settings, check_setting};
use crate::server::{self, Problem};
use crate::sql::parse_expression;
use crate::wire::{Upstream, describe_error};

/// Show whether a user sees each matching row, and which policy hides it at which link
#[derive(Args)]
#[command(
    after_help = "Example:\n  xds why --policies policies --upstream postgresql://xds_service@localhost/erp \\\n    --user alice --table order_line --where 'order_id = 104'"
)]
pub struct Why {
    #[command(flatten)]
    policies: Policies,
    /// The database, as a libpq URL
    #[arg(long, env = "XDS_UPSTREAM", value_name = "URL", hide_env_values = true, value_parser = UpstreamParser)]
    upstream: Upstream,
    /// The user whose rights apply
    #[arg(long, env = "XDS_USER", value_name = "NAME")]
    user: String,
    /// The value of xds.context
    #[arg(long, env = "XDS_CONTEXT", value_name = "TEXT")]
    context: Option<String>,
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
            let mut loaded = server::load(&self.policies.folder, &self.upstream).await?;
            let (rules, user) = (&loaded.rules, identity(&loaded.roster, &self.user)?);
            let settings = Settings { context: self.context.clone().unwrap_or_default(), ..Settings::new(&self.user) };
            let environment = Environment::new(0, rules, &loaded.roster, user, &settings, Fills::default());
            if self.context.is_some() {
                check_setting(&environment, Setting::Context.name(), self.context.as_deref())
                    .map_err(|it| it.message)?;
            }
            let table = rules.catalog.table(&self.table).ok_or_else(|| unknown_table(&rules.catalog, &self.table))?;
            let inquiry = Inquiry::new(&environment, table, matching, self.limit + 1)?;

            // The condition is anyone's SQL, and may call a function that writes.
            let transaction = loaded.client.build_transaction().read_only(true).start().await?;
            let context = (&environment.rights.identity.context, &self.user);
            let own = "SELECT set_config('xds.context', $1, true), set_config('xds.user_id', $2, true)";
            transaction.execute(own, &[context.0, context.1]).await?;
            let rows = transaction.query_typed(inquiry.query.sql(), &[]).await;
            let mut rows = rows.map_err(|error| format!("cannot read the rows: {}", describe_error(&error)))?;
            if rows.len() > self.limit.unsigned_abs() as usize {
                rows.pop();
                eprintln!("More rows match than the limit of {}. Narrow --where, or raise --limit.", self.limit);
            } else if rows.is_empty() {
                eprintln!("No stored row of {} matches, for any user.", self.table);
            }
            Ok(inquiry.answer(&rows)?)
        })?;
        print(&render(&[listing], self.output.format))
    }
}
