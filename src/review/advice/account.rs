//! Advice on the service account.

use std::collections::{BTreeSet, HashSet};

use super::{Findings, People};
use crate::policy::Diagnostic;
use crate::review::Survey;
use crate::review::outline::nodes;
use crate::review::survey::read_by_policies;

pub fn superuser(survey: &Survey, _: &People) -> Findings {
    let server = survey.catalog().map(|catalog| &catalog.server).filter(|server| server.superuser);
    let findings = server.map(|server| {
        let warning = Diagnostic::warning(format!("the service account `{}` is a superuser", server.service_account));
        let help = "an administrator can then read files and run programs on the database's machine; \
                    use an account with only CONNECT, TEMPORARY, and grants on the schemas, tables and sequences";
        (server.service_account.clone(), warning.help(help))
    });
    findings.into_iter().collect()
}

/// A statement under a policy fails unless the account can read each table of that policy.
pub fn missing_grants(survey: &Survey, _: &People) -> Findings {
    let Some(catalog) = survey.catalog() else { return Vec::new() };
    let (account, unreadable) = (&catalog.server.service_account, HashSet::<_>::from_iter(&catalog.server.unreadable));
    let in_trees = survey.model.policies.values().flat_map(nodes).map(|node| node.table.value.clone());
    let steps = survey.rules.into_iter().flat_map(|rules| rules.constraints()).flat_map(|it| it.first_steps());
    let passed = steps.filter_map(|step| Some(catalog.relation(step.parent)?.name.clone()));
    let mut needed: BTreeSet<_> = in_trees.chain(passed).chain(read_by_policies(survey.model, Some(catalog))).collect();
    needed.retain(|name| catalog.table(name).is_some_and(|table| unreadable.contains(&table.oid)));
    let findings = needed.first().map(|first| {
        let others = if needed.len() > 1 { format!(" and {} more", needed.len() - 1) } else { String::new() };
        let message = format!("the service account `{account}` cannot read `{first}`{others} of the policies' tables");
        (account.clone(), Diagnostic::warning(message).help("GRANT SELECT on them to that account"))
    });
    findings.into_iter().collect()
}

/// A rule reads a table as the service account, or as the owner of a view or function, and may not see every row.
pub fn native_row_security(survey: &Survey, _: &People) -> Findings {
    let layerings = survey.rules.into_iter().flat_map(|rules| rules.dependencies.layerings(&rules.catalog));
    let findings = layerings.map(|layering| {
        let help = format!("to let it read every row: {}", layering.remedy());
        (layering.table.to_string(), Diagnostic::warning(layering.finding()).at(layering.place).help(help))
    });
    findings.collect()
}
