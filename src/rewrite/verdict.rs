//! The query behind `xds why`: for each stored row, the verdict of each filter and how far each chain leads.

use super::bind::{Expr, Field, Form, SourceId, Sources};
use super::rule::{Compiler, FileSupplier, Rulebook};
use super::spell::Speller;
use super::{Enforced, Environment, Refusable, Refusal};
use crate::access::{Condition, Step, Test};
use crate::catalog::Relation;
use crate::catalog::types::{OPAQUE, TEXT};
use crate::policy::Policy;
use crate::sql::ast::{self, BoolTestType, SubLinkType};
use crate::sql::{Kind, Layout, Node, build, print};

/// How many columns stand for a row of a table that has no primary key.
const KEYLESS_COLUMNS: usize = 3;

/// A row of the result has the row's key as text. Then, for each filter, it has whether the row passes and, for each
/// of a policy's chains, a trail: the keys of the rows that the chain reaches, the last first, each after its depth.
pub fn verdict_query<'a>(
    environment: &'a Environment,
    table: &'a Relation,
    filters: &[Condition<'a>],
    matching: Node,
    limit: i32,
) -> Result<Enforced, Refusal> {
    let (rulebook, name) = (Rulebook::new(environment, true), &table.name.name);
    let on_row = |build: &dyn Fn(&mut Compiler<'a, '_>) -> Refusable<Expr>| {
        let mut supplier = FileSupplier::new(&rulebook);
        let mut compiler = Compiler::new(&rulebook, table, &mut supplier, false);
        let (value, row) = (build(&mut compiler)?, compiler.row);
        let (bound, _) = compiler.bound(value)?;
        Ok::<_, Refusal>(Speller::new(&bound.sources).on_row(row, name).statement(&bound.statement))
    };
    let mut targets = vec![on_row(&|compiler| Ok(key(&compiler.binder.sources, compiler.row)))?];
    for filter in filters {
        targets.push(build::test(rulebook.predicate(table, filter)?.text(name, false), BoolTestType::IsTrue));
        let Test::Policy(constraint) = filter.test else { continue };
        let policy = environment.rights.rules.model.policies.get(&constraint.policy);
        let policy = policy.ok_or_else(|| Refusal::not_understood("policy"))?;
        for chain in &constraint.chains {
            targets.push(on_row(&|compiler| {
                let row = compiler.row_as(filter.table);
                trail(compiler, policy, chain, 1, row)
            })?);
        }
    }
    let matching = on_row(&|compiler| compiler.on_rows(&matching, &[compiler.row]))?;

    let keys = table.primary_key.iter().map(|key| build::column(std::slice::from_ref(name), key));
    let targets = targets.into_iter().map(|value| build::target(value, "")).collect();
    let query = ast::SelectStmt {
        sort_clause: keys.chain([build::integer(1)]).map(build::sort_by).collect(),
        limit_count: build::boxed(build::integer(limit)),
        limit_option: ast::LimitOption::Count.into(),
        ..build::select(targets, vec![build::table(&table.name.schema, name, None)], vec![matching])
    };
    let printed = print(build::statement(query), Layout::Compact).map_err(|_| Refusal::not_understood("condition"))?;
    Ok(Enforced::own(printed.text))
}

/// Of several trails, the greatest array is a longest one, since each starts with its depth.
fn trail(compiler: &mut Compiler, policy: &Policy, steps: &[Step], depth: usize, row: SourceId) -> Refusable<Expr> {
    let Some((step, onward)) = steps.split_first() else {
        return Ok(Expr::call("array_remove", vec![array(vec![text("")]), text("")], OPAQUE));
    };
    let (parent, related) = compiler.link(step, row)?;
    let own = array(vec![text(&format!("{depth:04}")), key(&compiler.binder.sources, parent)]);
    let trail = Expr::call("array_cat", vec![trail(compiler, policy, onward, depth + 1, parent)?, own], OPAQUE);
    // What hides a row from such a policy is a trail that ends in the query's result.
    let passes = match onward.is_empty() && policy.use_not_exists_join {
        true => compiler.returned_by(policy, parent)?,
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
