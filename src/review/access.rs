//! What someone may do, and who reaches a table or an entry point, with the paths that give it.

use std::collections::BTreeMap;

use super::holding::{Held, Holds};
use super::outline::{normal, search};
use super::survey::{Table, TableId, effective, via};
use super::{Holding, Listing, Survey, children};
use crate::access::Command;
use crate::policy::{AosAuthorization, FieldGrant, FieldName, Level, Policy, TableName, TablePattern, UserLicense};
use crate::sql::identifier;

const COLUMNS: &[&str] = &["kind", "name", "level", "path", "note"];
const IF_FILTERED: &str = "only where a policy filters it";

/// One way in which something is held.
#[derive(Clone)]
pub(super) struct Line {
    pub kind: &'static str,
    pub name: String,
    pub level: String,
    pub path: String,
    pub note: String,
}

impl Line {
    fn new(kind: &'static str, name: impl Into<String>, level: impl Into<String>, path: impl Into<String>) -> Self {
        Self { kind, name: name.into(), level: level.into(), path: path.into(), note: String::new() }
    }

    fn note(self, note: impl Into<String>) -> Self {
        Self { note: note.into(), ..self }
    }
}

fn joined(notes: impl IntoIterator<Item = String>) -> String {
    Vec::from_iter(notes.into_iter().filter(|note| !note.is_empty())).join("; ")
}

fn listing(lines: impl IntoIterator<Item = Line>) -> Listing {
    let rows = lines.into_iter().map(|line| vec![line.kind.into(), line.name, line.level, line.path, line.note]);
    Listing { name: "access", columns: COLUMNS, rows: rows.collect() }
}

/// All that `holding` gives. `with_open` adds the tables that need no grant.
pub fn of(survey: &Survey, holding: &Holding, with_open: bool) -> Listing {
    let with_open = with_open && holding.administrator.is_none();
    let mut lines = lines(survey, holding, with_open);
    let default = survey.model.default_aos_authorization;
    if with_open && survey.rules.is_none() && default != AosAuthorization::CreateReadUpdateDelete {
        let path = format!("default_aos_authorization: {default:?}");
        let place = lines.iter().rposition(|line| line.kind == "table").map_or(0, |last| last + 1);
        lines.insert(place, Line::new("table", "any other", effective(default, Level::NoAccess), path));
    }
    let user = holding.user.as_ref().and_then(|user| survey.model.users.get(user));
    let attributes = user.into_iter().flat_map(|user| &user.attributes);
    lines.extend(
        attributes.map(|(name, value)| Line::new("attribute", name, "", "the user's entry").note(value.text())),
    );
    listing(lines)
}

pub(super) fn lines(survey: &Survey, holding: &Holding, with_open: bool) -> Vec<Line> {
    let mut lines = match &holding.administrator {
        Some(path) => vec![Line::new("table", "all", "Delete", path).note("neither filtered nor checked")],
        None => [table_lines(survey, holding, with_open, None), other_grants(survey, holding)].concat(),
    };
    for (name, cause) in &holding.policies {
        let Some(policy) = survey.model.policies.get(*name) else { continue };
        let line = Line::new("policy", *name, format!("{:?}", policy.operation), &cause.path);
        lines.push(line.note(policy_note(survey, name, policy)));
    }
    for (name, attribute) in &survey.model.attributes {
        let paths = attribute.set_by.iter().filter_map(|role| holding.roles.get(role.as_str()));
        lines.extend(paths.map(|path| Line::new("may set attribute", name, "", path)));
    }
    for (role, rule) in &holding.withheld {
        lines.push(Line::new("withheld role", role, "NoAccess", "").note(format!("it would break {rule}")));
    }
    let (license, _, path) = holding.license(survey);
    lines.extend((license > UserLicense::None).then(|| Line::new("user licence", format!("{license:?}"), "", path)));
    lines
}

fn policy_note(survey: &Survey, name: &str, policy: &Policy) -> String {
    let tables = survey.constrained.get(name).into_iter().flatten().filter_map(|&id| survey.tables.get(id));
    let mut tables: Vec<_> = tables.map(|table| table.text.clone()).collect();
    tables.extend(search(policy).filter(|_| survey.rules.is_none() || tables.is_empty()));
    let set = policy.alternatives.as_ref().map(|set| format!("one of the alternatives {}", set.value));
    let new_rows = policy.new_rows.as_ref().map(|_| "new rows have a test of their own".into());
    joined([format!("on {}", tables.join(", "))].into_iter().chain(set).chain(new_rows))
}

fn table_lines(survey: &Survey, holding: &Holding, with_open: bool, only: Option<TableId>) -> Vec<Line> {
    let mut ways = BTreeMap::<TableId, Vec<_>>::new();
    for held in &holding.privileges {
        let grants = survey.grants.get(held.privilege).into_iter().flatten();
        for grant in grants.filter(|grant| only.is_none_or(|only| only == grant.table)) {
            ways.entry(grant.table).or_default().push((held, grant));
        }
    }
    for id in only.map_or(0..survey.tables.len(), |only| only..only + 1).filter(|_| with_open) {
        ways.entry(id).or_default();
    }
    let mut lines = Vec::new();
    for (id, table, ways) in ways.into_iter().filter_map(|(id, ways)| Some((id, survey.tables.get(id)?, ways))) {
        let holds = |held: &Held| holding.holds(survey, held.privilege, table);
        let (ways, void): (Vec<_>, Vec<_>) = ways.into_iter().partition(|(held, _)| holds(held) != Holds::No);
        let first = lines.len();
        // A lower grant still counts while a higher one waits for a policy.
        let certain = ways.iter().filter(|(held, _)| holds(held) == Holds::Yes);
        let highest = certain.map(|(_, grant)| grant.level).max().unwrap_or_default();
        let needs_no_grant = table.is_open_to(Command::Select) && table.effective(highest) != highest.name();
        if with_open && needs_no_grant {
            let path = format!("aos_authorization: {:?}", table.authorization);
            lines.push(Line::new("table", &table.text, table.effective(highest), path).note(view_note(table, false)));
        }
        // A user also has what needs no grant, which no role caps.
        let shown =
            |level: Level| if with_open || table.closed.is_some() { table.effective(level) } else { level.name() };
        let caps = |held: &Held, level: Level| {
            let left = ["past", "current", "future"].into_iter().zip(held.caps.0.map(|cap| shown(cap.min(level))));
            let capped = left.filter(|(_, left)| table.has_valid_time && *left != shown(level));
            capped.map(|(period, left)| format!("{period} rows {left}")).collect::<Vec<_>>().join(", ")
        };
        // A lower grant still counts where periods cap the highest.
        let is_capped = ways.iter().any(|(held, grant)| !caps(held, grant.level).is_empty());
        for (held, grant) in ways.iter().filter(|(_, grant)| grant.level >= highest || is_capped) {
            let line = Line::new("table", &table.text, shown(grant.level), format!("{}{}", held.path, grant.via));
            let condition = if holds(held) == Holds::IfFiltered { IF_FILTERED } else { "" };
            let note = || joined([caps(held, grant.level), condition.into(), view_note(table, true).into()]);
            lines.push(line.note(table.closed.clone().unwrap_or_else(note)));
        }
        if let Some(reaching) = lines.get_mut(first..).filter(|it| !it.is_empty() && table.closed.is_none()) {
            let effects = children::effects(survey, holding, id);
            reaching.iter_mut().for_each(|line| line.note = joined([&line.note].into_iter().chain(&effects).cloned()));
        }
        for (held, grant) in void.iter().filter(|(_, grant)| grant.level > highest) {
            let line = Line::new("table", &table.text, Level::NoAccess.name(), format!("{}{}", held.path, grant.via));
            lines.push(line.note(format!("{} requires a policy, and none filters it", grant.level.name())));
        }
    }
    lines
}

fn view_note(table: &Table, is_granted: bool) -> &'static str {
    match table.relation.is_some_and(|relation| relation.view.is_some()) {
        _ if table.is_trusted => "a trusted view; it reads its tables unfiltered",
        true if !is_granted => "a view; its tables decide",
        _ => "",
    }
}

/// A grant on a field, with what limits it.
fn field_line(survey: &Survey, holding: &Holding, held: &Held, field: &FieldName, grant: &FieldGrant) -> Line {
    let declared = survey.model.tables.get(&field.table).and_then(|table| table.fields.get(&field.column));
    let holds = survey.table(&field.table).map(|table| holding.holds(survey, held.privilege, table));
    let void = (holds == Some(Holds::No)).then(|| "it requires a policy, and none filters the table".into());
    let off = declared.and_then(|field| survey.keys.why_off(field.configuration_key.as_ref())).or(void);
    let limits = [
        grant.condition.as_ref().map(|condition| format!("where {}", normal(condition))),
        (!grant.read).then(|| "without reading".into()),
        (holds == Some(Holds::IfFiltered)).then(|| IF_FILTERED.into()),
    ];
    let (name, level) = (
        format!("{}.{}", field.table, identifier(&field.column)),
        off.as_ref().map_or(grant.level, |_| Level::NoAccess),
    );
    Line::new("field", name, level.name(), &held.path).note(off.unwrap_or_else(|| joined(limits.into_iter().flatten())))
}

/// All but tables and policies, each with the paths that give its highest level.
fn other_grants(survey: &Survey, holding: &Holding) -> Vec<Line> {
    const KINDS: [&str; 6] = ["schema", "field", "entry point", "server method", "code permission", "run as"];
    let mut found = BTreeMap::<_, Vec<(Option<Level>, Line)>>::new();
    let mut keep = |level: Option<Level>, line: Line| {
        let ways = found.entry((KINDS.iter().position(|own| *own == line.kind), line.name.clone())).or_default();
        ways.extend((level != Some(Level::NoAccess)).then_some((level, line)));
    };
    for held @ Held { privilege: name, path, .. } in &holding.privileges {
        let Some(privilege) = survey.model.privileges.get(*name) else { continue };
        for (pattern, level) in &privilege.tables {
            if let TablePattern::Schema(schema) = &pattern.value {
                let line = Line::new("schema", identifier(schema), level.name(), path);
                keep(Some(*level), line.note(if privilege.require_policy { IF_FILTERED } else { "" }));
            }
        }
        for (field, level) in &privilege.fields {
            let grant = FieldGrant { level: *level, condition: None, read: true };
            keep(Some(*level), field_line(survey, holding, held, field, &grant));
        }
        for (field, grant) in &privilege.limited_fields {
            keep(Some(grant.level), field_line(survey, holding, held, field, grant));
        }
        let mut add = |kind, name: String, level: Option<Level>, path: String, off: Option<String>| {
            let shown = level.map(|level| if off.is_some() { Level::NoAccess } else { level });
            keep(level, Line::new(kind, name, shown.map_or("", Level::name), path).note(off.unwrap_or_default()));
        };
        for (name, level) in &privilege.entry_points {
            let entry_point = survey.model.entry_points.get(&name.value);
            if let Some(off) = entry_point.and_then(|it| survey.keys.why_off(it.configuration_key.as_ref())) {
                add("entry point", name.value.clone(), Some(*level), format!("{path} > {}", name.value), Some(off));
            }
        }
        for opened in survey.opened_by(name) {
            let path = format!("{path}{}", via(&opened));
            opened
                .server_methods()
                .for_each(|method| add("server method", method.to_string(), None, path.clone(), None));
            add("entry point", opened.name.into(), Some(opened.level), path, None);
        }
        let methods = privilege.server_methods.iter().map(|method| ("server method", method.to_string()));
        let permissions = privilege.code_permissions.iter().map(|it| ("code permission", format!("{it:?}")));
        let roles = privilege.run_as.iter().map(|role| ("run as", role.value.clone()));
        methods.chain(permissions).chain(roles).for_each(|(kind, name)| add(kind, name, None, path.clone(), None));
    }
    let highest = |ways: Vec<(Option<Level>, Line)>| {
        // A grant with a note may not hold everywhere, and so hides no lower one.
        let top = ways.iter().filter(|(_, line)| line.note.is_empty()).map(|(level, _)| *level).max();
        ways.into_iter().filter(move |(level, _)| Some(*level) >= top).map(|(_, line)| line)
    };
    found.into_values().flat_map(highest).collect()
}

/// The roles and users that reach `name`, with the policies that they are subject to there.
pub fn to_table(survey: &Survey, name: &TableName) -> Listing {
    let Some((id, table)) = survey.id(name).zip(survey.table(name)) else { return listing([]) };
    reaching(survey, |holding, is_user| {
        let applied = table.policies.iter().filter_map(|(name, policy)| {
            let (cause, set) = (holding.policies.get(name)?, policy.alternatives.as_ref());
            let when = if cause.is_optional { format!(" {}", cause.path) } else { String::new() };
            Some(format!("policy {name}{when}{}", String::from_iter(set.map(|set| format!(" (one of {})", set.value)))))
        });
        let mut lines = table_lines(survey, holding, is_user, Some(id));
        for line in &mut lines {
            line.note = joined([line.note.clone()].into_iter().chain(applied.clone()));
        }
        lines
    })
}

pub fn to_entry_point(survey: &Survey, name: &str) -> Listing {
    reaching(survey, |holding, _| {
        other_grants(survey, holding)
            .into_iter()
            .filter(|line| line.kind == "entry point" && line.name == name)
            .collect()
    })
}

fn reaching(survey: &Survey, ways: impl Fn(&Holding, bool) -> Vec<Line>) -> Listing {
    let roles = survey.model.roles.keys().map(|role| ("role", role.clone(), Holding::of_role(survey, role)));
    let users = survey.users().map(|user| ("user", user.user.clone(), Holding::of_user(survey, &user)));
    listing(roles.chain(users).flat_map(|(kind, name, holding)| {
        let lines = match &holding.administrator {
            Some(path) => vec![Line::new(kind, "", "Delete", path).note("neither filtered nor checked")],
            None => ways(&holding, kind == "user"),
        };
        lines.into_iter().map(move |line| Line { kind, name: name.clone(), ..line })
    }))
}
