//! Tables that an open transaction has made. Only its own connection can see them.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Deserialize;

use super::{Catalog, Column, Generated, Oid, Relation, RelationKind, Type, TypeKind};
use crate::policy::TableName;

#[derive(Deserialize)]
pub(crate) struct MadeTable {
    oid: Oid,
    schema: String,
    name: String,
    is_partitioned: bool,
    row_type: Oid,
    has_rules: bool,
    has_triggers: bool,
    parents: Vec<Oid>,
    children: Vec<Oid>,
    columns: Vec<MadeColumn>,
}

#[derive(Deserialize)]
struct MadeColumn {
    name: String,
    type_oid: Oid,
    collation: Oid,
    generated: String,
    identity: String,
    is_key: bool,
}

impl MadeTable {
    pub const QUERY: &str = include_str!("queries/made.sql");

    /// Reads the answer to [`Self::QUERY`].
    pub fn read(answer: &str) -> Option<Vec<Self>> {
        serde_json::from_slice(&BASE64_STANDARD.decode(answer.replace('\n', "")).ok()?).ok()
    }

    fn table_name(&self) -> TableName {
        TableName { schema: self.schema.clone(), name: self.name.clone() }
    }
}

impl Catalog {
    /// A copy with those of `tables` that are new, if there are any. A known table under a new name is not new.
    pub(crate) fn with_made(&self, mut tables: Vec<MadeTable>) -> Option<Self> {
        tables.retain(|table| {
            self.relation(table.oid).is_none()
                && self.table(&table.table_name()).is_none()
                && table.columns.iter().all(|column| self.type_of(column.type_oid).is_some())
        });
        // A table has the rules of those that it inherits from, and shows the rows of those that inherit from it.
        let is_known =
            |oid: &Oid, all: &[MadeTable]| self.relation(*oid).is_some() || all.iter().any(|it| it.oid == *oid);
        while let Some(place) =
            tables.iter().position(|it| !it.parents.iter().chain(&it.children).all(|oid| is_known(oid, &tables)))
        {
            tables.swap_remove(place);
        }
        let mut copy = (!tables.is_empty()).then(|| self.clone())?;
        tables.into_iter().for_each(|table| copy.add(table));
        Some(copy)
    }

    fn add(&mut self, table: MadeTable) {
        let (oid, name) = (table.oid, table.table_name());
        for (position, column) in table.columns.iter().enumerate().filter(|(_, column)| column.collation != 0) {
            self.column_collations.insert((oid, position), column.collation);
        }
        let row_type = Type {
            oid: table.row_type,
            schema: table.schema,
            name: table.name,
            kind: TypeKind::Composite { relation: oid },
            category: b'C',
            preferred: false,
            array: super::types::OPAQUE,
        };
        self.types.insert(row_type.oid, row_type.name.clone(), row_type);
        let letter = |text: &str| text.bytes().next().unwrap_or(0);
        let column = |column: MadeColumn| Column {
            generated: Generated::of(letter(&column.generated), letter(&column.identity)),
            name: column.name,
            type_oid: column.type_oid,
            default: None,
        };
        let relation = Relation {
            oid,
            name,
            kind: if table.is_partitioned { RelationKind::Partitioned } else { RelationKind::Table },
            row_type: table.row_type,
            primary_key: table.columns.iter().filter(|column| column.is_key).map(|it| it.name.clone()).collect(),
            columns: table.columns.into_iter().map(column).collect(),
            parents: table.parents,
            children: table.children,
            foreign_keys: Vec::new(),
            exclusions: Vec::new(),
            indexed: Vec::new(),
            triggers: Vec::new(),
            view: None,
            has_rules: table.has_rules,
            changes_updates: table.has_triggers,
            instead_of: 0,
        };
        self.relations.insert(oid, relation.name.name.clone(), relation);
    }
}
