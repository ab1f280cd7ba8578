//! Works out first what a condition needs, so that the rest of it is safe and can use an index.
//!
//! `id = (SELECT …)` becomes `id = given.value`, where `given` is a fenced sub-select before the zone. Such a part may
//! then fail although no row needs it, so this is only done where it pays.

use super::survey::{Reads, Survey};
use crate::catalog::types::{BOOL, INT2, INT4, INT8, TEXT, UNKNOWN};
use crate::catalog::{Collation, Oid};
use crate::rewrite::bind::{Column, Expr, Field, Form, Group, Member, Query, Source, SourceId};
use crate::rewrite::safe::{CLIPPED_LENGTH, Value};
use crate::sql::ast::{AExprKind, SubLinkType};
use crate::sql::{Kind, Node, build, tree};

/// Whether an index can find rows by an expression.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Keyed {
    No,
    /// Its column is in an index, but not at the start.
    Inside,
    Leading,
}

/// `tables` are those of the zone, and `conditions` hold for their rows.
pub fn keyed(survey: &Survey, expr: &Expr, tables: &Reads, conditions: &[Expr]) -> Keyed {
    let mut best = Keyed::No;
    expr.holds(&mut |part| {
        let Some(Column { source, field: Field::At(position) }) =
            part.column().filter(|it| tables.contains(&it.source))
        else {
            return false;
        };
        let Some((table, column)) =
            survey.sources.get(*source).relation.and_then(|it| Some((it, it.columns.get(*position)?)))
        else {
            // A safe sub-select may have an index behind any of its columns.
            best = best.max(Keyed::Inside);
            return false;
        };
        // A policy on the tenant, or a condition, gives the first columns of an index their values.
        let is_given = |name: &String| {
            let own = table.position(name).map(|position| Column { source: *source, field: Field::At(position) });
            conditions.iter().any(|condition| match condition.form {
                Form::Rule(rule) if rule.row == *source => {
                    survey.rulebook.rule(rule.rule).is_some_and(|rule| !rule.can_join && rule.reads.contains(name))
                }
                _ => condition.equality().is_some_and(|sides| sides.iter().any(|side| side.column() == own.as_ref())),
            })
        };
        for key in survey.sources.catalog.keys(table).filter(|key| key.contains(&column.name)) {
            let is_leading = key.iter().take_while(|name| **name != column.name).all(is_given);
            best = best.max(if is_leading { Keyed::Leading } else { Keyed::Inside });
        }
        false
    });
    best
}

/// The values that one fenced sub-select works out for the tables after it.
pub struct Given {
    source: SourceId,
    outputs: Vec<(String, Expr)>,
}

impl Given {
    pub fn new(survey: &mut Survey) -> Self {
        Self {
            source: survey.sources.add(Source { name: "xds_given".into(), ..Source::default() }),
            outputs: Vec::new(),
        }
    }

    /// Returns what takes the value's place.
    fn add(&mut self, survey: &mut Survey, value: Expr) -> Expr {
        let (known, value, name) =
            (stated_value(survey, &value), stated(survey, value), format!("value_{}", self.outputs.len() + 1));
        let field = Field::At(self.outputs.len());
        survey
            .sources
            .get_mut(self.source)
            .into_iter()
            .for_each(|it| it.columns.push(crate::rewrite::bind::Attribute::of(&name, &value)));
        known.into_iter().for_each(|known| survey.assume(Column { source: self.source, field: field.clone() }, known));
        self.outputs.push((name, value));
        survey.sources.read(self.source, field)
    }

    /// Makes each value NULL on the rows that do not meet `conditions`, and leaves it unevaluated there.
    pub fn only_where(&mut self, survey: &Survey, conditions: &[&Expr]) {
        for (_, value) in &mut self.outputs {
            let reads = survey.reads(value);
            let own: Vec<_> =
                conditions.iter().filter(|it| survey.reads(it).is_subset(&reads)).map(|it| (*it).clone()).collect();
            if !own.is_empty() {
                *value = stated(survey, Expr::case(vec![(Expr::all(own), std::mem::take(value))], None));
            }
        }
    }

    pub fn into_member(self, survey: &mut Survey) -> Option<Member> {
        let query = (!self.outputs.is_empty()).then(|| survey.select(self.outputs, Group::default()))?;
        Some(Member::Query(self.source, Query { is_fenced: true, ..query }.into()))
    }
}

/// What the value is once [`stated`] has named its type.
pub fn stated_value(survey: &Survey, value: &Expr) -> Option<Value> {
    let (catalog, type_oid) = (survey.sources.catalog, survey.base(value.type_oid));
    let collation = catalog.result_collation(type_oid, value.collation).implicit();
    Value::given(type_oid, collation).filter(|_| collation != Collation::Unknown && catalog.category(type_oid) != b'P')
}

/// The value with its type and its collation written out, since `verify` works out neither for an unsafe expression.
pub fn stated(survey: &Survey, value: Expr) -> Expr {
    let type_oid = survey.base(value.type_oid);
    let typed = survey.sources.cast(value, type_oid);
    let collation = typed.collation;
    survey.sources.collated(typed, collation)
}

/// Whether its operands are evaluated whenever it is: a comparison, or a list or row in one.
fn is_strict(expr: &Expr, is_top: bool) -> bool {
    match expr.kind() {
        Some(Kind::AExpr(_)) => is_top,
        Some(Kind::List(_) | Kind::RowExpr(_)) => !is_top,
        _ => false,
    }
}

/// Whether the condition is safe once the operands that pass `may_lift` have been worked out.
pub fn can_lift(survey: &Survey, condition: &Expr, may_lift: &dyn Fn(&Expr) -> bool) -> bool {
    fn lifted(survey: &Survey, expr: &Expr, is_top: bool, may_lift: &dyn Fn(&Expr) -> bool) -> Option<Value> {
        match &expr.form {
            Form::Syntax(shell, operands) if is_strict(expr, is_top) => {
                let values = operands.iter().map(|operand| lifted(survey, operand, false, may_lift));
                survey.class.judge(shell, values.collect::<Option<_>>()?)
            }
            _ => survey.value(expr).or_else(|| stated_value(survey, expr).filter(|_| !is_top && may_lift(expr))),
        }
    }
    lifted(survey, condition, true, may_lift).is_some_and(|value| value.type_oid == BOOL)
}

/// Puts `replace` of each unsafe operand in its place, in a condition for which [`can_lift`] holds.
pub fn replace_operands(survey: &mut Survey, condition: &mut Expr, replace: &mut dyn FnMut(&mut Survey, Expr) -> Expr) {
    for operand in condition.operands_mut() {
        if is_strict(operand, false) {
            replace_operands(survey, operand, replace);
        } else if survey.value(operand).is_none() {
            *operand = replace(survey, std::mem::take(operand));
        }
    }
    condition.is_volatile = false;
}

pub fn lift(survey: &mut Survey, condition: &mut Expr, given: &mut Given) {
    replace_operands(survey, condition, &mut |survey, operand| given.add(survey, operand));
}

/// Whether it can be evaluated once, before any row of `tables` is read. A sub-select runs only once anyway.
pub fn is_independent(survey: &Survey, operand: &Expr, tables: &Reads) -> bool {
    let reads = survey.reads(operand);
    let is_steady = !operand.is_volatile || reads.is_empty() && operand.sublink_kind().is_some();
    is_steady && reads.is_disjoint(tables)
}

/// For `column LIKE pattern` with any pattern, a safe condition that passes all that it passes, and can use an index.
pub fn wider_like(survey: &mut Survey, like: &Expr, tables: &Reads, given: &mut Given) -> Option<Expr> {
    let (Form::Syntax(shell, operands), Kind::AExpr(operation)) = (&like.form, like.kind()?) else { return None };
    let [text, pattern] = &operands[..] else { return None };
    let is_like = matches!(tree::words(&operation.name).last(), Some(&"~~" | &"~~*"))
        && operation.kind() != AExprKind::AexprOpAny;
    let is_text = survey.sources.catalog.category(pattern.type_oid) == b'S'
        && pattern.collation == survey.sources.catalog.type_collation(TEXT);
    (is_like && is_text && !like.is_volatile && !like.has_query() && is_independent(survey, pattern, tables))
        .then_some(())?;

    // What `a || b` matches starts with what `a` matches.
    let mut pieces = vec![pattern];
    while let Some(first) = pieces.first().copied().filter(|first| is_concatenation(first)) {
        pieces.splice(..1, first.operands());
    }
    let is_pattern = |piece: &Expr| survey.value(piece).is_some_and(|value| value.pattern_pieces().is_some());
    let (start, unchecked) = match pieces[..] {
        [start, second, ..]
            if is_pattern(start) && survey.value(second).is_some() && survey.value(pattern).is_none() =>
        {
            (Some(start), second)
        }
        [first, _, ..] if !is_pattern(first) && survey.value(first).is_some() => (None, first),
        _ => (None, pattern),
    };
    let wider = |survey: &Survey, unchecked: Expr| {
        let literal = |node| Expr::closed(node, UNKNOWN);
        let clipped = Expr::call(
            "left",
            vec![survey.sources.cast(unchecked, TEXT), literal(build::integer(CLIPPED_LENGTH))],
            TEXT,
        );
        let piece = Expr::call("rtrim", vec![clipped, literal(build::text("\\"))], TEXT);
        let pieces = start.cloned().into_iter().chain([piece, literal(build::text("%"))]);
        let pattern = pieces.reduce(|a, b| Expr::built_in(a, "||", b, TEXT)).unwrap_or_default();
        Expr::syntax((**shell).clone(), vec![text.clone(), pattern], BOOL)
    };
    let stand_in = Expr::call("lower", vec![Expr::closed(build::text(""), UNKNOWN)], TEXT);
    let is_known = survey.value(unchecked).is_some();
    survey.is_safe(&wider(survey, if is_known { unchecked.clone() } else { stand_in })).then_some(())?;
    let unchecked = if is_known { unchecked.clone() } else { given.add(survey, unchecked.clone()) };
    Some(wider(survey, unchecked))
}

fn is_concatenation(expr: &Expr) -> bool {
    let is_text = |operand: &Expr| [TEXT, UNKNOWN, crate::catalog::types::VARCHAR].contains(&operand.type_oid);
    matches!(expr.kind(), Some(Kind::AExpr(it)) if it.kind() == AExprKind::AexprOp && tree::words(&it.name) == ["||"])
        && expr.operands().len() == 2
        && expr.operands().iter().all(is_text)
}

/// The left sides of `… IN (query)`, if a join with the query's distinct rows means the same and is safe.
pub fn driven_columns<'e>(survey: &Survey, condition: &'e Expr, tables: &Reads) -> Option<Vec<&'e Expr>> {
    let (Kind::SubLink(link), [left, Expr { form: Form::Query(query), .. }]) =
        (condition.kind()?, condition.operands())
    else {
        return None;
    };
    let is_in =
        link.sub_link_type() == SubLinkType::AnySublink && matches!(tree::words(&link.oper_name)[..], [] | ["="]);
    let reads = &survey.summary(query).outer;
    (is_in && reads.is_disjoint(tables) && (!query.is_volatile || reads.is_empty()) && !left.has_query())
        .then_some(())?;
    let columns =
        if matches!(left.kind(), Some(Kind::RowExpr(_))) { left.operands().iter().collect() } else { vec![left] };
    let is_integer = |oid: Oid| [INT2, INT4, INT8].contains(&oid);
    let fits = |(column, listed): (&&Expr, &crate::rewrite::bind::Attribute)| {
        let own = survey.value(column)?;
        let value =
            stated_value(survey, &Expr { type_oid: listed.type_oid, collation: listed.collation, ..Expr::default() })?;
        let [a, b] =
            [own.type_oid, value.type_oid].map(|oid| if survey.base(oid) == 1043 { TEXT } else { survey.base(oid) });
        // DISTINCT must tell apart just the values that the comparison does.
        let is_alike = (a == b || is_integer(a) && is_integer(b))
            && survey.sources.catalog.is_deterministic(own.collation.meet(value.collation));
        let is_comparable = survey.class.is_ordered(&value);
        survey
            .class
            .judge(&build::equals(Node::default(), Node::default()), vec![own, value])
            .filter(|_| is_alike && is_comparable)
    };
    (columns.len() == query.columns.len() && columns.iter().zip(&query.columns).all(|pair| fits(pair).is_some()))
        .then_some(columns)
}

/// Turns a condition for which [`driven_columns`] holds into the query's distinct rows, and equalities with those.
pub fn drive(survey: &mut Survey, condition: Expr) -> Option<(Member, Vec<Expr>)> {
    let Form::Syntax(_, operands) = condition.form else { return None };
    let Ok([left, Expr { form: Form::Query(query), .. }]) = <[Expr; 2]>::try_from(operands) else { return None };
    let columns = if matches!(left.kind(), Some(Kind::RowExpr(_))) { left.operands().to_vec() } else { vec![left] };
    let (listed, member) = survey.derive("xds_query", *query);
    let mut given = Given::new(survey);
    let equal = |(position, column)| {
        let value = survey.sources.read(listed, Field::At(position));
        Expr::syntax(build::equals(Node::default(), Node::default()), vec![column, given.add(survey, value)], BOOL)
    };
    let equalities = columns.into_iter().enumerate().map(equal).collect();
    let mut query = survey.select(given.outputs, Group::of(member));
    query.select_mut()?.distinct = vec![Expr::default()];
    Some((Member::Query(given.source, Query { is_fenced: true, ..query }.into()), equalities))
}
