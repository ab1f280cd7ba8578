//! First policy files, made from a database's catalog or from Dynamics 365 metadata.

pub mod ax;
pub mod database;
mod tree;
mod yaml;

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use crate::policy::{self, TableName};
use crate::sql::identifier;
use yaml::Mapping;

const SCHEMA_FILE: &str = "xds.schema.json";

/// A file that is yet to be written.
pub struct File {
    name: &'static str,
    text: String,
    /// Only its owner may read it.
    private: bool,
}

impl File {
    /// A policy file, linked to the schema for editors.
    fn policies(name: &'static str, heading: &str, content: Mapping) -> Self {
        let mut file = Mapping::default();
        file.comment(format!("yaml-language-server: $schema={SCHEMA_FILE}")).comment(heading).number("version", 1);
        file.extend(content);
        Self { name, text: file.to_string(), private: false }
    }

    fn schema() -> Self {
        Self { name: SCHEMA_FILE, text: format!("{:#}\n", policy::json_schema()), private: false }
    }
}

/// Writes all of `files`, or none if one of them exists.
pub fn write(folder: &Path, files: &[File]) -> Result<(), String> {
    let paths: Vec<_> = files.iter().map(|file| folder.join(file.name)).collect();
    if let Some(taken) = paths.iter().find(|path| path.symlink_metadata().is_ok()) {
        return Err(format!("{} exists, so nothing was written; name a new folder with --out", taken.display()));
    }
    fs::create_dir_all(folder).map_err(|error| format!("cannot create {}: {error}", folder.display()))?;
    for (file, path) in files.iter().zip(&paths) {
        let mode = if file.private { 0o600 } else { 0o666 };
        let opened = OpenOptions::new().write(true).create_new(true).mode(mode).open(path);
        let written = opened.and_then(|mut opened| opened.write_all(file.text.as_bytes()));
        written.map_err(|error| format!("cannot write {}: {error}", path.display()))?;
    }
    Ok(())
}

/// A table's name as a policy file has it.
fn spell(table: &TableName) -> String {
    if table.schema == policy::DEFAULT_SCHEMA { identifier(&table.name) } else { table.to_string() }
}
