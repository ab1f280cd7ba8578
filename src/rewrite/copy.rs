//! COPY to and from the client.

use std::sync::Arc;

use super::query::Place;
use super::scope::{Item, Output};
use super::walker::{Walk, Walker};
use super::{Action, Enforced, Refusal, Staging};
use crate::access::{Command, is_readable_catalog};
use crate::catalog::{Generated, Relation, RelationKind};
use crate::sql::{Kind, Layout, Node, ast, build, identifier, print, tree};

/// Clients cannot name temporary tables of the proxy's, since the catalog does not hold them.
const STAGING_TABLE: &str = "xds_copy";

impl<'a> Walker<'a> {
    pub fn copy(&mut self, copy: &mut ast::CopyStmt) -> Walk<()> {
        let ast::CopyStmt { relation, query, attlist, is_from, is_program, filename, options, where_clause } = copy;
        if *is_from && filename.is_empty() {
            self.effects.action = Action::CopyIn;
        }
        if (*is_program || !filename.is_empty()) && !self.is_verbatim() {
            return Err(Refusal::denied(
                "permission denied to COPY with a file or program of the server",
                "Use STDIN or STDOUT, as psql's \\copy does.",
            ));
        }
        if let Some(query) = query.as_deref_mut() {
            let only_checks = self.query(query)?;
            return if only_checks {
                Err(Refusal::new("0A000", "COPY query must have a RETURNING clause"))
            } else {
                Ok(())
            };
        }
        let range = relation.as_mut().ok_or_else(|| Refusal::not_understood("COPY"))?;
        let Some(table) = self.resolve(range).map_err(Refusal::nowhere)? else { return Ok(()) };
        let columns = copied_columns(table, attlist)?;
        if table.kind == RelationKind::View && (!*is_from || table.instead_of == 0) {
            let direction = if *is_from { "to" } else { "from" };
            return Err(Refusal::new("42809", format!("cannot copy {direction} view \"{}\"", table.name.name))
                .hint("Use a query or an INSERT."));
        }
        if !*is_from {
            let is_whole = self.restrictions(table, false, Command::Select, &[])?.filters.is_empty()
                && self.trims(table).is_empty();
            if !is_whole || table.view.is_some() || table.is_system() && !is_readable_catalog(table) {
                let only = build::node(Kind::RangeVar(ast::RangeVar { inh: false, ..std::mem::take(range) }));
                let mut select = select_columns(&columns, only);
                self.select(&mut select, Place::OUTERMOST)?;
                (*query, *relation, *attlist) = (build::boxed(build::statement(select)), None, Vec::new());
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
        let is_checked = self.write(&mut insert)?.only_checks;
        // Its WHERE sees the new row, in which a denied field has its default.
        let (trims, mut row) = (self.trims(table), Output::of_relation(table));
        row.columns = row
            .columns
            .into_iter()
            .enumerate()
            .filter(|(at, _)| trims.iter().all(|trim| trim.position != *at))
            .map(|(_, column)| column)
            .collect();
        let loaded = if is_checked { STAGING_TABLE } else { &table.name.name };
        let item = self.register(table.name.name.clone(), vec![loaded.into()], &row);
        self.level().items.push(Item { shape: super::scope::Shape::Translated(table), ..item });
        self.optional(where_clause)?;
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
            self.effects.action = Action::StagedCopy(Arc::new(staging(table, &columns, insert)?));
            *range = build::range_var("pg_temp", STAGING_TABLE, None);
        }
        Ok(())
    }
}

fn copied_columns<'t>(table: &'t Relation, listed: &[Node]) -> Walk<Vec<&'t str>> {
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

fn select_columns(columns: &[&str], from: Node) -> ast::SelectStmt {
    build::select(
        columns.iter().map(|name| build::target(build::column(&[], name), "")).collect(),
        vec![from],
        Vec::new(),
    )
}

fn staging(table: &Relation, columns: &[&str], mut insert: Node) -> Walk<Staging> {
    if let Some(Kind::InsertStmt(insert)) = &mut insert.node {
        insert.select_stmt =
            build::boxed(build::statement(select_columns(columns, build::table("pg_temp", STAGING_TABLE, None))));
    }
    let insert = print(insert, Layout::Compact).map_err(|_| Refusal::not_understood("COPY"))?.text;
    let list = columns.iter().map(|name| identifier(name)).collect::<Vec<_>>().join(", ");
    Ok(Staging {
        create: Enforced::own(format!(
            "CREATE TEMPORARY TABLE {STAGING_TABLE} AS SELECT {list} FROM (SELECT (NULL::{}).*) AS t WITH NO DATA",
            table.name
        )),
        insert: Enforced::own(insert),
        drop: Enforced::own(format!("DROP TABLE pg_temp.{STAGING_TABLE}")),
        names: (STAGING_TABLE.into(), table.name.name.clone()),
    })
}
