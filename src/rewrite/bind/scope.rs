//! The names that are in sight at each point of a statement, as PostgreSQL's parse analysis has them.

use std::rc::Rc;

use super::source::system_column;
use super::{Attribute, Expr, Field, SourceId, Sources, Traits};
use crate::catalog::RelationKind;
use crate::policy::TableName;

#[derive(Default)]
pub struct Scope {
    levels: Vec<Level>,
    /// The depths of the levels whose columns have been named, in the order of the text.
    pub depths_read: Vec<usize>,
}

/// One query level.
#[derive(Default)]
pub struct Level {
    pub items: Vec<Item>,
    /// Items before this one are out of sight, as they are in a join's ON.
    pub visible_from: usize,
    pub with_queries: Vec<WithName>,
    pub traits: Traits,
    /// The sources that only stand for the whole rows of joins.
    pub join_rows: Vec<SourceId>,
}

pub struct WithName {
    pub name: String,
    pub id: usize,
    /// `None` while they are not known.
    pub columns: Option<Vec<Attribute>>,
    pub returns_nothing: bool,
    pub references: usize,
}

/// A name in FROM, or a join.
#[derive(Clone, Default)]
pub struct Item {
    /// Empty if it has none.
    pub name: String,
    /// Set for a relation without an alias, so that `schema.table.column` finds it.
    pub table: Option<TableName>,
    pub columns: Vec<Rc<(String, Expr)>>,
    /// Its sources that have columns which only the database knows.
    pub open: Vec<SourceId>,
    /// The table whose system columns it has.
    pub stored: Option<SourceId>,
    pub row: Expr,
    /// Its columns can be named without its name. Inside a join with USING they cannot.
    pub columns_visible: bool,
}

/// What a name without a qualifier can mean.
#[derive(Default)]
pub struct Meanings {
    /// The known columns of that name in the nearest level that has any, and that level's depth.
    pub columns: Vec<Expr>,
    pub depth: usize,
    /// For each level that is nearer, and has some, the sources whose columns are not known. The nearest is first.
    pub open: Vec<(usize, Vec<SourceId>)>,
}

impl Item {
    /// The item for a source, whose first columns the statement calls `aliases`.
    pub fn of(sources: &Sources, source: SourceId, name: &str, aliases: &[&str]) -> Self {
        let found = sources.get(source);
        let column = |(position, column): (usize, &Attribute)| {
            let name = aliases.get(position).map_or_else(|| column.name.clone(), |alias| (*alias).into());
            Rc::new((name, sources.describe(source, Field::At(position))))
        };
        Self {
            name: name.into(),
            table: None,
            columns: found.columns.iter().enumerate().map(column).collect(),
            open: Vec::from_iter(found.is_open.then_some(source)),
            stored: found.relation.filter(|relation| relation.kind != RelationKind::View).map(|_| source),
            row: sources.describe(source, Field::Row),
            columns_visible: true,
        }
    }

    pub fn columns_named(&self, name: &str, sources: &Sources) -> Vec<Expr> {
        let mut found: Vec<_> = self.columns.iter().filter(|it| it.0 == name).map(|it| it.1.clone()).collect();
        if let Some(table) = self.stored.filter(|_| found.is_empty() && system_column(name).is_some()) {
            found.push(sources.describe(table, Field::Named(name.into())));
        }
        found
    }
}

impl Scope {
    pub fn enter(&mut self) {
        self.levels.push(Level::default());
    }

    pub fn leave(&mut self) -> Level {
        self.levels.pop().unwrap_or_default()
    }

    /// That of the innermost level.
    pub fn depth(&self) -> usize {
        self.levels.len().saturating_sub(1)
    }

    /// The innermost level.
    pub fn level(&mut self) -> &mut Level {
        self.level_at(self.depth())
    }

    pub fn level_at(&mut self, depth: usize) -> &mut Level {
        self.levels.resize_with(self.levels.len().max(depth + 1), Level::default);
        #[expect(clippy::indexing_slicing, reason = "there is such a level, as just ensured")]
        &mut self.levels[depth]
    }

    /// The items in sight at each level, innermost first, with the level's depth.
    pub fn in_sight(&self) -> impl Iterator<Item = (usize, &[Item])> {
        let levels = self.levels.iter().enumerate().rev();
        levels.map(|(depth, level)| (depth, level.items.get(level.visible_from..).unwrap_or_default()))
    }

    /// The item that `table`, `schema.table` or `database.schema.table` names. `Err` if two at one level have the name.
    pub fn item(&self, qualifier: &[&str]) -> Result<Option<(usize, &Item)>, ()> {
        let matches = |item: &&Item| match qualifier {
            [name] => item.name == *name,
            [.., schema, name] => item.table.as_ref().is_some_and(|it| it.schema == *schema && it.name == *name),
            [] => false,
        };
        for (depth, items) in self.in_sight() {
            let mut found = items.iter().filter(matches);
            if let Some(first) = found.next() {
                return if found.next().is_some() { Err(()) } else { Ok(Some((depth, first))) };
            }
        }
        Ok(None)
    }

    pub fn meanings(&self, name: &str, sources: &Sources) -> Meanings {
        let mut meanings = Meanings::default();
        for (depth, items) in self.in_sight() {
            let visible = || items.iter().filter(|item| item.columns_visible);
            meanings.columns.extend(visible().flat_map(|item| item.columns_named(name, sources)));
            if !meanings.columns.is_empty() {
                return Meanings { depth, ..meanings };
            }
            let open: Vec<_> = visible().flat_map(|item| item.open.clone()).collect();
            meanings.open.extend((!open.is_empty()).then_some((depth, open)));
        }
        meanings
    }

    pub fn with_query(&mut self, name: &str) -> Option<&mut WithName> {
        self.levels.iter_mut().rev().flat_map(|level| &mut level.with_queries).find(|query| query.name == name)
    }
}
