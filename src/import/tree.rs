//! The tables that foreign keys lead from to a primary table, as a policy's tree of constrained tables.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::spell;
use super::yaml::Mapping;
use crate::catalog::{Catalog, Oid, Relation};
use crate::sql::identifier;

type Columns = Vec<(String, String)>;

/// Each table stands once, on its shortest path. A second path would be an alternative, and so permit more rows.
pub struct Tree<'a> {
    catalog: &'a Catalog,
    /// The primary table first.
    pub tables: Vec<&'a Relation>,
    children: BTreeMap<Oid, Vec<&'a Relation>>,
}

impl<'a> Tree<'a> {
    pub fn of(catalog: &'a Catalog, primary: &'a Relation) -> Self {
        // A partition has its parent's rules, so only the parent is named.
        let mut roots: Vec<_> = catalog.relations().filter(|table| table.parents.is_empty()).collect();
        roots.sort_by_key(|table| &table.name);
        let mut referrers = BTreeMap::<Oid, Vec<&Relation>>::new();
        for table in roots {
            for referenced in keys(catalog, table).into_keys() {
                referrers.entry(referenced).or_default().push(table);
            }
        }
        let mut tree = Self { catalog, tables: Vec::new(), children: BTreeMap::new() };
        let (mut open, mut seen) = (VecDeque::from([primary]), BTreeSet::from([primary.oid]));
        while let Some(parent) = open.pop_front() {
            let mut children = referrers.remove(&parent.oid).unwrap_or_default();
            children.retain(|child| seen.insert(child.oid));
            open.extend(&children);
            tree.children.insert(parent.oid, children);
            tree.tables.push(parent);
        }
        tree
    }

    /// The tables outside the tree that those in it refer to.
    pub fn lookups(&self) -> BTreeSet<String> {
        let referenced = self.tables.iter().flat_map(|table| keys(self.catalog, table).into_keys());
        let outside = referenced.filter(|oid| !self.children.contains_key(oid));
        let tables = outside.filter_map(|oid| self.catalog.relation(oid)).filter(|table| table.parents.is_empty());
        tables.map(|table| spell(&table.name)).collect()
    }

    pub fn below(&self, parent: &Relation) -> Mapping {
        let mut nodes = Mapping::default();
        for child in self.children.get(&parent.oid).into_iter().flatten() {
            let mut node = self.link(child, parent);
            node.section("constrained_tables", self.below(child));
            nodes.declare(&spell(&child.name), node);
        }
        nodes
    }

    fn link(&self, child: &Relation, parent: &Relation) -> Mapping {
        let mut node = Mapping::default();
        let mut keys = keys(self.catalog, child);
        let to_parent = keys.remove(&parent.oid).unwrap_or_default();
        let declared = |from: &Relation, to: &Relation| from.foreign_keys.iter().any(|key| key.referenced == to.oid);
        let mut conditions = to_parent.iter().map(|columns| condition(child, parent, columns));
        let first = conditions.next();
        if to_parent.len() > 1 || !declared(child, parent) || declared(parent, child) {
            node.optional("relation", first);
        }
        for other in conditions {
            node.comment(format!("Another foreign key could be the relation: {other}"));
        }
        let others = keys.keys().filter(|&&oid| oid != child.oid && self.children.contains_key(&oid));
        for other in others.filter_map(|&oid| self.catalog.relation(oid)) {
            node.comment(format!("It also refers to {}, and could stand under that table.", spell(&other.name)));
        }
        node
    }
}

/// The foreign keys of `table` by the table that they refer to, with those that only its partitions declare.
fn keys(catalog: &Catalog, table: &Relation) -> BTreeMap<Oid, BTreeSet<Columns>> {
    let mut found = BTreeMap::<_, BTreeSet<_>>::new();
    for key in catalog.family(table).into_iter().flat_map(|member| &member.foreign_keys) {
        if key.columns.iter().all(|(own, _)| table.column(own).is_some()) {
            found.entry(key.referenced).or_default().insert(key.columns.clone());
        }
    }
    found
}

fn condition(child: &Relation, parent: &Relation, columns: &Columns) -> String {
    let alike = child.name.name == parent.name.name;
    let name = |table: &Relation| if alike { table.name.to_string() } else { identifier(&table.name.name) };
    let equal =
        |(a, b): &(String, String)| format!("{}.{} = {}.{}", name(child), identifier(a), name(parent), identifier(b));
    columns.iter().map(equal).collect::<Vec<_>>().join(" AND ")
}
