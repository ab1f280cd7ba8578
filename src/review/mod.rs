//! A model and a catalog to findings for an administrator. Nothing here does I/O.

pub mod access;
mod advice;
mod children;
pub mod diff;
pub mod expectation;
pub(crate) mod found;
mod holding;
pub mod licenses;
mod listing;
mod outline;
pub mod report;
mod survey;
pub mod why;

pub use advice::{Advice, MISSING_GRANT, advise};
pub use holding::Holding;
pub use listing::{Format, Listing, one_line, render};
pub use survey::Survey;
