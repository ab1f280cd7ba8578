//! Policy files to a [`Model`]: syntax, validation and diagnostics. No database is involved.
//!
//! `folder` reads the texts, `yaml` makes a tree of each, `conform` holds the trees against `format`, and `read`
//! builds the model from them. No step stops at an error, so one run reports them all.

mod attribute;
mod conflicts;
mod conform;
mod cycles;
mod diagnostic;
mod encoding;
mod folder;
mod format;
mod governance;
mod group;
mod locate;
mod model;
mod names;
mod read;
mod render;
mod schema;
mod secrets;
mod sql;
#[cfg(test)]
mod tests;
mod verifier;
mod yaml;

use std::path::Path;
use std::sync::Arc;

pub(crate) use attribute::{Attribute, AttributeValue};
pub use conflicts::{Conflict, conflicts};
pub use diagnostic::{Diagnostic, Place, Placed, Severity, SourceFile, closest};
pub(crate) use format::Choice;
pub use governance::*;
pub use group::group_key;
pub use model::*;
pub use names::{DEFAULT_SCHEMA, Name};
pub use render::render;
pub use schema::json_schema;
pub use verifier::Verifier;

/// Merges every `*.yaml` and `*.yml` under `folder`. On failure, returns all the errors.
pub fn load(folder: &Path) -> Result<Model, Vec<Diagnostic>> {
    let (files, unreadable) = folder::read(folder);
    merge_readable(&files, unreadable)
}

/// The text of every `*.yaml` and `*.yml` under `folder`, in the order of their paths.
pub fn read_folder(folder: &Path) -> Result<Vec<Arc<SourceFile>>, Vec<Diagnostic>> {
    let (files, unreadable) = folder::read(folder);
    if unreadable.is_empty() { Ok(files) } else { Err(unreadable) }
}

/// The model that `files` state together. On failure, returns all the errors.
pub fn merge(files: &[Arc<SourceFile>]) -> Result<Model, Vec<Diagnostic>> {
    merge_readable(files, Vec::new())
}

fn merge_readable(files: &[Arc<SourceFile>], mut errors: Vec<Diagnostic>) -> Result<Model, Vec<Diagnostic>> {
    let mut documents = Vec::new();
    for file in files {
        match yaml::parse(file) {
            Ok(parsed) => documents.extend(parsed),
            Err(error) => errors.push(*error),
        }
    }
    let every_file_read = errors.is_empty();
    for document in &documents {
        conform::check(document, &mut errors);
    }
    let model = read::model(&documents, every_file_read, &mut errors);
    errors.extend(conflicts(&model).iter().filter(|conflict| conflict.approval().is_none()).map(Conflict::error));
    diagnostic::put_in_order(&mut errors);
    if errors.is_empty() { Ok(model) } else { Err(errors) }
}
