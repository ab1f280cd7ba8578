//! Each piece of SQL in the policy files as a statement that the database can be asked to prepare.

use std::sync::Arc;

use super::function::BodyRule;
use super::scope::{Item, Output, seen_as};
use super::statement::walk;
use super::walker::{Origin, Walk, Walker};
use super::{Enforced, Environment, Failure, Refusal, Request, Tokens};
use crate::access::{Condition, Link, Rules, Step, Subject};
use crate::catalog::Relation;
use crate::policy::{ConstrainedTable, Diagnostic, SYSTEM_ADMINISTRATOR, Sql};
use crate::sql::{Layout, Node, Printed, build, print};

pub struct Probe<'a> {
    pub subject: Subject,
    source: &'a Sql,
    /// The statement, or what is wrong with the SQL before the database has seen it.
    pub statement: Result<Printed, Diagnostic>,
}

impl Probe<'_> {
    /// Whether an error with this SQLSTATE may only mean that the types of parameters, which a client sends, are missing.
    pub fn excuses(&self, code: &str) -> bool {
        matches!(code, "42P18" | "42P08" | "42725")
            && Tokens::unbounded(&self.source.text).is_ok_and(|tokens| tokens.parameters().next().is_some())
    }

    /// The database's error, at character `position` of the statement, as one in the policy file.
    pub fn diagnose(&self, message: &str, hint: Option<&str>, position: Option<usize>) -> Diagnostic {
        let offset = self.statement.as_ref().ok().zip(position).and_then(|(printed, position)| {
            let (byte, _) = printed.text.char_indices().nth(position.checked_sub(1)?)?;
            printed.origins.iter().find(|(at, _)| *at >= byte).map(|(_, from)| *from)
        });
        diagnostic(self.source, Refusal { offset, ..Refusal::new("", message).hint(hint.unwrap_or_default()) })
    }
}

fn diagnostic(source: &Sql, refusal: Refusal) -> Diagnostic {
    let place = refusal.offset.map_or_else(|| source.place.clone(), |offset| source.place_of(offset));
    let error = Diagnostic::error(refusal.message).at(&place);
    if refusal.hint.is_empty() { error } else { error.help(refusal.hint) }
}

/// Constructs come first, and what uses one that does not fit fails with it.
pub fn probes<'a>(rules: &Arc<Rules>, model: &'a crate::policy::Model) -> Vec<Probe<'a>> {
    let mut prober = Prober { environment: Environment::of_files(rules), probes: Vec::new() };
    for (name, construct) in &model.constructs {
        prober.add(Subject::Construct(name.clone()), &construct.query, |walker| {
            Ok(walker.file_query(&construct.query)?.0)
        });
    }
    for (name, assignment) in &model.role_assignments {
        prober.add(Subject::RoleAssignment(name.clone()), &assignment.query, |walker| {
            user_ids(walker, &assignment.query)
        });
    }
    for (name, policy) in model.policies.iter().filter(|(_, policy)| policy.enabled) {
        let Some(primary) = rules.catalog.table(&policy.primary_table) else { continue };
        let subject = Subject::Policy(name.clone());
        prober.add(subject.clone(), &policy.query, |walker| {
            walker.filtered(primary, |walker, row| walker.returned_by(policy, row))
        });
        prober.relations(rules, &subject, primary, &policy.constrained_tables);
    }
    for (name, declared) in &model.tables {
        let Some(table) = rules.catalog.table(name) else { continue };
        let rules = &declared.aos_validate;
        for sql in [&rules.read, &rules.insert, &rules.update, &rules.delete].into_iter().flatten() {
            prober.add(Subject::Table(name.clone()), sql, |walker| {
                walker.filtered(table, |walker, row| Ok(walker.row_expression(sql, row)?.0))
            });
        }
        for (column, mask) in
            declared.fields.iter().filter_map(|(name, field)| table.column(name).zip(field.mask.as_ref()))
        {
            prober.add(Subject::Table(name.clone()), mask, |walker| {
                walker.filtered(table, |walker, row| {
                    Ok(build::is_null(
                        walker.row_expression(mask, row).map(|(mask, _)| walker.typed(mask, column.type_oid))?,
                    ))
                })
            });
        }
    }
    let administrator = Environment::of_nobody(rules, [SYSTEM_ADMINISTRATOR.into()].into());
    for (name, entry_point) in &model.entry_points {
        let subject = Subject::EntryPoint(name.clone());
        for source in entry_point.statements.iter().filter(|_| rules.misfit(&subject).is_none()) {
            let statement = as_sent(source, &administrator).map_err(|refusal| diagnostic(source, refusal));
            prober.probes.push(Probe { subject: subject.clone(), source, statement });
        }
    }
    prober.probes
}

/// An entry point's statement with the proxy's own functions replaced.
fn as_sent(sql: &Sql, administrator: &Environment) -> Walk<Printed> {
    let unusable = |error| Refusal::new("", format!("xds cannot use this SQL: {error}"));
    let request = Request { tokens: &Tokens::unbounded(&sql.text).map_err(unusable)?, types: &[], executed: None };
    match walk(sql.tree.clone(), request, administrator, true) {
        Ok(walked) => print(walked.tree, Layout::Compact).map_err(unusable),
        Err(Failure::Refused(refusal)) => Err(refusal),
        Err(_) => Err(Refusal::not_understood("statement")),
    }
}

struct Prober<'a> {
    environment: Environment,
    probes: Vec<Probe<'a>>,
}

impl<'a> Prober<'a> {
    fn add<'w>(&'w mut self, subject: Subject, source: &'a Sql, build: impl FnOnce(&mut Walker<'w>) -> Walk<Node>) {
        let mut walker = Walker::new(&self.environment, "xds_".into());
        (walker.probing, walker.for_display) = (true, true);
        let printed = build(&mut walker).and_then(|tree| {
            print(tree, Layout::Compact).map_err(|error| Refusal::new("", format!("xds cannot use this SQL: {error}")))
        });
        self.probes.push(Probe { subject, source, statement: printed.map_err(|refusal| diagnostic(source, refusal)) });
    }

    fn relations(&mut self, rules: &Rules, subject: &Subject, parent: &Relation, nodes: &'a [ConstrainedTable]) {
        for (node, child) in nodes.iter().filter_map(|node| Some((node, rules.catalog.table(&node.table)?))) {
            if let Some(relation) = &node.relation {
                let step = Step { parent: parent.oid, link: Link::Condition(relation.tree.clone().into()) };
                self.add(subject.clone(), relation, |walker| {
                    let child = walker.catalog.relation(child.oid).ok_or_else(|| Refusal::not_understood("table"))?;
                    walker.filtered(child, |walker, row| walker.link(&step, row, |_, _| Ok(build::boolean(true))))
                });
            }
            self.relations(rules, subject, child, &node.constrained_tables);
        }
    }
}

impl<'a> Walker<'a> {
    /// The row of `table` where that stands in FROM without an alias.
    pub fn stored_row(&mut self, table: &'a Relation) -> Item<'a> {
        let name = table.name.name.clone();
        seen_as(&self.register(name.clone(), vec![name], &Output::of_relation(table)).as_row(table), table)
    }

    fn filtered(
        &mut self,
        table: &'a Relation,
        condition: impl FnOnce(&mut Self, &Item<'a>) -> Walk<Node>,
    ) -> Walk<Node> {
        let row = self.stored_row(table);
        let condition = self.on_row(&row, |walker| condition(walker, &row))?.node;
        Ok(build::statement(build::select(
            Vec::new(),
            vec![build::table(&table.name.schema, &table.name.name, None)],
            vec![condition],
        )))
    }
}

/// The one column of a role assignment's query, as text.
fn user_ids(walker: &mut Walker, sql: &Sql) -> Walk<Node> {
    let (query, output) = walker.file_query(sql)?;
    let (Some(crate::sql::Kind::SelectStmt(query)), true) =
        (query.node, output.columns.len() == 1 || output.rest.is_some())
    else {
        return Err(Refusal::new("", "the query must return one column, of user ids"));
    };
    let alias = crate::sql::ast::Alias { aliasname: "users".into(), colnames: build::words(["id"]) };
    let id = build::target(build::as_text(build::column(&[], "id")), "");
    Ok(build::statement(build::select(vec![id], vec![build::subselect(*query, Some(alias), false)], Vec::new())))
}

/// The statement that returns the users of a role assignment.
pub fn assignment_query(rules: &Arc<Rules>, sql: &Sql) -> Result<Enforced, Refusal> {
    let environment = Environment::of_files(rules);
    let mut walker = Walker::new(&environment, "xds_".into());
    walker.for_display = true;
    let printed = print(user_ids(&mut walker, sql)?, Layout::Compact).map_err(|_| Refusal::not_understood("query"))?;
    Ok(Enforced::own(printed.text))
}

/// A rule's predicate for nobody in particular, in which the user's name is `'0'`.
pub fn predicate_of_files(rules: &Arc<Rules>, condition: &Condition) -> Option<String> {
    super::predicate_text(&Environment::of_files(rules), condition)
}

/// The checked server methods whose bodies cannot be read.
pub fn audit_functions(rules: &Arc<Rules>) -> Vec<(Subject, Diagnostic)> {
    let environment = Environment::of_files(rules);
    let mut errors = Vec::new();
    for (name, method) in rules.model.server_methods.iter().filter(|(_, method)| method.checked) {
        let is_governed =
            |function: &&_| environment.rights.server_method(function).is_some_and(|(entry, _)| entry == name);
        for function in environment.rights.rules.catalog.functions_named(&name.name).filter(is_governed) {
            let mut walker = Walker::new(&environment, "xds_".into());
            walker.origin = Origin::Body(BodyRule::Readable);
            if let Err(refusal) = walker.inspect_body(function, BodyRule::Readable) {
                let error = Diagnostic::error(format!("`{name}` cannot be checked: {}", refusal.message))
                    .at(&method.about.place);
                errors.push((
                    Subject::ServerMethod(name.clone()),
                    error.help("with `checked: false` it runs as it is, unfiltered"),
                ));
            }
        }
    }
    errors
}
