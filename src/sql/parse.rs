//! Text to tree, with PostgreSQL's own grammar.

use pg_query::ParserOptions;

use super::ast::{RawStmt, ScanToken, SelectStmt};
use super::{Kind, Node};

/// Why a text has no tree. The parser gives no position.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct SyntaxError(pub String);

impl std::fmt::Display for SyntaxError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl From<pg_query::Error> for SyntaxError {
    fn from(error: pg_query::Error) -> Self {
        use pg_query::Error::{Parse, Scan, Split};
        match error {
            Parse(message) | Scan(message) | Split(message) => Self(message),
            other => Self(other.to_string()),
        }
    }
}

/// The tokens of `text`, comments included.
pub fn scan(text: &str) -> Result<Vec<ScanToken>, SyntaxError> {
    // With no token to return, the library makes a slice of a null pointer.
    if text.bytes().all(|byte| b" \t\n\r\x0b\x0c".contains(&byte)) {
        return Ok(Vec::new());
    }
    Ok(pg_query::scan_tokens(text)?)
}

/// Every statement of `text`.
pub fn parse(text: &str) -> Result<Vec<RawStmt>, SyntaxError> {
    Ok(pg_query::parse(text, ParserOptions::DEFAULT)?.protobuf.stmts)
}

/// The one statement of `text`. A semicolon may follow it.
pub fn parse_statement(text: &str) -> Result<Node, SyntaxError> {
    only(parse(text)?)
}

/// The one expression of `text`. Locations in the tree count from the start of `text`.
pub fn parse_expression(text: &str) -> Result<Node, SyntaxError> {
    let not_one = || SyntaxError("expected one expression".into());
    let statement = only(pg_query::parse(text, ParserOptions::PLPGSQL_EXPR)?.protobuf.stmts)?;
    let Some(Kind::SelectStmt(mut select)) = statement.node else { return Err(not_one()) };
    let targets = std::mem::take(&mut select.target_list);
    let bare = *select == SelectStmt { limit_option: select.limit_option, op: select.op, ..Default::default() };
    match <[Node; 1]>::try_from(targets) {
        Ok([Node { node: Some(Kind::ResTarget(target)) }]) if bare && target.name.is_empty() => {
            target.val.map(|value| *value).ok_or_else(not_one)
        }
        _ => Err(not_one()),
    }
}

fn only(statements: Vec<RawStmt>) -> Result<Node, SyntaxError> {
    match <[RawStmt; 1]>::try_from(statements) {
        Ok([RawStmt { stmt: Some(statement), .. }]) => Ok(*statement),
        _ => Err(SyntaxError("expected one statement".into())),
    }
}
