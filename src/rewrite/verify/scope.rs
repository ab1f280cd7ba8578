//! The entries of FROM that a name can mean.
//!
//! In a statement that protects something, no entry has the name of one around it. So `a.b` is a column of the one
//! entry called `a`, or else an error, and PostgreSQL's rules for what is in sight do not matter.

use std::collections::HashMap;
use std::rc::Rc;

use crate::access::Condition;
use crate::catalog::Relation;
use crate::rewrite::rule::Rule;
use crate::rewrite::safe::Value;

#[derive(Default)]
pub struct Scope<'a> {
    /// Those of all levels, outermost first.
    pub entries: Vec<Entry<'a>>,
    /// The positions of the entries that have each name.
    positions: HashMap<String, Vec<usize>>,
    pub with_queries: Vec<(String, Columns)>,
    /// The shapes of the rules' texts on these entries, each with its entry's position and whether it is a mask.
    trusted: HashMap<Vec<u8>, (usize, bool)>,
    /// The length of the longest.
    pub longest: usize,
}

#[derive(Default)]
pub struct Entry<'a> {
    pub name: String,
    pub columns: Columns,
    pub table: Option<Table<'a>>,
    /// It is a sub-select into which the planner moves nothing.
    pub is_fenced: bool,
    /// It is a sub-select with nothing but a select list.
    pub is_projection: bool,
    /// Its level has no other, so its columns are in sight everywhere there, and hide those of outer levels.
    pub is_sole: bool,
    /// All of it is of the safe class.
    pub is_safe: bool,
    /// It has hidden rows that no fence has stopped yet.
    pub is_exposed: bool,
    /// The shapes that it has added to `trusted`.
    pub shapes: Vec<Vec<u8>>,
}

pub struct Table<'a> {
    pub relation: &'a Relation,
    pub filters: Vec<Filter<'a>>,
    /// The names of its denied fields.
    pub denied: Vec<&'a str>,
    /// It is a trusted view, and the rows that it leaves out are hidden.
    pub is_sealed: bool,
    pub is_sampled: bool,
    /// Its rows are locked or written.
    pub is_locked: bool,
    pub is_target: bool,
    /// It is at a level that locks or writes, where a join implies nothing.
    pub is_guarded: bool,
}

/// A predicate on one entry.
pub struct Filter<'a> {
    /// `None` for the test that a trusted view shows the row.
    pub condition: Option<Condition<'a>>,
    pub rule: Rc<Rule<'a>>,
    /// For each of the rule's two forms, the shapes of the parts of its AND.
    pub forms: [Vec<Vec<u8>>; 2],
}

#[derive(Clone, Default)]
pub struct Columns {
    pub known: Vec<Column>,
    /// If there are more, whether any of those tells.
    pub rest: Option<bool>,
}

#[derive(Clone, Default)]
pub struct Column {
    pub name: String,
    /// Set if it is a safe operand.
    pub value: Option<Value>,
    /// The planner may find the statistics of a filtered table behind it.
    pub tells: bool,
}

impl Columns {
    pub fn unknown(tells: bool) -> Self {
        Self { known: Vec::new(), rest: Some(tells) }
    }

    pub fn tell(&self) -> bool {
        self.rest == Some(true) || self.known.iter().any(|column| column.tells)
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Column> {
        self.known.iter_mut()
    }

    pub fn renamed(mut self, aliases: &[&str]) -> Self {
        if self.rest.is_some() {
            return Self::unknown(self.tell());
        }
        self.known.iter_mut().zip(aliases).for_each(|(column, alias)| column.name = (*alias).into());
        self
    }

    pub fn find(&self, name: &str) -> Option<&Column> {
        self.known.iter().find(|column| column.name == name)
    }
}

impl Entry<'_> {
    pub fn is_filtered(&self) -> bool {
        self.table.as_ref().is_some_and(|table| table.is_sealed || !table.filters.is_empty())
    }

    pub fn denied(&self) -> &[&str] {
        self.table.as_ref().map_or(&[], |table| &table.denied)
    }
}

impl<'a> Scope<'a> {
    /// `rules` are the shapes of texts on the entry, each with whether it is a mask. Returns whether its name was free.
    pub fn push(&mut self, mut entry: Entry<'a>, rules: Vec<(Vec<u8>, bool)>) -> bool {
        let position = self.entries.len();
        for (shape, is_mask) in rules {
            self.longest = self.longest.max(shape.len());
            if !self.trusted.contains_key(&shape) {
                self.trusted.insert(shape.clone(), (position, is_mask));
                entry.shapes.push(shape);
            }
        }
        let namesakes = self.positions.entry(entry.name.clone()).or_default();
        namesakes.push(position);
        self.entries.push(entry);
        namesakes.len() == 1
    }

    /// Forgets the entries from `first` on.
    pub fn truncate(&mut self, first: usize) {
        for entry in self.entries.drain(first..) {
            self.positions.get_mut(&entry.name).map(Vec::pop);
            entry.shapes.iter().for_each(|shape| _ = self.trusted.remove(shape));
        }
        self.longest = if self.trusted.is_empty() { 0 } else { self.longest };
    }

    pub fn find(&self, name: &str) -> Option<(usize, &Entry<'a>)> {
        let position = *self.positions.get(name)?.last()?;
        Some((position, self.entries.get(position)?))
    }

    /// If it is the shape of a rule's text, or of a part of its AND, whether that is a mask.
    pub fn trusts(&self, shape: &[u8]) -> Option<bool> {
        self.trusted.get(shape).map(|(_, is_mask)| *is_mask)
    }

    pub fn from(&self, first: usize) -> impl Iterator<Item = (usize, &Entry<'a>)> + Clone {
        self.entries.iter().enumerate().skip(first)
    }
}
