//! The table that a write changes, seen through any views above it.
//!
//! A predicate needs columns that a view may not show, so a write to a view becomes a write to its table, much as it
//! does inside PostgreSQL. The same translation keeps a denied field out of reach.

use std::rc::Rc;

use crate::access::Command;
use crate::catalog::{Relation, RelationKind};
use crate::rewrite::Refusal;
use crate::rewrite::expression::Facts;
use crate::rewrite::predicate::Predicate;
use crate::rewrite::scope::{Column, Item, Output, Shape, Spelling, renamed, seen_as};
use crate::rewrite::walker::{Walk, Walker};
use crate::sql::{Kind, Node, ast, build, printable, tree};

pub struct Target<'a> {
    /// The table first, then each view above it. Empty for an administrator, whose statement stays as it is.
    pub(super) layers: Vec<Layer<'a>>,
    /// What the statement's names refer to.
    pub(super) item: Item<'a>,
    pub(super) source: usize,
    pub(super) with_children: bool,
}

pub(super) struct Layer<'a> {
    pub relation: &'a Relation,
    /// A view's query.
    query: Option<ast::SelectStmt>,
    /// The real values.
    pub row: Item<'a>,
    /// For each column of a view, the column beneath that it is, if it is one.
    beneath: Vec<Option<String>>,
    /// A view's WHERE, and whether that can fail.
    pub condition: Option<(Predicate, bool)>,
}

impl<'a> Target<'a> {
    pub(super) fn table(&self) -> Option<&'a Relation> {
        self.layers.first().map(|layer| layer.relation)
    }

    /// The relation that the statement names.
    pub(super) fn named(&self) -> Option<&'a Relation> {
        self.layers.last().map(|layer| layer.relation)
    }

    /// The names that a column of the layer at `depth` has in each layer up to that one, the table's first.
    pub(super) fn names_from(&self, depth: usize, name: &str) -> Walk<Vec<String>> {
        let mut names = vec![name.to_owned()];
        for layer in self.layers.iter().skip(1).take(depth).rev() {
            let (name, view) = (names.last().map_or("", String::as_str), &layer.relation.name.name);
            match layer.relation.position(name).and_then(|position| layer.beneath.get(position)) {
                Some(Some(beneath)) => names.push(beneath.clone()),
                Some(None) => {
                    return Err(Refusal::new("0A000", format!("cannot write column \"{name}\" of view \"{view}\"")));
                }
                None => {
                    return Err(Refusal::new(
                        "42703",
                        format!("column \"{name}\" of relation \"{view}\" does not exist"),
                    ));
                }
            }
        }
        names.reverse();
        Ok(names)
    }

    /// Turns the name of a column that the statement writes into the table's. Returns its name in each layer.
    pub(super) fn translate(&self, name: &mut String, location: i32) -> Walk<Vec<String>> {
        let names = self.names_from(self.layers.len(), name).map_err(|refusal| refusal.at(location))?;
        *name = names.first().cloned().unwrap_or_default();
        Ok(names)
    }
}

impl<'a> Walker<'a> {
    /// Resolves the target, and points `range` at the table that is really written.
    pub(super) fn target(&mut self, range: &mut Option<ast::RangeVar>, commands: &[Command]) -> Walk<Target<'a>> {
        let range = range.as_mut().ok_or_else(|| Refusal::not_understood("write"))?;
        let name = range.alias.as_ref().map_or(&range.relname, |alias| &alias.aliasname).clone();
        let Some(named) = self.resolve_for(range, commands)? else {
            let item = self.register(name.clone(), vec![name], &Output::unknown());
            return Ok(Target { layers: Vec::new(), item, source: self.sources.len() - 1, with_children: range.inh });
        };
        let mut stack = vec![(named, None)];
        while let Some((relation, slot)) = stack.last_mut()
            && let Some((query, beneath)) = self.look_through(relation, commands)?
        {
            (*slot, range.inh) = (Some(query), beneath.inh);
            let mut beneath = beneath;
            let table = self.within_view(relation, |walker| walker.resolve(&mut beneath))?;
            stack.extend(table.map(|table| (table, None)));
        }
        let table = stack.last().map_or(named, |(table, _)| *table);
        let is_translated = stack.len() > 1 || !self.trims(table).is_empty();
        let relation = range.alias.is_none().then_some(named);
        if is_translated {
            (range.schemaname, range.relname) = (table.name.schema.clone(), table.name.name.clone());
            range.alias = build::alias(&self.fresh_alias());
        }
        let qualifier = match &range.alias {
            None if self.catalog.relations_named(&name).nth(1).is_some() => {
                vec![range.schemaname.clone(), name.clone()]
            }
            alias => vec![alias.as_ref().map_or(&name, |alias| &alias.aliasname).clone()],
        };
        let layer = |(relation, query)| Layer {
            relation,
            query,
            row: Item::of_columns("", Vec::new()),
            beneath: Vec::new(),
            condition: None,
        };
        let mut layers: Vec<_> = stack.into_iter().rev().map(layer).collect();
        let source = self.sources.len();
        let item = self.stack_rows(&mut layers, &name, qualifier)?;
        Ok(Target { layers, item: Item { relation, ..item }, source, with_children: range.inh })
    }

    /// The target's row under another name, such as `excluded`.
    pub(super) fn other_row(&mut self, target: &Target<'a>, name: &str) -> Walk<Item<'a>> {
        let copy = |layer: &Layer<'a>| Layer {
            query: layer.query.clone(),
            row: layer.row.clone(),
            beneath: Vec::new(),
            condition: None,
            ..*layer
        };
        self.stack_rows(&mut target.layers.iter().map(copy).collect::<Vec<_>>(), name, vec![name.into()])
    }

    /// A view's query and the relation in its FROM, or `None` if the write goes to `relation` itself.
    fn look_through(
        &mut self,
        relation: &'a Relation,
        commands: &[Command],
    ) -> Walk<Option<(ast::SelectStmt, ast::RangeVar)>> {
        if relation.has_rules {
            let message = format!("xds cannot check a write to {}, which has a rewrite rule", relation.name);
            return Err(Refusal::unsupported(message, "Replace the rule with a trigger."));
        }
        if relation.kind != RelationKind::View || relation.is_system() {
            return Ok(None);
        }
        let bit = |command: &Command| match command {
            Command::Insert => 4,
            Command::Delete => 8,
            Command::Select | Command::Update => 16,
        };
        if commands.iter().any(|command| relation.instead_of & bit(command) != 0) {
            // The trigger runs unfiltered, and no table's rights protect what it writes.
            commands.iter().try_for_each(|&command| self.rights.require_grant(relation, command))?;
            let message = format!(
                "xds cannot filter a write to {}, which has an INSTEAD OF trigger and hidden rows or fields",
                relation.name
            );
            return self
                .contents(relation, false)?
                .0
                .map_or(Ok(None), |_| Err(Refusal::unsupported(message, "Write to its tables.")));
        }
        let query = self.definition(relation)?;
        let plain = build::select(query.target_list.clone(), query.from_clause.clone(), Vec::new());
        let is_plain = ast::SelectStmt { where_clause: None, sort_clause: Vec::new(), ..query.clone() } == plain;
        match query.from_clause.as_slice() {
            [Node { node: Some(Kind::RangeVar(range)) }] if is_plain => Ok(Some((query.clone(), range.clone()))),
            _ => Err(not_updatable(relation)),
        }
    }

    /// Works out each layer's row from the one beneath. Returns what the statement sees of the topmost.
    fn stack_rows(&mut self, layers: &mut [Layer<'a>], name: &str, qualifier: Vec<String>) -> Walk<Item<'a>> {
        let Some(table) = layers.first().map(|layer| layer.relation) else {
            return Ok(self.register(name.into(), qualifier, &Output::unknown()));
        };
        let mut output = Output::of_relation(table);
        output.all_mut().for_each(|column| column.tainted = true);
        let stored =
            Item { shape: Shape::Table, row_type: table.row_type, ..self.register(name.into(), qualifier, &output) };
        let (mut visible, mut is_translated) = (stored.as_row(table), layers.len() > 1);
        for layer in layers {
            layer.row = match layer.query.clone() {
                Some(query) => self.within_view(layer.relation, |walker| walker.view_row(layer, query, &visible))?,
                None => visible,
            };
            let trims = self.trims(layer.relation);
            is_translated |= !trims.is_empty();
            visible = self.trimmed_row(&layer.row, layer.relation, &trims)?;
            visible = seen_as(&visible, layer.relation);
        }
        Ok(if is_translated {
            Item { name: name.into(), relation: None, shape: Shape::Translated(table), ..visible }
        } else {
            stored
        })
    }

    fn view_row(&mut self, layer: &mut Layer<'a>, mut query: ast::SelectStmt, beneath: &Item<'a>) -> Walk<Item<'a>> {
        let alias = query
            .from_clause
            .first()
            .and_then(|entry| if let Some(Kind::RangeVar(range)) = &entry.node { range.alias.as_ref() } else { None });
        let item = renamed(beneath, alias);
        self.reserved.extend(beneath.qualifier.last().cloned());
        self.level().items.push(item.clone());
        let mut columns = Vec::new();
        for (entry, own) in query.target_list.into_iter().zip(&layer.relation.columns) {
            let Some(Kind::ResTarget(entry)) = entry.node else { return Err(not_updatable(layer.relation)) };
            let mut value = *entry.val.unwrap_or_default();
            let name = if let Some(Kind::ColumnRef(column)) = &value.node {
                column.fields.last().and_then(tree::word)
            } else {
                None
            };
            let position = item.columns.iter().position(|column| Some(column.name.as_str()) == name);
            layer
                .beneath
                .push(position.and_then(|position| beneath.columns.get(position)).map(|column| column.name.clone()));
            let Facts { reads, risky, .. } = self.expression(&mut value)?;
            if !printable::is_operand(&value) {
                value = self.typed(value, own.type_oid);
            }
            let spelling = Spelling::Replaced(value.into());
            columns.push(Rc::new(Column {
                name: own.name.clone(),
                type_oid: own.type_oid,
                reads,
                fallible: risky,
                spelling,
            }));
        }
        if self.level().aggregates || self.level().windows || self.level().returns_sets {
            return Err(not_updatable(layer.relation));
        }
        if let Some(mut node) = query.where_clause.take().map(|condition| *condition) {
            let Facts { reads, risky, lazy, .. } = self.expression(&mut node)?;
            layer.condition = Some((Predicate { node, has_sublink: lazy, reads, size: 1 }, risky));
        }
        Ok(Item { fallible: columns.iter().any(|column| column.fallible), columns, ..beneath.clone() })
    }
}

fn not_updatable(view: &Relation) -> Refusal {
    Refusal::new("55000", format!("cannot write to view \"{}\"", view.name.name))
        .hint("Only a view of one table, without DISTINCT, grouping, LIMIT or set operations, is updatable.")
}
