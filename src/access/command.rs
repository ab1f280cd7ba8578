//! The four commands, with the grant that each needs and the policies that govern it.

use crate::policy::{AosAuthorization, Level, Operation};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    Select,
    Insert,
    Update,
    Delete,
}

impl Command {
    pub const ALL: [Self; 4] = [Self::Select, Self::Insert, Self::Update, Self::Delete];
    pub(crate) const WRITES: [Self; 3] = [Self::Insert, Self::Update, Self::Delete];

    pub fn level(self) -> Level {
        match self {
            Self::Select => Level::Read,
            Self::Update => Level::Update,
            Self::Insert => Level::Create,
            Self::Delete => Level::Delete,
        }
    }

    pub fn needs_grant(self, authorization: AosAuthorization) -> bool {
        match authorization {
            AosAuthorization::None => false,
            AosAuthorization::CreateDelete => matches!(self, Self::Insert | Self::Delete),
            AosAuthorization::UpdateDelete => matches!(self, Self::Update | Self::Delete),
            AosAuthorization::CreateUpdateDelete => self != Self::Select,
            AosAuthorization::CreateReadUpdateDelete => true,
        }
    }

    /// Whether it may run on a table with this `authorization`, for a user who is `granted` this level on it.
    pub(crate) fn is_allowed(self, authorization: AosAuthorization, granted: Level) -> bool {
        !self.needs_grant(authorization) || granted >= self.level()
    }

    /// Whether an INSTEAD OF trigger of `view` carries it out.
    pub(crate) fn is_left_to_trigger(self, view: &crate::catalog::Relation) -> bool {
        let bit = match self {
            Self::Insert => 4,
            Self::Delete => 8,
            Self::Select | Self::Update => 16,
        };
        view.instead_of & bit != 0
    }

    pub fn is_in(self, operation: Operation) -> bool {
        match operation {
            Operation::Select => self == Self::Select,
            Operation::Insert => self == Self::Insert,
            Operation::Update => self == Self::Update,
            Operation::Delete => self == Self::Delete,
            Operation::InsertUpdateDelete => self != Self::Select,
            Operation::AllOperations => true,
        }
    }
}
