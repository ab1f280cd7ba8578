//! Which settings a client may change, and which of them the rewrite depends on.

use super::environment::acting_identity;
use super::walker::{Origin, Walk, Walker};
use super::{Environment, Refusal, Settings};
use crate::access::Rights;
use crate::policy::CodePermission;
use crate::sql::ast::{self, AExprKind, SubLinkType, VariableSetKind, a_const::Val};
use crate::sql::{Encoding, Kind, Node, build, tree};

/// A setting that the proxy reads back from the database after a statement that may have changed it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Setting {
    ClientEncoding,
    SearchPath,
    UserId,
    Context,
    GenerateOnly,
    SysadminMode,
}

/// A set of [`Setting`]s, and perhaps the temporary tables, which are read back in the same way.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Touched(u8);

const LISTED: &str = "\
    application_name bytea_output check_function_bodies client_encoding client_min_messages constraint_exclusion \
    cursor_tuple_fraction datestyle debug_parallel_query default_table_access_method default_tablespace \
    default_text_search_config default_transaction_deferrable default_transaction_isolation \
    default_transaction_read_only effective_cache_size effective_io_concurrency escape_string_warning \
    extra_float_digits force_parallel_mode from_collapse_limit hash_mem_multiplier intervalstyle join_collapse_limit \
    lc_monetary lc_numeric lc_time maintenance_work_mem max_parallel_workers_per_gather min_parallel_index_scan_size \
    min_parallel_table_scan_size parallel_leader_participation plan_cache_mode quote_all_identifiers \
    recursive_worktable_factor restrict_nonsystem_relation_kind row_security search_path seed synchronize_seqscans \
    synchronous_commit temp_buffers timezone transaction_deferrable transaction_isolation transaction_read_only \
    work_mem xmlbinary xmloption";

/// The other listed settings, by how their names start or end.
const FAMILY_STARTS: [&str; 4] = ["enable_", "geqo", "jit", "tcp_"];
const FAMILY_ENDS: [&str; 2] = ["_cost", "_timeout"];

/// Extensions whose settings show plans, row counts or variables, even before they are loaded.
const CLOSED_PREFIXES: [&str; 4] = ["auto_explain.", "pgaudit.", "plpgsql.", "xds."];

/// They change how text is parsed, so they keep these values.
const FIXED: [(&str, &str); 4] = [
    ("array_nulls", "on"),
    ("backslash_quote", "safe_encoding"),
    ("standard_conforming_strings", "on"),
    ("transform_null_equals", "off"),
];

impl Setting {
    pub const ALL: [Self; 6] =
        [Self::ClientEncoding, Self::SearchPath, Self::UserId, Self::Context, Self::GenerateOnly, Self::SysadminMode];

    pub fn name(self) -> &'static str {
        match self {
            Self::ClientEncoding => "client_encoding",
            Self::SearchPath => "search_path",
            Self::UserId => "xds.user_id",
            Self::Context => "xds.context",
            Self::GenerateOnly => "xds.generateonly",
            Self::SysadminMode => "xds.sysadmin_mode",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|setting| setting.name().eq_ignore_ascii_case(name))
    }
}

impl Touched {
    pub const ALL: Self = Self(u8::MAX);
    pub const TEMPORARY_TABLES: Self = Self(1 << 7);

    pub fn has_temporary_tables(self) -> bool {
        self.0 & Self::TEMPORARY_TABLES.0 != 0
    }

    pub fn add(&mut self, other: Self) {
        self.0 |= other.0;
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn settings(self) -> impl Iterator<Item = Setting> {
        Setting::ALL.into_iter().filter(move |&setting| self.0 & Self::from(setting).0 != 0)
    }
}

impl From<Setting> for Touched {
    fn from(setting: Setting) -> Self {
        Self(1 << setting as u8)
    }
}

impl Settings {
    /// Takes a value as the database holds it. Of a switch that makes no sense, the safer reading is taken.
    pub fn set(&mut self, setting: Setting, value: &str) {
        match setting {
            Setting::ClientEncoding => {}
            Setting::SearchPath => self.search_path = value.into(),
            Setting::UserId => self.user_id = value.into(),
            Setting::Context => self.context = value.into(),
            Setting::GenerateOnly => self.generate_only = switch(value).unwrap_or(true),
            Setting::SysadminMode => self.sysadmin_mode = switch(value).unwrap_or(false),
        }
    }
}

/// A Boolean as PostgreSQL's settings take it: any unambiguous start of a word.
fn switch(value: &str) -> Option<bool> {
    let value = value.to_ascii_lowercase();
    let starts = |words: [&str; 4]| words.iter().any(|word| word.starts_with(&value));
    Some(starts(["true", "yes", "on", "1"])).filter(|&on| on != starts(["false", "no", "off", "0"]))
}

fn is_in_family(name: &str) -> bool {
    !name.contains('.')
        && (FAMILY_STARTS.iter().any(|start| name.starts_with(start))
            || FAMILY_ENDS.iter().any(|end| name.ends_with(end)))
}

/// Fails unless the client may give `name` this value; `None` is its default. Returns the value to store, where
/// that is spelled otherwise.
pub fn check_setting(
    environment: &Environment,
    name: &str,
    value: Option<&str>,
) -> Result<Option<&'static str>, Refusal> {
    let (name, rights) = (name.to_ascii_lowercase(), &environment.rights);
    let server = &rights.rules.catalog.server;
    let as_switch = |value| {
        let invalid = || Refusal::new("22023", format!("parameter \"{name}\" requires a Boolean value"));
        switch(value).map(|on| if on { "on" } else { "off" }).ok_or_else(invalid)
    };
    if let Some((_, fixed)) = FIXED.iter().find(|(fixed, _)| *fixed == name) {
        return match value {
            Some(value) if !value.eq_ignore_ascii_case(fixed) && as_switch(value).ok() != Some(fixed) => {
                Err(Refusal::unsupported(
                    format!("{name} must stay {fixed}"),
                    "It changes how SQL is read, which xds and the server must do alike.",
                ))
            }
            _ => Ok(None),
        };
    }
    match (Setting::named(&name), value) {
        (Some(Setting::SearchPath), _) | (Some(_), None) => {}
        (Some(Setting::ClientEncoding), Some(value)) if Encoding::named(value, &server.encoding).is_some() => {}
        (Some(Setting::ClientEncoding), Some(value)) => {
            return Err(Refusal::unsupported(
                format!("xds does not support the client encoding \"{value}\""),
                "Use UTF8 or an encoding of single bytes.",
            ));
        }
        (Some(Setting::UserId), Some(user)) => drop(acting_identity(&environment.login, &environment.roster, user)?),
        (Some(Setting::Context), Some(context)) => {
            if environment.pinned_context().is_some_and(|pinned| pinned != context) {
                return Err(Refusal::denied(
                    "permission denied to set xds.context: it is pinned",
                    "The user's `context` in the policy files pins it.",
                ));
            }
        }
        (Some(Setting::GenerateOnly), Some(value)) => {
            if as_switch(value)? == "on" {
                rights.require(CodePermission::Debug, "generateonly")?;
            }
            return as_switch(value).map(Some);
        }
        (Some(Setting::SysadminMode), Some(value)) => return as_switch(value).map(Some),
        (None, _) if name.starts_with("xds.") => {
            let hint = "There are xds.context, xds.generateonly, xds.sysadmin_mode and xds.user_id.";
            return Err(Refusal::new("42704", format!("unrecognized configuration parameter \"{name}\"")).hint(hint));
        }
        // Connection pools send these to clean up.
        (None, None) if name == "session_authorization" || name == "role" => {}
        (None, _) if rights.is_administrator() || is_open(rights, &name) => {}
        (None, _) => return Err(not_listed(&format!("\"{name}\""))),
    }
    Ok(None)
}

fn is_open(rights: &Rights, name: &str) -> bool {
    let is_closed = CLOSED_PREFIXES.iter().any(|prefix| name.starts_with(prefix))
        || rights.rules.catalog.server.reserved_settings.iter().any(|other| other == name);
    LISTED.split(' ').any(|listed| listed == name) || is_in_family(name) || name.contains('.') && !is_closed
}

fn not_listed(which: &str) -> Refusal {
    Refusal::denied(
        format!("permission denied to set parameter {which}"),
        "Only an administrator sets what is not on xds's list of settings.",
    )
}

impl Walker<'_> {
    pub fn set(&mut self, set: &mut ast::VariableSetStmt) -> Walk<()> {
        let value = match set.kind() {
            VariableSetKind::VarResetAll => {
                self.effects.touches = Touched::ALL;
                return Ok(());
            }
            // SET TRANSACTION and its like.
            VariableSetKind::VarSetMulti => return Ok(()),
            VariableSetKind::VarSetDefault | VariableSetKind::VarReset | VariableSetKind::VarSetCurrent => None,
            VariableSetKind::VarSetValue => {
                Some(set.args.first().and_then(|value| self.inspect(value)).map(text_of).unwrap_or_default())
            }
            VariableSetKind::Undefined => return Err(Refusal::not_understood("SET")),
        };
        if let (Some(spelled), [only]) =
            (check_setting(self.environment, &set.name, value.as_deref())?, set.args.as_mut_slice())
        {
            *only = build::text(spelled);
        }
        self.effects.touches.add(Setting::named(&set.name).map(Into::into).unwrap_or_default());
        Ok(())
    }

    pub fn set_config(&mut self, call: &mut ast::FuncCall) -> Walk<()> {
        let [name, value, _] = call.args.as_mut_slice() else { return Ok(()) };
        match self.origin {
            Origin::Client => {}
            Origin::PolicyFile => return Ok(()),
            Origin::View | Origin::Body(_) => {
                return Err(Refusal::denied("it calls set_config", "Only a server method with `checked: false` can."));
            }
        }
        let Some(known) = self.literal_text(name) else {
            (self.effects.touches, self.effects.sets_blindly) = (Touched::ALL, true);
            if !self.rights.is_administrator() {
                *name = self.tested_name(std::mem::take(name));
            }
            return Ok(());
        };
        let setting = Setting::named(&known);
        let depends_on_value = setting.is_some_and(|setting| setting != Setting::SearchPath)
            || FIXED.iter().any(|(fixed, _)| fixed.eq_ignore_ascii_case(&known));
        match (depends_on_value.then(|| self.literal_text(value)), setting) {
            (None, _) => drop(check_setting(self.environment, &known, Some(""))?),
            (Some(Some(text)), _) => check_setting(self.environment, &known, Some(&text))?
                .into_iter()
                .for_each(|spelled| *value = build::text(spelled)),
            (Some(None), None | Some(Setting::ClientEncoding)) => {
                return Err(Refusal::unsupported(
                    format!("xds must know the value that {known} is set to"),
                    "Write it as a constant.",
                ));
            }
            (Some(None), Some(_)) => self.effects.sets_blindly = true,
        }
        self.effects.touches.add(setting.map(Into::into).unwrap_or_default());
        Ok(())
    }

    fn literal_text(&mut self, node: &Node) -> Option<String> {
        match &node.node {
            Some(Kind::TypeCast(cast))
                if cast
                    .type_name
                    .as_ref()
                    .is_some_and(|name| matches!(tree::words(&name.names)[..], ["text"] | ["pg_catalog", "text"])) =>
            {
                self.literal_text(cast.arg.as_deref()?)
            }
            _ => self.inspect(node).map(text_of),
        }
    }

    /// `name`, evaluated once, if the client may set it. The proxy's own settings are tested after the statement.
    fn tested_name(&mut self, name: Node) -> Node {
        let alias = self.fresh_alias();
        let given = || build::column(&[], &alias);
        let lower = || build::call("lower", vec![given()]);
        let is_one_of = |names: Vec<&str>| {
            let array = build::call("string_to_array", vec![build::text(&names.join(" ")), build::text(" ")]);
            build::operation(AExprKind::AexprOpAny, lower(), &["pg_catalog", "="], array)
        };
        let matches = |pattern: String| build::built_in(lower(), "~", build::text(&pattern));
        let listed = LISTED
            .split(' ')
            .chain(Setting::ALL.map(Setting::name))
            .filter(|name| *name != Setting::ClientEncoding.name());
        let family = matches(format!("^({})[^.]*$|^[^.]*({})$", FAMILY_STARTS.join("|"), FAMILY_ENDS.join("|")));
        let closed = [
            matches(format!("^({})", CLOSED_PREFIXES.join("|").replace('.', "[.]"))),
            is_one_of(self.catalog.server.reserved_settings.iter().map(String::as_str).collect()),
        ];
        let dotted = build::all([matches("[.]".into()), build::not(build::any(closed))]);
        let allowed = build::any([is_one_of(listed.collect()), family, dotted]);
        let tested = build::case(vec![(allowed, given()), (not_listed("of that name").raised(), build::null())], None);
        let once = build::offset_zero(build::select(
            vec![build::target(build::as_text(name), &alias)],
            Vec::new(),
            Vec::new(),
        ));
        build::sublink(
            SubLinkType::ExprSublink,
            build::select(
                vec![build::target(tested, "")],
                vec![build::subselect(once, build::alias(&alias), false)],
                Vec::new(),
            ),
        )
    }
}

fn text_of(value: &Val) -> String {
    match value {
        Val::Sval(text) => text.sval.clone(),
        Val::Ival(number) => number.ival.to_string(),
        Val::Fval(number) => number.fval.clone(),
        Val::Boolval(value) => value.boolval.to_string(),
        Val::Bsval(bits) => bits.bsval.clone(),
    }
}
