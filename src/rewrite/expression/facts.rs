//! What the walk knows of an expression: its type, what it reads, whether it can fail, and when it is evaluated.

use crate::catalog::{Oid, Volatility};
use crate::rewrite::scope::Read;

#[derive(Clone, Default)]
pub struct Facts {
    pub type_oid: Oid,
    /// The types of a row constructor's fields.
    pub fields: Vec<Oid>,
    pub reads: Vec<Read>,
    /// It is a column, with nothing done to it.
    pub is_column: bool,
    /// It can fail on some value, or has an effect.
    pub risky: bool,
    pub varies: Varies,
    /// It has a sub-select or a volatile function, which only run once a row asks for them.
    pub lazy: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Varies {
    /// The planner replaces it with its value.
    #[default]
    Never,
    /// The planner can work it out for an estimate.
    PerStatement,
    /// It is the same for every row, but may only be worked out when the first row asks for it.
    PerExecution,
    PerRow,
}

impl Facts {
    pub fn of(type_oid: Oid, varies: Varies) -> Self {
        Self { type_oid, varies, ..Default::default() }
    }

    /// An expression of type `type_oid` that is made of `parts`.
    pub fn around<'f>(type_oid: Oid, parts: impl IntoIterator<Item = &'f Self>) -> Self {
        let mut facts = Self::of(type_oid, Varies::Never);
        for part in parts {
            facts.reads.extend(&part.reads);
            facts.risky |= part.risky;
            facts.lazy |= part.lazy;
            facts.varies = facts.varies.max(part.varies);
        }
        facts.reads.sort_unstable();
        facts.reads.dedup();
        facts
    }

    pub fn is_per_row(&self) -> bool {
        self.varies == Varies::PerRow
    }

    pub fn is_tainted(&self) -> bool {
        self.reads.iter().any(|read| read.tainted)
    }

    /// For a place where a row is compared as one value, which fails if its fields' types differ from the other's.
    pub(super) fn whole(self) -> Self {
        Self { fields: Vec::new(), ..self }
    }

    pub(super) fn unplanned(self) -> Self {
        Self { varies: self.varies.max(Varies::PerExecution), ..self }
    }

    pub(super) fn through(mut self, volatility: Volatility) -> Self {
        self.lazy |= volatility == Volatility::Volatile;
        self.varies = self.varies.max(match volatility {
            Volatility::Immutable => Varies::Never,
            Volatility::Stable => Varies::PerStatement,
            Volatility::Volatile => Varies::PerRow,
        });
        self
    }
}
