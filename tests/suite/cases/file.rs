//! Reads a `.cases` file. `tests/README.md` describes the format.

use std::path::Path;
use std::{env, fs};

use crate::stage::{Answer, Client, Protocol};

pub struct CaseFile {
    pub name: String,
    pub policies: Vec<String>,
    pub cases: Vec<Case>,
}

pub struct Case {
    pub name: String,
    pub steps: Vec<Step>,
}

pub struct Step {
    pub line: usize,
    /// `owner` runs it directly on both databases.
    pub user: String,
    pub simple_only: bool,
    pub sql: String,
    pub copy_data: String,
    pub expectation: String,
}

impl CaseFile {
    pub fn read(path: &Path) -> Self {
        let name = path.file_name().unwrap().to_string_lossy().into_owned();
        Self::parse(name, &fs::read_to_string(path).unwrap(), 1)
    }

    pub fn parse(name: String, text: &str, first_line: usize) -> Self {
        let mut file = Self { name, policies: Vec::new(), cases: Vec::new() };
        let (mut next_user, mut user) = ("", "");
        for (number, line) in (first_line..).zip(text.lines()).filter(|(_, line)| !line.trim().is_empty()) {
            match line.split_once(' ').unwrap_or((line, "")) {
                ("#", _) => {}
                ("@policies", names) => file.policies = names.split_whitespace().map(str::to_owned).collect(),
                ("@user", name) => next_user = name,
                ("=", name) => {
                    user = next_user;
                    file.cases.push(Case { name: name.to_owned(), steps: Vec::new() });
                }
                ("->", expectation) => file.last_step(number).expectation = expectation.to_owned(),
                ("<", data) => file.last_step(number).copy_data += &format!("{data}\n"),
                ("", _) => file.last_step(number).sql += &format!("\n{line}"),
                _ => file.steps(number).push(Step::new(number, user, line)),
            }
        }
        file
    }

    /// The cases that `XDS_CASES` picks, by the name of the file or their own.
    pub fn chosen(&self) -> Vec<&Case> {
        let filter = env::var("XDS_CASES").unwrap_or_default();
        self.cases.iter().filter(|case| self.name.contains(&filter) || case.name.contains(&filter)).collect()
    }

    fn steps(&mut self, line: usize) -> &mut Vec<Step> {
        &mut self.cases.last_mut().unwrap_or_else(|| panic!("{}:{line}: no case has begun", self.name)).steps
    }

    fn last_step(&mut self, line: usize) -> &mut Step {
        let name = self.name.clone();
        self.steps(line).last_mut().unwrap_or_else(|| panic!("{name}:{line}: no statement comes before this"))
    }
}

impl Case {
    /// Runs it over both protocols, and describes its faults if it has any.
    pub fn failure(&self, file: &str, faults: impl FnMut(Protocol) -> Vec<String>) -> Option<String> {
        let [simple, extended] = [Protocol::Simple, Protocol::Extended].map(faults);
        let (protocols, faults) = match (simple.is_empty(), extended.is_empty()) {
            (true, true) => return None,
            (true, false) => ("extended protocol", extended),
            (false, true) => ("simple protocol", simple),
            (false, false) => ("both protocols", simple),
        };
        Some(format!("{file}: {} ({protocols})\n  {}", self.name, faults.join("\n  ")))
    }
}

impl Step {
    pub fn ask(&self, client: &mut Client, protocol: Protocol) -> Answer {
        client.ask(&self.sql, if self.simple_only { Protocol::Simple } else { protocol }, &self.copy_data)
    }

    pub fn describe(&self, fault: &str, got: &Answer) -> String {
        format!("line {}: {}\n    {fault}\n    the proxy says {got}", self.line, self.sql)
    }

    fn new(line: usize, user: &str, text: &str) -> Self {
        let (prefix, sql) = text.strip_prefix('[').and_then(|rest| rest.split_once("] ")).unwrap_or((user, text));
        let simple_only = prefix == "simple";
        let user = if simple_only { user } else { prefix }.to_owned();
        Self { line, user, simple_only, sql: sql.to_owned(), copy_data: String::new(), expectation: "twin".to_owned() }
    }
}
