//! The entries of FROM in a statement, and the columns of each.

use std::collections::HashSet;

use super::{Body, Column, Expr, Field, Form, Group, Member, Output, Query, Select};
use crate::catalog::types::{OPAQUE, RECORD, SYSTEM_COLUMNS, TEXT, UNKNOWN};
use crate::catalog::{Catalog, Collation, Oid, Relation};
use crate::rewrite::Refusal;
use crate::sql::{Kind, Node, ast, build, printable};

pub type SourceId = usize;

pub fn system_column(name: &str) -> Option<Oid> {
    SYSTEM_COLUMNS.iter().find(|(own, _)| *own == name).map(|(_, type_oid)| *type_oid)
}

#[derive(Clone, Default)]
pub struct Attribute {
    pub name: String,
    pub type_oid: Oid,
    pub collation: Collation,
}

#[derive(Clone, Default)]
pub struct Source<'a> {
    /// What the statement calls it. Another source may have the same name.
    pub name: String,
    pub columns: Vec<Attribute>,
    /// It has more columns, which only the database knows.
    pub is_open: bool,
    /// How many of its columns have their names from an alias.
    pub aliases: usize,
    /// The table or view that it is.
    pub relation: Option<&'a Relation>,
    /// How a relation is named, with its schema and without an alias.
    pub range: Option<ast::RangeVar>,
    /// Its rows are locked or written.
    pub is_locked: bool,
    /// The construct that it stands for.
    pub construct: Option<String>,
    /// Why a view's definition cannot take its place.
    pub doubt: Option<Refusal>,
}

pub struct Sources<'a> {
    pub catalog: &'a Catalog,
    all: Vec<Source<'a>>,
    used: HashSet<Column>,
    queries: usize,
    none: Source<'a>,
}

impl Attribute {
    /// The column that a query has for `value`.
    pub fn of(name: &str, value: &Expr) -> Self {
        Self { name: name.into(), type_oid: value.type_oid, collation: value.collation.implicit() }
    }
}

impl<'a> Sources<'a> {
    pub fn new(catalog: &'a Catalog) -> Self {
        Self { catalog, all: Vec::new(), used: HashSet::new(), queries: 0, none: Source::default() }
    }

    pub fn add(&mut self, mut source: Source<'a>) -> SourceId {
        // Only a set operation and INSERT give a quoted constant in a select list another type.
        for column in source.columns.iter_mut().filter(|column| column.type_oid == UNKNOWN) {
            (column.type_oid, column.collation) = (TEXT, self.catalog.type_collation(TEXT));
        }
        self.all.push(source);
        self.all.len() - 1
    }

    pub fn get(&self, id: SourceId) -> &Source<'a> {
        self.all.get(id).unwrap_or(&self.none)
    }

    pub fn get_mut(&mut self, id: SourceId) -> Option<&mut Source<'a>> {
        self.all.get_mut(id)
    }

    pub fn is_used(&self, source: SourceId, field: Field) -> bool {
        self.used.contains(&Column { source, field })
    }

    pub fn note_use(&mut self, column: &Column) {
        self.used.insert(column.clone());
    }

    /// A reference that does not count as a use.
    pub fn describe(&self, source: SourceId, field: Field) -> Expr {
        let found = self.get(source);
        let (type_oid, collation) = match &field {
            Field::At(position) => {
                found.columns.get(*position).map(|it| (it.type_oid, it.collation)).unwrap_or_default()
            }
            Field::Named(name) => match system_column(name).filter(|_| found.relation.is_some()) {
                Some(type_oid) => (type_oid, Collation::None),
                None => (OPAQUE, Collation::Unknown),
            },
            Field::Row if found.is_open => (OPAQUE, Collation::Unknown),
            Field::Row => (found.relation.map_or(RECORD, |relation| relation.row_type), Collation::None),
            Field::Star => (OPAQUE, Collation::Unknown),
        };
        Expr { form: Form::Column(Column { source, field }, build::NOWHERE), type_oid, collation, ..Expr::default() }
    }

    pub fn read(&mut self, source: SourceId, field: Field) -> Expr {
        self.note_use(&Column { source, field: field.clone() });
        self.describe(source, field)
    }

    pub fn query_id(&mut self) -> usize {
        self.queries += 1;
        self.queries
    }

    /// `SELECT outputs FROM from`
    pub fn select(&mut self, outputs: Vec<(String, Expr)>, mut from: Group) -> Query {
        let columns = outputs.iter().map(|(name, value)| Attribute::of(name, value)).collect();
        let mut is_volatile = outputs.iter().any(|(_, value)| value.is_volatile);
        from.walk(&mut |expr| {
            is_volatile |= expr.is_volatile;
            false
        });
        let outputs = outputs.into_iter().map(|(name, value)| Output { name, value, location: build::NOWHERE });
        let body = Body::Select(Box::new(Select { outputs: outputs.collect(), from, ..Select::default() }));
        Query { id: self.query_id(), body, columns, is_volatile, ..Query::default() }
    }

    /// `query` as an entry of FROM.
    pub fn derive(&mut self, name: &str, query: Query) -> (SourceId, Member) {
        let (columns, is_open) = (query.columns.clone(), query.is_open);
        let source = self.add(Source { name: name.into(), columns, is_open, ..Source::default() });
        (source, Member::Query(source, query.into()))
    }

    /// `value`, cast to the type. There is no cast to `record`, or to a type that is not known.
    pub fn cast(&self, value: Expr, type_oid: Oid) -> Expr {
        let Some(shell) = self.cast_node(Node::default(), type_oid) else { return value };
        let collation = self.catalog.result_collation(type_oid, value.collation);
        Expr { collation, ..Expr::syntax(shell, vec![value], type_oid) }
    }

    /// `value COLLATE collation`
    pub fn collated(&self, value: Expr, collation: Collation) -> Expr {
        let (schema, name) = match self.catalog.collation_name(collation) {
            _ if collation == Collation::None => return value,
            Some(found) => (found.schema.as_str(), found.name.as_str()),
            None => ("pg_catalog", "default"),
        };
        let type_oid = value.type_oid;
        Expr { collation, ..Expr::syntax(build::collate(Node::default(), schema, name), vec![value], type_oid) }
    }

    pub fn cast_node(&self, value: Node, type_oid: Oid) -> Option<Node> {
        cast_node(self.catalog, value, type_oid)
    }

    /// `ROW(values)` as a row of the relation.
    pub fn row_of(&self, relation: &Relation, values: Vec<Expr>) -> Expr {
        self.row_as(relation.row_type, values)
    }

    pub fn row_as(&self, type_oid: Oid, values: Vec<Expr>) -> Expr {
        let row = Expr::syntax(build::row(vec![Node::default(); values.len()]), values, RECORD);
        self.cast(Expr { collation: Collation::None, ..row }, type_oid)
    }

    /// `value`, cast to the type with the length or scale of a column.
    pub fn cast_as_column(&self, value: Expr, type_oid: Oid, relation: &Relation, position: usize) -> Expr {
        let mut cast = self.cast(value, type_oid);
        let found = self.catalog.type_of(type_oid).zip(self.catalog.column_modifiers(relation, position));
        if let (Form::Syntax(shell, _), Some((found, modifiers))) = (&mut cast.form, found)
            && let Some(Kind::TypeCast(shell)) = &mut shell.node
        {
            let name = shell.type_name.get_or_insert_default();
            name.names = printable::type_names(&self.catalog.server.database, &found.schema, &found.name, &modifiers);
            name.typmods = modifiers;
        }
        cast
    }

    /// The NULL of a column. Unlike a cast, a field of a NULL row keeps its length and collation, and tests no domain.
    pub fn null_of(&self, relation: &Relation, position: usize) -> Expr {
        let row = self.cast(Expr::closed(build::null(), UNKNOWN), relation.row_type);
        let (name, type_oid) = relation.columns.get(position).map(|it| (&*it.name, it.type_oid)).unwrap_or_default();
        let collation = self.catalog.column_collation(relation, position);
        Expr { collation, ..field_of(row, name, type_oid) }
    }
}

/// `(row).name`
pub fn field_of(row: Expr, name: &str, type_oid: Oid) -> Expr {
    let shell = ast::AIndirection { arg: Some(Box::default()), indirection: vec![Node::default()] };
    let step = Expr::closed(build::word(name), OPAQUE);
    Expr::syntax(build::node(Kind::AIndirection(shell.into())), vec![row, step], type_oid)
}

pub fn cast_node(catalog: &Catalog, value: Node, type_oid: Oid) -> Option<Node> {
    let found = catalog.type_of(type_oid).filter(|_| ![RECORD, UNKNOWN].contains(&type_oid))?;
    let mut cast = build::cast(value, "", "");
    if let Some(Kind::TypeCast(cast)) = &mut cast.node {
        cast.type_name.get_or_insert_default().names =
            printable::type_names(&catalog.server.database, &found.schema, &found.name, &[]);
    }
    Some(cast)
}
