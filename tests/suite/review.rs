//! The review commands print what the transcripts in `tests/review/` record.

use std::path::Path;
use std::{env, fs};

use chrono::{TimeDelta, Utc};
use tempfile::TempDir;

use crate::stage::{Databases, Policies, files, project, run, xds};

#[test]
fn commands_print_what_is_recorded() {
    let mut changed = Vec::new();
    for path in files("tests/review", "txt") {
        let recorded = fs::read_to_string(&path).unwrap();
        let current = replay(&recorded);
        if env::var_os("UPDATE_SNAPSHOTS").is_some_and(|value| value == "1") {
            fs::write(&path, &current).unwrap();
            continue;
        }
        for (old, new) in recorded.split("\n$ ").zip(current.split("\n$ ")).filter(|(old, new)| old != new) {
            changed.push(format!("{}\nrecorded:\n$ {old}\nnow:\n$ {new}", path.display()));
        }
    }
    assert!(changed.is_empty(), "{}\nIf these changes are right, run with UPDATE_SNAPSHOTS=1.", changed.join("\n\n"));
}

fn replay(recorded: &str) -> String {
    let (databases, folder, mut text) = (Databases::new(), TempDir::new().unwrap(), String::new());
    let policies = folder.path().join("policies");
    let mut lines = recorded.lines().filter(|line| !line.starts_with(['>', '!', '?'])).peekable();
    while let Some(line) = lines.next() {
        let block: Vec<_> = std::iter::from_fn(|| lines.next_if(|next| next.starts_with("  "))).collect();
        text.extend([line].iter().chain(&block).map(|line| format!("{line}\n")));
        let block: String = block.iter().map(|line| format!("{}\n", &line[2..])).collect();
        match line.split_once(' ').unwrap_or((line, "")) {
            ("@policies", names) => [folder.path().join("old"), policies.clone()].iter().for_each(|to| copy(names, to)),
            ("@write", name) => fs::write(policies.join(name), block).unwrap(),
            ("@replace", edit) => {
                let (name, edit) = edit.split_once(": ").unwrap();
                let (path, (old, new)) = (policies.join(name), edit.split_once(" => ").unwrap());
                let before = fs::read_to_string(&path).unwrap();
                assert!(before.contains(old), "{name} does not hold `{old}`");
                fs::write(path, before.replacen(old, new, 1)).unwrap();
            }
            ("@sql", sql) => drop(databases.owner().run(&format!("{sql}\n{block}"))),
            ("$", call) => text += &output(call, folder.path(), &databases.url()),
            (other, _) => assert!(matches!(other, "" | "#"), "unknown line: {line}"),
        }
    }
    text
}

fn copy(names: &str, to: &Path) {
    drop(fs::remove_dir_all(to));
    fs::create_dir(to).unwrap();
    names.split_whitespace().for_each(|name| fs::write(to.join(name), Policies::original(name)).unwrap());
}

fn output(call: &str, folder: &Path, url: &str) -> String {
    let parts = call.split('"').enumerate();
    let words = parts.flat_map(|(n, part)| if n % 2 == 1 { vec![part] } else { part.split_whitespace().collect() });
    let words: Vec<_> = words.map(|word| if word == "DB" { url } else { word }).collect();
    let outcome = run(xds(&words).current_dir(folder).env("XDS_POLICIES", "policies").env("XDS_LOG", "off"), "");
    let marked = [('>', &outcome.stdout), ('!', &outcome.stderr)]
        .into_iter()
        .flat_map(|(mark, text)| text.lines().map(move |line| format!("{mark} {line}").trim_end().to_owned() + "\n"));
    marked.chain(outcome.status.filter(|&status| status != 0).map(|status| format!("? {status}\n"))).collect()
}

#[test]
fn the_example_passes_its_tests_and_a_strict_check() {
    let databases = Databases::with_schema(include_str!("../../src/cli/demo/erp.sql"));
    let example = |arguments| {
        run(xds(arguments).args(["--upstream", &databases.url(), "--policies"]).arg(project("policies")), "")
    };
    let (tested, checked) = (example(&["test"]), example(&["check", "--strict"]));
    assert!(tested.status == Some(0) && tested.stdout.ends_with("7 passed, 0 failed\n"), "{tested:?}");
    assert_eq!((checked.status, checked.stderr.as_str()), (Some(0), ""));
}

#[test]
fn a_licence_is_warned_of_thirty_days_ahead() {
    // The margin of a day keeps midnight out of it.
    for (days, status) in [(30, 1), (32, 0)] {
        let day = (Utc::now() + TimeDelta::days(days)).date_naive();
        let policies = Policies::fixture(&[]).with("a.yaml", &format!("license_codes: {{A: {{expires: {day}}}}}"));
        let outcome = run(&mut xds(&["check", "--strict", "--policies", policies.argument()]), "");
        assert_eq!(
            (outcome.status, outcome.stderr.contains(&format!("expires on {day}"))),
            (Some(status), status == 1)
        );
    }
}

#[test]
fn access_lists_the_levels_that_the_proxy_enforces() {
    let databases = Databases::new();
    let firsts = "SELECT 'public.' || table_name, column_name FROM information_schema.columns c \
                  JOIN pg_tables ON (schemaname, tablename) = (table_schema, table_name) \
                  WHERE table_schema = 'public' AND ordinal_position = 1";
    let tables = databases.owner().run(firsts);
    let fixtures: [(&[&str], _); 2] = [
        (&["governance.yaml"], ["ann", "bob", "mia"]),
        (&["sales.yaml", "ledger.yaml", "access.yaml"], ["chris", "hugo", "sue"]),
    ];
    for (files, users) in fixtures {
        let proxy = databases.serve(files);
        for user in users {
            let mut access = xds(&["access", "--user", user, "--format", "csv", "--upstream", &databases.url()]);
            let listed = run(access.args(["--policies", proxy.policies.argument()]), "").stdout;
            let mut client = proxy.connect(user);
            for (table, column) in tables.split("; ").map(|row| row.split_once('|').unwrap()) {
                // The listing is of each table by itself. A child's own rules can close its parent too.
                let statements = [
                    (format!("SELECT FROM ONLY {table}"), "Read Read+Create Update Create Correct Delete"),
                    (format!("UPDATE ONLY {table} SET {column} = DEFAULT WHERE false"), "Update Create Correct Delete"),
                    (format!("INSERT INTO {table} SELECT WHERE false"), "Read+Create Create Correct Delete"),
                    (format!("DELETE FROM ONLY {table} WHERE false"), "Delete"),
                ];
                for (sql, levels) in statements {
                    let is_listed = levels.split(' ').any(|level| listed.contains(&format!("table,{table},{level},")));
                    let answer = client.query(&sql);
                    assert_eq!(answer.ok(), is_listed, "{user}: {sql}: {answer}");
                }
            }
        }
    }
}
