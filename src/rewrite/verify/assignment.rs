//! The two places in a SET list at which a denied field needs no mask, since its value only goes back into the field.

use super::check::all_in;
use super::scope::Filter;
use super::write::{Duties, Target, entries};
use super::{Objection, Verdict, Verifier, require};
use crate::access::Command;
use crate::sql::tree::{self, Contents};
use crate::sql::{Kind, Node, ast, build};

impl<'a> Verifier<'_, 'a> {
    /// The duties of an update with this SET list. A field that ignores an unchanged value may be given its stored one,
    /// which is no write and shows nothing. Those uses are taken out of the list, and any other value is judged here.
    pub(super) fn duties_of_update(
        &mut self,
        target: &Target<'a>,
        list: &mut [Node],
        returning: &Option<ast::ReturningClause>,
    ) -> Verdict<Duties<'a>> {
        let (command, mut assigned) = (Command::Update, Vec::new());
        let all: Vec<_> = entries(list).map(|entry| entry.name.clone()).collect();
        let all = Vec::from_iter(all.iter().map(String::as_str));
        for entry in list {
            let Some(Kind::ResTarget(entry)) = &mut entry.node else { continue };
            let ast::ResTarget { name, indirection, val, location: _ } = &mut **entry;
            let (value, mut changes) = (val.get_or_insert_default(), Vec::new());
            let is_denied = self.scope.find(&target.name).is_some_and(|(_, it)| it.denied().contains(&name.as_str()));
            require(
                indirection.is_empty() || !is_denied,
                "a part of a denied field is assigned, which reads the rest",
            )?;
            let may_keep = indirection.is_empty() && self.rights.ignores_unchanged(target.relation, name);
            if !may_keep || !take_out_column(value, [&target.name, name], &mut changes) {
                assigned.push(name.as_str());
                continue;
            }
            for change in changes {
                let (usual, mut own) = (self.duties(target, command, &[])?, self.duties(target, command, &[name])?);
                for (own, usual) in [
                    (&mut own.filters, usual.filters),
                    (&mut own.old_row, usual.old_row),
                    (&mut own.new_row, usual.new_row),
                ] {
                    own.retain(|filter| usual.iter().all(|other| other.rule.id != filter.rule.id));
                }
                own.old_row.extend(own.filters);
                all_in(&own.old_row, &self.asserted(&change, target, command), "a changed field is not checked")?;
                for mut check in own.new_row {
                    if self.require_stored(std::slice::from_ref(&check), returning, target, command).is_err() {
                        let condition =
                            check.condition.take().ok_or_else(|| Objection("a check has no rule".into()))?;
                        let rule = self.terms.rulebook.unless_unchanged(target.relation, &condition, name, &all);
                        let check = Filter::new(None, rule.map_err(|it| Objection(it.message))?, &target.name);
                        self.require_stored(&[check], returning, target, command)?;
                    }
                }
            }
        }
        self.duties(target, command, &assigned)
    }

    /// In the value for a field, `excluded.field` is what the client gave for it, and needs no mask.
    pub(super) fn take_out_proposed(&self, entry: &mut Node) {
        fn take_out(verifier: &Verifier, node: &mut Node, name: &str) {
            if tree::column_words(node).is_some_and(|words| words == ["excluded", name]) && !tree::is_star(node) {
                *node = build::null();
            } else if verifier.trusted(node).is_none() {
                Contents::of(node).unwrap_or_default().operands.into_iter().for_each(|it| take_out(verifier, it, name));
            }
        }
        let Some(Kind::ResTarget(entry)) = &mut entry.node else { return };
        let is_denied = self.scope.find("excluded").is_some_and(|(_, row)| row.denied().contains(&entry.name.as_str()));
        entry.val.iter_mut().filter(|_| is_denied).for_each(|value| take_out(self, value, &entry.name));
    }
}

/// Puts NULL in the place of `column` where that is `value`, or a result of its CASE. Returns whether there was such a
/// place, and then `others` has the results that are anything else.
fn take_out_column(value: &mut Node, column: [&str; 2], others: &mut Vec<Node>) -> bool {
    if tree::column_words(value).is_some_and(|words| words == column) && !tree::is_star(value) {
        *value = build::null();
        return true;
    }
    let (mut own, mut is_found) = (Vec::new(), false);
    if let Some(Kind::CaseExpr(case)) = &mut value.node {
        own.extend(case.defresult.is_none().then(Node::default));
        let results = case.args.iter_mut().filter_map(|when| match &mut when.node {
            Some(Kind::CaseWhen(when)) => when.result.as_deref_mut(),
            _ => None,
        });
        results.chain(case.defresult.as_deref_mut()).for_each(|it| is_found |= take_out_column(it, column, &mut own));
    }
    others.extend(if is_found { own } else { vec![value.clone()] });
    is_found
}
