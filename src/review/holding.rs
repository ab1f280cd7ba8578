//! What a user, role, duty or privilege holds, with the path to each part.
//!
//! `access` decides what is held, as it does for the proxy. This file only adds the paths.

use std::collections::{BTreeMap, BTreeSet};

use super::Survey;
use super::survey::{Table, TableId, via};
use crate::access::{Command, Identity, Levels, Standing, reach};
use crate::policy::{CodePermission, Context, Level, Model, SYSTEM_ADMINISTRATOR, UserLicense};

#[derive(Default)]
pub struct Holding<'a> {
    /// The path to the built-in role.
    pub(super) administrator: Option<String>,
    /// No policy applies, whatever the context.
    pub(super) is_exempt: bool,
    /// The shortest path to each role.
    pub(super) roles: BTreeMap<&'a str, String>,
    /// The segregation rule for each role that grants nothing.
    pub(super) withheld: BTreeMap<String, String>,
    /// A privilege is here once for each role and duty that holds it.
    pub(super) privileges: Vec<Held<'a>>,
    /// The enabled policies that apply, or would in some context, each with the cause.
    pub(super) policies: BTreeMap<&'a str, Cause>,
    /// It is that of a duty or a privilege, which does not decide which policies apply.
    is_partial: bool,
    /// The user whose it is.
    pub(super) user: Option<String>,
}

/// Whether the grants of a privilege hold on a table.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Holds {
    Yes,
    /// It has `require_policy`, and a context, another role or the database decides.
    IfFiltered,
    No,
}

pub struct Held<'a> {
    pub privilege: &'a str,
    pub path: String,
    /// What the roles on the path leave of past, current and future rows.
    pub caps: Levels,
}

pub struct Cause {
    pub path: String,
    /// It applies only while the client sets a context.
    pub is_optional: bool,
}

impl<'a> Holding<'a> {
    pub fn of_user(survey: &Survey<'a>, user: &Identity) -> Self {
        Self {
            user: Some(user.user.clone()),
            ..Self::of_identity(survey, user, survey.roster.pinned_context(&user.user))
        }
    }

    pub fn of_role(survey: &Survey<'a>, role: &str) -> Self {
        let (user, withheld, context) = Default::default();
        let holder = Identity { user, roles: [role.into()].into(), withheld, context, sysadmin_mode: true };
        Self::of_identity(survey, &holder, None)
    }

    pub fn of_duty(survey: &Survey<'a>, duty: &str) -> Self {
        let privileges = survey.model.duties.get(duty).into_iter().flat_map(|duty| &duty.privileges);
        let held =
            privileges.map(|it| Held { privilege: it, path: format!("{duty} > {}", it.value), caps: Levels::UNCAPPED });
        Self { privileges: held.collect(), is_partial: true, ..Self::default() }
    }

    pub fn of_privilege(privilege: &'a str) -> Self {
        let held = Held { privilege, path: privilege.into(), caps: Levels::UNCAPPED };
        Self { privileges: vec![held], is_partial: true, ..Self::default() }
    }

    fn of_identity(survey: &Survey<'a>, identity: &Identity, pinned: Option<&str>) -> Self {
        let (model, standing) = (survey.model, Standing::new(survey.model, identity));
        let mut holding = Self::of_roles(model, &identity.roles);
        holding.is_exempt = standing.has(model, CodePermission::SkipXds);
        holding.withheld.clone_from(&identity.withheld);

        let withheld = Self::of_roles(model, &identity.withheld.keys().cloned().collect()).roles;
        let brought = holding.roles.iter().chain(&withheld).flat_map(|(role, path)| {
            let policies = survey.brought.get(role).into_iter().flatten();
            policies.filter_map(move |name| Some((*name, model.policies.get(*name)?, path.as_str())))
        });
        for (name, policy, path) in brought.chain(survey.general.iter().map(|(name, it)| (*name, *it, "always"))) {
            let (context, path, is_optional) = match (&policy.context, pinned) {
                (Context::ContextString(_), Some(pinned)) => (pinned, format!("pinned context {pinned}"), false),
                (Context::ContextString(own), None) => {
                    (own.as_str(), format!("while xds.context is {}", own.value), true)
                }
                (Context::RoleName(_) | Context::RoleProperty(_) | Context::Always, _) => ("", path.into(), false),
            };
            if standing.is_subject_to(model, policy, context) {
                holding.policies.entry(name).or_insert(Cause { path, is_optional });
            }
        }
        holding
    }

    fn of_roles(model: &'a Model, direct: &BTreeSet<String>) -> Self {
        let (mut holding, mut paths) = (Self::default(), Vec::new());
        for role in reach(model, direct.iter().map(String::as_str)) {
            let above = role.above.and_then(|place| paths.get(place));
            let path = above.map_or_else(|| role.name.to_owned(), |above| format!("{above} > {}", role.name));
            holding.privileges.extend(role.privileges(model).map(|(duty, privilege)| {
                let steps: Vec<_> = [Some(path.as_str()), duty, Some(privilege)].into_iter().flatten().collect();
                Held { privilege, path: steps.join(" > "), caps: role.caps }
            }));
            if let Some((name, _)) = model.roles.get_key_value(role.name) {
                holding.roles.entry(name).or_insert_with(|| path.clone());
            } else if role.name == SYSTEM_ADMINISTRATOR {
                holding.administrator.get_or_insert_with(|| path.clone());
            }
            paths.push(path);
        }
        holding
    }

    pub(super) fn holds(&self, survey: &Survey, privilege: &str, table: &Table) -> Holds {
        if survey.model.privileges.get(privilege).is_none_or(|privilege| !privilege.require_policy) {
            return Holds::Yes;
        }
        let reading = table.policies.iter().filter(|(_, policy)| Command::Select.is_in(policy.operation));
        let causes: Vec<_> = reading.filter_map(|(name, _)| self.policies.get(name)).collect();
        let mut policies = self.policies.keys().filter_map(|name| survey.model.policies.get(*name));
        let may_be_found = survey.rules.is_none() && policies.any(|policy| super::outline::search(policy).is_some());
        match causes.iter().any(|cause| !cause.is_optional) {
            true => Holds::Yes,
            false if self.is_partial || may_be_found || !causes.is_empty() => Holds::IfFiltered,
            false => Holds::No,
        }
    }

    /// The highest grant on each table that has one.
    pub(super) fn levels(&self, survey: &Survey) -> BTreeMap<TableId, Level> {
        let mut levels = BTreeMap::new();
        for Held { privilege, .. } in &self.privileges {
            let holds = |id| survey.tables.get(id).is_some_and(|it| self.holds(survey, privilege, it) != Holds::No);
            for grant in survey.grants.get(privilege).into_iter().flatten().filter(|grant| holds(grant.table)) {
                let known = levels.entry(grant.table).or_insert(grant.level);
                *known = grant.level.max(*known);
            }
        }
        levels
    }

    /// The type of user licence, the first entry point that needs it, and the path to that.
    pub(super) fn license(&self, survey: &Survey) -> (UserLicense, String, String) {
        let mut highest = (UserLicense::None, String::new(), String::new());
        if let Some(path) = &self.administrator {
            for (name, entry_point) in &survey.model.entry_points {
                let is_in_force = survey.keys.why_off(entry_point.configuration_key.as_ref()).is_none();
                if is_in_force && entry_point.license(Level::Delete) > highest.0 {
                    highest = (entry_point.license(Level::Delete), name.clone(), format!("{path} > {name}"));
                }
            }
        }
        for held in &self.privileges {
            for opened in survey.opened_by(held.privilege) {
                let license = opened.entry_point.license(opened.level);
                if license > highest.0 {
                    highest = (license, opened.name.into(), format!("{}{}", held.path, via(&opened)));
                }
            }
        }
        highest
    }
}
