//! Tests of whole loads, from texts or a folder to a model or to diagnostics.

mod diagnostics;
mod files;
mod model;

use std::sync::Arc;

use super::{Model, SourceFile, merge, render};

fn source(path: &str, text: &str) -> Arc<SourceFile> {
    Arc::new(SourceFile { path: path.into(), text: text.into() })
}

fn model_of(text: &str) -> Model {
    merge(&[source("a.yaml", text)]).unwrap_or_else(|errors| panic!("{}", render(&errors, false)))
}

fn errors_of(text: &str) -> String {
    render(&merge(&[source("a.yaml", text)]).err().expect("the file is accepted"), false)
}
