//! What the database holds under each name of a prepared statement or a portal.
//!
//! A change is made when its message is sent, so that a pipeline need not wait, and is taken back if the database fails
//! or skips the message. Were the two to differ, a statement would run without its checks or its audit record.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::rewrite::{Enforced, Prepared};

#[derive(Default)]
pub struct Names {
    pub statements: BTreeMap<String, Statement>,
    /// It can keep one that the database has dropped, until the transaction ends or a cursor takes the name.
    pub portals: BTreeMap<String, Portal>,
    /// Whether the database may hold a portal that SQL can name.
    pub has_named_portals: bool,
}

#[derive(Clone)]
pub struct Statement {
    pub source: Prepared,
    /// What the database holds under its name, unless `is_lost`.
    pub enforced: Arc<Enforced>,
    pub is_lost: bool,
    /// Of the environment that it was rewritten for.
    pub digest: Option<u128>,
    /// The batch that prepared it. Until that is answered, the database may never have seen it.
    pub batch: u64,
}

#[derive(Clone)]
pub struct Portal {
    pub statement: Arc<Enforced>,
    /// The batch that bound it.
    pub batch: u64,
    /// It has run, and the proxy must say that it cannot run again. The database takes a checked write for one with
    /// RETURNING, which can be asked for more rows.
    pub is_done: bool,
}

/// A name, and what it stood for before a message changed that.
pub enum Undo {
    Statement(String, Option<Box<Statement>>),
    Portal(String, Option<Portal>),
}

impl Names {
    pub fn bind(&mut self, name: &str, portal: Portal) -> Undo {
        self.has_named_portals |= !name.is_empty();
        Undo::Portal(name.into(), self.portals.insert(name.into(), portal))
    }

    pub fn finish(&mut self, name: &str) -> Undo {
        let before = self.portals.get(name).cloned();
        self.portals.get_mut(name).into_iter().for_each(|portal| portal.is_done = true);
        Undo::Portal(name.into(), before)
    }

    pub fn close_statement(&mut self, name: &str) -> Undo {
        let (own_name, closed) = self.statements.remove_entry(name).unzip();
        Undo::Statement(own_name.unwrap_or_else(|| name.into()), closed.map(Box::new))
    }

    pub fn close_portal(&mut self, name: &str) -> Undo {
        let (own_name, closed) = self.portals.remove_entry(name).unzip();
        Undo::Portal(own_name.unwrap_or_else(|| name.into()), closed)
    }

    pub fn forget_portals(&mut self) {
        // Unlike `clear`, this keeps the map's one node for the next statement.
        while self.portals.pop_first().is_some() {}
        self.has_named_portals = false;
    }

    /// Takes back the `failed` changes. Where one of the `later` ones has replaced the result, that one inherits what
    /// to go back to.
    pub fn undo<'u>(&mut self, failed: Vec<Undo>, later: impl Iterator<Item = &'u mut Undo>) {
        let (mut statements, mut portals) = (BTreeMap::new(), BTreeMap::new());
        for undo in failed.into_iter().rev() {
            match undo {
                Undo::Statement(name, before) => drop(statements.insert(name, before)),
                Undo::Portal(name, before) => drop(portals.insert(name, before)),
            }
        }
        for undo in later {
            match undo {
                Undo::Statement(name, before) => statements.remove(name).into_iter().for_each(|it| *before = it),
                Undo::Portal(name, before) => portals.remove(name).into_iter().for_each(|it| *before = it),
            }
        }
        statements.into_iter().for_each(|(name, before)| restore(&mut self.statements, name, before.map(|it| *it)));
        portals.into_iter().for_each(|(name, before)| restore(&mut self.portals, name, before));
    }
}

fn restore<T>(map: &mut BTreeMap<String, T>, name: String, before: Option<T>) {
    match before {
        Some(before) => drop(map.insert(name, before)),
        None => drop(map.remove(&name)),
    }
}
