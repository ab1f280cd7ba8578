//! Does what the tutorial and the recipes tell their reader to do, and expects what they show.
//!
//! An `sql` block runs on the database. A `yaml` block is saved under the path in its first line. In a `console` block,
//! each `$` line runs and must print the lines below it, where `…` stands for any text.

use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use tempfile::TempDir;

use crate::stage::{Databases, Policies, Proxy, cluster, eventually, project, run, xds};

const FOLDER: &str = "my-policies";

#[test]
fn the_tutorial_works() {
    follow("docs/tutorial.md");
}

#[test]
fn the_recipes_work() {
    follow("docs/recipes.md");
}

fn follow(page: &str) {
    let mut reader = Reader::new();
    let text = fs::read_to_string(project(page)).unwrap();
    for block in text.split("```").skip(1).step_by(2) {
        match block.split_once('\n').unwrap() {
            ("sql", sql) => drop(reader.databases.owner().run(sql)),
            ("yaml", yaml) => reader.save(yaml),
            ("console", session) => {
                for step in format!("\n{session}").split("\n$ ").skip(1) {
                    let (command, expected) = step.split_once('\n').unwrap_or((step, ""));
                    let printed = reader.enter(command);
                    assert!(shows(&words(expected), &words(&printed)), "{command}\nprints\n{printed}\nnot\n{expected}");
                }
            }
            (language, _) => panic!("nothing runs a `{language}` block"),
        }
    }
    assert!(reader.proxy.is_some(), "{page} starts no proxy");
}

struct Reader {
    proxy: Option<Proxy>,
    /// Until the proxy has them.
    policies: Option<Policies>,
    databases: Databases,
    home: TempDir,
    /// The variables and functions that the shell has been given.
    definitions: String,
}

impl Reader {
    fn new() -> Self {
        let (home, policies) = (TempDir::new().unwrap(), Policies::fixture(&[]));
        symlink(policies.path(), home.path().join(FOLDER)).unwrap();
        let databases = Databases::with_schema("SELECT");
        Self { proxy: None, policies: Some(policies), databases, home, definitions: String::new() }
    }

    fn save(&self, yaml: &str) {
        let name = yaml.lines().next().unwrap().strip_prefix(&format!("# {FOLDER}/")).unwrap();
        let proxy = self.proxy.as_ref().unwrap();
        proxy.await_log("reloaded", || proxy.policies.write(name, yaml));
    }

    fn enter(&mut self, command: &str) -> String {
        if command == format!("xds serve --policies {FOLDER}") {
            self.proxy = Some(self.databases.serve_with(self.policies.take().unwrap(), &[]));
            return String::new();
        }
        let command = command
            .replace("-p 6432", &format!("-p {}", self.proxy.as_ref().map_or(0, |proxy| proxy.port)))
            .replace("localhost:5432", &format!("127.0.0.1:{}", cluster().port()))
            .replace("helpdesk", &self.databases.erp);
        if command.starts_with("export ") || command.contains("() {") {
            self.definitions += &format!("{command}\n");
            return String::new();
        }
        let reloads = || self.proxy.as_ref().map(|proxy| proxy.log().matches("reloaded").count());
        let before = (self.files(), reloads());
        let printed = run(&mut self.shell(&format!("exec 2>&1\n{}{command}", self.definitions)), "").stdout;
        if self.proxy.is_some() && self.files() != before.0 {
            eventually("the proxy reloads", || reloads() > before.1);
        }
        if command.starts_with("xds init") {
            self.remember_passwords(&printed);
        }
        printed
    }

    fn shell(&self, script: &str) -> Command {
        let binaries = Path::new(env!("CARGO_BIN_EXE_xds")).parent().map(PathBuf::from);
        let folders = binaries.into_iter().chain(env::var_os("PG_BINDIR").map(PathBuf::from));
        let path = env::join_paths(folders.chain(env::split_paths(&env::var_os("PATH").unwrap()))).unwrap();
        let mut shell = Command::new("sh");
        for (name, _) in xds(&[]).get_envs() {
            shell.env_remove(name);
        }
        shell.args(["-c", script]).current_dir(&self.home).env("PATH", path).env("HOME", self.home.path());
        shell.env("PGPASSFILE", self.home.path().join("passwords")).env("LC_ALL", "C");
        shell
    }

    /// A reader types them at psql's prompt.
    fn remember_passwords(&self, printed: &str) {
        let entry = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
            [user, password, _] => format!("*:*:*:{user}:{password}\n"),
            _ => String::new(),
        };
        let file = self.home.path().join("passwords");
        fs::write(&file, printed.lines().map(entry).collect::<String>()).unwrap();
        fs::set_permissions(file, fs::Permissions::from_mode(0o600)).unwrap();
    }

    fn files(&self) -> Vec<Vec<u8>> {
        let entries = self.home.path().join(FOLDER).read_dir().unwrap();
        entries.map(|entry| fs::read(entry.unwrap().path()).unwrap()).collect()
    }
}

fn words(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

fn shows(expected: &str, printed: &str) -> bool {
    let Some((head, tail)) = expected.split_once('…') else { return expected == printed };
    let Some(rest) = printed.strip_prefix(head) else { return false };
    (0..=rest.len()).any(|skipped| rest.get(skipped..).is_some_and(|rest| shows(tail, rest)))
}
