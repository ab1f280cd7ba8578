//! generateonly and `xds.policies`: the rewrite, shown to a person.

use std::sync::Arc;

use super::enforced::Reuse;
use super::scope::Output;
use super::statement::{Walked, forwarded, single, unprintable, walk};
use super::walker::{Walk, Walker};
use super::{Action, Effects, Enforced, Environment, Failure, Refusal, Request, Setting, Tokens};
use crate::access::{Condition, Test};
use crate::catalog::types::TEXT;
use crate::policy::Context;
use crate::sql::ast::a_const::Val;
use crate::sql::{Kind, Layout, Node, build, identifier, literal, print, tree};

/// A statement as it would be forwarded.
pub struct Shown {
    pub sql: String,
    pub policies: Vec<String>,
}

/// Whether the setting `xds.generateonly` applies to the statement. It spares those that control the session.
pub(super) fn is_shown(tree: &Node) -> bool {
    match &tree.node {
        Some(Kind::SelectStmt(select)) => {
            !select.from_clause.is_empty() || !select.target_list.iter().any(sets_own_setting)
        }
        Some(
            Kind::VariableSetStmt(_)
            | Kind::VariableShowStmt(_)
            | Kind::TransactionStmt(_)
            | Kind::DeallocateStmt(_)
            | Kind::DiscardStmt(_)
            | Kind::FetchStmt(_)
            | Kind::ClosePortalStmt(_)
            | Kind::ConstraintsSetStmt(_)
            | Kind::ListenStmt(_)
            | Kind::UnlistenStmt(_),
        ) => false,
        _ => true,
    }
}

fn sets_own_setting(entry: &Node) -> bool {
    let Some(Kind::ResTarget(entry)) = &entry.node else { return false };
    let Some(Kind::FuncCall(call)) = entry.val.as_ref().and_then(|value| value.node.as_ref()) else { return false };
    tree::words(&call.funcname).last() == Some(&"set_config")
        && matches!(call.args.first().and_then(tree::constant), Some(Val::Sval(name)) if Setting::named(&name.sval).is_some())
}

/// What `xds rewrite` prints for one statement.
pub fn show(request: Request, environment: &Environment) -> Result<Shown, Failure> {
    let Some(tree) = single(request.tokens.text)? else {
        return Ok(Shown { sql: String::new(), policies: Vec::new() });
    };
    shown(tree, request, environment)
}

fn shown(tree: Node, request: Request, environment: &Environment) -> Result<Shown, Failure> {
    let Walked { tree, walker, is_verbatim } = walk(tree, request, environment, true)?;
    let mut sql = if is_verbatim {
        request.tokens.text.trim().to_owned()
    } else {
        print(tree, Layout::Indented).map_err(unprintable)?.text
    };
    let mut policies = Vec::from_iter(walker.policies);
    match &walker.effects.action {
        Action::StagedCopy(staging) => {
            sql = [staging.create.sql(), &sql, staging.insert.sql(), staging.drop.sql()].join(";\n")
        }
        Action::Execute { name, .. } => {
            let prepared = request.executed.ok_or_else(|| Failure::Executes(name.clone()))?;
            let query = show(
                Request { tokens: &Tokens::of(&prepared.text)?, types: &prepared.types, executed: None },
                environment,
            );
            let query = query.map_err(|failure| {
                if let Failure::Executes(_) = failure { Refusal::not_understood("EXECUTE").into() } else { failure }
            })?;
            let label = |&oid| if oid == 0 { "unknown".into() } else { walker.catalog.type_label(oid) };
            let types: Vec<_> = prepared.types.iter().map(label).collect();
            let types = if types.is_empty() { String::new() } else { format!(" ({})", types.join(", ")) };
            (sql, policies) =
                (format!("PREPARE {}{types} AS\n{};\n{sql}", identifier(name), query.sql), query.policies);
        }
        _ => {}
    }
    let note = |name: &String| {
        format!(
            "-- The construct {} is filled once for each session, by the query shown in its place.\n",
            name.escape_debug()
        )
    };
    Ok(Shown { sql: walker.constructs.iter().map(note).collect::<String>() + &sql, policies })
}

/// A statement that returns the rewrite of `tree` and runs none of it.
pub(super) fn generate(
    tree: Node,
    request: Request,
    environment: &Environment,
    force_literals: bool,
) -> Result<Enforced, Failure> {
    let mut effects = Effects::default();
    if request.tokens.parameters().next().is_some() {
        effects.action =
            Action::Generated(Arc::new(forwarded(walk(tree.clone(), request, environment, true)?, request)?));
    }
    let Shown { sql, policies } = shown(tree, request, environment)?;
    let (mut pieces, mut done) = (Vec::new(), 0);
    // The database writes the values in, since it alone can read them in every format.
    for (number, range) in Tokens::unbounded(&sql)?.parameters().filter(|_| force_literals) {
        pieces.push(literal(sql.get(done..range.start).unwrap_or_default()));
        pieces.push(format!(
            "pg_catalog.format('(%L::%s)', ${number}, pg_catalog.format_type(pg_catalog.pg_typeof(${number}), -1))"
        ));
        done = range.end;
    }
    pieces.push(literal(sql.get(done..).unwrap_or_default()));
    let sql = format!(
        "SELECT pg_catalog.array_to_string(ARRAY[{}], '') AS sql, {}::pg_catalog.text AS policies",
        pieces.join(", "),
        literal(&policies.join(", "))
    );
    Ok(Enforced::new(sql, request.tokens.text, Effects { policies, ..effects }, Reuse::Never))
}

const POLICY_COLUMNS: [&str; 7] =
    ["policy", "primary_table", "constrained_table", "operation", "context_type", "context_string", "predicate"];

impl<'a> Walker<'a> {
    /// The view `xds.policies`: a row for each table of each policy in force.
    pub fn policies_view(&mut self) -> Walk<(Node, Output)> {
        let (rights, mut rows) = (self.rights, Vec::new());
        for constraint in rights.rules.constraints() {
            let policy =
                rights.rules.model.policies.get(&constraint.policy).filter(|policy| rights.is_subject_to(policy));
            let Some((policy, table)) = policy.zip(self.catalog.relation(constraint.table)) else { continue };
            let (context_type, context_string) = match &policy.context {
                Context::RoleName(role) => ("RoleName", Some(role)),
                Context::RoleProperty(property) => ("RoleProperty", Some(property)),
                Context::ContextString(context) => ("ContextString", Some(context)),
                Context::Always => ("Always", None),
            };
            rows.push([
                Some(constraint.policy.clone()),
                Some(policy.primary_table.to_string()),
                Some(table.name.to_string()),
                Some(format!("{:?}", policy.operation)),
                Some(context_type.into()),
                context_string.map(|text| text.value.clone()),
                predicate_text(
                    self.environment,
                    &Condition { test: Test::Policy(constraint), table, only_in: Vec::new() },
                ),
            ]);
        }
        rows.sort();
        let rows: Vec<_> = rows.into_iter().map(Vec::from).collect();
        let output = Output::of(POLICY_COLUMNS.map(|name| (name, TEXT)));
        Ok((build::subselect(self.constant_rows(&output, &rows), None, false), output))
    }
}

/// A rule as a condition on its table's name, or `None` if it no longer fits the schema.
pub fn predicate_text(environment: &Environment, condition: &Condition) -> Option<String> {
    let mut walker = Walker::new(environment, "xds_".into());
    walker.for_display = true;
    let row = walker.stored_row(condition.table);
    let predicate = walker.predicate(condition, &row).ok()?.node;
    let query = build::select(vec![build::target(predicate, "")], Vec::new(), Vec::new());
    print(build::statement(query), Layout::Compact).ok()?.text.strip_prefix("SELECT ").map(Into::into)
}
