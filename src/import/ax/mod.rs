//! Translates Dynamics 365 metadata into policy files.
//!
//! Nothing is dropped or guessed in silence. What cannot be translated becomes an item of `gaps`, which no policy file
//! may hold, and where it stands for SQL also a call of `fill_in`, which no database has.

mod expression;
mod grant;
mod licensing;
mod metadata;
mod operand;
mod policy;
mod query;
mod range;
mod relation;
mod rights;
mod table;
mod translation;
mod xml;

use std::path::Path;

use super::File;
use super::yaml::Mapping;
use metadata::{Kind, Metadata, Object};
use translation::Translation;
pub use translation::{Names, Spelling};

#[derive(Default)]
pub struct Import {
    pub files: Vec<File>,
    /// How many objects each top-level key got.
    pub counts: Vec<(&'static str, usize)>,
    pub gaps: Vec<Finding>,
    /// Readings of the metadata that a person should know of.
    pub notes: Vec<Finding>,
    /// What holds for the import as a whole.
    pub limits: Vec<&'static str>,
}

#[derive(Clone)]
pub struct Finding {
    pub file: String,
    pub text: String,
}

impl std::fmt::Display for Finding {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{}: {}", self.file, self.text.replace(char::is_control, " "))
    }
}

/// Reads the XML files under `path`, and calls `progress` for each.
pub fn import(path: &Path, names: &Names, progress: impl FnMut()) -> Result<Import, String> {
    let metadata = Metadata::read(path, progress)?;
    let import = Import { files: vec![File::schema()], ..Import::default() };
    let mut run = Run { metadata: &metadata, names, import };

    let policies = run.translate(&[(Kind::Policy, policy::policy)]);
    let constructs = run.translate(&[(Kind::Table, table::construct)]);
    run.file("policies.yaml", "Which rows a user gets.", [("policies", policies), ("constructs", constructs)]);

    if query::has_unused(&metadata) {
        run.import.limits.push("A query that no policy uses restricts nothing, and is left out.");
    }

    let rights = [
        ("roles", run.translate(&[(Kind::Role, rights::role)])),
        ("duties", run.translate(&[(Kind::Duty, rights::duty)])),
        ("privileges", run.translate(&[(Kind::Privilege, rights::privilege), (Kind::Role, rights::own_privilege)])),
    ];
    run.file("roles.yaml", "What each role may do. Metadata has no users: add them.", rights);

    let tables = [("tables", run.translate(&[(Kind::Table, table::table)]))];
    run.file("tables.yaml", "A table that states no aos_authorization is closed until it is granted.", tables);
    // A table is per company unless its file says otherwise, so one without a file counts too.
    let mut primary_tables = metadata.all(Kind::Policy).filter_map(|policy| policy.xml.text("PrimaryTable"));
    if metadata.all(Kind::Table).any(|table| !table.xml.has("SaveDataPerCompany", "No"))
        || primary_tables.any(|name| metadata.get(Kind::Table, name).is_none())
    {
        run.import.limits.push("There is no current company: a user gets the permitted rows of every company.");
    }

    let menu_items = [Kind::Display, Kind::Action, Kind::Output].map(|kind| (kind, licensing::menu_item as Translate));
    let mut entry_points = run.translate(&menu_items);
    for operation in rights::service_operations(&metadata) {
        entry_points.declare(&operation, Mapping::default());
    }
    let heading = "An entry point grants no table until it is given the `statements` or `tables` of its form or code.";
    run.import.limits.extend((!entry_points.is_empty()).then_some(heading));
    run.file("entry_points.yaml", heading, [("entry_points", entry_points)]);

    let gates = [
        ("configuration_keys", run.translate(&[(Kind::ConfigurationKey, licensing::configuration_key)])),
        ("license_codes", run.translate(&[(Kind::LicenseCode, licensing::license_code)])),
    ];
    run.file("configuration.yaml", "Each key is in its default state, not in that of an installation.", gates);

    if !metadata.unread.is_empty() {
        let mut unread = Mapping::default();
        unread.list("gaps", metadata.unread.iter().map(Finding::to_string));
        run.import.files.push(File::policies("unread.yaml", "Any of these files may restrict access.", unread));
        run.import.gaps.extend(metadata.unread.iter().cloned());
    }
    Ok(run.import)
}

/// Gives an object's name and its keys, or nothing if it has no place in this section.
type Translate = for<'a> fn(&mut Translation<'a>, &'a Object) -> Option<(String, Mapping)>;

struct Run<'a> {
    metadata: &'a Metadata,
    names: &'a Names,
    import: Import,
}

impl Run<'_> {
    fn translate(&mut self, sources: &[(Kind, Translate)]) -> Mapping {
        let mut declarations = Mapping::default();
        for (kind, translate) in sources {
            for object in self.metadata.all(*kind) {
                let mut translation = Translation::new(self.metadata, self.names, object);
                if let Some((name, keys)) = translate(&mut translation, object) {
                    let mut declaration = Mapping::default();
                    declaration.list("gaps", translation.gaps.iter().map(Finding::to_string));
                    for note in &translation.notes {
                        declaration.comment(&note.text);
                    }
                    declaration.extend(keys);
                    declarations.declare(&name, declaration);
                    self.import.gaps.extend(translation.gaps);
                }
                self.import.notes.extend(translation.notes);
            }
        }
        declarations
    }

    fn file(&mut self, name: &'static str, heading: &str, sections: impl IntoIterator<Item = (&'static str, Mapping)>) {
        let mut content = Mapping::default();
        for (key, declarations) in sections.into_iter().filter(|(_, declarations)| !declarations.is_empty()) {
            self.import.counts.push((key, declarations.len()));
            content.section(key, declarations);
        }
        if !content.is_empty() {
            self.import.files.push(File::policies(name, heading, content));
        }
    }
}
