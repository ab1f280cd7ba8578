//! The views of `information_schema`, without the rows on objects that the user has no right on.
//!
//! Their definitions cannot take their place, since those read catalogs that only a superuser may. They would also keep
//! a table's keys from someone who may only read it, and tools need those.

use super::holdings;
use super::lookup::{Lookup, Privilege};
use crate::catalog::Relation;
use crate::rewrite::Environment;
use crate::sql::ast::{self, SubLinkType};
use crate::sql::{Kind, Node, build};

const SCHEMA: &str = "information_schema";
/// The columns by which a view names a relation, and a column of that.
const RELATIONS: [[&str; 3]; 4] = [
    ["table_schema", "table_name", "column_name"],
    ["view_schema", "view_name", ""],
    ["foreign_table_schema", "foreign_table_name", ""],
    ["event_object_schema", "event_object_table", "event_object_column"],
];
const ANY: &str = "select, insert, update, delete";

/// The query that takes the place of `view`, if that lists relations, columns, constraints or functions.
pub fn narrowed(environment: &Environment, view: &Relation) -> Option<ast::SelectStmt> {
    (view.is_system() && view.name.schema == SCHEMA).then_some(())?;
    let column = |name: &str| view.column(name).map(|_| build::column(&[], name));
    let privilege = column("privilege_type");
    let asked = || privilege.clone().unwrap_or_else(|| build::text(ANY));
    let mut tests = Vec::new();
    for [schema, name, field] in RELATIONS.map(|names| names.map(column)) {
        let Some((schema, name)) = schema.zip(name) else { continue };
        tests.push(relations(environment).allows(vec![schema.clone(), name.clone()], asked()));
        let lists_privileges = privilege.is_some();
        tests.extend(field.map(|it| columns(environment, lists_privileges).allows(vec![schema, name, it], asked())));
    }
    if let (Some(schema), Some(name), true) = (column("constraint_schema"), column("constraint_name"), tests.is_empty())
    {
        tests.extend(is_constraint_shown(environment, schema, name));
    }
    if let Some(name) = column("specific_name") {
        tests.push(holdings::functions(environment).allows(vec![part(name, "[0-9]+$")], build::text("execute")));
    }
    (!tests.is_empty()).then_some(())?;

    let output = |it: &crate::catalog::Column| match it.name.as_str() {
        "is_grantable" => build::target(build::cast(build::text("NO"), SCHEMA, "yes_or_no"), &it.name),
        name => build::target(build::column(&[], name), ""),
    };
    let from = build::table(SCHEMA, &view.name.name, None);
    Some(build::select(view.columns.iter().map(output).collect(), vec![from], tests.into_iter().map(likely).collect()))
}

fn relations(environment: &Environment) -> Lookup {
    let mut lookup = Lookup::default();
    holdings::relations(environment).iter().for_each(|it| lookup.insert(&[&it.name.schema, &it.name.name], &it.held));
    lookup
}

/// A masked field is there to be read, so a tool should list it, although no privilege on it is held.
fn columns(environment: &Environment, lists_privileges: bool) -> Lookup {
    let mut lookup = Lookup::default();
    for relation in holdings::relations(environment) {
        for column in &relation.columns {
            let held = if column.is_masked && !lists_privileges { &[Privilege::Select][..] } else { &column.held };
            lookup.insert(&[&relation.name.schema, &relation.name.name, &column.name], held);
        }
    }
    lookup
}

/// The tests for a view that names a constraint and not its table. Several tables can have one of the same name.
fn is_constraint_shown(environment: &Environment, schema: Node, name: Node) -> [Node; 2] {
    let is_shown = |table: Node| holdings::relations_by_oid(environment).allows(vec![table], build::text(ANY));
    let column = |table: &str, name| build::column(&[table.into()], name);
    let names = vec![column("pg_namespace", "nspname"), column("pg_constraint", "conname")];
    let in_schema = build::built_in(column("pg_namespace", "oid"), "=", column("pg_constraint", "connamespace"));
    let from = ["pg_constraint", "pg_namespace"].map(|table| build::table("pg_catalog", table, None));
    let outputs = names.iter().map(|name| build::target(name.clone(), "")).collect();
    let hidden = ast::SelectStmt {
        group_clause: names,
        having_clause: build::boxed(build::not(build::call(
            "bool_or",
            vec![is_shown(column("pg_constraint", "conrelid"))],
        ))),
        ..build::select(outputs, from.into(), vec![in_schema])
    };
    let mut is_hidden = build::sublink(SubLinkType::AnySublink, hidden);
    if let Some(Kind::SubLink(link)) = &mut is_hidden.node {
        link.testexpr = build::boxed(build::row(vec![schema, name.clone()]));
        link.oper_name = build::words(["pg_catalog", "="]);
    }
    // Before PostgreSQL 18, NOT NULL is in no catalog of constraints, and its name holds the table's OID.
    [build::not(is_hidden), is_shown(part(name, "^[0-9]+_([0-9]+)_[0-9]+_not_null$"))]
}

fn part(name: Node, pattern: &str) -> Node {
    build::call("substring", vec![build::as_text(name), build::text(pattern)])
}

/// The planner expects few rows to match a pattern, and would choose nested loops. It expects most to pass `<>`.
fn likely(test: Node) -> Node {
    build::built_in(build::cast(test, "pg_catalog", "int4"), "<>", build::integer(0))
}
