//! SELECT, VALUES and set operations.

mod from;
mod function;
mod join;
mod key;
mod list;
mod relation;
mod substitute;
mod view;
mod with;

pub use from::Locks;

use super::Refusal;
use super::expression::{Facts, Varies};
use super::guard::Clause;
use super::look_up::Equated;
use super::scope::{Output, OutputColumn};
use super::walker::{Walk, Walker};
use crate::sql::ast::{self, SetOperation, a_const::Val};
use crate::sql::{Kind, Node, tree};

/// Where a query stands.
#[derive(Clone, Copy)]
pub struct Place {
    /// Its select list is the last thing that the statement computes.
    pub outermost: bool,
    /// An enclosing query locks its rows.
    pub locked: bool,
    /// It is the body of this recursive WITH query, by level and position.
    pub defines: Option<(usize, usize)>,
}

impl Place {
    pub const INNER: Self = Self { outermost: false, locked: false, defines: None };
    pub const OUTERMOST: Self = Self { outermost: true, ..Self::INNER };
}

impl Walker<'_> {
    pub fn select(&mut self, select: &mut ast::SelectStmt, place: Place) -> Walk<Output> {
        let walk = |walker: &mut Self| walker.with_late(false, |walker| walker.select_level(select, place));
        let (output, outer) = self.in_level(walk)?;
        Ok(Output { outer, ..output })
    }

    pub fn select_node(&mut self, node: Option<&mut Node>, place: Place) -> Walk<Output> {
        match node.and_then(|node| node.node.as_mut()) {
            Some(Kind::SelectStmt(select)) => self.select(select, place),
            _ => Err(Refusal::not_understood("query")),
        }
    }

    fn select_level(&mut self, select: &mut ast::SelectStmt, place: Place) -> Walk<Output> {
        let ast::SelectStmt {
            distinct_clause,
            into_clause,
            target_list,
            from_clause,
            where_clause,
            group_clause,
            having_clause,
            window_clause,
            values_lists,
            sort_clause,
            limit_offset,
            limit_count,
            locking_clause,
            with_clause,
            op,
            larg,
            rarg,
            group_distinct: _,
            limit_option,
            all,
        } = select;
        if into_clause.is_some() && !self.is_verbatim() {
            return Err(Refusal::denied(
                "permission denied: SELECT INTO cannot make a table here",
                "Write it as a statement of its own, with INTO TEMPORARY.",
            ));
        }
        self.with_clause(with_clause)?;
        self.level().groups = !group_clause.is_empty();
        let locks = Locks::new(locking_clause, place.locked);
        if !locking_clause.is_empty() && !place.outermost {
            // A lock shows afterwards whether the sub-select ran, and so whether some row asked for it.
            self.note_hazard();
        }
        self.level().equated = Equated::with_values(where_clause.as_deref());
        let entries = self.walk_from(from_clause, &locks)?;
        self.condition(where_clause, Clause::Where)?;

        self.late = place.outermost;
        let first_read = self.reads.len();
        let (mut output, targets) = match (larg, rarg) {
            (Some(left), Some(right)) => (
                self.set_operation(left, right, place, *all && *op == i32::from(SetOperation::SetopUnion))?,
                Vec::new(),
            ),
            _ if *op != i32::from(SetOperation::SetopNone) => return Err(Refusal::not_understood("set operation")),
            _ if !values_lists.is_empty() => (self.values(values_lists)?, Vec::new()),
            _ => self.target_list(target_list, false)?,
        };
        if from_clause.is_empty() && target_list.is_empty() {
            // ORDER BY of a set operation or of VALUES sees the columns of the result.
            let item = self.register("*VALUES*".into(), vec!["*VALUES*".into()], &output);
            self.level().items.push(item);
        }

        having_clause.as_deref_mut().map(|having| self.having(having)).transpose()?;
        self.expressions(window_clause)?;
        for sort in sort_clause {
            let Some(Kind::SortBy(sort)) = &mut sort.node else { return Err(Refusal::not_understood("ORDER BY")) };
            let key = sort.node.as_deref_mut().map(|key| self.key(key, &output, &targets, false)).transpose()?;
            self.sort_using(sort, &key.unwrap_or_default())?;
        }
        for key in distinct_clause {
            match key.node {
                Some(_) => drop(self.key(key, &output, &targets, false)?),
                None => targets.iter().for_each(|target| self.sort_key(target)),
            }
        }
        let mut grouped = Vec::new();
        for key in group_clause.iter_mut() {
            self.group_key(key, &output, &targets, true, &mut grouped)?;
        }
        self.group_dependent_columns(group_clause, &grouped, first_read);
        if *op != i32::from(SetOperation::SetopNone) {
            // In its LIMIT, a name means an outer column.
            self.level().items.clear();
        }
        for bound in [&mut *limit_offset, &mut *limit_count] {
            // A sign is part of a statement's shape, so the cache needs no note of this.
            let is_natural = |bound: &Node| matches!(tree::constant(bound), Some(Val::Ival(count)) if count.ival >= 0);
            self.optional(bound)?;
            if !bound.as_deref().is_none_or(is_natural) {
                self.note_hazard();
            }
        }

        let (aggregates, returns_sets) = (self.level().aggregates, self.level().returns_sets);
        let is_bare = from_clause.is_empty() && !target_list.is_empty();
        // Only a sub-select's one row matters, and the cache would keep a LIMIT that was inspected in its key.
        let is_limited = !place.outermost
            && *limit_option == i32::from(ast::LimitOption::Count)
            && matches!(limit_count.as_deref().and_then(|count| self.inspect(count)), Some(Val::Ival(count)) if count.ival == 1);
        output.at_most_one_row = is_limited || !returns_sets && group_clause.is_empty() && (aggregates || is_bare);
        self.close_from(from_clause, entries, where_clause);
        Ok(output)
    }

    fn set_operation(
        &mut self,
        left: &mut ast::SelectStmt,
        right: &mut ast::SelectStmt,
        place: Place,
        only_appends: bool,
    ) -> Walk<Output> {
        let inner = Place { locked: place.locked, ..Place::INNER };
        let left = self.select(left, inner)?;
        if let Some(defined) = place.defines {
            self.start_recursion(defined, &left);
        }
        let right = self.select(right, inner)?;
        left.all().chain(right.all()).try_for_each(|column| self.require_harmless_casts(column.type_oid))?;
        if left.rest.is_some() || right.rest.is_some() || left.columns.len() != right.columns.len() {
            self.note_hazard();
            return Ok(
                Output { columns: left.all().chain(right.all()).cloned().collect(), ..Default::default() }.opened()
            );
        }
        let column = |(a, b): (OutputColumn, OutputColumn)| {
            let both = self.unify(&[a.type_oid, b.type_oid].map(|type_oid| Facts::of(type_oid, Varies::PerRow)));
            if !only_appends && !self.compares_plainly(both.type_oid) {
                self.note_hazard();
            }
            let fallible = a.fallible || b.fallible || both.risky;
            OutputColumn { name: a.name, type_oid: both.type_oid, tainted: a.tainted || b.tainted, fallible }
        };
        Ok(Output { columns: left.columns.into_iter().zip(right.columns).map(column).collect(), ..Default::default() })
    }

    fn values(&mut self, rows: &mut [Node]) -> Walk<Output> {
        // For each column, one entry for each type in it.
        let (mut columns, mut is_known) = (Vec::<Vec<Facts>>::new(), true);
        for row in rows {
            let Some(Kind::List(row)) = &mut row.node else { return Err(Refusal::not_understood("VALUES")) };
            is_known &= !row.items.iter().any(tree::is_star);
            let cells = self.row_fields(&mut row.items, false)?;
            columns.resize(columns.len().max(cells.len()), Vec::new());
            for (kinds, cell) in columns.iter_mut().zip(cells) {
                match kinds.iter_mut().find(|kind| kind.type_oid == cell.type_oid) {
                    Some(_) if cell.varies == Varies::Never => {}
                    Some(kind) => *kind = Facts::around(cell.type_oid, [&*kind, &cell]),
                    None => kinds.push(cell),
                }
            }
        }
        let column = |(position, kinds): (usize, &Vec<Facts>)| {
            list::output_column(format!("column{}", position + 1), &self.unify(kinds))
        };
        let output = Output { columns: columns.iter().enumerate().map(column).collect(), ..Default::default() };
        Ok(if is_known { output } else { output.opened() })
    }
}
