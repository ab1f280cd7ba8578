//! Row and field security for PostgreSQL, as a proxy. `docs/architecture.md` has the map of this code.

pub mod access;
pub mod auth;
pub mod catalog;
pub mod cli;
pub mod import;
pub mod policy;
pub mod review;
pub mod rewrite;
pub mod server;
pub mod session;
pub mod sql;
pub mod wire;
