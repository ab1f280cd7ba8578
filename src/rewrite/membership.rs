//! `column = ANY ('{…}')` in place of a join with a small construct.
//!
//! The planner can test that on each row of an ordered scan, and so stop after the first rows. A join with the same
//! values makes it fetch all permitted rows and sort them.

use super::scope::Item;
use super::walker::Walker;
use crate::sql::ast::{self, AExprKind, SubLinkType};
use crate::sql::{Kind, Node, build, tree};

/// A predicate that only asks whether a column's value is in a construct.
pub struct Membership {
    pub column: String,
    operator: Vec<Node>,
    values: Node,
}

impl Membership {
    pub fn of(self, value: Node) -> Node {
        build::operation(AExprKind::AexprOpAny, value, &tree::words(&self.operator), self.values)
    }
}

impl Walker<'_> {
    /// Recognises `row.a IN (SELECT b FROM construct)`, and the same with EXISTS, in a finished predicate.
    pub fn membership(&self, predicate: &Node, row: &Item) -> Option<Membership> {
        let Some(Kind::SubLink(link)) = &predicate.node else { return None };
        let Some(Kind::SelectStmt(query)) = &link.subselect.as_ref()?.node else { return None };
        let [Node { node: Some(Kind::RangeSubselect(entry)) }] = query.from_clause.as_slice() else { return None };
        let (name, _) = self.inlined.as_ref().filter(|(_, query)| entry.subquery.as_deref() == Some(query))?;
        let fill = self.environment.fills.get(name)?;
        let bare = build::select(Vec::new(), Vec::new(), Vec::new());
        let rest = ast::SelectStmt {
            target_list: Vec::new(),
            from_clause: Vec::new(),
            where_clause: None,
            ..(**query).clone()
        };
        let alias = entry.alias.as_ref().filter(|alias| alias.colnames.is_empty() && rest == bare)?;

        let condition = query.where_clause.as_ref().and_then(|condition| condition.node.as_ref());
        let (operator, sides) = match (link.sub_link_type(), condition, query.target_list.as_slice()) {
            (SubLinkType::AnySublink, None, [Node { node: Some(Kind::ResTarget(target)) }])
                if link.oper_name.is_empty() =>
            {
                (build::words(["="]), [&link.testexpr, &target.val])
            }
            (SubLinkType::ExistsSublink, Some(Kind::AExpr(equal)), []) if equal.kind() == AExprKind::AexprOp => {
                (equal.name.clone(), [&equal.lexpr, &equal.rexpr])
            }
            _ => return None,
        };
        let sides = sides.map(|side| side.as_deref().and_then(tree::column_words).unwrap_or_default());
        let column = row
            .columns
            .iter()
            .find(|column| tree::column_words(&column.reference()).is_some_and(|own| sides.contains(&own)))?;
        let position = fill.columns.iter().position(|(name, type_oid)| {
            sides.contains(&vec![alias.aliasname.as_str(), name]) && *type_oid == self.catalog.base(column.type_oid)
        })?;
        let element = self.catalog.base(column.type_oid);
        if tree::words(&operator).last() != Some(&"=")
            || !self.compares_plainly(element)
            || self.catalog.element(element).is_some()
        {
            return None;
        }
        let quote = |value: &String| format!("\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\""));
        let values = fill.rows.as_ref()?.iter().filter_map(|row| row.get(position)?.as_ref()).map(quote);
        let array = build::text(&format!("{{{}}}", values.collect::<Vec<_>>().join(",")));
        Some(Membership {
            column: column.name.clone(),
            operator,
            values: self.typed(array, self.catalog.array_of(element)),
        })
    }
}
