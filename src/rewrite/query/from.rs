//! FROM: its entries come into scope one by one, and get their predicates once the whole level is known.

use super::Place;
use crate::rewrite::Refusal;
use crate::rewrite::scope::Item;
use crate::rewrite::walker::{Origin, VALUES_PER_EXPANSION, Walk, Walker};
use crate::sql::{Kind, Node, ast, build};

/// The entries of FROM that FOR UPDATE and its like apply to.
#[derive(Default)]
pub struct Locks {
    all: bool,
    names: Vec<String>,
}

impl Locks {
    pub(super) fn new(clauses: &[Node], inherited: bool) -> Self {
        let mut locks = Self { all: inherited, names: Vec::new() };
        for clause in clauses {
            let listed =
                if let Some(Kind::LockingClause(clause)) = &clause.node { clause.locked_rels.as_slice() } else { &[] };
            let name = |node: &Node| {
                if let Some(Kind::RangeVar(range)) = &node.node { Some(range.relname.clone()) } else { None }
            };
            locks.all |= listed.is_empty();
            locks.names.extend(listed.iter().filter_map(name));
        }
        locks
    }

    pub(super) fn cover(&self, name: &str, alias: Option<&ast::Alias>) -> bool {
        self.all || self.names.iter().any(|locked| locked == alias.map_or(name, |alias| &alias.aliasname))
    }
}

impl<'a> Walker<'a> {
    /// Returns the sources of the entries, in the order in which [`Self::close_from`] meets them.
    pub fn walk_from(&mut self, entries: &mut [Node], locks: &Locks) -> Walk<Vec<usize>> {
        let mut sources = Vec::new();
        entries.iter_mut().try_for_each(|entry| self.entry(entry, locks, &mut sources).map(drop))?;
        Ok(sources)
    }

    /// Puts in the predicates and fences, now that every use of the entries is known.
    pub fn close_from(&mut self, entries: &mut [Node], sources: Vec<usize>, where_clause: &mut Option<Box<Node>>) {
        let (mut sources, mut conditions) = (sources.into_iter(), Vec::new());
        entries.iter_mut().for_each(|entry| self.close_entry(entry, &mut sources, &mut conditions));
        build::restrict(where_clause, conditions);
    }

    fn close_entry(&mut self, entry: &mut Node, sources: &mut impl Iterator<Item = usize>, conditions: &mut Vec<Node>) {
        if let Some(Kind::JoinExpr(join)) = &mut entry.node {
            for side in join.larg.iter_mut().chain(&mut join.rarg) {
                self.close_entry(side, sources, conditions);
            }
            if join.alias.is_none() {
                return;
            }
        }
        if let Some(source) = sources.next() {
            conditions.extend(self.close_source(entry, source));
        }
    }

    /// Walks one entry and brings it into scope.
    pub fn entry(&mut self, entry: &mut Node, locks: &Locks, sources: &mut Vec<usize>) -> Walk<Item<'a>> {
        let item = self.nested(|walker| match &mut entry.node {
            Some(Kind::JoinExpr(join)) => walker.join(join, locks, sources),
            Some(Kind::RangeVar(_) | Kind::RangeTableSample(_)) => walker.relation_entry(entry, locks),
            Some(Kind::RangeSubselect(subselect)) => walker.subselect_entry(subselect, locks),
            Some(Kind::RangeFunction(functions)) => walker.function_entry(functions),
            Some(Kind::RangeTableFunc(table)) => walker.xml_table(table),
            Some(Kind::JsonTable(table)) => walker.json_table(table),
            _ => Err(Refusal::not_understood("entry of FROM")),
        })?;
        self.expand_by(1 + item.columns.len() / VALUES_PER_EXPANSION)?;
        self.settle_location(entry);
        if !matches!(&entry.node, Some(Kind::JoinExpr(join)) if join.alias.is_none()) {
            sources.extend(item.reads.first().map(|read| read.source));
        }
        self.level().items.push(item.clone());
        Ok(item)
    }

    /// Asks for a fence around the entry that was registered last.
    pub(super) fn fence_last(&mut self) {
        if let Some(source) = self.sources.last_mut().filter(|_| self.origin != Origin::PolicyFile) {
            source.fence.get_or_insert_default();
        }
    }

    fn subselect_entry(&mut self, subselect: &mut ast::RangeSubselect, locks: &Locks) -> Walk<Item<'a>> {
        let place = Place { locked: locks.cover("", subselect.alias.as_ref()), ..Place::INNER };
        let first = if subselect.lateral { self.level().visible_from } else { self.level().items.len() };
        let hazards = self.tally.hazards;
        let output = self.seeing_from(first, |walker| walker.select_node(subselect.subquery.as_deref_mut(), place))?;
        // Merged into this level, its conditions could move into the scan of a table beside it.
        let is_exposed =
            self.tally.hazards != hazards && output.outer.iter().any(|read| read.tainted && self.is_own(read));
        let item = self.new_item("", &mut subselect.alias, output);
        if is_exposed {
            self.fence_last();
        }
        Ok(item)
    }
}
