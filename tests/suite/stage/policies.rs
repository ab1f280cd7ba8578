//! A folder of policy files that a test may change.

use std::fs;
use std::path::Path;

use tempfile::TempDir;

use super::project;

pub struct Policies(TempDir);

impl Policies {
    /// Copies of these files of the fixture.
    pub fn fixture(names: &[&str]) -> Self {
        let policies = Self(TempDir::with_prefix("xds-policies-").unwrap());
        for name in names {
            policies.write(name, &Self::original(name));
        }
        policies
    }

    pub fn original(name: &str) -> String {
        fs::read_to_string(project("tests/fixture/policies").join(name)).unwrap_or_else(|e| panic!("{name}: {e}"))
    }

    pub fn with(self, name: &str, text: &str) -> Self {
        self.write(name, text);
        self
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    pub fn argument(&self) -> &str {
        self.path().to_str().unwrap()
    }

    /// Writes in one step, so that a running proxy never reads half a file.
    pub fn write(&self, name: &str, text: &str) {
        let draft = self.path().join("draft");
        fs::write(&draft, text).unwrap();
        fs::rename(draft, self.path().join(name)).unwrap();
    }

    #[track_caller]
    pub fn replace(&self, name: &str, old: &str, new: &str) {
        let text = fs::read_to_string(self.path().join(name)).unwrap();
        assert!(text.contains(old), "{name} does not hold `{old}`");
        self.write(name, &text.replacen(old, new, 1));
    }
}
