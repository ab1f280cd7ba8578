//! Calls of functions.

use super::{Typed, Typing};
use crate::catalog::types::{OPAQUE, RECORD, UNKNOWN};
use crate::catalog::{Candidate, Catalog, Function, FunctionKind, Oid, Volatility};
use crate::rewrite::bind::{Attribute, Context, Expr, Need, Origin, Overload, Overloads};
use crate::rewrite::{Refusable, Refusal};
use crate::sql::{Kind, ast, build, tree};

impl<'a> Typing<'a> {
    /// The first `operands` are the arguments, and those of WITHIN GROUP follow.
    pub(super) fn call(&mut self, call: &mut ast::FuncCall, operands: &mut [Expr]) -> Refusable<Typed> {
        let Context { catalog, origin, .. } = self.context;
        let count = call.args.len() + if call.agg_within_group { call.agg_order.len() } else { 0 };
        let passed = operands.get_mut(..count).unwrap_or_default();
        let types: Vec<_> = passed.iter().map(|argument| argument.type_oid).collect();
        let best = catalog.best_functions(&self.context.path, call, &types);
        let names: Vec<String> = tree::words(&call.funcname).into_iter().map(Into::into).collect();
        let Some((name, schema)) = names.split_last() else { return Err(Refusal::not_understood("call")) };
        let schema = schema.last().map(String::as_str);
        let exact = best.iter().find(|candidate| candidate.parameters == types).map(|candidate| candidate.function);

        // `name(value)` is also a cast, and a way to write `value.name`.
        let as_type = self.context.path.type_named(catalog, schema, name).filter(|_| exact.is_none() && count == 1);
        if let (Some(found), [value]) = (as_type, &mut *passed) {
            self.demands.makes(found.oid);
            self.convert(value, found.oid);
        }
        let is_field =
            matches!(types[..], [row] if [OPAQUE, RECORD].contains(&row) || catalog.field(row, name).is_some());
        if best.is_empty() && as_type.is_none() && !is_field && !matches!(origin, Origin::Body | Origin::Administrator)
        {
            self.require_schema(schema)?;
            let label = |&oid: &Oid| catalog.type_label(if oid == OPAQUE { UNKNOWN } else { oid });
            let types: Vec<_> = types.iter().map(label).collect();
            let message = format!("function {}({}) does not exist", names.join("."), types.join(", "));
            let hint =
                "No function matches the given name and argument types. You might need to add explicit type casts.";
            return Err(Refusal::new("42883", message).hint(hint));
        }
        let demand = self.demand_overloads(call, &best, exact.filter(|_| best.len() == 1), &types)?;

        let targets = match &best[..] {
            [only] => catalog.passed_types(&only.parameters, &types),
            _ => vec![OPAQUE; count],
        };
        for (position, (argument, target)) in passed.iter_mut().zip(targets).enumerate() {
            // A constant for a parameter of any type stays text, unless WITHIN GROUP compares it with a column.
            let takes_any = |it: &Candidate| it.parameters.get(position).is_some_and(|&to| catalog.takes_anything(to));
            if call.agg_within_group || !best.iter().all(takes_any) {
                let is_named = matches!(argument.kind(), Some(Kind::NamedArgExpr(_)));
                let value = if is_named { argument.operands_mut().first_mut() } else { Some(argument) };
                value.into_iter().for_each(|value| self.settle(value, target));
            }
        }
        let results: Vec<_> =
            best.iter().map(|it| catalog.result_type(it.function.result, &it.parameters, &types)).collect();
        let result = results.first().copied().filter(|first| results.iter().all(|other| other == first));
        // PostgreSQL can prefer the cast to a function that is not an exact match.
        let result = result.filter(|&result| as_type.is_none_or(|found| found.oid == result)).unwrap_or(OPAQUE);
        if best.iter().any(|candidate| fills_a_row(candidate.function)) {
            self.demands.makes(result);
        }
        if best.iter().any(|candidate| builds_json(catalog, candidate.function)) {
            types.iter().for_each(|&type_oid| self.demands.builds_json(catalog, type_oid));
        }
        if best.iter().any(|candidate| candidate.function.name.starts_with("pg_input_")) {
            // These take the type by its name.
            self.demands.makes(OPAQUE);
        }
        let is_steady = !best.is_empty() && best.iter().all(|it| it.function.volatility != Volatility::Volatile);
        self.effects += usize::from(!is_steady && as_type.is_none());
        Ok(Typed {
            demand: Some(demand),
            is_window: call.over.is_some(),
            is_aggregate: call.over.is_none() && best.iter().any(|it| it.function.kind == FunctionKind::Aggregate),
            returns_set: best.iter().any(|candidate| candidate.function.returns_set),
            ..result.into()
        })
    }

    fn demand_overloads(
        &mut self,
        call: &mut ast::FuncCall,
        best: &[Candidate<'a>],
        exact: Option<&Function>,
        types: &[Oid],
    ) -> Refusable<usize> {
        let Context { catalog, origin, .. } = self.context;
        let namesakes = catalog.namesakes(call, types.len());
        self.doubts_catalog |= namesakes.is_empty() && origin == Origin::Client;
        let is_ruled_out = |other: &&Candidate| {
            !catalog.accepts(&other.parameters, types)
                || exact.is_some_and(|exact| exact.schema == other.function.schema && exact.oid != other.function.oid)
        };
        let ruled_out = namesakes.iter().filter(is_ruled_out).map(|other| other.function.oid).collect();
        let overload = |it: &Candidate<'a>| Overload { schema: &it.function.schema, function: it.function };
        let (all, chosen): (Vec<_>, Vec<_>) =
            (namesakes.iter().map(overload).collect(), best.iter().map(overload).collect());
        best.iter().flat_map(|it| &it.parameters).for_each(|&parameter| self.demands.computes_with(catalog, parameter));

        // Of several schemas that could be meant, a view's definition leaves only `pg_catalog` unnamed.
        if let ([name], Some(first), Origin::View | Origin::Files) =
            (&tree::words(&call.funcname)[..], chosen.first(), origin)
            && all.iter().any(|other| other.schema != "pg_catalog")
        {
            if origin == Origin::Files && chosen.iter().any(|other| other.schema != first.schema) {
                let message = format!("function {name} is in several schemas");
                return Err(Refusal::new("42725", message).hint("name its schema"));
            }
            call.funcname = build::words([first.schema, name]);
            let all = all.iter().filter(|other| other.schema == first.schema).copied().collect::<Vec<_>>();
            let chosen = chosen.iter().filter(|other| other.schema == first.schema).copied().collect();
            return Ok(self.demands.add(Need::Overloads(Overloads { all, chosen, ruled_out, may_pin: false })));
        }
        let may_pin = call.funcname.len() == 1;
        Ok(self.demands.add(Need::Overloads(Overloads { all, chosen, ruled_out, may_pin })))
    }
}

/// Whether it turns a value of any type into JSON, as `to_json` does.
pub(super) fn builds_json(catalog: &Catalog, function: &Function) -> bool {
    let is_open =
        |(_, oid): &(String, Oid)| catalog.takes_anything(*oid) || catalog.is_polymorphic(*oid) || *oid == RECORD;
    function.is_compiled() && function.name.contains("json") && function.parameters.iter().any(is_open)
}

/// Whether it makes the fields of a row from text, as `json_populate_record` does.
pub(super) fn fills_a_row(function: &Function) -> bool {
    function.is_compiled() && function.source.contains("populate_record")
}

/// The columns that `value` gives as an entry of FROM, or `None` if they are not known. A single one is called `name`.
pub fn outputs_of_call(context: &Context, value: &Expr, name: &str) -> Option<Vec<Attribute>> {
    let catalog = context.catalog;
    let column = |name: &str, type_oid, inputs| Attribute {
        name: name.into(),
        type_oid,
        collation: catalog.result_collation(type_oid, inputs),
    };
    if let Some(fields) = catalog.fields(value.type_oid) {
        let field = |name: &String| catalog.field(value.type_oid, name).map(|(oid, own)| column(name, oid, own));
        return fields.iter().map(|own| field(&own.name)).collect();
    }
    let mut declared = Vec::new();
    if let Some(Kind::FuncCall(call)) = value.kind() {
        // The names of arguments take part in the choice.
        let mut call = (**call).clone();
        for (slot, argument) in call.args.iter_mut().zip(value.operands()) {
            slot.node = argument.kind().filter(|kind| matches!(kind, Kind::NamedArgExpr(_))).cloned();
        }
        let types: Vec<_> = value.operands().iter().take(call.args.len()).map(|it| it.type_oid).collect();
        for candidate in catalog.best_functions(&context.path, &call, &types) {
            let resolve = |oid| catalog.result_type(oid, &candidate.parameters, &types);
            declared.push(Vec::from_iter(candidate.function.outputs.iter().map(|(name, oid)| (name, resolve(*oid)))));
        }
    }
    declared.dedup();
    let inputs = value.operands().iter().fold(Default::default(), |all, it| it.collation.meet(all));
    match (&declared[..], value.type_oid) {
        ([_, _, ..], _) | (_, OPAQUE) => None,
        ([outputs], _) if outputs.len() > 1 || outputs.iter().any(|(name, _)| !name.is_empty()) => {
            let named = |(position, (name, oid)): (usize, &(&String, Oid))| match name.is_empty() {
                true => column(&format!("column{}", position + 1), *oid, inputs),
                false => column(name, *oid, inputs),
            };
            Some(outputs.iter().enumerate().map(named).collect())
        }
        (_, RECORD) => None,
        _ => Some(vec![Attribute::of(name, value)]),
    }
}
