//! Operators, written or implied.

use std::collections::HashSet;

use super::{Typed, Typing};
use crate::catalog::types::{BOOL, OPAQUE, UNKNOWN};
use crate::catalog::{Oid, Operator, Volatility, assumed_operands};
use crate::rewrite::bind::{Expr, Form, Need, Origin, Overload, Overloads};
use crate::rewrite::{Refusable, Refusal};
use crate::sql::ast::{self, AExprKind};
use crate::sql::{Kind, Node, build, tree};

/// What the operators that PostgreSQL might pick have in common.
struct Applied {
    result: Oid,
    /// The types to which the operands are converted.
    passed: Vec<Oid>,
    demand: Option<usize>,
}

impl<'a> Typing<'a> {
    pub(super) fn operation(&mut self, operation: &mut ast::AExpr, operands: &mut [Expr]) -> Refusable<Typed> {
        use AExprKind::*;
        let catalog = self.context.catalog;
        let symbol = tree::words(&operation.name).concat();
        let applied = match (operation.kind(), operands) {
            (AexprOp, [only]) => {
                let applied = self.operator(&mut operation.name, true, &[only.type_oid])?;
                self.settle(only, applied.passed.first().copied().unwrap_or(OPAQUE));
                applied
            }
            (AexprOp | AexprLike | AexprIlike, [left, right]) => {
                let applied = self.comparison(&mut operation.name, true, left, right)?;
                if operation.name.len() > 1 {
                    operation.set_kind(AexprOp);
                }
                applied
            }
            (AexprOpAny | AexprOpAll, [left, array]) => {
                let unknown = (array.type_oid == UNKNOWN).then_some(UNKNOWN);
                let element = unknown.or(catalog.element(array.type_oid)).unwrap_or(OPAQUE);
                let applied = self.operator(&mut operation.name, true, &[left.type_oid, element])?;
                if let [to, element] = applied.passed[..] {
                    self.settle(left, to);
                    self.settle(array, catalog.array_of(element));
                }
                Applied { result: BOOL, ..applied }
            }
            (AexprNullif, [left, right]) => {
                let passed = self.comparison(&mut build::words(["="]), false, left, right)?.passed;
                return Ok(passed.first().copied().unwrap_or(OPAQUE).into());
            }
            (AexprDistinct | AexprNotDistinct | AexprSimilar, [left, right]) => {
                // With a NULL there it is a test that needs no operator.
                if ![&*left, &*right].iter().any(|it| matches!(it.kind(), Some(Kind::AConst(it)) if it.isnull)) {
                    self.compare(&symbol, left, right)?;
                }
                return Ok(BOOL.into());
            }
            (AexprIn, [left, list]) => return self.list(&symbol, left, list.operands_mut()).map(|()| BOOL.into()),
            (kind @ (AexprBetween | AexprBetweenSym | AexprNotBetween | AexprNotBetweenSym), [left, bounds]) => {
                let symbols = if matches!(kind, AexprBetween | AexprBetweenSym) { [">=", "<="] } else { ["<", ">"] };
                for bound in bounds.operands_mut() {
                    symbols.iter().try_for_each(|symbol| self.compare(symbol, left, bound))?;
                }
                return Ok(BOOL.into());
            }
            _ => return Err(Refusal::not_understood("operator")),
        };
        Ok(Typed { demand: applied.demand, ..applied.result.into() })
    }

    /// PostgreSQL makes an array of the entries that name no column, of the type that they have in common with `left`.
    fn list(&mut self, symbol: &str, left: &mut Expr, entries: &mut [Expr]) -> Refusable<()> {
        let catalog = self.context.catalog;
        let is_plain = |entry: &Expr| !entry.holds(&mut |part| matches!(part.form, Form::Column(..)));
        let plain: Vec<_> = entries.iter().filter(|entry| is_plain(entry)).map(|entry| entry.type_oid).collect();
        let common = catalog.common_type(&[&[left.type_oid], &plain[..]].concat());
        if plain.len() > 1 && catalog.array_of(common) != OPAQUE && catalog.category(common) != b'P' {
            entries.iter_mut().filter(|entry| is_plain(entry)).for_each(|entry| self.settle(entry, common));
            self.compare(symbol, left, &mut Expr { type_oid: common, ..Expr::default() })?;
        }
        // A list of 100,000 values has few types.
        let mut seen = HashSet::new();
        for entry in entries {
            let is_own = self.context.origin == Origin::Files;
            if is_own
                || matches!(entry.kind(), Some(Kind::ParamRef(_) | Kind::RowExpr(_)))
                || seen.insert(entry.type_oid)
            {
                self.compare(symbol, left, entry)?;
            }
        }
        Ok(())
    }

    /// `left IN (query)` and its like, where the query's columns have `types`.
    pub(super) fn membership(&mut self, link: &mut ast::SubLink, left: &mut Expr, types: &[Oid]) -> Refusable<Typed> {
        let column =
            |position: usize| Expr { type_oid: types.get(position).copied().unwrap_or(OPAQUE), ..Expr::default() };
        let mut right = match left.kind() {
            Some(Kind::RowExpr(_)) => {
                Expr::syntax(build::row(Vec::new()), (0..left.operands().len()).map(column).collect(), OPAQUE)
            }
            _ => column(0),
        };
        // IN has no operator's name.
        let (mut equals, is_named) = (build::words(["="]), !link.oper_name.is_empty());
        let name = if is_named { &mut link.oper_name } else { &mut equals };
        let may_pin = is_named || self.context.origin == Origin::Files;
        let demand = self.comparison(name, may_pin, left, &mut right)?.demand;
        if equals.len() > 1 {
            link.oper_name = equals;
        }
        Ok(Typed { demand, ..BOOL.into() })
    }

    pub(super) fn sort_operator(&mut self, sort: &mut ast::SortBy, key: &Expr) -> Refusable<()> {
        if !sort.use_op.is_empty() {
            self.operator(&mut sort.use_op, false, &[key.type_oid; 2])?;
        }
        Ok(())
    }

    /// A comparison that the statement has no operator for, as in `CASE x WHEN`.
    pub fn compare(&mut self, symbol: &str, left: &mut Expr, right: &mut Expr) -> Refusable<()> {
        self.comparison(&mut build::words([symbol]), false, left, right).map(drop)
    }

    /// Compares two values, or two row constructors field by field.
    fn comparison(
        &mut self,
        name: &mut Vec<Node>,
        may_pin: bool,
        left: &mut Expr,
        right: &mut Expr,
    ) -> Refusable<Applied> {
        let is_row = |side: &Expr| matches!(side.kind(), Some(Kind::RowExpr(_)));
        if is_row(left) && is_row(right) && left.operands().len() == right.operands().len() {
            for (a, b) in left.operands_mut().iter_mut().zip(right.operands_mut()) {
                self.comparison(name, false, a, b)?;
            }
            return Ok(Applied { result: BOOL, passed: Vec::new(), demand: None });
        }
        if is_row(left) && (is_row(right) || right.sublink_kind().is_some()) {
            // A row beside a sub-select or a star is compared with fields of any type.
            left.operands_mut().iter_mut().for_each(|field| self.settle(field, OPAQUE));
            return Ok(Applied { result: BOOL, ..self.operator(name, false, &[OPAQUE; 2])? });
        }
        let applied = self.operator(name, may_pin, &[left.type_oid, right.type_oid])?;
        [left, right].into_iter().zip(&applied.passed).for_each(|(operand, &to)| self.settle(operand, to));
        Ok(applied)
    }

    fn operator(&mut self, name: &mut Vec<Node>, may_pin: bool, types: &[Oid]) -> Refusable<Applied> {
        let (catalog, origin) = (self.context.catalog, self.context.origin);
        let words = tree::words(name);
        let (best, may_pin) = (catalog.best_operators(&self.context.path, &words, types), may_pin && words.len() == 1);
        let overload = |operator: &&'a Operator| {
            Some(Overload { schema: &operator.schema, function: catalog.function(operator.function)? })
        };
        let chosen: Vec<_> = best.iter().filter_map(overload).collect();
        self.effects += chosen.iter().filter(|it| it.function.volatility == Volatility::Volatile).count();
        self.doubts_catalog |= best.is_empty() && origin == Origin::Client;

        // An exact match is certain, unless the path can change before the operator is looked up.
        let is_certain =
            matches!(best[..], [only] if only.operands == assumed_operands(types)) && origin != Origin::Body;
        let all = match is_certain {
            true => chosen.clone(),
            false => catalog.viable_operators(&words, types).iter().filter_map(overload).collect(),
        };
        let demand = self.demands.add(Need::Overloads(Overloads { all, chosen, ruled_out: Vec::new(), may_pin }));

        // What the author of a policy or a view meant must not depend on the client's path.
        if let ([symbol], Origin::View | Origin::Files) = (&words[..], origin)
            && catalog.operators_named(symbol).iter().any(|operator| operator.schema != "pg_catalog")
        {
            let for_client = catalog.best_operators(self.context.client_path, &words, types);
            if !for_client.iter().map(|it| std::ptr::from_ref(*it)).eq(best.iter().map(|it| std::ptr::from_ref(*it))) {
                let Some(first) =
                    best.first().filter(|first| may_pin && best.iter().all(|it| it.schema == first.schema))
                else {
                    let message = format!("search_path changes what the operator {symbol} means in a policy or a view");
                    return Err(Refusal::unsupported(
                        message,
                        "Put the operator's schema first in search_path, or write the comparison with the operator itself.",
                    ));
                };
                *name = build::words([first.schema.as_str(), symbol]);
            }
        }
        let results: Vec<_> = best.iter().map(|it| catalog.result_type(it.result, &it.operands, types)).collect();
        let result = results.first().copied().filter(|first| results.iter().all(|other| other == first));
        let passed = match best[..] {
            [only] => catalog.passed_types(&only.operands, types),
            _ => vec![OPAQUE; types.len()],
        };
        if best.iter().filter_map(overload).any(|it| super::call::fills_a_row(it.function)) {
            self.demands.makes(result.unwrap_or(OPAQUE));
        }
        Ok(Applied { result: result.unwrap_or(OPAQUE), passed, demand: Some(demand) })
    }
}
