//! A rule of a child table on a row that is read through the parent, which lacks some of the child's columns.

use crate::catalog::RelationKind;
use crate::catalog::types::BOOL;
use crate::rewrite::bind::{Binder, Column, Expr, Field, Group, Member, SourceId};
use crate::sql::ast::SubLinkType;

/// Has each column that `row` lacks, and one of its `stand_ins` has, read from that table at the row's place.
/// Returns whether there is one.
pub fn read_from_children<'a>(
    binder: &mut Binder<'a, '_>,
    row: SourceId,
    stand_ins: &[SourceId],
    value: &mut Expr,
) -> bool {
    let (parent, mut is_any) = (binder.sources.get(row).relation, false);
    value.walk(&mut |part| {
        let Some(Column { source, field }) = part.column().filter(|it| stand_ins.contains(&it.source)).cloned() else {
            return true;
        };
        let is_lacking = |column: &crate::catalog::Column| parent.is_some_and(|it| it.column(&column.name).is_none());
        let child = binder.sources.get(source).relation.filter(|child| match field {
            Field::At(position) => child.columns.get(position).is_some_and(is_lacking),
            Field::Row => child.columns.iter().any(is_lacking),
            Field::Named(_) | Field::Star => false,
        });
        // The rows of a foreign table have no place.
        let family = child.map(|child| binder.sources.catalog.family(child)).unwrap_or_default();
        let Some(child) = child.filter(|_| family.iter().all(|it| it.kind == RelationKind::Table)) else {
            return true;
        };
        let again = binder.table(child);
        let sources = &mut binder.sources;
        let same = |name: &str| {
            let [a, b] = [again, row].map(|source| sources.describe(source, Field::Named(name.into())));
            Expr::built_in(a, "=", b, BOOL)
        };
        let from = Group { conditions: ["tableoid", "ctid"].map(same).into(), ..Group::of(Member::Table(again, None)) };
        let outputs = vec![("own".into(), sources.read(again, field))];
        let found = Expr::sublink(SubLinkType::ExprSublink, sources.select(outputs, from));
        (*part, is_any) = (Expr { collation: part.collation, role: part.role, ..found }, true);
        false
    });
    is_any
}
