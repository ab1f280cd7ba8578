//! The rules of the policy files as SQL on one row. Nothing that a client wrote takes part.
//!
//! `restrict` puts these texts into a statement, and `verify` looks for them there.

mod child;
mod compile;
mod followed;
mod formats;
mod made;
mod membership;
mod settings;
mod supply;
mod zone;

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;

pub use compile::Compiler;
pub use followed::Way;
pub use formats::{Pinner, movable_literals};
pub use settings::{SETTINGS, settings_gate};
pub use supply::{FileSupplier, constant_rows};

use super::bind::{Context, Expr, Origin, SourceId, Sources};
use super::budget::Budget;
use super::spell::{RuleText, Speller};
use super::{Environment, Failure, Refusable, Refusal};
use crate::access::{Condition, Constraint, Shape, Test};
use crate::catalog::{Function, Oid, Relation, SearchPath};
use crate::policy::{Model, Policy, Sql};
use crate::sql::{Node, ast};
use settings::Settings;

/// The rules that one statement needs, each compiled once.
pub struct Rulebook<'a> {
    pub environment: &'a Environment,
    pub budget: Budget,
    /// The SQL is for a person, and must work in any connection.
    pub for_display: bool,
    rules: RefCell<Vec<(Key<'a>, Rc<Rule<'a>>)>>,
    settings: RefCell<Settings>,
    /// The `PerSession` constructs that the rules use.
    pub constructs: RefCell<BTreeSet<String>>,
    /// What they ask about the user, themselves or through constructs.
    pub questions: RefCell<BTreeSet<super::Question>>,
}

/// A rule on the rows of the relation with this OID.
#[derive(PartialEq)]
enum Key<'a> {
    Condition(Oid, Condition<'a>, Vec<Oid>),
    Mask(Oid, usize),
    Shown(Oid),
    Unchanged(Oid, Condition<'a>, String),
}

pub struct Rule<'a> {
    /// Its number in the rulebook.
    pub id: usize,
    sources: Sources<'a>,
    row: SourceId,
    value: Expr,
    /// The same with `OFFSET` in each EXISTS. One row gains nothing from a join, and the search for a join order would
    /// take longer than the statement.
    for_one_row: Expr,
    /// The row's columns that it depends on.
    pub reads: BTreeSet<String>,
    /// The functions in it whose names follow the client's `search_path`.
    pub path_followers: Vec<&'a Function>,
    /// It finds the row again in a child table. That fails for a row that has changed since the statement began.
    pub reads_child: bool,
    /// It has a sub-select of which the planner may make a join.
    pub can_join: bool,
    /// Set if it says no more than that a parent passes the same policy.
    pub parent: Option<Parent>,
    /// What each use adds to the statement, as the [`Budget`] counts.
    pub size: usize,
}

/// The rows that a policy permits: those of its `query`, or of its `new_rows`.
#[derive(Clone, Copy)]
pub struct Rows<'p> {
    pub policy: &'p Policy,
    pub query: &'p Sql,
}

impl<'p> Rows<'p> {
    /// Those that one policy's `constraint` is about, and the constraint that has the ways to them.
    pub fn of<'c>(model: &'p Model, constraint: &'c Constraint) -> Refusable<(Self, &'c Constraint)> {
        let policy = model.policies.get(&constraint.policy).ok_or_else(|| Refusal::not_understood("policy"))?;
        Ok(match (&constraint.shape, &policy.new_rows) {
            (Shape::NewRows(stated), Some(query)) => (Self { policy, query }, stated),
            _ => (Self { policy, query: &policy.query }, constraint),
        })
    }
}

/// The first step of a rule's only chain.
#[derive(Clone)]
pub struct Parent {
    pub policy: String,
    pub table: Oid,
    /// Pairs of columns that a built-in `=` compares, the child's first.
    pub columns: Vec<(String, String)>,
}

pub fn needs_columns_of_child(parent: &Relation) -> Refusal {
    Refusal::denied(
        format!("permission denied: the rules of a child table need columns that its parent {} lacks", parent.name),
        "Use ONLY on the parent, and the child by its own name.",
    )
}

/// The alias of a sub-select that stands for one row of the view with this OID, for a rule to be tested on.
pub fn view_marker(view: Oid) -> String {
    format!("xds_view_{view}")
}

impl<'a> Rulebook<'a> {
    pub fn new(environment: &'a Environment, for_display: bool) -> Self {
        let (rules, settings, constructs, questions) = Default::default();
        Self { environment, budget: Budget::default(), for_display, rules, settings, constructs, questions }
    }

    /// What names mean in the policy files.
    pub fn context(&self, keeps_locations: bool) -> Context<'a> {
        let environment = self.environment;
        Context {
            catalog: &environment.rights.rules.catalog,
            temporary: &environment.temporary,
            origin: Origin::Files,
            path: SearchPath::of_author(&environment.rights.rules.catalog),
            client_path: &environment.path,
            keeps_locations,
        }
    }

    /// The test of `condition` on a row of `relation`, which is the condition's table or shares columns with it.
    pub fn predicate(&self, relation: &'a Relation, condition: &Condition<'a>) -> Refusable<Rc<Rule<'a>>> {
        let key = Key::Condition(relation.oid, condition.clone(), condition.only_in.clone());
        let compiled = self.compiled(key, relation, |compiler| compiler.condition(condition));
        compiled.map_err(|refusal| match refusal.code.as_str() {
            "42703" if !relation.children.is_empty() => needs_columns_of_child(relation),
            _ => refusal,
        })
    }

    /// What the user reads in place of the denied field at `position`.
    pub fn mask(&self, relation: &'a Relation, position: usize) -> Refusable<Rc<Rule<'a>>> {
        self.compiled(Key::Mask(relation.oid, position), relation, |compiler| compiler.mask(position))
    }

    /// The predicate on a trusted view that is written: that the view shows the row.
    pub fn shown(&self, view: &'a Relation) -> Refusable<Rc<Rule<'a>>> {
        let test = made::is_shown(&self.environment.rights.rules.catalog, view)?;
        self.compiled(Key::Shown(view.oid), view, |compiler| compiler.on_written_row(&test))
    }

    /// The check of a new row by the `condition` of a grant on `field`, which a row passes too if that is unchanged.
    /// Only a key that is not `assigned` can find the row as it was.
    pub fn unless_unchanged(
        &self,
        relation: &'a Relation,
        condition: &Condition<'a>,
        field: &str,
        assigned: &[&str],
    ) -> Refusable<Rc<Rule<'a>>> {
        let keeps_key = relation.primary_key.iter().all(|name| !assigned.contains(&name.as_str()));
        let test =
            made::was_left_alone(relation, condition, field).filter(|_| keeps_key && condition.only_in.is_empty());
        let Some(test) = test else { return self.predicate(relation, condition) };
        self.compiled(Key::Unchanged(relation.oid, condition.clone(), field.into()), relation, |compiler| {
            Ok(Expr::any(vec![compiler.condition(condition)?, compiler.on_written_row(&test)?]))
        })
    }

    fn compiled(
        &self,
        key: Key<'a>,
        relation: &'a Relation,
        compile: impl FnOnce(&mut Compiler<'a, '_>) -> Refusable<Expr>,
    ) -> Refusable<Rc<Rule<'a>>> {
        if let Some((_, rule)) = self.rules.borrow().iter().find(|(known, _)| *known == key) {
            return Ok(rule.clone());
        }
        let (spent, mut supplier) = (self.budget.spent(), FileSupplier::new(self));
        let mut compiler = Compiler::new(self, relation, &mut supplier, false);
        let value = compile(&mut compiler)?;
        let mut rule = compiler.finish(value, &key)?;
        if !self.for_display && matches!(key, Key::Condition(..) | Key::Unchanged(..)) {
            self.settings.borrow_mut().take_from(&mut rule);
        }
        (rule.id, rule.size) = (self.rules.borrow().len(), 1 + self.budget.spent() - spent);
        let rule = Rc::new(rule);
        self.rules.borrow_mut().push((key, rule.clone()));
        Ok(rule)
    }

    /// The test of `condition`, if it has been compiled.
    pub fn find(&self, relation: &Relation, condition: &Condition<'a>) -> Option<Rc<Rule<'a>>> {
        let key = Key::Condition(relation.oid, condition.clone(), condition.only_in.clone());
        self.rules.borrow().iter().find(|(known, _)| *known == key).map(|(_, rule)| rule.clone())
    }

    /// The rules that have been compiled for the relation with this OID, each with whether it is a mask.
    pub fn rules_on(&self, relation: Oid) -> Vec<(Rc<Rule<'a>>, bool)> {
        let own = |(key, rule): &(Key, Rc<Rule<'a>>)| match *key {
            Key::Condition(oid, ..) | Key::Mask(oid, _) | Key::Shown(oid) | Key::Unchanged(oid, ..)
                if oid == relation =>
            {
                Some((rule.clone(), matches!(key, Key::Mask(..))))
            }
            _ => None,
        };
        self.rules.borrow().iter().filter_map(own).collect()
    }

    pub fn rule(&self, id: usize) -> Option<Rc<Rule<'a>>> {
        self.rules.borrow().get(id).map(|(_, rule)| rule.clone())
    }

    /// Whether the rule `id` tests the rest of the chain that starts at `parent`, and no other chain.
    pub fn continues(&self, id: usize, parent: &Parent) -> bool {
        matches!(self.rules.borrow().get(id), Some((Key::Condition(_, condition, _), _)) if parent.is_passed_by(condition))
    }

    pub fn require_filled(&self) -> Result<(), Failure> {
        let constructs = self.constructs.borrow();
        let unfilled = constructs.iter().find(|name| !self.for_display && !self.environment.fills.contains_key(*name));
        unfilled.map_or(Ok(()), |name| Err(Failure::Unfilled(name.clone())))
    }

    /// The WITH query that works out what the rules read of the client's settings, if they read any.
    pub fn settings_query(&self) -> Option<ast::CommonTableExpr> {
        self.settings.borrow().query()
    }
}

impl RuleText for Rulebook<'_> {
    fn text(&self, rule: usize, row: &str, for_one_row: bool) -> Node {
        self.rule(rule).map(|rule| rule.text(row, for_one_row)).unwrap_or_default()
    }
}

impl Rule<'_> {
    /// Its value, if that is the same for every row and reads no table.
    pub fn constant(&self) -> Option<Expr> {
        (self.reads.is_empty() && !self.value.has_query()).then(|| self.value.clone())
    }

    /// On the entry of FROM that is called `row`. It refers to nothing else around it.
    pub fn text(&self, row: &str, for_one_row: bool) -> Node {
        let value = if for_one_row { &self.for_one_row } else { &self.value };
        Speller::new(&self.sources).on_row(self.row, row).expression(value)
    }
}

impl Parent {
    /// Whether a row that meets `condition` is a parent that permits its children. A table with one chain stands at one
    /// place of the policy's tree, so that chain is the rest of the child's. A set of alternatives, and a table with
    /// several followed keys, has no chain.
    pub fn is_passed_by(&self, condition: &Condition) -> bool {
        let Test::Policy(constraint) = condition.test else { return false };
        constraint.policy == self.policy
            && constraint.table == self.table
            && constraint.chains.len() == 1
            && condition.only_in.is_empty()
    }
}
