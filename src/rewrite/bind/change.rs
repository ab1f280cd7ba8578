//! A write in which every name has been resolved.
//!
//! A predicate needs columns that a view may not show, so a write to a view becomes a write to its table, much as it
//! does inside PostgreSQL.

use super::{Expr, Group, Output, Query, SourceId, With};
use crate::access::Command;
use crate::sql::{Node, ast};

#[derive(Clone)]
pub struct Write {
    pub with: With,
    pub target: Row,
    /// The rows `excluded`, `old` and `new`, each under that name.
    pub other_rows: Vec<(&'static str, Row)>,
    pub change: Change,
    pub returning: Vec<Output>,
    /// The definition of a view that is written by its INSTEAD OF trigger.
    pub behind_trigger: Option<Query>,
}

/// A row of the table that is written, and of each view above that.
#[derive(Clone)]
pub struct Row {
    pub table: SourceId,
    pub views: Vec<Layer>,
}

#[derive(Clone)]
pub struct Layer {
    pub source: SourceId,
    /// Each of its columns, as an expression on the row beneath.
    pub columns: Vec<Expr>,
    pub conditions: Vec<Expr>,
}

#[derive(Clone)]
pub enum Change {
    Insert(Insertion, Option<Box<Conflict>>),
    Update(Vec<Assignment>, Search),
    Delete(Search),
    /// The source, then ON as the conditions of a search that has no members.
    Merge(Box<Group>, Search, Vec<When>),
}

/// How a write finds its rows.
#[derive(Clone, Default)]
pub struct Search {
    pub from: Group,
    /// `CURRENT OF`
    pub cursor: Option<Node>,
    /// Conditions that hide rows of a view. Each must hold before the next, and before anything else that can fail.
    pub screens: Vec<Expr>,
}

#[derive(Clone)]
pub struct Insertion {
    /// Empty if the values go into the table's first columns, and their number is not known.
    pub columns: Vec<Destination>,
    /// `None` is DEFAULT VALUES.
    pub values: Option<Query>,
    pub overriding: i32,
    /// The columns that get a value from the client, each by its name in each layer.
    pub assigned: Vec<Vec<String>>,
}

#[derive(Clone)]
pub struct Conflict {
    pub inference: Option<Expr>,
    /// Empty for DO NOTHING.
    pub assignments: Vec<Assignment>,
    pub condition: Option<Expr>,
}

#[derive(Clone)]
pub struct When {
    pub kind: ast::MergeMatchKind,
    pub condition: Option<Expr>,
    pub action: Action,
}

#[derive(Clone)]
pub enum Action {
    Insert(Box<Insertion>),
    Update(Vec<Assignment>),
    Delete,
    Nothing,
}

/// `column = value`, or with a sub-select `(a, b) = value`.
#[derive(Clone)]
pub struct Assignment {
    pub columns: Vec<Destination>,
    pub is_list: bool,
    pub value: Expr,
}

#[derive(Clone)]
pub struct Destination {
    /// Its name in the table, and then in each view above that.
    pub names: Vec<String>,
    /// Subscripts and fields.
    pub steps: Vec<Expr>,
    pub location: i32,
}

impl Row {
    /// That of the relation that the statement names.
    pub fn named(&self) -> SourceId {
        self.views.last().map_or(self.table, |view| view.source)
    }
}

impl Change {
    pub fn commands(&self) -> Vec<Command> {
        match self {
            Self::Insert(_, Some(conflict)) if !conflict.assignments.is_empty() => {
                vec![Command::Insert, Command::Update]
            }
            Self::Insert(..) => vec![Command::Insert],
            Self::Update(..) => vec![Command::Update],
            Self::Delete(_) => vec![Command::Delete],
            Self::Merge(.., whens) => whens.iter().filter_map(|when| when.action.command()).collect(),
        }
    }
}

impl Action {
    pub fn command(&self) -> Option<Command> {
        match self {
            Self::Insert(_) => Some(Command::Insert),
            Self::Update(_) => Some(Command::Update),
            Self::Delete => Some(Command::Delete),
            Self::Nothing => None,
        }
    }

    /// The columns that it writes, each by its name in each layer.
    pub fn assigned(&self) -> Vec<Vec<String>> {
        match self {
            Self::Insert(insertion) => insertion.assigned.clone(),
            Self::Update(assignments) => assigned(assignments),
            Self::Delete | Self::Nothing => Vec::new(),
        }
    }
}

pub fn assigned(assignments: &[Assignment]) -> Vec<Vec<String>> {
    assignments.iter().flat_map(|assignment| &assignment.columns).map(|column| column.names.clone()).collect()
}

/// The parts of a write, apart from its WITH, its target and its search.
#[derive(Default)]
pub struct Parts<'w> {
    pub expressions: Vec<&'w mut Expr>,
    /// The queries that give new rows.
    pub queries: Vec<&'w mut Query>,
    /// A MERGE's source, and the search's FROM.
    pub groups: Vec<&'w mut Group>,
}

impl<'w> Parts<'w> {
    fn insertion(&mut self, insertion: &'w mut Insertion) {
        self.expressions.extend(insertion.columns.iter_mut().flat_map(|column| &mut column.steps));
        self.queries.extend(&mut insertion.values);
    }

    fn assignments(&mut self, assignments: &'w mut [Assignment]) {
        for Assignment { columns, value, is_list: _ } in assignments {
            self.expressions.extend(columns.iter_mut().flat_map(|column| &mut column.steps).chain([value]));
        }
    }

    fn search(&mut self, search: &'w mut Search) {
        self.groups.push(&mut search.from);
        self.expressions.extend(&mut search.screens);
    }
}

impl Write {
    pub fn parts(&mut self) -> Parts<'_> {
        let mut parts = Parts::default();
        match &mut self.change {
            Change::Insert(insertion, conflict) => {
                parts.insertion(insertion);
                if let Some(Conflict { inference, assignments, condition }) = conflict.as_deref_mut() {
                    parts.expressions.extend(inference.iter_mut().chain(condition));
                    parts.assignments(assignments);
                }
            }
            Change::Update(assignments, search) => {
                parts.search(search);
                parts.assignments(assignments);
            }
            Change::Delete(search) => parts.search(search),
            Change::Merge(source, search, whens) => {
                parts.groups.push(source);
                parts.search(search);
                for When { condition, action, kind: _ } in whens {
                    parts.expressions.extend(condition);
                    match action {
                        Action::Insert(insertion) => parts.insertion(insertion),
                        Action::Update(assignments) => parts.assignments(assignments),
                        Action::Delete | Action::Nothing => {}
                    }
                }
            }
        }
        parts.expressions.extend(self.returning.iter_mut().map(|output| &mut output.value));
        parts
    }

    pub fn walk(&mut self, enter: &mut impl FnMut(&mut Expr) -> bool) {
        self.with.walk(enter);
        for view in
            self.other_rows.iter_mut().map(|(_, row)| row).chain([&mut self.target]).flat_map(|row| &mut row.views)
        {
            view.columns.iter_mut().chain(&mut view.conditions).for_each(|expr| expr.walk(enter));
        }
        let Parts { expressions, queries, groups } = self.parts();
        groups.into_iter().for_each(|group| group.walk(enter));
        queries.into_iter().for_each(|query| query.walk(enter));
        expressions.into_iter().for_each(|expr| expr.walk(enter));
    }
}
