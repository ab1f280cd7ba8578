//! Mends what PostgreSQL's printer of views, and the library's, put in a form that does not mean the same.

use std::ops::Range;

use crate::sql::ast::Token;
use crate::sql::name::split_name;
use crate::sql::scan;

type Tokens = [(Token, Range<usize>)];

/// For a view, `rows` are the names of the fields of each row in its tree, as `pg_node_tree` lists them.
pub(crate) fn mended(definition: String, rows: &[String]) -> String {
    if rows.is_empty() && !definition.contains("CYCLE ") {
        return definition;
    }
    let Ok(tokens) = scan(&definition) else { return definition };
    let place = |at: i32| at.unsigned_abs() as usize;
    let tokens: Vec<_> = tokens.iter().map(|it| (it.token(), place(it.start)..place(it.end))).collect();
    let (mut text, mut done) = (String::new(), 0);
    for rest in (0..tokens.len()).filter_map(|at| tokens.get(at..)) {
        for (range, better) in cycle_marks(&definition, rest).into_iter().chain(named_row(&definition, rest, rows)) {
            text.extend([definition.get(done..range.start).unwrap_or_default(), &better]);
            done = range.end;
        }
    }
    text + definition.get(done..).unwrap_or_default()
}

fn span(tokens: &Tokens) -> Option<Range<usize>> {
    Some(tokens.first()?.1.start..tokens.last()?.1.end)
}

/// In `SET mark TO 'yes'::text DEFAULT 'no'::text USING path`, the grammar only takes `text 'yes'`.
fn cycle_marks(text: &str, tokens: &Tokens) -> Vec<(Range<usize>, String)> {
    let [(Token::Set, _), _, (Token::To, _), rest @ ..] = tokens else { return Vec::new() };
    let constant = |mark: &Tokens| match mark {
        [(Token::NullP, _), ..] => Some((span(mark)?, "NULL".into())),
        [(_, value), (Token::Typecast, _), name @ ..] => {
            // An interval's fields would stand after the value, which is cut to them already.
            let name = if name.first()?.0 == Token::Interval { "interval" } else { text.get(span(name)?)? };
            Some((span(mark)?, format!("{name} {}", text.get(value.clone())?)))
        }
        _ => None,
    };
    rest.split(|(token, _)| matches!(token, Token::Default | Token::Using)).take(2).filter_map(constant).collect()
}

/// The whole row of the `k` in `USING (id) AS k` is printed as `ROW(a.id)`, whose field would be called `f1`.
fn named_row(text: &str, tokens: &Tokens, rows: &[String]) -> Option<(Range<usize>, String)> {
    let [(Token::Row, start), (Token::Ascii40, _), rest @ ..] = tokens else { return None };
    let (fields, [(_, end), ..]) = rest.split_at(rest.iter().position(|(token, _)| *token == Token::Ascii41)?) else {
        return None;
    };
    let name = |field: &Tokens| Some(format!("\"{}\"", split_name(text.get(span(field)?)?)?.pop()?));
    let names: Vec<_> = fields.split(|(token, _)| *token == Token::Ascii44).map(name).collect::<Option<_>>()?;
    rows.iter().any(|row| row.replace('\\', "") == names.join(" ")).then_some(())?;
    Some((start.start..end.end, format!("(SELECT xds_row FROM (SELECT {}) xds_row)", text.get(span(fields)?)?)))
}
