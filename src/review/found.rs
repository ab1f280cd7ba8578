//! The tables that a policy finds in the database by itself: by a column, or along foreign keys.

use std::collections::{BTreeMap, BTreeSet};

use super::Survey;
use super::outline::nodes;
use crate::access::{Constraint, Link, Shape};
use crate::catalog::{Catalog, Oid};
use crate::policy::{Policy, TableName};
use crate::sql::identifier;

pub struct Found<'a> {
    pub table: &'a TableName,
    pub constraint: &'a Constraint,
    /// Why the policy covers it, in words.
    pub how: String,
}

/// In the order of their names. Without a database there are none.
pub fn tables<'a>(survey: &Survey<'a>, name: &str, policy: &Policy) -> Vec<Found<'a>> {
    let searches = policy.follow_foreign_keys || policy.tables_with_column.is_some();
    let Some(rules) = survey.rules.filter(|_| searches) else { return Vec::new() };
    let stated = nodes(policy);
    let found = rules.constraints().filter(|constraint| constraint.policy == name).filter_map(|constraint| {
        let table = &rules.catalog.relation(constraint.table)?.name;
        let is_stated = stated.iter().any(|node| node.table.value == *table);
        (!is_stated).then(|| Found { table, constraint, how: how(&rules.catalog, constraint) })
    });
    let mut found: Vec<_> = found.collect();
    found.sort_by_key(|it| it.table);
    found
}

fn how(catalog: &Catalog, constraint: &Constraint) -> String {
    if let Shape::Undecided(cause) = &constraint.shape {
        return format!("closed: {cause}");
    }
    let keys = constraint.first_steps().filter_map(|step| {
        let Link::Keys { columns, .. } = &step.link else { return None };
        let columns = Vec::from_iter(columns.iter().map(|(own, _)| identifier(own))).join(", ");
        Some(format!("({columns}) to {}", catalog.relation(step.parent)?.name))
    });
    match Vec::from_iter(BTreeSet::from_iter(keys)) {
        keys if keys.is_empty() => "has the column".into(),
        keys => format!("by {}", keys.join(" and ")),
    }
}

/// What `xds check` prints of each such policy. A table with several keys stands once, under the first.
pub fn trees(survey: &Survey) -> Vec<String> {
    let Some(catalog) = survey.catalog() else { return Vec::new() };
    let mut lines = Vec::new();
    for (name, policy) in &survey.model.policies {
        let found = tables(survey, name, policy);
        if found.is_empty() {
            continue;
        }
        let mut below = BTreeMap::<Option<Oid>, Vec<(Oid, String)>>::new();
        let stated = nodes(policy).into_iter().filter_map(|node| catalog.table(node.table));
        below.insert(None, stated.map(|table| (table.oid, table.name.to_string())).collect());
        for Found { table, constraint, how } in &found {
            let parent = constraint.first_steps().next().map(|step| step.parent);
            below.entry(parent).or_default().push((constraint.table, format!("{table}, {how}")));
        }
        lines.push(format!("The policy {name} finds these tables:"));
        let mut take = |parent, depth| below.remove(&parent).into_iter().flatten().rev().map(move |it| (it, depth));
        let mut open: Vec<_> = take(None, 1).collect();
        while let Some(((table, line), depth)) = open.pop() {
            lines.push("  ".repeat(depth) + &line);
            open.extend(take(Some(table), depth + 1));
        }
    }
    lines
}
