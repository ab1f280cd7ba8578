//! Each piece of SQL in the policy files as a statement that the database can be asked to prepare.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::bind::{Bound, Expr, SourceId, Statement, cast_node};
use super::restrict::{BodyRule, Judge};
use super::rule::{Compiler, FileSupplier, Pinner, Rows, Rulebook, movable_literals};
use super::spell::Speller;
use super::statement::draft;
use super::{Enforced, Environment, Failure, Refusable, Refusal, Request, Tokens};
use crate::access::{Condition, Link, Rules, Step, Subject};
use crate::catalog::formats::Formats;
use crate::catalog::{Oid, Relation, SearchPath};
use crate::policy::{Attribute, ConstrainedTable, Diagnostic, Model, Place, Policy, SYSTEM_ADMINISTRATOR, Sql};
use crate::sql::{Kind, Layout, Node, Printed, ast, build, print};

pub struct Probe<'a> {
    pub subject: Subject,
    pub(crate) source: &'a Sql,
    /// The statement, or what is wrong with the SQL before the database has seen it.
    pub statement: Result<Printed, Diagnostic>,
    /// The constants of a rule that a client's settings could move, with their types.
    pub(crate) literals: BTreeSet<(Oid, String)>,
    /// The settings that must have their defaults for a rule to be applied.
    pub(crate) formats: Formats,
    /// If not empty, a location in the statement is a place in this list, and not one in the source.
    values: Vec<&'a Place>,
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
        let error =
            diagnostic(self.source, Refusal { offset, ..Refusal::new("", message).hint(hint.unwrap_or_default()) });
        match offset.and_then(|offset| self.values.get(offset)) {
            Some(value) => error.at(value).related(&self.source.place, "the attribute's type"),
            None => error,
        }
    }
}

fn diagnostic(source: &Sql, refusal: Refusal) -> Diagnostic {
    let place = refusal.offset.map_or_else(|| source.place.clone(), |offset| source.place_of(offset));
    let error = Diagnostic::error(refusal.message).at(&place);
    if refusal.hint.is_empty() { error } else { error.help(refusal.hint) }
}

/// Constructs come first, and what uses one that does not fit fails with it.
pub fn probes<'a>(rules: &Arc<Rules>, model: &'a Model) -> Vec<Probe<'a>> {
    let mut prober = Prober { environment: Environment::of_files(rules), probes: Vec::new() };
    for (name, construct) in &model.constructs {
        prober.add(Subject::Construct(name.clone()), &construct.query, |environment| {
            file_query(environment, &construct.query, true).map(|(query, _)| query)
        });
    }
    for (name, assignment) in &model.role_assignments {
        prober.add(Subject::RoleAssignment(name.clone()), &assignment.query, |environment| {
            user_ids(environment, &assignment.query, true)
        });
    }
    for (name, policy) in model.policies.iter().filter(|(_, policy)| policy.enabled) {
        prober.policy(rules, name, policy);
    }
    for (name, declared) in &model.tables {
        let Some(table) = rules.catalog.table(name) else { continue };
        let rules = &declared.aos_validate;
        for sql in [&rules.read, &rules.insert, &rules.update, &rules.delete]
            .into_iter()
            .flatten()
            .chain(model.field_conditions(name))
        {
            prober.add_rule(Subject::Table(name.clone()), sql, table.oid, |compiler, row| {
                compiler.on_rows(&sql.tree, &[row])
            });
        }
        for (column, mask) in
            declared.fields.iter().filter_map(|(name, field)| table.column(name).zip(field.mask.as_ref()))
        {
            prober.add_rule(Subject::Table(name.clone()), mask, table.oid, |compiler, row| {
                let mask = compiler.on_rows(&mask.tree, &[row])?;
                Ok(compiler.binder.sources.cast(mask, column.type_oid).null_test())
            });
        }
    }
    let administrator = Environment::of_nobody(rules, [SYSTEM_ADMINISTRATOR.into()].into());
    for (name, entry_point) in &model.entry_points {
        let subject = Subject::EntryPoint(name.clone());
        for source in entry_point.statements.iter().filter(|_| rules.misfit(&subject).is_none()) {
            let statement = as_sent(source, &administrator).map_err(|refusal| diagnostic(source, refusal));
            prober.probes.push(Probe {
                subject: subject.clone(),
                source,
                statement,
                literals: BTreeSet::new(),
                formats: Formats::new(),
                values: Vec::new(),
            });
        }
    }
    model.attributes.iter().for_each(|(name, attribute)| prober.attribute(model, name, attribute));
    prober.probes
}

/// An entry point's statement with the proxy's own functions replaced.
fn as_sent(sql: &Sql, administrator: &Environment) -> Refusable<Printed> {
    let unusable = |error| Refusal::new("", format!("xds cannot use this SQL: {error}"));
    let request = Request { tokens: &Tokens::unbounded(&sql.text).map_err(unusable)?, types: &[], executed: None };
    match draft(sql.tree.clone(), request, administrator, true) {
        Ok(draft) => print(draft.tree, Layout::Compact).map_err(unusable),
        Err(Failure::Refused(refusal)) => Err(refusal),
        Err(_) => Err(Refusal::not_understood("statement")),
    }
}

struct Prober<'a> {
    environment: Environment,
    probes: Vec<Probe<'a>>,
}

impl<'a> Prober<'a> {
    fn add(&mut self, subject: Subject, source: &'a Sql, build: impl FnOnce(&Environment) -> Refusable<Node>) {
        let printed = build(&self.environment).and_then(|tree| {
            print(tree, Layout::Compact).map_err(|error| Refusal::new("", format!("xds cannot use this SQL: {error}")))
        });
        self.probes.push(Probe {
            subject,
            source,
            statement: printed.map_err(|refusal| diagnostic(source, refusal)),
            literals: BTreeSet::new(),
            formats: Formats::new(),
            values: Vec::new(),
        });
    }

    fn add_rule(
        &mut self,
        subject: Subject,
        source: &'a Sql,
        table: Oid,
        build: impl FnOnce(&mut Compiler, SourceId) -> Refusable<Expr>,
    ) {
        let (mut literals, mut formats) = Default::default();
        self.add(subject, source, |environment| {
            filtered(environment, table, &mut formats, |compiler, row| {
                let mut condition = build(compiler, row)?;
                literals = movable_literals(&environment.rights.rules.catalog, &mut condition);
                Ok(condition)
            })
        });
        if let Some(probe) = self.probes.last_mut() {
            (probe.literals, probe.formats) = (literals, formats);
        }
    }

    /// One statement casts the values of all users, since there can be many thousands.
    fn attribute(&mut self, model: &'a Model, name: &str, attribute: &'a Attribute) {
        let stated = model.users.values().filter_map(|user| user.attributes.get(name));
        let values = BTreeMap::from_iter(stated.map(|value| (value.text(), &value.place)));
        self.add(Subject::attribute(name), &attribute.null, |environment| {
            let catalog = &environment.rights.rules.catalog;
            let unknown = || Refusal::new("", format!("type \"{}\" does not exist", attribute.type_text.value));
            let type_oid =
                SearchPath::of_author(catalog).type_in_cast(catalog, &attribute.type_name).ok_or_else(unknown)?;
            let constants = (0..).zip(values.keys()).map(|(location, text)| {
                let val = Some(ast::a_const::Val::Sval(ast::String { sval: text.clone() }));
                build::node(Kind::AConst(ast::AConst { val, isnull: false, location }))
            });
            let rows = constants.chain([build::null()]).map(|value| Some(vec![cast_node(catalog, value, type_oid)?]));
            Ok(build::statement(build::values(rows.collect::<Option<_>>().ok_or_else(unknown)?)))
        });
        if let Some(probe) = self.probes.last_mut() {
            probe.values = values.into_values().collect();
        }
    }

    fn policy(&mut self, rules: &Rules, name: &str, policy: &'a Policy) {
        let mut add = |subject: &Subject, table: &Relation| {
            for query in policy.queries() {
                let rows = Rows { policy, query };
                self.add_rule(subject.clone(), query, table.oid, |compiler, row| compiler.returned_by(rows, row));
            }
        };
        if let Some(primary) = policy.primary().and_then(|table| rules.catalog.table(table)) {
            let subject = Subject::Policy(name.into());
            add(&subject, primary);
            self.relations(rules, &subject, primary, &policy.constrained_tables);
        } else if policy.tables_with_column.is_some() {
            let roots = rules.constraints().filter(|it| it.policy == name && it.chains.iter().any(Vec::is_empty));
            for table in roots.filter_map(|root| rules.catalog.relation(root.table)) {
                add(&Subject::policy_on(name, &table.name), table);
            }
        }
    }

    fn relations(&mut self, rules: &Rules, subject: &Subject, parent: &Relation, nodes: &'a [ConstrainedTable]) {
        for (node, child) in nodes.iter().filter_map(|node| Some((node, rules.catalog.table(&node.table)?))) {
            if let Some(relation) = &node.relation {
                let step = Step { parent: parent.oid, link: Link::Condition(relation.tree.clone().into()) };
                self.add_rule(subject.clone(), relation, child.oid, |compiler, row| {
                    let (parent, related) = compiler.link(&step, row)?;
                    Ok(compiler.exists(parent, related, Expr::boolean(true)))
                });
            }
            self.relations(rules, subject, child, &node.constrained_tables);
        }
    }
}

/// A query on the table with this OID, whose one condition `build` makes on its row. `formats` gets the
/// settings on which that depends.
fn filtered(
    environment: &Environment,
    table: Oid,
    formats: &mut Formats,
    build: impl FnOnce(&mut Compiler, SourceId) -> Refusable<Expr>,
) -> Refusable<Node> {
    let table = environment.rights.rules.catalog.relation(table).ok_or_else(|| Refusal::not_understood("table"))?;
    let rulebook = Rulebook::new(environment, true);
    let mut supplier = FileSupplier::new(&rulebook);
    let mut compiler = Compiler::new(&rulebook, table, &mut supplier, true);
    let row = compiler.row;
    let condition = build(&mut compiler, row)?;
    let (bound, _) = compiler.bound(condition)?;
    Judge::new(environment).require_path_free(&bound.demands)?;
    if let Statement::Expression(condition) = &bound.statement {
        let (pinner, mut pinned) =
            (Pinner { sources: &bound.sources, demands: &bound.demands, behind_views: &[] }, condition.clone());
        pinner.pin(&mut pinned, &environment.rights.rules.literals);
        *formats = pinner.formats(&mut pinned);
    }
    let condition = Speller::new(&bound.sources).on_row(row, &table.name.name).statement(&bound.statement);
    let from = build::table(&table.name.schema, &table.name.name, None);
    Ok(build::statement(build::select(Vec::new(), vec![from], vec![condition])))
}

/// A whole query of the policy files, and its number of columns if that is known.
fn file_query(environment: &Environment, sql: &Sql, probing: bool) -> Refusable<(Node, Option<usize>)> {
    let rulebook = Rulebook::new(environment, true);
    let Bound { statement, sources, demands, .. } = FileSupplier::new(&rulebook).query(sql, probing)?;
    if probing {
        Judge::new(environment).require_path_free(&demands)?;
    }
    let Statement::Query(query) = &statement else { return Err(Refusal::not_understood("query")) };
    Ok((Speller::new(&sources).statement(&statement), (!query.is_open).then_some(query.columns.len())))
}

/// The one column of a role assignment's query, as text.
fn user_ids(environment: &Environment, sql: &Sql, probing: bool) -> Refusable<Node> {
    let (Node { node: Some(Kind::SelectStmt(query)) }, None | Some(1)) = file_query(environment, sql, probing)? else {
        return Err(Refusal::new("", "the query must return one column, of user ids"));
    };
    let alias = ast::Alias { aliasname: "users".into(), colnames: build::words(["id"]) };
    let id = build::target(build::as_text(build::column(&[], "id")), "");
    Ok(build::statement(build::select(vec![id], vec![build::subselect(*query, Some(alias), false)], Vec::new())))
}

/// The statement that returns the users of a role assignment.
pub fn assignment_query(rules: &Arc<Rules>, sql: &Sql) -> Result<Enforced, Refusal> {
    let environment = Environment::of_files(rules);
    let printed =
        print(user_ids(&environment, sql, false)?, Layout::Compact).map_err(|_| Refusal::not_understood("query"))?;
    Ok(Enforced::own(printed.text))
}

/// A rule's predicate for nobody in particular, in which the user's name is `'0'`.
pub fn predicate_of_files(rules: &Arc<Rules>, condition: &Condition) -> Option<String> {
    super::predicate_text(&Environment::of_files(rules), condition)
}

/// Whether a child's rule needs columns that `parent` lacks, or `None` if they cannot be read through it.
pub(crate) fn needs_child(rules: &Arc<Rules>, parent: &Relation, condition: &Condition) -> Option<bool> {
    Rulebook::new(&Environment::of_files(rules), true).predicate(parent, condition).ok().map(|rule| rule.reads_child)
}

/// The checked server methods whose bodies cannot be read.
pub fn audit_functions(rules: &Arc<Rules>) -> Vec<(Subject, Diagnostic)> {
    let environment = Environment::of_files(rules);
    let mut errors = Vec::new();
    for (name, method) in rules.model.server_methods.iter().filter(|(_, method)| method.checked) {
        let is_governed =
            |function: &&_| environment.rights.server_method(function).is_some_and(|(entry, _)| entry == name);
        for function in environment.rights.rules.catalog.functions_named(&name.name).filter(is_governed) {
            if let Err(refusal) = Judge::new(&environment).inspect_body(function, BodyRule::Readable) {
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
