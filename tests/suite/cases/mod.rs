//! Runs every case in `tests/cases/` over both query protocols. `XDS_CASES=text` picks by file or case name.

pub mod expectation;
pub mod file;
mod owners;

use std::collections::HashMap;
use std::env;
use std::path::PathBuf;

use file::{Case, CaseFile};
use owners::Owners;

use crate::scenarios;
use crate::stage::{Client, Databases, Policies, Protocol, Proxy, files, major_version, project};

#[test]
fn every_case_holds() {
    let databases = Databases::with_plain_names();
    let mut paths = files("tests/cases", "cases");
    if major_version() >= 18 {
        paths.extend(files("tests/cases/postgresql-18", "cases"));
    }
    let ran = check(&databases, &paths, &[]);
    assert!(ran > 0 || scenarios::any_is_chosen(), "XDS_CASES matches no case");
}

#[test]
fn context_cases_hold_with_constructs_in_temporary_tables() {
    let ran = check(
        &Databases::new(),
        &["context", "savepoints"].map(|name| project(&format!("tests/cases/{name}.cases"))),
        &["--inline-construct-rows", "0"],
    );
    assert!(ran > 0 || env::var_os("XDS_CASES").is_some());
}

/// Fails with all the faults. Returns how many cases ran.
fn check(databases: &Databases, paths: &[PathBuf], flags: &[&str]) -> usize {
    let mut owners = Owners::new(databases);
    let (mut ran, mut failures) = (0, Vec::new());
    for file in paths.iter().map(|path| CaseFile::read(path)) {
        let cases = file.chosen();
        if cases.is_empty() {
            continue;
        }
        ran += cases.len();
        let policies = Policies::fixture(&file.policies.iter().map(String::as_str).collect::<Vec<_>>());
        let proxy = match Proxy::start(policies, &databases.url(), flags) {
            Ok(proxy) => proxy,
            Err(log) => {
                failures.push(format!("{}: {log}", file.name));
                continue;
            }
        };
        for case in cases {
            failures
                .extend(case.failure(&file.name, |protocol| faults(case, protocol, &proxy, databases, &mut owners)));
        }
    }
    assert!(failures.is_empty(), "{}\n\n{} failures in {ran} cases", failures.join("\n\n"), failures.len());
    ran
}

fn faults(case: &Case, protocol: Protocol, proxy: &Proxy, databases: &Databases, owners: &mut Owners) -> Vec<String> {
    let mut faults = Vec::new();
    let (mut clients, mut twins) = (HashMap::new(), HashMap::new());
    for step in &case.steps {
        if step.user == "owner" {
            owners.run(&step.sql);
            continue;
        }
        let twin = step.expectation.starts_with("twin").then(|| {
            let twin = twins.entry(&step.user).or_insert_with(|| databases.twin(&step.user));
            step.ask(twin, protocol)
        });
        let login = || Client::try_connect(proxy.port, &step.user, &proxy.database);
        let client = match clients.entry(&step.user).or_insert_with(login) {
            Ok(client) => client,
            Err(failure) => {
                faults.push(format!("line {}: {failure}", step.line));
                break;
            }
        };
        let got = step.ask(client, protocol);
        if let Some(fault) = expectation::fault(step, &got, twin.as_ref(), &mut owners.clients[0]) {
            faults.push(step.describe(&fault, &got));
        }
        if got.lost {
            break;
        }
    }
    // Open transactions hold locks that putting the data back needs.
    drop((clients, twins));
    let differing = owners.settle();
    if !differing.is_empty() {
        faults.push(format!("the stored rows differ from the twin's: {:?}", &differing[..differing.len().min(4)]));
    }
    faults
}
