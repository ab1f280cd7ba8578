//! The part of the model that an audit asks about: entry points, conflicting duties, keys and licences, and tests.

use std::collections::{BTreeMap, BTreeSet};

use chrono::{DateTime, Utc};

use super::{About, Level, Model, Placed, Sql, TableName};

/// A screen, a report or a service operation.
pub struct EntryPoint {
    pub about: About,
    /// Each is a query, a write or a CALL, and may have parameters.
    pub statements: Vec<Sql>,
    /// These replace what is inferred from the statements.
    pub tables: Vec<(Placed<TableName>, Level)>,
    /// They may form a cycle.
    pub associated: Vec<Placed<String>>,
    pub view_user_license: UserLicense,
    pub maintain_user_license: UserLicense,
    pub configuration_key: Option<Placed<String>>,
}

/// Each type includes those before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum UserLicense {
    #[default]
    None,
    SelfServe,
    Task,
    Functional,
    Enterprise,
}

/// Two duties that one person must not hold together.
pub struct Segregation {
    pub about: About,
    pub duties: [Placed<String>; 2],
    pub severity: Risk,
    /// The reason for each user or role that may hold both.
    pub approved: BTreeMap<String, Placed<String>>,
    /// The roles that hold each duty, themselves or through sub-roles.
    pub holders: [BTreeSet<String>; 2],
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Risk {
    Low,
    #[default]
    Medium,
    High,
}

pub struct ConfigurationKey {
    pub about: About,
    pub enabled: bool,
    pub parent: Option<Placed<String>>,
    pub license_code: Option<Placed<String>>,
}

pub struct LicenseCode {
    pub about: About,
    /// The last moment at which it is valid.
    pub expires: Option<Placed<DateTime<Utc>>>,
    pub prerequisites: Vec<Placed<String>>,
}

/// What a statement must give for a user. Only `xds test` looks at these.
pub struct PolicyTest {
    pub about: About,
    pub user: Placed<String>,
    pub context: Option<String>,
    pub statement: Placed<String>,
    pub expected: Expected,
}

pub enum Expected {
    Rows(Vec<Vec<Option<String>>>),
    /// So many rows are returned or changed.
    Count(u64),
    /// With a message that holds this text.
    Refused(String),
}

impl EntryPoint {
    pub fn license(&self, level: Level) -> UserLicense {
        match level {
            Level::NoAccess => UserLicense::None,
            Level::Read => self.view_user_license,
            // Whoever maintains also views.
            _ => self.maintain_user_license.max(self.view_user_license),
        }
    }
}

impl Segregation {
    /// Whether `roles` hold both duties, and none of them does alone. One that does is judged as a role.
    pub fn is_broken_by<'a>(&self, roles: impl Iterator<Item = &'a str>) -> bool {
        let held: Vec<_> = roles.map(|role| self.holders.each_ref().map(|holders| holders.contains(role))).collect();
        held.contains(&[true, false]) && held.contains(&[false, true]) && !held.contains(&[true, true])
    }

    /// A role's approval does not pass to a stranger who has the role's name.
    pub fn approves_user(&self, model: &Model, user: &str) -> bool {
        self.approved.contains_key(user) && (model.users.contains_key(user) || !model.roles.contains_key(user))
    }
}
