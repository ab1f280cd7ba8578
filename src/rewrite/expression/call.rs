//! Calls of functions.

use super::{Facts, Varies};
use crate::catalog::types::{DATE, OPAQUE, RECORD, TEXT, TIMESTAMP, TIMESTAMPTZ, UNKNOWN, VOID};
use crate::catalog::{Function, FunctionKind, Oid, Volatility};
use crate::rewrite::Refusal;
use crate::rewrite::function::{Overload, is_total};
use crate::rewrite::scope::{Item, Shape};
use crate::rewrite::walker::{Origin, Walk, Walker};
use crate::sql::ast::a_const::Val;
use crate::sql::{Kind, Node, ast, build, tree};

/// A function with the types that it takes at the places of a call's arguments.
pub struct Candidate<'a> {
    pub function: &'a Function,
    pub parameters: Vec<Oid>,
    pub arguments: Vec<Oid>,
}

impl<'a> Walker<'a> {
    /// Returns the functions that PostgreSQL might pick, too.
    pub fn call(&mut self, node: &mut Node) -> Walk<(Facts, Vec<Candidate<'a>>)> {
        let Some(Kind::FuncCall(call)) = &mut node.node else { return Err(Refusal::not_understood("call")) };
        let location = call.location;
        if let ["xds", name] = tree::words(&call.funcname)[..]
            && call.args.is_empty()
            && let Some((replacement, type_oid)) = self.own_function(name).map_err(|refusal| refusal.at(location))?
        {
            *node = replacement;
            return Ok((Facts::of(type_oid, Varies::Never), Vec::new()));
        }
        self.function_call(call).map_err(|refusal| refusal.at(location))
    }

    /// The functions that the proxy supplies.
    fn own_function(&mut self, name: &str) -> Walk<Option<(Node, Oid)>> {
        match (name, self.origin) {
            ("user_id", Origin::Client | Origin::PolicyFile) => {
                Ok(Some((build::as_text(build::text(&self.rights.identity.user)), TEXT)))
            }
            ("flush_constructs", Origin::Client) => {
                self.effects.flushes_constructs = true;
                Ok(Some((self.typed(build::text(""), VOID), VOID)))
            }
            _ if self.catalog.has_schema("xds") => Ok(None),
            _ => Err(Refusal::new("42883", format!("function xds.{name}() does not exist"))
                .hint("There are xds.user_id() and xds.flush_constructs().")),
        }
    }

    pub fn function_call(&mut self, call: &mut ast::FuncCall) -> Walk<(Facts, Vec<Candidate<'a>>)> {
        let first_read = self.reads.len();
        let arguments = self.expressions(&mut call.args)?;
        let order = self.expressions(&mut call.agg_order)?;
        let filter = self.optional(&mut call.agg_filter)?;
        let window = call.over.as_deref_mut().map(|window| self.window(window)).transpose()?;
        if call.agg_distinct {
            arguments.iter().for_each(|argument| self.sort_key(argument));
        }
        let passed: Vec<_> = arguments.iter().chain(order.iter().filter(|_| call.agg_within_group)).collect();
        let best = self.resolve_call(call, &passed)?;

        let results: Vec<_> =
            best.iter().map(|c| self.catalog.result_type(c.function.result, &c.parameters, &c.arguments)).collect();
        let result =
            results.first().copied().filter(|first| results.iter().all(|other| other == first)).unwrap_or(OPAQUE);
        let volatility =
            best.iter().map(|candidate| candidate.function.volatility).max().unwrap_or(Volatility::Volatile);
        let mut facts =
            Facts::around(result, arguments.iter().chain(&order).chain([&filter]).chain(&window)).through(volatility);
        self.tally.volatile += usize::from(volatility == Volatility::Volatile);
        let gathers =
            window.is_some() || !best.is_empty() && best.iter().all(|c| c.function.kind == FunctionKind::Aggregate);
        let returns_set = best.iter().any(|candidate| candidate.function.returns_set);
        if gathers || returns_set {
            facts.varies = Varies::PerRow;
        }
        let folds = |c: &Candidate| c.arguments.iter().zip(&c.parameters).all(|(&from, &to)| self.folds(from, to));
        // The planner works out no call that returns `record`, or whose arguments it cannot convert.
        if facts.varies == Varies::Never && (result == RECORD || !best.iter().all(folds)) {
            facts = facts.unplanned();
        }
        // An operator has overloads for mixed types. A function converts a parameter that has its type from another use.
        let converts_blindly =
            |c: &Candidate| c.arguments.iter().zip(&c.parameters).any(|(&from, &to)| from == OPAQUE && to != TEXT);
        let is_calendar = matches!(best.as_slice(), [only] if self.is_calendar_call(call, only, &passed));
        let takes_totally = |c: &Candidate| {
            call.agg_star
                || c.function.name == "count"
                || self.passes_totally(&passed, &c.parameters) && !converts_blindly(c)
        };
        if !is_calendar
            && (best.is_empty()
                || !best.iter().all(|candidate| is_total(candidate.function) && takes_totally(candidate)))
        {
            facts = self.hazard(facts);
        }
        self.level().returns_sets |= returns_set;
        // An aggregate whose arguments are all outer columns belongs to the outer query.
        if gathers && (window.is_some() || facts.reads.is_empty() || facts.reads.iter().any(|read| self.is_own(read))) {
            self.level().aggregates |= window.is_none();
            self.level().windows |= window.is_some();
            // No condition on its result moves below it, so that result only ever comes from visible rows.
            facts.reads.retain(|read| !self.is_own(read));
            facts.risky &= !facts.reads.is_empty();
            if window.is_none() {
                // Nor does GROUP BY need to know of its arguments.
                self.reads.truncate(first_read);
                self.reads.extend(&facts.reads);
            }
        }
        if best.iter().any(|candidate| candidate.function.is_built_in() && candidate.function.name == "set_config") {
            self.set_config(call)?;
        }
        Ok((facts, best))
    }

    /// Whether the call cuts a date or time down to a unit, or formats it, in a way that cannot fail. Reports group by
    /// these, and a sort key that can fail costs them a second test of each row.
    fn is_calendar_call(&mut self, call: &ast::FuncCall, callee: &Candidate, passed: &[&Facts]) -> bool {
        const UNITS: [&str; 5] = ["year", "quarter", "month", "week", "day"];
        let (text, time) = match callee.function.name.as_str() {
            "date_trunc" | "date_part" | "extract" => (0, 1),
            "to_char" => (1, 0),
            _ => return false,
        };
        let (Some(text), Some(time), Some(&wanted)) =
            (call.args.get(text), passed.get(time), callee.parameters.get(time))
        else {
            return false;
        };
        let is_time = |oid| [DATE, TIMESTAMP, TIMESTAMPTZ].contains(&oid);
        // A date past the year 294276 has no timestamp, and the first timestamp has no start of its month. That is
        // only let pass for a stored value, outside any condition.
        let fails_at_ends = time.type_oid != wanted || callee.function.name == "date_trunc";
        let is_stored = |item: &Item| {
            let is_permanent = matches!(item.shape, Shape::Table) && item.row_type != OPAQUE;
            is_permanent && time.is_column && item.columns.iter().any(|column| column.reads == time.reads)
        };
        let converts = !fails_at_ends || self.late && self.in_sight().flatten().any(is_stored);
        callee.function.is_built_in()
            && passed.len() == 2
            && is_time(time.type_oid)
            && is_time(wanted)
            && converts
            && matches!(self.inspect(text), Some(Val::Sval(text)) if match callee.function.name.as_str() {
                "to_char" => text.sval.chars().all(|character| "YQMWD-/. ".contains(character)),
                _ => UNITS.iter().any(|unit| unit.eq_ignore_ascii_case(&text.sval)),
            })
    }

    fn resolve_call(&mut self, call: &mut ast::FuncCall, passed: &[&Facts]) -> Walk<Vec<Candidate<'a>>> {
        let catalog = self.catalog;
        let names: Vec<String> = tree::words(&call.funcname).into_iter().map(Into::into).collect();
        let Some((name, qualifier)) = names.split_last() else { return Err(Refusal::not_understood("call")) };
        let qualifier = qualifier.last().map(String::as_str);
        let types: Vec<_> = passed.iter().map(|facts| facts.type_oid).collect();
        let namesakes =
            catalog.functions_named(name).filter(|function| qualifier.is_none_or(|schema| function.schema == schema));
        let namesakes: Vec<_> = namesakes
            .filter_map(|function| {
                Some(Candidate {
                    function,
                    parameters: parameters_at(function, call, types.len())?,
                    arguments: types.clone(),
                })
            })
            .collect();

        let overload =
            |candidate: &Candidate<'a>| Overload { schema: &candidate.function.schema, function: candidate.function };
        let all: Vec<_> = namesakes.iter().map(overload).collect();
        let (viable, unfit): (Vec<_>, Vec<_>) =
            namesakes.into_iter().partition(|c| catalog.accepts(&c.parameters, &types));
        let mut ruled_out: Vec<_> = unfit.iter().map(|candidate| candidate.function.oid).collect();
        let mut ranked: Vec<_> =
            viable.into_iter().filter_map(|c| Some((self.path.rank(qualifier, &c.function.schema)?, c))).collect();
        ranked.sort_by_key(|(rank, _)| *rank);
        let mut best: Vec<Candidate> = Vec::new();
        for (_, candidate) in ranked {
            let hides = |earlier: &Candidate| {
                earlier.parameters == candidate.parameters && earlier.function.schema != candidate.function.schema
            };
            if !best.iter().any(hides) {
                best.push(candidate);
            }
        }
        catalog.narrow(&mut best, |candidate| &candidate.parameters, &types);
        let exact = best.iter().find(|candidate| candidate.parameters == types).map(|candidate| candidate.function);
        if let Some(exact) = exact.filter(|_| best.len() == 1) {
            ruled_out.extend(
                all.iter()
                    .filter(|other| other.schema == exact.schema)
                    .map(|other| other.function.oid)
                    .filter(|&oid| oid != exact.oid),
            );
        }
        if self.is_verbatim() {
            return Ok(best);
        }

        // `name(value)` is also a cast, and a way to write `value.name`.
        let as_type = self.path.type_named(catalog, qualifier, name).filter(|_| exact.is_none());
        if let (Some(found), [value]) = (as_type, passed) {
            self.require_harmless_checks(found.oid)?;
            self.convert(value, found.oid)?;
        }
        let is_row = |oid| {
            [OPAQUE, RECORD].contains(&oid)
                || catalog.fields(oid).is_some_and(|all| all.iter().any(|f| f.name == *name))
        };
        let has_other_reading = matches!(types[..], [only] if as_type.is_some() || is_row(only));
        if best.is_empty() && !has_other_reading && !matches!(self.origin, Origin::Body(_)) {
            self.require_schema(qualifier)?;
            let types: Vec<_> =
                types.iter().map(|&oid| catalog.type_label(if oid == OPAQUE { UNKNOWN } else { oid })).collect();
            let message = format!("function {}({}) does not exist", names.join("."), types.join(", "));
            let hint =
                "No function matches the given name and argument types. You might need to add explicit type casts.";
            return Err(Refusal::new("42883", message).hint(hint));
        }
        self.effects.doubts_catalog |= all.is_empty() && as_type.is_none() && self.origin == Origin::Client;
        for candidate in &best {
            candidate.parameters.iter().try_for_each(|&parameter| self.require_harmless_casts(parameter))?;
        }

        let chosen: Vec<_> = best.iter().map(overload).collect();
        let mut pin = self.schema_to_pin(&all, &chosen, &ruled_out, qualifier.is_none())?;
        if matches!(self.origin, Origin::View | Origin::PolicyFile)
            && qualifier.is_none()
            && all.iter().any(|o| o.schema != "pg_catalog")
        {
            // Of several schemas that could be meant, a view's definition leaves only `pg_catalog` unnamed.
            pin = chosen.first().map(|first| first.schema);
            if self.origin == Origin::PolicyFile && chosen.iter().any(|other| Some(other.schema) != pin) {
                return Err(
                    Refusal::new("42725", format!("function {name} is in several schemas")).hint("name its schema")
                );
            }
        }
        if let Some(schema) = pin {
            call.funcname = build::words([schema, name]);
        }
        // PostgreSQL can prefer the cast to a function that is not an exact match.
        Ok(if as_type.is_some() && passed.len() == 1 { Vec::new() } else { best })
    }
}

/// The type that `function` takes for each of a call's `count` arguments, or `None` if it cannot take so many.
fn parameters_at(function: &Function, call: &ast::FuncCall, count: usize) -> Option<Vec<Oid>> {
    let declared = &function.parameters;
    let spread = function.variadic.filter(|_| !call.func_variadic && count >= declared.len());
    if count + function.defaults.1 < declared.len() || count > declared.len() && spread.is_none() {
        return None;
    }
    let at = |position: usize| match (call.args.get(position).and_then(|argument| argument.node.as_ref()), spread) {
        (Some(Kind::NamedArgExpr(named)), _) => {
            declared.iter().find(|(name, _)| *name == named.name).map(|(_, oid)| *oid)
        }
        (_, Some(element)) if position + 1 >= declared.len() => Some(element),
        _ => declared.get(position).map(|(_, oid)| *oid),
    };
    (0..count).map(at).collect()
}
