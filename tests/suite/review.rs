//! The review commands print what the transcripts in `tests/review/` record.

use std::path::Path;
use std::{env, fs};

use tempfile::TempDir;

use crate::stage::{Databases, Policies, files, run, xds};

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
