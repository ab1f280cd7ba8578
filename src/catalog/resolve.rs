//! From the name of an operator or a function, and the types of its arguments, to what PostgreSQL calls.

use super::types::{OPAQUE, UNKNOWN};
use super::{Catalog, Function, Oid, Operator, SearchPath};
use crate::sql::{Kind, ast, tree};

/// A function with the types that it takes at the places of a call's arguments.
#[derive(Clone)]
pub(crate) struct Candidate<'a> {
    pub function: &'a Function,
    pub parameters: Vec<Oid>,
}

impl Catalog {
    /// The operators of this name, in any schema that the name allows, that can take operands of `types`.
    pub(crate) fn viable_operators(&self, name: &[&str], types: &[Oid]) -> Vec<&Operator> {
        let Some((symbol, schema)) = name.split_last() else { return Vec::new() };
        let is_viable = |operator: &&Operator| {
            schema.last().is_none_or(|schema| operator.schema == *schema) && self.accepts(&operator.operands, types)
        };
        self.operators_named(symbol).iter().filter(is_viable).collect()
    }

    /// The one that PostgreSQL picks or, where a type is [`OPAQUE`], all that it might.
    pub(crate) fn best_operators(&self, path: &SearchPath, name: &[&str], types: &[Oid]) -> Vec<&Operator> {
        let Some((symbol, schema)) = name.split_last() else { return Vec::new() };
        let rank = |operator: &Operator| path.rank(schema.last().copied(), &operator.schema);
        let exact = |wanted: &[Oid]| {
            let found = self.operators_named(symbol).iter().filter(|operator| operator.operands == wanted);
            found.filter_map(|operator| Some((rank(operator)?, operator))).min_by_key(|(rank, _)| *rank)
        };
        let assumed = assumed_operands(types);
        let bases = || Vec::from_iter(assumed.iter().map(|&oid| self.base(oid)));
        if let Some((_, found)) = exact(&assumed).or_else(|| types.contains(&UNKNOWN).then(|| exact(&bases()))?) {
            return vec![found];
        }
        let mut ranked: Vec<_> =
            self.viable_operators(name, types).into_iter().filter_map(|it| Some((rank(it)?, it))).collect();
        ranked.sort_by_key(|(rank, _)| *rank);
        let mut visible: Vec<&Operator> = Vec::new();
        for (_, operator) in ranked {
            if visible.iter().all(|earlier| earlier.operands != operator.operands) {
                visible.push(operator);
            }
        }
        self.narrow(&mut visible, |operator| &operator.operands, types);
        visible
    }

    /// The functions of the call's name, in any schema that the name allows, that can take `count` arguments.
    pub(crate) fn namesakes(&self, call: &ast::FuncCall, count: usize) -> Vec<Candidate<'_>> {
        let words = tree::words(&call.funcname);
        let Some((name, schema)) = words.split_last() else { return Vec::new() };
        self.functions_named(name)
            .filter(|function| schema.last().is_none_or(|schema| function.schema == *schema))
            .filter_map(|function| Some(Candidate { function, parameters: parameters_at(function, call, count)? }))
            .collect()
    }

    /// The one that PostgreSQL picks or, where a type is [`OPAQUE`], all that it might.
    pub(crate) fn best_functions(&self, path: &SearchPath, call: &ast::FuncCall, types: &[Oid]) -> Vec<Candidate<'_>> {
        let schema = call.funcname.iter().rev().nth(1).and_then(tree::word);
        let viable = self.namesakes(call, types.len()).into_iter().filter(|it| self.accepts(&it.parameters, types));
        let mut ranked: Vec<_> = viable.filter_map(|it| Some((path.rank(schema, &it.function.schema)?, it))).collect();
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
        self.narrow(&mut best, |candidate| &candidate.parameters, types);
        best
    }

    /// The type to which each argument is converted: its parameter's, with polymorphic ones worked out.
    pub(crate) fn passed_types(&self, parameters: &[Oid], arguments: &[Oid]) -> Vec<Oid> {
        let passed = |(&parameter, &argument): (&Oid, &Oid)| match argument {
            _ if !self.takes_anything(parameter) => self.result_type(parameter, parameters, arguments),
            UNKNOWN => OPAQUE,
            _ => argument,
        };
        parameters.iter().zip(arguments).map(passed).collect()
    }
}

/// Beside a typed operand, a quoted constant is first taken to have the same type.
pub(crate) fn assumed_operands(types: &[Oid]) -> Vec<Oid> {
    match *types {
        [UNKNOWN, other] | [other, UNKNOWN] => vec![other, other],
        _ => types.to_vec(),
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
