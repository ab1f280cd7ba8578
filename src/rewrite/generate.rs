//! generateonly: the rewrite, shown to a person.

use std::sync::Arc;

use super::enforced::Reuse;
use super::rule::Rulebook;
use super::statement::{Draft, draft, forwarded, single, unprintable};
use super::{
    Action, Effects, Enforced, Environment, Failure, Refusal, Request, Setting, Tokens, attribute_in, role, token,
};
use crate::access::Condition;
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
    let is_own = |name: &str| {
        Setting::named(name).is_some()
            || attribute_in(name).is_some()
            || [token::TOKEN, role::ROLE].iter().any(|own| own.eq_ignore_ascii_case(name))
    };
    tree::words(&call.funcname).last() == Some(&"set_config")
        && matches!(call.args.first().and_then(tree::constant), Some(Val::Sval(name)) if is_own(&name.sval))
}

/// What `xds rewrite` prints for one statement.
pub fn show(request: Request, environment: &Environment) -> Result<Shown, Failure> {
    let Some(tree) = single(request.tokens.text)? else {
        return Ok(Shown { sql: String::new(), policies: Vec::new() });
    };
    shown(tree, request, environment)
}

fn shown(tree: Node, request: Request, environment: &Environment) -> Result<Shown, Failure> {
    let Draft { tree, pipeline, is_verbatim } = draft(tree, request, environment, true)?;
    let mut sql = if is_verbatim {
        request.tokens.text.trim().to_owned()
    } else {
        let staging = matches!(pipeline.effects.action, Action::StagedCopy(_)).then_some(super::copy::STAGING_TABLE);
        pipeline.verify(print(tree, Layout::Indented).map_err(unprintable)?.text, staging)?.into_parts().0
    };
    let mut policies = pipeline.effects.policies.clone();
    match &pipeline.effects.action {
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
            let label =
                |&oid| if oid == 0 { "unknown".into() } else { environment.rights.rules.catalog.type_label(oid) };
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
    let notes: String = pipeline.rulebook.constructs.borrow().iter().map(note).collect();
    Ok(Shown { sql: notes + &sql, policies })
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
            Action::Generated(Arc::new(forwarded(draft(tree.clone(), request, environment, true)?, request)?));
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

/// A rule as a condition on its table's name, or `None` if it no longer fits the schema.
pub fn predicate_text(environment: &Environment, condition: &Condition) -> Option<String> {
    let rule = Rulebook::new(environment, true).predicate(condition.table, condition).ok()?;
    let predicate = rule.text(&condition.table.name.name, false);
    let query = build::select(vec![build::target(predicate, "")], Vec::new(), Vec::new());
    print(build::statement(query), Layout::Compact).ok()?.text.strip_prefix("SELECT ").map(Into::into)
}
