//! `xds access`

use clap::Args;

use super::flags::{OptionalDatabase, Output, Policies};
use super::reviewed::{self, declared, identity, table_name};
use super::{print, progress};
use crate::policy::{SYSTEM_ADMINISTRATOR, TableName};
use crate::review::{Holding, Listing, Survey, access, render};
use crate::server::Problem;

/// Show what a user, role, duty or privilege may do, or who reaches a table or an entry point
#[derive(Args)]
#[command(after_help = "Example:\n  xds access --policies policies --user alice")]
pub struct Access {
    #[command(flatten)]
    policies: Policies,
    #[command(flatten)]
    question: Question,
    #[command(flatten)]
    database: OptionalDatabase,
    #[command(flatten)]
    output: Output,
}

#[derive(Args)]
#[group(required = true, multiple = false)]
struct Question {
    /// What this user may do
    #[arg(long, env = "XDS_USER", value_name = "NAME")]
    user: Option<String>,
    /// What this role gives
    #[arg(long, env = "XDS_ROLE", value_name = "NAME")]
    role: Option<String>,
    /// What this duty gives
    #[arg(long, env = "XDS_DUTY", value_name = "NAME")]
    duty: Option<String>,
    /// What this privilege gives
    #[arg(long, env = "XDS_PRIVILEGE", value_name = "NAME")]
    privilege: Option<String>,
    /// Who reaches this table
    #[arg(long, env = "XDS_TABLE", value_name = "NAME", value_parser = table_name)]
    table: Option<TableName>,
    /// Who reaches this entry point
    #[arg(long, env = "XDS_ENTRY_POINT", value_name = "NAME")]
    entry_point: Option<String>,
}

impl Access {
    pub fn run(self) -> Result<(), Problem> {
        let listing = progress::during("Working out the access", || {
            let reviewed = self.database.load(&self.policies.folder)?;
            self.question.answer(&reviewed.survey(self.question.table.as_slice()))
        })?;
        print(&render(&[listing], self.output.format))
    }
}

impl Question {
    fn answer(&self, survey: &Survey) -> Result<Listing, Problem> {
        let model = survey.model;
        let holding = if let Some(user) = &self.user {
            Holding::of_user(survey, &identity(survey.roster, user)?)
        } else if let Some(role) = &self.role {
            let role = if role == SYSTEM_ADMINISTRATOR { role } else { declared("role", role, &model.roles)? };
            Holding::of_role(survey, role)
        } else if let Some(duty) = &self.duty {
            Holding::of_duty(survey, declared("duty", duty, &model.duties)?)
        } else if let Some(privilege) = &self.privilege {
            Holding::of_privilege(declared("privilege", privilege, &model.privileges)?)
        } else if let Some(table) = &self.table {
            survey.catalog().map(|catalog| reviewed::table(catalog, table)).transpose()?;
            return Ok(access::to_table(survey, table));
        } else {
            let name = self.entry_point.as_deref().unwrap_or_default();
            return Ok(access::to_entry_point(survey, declared("entry point", name, &model.entry_points)?));
        };
        Ok(access::of(survey, &holding, self.user.is_some()))
    }
}
