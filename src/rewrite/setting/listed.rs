//! Which settings a client may change, and to what.

use super::attribute::{self, attribute_in, setting_of};
use super::role::ROLE;
use super::{Setting, switch};
use crate::catalog::Catalog;
use crate::policy::CodePermission;
use crate::rewrite::environment::{acting_identity, held_by_token};
use crate::rewrite::{Environment, Refusal};
use crate::sql::ast::{AExprKind, SubLinkType};
use crate::sql::{Encoding, Node, build};

const LISTED: &str = "\
    application_name bytea_output check_function_bodies client_connection_check_interval client_encoding \
    client_min_messages constraint_exclusion cursor_tuple_fraction datestyle debug_parallel_query \
    default_table_access_method default_tablespace default_text_search_config default_toast_compression \
    default_transaction_deferrable default_transaction_isolation default_transaction_read_only default_with_oids \
    effective_cache_size effective_io_concurrency escape_string_warning extra_float_digits force_parallel_mode \
    from_collapse_limit hash_mem_multiplier intervalstyle join_collapse_limit lc_monetary lc_numeric lc_time \
    maintenance_work_mem max_parallel_workers_per_gather min_parallel_index_scan_size min_parallel_table_scan_size \
    parallel_leader_participation plan_cache_mode quote_all_identifiers recursive_worktable_factor \
    restrict_nonsystem_relation_kind row_security search_path seed ssl_renegotiation_limit synchronize_seqscans \
    synchronous_commit temp_buffers timezone transaction_deferrable transaction_isolation transaction_read_only \
    work_mem xmlbinary xmloption";

/// The other listed settings, by how their names start or end.
const FAMILY_STARTS: [&str; 4] = ["enable_", "geqo", "jit", "tcp_"];
const FAMILY_ENDS: [&str; 2] = ["_cost", "_timeout"];

/// Extensions whose settings show plans, row counts or variables, even before they are loaded.
const CLOSED_PREFIXES: [&str; 4] = ["auto_explain.", "pgaudit.", "plpgsql.", "xds."];

/// They change how text is parsed, so they keep these values.
pub(crate) const FIXED_SETTINGS: [(&str, &str); 4] = [
    ("array_nulls", "on"),
    ("backslash_quote", "safe_encoding"),
    ("standard_conforming_strings", "on"),
    ("transform_null_equals", "off"),
];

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
    if let Some(fixed) = fixed_value(&name) {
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
    if let Some(attribute) = attribute_in(&name) {
        return attribute::check(environment, attribute, value.is_none()).map(|()| None);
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
        (Some(Setting::UserId), Some(user)) if environment.has_token => {
            (user == rights.identity.user).then_some(()).ok_or_else(held_by_token)?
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
            let hint = "There are xds.attribute.NAME, xds.context, xds.generateonly, xds.sysadmin_mode, xds.token and \
                        xds.user_id.";
            return Err(Refusal::new("42704", format!("unrecognized configuration parameter \"{name}\"")).hint(hint));
        }
        (None, _) if rights.is_administrator() || is_open_to_all(&rights.rules.catalog, &name) => {}
        (None, _) => return Err(not_listed(&format!("\"{name}\""))),
    }
    Ok(None)
}

pub(super) fn fixed_value(name: &str) -> Option<&'static str> {
    FIXED_SETTINGS.iter().find(|(fixed, _)| fixed.eq_ignore_ascii_case(name)).map(|(_, value)| *value)
}

fn is_in_family(name: &str) -> bool {
    !name.contains('.')
        && (FAMILY_STARTS.iter().any(|start| name.starts_with(start))
            || FAMILY_ENDS.iter().any(|end| name.ends_with(end)))
}

/// Whether a client without any right can give the setting `name` a value of its choice.
pub(crate) fn is_open_to_all(catalog: &Catalog, name: &str) -> bool {
    let name = &name.to_ascii_lowercase();
    let is_closed = CLOSED_PREFIXES.iter().any(|prefix| name.starts_with(prefix))
        || catalog.server.reserved_settings.iter().any(|other| other == name);
    LISTED.split(' ').any(|listed| listed == name) || is_in_family(name) || name.contains('.') && !is_closed
}

fn not_listed(which: &str) -> Refusal {
    Refusal::denied(
        format!("permission denied to set parameter {which}"),
        "Only an administrator sets what is not on xds's list of settings.",
    )
}

/// `name`, evaluated once, if the client may set it. The proxy's own settings are tested after the statement.
pub(super) fn tested_name(environment: &Environment, name: Node) -> Node {
    let alias = "xds_name";
    let given = || build::column(&[], alias);
    let lower = || build::call("lower", vec![given()]);
    let is_one_of = |names: Vec<&str>| {
        let array = build::call("string_to_array", vec![build::text(&names.join(" ")), build::text(" ")]);
        build::operation(AExprKind::AexprOpAny, lower(), &["pg_catalog", "="], array)
    };
    let matches = |pattern: String| build::built_in(lower(), "~", build::text(&pattern));
    let listed =
        LISTED.split(' ').chain(Setting::ALL.map(Setting::name)).filter(|name| *name != Setting::ClientEncoding.name());
    let attributes: Vec<_> = environment.choosable_attributes().map(|name| setting_of(name)).collect();
    let listed = listed.map(|name| -> &str { name }).chain(attributes.iter().map(String::as_str));
    let family = matches(format!("^({})[^.]*$|^[^.]*({})$", FAMILY_STARTS.join("|"), FAMILY_ENDS.join("|")));
    let closed = [
        matches(format!("^({})", CLOSED_PREFIXES.join("|").replace('.', "[.]"))),
        is_one_of(environment.rights.rules.catalog.server.reserved_settings.iter().map(String::as_str).collect()),
    ];
    // A default or a function may read the user's name before the statement has set it back.
    let forges = environment.require_naming_users().err().map(|refusal| {
        (is_one_of(vec![ROLE, Setting::UserId.name()]), build::case(vec![(refusal.raised(), build::null())], None))
    });
    let dotted = build::all([matches("[.]".into()), build::not(build::any(closed))]);
    let allowed = build::any([is_one_of(listed.collect()), family, dotted]);
    let role = (is_one_of(vec![ROLE]), build::text(Setting::UserId.name()));
    let refused = (not_listed("of that name").raised(), build::null());
    let tested = build::case(forges.into_iter().chain([(allowed, given()), role, refused]).collect(), None);
    let once =
        build::offset_zero(build::select(vec![build::target(build::as_text(name), alias)], Vec::new(), Vec::new()));
    build::sublink(
        SubLinkType::ExprSublink,
        build::select(
            vec![build::target(tested, "")],
            vec![build::subselect(once, build::alias(alias), false)],
            Vec::new(),
        ),
    )
}
