//! The SQL inside a PL/pgSQL function.

use std::collections::BTreeSet;

use serde_json::Value;

use super::body::body_text;
use crate::catalog::{Catalog, FIRST_USER_OID};
use crate::rewrite::Tokens;
use crate::sql::ast::Token;
use crate::sql::{Kind, Node, literal, parse_statement, split_name};

/// What is known of a function's variables.
#[derive(Default)]
pub struct Variables {
    /// Those of the parameters too.
    names: Vec<String>,
    /// Every word of the body. The library loses the types of variables, and their names are among these.
    pub words: BTreeSet<String>,
    /// It names a field of a record.
    pub name_fields: bool,
    /// It can run a portal of the client's, or end the transaction, unseen by the proxy.
    pub reach_the_session: bool,
}

impl Variables {
    /// Whether `name` or `function.name` can mean something other than the parameter.
    pub fn may_hide(&self, function: &str, name: &str) -> bool {
        self.words.contains("alias")
            || self.words.contains("variable_conflict")
            || self.names.iter().any(|known| known == function)
            || self.names.iter().filter(|known| *known == name).count() > 1
    }
}

/// Every statement and expression of the function that `definition` creates, or why some of them cannot be seen.
pub fn read(catalog: &Catalog, definition: &str) -> Result<(Vec<Node>, Variables), String> {
    let Some(Kind::CreateFunctionStmt(create)) = parse_statement(definition).map_err(|error| error.0)?.node else {
        return Err("it has no definition".into());
    };
    let body = Tokens::unbounded(body_text(&create.options).ok_or("it has no body")?).map_err(|error| error.0)?;
    let tree = pg_query::parse_plpgsql(&simplified(definition, &with_plain_types(catalog, &body))?)
        .map_err(|error| error.to_string())?;
    let texts = BTreeSet::from_iter(body.code().map(|(_, range)| body.slice(range)));
    let words = texts.into_iter().filter_map(split_name).flatten().collect();
    let mut reader = Reader { body, statements: Vec::new(), variables: Variables { words, ..Variables::default() } };
    reader.collect(&tree)?;
    Ok((reader.statements, reader.variables))
}

/// The library fails on VARIADIC, and on a type in a schema other than `pg_catalog` and `public`. This takes both out of
/// the signature, and puts `body` in the place of the last token, which is the function's own.
fn simplified(definition: &str, body: &str) -> Result<String, String> {
    let (tokens, mut kept) = (Tokens::unbounded(definition).map_err(|error| error.0)?, Vec::new());
    for (kind, range) in tokens.code() {
        match kind {
            Token::Ascii46 => drop(kept.pop()),
            Token::Variadic => {}
            _ => kept.push(tokens.slice(range)),
        }
    }
    kept.pop();
    Ok(format!("{} {}", kept.join(" "), literal(body)))
}

/// The library takes each type that it does not know for a record. This gives it `text` or `record` in their place.
fn with_plain_types(catalog: &Catalog, body: &Tokens) -> String {
    let tokens: Vec<_> = body.code().collect();
    let (mut text, mut done, mut is_declaring) = (String::new(), 0, false);
    for (position, (kind, _)) in tokens.iter().enumerate() {
        is_declaring = *kind == Token::Declare || is_declaring && *kind != Token::BeginP;
        let rest =
            tokens.get(position + 2..).filter(|_| is_declaring && matches!(kind, Token::Declare | Token::Ascii59));
        let rest = match rest.unwrap_or_default() {
            [(_, word), rest @ ..] if body.slice(word.clone()).eq_ignore_ascii_case("constant") => rest,
            rest => rest,
        };
        let ([(_, first), (Token::Ascii46, _), (_, last), (next, _), ..] | [(_, first @ last), (next, _), ..]) = rest
        else {
            continue;
        };
        let name = split_name(body.slice(last.clone())).and_then(|mut name| name.pop()).unwrap_or_default();
        let types: Vec<_> = catalog.types_named(&name).map(|found| found.oid).collect();
        let is_statement = tokens.get(position + 1).is_some_and(|(kind, _)| *kind == Token::BeginP);
        if is_statement
            || matches!(next, Token::Ascii37 | Token::Ascii40 | Token::Ascii46)
            || types.iter().all(|&oid| oid < FIRST_USER_OID)
        {
            continue;
        }
        let is_row = *next != Token::Ascii91 && types.iter().any(|&oid| catalog.fields(oid).is_some());
        text.extend([body.slice(done..first.start), if is_row { " record" } else { " text" }]);
        done = last.end;
    }
    text + body.slice(done..body.text.len())
}

struct Reader<'t> {
    body: Tokens<'t>,
    statements: Vec<Node>,
    variables: Variables,
}

impl Reader<'_> {
    fn collect(&mut self, value: &Value) -> Result<(), String> {
        let fields = match value {
            Value::Array(items) => return items.iter().try_for_each(|item| self.collect(item)),
            Value::Object(fields) => fields,
            _ => return Ok(()),
        };
        for (key, inner) in fields {
            let text = |field| inner.get(field).and_then(Value::as_str).unwrap_or_default();
            match key.strip_prefix("PLpgSQL_").unwrap_or_default() {
                kind if key == "dynquery" || kind.starts_with("stmt_dyn") => return Err("it runs dynamic SQL".into()),
                "rec" if has_initial_value(&self.body, text("refname")) => {
                    return Err(format!("the record {} gets a value where it is declared", text("refname")));
                }
                "expr" => self.expression(text("query"), inner.get("parseMode"))?,
                "var" | "rec" => self.variables.names.push(text("refname").into()),
                "recfield" => self.variables.name_fields = true,
                "stmt_open" | "stmt_forc" | "stmt_fetch" | "stmt_close" | "stmt_commit" | "stmt_rollback" => {
                    self.variables.reach_the_session = true
                }
                _ => {}
            }
            self.collect(inner)?;
        }
        Ok(())
    }

    fn expression(&mut self, text: &str, mode: Option<&Value>) -> Result<(), String> {
        let mode = mode.and_then(Value::as_i64).and_then(|mode| i32::try_from(mode).ok());
        let parsed = pg_query::parse(text, mode.unwrap_or(0)).map_err(|error| error.to_string())?;
        self.statements.extend(parsed.protobuf.stmts.into_iter().filter_map(|it| it.stmt).map(|it| *it));
        Ok(())
    }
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
