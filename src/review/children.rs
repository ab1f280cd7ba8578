//! What the rules of a child table do to a statement on its parent, which reaches the child's rows too.

use std::collections::{BTreeMap, BTreeSet};

use super::survey::{Table, TableId};
use super::{Holding, Survey};
use crate::policy::Level;
use crate::sql::identifier;

/// A note for each way in which a child of the table `id` holds `holding` back more than the table itself does.
pub fn effects(survey: &Survey, holding: &Holding, id: TableId) -> Vec<String> {
    let Some(parent) = survey.tables.get(id).filter(|it| it.relation.is_some_and(|it| !it.children.is_empty())) else {
        return Vec::new();
    };
    let levels = holding.levels(survey);
    let level = |id, table: &Table| table.effective(levels.get(&id).copied().unwrap_or_default());
    let (mut notes, mut policies) = (Vec::new(), BTreeMap::<_, BTreeSet<_>>::new());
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
        for (policy, _) in child.policies.iter().filter(|(it, _)| parent.policies.iter().all(|(own, _)| own != it)) {
            if holding.policies.contains_key(policy) {
                policies.entry(policy).or_default().insert(name.as_str());
            }
        }
    }
    let filtered = policies.into_iter().map(|(policy, tables)| (policy, Vec::from_iter(tables).join(", ")));
    notes.extend(filtered.map(|(policy, tables)| format!("policy {policy} on the rows of its child {tables}")));
    notes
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
