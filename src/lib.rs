//! Row and field security for PostgreSQL, as a proxy. `docs/architecture.md` has the map of this code.

pub mod policy;
pub mod sql;
