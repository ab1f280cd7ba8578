//! A policy's query as a test of one row of its primary table.

use crate::policy::Policy;
use crate::rewrite::Refusal;
use crate::rewrite::guard::Clause;
use crate::rewrite::query::Locks;
use crate::rewrite::scope::{Item, renamed};
use crate::rewrite::walker::{Walk, Walker};
use crate::sql::ast::{self, JoinType};
use crate::sql::{Kind, Node, build};

impl<'a> Walker<'a> {
    /// The test that the policy's query returns `row`, made without reading that row's table again.
    pub fn returned_by(&mut self, policy: &Policy, row: &Item<'a>) -> Walk<Node> {
        match policy.query.tree.node.clone() {
            Some(Kind::SelectStmt(query)) => self.branch(*query, row),
            _ => Err(Refusal::not_understood("policy")),
        }
    }

    fn branch(&mut self, mut query: ast::SelectStmt, row: &Item<'a>) -> Walk<Node> {
        let (test, _) = self.in_level(|walker| {
            walker.with_clause(&mut query.with_clause)?;
            let (from, conditions) = walker.branch_clauses(&mut query, row)?;
            if from.is_empty() && query.with_clause.is_none() {
                return Ok(walker.with_bare_names(build::all(conditions)));
            }
            walker.tally.sublinks += 1;
            let rest =
                ast::SelectStmt { with_clause: query.with_clause, ..build::select(Vec::new(), from, conditions) };
            Ok(walker.with_bare_names(build::exists(rest)))
        })?;
        Ok(test)
    }

    /// What is left of FROM without the primary table, and the conditions on that and on `row`.
    fn branch_clauses(&mut self, query: &mut ast::SelectStmt, row: &Item<'a>) -> Walk<(Vec<Node>, Vec<Node>)> {
        if let (Some(left), Some(right)) = (query.larg.take(), query.rarg.take()) {
            return Ok((Vec::new(), vec![build::any([self.branch(*left, row)?, self.branch(*right, row)?])]));
        }
        let mut entries = std::mem::take(&mut query.from_clause).into_iter();
        let (_, mut from, mut conditions) = self.without_primary(entries.next().unwrap_or_default(), row)?;
        for mut entry in entries {
            self.entry(&mut entry, &Locks::default(), &mut Vec::new())?;
            from.push(entry);
        }
        self.condition(&mut query.where_clause, Clause::Where)?;
        conditions.extend(query.where_clause.take().map(|condition| *condition));
        // What the query selects does not matter, as long as it leaves the rows as they are.
        let (reads, sublinks) = (self.reads.len(), self.tally.sublinks);
        self.target_list(&mut query.target_list, false)?;
        self.reads.truncate(reads);
        self.tally.sublinks = sublinks;
        self.require_one_row_at_a_time()?;
        Ok((from, conditions))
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
                    row.column(&own.name)?;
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
        if let Some(alias) = self.level().items.last_mut().filter(|_| join.join_using_alias.is_some()) {
            // The join is taken apart, so its alias is gone, and each column stands for itself.
            alias.shape = row.shape;
        }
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
}
