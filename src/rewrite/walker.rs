//! The state of one walk over a statement. The other files of this folder each add the steps for one concern.

use std::collections::{BTreeSet, HashMap};

use super::function::{BodyRule, Reach};
use super::scope::{Level, Read, Source};
use super::{Effects, Environment, Refusal};
use crate::access::Rights;
use crate::catalog::{Catalog, Oid, SearchPath};
use crate::sql::Node;

pub type Walk<T> = Result<T, Refusal>;

/// How deep expressions, sub-selects and joins may nest.
const MAX_DEPTH: usize = 2000;

/// Bounds the SQL that a short statement can grow into.
const MAX_EXPANSIONS: usize = 50_000;
/// So many columns or constants take the room of one predicate.
pub const VALUES_PER_EXPANSION: usize = 32;

/// Set in the location of a constant that the client wrote, which the cache may then replace with another.
pub const CLIENT_LITERAL: usize = 1 << 30;

/// Who wrote the SQL that is being walked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    Client,
    /// Filtered and checked as the client's own, but its names do not follow the client's `search_path`.
    View,
    /// Neither filtered nor checked.
    PolicyFile,
    /// A function's body, which is only inspected, since the database runs its own copy.
    Body(BodyRule),
}

pub struct Walker<'a> {
    pub environment: &'a Environment,
    pub rights: &'a Rights,
    pub catalog: &'a Catalog,
    pub origin: Origin,
    /// What names mean in the SQL that is being walked.
    pub path: SearchPath,
    pub parameters: Vec<Oid>,
    /// The system columns that the statement, or the view at hand, may name.
    pub system_columns: Vec<&'static str>,

    pub levels: Vec<Level<'a>>,
    pub sources: Vec<Source>,
    /// The columns read so far, for telling which outer ones a sub-select reads.
    pub reads: Vec<Read>,
    /// Aliases that inserted SQL must not take, because it refers to the outer tables that have them.
    pub reserved: Vec<String>,

    /// Hidden rows must not leave their table's scan, because something might fail on them further up.
    pub careful: bool,
    /// In a careful walk, what [`Tally::restricted`] comes to for the whole statement.
    pub restricted_in_all: usize,
    /// The tables that need a fence. A careful walk knows them in time to keep their keys and their row types.
    pub fenced_tables: BTreeSet<(Oid, i32)>,
    /// What is walked now runs after the statement's last join, so on visible rows only.
    pub late: bool,
    pub tally: Tally,

    /// The SQL is for a person, and must work in any connection.
    pub for_display: bool,
    /// Errors point into SQL of the policy files, which then is the statement.
    pub probing: bool,
    pub effects: Effects,
    pub policies: BTreeSet<String>,
    /// The `PerSession` constructs that the statement uses.
    pub constructs: BTreeSet<String>,
    /// The construct whose values were last put into the statement, and the query that holds them.
    pub inlined: Option<(String, Node)>,
    /// The locations of literals whose values decided something.
    pub inspected: Vec<usize>,
    pub verdicts: HashMap<(Oid, BodyRule), Walk<Reach>>,
    pub reach: Reach,
    /// The functions and views that are being inspected, outermost first.
    pub entered: Vec<Oid>,

    prefix: String,
    pub aliases: usize,
    depth: usize,
    pub expansions: usize,
}

/// Counts whose change over a part of the tree says something about that part.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    /// Expressions that can fail or have an effect.
    pub hazards: usize,
    /// One of them might run before some table's predicate.
    pub early: bool,
    /// Relations of which something is hidden.
    pub restricted: usize,
    pub sublinks: usize,
    pub volatile: usize,
}

impl<'a> Walker<'a> {
    pub fn new(environment: &'a Environment, prefix: String) -> Self {
        Self {
            environment,
            rights: &environment.rights,
            catalog: &environment.rights.rules.catalog,
            origin: Origin::Client,
            path: environment.path.clone(),
            parameters: Vec::new(),
            levels: Vec::new(),
            sources: Vec::new(),
            reads: Vec::new(),
            reserved: Vec::new(),
            careful: false,
            restricted_in_all: 0,
            fenced_tables: BTreeSet::new(),
            late: false,
            tally: Tally::default(),
            for_display: false,
            probing: false,
            effects: Effects::default(),
            policies: BTreeSet::new(),
            constructs: BTreeSet::new(),
            inlined: None,
            system_columns: Vec::new(),
            inspected: Vec::new(),
            verdicts: HashMap::new(),
            reach: Reach::None,
            entered: Vec::new(),
            prefix,
            aliases: 0,
            depth: 0,
            expansions: 0,
        }
    }

    /// An alias that no name of the client's can be.
    pub fn fresh_alias(&mut self) -> String {
        self.aliases += 1;
        format!("{}{}", self.prefix, self.aliases)
    }

    /// Whether nothing in the SQL at hand is filtered or checked.
    pub fn is_trusted(&self) -> bool {
        self.origin == Origin::PolicyFile || self.rights.is_administrator()
    }

    /// Whether the SQL at hand is an administrator's own, whose names stay as they are.
    pub fn is_verbatim(&self) -> bool {
        self.origin == Origin::Client && self.rights.is_administrator()
    }

    pub fn nested<T>(&mut self, walk: impl FnOnce(&mut Self) -> Walk<T>) -> Walk<T> {
        if self.depth >= MAX_DEPTH {
            return Err(too_deep());
        }
        self.depth += 1;
        let result = walk(self);
        self.depth -= 1;
        result
    }

    /// Counts a predicate, a definition or an entry of FROM.
    pub fn expand(&mut self) -> Walk<()> {
        self.expand_by(1)
    }

    pub fn expand_by(&mut self, count: usize) -> Walk<()> {
        self.expansions += count;
        if self.expansions > MAX_EXPANSIONS {
            let message = format!("the statement needs more than {MAX_EXPANSIONS} tables, predicates and definitions");
            return Err(Refusal::new("54001", message).hint("Split it into several statements."));
        }
        Ok(())
    }

    /// Walks SQL of another origin, which sees none of the names around it.
    pub fn within<T>(&mut self, origin: Origin, walk: impl FnOnce(&mut Self) -> Walk<T>) -> Walk<T> {
        let outer = (
            std::mem::replace(&mut self.origin, origin),
            std::mem::replace(&mut self.path, SearchPath::of_policies()),
            std::mem::take(&mut self.levels),
            std::mem::take(&mut self.parameters),
            std::mem::take(&mut self.reads),
        );
        let (late, reserved, probing) = (self.late, self.reserved.len(), self.probing);
        self.probing &= outer.0 == Origin::Client;
        let result = self.nested(walk).map_err(|refusal| if self.probing { refusal } else { refusal.nowhere() });
        (self.origin, self.path, self.levels, self.parameters, self.reads) = outer;
        (self.late, self.probing) = (late, probing);
        self.reserved.truncate(reserved);
        result
    }

    pub fn with_late<T>(&mut self, late: bool, walk: impl FnOnce(&mut Self) -> Walk<T>) -> Walk<T> {
        let outer = std::mem::replace(&mut self.late, late);
        let result = walk(self);
        self.late = outer;
        result
    }

    pub fn note_hazard(&mut self) {
        self.tally.hazards += 1;
        self.tally.early |= !self.late;
    }
}

pub fn too_deep() -> Refusal {
    Refusal::new("54001", format!("the statement is nested more than {MAX_DEPTH} levels deep"))
        .hint("Use a list, an array or a WITH query in place of the deepest chain.")
}

/// PostgreSQL's own limit on a row's columns, which keeps stars from multiplying them here first.
pub fn require_width(columns: usize, what: &str) -> Walk<()> {
    if columns > 1664 { Err(Refusal::new("54011", format!("{what} can have at most 1664 entries"))) } else { Ok(()) }
}
