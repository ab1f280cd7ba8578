//! From roles to the privileges that they hold, and to the level that those give in each period.

use std::collections::{BTreeMap, BTreeSet};

use crate::policy::{Level, Model, Role};

/// A level for each of past, current and future rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Levels([Level; 3]);

/// Which rows of a valid-time table are meant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Periods {
    pub past: bool,
    pub current: bool,
    pub future: bool,
}

impl Levels {
    pub fn uniform(level: Level) -> Self {
        Self([level; 3])
    }

    fn of(role: &Role) -> Self {
        Self([role.past_data_access, role.current_data_access, role.future_data_access])
    }

    fn combine(self, other: Self, pick: fn(Level, Level) -> Level) -> Self {
        let ([a, b, c], [x, y, z]) = (self.0, other.0);
        Self([pick(a, x), pick(b, y), pick(c, z)])
    }

    pub fn capped(self, cap: Self) -> Self {
        self.combine(cap, Level::min)
    }

    pub fn joined(self, other: Self) -> Self {
        self.combine(other, Level::max)
    }

    pub fn reaching(self, needed: Level) -> Periods {
        let [past, current, future] = self.0.map(|level| level >= needed);
        Periods { past, current, future }
    }
}

impl Periods {
    pub const ALL: Self = Self { past: true, current: true, future: true };
    pub const NONE: Self = Self { past: false, current: false, future: false };

    pub fn and(self, other: Self) -> Self {
        Self {
            past: self.past && other.past,
            current: self.current && other.current,
            future: self.future && other.future,
        }
    }
}

/// `direct` and their sub-roles.
pub fn roles_of<'a>(model: &Model, direct: impl IntoIterator<Item = &'a str>) -> BTreeSet<String> {
    capped_roles(model, direct).into_keys().collect()
}

/// Each role that `direct` leads to, with the highest cap that any path leaves it.
fn capped_roles<'a>(model: &Model, direct: impl IntoIterator<Item = &'a str>) -> BTreeMap<String, Levels> {
    let mut found = BTreeMap::new();
    let mut open: Vec<_> = direct.into_iter().map(|name| (name.to_owned(), Levels::uniform(Level::Delete))).collect();
    while let Some((name, cap)) = open.pop() {
        let role = model.roles.get(&name);
        let known = found.get(&name).copied();
        let cap = role.map_or(cap, |role| cap.capped(Levels::of(role))).joined(known.unwrap_or_default());
        if known != Some(cap) {
            open.extend(role.into_iter().flat_map(|role| &role.sub_roles).map(|sub| (sub.value.clone(), cap)));
            found.insert(name, cap);
        }
    }
    found
}

/// Each privilege that `direct` leads to, with its cap.
pub fn privileges_of<'a>(model: &Model, direct: impl IntoIterator<Item = &'a str>) -> BTreeMap<String, Levels> {
    let mut found = BTreeMap::<_, Levels>::new();
    for (name, cap) in capped_roles(model, direct) {
        let Some(role) = model.roles.get(&name) else { continue };
        let duties = role.duties.iter().filter_map(|duty| model.duties.get(&duty.value));
        for privilege in role.privileges.iter().chain(duties.flat_map(|duty| &duty.privileges)) {
            let known = found.entry(privilege.value.clone()).or_default();
            *known = known.joined(cap);
        }
    }
    found
}
