//! Advice on the database around the constrained tables. Without a database there is none.

use std::collections::BTreeMap;

use super::{Findings, People};
use crate::access::{Link, Rules};
use crate::catalog::types::{DATE, TIMESTAMP};
use crate::catalog::{Catalog, ForeignKey, Oid, Relation, RelationKind};
use crate::policy::{Diagnostic, Policy, ValidTimeState};
use crate::review::Survey;
use crate::review::survey::Table;
use crate::sql::{fields, identifier};

/// The tables of the database. A partition is left out, since it repeats the keys and triggers of its parent.
fn tables<'s, 'a>(survey: &'s Survey<'a>) -> impl Iterator<Item = (&'s Table<'a>, &'a Relation)> {
    let is_partitioned =
        |&oid| survey.catalog().and_then(|it| it.relation(oid)).is_some_and(|it| it.kind == RelationKind::Partitioned);
    let relations = survey.tables.iter().filter_map(|table| Some((table, table.relation?)));
    relations.filter(move |(_, relation)| !relation.parents.iter().any(is_partitioned))
}

/// A table and the first policy on it.
pub type Constrained<'s, 'a> = (&'s Table<'a>, &'a str, &'a Policy);

pub fn constrained<'s, 'a>(survey: &'s Survey<'a>, oid: Oid) -> Option<Constrained<'s, 'a>> {
    let table = survey.table(&survey.catalog()?.relation(oid)?.name)?;
    table.policies.first().map(|(name, policy)| (table, *name, *policy))
}

pub fn unconstrained_children(survey: &Survey, _: &People) -> Findings {
    let findings = tables(survey).filter(|(table, _)| table.policies.is_empty()).filter_map(|(table, relation)| {
        let (parent, name, policy) =
            relation.foreign_keys.iter().find_map(|key| constrained(survey, key.referenced))?;
        let message = format!(
            "`{}` has no policy, and a foreign key to `{}`, which `{name}` constrains",
            table.text, parent.text
        );
        let help = "its rows can tell of hidden ones; add it to the policy's `constrained_tables`";
        Some((table.text.clone(), Diagnostic::warning(message).at(&policy.about.place).help(help)))
    });
    findings.collect()
}

pub fn unindexed_relations(survey: &Survey, _: &People) -> Findings {
    let Some(rules) = survey.rules else { return Vec::new() };
    let (catalog, mut found) = (&rules.catalog, BTreeMap::new());
    for constraint in rules.constraints() {
        let keys = constraint.followed().iter().map(|key| std::slice::from_ref(&key.step));
        for chain in constraint.chains.iter().map(Vec::as_slice).chain(keys) {
            let children = [constraint.table].into_iter().chain(chain.iter().map(|step| step.parent));
            for (child, step) in children.zip(chain) {
                let Some((child, parent)) = catalog.relation(child).zip(catalog.relation(step.parent)) else {
                    continue;
                };
                let (own, other): (Vec<_>, Vec<_>) = match &step.link {
                    Link::Keys { columns, .. } => columns.iter().cloned().unzip(),
                    Link::Condition(condition) => (columns_in(condition, child), columns_in(condition, parent)),
                };
                for (table, columns) in [(child, own), (parent, other)] {
                    if !columns.is_empty() && !is_indexed(catalog, table, &columns) {
                        let first = found.entry((&table.name, columns)).or_insert(&constraint.policy);
                        *first = (*first).min(&constraint.policy);
                    }
                }
            }
        }
    }
    let findings = found.into_iter().filter_map(|((table, columns), name)| {
        let columns = columns.iter().map(|column| identifier(column)).collect::<Vec<_>>().join(", ");
        let warning =
            Diagnostic::warning(format!("`{name}` relates `{table}` by ({columns}), with which no index starts"));
        let warning = warning.at(&survey.model.policies.get(name)?.about.place);
        Some((table.to_string(), warning.help(format!("CREATE INDEX ON {table} ({columns});"))))
    });
    findings.collect()
}

fn is_indexed(catalog: &Catalog, table: &Relation, columns: &[String]) -> bool {
    match table.kind {
        _ if table.indexed.iter().any(|first| columns.contains(first)) => true,
        RelationKind::Partitioned => {
            table.children.iter().filter_map(|&oid| catalog.relation(oid)).all(|it| is_indexed(catalog, it, columns))
        }
        RelationKind::Table | RelationKind::MaterializedView => false,
        _ => true,
    }
}

/// The columns of `table` that a relation's condition names, outside its sub-selects.
fn columns_in(condition: &crate::sql::Node, table: &Relation) -> Vec<String> {
    let (tree, mut found) = (fields::serialized(condition), Vec::new());
    fields::walk(&tree, &mut |kind, node| {
        if let ("ColumnRef", Some((column, qualifier))) = (kind, fields::words(node, "fields").split_last())
            && qualifier.last().is_none_or(|name| *name == table.name.name)
            && table.column(column).is_some()
            && !found.iter().any(|known| known == column)
        {
            found.push((*column).to_owned());
        }
        kind != "subselect"
    });
    found
}

pub fn cascades(survey: &Survey, _: &People) -> Findings {
    let Some(rules) = survey.rules else { return Vec::new() };
    let findings = tables(survey).flat_map(|(table, relation)| {
        let keys = relation.foreign_keys.iter().filter(|key| key.cascades);
        keys.filter_map(move |key| {
            let (name, policy) = table.policies.iter().find(|(name, _)| !follows(rules, name, relation, key))?;
            let (key, parent) = (&key.name, &rules.catalog.relation(key.referenced)?.name);
            let message = format!("a write to `{parent}` cascades through `{key}` to `{}`, past `{name}`", table.text);
            let help =
                "a cascade also changes rows that the user may not; restrict the key, or the writes to its parent";
            Some((table.text.clone(), Diagnostic::warning(message).at(&policy.about.place).help(help)))
        })
    });
    findings.collect()
}

/// Whether the policy leads along this very key to a table that it filters too. Then the children of a permitted row
/// are permitted.
fn follows(rules: &Rules, policy: &str, child: &Relation, key: &ForeignKey) -> bool {
    let constraint = |table| rules.constraints_on(table).iter().find(|constraint| constraint.policy == policy);
    // Of several followed keys, another may hide the child.
    let mut first_steps = constraint(child.oid).into_iter().flat_map(|it| &it.chains).filter_map(|chain| chain.first());
    let is_key = |link: &Link| match link {
        Link::Keys { columns, .. } => *columns == key.columns,
        Link::Condition(condition) => columns_in(condition, child).iter().eq(key.columns.iter().map(|(own, _)| own)),
    };
    constraint(key.referenced).is_some() && first_steps.any(|step| step.parent == key.referenced && is_key(&step.link))
}

pub fn overlapping_periods(survey: &Survey, _: &People) -> Findings {
    let findings = survey.model.tables.iter().filter_map(|(name, table)| {
        let catalog = survey.catalog()?;
        Some((name.to_string(), overlap(catalog, catalog.table(name)?, table.valid_time_state.as_ref()?)?))
    });
    findings.collect()
}

fn overlap(catalog: &Catalog, table: &Relation, state: &ValidTimeState) -> Option<Diagnostic> {
    let place = &state.key.first()?.place;
    let is_named = |column: &String| state.key.iter().chain([&state.from, &state.to]).any(|own| own.value == *column);
    let prevents = |columns: &Vec<String>| {
        columns.contains(&state.from) && columns.contains(&state.to) && columns.iter().all(is_named)
    };
    if table.exclusions.iter().any(prevents) {
        return None;
    }
    let range = match catalog.base(table.column(&state.from)?.type_oid) {
        DATE => "daterange",
        TIMESTAMP => "tsrange",
        _ => "tstzrange",
    };
    let keys: String = state.key.iter().map(|key| format!("{} WITH =, ", identifier(key))).collect();
    let (from, to) = (identifier(&state.from), identifier(&state.to));
    let warning = Diagnostic::warning(format!("nothing keeps the periods of `{}` from overlapping", table.name));
    Some(warning.at(place).help(format!(
        "CREATE EXTENSION IF NOT EXISTS btree_gist;\nALTER TABLE {} ADD EXCLUDE USING gist ({keys}{range}({from}, {to}, '[]') WITH &&);",
        table.name
    )))
}
