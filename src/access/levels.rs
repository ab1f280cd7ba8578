//! A level for each period: past, current and future rows.

use crate::policy::{Level, Role};

/// A level for each of past, current and future rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Levels(pub [Level; 3]);

/// Which rows of a valid-time table are meant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Periods {
    pub past: bool,
    pub current: bool,
    pub future: bool,
}

impl Levels {
    pub const UNCAPPED: Self = Self([Level::Delete; 3]);

    pub fn uniform(level: Level) -> Self {
        Self([level; 3])
    }

    pub fn of(role: &Role) -> Self {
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

    pub(crate) fn or(self, other: Self) -> Self {
        Self {
            past: self.past || other.past,
            current: self.current || other.current,
            future: self.future || other.future,
        }
    }

    pub(crate) fn count(self) -> usize {
        [self.past, self.current, self.future].into_iter().filter(|&is_meant| is_meant).count()
    }

    pub fn and(self, other: Self) -> Self {
        Self {
            past: self.past && other.past,
            current: self.current && other.current,
            future: self.future && other.future,
        }
    }
}
