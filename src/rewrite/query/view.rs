//! What a relation shows: a view's definition is walked as the user's own query, and a closed catalog is empty.

use super::Place;
use crate::access::is_readable_catalog;
use crate::catalog::{Relation, RelationKind};
use crate::rewrite::Refusal;
use crate::rewrite::expression::system_columns_in;
use crate::rewrite::scope::Output;
use crate::rewrite::walker::{Origin, Walk, Walker};
use crate::sql::{Kind, Node, ast, build, parse_statement};

impl<'a> Walker<'a> {
    /// The columns of `relation`, and the query to read in its place if it shows something that is hidden.
    pub fn contents(&mut self, relation: &'a Relation, locked: bool) -> Walk<(Option<ast::SelectStmt>, Output)> {
        let mut output = Output::of_relation(relation);
        if self.is_trusted() {
            return Ok((None, output));
        }
        if relation.is_system() && !is_readable_catalog(relation) {
            self.tally.restricted += 1;
            let fields = build::target(build::field(self.typed(build::null(), relation.row_type), None), "");
            return Ok((Some(build::select(vec![fields], Vec::new(), vec![build::boolean(false)])), output));
        }
        let Some(view) = &relation.view else {
            if matches!(relation.kind, RelationKind::View | RelationKind::Foreign) {
                self.note_hazard();
            }
            return Ok((None, output));
        };
        let restricted = self.tally.restricted;
        let mut query = self.definition(relation)?;
        let inner = self.within_view(relation, |walker| walker.select(&mut query, Place { locked, ..Place::INNER }))?;
        let shows_hidden = self.tally.restricted != restricted;
        if relation.kind == RelationKind::MaterializedView {
            let message = format!(
                "permission denied for materialized view {}: it holds rows or fields that are hidden from you",
                relation.name
            );
            return if shows_hidden {
                Err(Refusal::denied(message, "Read its tables, or a plain view of them."))
            } else {
                Ok((None, output))
            };
        }
        for (position, described) in output.columns.iter_mut().enumerate() {
            let inner = inner.columns.get(position).or(inner.rest.as_ref());
            described.fallible = inner.is_none_or(|inner| inner.fallible);
            described.tainted = shows_hidden && (view.security_barrier || inner.is_none_or(|inner| inner.tainted));
        }
        if !inner.columns.iter().map(|column| &column.name).eq(relation.columns.iter().map(|column| &column.name)) {
            let colnames = build::words(relation.columns.iter().map(|column| &column.name));
            query = build::select_all(build::subselect(
                query,
                Some(ast::Alias { aliasname: self.fresh_alias(), colnames }),
                false,
            ));
        }
        Ok((shows_hidden.then_some(query), output))
    }

    pub fn definition(&mut self, view: &Relation) -> Walk<ast::SelectStmt> {
        self.expand()?;
        match view.view.as_ref().map(|view| parse_statement(&view.definition)) {
            Some(Ok(Node { node: Some(Kind::SelectStmt(query)) })) => Ok(*query),
            _ => Err(Refusal::not_understood(&format!("view, {}", view.name))),
        }
    }

    pub fn within_view<T>(&mut self, view: &Relation, walk: impl FnOnce(&mut Self) -> Walk<T>) -> Walk<T> {
        if self.entered.contains(&view.oid) {
            return Err(Refusal::new(
                "42P17",
                format!("infinite recursion detected in rules for relation \"{}\"", view.name.name),
            ));
        }
        self.entered.push(view.oid);
        let named = system_columns_in(|name| view.view.as_ref().is_some_and(|view| view.definition.contains(name)));
        let outer = std::mem::replace(&mut self.system_columns, named);
        let result = self.within(if matches!(self.origin, Origin::Body(_)) { self.origin } else { Origin::View }, walk);
        self.system_columns = outer;
        self.entered.pop();
        result
    }
}
