//! A write finds only permitted rows, and leaves only permitted rows.

use super::Restrictor;
use super::check::{Check, carry, in_turn, verdict};
use crate::access::{Command, Condition};
use crate::catalog::types::{BOOL, INT4, TEXT, UNKNOWN};
use crate::catalog::{CheckOption, Generated, Relation, RelationKind};
use crate::rewrite::bind::{
    Action, Assignment, Change, Column, Conflict, Destination, Expr, Field, Layer, Output, Parts, Row, Search,
    SourceId, When, Write, assigned,
};
use crate::rewrite::{Refusable, Refusal};
use crate::sql::ast::{self, BoolTestType, MergeMatchKind};
use crate::sql::{Kind, build};

/// What one command on a target is subject to: the rules of the policy files, and each view's WHERE and CHECK OPTION.
#[derive(Default)]
struct Rules<'a> {
    /// The table's predicates.
    filters: Vec<Expr>,
    /// The conditions and predicates of the views, from the lowest up, and whether any of them hides rows.
    of_views: Vec<Expr>,
    views_hide: bool,
    /// The filters that come from the policy files, for where a row cannot be left out and must fail.
    filter_checks: Vec<(Condition<'a>, Check)>,
    old_row: Vec<Check>,
    new_row: Vec<Check>,
    /// Those of `new_row` that come from the policy files. The others are the same for INSERT and UPDATE.
    new_row_conditions: Vec<Condition<'a>>,
}

impl<'a> Restrictor<'a, '_> {
    /// Returns whether it has RETURNING only for its checks.
    pub(super) fn write(&mut self, write: &mut Write) -> Refusable<bool> {
        self.with(&mut write.with)?;
        if let Some(definition) = &mut write.behind_trigger.take() {
            self.require_plain_trigger(write, definition)?;
        }
        self.require_trigger_if_sealed(write)?;
        self.row(&mut write.target, false)?;
        write.other_rows.iter_mut().try_for_each(|(role, row)| self.row(row, *role != "excluded"))?;
        let Parts { expressions, queries, groups } = write.parts();
        groups.into_iter().try_for_each(|group| self.group(group))?;
        queries.into_iter().try_for_each(|query| self.query(query))?;
        expressions.into_iter().try_for_each(|expr| self.expression(expr))?;

        let Write { target, change, returning, other_rows, .. } = write;
        // The statistics of a table with hidden rows show through RETURNING.
        let shows_hidden = self.is_sealed(target.table)
            || self.restrictions(target.table, Command::Select, &[]).is_ok_and(|it| !it.filters.is_empty());
        self.hidden += usize::from(shows_hidden && !returning.is_empty());
        let verdict = match change {
            Change::Insert(insertion, conflict) => {
                self.leave_out_unchanged(target.table, insertion)?;
                let inserted = self.rules(target, Command::Insert, &insertion.assigned)?;
                match conflict.as_deref_mut().filter(|conflict| !conflict.assignments.is_empty()) {
                    Some(conflict) => {
                        for (_, excluded) in other_rows.iter().filter(|(role, _)| *role == "excluded") {
                            let assignments = conflict.assignments.iter_mut();
                            assignments.for_each(|it| self.pass_on_proposed(target.table, excluded.table, it));
                        }
                        self.upsert(target, conflict, &inserted)?
                    }
                    None => verdict(&inserted.new_row),
                }
            }
            Change::Update(assignments, search) => {
                let rules = self.rules_of_update(target, assignments)?;
                if let Some(old_row) = verdict(&self.search(target, search, &rules)) {
                    let is_stale = search.cursor.is_some() && !rules.filter_checks.is_empty();
                    self.check_while_assigning(target.table, assignments, &old_row, is_stale)?;
                }
                verdict(&rules.new_row)
            }
            Change::Delete(search) => {
                let rules = self.rules(target, Command::Delete, &[])?;
                let old_row = verdict(&self.search(target, search, &rules));
                if let Some(old_row) = old_row.as_ref().filter(|_| search.cursor.is_some() && !returning.is_empty()) {
                    // Another transaction may have hidden the row since the cursor fetched it.
                    returning.iter_mut().try_for_each(|output| carry_output(output, old_row.clone()))?;
                    return Ok(false);
                }
                old_row
            }
            Change::Merge(_, on, whens) => self.merge(target, on, whens)?,
        };
        // RETURNING sees the row as it is stored, after defaults and triggers.
        let (Some(verdict), is_silent) = (verdict, returning.is_empty()) else { return Ok(false) };
        match returning.iter_mut().find(|output| !output.name.is_empty()) {
            // Inside one of the client's columns, the check needs no column of its own.
            Some(output) => carry_output(output, verdict)?,
            None if is_silent => {
                returning.push(Output { name: "case".into(), value: verdict, location: build::NOWHERE })
            }
            None => return Err(unchecked_returning()),
        }
        Ok(is_silent)
    }

    /// The trigger runs unfiltered, and no table's rights protect what it writes.
    fn require_plain_trigger(&mut self, write: &Write, definition: &mut crate::rewrite::bind::Query) -> Refusable<()> {
        let Some(view) = self.sources.get(write.target.table).relation else { return Ok(()) };
        write.change.commands().into_iter().try_for_each(|command| self.rights.require_grant(view, command))?;
        let (hidden, changes) = (self.hidden, self.changes);
        self.query(definition)?;
        self.changes = changes;
        let message = format!(
            "xds cannot filter a write to {}, which has an INSTEAD OF trigger and hidden rows or fields",
            view.name
        );
        if self.hidden == hidden {
            Ok(())
        } else {
            Err(Refusal::unsupported(message, "Write to its tables, or declare the view `trusted`."))
        }
    }

    /// Without a trigger, the database would write to a trusted view's table, and no rule of that would apply.
    fn require_trigger_if_sealed(&self, write: &Write) -> Refusable<()> {
        let Some(view) = self.sources.get(write.target.table).relation.filter(|_| self.is_sealed(write.target.table))
        else {
            return Ok(());
        };
        let commands = write.change.commands();
        commands.iter().try_for_each(|&command| self.rights.require_grant(view, command))?;
        if view.instead_of != 0 && commands.iter().all(|command| command.is_left_to_trigger(view)) {
            return Ok(());
        }
        let message = format!("xds cannot check this write to the trusted view {}", view.name);
        Err(Refusal::unsupported(message, "Write to its tables, or give it an INSTEAD OF trigger for this command."))
    }

    /// Assigning to a part of a value reads the rest, and fails or not by what it finds there.
    fn require_whole(&self, target: &Row, column: &Destination) -> Refusable<()> {
        let sources = [target.table].into_iter().chain(target.views.iter().map(|view| view.source));
        let is_denied = |(source, name): (SourceId, &String)| {
            let relation = self.sources.get(source).relation;
            relation
                .is_some_and(|it| self.rights.trimmed(it).iter().any(|trim| Some(trim.position) == it.position(name)))
        };
        match sources.zip(&column.names).find(|&it| !column.steps.is_empty() && is_denied(it)) {
            Some((_, name)) => Err(Refusal::denied(
                format!("permission denied for field {name}: changing a part of it reads the rest"),
                "Give it a whole value.",
            )
            .at(column.location)),
            None => Ok(()),
        }
    }

    fn rules_of_update(&mut self, target: &Row, assignments: &mut [Assignment]) -> Refusable<Rules<'a>> {
        let (mut written, mut new_row) = (Vec::new(), Vec::new());
        let all = assigned(assignments);
        let all: Vec<_> = all.iter().filter_map(|names| Some(names.first()?.as_str())).collect();
        for assignment in assignments {
            assignment.columns.iter().try_for_each(|column| self.require_whole(target, column))?;
            let is_plain = !assignment.is_list && !assignment.value.is_volatile && !assignment.value.is_default();
            let mut names = assigned(std::slice::from_ref(assignment));
            let column = assignment.columns.first().filter(|_| is_plain);
            if let Some(field) = column.and_then(|column| self.kept(target.table, Command::Update, column)) {
                new_row.extend(self.keep(field, assignment, &all)?);
                // The table's rules on the field are seen to, and those of the views above it are not.
                names.iter_mut().filter_map(|names| names.first_mut()).for_each(String::clear);
            }
            written.extend(names);
        }
        let mut rules = self.rules(target, Command::Update, &written)?;
        for (condition, check) in new_row {
            rules.new_row_conditions.push(condition);
            rules.new_row.push(check);
        }
        Ok(rules)
    }

    /// Works out what each view's columns stand for. With `may_be_absent`, there may be no such row.
    fn row(&mut self, row: &mut Row, may_be_absent: bool) -> Refusable<()> {
        self.mask(row.table)?;
        let is_present = self.sources.describe(row.table, Field::Named("tableoid".into())).null_test().negated();
        let if_present = |value: Expr| match may_be_absent && value.column().is_none() {
            true => Expr::case(vec![(is_present.clone(), value)], None),
            false => value,
        };
        for Layer { source, columns, conditions } in &mut row.views {
            self.changes += 1;
            columns.iter_mut().chain(conditions).try_for_each(|expr| self.expression(expr))?;
            // Under a minus sign, the parser would merge a bare constant with it.
            for column in columns.iter_mut().filter(|column| matches!(column.kind(), Some(Kind::AConst(_)))) {
                *column = self.sources.cast(column.clone(), column.type_oid);
            }
            let (shown, source) = (self.shown(*source, columns)?, *source);
            let whole =
                self.sources.get(source).relation.map(|view| (Field::Row, self.sources.row_of(view, shown.clone())));
            let fields = (0..).map(Field::At).zip(shown).chain(whole);
            self.replaced.extend(fields.map(|(field, value)| (Column { source, field }, if_present(value))));
        }
        Ok(())
    }

    /// `assigned` has the names, in each layer, of each column that the command writes.
    fn rules(&mut self, target: &Row, command: Command, assigned: &[Vec<String>]) -> Refusable<Rules<'a>> {
        let (mut rules, mut options) = (Rules::default(), Vec::new());
        let sealed = self.sources.get(target.table).relation.filter(|_| self.is_sealed(target.table));
        if let Some(view) = sealed.filter(|_| command != Command::Insert) {
            rules.filters.push(Expr::rule(self.rulebook.shown(view)?.id, target.table, BOOL));
            self.hidden += 1;
        }
        let layers = [None].into_iter().chain(target.views.iter().map(Some));
        for (depth, layer) in layers.enumerate() {
            let source = layer.map_or(target.table, |layer| layer.source);
            let Some(relation) = self.sources.get(source).relation else { continue };
            if let (Some(layer), Some(view)) = (layer.filter(|layer| !layer.conditions.is_empty()), &relation.view) {
                let option =
                    |above: &Layer| self.sources.get(above.source).relation?.view.as_ref().map(|it| it.check_option);
                let is_cascaded =
                    target.views.iter().skip(depth - 1).any(|above| option(above) == Some(CheckOption::Cascaded));
                if matches!(command, Command::Insert | Command::Update)
                    && (is_cascaded || view.check_option != CheckOption::None)
                {
                    let message = format!("new row violates check option for view \"{}\"", relation.name.name);
                    options.push(Check {
                        test: Expr::all(layer.conditions.clone()),
                        refusal: Refusal::new("44000", message),
                        reads: None,
                    });
                }
                rules.of_views.extend(layer.conditions.iter().cloned());
                rules.views_hide |= view.security_barrier;
            }
            let names: Vec<_> = assigned.iter().filter_map(|names| names.get(depth)).map(String::as_str).collect();
            let found = self.restrictions(source, command, &names)?;
            self.hidden += usize::from(!found.is_empty());
            let mut check = |condition: &Condition<'a>, which| {
                let rule = self.predicate(source, condition)?;
                let (test, reads) = match layer {
                    Some(layer) => (self.on_view(source, &rule, &layer.columns, BOOL), None),
                    None => (Expr::rule(rule.id, source, BOOL), Some(rule.reads.iter().cloned().collect())),
                };
                Ok::<_, Refusal>(Check {
                    test,
                    refusal: Check::refusal_for(self.rights, condition, relation, which),
                    reads,
                })
            };
            for filter in found.filters {
                let check = check(&filter, "an existing")?;
                if layer.is_some() { &mut rules.of_views } else { &mut rules.filters }.push(check.test.clone());
                rules.views_hide |= layer.is_some();
                rules.filter_checks.push((filter, check));
            }
            for condition in &found.old_row_checks {
                rules.old_row.push(check(condition, "an existing")?);
            }
            for condition in found.new_row_checks {
                rules.new_row.push(check(&condition, "new")?);
                rules.new_row_conditions.push(condition);
            }
        }
        rules.new_row.extend(options);
        Ok(rules)
    }

    /// Filters the rows that a write finds. Returns the checks of those rows.
    fn search(&mut self, target: &Row, search: &mut Search, rules: &Rules) -> Vec<Check> {
        if !rules.filters.is_empty() {
            self.filtered.insert(target.table);
        }
        if search.cursor.is_some() {
            // The grammar allows no second condition.
            return rules.filter_checks.iter().map(|(_, check)| check).chain(&rules.old_row).cloned().collect();
        }
        if rules.views_hide { &mut search.screens } else { &mut search.from.conditions }
            .splice(..0, rules.of_views.clone());
        search.from.conditions.splice(..0, rules.filters.clone());
        rules.old_row.clone()
    }

    /// Only the SET list is evaluated on just the rows that change, and sees them as they stand. With `is_stale` the row
    /// may be a hidden one, so the check comes before every value that reads it.
    fn check_while_assigning(
        &mut self,
        table: SourceId,
        assignments: &mut Vec<Assignment>,
        verdict: &Expr,
        is_stale: bool,
    ) -> Refusable<()> {
        let refusal = || {
            Refusal::unsupported(
                "xds cannot check the rows of an UPDATE with this SET list",
                "Assign each column a plain expression.",
            )
        };
        let relation = self.sources.get(table).relation.ok_or_else(refusal)?;
        let mut is_checked = false;
        for Assignment { columns, is_list, value } in assignments.iter_mut() {
            let steps = columns.iter_mut().flat_map(|column| &mut column.steps);
            let steps_read = steps.fold(false, |any, step| any | reads_row(step));
            let must_carry = is_stale && (steps_read | reads_row(value));
            let column = columns.first().filter(|column| !*is_list && column.steps.is_empty());
            let column =
                column.filter(|column| column.names.first().is_some_and(|name| relation.column(name).is_some()));
            match column.filter(|_| !value.is_default()) {
                Some(column) if must_carry || !is_checked => {
                    self.give_type(table, column, value);
                    carry(value, verdict.clone());
                    is_checked = true;
                }
                None if must_carry && !*is_list && !steps_read => carry(value, verdict.clone()),
                None if must_carry => return Err(refusal()),
                _ => {}
            }
        }
        if is_checked {
            return Ok(());
        }
        let taken = assigned(assignments);
        let is_free = |(position, column): &(usize, &crate::catalog::Column)| {
            column.generated == Generated::No
                && !self.masks.contains_key(&Column { source: table, field: Field::At(*position) })
                && taken.iter().all(|names| names.first() != Some(&column.name))
                && self.restrictions(table, Command::Update, &[&column.name]).is_ok()
        };
        let (position, column) = relation.columns.iter().enumerate().rfind(is_free).ok_or_else(refusal)?;
        let mut value = self.sources.read(table, Field::At(position));
        carry(&mut value, verdict.clone());
        let column = Destination { names: vec![column.name.clone()], steps: Vec::new(), location: build::NOWHERE };
        assignments.push(Assignment { columns: vec![column], is_list: false, value });
        Ok(())
    }

    /// Checks the row that an upsert meets. Returns the verdict on the row that it stores.
    fn upsert(&mut self, target: &Row, conflict: &mut Conflict, inserted: &Rules<'a>) -> Refusable<Option<Expr>> {
        let updated = self.rules_of_update(target, &mut conflict.assignments)?;
        // Before 18.7 PostgreSQL does not ask that the row is one which the view shows. Then only a barrier needs that.
        let shown = |layer: &Layer| {
            let view = self.sources.get(layer.source).relation.filter(|_| !layer.conditions.is_empty())?;
            (view.view.as_ref()?.security_barrier || self.sources.catalog.server.version >= 180_007).then(|| {
                let message = format!("conflicting row is not visible through view \"{}\"", view.name.name);
                Check {
                    test: Expr::all(layer.conditions.clone()),
                    refusal: Refusal::new("55000", message),
                    reads: None,
                }
            })
        };
        let views: Vec<_> = target.views.iter().filter_map(shown).collect();
        // The client's condition and SET list must not see a hidden row, so that fails first.
        let visible = verdict(updated.filter_checks.iter().map(|(_, check)| check).chain(&views));
        conflict.condition = in_turn(visible, in_turn(conflict.condition.take(), verdict(&updated.old_row)));
        if updated.new_row_conditions == inserted.new_row_conditions {
            return Ok(verdict(&inserted.new_row));
        }
        if self.sources.get(target.table).relation.is_some_and(|table| table.kind == RelationKind::Table) {
            // An updated row keeps, as its `xmax`, the transaction that locked it for the update.
            let xmax = self.sources.describe(target.table, Field::Named("xmax".into()));
            let is_new = Expr::built_in(xmax, "=", Expr::closed(build::integer(0), INT4), BOOL);
            let [inserted, updated] =
                [inserted, &updated].map(|rules| verdict(&rules.new_row).unwrap_or(Expr::boolean(true)));
            return Ok(Some(Expr::case(vec![(is_new, inserted)], Some(updated))));
        }
        // A partitioned table shows no `xmax`. That only matters for a row on which the two disagree.
        let [a, b] = [inserted, &updated].map(|rules| {
            Expr::all(rules.new_row.iter().map(|check| check.test.clone()).collect()).test(BoolTestType::IsTrue)
        });
        let refusal = Refusal::unsupported(
            "xds cannot check this row of an upsert into a partitioned table: the rules for INSERT and UPDATE differ on it",
            "Name the partition, or use UPDATE and INSERT.",
        );
        let agree = Check { test: Expr::built_in(a, "=", b, BOOL), refusal, reads: None };
        Ok(verdict([&agree].into_iter().chain(&inserted.new_row).chain(&updated.new_row)))
    }

    /// A row that cannot be read is not matched. As under native row security, one that can be read and not changed
    /// fails the statement. Returns the verdict on the rows that are stored.
    fn merge(&mut self, target: &Row, on: &mut Search, whens: &mut [When]) -> Refusable<Option<Expr>> {
        let readable = self.rules(target, Command::Select, &[])?;
        self.search(target, on, &readable);
        let (mut inserted, mut updated) = (Vec::new(), Vec::new());
        for When { kind, condition, action } in whens {
            if let Some(command) = action.command() {
                if let Action::Insert(insertion) = action {
                    self.leave_out_unchanged(target.table, insertion)?;
                }
                let (assigned, table) = (action.assigned(), self.sources.get(target.table).relation);
                let rules = match action {
                    Action::Update(assignments) => self.rules_of_update(target, assignments)?,
                    _ => self.rules(target, command, &assigned)?,
                };
                let is_extra =
                    |(filter, _): &&(_, Check)| readable.filter_checks.iter().all(|(read, _)| read != filter);
                let old_row = rules.filter_checks.iter().filter(is_extra).map(|(_, check)| check).chain(&rules.old_row);
                *condition = in_turn(condition.take(), verdict(old_row));
                let passed = || rules.filter_checks.iter().map(|(_, check)| check).chain(&rules.old_row);
                let can_break = |check: &&Check| {
                    !passed().any(|old| old.has_rule_of(check))
                        || table.is_none_or(|table| self.can_break(check, table, &assigned))
                };
                match command {
                    Command::Insert => inserted.extend(rules.new_row),
                    _ => updated.extend(rules.new_row.iter().filter(can_break).cloned()),
                }
            }
            // Such a WHEN meets the rows that ON has left out, hidden ones too.
            if *kind == MergeMatchKind::MergeWhenNotMatchedBySource {
                let filters = (!readable.filters.is_empty())
                    .then(|| Expr::all(readable.filters.clone()).test(BoolTestType::IsTrue));
                let layers = filters.into_iter().chain(readable.of_views.iter().cloned());
                *condition = layers.rev().fold(condition.take(), |rest, first| in_turn(Some(first), rest));
            }
        }
        let branch = |(name, checks): (&str, &[Check])| {
            let action = ast::MergeSupportFunc { msftype: TEXT, location: build::NOWHERE, ..Default::default() };
            let action = Expr::closed(build::node(Kind::MergeSupportFunc(action.into())), TEXT);
            Some((Expr::built_in(action, "=", Expr::closed(build::text(name), UNKNOWN), BOOL), verdict(checks)?))
        };
        let branches: Vec<_> =
            [("INSERT", &inserted[..]), ("UPDATE", &updated)].into_iter().filter_map(branch).collect();
        if !branches.is_empty() && self.sources.catalog.server.version < 170_000 {
            let message =
                "xds cannot check the rows that this MERGE stores: MERGE has RETURNING only from PostgreSQL 17";
            return Err(Refusal::unsupported(message, "Use INSERT with ON CONFLICT, or UPDATE."));
        }
        Ok((!branches.is_empty()).then(|| Expr::case(branches, Some(Expr::boolean(true)))))
    }

    /// A row that passed the same test before it was updated only needs another if what that reads can change.
    fn can_break(&self, check: &Check, table: &Relation, assigned: &[Vec<String>]) -> bool {
        let changes = |name: &String| {
            table.column(name).is_none_or(|column| matches!(column.generated, Generated::Stored | Generated::Virtual))
                || assigned.iter().any(|names| names.first() == Some(name))
        };
        table.view.is_some()
            || self.sources.catalog.family(table).iter().any(|table| table.changes_updates)
            || check.reads.as_ref().is_none_or(|reads| reads.iter().any(changes))
    }
}

fn reads_row(value: &mut Expr) -> bool {
    let mut reads = false;
    value.walk(&mut |part| {
        reads |= part.column().is_some();
        true
    });
    reads
}

fn carry_output(output: &mut Output, verdict: Expr) -> Refusable<()> {
    if output.name.is_empty() {
        return Err(unchecked_returning());
    }
    carry(&mut output.value, verdict);
    Ok(())
}

fn unchecked_returning() -> Refusal {
    Refusal::unsupported(
        "xds cannot check the rows of a write with this RETURNING",
        "Name its columns, without a star.",
    )
}
