//! COPY to and from the client.

use std::sync::Arc;

use super::pipeline::{Pipeline, Row};
use super::{Action, Enforced, Refusable, Refusal, Staging, dispatch};
use crate::catalog::{Generated, Relation, RelationKind};
use crate::sql::{Kind, Layout, Node, ast, build, identifier, print, tree};

/// Clients cannot name temporary tables of the proxy's, since the catalog does not hold them.
pub const STAGING_TABLE: &str = "xds_copy";

pub fn copy(pipeline: &mut Pipeline, copy: &mut ast::CopyStmt) -> Refusable<()> {
    let ast::CopyStmt { relation, query, attlist, is_from, is_program, filename, options, where_clause } = copy;
    if *is_from && filename.is_empty() {
        pipeline.effects.action = Action::CopyIn;
    }
    if (*is_program || !filename.is_empty()) && !pipeline.environment.rights.is_administrator() {
        return Err(Refusal::denied(
            "permission denied to COPY with a file or program of the server",
            "Use STDIN or STDOUT, as psql's \\copy does.",
        ));
    }
    if let Some(query) = query.as_deref_mut() {
        let only_checks = dispatch::query(pipeline, query)?;
        return if only_checks {
            Err(Refusal::new("0A000", "COPY query must have a RETURNING clause"))
        } else {
            Ok(())
        };
    }
    let range = relation.as_mut().ok_or_else(|| Refusal::not_understood("COPY"))?;
    let Some(table) = pipeline.resolve(range).map_err(Refusal::nowhere)? else { return Ok(()) };
    let columns = copied_columns(table, attlist)?;
    if table.kind == RelationKind::View && (!*is_from || table.instead_of == 0) {
        let direction = if *is_from { "to" } else { "from" };
        return Err(Refusal::new("42809", format!("cannot copy {direction} view \"{}\"", table.name.name))
            .hint("Use a query or an INSERT."));
    }
    if !*is_from {
        let only = build::node(Kind::RangeVar(ast::RangeVar { inh: false, ..range.clone() }));
        let mut select = build::statement(select_columns(&columns, only));
        let changes = pipeline.changes;
        pipeline.run(&mut select).map_err(Refusal::nowhere)?;
        // Only a query can test that the name still means this table.
        if pipeline.changes != changes || table.view.is_some() || table.kind == RelationKind::Table {
            (*query, *relation, *attlist) = (build::boxed(select), None, Vec::new());
        }
        return Ok(());
    }

    // COPY has no RETURNING, so its rights and checks are those of this INSERT.
    let mut insert = build::node(Kind::InsertStmt(Box::new(ast::InsertStmt {
        relation: Some(range.clone()),
        cols: columns.iter().copied().map(build::column_entry).collect(),
        select_stmt: build::boxed(build::statement(build::select(Vec::new(), Vec::new(), Vec::new()))),
        r#override: ast::OverridingKind::OverridingSystemValue.into(),
        ..Default::default()
    })));
    let is_checked = pipeline.run(&mut insert)?;
    // Its WHERE sees the new row, in which a denied field has its default.
    let trims = pipeline.environment.rights.trimmed(table);
    let shown = table.columns.iter().enumerate().filter(|(at, _)| trims.iter().all(|trim| trim.position != *at));
    let shown = shown.map(|(_, column)| (column.name.clone(), column.type_oid)).collect();
    let row = Row {
        name: &table.name.name,
        sent_as: if is_checked { STAGING_TABLE } else { &table.name.name },
        columns: shown,
    };
    where_clause.iter_mut().try_for_each(|condition| pipeline.run_on_copied(condition, &row))?;
    dispatch::require_steady_settings(pipeline, "the WHERE of a COPY")?;
    if is_checked {
        if options
            .iter()
            .any(|option| matches!(&option.node, Some(Kind::DefElem(option)) if option.defname == "default"))
        {
            return Err(Refusal::unsupported(
                "xds cannot check a COPY with the option DEFAULT",
                "Leave the column out of the list.",
            ));
        }
        require_copied(options, table, &columns)?;
        // The cache fills no blank in the statements that go with it.
        pipeline.notes.is_personal = true;
        pipeline.effects.action = Action::StagedCopy(Arc::new(staging(pipeline, table, &columns, insert)?));
        *range = build::range_var("pg_temp", STAGING_TABLE, None);
    }
    Ok(())
}

fn copied_columns<'t>(table: &'t Relation, listed: &[Node]) -> Refusable<Vec<&'t str>> {
    let is_copied = |column: &&crate::catalog::Column| matches!(column.generated, Generated::No | Generated::Identity);
    if listed.is_empty() {
        return Ok(table.columns.iter().filter(is_copied).map(|column| column.name.as_str()).collect());
    }
    let names = tree::words(listed);
    let find = |(position, name): (usize, &&str)| match table.column(name) {
        None => {
            Err(Refusal::new("42703", format!("column \"{name}\" of relation \"{}\" does not exist", table.name.name)))
        }
        Some(column) if !is_copied(&column) => {
            Err(Refusal::new("42P10", format!("column \"{name}\" is a generated column")))
        }
        Some(_) if names.iter().take(position).any(|earlier| earlier == name) => {
            Err(Refusal::new("42701", format!("column \"{name}\" specified more than once")))
        }
        Some(column) => Ok(column.name.as_str()),
    };
    names.iter().enumerate().map(find).collect()
}

/// Fails as PostgreSQL would if an option names another column. The staging table has only those that are copied.
fn require_copied(options: &[Node], table: &Relation, columns: &[&str]) -> Refusable<()> {
    for option in options {
        let Some(Kind::DefElem(option)) = &option.node else { continue };
        let Some(Node { node: Some(Kind::List(listed)) }) = option.arg.as_deref() else { continue };
        if let Some(name) = copied_columns(table, &listed.items)?.into_iter().find(|name| !columns.contains(name)) {
            let option = option.defname.to_uppercase();
            return Err(Refusal::new("42P10", format!("{option} column \"{name}\" not referenced by COPY")));
        }
    }
    Ok(())
}

fn select_columns(columns: &[&str], from: Node) -> ast::SelectStmt {
    build::select(
        columns.iter().map(|name| build::target(build::column(&[], name), "")).collect(),
        vec![from],
        Vec::new(),
    )
}

fn staging(pipeline: &Pipeline, table: &Relation, columns: &[&str], mut insert: Node) -> Refusable<Staging> {
    if let Some(Kind::InsertStmt(insert)) = &mut insert.node {
        insert.select_stmt =
            build::boxed(build::statement(select_columns(columns, build::table("pg_temp", STAGING_TABLE, None))));
    }
    let insert = print(insert, Layout::Compact).map_err(|_| Refusal::not_understood("COPY"))?.text;
    let (insert, _) = pipeline.verify(insert, Some(STAGING_TABLE))?.into_parts();
    let list = columns.iter().map(|name| identifier(name)).collect::<Vec<_>>().join(", ");
    Ok(Staging {
        create: Enforced::own(format!(
            "CREATE TEMPORARY TABLE {STAGING_TABLE} AS SELECT {list} FROM (SELECT (NULL::{}).*) AS t WITH NO DATA",
            table.name
        )),
        insert: Enforced::own(insert).filled(pipeline.environment, true),
        drop: Enforced::own(format!("DROP TABLE pg_temp.{STAGING_TABLE}")),
        names: (STAGING_TABLE.into(), table.name.name.clone()),
    })
}
