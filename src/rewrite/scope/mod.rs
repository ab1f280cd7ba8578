//! The names that are in scope at each point of a statement, as PostgreSQL's parse analysis has them.

mod output;
mod row;

use std::collections::BTreeSet;
use std::rc::Rc;

pub use output::{Output, OutputColumn};
pub use row::{renamed, seen_as};

use super::look_up::Equated;
use super::predicate::Predicate;
use super::walker::{Origin, Walk, Walker};
use crate::catalog::types::RECORD;
use crate::catalog::{Oid, Relation};
use crate::sql::{Node, ast, build};

/// One query level.
#[derive(Default)]
pub struct Level<'a> {
    pub items: Vec<Item<'a>>,
    /// Items before this one are out of sight, as they are in a join's ON.
    pub visible_from: usize,
    pub with_queries: Vec<WithQuery>,
    /// Its sources are those from this number on, less those of its sub-selects, which never come into its scope.
    pub first_source: usize,
    /// It has GROUP BY.
    pub groups: bool,
    /// The entry of FROM that is being walked is inside a join that has an alias.
    pub encloses: bool,
    /// The columns to which its WHERE gives a value.
    pub equated: Equated,
    /// The columns of a rule's row that are named from past an entry whose columns are not known.
    pub named_past_unknown: Vec<Rc<Column>>,
    /// What is walked is the level's only condition, and the sub-select in it runs whatever the rows hold.
    pub always_asks: bool,
    pub aggregates: bool,
    pub windows: bool,
    pub returns_sets: bool,
}

pub struct WithQuery {
    pub name: String,
    pub column_names: Vec<Node>,
    pub output: Output,
    pub has_hazards: bool,
    /// A write that has RETURNING only for its checks.
    pub returns_nothing: bool,
}

/// A name in FROM, or a join.
#[derive(Clone)]
pub struct Item<'a> {
    /// Empty if it has none.
    pub name: String,
    /// Set if it has no alias, so that `schema.table.column` finds it.
    pub relation: Option<&'a Relation>,
    /// Its name in the SQL that is forwarded.
    pub qualifier: Vec<String>,
    pub columns: Vec<Rc<Column>>,
    /// It has more columns than are known.
    pub open: bool,
    /// Its columns can be named without its name. Inside a join they cannot.
    pub columns_visible: bool,
    pub shape: Shape<'a>,
    pub row_type: Oid,
    /// What a reference to its whole row, or to a column that is not known, reads.
    pub reads: Vec<Read>,
    pub fallible: bool,
}

/// How an item of the client's statement stands in the forwarded one.
#[derive(Clone, Copy)]
pub enum Shape<'a> {
    /// As the table that it is, system columns and all.
    Table,
    Derived,
    /// A table or view that has become a sub-select with the same columns.
    Substituted(&'a Relation),
    /// Not at all: each column is an expression on this table, whose own columns must stay out of reach.
    Translated(&'a Relation),
}

#[derive(Clone)]
pub struct Column {
    pub name: String,
    pub type_oid: Oid,
    pub reads: Vec<Read>,
    /// It is an expression that can fail, and the planner may evaluate it wherever the column is used.
    pub fallible: bool,
    pub spelling: Spelling,
}

#[derive(Clone)]
pub enum Spelling {
    Qualified(Vec<String>),
    Replaced(Box<Node>),
    /// A column that a join has merged.
    Bare,
}

/// A use of a source's column.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Read {
    pub source: usize,
    /// `None` is any column.
    pub column: Option<usize>,
    /// The planner can get a hidden row's value here.
    pub tainted: bool,
}

/// An entry of FROM, with what must be done to it once its whole level has been walked.
#[derive(Default)]
pub struct Source {
    pub qualifier: Vec<String>,
    /// A table's own. For anything else they are already inside.
    pub predicates: Vec<Predicate>,
    /// A filtered table, and its place in the text.
    pub table: Option<(Oid, i32)>,
    pub tainted: bool,
    /// An outer join adds rows of NULLs to it, or it is the OLD or NEW of a write that may have none.
    pub nullable: bool,
    /// WHERE cannot name it.
    pub enclosed: bool,
    /// Its rows are locked or written.
    pub locked: bool,
    /// The statement is expected to meet one of its rows at most.
    pub is_one_row: bool,
    pub lateral: bool,
    /// The names of its columns, if all are known.
    pub names: Option<Vec<String>>,
    /// It needs a fence, and these columns must come out of it as expressions.
    pub fence: Option<BTreeSet<Option<usize>>>,
    /// Harmless conditions on it alone, for the inside of a fence.
    pub conditions: Vec<Node>,
}

impl Column {
    /// A reference that means this column whatever else is in scope.
    pub fn reference(&self) -> Node {
        match &self.spelling {
            Spelling::Qualified(qualifier) => build::column(qualifier, &self.name),
            Spelling::Replaced(expression) => (**expression).clone(),
            Spelling::Bare => build::column(&[], &self.name),
        }
    }
}

impl<'a> Item<'a> {
    /// An item that is no entry of FROM by itself.
    pub fn of_columns(name: &str, columns: Vec<Rc<Column>>) -> Self {
        let mut reads: Vec<_> =
            columns.iter().flat_map(|column| &column.reads).map(|read| Read { column: None, ..*read }).collect();
        reads.sort_unstable();
        reads.dedup();
        Self {
            name: name.into(),
            relation: None,
            qualifier: vec![name.into()],
            fallible: columns.iter().any(|column| column.fallible),
            columns,
            open: false,
            columns_visible: true,
            shape: Shape::Derived,
            row_type: RECORD,
            reads,
        }
    }

    pub fn with_qualifier(self, qualifier: Vec<String>) -> Self {
        let respell = |column: &Rc<Column>| {
            Rc::new(Column { spelling: Spelling::Qualified(qualifier.clone()), ..(**column).clone() })
        };
        Self { columns: self.columns.iter().map(respell).collect(), qualifier, ..self }
    }

    /// `value`, or NULL where an outer join or a write has no row for this item, which is a table.
    pub fn if_present(&self, value: Node) -> Node {
        build::case(vec![(build::not(build::is_null(build::column(&self.qualifier, "tableoid"))), value)], None)
    }
}

impl<'a> Walker<'a> {
    /// Walks a query level, and returns the level with the outer columns that it read.
    pub fn in_level<T>(&mut self, walk: impl FnOnce(&mut Self) -> Walk<T>) -> Walk<(T, Vec<Read>)> {
        let (first_source, first_read) = (self.sources.len(), self.reads.len());
        self.levels.push(Level { first_source, ..Default::default() });
        let result = self.nested(walk);
        self.levels.pop();
        let mut outer = self.reads.split_off(first_read);
        outer.retain(|read| read.source < first_source);
        outer.sort_unstable();
        outer.dedup();
        self.reads.extend(&outer);
        Ok((result?, outer))
    }

    /// The innermost level.
    pub fn level(&mut self) -> &mut Level<'a> {
        if self.levels.is_empty() {
            self.levels.push(Level::default());
        }
        let last = self.levels.len() - 1;
        #[expect(clippy::indexing_slicing, reason = "there is a level, as just ensured")]
        &mut self.levels[last]
    }

    pub fn is_own(&self, read: &Read) -> bool {
        self.levels.last().is_some_and(|level| read.source >= level.first_source)
    }

    /// Walks with only the level's items from `first` on in sight.
    pub fn seeing_from<T>(&mut self, first: usize, walk: impl FnOnce(&mut Self) -> Walk<T>) -> Walk<T> {
        let outer = std::mem::replace(&mut self.level().visible_from, first);
        let result = walk(self);
        self.level().visible_from = outer;
        result
    }

    /// The items in sight at each level, innermost first.
    pub fn in_sight(&self) -> impl Iterator<Item = &[Item<'a>]> {
        self.levels.iter().rev().map(|level| level.items.get(level.visible_from..).unwrap_or_default())
    }

    /// Whether an entry of this name would hide an outer row that the SQL at hand refers to.
    pub fn is_reserved(&self, name: &str) -> bool {
        self.origin != Origin::Client && self.reserved.iter().any(|reserved| reserved == name)
    }

    /// Makes `output` a source and an item. `alias` is its alias in the statement, and `name` its name without one.
    pub fn new_item(&mut self, name: &str, alias: &mut Option<ast::Alias>, mut output: Output) -> Item<'a> {
        let name = alias.as_ref().map_or(name, |alias| &alias.aliasname).to_owned();
        output.rename(alias.as_ref().map_or(&[], |alias| &alias.colnames));
        let mut forwarded = name.clone();
        if self.is_reserved(&name) {
            forwarded = self.fresh_alias();
            alias.get_or_insert_default().aliasname = forwarded.clone();
        }
        self.register(name, vec![forwarded], &output)
    }

    pub fn register(&mut self, name: String, qualifier: Vec<String>, output: &Output) -> Item<'a> {
        let (source, tainted) = (self.sources.len(), output.is_tainted());
        let column = |(position, column): (usize, &OutputColumn)| {
            Rc::new(Column {
                name: column.name.clone(),
                type_oid: column.settled_type(),
                reads: vec![Read { source, column: Some(position), tainted: column.tainted }],
                fallible: column.fallible,
                spelling: if name.is_empty() { Spelling::Bare } else { Spelling::Qualified(qualifier.clone()) },
            })
        };
        let item = Item {
            qualifier: qualifier.clone(),
            open: output.rest.is_some(),
            reads: vec![Read { source, column: None, tainted }],
            fallible: output.all().any(|column| column.fallible),
            ..Item::of_columns(&name, output.columns.iter().enumerate().map(column).collect())
        };
        let names = output.rest.is_none().then(|| output.columns.iter().map(|column| column.name.clone()).collect());
        let lateral = output.outer.iter().any(|read| self.is_own(read));
        self.sources.push(Source { qualifier, tainted, names, lateral, ..Default::default() });
        item
    }
}
