//! What an entry point needs: the level on each table, and the server methods, that its statements show.

use std::collections::{BTreeMap, BTreeSet};

use super::Properties;
use crate::catalog::{Catalog, RelationKind, SearchPath};
use crate::policy::{DEFAULT_SCHEMA, EntryPoint, Level, MethodName, Model, Sql, TableName, ValidTimeState};
use crate::sql::{Call, Kind, TableUse, Uses, Verb, parse_statement};

#[derive(Clone, Default)]
pub struct Needs {
    pub tables: BTreeMap<TableName, Level>,
    /// Each with the lowest level at which a statement that calls it can run.
    pub server_methods: BTreeMap<MethodName, Level>,
}

impl Needs {
    /// With a catalog, a view leads to its tables.
    pub fn of(entry_point: &EntryPoint, model: &Model, catalog: Option<&Catalog>) -> Self {
        let by_hand = entry_point.tables.iter().map(|(name, level)| (&name.value, *level)).collect();
        let mut inference = Inference { model, catalog, by_hand, needs: Self::default() };
        entry_point.statements.iter().for_each(|statement| inference.statement(statement));
        let Inference { mut needs, by_hand, .. } = inference;
        needs.tables.extend(by_hand.into_iter().map(|(name, level)| (name.clone(), level)));
        needs
    }
}

/// The table that a name in a policy file means.
pub fn table_named(used: &TableUse, catalog: Option<&Catalog>) -> TableName {
    let found = catalog.and_then(|it| SearchPath::of_policies().relation(it, used.schema.as_deref(), &used.name));
    let written =
        || TableName { schema: used.schema.as_deref().unwrap_or(DEFAULT_SCHEMA).into(), name: used.name.clone() };
    found.map_or_else(written, |relation| relation.name.clone())
}

struct Inference<'a> {
    model: &'a Model,
    catalog: Option<&'a Catalog>,
    by_hand: BTreeMap<&'a TableName, Level>,
    needs: Needs,
}

impl Inference<'_> {
    fn statement(&mut self, statement: &Sql) {
        let Uses { tables, mut calls, .. } = Uses::of(&statement.tree);
        let mut open: Vec<_> = tables.iter().map(|used| self.need(used, Level::Update)).collect();
        // A procedure is there to change something.
        let least = if matches!(statement.tree.node, Some(Kind::CallStmt(_))) { Level::Update } else { Level::Read };
        let whole = open.iter().map(|(_, level)| *level).fold(least, Level::max);

        let mut seen = BTreeSet::new();
        while let Some((name, level)) = open.pop() {
            let level = self.by_hand.get(&name).map_or(level, |by_hand| level.min(*by_hand));
            if level == Level::NoAccess || !seen.insert((name.clone(), level)) {
                continue;
            }
            if let Some(inner) = self.view_uses(&name, level) {
                open.extend(inner.tables.iter().map(|used| self.need(used, level)));
                calls.extend(inner.calls);
            }
            let known = self.needs.tables.entry(name).or_default();
            *known = level.max(*known);
        }
        for method in calls.iter().flat_map(|call| methods(self.model, call)) {
            let known = self.needs.server_methods.entry(method.clone()).or_insert(whole);
            *known = whole.min(*known);
        }
    }

    /// `locked` is the level for a table whose rows are locked, which in a view is the table that a write goes to.
    fn need(&self, used: &TableUse, locked: Level) -> (TableName, Level) {
        let name = table_named(used, self.catalog);
        let level = match used.verb {
            Verb::Read => Level::Read,
            Verb::Lock => locked,
            Verb::Update if self.moves_period(&name, &used.assigned) => Level::Correct,
            Verb::Update => Level::Update,
            Verb::Insert => Level::Create,
            Verb::Delete => Level::Delete,
        };
        (name, level)
    }

    fn moves_period(&self, table: &TableName, assigned: &[String]) -> bool {
        let found = self.catalog.and_then(|catalog| Some((catalog, catalog.table(table)?)));
        let moves = |state: &ValidTimeState| assigned.contains(&state.from) || assigned.contains(&state.to);
        Properties::of(self.model, table, found).periods().any(moves)
    }

    fn view_uses(&self, name: &TableName, level: Level) -> Option<Uses> {
        let is_trusted = self.model.tables.get(name).is_some_and(|table| table.trusted.is_some());
        let relation = self.catalog?.table(name).filter(|_| !is_trusted)?;
        let query = parse_statement(&relation.view.as_ref()?.definition).ok()?;
        // What an INSTEAD OF trigger writes needs no grant.
        let writes_through = level > Level::Read && relation.kind == RelationKind::View && relation.instead_of == 0;
        Some(if writes_through { Uses::of_locked(&query) } else { Uses::of(&query) })
    }
}

/// The entries of `server_methods` that a call can mean. Only the count of its arguments tells overloads apart.
fn methods<'a>(model: &'a Model, call: &Call) -> Vec<&'a MethodName> {
    let schema = call.schema.as_deref().unwrap_or(DEFAULT_SCHEMA);
    let first = MethodName { schema: schema.into(), name: call.name.clone(), arguments: None };
    let declared = model.server_methods.range(first..).map(|(name, _)| name);
    let mut named: Vec<_> = declared.take_while(|it| it.schema == schema && it.name == call.name).collect();
    let fits = |name: &&MethodName| name.arguments.as_ref().is_none_or(|types| types.len() == call.arguments);
    // If none fits, the call relies on defaults or on a variadic parameter.
    if named.iter().any(fits) {
        named.retain(fits);
    }
    named
}
