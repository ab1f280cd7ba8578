//! MERGE.

use super::Written;
use super::check::{Check, then_check, verdict};
use super::insert::Values;
use super::target::Target;
use crate::access::Command;
use crate::catalog::Generated;
use crate::rewrite::Refusal;
use crate::rewrite::guard::Clause;
use crate::rewrite::query::Locks;
use crate::rewrite::walker::{Walk, Walker};
use crate::sql::ast::{self, CmdType, MergeMatchKind};
use crate::sql::{Kind, Node, build, tree};

impl<'a> Walker<'a> {
    pub(super) fn merge(&mut self, merge: &mut ast::MergeStmt) -> Walk<Written> {
        let ast::MergeStmt {
            relation,
            source_relation,
            join_condition,
            merge_when_clauses,
            returning_clause,
            with_clause,
        } = merge;
        self.with_clause(with_clause)?;
        let clauses = merge_when_clauses.iter_mut().map(|clause| match &mut clause.node {
            Some(Kind::MergeWhenClause(clause)) => Ok((command(clause)?, &mut **clause)),
            _ => Err(Refusal::not_understood("MERGE")),
        });
        let clauses = clauses.collect::<Walk<Vec<_>>>()?;
        let commands: Vec<_> = clauses.iter().filter_map(|(command, _)| *command).collect();
        let target = self.target(relation, &commands)?;

        // A row that cannot be read is not matched. As under native row security, one that can be read and not
        // changed fails the statement.
        let readable = self.rules(&target, Command::Select, &[])?;
        let filters = self.filter_target(&target, &readable.filters);
        let source = std::slice::from_mut(&mut **source_relation.get_or_insert_default());
        let hazards = self.tally.hazards;
        let sources = self.walk_from(source, &Locks::default())?;
        let keeps_unmatched =
            clauses.iter().any(|(_, clause)| clause.match_kind() == MergeMatchKind::MergeWhenNotMatchedBySource);
        if keeps_unmatched && !filters.is_empty() && self.tally.hazards != hazards {
            let message =
                "xds cannot keep hidden rows from a source that can fail in a MERGE with NOT MATCHED BY SOURCE";
            return Err(Refusal::unsupported(message, "Split it into a MERGE and a DELETE or UPDATE."));
        }
        let target_item = self.level().items.len();
        self.level().items.push(target.item.clone());
        self.condition(join_condition, Clause::On)?;
        build::restrict(join_condition, filters);

        self.late = true;
        let (mut inserted, mut updated) = (Vec::new(), Vec::new());
        for (command, clause) in clauses {
            let assigned = self.merge_action(clause, &target, target_item)?;
            let mut old_row = None;
            if let Some(command) = command {
                let rules = self.rules(&target, command, &assigned)?;
                let is_extra =
                    |(filter, _): &&(_, Check)| readable.filter_checks.iter().all(|(read, _)| read != filter);
                old_row =
                    verdict(rules.filter_checks.iter().filter(is_extra).map(|(_, check)| check).chain(&rules.old_row));
                match command {
                    Command::Insert => inserted.extend(rules.new_row),
                    _ => updated
                        .extend(rules.new_row.into_iter().filter(|check| self.can_break(check, &target, &assigned))),
                }
            }
            then_check(&mut clause.condition, old_row);
            if clause.match_kind() == MergeMatchKind::MergeWhenNotMatchedBySource && !readable.filters.is_empty() {
                let own = clause.condition.take().map_or_else(|| build::boolean(true), |condition| *condition);
                clause.condition = build::boxed(build::all(readable.filters.iter().map(|filter| filter.node.clone())));
                then_check(&mut clause.condition, Some(own));
            }
        }
        let verdict = self.merge_verdict(&inserted, &updated)?;
        let written = self.returning(returning_clause, &target, verdict)?;
        for &source in &sources {
            self.sources.get_mut(source).into_iter().for_each(|source| source.enclosed = true);
        }
        self.close_from(source, sources, &mut None);
        Ok(written)
    }

    /// Walks one WHEN, which sees the target, the source or both. Returns the columns that it writes.
    fn merge_action(
        &mut self,
        clause: &mut ast::MergeWhenClause,
        target: &Target<'a>,
        target_item: usize,
    ) -> Walk<Vec<Vec<String>>> {
        let (kind, inserts) = (clause.match_kind(), clause.command_type() == CmdType::CmdInsert);
        let ast::MergeWhenClause { condition, target_list, values, match_kind: _, command_type: _, r#override: _ } =
            clause;
        if kind == MergeMatchKind::MergeWhenNotMatchedByTarget {
            let hidden = self.level().items.split_off(target_item);
            self.optional(condition)?;
            // The rights on a field are checked by the place of its value.
            self.row_fields(values, !self.is_verbatim())?;
            if values.iter().any(tree::is_star) && !self.is_verbatim() {
                return Err(Refusal::unsupported(
                    "xds cannot tell which columns * stands for here",
                    "Name the columns.",
                ));
            }
            let assigned =
                if inserts { self.inserted(target_list, Values::Rows(vec![values]), target)? } else { Vec::new() };
            self.level().items.extend(hidden);
            return Ok(assigned);
        }
        self.seeing_from(if kind == MergeMatchKind::MergeWhenMatched { 0 } else { target_item }, |walker| {
            walker.optional(condition)?;
            let assigned = walker.assigned(target_list, target)?;
            walker.assignments(target_list).map(|_| assigned)
        })
    }

    /// The row passed the same test before it was updated, so it only needs another if what that reads can change.
    fn can_break(&self, check: &Check, target: &Target, assigned: &[Vec<String>]) -> bool {
        let Some(table) = target.table() else { return false };
        let changes = |position: Option<usize>| {
            position.and_then(|position| table.columns.get(position)).is_none_or(|column| {
                matches!(column.generated, Generated::Stored | Generated::Virtual)
                    || assigned.iter().any(|names| names.first() == Some(&column.name))
            })
        };
        table.view.is_some()
            || self.catalog.family(table).iter().any(|table| table.changes_updates)
            || check.predicate.reads.iter().any(|read| changes(read.column))
    }

    fn merge_verdict(&self, inserted: &[Check], updated: &[Check]) -> Walk<Option<Node>> {
        let action = || {
            build::node(Kind::MergeSupportFunc(Box::new(ast::MergeSupportFunc {
                msftype: crate::catalog::types::TEXT,
                location: build::NOWHERE,
                ..Default::default()
            })))
        };
        let branch = |(name, checks): (&str, &[Check])| {
            Some((build::built_in(action(), "=", build::text(name)), verdict(checks)?))
        };
        let branches: Vec<_> = [("INSERT", inserted), ("UPDATE", updated)].into_iter().filter_map(branch).collect();
        if !branches.is_empty() && self.catalog.server.version < 170_000 {
            let message =
                "xds cannot check the rows that this MERGE stores: MERGE has RETURNING only from PostgreSQL 17";
            return Err(Refusal::unsupported(message, "Use INSERT with ON CONFLICT, or UPDATE."));
        }
        Ok((!branches.is_empty()).then(|| build::case(branches, Some(build::boolean(true)))))
    }
}

fn command(clause: &ast::MergeWhenClause) -> Walk<Option<Command>> {
    match clause.command_type() {
        CmdType::CmdInsert => Ok(Some(Command::Insert)),
        CmdType::CmdUpdate => Ok(Some(Command::Update)),
        CmdType::CmdDelete => Ok(Some(Command::Delete)),
        CmdType::CmdNothing => Ok(None),
        _ => Err(Refusal::not_understood("MERGE")),
    }
}
