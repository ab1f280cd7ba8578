//! Entries of FROM: what each is, whether the user may use it, and which rules it is under.

use super::clause::{Clause, conjuncts};
use super::query::{Locks, Place, Shown};
use super::scope::{Column, Columns, Entry, Filter, Table};
use super::{Objection, Verdict, Verifier, require, shape};
use crate::access::{Command, Condition, Restrictions, is_readable_catalog};
use crate::catalog::types::{INT8, SYSTEM_COLUMNS};
use crate::catalog::{Collation, Generated, Relation, RelationKind};
use crate::policy::TableName;
use crate::rewrite::rule::view_marker;
use crate::rewrite::safe::Value;
use crate::sql::ast::{self, JoinType};
use crate::sql::{Kind, Node, parse_statement, tree};

impl<'a> Verifier<'_, 'a> {
    /// An entry of FROM. The conditions of its joins go to `clauses`.
    pub(super) fn entry(&mut self, node: &mut Node, locks: &Locks, clauses: &mut Vec<Clause>) -> Verdict<()> {
        let is_locked = |alias: &Option<ast::Alias>, name: &str| {
            locks.all || locks.names.iter().any(|it| it == alias.as_ref().map_or(name, |it| &it.aliasname))
        };
        let (alias, mut entry) = match &mut node.node {
            Some(Kind::JoinExpr(join)) => {
                let first = self.scope.entries.len();
                self.entry(join.larg.get_or_insert_default(), locks, clauses)?;
                let middle = self.scope.entries.len();
                self.entry(join.rarg.get_or_insert_default(), locks, clauses)?;
                let filters = match join.jointype() {
                    JoinType::JoinInner => first..self.scope.entries.len(),
                    JoinType::JoinLeft => middle..self.scope.entries.len(),
                    _ => 0..0,
                };
                if join.is_natural || !join.using_clause.is_empty() || join.alias.is_some() {
                    self.loose = Some("a join names its columns in a way that is not followed");
                }
                return self.clause(join.quals.as_deref_mut(), first, filters).map(|clause| clauses.push(clause));
            }
            Some(Kind::RangeVar(range)) => {
                (range.alias.clone(), self.named(range, is_locked(&range.alias, &range.relname))?)
            }
            Some(Kind::RangeTableSample(sample)) => {
                let Some(Kind::RangeVar(range)) = sample.relation.take().and_then(|it| it.node) else {
                    return Err(Objection("a sample has no table".into()));
                };
                require(
                    matches!(
                        tree::words(&sample.method)[..],
                        ["bernoulli" | "system"] | ["pg_catalog", "bernoulli" | "system"]
                    ),
                    "a sample counts rows",
                )?;
                self.outside(node)?;
                let mut entry = self.named(&range, is_locked(&range.alias, &range.relname))?;
                entry.table.iter_mut().for_each(|table| table.is_sampled = true);
                (range.alias, Entry { is_safe: false, ..entry })
            }
            Some(Kind::RangeSubselect(subselect)) => {
                let Some(Kind::SelectStmt(select)) = subselect.subquery.as_mut().and_then(|it| it.node.as_mut()) else {
                    return Err(Objection("a sub-select is not understood".into()));
                };
                let place = Place { is_outermost: false, is_locked: is_locked(&subselect.alias, "") };
                let Shown { columns, is_safe, is_exposed } = self.query(select, place)?;
                let is_projection =
                    select.from_clause.is_empty() && select.where_clause.is_none() && select.having_clause.is_none();
                let is_projection = is_projection && select.larg.is_none() && select.values_lists.is_empty();
                let is_fenced = select.limit_offset.is_some();
                (
                    subselect.alias.clone(),
                    Entry { columns, is_safe, is_exposed, is_fenced, is_projection, ..Entry::default() },
                )
            }
            Some(Kind::RangeFunction(function)) => (function.alias.clone(), self.function(node)?),
            Some(Kind::RangeTableFunc(function)) => (function.alias.clone(), self.function(node)?),
            Some(Kind::JsonTable(function)) => (function.alias.clone(), self.function(node)?),
            _ => return Err(Objection("an entry of FROM is of an unknown kind".into())),
        };
        entry.table.iter_mut().for_each(|table| table.is_guarded = locks.is_guarded);
        if let Some(alias) = alias {
            let aliases = tree::words(&alias.colnames);
            if entry.table.is_some() && !aliases.is_empty() {
                self.loose = Some("a table's columns have aliases");
            }
            (entry.columns, entry.name) = (entry.columns.renamed(&aliases), alias.aliasname);
        }
        self.declare(entry);
        Ok(())
    }

    fn function(&mut self, node: &mut Node) -> Verdict<Entry<'a>> {
        let mut columns = Columns::unknown(false);
        let seen = match &mut node.node {
            Some(Kind::RangeFunction(ast::RangeFunction { functions, coldeflist, ordinality, .. }))
                if functions.len() == 1 && coldeflist.is_empty() =>
            {
                let mut pair =
                    functions.iter_mut().flat_map(|pair| tree::Contents::of(pair).unwrap_or_default().operands);
                let seen = pair.next().map(|call| self.outside(call)).transpose()?.unwrap_or_default();
                let value = seen
                    .value
                    .as_ref()
                    .filter(|it| self.catalog.fields(it.type_oid).is_none())
                    .and_then(|it| it.as_column(self.catalog));
                if value.is_some() && pair.all(|definitions| definitions.node.is_none()) {
                    let values = [value].into_iter().chain(ordinality.then(|| Value::given(INT8, Collation::None)));
                    columns = Columns {
                        known: values.map(|value| Column { value, ..Column::default() }).collect(),
                        rest: None,
                    };
                }
                seen
            }
            _ => self.outside(node)?,
        };
        // The planner can put the body of an SQL function in its place, with the arguments in its conditions.
        if seen.tells && columns.rest.is_some() {
            self.loose = Some("a function in FROM can be tried on the statistics of a filtered table");
        }
        Ok(Entry { is_safe: columns.rest.is_none(), columns, ..Entry::default() })
    }

    fn named(&mut self, range: &ast::RangeVar, is_locked: bool) -> Verdict<Entry<'a>> {
        if !range.schemaname.is_empty() {
            let mut entry = self.table(range, if is_locked { Command::Update } else { Command::Select })?;
            require(!is_locked || entry.table.iter().all(|table| !table.is_sealed), "a trusted view is locked")?;
            entry.table.iter_mut().for_each(|table| table.is_locked = is_locked);
            return Ok(Entry { is_safe: entry.is_safe && !is_locked, ..entry });
        }
        let query = self.scope.with_queries.iter().rev().find(|(name, _)| *name == range.relname);
        if query.is_none() && self.in_view {
            return self.named(&ast::RangeVar { schemaname: "pg_catalog".into(), ..range.clone() }, is_locked);
        }
        let (name, columns) = query.cloned().ok_or_else(|| Objection(format!("{} has no schema", range.relname)))?;
        Ok(Entry { name, columns, ..Entry::default() })
    }

    pub(super) fn restrictions(
        &self,
        table: &'a Relation,
        with_children: bool,
        command: Command,
        assigned: &[&str],
    ) -> Verdict<Restrictions<'a>> {
        if self.terms.rulebook.environment.temporary.owns(table) {
            return Ok(Restrictions::default());
        }
        require(!table.is_system() || command == Command::Select && is_readable_catalog(table), "a catalog is closed")?;
        self.rights.restrictions(table, with_children, command, assigned).map_err(|denial| Objection(denial.message))
    }

    /// The entry for a relation on which the statement runs `command`.
    pub(super) fn table(&mut self, range: &ast::RangeVar, command: Command) -> Verdict<Entry<'a>> {
        let (temporary, name) = (
            &self.terms.rulebook.environment.temporary,
            range.alias.as_ref().map_or(&range.relname, |it| &it.aliasname),
        );
        if range.schemaname == "pg_temp" && self.terms.staging == Some(&range.relname) {
            return Ok(Entry { name: name.clone(), columns: Columns::unknown(false), ..Entry::default() });
        }
        let relation = temporary.find(Some(&range.schemaname), &range.relname);
        let relation = relation.or_else(|| {
            self.catalog.table(&TableName { schema: range.schemaname.clone(), name: range.relname.clone() })
        });
        let relation =
            relation.ok_or_else(|| Objection(format!("{}.{} is not known", range.schemaname, range.relname)))?;
        let conditions = self.restrictions(relation, range.inh, command, &[])?.filters;
        let filters = self.filters(relation, name, conditions)?;
        let trims = self.rights.trimmed(relation);
        let denied: Vec<_> =
            trims.iter().filter_map(|trim| Some(relation.columns.get(trim.position)?.name.as_str())).collect();
        let (is_view, is_trusted) = (relation.kind == RelationKind::View, self.rights.rules.is_trusted(relation));
        let is_sealed = is_view && is_trusted;
        let tells = is_sealed
            || !filters.is_empty()
            || command == Command::Insert
                && !self.restrictions(relation, true, Command::Select, &[]).is_ok_and(|it| it.filters.is_empty());
        self.protects |= is_sealed && command != Command::Insert || !filters.is_empty() || !denied.is_empty();
        if !is_trusted {
            self.require_plain_view(relation, command)?;
        }

        let own = relation.columns.iter().enumerate().map(|(position, column)| {
            let value = Value::given(column.type_oid, temporary.collation(self.catalog, relation, position));
            let value = value.and_then(|value| value.stored(self.catalog, temporary.owns(relation)));
            Column {
                name: column.name.clone(),
                value: value.filter(|_| !is_view && column.generated != Generated::Virtual),
                tells,
            }
        });
        let system = SYSTEM_COLUMNS.map(|(name, oid)| Column {
            name: name.into(),
            value: Value::given(oid, Collation::None),
            tells: false,
        });
        let columns = Columns { known: own.chain(system.into_iter().filter(|_| !is_view)).collect(), rest: None };
        let is_safe =
            matches!(relation.kind, RelationKind::Table | RelationKind::Partitioned | RelationKind::MaterializedView);
        let table = Table {
            relation,
            filters,
            denied,
            is_sealed,
            is_sampled: false,
            is_locked: false,
            is_target: false,
            is_guarded: false,
        };
        Ok(Entry { name: name.clone(), columns, table: Some(table), is_safe, ..Entry::default() })
    }

    /// The texts that `conditions` must have on the entry called `name`.
    pub(super) fn filters(
        &self,
        relation: &Relation,
        name: &str,
        conditions: Vec<Condition<'a>>,
    ) -> Verdict<Vec<Filter<'a>>> {
        let filter = |condition: Condition<'a>| {
            let rule = self
                .terms
                .rulebook
                .find(relation, &condition)
                .ok_or_else(|| Objection(format!("{name} lacks a rule")))?;
            Ok(Filter::new(Some(condition), rule, name))
        };
        conditions.into_iter().map(filter).collect()
    }

    /// A view that goes by its name is read by the database unfiltered, so its definition must protect nothing.
    fn require_plain_view(&mut self, view: &Relation, command: Command) -> Verdict<()> {
        let Some(definition) = &view.view else { return Ok(()) };
        let is_view = view.kind == RelationKind::View;
        require(
            !is_view || command == Command::Select || command == Command::Update || command.is_left_to_trigger(view),
            "a view is written by its name",
        )?;
        let Ok(Node { node: Some(Kind::SelectStmt(mut query)) }) = parse_statement(&definition.definition) else {
            return Err(Objection(format!("{} has no definition", view.name)));
        };
        let mut inner = Verifier { in_view: true, settings: None, ..Verifier::new(self.terms, &[]) };
        let is_locked = is_view && command == Command::Update && !command.is_left_to_trigger(view);
        inner.query(&mut query, Place { is_outermost: false, is_locked })?;
        require(!inner.protects, &format!("{} shows what is hidden", view.name))
    }

    /// Brings an entry into sight, and with it the rules on its rows.
    pub(super) fn declare(&mut self, entry: Entry<'a>) {
        let marked = entry
            .name
            .strip_prefix(view_marker(0).trim_end_matches('0'))
            .and_then(|rest| rest.split('_').next()?.parse().ok());
        let relation = entry.table.as_ref().map(|table| table.relation.oid).or(marked);
        let known = entry.table.iter().flat_map(|table| &table.filters);
        let mut rules: Vec<_> =
            known.clone().flat_map(|filter| filter.forms.concat()).map(|part| (part, false)).collect();
        for (rule, is_mask) in relation.map(|oid| self.terms.rulebook.rules_on(oid)).unwrap_or_default() {
            if is_mask {
                rules.push((shape(&rule.text(&entry.name, false)), true));
            } else if known.clone().all(|filter| filter.rule.id != rule.id) {
                let texts = [false, true].map(|for_one_row| rule.text(&entry.name, for_one_row));
                rules.extend(texts.iter().flat_map(conjuncts).map(|part| (shape(part), false)));
            }
        }
        if !self.scope.push(entry, rules) {
            self.loose = Some("an entry of FROM has the name of one around it");
        }
    }
}
