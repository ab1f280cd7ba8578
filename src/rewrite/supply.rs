//! What a client can name besides the database's own: the functions of `xds`, `xds.policies`, and its own connections.

use super::bind::{Attribute, Supplied, Supplier};
use super::restrict::Judge;
use super::rule::constant_rows;
use super::setting::Setter;
use super::{Environment, Question, Refusable, connections, predicate_text, privilege};
use crate::access::{Condition, Test};
use crate::catalog::types::TEXT;
use crate::catalog::{Function, Oid, Relation};
use crate::policy::Context;
use crate::sql::{Node, ast, build};

const POLICY_COLUMNS: [&str; 9] = [
    "policy",
    "primary_table",
    "constrained_table",
    "operation",
    "context_type",
    "context_string",
    "predicate",
    "alternatives",
    "new_rows",
];

impl Supplier for Setter<'_> {
    fn function(&mut self, name: &str, arguments: &[Node]) -> Refusable<Option<Node>> {
        if let Some(question) = Question::of(name, arguments)? {
            arguments.iter().for_each(|argument| self.relies_on(argument));
            return question.value(self.environment, self.notes.for_display).map(Some);
        }
        if !arguments.is_empty() {
            return Ok(None);
        }
        self.notes.is_personal |= name == "user_id";
        self.effects.flushes_constructs |= name == "flush_constructs";
        Ok(match name {
            "user_id" => Some(build::as_text(build::text(&self.environment.rights.identity.user))),
            "flush_constructs" => Some(build::cast(build::text(""), "pg_catalog", "void")),
            _ => None,
        })
    }

    fn relation(&mut self, schema: &str, name: &str) -> Refusable<Option<Supplied>> {
        let query = if (schema, name) == ("xds", "policies") {
            self.notes.is_personal = true;
            Some(policies(self.environment))
        } else {
            connections::activity(self.environment, schema, name, self.notes.for_display)
        };
        Ok(query.map(|query| Supplied::Query(query.into())))
    }

    fn guard(&mut self, call: &mut ast::FuncCall) {
        connections::guard_signal(self.environment, call, self.notes.for_display);
    }

    fn answer(&mut self, call: &ast::FuncCall, types: &[Oid]) -> Refusable<Option<Node>> {
        let answer = privilege::answer(self.environment, call, types)?;
        // It may name a role, which is compared with the user.
        self.notes.is_personal |= answer.is_some() && call.args.len() > 2;
        Ok(answer)
    }

    fn narrowed(&mut self, view: &Relation) -> Option<ast::SelectStmt> {
        privilege::narrowed(self.environment, view)
    }

    fn trusts(&self, view: &Relation) -> bool {
        self.environment.rights.rules.is_trusted(view)
    }

    /// One that may run as it is stays a call. Any other gains the user no more than its query would.
    fn inlines(&self, function: &Function, is_nested: bool) -> bool {
        let rights = &self.environment.rights;
        let may_run = |function| Judge::new(self.environment).may_run(function);
        (is_nested || rights.server_method(function).is_some() && rights.is_granted(function))
            && !rights.rules.catalog.function(function.oid).is_some_and(may_run)
    }

    fn relies_on(&mut self, operand: &Node) {
        self.inspect(operand);
    }

    fn set_config(&mut self, call: &mut ast::FuncCall) -> Refusable<()> {
        Setter::set_config(self, call)
    }
}

/// The view `xds.policies`: a row for each table of each policy in force.
fn policies(environment: &Environment) -> ast::SelectStmt {
    let (rights, catalog, mut rows) = (&environment.rights, &environment.rights.rules.catalog, Vec::new());
    for constraint in rights.rules.constraints() {
        let policy = rights.rules.model.policies.get(&constraint.policy).filter(|policy| rights.is_subject_to(policy));
        let Some((policy, table)) = policy.zip(catalog.relation(constraint.table)) else { continue };
        let (context_type, context_string) = match &policy.context {
            Context::RoleName(role) => ("RoleName", Some(role)),
            Context::RoleProperty(property) => ("RoleProperty", Some(property)),
            Context::ContextString(context) => ("ContextString", Some(context)),
            Context::Always => ("Always", None),
        };
        let predicate =
            |it| predicate_text(environment, &Condition { test: Test::Policy(it), table, only_in: Vec::new() });
        rows.push([
            Some(constraint.policy.clone()),
            policy.primary().map(|table| table.to_string()),
            Some(table.name.to_string()),
            Some(format!("{:?}", policy.operation)),
            Some(context_type.into()),
            context_string.map(|text| text.value.clone()),
            predicate(constraint),
            policy.alternatives.as_ref().map(|set| set.value.clone()),
            policy.new_rows.as_ref().and_then(|_| predicate(rights.for_new_rows(constraint, policy))),
        ]);
    }
    rows.sort();
    let rows: Vec<_> = rows.into_iter().map(Vec::from).collect();
    let columns = POLICY_COLUMNS.map(|name| Attribute { name: name.into(), type_oid: TEXT, ..Attribute::default() });
    constant_rows(catalog, &columns, &rows)
}
