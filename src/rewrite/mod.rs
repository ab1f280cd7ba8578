//! A statement and a user's rights to [`Enforced`] SQL, or to a [`Refusal`]. Nothing here does I/O.
//!
//! A query goes through `bind`, `restrict` and `contain`, is spelled and printed, and must then pass `verify`.
//! `docs/security.md` has the rule that they keep.

mod abridge;
mod anchor;
mod attribute;
mod bind;
mod blank;
mod budget;
mod cache;
mod command;
mod connections;
mod construct;
mod contain;
mod copy;
mod dispatch;
mod enforced;
mod environment;
mod existing;
mod generate;
mod pipeline;
mod privilege;
mod probe;
mod refusal;
mod restrict;
mod rule;
mod safe;
mod setting;
mod spell;
mod statement;
mod supply;
mod template;
mod temporary;
mod tokens;
mod verdict;
mod verify;

pub(crate) use anchor::{SCHEMA_CHANGED, Witness, schema_changed};
pub(crate) use attribute::Question;
pub use cache::{Cache, Recent};
pub(crate) use connections::Connections;
pub use construct::{Fill, FillPlan, Fills};
pub use enforced::{Action, Effects, Enforced, Prepared, Staging, Transaction};
pub(crate) use environment::Particulars;
pub use environment::{Environment, Settings};
pub use generate::{Shown, predicate_text, show};
pub(crate) use probe::needs_child;
pub use probe::{Probe, assignment_query, audit_functions, predicate_of_files, probes};
use refusal::Refusable;
pub use refusal::{Failure, Refusal};
pub(crate) use setting::{FIXED_SETTINGS, attribute_in, is_open_to_all, role, setting_of, token};
pub use setting::{Setting, Touched, check_setting};
pub use statement::{Request, rewrite, split};
pub use temporary::{TemporaryTable, TemporaryTables};
pub use tokens::Tokens;
pub(crate) use verdict::Trial;
pub use verdict::verdict_query;
