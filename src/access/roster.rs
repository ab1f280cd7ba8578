//! Who holds which roles now.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::Identity;
use crate::policy::Model;

#[derive(Clone)]
pub struct Roster {
    pub model: Arc<Model>,
    /// The users that each of the model's `role_assignments` last returned.
    pub assigned: BTreeMap<String, Arc<BTreeSet<String>>>,
}

impl Roster {
    /// `user` as they log in, or `None` if they are disabled, or known to neither the files nor a rule.
    pub fn identity(&self, user: &str) -> Option<Identity> {
        self.identity_with(user, [])
    }

    /// The same for a user whom a directory or a token vouches for, with the keys of their groups.
    pub fn member(&self, user: &str, groups: &BTreeSet<String>) -> Option<Identity> {
        // Otherwise `Ann` would escape what the files say of `ann`: that she is disabled, or her pinned context.
        let (users, folded) = (&self.model.users, user.to_lowercase());
        if !users.contains_key(user) && users.keys().any(|name| name.to_lowercase() == folded) {
            return None;
        }
        // Whoever has a password in the files has no other, so that a namesake does not get their roles.
        if users.get(user).is_some_and(|declared| declared.password.is_some()) {
            return None;
        }
        let roles = groups.iter().filter_map(|key| self.model.groups.get(key)).flat_map(|group| &group.roles);
        self.identity_with(user, roles.map(|role| role.as_str()))
    }

    /// The same for a user who brings `extra` roles, such as those of directory groups.
    pub fn identity_with<'a>(&'a self, user: &str, extra: impl IntoIterator<Item = &'a str>) -> Option<Identity> {
        let declared = self.model.users.get(user);
        let stated: BTreeSet<_> = declared.iter().flat_map(|user| &user.roles).map(|role| role.as_str()).collect();
        let rules = self.assigned.iter().filter(|(_, users)| users.contains(user));
        let by_rule = rules.filter_map(|(name, _)| Some(self.model.role_assignments.get(name)?.role.as_str()));
        let mut roles = stated.iter().copied().chain(by_rule).chain(extra).map(String::from).collect::<BTreeSet<_>>();
        declared.map_or(!roles.is_empty(), |user| user.enabled).then(|| Identity {
            user: user.into(),
            withheld: self.withhold(user, &stated, &mut roles),
            roles,
            context: self.pinned_context(user).unwrap_or_default().into(),
            sysadmin_mode: true,
        })
    }

    /// Takes out of `roles` those that add a conflicting duty to the `stated` ones. Where both duties arrive, both go,
    /// so that the order of arrival decides nothing.
    fn withhold(&self, user: &str, stated: &BTreeSet<&str>, roles: &mut BTreeSet<String>) -> BTreeMap<String, String> {
        let mut withheld = BTreeMap::new();
        // A role that goes may be the approved one that excused another conflict.
        while roles.len() > stated.len() {
            let mut found = BTreeMap::new();
            for (name, rule) in &self.model.segregation_of_duties {
                if rule.is_broken_by(roles.iter().map(String::as_str)) && !rule.approves_user(&self.model, user) {
                    let added =
                        rule.holders.iter().filter(|holders| !stated.iter().any(|role| holders.contains(*role)));
                    found.extend(
                        added.flat_map(|holders| holders.intersection(roles)).map(|it| (it.clone(), name.clone())),
                    );
                }
            }
            if found.is_empty() {
                break;
            }
            roles.retain(|role| !found.contains_key(role));
            withheld.extend(found);
        }
        withheld
    }

    /// Everyone whom the files or a rule know.
    pub fn users(&self) -> BTreeSet<&str> {
        let assigned = self.assigned.values().flat_map(|users| users.iter());
        self.model.users.keys().chain(assigned).map(String::as_str).collect()
    }

    pub fn pinned_context(&self, user: &str) -> Option<&str> {
        self.model.users.get(user)?.context.as_deref()
    }
}
