//! INSERT, UPDATE, DELETE and MERGE.

use super::Speller;
use crate::rewrite::bind::{
    Action, Assignment, Body, Change, Conflict, Destination, Expr, Insertion, Search, When, Write,
};
use crate::sql::ast::{self, CmdType, OnConflictAction, OverridingKind};
use crate::sql::{Kind, Node, build};

impl Speller<'_, '_> {
    pub(super) fn write(&mut self, write: &Write) -> Node {
        let mark = self.names.enter();
        let with_clause = self.with(&write.with);
        for name in ["excluded", "old", "new"] {
            match write.other_rows.iter().find(|(role, _)| *role == name) {
                Some((_, row)) => self.names.fix(row.table, name, name != "excluded"),
                None => drop(self.names.claim(name)),
            }
        }
        let table = write.target.table;
        self.names.declare(table, &self.sources.get(table).name, false);
        match &write.change {
            Change::Update(_, Search { from, .. }) | Change::Delete(Search { from, .. }) => self.declare(from, false),
            Change::Merge(source, ..) => self.declare(source, true),
            Change::Insert(..) => {}
        }
        let (mut range, exprs) = (self.range(table), self.outputs(&write.returning));
        let returning_clause = (!exprs.is_empty()).then_some(ast::ReturningClause { options: Vec::new(), exprs });
        // INSERT has no ONLY, which a view above the table may have had.
        range.inh |= matches!(write.change, Change::Insert(..));
        let relation = Some(range);
        let kind = match &write.change {
            Change::Insert(insertion, conflict) => Kind::InsertStmt(Box::new(ast::InsertStmt {
                cols: self.columns(insertion),
                select_stmt: insertion.values.as_ref().map(|query| build::statement(self.query(query)).into()),
                on_conflict_clause: conflict.as_ref().map(|conflict| self.conflict(conflict).into()),
                r#override: insertion.overriding,
                relation,
                returning_clause,
                with_clause,
            })),
            Change::Update(assignments, search) => {
                let (target_list, (from_clause, where_clause)) = (self.assignments(assignments), self.search(search));
                let update =
                    ast::UpdateStmt { relation, target_list, where_clause, from_clause, returning_clause, with_clause };
                Kind::UpdateStmt(update.into())
            }
            Change::Delete(search) => {
                let (using_clause, where_clause) = self.search(search);
                Kind::DeleteStmt(
                    ast::DeleteStmt { relation, using_clause, where_clause, returning_clause, with_clause }.into(),
                )
            }
            Change::Merge(source, on, whens) => Kind::MergeStmt(Box::new(ast::MergeStmt {
                merge_when_clauses: whens.iter().map(|when| self.when(when)).collect(),
                join_condition: build::boxed(build::all(self.expressions(&on.from.conditions))),
                source_relation: build::boxed(self.whole(source)),
                relation,
                returning_clause,
                with_clause,
            })),
        };
        self.names.leave(mark);
        build::node(kind)
    }

    fn search(&mut self, search: &Search) -> (Vec<Node>, Option<Box<Node>>) {
        let (from, condition) = self.from(&search.from);
        (from, search.cursor.clone().map(Box::new).or(condition))
    }

    fn optional(&mut self, expr: Option<&Expr>) -> Option<Box<Node>> {
        expr.map(|expr| self.expression(expr).into())
    }

    fn destination(&mut self, column: &Destination, val: Option<Box<Node>>) -> Node {
        let (name, indirection) = (column.names.first().cloned().unwrap_or_default(), self.expressions(&column.steps));
        build::node(Kind::ResTarget(ast::ResTarget { name, indirection, val, location: column.location }.into()))
    }

    fn columns(&mut self, insertion: &Insertion) -> Vec<Node> {
        insertion.columns.iter().map(|column| self.destination(column, None)).collect()
    }

    fn assignments(&mut self, assignments: &[Assignment]) -> Vec<Node> {
        let mut entries = Vec::new();
        for Assignment { columns, is_list, value } in assignments {
            let (value, ncolumns) = (self.expression(value), i32::try_from(columns.len()).unwrap_or(0));
            for (column, colno) in columns.iter().zip(1..) {
                let part = || ast::MultiAssignRef { source: build::boxed(value.clone()), colno, ncolumns };
                let value = if *is_list { build::node(Kind::MultiAssignRef(part().into())) } else { value.clone() };
                entries.push(self.destination(column, build::boxed(value)));
            }
        }
        entries
    }

    fn conflict(&mut self, Conflict { inference, assignments, condition }: &Conflict) -> ast::OnConflictClause {
        let action = if assignments.is_empty() {
            OnConflictAction::OnconflictNothing
        } else {
            OnConflictAction::OnconflictUpdate
        };
        let infer = match self.optional(inference.as_ref()).and_then(|node| node.node) {
            Some(Kind::InferClause(infer)) => Some(infer),
            _ => None,
        };
        let (target_list, where_clause) = (self.assignments(assignments), self.optional(condition.as_ref()));
        ast::OnConflictClause { action: action.into(), infer, target_list, where_clause, location: build::NOWHERE }
    }

    fn when(&mut self, When { kind, condition, action }: &When) -> Node {
        let mut clause = ast::MergeWhenClause {
            match_kind: (*kind).into(),
            condition: self.optional(condition.as_ref()),
            r#override: OverridingKind::OverridingNotSet.into(),
            ..Default::default()
        };
        let command = match action {
            Action::Insert(insertion) => {
                if let Some(Body::Values(rows)) = insertion.values.as_ref().map(|query| &query.body) {
                    clause.values = rows.iter().flat_map(|row| self.expressions(row)).collect();
                }
                (clause.target_list, clause.r#override) = (self.columns(insertion), insertion.overriding);
                CmdType::CmdInsert
            }
            Action::Update(assignments) => {
                clause.target_list = self.assignments(assignments);
                CmdType::CmdUpdate
            }
            Action::Delete => CmdType::CmdDelete,
            Action::Nothing => CmdType::CmdNothing,
        };
        clause.set_command_type(command);
        build::node(Kind::MergeWhenClause(clause.into()))
    }
}
