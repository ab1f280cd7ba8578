//! A policy's tree of constrained tables, as the chains of relations that lead from each table to the primary one.

use std::collections::BTreeMap;

use super::rules::Binder;
use crate::catalog::{ForeignKey, Oid, Relation};
use crate::policy::{ConstrainedTable, Diagnostic, Policy};
use crate::sql::{Node, identifier};

/// One policy on one table. A row passes if any chain leads from it to a permitted row.
#[derive(Clone)]
pub struct Constraint {
    pub policy: String,
    pub table: Oid,
    /// The primary table's own chain is empty.
    pub chains: Vec<Vec<Step>>,
}

#[derive(Clone)]
pub struct Step {
    pub parent: Oid,
    pub link: Link,
}

#[derive(Clone)]
pub enum Link {
    /// Pairs of equal columns, the child's first. With `firm`, a child whose columns are not NULL has a parent.
    Keys {
        columns: Vec<(String, String)>,
        firm: bool,
    },
    Condition(Box<Node>),
}

impl Binder<'_> {
    /// A constraint for each constrained table that exists. Its chains are only whole if no error was reported.
    pub(super) fn constraints(&mut self, name: &str, policy: &Policy) -> Vec<Constraint> {
        let mut chains = BTreeMap::new();
        let primary = self.protected(&policy.primary_table.value, &policy.primary_table.place);
        if let Some(primary) = primary.filter(|_| policy.constrained_table) {
            chains.insert(primary.oid, vec![Vec::new()]);
        }
        self.descend(&policy.constrained_tables, primary, &[], &mut chains);
        chains.into_iter().map(|(table, chains)| Constraint { policy: name.into(), table, chains }).collect()
    }

    fn descend(
        &mut self,
        nodes: &[ConstrainedTable],
        parent: Option<&Relation>,
        onward: &[Step],
        chains: &mut BTreeMap<Oid, Vec<Vec<Step>>>,
    ) {
        for node in nodes {
            let child = self.protected(&node.table.value, &node.table.place);
            let step = child.zip(parent).and_then(|(child, parent)| self.step(node, child, parent));
            let chain: Vec<_> = step.into_iter().chain(onward.iter().cloned()).collect();
            self.descend(&node.constrained_tables, child, &chain, chains);
            if let Some(child) = child.filter(|_| node.constrained) {
                chains.entry(child.oid).or_default().push(chain);
            }
        }
    }

    fn step(&mut self, node: &ConstrainedTable, child: &Relation, parent: &Relation) -> Option<Step> {
        if let Some(relation) = &node.relation {
            return Some(Step { parent: parent.oid, link: Link::Condition(relation.tree.clone().into()) });
        }
        let mut links: Vec<_> = keys(child, parent.oid).map(|key| (key.columns.clone(), key.firm)).collect();
        if child.oid != parent.oid {
            let reversed = |key: &ForeignKey| key.columns.iter().map(|(a, b)| (b.clone(), a.clone())).collect();
            links.extend(keys(parent, child.oid).map(|key| (reversed(key), false)));
        }
        links.sort();
        links.dedup_by(|a, b| a.0 == b.0);
        if let [(columns, firm)] = links.as_slice() {
            return Some(Step { parent: parent.oid, link: Link::Keys { columns: columns.clone(), firm: *firm } });
        }
        let (child_name, parent_name) = (identifier(&child.name.name), identifier(&parent.name.name));
        let equal =
            |(a, b): &(String, String)| format!("{child_name}.{} = {parent_name}.{}", identifier(a), identifier(b));
        let example = match links.first() {
            Some((columns, _)) => columns.iter().map(equal).collect::<Vec<_>>().join(" AND "),
            None => format!("{child_name}.<column> = {parent_name}.<column>"),
        };
        let count = if links.is_empty() {
            "no foreign key relates".into()
        } else {
            format!("{} foreign keys relate", links.len())
        };
        let error = Diagnostic::error(format!("{count} `{}` and `{}`", child.name, parent.name));
        self.errors.push(error.at(&node.table.place).help(format!("state the relation, as in `relation: {example}`")));
        None
    }
}

fn keys(from: &Relation, to: Oid) -> impl Iterator<Item = &ForeignKey> {
    from.foreign_keys.iter().filter(move |key| key.referenced == to)
}
