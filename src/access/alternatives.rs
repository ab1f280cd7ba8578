//! Policies that share a name in `alternatives`, and the test that a policy has for new rows.
//!
//! Both depend on the user and the command, so their constraints are made on demand and kept with the rights.

use std::collections::{BTreeMap, BTreeSet};

use super::chain::{Alternative, Shape};
use super::{Command, Condition, Constraint, Restrictions, Rights, Test};
use crate::catalog::{Oid, Relation};
use crate::policy::Policy;

/// What a made constraint stands for: for each policy its table, `within`, and whether `new_rows` is meant.
pub(super) type Recipe = Vec<(String, Oid, Vec<Oid>, bool)>;

/// One applying policy of a set, on one table.
struct Member<'a> {
    constraint: &'a Constraint,
    policy: &'a Policy,
    table: &'a Relation,
    /// If not empty, it is an alternative only for rows stored in these tables.
    within: Vec<Oid>,
}

impl Rights {
    /// The constraint that checks new rows in place of `constraint`.
    pub(crate) fn for_new_rows<'a>(&'a self, constraint: &'a Constraint, policy: &Policy) -> &'a Constraint {
        if policy.new_rows.is_none() {
            return constraint;
        }
        let recipe = vec![(constraint.policy.clone(), constraint.table, Vec::new(), true)];
        let shape = || Shape::NewRows(constraint.clone().into());
        self.made.insert_with(recipe, || Constraint::shaped(&constraint.policy, constraint.table, shape()).into())
    }

    /// Adds one condition for each set of alternatives on `relation` and on those of its `children` that are reached.
    pub(super) fn add_alternatives<'a>(
        &'a self,
        relation: &'a Relation,
        children: &[&'a Relation],
        command: Command,
        found: &mut Restrictions<'a>,
    ) {
        for members in self.sets(relation, children).values() {
            let of = |command: Command| Vec::from_iter(members.iter().filter(|it| command.is_in(it.policy.operation)));
            let (reading, own) = (of(Command::Select), of(command));
            // Then a row that passes for the write also passes for reading.
            let implies_reading = own.iter().all(|member| Command::Select.is_in(member.policy.operation))
                && (own.len() == reading.len() || own.iter().any(|member| member.within.is_empty()));
            if command != Command::Insert {
                found.filters.extend((!implies_reading).then(|| self.any_of(&reading, false)).flatten());
                found.filters.extend(self.any_of(&own, false));
            }
            if matches!(command, Command::Insert | Command::Update) {
                found.new_row_checks.extend(self.any_of(&own, true));
            }
        }
    }

    /// A withheld role may only take rows away, so the policies that it alone brings are a set apart.
    fn sets<'a>(
        &'a self,
        relation: &'a Relation,
        children: &[&'a Relation],
    ) -> BTreeMap<(&'a str, bool), Vec<Member<'a>>> {
        let (rules, mut sets) = (&self.rules, BTreeMap::<_, Vec<Member>>::new());
        for (stored_in, child) in [(relation, None)].into_iter().chain(children.iter().map(|it| (*it, Some(it.oid)))) {
            for table in rules.catalog.lineage(stored_in) {
                for constraint in rules.constraints_on(table.oid) {
                    let Some(policy) = rules.model.policies.get(&constraint.policy) else { continue };
                    let Some(name) = policy.alternatives.as_ref().filter(|_| self.is_subject_to(policy)) else {
                        continue;
                    };
                    let members = sets.entry((name.as_str(), self.is_only_withheld(policy))).or_default();
                    match members.iter_mut().find(|known| std::ptr::eq(known.constraint, constraint)) {
                        Some(known) if known.within.is_empty() => {}
                        Some(known) => known.within.extend(child),
                        None => members.push(Member { constraint, policy, table, within: Vec::from_iter(child) }),
                    }
                }
            }
        }
        sets
    }

    /// A row that no member is for is not restricted by the set.
    fn any_of<'a>(&'a self, members: &[&Member<'a>], is_for_new_rows: bool) -> Option<Condition<'a>> {
        let own = |member: &Member<'a>| match is_for_new_rows {
            true => self.for_new_rows(member.constraint, member.policy),
            false => member.constraint,
        };
        let first = members.first()?;
        let constraint = if members.len() == 1 {
            own(first)
        } else {
            let ingredient = |it: &&Member| {
                let has_own_test = is_for_new_rows && it.policy.new_rows.is_some();
                (it.constraint.policy.clone(), it.table.oid, it.within.clone(), has_own_test)
            };
            let recipe: Recipe = members.iter().map(ingredient).collect();
            self.made.get(&recipe).unwrap_or_else(|| {
                let names = BTreeSet::from_iter(members.iter().map(|member| member.constraint.policy.as_str()));
                let alternative =
                    |it: &&Member<'a>| Alternative { constraint: own(it).clone(), within: it.within.clone() };
                let shape = Shape::Alternatives(members.iter().map(alternative).collect());
                self.made.insert(
                    recipe,
                    Constraint::shaped(&Vec::from_iter(names).join(" or "), first.table.oid, shape).into(),
                )
            })
        };
        let only_in = match members.iter().any(|member| member.within.is_empty()) {
            true => BTreeSet::new(),
            false => members.iter().flat_map(|member| member.within.iter().copied()).collect(),
        };
        Some(Condition { test: Test::Policy(constraint), table: first.table, only_in: Vec::from_iter(only_in) })
    }
}
