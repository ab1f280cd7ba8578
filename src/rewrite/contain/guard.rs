//! A level whose tables are written or locked, and so cannot stand in a sub-select.
//!
//! Each predicate is a condition of its table's scan, so no hidden row leaves that scan. The safe conditions stand
//! beside it, and all the others go into `CASE WHEN <predicates> THEN … END`. Every other entry of FROM is a table or is
//! fenced, so the planner can bring no further condition to the scan.

use std::collections::HashMap;

use super::lift::{self, Given, Keyed, keyed};
use super::push::is_one_row;
use super::survey::{Reads, Survey, is_stored};
use super::zone::{self, Level};
use super::{Container, tune};
use crate::catalog::Generated;
use crate::rewrite::bind::{Enclosure, Expr, Field, Form, Group, Member, Query, Search, SourceId, When};
use crate::rewrite::{Refusable, Refusal};
use crate::sql::ast::{BoolTestType, MergeMatchKind};

/// A filtered table's predicate, in the form that a guard tests it.
struct Predicate {
    table: SourceId,
    test: Expr,
}

/// FROM and WHERE of an UPDATE or a DELETE.
pub fn search(container: &mut Container, target: SourceId, search: &mut Search) -> Refusable<()> {
    let (from, survey) = (&mut search.from, &container.survey);
    let own = Level { sources: Reads::from_iter(from.sources()), joins_outward: false };
    if search.cursor.is_some() {
        // WHERE has no room for the conditions of FROM.
        if !from.members.is_empty() {
            zone::arrange(container, from, &own, &mut HashMap::new())?;
            *from = Group::of(fenced(std::mem::take(from)));
        }
        return Ok(());
    }
    if !search.screens.is_empty() || own.sources.iter().chain([&target]).any(|source| survey.filtered.contains(source))
    {
        return level(container, from, std::mem::take(&mut search.screens), Some(target));
    }
    // An entry of FROM cannot refer to the target.
    let mut on_target: Vec<_> = from.conditions.extract_if(.., |it| survey.reads(it).contains(&target)).collect();
    zone::arrange(container, from, &own, &mut HashMap::new())?;
    on_target.iter_mut().try_for_each(|condition| container.condition(condition))?;
    from.conditions.extend(on_target);
    Ok(())
}

pub fn merge(
    container: &mut Container,
    target: SourceId,
    source: &mut Group,
    on: &mut Search,
    whens: &[When],
) -> Refusable<()> {
    let survey = &mut container.survey;
    let own = Level { sources: Reads::from_iter(source.sources()), joins_outward: false };
    let is_guarded = survey.filtered.contains(&target) || !on.screens.is_empty();
    let mut given = Given::new(survey);
    if is_guarded && whens.iter().any(|when| when.kind == MergeMatchKind::MergeWhenNotMatchedBySource) {
        require_safe_source(survey, target, source)?;
    } else if is_guarded && !survey.has_settings {
        let tables = Reads::from([target]);
        let is_key = |it: &Expr| it.equality().is_some() && !survey.is_safe(it) && survey.reads(it).contains(&target);
        let keys: Vec<_> = on.from.conditions.iter().map(is_key).collect();
        for (condition, _) in on.from.conditions.iter_mut().zip(keys).filter(|(_, is_key)| *is_key) {
            if lift::can_lift(survey, condition, &|operand| lift::is_independent(survey, operand, &tables)) {
                lift::lift(survey, condition, &mut given);
            }
        }
        given.only_where(survey, &guards_of_values(survey, &on.from.conditions));
    }
    let mut given = given.into_member(survey);
    zone::arrange(container, source, &own, &mut HashMap::new())?;
    given.iter_mut().try_for_each(|given| container.member(given))?;
    source.members.extend(given);
    if !is_guarded {
        return on.from.conditions.iter_mut().try_for_each(|condition| container.condition(condition));
    }
    // MERGE reads the whole row of its source, with any virtual columns.
    let survey = &container.survey;
    let is_plain = |source| {
        let table = survey.sources.get(source).relation;
        table.is_some_and(|table| is_stored(table) && table.columns.iter().all(|it| it.generated != Generated::Virtual))
    };
    match (&mut source.members[..], source.conditions.is_empty()) {
        ([Member::Table(table, None)], true) if is_plain(*table) => {}
        ([Member::Enclosure(only)], true) => only.is_fenced = true,
        ([Member::Query(_, only)], true) => only.is_fenced = true,
        _ => *source = Group::of(fenced(std::mem::take(source))),
    }
    // ON has no place for a test that comes before the first row, so there a rule that reads a setting comes first.
    let trusts_safe = !survey.has_settings;
    conditions(container, &mut on.from.conditions, &mut Vec::new(), std::mem::take(&mut on.screens), trusts_safe)
}

/// With NOT MATCHED BY SOURCE, hidden rows reach the join, and so decide how much of the source is read.
fn require_safe_source(survey: &Survey, target: SourceId, source: &Group) -> Refusable<()> {
    let is_whole = |&source: &SourceId| survey.is_masked(source) || survey.sources.is_used(source, Field::Row);
    let mut columns = survey.sources.get(target).relation.into_iter().flat_map(|table| &table.columns);
    if survey.is_safe_group(source)
        && survey.sources.get(target).relation.is_none_or(|table| table.view.is_none())
        && !source.sources().iter().any(is_whole)
        && columns.all(|it| it.generated != Generated::Virtual)
    {
        return Ok(());
    }
    let message = "xds cannot keep hidden rows from a source or a virtual column that can fail in a MERGE with NOT MATCHED BY SOURCE";
    Err(Refusal::unsupported(
        message,
        "Split it into a MERGE and a DELETE or UPDATE, or put the source into a temporary table.",
    ))
}

/// FROM and WHERE of a level with a filtered table. `target` is the table of a write, which FROM does not hold.
pub fn level(
    container: &mut Container,
    group: &mut Group,
    screens: Vec<Expr>,
    target: Option<SourceId>,
) -> Refusable<()> {
    let survey = &mut container.survey;
    let level = Level { sources: group.sources().into_iter().chain(target).collect(), joins_outward: false };
    let on_target: Vec<_> =
        group.conditions.extract_if(.., |it| target.is_some_and(|target| survey.reads(it).contains(&target))).collect();
    zone::push_down(survey, group, &level, &HashMap::new());
    group.conditions.splice(..0, on_target);
    for member in &mut group.members {
        if matches!(member, Member::Outer(_)) && !stays(&container.survey, member) {
            let mut join = Group::of(std::mem::replace(member, Member::Table(0, None)));
            zone::arrange(container, &mut join, &level, &mut HashMap::new())?;
            *member = fenced(join);
        }
    }
    tune::raise_left(group);
    let survey = &mut container.survey;
    let before = lift_keys(survey, group, target);
    for &table in &level.sources {
        if tune::finds_one_row(survey, table, &group.conditions, &Reads::is_empty) {
            group.conditions.iter_mut().for_each(|condition| tune::expect_one_row(condition, table));
        }
    }
    group.members.extend(before);
    let mut predicates = members(container, group, &[])?;
    conditions(container, &mut group.conditions, &mut predicates, screens, true)?;
    container.survey.gate(group);
    Ok(())
}

/// Whether an outer join stays at the level: it must if it has a locked table, and can if it is a safe join of tables.
fn stays(survey: &Survey, join: &Member) -> bool {
    let sources: Vec<_> = join.sources().into_iter().map(|source| survey.sources.get(source)).collect();
    sources.iter().any(|it| it.is_locked && it.range.is_some())
        || survey.is_safe_member(join) && sources.iter().all(|it| it.range.is_some())
}

fn fenced(group: Group) -> Member {
    Member::Enclosure(Enclosure { group, is_fenced: true, ..Enclosure::default() }.into())
}

/// The client's own conditions that may be what keeps a value from failing.
fn guards_of_values<'e>(survey: &Survey, conditions: &'e [Expr]) -> Vec<&'e Expr> {
    let is_guard = |it: &&Expr| !it.is_volatile && !it.has_query() && !matches!(it.form, Form::Rule(_));
    let is_on_locked = |it: &&Expr| survey.reads(it).iter().any(|source| survey.sources.get(*source).is_locked);
    conditions.iter().filter(is_guard).filter(|it| !is_on_locked(it)).collect()
}

/// Works out the keys by which the level's tables are found. Returns the sub-selects that do so.
fn lift_keys(survey: &mut Survey, group: &mut Group, target: Option<SourceId>) -> Vec<Member> {
    let is_table = |source: &SourceId| survey.sources.get(*source).range.is_some();
    let unfenced =
        group.members.iter().filter(|member| !matches!(member, Member::Enclosure(_))).flat_map(Member::sources);
    let tables: Vec<_> = target.into_iter().chain(unfenced.filter(is_table)).collect();
    // If a locked row has changed meanwhile, PostgreSQL tests it again without running a fenced sub-select again.
    let computed = group.members.iter().filter(|member| is_one_row(member)).filter_map(Member::source);
    let changing: Reads =
        tables.iter().copied().filter(|table| survey.sources.get(*table).is_locked).chain(computed).collect();
    let (mut given, mut drivers) = (Given::new(survey), Vec::new());
    let mut conditions = std::mem::take(&mut group.conditions);
    let plain: Vec<_> = conditions.iter().filter(|it| !it.has_query()).cloned().collect();
    for table in tables {
        let (own, barred) = (Reads::from([table]), changing.iter().copied().chain([table]).collect());
        let is_looked_up = tune::finds_one_row(
            survey,
            table,
            &Vec::from_iter(plain.iter().filter(|it| survey.is_safe(it)).cloned()),
            &Reads::is_empty,
        );
        let mut is_driven = false;
        for mut condition in std::mem::take(&mut conditions) {
            let reads = survey.reads(&condition);
            if is_looked_up || !reads.contains(&table) || survey.is_safe(&condition) {
                conditions.push(condition);
                continue;
            }
            let is_keyed = zone::is_comparison(&condition) && keyed(survey, &condition, &own, &plain) != Keyed::No;
            let pays = is_keyed || condition.equality().is_some() && reads.len() > 1;
            let columns = lift::driven_columns(survey, &condition, &barred).filter(|_| !is_driven);
            if pays && lift::can_lift(survey, &condition, &|operand| lift::is_independent(survey, operand, &barred)) {
                lift::lift(survey, &mut condition, &mut given);
            } else if columns
                .is_some_and(|columns| columns.iter().any(|it| keyed(survey, it, &own, &plain) != Keyed::No))
            {
                let (member, equalities) = lift::drive(survey, condition).unzip();
                drivers.extend(member);
                conditions.extend(equalities.into_iter().flatten());
                is_driven = true;
                continue;
            } else if is_keyed {
                conditions.extend(lift::wider_like(survey, &condition, &barred, &mut given));
            }
            conditions.push(condition);
        }
    }
    let mut guards = guards_of_values(survey, &plain);
    guards.retain(|guard| !survey.is_safe(guard) || survey.reads(guard).is_empty());
    given.only_where(survey, &guards);
    group.conditions = conditions;
    given.into_member(survey).into_iter().chain(drivers).collect()
}

/// Fences the members that are no tables, and guards the outer joins. Returns the predicates of the tables in those.
/// `above` are the predicates that have been raised out of the group.
fn members(container: &mut Container, group: &mut Group, above: &[Expr]) -> Refusable<Vec<Predicate>> {
    let is_rule = |condition: &&Expr| matches!(condition.form, Form::Rule(_));
    let (mut all, rules) = (Vec::new(), Vec::from_iter(group.conditions.iter().filter(is_rule).chain(above).cloned()));
    for member in &mut group.members {
        container.member(member)?;
        let is_projection = is_one_row(member);
        match member {
            Member::Table(source, _)
                if container
                    .survey
                    .sources
                    .get(*source)
                    .relation
                    .is_some_and(|it| it.kind != crate::catalog::RelationKind::View) => {}
            Member::Enclosure(_) => {}
            // Without FROM and WHERE it brings no condition.
            Member::Query(_, query) => query.is_fenced |= !is_projection,
            Member::Outer(outer) => {
                let (mut left, mut right) =
                    (members(container, &mut outer.left, &rules)?, members(container, &mut outer.right, &[])?);
                let nullable = |predicates: Vec<Predicate>, survey: &Survey| {
                    let or_absent = |Predicate { table, test }| {
                        let is_absent = survey.sources.describe(table, Field::Named("tableoid".into())).null_test();
                        Predicate { table, test: Expr::any(vec![is_absent, test]) }
                    };
                    Vec::from_iter(predicates.into_iter().map(or_absent))
                };
                if let Some(on) = &mut outer.full_on {
                    conditions(container, &mut outer.left.conditions, &mut left, Vec::new(), true)?;
                    conditions(container, &mut outer.right.conditions, &mut right, Vec::new(), true)?;
                    left.extend(right);
                    conditions(container, on, &mut left, Vec::new(), true)?;
                    all.extend(nullable(left, &container.survey));
                    continue;
                }
                // The predicates of the preserved side have been raised, and ON must test those too.
                let preserved = Reads::from_iter(outer.left.sources());
                let raised = rules.iter().filter_map(as_predicate).filter(|it| preserved.contains(&it.table));
                let mut in_sight: Vec<_> =
                    left.iter().map(|it| Predicate { table: it.table, test: it.test.clone() }).chain(raised).collect();
                let first = in_sight.len();
                in_sight.append(&mut right);
                conditions(container, &mut outer.right.conditions, &mut in_sight, Vec::new(), true)?;
                all.extend(left.into_iter().chain(nullable(in_sight.split_off(first), &container.survey)));
            }
            Member::Table(..) | Member::With(..) | Member::Function(..) => {
                *member = fenced(Group::of(std::mem::replace(member, Member::Table(0, None))))
            }
        }
    }
    Ok(all)
}

fn as_predicate(condition: &Expr) -> Option<Predicate> {
    let Form::Rule(rule) = condition.form else { return None };
    Some(Predicate { table: rule.row, test: condition.clone().test(BoolTestType::IsTrue) })
}

/// Guards one WHERE or ON. `predicates` are those of the other tables in its sight, and gains those that it holds.
fn conditions(
    container: &mut Container,
    conditions: &mut Vec<Expr>,
    predicates: &mut Vec<Predicate>,
    mut screens: Vec<Expr>,
    trusts_safe: bool,
) -> Refusable<()> {
    let survey = &mut container.survey;
    predicates.extend(conditions.iter().filter_map(as_predicate));
    let (guard, guarded) = (
        Vec::from_iter(predicates.iter().map(|it| it.test.clone())),
        Reads::from_iter(predicates.iter().map(|it| it.table)),
    );
    let behind = |value: Expr| match guard.is_empty() {
        true => Expr::coalesce(vec![value, Expr::boolean(false)]),
        false => Expr::case(vec![(Expr::all(guard.clone()), value)], None),
    };
    let (mut beside, mut rest) = (Vec::new(), Vec::new());
    for mut condition in std::mem::take(conditions) {
        if let Form::Rule(rule) = condition.form {
            // As a join, a predicate would let hidden rows out of the scan. On a locked row it would also be tested
            // again against the old parent, and lose a row that has just moved to another visible one.
            let can_join = survey.rulebook.rule(rule.rule).is_none_or(|rule| rule.can_join);
            beside.push(if can_join { condition.test(BoolTestType::IsTrue) } else { condition });
        } else if trusts_safe && survey.is_safe(&condition) {
            beside.push(condition);
        } else if trusts_safe && screens.is_empty() && joins_by_guarded_key(survey, &condition, &guarded) {
            lift::replace_operands(survey, &mut condition, &mut |survey, key| lift::stated(survey, behind(key)));
            beside.push(condition);
        } else {
            rest.push(condition);
        }
    }
    // A safe screen can stand beside too, for its index.
    beside.extend(screens.iter().filter(|it| trusts_safe && survey.is_safe(it) && !it.has_query()).cloned());
    let in_turn = |screens: Vec<Expr>, last: Option<Expr>| {
        screens
            .into_iter()
            .rev()
            .fold(last, |rest, screen| Some(rest.map_or(screen.clone(), |rest| Expr::case(vec![(screen, rest)], None))))
    };
    let screened: Reads = screens.iter().flat_map(|screen| survey.reads(screen)).chain(guarded).collect();
    if !screens.is_empty() && rest.iter().any(|it| !survey.reads(it).is_subset(&screened)) {
        // The guard is tested after a join, and the rows that a view hides must not get that far.
        beside.extend(in_turn(screens.clone(), None).map(behind));
    }
    let rest = (!rest.is_empty()).then(|| Expr::all(rest));
    beside.extend(in_turn(std::mem::take(&mut screens), rest).map(behind));
    *conditions = beside;
    conditions.iter_mut().try_for_each(|condition| container.expression(condition))
}

/// Whether it equates something on the filtered tables, which can fail, with a safe value of another table. With the
/// guard around just that operand, the join keeps its hash table.
fn joins_by_guarded_key(survey: &Survey, condition: &Expr, guarded: &Reads) -> bool {
    let is_key = |operand: &Expr| !operand.is_volatile && !guarded.is_empty() && survey.reads(operand) == *guarded;
    let is_other =
        |side: &Expr| survey.value(side).is_some() && survey.reads(side).iter().any(|source| !guarded.contains(source));
    condition.equality().is_some_and(|sides| sides.into_iter().any(is_other))
        && lift::can_lift(survey, condition, &is_key)
}

/// An index can compute a distance for ORDER BY on each row that it holds. So an unsafe key must match no index, whatever
/// the planner reduces it to.
pub fn order(survey: &Survey, query: &mut Query) {
    let Query { body: crate::rewrite::bind::Body::Select(select), order, .. } = query else { return };
    for key in order.iter_mut().flat_map(Expr::operands_mut) {
        let value = select.key(key);
        let is_constant = !value.has_query() && survey.reads(value).is_empty();
        if survey.value(value).is_none() && !is_constant {
            *key = Expr::coalesce(vec![value.clone(), value.clone()]);
        }
    }
}
