//! From a position in the SQL of a scalar to its place in the file.

use std::ops::Range;

use super::Place;
use crate::sql::ast::ScanToken;
use crate::sql::scan;

/// The place of the token at byte `offset` of `text`, which is the value of the scalar at `scalar`. Where that cannot
/// be told, it is the whole scalar.
pub fn token(text: &str, scalar: &Place, offset: usize) -> Place {
    let tokens = tokens(text);
    let end =
        tokens.iter().map(range).find(|token| token.contains(&offset)).map_or(offset.saturating_add(1), |t| t.end);
    in_file(text, scalar, offset..end).map_or_else(|| scalar.clone(), |span| scalar.with_span(span))
}

/// Nothing, if `text` does not scan.
pub fn tokens(text: &str) -> Vec<ScanToken> {
    scan(text).unwrap_or_default()
}

pub fn range(token: &ScanToken) -> Range<usize> {
    usize::try_from(token.start).unwrap_or(0)..usize::try_from(token.end).unwrap_or(0)
}

/// YAML changes white space and takes out quotes and backslashes. The other characters are in the file, in order.
fn in_file(text: &str, scalar: &Place, wanted: Range<usize>) -> Option<Range<usize>> {
    let mut source = scalar.file.text.get(scalar.span.clone())?.char_indices();
    let mut span: Option<Range<usize>> = None;
    for (offset, character) in text.char_indices().filter(|(_, character)| !character.is_whitespace()) {
        let at = scalar.span.start + source.find(|&(_, written)| written == character)?.0;
        if wanted.contains(&offset) {
            span.get_or_insert(at..at).end = at + character.len_utf8();
        }
    }
    span
}
