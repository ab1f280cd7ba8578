//! Reads a `.scenario` file. `tests/README.md` describes the format.

use std::fs;
use std::path::Path;

use postgres_protocol::password::scram_sha_256;

use crate::cases::file::CaseFile;

pub struct Scenario {
    /// The least major version of PostgreSQL.
    pub needs: u32,
    pub superuser: String,
    pub schema: String,
    pub twin: String,
    pub blind: bool,
    policies: String,
    pub steps: CaseFile,
}

impl Scenario {
    pub fn read(path: &Path, name: String) -> Self {
        let text = fs::read_to_string(path).unwrap();
        let mut sections: Vec<(&str, usize, String)> = Vec::new();
        for (number, line) in (1..).zip(text.lines()) {
            if let Some(title) = line.strip_prefix("--- ") {
                sections.push((title, number + 1, String::new()));
            } else if let Some((_, _, body)) = sections.last_mut() {
                *body += &format!("{line}\n");
            }
        }
        let mut take = |title| {
            let index = sections.iter().position(|section| section.0 == title)?;
            let (_, first_line, body) = sections.remove(index);
            Some((first_line, body))
        };
        let [needs, superuser, twin, blind] =
            ["needs", "superuser", "twin", "blind"].map(|title| take(title).map(|(_, body)| body));
        let [(_, schema), (_, policies), (first_line, steps)] = ["schema", "policies", "steps"]
            .map(|title| take(title).unwrap_or_else(|| panic!("{name}: the section `{title}` is missing")));
        if let Some((title, ..)) = sections.first() {
            panic!("{name}: the section `{title}` is unknown, or comes twice");
        }
        let version = |text: String| text.trim().parse().unwrap_or_else(|_| panic!("{name}: `needs` is no number"));
        Self {
            needs: needs.map_or(0, version),
            superuser: superuser.unwrap_or_default(),
            schema,
            twin: twin.unwrap_or_default(),
            blind: blind.is_some(),
            policies,
            steps: CaseFile::parse(name, &steps, first_line),
        }
    }

    /// Each `PASSWORD` becomes the verifier for the entry that it stands in, whose name is indented by two spaces.
    pub fn policy_file(&self) -> String {
        let (mut file, mut user) = (String::new(), "");
        for line in self.policies.lines() {
            let entry = line.strip_prefix("  ").filter(|rest| !rest.starts_with(' '));
            user = entry.and_then(|entry| entry.split_once(':')).map_or(user, |(name, _)| name);
            file += &match line.split_once("PASSWORD") {
                Some((before, after)) => format!("{before}{}{after}\n", scram_sha_256(format!("{user}-pw").as_bytes())),
                None => format!("{line}\n"),
            };
        }
        file
    }
}
