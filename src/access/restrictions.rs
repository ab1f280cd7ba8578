//! For each command on a table: which grant it needs, which rules filter its rows, and which check them.

use super::{Command, Constraint, Denial, Doubt, Periods, Properties, Rights, Shape, Subject, Trim};
use crate::catalog::{Oid, Relation, RelationKind};
use crate::policy::{AosAuthorization, CodePermission, Level, Policy, Sql, Table, ValidTimeState};

#[derive(Default, Clone)]
pub struct Restrictions<'a> {
    /// A row that fails one of these is not there.
    pub filters: Vec<Condition<'a>>,
    /// A row that is about to change and fails one of these fails the statement.
    pub old_row_checks: Vec<Condition<'a>>,
    /// So does a row that is stored and fails one of these.
    pub new_row_checks: Vec<Condition<'a>>,
}

#[derive(Clone)]
pub struct Condition<'a> {
    pub test: Test<'a>,
    /// The table whose columns the test names.
    pub table: &'a Relation,
    /// If not empty, it holds only for rows stored in these tables.
    pub only_in: Vec<Oid>,
}

#[derive(Clone, Copy)]
pub enum Test<'a> {
    Policy(&'a Constraint),
    Validation { key: &'static str, condition: &'a Sql },
    Period(&'a ValidTimeState, Periods),
}

impl PartialEq for Condition<'_> {
    fn eq(&self, other: &Self) -> bool {
        match (self.test, other.test) {
            (Test::Policy(a), Test::Policy(b)) => std::ptr::eq(a, b),
            (Test::Validation { condition: a, .. }, Test::Validation { condition: b, .. }) => std::ptr::eq(a, b),
            (Test::Period(a, x), Test::Period(b, y)) => std::ptr::eq(a, b) && x == y,
            _ => false,
        }
    }
}

impl Restrictions<'_> {
    pub fn is_empty(&self) -> bool {
        self.filters.is_empty() && self.old_row_checks.is_empty() && self.new_row_checks.is_empty()
    }
}

impl Rights {
    /// What `command` on `relation` is subject to. `assigned` are the columns that it writes.
    pub fn restrictions<'a>(
        &'a self,
        relation: &'a Relation,
        with_children: bool,
        command: Command,
        assigned: &[&str],
    ) -> Result<Restrictions<'a>, Denial> {
        if self.is_administrator() {
            return Ok(Restrictions::default());
        }
        let mut all = self.own_restrictions(relation, command, assigned)?;
        // A row inserted into a parent stays there, unless the parent is partitioned.
        let reaches_children =
            with_children && (command != Command::Insert || relation.kind == RelationKind::Partitioned);
        let family = if reaches_children { self.rules.catalog.family(relation) } else { Vec::new() };
        let children = family.get(1..).unwrap_or_default();
        for &child in children {
            let own = self.own_restrictions(child, command, assigned)?;
            let trimmed = |table| self.trimmed(table).into_iter().map(|trim| trim.table.oid).collect::<Vec<_>>();
            let inherited =
                |trim: &Trim| child.columns.get(trim.position).is_some_and(|c| relation.column(&c.name).is_some());
            if self.trimmed(child).iter().any(|trim| inherited(trim) && !trimmed(relation).contains(&trim.table.oid)) {
                let message =
                    format!("permission denied for table {}: its child {} hides a field", relation.name, child.name);
                return Err(Denial::new(message, "Use ONLY, or declare the field on the parent."));
            }
            adopt(&mut all.filters, own.filters, child.oid);
            adopt(&mut all.old_row_checks, own.old_row_checks, child.oid);
            adopt(&mut all.new_row_checks, own.new_row_checks, child.oid);
        }
        self.add_alternatives(relation, children, command, &mut all);
        Ok(all)
    }

    /// Without the sets of alternatives, which span a table and its children.
    fn own_restrictions<'a>(
        &'a self,
        relation: &'a Relation,
        command: Command,
        assigned: &[&str],
    ) -> Result<Restrictions<'a>, Denial> {
        let mut found = Restrictions::default();
        let mut add = |[test, of_new_rows]: [Test<'a>; 2], table, reads: bool, own: bool| {
            let condition = |test| Condition { test, table, only_in: Vec::new() };
            if command != Command::Insert && (reads || own) {
                found.filters.push(condition(test));
            }
            if own && matches!(command, Command::Insert | Command::Update) {
                found.new_row_checks.push(condition(of_new_rows));
            }
        };
        for table in self.rules.catalog.lineage(relation) {
            self.require_fit(relation, table)?;
            self.require_keys(table, assigned)?;
            for constraint in self.rules.constraints_on(table.oid) {
                let Some(policy) = self.rules.model.policies.get(&constraint.policy) else { continue };
                let (reads, own) = (Command::Select.is_in(policy.operation), command.is_in(policy.operation));
                let governs = own || reads && command != Command::Insert;
                if governs && self.applies(relation, table, constraint, policy)? && policy.alternatives.is_none() {
                    add([constraint, self.for_new_rows(constraint, policy)].map(Test::Policy), table, reads, own);
                }
            }
        }
        let (periods, on_fields) = self.require_grants(relation, command, assigned)?;
        if let Some((table, state)) = self.valid_time(relation).filter(|_| periods != Periods::ALL) {
            add([Test::Period(state, periods); 2], table, false, true);
        }
        found.old_row_checks.extend(on_fields.iter().filter(|_| command == Command::Update).cloned());
        found.new_row_checks.extend(on_fields);
        for (table, declared) in self.declared(relation).filter(|_| !self.has(CodePermission::SkipAosValidation)) {
            let rules = &declared.aos_validate;
            let (list, key, own) = match command {
                Command::Select => (&mut found.old_row_checks, "read", &None),
                Command::Insert => (&mut found.new_row_checks, "insert", &rules.insert),
                Command::Update => (&mut found.old_row_checks, "update", &rules.update),
                Command::Delete => (&mut found.old_row_checks, "delete", &rules.delete),
            };
            let validation =
                |key, condition| Condition { test: Test::Validation { key, condition }, table, only_in: Vec::new() };
            list.extend(own.iter().map(|condition| validation(key, condition)));
            found
                .filters
                .extend(rules.read.iter().filter(|_| command != Command::Insert).map(|read| validation("read", read)));
        }
        Ok(found)
    }

    /// Whether the user is subject to a policy on `relation`. Fails if that cannot be told, or if it cannot be applied.
    fn applies(
        &self,
        relation: &Relation,
        table: &Relation,
        constraint: &Constraint,
        policy: &Policy,
    ) -> Result<bool, Denial> {
        let name = &constraint.policy;
        if self.is_subject_to(policy) {
            let subject = Subject::Policy(name.into());
            self.require_sound(relation, &subject, &subject.label())?;
            if policy.tables_with_column.is_some() {
                self.require_sound(relation, &Subject::policy_on(name, &table.name), &subject.label())?;
            }
            return match &constraint.shape {
                Shape::Undecided(cause) => Err(Denial::undecided(relation, name, cause)),
                _ => Ok(true),
            };
        }
        let doubt = self.rules.doubts.of_audience(name).filter(|_| !self.has(CodePermission::SkipXds));
        doubt.map_or(Ok(false), |doubt| Err(doubt.denial(relation)))
    }

    fn require_sound(&self, relation: &Relation, subject: &Subject, label: &str) -> Result<(), Denial> {
        match (self.rules.misfit(subject), self.rules.doubts.of(subject)) {
            (Some(misfit), _) => Err(Denial::misfit(relation, label, &misfit.message)),
            (None, Some(doubt)) => Err(doubt.denial(relation)),
            (None, None) => Ok(()),
        }
    }

    fn require_fit(&self, relation: &Relation, table: &Relation) -> Result<(), Denial> {
        if let Some(doubt) = self.rules.doubts.of_schema().filter(|_| !table.is_system()) {
            return Err(doubt.denial(relation));
        }
        if self.rules.catalog.is_view_unread(table.oid) {
            return Err(Doubt::unread(&format!("view {}", table.name)).denial(relation));
        }
        if let Some(name) = self.rules.former_name(table.oid) {
            return Err(Denial::misfit(relation, "its entry", &format!("the policy files know the table as {name}")));
        }
        self.require_sound(relation, &Subject::Table(table.name.clone()), "its entry")
    }

    fn require_keys(&self, table: &Relation, assigned: &[&str]) -> Result<(), Denial> {
        let Some(declared) = self.rules.model.tables.get(&table.name) else { return Ok(()) };
        let hint = "No grant opens it. Enable the key and those above it, and renew their licence codes.";
        if let Some(why) = self.rules.keys.why_off(declared.configuration_key.as_ref()) {
            return Err(Denial::new(format!("table {} is closed: {why}", table.name), hint));
        }
        for (name, field) in assigned.iter().filter_map(|name| declared.fields.get_key_value(*name)) {
            if let Some(why) = self.rules.keys.why_off(field.configuration_key.as_ref()) {
                let field = format!("{}.{}", table.name, crate::sql::identifier(name));
                return Err(Denial::new(format!("permission denied for field {field}: {why}"), hint));
            }
        }
        Ok(())
    }

    /// The periods in which the user holds every grant that the command needs, and the conditions of those on fields.
    fn require_grants<'a>(
        &'a self,
        relation: &'a Relation,
        command: Command,
        assigned: &[&str],
    ) -> Result<(Periods, Vec<Condition<'a>>), Denial> {
        let valid_time = self.valid_time(relation).map(|(_, state)| state);
        let moves = |state: &ValidTimeState| assigned.iter().any(|name| *name == *state.from || *name == *state.to);
        let corrects = command == Command::Update && valid_time.is_some_and(moves);
        let needed = if corrects { Level::Correct } else { command.level() };
        let (mut periods, mut conditions) = (Periods::ALL, Vec::new());
        if command.needs_grant(self.authorization(relation)) {
            let grant = self.grant(relation);
            if grant.level < needed {
                return Err(self.lack(relation, needed));
            }
            periods = grant.by_period.reaching(needed);
        }
        for (table, declared) in self.declared(relation) {
            let guarded = |name: &&&str| declared.fields.get(**name).is_some_and(|field| field.aos_authorization);
            for name in assigned.iter().filter(guarded) {
                let Some(rows) = self.field_rows(table, name, command) else {
                    let field = format!("{}.{}", table.name, crate::sql::identifier(name));
                    return Err(Denial::missing("field", &field, command.level()));
                };
                periods = periods.and(rows.periods);
                conditions.extend(rows.condition);
            }
        }
        Ok((periods, conditions))
    }

    /// The operations on `relation` that need a grant.
    pub fn authorization(&self, relation: &Relation) -> AosAuthorization {
        Properties::of(&self.rules.model, &relation.name, Some((&self.rules.catalog, relation))).authorization
    }

    /// Whether the user may read every row and field of `relation`.
    pub fn sees_all_of(&self, relation: &Relation) -> bool {
        let restrictions = self.restrictions(relation, true, Command::Select, &[]);
        restrictions.is_ok_and(|found| found.filters.is_empty()) && self.trimmed(relation).is_empty()
    }

    pub(super) fn valid_time<'a>(&'a self, relation: &'a Relation) -> Option<(&'a Relation, &'a ValidTimeState)> {
        self.declared(relation).find_map(|(table, declared)| Some((table, declared.valid_time_state.as_ref()?)))
    }

    /// The entries under `tables` that hold for `relation`, its own first.
    pub(super) fn declared<'a>(&'a self, relation: &'a Relation) -> impl Iterator<Item = (&'a Relation, &'a Table)> {
        let lineage = self.rules.catalog.lineage(relation).into_iter();
        lineage.filter_map(|table| Some((table, self.rules.model.tables.get(&table.name)?)))
    }
}

/// Adds a child's conditions to those of its parent, for the child's rows alone.
fn adopt<'a>(all: &mut Vec<Condition<'a>>, own: Vec<Condition<'a>>, child: Oid) {
    for condition in own {
        match all.iter_mut().find(|known| **known == condition) {
            Some(known) if known.only_in.is_empty() => {}
            Some(known) => known.only_in.push(child),
            None => all.push(Condition { only_in: vec![child], ..condition }),
        }
    }
}
