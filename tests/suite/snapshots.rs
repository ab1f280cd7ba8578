//! The rewritten SQL: its text, as `tests/snapshots/` records it, and that it means what the proxy does.

use std::{env, fs};

use crate::cases::file::CaseFile;
use crate::stage::{Databases, Policies, files, project, run, xds};

#[test]
fn rewrite_prints_the_recorded_sql() {
    let databases = Databases::new();
    let mut changed = Vec::new();
    for path in files("tests/snapshots", "snap") {
        let recorded = fs::read_to_string(&path).unwrap();
        let current = regenerate(&recorded, &databases);
        if env::var_os("UPDATE_SNAPSHOTS").is_some_and(|value| value == "1") {
            fs::write(&path, &current).unwrap();
            continue;
        }
        for (old, new) in recorded.split("\n[").zip(current.split("\n[")).filter(|(old, new)| old != new) {
            changed.push(format!("{}\nrecorded:\n[{old}\nnow:\n[{new}", path.display()));
        }
    }
    assert!(changed.is_empty(), "{}\nIf these changes are right, run with UPDATE_SNAPSHOTS=1.", changed.join("\n\n"));
}

fn regenerate(recorded: &str, databases: &Databases) -> String {
    let mut policies = Policies::fixture(&[]);
    let mut text = String::new();
    for line in recorded.lines().filter(|line| !line.starts_with('>')) {
        text += &format!("{line}\n");
        if let Some(names) = line.strip_prefix("@policies ") {
            policies = Policies::fixture(&names.split_whitespace().collect::<Vec<_>>());
        } else if let Some((user, sql)) = line.strip_prefix('[').and_then(|rest| rest.split_once("] ")) {
            let mut command = xds(&["rewrite", "--policies", policies.argument(), "--upstream", &databases.url()]);
            let outcome = run(command.args(["--user", user, sql]), "");
            assert_eq!(outcome.status, Some(0), "{line}\n{}", outcome.stderr);
            text.extend(outcome.stdout.lines().map(|line| format!("> {line}").trim_end().to_owned() + "\n"));
        }
    }
    text
}

#[test]
fn generated_sql_gives_the_same_rows_when_run_directly() {
    let databases = Databases::new();
    let proxy = databases.serve(&["sales.yaml"]);
    let (mut ann, mut owner) = (proxy.connect("ann"), databases.owner());
    let mut compared = 0;
    let mut faults = Vec::new();
    for name in ["reads", "leaks"] {
        for case in CaseFile::read(&project(&format!("tests/cases/{name}.cases"))).cases {
            // A case of several steps may depend on a setting or a transaction.
            let [step] = &case.steps[..] else { continue };
            let is_query = ["SELECT", "WITH", "VALUES"].iter().any(|word| step.sql.starts_with(word));
            if !is_query || step.user != "ann" || step.simple_only || step.expectation != "twin" {
                continue;
            }
            let generated = ann.query(&format!("/*+ generateonly */ {}", step.sql));
            let names: Vec<_> = generated.columns.iter().map(|(name, _)| name).collect();
            assert_eq!(names, ["sql", "policies"], "{}\n{generated}", step.sql);
            let (sql, _policies) = generated.rows[0].rsplit_once('|').unwrap();
            let (direct, proxied) = (owner.query(sql), ann.query(&step.sql));
            compared += 1;
            if !direct.ok() || !direct.agrees_with(&proxied, false) {
                faults.push(format!("{}\n{sql}\nrun directly: {direct}\nthrough the proxy: {proxied}", step.sql));
            }
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n\n"));
    assert!(compared >= 40, "only {compared} statements were compared");
}
