//! A model and a catalog to findings for an administrator. Nothing here does I/O.

pub mod access;
mod advice;
pub mod diff;
mod holding;
pub mod licenses;
mod listing;
mod survey;
pub mod why;

pub use advice::{Advice, advise};
pub use holding::Holding;
pub use listing::{Format, Listing, render};
pub use survey::Survey;
