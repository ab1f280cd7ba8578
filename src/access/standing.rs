//! From a user's roles to their sub-roles, privileges and policies. It needs no database, so the review asks it too.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::{Identity, Levels};
use crate::policy::{CodePermission, Context, Model, Policy, Privilege, Role, SYSTEM_ADMINISTRATOR};

/// What a user's roles amount to.
pub(crate) struct Standing {
    pub is_administrator: bool,
    /// Those that bring policies: withheld ones too.
    roles: BTreeSet<String>,
    /// Those that only withheld roles lead to.
    withheld: BTreeSet<String>,
    /// Each with the highest cap that any way to it leaves.
    privileges: BTreeMap<String, Levels>,
}

impl Standing {
    pub fn new(model: &Model, identity: &Identity) -> Self {
        let (mut roles, mut privileges) = (BTreeSet::new(), BTreeMap::<_, Levels>::new());
        for reached in reach(model, identity.roles.iter().map(String::as_str)) {
            roles.insert(reached.name.to_owned());
            for (_, privilege) in reached.privileges(model) {
                let known = privileges.entry(privilege.to_owned()).or_default();
                *known = known.joined(reached.caps);
            }
        }
        let is_administrator = identity.sysadmin_mode && roles.contains(SYSTEM_ADMINISTRATOR);
        let withheld = &roles_of(model, identity.withheld.keys().map(String::as_str)) - &roles;
        roles.extend(withheld.iter().cloned());
        Self { is_administrator, roles, withheld, privileges }
    }

    pub fn privileges<'a>(&'a self, model: &'a Model) -> impl Iterator<Item = (&'a Privilege, Levels)> {
        self.privileges.iter().filter_map(|(name, caps)| Some((model.privileges.get(name)?, *caps)))
    }

    pub fn has(&self, model: &Model, permission: CodePermission) -> bool {
        self.is_administrator || self.privileges(model).any(|(it, _)| it.code_permissions.contains(&permission))
    }

    /// Whether `policy` applies while `xds.context` is `context`.
    pub fn is_subject_to(&self, model: &Model, policy: &Policy, context: &str) -> bool {
        let applies = match &policy.context {
            Context::RoleName(_) | Context::RoleProperty(_) => {
                self.roles.iter().filter_map(|name| model.roles.get_key_value(name)).any(|role| brings(role, policy))
            }
            Context::ContextString(own) => own.value == context,
            Context::Always => true,
        };
        applies && policy.enabled && !self.has(model, CodePermission::SkipXds)
    }

    /// Whether a role brings `policy`, and each that does is withheld.
    pub fn is_only_withheld(&self, model: &Model, policy: &Policy) -> bool {
        let brings_it = |name: &String| model.roles.get_key_value(name).is_some_and(|role| brings(role, policy));
        self.withheld.iter().any(brings_it) && !self.roles.difference(&self.withheld).any(brings_it)
    }
}

/// Whether a role brings `policy` by itself, without its sub-roles.
pub(crate) fn brings((name, role): (&String, &Role), policy: &Policy) -> bool {
    match &policy.context {
        Context::RoleName(own) => own.value == *name,
        Context::RoleProperty(property) => role.context_string.as_ref() == Some(&property.value),
        Context::ContextString(_) | Context::Always => false,
    }
}

/// One way to a role.
pub(crate) struct Reached<'a> {
    pub name: &'a str,
    /// The place, in the same list, of the role whose sub-role it is.
    pub above: Option<usize>,
    /// What the roles on the way leave of its grants.
    pub caps: Levels,
}

impl Reached<'_> {
    /// The role's own privileges, each with the duty that it comes through.
    pub fn privileges<'m>(&self, model: &'m Model) -> impl Iterator<Item = (Option<&'m str>, &'m str)> + use<'m> {
        model.roles.get(self.name).into_iter().flat_map(|role| {
            let duties = role.duties.iter().filter_map(|duty| model.duties.get_key_value(&duty.value));
            let of_duties = duties.map(|(name, duty)| (Some(name.as_str()), &duty.privileges));
            let lists = std::iter::once((None, &role.privileges)).chain(of_duties);
            lists.flat_map(|(duty, names)| names.iter().map(move |name| (duty, name.as_str())))
        })
    }
}

/// `direct` and their sub-roles, the nearest first. A role is there once for each of the caps that ways to it leave.
pub(crate) fn reach<'a, 'd: 'a>(model: &'a Model, direct: impl IntoIterator<Item = &'d str>) -> Vec<Reached<'a>> {
    let (mut found, mut seen) = (Vec::new(), BTreeSet::new());
    let mut open: VecDeque<_> =
        direct.into_iter().map(|name| Reached { name, above: None, caps: Levels::UNCAPPED }).collect();
    while let Some(Reached { name, above, caps }) = open.pop_front() {
        let role = model.roles.get(name);
        let caps = role.map_or(caps, |role| caps.capped(Levels::of(role)));
        if seen.insert((name, caps)) {
            let below = role.into_iter().flat_map(|role| &role.sub_roles);
            open.extend(below.map(|name| Reached { name, above: Some(found.len()), caps }));
            found.push(Reached { name, above, caps });
        }
    }
    found
}

/// `direct` and their sub-roles.
pub fn roles_of<'a>(model: &Model, direct: impl IntoIterator<Item = &'a str>) -> BTreeSet<String> {
    reach(model, direct).into_iter().map(|reached| reached.name.to_owned()).collect()
}
