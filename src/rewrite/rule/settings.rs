//! The parts of a predicate that read a setting.
//!
//! A client can make `tenant = current_setting('app.tenant')::int` fail at will. If that happened when a row first
//! reached the predicate, the error would tell that a hidden row had passed the client's conditions. So the statement
//! works such parts out once, in a WITH query, and each zone starts by asking for that query's row.

use super::Rule;
use crate::catalog::types::{BOOL, OPAQUE, RECORD};
use crate::catalog::{Function, Volatility};
use crate::rewrite::bind::{Expr, Form, Sources};
use crate::rewrite::spell::Speller;
use crate::sql::ast::{self, CteMaterialize, SubLinkType};
use crate::sql::{Kind, Node, build};

/// The name of that WITH query.
pub const SETTINGS: &str = "xds_settings";

#[derive(Default)]
pub(super) struct Settings(Vec<Node>);

pub(super) fn reads_settings(function: &Function) -> bool {
    let is_own = !function.is_built_in() && !function.is_compiled() && function.volatility == Volatility::Stable;
    !function.returns_set && (is_own || function.is_built_in() && function.name == "current_setting")
}

/// A condition that is true, and that PostgreSQL tests before it reads the first row.
pub fn settings_gate() -> Expr {
    let query = build::select(Vec::new(), vec![build::table("", SETTINGS, None)], Vec::new());
    as_written(build::exists(query), BOOL)
}

fn as_written(node: Node, type_oid: crate::catalog::Oid) -> Expr {
    Expr::syntax(node, Vec::new(), type_oid)
}

impl Settings {
    /// Replaces each largest part of the rule that reads a setting and no column.
    pub fn take_from(&mut self, rule: &mut Rule) {
        let Rule { sources, value, for_one_row, .. } = rule;
        let mut take = |part: &mut Expr| {
            if !part.holds(&mut |it| it.role.demand.is_some()) || !can_be_taken(sources, part) {
                return true;
            }
            *part = self.take(Speller::new(sources).expression(part));
            false
        };
        value.walk(&mut take);
        for_one_row.walk(&mut take);
    }

    /// What reads the value of `text` from the WITH query.
    pub fn take(&mut self, text: Node) -> Expr {
        let position = self.0.iter().position(|known| *known == text).unwrap_or(self.0.len());
        self.0.extend((position == self.0.len()).then_some(text));
        let column = build::target(build::column(&[SETTINGS.into()], &label(position)), "");
        let query = build::select(vec![column], vec![build::table("", SETTINGS, None)], Vec::new());
        // Bare, it would be taken for the query of an ANY or an IN around it.
        Expr::coalesce(vec![as_written(build::sublink(SubLinkType::ExprSublink, query), OPAQUE)])
    }

    pub fn query(&self) -> Option<ast::CommonTableExpr> {
        let entry = |(position, value): (usize, &Node)| build::target(value.clone(), &label(position));
        let query = build::select(self.0.iter().enumerate().map(entry).collect(), Vec::new(), Vec::new());
        match build::with_query(SETTINGS, CteMaterialize::Always, build::statement(query)).node {
            Some(Kind::CommonTableExpr(query)) if !self.0.is_empty() => Some(*query),
            _ => None,
        }
    }
}

/// Whether it is one value for the whole statement.
pub(super) fn can_be_taken(sources: &Sources, part: &Expr) -> bool {
    let is_bound = |it: &Expr| !matches!(it.form, Form::Syntax(..)) || it.role.aggregates.is_some();
    let is_value = matches!(
        part.kind(),
        Some(Kind::FuncCall(_) | Kind::TypeCast(_) | Kind::AExpr(_) | Kind::CaseExpr(_) | Kind::CoalesceExpr(_))
    );
    let is_set = |it: &Expr| matches!(it.kind(), Some(Kind::FuncCall(call)) if call.over.is_some() || returns_set(sources, call));
    is_value && !part.is_volatile && part.type_oid != RECORD && !part.holds(&mut |it| is_bound(it) || is_set(it))
}

fn returns_set(sources: &Sources, call: &ast::FuncCall) -> bool {
    sources.catalog.namesakes(call, call.args.len()).iter().any(|candidate| candidate.function.returns_set)
}

fn label(position: usize) -> String {
    format!("value_{}", position + 1)
}
