//! INSERT, UPDATE, DELETE and MERGE: a write finds only permitted rows, and leaves only permitted rows.

mod check;
mod insert;
mod merge;
mod rules;
mod target;
mod update;

pub use update::entries;

use super::Refusal;
use super::scope::Output;
use super::walker::{Walk, Walker};
use crate::sql::{Kind, Node};

#[derive(Default)]
pub struct Written {
    pub output: Output,
    /// The client wrote no RETURNING, and the one that it has now only checks the rows.
    pub only_checks: bool,
}

impl Walker<'_> {
    pub fn write(&mut self, statement: &mut Node) -> Walk<Written> {
        let (mut written, _) = self.in_level(|walker| {
            walker.with_late(false, |walker| match &mut statement.node {
                Some(Kind::InsertStmt(insert)) => walker.insert(insert),
                Some(Kind::UpdateStmt(update)) => walker.update(update),
                Some(Kind::DeleteStmt(delete)) => walker.delete(delete),
                Some(Kind::MergeStmt(merge)) => walker.merge(merge),
                _ => Err(Refusal::not_understood("write")),
            })
        })?;
        // The rows are stored before anything reads them. But from PostgreSQL 17 the planner follows RETURNING back to
        // the table's statistics, and tries a condition on the commonest values, hidden ones too.
        let shows_statistics = self.catalog.server.version >= 170_000;
        written
            .output
            .all_mut()
            .for_each(|column| (column.tainted, column.fallible) = (column.tainted && shows_statistics, false));
        Ok(written)
    }
}
