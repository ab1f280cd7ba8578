//! Tests of the `xds` binary from outside, as a client and an operator meet it, against a real PostgreSQL.
//!
//! They are one binary so that they link once and share one cluster. `stage` is what they stand on.

// A panic is how a test fails.
#![allow(clippy::expect_used, clippy::indexing_slicing, clippy::panic, clippy::string_slice, clippy::unwrap_used)]

mod bad_input;
mod cache;
mod cases;
mod clients;
mod commands;
mod concurrent_writes;
mod constructs;
mod demo;
mod differential;
mod encodings;
mod exchanges;
mod generateonly;
mod governance;
mod import;
mod init;
mod interference;
mod login;
mod logins;
mod long_lists;
mod manual;
mod native_security;
mod nothing_to_create;
mod operation;
mod own_connections;
mod reload;
mod report;
mod review;
mod role_assignments;
mod scenarios;
mod schema_changes;
mod sequences;
mod snapshots;
mod soak;
mod stage;
mod stress;
mod user_switching;
