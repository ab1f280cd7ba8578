//! Moves conditions, ORDER BY and LIMIT towards the tables, since the planner moves nothing past a fence.

use std::collections::HashMap;

use super::lift::{Keyed, keyed};
use super::survey::{Reads, Survey};
use crate::rewrite::bind::{Body, Column, Expr, Field, Form, Group, Member, Query, Select, SourceId};
use crate::sql::Kind;

/// For each column that must equal a constant or a parameter, that condition.
pub type Known = HashMap<Column, Expr>;

/// Adds what the group's conditions say of its columns, directly or through one equality of columns.
pub fn learn(survey: &Survey, group: &Group, known: &mut Known) {
    let sides = || {
        group
            .conditions
            .iter()
            .filter_map(|it| Some((it, it.equality()?)))
            .flat_map(|(it, [a, b])| [(it, a, b), (it, b, a)])
    };
    for (condition, column, value) in sides() {
        if let Some(column) = column
            .column()
            .filter(|_| !value.has_query() && survey.reads(value).is_empty() && survey.is_safe(condition))
        {
            known.insert(column.clone(), condition.clone());
        }
    }
    for (_, a, b) in sides().filter(|(_, a, b)| (a.type_oid, a.collation) == (b.type_oid, b.collation)) {
        if let (Some(mut condition), Some(column)) = (a.column().and_then(|it| known.get(it)).cloned(), b.column()) {
            condition
                .operands_mut()
                .iter_mut()
                .filter(|side| side.column().is_some())
                .for_each(|side| side.clone_from(b));
            known.entry(column.clone()).or_insert(condition);
        }
    }
}

/// Whether a condition that reads no other source of its level can go inside the sub-select.
pub fn fits(survey: &Survey, source: SourceId, query: &Query, condition: &Expr) -> bool {
    let mut positions = Vec::new();
    let is_stuck = condition.holds(&mut |part| match &part.form {
        Form::Column(Column { source: own, field: Field::At(position) }, _) if *own == source => {
            positions.push(*position);
            false
        }
        Form::Column(column, _) => column.source == source,
        Form::Query(inner) => survey.summary(inner).outer.contains(&source) || query.select().is_none(),
        _ => false,
    });
    // A fence here is a security barrier.
    let may_pass = !query.is_fenced || survey.is_safe(condition);
    !is_stuck && !condition.is_volatile && may_pass && !query.is_open && takes(survey, query, &positions)
}

/// Whether a condition on these columns of the query's result means the same on the rows of its FROM.
fn takes(survey: &Survey, query: &Query, positions: &[usize]) -> bool {
    let same = |side: &Query, &position: &usize| {
        let [own, all] = [side, query].map(|it| it.columns.get(position).map(|it| (it.type_oid, it.collation)));
        own == all
    };
    !query.limit.is_set()
        && match &query.body {
            Body::Select(select) => {
                let is_early =
                    |&at: &usize| select.outputs.get(at).is_some_and(|it| is_early(survey, select, &it.value));
                let sorts_by_window =
                    select.traits.windows && !query.order.iter().chain(&select.distinct).all(names_column);
                !positions.is_empty() && !sorts_by_window && positions.iter().all(is_early)
            }
            Body::Set { sides, .. } => sides.iter().all(|side| {
                positions.iter().all(|it| same(side, it)) && !side.is_fenced && takes(survey, side, positions)
            }),
            Body::Values(_) => false,
        }
}

/// Whether a key is a column or an entry of the select list, and so holds no window of its own.
fn names_column(key: &Expr) -> bool {
    !key.holds(&mut |part| matches!(part.kind(), Some(kind) if !matches!(kind, Kind::SortBy(_))))
}

/// Whether the value is known for each row of FROM, and rows that differ in it do not affect each other.
fn is_early(survey: &Survey, select: &Select, value: &Expr) -> bool {
    let is_among =
        |keys: &[Expr]| value.column().is_some() && keys.iter().any(|key| select.key(key).column() == value.column());
    let is_plain = value.column().is_some()
        || survey.value(value).is_some_and(|it| it.type_oid != crate::catalog::types::UNKNOWN)
            && select.is_row_by_row()
            && !value.has_query();
    let is_grouped =
        !select.traits.aggregates && select.groups.is_empty() && select.having.is_none() || is_among(&select.groups);
    let has_sets = select.groups.iter().any(|key| matches!(key.kind(), Some(Kind::GroupingSet(_))));
    let is_distinct = select.distinct.iter().all(|key| matches!(key.form, Form::Absent)) || is_among(&select.distinct);
    // The keys of PARTITION BY follow a call's arguments, its ORDER BY and its FILTER.
    let is_partition = |part: &Expr| match part.kind() {
        Some(Kind::FuncCall(call)) => call.over.as_ref().is_none_or(|window| {
            let first = call.args.len() + call.agg_order.len() + usize::from(call.agg_filter.is_some());
            is_among(part.operands().get(first..first + window.partition_clause.len()).unwrap_or_default())
        }),
        Some(Kind::JsonArrayAgg(_) | Kind::JsonObjectAgg(_)) => false,
        _ => true,
    };
    let windows = select.outputs.iter().filter(|output| output.value.holds(&mut |part| !is_partition(part)));
    is_plain
        && is_grouped
        && !has_sets
        && is_distinct
        && (!select.traits.windows || select.windows.is_empty() && windows.count() == 0)
}

/// Moves a condition for which [`fits`] holds.
pub fn into_query(source: SourceId, query: &mut Query, mut condition: Expr) {
    fn substitute(expr: &mut Expr, source: SourceId, select: &Select) {
        match expr.form {
            Form::Column(Column { source: own, field: Field::At(position) }, location) if own == source => {
                *expr = select.outputs.get(position).map(|output| output.value.clone()).unwrap_or_default();
                if let Form::Column(_, at) = &mut expr.form {
                    *at = location;
                }
            }
            _ => expr.operands_mut().iter_mut().for_each(|operand| substitute(operand, source, select)),
        }
    }
    match &mut query.body {
        Body::Select(select) => {
            substitute(&mut condition, source, select);
            select.from.conditions.push(condition);
        }
        Body::Set { sides, .. } => sides.iter_mut().for_each(|side| into_query(source, side, condition.clone())),
        Body::Values(_) => {}
    }
}

/// Takes ORDER BY and LIMIT into the query's zone, if each of its rows gives one of the result. Otherwise the zone
/// can still put out its rows in the order of an index, so that the query stops after the first.
pub fn order_and_limit(survey: &Survey, query: &mut Query) {
    let Query { body: Body::Select(select), order, limit, .. } = query else { return };
    if !select.is_row_by_row() || !select.locks.is_empty() || !limit.is_set() {
        return;
    }
    let resolve = |key: &Expr| {
        let (mut key, is_safe) = (key.clone(), survey.sort_key(select, key).is_some());
        key.operands_mut().iter_mut().for_each(|operand| *operand = select.key(operand).clone());
        Some(key).filter(|key| is_safe && !key.has_query())
    };
    let Some(keys) = order.iter().map(resolve).collect::<Option<Vec<_>>>() else { return };
    let (mut group, mut is_exact) = (&mut select.from, true);
    let zone = loop {
        is_exact &= group.conditions.is_empty();
        let mut rest = group.members.iter_mut().filter(|member| !is_one_row(member));
        let (first, has_more) = (rest.next(), rest.next().is_some());
        is_exact &= !has_more;
        match first {
            Some(Member::Enclosure(zone)) if zone.is_fenced => break zone,
            Some(Member::Outer(outer)) if outer.full_on.is_none() => (group, is_exact) = (&mut outer.left, false),
            _ => return,
        }
    };
    let inside = Reads::from_iter(zone.group.sources());
    let is_sampled = zone.group.members.iter().any(|member| matches!(member, Member::Table(_, Some(_))));
    if is_sampled
        || !keys.iter().map(|key| survey.reads(key)).all(|reads| !reads.is_empty() && reads.is_subset(&inside))
    {
        return;
    }
    let first = keys.first().and_then(|key| key.operands().first());
    if is_exact {
        (zone.order, zone.limit) = (keys, std::mem::take(limit));
    } else if first.is_some_and(|key| keyed(survey, key, &inside, &zone.group.conditions) == Keyed::Leading) {
        zone.order = keys;
    }
}

/// Whether it is a sub-select without FROM that gives exactly one row.
pub fn is_one_row(member: &Member) -> bool {
    let Member::Query(_, query) = member else { return false };
    let is_bare =
        |select: &Select| select.is_row_by_row() && select.from.members.is_empty() && select.from.conditions.is_empty();
    query.select().is_some_and(is_bare) && !query.limit.is_set() && query.with.queries.is_empty()
}
