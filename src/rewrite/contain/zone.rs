//! Divides one FROM into zones, each as large as its safe joins make it, and what stays outside.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::lift::{self, Given, Keyed, keyed};
use super::push::{self, Known};
use super::survey::{Reads, Survey};
use super::{Container, tune};
use crate::rewrite::Refusable;
use crate::rewrite::bind::{Enclosure, Expr, Form, Group, Member, SourceId};
use crate::sql::ast::BoolTestType;

/// The query level that a group belongs to.
pub struct Level {
    pub sources: Reads,
    /// The planner can join the level with the query around it, by conditions that stay outside the zones.
    pub joins_outward: bool,
}

/// A member of the group.
struct Unit {
    member: Option<Member>,
    /// The units that it refers to.
    needs: BTreeSet<usize>,
    is_safe: bool,
    hides: bool,
    /// Units with the same number share a zone.
    zone: usize,
}

struct Condition {
    expr: Expr,
    reads: Reads,
    units: BTreeSet<usize>,
    is_safe: bool,
}

pub fn arrange(container: &mut Container, group: &mut Group, level: &Level, known: &mut Known) -> Refusable<()> {
    let survey = &container.survey;
    push::learn(survey, group, known);
    absorb(survey, group);
    push_down(&mut container.survey, group, level, known);
    let survey = &container.survey;
    let mut layout = Layout::new(survey, std::mem::take(&mut group.members), std::mem::take(&mut group.conditions));
    let mut zones = layout.zones(survey);
    let mut waiting: Vec<_> =
        (0..layout.units.len()).filter(|&at| !zones.values().any(|zone| zone.contains(&at))).collect();
    // All that can stands before a zone, so that the zone can look its rows up by the values of those.
    loop {
        for position in std::mem::take(&mut waiting) {
            let Some(unit) =
                layout.units.get_mut(position).filter(|unit| unit.needs.is_subset(&layout.placed) || zones.is_empty())
            else {
                waiting.push(position);
                continue;
            };
            if let Some(member) = unit.member.take() {
                group.members.push(outside(container, member, level, known)?);
            }
            layout.placed.insert(position);
        }
        let is_narrowed = |zone: &BTreeSet<usize>| {
            let mut own = layout.conditions.iter().filter(|it| !matches!(it.expr.form, Form::Rule(_)));
            own.any(|it| it.units.len() == 1 && it.units.is_subset(zone))
        };
        let next = zones
            .iter()
            .find(|(_, zone)| zones.len() > 1 && is_narrowed(zone))
            .or(zones.first_key_value())
            .map(|(key, _)| *key);
        let Some(zone) = next.and_then(|key| zones.remove(&key)) else { break };
        layout.enclose(container, &zone, level, &mut group.members)?;
        layout.placed.extend(zone);
    }
    group.conditions = layout.conditions.into_iter().map(|condition| condition.expr).collect();
    group.conditions.iter_mut().try_for_each(|condition| container.condition(condition))
}

fn outside(container: &mut Container, mut member: Member, level: &Level, known: &mut Known) -> Refusable<Member> {
    if let Member::Outer(outer) = &mut member {
        // What holds inside a side that can be missing does not hold outside it.
        let mut inner = if outer.full_on.is_some() { Known::new() } else { known.clone() };
        arrange(container, &mut outer.left, level, &mut inner)?;
        inner.retain(|_, _| outer.full_on.is_none());
        arrange(container, &mut outer.right, level, &mut inner)?;
        outer.full_on.iter_mut().flatten().try_for_each(|condition| container.condition(condition))?;
    }
    container.member(&mut member)?;
    Ok(match member {
        // In a sub-select of its own, a mask is a column like any other: for GROUP BY, and under an outer join.
        Member::Table(source, _)
            if container.survey.is_masked(source) && !container.survey.sources.get(source).is_locked =>
        {
            Member::Enclosure(Enclosure { group: Group::of(member), ..Enclosure::default() }.into())
        }
        other => other,
    })
}

/// `(a LEFT JOIN x) JOIN b` is `(a JOIN b) LEFT JOIN x` if `b` is joined to `a`. Then `a` and `b` can share a zone.
fn absorb(survey: &Survey, group: &mut Group) {
    let is_split = |member: &Member| {
        matches!(member, Member::Outer(it) if it.full_on.is_none())
            && !survey.is_safe_member(member)
            && survey.of_member(member).hides
    };
    let Some(position) = group.members.iter().position(is_split).filter(|_| group.members.len() > 1) else { return };
    let needed: Reads = group.members.iter().flat_map(|member| survey.of_member(member).outer).collect();
    let Some(Member::Outer(outer)) = group.members.get(position) else { return };
    let (mut left, links) =
        (Reads::from_iter(outer.left.sources()), Vec::from_iter(group.conditions.iter().map(|it| survey.reads(it))));
    let mut absorbed = Vec::new();
    for member in std::mem::take(&mut group.members) {
        let source =
            member.source().filter(|source| !needed.contains(source) && survey.of_member(&member).outer.is_empty());
        let is_joined = |source: &SourceId| {
            links.iter().any(|reads| {
                reads.len() > 1 && reads.contains(source) && reads.iter().all(|it| it == source || left.contains(it))
            })
        };
        match source.filter(is_joined) {
            Some(source) => {
                left.insert(source);
                absorbed.push(member);
            }
            None => group.members.push(member),
        }
    }
    if let Some(Member::Outer(outer)) = group.members.iter_mut().find(|member| is_split(member)) {
        outer.left.members.extend(absorbed);
    }
}

/// Moves conditions into the sub-selects and outer joins that will have zones of their own.
pub fn push_down(survey: &mut Survey, group: &mut Group, level: &Level, known: &Known) {
    let own = Reads::from_iter(group.sources());
    for member in
        group.members.iter_mut().filter(|member| member.source().is_none_or(|_| matches!(member, Member::Query(..))))
    {
        if survey.is_safe_member(member) || !survey.of_member(member).hides {
            continue;
        }
        match member {
            Member::Query(source, query) => {
                let is_alone = |it: &Expr| survey.reads(it).intersection(&level.sources).eq([&*source]);
                let mut derived: Vec<_> = known.iter().filter(|(column, _)| column.source == *source).collect();
                derived.retain(|(column, _)| {
                    !group.conditions.iter().any(|it| {
                        is_alone(it) && it.equality().is_some_and(|it| it.iter().any(|it| it.column() == Some(column)))
                    })
                });
                derived.sort_by_key(|(column, _)| *column);
                let derived: Vec<_> = derived
                    .into_iter()
                    .map(|(_, it)| it.clone())
                    .filter(|it| push::fits(survey, *source, query, it))
                    .collect();
                let moved: Vec<_> = group
                    .conditions
                    .extract_if(.., |it| is_alone(it) && push::fits(survey, *source, query, it))
                    .collect();
                moved.into_iter().chain(derived).for_each(|condition| push::into_query(*source, query, condition));
                survey.revise(query);
            }
            Member::Outer(outer) if outer.full_on.is_none() => {
                let left = Reads::from_iter(outer.left.sources());
                let is_on_left = |it: &mut Expr| {
                    let reads = survey.reads(it);
                    !it.is_volatile
                        && !reads.is_disjoint(&left)
                        && reads.intersection(&own).all(|source| left.contains(source))
                };
                outer.left.conditions.extend(group.conditions.extract_if(.., is_on_left));
            }
            _ => {}
        }
    }
}

/// The members and conditions of a group that have no place yet.
struct Layout {
    units: Vec<Unit>,
    conditions: Vec<Condition>,
    placed: BTreeSet<usize>,
    unit_of: HashMap<SourceId, usize>,
}

impl Layout {
    fn new(survey: &Survey, members: Vec<Member>, conditions: Vec<Expr>) -> Self {
        let sources =
            members.iter().enumerate().flat_map(|(at, member)| member.sources().into_iter().map(move |it| (it, at)));
        let unit_of: HashMap<_, _> = sources.collect();
        let units_of =
            |reads: &Reads| BTreeSet::from_iter(reads.iter().filter_map(|source| unit_of.get(source).copied()));
        let mut units: Vec<Unit> = Vec::new();
        for member in members {
            let summary = survey.of_member(&member);
            let needs = units_of(&summary.outer);
            let is_safe = survey.is_safe_member(&member)
                && needs.iter().all(|&at| units.get(at).is_some_and(|unit| unit.is_safe));
            units.push(Unit { member: Some(member), needs, is_safe, hides: summary.hides, zone: units.len() });
        }
        let condition = |expr: Expr| {
            let reads = survey.reads(&expr);
            Condition { units: units_of(&reads), reads, is_safe: survey.is_safe(&expr), expr }
        };
        let conditions = conditions.into_iter().map(condition).collect();
        Self { units, conditions, placed: BTreeSet::new(), unit_of }
    }

    fn root(&self, mut position: usize) -> usize {
        while let Some(next) = self.units.get(position).map(|unit| unit.zone).filter(|&next| next != position) {
            position = next;
        }
        position
    }

    fn unite(&mut self, units: &BTreeSet<usize>) {
        let roots: Vec<_> = units.iter().map(|&unit| self.root(unit)).collect();
        let first = roots.iter().copied().min().unwrap_or(0);
        for position in roots.into_iter().chain(units.iter().copied()) {
            self.units.get_mut(position).into_iter().for_each(|unit| unit.zone = first);
        }
    }

    /// The units of each zone. Two that only an unsafe condition joins stay apart, or the zone would be their product.
    fn zones(&mut self, survey: &Survey) -> BTreeMap<usize, BTreeSet<usize>> {
        let is_inside = |it: &Condition| {
            it.is_safe && it.units.iter().all(|&at| self.units.get(at).is_some_and(|unit| unit.is_safe))
        };
        let has_unsafe_join = self.conditions.iter().any(|it| it.units.len() > 1 && !is_inside(it));
        let joins = self
            .conditions
            .iter()
            .filter(|it| it.units.len() > 1 && is_inside(it) && (!has_unsafe_join || equates(&it.expr)));
        let lateral = self.units.iter().enumerate().filter(|(_, unit)| unit.is_safe && !unit.needs.is_empty());
        let lateral = lateral.map(|(position, unit)| unit.needs.iter().copied().chain([position]).collect());
        let links: Vec<BTreeSet<usize>> = joins.map(|it| it.units.clone()).chain(lateral).collect();
        let asking: Vec<_> = self
            .conditions
            .iter()
            .filter(|it| is_inside(it) && survey.hides(&it.expr))
            .map(|it| it.units.clone())
            .collect();
        links.iter().for_each(|units| self.unite(units));

        // A filtered table that cannot share a zone gets one of its own.
        let is_filtered =
            |unit: &Unit| matches!(unit.member, Some(Member::Table(source, _)) if survey.filtered.contains(&source));
        let hiding = self.units.iter().enumerate().filter(|(_, unit)| unit.is_safe && unit.hides || is_filtered(unit));
        let asking = asking.iter().filter_map(|units| {
            Some(*units.first()?).filter(|&first| units.iter().all(|&it| self.root(it) == self.root(first)))
        });
        let mut zones: BTreeMap<_, _> =
            hiding.map(|(at, _)| at).chain(asking).map(|at| (self.root(at), BTreeSet::new())).collect();
        (0..self.units.len())
            .for_each(|at| zones.get_mut(&self.root(at)).into_iter().for_each(|zone| _ = zone.insert(at)));
        zones
    }

    /// Adds the zone of these units to `members`, after what it needs worked out first.
    fn enclose(
        &mut self,
        container: &mut Container,
        zone: &BTreeSet<usize>,
        level: &Level,
        members: &mut Vec<Member>,
    ) -> Refusable<()> {
        let own: Vec<_> = zone.iter().filter_map(|&at| self.units.get_mut(at)?.member.take()).collect();
        let is_sampled = matches!(own[..], [Member::Table(_, Some(_))]);
        let mut inside = Group { members: own, conditions: Vec::new(), is_chain: true };
        let tables = Reads::from_iter(inside.sources());
        let is_joined = |reads: &Reads| {
            reads.difference(&tables).any(|source| level.joins_outward || level.sources.contains(source))
        };
        let is_own = |it: &mut Condition| {
            let is_rule = matches!(it.expr.form, Form::Rule(_));
            !it.units.is_disjoint(zone) && (is_rule || it.is_safe && !is_sampled && !is_joined(&it.reads))
        };
        inside.conditions.extend(self.conditions.extract_if(.., is_own).map(|condition| condition.expr));
        if is_sampled {
            // Bad arguments fail when the scan starts, which in a join could depend on hidden rows.
            inside.conditions.iter_mut().for_each(|rule| *rule = std::mem::take(rule).test(BoolTestType::IsTrue));
            inside.members.iter_mut().try_for_each(|table| container.member(table))?;
        } else {
            for mut member in self.admit(&mut container.survey, &mut inside, zone, &is_joined) {
                container.member(&mut member)?;
                members.push(member);
            }
            tune::group(&container.survey, &mut inside);
        }
        container.survey.gate(&mut inside);
        members.push(Member::Enclosure(Enclosure { group: inside, is_fenced: true, ..Enclosure::default() }.into()));
        Ok(())
    }

    /// Takes the conditions into a zone that need a value from outside it. Returns the sub-selects that work those out.
    fn admit(
        &mut self,
        survey: &mut Survey,
        inside: &mut Group,
        zone: &BTreeSet<usize>,
        is_joined: &dyn Fn(&Reads) -> bool,
    ) -> Vec<Member> {
        let tables = Reads::from_iter(inside.sources());
        let is_open = |it: &Condition| {
            !it.units.is_disjoint(zone) && it.units.iter().all(|at| zone.contains(at) || self.placed.contains(at))
        };
        if !self.conditions.iter().any(is_open) {
            return Vec::new();
        }
        let is_looked_up = tables
            .iter()
            .any(|&table| tune::finds_one_row(survey, table, &inside.conditions, &|it| it.is_disjoint(&tables)));
        let is_liftable = |survey: &Survey, it: &Expr| {
            lift::can_lift(survey, it, &|operand| lift::is_independent(survey, operand, &tables))
        };
        let all: Vec<_> =
            self.conditions.iter().filter(|it| is_open(it) && !it.expr.has_query()).map(|it| it.expr.clone()).collect();
        let all = [&all[..], &Vec::from_iter(inside.conditions.iter().filter(|it| !it.has_query()).cloned())].concat();
        let key_of =
            |survey: &Survey, it: &Expr| if is_comparison(it) { keyed(survey, it, &tables, &all) } else { Keyed::No };

        // A zone that reads a row beside it runs once for each such row, which only pays with an index.
        let joins: Vec<_> = self
            .conditions
            .iter()
            .filter(|it| is_open(it) && is_joined(&it.reads) && is_liftable(survey, &it.expr))
            .collect();
        let has_equality = joins.iter().any(|it| it.expr.equality().is_some());
        let drives = |it: &&Condition| {
            (it.expr.equality().is_some() || !has_equality)
                && key_of(survey, &it.expr) == Keyed::Leading
                && it.units.difference(zone).all(|&unit| !self.is_unbounded(survey, unit))
        };
        let mut is_driven = !is_looked_up && joins.iter().any(drives);
        let (is_lateral, mut given, mut before) = (is_driven, Given::new(survey), Vec::new());
        for mut condition in std::mem::take(&mut self.conditions) {
            let is_open = !condition.units.is_disjoint(zone)
                && condition.units.iter().all(|at| zone.contains(at) || self.placed.contains(at));
            if !is_open || is_looked_up || is_joined(&condition.reads) && !is_lateral {
                self.conditions.push(condition);
                continue;
            }
            let expr = &mut condition.expr;
            let is_keyed = key_of(survey, expr) != Keyed::No;
            // Before a join, even a condition without an index saves work.
            let pays = is_keyed || tables.len() > 1 && !expr.has_query() && condition.reads.is_subset(&tables);
            let columns = lift::driven_columns(survey, expr, &tables).filter(|_| !is_driven && !condition.is_safe);
            if condition.is_safe || pays && is_liftable(survey, expr) {
                if !condition.is_safe {
                    lift::lift(survey, expr, &mut given);
                }
                inside.conditions.push(condition.expr);
            } else if columns
                .is_some_and(|columns| columns.iter().any(|it| keyed(survey, it, &tables, &all) == Keyed::Leading))
            {
                let (member, equalities) = lift::drive(survey, condition.expr).unzip();
                before.extend(member);
                inside.conditions.extend(equalities.into_iter().flatten());
                is_driven = true;
            } else {
                inside.conditions.extend(pays.then(|| lift::wider_like(survey, expr, &tables, &mut given)).flatten());
                self.conditions.push(condition);
            }
        }
        given.into_member(survey).into_iter().chain(before).collect()
    }

    /// Whether the unit is a table, or a view of tables, that nothing narrows. The planner can look its rows up by the
    /// zone's, which is better than the other way round.
    fn is_unbounded(&self, survey: &Survey, unit: usize) -> bool {
        let is_narrowed = self.conditions.iter().any(|it| it.units.len() == 1 && it.units.contains(&unit));
        let is_table = |(source, own): (&SourceId, &usize)| {
            *own == unit
                && survey.sources.get(*source).range.is_some()
                && self.unit_of.values().filter(|it| **it == unit).count() == 1
        };
        !is_narrowed && self.units.get(unit).is_some_and(|it| !it.hides) && self.unit_of.iter().any(is_table)
    }
}

/// Whether it holds an equality of two columns, or a sub-select, by which the planner can join.
fn equates(condition: &Expr) -> bool {
    condition.holds(&mut |part| {
        part.equality().is_some_and(|sides| sides.iter().all(|side| side.holds(&mut |it| it.column().is_some())))
    })
}

/// Whether it is an operator by which an index can find rows.
pub fn is_comparison(condition: &Expr) -> bool {
    let Some(crate::sql::Kind::AExpr(operation)) = condition.kind() else { return false };
    !matches!(crate::sql::tree::words(&operation.name).last(), Some(&"<>" | &"!~~" | &"!~~*"))
}
