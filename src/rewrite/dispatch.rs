//! Which kinds of statement may run at all, and what each does to the session.

use super::query::Place;
use super::walker::{Walk, Walker};
use super::{Action, Refusal, Setting, Touched, Transaction};
use crate::access::Command;
use crate::policy::CodePermission;
use crate::sql::ast::{self, DiscardMode, TransactionStmtKind};
use crate::sql::{Kind, Node, build};

impl Walker<'_> {
    /// Returns whether the tree, and not the client's text, is what goes upstream.
    pub(super) fn statement(&mut self, tree: &mut Node, names_proxy: bool) -> Walk<bool> {
        let is_administrator = self.rights.is_administrator();
        if !is_administrator && !can_mend_settings(tree) && !matches!(tree.node, Some(Kind::DropStmt(_))) {
            self.require_nothing_shadowed()?;
        }
        let kind = tree.node.as_mut().ok_or_else(|| Refusal::not_understood("statement"))?;
        if !is_administrator && self.temporary_statement(kind)? {
            return Ok(true);
        }
        match kind {
            Kind::SelectStmt(select) if is_administrator && select.into_clause.is_some() => {
                (self.effects.action, self.effects.touches) = (Action::ChangeSchema, Touched::ALL)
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
                self.effects.hides_rows = self.query(tree)?;
                return Ok(true);
            }
            Kind::ExplainStmt(explain) => {
                self.rights.require(CodePermission::Debug, "EXPLAIN")?;
                let is_rewritten = self.statement(explain.query.get_or_insert_default(), names_proxy)?;
                self.effects.hides_rows = false;
                if let Action::Execute { explained, .. } = &mut self.effects.action {
                    *explained = true;
                }
                return Ok(is_rewritten);
            }
            Kind::CopyStmt(copy) => {
                self.copy(copy)?;
                return Ok(!is_administrator || names_proxy);
            }
            Kind::CallStmt(call) if !is_administrator => {
                drop(self.function_call(call.funccall.get_or_insert_default())?)
            }
            Kind::ExecuteStmt(execute) => {
                self.expressions(&mut execute.params)?;
                self.effects.action = Action::Execute { name: execute.name.clone(), explained: false };
                return Ok(true);
            }
            Kind::VariableSetStmt(set) => {
                self.set(set)?;
                return Ok(!is_administrator || Setting::named(&set.name).is_some());
            }
            // The database holds the login's context, and an acting user's pinned one overrides it.
            Kind::VariableShowStmt(show)
                if Setting::named(&show.name) == Some(Setting::Context)
                    && self.environment.pinned_context().is_some() =>
            {
                let value =
                    build::target(build::as_text(build::text(&self.rights.identity.context)), Setting::Context.name());
                (*tree, self.effects.tag) =
                    (build::statement(build::select(vec![value], Vec::new(), Vec::new())), Some("SHOW"));
                return Ok(true);
            }
            Kind::TransactionStmt(transaction) => {
                self.effects.action = Action::Transaction(self.transaction(transaction)?)
            }
            Kind::DeallocateStmt(deallocate) => {
                self.effects.action = Action::Deallocate((!deallocate.isall).then(|| deallocate.name.clone()))
            }
            Kind::DiscardStmt(discard) => match discard.target() {
                DiscardMode::DiscardAll => {
                    (self.effects.action, self.effects.touches) = (Action::DiscardAll, Touched::ALL)
                }
                DiscardMode::DiscardTemp => {
                    (self.effects.action, self.effects.touches) = (Action::DiscardTemporary, Touched::TEMPORARY_TABLES)
                }
                DiscardMode::DiscardPlans | DiscardMode::DiscardSequences | DiscardMode::Undefined => {}
            },
            Kind::LockStmt(lock) => self.lock(lock)?,
            Kind::VariableShowStmt(_)
            | Kind::FetchStmt(_)
            | Kind::ClosePortalStmt(_)
            | Kind::ConstraintsSetStmt(_)
            | Kind::ListenStmt(_)
            | Kind::UnlistenStmt(_)
            | Kind::NotifyStmt(_) => {}
            _ if is_administrator => (self.effects.action, self.effects.touches) = (Action::ChangeSchema, Touched::ALL),
            other => {
                let hint = "Only an administrator runs statements other than queries, writes and those that control the session.";
                return Err(Refusal::denied(
                    format!("permission denied for a statement of this kind ({})", kind_name(other)),
                    hint,
                ));
            }
        }
        Ok(!is_administrator)
    }

    /// Returns whether the statement has rows only for its checks.
    pub(super) fn query(&mut self, tree: &mut Node) -> Walk<bool> {
        match &mut tree.node {
            Some(Kind::SelectStmt(select)) => self.select(select, Place::OUTERMOST).map(|_| false),
            Some(Kind::DeclareCursorStmt(declare)) => {
                self.select_node(declare.query.as_deref_mut(), Place::OUTERMOST)?;
                // It would take effect at some later FETCH, unseen.
                if self.effects.sets_blindly || self.effects.flushes_constructs || !self.effects.touches.is_empty() {
                    return Err(Refusal::unsupported(
                        "a cursor cannot change a setting that xds depends on",
                        "Set it in a statement of its own.",
                    ));
                }
                Ok(false)
            }
            _ => self.write(tree).map(|written| written.only_checks),
        }
    }

    fn transaction(&self, statement: &ast::TransactionStmt) -> Walk<Transaction> {
        use TransactionStmtKind::*;
        match statement.kind() {
            TransStmtBegin | TransStmtStart => Ok(Transaction::Begin),
            TransStmtCommit | TransStmtRollback => Ok(Transaction::End { chain: statement.chain }),
            TransStmtSavepoint | TransStmtRelease | TransStmtRollbackTo => Ok(Transaction::Savepoint),
            TransStmtPrepare | TransStmtCommitPrepared | TransStmtRollbackPrepared
                if self.rights.is_administrator() =>
            {
                Ok(Transaction::End { chain: false })
            }
            TransStmtPrepare | TransStmtCommitPrepared | TransStmtRollbackPrepared | Undefined => Err(Refusal::denied(
                "permission denied for two-phase commit",
                "All users share one database role, so one could finish another's transaction.",
            )),
        }
    }

    /// The weakest lock is what reading takes. Any other holds writers up, and needs the right to update.
    fn lock(&mut self, lock: &mut ast::LockStmt) -> Walk<()> {
        let writes = lock.mode != pg_query::LockMode::AccessShareLock as i32;
        for entry in &mut lock.relations {
            let Some(Kind::RangeVar(range)) = &mut entry.node else { return Err(Refusal::not_understood("LOCK")) };
            if let Some(relation) = self.resolve(range).map_err(Refusal::nowhere)? {
                self.restrictions(relation, range.inh, if writes { Command::Update } else { Command::Select }, &[])?;
                self.contents(relation, writes)?;
            }
        }
        Ok(())
    }
}

/// The parser's name for a kind of statement, in words: `ALTER TABLE` for `AlterTableStmt`.
fn kind_name(kind: &Kind) -> String {
    use std::fmt::Write;

    /// Stops the formatting at the end of the name, since the tree can be huge.
    struct Name(String);
    impl Write for Name {
        fn write_str(&mut self, text: &str) -> std::fmt::Result {
            self.0 += text;
            Err(std::fmt::Error)
        }
    }
    let mut name = Name(String::new());
    let _ = write!(name, "{kind:?}");
    let spaced =
        name.0.trim_end_matches("Stmt").chars().flat_map(|c| c.is_uppercase().then_some(' ').into_iter().chain([c]));
    spaced.collect::<String>().trim().to_uppercase()
}

pub(super) fn can_mend_settings(tree: &Node) -> bool {
    matches!(
        tree.node,
        Some(Kind::VariableSetStmt(_) | Kind::VariableShowStmt(_) | Kind::DiscardStmt(_) | Kind::TransactionStmt(_))
    )
}
