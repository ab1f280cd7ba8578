//! `xds.token`: where a statement gives one, and the SQL that puts it in force.
//!
//! The session checks a token as it arrives, and puts a *ticket* in its place: a name for what the token says, which
//! means something in that session alone. So no later step has a token to send or to log. The database holds the
//! ticket, and takes it through rollbacks like any setting. It is no secret from the client, so it is accepted only
//! in a [`Place`], where the session would have replaced whatever the client wrote.

use std::ops::Range;

use crate::rewrite::{Refusable, Refusal, Setting, Tokens};
use crate::sql::ast::{AExprKind, Token, a_const::Val};
use crate::sql::{Kind, Node, build, parse_expression, tree};

pub(crate) const TOKEN: &str = "xds.token";

/// A ticket is so many hexadecimal digits, and then those of the user's name.
const SERIAL_DIGITS: i32 = 32;

/// The value of a `SET xds.token`, or of a `set_config` with that name.
pub(crate) struct Place {
    pub range: Range<usize>,
    pub given: Given,
}

pub(crate) enum Given {
    Constant(String),
    /// Counted from 0.
    Parameter(usize),
}

pub(crate) fn ticket(serial: u128, user: &str) -> String {
    format!("{serial:032x}{}", String::from_iter(user.bytes().map(|byte| format!("{byte:02x}"))))
}

/// Whether `text` has the setting's name anywhere, or gives it a value under another spelling.
pub(crate) fn is_named_in(text: &str) -> bool {
    may_have_places(text) && (holds(text, TOKEN) || !places(text).is_empty())
}

/// Two texts with the same tokens have the same places, which the cache relies on.
pub(crate) fn places(text: &str) -> Vec<Place> {
    let Some(Ok(tokens)) = may_have_places(text).then(|| Tokens::of(text)) else { return Vec::new() };
    let code: Vec<_> = tokens.code().map(|(kind, range)| (kind, tokens.slice(range.clone()), range)).collect();
    let place = |start: usize| {
        let is_first = start.checked_sub(1).and_then(|at| code.get(at)).is_none_or(|it| it.0 == Token::Ascii59);
        let (kind, written, range) = match code.get(start..)? {
            [(Token::Set, ..), rest @ ..] if is_first => value_of_set(rest)?,
            [(_, name, _), (Token::Ascii40, ..), rest @ ..] if is_word(name, "set_config") => value_of_call(rest)?,
            _ => return None,
        };
        let given = match kind {
            Token::Param => Given::Parameter(written.get(1..)?.parse::<usize>().ok()?.checked_sub(1)?),
            Token::Sconst => match tree::constant(&parse_expression(written).ok()?)? {
                Val::Sval(text) => Given::Constant(text.sval.clone()),
                _ => return None,
            },
            _ => return None,
        };
        Some(Place { range: range.clone(), given })
    };
    (0..code.len()).filter_map(place).collect()
}

type Word<'t> = (Token, &'t str, Range<usize>);

fn value_of_set<'w, 't>(words: &'w [Word<'t>]) -> Option<&'w Word<'t>> {
    let words = if let [(Token::Local | Token::Session, ..), rest @ ..] = words { rest } else { words };
    match words {
        [(_, name, _), _, value, ..] if is_word(name, TOKEN) => Some(value),
        [(_, first, _), (Token::Ascii46, ..), (_, last, _), _, value, ..] => {
            (is_word(first, "xds") && is_word(last, "token")).then_some(value)
        }
        _ => None,
    }
}

fn value_of_call<'w, 't>(words: &'w [Word<'t>]) -> Option<&'w Word<'t>> {
    /// More than `CAST('xds.token' AS pg_catalog.text), CAST(value` has.
    const MAX_WORDS: usize = 16;
    let mut words = words.iter().take(MAX_WORDS).filter(|word| !matches!(word.0, Token::Cast | Token::Ascii40));
    let name = words.next().filter(|name| name.0 == Token::Sconst)?.1;
    name.trim_start_matches(['E', 'e']).trim_matches(['\'', '$']).eq_ignore_ascii_case(TOKEN).then_some(())?;
    words.skip_while(|word| word.0 != Token::Ascii44).nth(1)
}

fn is_word(written: &str, word: &str) -> bool {
    written.trim_matches('"').eq_ignore_ascii_case(word)
}

fn may_have_places(text: &str) -> bool {
    holds(text, "xds") && holds(text, "token")
}

/// Whether `text` holds `word`, in any letter case.
fn holds(text: &str, word: &str) -> bool {
    let (text, first) = (text.as_bytes(), word.bytes().next().unwrap_or_default());
    memchr::memchr2_iter(first, first.to_ascii_uppercase(), text)
        .any(|at| text.get(at..at + word.len()).is_some_and(|found| found.eq_ignore_ascii_case(word.as_bytes())))
}

/// What `set_config` is to give the setting in place of `value`, which must stand at one of `places` unless it is NULL.
///
/// It sets `xds.user_id` too, from which triggers and defaults learn the acting user. An empty value resets both.
pub(super) fn with_user(value: &Node, is_local: &Node, places: &[usize]) -> Refusable<Node> {
    let is_placed = |location: i32| usize::try_from(location).is_ok_and(|location| places.contains(&location));
    let is_known = match &without_casts(value, &["text", "varchar"]).node {
        Some(Kind::AConst(constant)) => constant.isnull || is_placed(constant.location),
        Some(Kind::ParamRef(parameter)) => is_placed(parameter.location),
        _ => false,
    };
    if !is_known || !matches!(without_casts(is_local, &["bool"]).node, Some(Kind::AConst(_) | Kind::ParamRef(_))) {
        return Err(misplaced());
    }
    let ticket = build::operation(AExprKind::AexprNullif, build::as_text(value.clone()), &["="], build::text(""));
    let digits = build::call("substr", vec![ticket.clone(), build::integer(SERIAL_DIGITS + 1)]);
    let bytes = build::call("decode", vec![digits, build::text("hex")]);
    let user = build::call("convert_from", vec![bytes, build::text("UTF8")]);
    let set = build::call("set_config", vec![build::text(Setting::UserId.name()), user, is_local.clone()]);
    Ok(build::case(vec![(build::is_null(set), build::null())], Some(ticket)))
}

pub(crate) fn misplaced() -> Refusal {
    Refusal::unsupported(
        "xds cannot keep a token from the database in this statement, and has not sent it",
        "Send SET xds.token = '...', or set_config('xds.token', $1, true), with the token nowhere else.",
    )
}

/// `node` without its casts to these types.
pub(crate) fn without_casts<'n>(node: &'n Node, types: &[&str]) -> &'n Node {
    let Some(Kind::TypeCast(cast)) = &node.node else { return node };
    let name = cast.type_name.as_ref().filter(|name| name.typmods.is_empty() && name.array_bounds.is_empty());
    match (name.map(|name| tree::words(&name.names)).as_deref(), &cast.arg) {
        (Some([name] | ["pg_catalog", name]), Some(inner)) if types.contains(name) => without_casts(inner, types),
        _ => node,
    }
}
