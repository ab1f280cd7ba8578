//! Advice on single declarations.

use std::collections::HashSet;

use chrono::TimeDelta;

use super::{Findings, People};
use crate::policy::Diagnostic;
use crate::review::Survey;

const EXPIRY_NOTICE: TimeDelta = TimeDelta::days(30);

pub fn unchecked_methods(survey: &Survey, _: &People) -> Findings {
    let unchecked = survey.model.server_methods.iter().filter(|(_, method)| !method.checked);
    let findings = unchecked.map(|(name, method)| {
        let warning = Diagnostic::warning(format!("`{name}` runs unchecked, and no policy applies inside it"));
        let help = "set `checked: true`, or make sure that it shows and changes only what its callers may";
        (name.to_string(), warning.at(&method.about.place).help(help))
    });
    findings.collect()
}

pub fn unused_privileges(survey: &Survey, _: &People) -> Findings {
    let (model, roles) = (survey.model, || survey.model.roles.values());
    let duties = roles().flat_map(|role| &role.duties).filter_map(|duty| model.duties.get(&duty.value));
    let held = roles().flat_map(|role| &role.privileges).chain(duties.flat_map(|duty| &duty.privileges));
    let held: HashSet<_> = held.map(|name| &name.value).collect();
    let findings = model.privileges.iter().filter(|(name, _)| !held.contains(name)).map(|(name, privilege)| {
        let warning = Diagnostic::warning(format!("no role holds the privilege `{name}`")).at(&privilege.about.place);
        (name.clone(), warning.help("give it to a role, or to a duty of one, or remove it"))
    });
    findings.collect()
}

pub fn expiries(survey: &Survey, _: &People) -> Findings {
    let expiries = survey.model.license_codes.iter().filter_map(|(name, code)| Some((name, code.expires.as_ref()?)));
    let near = expiries.filter(|(_, last)| last.date_naive() - survey.now.date_naive() <= EXPIRY_NOTICE);
    let findings = near.map(|(name, last)| {
        let verb = if last.value < survey.now { "expired" } else { "expires" };
        let warning = Diagnostic::warning(format!("the licence code `{name}` {verb} on {}", last.date_naive()));
        (name.clone(), warning.at(&last.place).help("after that day the configuration keys that depend on it are off"))
    });
    findings.collect()
}
