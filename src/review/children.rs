//! What the rules of a child table do to a statement on its parent, which reaches the child's rows too.

use std::cell::LazyCell;
use std::collections::BTreeMap;

use super::survey::{Table, TableId};
use super::{Holding, Survey};
use crate::access::{Condition, Test};
use crate::policy::{CodePermission, Level};
use crate::rewrite::needs_child;
use crate::sql::identifier;

/// A note for each way in which a child of the table `id` holds `holding` back more than the table itself does.
pub fn effects(survey: &Survey, holding: &Holding, id: TableId) -> Vec<String> {
    let Some(parent) = survey.tables.get(id).filter(|it| it.relation.is_some_and(|it| !it.children.is_empty())) else {
        return Vec::new();
    };
    let levels = LazyCell::new(|| holding.levels(survey));
    let level = |id, table: &Table| table.effective(levels.get(&id).copied().unwrap_or_default());
    let (mut notes, mut filtered) = (Vec::new(), BTreeMap::<_, Vec<_>>::new());
    for (own, child) in survey.family(id).into_iter().skip(1).filter_map(|id| Some((id, survey.tables.get(id)?))) {
        let name = &child.text;
        let is_stricter =
            child.authorization != parent.authorization && rank(level(own, child)) < rank(level(id, parent));
        if let Some(why) = child.closed.as_ref().filter(|_| parent.closed.is_none()) {
            notes.push(format!("refused without ONLY, since its child {name} is closed: {why}"));
        } else if is_stricter {
            notes.push(format!("{} without ONLY, because of its child {name}", level(own, child)));
        }
        let hidden = hidden_fields(survey, holding, child);
        for field in hidden.filter(|field| parent.relation.is_some_and(|it| it.column(field).is_some())) {
            notes.push(format!("refused without ONLY, since its child {name} hides the field {}", identifier(field)));
        }
        for (rule, condition) in own_rules(survey, holding, child) {
            let needs_child = survey.rules.zip(parent.relation).and_then(|(all, it)| needs_child(all, it, &condition));
            let refused = |what| format!("{what} without ONLY, since {rule} of its child {name} needs other columns");
            match needs_child {
                None => notes.push(refused("refused")),
                Some(true) => notes.push(refused("updates and deletes are refused")),
                Some(false) => {}
            }
            filtered.entry(rule).or_default().push(name.as_str());
        }
    }
    notes
        .extend(filtered.iter().map(|(rule, tables)| format!("{rule} on the rows of its child {}", tables.join(", "))));
    notes
}

/// The rules that name this very table, and that `holding` is subject to, each with its name.
fn own_rules<'a>(survey: &Survey<'a>, holding: &Holding, table: &Table<'a>) -> Vec<(String, Condition<'a>)> {
    let Some((rules, relation)) = survey.rules.zip(table.relation) else { return Vec::new() };
    let applying =
        rules.constraints_on(relation.oid).iter().filter(|it| holding.policies.contains_key(it.policy.as_str()));
    let policies = applying.map(|constraint| (format!("policy {}", constraint.policy), Test::Policy(constraint)));
    let mut privileges = holding.privileges.iter().filter_map(|held| survey.model.privileges.get(held.privilege));
    let is_exempt = privileges.any(|it| it.code_permissions.contains(&CodePermission::SkipAosValidation));
    let entry = survey.model.tables.get(&table.name).filter(|_| !is_exempt);
    let read = entry.and_then(|entry| entry.aos_validate.read.as_ref());
    let read = read.map(|condition| ("aos_validate read".into(), Test::Validation { key: "read", condition }));
    policies.chain(read).map(|(name, test)| (name, Condition { test, table: relation, only_in: Vec::new() })).collect()
}

/// `Read+Create` is no level, and ranks with what it has in common with all above it.
fn rank(effective: &str) -> Level {
    Level::ALL.into_iter().find(|level| level.name() == effective).unwrap_or(Level::Read)
}

/// The fields of the table's own entry that `holding` cannot read in every row.
fn hidden_fields<'a>(survey: &'a Survey, holding: &'a Holding, table: &'a Table) -> impl Iterator<Item = &'a String> {
    let is_granted = |column: &String| {
        let privileges = holding.privileges.iter().filter_map(|held| survey.model.privileges.get(held.privilege));
        let mut grants = privileges.flat_map(|privilege| &privilege.fields);
        grants.any(|(field, level)| field.table == table.name && field.column == *column && *level >= Level::Read)
    };
    let fields = survey.model.tables.get(&table.name).into_iter().flat_map(|entry| &entry.fields);
    let hidden = fields.filter(move |(column, field)| {
        field.aos_authorization && !is_granted(column)
            || survey.keys.why_off(field.configuration_key.as_ref()).is_some()
    });
    hidden.map(|(column, _)| column)
}
