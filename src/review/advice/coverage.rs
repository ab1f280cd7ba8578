//! Advice on whom the policies hold back, and whom they do not.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::{Findings, People};
use crate::access::{Command, table_named};
use crate::policy::{Diagnostic, Policy, TableName};
use crate::review::outline::{audience, nodes, sql_of};
use crate::review::survey::TableId;
use crate::review::{Holding, Survey};
use crate::sql::{Uses, parse_statement};

pub fn unfiltered_readers(survey: &Survey, people: &People) -> Findings {
    let mut found = Vec::new();
    for (id, table) in survey.tables.iter().enumerate() {
        let policies = || table.policies.iter().filter(|(_, policy)| Command::Select.is_in(policy.operation));
        // A partition has the findings of its parent.
        let own = survey.rules.zip(table.relation).map_or(&[][..], |(rules, it)| rules.constraints_on(it.oid));
        let named = |(name, policy): &&(&str, &'_ Policy)| {
            own.iter().any(|it| it.policy == *name) || nodes(policy).iter().any(|node| node.table.value == table.name)
        };
        let Some((first, policy)) = policies().find(named) else { continue };
        let mut readers = people.readers(id);
        policies().for_each(|(name, _)| people.remove_bound(&mut readers, name));
        if let Some(readers) = people.describe(&readers) {
            let message =
                format!("{readers} can read every row of `{}`, which `{first}` filters for others", table.text);
            let help = "give them a policy on it, pin their context, or take the right to read it away";
            found.push((table.text.clone(), Diagnostic::warning(message).at(&policy.about.place).help(help)));
        }
    }
    found
}

pub fn writable_trusted_tables(survey: &Survey, people: &People) -> Findings {
    let mut found = Vec::new();
    for (name, policy) in survey.model.policies.iter().filter(|(_, policy)| policy.enabled) {
        for trusted in trusted_tables(survey, policy) {
            let Some((id, table)) = survey.id(&trusted).zip(survey.table(&trusted)) else { continue };
            let mut writers = people.subjects(name);
            writers.intersect_with(&people.writers(id));
            let guards = table.policies.iter().filter(|(_, it)| Command::WRITES.iter().all(|w| w.is_in(it.operation)));
            guards.for_each(|(guard, _)| people.remove_bound(&mut writers, guard));
            if let Some(writers) = people.describe(&writers) {
                let message = format!("`{name}` trusts `{trusted}`, which its own subjects can write: {writers}");
                let help = "they can give themselves more rows; take the right away, or put a policy on those writes";
                found.push((trusted.to_string(), Diagnostic::warning(message).at(&policy.about.place).help(help)));
            }
        }
    }
    found
}

/// The tables whose rows decide what the policy permits, and that it does not filter itself.
fn trusted_tables(survey: &Survey, policy: &Policy) -> BTreeSet<TableName> {
    let tree = nodes(policy);
    let mut open: Vec<_> = sql_of(policy).flat_map(|sql| Uses::of(&sql.tree).tables).collect();
    let (mut found, mut constructs) = (BTreeSet::new(), BTreeSet::new());
    while let Some(used) = open.pop() {
        if let Some(construct) = survey.model.constructs.get(&used.name).filter(|_| used.schema.is_none()) {
            if constructs.insert(used.name) {
                open.extend(Uses::of(&construct.query.tree).tables);
            }
            continue;
        }
        let name = table_named(&used, survey.catalog());
        let view = survey.catalog().and_then(|catalog| catalog.table(&name)?.view.as_ref());
        if found.insert(name) {
            let query = view.and_then(|view| parse_statement(&view.definition).ok());
            open.extend(query.iter().flat_map(|query| Uses::of(query).tables));
        }
    }
    found.extend(tree.iter().filter(|node| node.has_children).map(|node| node.table.value.clone()));
    found.retain(|name| !tree.iter().any(|node| node.constrained && node.table.value == *name));
    found
}

pub fn policies_for_nobody(survey: &Survey, people: &People) -> Findings {
    let idle = survey.model.policies.iter().filter(|(name, it)| it.enabled && people.subjects(name).is_clear());
    let finding = |(name, policy): (&String, &Policy)| {
        let warning = Diagnostic::warning(format!("`{name}` applies to nobody")).at(&policy.about.place);
        (name.clone(), warning.help(format!("it is for {}, and no such user can be filtered", audience(policy))))
    };
    idle.map(finding).collect()
}

/// A second role is expected to add rows. With policies on the same table, it takes some away.
pub fn intersecting_roles(survey: &Survey, people: &People) -> Findings {
    let mut brought = HashMap::<&str, BTreeMap<TableId, BTreeSet<&str>>>::new();
    for role in people.groups.iter().flat_map(|group| &group.roles).collect::<BTreeSet<_>>() {
        let (roles, tables) = (Holding::of_role(survey, role).roles, brought.entry(role).or_default());
        for policy in roles.keys().filter_map(|role| survey.brought.get(role)).flatten() {
            for &table in survey.constrained.get(policy).into_iter().flatten() {
                tables.entry(table).or_default().insert(policy);
            }
        }
    }
    let overlap = |[a, b]: [&Policy; 2]| {
        let are_alternatives = a.alternatives.is_some() && a.alternatives.as_deref() == b.alternatives.as_deref();
        !are_alternatives && Command::ALL.iter().any(|it| it.is_in(a.operation) && it.is_in(b.operation))
    };
    let (mut found, mut seen) = (BTreeMap::new(), BTreeSet::new());
    for group in &people.groups {
        let roles: Vec<_> = group.roles.iter().filter_map(|role| brought.get_key_value(role.as_str())).collect();
        let pairs = roles.iter().enumerate().flat_map(|(n, a)| roles.iter().skip(n + 1).map(move |b| (a, b)));
        for ((a, of_a), (b, of_b)) in pairs.filter(|((a, _), (b, _))| seen.insert((*a, *b))) {
            for (id, ours, theirs) in of_a.iter().filter_map(|(id, ours)| Some((*id, ours, of_b.get(id)?))) {
                let Some(table) = survey.tables.get(id).filter(|_| !found.contains_key(&id)) else { continue };
                let only = |own: &BTreeSet<&str>, other| -> Vec<_> {
                    own.difference(other).filter_map(|name| survey.model.policies.get_key_value(*name)).collect()
                };
                let (ours, theirs) = (only(ours, theirs), only(theirs, ours));
                let mut pairs = ours.iter().flat_map(|p| theirs.iter().map(move |q| (p, q)));
                let Some(((p, first), (q, second))) = pairs.find(|((_, p), (_, q))| overlap([p, q])) else { continue };
                let user = group.names.first().map_or("", String::as_str);
                let message =
                    format!("{user} holds `{a}` and `{b}`, and gets only the rows of `{}` that both allow", table.text);
                let help =
                    format!("`{p}` and `{q}` combine with AND; for either's rows, give both the same `alternatives`");
                let warning = Diagnostic::warning(message).at(&first.about.place).help(help);
                found.insert(id, (table.text.clone(), warning.related(&second.about.place, "the other policy")));
            }
        }
    }
    found.into_values().collect()
}
