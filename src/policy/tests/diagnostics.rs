//! Each `tests/diagnostics/NAME.yaml` gives the errors in `NAME.txt`. `UPDATE_SNAPSHOTS=1` rewrites the latter.
//!
//! A line `# file: PATH` in a case starts another file.

use std::path::Path;
use std::{env, fs};

use super::{errors_of, source};
use crate::policy::{merge, render};

fn check(case: &Path) -> Result<(), String> {
    let input = fs::read_to_string(case).unwrap();
    let mut parts = input.split("# file: ");
    let mut files = vec![source("a.yaml", parts.next().unwrap())];
    files.extend(parts.map(|part| part.split_once('\n').unwrap()).map(|(path, text)| source(path, text)));
    let actual = render(&merge(&files).err().unwrap_or_default(), false);

    let snapshot = case.with_extension("txt");
    if env::var_os("UPDATE_SNAPSHOTS").is_some() {
        fs::write(&snapshot, &actual).unwrap();
    }
    // Every secret in the cases holds this word, so that rewriting the snapshots cannot accept a leak.
    let right =
        !actual.is_empty() && !actual.contains("hunter") && fs::read_to_string(&snapshot).is_ok_and(|it| it == actual);
    if right { Ok(()) } else { Err(format!("{} gives:\n{actual}", case.display())) }
}

#[test]
fn cases_give_their_snapshots() {
    let folder = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/diagnostics")).unwrap();
    let cases: Vec<_> =
        folder.map(|it| it.unwrap().path()).filter(|it| it.extension() == Some("yaml".as_ref())).collect();
    let failures: Vec<_> = cases.iter().filter_map(|case| check(case).err()).collect();
    assert!(!cases.is_empty() && failures.is_empty(), "{}", failures.join("\n"));
}

#[test]
fn nesting_is_bounded() {
    for depth in [150, 100_000] {
        assert!(errors_of(&format!("{}{}", "[".repeat(depth), "]".repeat(depth))).contains("nested deeper"));
    }
    let chain: String = (1..200).map(|n| format!("- &a{n} [*a{}]\n", n - 1)).collect();
    assert!(errors_of(&format!("- &a0 x\n{chain}")).contains("nested deeper"));
}

#[test]
fn a_long_cycle_is_one_short_error() {
    let roles: String = (0..20_000).map(|n| format!("  r{n}: {{sub_roles: [r{}]}}\n", (n + 1) % 20_000)).collect();
    let errors = errors_of(&format!("roles:\n{roles}"));
    assert!(errors.contains("r12 -> … -> r0") && errors.lines().count() < 100, "{errors}");
}

#[test]
fn a_file_cut_anywhere_gives_a_model_or_errors() {
    let text = "users:\r\n  Иванов: &u {roles: [r], password: 'é'}\n  b: {<<: *u}\nconstructs:\
                \n  c:\n    query: >\n      \
                SELECT 'ü', \"é\" FROM (t\n\n  d: {query: \"SELECT \\u00e9 1 2\"}\n";
    for (end, _) in text.char_indices() {
        if let Err(errors) = merge(&[source("a.yaml", text.get(..end).unwrap())]) {
            assert!(render(&errors, false).contains("a.yaml:") && render(&errors, true).contains('\x1b'));
        }
    }
}
