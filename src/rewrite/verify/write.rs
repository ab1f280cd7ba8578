//! Writes: the rows that they find are filtered, and those that they change and store are checked.

use super::check::{all_in, first_test};
use super::clause::Clause;
use super::query::{Locks, Place};
use super::scope::{Entry, Filter};
use super::{Objection, Verdict, Verifier, require};
use crate::access::Command;
use crate::catalog::{Generated, Relation};
use crate::sql::ast::{self, CmdType, MergeMatchKind};
use crate::sql::{Kind, Node};

/// The table that is written.
pub struct Target<'a> {
    pub relation: &'a Relation,
    pub range: ast::RangeVar,
    pub name: String,
    /// The position of its entry.
    pub position: usize,
}

/// What one command is subject to.
pub struct Duties<'a> {
    pub filters: Vec<Filter<'a>>,
    pub old_row: Vec<Filter<'a>>,
    pub new_row: Vec<Filter<'a>>,
}

pub fn entries(list: &[Node]) -> impl Iterator<Item = &ast::ResTarget> {
    list.iter().filter_map(|entry| if let Some(Kind::ResTarget(entry)) = &entry.node { Some(&**entry) } else { None })
}

impl<'a> Verifier<'_, 'a> {
    /// Returns whether its RETURNING tells of a filtered table's statistics.
    pub(super) fn write(&mut self, node: &mut Node) -> Verdict<bool> {
        let (first, first_with) = (self.scope.entries.len(), self.scope.with_queries.len());
        let returning = match &mut node.node {
            Some(Kind::InsertStmt(insert)) => self.insert(insert).map(|()| &mut insert.returning_clause)?,
            Some(Kind::UpdateStmt(update)) => self.update(update).map(|()| &mut update.returning_clause)?,
            Some(Kind::DeleteStmt(delete)) => self.delete(delete).map(|()| &mut delete.returning_clause)?,
            Some(Kind::MergeStmt(merge)) => self.merge(merge).map(|()| &mut merge.returning_clause)?,
            _ => return Err(Objection("a write is of an unknown kind".into())),
        };
        let mut tells = false;
        if let Some(ast::ReturningClause { options, exprs }) = returning {
            if !options.is_empty() {
                self.loose = Some("RETURNING gives the old or the new row another name");
            }
            let (columns, is_exposed) = self.outputs(exprs, first)?;
            require(!is_exposed, "a sub-select with a filtered table has no fence")?;
            tells = columns.tell();
        }
        self.scope.truncate(first);
        self.scope.with_queries.truncate(first_with);
        Ok(tells)
    }

    /// Brings the target into sight. Its `filters` are those of `command`.
    fn target(&mut self, range: &Option<ast::RangeVar>, command: Command) -> Verdict<Target<'a>> {
        let range = range.clone().ok_or_else(|| Objection("a write has no target".into()))?;
        let (mut entry, position) = (self.table(&range, command)?, self.scope.entries.len());
        let table = entry.table.as_mut().ok_or_else(|| Objection("a write's target is not known".into()))?;
        (table.is_locked, table.is_guarded, table.is_target) = (true, true, true);
        let (relation, name) = (table.relation, entry.name.clone());
        if table.is_sealed && command != Command::Insert {
            let shown = self.terms.rulebook.shown(relation).map_err(|refusal| Objection(refusal.message))?;
            table.filters.push(Filter::new(None, shown, &name));
        }
        let is_table =
            relation.view.is_none() || relation.instead_of != 0 || relation.kind != crate::catalog::RelationKind::View;
        require(is_table && !relation.has_rules, "a write goes to other tables than it names")?;
        self.declare(entry);
        Ok(Target { relation, range, name, position })
    }

    /// Brings the target's row into sight under further names.
    fn other_rows(&mut self, target: &Target<'a>, names: &[&str], command: Command) -> Verdict<()> {
        for name in names.iter().filter(|name| **name == "excluded" || self.catalog.server.version >= 180_000) {
            let entry =
                self.table(&ast::RangeVar { alias: crate::sql::build::alias(name), ..target.range.clone() }, command)?;
            // They are no scans, and only the masks apply to them.
            let table = entry.table.map(|table| super::scope::Table { filters: Vec::new(), is_sealed: false, ..table });
            self.declare(Entry { table, ..entry });
        }
        Ok(())
    }

    pub(super) fn duties(&mut self, target: &Target<'a>, command: Command, assigned: &[&str]) -> Verdict<Duties<'a>> {
        let found =
            self.restrictions(target.relation, target.range.inh || command == Command::Insert, command, assigned)?;
        self.protects |= !found.is_empty();
        let is_view = target.relation.kind == crate::catalog::RelationKind::View;
        let is_carried_out = !is_view || command == Command::Select || command.is_left_to_trigger(target.relation);
        require(is_carried_out, "a view is written by its name")?;
        let filters = |conditions| self.filters(target.relation, &target.name, conditions);
        Ok(Duties {
            filters: filters(found.filters)?,
            old_row: filters(found.old_row_checks)?,
            new_row: filters(found.new_row_checks)?,
        })
    }

    fn expressions<'n>(&mut self, nodes: impl IntoIterator<Item = &'n mut Node>) -> Verdict<()> {
        nodes.into_iter().try_for_each(|node| self.outside(node).map(drop))
    }

    /// FROM and WHERE of an UPDATE or a DELETE. Returns whether it has CURRENT OF.
    fn search(&mut self, target: &Target, from: &mut [Node], condition: &mut Option<Box<Node>>) -> Verdict<bool> {
        let (mut clauses, first) = (Vec::new(), target.position);
        from.iter_mut().try_for_each(|entry| self.entry(entry, &Locks::of_write(), &mut clauses))?;
        let has_cursor = matches!(condition.as_deref(), Some(Node { node: Some(Kind::CurrentOfExpr(_)) }));
        let condition = condition.as_deref_mut().filter(|_| !has_cursor);
        clauses.push(self.clause(condition, first, first..self.scope.entries.len())?);
        self.require_predicates(first + usize::from(has_cursor), &clauses)?;
        if self.scope.from(first).any(|(_, entry)| entry.is_filtered()) {
            self.require_guards(first, &clauses)?;
            self.require_gate(clauses.last()).or_else(|objection| if has_cursor { Ok(()) } else { Err(objection) })?;
        } else {
            require(
                !self.scope.from(first).any(|(_, entry)| entry.is_exposed),
                "a sub-select with a filtered table has no fence",
            )?;
            self.require_veils(&clauses)?;
        }
        Ok(has_cursor)
    }

    fn update(&mut self, update: &mut ast::UpdateStmt) -> Verdict<()> {
        let ast::UpdateStmt { relation, target_list, where_clause, from_clause, returning_clause, with_clause } =
            update;
        self.with(with_clause)?;
        let (command, target) = (Command::Update, self.target(relation, Command::Update)?);
        let duties = self.duties_of_update(&target, target_list, returning_clause)?;
        if self.search(&target, from_clause, where_clause)? {
            self.require_checked_first(&duties.filters, target_list, &target, command)?;
        }
        all_in(&duties.old_row, &self.asserted_by(target_list, &target, command), "a changed row is not checked")?;
        self.expressions(target_list)?;
        self.require_stored(&duties.new_row, returning_clause, &target, command)?;
        self.other_rows(&target, &["old", "new"], command)
    }

    fn delete(&mut self, delete: &mut ast::DeleteStmt) -> Verdict<()> {
        let ast::DeleteStmt { relation, using_clause, where_clause, returning_clause, with_clause } = delete;
        self.with(with_clause)?;
        let (command, target) = (Command::Delete, self.target(relation, Command::Delete)?);
        let duties = self.duties(&target, command, &[])?;
        if self.search(&target, using_clause, where_clause)? {
            let list = returning_clause.as_mut().map_or(&mut [][..], |clause| &mut clause.exprs);
            self.require_checked_first(&duties.filters, list, &target, command)?;
        }
        self.require_stored(&duties.old_row, returning_clause, &target, command)?;
        self.other_rows(&target, &["old", "new"], command)
    }

    fn insert(&mut self, insert: &mut ast::InsertStmt) -> Verdict<()> {
        let ast::InsertStmt {
            relation,
            cols,
            select_stmt,
            on_conflict_clause,
            returning_clause,
            with_clause,
            r#override: _,
        } = insert;
        self.with(with_clause)?;
        let (mut rows, mut width) = (Vec::new(), 0);
        if let Some(Kind::SelectStmt(query)) = select_stmt.as_mut().and_then(|query| query.node.as_mut()) {
            let shown = self.query(query, Place::default())?;
            require(!shown.is_exposed, "the query of an INSERT has no fence")?;
            (rows, width) = (query.values_lists.iter().map(cells).collect(), shown.columns.known.len());
        }
        let target = self.target(relation, Command::Insert)?;
        let inserted = self.duties(&target, Command::Insert, &inserted_columns(target.relation, cols, &rows, width))?;
        self.expressions(cols)?;
        self.require_stored(&inserted.new_row, returning_clause, &target, Command::Insert)?;
        if let Some(ast::OnConflictClause { infer, target_list, where_clause, .. }) = on_conflict_clause.as_deref_mut()
        {
            self.outside(&mut Node { node: infer.take().map(Kind::InferClause) })?;
            if !target_list.is_empty() {
                let updated = self.duties_of_update(&target, target_list, returning_clause)?;
                // The row that it meets may be a hidden one, so that check comes before all else.
                let condition = where_clause.as_deref().cloned().unwrap_or_default();
                all_in(
                    &updated.filters,
                    &self.asserted(&condition, &target, Command::Update),
                    "an upsert does not check the row that it meets",
                )?;
                all_in(
                    &updated.old_row,
                    &self.ensured(&condition, &target, Command::Update),
                    "a changed row is not checked",
                )?;
                self.require_stored(&updated.new_row, returning_clause, &target, Command::Update)?;
                self.other_rows(&target, &["excluded"], Command::Insert)?;
                target_list.iter_mut().for_each(|entry| self.take_out_proposed(entry));
                self.expressions(target_list.iter_mut().chain(where_clause.as_deref_mut()))?;
            }
        }
        self.other_rows(&target, &["old", "new"], Command::Insert)
    }

    fn merge(&mut self, merge: &mut ast::MergeStmt) -> Verdict<()> {
        let ast::MergeStmt {
            relation,
            source_relation,
            join_condition,
            merge_when_clauses,
            returning_clause,
            with_clause,
        } = merge;
        self.with(with_clause)?;
        let (target, mut clauses) = (self.target(relation, Command::Select)?, Vec::new());
        let (first, readable) = (target.position, self.duties(&target, Command::Select, &[])?.filters);
        let is_filtered = self.scope.from(first).any(|(_, entry)| entry.is_filtered());
        self.entry(source_relation.get_or_insert_default(), &Locks::of_write(), &mut clauses)?;
        // ON leaves out no row of the source, which therefore has its own zones.
        require(
            !self.scope.from(first + 1).any(|(_, it)| it.is_filtered() || it.is_exposed),
            "the source of a MERGE has no fence",
        )?;
        clauses.push(self.clause(join_condition.as_deref_mut(), first, first..first + 1)?);
        self.require_predicates(first, &clauses)?;
        if !is_filtered {
            self.require_veils(&clauses)?;
        } else {
            self.require_guards(first, &clauses)?;
            let is_settled = self.settings.is_none() || clauses.iter().all(Clause::has_only_rules_and_guards);
            require(is_settled, "a condition of a MERGE may come before a rule that reads a setting")?;
        }
        for when in merge_when_clauses {
            let Some(Kind::MergeWhenClause(when)) = &mut when.node else {
                return Err(Objection("a WHEN is not understood".into()));
            };
            let condition = when.condition.as_deref().cloned().unwrap_or_default();
            if when.match_kind() == MergeMatchKind::MergeWhenNotMatchedBySource && is_filtered {
                require(target.relation.view.is_none(), "NOT MATCHED BY SOURCE reads the hidden rows of a view")?;
                // Hidden rows reach the join, decide how much of the source is read, and meet this condition.
                let is_stored = |entry: &Entry| {
                    entry.table.iter().flat_map(|it| &it.relation.columns).all(|it| it.generated != Generated::Virtual)
                };
                require(
                    self.scope.from(first).all(|(at, it)| (it.is_safe || at == first) && is_stored(it)),
                    "the source of a MERGE is not of the safe class",
                )?;
                let test = first_test(&condition).map_or(&condition, |(test, _)| test);
                let is_alone = matches!(test.node, Some(Kind::BooleanTest(_)))
                    && self.expression(&mut test.clone())?.value.is_some();
                require(is_alone, "NOT MATCHED BY SOURCE starts with more than the predicates").and(all_in(
                    &readable,
                    &self.held(test),
                    "NOT MATCHED BY SOURCE lacks a predicate",
                ))?;
            }
            self.action(when, &condition, &target, &readable, returning_clause)?;
            self.expressions(when.target_list.iter_mut().chain(&mut when.values).chain(when.condition.as_deref_mut()))?;
        }
        self.other_rows(&target, &["old", "new"], Command::Select)
    }

    fn action(
        &mut self,
        when: &mut ast::MergeWhenClause,
        condition: &Node,
        target: &Target<'a>,
        readable: &[Filter],
        returning: &Option<ast::ReturningClause>,
    ) -> Verdict<()> {
        let (command, duties) = match when.command_type() {
            CmdType::CmdInsert => {
                let assigned = inserted_columns(target.relation, &when.target_list, &[&when.values], when.values.len());
                (Command::Insert, self.duties(target, Command::Insert, &assigned)?)
            }
            CmdType::CmdUpdate => (Command::Update, self.duties_of_update(target, &mut when.target_list, returning)?),
            CmdType::CmdDelete => (Command::Delete, self.duties(target, Command::Delete, &[])?),
            _ => return Ok(()),
        };
        let Duties { mut filters, old_row, mut new_row } = duties;
        let assigned: Vec<_> = entries(&when.target_list).map(|it| it.name.as_str()).collect();
        // An updated row has passed its filters and checks, and passes them again if nothing that they read can change.
        let is_steady = |name: &String| {
            !assigned.contains(&name.as_str())
                && target
                    .relation
                    .column(name)
                    .is_some_and(|it| matches!(it.generated, Generated::No | Generated::Identity))
        };
        let has_trigger = self.catalog.family(target.relation).iter().any(|table| table.changes_updates);
        new_row.retain(|check| {
            has_trigger
                || !filters.iter().chain(&old_row).any(|it| it.rule.id == check.rule.id)
                || !check.rule.reads.iter().all(is_steady)
        });
        filters.retain(|filter| readable.iter().all(|read| read.rule.id != filter.rule.id));
        let held = self.ensured(condition, target, command);
        all_in(&filters, &held, "a changed row is not checked").and(all_in(
            &old_row,
            &held,
            "a changed row is not checked",
        ))?;
        self.require_stored(&new_row, returning, target, command)
    }
}

fn cells(row: &Node) -> &[Node] {
    if let Some(Kind::List(row)) = &row.node { &row.items } else { &[] }
}

/// The columns that get a value other than DEFAULT. Without a list, they are the table's first `width`.
fn inserted_columns<'n>(table: &'n Relation, listed: &'n [Node], rows: &[&[Node]], width: usize) -> Vec<&'n str> {
    let implied =
        table.columns.iter().take(if listed.is_empty() { width } else { 0 }).map(|column| column.name.as_str());
    let is_default = |at: usize| {
        !rows.is_empty()
            && rows.iter().all(|row| matches!(row.get(at), Some(Node { node: Some(Kind::SetToDefault(_)) })))
    };
    entries(listed)
        .map(|it| it.name.as_str())
        .chain(implied)
        .enumerate()
        .filter(|(at, _)| !is_default(*at))
        .map(|(_, name)| name)
        .collect()
}
