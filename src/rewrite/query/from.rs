//! FROM, and its entries other than relations and joins.

use super::Place;
use crate::catalog::types::{INT8, OPAQUE, RECORD};
use crate::rewrite::Refusal;
use crate::rewrite::expression::{Candidate, Facts};
use crate::rewrite::scope::{Item, Output};
use crate::rewrite::walker::{Origin, VALUES_PER_EXPANSION, Walk, Walker};
use crate::sql::tree::{self, Parts};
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
            Some(Kind::RangeTableFunc(table)) => {
                let facts = walker.composite(table.parts())?;
                Ok(walker.computed_entry("xmltable", &mut table.alias, Output::unknown(), &facts))
            }
            Some(Kind::JsonTable(table)) => {
                let facts = walker.json(table.parts())?;
                Ok(walker.computed_entry("json_table", &mut table.alias, Output::unknown(), &facts))
            }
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

    fn computed_entry(
        &mut self,
        name: &str,
        alias: &mut Option<ast::Alias>,
        output: Output,
        facts: &Facts,
    ) -> Item<'a> {
        self.new_item(name, alias, Output { outer: facts.reads.clone(), ..output })
    }

    fn function_entry(&mut self, entry: &mut ast::RangeFunction) -> Walk<Item<'a>> {
        let ast::RangeFunction { functions, alias, coldeflist, ordinality, lateral: _, is_rowsfrom: _ } = entry;
        let declared = self.column_definitions(coldeflist)?;
        let single_alias = alias.as_ref().map(|alias| alias.aliasname.clone()).filter(|_| functions.len() == 1);
        let (mut name, mut parts, mut all, mut may_inline) = (None, Vec::new(), Vec::new(), false);
        let mut is_renamed = false;
        for function in functions {
            let Some(Kind::List(pair)) = &mut function.node else {
                return Err(Refusal::not_understood("function in FROM"));
            };
            let [call, definitions] = pair.items.as_mut_slice() else {
                return Err(Refusal::not_understood("function in FROM"));
            };
            let own = match &mut definitions.node {
                Some(Kind::List(definitions)) => self.column_definitions(&mut definitions.items)?,
                _ => declared.clone(),
            };
            let own_name = tree::column_name(call).unwrap_or_default();
            let (facts, output) = match &mut call.node {
                Some(Kind::FuncCall(call)) if tree::words(&call.funcname) == ["unnest"] && call.args.len() > 1 => {
                    let arrays = self.expressions(&mut call.args)?;
                    let scalar = |array: &Facts| {
                        self.catalog.element(array.type_oid).filter(|&oid| self.catalog.fields(oid).is_none())
                    };
                    let columns: Option<Vec<_>> = arrays.iter().map(|array| Some(("unnest", scalar(array)?))).collect();
                    (Facts::around(RECORD, &arrays), columns.map_or_else(Output::unknown, Output::of))
                }
                kind => {
                    let (facts, best) = if matches!(kind, Some(Kind::FuncCall(_))) {
                        self.call(call)?
                    } else {
                        (self.expression(call)?, Vec::new())
                    };
                    may_inline |= best.iter().any(|candidate| !candidate.function.is_compiled());
                    let output = self.function_output(single_alias.as_ref().unwrap_or(&own_name), &facts, &best);
                    (facts, output)
                }
            };
            is_renamed |= tree::column_name(call).unwrap_or_default() != own_name;
            parts.push(own.unwrap_or(output));
            all.push(facts);
            name.get_or_insert(own_name);
        }
        parts.extend(ordinality.then(|| Output::of([("ordinality", INT8)])));
        let mut output =
            Output { columns: parts.iter().flat_map(|part| part.columns.clone()).collect(), ..Default::default() };
        if parts.iter().any(|part| part.rest.is_some()) {
            output = output.opened();
        }
        // The planner can put the body of a SQL function in its place, as a sub-select.
        output.all_mut().for_each(|column| column.fallible |= may_inline);
        let (name, facts) = (name.unwrap_or_default(), Facts::around(RECORD, &all));
        // PostgreSQL names the entry and its columns after what is forwarded. With other names than the client's, a
        // reference to one would reach an outer table's column, even a denied one.
        if is_renamed {
            let alias = alias.get_or_insert_with(|| ast::Alias { aliasname: name.clone(), colnames: Vec::new() });
            let unnamed = output.columns.iter().skip(alias.colnames.len()).filter(|_| declared.is_none());
            alias.colnames.extend(build::words(unnamed.map(|column| &column.name)));
        }
        let item = self.computed_entry(&name, alias, output, &facts);
        if may_inline && facts.is_tainted() {
            self.fence_last();
        }
        Ok(item)
    }

    fn function_output(&self, name: &str, facts: &Facts, best: &[Candidate]) -> Output {
        let of_candidate = |candidate: &Candidate| -> Vec<_> {
            let resolve = |oid| self.catalog.result_type(oid, &candidate.parameters, &candidate.arguments);
            candidate.function.outputs.iter().map(|(name, oid)| (name.clone(), resolve(*oid))).collect()
        };
        let outputs = best.first().map(of_candidate).unwrap_or_default();
        if best.iter().any(|other| of_candidate(other) != outputs) || facts.type_oid == OPAQUE {
            return Output::unknown();
        }
        match self.catalog.fields(facts.type_oid) {
            Some(fields) => Output::of(fields.iter().map(|field| (field.name.as_str(), field.type_oid))),
            None if !outputs.is_empty() && outputs.iter().all(|(name, _)| !name.is_empty()) => {
                Output::of(outputs.iter().map(|(name, oid)| (name.as_str(), *oid)))
            }
            None if facts.type_oid == RECORD => Output::unknown(),
            None => Output::of([(name, facts.type_oid)]),
        }
    }

    fn column_definitions(&mut self, definitions: &mut [Node]) -> Walk<Option<Output>> {
        let mut columns = Vec::new();
        for definition in definitions {
            let Some(Kind::ColumnDef(definition)) = &mut definition.node else {
                return Err(Refusal::not_understood("column definition"));
            };
            let name = definition.type_name.as_mut().ok_or_else(|| Refusal::not_understood("column definition"))?;
            columns.push((definition.colname.as_str(), self.type_name(name)?));
        }
        Ok((!columns.is_empty()).then(|| Output::of(columns)))
    }
}
