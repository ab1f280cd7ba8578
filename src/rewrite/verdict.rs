//! The query behind `xds why`: for each row, the verdict of each rule and how far each chain leads.

use super::bind::{Expr, Field, Form, SourceId, Sources};
use super::rule::{Compiler, FileSupplier, Rows, Rulebook, Way};
use super::spell::Speller;
use super::{Enforced, Environment, Refusable, Refusal};
use crate::access::{Condition, Step, Test};
use crate::catalog::Relation;
use crate::catalog::types::{OPAQUE, TEXT};
use crate::sql::ast::{self, BoolTestType, SubLinkType};
use crate::sql::{Kind, Layout, Node, build, print};

/// How many columns stand for a row of a table that has no primary key.
const KEYLESS_COLUMNS: usize = 3;

/// The rows that are asked about, and what a write would make of them.
pub(crate) struct Trial<'a, 't> {
    pub table: &'a Relation,
    /// Picks the stored rows. Without it there is just the new row of an INSERT.
    pub matching: Option<Node>,
    pub of_stored: &'t [Condition<'a>],
    /// A column and its new value.
    pub assignments: &'t [(String, Node)],
    pub of_new: &'t [Condition<'a>],
}

/// [`Trial::query`] for reading.
pub fn verdict_query<'a>(
    environment: &'a Environment,
    table: &'a Relation,
    filters: &[Condition<'a>],
    matching: Node,
    limit: i32,
) -> Result<Enforced, Refusal> {
    Trial { table, matching: Some(matching), of_stored: filters, assignments: &[], of_new: &[] }
        .query(environment, limit)
}

impl<'a> Trial<'a, '_> {
    /// A row of the result has the row's key as text, and then the [`Self::verdict`] of each condition.
    pub fn query(&self, environment: &'a Environment, limit: i32) -> Refusable<Enforced> {
        let (rulebook, table, name) = (&Rulebook::new(environment, true), self.table, &self.table.name.name);
        let mut targets = vec![self.on_row(rulebook, |compiler| Ok(key(&compiler.binder.sources, compiler.row)))?];
        for condition in self.of_stored {
            targets.extend(self.verdict(rulebook, condition)?);
        }
        let new_row = self.new_row(rulebook)?;
        for condition in self.of_new {
            let on_new_row = |value| match self.matching {
                None => value,
                Some(_) => {
                    let query = build::select(vec![build::target(value, "")], vec![new_row.clone()], Vec::new());
                    build::sublink(SubLinkType::ExprSublink, query)
                }
            };
            targets.extend(self.verdict(rulebook, condition)?.into_iter().map(on_new_row));
        }
        let (from, conditions) = match &self.matching {
            Some(matching) => {
                let matching = self.on_row(rulebook, |compiler| compiler.on_rows(matching, &[compiler.row]))?;
                (build::table(&table.name.schema, name, None), vec![matching])
            }
            None => (new_row, Vec::new()),
        };
        let keys = table.primary_key.iter().map(|key| build::column(std::slice::from_ref(name), key));
        let targets = targets.into_iter().map(|value| build::target(value, "")).collect();
        let query = ast::SelectStmt {
            sort_clause: keys.chain([build::integer(1)]).map(build::sort_by).collect(),
            limit_count: build::boxed(build::integer(limit)),
            limit_option: ast::LimitOption::Count.into(),
            ..build::select(targets, vec![from], conditions)
        };
        let printed =
            print(build::statement(query), Layout::Compact).map_err(|_| Refusal::not_understood("condition"))?;
        Ok(Enforced::own(printed.text))
    }

    /// Whether the row passes. Then, for each policy that the condition stands for:
    /// - for each chain, a trail: the keys of the rows that it reaches, the last first, each after its depth;
    /// - for each of several followed keys, whether it is NULL and whether it leads to the policy's rows.
    fn verdict(&self, rulebook: &Rulebook<'a>, condition: &Condition<'a>) -> Refusable<Vec<Node>> {
        let (rules, passes) = (&rulebook.environment.rights.rules, rulebook.predicate(self.table, condition)?);
        let mut values = vec![build::test(passes.text(&self.table.name.name, false), BoolTestType::IsTrue)];
        let Test::Policy(constraint) = condition.test else { return Ok(values) };
        for member in constraint.members() {
            let (rows, stated) = Rows::of(&rules.model, member)?;
            let table = rules.catalog.relation(stated.table).ok_or_else(|| Refusal::not_understood("policy"))?;
            let mut add = |build: &dyn Fn(&mut Compiler<'a, '_>, SourceId) -> Refusable<Expr>| {
                let value = self.on_row(rulebook, |compiler| {
                    let row = compiler.row_as(table);
                    build(compiler, row)
                });
                value.map(|value| values.push(value))
            };
            for chain in &stated.chains {
                add(&|compiler, row| trail(compiler, rows, chain, 1, row))?;
            }
            for key in stated.followed() {
                add(&|compiler, row| Way::is_unset(compiler, key, row))?;
                add(&|compiler, row| Way::to(rows).leads(compiler, key, row))?;
            }
        }
        Ok(values)
    }

    /// A sub-select with the table's name and columns. Defaults and triggers have no part in it.
    fn new_row(&self, rulebook: &Rulebook<'a>) -> Refusable<Node> {
        let (table, is_stored, mut targets) = (self.table, self.matching.is_some(), Vec::new());
        let stored = |column| build::column(std::slice::from_ref(&table.name.name), column);
        for (position, column) in table.columns.iter().enumerate() {
            let value = match self.assignments.iter().find(|(name, _)| *name == column.name) {
                Some((_, value)) => self.on_row(rulebook, |compiler| {
                    let value = compiler.on_rows(value, &[compiler.row])?;
                    Ok(compiler.binder.sources.cast(value, column.type_oid))
                })?,
                None if is_stored => stored(&column.name),
                None => self.on_row(rulebook, |compiler| Ok(compiler.binder.sources.null_of(table, position)))?,
            };
            targets.push(build::target(value, &column.name));
        }
        let own_oid = || build::cast(build::text(&table.oid.to_string()), "pg_catalog", "oid");
        let stored_in = if is_stored { stored("tableoid") } else { own_oid() };
        targets.extend(table.view.is_none().then(|| build::target(stored_in, "tableoid")));
        Ok(build::subselect(build::select(targets, Vec::new(), Vec::new()), build::alias(&table.name.name), false))
    }

    /// What `build` makes, on the entry of FROM that has the table's name.
    fn on_row(
        &self,
        rulebook: &Rulebook<'a>,
        build: impl FnOnce(&mut Compiler<'a, '_>) -> Refusable<Expr>,
    ) -> Refusable<Node> {
        let mut supplier = FileSupplier::new(rulebook);
        let mut compiler = Compiler::new(rulebook, self.table, &mut supplier, false);
        let (value, row) = (build(&mut compiler)?, compiler.row);
        let (bound, _) = compiler.bound(value)?;
        Ok(Speller::new(&bound.sources).on_row(row, &self.table.name.name).statement(&bound.statement))
    }
}

/// Of several trails, the greatest array is a longest one, since each starts with its depth.
fn trail(compiler: &mut Compiler, rows: Rows, steps: &[Step], depth: usize, row: SourceId) -> Refusable<Expr> {
    let Some((step, onward)) = steps.split_first() else {
        return Ok(Expr::call("array_remove", vec![array(vec![text("")]), text("")], OPAQUE));
    };
    let (parent, related) = compiler.link(step, row)?;
    let own = array(vec![text(&format!("{depth:04}")), key(&compiler.binder.sources, parent)]);
    let trail = Expr::call("array_cat", vec![trail(compiler, rows, onward, depth + 1, parent)?, own], OPAQUE);
    // What hides a row from such a policy is a trail that ends in the query's result.
    let passes = match onward.is_empty() && rows.policy.use_not_exists_join {
        true => compiler.returned_by(rows, parent)?,
        false => Expr::boolean(true),
    };
    let mut exists = compiler.exists(parent, related, passes);
    let Some(Form::Query(query)) = exists.operands_mut().first_mut().map(|it| &mut it.form) else {
        return Err(Refusal::not_understood("policy"));
    };
    let from = query.select_mut().map(|select| std::mem::take(&mut select.from)).unwrap_or_default();
    let longest = vec![("max".into(), Expr::call("max", vec![trail], OPAQUE))];
    Ok(Expr::sublink(SubLinkType::ExprSublink, compiler.binder.sources.select(longest, from)))
}

/// Such as `order_id=7, line=2`.
fn key(sources: &Sources, row: SourceId) -> Expr {
    let primary_key = sources.get(row).relation.map_or(&[][..], |table| &table.primary_key);
    let is_key = |position: usize, name: &String| match primary_key.is_empty() {
        true => position < KEYLESS_COLUMNS,
        false => primary_key.contains(name),
    };
    let columns =
        sources.get(row).columns.iter().enumerate().filter(|(position, column)| is_key(*position, &column.name));
    let pairs = columns.map(|(position, column)| {
        Expr::call("concat", vec![text(&format!("{}=", column.name)), sources.describe(row, Field::At(position))], TEXT)
    });
    Expr::call("concat_ws", [text(", "), Expr::closed(build::null(), TEXT)].into_iter().chain(pairs).collect(), TEXT)
}

fn text(value: &str) -> Expr {
    Expr::closed(build::as_text(build::text(value)), TEXT)
}

fn array(elements: Vec<Expr>) -> Expr {
    let shell = ast::AArrayExpr { elements: vec![Node::default(); elements.len()], ..Default::default() };
    Expr::syntax(build::node(Kind::AArrayExpr(shell)), elements, OPAQUE)
}
