//! Diagnostics as text, with the lines that they point at.

use std::collections::HashMap;
use std::sync::Arc;

use annotate_snippets::{Annotation, AnnotationKind, Group, Level, Renderer, Snippet};

use super::diagnostic::put_in_order;
use super::{Diagnostic, Place, Severity, SourceFile, secrets};

/// All of `diagnostics` as text, in the order of their places. Passwords and verifiers are starred out.
pub fn render(diagnostics: &[Diagnostic], color: bool) -> String {
    let mut diagnostics = diagnostics.to_vec();
    put_in_order(&mut diagnostics);
    let mut listings = Listings::new();
    for diagnostic in &diagnostics {
        for place in diagnostic.place.iter().chain(diagnostic.related.iter().map(|(place, _)| place)) {
            listings.entry(Arc::as_ptr(&place.file)).or_insert_with(|| Listing::of(&place.file));
        }
    }
    let renderer = if color { Renderer::styled() } else { Renderer::plain() };
    let texts: Vec<_> = diagnostics.iter().map(|each| renderer.render(&[group(each, &listings)]) + "\n").collect();
    texts.join("\n")
}

type Listings = HashMap<*const SourceFile, Listing>;

fn group<'a>(diagnostic: &'a Diagnostic, listings: &'a Listings) -> Group<'a> {
    let level = match diagnostic.severity {
        Severity::Error => Level::ERROR,
        Severity::Warning => Level::WARNING,
    };
    let snippet = |place: &'a Place, kind, label| listings.get(&Arc::as_ptr(&place.file))?.snippet(place, kind, label);
    let related = diagnostic.related.iter();
    Group::with_title(level.primary_title(secrets::without_verifiers(&diagnostic.message)))
        .elements(diagnostic.place.iter().filter_map(|place| snippet(place, AnnotationKind::Primary, None)))
        .elements(related.filter_map(|(place, label)| snippet(place, AnnotationKind::Context, Some(label))))
        .elements(diagnostic.help.iter().map(|help| Level::HELP.message(secrets::without_verifiers(help))))
}

/// A file as it may be shown.
struct Listing {
    text: String,
    line_starts: Vec<usize>,
}

impl Listing {
    fn of(file: &SourceFile) -> Self {
        let text = secrets::without_passwords(&file.text);
        let line_starts = std::iter::once(0).chain(text.match_indices('\n').map(|(at, _)| at + 1)).collect();
        Self { text, line_starts }
    }

    /// Holds only the lines of `place`, so that the time for a diagnostic does not grow with its file.
    fn snippet<'a>(
        &'a self,
        place: &'a Place,
        kind: AnnotationKind,
        label: Option<&'a String>,
    ) -> Option<Snippet<'a, Annotation<'a>>> {
        // The end of the file is on its last line, and the renderer panics on a span that is not within the text.
        let limit = self.text.trim_end().len();
        let boundary = |at: usize| (0..=at.min(limit)).rev().find(|&at| self.text.is_char_boundary(at)).unwrap_or(0);
        let (start, end) = (boundary(place.span.start), boundary(place.span.end.max(place.span.start)));
        let line_of = |offset| self.line_starts.partition_point(|&line_start| line_start <= offset);
        let from = *self.line_starts.get(line_of(start) - 1)?;
        let to = self.line_starts.get(line_of(end)).copied().unwrap_or(self.text.len());
        let lines = Snippet::source(self.text.get(from..to)?).path(&place.file.path).line_start(line_of(start));
        Some(lines.annotation(kind.span(start - from..end - from).label(label.map(String::as_str))))
    }
}
