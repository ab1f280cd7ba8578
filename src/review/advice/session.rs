//! Advice on SQL whose result depends on the connection: on its settings, or on the service account.

use std::collections::HashMap;
use std::sync::Arc;

use serde_json::Value;

use super::{Findings, People};
use crate::access::{Dependencies, Rules, Subject, table_named};
use crate::catalog::Catalog;
use crate::catalog::types::{DATE, TIMESTAMP};
use crate::policy::{Diagnostic, Model, Place, Sql};
use crate::review::Survey;
use crate::review::outline::sql_of;
use crate::rewrite::{Probe, is_open_to_all, probes};
use crate::sql::ast::SqlValueFunctionOp as Op;
use crate::sql::fields::{items, number, serialized, text, walk, words};
use crate::sql::{Node, Uses, parse_statement};

/// The SQL of the policy files that filters or checks, each with its kind and the name of what it belongs to.
fn rules(model: &Model) -> Vec<(&'static str, String, &Sql)> {
    let mut all = Vec::new();
    for (name, policy) in model.policies.iter().filter(|(_, policy)| policy.enabled) {
        all.extend(sql_of(policy).map(|sql| ("the policy", name.clone(), sql)));
    }
    all.extend(model.constructs.iter().map(|(name, it)| ("the construct", name.clone(), &it.query)));
    for (name, table) in &model.tables {
        let (rules, masks) = (&table.aos_validate, table.fields.values().map(|field| &field.mask));
        let conditions = [&rules.read, &rules.insert, &rules.update, &rules.delete].into_iter().chain(masks).flatten();
        all.extend(conditions.chain(model.field_conditions(name)).map(|sql| ("a rule on", name.to_string(), sql)));
    }
    all
}

/// Each view, and each of `rules`, in which something is the cause.
fn findings(
    survey: &Survey,
    rules: Vec<(&str, String, &Sql)>,
    cause: impl Fn(&Node) -> Option<&'static str>,
    ending: &str,
    help: &str,
) -> Findings {
    let finding = |kind: &str, name: String, tree: &Node, place: Option<&Place>| {
        let warning = Diagnostic::warning(format!("{kind} `{name}` uses {}, {ending}", cause(tree)?)).help(help);
        Some((name, Diagnostic { place: place.cloned(), ..warning }))
    };
    let views = survey.catalog().into_iter().flat_map(|catalog| catalog.relations());
    let views = views.filter_map(|it| Some((it, parse_statement(&it.view.as_ref()?.definition).ok()?)));
    let mut found: Vec<_> =
        views.filter_map(|(it, query)| finding("the view", it.name.to_string(), &query, None)).collect();
    found.sort_by(|a, b| a.0.cmp(&b.0));
    found.extend(rules.into_iter().filter_map(|(kind, name, sql)| finding(kind, name, &sql.tree, Some(&sql.place))));
    found
}

pub fn current_user(survey: &Survey, _: &People) -> Findings {
    let cause = |tree: &Node| {
        first(&serialized(tree), |kind, node| match (value_function(kind, node), function(kind, node)) {
            (Some(Op::SvfopCurrentUser | Op::SvfopCurrentRole | Op::SvfopUser), _) => Some("`current_user`"),
            (Some(Op::SvfopSessionUser), _) | (_, "session_user") => Some("`session_user`"),
            (_, "current_user" | "getpgusername") => Some("`current_user`"),
            (_, "pg_has_role") if items(node, "args").len() == 2 => Some("`pg_has_role` of `current_user`"),
            _ => None,
        })
    };
    let help = "in the policy files the person is `xds.user_id()`; turn a view's condition into a policy";
    findings(survey, rules(survey.model), cause, "which is the service account", help)
}

pub fn formats(survey: &Survey, _: &People) -> Findings {
    let Some(rules) = survey.rules else { return Vec::new() };
    let finding = |probe: Probe| {
        let names = Vec::from_iter(probe.formats).join(", ");
        let subject = match &probe.subject {
            Subject::Policy(name) => name.clone(),
            Subject::Table(name) => name.to_string(),
            _ => return None,
        };
        let warning = Diagnostic::warning(format!("a rule of `{subject}` depends on {names}")).at(&probe.source.place);
        let help = "a client with another value than the database's is refused; use `to_char` or `extract`, not a cast to text";
        Some((subject, warning.help(help)))
    };
    let all = probes(&Arc::new(Rules::clone(rules)), survey.model);
    all.into_iter().filter(|probe| !probe.formats.is_empty()).filter_map(finding).collect()
}

/// `SET app.tenant = 2` is all that it takes to get the rows of a rule that trusts `current_setting('app.tenant')`.
pub fn trusted_settings(survey: &Survey, _: &People) -> Findings {
    let (model, empty) = (survey.model, Catalog::default());
    let catalog = survey.catalog().unwrap_or(&empty);
    let of_files = || Arc::new(Dependencies::new(model, catalog, &HashMap::new()));
    let dependencies = survey.rules.map_or_else(of_files, |rules| rules.dependencies.clone());
    let findings = dependencies.iter().filter_map(|(subject, reading)| {
        let (kind, name, about) = match subject {
            Subject::Policy(name) => ("the policy", name.clone(), &model.policies.get(name)?.about),
            Subject::Table(name) => ("a rule on", name.to_string(), &model.tables.get(name)?.about),
            _ => return None,
        };
        let open: Vec<_> =
            reading.settings.iter().map(String::as_str).filter(|it| is_open_to_all(catalog, it)).collect();
        let message = format!("{kind} `{name}` trusts `{}`, which any client can set", open.join("`, `"));
        let help = "declare an attribute with `set_by` and read `xds.attribute('name')`, unless the setting only \
                    chooses among rows that the user may have";
        (!open.is_empty()).then(|| (name, Diagnostic::warning(message).at(&about.place).help(help)))
    });
    findings.collect()
}

/// The SQL of the policy files is pinned to the database's time zone. That of a view is not.
pub fn time_zone(survey: &Survey, _: &People) -> Findings {
    let cause = |tree: &Node| {
        let serialized = serialized(tree);
        first(&serialized, |kind, node| match (kind, value_function(kind, node), function(kind, node)) {
            (_, Some(Op::SvfopCurrentDate), _) => Some("`current_date`"),
            (_, Some(Op::SvfopCurrentTime | Op::SvfopCurrentTimeN | Op::SvfopLocaltime | Op::SvfopLocaltimeN), _) => {
                Some("the time of day")
            }
            (_, Some(Op::SvfopLocaltimestamp | Op::SvfopLocaltimestampN), _) => Some("`localtimestamp`"),
            ("sval", ..) if matches!(text(node, "sval"), "today" | "tomorrow" | "yesterday") => Some("a day by name"),
            ("TypeCast", ..) => {
                let target = node.get("type_name").and_then(|name| words(name, "names").pop());
                (target != Some("timestamptz") && node.get("arg").is_some_and(is_present))
                    .then_some("a cast of the present")
            }
            (_, _, "date" | "date_part" | "date_trunc" | "extract" | "to_char") => {
                let arguments = items(node, "args");
                (arguments.len() < 3 && arguments.iter().any(is_present)).then_some("a part of the present")
            }
            ("AExpr", ..) => {
                let (left, right) = (node.get("lexpr")?, node.get("rexpr")?);
                let meets = |a, b| {
                    operands(a).iter().any(is_present) && operands(b).iter().any(|it| is_local(survey, tree, it))
                };
                (meets(left, right) || meets(right, left)).then_some("the present beside a column without a time zone")
            }
            _ => None,
        })
    };
    let help = "a client can move its day by a week; name the zone, as in `(now() AT TIME ZONE 'UTC')::date`";
    findings(survey, Vec::new(), cause, "which follows the client's time zone", help)
}

fn first(tree: &Value, cause: impl Fn(&str, &Value) -> Option<&'static str>) -> Option<&'static str> {
    let mut found = None;
    walk(tree, &mut |kind, node| {
        found = found.or_else(|| node.as_object().and_then(|_| cause(kind, node)));
        found.is_none()
    });
    found
}

fn value_function(kind: &str, node: &Value) -> Option<Op> {
    Op::try_from(number(Some(node).filter(|_| kind == "SqlvalueFunction")?, "op")?).ok()
}

fn function<'a>(kind: &str, node: &'a Value) -> &'a str {
    if kind == "FuncCall" { words(node, "funcname").pop().unwrap_or_default() } else { "" }
}

/// The two bounds of BETWEEN, or the one operand of anything else.
fn operands(value: &Value) -> &[Value] {
    value.pointer("/node/List").map_or(std::slice::from_ref(value), |list| items(list, "items"))
}

/// Whether `value` is the present as a `timestamptz`, or that moved by an interval.
fn is_present(value: &Value) -> bool {
    let Some((kind, node)) = value.get("node").and_then(Value::as_object).and_then(|it| it.iter().next()) else {
        return false;
    };
    matches!(value_function(kind, node), Some(Op::SvfopCurrentTimestamp | Op::SvfopCurrentTimestampN))
        || matches!(function(kind, node), "now" | "statement_timestamp" | "transaction_timestamp" | "clock_timestamp")
        || kind == "AExpr"
            && matches!(words(node, "name")[..], ["+" | "-"])
            && node.get("lexpr").is_some_and(is_present)
}

/// Whether `value` names a date or timestamp column of one of the tables in `tree`.
fn is_local(survey: &Survey, tree: &Node, value: &Value) -> bool {
    let column = value.pointer("/node/ColumnRef").and_then(|column| words(column, "fields").pop());
    let Some((catalog, column)) = survey.catalog().zip(column) else { return false };
    let used = Uses::of(tree).tables;
    let columns = used.iter().filter_map(|used| catalog.table(&table_named(used, Some(catalog)))?.column(column));
    columns.into_iter().any(|column| [DATE, TIMESTAMP].contains(&catalog.base(column.type_oid)))
}
