//! What the scanner alone can tell of a text.

use std::ops::Range;

use super::{Failure, Refusal};
use crate::sql::SyntaxError;
use crate::sql::ast::{ScanToken, Token};

const MAX_STATEMENT_BYTES: usize = 16 << 20;
/// Each takes some kilobytes in the parser's tree.
const MAX_WORDS: usize = 500_000;

pub(super) fn require_bounded(text: &str) -> Result<(), Refusal> {
    if text.len() > MAX_STATEMENT_BYTES {
        return Err(Refusal::new("54000", "the statement is longer than 16 MB")
            .hint("Send the data as parameters or with COPY."));
    }
    Ok(())
}

pub struct Tokens<'a> {
    pub text: &'a str,
    tokens: Vec<ScanToken>,
}

/// What a comment of the form `/*+ … */` asks for.
#[derive(Clone, Copy, Default)]
pub(super) struct Hints {
    pub generate_only: bool,
    pub force_literals: bool,
}

impl<'a> Tokens<'a> {
    pub fn of(text: &'a str) -> Result<Self, Failure> {
        require_bounded(text)?;
        let tokens = Self::unbounded(text)?;
        if tokens.weight() > MAX_WORDS {
            let refusal = Refusal::new("54001", format!("the statement has more than {MAX_WORDS} names and operators"));
            return Err(refusal.hint("Split it into several statements.").into());
        }
        Ok(tokens)
    }

    /// How many names and operators the parser's tree will hold. It repeats the source of `SET (a, b) = source` for
    /// each column, and there literals count too.
    fn weight(&self) -> usize {
        use Token::{Ascii40, Ascii41, Ascii44, Ascii61, Ascii91, Ascii93, Fconst, Iconst, NullP, Sconst, Set};
        #[derive(Clone, Copy)]
        struct Group {
            /// How often it is repeated, and how often its current entry is.
            repeats: usize,
            entry_repeats: usize,
            /// If it can be a list of columns, how long that is.
            columns: Option<usize>,
        }
        let (mut outer, mut group) = (Vec::new(), Group { repeats: 1, entry_repeats: 1, columns: None });
        let (mut weight, mut previous, mut closed, mut has_set) = (0_usize, Set, None, false);
        for (kind, _) in self.code() {
            match kind {
                Ascii40 | Ascii91 => {
                    let columns = (has_set && matches!(previous, Set | Ascii44)).then_some(1);
                    let repeats = group.entry_repeats;
                    outer.push(std::mem::replace(&mut group, Group { repeats, entry_repeats: repeats, columns }));
                }
                Ascii41 | Ascii93 => (closed, group) = (group.columns, outer.pop().unwrap_or(group)),
                Ascii44 => (group.entry_repeats, group.columns) = (group.repeats, group.columns.map(|count| count + 1)),
                Ascii61 if previous == Ascii41 => {
                    group.entry_repeats = group.entry_repeats.saturating_mul(closed.unwrap_or(1))
                }
                Iconst | Fconst | Sconst | NullP if group.entry_repeats == 1 => {}
                _ => weight = weight.saturating_add(group.entry_repeats),
            }
            (previous, has_set) = (kind, has_set || kind == Set);
        }
        weight
    }

    pub(super) fn unbounded(text: &'a str) -> Result<Self, SyntaxError> {
        Ok(Self { text, tokens: crate::sql::scan(text)? })
    }

    /// Each token's kind and bytes, comments included.
    pub(super) fn iter(&self) -> impl Iterator<Item = (Token, Range<usize>)> {
        self.tokens
            .iter()
            .map(|token| (token.token(), token.start.unsigned_abs() as usize..token.end.unsigned_abs() as usize))
    }

    pub(super) fn code(&self) -> impl Iterator<Item = (Token, Range<usize>)> {
        self.iter().filter(|(kind, _)| !matches!(kind, Token::SqlComment | Token::CComment))
    }

    pub(super) fn slice(&self, range: Range<usize>) -> &'a str {
        self.text.get(range).unwrap_or_default()
    }

    /// The number of the token in which the byte at `offset` lies.
    pub(super) fn index_at(&self, offset: usize) -> usize {
        self.tokens.partition_point(|token| token.start.unsigned_abs() as usize <= offset).saturating_sub(1)
    }

    pub(super) fn range(&self, index: usize) -> Option<Range<usize>> {
        self.tokens.get(index).map(|token| token.start.unsigned_abs() as usize..token.end.unsigned_abs() as usize)
    }

    /// Whether the text surely holds no more than one statement.
    pub fn is_single(&self) -> bool {
        self.code().skip_while(|(kind, _)| *kind != Token::Ascii59).all(|(kind, _)| kind == Token::Ascii59)
    }

    /// Whether the first statement is one that means the same to every user under all settings.
    pub fn controls_transaction(&self) -> bool {
        use Token::{AbortP, BeginP, Commit, EndP, Release, Rollback, Savepoint, Start};
        let first = self.code().map(|(kind, _)| kind).find(|kind| *kind != Token::Ascii59);
        first
            .is_none_or(|kind| matches!(kind, AbortP | BeginP | Commit | EndP | Release | Rollback | Savepoint | Start))
    }

    pub(super) fn hints(&self) -> Hints {
        let comments = self.iter().filter(|(kind, _)| *kind == Token::CComment);
        let hints = comments.filter_map(|(_, range)| self.slice(range).strip_prefix("/*+"));
        let words: Vec<_> = hints.flat_map(|hint| hint.split(|c: char| !c.is_alphanumeric() && c != '_')).collect();
        let has = |hint: &str| words.iter().any(|word| word.eq_ignore_ascii_case(hint));
        Hints { generate_only: has("generateonly"), force_literals: has("forceliterals") }
    }

    /// Each use of a parameter, with its number.
    pub(super) fn parameters(&self) -> impl Iterator<Item = (usize, Range<usize>)> {
        let uses = self.iter().filter(|(kind, _)| *kind == Token::Param);
        uses.filter_map(|(_, range)| Some((self.slice(range.start + 1..range.end).parse().ok()?, range)))
    }

    /// Whether a name in the text might be, or start with, `word`.
    pub(super) fn may_name(&self, word: &str) -> bool {
        self.iter().any(|(kind, range)| match kind {
            Token::Uident => true,
            Token::Ident => {
                let name = self.slice(range).trim_start_matches('"');
                name.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word))
            }
            _ => false,
        })
    }

    /// Where the query starts in `PREPARE name (types) AS query`.
    pub(super) fn after_as(&self) -> Option<usize> {
        self.code().find(|(kind, _)| *kind == Token::As).map(|(_, range)| range.end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_source_that_the_parser_would_multiply_is_refused() {
        let nest = |inner| format!("UPDATE t SET (a, b) = (WITH u AS ({inner}) SELECT 1, 2)");
        let nested = |depth| (0..depth).fold("SELECT".to_owned(), |inner, _| nest(inner));
        assert!(Tokens::of(&nested(3)).is_ok());
        assert!(matches!(Tokens::of(&nested(40)), Err(Failure::Refused(refusal)) if refusal.code == "54001"));
    }
}
