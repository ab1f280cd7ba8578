//! Answers for tools that ask what the user may do: the `has_*_privilege` functions and `information_schema`.
//!
//! PostgreSQL would answer for the service account. Its answer stays in the SQL, with its errors and NULLs, and is
//! narrowed by a look-up in a constant that holds the user's rights. What results is bound and verified like any SQL of
//! the client's. Nothing is enforced here.

mod call;
mod holdings;
mod information_schema;
mod lookup;

pub(super) use call::answer;
pub(super) use holdings::Holdings;
pub(super) use information_schema::narrowed;
