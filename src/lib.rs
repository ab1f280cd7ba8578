//! Row and field security for PostgreSQL, as a proxy. `docs/architecture.md` has the map of this code.

pub mod access;
pub mod catalog;
pub mod policy;
pub mod sql;
