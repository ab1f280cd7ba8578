//! Takes the queries and expressions of one statement through the four stages.

use super::bind::{Attribute, Binder, Bound, Context, Origin, Source, Statement};
use super::contain::contain;
use super::restrict::{Judge, Restricted, restrict};
use super::rule::{Rulebook, SETTINGS};
use super::setting::{Notes, Setter};
use super::spell::Speller;
use super::verify::{Objection, Terms, Verified, verify};
use super::{Effects, Environment, Refusable, Refusal};
use crate::catalog::{Oid, Relation};
use crate::sql::{Kind, Node, ast, build};

pub struct Pipeline<'a> {
    pub environment: &'a Environment,
    pub rulebook: Rulebook<'a>,
    pub judge: Judge<'a>,
    /// The declared types of the statement's parameters.
    parameters: Vec<Oid>,
    pub effects: Effects,
    /// The locations of the literals whose values decided something.
    pub inspected: Vec<usize>,
    pub notes: Notes,
    /// How many of its parts have come to mean something other than their text.
    pub changes: usize,
}

/// The row that an expression of a statement without FROM is on.
pub struct Row<'r> {
    pub name: &'r str,
    pub sent_as: &'r str,
    pub columns: Vec<(String, Oid)>,
}

impl<'a> Pipeline<'a> {
    pub fn new(environment: &'a Environment, parameters: &[Oid], for_display: bool) -> Self {
        let (rulebook, judge) = (Rulebook::new(environment, for_display), Judge::new(environment));
        let (parameters, effects) = (parameters.to_vec(), Effects::default());
        let notes = Notes { for_display, ..Notes::default() };
        Self { environment, rulebook, judge, parameters, effects, inspected: Vec::new(), notes, changes: 0 }
    }

    /// Rewrites a query, a write or an expression. Returns whether it is a write that has RETURNING only for its checks.
    pub fn run(&mut self, node: &mut Node) -> Refusable<bool> {
        let (bound, ()) = self.bind(|binder| Ok((binder.statement(node)?, ())))?;
        self.finish(bound, node)
    }

    /// Rewrites an expression that a temporary table keeps.
    pub fn run_on(&mut self, node: &mut Node, row: &Row) -> Refusable<()> {
        let bound = self.bind_on(node, row)?;
        self.finish(bound, node).map(drop)
    }

    /// Rewrites the WHERE of a COPY, in which no name may mean a column that `row` lacks.
    pub fn run_on_copied(&mut self, node: &mut Node, row: &Row) -> Refusable<()> {
        let bound = self.bind_on(node, row)?;
        self.finish(Bound { needs_spelling: true, ..bound }, node).map(drop)
    }

    /// Fails where the user may not run the query, which is not sent.
    pub fn rehearse(&mut self, node: &mut Node) -> Refusable<()> {
        let (bound, ()) = self.bind(|binder| Ok((binder.statement(node)?, ())))?;
        restrict(bound, &Rulebook::new(self.environment, true), &self.judge).map(drop)
    }

    pub fn resolve(&mut self, range: &mut ast::RangeVar) -> Refusable<Option<&'a Relation>> {
        self.ask(|binder| binder.resolve(range))
    }

    pub fn type_name(&mut self, name: &mut ast::TypeName) -> Refusable<Oid> {
        self.ask(|binder| binder.type_name(name))
    }

    /// Fails unless a table may hold values of this type.
    pub fn stores(&mut self, type_oid: Oid) -> Refusable<()> {
        self.ask(|binder| {
            binder.stores(type_oid);
            Ok(())
        })
    }

    /// Fails unless values of the parameters' types may be made.
    pub fn admit_parameters(&mut self) -> Refusable<()> {
        if self.parameters.is_empty() { Ok(()) } else { self.ask(|_| Ok(())) }
    }

    pub fn setter(&mut self) -> Setter<'_> {
        Setter {
            environment: self.environment,
            effects: &mut self.effects,
            inspected: &mut self.inspected,
            notes: &mut self.notes,
        }
    }

    /// `staging` is a temporary table of the proxy's that the SQL may use.
    pub fn verify(&self, sql: String, staging: Option<&str>) -> Refusable<Verified> {
        if let Some(verified) = Verified::unchecked(&self.environment.rights, &sql) {
            return Ok(verified);
        }
        let may_run = &|function| self.judge.may_run(function);
        let anchors = &self.judge.anchors;
        let terms = Terms { rulebook: &self.rulebook, anchors, parameters: &self.parameters, may_run, staging };
        verify(sql.clone(), &terms).map_err(|Objection(reason)| {
            tracing::error!(reason, sql = crate::sql::without_literals(&sql), "the verifier objects to a rewrite");
            Refusal::unsupported(
                "xds could not verify its rewrite of this statement, and has not sent it",
                "Write it in another way. This is a fault of xds, and its log has the reason.",
            )
        })
    }

    fn bind<T>(
        &mut self,
        bind: impl FnOnce(&mut Binder<'a, '_>) -> Refusable<(Statement, T)>,
    ) -> Refusable<(Bound<'a>, T)> {
        let environment = self.environment;
        let context = Context {
            catalog: &environment.rights.rules.catalog,
            temporary: &environment.temporary,
            origin: if environment.rights.is_administrator() { Origin::Administrator } else { Origin::Client },
            path: environment.path.clone(),
            client_path: &environment.path,
            keeps_locations: true,
        };
        let mut setter =
            Setter { environment, effects: &mut self.effects, inspected: &mut self.inspected, notes: &mut self.notes };
        let mut binder = Binder::new(context, &self.parameters, &mut setter, &self.rulebook.budget);
        let (statement, found) = bind(&mut binder)?;
        Ok((binder.finish(statement), found))
    }

    fn bind_on(&mut self, node: &mut Node, row: &Row) -> Refusable<Bound<'a>> {
        let column = |(name, type_oid): &(String, Oid)| Attribute {
            name: name.clone(),
            type_oid: *type_oid,
            ..Attribute::default()
        };
        let source =
            Source { name: row.sent_as.into(), columns: row.columns.iter().map(column).collect(), ..Source::default() };
        let bound = self.bind(|binder| {
            let source = binder.sources.add(source);
            binder.on_rows(&[(source, row.name)], |binder| binder.expression(node).map(Statement::Expression))
        });
        Ok(bound?.0)
    }

    /// Looks a name up, and judges what that demands.
    fn ask<T>(&mut self, ask: impl FnOnce(&mut Binder<'a, '_>) -> Refusable<T>) -> Refusable<T> {
        let (bound, found) = self.bind(|binder| Ok((Statement::Expression(Default::default()), ask(binder)?)))?;
        if !self.environment.rights.is_administrator() {
            self.judge.admit(&bound.demands)?;
        }
        Ok(found)
    }

    /// Takes a bound statement through the other stages. `node` stays as it is if nothing in it is hidden.
    fn finish(&mut self, mut bound: Bound<'a>, node: &mut Node) -> Refusable<bool> {
        if self.environment.rights.is_administrator() {
            return Ok(false);
        }
        self.effects.doubts_catalog |= bound.doubts_catalog;
        let (doubt, parameters, needs_spelling) =
            (bound.doubt.take(), std::mem::take(&mut bound.parameters), bound.needs_spelling);
        let restricted = restrict(bound, &self.rulebook, &self.judge)?;
        let Restricted { is_changed, only_checks, ref policies, .. } = restricted;
        self.effects.policies = policies
            .iter()
            .chain(&self.effects.policies)
            .cloned()
            .collect::<std::collections::BTreeSet<_>>()
            .into_iter()
            .collect();
        if !is_changed && !needs_spelling {
            return Ok(false);
        }
        doubt.map_or(Ok(()), Err)?;
        let contained = contain(restricted, &self.rulebook)?;
        let speller =
            Speller::new(&contained.sources).with_rules(&self.rulebook, &contained.masks).with_parameters(&parameters);
        *node = speller.without(SETTINGS).statement(&contained.statement);
        if let (Some(settings), Some(with)) = (self.rulebook.settings_query(), with_clause(node)) {
            let with = with.get_or_insert(ast::WithClause { location: build::NOWHERE, ..Default::default() });
            with.ctes.insert(0, build::node(Kind::CommonTableExpr(settings.into())));
        }
        self.changes += 1;
        Ok(only_checks)
    }
}

fn with_clause(statement: &mut Node) -> Option<&mut Option<ast::WithClause>> {
    Some(match statement.node.as_mut()? {
        Kind::SelectStmt(select) => &mut select.with_clause,
        Kind::InsertStmt(insert) => &mut insert.with_clause,
        Kind::UpdateStmt(update) => &mut update.with_clause,
        Kind::DeleteStmt(delete) => &mut delete.with_clause,
        Kind::MergeStmt(merge) => &mut merge.with_clause,
        _ => return None,
    })
}
