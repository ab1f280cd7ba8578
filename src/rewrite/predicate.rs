//! A rule of the policy files as a condition on one row.

use std::rc::Rc;

use super::Refusal;
use super::expression::{Facts, Varies};
use super::guard::Clause;
use super::look_up::{Equated, keep_from_joining};
use super::query::Locks;
use super::scope::{Column, Item, Output, Read, Shape, Spelling};
use super::walker::{Origin, Walk, Walker};
use crate::access::{Condition, Link, Periods, Step, Test, Trim};
use crate::catalog::Relation;
use crate::catalog::types::{DATE, TIMESTAMPTZ};
use crate::policy::{Policy, Sql, ValidTimeState};
use crate::sql::ast::{self, AExprKind, BoolTestType, JoinType};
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
        let (facts, _) = self.in_level(|walker| {
            walker.level().items = rows;
            let facts = walker.expression(&mut node)?;
            walker.require_one_row_at_a_time()?;
            Ok(facts)
        })?;
        Ok((node, facts))
    }

    /// The test that `steps` lead from `row` to a row that the policy's query returns.
    fn chain(&mut self, policy: &Policy, steps: &[Step], row: &Item<'a>) -> Walk<Node> {
        let sublinks = self.tally.sublinks;
        let mut member = None;
        let test = match steps {
            [] => {
                let test = self.returned_by(policy, row)?;
                // With a list on its own key, a table that is joined by that key is probed once for each value.
                let table = row.relation.filter(|table| table.primary_key.len() == 1);
                let is_key = |name: &String| table.is_some_and(|table| table.primary_key.contains(name));
                member = self
                    .membership(&test, row)
                    .filter(|found| !is_key(&found.column))
                    .map(|found| (found.column.clone(), found));
                test
            }
            // The foreign key proves that the parent exists, and its key is all that the policy asks about.
            [step @ Step { link: Link::Keys { columns, firm: true }, .. }] if columns.len() == 1 => {
                self.link(step, row, |walker, parent| {
                    let test = walker.returned_by(policy, parent)?;
                    let on_key = walker
                        .membership(&test, parent)
                        .zip(columns.first())
                        .filter(|(found, (_, key))| found.column == *key);
                    member = on_key.map(|(found, (own, _))| (own.clone(), found));
                    Ok(test)
                })?
            }
            [step, onward @ ..] => self.link(step, row, |walker, parent| walker.chain(policy, onward, parent))?,
        };
        let Some((name, member)) = member else { return Ok(test) };
        self.tally.sublinks = sublinks;
        Ok(member.of(column(row, &name)?.reference()))
    }

    /// The test that `row` has a parent that passes `onward`.
    pub fn link(
        &mut self,
        step: &Step,
        row: &Item<'a>,
        onward: impl FnOnce(&mut Self, &Item<'a>) -> Walk<Node>,
    ) -> Walk<Node> {
        let table = self.catalog.relation(step.parent).ok_or_else(|| Refusal::not_understood("policy"))?;
        let mut alias = None;
        let parent =
            seen_as(&self.new_item(&table.name.name, &mut alias, Output::of_relation(table)).as_row(table), table);
        self.reserved.extend(parent.qualifier.last().cloned());
        let related = match &step.link {
            Link::Condition(condition) => {
                self.expression_on((**condition).clone(), vec![row.clone(), parent.clone()])?.0
            }
            Link::Keys { columns, .. } => {
                let equal =
                    columns.iter().map(|(own, other)| self.equal(&*column(&parent, other)?, &*column(row, own)?));
                build::all(equal.collect::<Walk<Vec<_>>>()?)
            }
        };
        let name = parent.qualifier.last().map_or("", String::as_str);
        let is_one_row = self.is_one_row(row)
            && (matches!(step.link, Link::Keys { firm: true, .. })
                || Equated::with_row(&related, row).find_one_row(table, name));
        self.expect_one_row(&parent, is_one_row);
        let mut passes = onward(self, &parent)?;
        if is_one_row {
            keep_from_joining(&mut passes);
        }
        let conditions = vec![related, passes];
        self.reserved.pop();
        self.tally.sublinks += 1;
        Ok(build::exists(build::select(
            Vec::new(),
            vec![build::table(&table.name.schema, &table.name.name, alias)],
            conditions,
        )))
    }

    fn equal(&mut self, left: &Column, right: &Column) -> Walk<Node> {
        let (operands, mut equal) =
            ([self.read(left), self.read(right)], build::equals(left.reference(), right.reference()));
        if let Some(Kind::AExpr(equal)) = &mut equal.node {
            self.operator(&mut equal.name, true, &operands.each_ref())?;
        }
        Ok(equal)
    }

    /// The test that the policy's query returns `row`, made without reading that row's table again.
    pub fn returned_by(&mut self, policy: &Policy, row: &Item<'a>) -> Walk<Node> {
        match policy.query.tree.node.clone() {
            Some(Kind::SelectStmt(query)) => self.branch(*query, row),
            _ => Err(Refusal::not_understood("policy")),
        }
    }

    fn branch(&mut self, mut query: ast::SelectStmt, row: &Item<'a>) -> Walk<Node> {
        let ((from, conditions), _) = self.in_level(|walker| {
            walker.with_clause(&mut query.with_clause)?;
            if let (Some(left), Some(right)) = (query.larg.take(), query.rarg.take()) {
                return Ok((Vec::new(), vec![build::any([walker.branch(*left, row)?, walker.branch(*right, row)?])]));
            }
            let mut entries = std::mem::take(&mut query.from_clause).into_iter();
            let (_, mut from, mut conditions) = walker.without_primary(entries.next().unwrap_or_default(), row)?;
            for mut entry in entries {
                walker.entry(&mut entry, &Locks::default(), &mut Vec::new())?;
                from.push(entry);
            }
            walker.condition(&mut query.where_clause, Clause::Where)?;
            conditions.extend(query.where_clause.take().map(|condition| *condition));
            // What the query selects does not matter, as long as it leaves the rows as they are.
            let (reads, sublinks) = (walker.reads.len(), walker.tally.sublinks);
            walker.target_list(&mut query.target_list, false)?;
            walker.reads.truncate(reads);
            walker.tally.sublinks = sublinks;
            walker.require_one_row_at_a_time()?;
            Ok((from, conditions))
        })?;
        if from.is_empty() && query.with_clause.is_none() {
            return Ok(build::all(conditions));
        }
        self.tally.sublinks += 1;
        Ok(build::exists(ast::SelectStmt {
            with_clause: query.with_clause,
            ..build::select(Vec::new(), from, conditions)
        }))
    }

    /// Takes the primary table out of the first entry of FROM and puts `row` in its place. Returns the entry's item,
    /// what is left of it, and the conditions of its inner joins: the planner only makes a join of an EXISTS that
    /// names the outer row in WHERE alone.
    fn without_primary(&mut self, entry: Node, row: &Item<'a>) -> Walk<(Item<'a>, Vec<Node>, Vec<Node>)> {
        let mut join = match entry.node {
            Some(Kind::JoinExpr(join)) => join,
            Some(Kind::RangeVar(range)) => {
                // Aliases go by position, so on a parent's row that lacks one of these they would name other columns.
                let aliased = range.alias.as_ref().map_or(0, |alias| alias.colnames.len());
                for own in row.relation.iter().flat_map(|table| &table.columns).take(aliased) {
                    column(row, &own.name)?;
                }
                let item = renamed(row, range.alias.as_ref());
                self.level().items.push(item.clone());
                return Ok((item, Vec::new(), Vec::new()));
            }
            _ => return Err(Refusal::not_understood("policy")),
        };
        let (left, mut from, mut conditions) =
            self.nested(|walker| walker.without_primary(*join.larg.take().unwrap_or_default(), row))?;
        let mut entry = *join.rarg.take().unwrap_or_default();
        let right = self.entry(&mut entry, &Locks::default(), &mut Vec::new())?;
        // Rows that lack the primary table say nothing about `row`.
        let is_outer = matches!(join.jointype(), JoinType::JoinLeft | JoinType::JoinFull);
        join.set_jointype(if is_outer { JoinType::JoinLeft } else { JoinType::JoinInner });
        let (item, pairs) = self.combine(&mut join, 0, &left, &right)?;
        self.level().items.push(item.clone());
        let mut on = pairs.iter().map(|[left, right]| self.equal(left, right)).collect::<Walk<Vec<_>>>()?;
        on.extend(join.quals.map(|condition| *condition));
        if is_outer {
            let cross = |left, right| build::join(JoinType::JoinInner, left, right, build::boolean(true));
            let left = from.drain(..).reduce(cross).unwrap_or_else(|| build::one_row(&self.fresh_alias()));
            from.push(build::join(JoinType::JoinLeft, left, entry, build::all(on)));
        } else {
            from.push(entry);
            conditions.extend(on);
        }
        Ok((item, from, conditions))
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
            let end = column(row, name)?;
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

    /// `row` with NULL or a mask in place of each denied field.
    pub fn trimmed_row(&mut self, row: &Item<'a>, relation: &'a Relation, trims: &[Trim<'a>]) -> Walk<Item<'a>> {
        let mut visible = row.clone();
        for trim in trims {
            let Some(real) = visible.columns.get(trim.position).cloned() else { continue };
            // Unlike a cast, a field of a NULL row keeps the column's length and collation, and tests no domain.
            let mut shown = build::field(self.typed(build::null(), relation.row_type), Some(&real.name));
            let mut facts = Facts::of(real.type_oid, Varies::Never);
            if let Some(mask) = trim.mask {
                let masked = self.on_row(row, |walker| {
                    let node;
                    (node, facts) = walker.row_expression(mask, &seen_as(row, trim.table))?;
                    Ok(node)
                })?;
                facts.risky |= !self.coerces_totally(facts.type_oid, real.type_oid);
                shown = self.typed(masked.node, real.type_oid);
            }
            if let Some(except) = &trim.except {
                shown = build::case(vec![(self.predicate(except, row)?.node, real.reference())], Some(shown));
            }
            let column = Column {
                fallible: facts.risky || real.fallible,
                spelling: Spelling::Replaced(shown.into()),
                ..(*real).clone()
            };
            visible.fallible |= column.fallible;
            visible.columns.splice(trim.position..=trim.position, [Rc::new(column)]);
        }
        Ok(visible)
    }
}

/// `row` as a row of `table`, which is its own table or one that it shares columns with by inheritance.
pub fn seen_as<'a>(row: &Item<'a>, table: &'a Relation) -> Item<'a> {
    let columns = table.columns.iter().filter_map(|own| column(row, &own.name).ok()).collect();
    let (name, relation, shape) = (table.name.name.clone(), Some(table), Shape::Translated(table));
    Item { name, relation, columns, columns_visible: true, shape, row_type: table.row_type, ..row.clone() }
}

/// `row` under an alias.
pub fn renamed<'a>(row: &Item<'a>, alias: Option<&ast::Alias>) -> Item<'a> {
    let Some(alias) = alias else { return row.clone() };
    let mut item = Item { name: alias.aliasname.clone(), relation: None, ..row.clone() };
    for (column, name) in item.columns.iter_mut().zip(crate::sql::tree::words(&alias.colnames)) {
        Rc::make_mut(column).name = name.into();
    }
    item
}

fn column(row: &Item, name: &str) -> Walk<Rc<Column>> {
    let found = row.columns.iter().find(|column| column.name == name).cloned();
    found.ok_or_else(|| Refusal::new("42703", format!("column \"{name}\" does not exist")))
}

/// Only EXISTS is never NULL.
fn negate(reached: Node) -> Node {
    match &reached.node {
        Some(Kind::SubLink(link)) if link.sub_link_type() == ast::SubLinkType::ExistsSublink => build::not(reached),
        _ => build::test(reached, BoolTestType::IsNotTrue),
    }
}
