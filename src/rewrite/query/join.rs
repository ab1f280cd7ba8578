//! Joins.

use std::rc::Rc;

use super::Locks;
use super::list::output_column;
use crate::catalog::types::OPAQUE;
use crate::rewrite::Refusal;
use crate::rewrite::expression::{Facts, Varies};
use crate::rewrite::guard::Clause;
use crate::rewrite::scope::{Column, Item, Output, Shape, Spelling};
use crate::rewrite::walker::{Origin, Walk, Walker};
use crate::sql::ast::{self, JoinType};
use crate::sql::{build, printable, tree};

/// The columns that USING or NATURAL compares: left, then right.
pub type Pairs = Vec<[Rc<Column>; 2]>;

impl<'a> Walker<'a> {
    pub(super) fn join(&mut self, join: &mut ast::JoinExpr, locks: &Locks, sources: &mut Vec<usize>) -> Walk<Item<'a>> {
        let (first_item, first_entry, first_read) = (self.level().items.len(), sources.len(), self.reads.len());
        let first_source = self.sources.len();
        let (Some(left), Some(right)) = (join.larg.as_deref_mut(), join.rarg.as_deref_mut()) else {
            return Err(Refusal::not_understood("join"));
        };
        let enclosed = self.level().encloses;
        self.level().encloses |= join.alias.is_some();
        let left = self.entry(left, locks, sources)?;
        let right_entry = sources.len();
        let right = self.entry(right, locks, sources)?;
        self.level().encloses = enclosed;
        let (joined, _) = self.combine(join, first_item, &left, &right)?;

        let kind = join.jointype();
        for (position, &source) in sources.iter().enumerate().skip(first_entry) {
            let padded_by = if position < right_entry { JoinType::JoinRight } else { JoinType::JoinLeft };
            if let Some(source) = self.sources.get_mut(source) {
                source.nullable |= kind == padded_by || kind == JoinType::JoinFull;
                source.enclosed |= join.alias.is_some();
            }
        }
        if join.alias.is_none() {
            return Ok(joined);
        }
        // An alias hides the tables inside, so from here on the join is like a sub-select.
        self.level().items.truncate(first_item);
        let described = |column: &Rc<Column>| {
            let facts = Facts {
                reads: column.reads.clone(),
                risky: column.fallible,
                ..Facts::of(column.type_oid, Varies::PerRow)
            };
            output_column(column.name.clone(), &facts)
        };
        let outer = self.reads.iter().skip(first_read).filter(|read| read.source < first_source).copied().collect();
        let mut output =
            Output { columns: joined.columns.iter().map(described).collect(), outer, ..Default::default() };
        if joined.open {
            output = output.opened();
            output.all_mut().for_each(|rest| rest.tainted = joined.reads.iter().any(|read| read.tainted));
        }
        Ok(self.new_item("", &mut join.alias, output))
    }

    /// Walks a join's condition, and makes the item of its result. The items from `first_item` on are its sides.
    pub fn combine(
        &mut self,
        join: &mut ast::JoinExpr,
        first_item: usize,
        left: &Item<'a>,
        right: &Item<'a>,
    ) -> Walk<(Item<'a>, Pairs)> {
        let clause = if join.jointype() == JoinType::JoinFull { Clause::FullJoinOn } else { Clause::On };
        self.seeing_from(first_item, |walker| walker.condition(&mut join.quals, clause))?;
        let has = |item: &Item, name: &str| item.columns.iter().any(|column| column.name == name);
        let listed = join.using_clause.clone();
        let names = match join.is_natural {
            true => left.columns.iter().map(|column| column.name.as_str()).filter(|name| has(right, name)).collect(),
            false => tree::words(&listed),
        };
        if join.is_natural {
            self.natural(join, &names, first_item, [left, right])?;
        }
        let (mut pairs, mut columns) = (Pairs::new(), Vec::new());
        for name in &names {
            let pair = [self.joined_column(left, name)?, self.joined_column(right, name)?];
            columns.push(self.merge_column(&pair, join.jointype())?);
            pairs.push(pair);
        }
        self.level().items.iter_mut().skip(first_item).for_each(|item| item.columns_visible = false);
        if let Some(alias) = &mut join.join_using_alias {
            let mut item = Item { columns_visible: false, ..Item::of_columns(&alias.aliasname, columns.clone()) };
            if self.is_reserved(&alias.aliasname) || !printable::is_using_alias(&alias.aliasname) {
                alias.aliasname = self.fresh_alias();
                item.qualifier = vec![alias.aliasname.clone()];
            }
            self.level().items.push(item);
        }
        let others = left.columns.iter().chain(&right.columns).filter(|column| !names.contains(&column.name.as_str()));
        columns.extend(others.cloned());
        let reads = [left.reads.as_slice(), &right.reads].concat();
        Ok((Item { open: left.open || right.open, reads, ..Item::of_columns("", columns) }, pairs))
    }

    /// Makes sure that a NATURAL join compares just the columns that it would in the SQL as it was written.
    fn natural(&mut self, join: &mut ast::JoinExpr, names: &[&str], first_item: usize, sides: [&Item; 2]) -> Walk<()> {
        let (mut is_translated, mut lacks_columns) = (false, false);
        for item in self.level().items.iter().skip(first_item) {
            if let Shape::Translated(table) = item.shape {
                is_translated = true;
                lacks_columns |= item.columns.len() < table.columns.len();
            }
        }
        match (self.origin, sides.iter().any(|side| side.open)) {
            (Origin::PolicyFile, true) => {
                Err(Refusal::unsupported("NATURAL JOIN with columns that are not known", "write the condition with ON"))
            }
            // A child's rule on its parent's row would join by fewer columns, and so permit more.
            (Origin::PolicyFile, false) if lacks_columns => {
                Err(Refusal::new("42703", "NATURAL JOIN needs every column of its table"))
            }
            (Origin::PolicyFile, false) => Ok(()),
            (_, true) => self.compare_merged(&sides.map(|side| unknown_column(side, ""))).map(drop),
            (_, false) => {
                // The system columns that a table's sub-select puts out would be compared too.
                if is_translated {
                    (join.is_natural, join.using_clause) = (false, build::words(names));
                    join.quals = names.is_empty().then(|| build::boolean(true).into());
                }
                Ok(())
            }
        }
    }

    fn joined_column(&mut self, side: &Item, name: &str) -> Walk<Rc<Column>> {
        match side.columns.iter().find(|column| column.name == name) {
            Some(column) => Ok(column.clone()),
            None if self.origin == Origin::PolicyFile && (!side.open || side.name.is_empty()) => {
                Err(Refusal::new("42703", format!("column \"{name}\" of USING is not in both tables")))
            }
            None => Ok(unknown_column(side, name)),
        }
    }

    fn merge_column(&mut self, pair: &[Rc<Column>; 2], kind: JoinType) -> Walk<Rc<Column>> {
        let [left, right] = pair;
        let sides = self.compare_merged(pair)?;
        let merged = self.unify(&sides);
        let spelling = match kind {
            _ if left.type_oid != right.type_oid && self.origin != Origin::PolicyFile => Spelling::Bare,
            JoinType::JoinFull => Spelling::Bare,
            JoinType::JoinRight => right.spelling.clone(),
            _ => left.spelling.clone(),
        };
        Ok(Rc::new(Column {
            name: left.name.clone(),
            type_oid: merged.type_oid,
            reads: merged.reads,
            fallible: merged.risky,
            spelling,
        }))
    }

    /// The comparison is not in the statement, so it cannot be guarded. If it can fail, both sides get a fence.
    fn compare_merged(&mut self, [left, right]: &[Rc<Column>; 2]) -> Walk<[Facts; 2]> {
        let sides = [self.read(left), self.read(right)];
        sides.iter().try_for_each(|side| self.require_harmless_casts(side.type_oid))?;
        let comparison = self.implied_comparison("=", &sides[0], &sides[1])?;
        self.fence_reads(&comparison);
        Ok(sides)
    }
}

fn unknown_column(side: &Item, name: &str) -> Rc<Column> {
    let spelling = if side.name.is_empty() { Spelling::Bare } else { Spelling::Qualified(side.qualifier.clone()) };
    Rc::new(Column { name: name.into(), type_oid: OPAQUE, reads: side.reads.clone(), fallible: true, spelling })
}
