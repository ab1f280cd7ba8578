//! A table or view in FROM: resolved, checked, and given its predicates and masks.

use std::collections::HashSet;

use super::{Locks, Place};
use crate::access::{Command, Condition, Restrictions, Trim, is_readable_catalog};
use crate::catalog::{Relation, RelationKind};
use crate::rewrite::Refusal;
use crate::rewrite::expression::system_column;
use crate::rewrite::scope::{Item, Output, Shape};
use crate::rewrite::walker::{Origin, Walk, Walker};
use crate::sql::{Kind, Node, ast, build, parse_statement, tree};

impl<'a> Walker<'a> {
    /// Finds the relation that `range` names, and writes its schema into it. `None` only for an administrator.
    pub fn resolve(&mut self, range: &mut ast::RangeVar) -> Walk<Option<&'a Relation>> {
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
                    .map(|meant| format!("did you mean `{meant}`?"))
                    .unwrap_or_default();
            }
            return Err(refusal.at(range.location));
        };
        if schema.is_none() {
            self.inspect_unqualified(relation)?;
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
            self.table_sample(sample)?;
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

        let (expansion, output) = self.contents(relation, locked)?;
        // A predicate cannot name a column whose name the aliases have given to another too.
        let is_clouded = !filters.is_empty() && clouds_columns(relation, range.alias.as_ref());
        let stays = !is_clouded && !self.fenced_tables.contains(&(relation.oid, range.location));
        let hides_own = !filters.is_empty() || !trims.is_empty();
        self.tally.restricted += usize::from(hides_own);
        let item = match expansion {
            None if stays && trims.is_empty() && (filters.is_empty() || relation.kind != RelationKind::View) => {
                self.in_place(range, relation, output, &filters, locked)?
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
                    if hides_own { self.wrap(entry, relation, output, &filters, &trims, locked)? } else { output };
                let item = self.new_item("", &mut alias, output);
                set_alias(entry, alias);
                // The rows that a view hides go through its own joins first, and must get no further.
                if self.careful
                    && relation.view.as_ref().is_some_and(|view| view.security_barrier || !filters.is_empty())
                {
                    self.fence_last();
                }
                match is_clouded || !self.pass_system_columns(entry, relation) {
                    true => Item { shape: Shape::Substituted(relation), ..item },
                    // A star must now be spelled out, or it would take them in.
                    false => Item { shape: Shape::Translated(relation), ..item },
                }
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
        locked: bool,
    ) -> Walk<Item<'a>> {
        output.all_mut().for_each(|column| column.tainted |= !filters.is_empty());
        let mut item = self.new_item(&range.relname, &mut range.alias, output);
        let source = self.sources.len() - 1;
        // Two tables of one name can stand in one FROM.
        if range.alias.is_none() && self.catalog.relations_named(&range.relname).nth(1).is_some() {
            item = item.with_qualifier(vec![range.schemaname.clone(), range.relname.clone()]);
        }
        let row = item.as_row(relation);
        let predicates = filters.iter().map(|filter| self.predicate(filter, &row)).collect::<Walk<_>>()?;
        if let Some(source) = self.sources.get_mut(source) {
            source.table = (!filters.is_empty()).then_some((relation.oid, range.location));
            (source.qualifier, source.predicates, source.locked) = (item.qualifier.clone(), predicates, locked);
        }
        Ok(Item { shape: if relation.kind == RelationKind::View { Shape::Derived } else { Shape::Table }, ..item })
    }

    /// Puts `entry` inside a sub-select that leaves out its hidden rows and fields.
    fn wrap(
        &mut self,
        entry: &mut Node,
        relation: &'a Relation,
        output: Output,
        filters: &[Condition<'a>],
        trims: &[Trim<'a>],
        locked: bool,
    ) -> Walk<Output> {
        let name = self.fresh_alias();
        set_alias(entry, build::alias(&name));
        let row = self.register(name.clone(), vec![name], &output).as_row(relation);
        let predicates = filters.iter().map(|filter| self.predicate(filter, &row)).collect::<Walk<Vec<_>>>()?;
        let (visible, mut output) = (self.trimmed_row(&row, relation, trims)?, output);
        for (described, column) in output.columns.iter_mut().zip(&visible.columns) {
            described.fallible |= column.fallible;
            described.tainted |= !filters.is_empty();
        }
        let targets = visible.columns.iter().map(|column| build::target(column.reference(), &column.name)).collect();
        let query = build::select(targets, vec![std::mem::take(entry)], self.filter_conditions(&predicates, locked));
        *entry = build::subselect(query, None, false);
        Ok(output)
    }

    /// Lets the system columns that the statement names out of a table's sub-select. Returns whether there are any.
    fn pass_system_columns(&mut self, entry: &mut Node, relation: &Relation) -> bool {
        let Some(Kind::RangeSubselect(subselect)) = &mut entry.node else { return false };
        let Some(Kind::SelectStmt(query)) = subselect.subquery.as_deref_mut().and_then(|query| query.node.as_mut())
        else {
            return false;
        };
        let passes = self.origin == Origin::Client && relation.view.is_none() && relation.kind != RelationKind::View;
        // A catalog that reads as empty has no table inside.
        let value = |name| match system_column(name).filter(|_| relation.is_system()) {
            Some(type_oid) => self.typed(build::null(), type_oid),
            None => build::column(&[], name),
        };
        query
            .target_list
            .extend(self.system_columns.iter().filter(|_| passes).map(|name| build::target(value(name), name)));
        let names = self.sources.last_mut().and_then(|source| source.names.as_mut()).filter(|_| passes);
        names.into_iter().for_each(|names| names.extend(self.system_columns.iter().map(|name| (*name).into())));
        passes && !self.system_columns.is_empty()
    }

    /// The columns of `relation`, and the query to read in its place if it shows something that is hidden.
    pub fn contents(&mut self, relation: &'a Relation, locked: bool) -> Walk<(Option<ast::SelectStmt>, Output)> {
        let mut output = Output::of_relation(relation);
        if self.is_trusted() {
            return Ok((None, output));
        }
        if relation.is_system() && !is_readable_catalog(relation) {
            self.tally.restricted += 1;
            let fields = build::target(build::field(self.typed(build::null(), relation.row_type), None), "");
            return Ok((Some(build::select(vec![fields], Vec::new(), vec![build::boolean(false)])), output));
        }
        let Some(view) = &relation.view else {
            if matches!(relation.kind, RelationKind::View | RelationKind::Foreign) {
                self.note_hazard();
            }
            return Ok((None, output));
        };
        let restricted = self.tally.restricted;
        let mut query = self.definition(relation)?;
        let inner = self.within_view(relation, |walker| walker.select(&mut query, Place { locked, ..Place::INNER }))?;
        let shows_hidden = self.tally.restricted != restricted;
        if relation.kind == RelationKind::MaterializedView {
            let message = format!(
                "permission denied for materialized view {}: it holds rows or fields that are hidden from you",
                relation.name
            );
            return if shows_hidden {
                Err(Refusal::denied(message, "Read its tables, or a plain view of them."))
            } else {
                Ok((None, output))
            };
        }
        for (position, described) in output.columns.iter_mut().enumerate() {
            let inner = inner.columns.get(position).or(inner.rest.as_ref());
            described.fallible = inner.is_none_or(|inner| inner.fallible);
            described.tainted = shows_hidden && (view.security_barrier || inner.is_none_or(|inner| inner.tainted));
        }
        if !inner.columns.iter().map(|column| &column.name).eq(relation.columns.iter().map(|column| &column.name)) {
            let colnames = build::words(relation.columns.iter().map(|column| &column.name));
            query = build::select_all(build::subselect(
                query,
                Some(ast::Alias { aliasname: self.fresh_alias(), colnames }),
                false,
            ));
        }
        Ok((shows_hidden.then_some(query), output))
    }

    pub fn definition(&mut self, view: &Relation) -> Walk<ast::SelectStmt> {
        self.expand()?;
        match view.view.as_ref().map(|view| parse_statement(&view.definition)) {
            Some(Ok(Node { node: Some(Kind::SelectStmt(query)) })) => Ok(*query),
            _ => Err(Refusal::not_understood(&format!("view, {}", view.name))),
        }
    }

    pub fn within_view<T>(&mut self, view: &Relation, walk: impl FnOnce(&mut Self) -> Walk<T>) -> Walk<T> {
        if self.entered.contains(&view.oid) {
            return Err(Refusal::new(
                "42P17",
                format!("infinite recursion detected in rules for relation \"{}\"", view.name.name),
            ));
        }
        self.entered.push(view.oid);
        let result = self.within(if matches!(self.origin, Origin::Body(_)) { self.origin } else { Origin::View }, walk);
        self.entered.pop();
        result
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

fn set_alias(entry: &mut Node, alias: Option<ast::Alias>) {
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
