//! Which kinds of statement may run at all, and what each does to the session.

use super::pipeline::Pipeline;
use super::setting::Sent;
use super::{Action, Refusable, Refusal, Setting, Tokens, Touched, Transaction, command, copy, role, temporary, token};
use crate::access::Command;
use crate::access::Rights;
use crate::policy::CodePermission;
use crate::sql::ast::{self, DiscardMode, TransactionStmtKind};
use crate::sql::{Kind, Node, build, tree};

/// Returns whether the tree, and not the client's text, is what goes upstream.
pub(super) fn statement(pipeline: &mut Pipeline, tree: &mut Node, tokens: &Tokens) -> Refusable<bool> {
    let (environment, rights) = (pipeline.environment, &pipeline.environment.rights);
    let is_administrator = rights.is_administrator();
    // An administrator's statement is only looked into for the proxy's own functions and settings.
    let names_proxy = tokens.may_name("xds") || tokens.may_name("set_config");
    if !is_administrator && !can_mend_settings(tree) && !matches!(tree.node, Some(Kind::DropStmt(_))) {
        environment.temporary.require_nothing_shadowed(&rights.rules)?;
    }
    if !is_administrator && temporary::define(pipeline, tree, tokens)? {
        return Ok(true);
    }
    match tree.node.as_mut().ok_or_else(|| Refusal::not_understood("statement"))? {
        Kind::SelectStmt(select) if is_administrator && select.into_clause.is_some() => {
            (pipeline.effects.action, pipeline.effects.touches) = (Action::ChangeSchema, Touched::ALL)
        }
        Kind::SelectStmt(_)
        | Kind::InsertStmt(_)
        | Kind::UpdateStmt(_)
        | Kind::DeleteStmt(_)
        | Kind::MergeStmt(_)
        | Kind::DeclareCursorStmt(_) => {
            if is_administrator && !names_proxy {
                return Ok(false);
            }
            pipeline.effects.hides_rows = query(pipeline, tree)?;
            return Ok(true);
        }
        Kind::ExplainStmt(explain) => {
            rights.require(CodePermission::Debug, "EXPLAIN")?;
            let is_rewritten = statement(pipeline, explain.query.get_or_insert_default(), tokens)?;
            pipeline.effects.hides_rows = false;
            if let Action::Execute { explained, .. } = &mut pipeline.effects.action {
                *explained = true;
            }
            return Ok(is_rewritten);
        }
        Kind::CopyStmt(copy) => {
            copy::copy(pipeline, copy)?;
            return Ok(!is_administrator || names_proxy);
        }
        Kind::CallStmt(call) if !is_administrator => {
            let mut node = Node { node: call.funccall.take().map(Kind::FuncCall) };
            pipeline.run(&mut node)?;
            let Some(Kind::FuncCall(called)) = node.node else { return Err(Refusal::not_understood("CALL")) };
            call.funccall = Some(called);
        }
        Kind::ExecuteStmt(execute) => {
            execute.params.iter_mut().try_for_each(|value| pipeline.run(value).map(drop))?;
            require_steady_settings(pipeline, "the arguments of EXECUTE")?;
            pipeline.effects.action = Action::Execute { name: execute.name.clone(), explained: false };
            return Ok(true);
        }
        Kind::VariableSetStmt(set) => {
            return match pipeline.setter().set(set)? {
                Sent::Tree => Ok(!is_administrator || Setting::named(&set.name).is_some()),
                Sent::Text => Ok(false),
                Sent::Query(query) => {
                    (*tree, pipeline.effects.hides_rows) = (build::statement(*query), true);
                    pipeline.run(tree).map(|_| true)
                }
            };
        }
        // The database holds the login's context, and an acting user's pinned one overrides it.
        Kind::VariableShowStmt(show)
            if Setting::named(&show.name) == Some(Setting::Context) && environment.pinned_context().is_some() =>
        {
            *tree = shown(pipeline, Setting::Context.name(), &rights.identity.context);
            return Ok(true);
        }
        Kind::VariableShowStmt(show) if show.name.eq_ignore_ascii_case(role::ROLE) => {
            pipeline.notes.is_personal = true;
            if environment.acts_for_another() {
                *tree = shown(pipeline, role::ROLE, &rights.identity.user);
                return Ok(true);
            }
        }
        Kind::TransactionStmt(transaction) => {
            pipeline.effects.action = Action::Transaction(transaction_of(rights, transaction, tokens)?)
        }
        Kind::DeallocateStmt(deallocate) => {
            pipeline.effects.action = Action::Deallocate((!deallocate.isall).then(|| deallocate.name.clone()))
        }
        Kind::DiscardStmt(discard) => match discard.target() {
            DiscardMode::DiscardAll => {
                (pipeline.effects.action, pipeline.effects.touches) = (Action::DiscardAll, Touched::ALL)
            }
            DiscardMode::DiscardTemp => {
                (pipeline.effects.action, pipeline.effects.touches) =
                    (Action::DiscardTemporary, Touched::TEMPORARY_TABLES)
            }
            DiscardMode::DiscardPlans | DiscardMode::DiscardSequences | DiscardMode::Undefined => {}
        },
        Kind::LockStmt(lock) => lock_of(pipeline, lock)?,
        Kind::VariableShowStmt(_)
        | Kind::FetchStmt(_)
        | Kind::ClosePortalStmt(_)
        | Kind::ConstraintsSetStmt(_)
        | Kind::ListenStmt(_)
        | Kind::UnlistenStmt(_)
        | Kind::NotifyStmt(_) => {}
        _ if is_administrator => {
            (pipeline.effects.action, pipeline.effects.touches) = (Action::ChangeSchema, Touched::ALL)
        }
        _ => return Err(command::refusal(&command::name(tokens))),
    }
    Ok(!is_administrator)
}

/// PostgreSQL works `part` out first, and then reads the verified SQL under whatever settings it has left.
pub(super) fn require_steady_settings(pipeline: &Pipeline, part: &str) -> Refusable<()> {
    if pipeline.effects.touches.is_empty() || pipeline.environment.rights.is_administrator() {
        return Ok(());
    }
    let message = format!("{part} cannot change a setting that xds depends on");
    Err(Refusal::unsupported(message, "Set it in a statement of its own."))
}

/// What takes the place of a SHOW whose answer the proxy has.
fn shown(pipeline: &mut Pipeline, name: &str, value: &str) -> Node {
    pipeline.effects.tag = Some("SHOW");
    let value = build::target(build::as_text(build::text(value)), name);
    build::statement(build::select(vec![value], Vec::new(), Vec::new()))
}

/// Returns whether the statement has rows only for its checks.
pub(super) fn query(pipeline: &mut Pipeline, tree: &mut Node) -> Refusable<bool> {
    match &mut tree.node {
        Some(Kind::DeclareCursorStmt(declare)) => {
            pipeline.run(declare.query.get_or_insert_default())?;
            // It would take effect at some later FETCH, unseen.
            if pipeline.effects.sets_blindly
                || pipeline.effects.flushes_constructs
                || !pipeline.effects.touches.is_empty()
            {
                return Err(Refusal::unsupported(
                    "a cursor cannot change a setting that xds depends on",
                    "Set it in a statement of its own.",
                ));
            }
            Ok(false)
        }
        _ => pipeline.run(tree),
    }
}

fn transaction_of(rights: &Rights, statement: &ast::TransactionStmt, tokens: &Tokens) -> Refusable<Transaction> {
    use TransactionStmtKind::*;
    match statement.kind() {
        TransStmtBegin | TransStmtStart => Ok(Transaction::Begin),
        TransStmtCommit | TransStmtRollback => Ok(Transaction::End { chain: statement.chain }),
        TransStmtSavepoint | TransStmtRelease | TransStmtRollbackTo => Ok(Transaction::Savepoint),
        TransStmtPrepare | TransStmtCommitPrepared | TransStmtRollbackPrepared if rights.is_administrator() => {
            Ok(Transaction::End { chain: false })
        }
        TransStmtPrepare | TransStmtCommitPrepared | TransStmtRollbackPrepared | Undefined => Err(Refusal::denied(
            format!("permission denied for {}: only an administrator uses two-phase commit", command::name(tokens)),
            "All users share one database role, so one could finish another's transaction. Use COMMIT.",
        )),
    }
}

/// The weakest lock is what reading takes. Any other holds writers up, and needs the right to update.
fn lock_of(pipeline: &mut Pipeline, lock: &mut ast::LockStmt) -> Refusable<()> {
    let writes = lock.mode != pg_query::LockMode::AccessShareLock as i32;
    for entry in &mut lock.relations {
        let Some(Kind::RangeVar(range)) = &mut entry.node else { return Err(Refusal::not_understood("LOCK")) };
        if let Some(table) = pipeline.resolve(range).map_err(Refusal::nowhere)? {
            let environment = pipeline.environment;
            if !table.is_system() && !environment.temporary.owns(table) {
                environment.rights.restrictions(
                    table,
                    range.inh,
                    if writes { Command::Update } else { Command::Select },
                    &[],
                )?;
            }
            // It reads no row, so the children's predicates need not fit the parent.
            let only = build::node(Kind::RangeVar(ast::RangeVar { inh: false, ..range.clone() }));
            let mut query = build::select(Vec::new(), vec![only], Vec::new());
            query.locking_clause.extend(writes.then(|| build::node(Kind::LockingClause(Default::default()))));
            pipeline.rehearse(&mut build::statement(query)).map_err(Refusal::nowhere)?;
        }
    }
    Ok(())
}

/// Whether it may run although the settings hold what the login may not have.
pub(super) fn can_mend_settings(tree: &Node) -> bool {
    match &tree.node {
        Some(
            Kind::VariableSetStmt(_) | Kind::VariableShowStmt(_) | Kind::DiscardStmt(_) | Kind::TransactionStmt(_),
        ) => true,
        // A token that has expired is replaced in the way in which it was set.
        Some(Kind::SelectStmt(select)) => {
            !select.target_list.is_empty()
                && select.target_list.iter().all(only_sets)
                && **select == build::select(select.target_list.clone(), Vec::new(), Vec::new())
        }
        _ => false,
    }
}

/// Whether an entry of a select list is `set_config` of constants and parameters.
fn only_sets(entry: &Node) -> bool {
    let Some(Kind::ResTarget(entry)) = &entry.node else { return false };
    let Some(Kind::FuncCall(call)) = entry.val.as_ref().and_then(|value| value.node.as_ref()) else { return false };
    let is_given = |argument| {
        matches!(
            token::without_casts(argument, &["text", "varchar", "bool"]).node,
            Some(Kind::AConst(_) | Kind::ParamRef(_))
        )
    };
    matches!(tree::words(&call.funcname)[..], ["set_config"] | ["pg_catalog", "set_config"])
        && call.args.iter().all(is_given)
}
