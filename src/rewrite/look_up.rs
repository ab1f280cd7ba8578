//! A predicate on one row, which is written so that the planner does not try to join it.
//!
//! As a join, a predicate lets a report start from the few permitted rows. A look-up by key gains nothing from that,
//! and the search for a join order takes longer than the statement. `OFFSET 0` inside an EXISTS ends that search.
//! It changes no result, so a wrong guess here only costs time.

use super::scope::Item;
use super::walker::Walker;
use crate::catalog::Relation;
use crate::sql::ast::{AExprKind, BoolExprType, SubLinkType};
use crate::sql::{Kind, Node, build, tree};

/// The columns that a condition sets equal to something, each by the words of its reference.
#[derive(Default)]
pub struct Equated(Vec<Vec<String>>);

impl Equated {
    /// Those that equal a constant or a parameter.
    pub fn with_values(condition: Option<&Node>) -> Self {
        Self::of(condition, is_value)
    }

    /// Those that equal a value, or a column of `row`.
    pub fn with_row(condition: &Node, row: &Item) -> Self {
        let is_own = |words: Vec<&str>| words.split_last().is_some_and(|(_, qualifier)| row.qualifier == qualifier);
        Self::of(Some(condition), |other| is_value(other) || tree::column_words(other).is_some_and(is_own))
    }

    fn of(condition: Option<&Node>, is_given: impl Fn(&Node) -> bool) -> Self {
        let conjuncts = match condition.and_then(|condition| condition.node.as_ref()) {
            Some(Kind::BoolExpr(and)) if and.boolop() == BoolExprType::AndExpr => and.args.as_slice(),
            _ => condition.map_or(&[][..], std::slice::from_ref),
        };
        let sides = conjuncts.iter().filter_map(|conjunct| match &conjunct.node {
            Some(Kind::AExpr(equal))
                if equal.kind() == AExprKind::AexprOp && tree::words(&equal.name).last() == Some(&"=") =>
            {
                equal.lexpr.as_deref().zip(equal.rexpr.as_deref())
            }
            _ => None,
        });
        let columns = sides.flat_map(|(a, b)| [(a, b), (b, a)]).filter(|(_, other)| is_given(other));
        let words = columns.filter_map(|(column, _)| tree::column_words(column));
        Self(words.map(|words| words.into_iter().map(Into::into).collect()).collect())
    }

    /// Whether they include the primary key of `table`, which goes by `name`.
    pub fn find_one_row(&self, table: &Relation, name: &str) -> bool {
        let is_equated = |key: &String| {
            self.0.iter().any(|words| match words.as_slice() {
                [.., qualifier, column] => qualifier == name && column == key,
                words => words.first() == Some(key),
            })
        };
        !table.primary_key.is_empty() && table.primary_key.iter().all(is_equated)
    }
}

impl Walker<'_> {
    /// Notes whether the statement meets at most one row of `item`.
    pub fn expect_one_row(&mut self, item: &Item, is_one_row: bool) {
        if let Some(source) = item.reads.first().and_then(|read| self.sources.get_mut(read.source)) {
            source.is_one_row = is_one_row;
        }
    }

    pub fn is_one_row(&self, item: &Item) -> bool {
        item.reads.first().and_then(|read| self.sources.get(read.source)).is_some_and(|source| source.is_one_row)
    }
}

/// Keeps each EXISTS at the top of `test` from becoming a join. Returns whether `test` consists of those alone.
pub fn keep_from_joining(test: &mut Node) -> bool {
    match &mut test.node {
        Some(Kind::BoolExpr(parts)) => parts.args.iter_mut().map(keep_from_joining).filter(|kept| !kept).count() == 0,
        Some(Kind::SubLink(link)) if link.sub_link_type() == SubLinkType::ExistsSublink => {
            match link.subselect.as_deref_mut().and_then(|query| query.node.as_mut()) {
                Some(Kind::SelectStmt(query)) if query.limit_offset.is_none() && query.limit_count.is_none() => {
                    **query = build::offset_zero(std::mem::take(query));
                    true
                }
                _ => false,
            }
        }
        _ => false,
    }
}

fn is_value(node: &Node) -> bool {
    let value = if let Some(Kind::TypeCast(cast)) = &node.node { cast.arg.as_deref() } else { Some(node) };
    value.is_some_and(|value| matches!(value.node, Some(Kind::AConst(_) | Kind::ParamRef(_))))
}
