//! Advice on alternatives, and on policies that find their tables by themselves.

use std::collections::BTreeMap;

use super::{Findings, People};
use crate::access::Shape;
use crate::policy::{Context, Diagnostic, closest};
use crate::review::Survey;

/// A slip in the name takes a policy out of its set.
pub fn lone_alternatives(survey: &Survey, _: &People) -> Findings {
    let mut sets = BTreeMap::<&str, Vec<_>>::new();
    for (name, set) in survey.model.policies.iter().filter_map(|(name, it)| Some((name, it.alternatives.as_ref()?))) {
        sets.entry(set).or_default().push((name, &set.place));
    }
    let findings = sets.iter().filter_map(|(&set, members)| {
        let [(name, place)] = members[..] else { return None };
        let warning = Diagnostic::warning(format!("`{name}` is the only policy with `alternatives: {set}`")).at(place);
        let others = sets.keys().copied().filter(|other| *other != set);
        Some((name.clone(), warning.help("give the others the same name, or remove the key").suggest(set, others)))
    });
    findings.collect()
}

/// Any other policy that a client switches on only takes rows away.
pub fn chosen_alternatives(survey: &Survey, _: &People) -> Findings {
    let enabled = survey.model.policies.iter().filter(|(_, policy)| policy.enabled);
    let findings = enabled.filter_map(|(name, policy)| {
        let (Context::ContextString(context), Some(set)) = (&policy.context, &policy.alternatives) else { return None };
        let (context, place) = (&context.value, &set.place);
        let message = format!("a client that sets `xds.context` to `{context}` gains the rows of `{name}`");
        let help = "pin the context of each user who must not, or let a role bring this alternative";
        Some((name.clone(), Diagnostic::warning(message).at(place).help(help)))
    });
    findings.collect()
}

/// It is no error, since the tables may be yet to come.
pub fn missing_columns(survey: &Survey, _: &People) -> Findings {
    let Some(catalog) = survey.catalog() else { return Vec::new() };
    let idle = survey.constrained.iter().filter(|(_, tables)| tables.is_empty());
    let findings = idle.filter_map(|(&name, _)| {
        let column = survey.model.policies.get(name)?.tables_with_column.as_ref()?;
        let known = catalog.relations().filter(|table| !table.is_system()).flat_map(|table| &table.columns);
        let help = match closest(column, known.map(|column| column.name.as_str())) {
            Some(meant) => format!("did you mean `{meant}`?"),
            None => "it will cover each table that gets the column".into(),
        };
        let message = format!("no table has the column `{}`, so `{name}` filters nothing", column.value);
        Some((name.to_owned(), Diagnostic::warning(message).at(&column.place).help(help)))
    });
    findings.collect()
}

pub fn closed_tables(survey: &Survey, _: &People) -> Findings {
    let Some(rules) = survey.rules else { return Vec::new() };
    let findings = rules.constraints().filter_map(|constraint| {
        let Shape::Undecided(cause) = &constraint.shape else { return None };
        let (name, table) = (&constraint.policy, &rules.catalog.relation(constraint.table)?.name);
        let warning = Diagnostic::warning(format!("`{table}` is closed to the subjects of `{name}`: {cause}"));
        let help = "a table under the policy's `constrained_tables` has the relation stated there, and no other key";
        Some(((table, name), warning.at(&survey.model.policies.get(name)?.about.place).help(help)))
    });
    BTreeMap::from_iter(findings).into_iter().map(|((table, _), warning)| (table.to_string(), warning)).collect()
}
