//! Who owns each reply that the database still owes.

use std::collections::VecDeque;
use std::sync::Arc;

use super::statements::Undo;
use crate::rewrite::{Action, Enforced};

pub struct Pending {
    pub awaits: Awaits,
    pub owner: Owner,
    /// The statement that it is about.
    pub statement: Option<Arc<Enforced>>,
    /// Its rows were only asked for to check them.
    pub hides_rows: bool,
    /// What to forget if the database fails it or skips it.
    pub undo: Option<Undo>,
}

/// The message that was sent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Awaits {
    Parse,
    Bind,
    Describe,
    Execute,
    Close,
    Sync,
    Query,
}

/// An error always goes to the client, as that of the statement at hand.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Owner {
    Client,
    /// One statement of a client's Query that has several. The proxy says when the whole is done.
    Series,
    /// The proxy reads the rows.
    Proxy,
}

pub struct Queue {
    pending: VecDeque<Pending>,
    /// How many of them can end a transaction.
    boundaries: usize,
    /// The Syncs and Queries that have been sent, and those that have been answered.
    pub batches_sent: u64,
    batches_answered: u64,
    /// The client has sent messages of the extended protocol since its last Sync.
    pub is_batch_open: bool,
    /// After an error, all up to the client's next Sync is ignored.
    pub is_skipping: bool,
    /// As in the last ReadyForQuery.
    pub status: u8,
}

impl Default for Queue {
    fn default() -> Self {
        Self {
            pending: VecDeque::new(),
            boundaries: 0,
            batches_sent: 0,
            batches_answered: 0,
            is_batch_open: false,
            is_skipping: false,
            status: b'I',
        }
    }
}

impl Pending {
    pub fn new(awaits: Awaits, owner: Owner) -> Self {
        Self { awaits, owner, statement: None, hides_rows: false, undo: None }
    }

    pub fn about(self, statement: &Arc<Enforced>) -> Self {
        Self { statement: Some(statement.clone()), ..self }
    }

    pub fn ends_batch(&self) -> bool {
        matches!(self.awaits, Awaits::Sync | Awaits::Query)
    }

    fn is_boundary(&self) -> bool {
        let controls = |statement: &Arc<Enforced>| matches!(statement.effects().action, Action::Transaction(_));
        self.ends_batch() || self.awaits == Awaits::Execute && self.statement.as_ref().is_some_and(controls)
    }
}

impl Queue {
    pub fn push(&mut self, pending: Pending) {
        self.boundaries += usize::from(pending.is_boundary());
        self.batches_sent += u64::from(pending.ends_batch());
        self.is_batch_open = !pending.ends_batch() && (self.is_batch_open || pending.owner == Owner::Client);
        self.pending.push_back(pending);
    }

    pub fn pop(&mut self) -> Option<Pending> {
        let pending = self.pending.pop_front()?;
        self.boundaries -= usize::from(pending.is_boundary());
        self.batches_answered += u64::from(pending.ends_batch());
        Some(pending)
    }

    pub fn head(&self) -> Option<&Pending> {
        self.pending.front()
    }

    pub fn is_empty(&self) -> bool {
        self.pending.is_empty()
    }

    /// Whether `batch` is an earlier one, of which it is not yet known how far it got.
    pub fn is_unanswered(&self, batch: u64) -> bool {
        (self.batches_answered..self.batches_sent).contains(&batch)
    }

    /// Whether the database will send all that it owes without a Flush.
    pub fn is_flushed(&self) -> bool {
        self.pending.back().is_none_or(Pending::ends_batch)
    }

    /// Whether a transaction may have ended or rolled back without the proxy knowing yet.
    pub fn awaits_outcome(&self) -> bool {
        self.boundaries > 0
    }

    /// Whether nothing is under way, and no transaction is open.
    pub fn is_at_rest(&self) -> bool {
        self.is_empty() && !self.is_batch_open && self.status == b'I'
    }

    pub fn shrink(&mut self) {
        self.pending.shrink_to(16);
    }
}
