//! What a user, role, duty or privilege holds, with the path to each part.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::Survey;
use super::survey::{TableId, via};
use crate::access::Identity;
use crate::policy::{CodePermission, Context, Level, SYSTEM_ADMINISTRATOR, UserLicense};

#[derive(Default)]
pub struct Holding<'a> {
    /// The path to the built-in role.
    pub(super) administrator: Option<String>,
    /// The shortest path to each role.
    pub(super) roles: BTreeMap<&'a str, String>,
    /// The segregation rule for each role that grants nothing.
    pub(super) withheld: BTreeMap<String, String>,
    /// A privilege is here once for each role and duty that holds it.
    pub(super) privileges: Vec<Held<'a>>,
    /// The enabled policies that apply, or would in some context, each with the cause.
    pub(super) policies: BTreeMap<&'a str, Cause>,
}

pub struct Held<'a> {
    pub privilege: &'a str,
    pub path: String,
    /// What the roles on the path leave of past, current and future rows.
    pub caps: [Level; 3],
}

pub struct Cause {
    pub path: String,
    /// It applies only while the client sets a context.
    pub is_optional: bool,
}

const UNCAPPED: [Level; 3] = [Level::Delete; 3];

impl<'a> Holding<'a> {
    pub fn of_user(survey: &Survey<'a>, user: &Identity) -> Self {
        let mut holding = Self::of_roles(survey, user.roles.iter().map(String::as_str));
        let withheld = Self::of_roles(survey, user.withheld.keys().map(String::as_str));
        holding.withheld.clone_from(&user.withheld);
        holding.find_policies(survey, &withheld.roles, survey.roster.pinned_context(&user.user));
        holding
    }

    pub fn of_role(survey: &Survey<'a>, role: &str) -> Self {
        let mut holding = Self::of_roles(survey, [role].into_iter());
        holding.find_policies(survey, &BTreeMap::new(), None);
        holding
    }

    pub fn of_duty(survey: &Survey<'a>, duty: &str) -> Self {
        let mut holding = Self::default();
        holding.add_duty(survey, duty, duty, UNCAPPED);
        holding
    }

    pub fn of_privilege(privilege: &'a str) -> Self {
        Self { privileges: vec![Held { privilege, path: privilege.into(), caps: UNCAPPED }], ..Self::default() }
    }

    fn of_roles<'r>(survey: &Survey<'a>, direct: impl Iterator<Item = &'r str>) -> Self {
        let (mut holding, mut seen) = (Self::default(), BTreeSet::new());
        let mut open: VecDeque<_> = direct.map(|name| (name.to_owned(), name.to_owned(), UNCAPPED)).collect();
        while let Some((name, path, [past, current, future])) = open.pop_front() {
            if name == SYSTEM_ADMINISTRATOR {
                holding.administrator.get_or_insert(path.clone());
            }
            let Some((name, role)) = survey.model.roles.get_key_value(&name) else { continue };
            let caps = [
                past.min(role.past_data_access),
                current.min(role.current_data_access),
                future.min(role.future_data_access),
            ];
            if !seen.insert((name, caps)) {
                continue;
            }
            let onward = |next: &str| format!("{path} > {next}");
            let own = role.privileges.iter().map(|privilege| Held { privilege, path: onward(privilege), caps });
            holding.privileges.extend(own);
            role.duties.iter().for_each(|duty| holding.add_duty(survey, duty, &onward(duty), caps));
            open.extend(role.sub_roles.iter().map(|sub| (sub.value.clone(), onward(sub), caps)));
            holding.roles.entry(name).or_insert(path);
        }
        holding
    }

    fn add_duty(&mut self, survey: &Survey<'a>, duty: &str, path: &str, caps: [Level; 3]) {
        for privilege in survey.model.duties.get(duty).into_iter().flat_map(|duty| &duty.privileges) {
            self.privileges.push(Held { privilege, path: format!("{path} > {}", privilege.value), caps });
        }
    }

    fn find_policies(&mut self, survey: &Survey<'a>, withheld: &BTreeMap<&str, String>, pinned: Option<&str>) {
        let mut privileges = self.privileges.iter().filter_map(|held| survey.model.privileges.get(held.privilege));
        if self.administrator.is_some() || privileges.any(|it| it.code_permissions.contains(&CodePermission::SkipXds)) {
            return;
        }
        for (role, path) in self.roles.iter().chain(withheld) {
            for policy in survey.brought.get(role).into_iter().flatten() {
                self.policies.entry(policy).or_insert_with(|| Cause { path: path.clone(), is_optional: false });
            }
        }
        for (name, policy) in &survey.general {
            let (path, is_optional) = match (&policy.context, pinned) {
                (Context::ContextString(own), None) => (format!("while xds.context is {}", own.value), true),
                (Context::ContextString(own), Some(pinned)) if own.value == pinned => {
                    (format!("pinned context {pinned}"), false)
                }
                (Context::ContextString(_), Some(_)) => continue,
                _ => ("always".into(), false),
            };
            self.policies.insert(name, Cause { path, is_optional });
        }
    }

    /// The highest grant on each table that has one.
    pub(super) fn levels(&self, survey: &Survey) -> BTreeMap<TableId, Level> {
        let mut levels = BTreeMap::new();
        for grant in self.privileges.iter().filter_map(|held| survey.grants.get(held.privilege)).flatten() {
            let known = levels.entry(grant.table).or_insert(grant.level);
            *known = grant.level.max(*known);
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

/// The roles, the withheld roles and the pinned context: users with the same profile hold the same.
pub type Profile = (BTreeSet<String>, BTreeMap<String, String>, Option<String>);

impl<'a> Survey<'a> {
    pub(super) fn profile(&self, user: &Identity) -> Profile {
        (user.roles.clone(), user.withheld.clone(), self.roster.pinned_context(&user.user).map(Into::into))
    }

    /// Every enabled user, in the order of their names.
    pub(super) fn users(&self) -> impl Iterator<Item = Identity> + use<'a> {
        let roster = self.roster;
        roster.users().into_iter().filter_map(|user| roster.identity(user))
    }
}
