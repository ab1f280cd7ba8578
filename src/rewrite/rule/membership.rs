//! `column = ANY ('{…}')` in place of a join with a small construct.
//!
//! The planner can test that on each row of an ordered scan, and so stop after the first rows. A join with the same
//! values makes it fetch all permitted rows and sort them.

use super::Rulebook;
use crate::catalog::Collation;
use crate::catalog::types::{BOOL, UNKNOWN};
use crate::rewrite::bind::{Column, Expr, Field, Form, Member, SourceId, Sources};
use crate::sql::ast::{AExprKind, SubLinkType};
use crate::sql::{Kind, Node, build, tree};

/// A predicate that only asks whether a column's value is in a construct.
pub struct Membership {
    pub column: String,
    shell: Node,
    values: Expr,
}

impl Membership {
    pub fn of(&self, value: Expr) -> Expr {
        Expr::syntax(self.shell.clone(), vec![value, self.values.clone()], BOOL)
    }
}

/// Recognises `row.a IN (SELECT b FROM construct)`, and the same with EXISTS.
pub fn membership(rulebook: &Rulebook, sources: &Sources, test: &Expr, row: SourceId) -> Option<Membership> {
    let (Kind::SubLink(link), Form::Query(query)) = (test.kind()?, &test.operands().last()?.form) else { return None };
    let select =
        query.select().filter(|it| it.is_row_by_row() && !query.limit.is_set() && query.with.queries.is_empty())?;
    let [Member::Query(construct, _)] = select.from.members[..] else { return None };
    let fill =
        rulebook.environment.fills.get(sources.get(construct).construct.as_ref()?).filter(|_| !rulebook.for_display)?;
    let (operator, sides) = match (link.sub_link_type(), &select.from.conditions[..], &select.outputs[..]) {
        (SubLinkType::AnySublink, [], [output]) if link.oper_name.is_empty() => {
            (vec!["="], [test.operands().first()?, &output.value])
        }
        (SubLinkType::ExistsSublink, [condition], _) => {
            let Kind::AExpr(equal) = condition.kind()? else { return None };
            (tree::words(&equal.name), condition.equality()?)
        }
        _ => return None,
    };
    let side = |wanted| {
        sides.iter().find_map(|side| match side.column()? {
            Column { source, field: Field::At(position) } if *source == wanted => Some((*position, *side)),
            _ => None,
        })
    };
    let ((own, column), (position, listed), catalog) = (side(row)?, side(construct)?, sources.catalog);
    let element = catalog.base(column.type_oid);
    // A list has no collation of its own.
    let is_default = listed.collation != Collation::Unknown && catalog.collation_name(listed.collation).is_none();
    (element == listed.type_oid && is_default && catalog.has_order(element) && catalog.element(element).is_none())
        .then_some(())?;
    let quote = |value: &String| format!("\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\""));
    let values = fill.rows.as_ref()?.iter().filter_map(|row| row.get(position)?.as_ref()).map(quote);
    let array = Expr::closed(build::text(&format!("{{{}}}", values.collect::<Vec<_>>().join(","))), UNKNOWN);
    Some(Membership {
        column: sources.get(row).columns.get(own)?.name.clone(),
        shell: build::operation(AExprKind::AexprOpAny, Node::default(), &operator, Node::default()),
        values: sources.cast(array, catalog.array_of(element)),
    })
}
