//! The SQL inside a PL/pgSQL function.

use serde_json::Value;

use super::body::body_text;
use crate::rewrite::Tokens;
use crate::sql::ast::Token;
use crate::sql::{Kind, Node, parse_statement, split_name};

/// Every statement and expression of the function that `definition` creates, or why some of them cannot be seen.
pub fn statements(definition: &str) -> Result<Vec<Node>, String> {
    let Some(Kind::CreateFunctionStmt(create)) = parse_statement(definition).map_err(|error| error.0)?.node else {
        return Err("it has no definition".into());
    };
    let body = Tokens::unbounded(body_text(&create.options).ok_or("it has no body")?).map_err(|error| error.0)?;
    let mut found = Vec::new();
    collect(&pg_query::parse_plpgsql(definition).map_err(|error| error.to_string())?, &body, &mut found)?;
    Ok(found)
}

fn collect(value: &Value, body: &Tokens, found: &mut Vec<Node>) -> Result<(), String> {
    let fields = match value {
        Value::Array(items) => return items.iter().try_for_each(|item| collect(item, body, found)),
        Value::Object(fields) => fields,
        _ => return Ok(()),
    };
    for (key, inner) in fields {
        let text = |field| inner.get(field).and_then(Value::as_str).unwrap_or_default();
        match key.as_str() {
            "PLpgSQL_stmt_dynexecute" | "PLpgSQL_stmt_dynfors" | "dynquery" => return Err("it runs dynamic SQL".into()),
            "PLpgSQL_rec" if has_initial_value(body, text("refname")) => {
                return Err(format!("the record {} gets a value where it is declared", text("refname")));
            }
            "PLpgSQL_expr" => {
                let mode = inner.get("parseMode").and_then(Value::as_i64).and_then(|mode| i32::try_from(mode).ok());
                let parsed = pg_query::parse(text("query"), mode.unwrap_or(0)).map_err(|error| error.to_string())?;
                found.extend(
                    parsed
                        .protobuf
                        .stmts
                        .into_iter()
                        .filter_map(|statement| statement.stmt)
                        .map(|statement| *statement),
                );
            }
            _ => collect(inner, body, found)?,
        }
    }
    Ok(())
}

/// The library leaves a record's initial value out of its tree, so this looks for `name type := …` in the text.
fn has_initial_value(body: &Tokens, name: &str) -> bool {
    let tokens: Vec<_> = body.code().collect();
    let assigns = |kind: Token| matches!(kind, Token::ColonEquals | Token::Ascii61 | Token::Default);
    tokens.split(|(kind, _)| matches!(kind, Token::Ascii59 | Token::Declare)).any(|declaration| match declaration {
        [(_, first), (second, _), rest @ ..] => {
            !assigns(*second)
                && !matches!(second, Token::Ascii46 | Token::Ascii91)
                && rest.iter().any(|(kind, _)| assigns(*kind))
                && split_name(body.slice(first.clone())).is_some_and(|declared| declared == [name])
        }
        _ => false,
    })
}
