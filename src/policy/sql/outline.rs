//! Searches in a parse tree.

use serde_json::Value;

use super::place_at;
use crate::policy::{Place, Placed, Sql};
use crate::sql::fields::{items, serialized, walk, words};
use crate::sql::{Node, Uses};

/// The built-in aggregates whose calls look like any other. The catalog knows the rest.
const AGGREGATES: &str = "any_value array_agg avg bit_and bit_or bit_xor bool_and bool_or corr count covar_pop \
    covar_samp every json_agg json_object_agg jsonb_agg jsonb_object_agg max min range_agg range_intersect_agg stddev \
    stddev_pop stddev_samp string_agg sum var_pop var_samp variance xmlagg";

/// What in `tree` writes, each with the location of its table.
pub fn writes(tree: &Node) -> Vec<(&'static str, i64)> {
    let mut found = Vec::new();
    walk(&serialized(tree), &mut |key, fields| {
        let write = match key {
            "InsertStmt" => Some(("an INSERT", "/relation")),
            "UpdateStmt" => Some(("an UPDATE", "/relation")),
            "DeleteStmt" => Some(("a DELETE", "/relation")),
            "MergeStmt" => Some(("a MERGE", "/relation")),
            "into_clause" => Some(("SELECT INTO", "/rel")),
            _ => None,
        };
        found.extend(write.and_then(|(write, table)| Some((write, location(fields.pointer(table)?)))));
        true
    });
    found
}

/// The calls in `expression`, outside its sub-selects, that read several rows, each with its location.
pub fn calls_over_rows(expression: &Node) -> Vec<(&'static str, i64)> {
    let mut found = Vec::new();
    walk(&serialized(expression), &mut |key, fields| {
        match key {
            "FuncCall" | "constructor" if is_set(fields, "over") => found.push(("a window function", location(fields))),
            "FuncCall" if is_aggregate(fields) => found.push(("an aggregate", location(fields))),
            // Of JSON_ARRAYAGG or JSON_OBJECTAGG.
            "constructor" if fields.get("agg_order").is_some() => found.push(("an aggregate", location(fields))),
            _ => {}
        }
        key != "subselect" && key != "query"
    });
    found
}

/// The first mention of each name that `sql` reads without a schema, that `wanted` accepts, and that is not one of its
/// own WITH queries.
pub fn unqualified_tables(sql: &Sql, wanted: impl Fn(&str) -> bool) -> Vec<Placed<String>> {
    let tables = Uses::of(&sql.tree).tables.into_iter().filter(|table| table.schema.is_none());
    let mut found: Vec<_> = tables.map(|table| (table.name, table.location)).collect();
    found.sort_unstable();
    found.dedup_by(|later, first| later.0 == first.0);
    found.retain(|(name, _)| wanted(name));
    found.into_iter().map(|(name, location)| place_at(sql, location).holding(name)).collect()
}

/// A call of `xds.attribute` or `xds.has_role`.
pub struct Question {
    pub function: &'static str,
    pub place: Place,
    /// Its argument, if that is one string literal and the call has nothing else.
    pub name: Option<Placed<String>>,
}

pub fn questions(sql: &Sql) -> Vec<Question> {
    let mut found = Vec::new();
    walk(&serialized(&sql.tree), &mut |key, call| {
        let function = match (key, &words(call, "funcname")[..]) {
            ("FuncCall", ["xds", "attribute"]) => "attribute",
            ("FuncCall", ["xds", "has_role"]) => "has_role",
            _ => return true,
        };
        let is_plain = !is_aggregate(call) && !is_set(call, "over") && !is_set(call, "func_variadic");
        let literal = match items(call, "args") {
            [argument] if is_plain => argument.pointer("/node/AConst"),
            _ => None,
        };
        let name = literal.and_then(|literal| {
            Some(place_at(sql, location(literal)).holding(literal.pointer("/val/Sval/sval")?.as_str()?.to_owned()))
        });
        found.push(Question { function, place: place_at(sql, location(call)), name });
        true
    });
    found
}

fn is_aggregate(call: &Value) -> bool {
    let parts = words(call, "funcname");
    ["agg_star", "agg_distinct", "agg_order", "agg_filter"].iter().any(|field| is_set(call, field))
        || matches!(parts.as_slice(), [name] | ["pg_catalog", name] if AGGREGATES.split(' ').any(|it| it == *name))
}

fn is_set(fields: &Value, key: &str) -> bool {
    match fields.get(key) {
        None | Some(Value::Null | Value::Bool(false)) => false,
        Some(Value::String(text)) => !text.is_empty(),
        Some(Value::Array(items)) => !items.is_empty(),
        Some(Value::Bool(true) | Value::Number(_) | Value::Object(_)) => true,
    }
}

fn location(fields: &Value) -> i64 {
    fields.get("location").and_then(Value::as_i64).unwrap_or(-1)
}
