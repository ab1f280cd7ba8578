//! Where a client asks what the user may do, binds the supplier's answer in the question's place.
//!
//! An answer holds its question. There it has no location, and so is not answered again.

use prost::Message;

use super::{Binder, Expr, Member, Origin};
use crate::rewrite::Refusable;
use crate::sql::{Kind, Node, ast, build};

/// An answer holds the rights on every table, and repeats the question's arguments.
const BYTES_PER_EXPANSION: usize = 256;

impl Binder<'_, '_> {
    /// `bound` is what `node` means as it is written.
    pub(super) fn answered(&mut self, node: &mut Node, bound: Expr) -> Refusable<Expr> {
        let Some(Kind::FuncCall(call)) = &node.node else { return Ok(bound) };
        if !self.is_asked_by_client(call.location) {
            return Ok(bound);
        }
        let types: Vec<_> = bound.operands().iter().take(call.args.len()).map(|it| it.type_oid).collect();
        let Some(answer) = self.supplier.answer(call, &types)? else { return Ok(bound) };
        self.budget.expand(answer.encoded_len() / BYTES_PER_EXPANSION)?;
        *node = answer;
        self.output_expression(node)
    }

    /// The sub-select that stands for a view of `information_schema`, which is then in scope.
    pub(super) fn narrowed(&mut self, range: &ast::RangeVar) -> Refusable<Option<Member>> {
        let schema = Some(range.schemaname.as_str()).filter(|schema| !schema.is_empty());
        let view = self.typing.context.path.relation(self.sources.catalog, schema, &range.relname);
        let view = view.filter(|_| self.is_asked_by_client(range.location));
        let Some((view, mut select)) = view.and_then(|view| Some((view, self.supplier.narrowed(view)?))) else {
            return Ok(None);
        };
        self.budget.expand(select.encoded_len() / BYTES_PER_EXPANSION)?;
        let query = self.within(Origin::Client, |binder| binder.query(&mut select, &[], None))?;
        let source = self.derived(&range.relname, range.alias.as_ref(), Some(query.columns.clone()));
        // A column can still be named with the view's schema, so the client's text cannot go as it is.
        let table = range.alias.is_none().then(|| view.name.clone());
        self.scope.level().items.last_mut().into_iter().for_each(|item| item.table.clone_from(&table));
        self.needs_spelling = true;
        Ok(Some(Member::Query(source, query.into())))
    }

    fn is_asked_by_client(&self, location: i32) -> bool {
        self.origin() == Origin::Client && location != build::NOWHERE
    }
}
