//! A statement without the values in it, for a log.

use super::ast::{KeywordKind, Token};
use super::scan;

/// `text` with `?` for each literal, one space for each gap, and no comments. A list of literals becomes `?, ...`.
pub fn without_literals(text: &str) -> String {
    use Token::*;
    let Ok(tokens) = scan(text) else { return first_keyword(text) };
    let (mut out, mut end, mut before) = (String::new(), 0, [Ascii59; 2]);
    let (mut is_set, mut is_value) = (false, false);
    for token in tokens.iter().filter(|token| !matches!(token.token(), SqlComment | CComment)) {
        let (kind, range) = (token.token(), token.start.unsigned_abs() as usize..token.end.unsigned_abs() as usize);
        let is_literal = match kind {
            Sconst | Usconst | Bconst | Xconst | Iconst | Fconst => true,
            TrueP | FalseP => !matches!(before, [_, Is] | [Is, Not]),
            Ascii44 | Ascii59 => false,
            // SET takes a bare word as a string.
            _ => is_value,
        };
        is_set = if before[1] == Ascii59 { kind == Set } else { is_set };
        is_value = kind != Ascii59 && (is_value || is_set && matches!(kind, To | Ascii61));
        if is_literal && (out.ends_with("?,") || out.ends_with("?, ...,")) {
            out.pop();
            out.push_str(if out.ends_with('?') { ", ..." } else { "" });
        } else {
            out.push_str(if range.start > end && !out.is_empty() { " " } else { "" });
            out.push_str(if is_literal { "?" } else { text.get(range.clone()).unwrap_or_default() });
        }
        (end, before) = (range.end, [before[1], kind]);
    }
    out
}

/// All that can be shown of a text in which names cannot be told from values.
pub fn first_keyword(text: &str) -> String {
    let word: String = text.trim_start().chars().take_while(char::is_ascii_alphabetic).take(32).collect();
    let tokens = scan(&word).unwrap_or_default();
    let is_keyword = tokens.first().is_some_and(|token| token.keyword_kind() != KeywordKind::NoKeyword);
    if is_keyword { word + " ..." } else { "...".into() }
}

#[cfg(test)]
mod tests {
    #[test]
    fn no_literal_and_no_comment_is_left() {
        for (text, expected) in [
            ("SELECT 'a', x, E'b\\'c' || $t$d$t$ || U&'e' -- f", "SELECT ?, x, ? || ? || ?"),
            ("/* a /* b */ c */SELECT/**/1.5e3+0x1F, $1", "SELECT ?+?, $1"),
            ("SELECT N'a', b, B'1', c, X'1f', d, 'e'\n'f'", "SELECT N?, b, ?, c, ?, d, ?"),
            ("SELECT \"Ä\" FROM t WHERE a IN (1, 2,3, 'x') AND b", "SELECT \"Ä\" FROM t WHERE a IN (?, ...) AND b"),
            ("UPDATE t SET a = b, c = true WHERE d IS NOT FALSE", "UPDATE t SET a = b, c = ? WHERE d IS NOT FALSE"),
            ("SET app.key TO word; SET a = \"b\", c; SELECT a = b", "SET app.key TO ?; SET a = ?, ...; SELECT a = b"),
            ("select 'no end", "select ..."),
            ("word 'no end", "..."),
        ] {
            assert_eq!(super::without_literals(text), expected);
        }
    }
}
