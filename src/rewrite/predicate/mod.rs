//! A rule of the policy files as a condition on one row.

mod chain;
mod query;
mod trim;

use super::Refusal;
use super::expression::Facts;
use super::look_up::keep_from_joining;
use super::scope::{Item, Read, seen_as};
use super::walker::{Origin, Walk, Walker};
use crate::access::{Condition, Periods, Test};
use crate::catalog::types::{DATE, TIMESTAMPTZ};
use crate::policy::{Sql, ValidTimeState};
use crate::sql::ast::{self, AExprKind, BoolTestType};
use crate::sql::{Kind, Node, build};

#[derive(Clone)]
pub struct Predicate {
    pub node: Node,
    /// It has a sub-select of which the planner may make a join.
    pub has_sublink: bool,
    /// What each copy of it adds to the statement, as [`Walker::expand`] counts.
    pub size: usize,
    /// The row's columns that it depends on.
    pub reads: Vec<Read>,
}

impl<'a> Walker<'a> {
    /// `row` comes from [`Item::as_row`].
    pub fn predicate(&mut self, condition: &Condition<'a>, row: &Item<'a>) -> Walk<Predicate> {
        let built = self.on_row(row, |walker| {
            let row = seen_as(row, condition.table);
            let test = match condition.test {
                Test::Policy(constraint) => {
                    let policy = walker.rights.rules.model.policies.get(&constraint.policy);
                    let policy = policy.ok_or_else(|| Refusal::not_understood("policy"))?;
                    walker.policies.insert(constraint.policy.clone());
                    let chains = constraint.chains.iter().map(|chain| walker.chain(policy, chain, &row));
                    let reached = build::any(chains.collect::<Walk<Vec<_>>>()?);
                    if policy.use_not_exists_join { negate(reached) } else { reached }
                }
                Test::Validation { condition, .. } => walker.row_expression(condition, &row)?.0,
                Test::Period(state, periods) => walker.period(state, periods, &row)?,
            };
            if condition.only_in.is_empty() {
                return Ok(test);
            }
            walker.reads.extend(&row.reads);
            let tables: Vec<_> = condition.only_in.iter().map(ToString::to_string).collect();
            let (table, tables) =
                (build::column(&row.qualifier, "tableoid"), build::text(&format!("{{{}}}", tables.join(","))));
            Ok(build::any([build::operation(AExprKind::AexprOpAll, table, &["pg_catalog", "<>"], tables), test]))
        });
        let mut predicate = built.map_err(|refusal| match refusal.code.as_str() {
            "42703" if !condition.only_in.is_empty() => Refusal::denied(
                format!(
                    "permission denied: the rules of the child table {} need columns that its parent lacks",
                    condition.table.name
                ),
                "Use ONLY on the parent, and read the child by its own name.",
            ),
            _ => refusal,
        })?;
        if self.is_one_row(row) && keep_from_joining(&mut predicate.node) {
            predicate.has_sublink = false;
        }
        Ok(predicate)
    }

    /// Builds a condition on `row` from SQL of the policy files. What can fail in there is its author's business.
    pub fn on_row(&mut self, row: &Item<'a>, build: impl FnOnce(&mut Self) -> Walk<Node>) -> Walk<Predicate> {
        let expansions = self.expansions;
        self.expand()?;
        let (before, first_source) = (self.tally, self.sources.len());
        let (node, mut reads) = self.within(Origin::PolicyFile, |walker| {
            walker.reserved.extend(row.qualifier.last().cloned());
            Ok((build(walker)?, std::mem::take(&mut walker.reads)))
        })?;
        reads.retain(|read| read.source < first_source);
        let has_sublink = self.tally.sublinks != before.sublinks;
        self.tally = before;
        Ok(Predicate { node, has_sublink, reads, size: self.expansions - expansions })
    }

    /// An expression of the policy files on one row.
    pub fn row_expression(&mut self, sql: &Sql, row: &Item<'a>) -> Walk<(Node, Facts)> {
        self.expression_on(sql.tree.clone(), vec![row.clone()])
    }

    fn expression_on(&mut self, mut node: Node, rows: Vec<Item<'a>>) -> Walk<(Node, Facts)> {
        let (found, _) = self.in_level(|walker| {
            walker.level().items = rows;
            let facts = walker.expression(&mut node)?;
            walker.require_one_row_at_a_time()?;
            Ok((walker.with_bare_names(node), facts))
        })?;
        Ok(found)
    }

    /// Gives `node`, which stands for the whole level, the row's columns that only the database can tell from nearer
    /// ones. Their names stay bare, and must get no further than here.
    fn with_bare_names(&mut self, node: Node) -> Node {
        let columns = std::mem::take(&mut self.level().named_past_unknown);
        if columns.is_empty() {
            return node;
        }
        let targets = columns.iter().map(|column| build::target(column.reference(), &column.name)).collect();
        let row =
            build::subselect(build::select(targets, Vec::new(), Vec::new()), build::alias(&self.fresh_alias()), false);
        build::sublink(
            ast::SubLinkType::ExprSublink,
            build::select(vec![build::target(node, "")], vec![row], Vec::new()),
        )
    }

    fn require_one_row_at_a_time(&mut self) -> Walk<()> {
        let level = self.level();
        if level.aggregates || level.windows || level.returns_sets {
            let message = "an aggregate, a window or a set-returning function cannot stand at the top of a rule";
            return Err(Refusal::unsupported(message, "a rule tests one row at a time; move it into a sub-select"));
        }
        Ok(())
    }

    /// Both ends are inclusive, and NULL is open. The client's time zone has no say in what the present is.
    fn period(&mut self, state: &ValidTimeState, periods: Periods, row: &Item<'a>) -> Walk<Node> {
        let mut beyond = |name: &str, operator| {
            let end = row.column(name)?;
            let mut now = build::call("statement_timestamp", Vec::new());
            let type_oid = self.catalog.base(self.read(&end).type_oid);
            if type_oid != TIMESTAMPTZ {
                now = build::call("timezone", vec![build::text(&self.catalog.server.default_time_zone), now]);
            }
            let now = if type_oid == DATE { self.typed(now, DATE) } else { now };
            Ok::<_, Refusal>(build::built_in(end.reference(), operator, now))
        };
        let (past, future) = (beyond(&state.to, "<")?, beyond(&state.from, ">")?);
        let is_not = |test: &Node| build::test(test.clone(), BoolTestType::IsNotTrue);
        Ok(match periods {
            Periods { current: false, .. } => {
                build::any([periods.past.then_some(past), periods.future.then_some(future)].into_iter().flatten())
            }
            _ => build::all(
                [(!periods.past).then(|| is_not(&past)), (!periods.future).then(|| is_not(&future))]
                    .into_iter()
                    .flatten(),
            ),
        })
    }
}

/// Only EXISTS is never NULL.
fn negate(reached: Node) -> Node {
    match &reached.node {
        Some(Kind::SubLink(link)) if link.sub_link_type() == ast::SubLinkType::ExistsSublink => build::not(reached),
        _ => build::test(reached, BoolTestType::IsNotTrue),
    }
}
