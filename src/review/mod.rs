//! A model and a catalog to findings for an administrator.

mod advice;

pub use advice::advise;
