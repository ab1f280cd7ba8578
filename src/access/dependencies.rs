//! What each rule depends on besides its own text: native row security, and the client's settings.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::reading::{Reader, Reading, Sway, TableRead};
use super::{Constraint, Subject};
use crate::catalog::{Catalog, Oid};
use crate::policy::{ConstrainedTable, Model, Place, Policy, TableName};
use crate::sql::identifier;

#[derive(Default)]
pub(crate) struct Dependencies(BTreeMap<Subject, (Reading, Place)>);

/// A rule reads a table of which native row security may hide rows.
pub(crate) struct Layering<'a> {
    pub subject: &'a Subject,
    pub place: &'a Place,
    pub table: &'a TableName,
    /// The database role from which they are hidden.
    pub role: &'a str,
    /// Whether missing rows could make the rule permit more.
    pub may_widen: bool,
}

impl Dependencies {
    pub fn new(model: &Model, catalog: &Catalog, constraints: &HashMap<Oid, Vec<Constraint>>) -> Self {
        let mut all = BTreeMap::new();
        let mut add = |subject, place: &Place, read: &dyn Fn(&mut Reader)| {
            let mut reader = Reader::new(model, catalog);
            read(&mut reader);
            all.insert(subject, (reader.found, place.clone()));
        };
        for (name, policy) in model.policies.iter().filter(|(_, policy)| policy.enabled) {
            add(Subject::Policy(name.clone()), &policy.about.place, &|reader| {
                let own = constraints.values().flatten().filter(|it| policy.follow_foreign_keys && it.policy == *name);
                let passed = own.flat_map(Constraint::first_steps).filter_map(|step| catalog.relation(step.parent));
                read_policy(reader, policy, passed.map(|table| &table.name))
            });
        }
        for (name, table) in &model.tables {
            add(Subject::Table(name.clone()), &table.about.place, &|reader| {
                let rules = &table.aos_validate;
                let conditions = [&rules.read, &rules.insert, &rules.update, &rules.delete].into_iter().flatten();
                let conditions = conditions.chain(model.field_conditions(name));
                conditions.for_each(|condition| reader.sql(&condition.tree, Sway::Narrows));
                let masks = table.fields.values().filter_map(|field| field.mask.as_ref());
                masks.for_each(|mask| reader.sql(&mask.tree, Sway::Either));
            });
        }
        for (name, it) in &model.constructs {
            add(Subject::Construct(name.clone()), &it.about.place, &|reader| reader.sql(&it.query.tree, Sway::Narrows));
        }
        for (name, it) in &model.role_assignments {
            let subject = Subject::RoleAssignment(name.clone());
            add(subject, &it.about.place, &|reader| reader.sql(&it.query.tree, Sway::Narrows));
        }
        Self(all)
    }

    pub fn of(&self, subject: &Subject) -> Option<&Reading> {
        self.0.get(subject).map(|(reading, _)| reading)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Subject, &Reading)> {
        self.0.iter().map(|(subject, (reading, _))| (subject, reading))
    }

    /// A construct is left out, since the rules that use it decide what its missing rows do.
    pub fn layerings<'a>(&'a self, catalog: &'a Catalog) -> Vec<Layering<'a>> {
        let mut found = Vec::new();
        for (subject, (reading, place)) in self.0.iter().filter(|(it, _)| !matches!(it, Subject::Construct(_))) {
            let is_hidden = |read: &&TableRead| catalog.row_security().hides_rows(read.table, &read.role);
            let hidden = reading.tables.iter().filter(is_hidden);
            for (oid, role) in BTreeSet::from_iter(hidden.clone().map(|read| (read.table, read.role.as_str()))) {
                let may_widen = hidden.clone().any(|it| it.table == oid && it.role == role && it.sway != Sway::Narrows);
                let table = catalog.relation(oid).map(|relation| &relation.name);
                found.extend(table.map(|table| Layering { subject, place, table, role, may_widen }));
            }
        }
        found
    }
}

/// `passed` are the tables that its followed keys lead through.
fn read_policy<'a>(reader: &mut Reader, policy: &Policy, passed: impl Iterator<Item = &'a TableName>) {
    let sway = if policy.use_not_exists_join { Sway::Widens } else { Sway::Narrows };
    policy.queries().for_each(|query| reader.sql(&query.tree, sway));
    passed.for_each(|table| reader.table(table, sway));
    let mut open: Vec<&ConstrainedTable> = policy.constrained_tables.iter().collect();
    while let Some(node) = open.pop() {
        node.relation.iter().for_each(|relation| reader.sql(&relation.tree, sway));
        // The chains of the tables below it lead through it.
        if !node.constrained_tables.is_empty() {
            reader.table(&node.table, sway);
        }
        open.extend(&node.constrained_tables);
    }
}

impl Layering<'_> {
    pub fn cause(&self) -> String {
        let Self { subject, table, role, .. } = self;
        format!("{} reads {table}, whose native row security may hide rows from {}", subject.label(), identifier(role))
    }

    /// The cause, and what the proxy does about it.
    pub fn finding(&self) -> String {
        let outcome = match (self.subject, self.may_widen) {
            (Subject::RoleAssignment(_), true) => {
                "it gives its role to nobody, and the tables of that role's policies are closed to whoever lacks it"
            }
            (Subject::RoleAssignment(_), false) => "the tables of its role's policies are closed to whoever lacks it",
            (_, true) => "missing rows could widen it, so what it covers is closed",
            (_, false) => "missing rows can only narrow it, so it stays in force",
        };
        format!("{}: {outcome}", self.cause())
    }

    pub fn remedy(&self) -> String {
        let (table, role) = (self.table, identifier(self.role));
        format!(
            "ALTER ROLE {role} BYPASSRLS, or, unless the table has a restrictive policy, \
             CREATE POLICY xds ON {table} FOR SELECT TO {role} USING (true)"
        )
    }
}
