//! A model and a catalog to [`Rights`]: what one user may do in one context. Nothing here does I/O.

mod chain;
mod command;
mod denial;
mod entry_points;
mod keys;
mod levels;
mod needs;
mod properties;
mod restrictions;
mod rights;
mod roster;
mod rules;
mod standing;
mod system;
mod trim;

pub use chain::{Constraint, Link, Step};
pub use command::Command;
pub use denial::Denial;
pub use entry_points::{EntryPoints, Opened};
pub use keys::Keys;
pub(crate) use levels::Levels;
pub use levels::Periods;
pub use needs::{Needs, table_named};
pub(crate) use properties::Properties;
pub use restrictions::{Condition, Restrictions, Test};
pub use rights::{Identity, Rights};
pub use roster::Roster;
pub(crate) use rules::no_such_table;
pub use rules::{Rules, Subject};
pub use standing::roles_of;
pub(crate) use standing::{Standing, brings, reach};
pub use system::is_readable_catalog;
pub use trim::Trim;
