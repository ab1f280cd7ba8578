//! A policy's tree of constrained tables, as the chains of relations that lead from each table to the primary one.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::following::Following;
use super::rules::Binder;
use crate::catalog::{ForeignKey, Oid, Relation, RelationKind};
use crate::policy::{ConstrainedTable, Diagnostic, Model, Policy};
use crate::sql::{Node, identifier};

/// One policy on one table. A row passes if any chain leads from it to a permitted row.
#[derive(Clone)]
pub struct Constraint {
    pub policy: String,
    pub table: Oid,
    /// The primary table's own chain is empty.
    pub chains: Vec<Vec<Step>>,
    pub(crate) shape: Shape,
}

/// What makes a row pass. With any but the first there are no chains.
#[derive(Clone)]
pub(crate) enum Shape {
    Chains,
    /// Each of these keys is NULL or leads to a permitted row. With `needs_one`, not all are NULL.
    Keys {
        followed: Vec<Followed>,
        needs_one: bool,
    },
    /// It cannot be told, for this reason, and the table is closed to the policy's subjects.
    Undecided(String),
    /// The same as for this constraint, with the policy's `new_rows` in place of its query.
    NewRows(Box<Constraint>),
    /// It passes one of these. The constraint's `policy` lists their names, for messages.
    Alternatives(Vec<Alternative>),
}

/// A foreign key, and what the row that it references must pass.
#[derive(Clone)]
pub(crate) struct Followed {
    pub step: Step,
    pub onward: Arc<Constraint>,
}

#[derive(Clone)]
pub(crate) struct Alternative {
    pub constraint: Constraint,
    /// If not empty, it permits only rows stored in these tables.
    pub within: Vec<Oid>,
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

impl Constraint {
    pub(super) fn shaped(policy: &str, table: Oid, shape: Shape) -> Self {
        Self { policy: policy.into(), table, chains: Vec::new(), shape }
    }

    /// The constraint of each policy that it stands for.
    pub(crate) fn members(&self) -> Vec<&Self> {
        match &self.shape {
            Shape::Alternatives(all) => all.iter().map(|it| &it.constraint).collect(),
            Shape::Chains | Shape::Keys { .. } | Shape::Undecided(_) | Shape::NewRows(_) => vec![self],
        }
    }

    pub(crate) fn followed(&self) -> &[Followed] {
        if let Shape::Keys { followed, .. } = &self.shape { followed } else { &[] }
    }

    /// The steps by which its test leaves a row of its table.
    pub(crate) fn first_steps(&self) -> impl Iterator<Item = &Step> {
        self.chains.iter().filter_map(|chain| chain.first()).chain(self.followed().iter().map(|key| &key.step))
    }
}

impl Followed {
    /// The referencing columns.
    pub fn columns(&self) -> impl Iterator<Item = &String> {
        let columns = if let Link::Keys { columns, .. } = &self.step.link { &columns[..] } else { &[] };
        columns.iter().map(|(own, _)| own)
    }
}

/// The chains of each table that a policy states.
#[derive(Default)]
struct Tree {
    constrained: BTreeMap<Oid, Vec<Vec<Step>>>,
    /// Those that are only a path to others.
    paths: BTreeMap<Oid, Vec<Vec<Step>>>,
}

impl Tree {
    fn add(&mut self, table: &Relation, is_constrained: bool, chain: Vec<Step>) {
        if is_constrained { &mut self.constrained } else { &mut self.paths }.entry(table.oid).or_default().push(chain);
    }
}

impl<'a> Binder<'a> {
    /// A constraint for each constrained table that exists. Its chains are only whole if no error was reported.
    pub(super) fn constraints(&mut self, name: &str, policy: &Policy, model: &Model) -> Vec<Constraint> {
        let roots = match &policy.tables_with_column {
            Some(column) => self.tables_with(column, model),
            None => Vec::from_iter(self.protected(&policy.primary_table.value, &policy.primary_table.place)),
        };
        let mut tree = Tree::default();
        roots.iter().for_each(|root| tree.add(root, policy.constrained_table, Vec::new()));
        self.descend(&policy.constrained_tables, roots.first().copied(), &[], &mut tree);
        let constraint = |(table, chains)| Constraint { policy: name.into(), table, chains, shape: Shape::Chains };
        let mut found: Vec<_> =
            tree.constrained.iter().map(|(table, chains)| constraint((*table, chains.clone()))).collect();
        if policy.follow_foreign_keys {
            tree.paths.append(&mut tree.constrained);
            let (roots, stated) =
                (Vec::from_iter(roots.iter().map(|it| it.oid)), tree.paths.into_iter().map(constraint));
            found.extend(Following::constraints(self.catalog, name, &roots, stated.collect()));
        }
        found
    }

    /// A view counts only if it is trusted: any other shows what the policy leaves of its tables. A child table has the
    /// constraint of its parent.
    fn tables_with(&self, column: &str, model: &Model) -> Vec<&'a Relation> {
        let is_covered = |table: &&Relation| {
            let has_own_rows = match table.kind {
                RelationKind::Table | RelationKind::Partitioned | RelationKind::Foreign => true,
                RelationKind::MaterializedView => true,
                RelationKind::View => model.tables.get(&table.name).is_some_and(|entry| entry.trusted.is_some()),
                RelationKind::Sequence | RelationKind::Composite => false,
            };
            has_own_rows && !table.is_system() && table.column(column).is_some()
        };
        let inherits = |table: &Relation| {
            table.parents.iter().filter_map(|&oid| self.catalog.relation(oid)).any(|it| is_covered(&it))
        };
        self.catalog.relations().filter(is_covered).filter(|table| !inherits(table)).collect()
    }

    fn descend(&mut self, nodes: &[ConstrainedTable], parent: Option<&Relation>, onward: &[Step], tree: &mut Tree) {
        for node in nodes {
            let child = self.protected(&node.table.value, &node.table.place);
            let step = child.zip(parent).and_then(|(child, parent)| self.step(node, child, parent));
            let chain: Vec<_> = step.into_iter().chain(onward.iter().cloned()).collect();
            self.descend(&node.constrained_tables, child, &chain, tree);
            if let Some(child) = child {
                tree.add(child, node.constrained, chain);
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
