//! The tests that no policy file states, and that the proxy writes for itself.

use crate::access::{Condition, Test};
use crate::catalog::formats::FLOAT_DIGITS;
use crate::catalog::{Catalog, Relation, Volatility};
use crate::rewrite::{Refusable, Refusal};
use crate::sql::ast::{BoolTestType, Token};
use crate::sql::{Kind, Node, build, identifier, parse_expression, parse_statement, scan};

/// What the tests call the row that they are on.
pub(super) const ROW: &str = "xds_written";

/// That a row of a trusted view is like one that the view shows. A write cannot put its target behind a fence, and the
/// planner may test a condition on the view before the view's own.
pub(super) fn is_shown(catalog: &Catalog, view: &Relation) -> Refusable<Node> {
    let definition = view.view.as_ref().ok_or_else(|| Refusal::not_understood("view"))?;
    let text_of = |row: &str| {
        let column = |column: &crate::catalog::Column| match format!("{row}.{}", identifier(&column.name)) {
            // A client can have a float printed with fewer digits.
            name if catalog.formats_of(column.type_oid).contains(FLOAT_DIGITS) => {
                format!("pg_catalog.record_send(ROW({name}))")
            }
            name => name,
        };
        format!("ROW({})::pg_catalog.text", Vec::from_iter(view.columns.iter().map(column)).join(", "))
    };
    let test = if definition.security_barrier {
        // This is not leakproof, so the planner keeps it, and a guard that holds it, above the barrier.
        format!("pg_catalog.num_nulls({ROW}.*) = 0")
    } else if calls_volatile(catalog, &definition.definition) {
        let message = format!("xds cannot tell the rows of the trusted view {}, which is volatile", view.name);
        return Err(Refusal::unsupported(message, "Give the view the option security_barrier."));
    } else {
        format!("{} IN (SELECT {} FROM (SELECT * FROM {} OFFSET 0) shown)", text_of(ROW), text_of("shown"), view.name)
    };
    parse_expression(&test).map_err(|_| Refusal::not_understood("view"))
}

fn calls_volatile(catalog: &Catalog, sql: &str) -> bool {
    let tokens = scan(sql).unwrap_or_default();
    let called = tokens.iter().zip(tokens.iter().skip(1)).filter(|(_, next)| next.token() == Token::Ascii40);
    let names = called.filter_map(|(it, _)| sql.get(it.start.unsigned_abs() as usize..it.end.unsigned_abs() as usize));
    names
        .flat_map(|name| catalog.functions_named(name.trim_matches('"')))
        .any(|it| it.volatility == Volatility::Volatile)
}

/// That the row with this primary key did not meet the `condition` of a field's grant before the statement, and had
/// the value in that field which it has now. The user cannot have changed it, so the comparison tells them nothing.
pub(super) fn was_left_alone(relation: &Relation, condition: &Condition, field: &str) -> Option<Node> {
    let (Test::Validation { condition: sql, .. }, table) = (condition.test, &condition.table.name) else { return None };
    let key = Some(&relation.primary_key).filter(|key| !key.is_empty())?;
    key.iter().all(|name| condition.table.column(name).is_some()).then_some(())?;
    let (old, field) = (identifier(&table.name), identifier(field));
    let names = key.iter().map(|name| identifier(name)).chain(["tableoid".into()]);
    let same = Vec::from_iter(names.map(|name| format!("{old}.{name} = {ROW}.{name}"))).join(" AND ");
    let query = format!(
        "SELECT FROM {table} WHERE {same} AND pg_catalog.record_image_eq(ROW({old}.{field}), ROW({ROW}.{field}))"
    );
    let Kind::SelectStmt(mut query) = parse_statement(&query).ok()?.node? else { return None };
    build::restrict(&mut query.where_clause, vec![build::test(sql.tree.clone(), BoolTestType::IsNotTrue)]);
    Some(build::exists(*query))
}
