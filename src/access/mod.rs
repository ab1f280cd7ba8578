//! A model and a catalog to [`Rights`]: what one user may do in one context. Nothing here does I/O.

mod chain;
mod entry_points;
mod grants;
mod keys;
mod needs;
mod restrictions;
mod rights;
mod roster;
mod rules;
mod system;

pub use chain::{Constraint, Link, Step};
pub use entry_points::{EntryPoints, Opened};
pub use grants::{Periods, roles_of};
pub use keys::Keys;
pub use needs::{Needs, table_named};
pub use restrictions::{Command, Condition, Denial, Restrictions, Test, Trim};
pub use rights::{Identity, Rights};
pub use roster::Roster;
pub use rules::{Rules, Subject};
pub use system::is_readable_catalog;
