//! `follow_foreign_keys`: the constraints of the tables from which foreign keys lead to a policy's own.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use super::chain::{Followed, Shape};
use super::{Constraint, Link, Step};
use crate::catalog::{Catalog, ForeignKey, Oid, Relation};

/// A test has a look-up for each step of each path, and paths multiply. Far more than this many would take the database
/// minutes to plan.
const MAX_LOOK_UPS: usize = 300;

/// The search of one policy.
pub(super) struct Following<'a> {
    catalog: &'a Catalog,
    policy: &'a str,
    /// The tables from which keys lead to a root, and the roots.
    leading: BTreeSet<Oid>,
    /// What makes a row permitted, for each table of which that is known so far.
    settled: HashMap<Oid, Arc<Constraint>>,
}

impl<'a> Following<'a> {
    /// `stated` has the `roots`, and the tables that the policy relates by itself. Their own keys are not followed.
    pub fn constraints(
        catalog: &'a Catalog,
        policy: &'a str,
        roots: &[Oid],
        stated: Vec<Constraint>,
    ) -> Vec<Constraint> {
        let settled = stated.into_iter().map(|constraint| (constraint.table, Arc::new(constraint))).collect();
        let mut search = Self { catalog, policy, leading: leading_to(catalog, roots), settled };
        let tables = search.leading.iter().filter_map(|&oid| catalog.relation(oid));
        let unstated =
            tables.filter(|table| !catalog.lineage(table).iter().any(|it| search.settled.contains_key(&it.oid)));
        let mut open: BTreeMap<_, _> = unstated.map(|table| (table.oid, (table, search.keys(table)))).collect();
        open.retain(|_, (_, keys)| !keys.is_empty());

        let mut found = Vec::new();
        while let Some(&waiting) = open.keys().next() {
            let is_ready = |keys: &[&ForeignKey]| keys.iter().all(|key| !open.contains_key(&key.referenced));
            let ready = open.values().filter(|(_, keys)| is_ready(keys));
            let mut next: Vec<_> = ready.map(|(table, keys)| search.constraint(table, keys)).collect();
            if next.is_empty() {
                next = search.cycle(waiting, &open);
            }
            for constraint in next {
                open.remove(&constraint.table);
                search.settled.insert(constraint.table, Arc::new(constraint.clone()));
                found.push(constraint);
            }
        }
        found
    }

    /// The keys of `table` that lead to a root. PostgreSQL repeats a key for each partition on either side.
    fn keys(&self, table: &'a Relation) -> Vec<&'a ForeignKey> {
        let has = |owner: &Relation, referenced: Oid, key: &ForeignKey| {
            owner.foreign_keys.iter().any(|it| it.referenced == referenced && it.columns == key.columns)
        };
        let mut keys = Vec::<&ForeignKey>::new();
        for key in &table.foreign_keys {
            let mut above = self.leading_above(key.referenced).peekable();
            let leads = above.peek().is_some() || self.leading.contains(&key.referenced);
            let is_repeated = above.any(|parent| has(table, parent.oid, key))
                || self.leading_above(table.oid).any(|parent| has(parent, key.referenced, key))
                || keys.iter().any(|it| it.referenced == key.referenced && it.columns == key.columns);
            keys.extend((leads && !is_repeated).then_some(key));
        }
        keys
    }

    /// The tables that `table` inherits from, and from which keys lead to a root.
    fn leading_above(&self, table: Oid) -> impl Iterator<Item = &'a Relation> {
        let lineage = self.catalog.relation(table).into_iter().flat_map(|table| self.catalog.lineage(table));
        lineage.skip(1).filter(|parent| self.leading.contains(&parent.oid))
    }

    fn constraint(&self, table: &Relation, keys: &[&ForeignKey]) -> Constraint {
        let shaped = |shape| Constraint::shaped(self.policy, table.oid, shape);
        let mut followed = Vec::new();
        for key in keys {
            let is_whole = self.leading_above(key.referenced).next().is_none();
            let Some(onward) = self.settled.get(&key.referenced).filter(|_| is_whole) else {
                let cause = format!("the key {} of {} references a partition or child table", key.name, table.name);
                return shaped(Shape::Undecided(cause));
            };
            if let Shape::Undecided(_) = onward.shape {
                return shaped(onward.shape.clone());
            }
            let link = Link::Keys { columns: key.columns.clone(), firm: key.firm };
            followed.push(Followed { step: Step { parent: key.referenced, link }, onward: onward.clone() });
        }
        // For the rows of a child, the constraint of its parent asks that a key is set.
        let needs_one = self.leading_above(table.oid).next().is_none();
        match &followed[..] {
            [Followed { step, onward }] if needs_one && matches!(onward.shape, Shape::Chains) => {
                let longer = |chain: &Vec<Step>| [step].into_iter().chain(chain).cloned().collect();
                Constraint { chains: onward.chains.iter().map(longer).collect(), ..shaped(Shape::Chains) }
            }
            _ if look_ups(&followed) > MAX_LOOK_UPS => shaped(Shape::Undecided(format!(
                "the paths of foreign keys from {} need more than {MAX_LOOK_UPS} look-ups for a row",
                table.name
            ))),
            _ => shaped(Shape::Keys { followed, needs_one }),
        }
    }

    /// Every `open` table waits for another, so the walk from `start` comes to a cycle. Returns its tables, closed.
    fn cycle(&self, start: Oid, open: &BTreeMap<Oid, (&Relation, Vec<&ForeignKey>)>) -> Vec<Constraint> {
        let (mut walked, mut at) = (Vec::<&Relation>::new(), start);
        while let Some((table, keys)) = open.get(&at).filter(|_| walked.iter().all(|table| table.oid != at)) {
            walked.push(table);
            at = keys.iter().map(|key| key.referenced).find(|next| open.contains_key(next)).unwrap_or(at);
        }
        let cycle: Vec<_> = walked.into_iter().skip_while(|table| table.oid != at).collect();
        let names = Vec::from_iter(cycle.iter().chain(cycle.first()).map(|table| table.name.to_string()));
        let shape = Shape::Undecided(format!("its foreign keys form a cycle, {}", names.join(" -> ")));
        cycle.iter().map(|table| Constraint::shaped(self.policy, table.oid, shape.clone())).collect()
    }
}

fn look_ups(followed: &[Followed]) -> usize {
    let onward = |it: &Constraint| it.chains.iter().map(Vec::len).sum::<usize>() + look_ups(it.followed());
    followed.iter().map(|key| 1 + onward(&key.onward)).sum()
}

fn leading_to(catalog: &Catalog, roots: &[Oid]) -> BTreeSet<Oid> {
    let mut referencing = HashMap::<Oid, Vec<Oid>>::new();
    for table in catalog.relations() {
        table.foreign_keys.iter().for_each(|key| referencing.entry(key.referenced).or_default().push(table.oid));
    }
    let (mut found, mut open) = (BTreeSet::new(), roots.to_vec());
    while let Some(oid) = open.pop() {
        let family = catalog.relation(oid).filter(|_| found.insert(oid)).into_iter().flat_map(|it| catalog.family(it));
        open.extend(family.filter_map(|member| referencing.get(&member.oid)).flatten());
    }
    found
}
