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
        let declared = self.model.users.get(user);
        let rules = self.assigned.iter().filter(|(_, users)| users.contains(user));
        let by_rule = rules.filter_map(|(name, _)| Some(&self.model.role_assignments.get(name)?.role));
        let roles = declared.into_iter().flat_map(|user| &user.roles).chain(by_rule);
        let roles: BTreeSet<_> = roles.map(|role| role.value.clone()).collect();
        declared.map_or(!roles.is_empty(), |user| user.enabled).then(|| Identity {
            user: user.into(),
            roles,
            context: self.pinned_context(user).unwrap_or_default().into(),
            sysadmin_mode: true,
        })
    }

    pub fn pinned_context(&self, user: &str) -> Option<&str> {
        self.model.users.get(user)?.context.as_deref()
    }
}
