//! Who owns each reply that the database still owes.

use std::collections::VecDeque;
use std::sync::Arc;

use super::names::Undo;
use crate::rewrite::{Action, Enforced, Transaction, Witness};

/// A pending reply keeps its client's text, which can be far longer than what went upstream, so back-pressure alone
/// does not bound the queue.
const MAX_BACKLOG_BYTES: usize = 4 << 20;
/// What a message counts for besides its own bytes.
const ENTRY_BYTES: usize = 512;

pub struct Pending {
    pub awaits: Awaits,
    pub owner: Owner,
    /// The statement that it is about.
    pub statement: Option<Arc<Enforced>>,
    /// Its rows were only asked for to check them.
    pub hides_rows: bool,
    /// The client has not sent it, and hears of it only if it fails.
    pub is_silent: bool,
    /// The table that its columns must come from.
    pub witness: Option<Witness>,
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
    /// Of the client's messages since there were none.
    backlog_bytes: usize,
    /// The Syncs and Queries that have been sent, and those that have been answered.
    pub batches_sent: u64,
    pub batches_answered: u64,
    /// The client has sent messages of the extended protocol since its last Sync. A Close does not count: it starts no
    /// transaction, and DISCARD ALL would fail after a statement of the proxy's in the same batch.
    pub is_batch_open: bool,
    /// After an error, all up to the client's next Sync is ignored.
    pub is_skipping: bool,
    /// As in the last ReadyForQuery, or after a later statement that controls the transaction.
    pub status: u8,
}

impl Default for Queue {
    fn default() -> Self {
        Self {
            pending: VecDeque::new(),
            boundaries: 0,
            backlog_bytes: 0,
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
        Self { awaits, owner, statement: None, hides_rows: false, is_silent: false, witness: None, undo: None }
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
        let opens_batch = pending.owner == Owner::Client && pending.awaits != Awaits::Close;
        self.is_batch_open = !pending.ends_batch() && (self.is_batch_open || opens_batch);
        self.pending.push_back(pending);
    }

    pub fn pop(&mut self) -> Option<Pending> {
        let pending = self.pending.pop_front()?;
        self.boundaries -= usize::from(pending.is_boundary());
        self.batches_answered += u64::from(pending.ends_batch());
        Some(pending)
    }

    /// Counts a client's message. Returns whether all replies must come before it is handled.
    pub fn is_overloaded_by(&mut self, size: usize) -> bool {
        let earlier = if self.pending.is_empty() { 0 } else { self.backlog_bytes };
        let is_overloaded = earlier > MAX_BACKLOG_BYTES;
        self.backlog_bytes = if is_overloaded { 0 } else { earlier } + size + ENTRY_BYTES;
        is_overloaded
    }

    /// Removes what the database ignores after an error: all up to the next Sync, a Query too.
    pub fn skip_batch(&mut self) -> Vec<Undo> {
        // A Parse that fails has ended the unnamed statement all the same.
        if let Some(Pending { awaits: Awaits::Parse, undo: Some(Undo::Statement(name, before)), .. }) =
            self.pending.front_mut()
            && name.is_empty()
        {
            *before = None;
        }
        let mut undone = Vec::new();
        while self.head().is_some_and(|head| head.awaits != Awaits::Sync) {
            undone.extend(self.pop().and_then(|skipped| skipped.undo));
        }
        self.is_skipping |= self.is_empty();
        undone
    }

    pub fn undos(&mut self) -> impl Iterator<Item = &mut Undo> {
        self.pending.iter_mut().filter_map(|pending| pending.undo.as_mut())
    }

    /// Inside a batch, no ReadyForQuery tells what `control` has done.
    pub fn note_control(&mut self, control: Transaction) {
        self.status = if control == (Transaction::End { chain: false }) { b'I' } else { b'T' };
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

    /// Whether the transaction has failed, so that the next statement can only end it, or fail too.
    pub fn is_aborted(&self) -> bool {
        self.is_empty() && self.status == b'E'
    }

    pub fn shrink(&mut self) {
        self.pending.shrink_to(16);
    }
}
