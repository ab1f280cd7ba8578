//! Keeps the client's `DateStyle`, `TimeZone` and their like out of a rule.
//!
//! Constants get a text that reads the same under any settings, and conversions name the database's time zone. What
//! still depends on a setting is evaluated only while that setting has its default.

use std::collections::BTreeSet;

use super::Rulebook;
use super::settings::{Settings, can_be_taken, reads_settings};
use super::zone::{DefaultZone, quoted};
use crate::catalog::formats::{FLOAT_DIGITS, Formats, Literals, MONEY_LOCALE, TIME_ZONE};
use crate::catalog::types::{BOOL, DATE, INTERVAL, RECORD, TEXT, TIME, TIMESTAMP, TIMESTAMPTZ, TIMETZ, UNKNOWN};
use crate::catalog::{Catalog, Function, Oid, Relation, RelationKind, Volatility};
use crate::rewrite::bind::{Binder, Context, Demand, Expr, Form, Need, NoSupplier, Origin, Sources, Statement};
use crate::rewrite::budget::Budget;
use crate::rewrite::spell::Speller;
use crate::rewrite::{Refusable, Refusal};
use crate::sql::ast::SqlValueFunctionOp;
use crate::sql::{Kind, Node, build, literal, tree};

pub struct Pinner<'s, 'a> {
    pub sources: &'s Sources<'a>,
    pub demands: &'s [Demand<'a>],
    /// What the views that the rule names call.
    pub behind_views: &'s [&'a Function],
}

/// The functions that the views among `demands` call, at any depth.
pub(super) fn behind_views<'a>(rulebook: &Rulebook<'a>, demands: &[Demand<'a>]) -> Refusable<Vec<&'a Function>> {
    let (context, mut supplier) = (Context { origin: Origin::Body, ..rulebook.context(false) }, NoSupplier);
    let budget = Budget::default();
    let mut binder = Binder::new(context, &[], &mut supplier, &budget);
    for demand in demands {
        if let Need::Relation { relation: Relation { name, kind: RelationKind::View, .. }, .. } = demand.need {
            let from = vec![build::table(&name.schema, &name.name, None)];
            binder.statement(&mut build::statement(build::select(Vec::new(), from, Vec::new())))?;
        }
    }
    let called = |demand: Demand<'a>| if let Need::Overloads(it) = demand.need { it.chosen } else { Vec::new() };
    let demands = binder.finish(Statement::Expression(Expr::default())).demands;
    Ok(demands.into_iter().flat_map(called).map(|it| it.function).collect())
}

/// The constants in `value` that a setting can move, with their types.
pub fn movable_literals(catalog: &Catalog, value: &mut Expr) -> BTreeSet<(Oid, String)> {
    let mut found = BTreeSet::new();
    each_movable(catalog, value, |_, type_oid, text| found.extend([(type_oid, text)]));
    found
}

fn each_movable(catalog: &Catalog, value: &mut Expr, mut visit: impl FnMut(&mut Expr, Oid, String)) {
    value.walk(&mut |part| {
        if let Some(Kind::TypeCast(cast)) = part.kind() {
            // In `interval '-1' day`, the fields say how the text is read.
            let has_fields = part.type_oid == INTERVAL && cast.type_name.iter().any(|name| !name.typmods.is_empty());
            let read_as = Some(part.type_oid).filter(|_| !has_fields);
            part.operands_mut().iter_mut().filter(|it| it.type_oid == UNKNOWN).for_each(|it| it.role.read_as = read_as);
        }
        let Some((text, type_oid)) = quoted(part).zip(part.role.read_as.map(|oid| catalog.base(oid))) else {
            return true;
        };
        if catalog.is_read_by_format(type_oid, text) {
            let text = text.into();
            visit(part, type_oid, text);
        }
        false
    });
}

impl<'a> Pinner<'_, 'a> {
    pub fn pin(&self, value: &mut Expr, literals: &Literals) {
        let sources = self.sources;
        each_movable(sources.catalog, value, |part, type_oid, text| match literals.get(type_oid, &text) {
            Some(Some(exact)) => part.form = Expr::closed(build::text(exact), UNKNOWN).form,
            // As text it is read when the rule runs, which is when the settings are tested.
            Some(None) => *part = sources.cast(sources.cast(std::mem::take(part), TEXT), type_oid),
            None => {}
        });
        value.walk(&mut |part| {
            DefaultZone(sources).convert(part);
            true
        });
        value.walk(&mut |part| {
            let function = if let [only] = self.called(part)[..] { Some(only) } else { None };
            DefaultZone(sources).pin(part, function);
            true
        });
    }

    /// The settings on which `value` still depends.
    pub fn formats(&self, value: &mut Expr) -> Formats {
        let mut all = Formats::new();
        value.walk(&mut |part| {
            all.extend(self.formats_of_node(part));
            true
        });
        all
    }

    /// The functions that `value` calls, and whose names follow the client's `search_path`.
    pub fn path_followers(&self, value: &mut Expr) -> Vec<&'a Function> {
        let mut all = Vec::new();
        value.walk(&mut |part| {
            all.extend(self.chosen(part));
            if matches!(part.form, Form::Query(_)) {
                all.extend(self.behind_views);
            }
            true
        });
        all.retain(|function| function.follows_path());
        all
    }

    /// The settings that must keep their values while `value` is evaluated.
    fn requirements(&self, value: &mut Expr, path: &str) -> Vec<(Expr, Node)> {
        let formats = self.formats(value).into_iter().map(|name| has_default(self.sources.catalog, name));
        formats.chain((!self.path_followers(value).is_empty()).then(|| has_path(path))).collect()
    }

    /// A mask that fails unless the settings have their defaults, and `search_path` is still `path`. `null` only gives
    /// it the field's length and collation.
    pub fn guarded_mask(&self, mut mask: Expr, null: Expr, path: &str) -> Expr {
        let tests = self.requirements(&mut mask, path).into_iter().map(|(_, required)| Expr::closed(required, BOOL));
        Expr::case(vec![(Expr::all(tests.collect()), mask)], Some(null))
    }

    /// A condition meets hidden rows, and an error would tell of them. So a statement that starts with another value of
    /// a setting fails before its first row, and one that meets it later, as a cursor can, gets no more rows.
    pub(super) fn guarded_condition(&self, mut condition: Expr, settings: &mut Settings, path: &str) -> Expr {
        // A call that is worked out before the first row is tested there, and the condition keeps its index.
        condition.walk(&mut |part| {
            let is_early = matches!(part.kind(), Some(Kind::FuncCall(_)))
                && self.chosen(part).iter().any(|function| function.follows_path())
                && self.chosen(part).into_iter().all(reads_settings)
                && self.formats(part).is_empty()
                && can_be_taken(self.sources, part);
            if is_early {
                let (type_oid, collation) = (part.type_oid, part.collation);
                let tested = Expr::case(vec![(Expr::closed(has_path(path).1, BOOL), std::mem::take(part))], None);
                *part = Expr { type_oid, collation, ..settings.take(Speller::new(self.sources).expression(&tested)) };
            }
            !is_early
        });
        let mut parts = Vec::new();
        condition.split_into(&mut parts);
        let guarded = |mut part: Expr| {
            let both = self.requirements(&mut part, path).into_iter();
            let tests: Vec<_> = both.flat_map(|(test, required)| [settings.take(required), test]).collect();
            if tests.is_empty() { part } else { Expr::case(vec![(Expr::all(tests), part)], Some(Expr::boolean(false))) }
        };
        Expr::all(parts.into_iter().map(guarded).collect())
    }

    /// Whether PostgreSQL may bring a local time among the operands of `part` into a zone, although nothing says so.
    fn converts_unasked(&self, part: &Expr) -> bool {
        let (catalog, mut types) = (self.sources.catalog, Vec::new());
        part.operands().iter().for_each(|operand| held_types(operand, &mut types));
        let count = |types: &[Oid], wanted: &[Oid]| {
            types.iter().filter(|&&oid| catalog.holds(oid, &mut |found| wanted.contains(&found.oid))).count()
        };
        let (local, zoned) = (&[DATE, TIMESTAMP, TIME][..], &[TIMESTAMPTZ, TIMETZ][..]);
        let is_mixed = count(&types, local) > 0 && count(&types, zoned) > 0;
        match part.kind() {
            Some(Kind::FuncCall(_)) => self.chosen(part).iter().any(|function| {
                let declared = Vec::from_iter(function.parameters.iter().map(|(_, oid)| *oid));
                let unifies = declared.iter().filter(|&&oid| catalog.is_polymorphic(oid)).count() > 1;
                is_mixed && unifies || count(&declared, zoned) > 0 && count(&types, local) > count(&declared, local)
            }),
            Some(
                Kind::AArrayExpr(_) | Kind::AExpr(_) | Kind::CaseExpr(_) | Kind::CoalesceExpr(_) | Kind::MinMaxExpr(_),
            ) => is_mixed,
            Some(Kind::SubLink(_)) => is_mixed && part.operands().len() > 1,
            _ => false,
        }
    }

    fn formats_of_node(&self, part: &Expr) -> Formats {
        use SqlValueFunctionOp::*;
        let catalog = self.sources.catalog;
        let of_operands = || part.operands().iter().flat_map(|it| catalog.formats_of(it.type_oid));
        let is_string = |it: &Expr| {
            catalog.category(it.type_oid) == b'S'
                || catalog.element(it.type_oid).is_some_and(|oid| catalog.category(oid) == b'S')
        };
        let of_all = || {
            let mut all = Formats::new();
            part.holds(&mut |inner| {
                all.extend(catalog.formats_of(inner.type_oid));
                false
            });
            all
        };
        // `date(value)` is a cast too, if no function has that name.
        let cast_to = match part.kind() {
            Some(Kind::FuncCall(call)) => {
                let passed = || part.operands().iter().map(|it| it.type_oid);
                let is_exact = |it: &&Function| it.parameters.iter().map(|it| it.1).eq(passed());
                let named = call.funcname.last().and_then(tree::word).and_then(|name| catalog.types_named(name).next());
                named.filter(|_| !self.chosen(part).iter().any(is_exact)).map(|found| found.oid)
            }
            other => matches!(other, Some(Kind::TypeCast(_))).then_some(part.type_oid),
        };
        match (part.kind(), part.operands()) {
            (Some(Kind::SqlvalueFunction(value)), _) => {
                let is_local =
                    matches!(value.op(), SvfopCurrentTime | SvfopCurrentTimeN | SvfopLocaltimeN | SvfopLocaltimestampN);
                is_local.then_some(TIME_ZONE).into_iter().collect()
            }
            _ if self.converts_unasked(part) => [TIME_ZONE].into(),
            // Each field is converted, or printed.
            (Some(Kind::TypeCast(_)), [value]) if value.type_oid == RECORD => {
                let types = Vec::from_iter(value.operands().iter().map(|field| field.type_oid));
                let fields = catalog.fields(part.type_oid).map(|all| Vec::from_iter(all.iter().map(|it| it.type_oid)));
                if fields == Some(types) { Formats::new() } else { of_all() }
            }
            (_, [value]) if value.type_oid != UNKNOWN && cast_to.is_some() => {
                let part = &Expr { type_oid: cast_to.unwrap_or_default(), ..Expr::default() };
                let [from, to] = [value, part].map(|it| catalog.formats_of(it.type_oid));
                if is_string(part) {
                    from
                } else if is_string(value) {
                    // These only say how a value is printed.
                    to.into_iter().filter(|name| ![FLOAT_DIGITS, "bytea_output"].contains(name)).collect()
                } else {
                    let changes_zone = catalog.base(part.type_oid) == TIMETZ && catalog.base(value.type_oid) != TIMETZ;
                    let differs = from.symmetric_difference(&to).filter(|it| [TIME_ZONE, MONEY_LOCALE].contains(it));
                    differs.copied().chain(changes_zone.then_some(TIME_ZONE)).collect()
                }
            }
            (
                Some(
                    Kind::XmlExpr(_)
                    | Kind::JsonArrayAgg(_)
                    | Kind::JsonArrayConstructor(_)
                    | Kind::JsonArrayQueryConstructor(_)
                    | Kind::JsonFuncExpr(_)
                    | Kind::JsonKeyValue(_)
                    | Kind::JsonScalarExpr(_),
                ),
                _,
            ) => of_all(),
            // These read text as values of the types that they list.
            (Some(Kind::JsonTable(_) | Kind::RangeTableFunc(_)), _) => ["DateStyle", TIME_ZONE].into(),
            _ if self.called(part).iter().any(|it| it.name.contains("json") && it.name.contains("_record")) => {
                ["DateStyle", TIME_ZONE].into()
            }
            _ => {
                let stable = self.called(part).into_iter().filter(|it| it.volatility == Volatility::Stable);
                stable.flat_map(|function| formats_of_call(catalog, function, of_operands().collect())).collect()
            }
        }
    }

    /// The functions that `part` may call.
    fn chosen(&self, part: &Expr) -> Vec<&'a Function> {
        match part.role.demand.and_then(|demand| self.demands.get(demand)).map(|demand| &demand.need) {
            Some(Need::Overloads(it)) => it.chosen.iter().map(|it| it.function).collect(),
            _ => Vec::new(),
        }
    }

    /// The built-in ones among them.
    fn called(&self, part: &Expr) -> Vec<&'a Function> {
        self.chosen(part).into_iter().filter(|it| it.is_built_in()).collect()
    }
}

/// The type of `value`, or the types of what it only gathers, as a list, a row or a sub-select does.
fn held_types(value: &Expr, types: &mut Vec<Oid>) {
    match (&value.form, value.kind()) {
        (Form::Query(query), _) => types.extend(query.columns.iter().map(|column| column.type_oid)),
        (_, Some(Kind::List(_) | Kind::RowExpr(_) | Kind::CaseWhen(_))) => {
            value.operands().iter().for_each(|operand| held_types(operand, types))
        }
        _ => types.push(value.type_oid),
    }
}

/// The test that `search_path` is what it was when the statement was rewritten, and the same as one that fails.
fn has_path(path: &str) -> (Expr, Node) {
    let test =
        build::built_in(build::call("current_setting", vec![build::text("search_path")]), "=", build::text(path));
    let message =
        "a rule that applies to this statement calls a function that depends on search_path, which has changed";
    let refusal = Refusal::denied(message, "Run the statement again, or give the function `SET search_path`.");
    (Expr::closed(test.clone(), BOOL), build::case(vec![(test, build::boolean(true))], Some(refusal.raised())))
}

/// The settings that a stable built-in function reads. `printed` are those for the text of its arguments.
fn formats_of_call(catalog: &Catalog, function: &Function, printed: Formats) -> Formats {
    let types = || function.parameters.iter().map(|(_, oid)| *oid).chain([function.result]);
    let is_search = |oid| catalog.type_of(oid).is_some_and(|it| matches!(&*it.name, "tsvector" | "tsquery"));
    match &*function.name {
        _ if function.parameters.is_empty() => Formats::new(),
        "to_char" | "to_date" | "to_number" | "to_timestamp" => {
            let zone = types().any(|oid| oid == TIMESTAMPTZ).then_some(TIME_ZONE);
            ["lc_time", "lc_numeric", MONEY_LOCALE].into_iter().chain(zone).collect()
        }
        name if name.starts_with("ts_match") || types().any(is_search) => ["default_text_search_config"].into(),
        // With one argument, it counts from the current date.
        "age" => [TIME_ZONE].into(),
        name if name.ends_with("_tz") => [TIME_ZONE].into(),
        _ if types().any(|oid| catalog.takes_anything(oid) || catalog.is_polymorphic(oid)) => printed,
        _ => types()
            .flat_map(|oid| catalog.formats_of(oid))
            .filter(|it| [TIME_ZONE, MONEY_LOCALE].contains(it))
            .collect(),
    }
}

/// The test that the setting has its default, and the same as one that fails where it would be false.
fn has_default(catalog: &Catalog, name: &str) -> (Expr, Node) {
    let default = catalog.default_formats().get(name).map_or("", String::as_str);
    let current = build::call("current_setting", vec![build::text(name)]);
    // Drivers raise this one, and every positive value prints alike.
    let test = match name == FLOAT_DIGITS && default.parse().is_ok_and(|digits: i32| digits > 0) {
        true => build::built_in(build::cast(current, "pg_catalog", "int4"), ">", build::integer(0)),
        false => build::built_in(current, "=", build::text(default)),
    };
    let refusal = Refusal::denied(
        format!("a rule that applies to this statement depends on {name}, which does not have the database's default"),
        format!("SET {name} = {}, or write the rule so that it does not depend on the setting.", literal(default)),
    );
    let required = build::case(vec![(test.clone(), build::boolean(true))], Some(refusal.raised()));
    (Expr::closed(test, BOOL), required)
}
