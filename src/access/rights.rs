//! One user's roles, grants and policies in one context.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::{Arc, Mutex, PoisonError};

use elsa::sync::FrozenMap;

use super::alternatives::Recipe;
use super::fields::Granted;
use super::{Command, Constraint, Denial, Levels, Opened, Rules, Standing, reach};
use crate::catalog::{Function, Oid, Relation};
use crate::policy::{CodePermission, Level, MethodName, Policy, Privilege, ServerMethod, Sql, TablePattern};

/// All that decides a user's rights, apart from the rules.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Identity {
    pub user: String,
    /// Held directly: by the files, by rule or by group.
    pub roles: BTreeSet<String>,
    /// Roles that arrived and would break the segregation rule beside each. They only bring their policies.
    pub withheld: BTreeMap<String, String>,
    pub context: String,
    pub sysadmin_mode: bool,
}

pub struct Rights {
    pub rules: Arc<Rules>,
    pub identity: Identity,
    standing: Standing,
    /// The grants on each table that has been asked for. A privilege can name thousands.
    levels: Mutex<HashMap<Oid, Grant>>,
    /// For each field that has been asked for, the conditions of its grants as one.
    pub(super) field_conditions: FrozenMap<Granted, Box<Sql>>,
    /// The constraints for new rows and for sets of alternatives that have been asked for.
    pub(super) made: FrozenMap<Recipe, Box<Constraint>>,
}

/// A privilege, and what the roles' period access leaves of it.
type Held<'a> = (&'a Privilege, Levels);

/// What is granted, and what the roles' period access leaves of it.
#[derive(Clone, Copy, Default)]
pub(super) struct Grant {
    pub level: Level,
    pub by_period: Levels,
}

impl Identity {
    /// A sentence for the log on each withheld role.
    pub fn conflicts(&self) -> impl Iterator<Item = String> {
        self.withheld.iter().map(|(role, rule)| {
            format!(
                "role {role} grants nothing to user {:?}, because it would break segregation rule {rule}",
                self.user
            )
        })
    }
}

impl Grant {
    fn raise(self, (level, cap): (Level, Levels)) -> Self {
        Self { level: self.level.max(level), by_period: self.by_period.joined(Levels::uniform(level).capped(cap)) }
    }
}

impl Rights {
    pub fn new(rules: Arc<Rules>, identity: Identity) -> Self {
        let (levels, field_conditions, made) = Default::default();
        Self { standing: Standing::new(&rules.model, &identity), rules, identity, levels, field_conditions, made }
    }

    pub fn is_administrator(&self) -> bool {
        self.standing.is_administrator
    }

    pub fn has(&self, permission: CodePermission) -> bool {
        self.standing.has(&self.rules.model, permission)
    }

    /// Fails unless the user has `permission`, which `purpose` needs.
    pub fn require(&self, permission: CodePermission, purpose: &str) -> Result<(), Denial> {
        if self.has(permission) {
            return Ok(());
        }
        Err(Denial::new(
            format!("permission denied: {purpose} needs the code permission {permission:?}"),
            format!("Give one of the user's roles a privilege with `code_permissions: [{permission:?}]`."),
        ))
    }

    /// Fails unless this user may act for `other`, who holds `roles` directly.
    pub fn require_run_as(&self, other: &str, roles: &BTreeSet<String>) -> Result<(), Denial> {
        self.require(CodePermission::RunAs, "acting for another user")?;
        let listed = self.privileges().flat_map(|(privilege, _)| &privilege.run_as).map(|role| role.as_str());
        let (listed, model) = (BTreeSet::from_iter(listed), &self.rules.model);
        // A role adds nothing to a listed one of the user's that includes it, unless that caps its periods.
        let included = reach(model, listed.iter().copied().filter(|role| roles.contains(*role)));
        let adds_nothing = |role: &String| {
            let own = model.roles.get(role).map_or(Levels::UNCAPPED, Levels::of);
            included.iter().any(|way| way.name == role && way.caps == Levels::UNCAPPED.capped(own))
        };
        if roles.is_empty() || !self.is_administrator() && !roles.iter().all(adds_nothing) {
            return Err(Denial::of_run_as(other));
        }
        Ok(())
    }

    pub fn is_subject_to(&self, policy: &Policy) -> bool {
        self.standing.is_subject_to(&self.rules.model, policy, &self.identity.context)
    }

    pub(super) fn is_only_withheld(&self, policy: &Policy) -> bool {
        self.standing.is_only_withheld(&self.rules.model, policy)
    }

    /// The entry of `server_methods` that covers `function`; that of its own overload comes first.
    pub fn server_method(&self, function: &Function) -> Option<(&MethodName, &ServerMethod)> {
        let first = MethodName { schema: function.schema.clone(), name: function.name.clone(), arguments: None };
        let overloads =
            self.rules.model.server_methods.range(first..).take_while(|(name, _)| name.name == function.name);
        overloads.filter(|(name, _)| self.rules.names(name, function)).last()
    }

    pub fn is_granted(&self, function: &Function) -> bool {
        let mut granted = self.privileges().flat_map(|(privilege, _)| &privilege.server_methods);
        granted.any(|name| self.rules.names(name, function))
            || self
                .entry_points(self.privileges())
                .any(|(opened, _)| opened.server_methods().any(|name| self.rules.names(name, function)))
    }

    /// Fails unless a role grants `command` on the table, whether or not the table asks for that.
    pub fn require_grant(&self, relation: &Relation, command: Command) -> Result<(), Denial> {
        match self.level(relation) >= command.level() {
            true => Ok(()),
            false => Err(self.lack(relation, command.level())),
        }
    }

    /// The denial for a user who lacks the level `needed` on `relation`.
    pub(super) fn lack(&self, relation: &Relation, needed: Level) -> Denial {
        match self.granted_by(relation, self.privileges()).level >= needed {
            true => Denial::of_unfiltered(relation),
            false => Denial::of_table(relation, needed),
        }
    }

    /// The highest grant on `relation` or on a table that it inherits from.
    pub fn level(&self, relation: &Relation) -> Level {
        self.grant(relation).level
    }

    pub(super) fn grant(&self, relation: &Relation) -> Grant {
        let mut known = self.levels.lock().unwrap_or_else(PoisonError::into_inner);
        *known.entry(relation.oid).or_insert_with(|| self.granted_by(relation, self.privileges_on(relation)))
    }

    fn granted_by<'a>(&'a self, relation: &Relation, privileges: impl Iterator<Item = Held<'a>>) -> Grant {
        let (lineage, privileges) = (self.rules.catalog.lineage(relation), Vec::from_iter(privileges));
        let covers = |pattern: &TablePattern| {
            lineage.iter().any(|table| match pattern {
                TablePattern::Table(name) => *name == table.name,
                TablePattern::Schema(schema) => *schema == table.name.schema,
            })
        };
        let grants = privileges.iter().flat_map(|&(privilege, cap)| {
            privilege.tables.iter().filter(|(pattern, _)| covers(pattern)).map(move |(_, level)| (*level, cap))
        });
        let inferred = self.entry_points(privileges.iter().copied()).map(|(opened, cap)| {
            (lineage.iter().map(|table| opened.level_on(&table.name)).max().unwrap_or_default(), cap)
        });
        grants.chain(inferred).fold(Grant::default(), Grant::raise)
    }

    pub(super) fn field_grant(&self, table: &Relation, column: &str) -> Grant {
        let grants = self.privileges_on(table).flat_map(|(privilege, cap)| {
            let fields =
                privilege.fields.iter().filter(|(field, _)| field.table == table.name && field.column == column);
            fields.map(move |(_, level)| (*level, cap))
        });
        grants.fold(Grant::default(), Grant::raise)
    }

    fn entry_points<'a>(
        &'a self,
        privileges: impl Iterator<Item = Held<'a>>,
    ) -> impl Iterator<Item = (Opened<'a>, Levels)> {
        let Rules { model, keys, entry_points, .. } = &*self.rules;
        privileges.flat_map(move |(privilege, cap)| {
            entry_points.opened_by(privilege, model, keys).into_iter().map(move |opened| (opened, cap))
        })
    }

    /// The privileges whose grants hold on `relation`.
    pub(super) fn privileges_on<'a>(&'a self, relation: &Relation) -> impl Iterator<Item = Held<'a>> {
        self.privileges().filter(|(privilege, _)| !privilege.require_policy || self.is_filtered(relation))
    }

    /// A policy that only governs writes leaves every row to be read.
    fn is_filtered(&self, relation: &Relation) -> bool {
        let constraints =
            self.rules.catalog.lineage(relation).into_iter().flat_map(|it| self.rules.constraints_on(it.oid));
        let mut policies = constraints.filter_map(|constraint| self.rules.model.policies.get(&constraint.policy));
        policies.any(|policy| Command::Select.is_in(policy.operation) && self.is_subject_to(policy))
    }

    fn privileges(&self) -> impl Iterator<Item = Held<'_>> {
        self.standing.privileges(&self.rules.model)
    }
}
