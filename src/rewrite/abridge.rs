//! Long lists of literals, taken out of a statement before it is parsed and put back afterwards.
//!
//! The parser's tree takes a hundred times the room of such a list. The rewrite only asks which types a list holds, so
//! one entry of each kind can stand for the rest.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use super::enforced::{Outline, Reuse};
use super::template::Class;
use super::{Enforced, Tokens};
use crate::sql::ast::Token;

/// A shorter statement is as well served by the cache.
const MIN_BYTES: usize = 32 << 10;

pub struct Abridged<'a> {
    whole: &'a Tokens<'a>,
    pub text: String,
    cuts: Vec<Cut>,
}

/// Entries that were left out, with the comma before each. All numbers are those of the whole statement's tokens.
struct Cut {
    /// Where the last literal before it starts.
    anchor: usize,
    /// Where the entry that holds that literal starts.
    entry: usize,
    tokens: Range<usize>,
    /// How many tokens and bytes the cuts before it took.
    earlier: (usize, usize),
}

/// A literal, or a row of them.
struct Entry {
    kinds: Vec<u8>,
    last_literal: usize,
    end: usize,
}

impl<'a> Abridged<'a> {
    pub fn of(whole: &'a Tokens<'a>) -> Option<Self> {
        let kinds: Vec<_> =
            Some(whole).filter(|whole| whole.text.len() >= MIN_BYTES)?.iter().map(|(kind, _)| kind).collect();
        let (mut abridged, mut at) = (Self { whole, text: String::new(), cuts: Vec::new() }, 0);
        while let Some(rest) = kinds.get(at..).filter(|rest| !rest.is_empty()) {
            at = match rest {
                // After a dot, a keyword is a name.
                [Token::Ascii46, ..] => at + 2,
                [Token::InP, Token::Ascii40, ..] | [Token::Array, Token::Ascii91, ..] => {
                    abridged.cut_list(&kinds, at + 2)
                }
                [Token::Values, Token::Ascii40, ..] => abridged.cut_list(&kinds, at + 1),
                _ => at + 1,
            };
        }
        let (mut done, mut earlier) = (0, (0, 0));
        for cut in &mut abridged.cuts {
            let bytes = bytes_of(whole, &cut.tokens)?;
            abridged.text += whole.slice(done..bytes.start);
            (cut.earlier, done) = (earlier, bytes.end);
            earlier = (earlier.0 + cut.tokens.len(), earlier.1 + bytes.len());
        }
        abridged.text += whole.slice(done..whole.text.len());
        (!abridged.cuts.is_empty()).then_some(abridged)
    }

    /// Cuts from the list whose first entry is at token `at`, for as long as it holds only literals.
    fn cut_list(&mut self, kinds: &[Token], mut at: usize) -> usize {
        let (mut seen, mut anchor, mut kept) = (HashSet::new(), 0, 0);
        // An entry that something follows is part of an expression, or the last. Either stays.
        while let Some(entry) = self.entry(kinds, at).filter(|entry| kinds.get(entry.end) == Some(&Token::Ascii44)) {
            if seen.insert(entry.kinds) {
                (anchor, kept) = (entry.last_literal, at);
            } else if let Some(cut) = self.cuts.last_mut().filter(|cut| cut.anchor == anchor) {
                cut.tokens.end = entry.end;
            } else {
                self.cuts.push(Cut { anchor, entry: kept, tokens: at - 1..entry.end, earlier: (0, 0) });
            }
            at = entry.end + 1;
        }
        at
    }

    fn entry(&self, kinds: &[Token], start: usize) -> Option<Entry> {
        let is_row = *kinds.get(start)? == Token::Ascii40;
        let mut entry = Entry { kinds: vec![is_row.into()], last_literal: 0, end: start + usize::from(is_row) };
        loop {
            entry.last_literal = entry.end;
            let is_signed = *kinds.get(entry.end)? == Token::Ascii45;
            entry.end += usize::from(is_signed);
            let text = self.whole.slice(self.whole.range(entry.end)?);
            entry.kinds.push(match (kinds.get(entry.end)?, is_signed) {
                (Token::Iconst, _) if text == "0" => 0,
                (Token::Iconst | Token::Fconst, _) => Class::of(text)? as u8,
                (Token::Sconst, false) => Class::of(text)? as u8,
                (Token::NullP, false) => b'n',
                (Token::TrueP | Token::FalseP, false) => b'b',
                _ => return None,
            });
            entry.end += 1 + usize::from(is_row);
            match kinds.get(entry.end - 1)? {
                Token::Ascii44 if is_row => {}
                Token::Ascii41 => return Some(entry),
                _ => return (!is_row).then_some(entry),
            }
        }
    }

    /// A byte of the abridged text as one of the whole.
    pub fn whole_offset(&self, offset: usize) -> usize {
        let spans = self.cuts.iter().filter_map(|cut| Some((cut.earlier.1, bytes_of(self.whole, &cut.tokens)?)));
        offset
            + spans
                .filter(|(earlier, bytes)| bytes.start - earlier <= offset)
                .map(|(_, bytes)| bytes.len())
                .sum::<usize>()
    }

    /// The rewrite of the whole, from that of the abridged text. `None` if a list did not come out as it went in.
    pub fn restore(&self, short: &Enforced) -> Option<Enforced> {
        let effects = short.effects().clone();
        let literals = match &short.outline.reuse {
            Reuse::Verbatim => {
                return Some(Enforced::new(self.whole.text.into(), self.whole.text, effects, Reuse::Verbatim));
            }
            Reuse::Never => return None,
            Reuse::Literals(pairs) => pairs,
        };
        let in_whole = |token: u32| {
            let passed = self.cuts.partition_point(|cut| cut.tokens.start - cut.earlier.0 <= token as usize);
            token as usize
                + passed
                    .checked_sub(1)
                    .and_then(|last| self.cuts.get(last))
                    .map_or(0, |cut| cut.earlier.0 + cut.tokens.len())
        };
        let own = Tokens::unbounded(short.sql()).ok()?;
        let [own_kinds, kinds] = [&own, self.whole].map(|all| Vec::from_iter(all.iter().map(|(kind, _)| kind)));
        // Each place for a cut, as the token that it follows. The rewrite can have copied a list.
        let (mut places, mut restored) = (Vec::new(), HashSet::new());
        for &(at, from) in literals {
            let Ok(number) = self.cuts.binary_search_by_key(&in_whole(from), |cut| cut.anchor) else { continue };
            let (cut, text) = (self.cuts.get(number)?, |tokens: &Tokens, token| {
                Some(tokens.slice(tokens.range(token)?).to_lowercase())
            });
            let length = cut.tokens.start - cut.anchor;
            (0..=length)
                .all(|step| text(&own, at as usize + step) == text(self.whole, cut.anchor + step))
                .then_some(())?;
            // Nor may the rewrite have changed an earlier cell of the row, since it has not changed those that were cut.
            let (before, start) = (cut.anchor - cut.entry, (at as usize).checked_sub(cut.anchor - cut.entry)?);
            (0..before).all(|step| own_kinds.get(start + step) == kinds.get(cut.entry + step)).then_some(())?;
            places.push((at as usize + length - 1, cut));
            restored.insert(number);
        }
        (restored.len() == self.cuts.len()).then_some(())?;

        let (mut sql, mut origins, mut done, mut added) = (String::new(), Vec::new(), 0, 0);
        let mut known = short.outline.origins.iter().peekable();
        for (after, cut) in places {
            while let Some(&(at, from)) = known.next_if(|(at, _)| *at as usize <= after) {
                origins.push((at + added, in_whole(from) as u32));
            }
            let end = own.range(after)?.end;
            sql += own.slice(done..end);
            sql += self.whole.slice(bytes_of(self.whole, &cut.tokens)?);
            origins.extend((after as u32 + 1 + added..).zip(cut.tokens.start as u32..cut.tokens.end as u32));
            (done, added) = (end, added + cut.tokens.len() as u32);
        }
        sql += own.slice(done..own.text.len());
        origins.extend(known.map(|&(at, from)| (at + added, in_whole(from) as u32)));
        Some(Enforced {
            sql,
            source: self.whole.text.into(),
            outline: Arc::new(Outline {
                effects,
                origins,
                reuse: Reuse::Never,
                schema_question: short.schema_question().cloned(),
                reads_connections: short.reads_connections(),
                ..Outline::default()
            }),
        })
    }
}

fn bytes_of(tokens: &Tokens, range: &Range<usize>) -> Option<Range<usize>> {
    Some(tokens.range(range.start)?.start..tokens.range(range.end - 1)?.end)
}
