//! A statement and a user's rights to [`Enforced`] SQL, or to a [`Refusal`]. Nothing here does I/O.
//!
//! `docs/security.md` says what each device in here defends against.

mod abridge;
mod cache;
mod construct;
mod copy;
mod dispatch;
mod enforced;
mod environment;
mod expression;
mod function;
mod generate;
mod guard;
mod look_up;
mod membership;
mod predicate;
mod probe;
mod query;
mod refusal;
mod scope;
mod setting;
mod statement;
mod template;
mod temporary;
mod tokens;
mod verdict;
mod walker;
mod write;

pub use cache::{Cache, Recent};
pub use construct::{Fill, FillPlan, Fills};
pub use enforced::{Action, Effects, Enforced, Prepared, Staging, Transaction};
pub use environment::{Environment, Settings};
pub use generate::{Shown, predicate_text, show};
pub use probe::{Probe, assignment_query, audit_functions, predicate_of_files, probes};
pub use refusal::{Failure, Refusal};
pub use setting::{Setting, Touched, check_setting};
pub use statement::{Request, rewrite, split};
pub use temporary::{TemporaryTable, TemporaryTables};
pub use tokens::Tokens;
pub use verdict::verdict_query;
