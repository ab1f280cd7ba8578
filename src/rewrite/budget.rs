//! Bounds on the work that one statement can cause.

use std::cell::Cell;

use super::{Refusable, Refusal};

/// How deep expressions, sub-selects and joins may nest.
const MAX_DEPTH: usize = 2000;

/// Bounds the SQL that a short statement can grow into.
const MAX_EXPANSIONS: usize = 50_000;
/// So many columns or constants take the room of one predicate.
pub const VALUES_PER_EXPANSION: usize = 32;

#[derive(Default)]
pub struct Budget {
    depth: Cell<usize>,
    expansions: Cell<usize>,
}

/// One level of nesting, for as long as it lives.
pub struct Depth<'b>(&'b Budget);

impl Budget {
    pub fn descend(&self) -> Refusable<Depth<'_>> {
        if self.depth.get() >= MAX_DEPTH {
            return Err(too_deep());
        }
        self.depth.update(|depth| depth + 1);
        Ok(Depth(self))
    }

    /// Counts predicates, definitions or entries of FROM.
    pub fn expand(&self, count: usize) -> Refusable<()> {
        self.expansions.update(|spent| spent.saturating_add(count));
        if self.spent() > MAX_EXPANSIONS {
            let message = format!("the statement needs more than {MAX_EXPANSIONS} tables, predicates and definitions");
            return Err(Refusal::new("54001", message).hint("Split it into several statements."));
        }
        Ok(())
    }

    pub fn spent(&self) -> usize {
        self.expansions.get()
    }
}

impl Drop for Depth<'_> {
    fn drop(&mut self) {
        self.0.depth.update(|depth| depth - 1);
    }
}

pub fn too_deep() -> Refusal {
    Refusal::new("54001", format!("the statement is nested more than {MAX_DEPTH} levels deep"))
        .hint("Use a list, an array or a WITH query in place of the deepest chain.")
}

/// PostgreSQL's own limit on a row's columns, which keeps stars from multiplying them here first.
pub fn require_width(columns: usize, what: &str) -> Refusable<()> {
    if columns > 1664 { Err(Refusal::new("54011", format!("{what} can have at most 1664 entries"))) } else { Ok(()) }
}
