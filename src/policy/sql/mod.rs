//! The SQL in a policy file: parsed, and held to what all of it must obey.

mod outline;
pub mod policy_query;
mod syntax;

use super::{Diagnostic, Place, Placed, Sql, locate};
use crate::sql::ast::Token;
use crate::sql::{Kind, Node, SyntaxError, parse_expression, parse_statement};
pub use outline::{questions, unqualified_tables};

/// A SELECT.
pub fn query(scalar: Placed<String>, errors: &mut Vec<Diagnostic>) -> Option<Sql> {
    let sql = read(scalar, parse_statement, false, errors)?;
    if !matches!(sql.tree.node, Some(Kind::SelectStmt(_))) {
        errors.push(Diagnostic::error("a query must be a SELECT").at(&sql.place_of(0)).help("it may only read"));
        return None;
    }
    check_only_reads(&sql, errors);
    Some(sql)
}

/// A condition or a mask.
pub fn expression(scalar: Placed<String>, errors: &mut Vec<Diagnostic>) -> Option<Sql> {
    read(scalar, parse_expression, false, errors).inspect(|sql| check_only_reads(sql, errors))
}

/// A statement of an entry point. The proxy never runs it, so it may write and have parameters.
pub fn statement(scalar: Placed<String>, errors: &mut Vec<Diagnostic>) -> Option<Sql> {
    let sql = read(scalar, parse_statement, true, errors)?;
    match &sql.tree.node {
        Some(Kind::SelectStmt(select)) if select.into_clause.is_none() => Some(sql),
        Some(
            Kind::InsertStmt(_) | Kind::UpdateStmt(_) | Kind::DeleteStmt(_) | Kind::MergeStmt(_) | Kind::CallStmt(_),
        ) => Some(sql),
        _ => {
            let error = Diagnostic::error("a statement must be a SELECT, INSERT, UPDATE, DELETE, MERGE or CALL");
            errors.push(error.at(&sql.place_of(0)).help("state what any other needs under `tables`"));
            None
        }
    }
}

type Parse = fn(&str) -> Result<Node, SyntaxError>;

fn read(scalar: Placed<String>, parse: Parse, has_parameters: bool, errors: &mut Vec<Diagnostic>) -> Option<Sql> {
    let Placed { value: mut text, place } = scalar;
    let mut tokens = locate::tokens(&text);
    tokens.retain(|token| !matches!(token.token(), Token::SqlComment | Token::CComment));
    while tokens.pop_if(|last| last.token() == Token::Ascii59).is_some() {}
    // The text can then stand inside other SQL, where a semicolon or a comment would swallow what follows.
    if let Some(content) = tokens.last().and_then(|last| text.get(..locate::range(last).end)) {
        text = content.to_owned();
    }

    let at = |token| locate::token(&text, &place, locate::range(token).start);
    if let Some(semicolon) = tokens.iter().find(|token| token.token() == Token::Ascii59) {
        let error = Diagnostic::error("more SQL follows this semicolon");
        errors.push(error.at(&at(semicolon)).help("write one query or expression; UNION joins alternatives"));
        return None;
    }
    // It would read a parameter of the client's statement.
    if let Some(parameter) = tokens.iter().find(|token| !has_parameters && token.token() == Token::Param) {
        let error = Diagnostic::error("SQL in a policy file cannot have parameters");
        errors.push(error.at(&at(parameter)).help("the acting user is `xds.user_id()`"));
    }
    match parse(&text) {
        Ok(tree) => Some(Sql { text, tree, place }),
        Err(error) => {
            errors.push(syntax::explain(&error, &text, &tokens, &place, parse));
            None
        }
    }
}

fn check_only_reads(sql: &Sql, errors: &mut Vec<Diagnostic>) {
    for (write, location) in outline::writes(&sql.tree) {
        let error = Diagnostic::error(format!("SQL in a policy file cannot hold {write}"));
        errors.push(error.at(&place_at(sql, location)).help("it may only read"));
    }
}

/// The place of a location in the tree, which is negative where the parser knows none.
fn place_at(sql: &Sql, location: impl TryInto<usize>) -> Place {
    location.try_into().map_or_else(|_| sql.place.clone(), |offset| sql.place_of(offset))
}
