//! Queries: each level is in a zone, behind a guard, or out of the reach of hidden rows.

use super::check::names_column;
use super::clause::Clause;
use super::expression::{Seen, is_veil};
use super::scope::{Column, Columns, Entry};
use super::{Objection, Verdict, Verifier, require, shape};
use crate::rewrite::rule::SETTINGS;
use crate::rewrite::safe::Value;
use crate::sql::ast::{self, SetOperation, a_const::Val};
use crate::sql::{Kind, Node, tree};

#[derive(Clone, Copy, Default)]
pub struct Place {
    pub is_outermost: bool,
    /// A query around it locks its rows.
    pub is_locked: bool,
}

/// What a query is to the one around it.
#[derive(Default)]
pub struct Shown {
    pub columns: Columns,
    /// All of it is of the safe class.
    pub is_safe: bool,
    /// It has hidden rows that no fence has stopped yet.
    pub is_exposed: bool,
}

/// The entries of FROM that are locked: all, or those of these names.
#[derive(Default)]
pub struct Locks {
    pub all: bool,
    pub names: Vec<String>,
    /// The level locks or writes something.
    pub is_guarded: bool,
}

impl Locks {
    pub fn of_write() -> Self {
        Self { is_guarded: true, ..Self::default() }
    }
}

impl Verifier<'_, '_> {
    pub(super) fn query(&mut self, select: &mut ast::SelectStmt, place: Place) -> Verdict<Shown> {
        let (first, first_with) = (self.scope.entries.len(), self.scope.with_queries.len());
        self.with(&mut select.with_clause)?;
        let (is_fenced, mut is_counted) = (select.limit_offset.is_some(), true);
        // Those of a zone's own level are worked out before its first row.
        for bound in [&mut select.limit_count, &mut select.limit_offset].into_iter().flatten() {
            is_counted &= self.outside(bound)?.value.is_some_and(|value| self.class.is_count(&value));
        }
        let is_boundary = is_fenced || place.is_outermost;
        let shown = match (&mut select.larg, &mut select.rarg) {
            (Some(_), Some(_)) => self.set_operation(select, place)?,
            _ if !select.values_lists.is_empty() => self.values(select)?,
            _ => self.select(select, place, first)?,
        };
        let is_plain = select.with_clause.is_none() || self.scope.with_queries.len() == first_with;
        if shown.is_exposed && (select.larg.is_some() || !select.values_lists.is_empty()) {
            require(
                shown.is_safe && (!is_boundary || self.settings.is_none()),
                "a set operation in a zone is not of the safe class",
            )?;
        }
        require(
            !shown.is_exposed || is_boundary || is_counted && is_plain,
            "a sub-select in a zone has an unsafe LIMIT or a WITH",
        )?;
        self.scope.truncate(first);
        self.scope.with_queries.truncate(first_with);
        Ok(Shown {
            is_safe: shown.is_safe && is_counted && is_plain,
            is_exposed: shown.is_exposed && !is_boundary,
            ..shown
        })
    }

    pub(super) fn with(&mut self, clause: &mut Option<ast::WithClause>) -> Verdict<()> {
        let Some(ast::WithClause { ctes, recursive, location: _ }) = clause else { return Ok(()) };
        let is_top = self.scope.entries.is_empty() && self.scope.with_queries.is_empty() && !self.has_settings_query;
        let has_settings = is_top
            && self.settings.as_ref().is_some_and(|(query, _)| ctes.first().is_some_and(|it| shape(it) == *query));
        self.has_settings_query |= has_settings;
        let queries = ctes.iter_mut().skip(usize::from(has_settings)).map(|query| match &mut query.node {
            Some(Kind::CommonTableExpr(query)) if self.settings.is_none() || query.ctename != SETTINGS => {
                Ok(&mut **query)
            }
            _ => Err(Objection("a WITH query is not understood".into())),
        });
        let (queries, first) = (queries.collect::<Verdict<Vec<_>>>()?, self.scope.with_queries.len());
        if *recursive {
            self.scope.with_queries.extend(queries.iter().map(|query| (query.ctename.clone(), Columns::unknown(true))));
        }
        for (position, query) in queries.into_iter().enumerate() {
            let tells = match query.ctequery.as_deref_mut() {
                Some(Node { node: Some(Kind::SelectStmt(select)) }) => {
                    let shown = self.query(select, Place::default())?;
                    require(!shown.is_exposed, "a WITH query with a filtered table has no fence")?;
                    shown.columns.tell()
                }
                write => self.write(write.ok_or_else(|| Objection("a WITH query is empty".into()))?)?,
            };
            let marks =
                query.cycle_clause.iter_mut().flat_map(|it| [&mut it.cycle_mark_value, &mut it.cycle_mark_default]);
            marks.flatten().try_for_each(|mark| self.outside(mark).map(drop))?;
            let own = (query.ctename.clone(), Columns::unknown(tells));
            match self.scope.with_queries.get_mut(first + position) {
                Some(slot) => *slot = own,
                None => self.scope.with_queries.push(own),
            }
        }
        Ok(())
    }

    fn set_operation(&mut self, select: &mut ast::SelectStmt, place: Place) -> Verdict<Shown> {
        let place = Place { is_outermost: false, is_locked: place.is_locked || !select.locking_clause.is_empty() };
        let (left, right) = (select.larg.get_or_insert_default(), select.rarg.get_or_insert_default());
        let (left, right) = (self.query(left, place)?, self.query(right, place)?);
        let both = |(a, b): (&Column, &Column)| {
            let values = a.value.clone().zip(b.value.clone()).filter(|(a, b)| a.type_oid == b.type_oid);
            Column {
                name: a.name.clone(),
                value: values.and_then(|(a, b)| self.class.unify(&[a, b])),
                tells: a.tells || b.tells,
            }
        };
        let columns = match left.columns.rest.or(right.columns.rest) {
            None => {
                Columns { known: left.columns.known.iter().zip(&right.columns.known).map(both).collect(), rest: None }
            }
            Some(_) => Columns::unknown(left.columns.tell() || right.columns.tell()),
        };
        let only_appends = select.op() == SetOperation::SetopUnion && select.all && select.sort_clause.is_empty();
        let is_ordered =
            |it: &Column| it.value.as_ref().is_some_and(|value| only_appends || self.class.is_ordered(value));
        let is_safe = left.is_safe && right.is_safe && columns.rest.is_none() && columns.known.iter().all(is_ordered);
        let keys = self.keys(select.sort_clause.iter_mut(), &columns)?;
        Ok(Shown {
            is_safe: is_safe && keys.value.is_some(),
            is_exposed: left.is_exposed || right.is_exposed || keys.is_exposed,
            columns,
        })
    }

    fn values(&mut self, select: &mut ast::SelectStmt) -> Verdict<Shown> {
        let (mut cells, mut shown) = (Vec::<Vec<Seen>>::new(), Shown::default());
        for row in &mut select.values_lists {
            for (position, cell) in tree::Contents::of(row).unwrap_or_default().operands.into_iter().enumerate() {
                shown.columns.rest = shown.columns.rest.or(tree::is_star(cell).then_some(true));
                let seen = self.expression(cell)?;
                shown.is_exposed |= seen.is_exposed;
                cells.resize_with(cells.len().max(position + 1), Vec::new);
                cells.get_mut(position).into_iter().zip([seen]).for_each(|(column, seen)| column.push(seen));
            }
        }
        for (position, cells) in cells.into_iter().enumerate() {
            let tells = cells.iter().any(|cell| cell.tells);
            let value = cells
                .into_iter()
                .map(|cell| cell.value)
                .collect::<Option<Vec<_>>>()
                .and_then(|all| self.class.unify(&all));
            let value = value.and_then(|value| value.as_column(self.catalog));
            shown.columns.known.push(Column { name: format!("column{}", position + 1), value, tells });
        }
        let keys = self.keys(select.sort_clause.iter_mut(), &shown.columns)?;
        let is_safe = keys.value.is_some()
            && shown.columns.rest.is_none()
            && shown.columns.known.iter().all(|it| it.value.is_some());
        Ok(Shown { is_safe, is_exposed: shown.is_exposed || keys.is_exposed, ..shown })
    }

    /// Keys of ORDER BY, GROUP BY or DISTINCT ON. They have a value if all are safe and have an order.
    fn keys<'n>(&mut self, keys: impl Iterator<Item = &'n mut Node>, outputs: &Columns) -> Verdict<Seen> {
        let mut all = Seen { value: Some(Value::several(Vec::new())), ..Seen::default() };
        for mut key in keys {
            let mut is_plain = true;
            if matches!(key.node, Some(Kind::SortBy(_))) {
                is_plain = matches!(&key.node, Some(Kind::SortBy(sort)) if sort.use_op.is_empty());
                let Some(inner) = tree::Contents::of(key).and_then(|mut it| it.operands.pop()) else { continue };
                key = inner;
            }
            let values = match (tree::constant(key), &key.node) {
                (Some(Val::Ival(position)), Some(Kind::AConst(constant))) => {
                    self.class.relied_on.borrow_mut().push(constant.location);
                    let column = usize::try_from(position.ival - 1).ok().and_then(|at| outputs.known.get(at));
                    vec![column.and_then(|column| column.value.clone())]
                }
                // A plain DISTINCT.
                (_, None) => outputs.known.iter().map(|column| column.value.clone()).collect(),
                _ => {
                    let seen = self.expression(key)?;
                    all.is_exposed |= seen.is_exposed;
                    vec![seen.value]
                }
            };
            let is_ordered =
                values.iter().all(|value| value.as_ref().is_some_and(|value| self.class.is_ordered(value)));
            all.value = all.value.filter(|_| is_plain && is_ordered);
        }
        Ok(all)
    }

    /// A select list or that of RETURNING, and whether a sub-select in it is exposed.
    pub(super) fn outputs(&mut self, entries: &mut [Node], first: usize) -> Verdict<(Columns, bool)> {
        let (mut columns, mut is_exposed) = (Columns::default(), false);
        for entry in entries {
            let Some(Kind::ResTarget(entry)) = &mut entry.node else {
                return Err(Objection("a select list is not understood".into()));
            };
            let node = entry.val.get_or_insert_default();
            let name = Some(entry.name.clone()).filter(|name| !name.is_empty()).or_else(|| tree::column_name(node));
            let seen = self.expression(node)?;
            is_exposed |= seen.is_exposed;
            let value = seen.value.and_then(|value| value.as_column(self.catalog));
            match name.filter(|_| !tree::is_star(node)) {
                Some(name) => columns.known.push(Column { name, value, tells: seen.tells }),
                None => {
                    let starred = tree::column_words(node).and_then(|words| self.scope.find(words.last()?));
                    let tells = starred.map_or_else(
                        || self.scope.from(first).any(|(_, it)| it.columns.tell()),
                        |(_, it)| it.columns.tell(),
                    );
                    columns.rest = Some(columns.rest == Some(true) || seen.tells || tells);
                }
            }
        }
        Ok((if columns.rest.is_some() { Columns::unknown(columns.tell()) } else { columns }, is_exposed))
    }

    fn select(&mut self, select: &mut ast::SelectStmt, place: Place, first: usize) -> Verdict<Shown> {
        let mut locks = Locks {
            all: place.is_locked,
            names: Vec::new(),
            is_guarded: place.is_locked || !select.locking_clause.is_empty(),
        };
        for clause in &select.locking_clause {
            let listed =
                if let Some(Kind::LockingClause(clause)) = &clause.node { &clause.locked_rels[..] } else { &[] };
            locks.all |= listed.is_empty();
            locks.names.extend(listed.iter().filter_map(|it| {
                if let Some(Kind::RangeVar(it)) = &it.node { Some(it.relname.clone()) } else { None }
            }));
        }
        let mut clauses = Vec::new();
        select.from_clause.iter_mut().try_for_each(|entry| self.entry(entry, &locks, &mut clauses))?;
        if let Some([only]) = self.scope.entries.get_mut(first..) {
            only.is_sole = true;
        }
        clauses.push(self.clause(select.where_clause.as_deref_mut(), first, first..self.scope.entries.len())?);
        let (mut columns, outputs_expose) = self.outputs(&mut select.target_list, first)?;
        let keys = select.sort_clause.iter_mut().chain(&mut select.group_clause).chain(&mut select.distinct_clause);
        let keys = self.keys(keys, &columns)?;
        let having = select.having_clause.as_deref_mut().map(|having| self.expression(having)).transpose()?;
        select.window_clause.iter_mut().try_for_each(|window| self.outside(window).map(drop))?;
        self.require_predicates(first, &clauses)?;

        let (entries, seen) = (self.scope.entries.get(first..).unwrap_or_default().iter(), || {
            clauses.iter().flat_map(|it| &it.conditions).map(|it| &it.seen)
        });
        let has_filtered = entries.clone().any(Entry::is_filtered);
        let parts_expose = entries.clone().any(|it| it.is_exposed)
            || outputs_expose
            || keys.is_exposed
            || seen().chain(&having).any(|it| it.is_exposed);
        let is_rest_safe = keys.value.is_some()
            && seen().chain(&having).all(|it| it.value.is_some())
            && select.window_clause.is_empty()
            && !locks.is_guarded;
        let is_safe = is_rest_safe
            && entries.clone().all(|it| it.is_safe)
            && columns.rest.is_none()
            && columns.known.iter().all(|it| it.value.is_some());
        let (is_fenced, is_exposed) =
            (select.limit_offset.is_some(), !locks.is_guarded && (has_filtered || parts_expose));
        if is_exposed {
            // A table that is not safe beside others can be alone in a zone. A sampled one fails, or not, at its start.
            let is_alone = is_fenced && self.scope.entries.len() == first + 1 && has_filtered;
            let is_sampled = entries.clone().any(|it| it.table.as_ref().is_some_and(|table| table.is_sampled));
            let are_members = if is_alone {
                !is_sampled || clauses.iter().all(Clause::has_only_rules)
            } else {
                entries.clone().all(|it| it.is_safe)
            };
            let is_late = |(entry, column): (&Node, &Column)| match &entry.node {
                Some(Kind::ResTarget(entry)) => {
                    column.value.is_some() || entry.val.as_deref().is_some_and(|it| self.is_late_output(it, first))
                }
                _ => false,
            };
            let are_outputs =
                is_fenced && columns.rest.is_none() && select.target_list.iter().zip(&columns.known).all(is_late);
            require(
                is_safe || is_rest_safe && are_members && are_outputs,
                "a zone holds what is not of the safe class",
            )?;
            if is_fenced || place.is_outermost {
                self.require_gate(clauses.last())?;
            }
        } else if has_filtered {
            require(
                (is_fenced || place.is_outermost) && !outputs_expose && !keys.is_exposed,
                "a query that locks has no fence",
            )?;
            require(!self.can_sort_by_index(select)?, "an index may compute an unsafe sort key")?;
            self.require_guards(first, &clauses).and(self.require_gate(clauses.last()))?;
        } else {
            require(!parts_expose, "a sub-select with a filtered table has no fence")?;
            self.require_veils(&clauses)?;
            // The planner moves a HAVING without an aggregate to WHERE.
            if having.is_some_and(|it| it.value.is_none() && it.tells) {
                self.loose = Some("an unsafe HAVING can be tried on the statistics of a filtered table");
            }
        }
        // What a fenced query has worked out is a plain value to the query around it.
        for (column, entry) in
            columns.known.iter_mut().zip(&select.target_list).filter(|(it, _)| is_fenced && it.value.is_none())
        {
            let Some(Kind::ResTarget(entry)) = &entry.node else { continue };
            column.value = entry.val.as_deref().and_then(|it| self.stated(it)?.as_column(self.catalog));
        }
        Ok(Shown { columns, is_safe, is_exposed })
    }

    /// Whether ORDER BY has an unsafe key without a veil, which an index could compute for each row that it holds.
    fn can_sort_by_index(&mut self, select: &ast::SelectStmt) -> Verdict<bool> {
        for key in &select.sort_clause {
            let mut key = if let Some(Kind::SortBy(sort)) = &key.node { sort.node.as_deref() } else { None };
            if let Some(Val::Ival(position)) = key.and_then(tree::constant) {
                let entry = usize::try_from(position.ival - 1).ok().and_then(|at| select.target_list.get(at));
                key = entry
                    .and_then(|it| if let Some(Kind::ResTarget(it)) = &it.node { it.val.as_deref() } else { None });
            }
            if let Some(key) = key.filter(|key| names_column(key) && !is_veil(key))
                && self.expression(&mut key.clone())?.value.is_none()
            {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
