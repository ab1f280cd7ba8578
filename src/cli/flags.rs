//! The flags that several commands share.

use std::path::PathBuf;
use std::sync::Arc;

use clap::builder::TypedValueParser;
use clap::{Arg, Args};

use super::refused;
use super::reviewed::{declared, identity};
use crate::access::{Roster, Rules};
use crate::review::Format;
use crate::rewrite::{Environment, Fills, Particulars, Setting, Settings, check_setting};
use crate::server::Problem;
use crate::wire::Upstream;

#[derive(Args)]
pub struct Policies {
    /// The folder of policy files
    #[arg(long = "policies", env = "XDS_POLICIES", value_name = "DIR")]
    pub folder: PathBuf,
}

#[derive(Args)]
pub struct Database {
    /// The database, as a libpq URL
    #[arg(long, env = "XDS_UPSTREAM", value_name = "URL", hide_env_values = true, value_parser = UpstreamParser)]
    pub upstream: Upstream,
}

/// The help of [`Database`], for a command in which it matters whose login it is.
pub fn with_service_account(flag: Arg) -> Arg {
    if flag.get_id() == "upstream" { flag.help("The database and the service account, as a libpq URL") } else { flag }
}

#[derive(Args)]
pub struct OptionalDatabase {
    /// The database, as a libpq URL. It adds its tables and views, and the roles that rules give
    #[arg(long, env = "XDS_UPSTREAM", value_name = "URL", hide_env_values = true, value_parser = UpstreamParser)]
    pub upstream: Option<Upstream>,
}

#[derive(Args)]
pub struct Output {
    /// How the result is printed
    #[arg(long, env = "XDS_FORMAT", value_enum, default_value = "table")]
    pub format: Format,
}

#[derive(Args)]
pub struct Actor {
    /// The user whose rights apply
    #[arg(long, env = "XDS_USER", value_name = "NAME")]
    user: String,
    /// The value of xds.context
    #[arg(long, env = "XDS_CONTEXT", value_name = "TEXT")]
    context: Option<String>,
    /// A value that the user's token or the directory would give an attribute; an array as {a,b}. May be repeated
    #[arg(long = "attribute", env = "XDS_ATTRIBUTE", value_name = "NAME=VALUE", value_parser = attribute)]
    attributes: Vec<(String, String)>,
}

fn attribute(text: &str) -> Result<(String, String), &'static str> {
    text.split_once('=').map(|(name, value)| (name.into(), value.into())).ok_or("expected NAME=VALUE")
}

impl Actor {
    /// As on a new connection of the user's.
    pub fn environment(&self, rules: &Arc<Rules>, roster: &Arc<Roster>) -> Result<Environment, Problem> {
        let context = self.context.clone().unwrap_or_default();
        let search_path = rules.catalog.server.default_search_path.clone();
        let settings = Settings { context, search_path, ..Settings::new(&self.user) };
        let mut particulars = Particulars::default();
        for (name, value) in &self.attributes {
            declared("attribute", name, &rules.model.attributes)?;
            particulars.vouched.insert(name.clone(), Some(value.clone()));
        }
        let login = identity(roster, &self.user)?;
        let environment = Environment::of_session(0, rules, roster, login, &settings, Fills::default(), &particulars);
        environment.fault.clone().map_or(Ok(()), Err).map_err(refused)?;
        check_setting(&environment, Setting::Context.name(), self.context.as_deref()).map_err(refused)?;
        Ok(environment)
    }
}

/// Unlike clap's own parsers, it does not repeat a bad value, which can hold a password.
#[derive(Clone)]
struct UpstreamParser;

impl TypedValueParser for UpstreamParser {
    type Value = Upstream;

    fn parse_ref(
        &self,
        command: &clap::Command,
        _: Option<&Arg>,
        url: &std::ffi::OsStr,
    ) -> Result<Upstream, clap::Error> {
        let invalid = |cause| {
            command.clone().error(clap::error::ErrorKind::ValueValidation, format!("invalid --upstream: {cause}"))
        };
        url.to_string_lossy().parse().map_err(invalid)
    }
}
