//! The query behind `xds why`: for each stored row, the verdict of each filter and how far each chain leads.

use super::scope::Item;
use super::walker::{Walk, Walker};
use super::{Enforced, Environment, Refusal};
use crate::access::{Condition, Step, Test};
use crate::catalog::Relation;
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
    mut matching: Node,
    limit: i32,
) -> Result<Enforced, Refusal> {
    let mut walker = Walker::new(environment, "xds_".into());
    walker.for_display = true;
    let row = walker.stored_row(table);
    let mut targets = vec![key(&row, table)];
    for filter in filters {
        targets.push(build::test(walker.predicate(filter, &row)?.node, BoolTestType::IsTrue));
        let Test::Policy(constraint) = filter.test else { continue };
        let policy = environment.rights.rules.model.policies.get(&constraint.policy);
        let policy = policy.ok_or_else(|| Refusal::not_understood("policy"))?;
        let seen = super::scope::seen_as(&row, filter.table);
        for chain in &constraint.chains {
            targets.push(walker.on_row(&row, |walker| walker.trail(policy, chain, 1, &seen))?.node);
        }
    }
    let matching = walker.on_row(&row, |walker| {
        walker.in_level(|walker| {
            walker.level().items = vec![row.clone()];
            walker.expression(&mut matching)
        })?;
        Ok(matching)
    })?;

    let keys = table.primary_key.iter().map(|name| build::column(&row.qualifier, name));
    let sort = |by| {
        let (sortby_dir, sortby_nulls) =
            (ast::SortByDir::SortbyDefault.into(), ast::SortByNulls::SortbyNullsDefault.into());
        let by = ast::SortBy { node: build::boxed(by), sortby_dir, sortby_nulls, ..Default::default() };
        build::node(Kind::SortBy(by.into()))
    };
    let targets = targets.into_iter().map(|value| build::target(value, "")).collect();
    let query = ast::SelectStmt {
        sort_clause: keys.chain([build::integer(1)]).map(sort).collect(),
        limit_count: build::boxed(build::integer(limit)),
        limit_option: ast::LimitOption::Count.into(),
        ..build::select(targets, vec![build::table(&table.name.schema, &table.name.name, None)], vec![matching.node])
    };
    let printed = print(build::statement(query), Layout::Compact).map_err(|_| Refusal::not_understood("condition"))?;
    Ok(Enforced::own(printed.text))
}

impl<'a> Walker<'a> {
    /// Of several trails, the greatest array is a longest one, since each starts with its depth.
    fn trail(&mut self, policy: &Policy, steps: &[Step], depth: usize, row: &Item<'a>) -> Walk<Node> {
        let Some((step, onward)) = steps.split_first() else {
            return Ok(build::call("array_remove", vec![array(vec![build::text("")]), build::text("")]));
        };
        let table = self.catalog.relation(step.parent).ok_or_else(|| Refusal::not_understood("policy"))?;
        let mut trail = build::null();
        let mut exists = self.link(step, row, |walker, parent| {
            let own = array(vec![build::text(&format!("{depth:04}")), key(parent, table)]);
            trail = build::call("array_cat", vec![walker.trail(policy, onward, depth + 1, parent)?, own]);
            // What hides a row from such a policy is a trail that ends in the query's result.
            match onward.is_empty() && policy.use_not_exists_join {
                true => walker.returned_by(policy, parent),
                false => Ok(build::boolean(true)),
            }
        })?;
        let Some(Kind::SubLink(link)) = &mut exists.node else { return Err(Refusal::not_understood("policy")) };
        link.set_sub_link_type(SubLinkType::ExprSublink);
        if let Some(Kind::SelectStmt(query)) = link.subselect.as_mut().and_then(|query| query.node.as_mut()) {
            query.target_list = vec![build::target(build::call("max", vec![trail]), "")];
        }
        Ok(exists)
    }
}

/// Such as `order_id=7, line=2`.
fn key(row: &Item, table: &Relation) -> Node {
    let is_key = |position: usize, name: &String| match table.primary_key.is_empty() {
        true => position < KEYLESS_COLUMNS,
        false => table.primary_key.contains(name),
    };
    let columns = row.columns.iter().enumerate().filter(|(position, column)| is_key(*position, &column.name));
    let pairs =
        columns.map(|(_, it)| build::call("concat", vec![build::text(&format!("{}=", it.name)), it.reference()]));
    build::call("concat_ws", [build::text(", "), build::null()].into_iter().chain(pairs).collect())
}

fn array(elements: Vec<Node>) -> Node {
    let elements = elements.into_iter().map(build::as_text).collect();
    build::node(Kind::AArrayExpr(ast::AArrayExpr { elements, ..Default::default() }))
}
