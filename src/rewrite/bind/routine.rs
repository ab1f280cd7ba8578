//! What the definition of an SQL function says, if its body is one query that can stand in the place of a call.

use crate::catalog::types::{RECORD, VOID};
use crate::catalog::{Catalog, Function, FunctionKind, SearchPath};
use crate::sql::ast;
use crate::sql::{Kind, Node, build, parse_statement};

pub struct Routine<'a> {
    pub function: &'a Function,
    pub query: ast::SelectStmt,
    /// Those of its last parameters.
    pub defaults: Vec<Node>,
    /// It gives NULL, or no row, if an argument is NULL.
    pub is_strict: bool,
    /// What names mean in the query, unless that follows the caller's `search_path`.
    pub path: Option<SearchPath>,
}

impl<'a> Routine<'a> {
    pub fn of(function: &'a Function, catalog: &Catalog) -> Option<Self> {
        let has_columns = function.result != VOID && (function.result != RECORD || !function.outputs.is_empty());
        (function.language == "sql" && function.kind == FunctionKind::Plain && has_columns).then_some(())?;
        let Kind::CreateFunctionStmt(create) = parse_statement(&function.source).ok()?.node? else { return None };
        let mut path = function.search_path.as_ref().map(|setting| SearchPath::new(setting, catalog));
        let mut is_strict = false;
        for option in &create.options {
            let Some(Kind::DefElem(option)) = &option.node else { return None };
            match (option.defname.as_str(), option.arg.as_ref().and_then(|value| value.node.as_ref())) {
                ("strict", Some(Kind::Boolean(strict))) => is_strict = strict.boolval,
                // Any other setting would have to hold for just a part of the statement.
                ("set", Some(Kind::VariableSetStmt(set))) if set.name != "search_path" => return None,
                _ => {}
            }
        }
        let body = match create.sql_body {
            Some(body) => {
                // The server has resolved its names, and prints them as it does a view's.
                path = Some(SearchPath::of_policies());
                *body
            }
            None => parse_statement(function.body()).ok()?,
        };
        let defaults = match function.defaults.1 {
            0 => Vec::new(),
            _ => values(only_query(parse_statement(&format!("SELECT {}", function.defaults.0)).ok()?)?),
        };
        Some(Self { function, query: only_query(body)?, defaults, is_strict, path })
    }
}

fn only_query(body: Node) -> Option<ast::SelectStmt> {
    match body.node? {
        Kind::List(mut block) if block.items.len() == 1 => only_query(block.items.pop()?),
        Kind::ReturnStmt(result) => {
            Some(build::select(vec![build::target(*result.returnval?, "")], Vec::new(), Vec::new()))
        }
        Kind::SelectStmt(query) => {
            // A write may only stand in the WITH of the whole statement.
            let reads = |own: &Node| {
                matches!(&own.node, Some(Kind::CommonTableExpr(own))
                    if matches!(own.ctequery.as_deref(), Some(Node { node: Some(Kind::SelectStmt(_)) })))
            };
            query.with_clause.iter().flat_map(|with| &with.ctes).all(reads).then_some(*query)
        }
        _ => None,
    }
}

fn values(query: ast::SelectStmt) -> Vec<Node> {
    let value = |entry: Node| if let Some(Kind::ResTarget(entry)) = entry.node { Some(*entry.val?) } else { None };
    query.target_list.into_iter().filter_map(value).collect()
}
