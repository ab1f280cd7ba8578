//! Advice on the service account.

use super::{Findings, People};
use crate::policy::Diagnostic;
use crate::review::Survey;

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
