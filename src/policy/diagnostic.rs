//! A mistake in a policy file, told as a compiler tells it: the place, the cause and the likely fix.

use std::ops::{Deref, Range};
use std::sync::Arc;

#[derive(PartialEq, Eq)]
pub struct SourceFile {
    /// The path as messages show it.
    pub path: String,
    pub text: String,
}

/// A range of bytes in a policy file.
#[derive(Clone)]
pub struct Place {
    pub file: Arc<SourceFile>,
    pub span: Range<usize>,
}

impl Place {
    /// Another range of the same file.
    pub fn with_span(&self, span: Range<usize>) -> Self {
        Self { file: self.file.clone(), span }
    }

    pub fn holding<T>(&self, value: T) -> Placed<T> {
        Placed { value, place: self.clone() }
    }
}

/// A value with the place where a file states it.
#[derive(Clone)]
pub struct Placed<T> {
    pub value: T,
    pub place: Place,
}

impl<T> Deref for Placed<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Severity {
    Error,
    Warning,
}

#[derive(Clone)]
pub struct Diagnostic {
    pub severity: Severity,
    pub message: String,
    pub place: Option<Place>,
    /// Other places that explain this one, each with its label.
    pub related: Vec<(Place, String)>,
    pub help: Option<String>,
}

impl Diagnostic {
    pub fn error(message: impl Into<String>) -> Self {
        Self { severity: Severity::Error, message: message.into(), place: None, related: Vec::new(), help: None }
    }

    pub fn warning(message: impl Into<String>) -> Self {
        Self { severity: Severity::Warning, ..Self::error(message) }
    }

    pub fn at(self, place: &Place) -> Self {
        Self { place: Some(place.clone()), ..self }
    }

    pub fn help(self, help: impl Into<String>) -> Self {
        Self { help: Some(help.into()), ..self }
    }

    pub fn related(mut self, place: &Place, label: impl Into<String>) -> Self {
        self.related.push((place.clone(), label.into()));
        self
    }

    /// Proposes the one of `known` that `name` is most likely a slip for, if there is one.
    pub fn suggest<'a>(self, name: &str, known: impl IntoIterator<Item = &'a str>) -> Self {
        match closest(name, known) {
            Some(meant) => self.help(format!("did you mean `{meant}`?")),
            None => self,
        }
    }
}

/// The one of `known` that `name` is most likely a slip for.
pub fn closest<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let name = name.to_lowercase();
    let distances = known.into_iter().map(|other| (strsim::damerau_levenshtein(&name, &other.to_lowercase()), other));
    distances.min().filter(|(distance, _)| *distance <= name.len().div_ceil(3)).map(|(_, other)| other)
}

/// The error for a second statement of what may be stated once.
pub(super) fn duplicate(what: &str, name: &Placed<String>, first: &Place) -> Diagnostic {
    Diagnostic::error(format!("duplicate {what} `{}`", name.value))
        .at(&name.place)
        .related(first, "first stated here")
        .help("merge the two, or rename one")
}

/// Puts `diagnostics` in the order of their places, each once. An alias repeats the mistakes of its anchor.
pub(super) fn put_in_order(diagnostics: &mut Vec<Diagnostic>) {
    fn order(diagnostic: &Diagnostic) -> (Option<(&str, usize)>, Severity, &str) {
        let place = diagnostic.place.as_ref().map(|place| (place.file.path.as_str(), place.span.start));
        (place, diagnostic.severity, &diagnostic.message)
    }
    diagnostics.sort_by(|a, b| order(a).cmp(&order(b)));
    diagnostics.dedup_by(|a, b| order(a) == order(b) && a.help == b.help);
}
