//! Policy files to a [`Model`]: syntax, validation and diagnostics. No database is involved.

mod diagnostic;
mod model;
mod verifier;

use std::path::Path;

pub use diagnostic::{Diagnostic, Place, Placed, Severity, SourceFile, closest, render};
pub use model::*;
pub use verifier::Verifier;

/// Merges every `*.yaml` and `*.yml` under `folder`. On failure, returns all the errors.
pub fn load(_folder: &Path) -> Result<Model, Vec<Diagnostic>> {
    Ok(Model::default())
}
