//! The rules of which the proxy cannot tell whether they hold. What they cover is closed until it can.

use std::collections::{BTreeMap, BTreeSet};

use super::dependencies::Dependencies;
use super::{Denial, Subject, brings, reach};
use crate::catalog::{Catalog, Relation};
use crate::policy::Model;

const OPENS_BY_ITSELF: &str =
    "It opens by itself once the database answers. Look for a lock that is held, or an outage.";

#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Doubt {
    pub cause: String,
    remedy: String,
}

#[derive(Clone, Default, PartialEq, Eq)]
pub(crate) struct Doubts {
    /// The schema is known to have changed, and cannot be read.
    schema: Option<Doubt>,
    subjects: BTreeMap<Subject, Doubt>,
    /// The role assignments that have no result yet.
    unassigned: BTreeMap<String, Doubt>,
    /// The policies that may apply to more users than are known, each with the role assignment that brings it.
    audiences: BTreeMap<String, String>,
    /// The database has yet to say whether some SQL of the files is right.
    awaits_database: bool,
}

impl Doubt {
    fn passing(cause: String) -> Self {
        Self { cause, remedy: OPENS_BY_ITSELF.into() }
    }

    pub fn unread(what: &str) -> Self {
        Self::passing(format!("the definition of {what} cannot be read while a table that it uses is locked"))
    }

    pub fn denial(&self, relation: &Relation) -> Denial {
        Denial::closed(relation, &self.cause, &self.remedy)
    }
}

impl Doubts {
    pub(super) fn new(model: &Model, catalog: &Catalog, dependencies: &Dependencies) -> Self {
        let mut doubts = Self::default();
        for (subject, reading) in dependencies.iter() {
            doubts.subjects.extend(reading.unread.iter().map(|what| (subject.clone(), Doubt::unread(what))));
        }
        for layering in dependencies.layerings(catalog) {
            // A user who loses a role loses its policies too.
            if layering.may_widen || matches!(layering.subject, Subject::RoleAssignment(_)) {
                let doubt = Doubt { cause: layering.cause(), remedy: format!("Run {}.", layering.remedy()) };
                doubts.subjects.insert(layering.subject.clone(), doubt);
            }
        }
        doubts.find_audiences(model);
        doubts
    }

    pub fn lose_schema(&mut self, cause: Option<&str>) {
        self.schema = cause.map(|it| Doubt::passing(format!("the schema has changed and cannot be read: {it}")));
    }

    /// Notes that the database could not be asked about the SQL of `subject`, on which those that use it rest too.
    pub fn leave_unconfirmed(&mut self, subject: &Subject, cause: &str, dependencies: &Dependencies) {
        self.awaits_database = true;
        // These filter nothing, and a role assignment is judged by whether it has a result.
        if !matches!(subject, Subject::Policy(_) | Subject::Table(_) | Subject::Construct(_)) {
            return;
        }
        let doubt = Doubt::passing(format!("the database has not yet confirmed {}: {cause}", subject.label()));
        let users = dependencies.iter().filter(|(user, reading)| {
            matches!((user, subject), (Subject::Policy(_) | Subject::Table(_), Subject::Construct(name))
                if reading.constructs.contains(name))
        });
        for subject in users.map(|(user, _)| user).chain([subject]) {
            self.subjects.entry(subject.clone()).or_insert_with(|| doubt.clone());
        }
    }

    /// Notes which role assignments have no result.
    pub fn await_assignments<'a>(&mut self, model: &Model, names: impl Iterator<Item = &'a String>) {
        let doubt = |name| Doubt::passing(format!("role assignment {name} has not yet said who has its role"));
        self.unassigned = names.map(|name| (name.clone(), doubt(name))).collect();
        self.find_audiences(model);
    }

    fn find_audiences(&mut self, model: &Model) {
        let mut audiences = BTreeMap::new();
        for (name, assignment) in model.role_assignments.iter().filter(|(name, _)| self.of_assignment(name).is_some()) {
            let reached = reach(model, [assignment.role.as_str()]);
            let roles = reached.iter().filter_map(|role| model.roles.get_key_value(role.name));
            let brought = model.policies.iter().filter(|(_, policy)| roles.clone().any(|role| brings(role, policy)));
            audiences.extend(brought.map(|(policy, _)| (policy.clone(), name.clone())));
        }
        self.audiences = audiences;
    }

    fn of_assignment(&self, name: &str) -> Option<&Doubt> {
        self.subjects.get(&Subject::RoleAssignment(name.into())).or(self.unassigned.get(name))
    }

    pub fn awaits_database(&self) -> bool {
        self.awaits_database
    }

    pub fn is_schema_lost(&self) -> bool {
        self.schema.is_some()
    }

    pub(super) fn of_schema(&self) -> Option<&Doubt> {
        self.schema.as_ref()
    }

    pub(super) fn of(&self, subject: &Subject) -> Option<&Doubt> {
        self.subjects.get(subject)
    }

    /// Why `policy` may apply to a user who does not seem to have its role.
    pub(super) fn of_audience(&self, policy: &str) -> Option<&Doubt> {
        self.of_assignment(self.audiences.get(policy)?)
    }

    pub fn causes(&self) -> BTreeSet<&str> {
        let all = self.schema.iter().chain(self.subjects.values()).chain(self.unassigned.values());
        all.map(|doubt| doubt.cause.as_str()).collect()
    }
}
