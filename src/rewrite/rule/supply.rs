//! What SQL of the policy files can name besides the database's own: the functions of `xds`, and constructs.
//!
//! A `PerInvocation` construct is a WITH query of the statement, and so is filled by it. A `PerSession` one is filled
//! beforehand: into the statement's text if it is small or no temporary table can be had, otherwise into such a table.

use super::Rulebook;
use crate::access::Subject;
use crate::catalog::{Catalog, Collation};
use crate::policy::{RefreshFrequency, Sql};
use crate::rewrite::bind::{Attribute, Binder, Bound, Statement, Supplied, Supplier, cast_node};
use crate::rewrite::blank::Blank;
use crate::rewrite::budget::VALUES_PER_EXPANSION;
use crate::rewrite::construct::table_of;
use crate::rewrite::{Question, Refusable, Refusal};
use crate::sql::ast::{self, CteMaterialize};
use crate::sql::{Kind, Node, build, printable};

pub struct FileSupplier<'r, 'a>(&'r Rulebook<'a>);

impl<'r, 'a> FileSupplier<'r, 'a> {
    pub fn new(rulebook: &'r Rulebook<'a>) -> Self {
        Self(rulebook)
    }

    /// Binds a whole query of the policy files. With `probing`, errors point into it.
    pub fn query(&mut self, sql: &Sql, probing: bool) -> Refusable<Bound<'a>> {
        let rulebook = self.0;
        let _depth = rulebook.budget.descend()?;
        rulebook.budget.expand(1)?;
        let mut binder = Binder::new(rulebook.context(probing), &[], self, &rulebook.budget);
        let statement = binder.statement(&mut sql.tree.clone())?;
        let mut bound = binder.finish(statement);
        bound.doubt.take().map_or(Ok(bound), Err)
    }
}

impl Supplier for FileSupplier<'_, '_> {
    fn function(&mut self, name: &str, arguments: &[Node]) -> Refusable<Option<Node>> {
        let Rulebook { environment, for_display, questions, .. } = self.0;
        if let Some(question) = Question::of(name, arguments)? {
            questions.borrow_mut().insert(question.clone());
            return question.value(environment, *for_display).map(Some);
        }
        let is_user = name == "user_id" && arguments.is_empty();
        Ok(is_user.then(|| build::as_text(Blank::User.constant(environment, *for_display))))
    }

    fn relation(&mut self, schema: &str, name: &str) -> Refusable<Option<Supplied>> {
        let (rulebook, rules) = (self.0, &self.0.environment.rights.rules);
        let Some(construct) = rules.model.constructs.get(name).filter(|_| schema.is_empty()) else { return Ok(None) };
        if let Some(misfit) = rules.misfit(&Subject::Construct(name.into())) {
            let message =
                format!("the table is closed, because construct {name} no longer fits the schema: {}", misfit.message);
            return Err(Refusal::denied(
                message,
                "Correct the policy files or the schema; `xds check --upstream` shows the place.",
            ));
        }
        if construct.refresh_frequency == RefreshFrequency::PerSession {
            rulebook.constructs.borrow_mut().insert(name.into());
            if let Some(fill) = rulebook.environment.fills.get(name).filter(|_| !rulebook.for_display) {
                // The database describes the rows without their collations.
                let known = rulebook.constructs.borrow().clone();
                let Statement::Query(query) = self.query(&construct.query, false)?.statement else {
                    return Err(Refusal::not_understood("construct"));
                };
                rulebook.constructs.replace(known);
                let column = |(position, (name, type_oid)): (usize, &(String, _))| {
                    let inputs = query.columns.get(position).map_or(Collation::None, |column| column.collation);
                    Attribute {
                        name: name.clone(),
                        type_oid: *type_oid,
                        collation: rules.catalog.result_collation(*type_oid, inputs),
                    }
                };
                let columns: Vec<_> = fill.columns.iter().enumerate().map(column).collect();
                let Some(rows) = &fill.rows else {
                    return Ok(Some(Supplied::Table(
                        build::range_var("pg_temp", &table_of(name, fill), None),
                        columns,
                    )));
                };
                rulebook.budget.expand(rows.len() * columns.len() / VALUES_PER_EXPANSION)?;
                return Ok(Some(Supplied::Query(constant_rows(&rules.catalog, &columns, rows).into())));
            }
        }
        let ctes = vec![build::with_query(name, CteMaterialize::Always, construct.query.tree.clone())];
        let with_clause = Some(ast::WithClause { ctes, recursive: false, location: build::NOWHERE });
        Ok(Some(Supplied::Query(
            ast::SelectStmt { with_clause, ..build::select_all(build::table("", name, None)) }.into(),
        )))
    }

    fn names(&self) -> Vec<&str> {
        self.0.environment.rights.rules.model.constructs.keys().map(String::as_str).collect()
    }

    fn set_config(&mut self, _: &mut ast::FuncCall) -> Refusable<()> {
        Ok(())
    }
}

/// A query that returns `rows`, which are given as text.
pub fn constant_rows(catalog: &Catalog, columns: &[Attribute], rows: &[Vec<Option<String>>]) -> ast::SelectStmt {
    let cell = |text: &Option<String>| text.as_deref().map_or_else(build::null, build::text);
    // The first row gives the types and the collations.
    let typed = |(value, column): (Node, &Attribute)| {
        let mut typed = cast_node(catalog, value.clone(), catalog.base(column.type_oid)).unwrap_or(value);
        if let (Some(Kind::TypeCast(cast)), b'B') = (&mut typed.node, catalog.category(column.type_oid)) {
            cast.arg.as_deref_mut().map(printable::boolean_operand);
        }
        match catalog.collation_name(column.collation) {
            Some(collation) => build::collate(typed, &collation.schema, &collation.name),
            None => typed,
        }
    };
    let nulls = vec![None; columns.len()];
    let first = rows.first().unwrap_or(&nulls).iter().map(cell).zip(columns).map(typed).collect();
    let values = build::values(
        [first].into_iter().chain(rows.iter().skip(1).map(|row| row.iter().map(cell).collect())).collect(),
    );
    let alias = ast::Alias { aliasname: "xds_rows".into(), colnames: build::words(columns.iter().map(|it| &it.name)) };
    let mut query = build::select_all(build::subselect(values, Some(alias), false));
    build::restrict(&mut query.where_clause, Vec::from_iter(rows.is_empty().then(|| build::boolean(false))));
    query
}
