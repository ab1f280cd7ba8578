//! A table or view in FROM: resolved, checked, and either left in place with its predicates or substituted.

use std::collections::HashSet;

use super::Locks;
use crate::access::{Command, Condition, Restrictions, Trim};
use crate::catalog::{Relation, RelationKind};
use crate::rewrite::Refusal;
use crate::rewrite::expression::system_column;
use crate::rewrite::scope::{Item, Output, Shape};
use crate::rewrite::walker::{Origin, Walk, Walker};
use crate::sql::{Kind, Node, ast, build, tree};

/// How the statement gets at a relation's rows.
#[derive(Clone, Copy)]
pub(super) struct Access {
    pub locked: bool,
    pub is_one_row: bool,
}

impl<'a> Walker<'a> {
    /// Finds the relation that `range` names, and writes its schema into it. `None` only for an administrator.
    pub fn resolve(&mut self, range: &mut ast::RangeVar) -> Walk<Option<&'a Relation>> {
        self.resolve_for(range, &[])
    }

    /// The same for a relation on which the SQL runs `writes`.
    pub fn resolve_for(&mut self, range: &mut ast::RangeVar, writes: &[Command]) -> Walk<Option<&'a Relation>> {
        let schema = Some(range.schemaname.as_str()).filter(|schema| !schema.is_empty());
        let temporary = self.temporary_table(schema, &range.relname);
        let found = temporary.or_else(|| self.path.relation(self.catalog, schema, &range.relname));
        if self.is_verbatim() {
            return Ok(None);
        }
        let Some(relation) = found else {
            let name = schema.map_or_else(|| range.relname.clone(), |schema| format!("{schema}.{}", range.relname));
            let mut refusal = Refusal::new("42P01", format!("relation \"{name}\" does not exist"));
            if self.origin == Origin::PolicyFile {
                let tables = self.catalog.relations().map(|relation| relation.name.name.as_str());
                let known = tables.chain(self.rights.rules.model.constructs.keys().map(String::as_str));
                refusal.hint = crate::policy::closest(&range.relname, known)
                    .map(crate::sql::identifier)
                    .map(|meant| format!("did you mean `{meant}`?"))
                    .unwrap_or_default();
            }
            return Err(refusal.at(range.location));
        };
        if schema.is_none() {
            self.inspect_unqualified(relation, writes)?;
        }
        range.schemaname.clone_from(&relation.name.schema);
        Ok(Some(relation))
    }

    /// What the SQL at hand is subject to when it runs `command` on `relation`.
    pub fn restrictions(
        &mut self,
        relation: &'a Relation,
        with_children: bool,
        command: Command,
        assigned: &[&str],
    ) -> Walk<Restrictions<'a>> {
        if self.is_trusted() || self.admits_as_temporary(relation, command)? {
            return Ok(Restrictions::default());
        }
        if relation.is_system() && command != Command::Select {
            return Err(Refusal::denied(
                format!("permission denied for table {}", relation.name),
                "Only an administrator changes the catalog.",
            ));
        }
        if let Origin::Body(rule) = self.origin {
            return self.inspect_relation(rule, relation, command, assigned).map(|()| Restrictions::default());
        }
        Ok(self.rights.restrictions(relation, with_children, command, assigned)?)
    }

    pub fn trims(&self, relation: &'a Relation) -> Vec<Trim<'a>> {
        if matches!(self.origin, Origin::Client | Origin::View) { self.rights.trimmed(relation) } else { Vec::new() }
    }

    pub(super) fn relation_entry(&mut self, entry: &mut Node, locks: &Locks) -> Walk<Item<'a>> {
        if let Some(Kind::RangeTableSample(sample)) = &mut entry.node {
            // Its arguments are not lateral, so a name in them means an outer column even if one beside it has that name.
            let beside = self.level().items.len();
            self.seeing_from(beside, |walker| walker.table_sample(sample))?;
        }
        let range = range_of(entry)?;
        if let Some(item) = self.with_query_item(range).map_err(|refusal| refusal.at(range.location))? {
            return Ok(item);
        }
        if let Some((query, output)) = self.supplied_relation(range)? {
            let mut alias = range.alias.take().or_else(|| build::alias(&range.relname));
            let item = self.new_item("", &mut alias, output);
            *entry = query;
            set_alias(entry, alias);
            return Ok(item);
        }
        let Some(relation) = self.resolve(range)? else {
            return Ok(self.new_item(&range.relname, &mut range.alias, Output::unknown()));
        };
        let locked = locks.cover(&range.relname, range.alias.as_ref());
        let command = if locked { Command::Update } else { Command::Select };
        let filters = self.restrictions(relation, range.inh, command, &[])?.filters;
        let trims = self.trims(relation);
        let had_alias = range.alias.is_some();
        let name = range.alias.as_ref().map_or(&range.relname, |alias| &alias.aliasname);
        let access = Access { locked, is_one_row: self.level().equated.find_one_row(relation, name) };

        let (expansion, output) = self.contents(relation, locked)?;
        // A predicate cannot name a column whose name the aliases have given to another too.
        let is_clouded = !filters.is_empty() && clouds_columns(relation, range.alias.as_ref());
        let stays = !is_clouded && !self.fenced_tables.contains(&(relation.oid, range.location));
        let hides_own = !filters.is_empty() || !trims.is_empty();
        self.tally.restricted += usize::from(hides_own);
        let item = match expansion {
            None if stays && trims.is_empty() && (filters.is_empty() || relation.kind != RelationKind::View) => {
                self.in_place(range, relation, output, &filters, access)?
            }
            expansion => {
                let mut alias = range.alias.take().or_else(|| build::alias(&range.relname));
                if let Some(query) = expansion {
                    if !matches!(entry.node, Some(Kind::RangeVar(_))) {
                        return Err(Refusal::new(
                            "0A000",
                            "TABLESAMPLE clause can only be applied to tables and materialized views",
                        ));
                    }
                    *entry = build::subselect(query, None, false);
                }
                let output =
                    if hides_own { self.wrap(entry, relation, output, &filters, &trims, access)? } else { output };
                let item = self.new_item("", &mut alias, output);
                set_alias(entry, alias);
                // The rows that a view hides go through its own joins first, and must get no further.
                if self.careful
                    && relation.view.as_ref().is_some_and(|view| view.security_barrier || !filters.is_empty())
                {
                    self.fence_last();
                }
                let item = Item { shape: Shape::Substituted(relation), ..item };
                if is_clouded { item } else { self.keep_table_ways(entry, relation, item) }
            }
        };
        Ok(Item { relation: (!had_alias).then_some(relation), row_type: relation.row_type, ..item })
    }

    /// A relation that stays in FROM as it is.
    fn in_place(
        &mut self,
        range: &mut ast::RangeVar,
        relation: &'a Relation,
        mut output: Output,
        filters: &[Condition<'a>],
        Access { locked, is_one_row }: Access,
    ) -> Walk<Item<'a>> {
        output.all_mut().for_each(|column| column.tainted |= !filters.is_empty());
        let mut item = self.new_item(&range.relname, &mut range.alias, output);
        let source = self.sources.len() - 1;
        // Two tables of one name can stand in one FROM.
        if range.alias.is_none() && self.catalog.relations_named(&range.relname).nth(1).is_some() {
            item = item.with_qualifier(vec![range.schemaname.clone(), range.relname.clone()]);
        }
        let row = item.as_row(relation);
        self.expect_one_row(&row, is_one_row);
        let predicates = filters.iter().map(|filter| self.predicate(filter, &row)).collect::<Walk<_>>()?;
        if let Some(source) = self.sources.get_mut(source) {
            source.table = (!filters.is_empty()).then_some((relation.oid, range.location));
            (source.qualifier, source.predicates, source.locked) = (item.qualifier.clone(), predicates, locked);
        }
        Ok(Item { shape: if relation.kind == RelationKind::View { Shape::Derived } else { Shape::Table }, ..item })
    }

    fn table_sample(&mut self, sample: &mut ast::RangeTableSample) -> Walk<()> {
        let ast::RangeTableSample { method, args, repeatable, relation: _, location } = sample;
        // Methods that sample a number of rows, or for a time, count hidden rows.
        if !matches!(tree::words(method)[..], ["bernoulli" | "system"] | ["pg_catalog", "bernoulli" | "system"])
            && !self.is_trusted()
        {
            return Err(Refusal::unsupported("this TABLESAMPLE method is not allowed", "Use BERNOULLI or SYSTEM.")
                .at(*location));
        }
        self.expressions(args)?;
        self.optional(repeatable)?;
        self.note_hazard();
        Ok(())
    }

    /// A relation that only the proxy knows: a sub-select or table without an alias, and its columns.
    fn supplied_relation(&mut self, range: &ast::RangeVar) -> Walk<Option<(Node, Output)>> {
        match (range.schemaname.as_str(), range.relname.as_str(), self.origin) {
            ("xds", "policies", Origin::Client) => self.policies_view().map(Some),
            ("", name, Origin::PolicyFile) => self.construct(name),
            _ => Ok(None),
        }
    }
}

fn range_of(entry: &mut Node) -> Walk<&mut ast::RangeVar> {
    match &mut entry.node {
        Some(Kind::RangeVar(range)) => Ok(range),
        Some(Kind::RangeTableSample(sample)) => range_of(sample.relation.get_or_insert_default()),
        _ => Err(Refusal::not_understood("entry of FROM")),
    }
}

pub(super) fn set_alias(entry: &mut Node, alias: Option<ast::Alias>) {
    if let Some(Kind::RangeSubselect(subselect)) = &mut entry.node {
        subselect.alias = alias;
    } else if let Ok(range) = range_of(entry) {
        range.alias = alias;
    }
}

fn clouds_columns(relation: &Relation, alias: Option<&ast::Alias>) -> bool {
    let aliases = alias.map(|alias| tree::words(&alias.colnames)).unwrap_or_default();
    let mut names =
        aliases.iter().copied().chain(relation.columns.iter().skip(aliases.len()).map(|column| column.name.as_str()));
    let mut seen = HashSet::new();
    !aliases.is_empty() && names.any(|name| !seen.insert(name) || system_column(name).is_some())
}
