//! UPDATE and DELETE.

use super::Written;
use super::check::{Check, carry, verdict};
use super::rules::Rules;
use super::target::Target;
use crate::access::Command;
use crate::catalog::Generated;
use crate::catalog::types::{OPAQUE, UNKNOWN};
use crate::rewrite::Refusal;
use crate::rewrite::guard::Clause;
use crate::rewrite::look_up::Equated;
use crate::rewrite::query::Locks;
use crate::rewrite::walker::{Walk, Walker};
use crate::sql::{Kind, Node, ast, build, tree};

impl<'a> Walker<'a> {
    pub(super) fn update(&mut self, update: &mut ast::UpdateStmt) -> Walk<Written> {
        let ast::UpdateStmt { relation, target_list, where_clause, from_clause, returning_clause, with_clause } =
            update;
        self.with_clause(with_clause)?;
        let target = self.target(relation, &[Command::Update])?;
        self.note_look_up(&target, where_clause.as_deref());
        let assigned = self.assigned(target_list, &target)?;
        let rules = self.rules(&target, Command::Update, &assigned)?;
        let (sources, old_row) = self.find_rows(&target, &rules, from_clause, where_clause)?;
        let types = self.assignments(target_list)?;
        if let Some(verdict) = verdict(&old_row) {
            self.check_while_assigning(target_list, &types, &target, verdict)?;
        }
        let written = self.returning(returning_clause, &target, verdict(&rules.new_row))?;
        self.close_from(from_clause, sources, where_clause);
        Ok(written)
    }

    pub(super) fn delete(&mut self, delete: &mut ast::DeleteStmt) -> Walk<Written> {
        let ast::DeleteStmt { relation, using_clause, where_clause, returning_clause, with_clause } = delete;
        self.with_clause(with_clause)?;
        let target = self.target(relation, &[Command::Delete])?;
        self.note_look_up(&target, where_clause.as_deref());
        let rules = self.rules(&target, Command::Delete, &[])?;
        let (sources, old_row) = self.find_rows(&target, &rules, using_clause, where_clause)?;
        let written = self.returning(returning_clause, &target, verdict(&old_row))?;
        self.close_from(using_clause, sources, where_clause);
        Ok(written)
    }

    fn note_look_up(&mut self, target: &Target<'a>, condition: Option<&Node>) {
        let equated = Equated::with_values(condition);
        let is_one_row = target.named().is_some_and(|table| equated.find_one_row(table, &target.item.name));
        self.expect_one_row(&target.item, is_one_row);
    }

    /// Walks FROM and WHERE. Returns the sources of FROM, and the checks of the rows found.
    fn find_rows(
        &mut self,
        target: &Target<'a>,
        rules: &Rules,
        from: &mut [Node],
        condition: &mut Option<Box<Node>>,
    ) -> Walk<(Vec<usize>, Vec<Check>)> {
        let filters = self.filter_target(target, &rules.filters);
        self.level().items.push(target.item.clone());
        let sources = self.walk_from(from, &Locks::default())?;
        let mut checks = rules.old_row.clone();
        if matches!(condition.as_deref(), Some(Node { node: Some(Kind::CurrentOfExpr(_)) })) {
            if target.layers.len() > 1 {
                return Err(Refusal::new("0A000", "WHERE CURRENT OF on a view is not implemented"));
            }
            // The grammar allows no second condition.
            checks.splice(..0, rules.filter_checks.iter().map(|(_, check)| check.clone()));
        } else {
            // So a queue's `WHERE id IN (SELECT … FOR UPDATE SKIP LOCKED)` needs no guard, and keeps its index.
            self.level().always_asks =
                from.is_empty() && target.layers.len() == 1 && condition.as_deref().is_some_and(compares_with_query);
            self.condition(condition, Clause::Where)?;
            self.level().always_asks = false;
            build::restrict(condition, filters);
        }
        Ok((sources, checks))
    }

    /// Gives the columns of a SET list the table's names, and returns the names that each has in each layer.
    pub(super) fn assigned(&mut self, assignments: &mut [Node], target: &Target<'a>) -> Walk<Vec<Vec<String>>> {
        let mut assigned = Vec::new();
        for assignment in entries(assignments)? {
            let names = target.translate(&mut assignment.name, assignment.location)?;
            if let Some(value) =
                assignment.val.as_deref_mut().filter(|value| matches!(value.node, Some(Kind::SetToDefault(_))))
            {
                // Unlike INSERT, UPDATE does not fall back on the table's default where the view has none.
                let own = target.layers.last().filter(|_| target.layers.len() > 1).map(|view| (view, names.last()));
                if let Some((view, Some(name))) = own {
                    let has_default = view.relation.column(name).is_some_and(|column| column.default.is_some());
                    *value = self.view_default(target, &names)?.filter(|_| has_default).unwrap_or_else(build::null);
                }
            }
            assigned.push(names);
        }
        Ok(assigned)
    }

    /// Walks the values of a SET list. Returns the type of each that is a plain expression for a whole column.
    pub(super) fn assignments(&mut self, assignments: &mut [Node]) -> Walk<Vec<Option<crate::catalog::Oid>>> {
        self.with_late(true, |walker| {
            // Each column of `(a, b) = source` has a copy of the source, and all copies must stay alike.
            let (mut types, mut shared) = (Vec::new(), None);
            for assignment in entries(assignments)? {
                walker.expressions(&mut assignment.indirection)?;
                types.push(match assignment.val.as_deref_mut().and_then(|value| value.node.as_mut()) {
                    Some(Kind::MultiAssignRef(part)) => {
                        if part.colno == 1 {
                            walker.optional(&mut part.source)?;
                            shared.clone_from(&part.source);
                        }
                        part.source.clone_from(&shared);
                        None
                    }
                    Some(Kind::SetToDefault(_)) => None,
                    _ => Some(walker.optional(&mut assignment.val)?.type_oid)
                        .filter(|_| assignment.indirection.is_empty()),
                });
            }
            Ok(types)
        })
    }

    /// Only the SET list is evaluated on just the rows that change, and sees them as they stand.
    fn check_while_assigning(
        &mut self,
        assignments: &mut Vec<Node>,
        types: &[Option<crate::catalog::Oid>],
        target: &Target<'a>,
        verdict: Node,
    ) -> Walk<()> {
        let refusal = || {
            Refusal::unsupported(
                "xds cannot check the rows of an UPDATE with this SET list",
                "Assign one column a plain expression.",
            )
        };
        let table = target.table().ok_or_else(refusal)?;
        let mut entries = entries(assignments)?;
        for (assignment, type_oid) in entries.iter_mut().zip(types) {
            let (Some(value), Some(type_oid), Some(column)) =
                (assignment.val.as_deref_mut(), type_oid, table.column(&assignment.name))
            else {
                continue;
            };
            // Inside CASE, a constant or parameter would no longer take its type from the column.
            if *type_oid == UNKNOWN || *type_oid == OPAQUE && matches!(value.node, Some(Kind::ParamRef(_))) {
                *value = self.typed(std::mem::take(value), column.type_oid);
            }
            carry(value, verdict);
            return Ok(());
        }
        let is_free = |column: &&crate::catalog::Column| {
            column.generated == Generated::No && entries.iter().all(|entry| entry.name != column.name)
        };
        let column = table.columns.iter().rfind(is_free).ok_or_else(refusal)?;
        let mut unchanged = build::column(&target.item.qualifier, &column.name);
        carry(&mut unchanged, verdict);
        assignments.push(build::target(unchanged, &column.name));
        Ok(())
    }
}

/// Whether `condition` is just a column compared with a sub-select.
fn compares_with_query(condition: &Node) -> bool {
    let is_query = |node: &Node| matches!(node.node, Some(Kind::SubLink(ref link)) if link.testexpr.is_none());
    let column = match &condition.node {
        Some(Kind::SubLink(link)) => link.testexpr.as_deref(),
        Some(Kind::AExpr(operation)) if operation.rexpr.as_deref().is_some_and(is_query) => operation.lexpr.as_deref(),
        _ => None,
    };
    column.and_then(tree::column_words).is_some()
}

/// The entries of a SET list or of a list of columns.
pub fn entries(list: &mut [Node]) -> Walk<Vec<&mut ast::ResTarget>> {
    let entry = |node| match node {
        &mut Node { node: Some(Kind::ResTarget(ref mut entry)) } => Ok(&mut **entry),
        _ => Err(Refusal::not_understood("list of columns")),
    };
    list.iter_mut().map(entry).collect()
}
