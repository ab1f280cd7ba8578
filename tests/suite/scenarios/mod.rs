//! Runs every scenario below `tests/scenarios/`: cases that bring their own schema and policies.

mod file;
mod run;

use std::env;
use std::sync::Mutex;

use file::Scenario;
use run::Templates;
use walkdir::WalkDir;

use crate::stage::{major_version, on_each_core, project};

#[test]
fn every_scenario_holds() {
    let mut scenarios = chosen();
    scenarios.retain(|scenario| scenario.needs <= major_version());
    let cases: usize = scenarios.iter().map(|scenario| scenario.steps.chosen().len()).sum();
    assert!(cases > 0 || env::var_os("XDS_CASES").is_some());

    let (waiting, failures) = (Mutex::new(scenarios.iter()), Mutex::new(Vec::new()));
    let next = || waiting.lock().unwrap().next();
    on_each_core(|| {
        while let Some(scenario) = next() {
            let templates = Templates::load(scenario);
            for case in scenario.steps.chosen() {
                let failure = case.failure(&scenario.steps.name, |protocol| templates.faults(case, protocol));
                failures.lock().unwrap().extend(failure);
            }
        }
    });
    let mut failures = failures.into_inner().unwrap();
    failures.sort();
    println!("{cases} cases ran");
    assert!(failures.is_empty(), "{}\n\n{} failures in {cases} cases", failures.join("\n\n"), failures.len());
}

pub fn any_is_chosen() -> bool {
    !chosen().is_empty()
}

/// The scenarios of which `XDS_CASES` picks a case.
fn chosen() -> Vec<Scenario> {
    let root = project("tests/scenarios");
    let paths = WalkDir::new(&root).sort_by_file_name().into_iter().map(|entry| entry.unwrap().into_path());
    paths
        .filter(|path| path.extension().is_some_and(|extension| extension == "scenario"))
        .map(|path| Scenario::read(&path, path.strip_prefix(&root).unwrap().display().to_string()))
        .filter(|scenario| !scenario.steps.chosen().is_empty())
        .collect()
}
