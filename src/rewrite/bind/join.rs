//! Joins, and the columns that USING and NATURAL merge.

use std::rc::Rc;

use super::from::Locking;
use super::scope::Item;
use super::{Binder, Expr, Field, Group, Member, Outer, SourceId};
use crate::rewrite::{Refusable, Refusal};
use crate::sql::ast::{self, JoinType};
use crate::sql::{build, printable, tree};

/// The columns that USING makes of two.
type Merged = Vec<Rc<(String, Expr)>>;

impl Binder<'_, '_> {
    /// Takes out the sources that stand for the whole rows of joins, where nothing reads those.
    pub(super) fn drop_join_rows(&mut self, from: &mut Group) {
        fn drop_from(group: &mut Group, unused: &[SourceId]) {
            group.members.retain(|member| member.source().is_none_or(|source| !unused.contains(&source)));
            for member in &mut group.members {
                if let Member::Outer(outer) = member {
                    [&mut outer.left, &mut outer.right].into_iter().for_each(|side| drop_from(side, unused));
                }
            }
        }
        let mut unused = std::mem::take(&mut self.scope.level().join_rows);
        unused.retain(|&source| !self.sources.is_used(source, Field::Row));
        if !unused.is_empty() {
            drop_from(from, &unused);
        }
    }

    pub(super) fn join(&mut self, join: &mut ast::JoinExpr, locking: &Locking) -> Refusable<Group> {
        let kind = join.jointype();
        let ast::JoinExpr {
            larg: Some(left),
            rarg: Some(right),
            quals,
            using_clause,
            is_natural,
            join_using_alias,
            alias,
            ..
        } = join
        else {
            return Err(Refusal::not_understood("join"));
        };
        let first = self.scope.level().items.len();
        let mut left = self.entry(left, locking)?;
        let middle = self.scope.level().items.len();
        let mut right = self.entry(right, locking)?;
        let mut on = self.seeing_from(first, |binder| binder.row_conditions(quals))?;
        let mut merged = Vec::new();
        if *is_natural || !using_clause.is_empty() {
            let sides = [self.visible(first..middle), self.visible(middle..usize::MAX)];
            let names = (!*is_natural).then(|| tree::words(using_clause));
            let item;
            (item, merged) = self.merge_columns(sides, names, kind, &mut on)?;
            self.scope.level().items.iter_mut().skip(first).for_each(|item| item.columns_visible = false);
            self.scope.level().items.push(item);
        }
        let mut group = match kind {
            JoinType::JoinInner => {
                left.append(right);
                left.conditions.extend(on);
                Group { is_chain: true, ..left }
            }
            JoinType::JoinFull => Group::of(Member::Outer(Outer { left, right, full_on: Some(on) }.into())),
            JoinType::JoinLeft | JoinType::JoinRight => {
                if kind == JoinType::JoinRight {
                    std::mem::swap(&mut left, &mut right);
                }
                right.conditions.extend(on);
                Group::of(Member::Outer(Outer { left, right, full_on: None }.into()))
            }
            _ => return Err(Refusal::not_understood("join")),
        };
        if let Some(alias) = join_using_alias {
            let item = Item { columns: merged, columns_visible: false, ..Item::default() };
            self.name_join(item, alias, &mut group);
            // The printer cannot write such a name there.
            self.needs_spelling |= !printable::is_using_alias(&alias.aliasname);
        }
        if let Some(alias) = alias {
            // An alias hides the tables inside.
            let item = self.visible(first..usize::MAX);
            self.scope.level().items.truncate(first);
            self.name_join(item, alias, &mut group);
        }
        Ok(group)
    }

    /// The columns of some of the level's items, as those of one.
    fn visible(&mut self, range: std::ops::Range<usize>) -> Item {
        let mut all = Item { columns_visible: true, ..Item::default() };
        for item in self.scope.level().items.iter().take(range.end).skip(range.start).filter(|it| it.columns_visible) {
            all.columns.extend(item.columns.iter().cloned());
            all.open.extend(&item.open);
        }
        all
    }

    fn name_join(&mut self, mut item: Item, alias: &ast::Alias, group: &mut Group) {
        self.require_aliases(&alias.aliasname, alias.colnames.len(), item.columns.len());
        for (column, name) in item.columns.iter_mut().zip(tree::words(&alias.colnames)) {
            Rc::make_mut(column).0 = name.into();
        }
        // A lateral sub-select beside the join has its whole row, which is NULL under a further outer join.
        let depth = self.scope.depth();
        let outputs =
            item.columns.iter().map(|it| (it.0.clone(), self.read(it.1.clone(), depth, build::NOWHERE))).collect();
        let row = self.sources.select(outputs, Group::default());
        let (source, member) = self.sources.derive(&alias.aliasname, row);
        group.members.push(member);
        self.scope.level().join_rows.push(source);
        self.show(Item { name: alias.aliasname.clone(), row: self.sources.describe(source, Field::Row), ..item });
    }

    /// The item of a join with USING, or NATURAL if there are no `names`, and its merged columns.
    fn merge_columns(
        &mut self,
        sides: [Item; 2],
        names: Option<Vec<&str>>,
        kind: JoinType,
        on: &mut Vec<Expr>,
    ) -> Refusable<(Item, Merged)> {
        let [left, right] = &sides;
        if names.is_none() && sides.iter().any(|side| !side.open.is_empty()) {
            self.doubt(Refusal::unsupported(
                "NATURAL JOIN with columns that are not known",
                "write the condition with ON",
            ));
            self.typing.compare("=", &mut Expr::default(), &mut Expr::default())?;
        }
        let shared =
            || left.columns.iter().map(|it| it.0.as_str()).filter(|name| right.columns.iter().any(|it| it.0 == *name));
        let (names, catalog, mut merged) =
            (names.unwrap_or_else(|| shared().collect()), self.sources.catalog, Vec::new());
        for (position, name) in names.iter().enumerate() {
            if names.iter().take(position).any(|earlier| earlier == name) {
                self.doubt(Refusal::new(
                    "42701",
                    format!("column name \"{name}\" appears more than once in USING clause"),
                ));
            }
            let [a, b] = [self.joined_column(left, name, "left"), self.joined_column(right, name, "right")];
            on.push(self.equal(a.clone(), b.clone())?);
            let common = catalog.common_type(&[a.type_oid, b.type_oid]);
            let prefers_right = kind == JoinType::JoinRight
                || kind == JoinType::JoinInner && a.type_oid != common && b.type_oid == common;
            let [a, b] =
                [a, b].map(|side| if side.type_oid == common { side } else { self.sources.cast(side, common) });
            let value = match kind {
                JoinType::JoinFull => Expr::coalesce(vec![a, b]),
                _ if prefers_right => b,
                _ => a,
            };
            merged.push(Rc::new(((*name).to_owned(), value)));
        }
        let others = left.columns.iter().chain(&right.columns).filter(|column| !names.contains(&column.0.as_str()));
        let (columns, open) = (merged.iter().chain(others).cloned().collect(), [&left.open[..], &right.open].concat());
        Ok((Item { columns, open, columns_visible: true, ..Item::default() }, merged))
    }

    fn joined_column(&mut self, side: &Item, name: &str, which: &str) -> Expr {
        let mut found = side.columns_named(name, &self.sources);
        if let ([], [open]) = (&found[..], &side.open[..]) {
            found.push(self.sources.describe(*open, Field::Named(name.into())));
        }
        match found.len() {
            0 => self.doubt(Refusal::new(
                "42703",
                format!("column \"{name}\" specified in USING clause does not exist in {which} table"),
            )),
            1 => {}
            _ => self.doubt(Refusal::new(
                "42702",
                format!("common column name \"{name}\" appears more than once in {which} table"),
            )),
        }
        self.read(found.pop().unwrap_or_default(), self.scope.depth(), build::NOWHERE)
    }
}
