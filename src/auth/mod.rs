//! Credentials to a user.

mod scram;

pub use scram::{log_in, new_verifier};
