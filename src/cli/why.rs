//! `xds why`

use clap::{Args, ValueEnum, value_parser};

use super::flags::{Actor, Database, Output, Policies};
use super::reviewed::{self, table_name};
use super::{block_on, print, progress, tell};
use crate::access::Command;
use crate::policy::TableName;
use crate::review::render;
use crate::review::why::Inquiry;
use crate::server::{self, Problem};
use crate::sql::{Kind, Node, parse_expression, parse_statement};
use crate::wire::describe_error;

/// Show whether a user sees each matching row or may write it, and which rule stands in the way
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
    /// What the user tries to do. Nothing is written
    #[arg(long, env = "XDS_OPERATION", value_enum, ignore_case = true, default_value = "select")]
    operation: Operation,
    /// The values that an insert or an update writes, as after SET: "state = 'paid', amount = 0"
    #[arg(long, env = "XDS_SET", value_name = "ASSIGNMENTS", required_if_eq_any = [("operation", "insert"), ("operation", "update")])]
    set: Option<String>,
    /// How many rows to explain at most
    #[arg(long, env = "XDS_LIMIT", value_name = "N", default_value_t = 100, value_parser = value_parser!(i32).range(1..=1_000_000))]
    limit: i32,
    #[command(flatten)]
    output: Output,
}

#[derive(Clone, Copy, ValueEnum)]
enum Operation {
    Select,
    Insert,
    Update,
    Delete,
}

impl Why {
    pub fn run(self) -> Result<(), Problem> {
        let matching = parse_expression(&self.condition).map_err(|error| format!("invalid --where: {error}"))?;
        let command = match (self.operation, &self.set) {
            (Operation::Select, None) => Command::Select,
            (Operation::Delete, None) => Command::Delete,
            (Operation::Insert, _) => Command::Insert,
            (Operation::Update, _) => Command::Update,
            (_, Some(_)) => return Err("--set needs --operation insert or --operation update".to_owned().into()),
        };
        let assignments =
            self.set.as_deref().map(assignments).transpose().map_err(|it| format!("invalid --set: {it}"))?;
        let listing = block_on(async {
            let spinner = progress::spinner("Reading the rows");
            let mut loaded = server::load(&self.policies.folder, &self.database.upstream).await?;
            let environment = self.actor.environment(&loaded.rules, &loaded.roster)?;
            let table = reviewed::table(&loaded.rules.catalog, &self.table)?;
            let inquiry = Inquiry::of(
                &environment,
                table,
                (command, assignments.as_deref().unwrap_or_default()),
                matching,
                self.limit + 1,
            )?;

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

/// The statement is only parsed: UPDATE is where SQL has this form.
fn assignments(text: &str) -> Result<Vec<(String, Node)>, String> {
    let expected = || "write `column = value`, with commas between them".to_owned();
    let statement = parse_statement(&format!("UPDATE t SET {text}")).map_err(|error| error.to_string())?;
    let Some(Kind::UpdateStmt(update)) = statement.node else { return Err(expected()) };
    if update.where_clause.is_some() || !update.from_clause.is_empty() || update.returning_clause.is_some() {
        return Err(expected());
    }
    let assignment = |target: Node| {
        let Kind::ResTarget(target) = target.node? else { return None };
        let value =
            target.val.filter(|it| !matches!(it.node, Some(Kind::MultiAssignRef(_) | Kind::SetToDefault(_))))?;
        target.indirection.is_empty().then_some((target.name, *value))
    };
    update.target_list.into_iter().map(assignment).collect::<Option<_>>().ok_or_else(expected)
}
