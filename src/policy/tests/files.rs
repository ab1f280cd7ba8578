//! Files as people save them, in folders as tools lay them out.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;

use super::model_of;
use crate::policy::{Model, load, read_folder, render};

const PLAIN: &str = "\
roles:
  Clerk: {}
users:
  Иванов: {roles: [Clerk], enabled: false}
  ann: {roles: [Clerk], enabled: true}
policies:
  Own:
    primary_table: memo
    query: |
      SELECT * FROM memo
      WHERE mine
    operation: AllOperations
    context_type: Always
";

fn summary(model: &Model) -> String {
    let users = model.users.iter().map(|(name, it)| format!("{name} {} {}", it.roles[0].value, it.enabled));
    let policies =
        model.policies.values().map(|it| format!("{} {:?} {}", *it.primary_table, it.operation, it.query.text));
    users.chain(policies).chain(model.roles.keys().cloned()).collect::<Vec<_>>().join("; ")
}

fn write(folder: &Path, path: &str, bytes: impl AsRef<[u8]>) {
    fs::create_dir_all(folder.join(path).parent().unwrap()).unwrap();
    fs::write(folder.join(path), bytes).unwrap();
}

fn outcome(folder: &Path) -> String {
    load(folder).map_or_else(|errors| render(&errors, false), |model| summary(&model))
}

fn outcome_of(bytes: &[u8]) -> String {
    let folder = tempfile::tempdir().unwrap();
    write(folder.path(), "a.yaml", bytes);
    outcome(folder.path())
}

#[test]
fn variants_give_the_same_model() {
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
    let marked = format!("\u{feff}{PLAIN}");
    let merged = PLAIN.replace("Иванов: {", "Иванов: &clerk {");
    let variants = [
        marked.clone().into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked.replace('\n', "\r\n"), u16::to_be_bytes),
        utf16(PLAIN, u16::to_le_bytes),
        PLAIN.replace('\n', "\r\n").into(),
        PLAIN.replace("mine", "mine; -- done").into(),
        PLAIN
            .replace("AllOperations", "allOPERATIONS")
            .replace("false", "No")
            .replace(": memo", ": Public.MEMO")
            .into(),
        PLAIN.replace("Clerk: {}", "Clerk:").into(),
        merged.replace("ann: {roles: [Clerk],", "ann: {<<: *clerk,").into(),
        merged.replace("{roles: [Clerk], enabled: true}", "{<<: [{enabled: true}, *clerk]}").into(),
        format!("---\nversion: 1\n{}...\n---\n", PLAIN.replace("users:", "---\nversion: 1\nusers:")).into(),
        format!("duties:\ntables: ~\nconstructs: {{}}\n{PLAIN}").into(),
    ];
    for (index, variant) in variants.iter().enumerate() {
        assert_eq!(outcome_of(variant), summary(&model_of(PLAIN)), "variant {index}");
    }
}

#[test]
fn an_empty_file_states_nothing() {
    for text in ["", "\n", "# later\n", "---\n", "\u{feff}"] {
        assert_eq!(outcome_of(text.as_bytes()), "");
    }
}

#[test]
fn names_stay_as_written() {
    let model = model_of("roles: {no: , 007: , 1.50: , null: , '<<': }\nusers: {0x1F: {roles: [no, 007, 1.50, null]}}");
    assert_eq!(Vec::from_iter(model.roles.keys()), ["007", "1.50", "<<", "no", "null"]);
    assert_eq!(model.users["0x1F"].roles.len(), 4);
}

#[test]
fn other_encodings_are_named() {
    let errors = outcome_of(b"users:\n  M\xfcller: {password: hunter\xfc}\n");
    assert!(
        errors.contains("legacy code page") && errors.contains("a.yaml:2:4") && !errors.contains("hunter"),
        "{errors}"
    );
    assert!(outcome_of(b"\xff\xfe\0\0a\0\0\0").contains("UTF-32"));
    assert!(outcome_of(b"\xff\xfea\0b").contains("damaged UTF-16"));
}

#[test]
fn what_was_pasted_along_is_named() {
    for (text, cause, place) in [
        (format!("```yaml\n{PLAIN}```\n"), "Markdown code fence", "a.yaml:1:1"),
        (format!("version:\u{a0}1\n{PLAIN}"), "no-break space", "a.yaml:1:9"),
        ("users:\n  ann:\n    password:\u{a0}hunter\n    enabled: true\n".into(), "no-break space", "a.yaml:3:14"),
    ] {
        let errors = outcome_of(text.as_bytes());
        assert!(errors.contains(cause) && errors.contains(place) && !errors.contains("hunter"), "{errors}");
    }
}

#[test]
fn each_file_is_read_once_and_in_order() {
    let folder = tempfile::tempdir().unwrap();
    let root = folder.path();
    for path in ["..2026_01_01/b.yaml", "sub/c.yml", "A.YAML", "notes.txt", "~$A.YAML", "A.YAML~"] {
        write(root, path, "");
    }
    let links =
        [("..2026_01_01", "..data"), ("..data/b.yaml", "b.yaml"), ("nobody@host", ".#b.yaml"), ("..", "sub/up")];
    for (target, link) in links.into_iter().chain([("b.yaml", "z.yaml")]) {
        symlink(target, root.join(link)).unwrap();
    }
    let files = read_folder(root).ok().unwrap();
    let paths = files.iter().map(|file| Path::new(&file.path).strip_prefix(root).unwrap().to_str().unwrap());
    assert_eq!(Vec::from_iter(paths), ["A.YAML", "b.yaml", "sub/c.yml"]);
}

#[test]
fn what_cannot_be_read_is_an_error() {
    let folder = tempfile::tempdir().unwrap();
    let root = folder.path();
    assert!(outcome(&root.join("missing")).contains("cannot read the policy folder"));
    assert!(outcome(root).contains("no policy file"));

    symlink("gone", root.join("a.yaml")).unwrap();
    write(root, "b.yaml", "user:");
    let errors = outcome(root);
    assert!(errors.contains("cannot read") && errors.contains("unknown key `user`"), "{errors}");
    assert!(read_folder(root).is_err());
}
