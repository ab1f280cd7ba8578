//! Operators, written or implied.

use std::collections::HashMap;

use super::{Facts, Varies};
use crate::catalog::types::{BOOL, OPAQUE, RECORD, TEXT, UNKNOWN, VARCHAR};
use crate::catalog::{Oid, Operator, SearchPath, Volatility};
use crate::rewrite::Refusal;
use crate::rewrite::function::{Overload, is_like, is_total};
use crate::rewrite::guard::gate;
use crate::rewrite::walker::{Origin, Walk, Walker};
use crate::sql::ast::{self, AExprKind, a_const::Val};
use crate::sql::{Kind, Node, build, tree};

/// What the operators that PostgreSQL might pick have in common.
#[derive(Clone, Copy)]
pub struct Applied {
    result: Oid,
    volatility: Volatility,
    is_total: bool,
    /// It would be total with a harmless pattern.
    is_like: bool,
}

/// The left operand, if there is one, and then each right one.
pub fn operands_mut(operation: &mut ast::AExpr) -> impl Iterator<Item = &mut Node> {
    let right = match operation.rexpr.as_deref_mut() {
        Some(Node { node: Some(Kind::List(list)) }) => list.items.as_mut_slice(),
        Some(single) => std::slice::from_mut(single),
        None => &mut [],
    };
    operation.lexpr.as_deref_mut().into_iter().chain(right)
}

impl<'a> Walker<'a> {
    /// Returns the facts of the whole and of each operand, and whether the operator itself cannot fail.
    pub fn operation(&mut self, operation: &mut ast::AExpr) -> Walk<(Facts, Vec<Facts>, bool)> {
        let operands = operands_mut(operation).map(|operand| self.expression(operand)).collect::<Walk<Vec<_>>>()?;
        let applied = self.apply(operation, &operands).map_err(|refusal| refusal.at(operation.location))?;
        self.tally.volatile += usize::from(applied.volatility == Volatility::Volatile);
        let facts = Facts::around(applied.result, &operands).through(applied.volatility);
        Ok((if applied.is_total { facts } else { self.hazard(facts) }, operands, applied.is_total))
    }

    fn apply(&mut self, operation: &mut ast::AExpr, operands: &[Facts]) -> Walk<Applied> {
        use AExprKind::*;
        let kind = operation.kind();
        let (left, rights) = match (operands, kind) {
            ([operand], AexprOp) => return self.operator(&mut operation.name, true, &[operand]),
            ([left, rights @ ..], _) => (left, rights),
            ([], _) => return Err(Refusal::not_understood("operator")),
        };
        let left = &if kind == AexprNullif { left.clone().whole() } else { left.clone() };
        let names = match kind {
            AexprBetween | AexprBetweenSym => vec![">=".to_owned(), "<=".to_owned()],
            AexprNotBetween | AexprNotBetweenSym => vec!["<".to_owned(), ">".to_owned()],
            AexprIn | AexprDistinct | AexprNotDistinct | AexprNullif | AexprSimilar => {
                vec![tree::words(&operation.name).concat()]
            }
            AexprOp | AexprOpAny | AexprOpAll | AexprLike | AexprIlike => {
                return self.named_operator(operation, left, rights);
            }
            Undefined => return Err(Refusal::not_understood("operator")),
        };
        // A list of 100,000 values has few types.
        let distinct: HashMap<_, _> =
            rights.iter().map(|right| ((right.type_oid, &right.fields, right.varies), right)).collect();
        let mut distinct = Vec::from_iter(distinct);
        distinct.sort_by_key(|(key, _)| *key);
        let mut all = Applied { result: BOOL, volatility: Volatility::Immutable, is_total: true, is_like: false };
        if kind == AexprIn && left.fields.is_empty() {
            // PostgreSQL makes an array of the list, of the type that it has in common with the left operand.
            let listed = || distinct.iter().map(|(_, right)| *right);
            let common = self.catalog.common_type(&Vec::from_iter(listed().chain([left]).map(|it| it.type_oid)));
            if rights.len() > 1 && common != OPAQUE && !listed().all(|right| self.arrives(right, common)) {
                (all.is_total, all.volatility) = (false, Volatility::Stable);
            }
        }
        for (name, (_, right)) in names.iter().flat_map(|name| distinct.iter().map(move |right| (name, right))) {
            let (applied, is_total) = self.comparison(&mut build::words([name]), false, left, right)?;
            all.is_total &= is_total;
            all.volatility = all.volatility.max(applied.volatility);
        }
        if kind == AexprNullif {
            let keeps_type = rights.iter().all(|right| [left.type_oid, UNKNOWN].contains(&right.type_oid));
            let is_plain =
                left.type_oid == TEXT || left.type_oid != UNKNOWN && self.catalog.category(left.type_oid) != b'S';
            all.result = if keeps_type && is_plain { self.catalog.base(left.type_oid) } else { OPAQUE };
        }
        Ok(all)
    }

    /// An operator whose name can be given a schema.
    fn named_operator(&mut self, operation: &mut ast::AExpr, left: &Facts, rights: &[Facts]) -> Walk<Applied> {
        let [right] = rights else { return Err(Refusal::not_understood("operator")) };
        let kind = operation.kind();
        if matches!(kind, AExprKind::AexprOpAny | AExprKind::AexprOpAll) {
            let element = if right.type_oid == UNKNOWN {
                UNKNOWN
            } else {
                self.catalog.element(right.type_oid).unwrap_or(OPAQUE)
            };
            let applied = self.operator(&mut operation.name, true, &[left, &Facts::of(element, right.varies)])?;
            return Ok(Applied { result: BOOL, ..applied });
        }
        let (mut applied, is_total) = self.comparison(&mut operation.name, true, left, right)?;
        if operation.name.len() > 1 {
            operation.set_kind(AExprKind::AexprOp);
        }
        applied.is_total = is_total || applied.is_like && operation.rexpr.as_deref().is_some_and(is_harmless_pattern);
        Ok(applied)
    }

    /// Compares two values, or two row constructors field by field.
    pub(super) fn comparison(
        &mut self,
        name: &mut Vec<Node>,
        may_pin: bool,
        left: &Facts,
        right: &Facts,
    ) -> Walk<(Applied, bool)> {
        if left.fields.is_empty() || left.fields.len() != right.fields.len() {
            // A row beside a sub-select or a star is compared with fields of any type.
            let unknown = Facts::of(OPAQUE, Varies::PerRow);
            let operands = if left.fields.is_empty() { [left, right] } else { [&unknown, &unknown] };
            let applied = self.operator(name, may_pin && left.fields.is_empty(), &operands)?;
            return Ok((applied, applied.is_total));
        }
        let mut all = Applied { result: BOOL, volatility: Volatility::Stable, is_total: true, is_like: false };
        for (&a, &b) in left.fields.iter().zip(&right.fields) {
            all.is_total &=
                self.operator(name, false, &[&Facts::of(a, left.varies), &Facts::of(b, right.varies)])?.is_total;
        }
        Ok((all, all.is_total))
    }

    /// A comparison that the statement has no operator for, as in USING or `CASE x WHEN`.
    pub fn implied_comparison(&mut self, name: &str, left: &Facts, right: &Facts) -> Walk<Facts> {
        let (applied, is_total) = self.comparison(&mut build::words([name]), false, left, right)?;
        let facts = Facts::around(BOOL, [left, right]).through(applied.volatility);
        Ok(if is_total { facts } else { self.hazard(facts) })
    }

    pub fn operator(&mut self, name: &mut Vec<Node>, may_pin: bool, operands: &[&Facts]) -> Walk<Applied> {
        let catalog = self.catalog;
        let names: Vec<String> = tree::words(name).into_iter().map(Into::into).collect();
        let Some((symbol, qualifier)) = names.split_last() else { return Err(Refusal::not_understood("operator")) };
        let qualifier = qualifier.last().map(String::as_str);
        let types: Vec<_> = operands.iter().map(|operand| operand.type_oid).collect();
        let overloads = catalog.operators_named(symbol).iter();
        let overloads = overloads
            .filter(|o| qualifier.is_none_or(|schema| o.schema == schema) && catalog.accepts(&o.operands, &types));
        let overloads: Vec<_> = overloads.collect();
        let best = self.best_operators(&self.path, qualifier, &overloads, &types);

        let as_overload = |operator: &&'a Operator| {
            Some(Overload { schema: &operator.schema, function: catalog.function(operator.function)? })
        };
        let (all, chosen): (Vec<_>, Vec<_>) =
            (overloads.iter().filter_map(as_overload).collect(), best.iter().filter_map(as_overload).collect());
        let is_certain = matches!(best.as_slice(), [only] if only.operands == self.assumed(&types));
        let mut pin = if is_certain && !matches!(self.origin, Origin::Body(_)) {
            chosen.iter().try_for_each(|overload| self.require_callable(overload.function)).map(|()| None)?
        } else {
            self.schema_to_pin(&all, &chosen, &[], may_pin && qualifier.is_none())?
        };
        // What the author of a policy or a view meant must not depend on the client's path.
        if matches!(self.origin, Origin::View | Origin::PolicyFile)
            && qualifier.is_none()
            && all.iter().any(|o| o.schema != "pg_catalog")
        {
            let for_client = self.best_operators(&self.environment.path, None, &overloads, &types);
            let differs =
                for_client.len() != best.len() || for_client.iter().zip(&best).any(|(a, b)| !std::ptr::eq(*a, *b));
            match best.first().filter(|first| may_pin && best.iter().all(|other| other.schema == first.schema)) {
                Some(first) if differs => pin = Some(&first.schema),
                None if differs => {
                    let message = format!("search_path changes what the operator {symbol} means in a policy or a view");
                    return Err(Refusal::unsupported(message, "Let search_path start with the schema public."));
                }
                _ => {}
            }
        }
        if let Some(schema) = pin {
            *name = build::words([schema, symbol]);
        }
        self.effects.doubts_catalog |= best.is_empty() && self.origin == Origin::Client && !self.is_verbatim();
        Ok(self.applied(&best, operands, &types))
    }

    /// Beside a typed operand, a quoted constant is first taken to have the same type.
    fn assumed(&self, types: &[Oid]) -> Vec<Oid> {
        match *types {
            [UNKNOWN, other] | [other, UNKNOWN] => vec![other, other],
            _ => types.to_vec(),
        }
    }

    fn best_operators(
        &self,
        path: &SearchPath,
        qualifier: Option<&str>,
        overloads: &[&'a Operator],
        types: &[Oid],
    ) -> Vec<&'a Operator> {
        let mut ranked: Vec<_> =
            overloads.iter().filter_map(|o| Some((path.rank(qualifier, &o.schema)?, *o))).collect();
        ranked.sort_by_key(|(rank, _)| *rank);
        let mut visible: Vec<&Operator> = Vec::new();
        for (_, operator) in ranked {
            if visible.iter().all(|earlier| earlier.operands != operator.operands) {
                visible.push(operator);
            }
        }
        let assumed = self.assumed(types);
        let bases: Vec<_> = assumed.iter().map(|&oid| self.catalog.base(oid)).collect();
        let exact = |wanted: &[Oid]| visible.iter().find(|operator| operator.operands == wanted).copied();
        if let Some(exact) = exact(&assumed).or_else(|| exact(&bases).filter(|_| types.contains(&UNKNOWN))) {
            return vec![exact];
        }
        self.catalog.narrow(&mut visible, |operator| &operator.operands, types);
        visible
    }

    fn applied(&self, operators: &[&Operator], operands: &[&Facts], types: &[Oid]) -> Applied {
        let catalog = self.catalog;
        let functions = || operators.iter().filter_map(|operator| catalog.function(operator.function));
        let results: Vec<_> = operators.iter().map(|o| catalog.result_type(o.result, &o.operands, types)).collect();
        let takes_totally =
            !operators.is_empty() && operators.iter().all(|o| self.passes_totally(operands, &o.operands));
        let folds =
            |operator: &&Operator| types.iter().zip(&operator.operands).all(|(&from, &to)| self.folds(from, to));
        let conversions = (!operators.iter().all(folds)).then_some(Volatility::Stable);
        Applied {
            result: results
                .first()
                .copied()
                .filter(|first| results.iter().all(|other| other == first))
                .unwrap_or(OPAQUE),
            volatility: functions()
                .map(|function| function.volatility)
                .chain(conversions)
                .max()
                .unwrap_or(Volatility::Volatile),
            is_total: takes_totally && functions().all(is_total),
            is_like: takes_totally && functions().all(is_like),
        }
    }

    /// Whether no value can fail on its way into a parameter, or in being compared there.
    pub(super) fn passes_totally(&self, arguments: &[&Facts], parameters: &[Oid]) -> bool {
        let is_narrow = |argument: &&Facts| NARROW.contains(&self.catalog.base(argument.type_oid));
        arguments.iter().zip(parameters).all(|(argument, &parameter)| match (argument.varies, argument.type_oid) {
            (Varies::Never | Varies::PerStatement | Varies::PerExecution, UNKNOWN) => true,
            (Varies::PerStatement | Varies::PerExecution, OPAQUE) => !arguments.iter().any(is_narrow),
            (_, type_oid) => {
                let takes_any = parameter == RECORD || self.catalog.is_polymorphic(parameter);
                self.arrives(argument, parameter) && (!takes_any || self.compares_plainly(type_oid))
            }
        })
    }

    /// `column LIKE $1` fails only on a pattern that ends in a backslash. Beside its guard it gets these conditions,
    /// which pass all that it passes, cannot fail on a row, and can use an index.
    pub fn wider_like(&mut self, node: &Node, operands: &[Facts]) -> Vec<Node> {
        let (Some(Kind::AExpr(like)), [value, pattern]) = (&node.node, operands) else { return Vec::new() };
        let (Some(left), Some(right)) = (like.lexpr.as_deref(), like.rexpr.as_deref()) else { return Vec::new() };
        let is_text = |facts: &Facts| [TEXT, VARCHAR, UNKNOWN].contains(&facts.type_oid);
        let is_like = like.kind() == AExprKind::AexprLike && tree::words(&like.name) == ["~~"];
        if !is_like || value.risky || value.lazy || pattern.is_per_row() || !is_text(value) || !is_text(pattern) {
            return Vec::new();
        }
        let wider =
            build::built_in(build::call("rtrim", vec![right.clone(), build::text("\\")]), "||", build::text("%"));
        [build::built_in(left.clone(), "~~", wider)].into_iter().chain(pattern.risky.then(|| gate(right))).collect()
    }
}

/// The types that a wider one is implicitly cast to, which can fail: float4, float8, oid and macaddr.
const NARROW: [Oid; 4] = [700, 701, 26, 829];

/// LIKE fails only when it meets a backslash at the end of its pattern. The cache keeps a literal with a backslash in
/// its key, so this needs no note that the value was inspected.
fn is_harmless_pattern(pattern: &Node) -> bool {
    match &pattern.node {
        Some(Kind::TypeCast(cast)) => {
            cast.type_name
                .as_ref()
                .is_some_and(|name| name.typmods.is_empty() && tree::words(&name.names).last() == Some(&"text"))
                && cast.arg.as_deref().is_some_and(is_harmless_pattern)
        }
        _ => matches!(tree::constant(pattern), Some(Val::Sval(text)) if !text.sval.ends_with('\\')),
    }
}
