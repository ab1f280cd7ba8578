//! The fields of a row and the elements of an array.

use super::Facts;
use crate::catalog::Volatility;
use crate::catalog::types::OPAQUE;
use crate::rewrite::Refusal;
use crate::rewrite::scope::Shape;
use crate::rewrite::walker::{Walk, Walker, require_width};
use crate::sql::{Kind, Node, ast, tree};

impl Walker<'_> {
    pub(super) fn indirection(&mut self, steps: &mut ast::AIndirection) -> Walk<Facts> {
        let mut facts = self.optional(&mut steps.arg)?;
        if self.has_aliased_fields(&facts) {
            facts.type_oid = OPAQUE;
        }
        for step in &mut steps.indirection {
            let field = |name| self.catalog.fields(facts.type_oid)?.iter().find(|field| field.name == name);
            facts = match &mut step.node {
                Some(Kind::AStar(_)) => facts,
                Some(Kind::String(name)) => match field(name.sval.as_str()) {
                    Some(field) => Facts { type_oid: field.type_oid, fields: Vec::new(), ..facts },
                    None => self.attribute_call(&facts, &name.sval)?,
                },
                Some(Kind::AIndices(indices)) => {
                    let bounds = [self.optional(&mut indices.lidx)?, self.optional(&mut indices.uidx)?];
                    let element = self.catalog.element(facts.type_oid).filter(|_| !indices.is_slice);
                    self.hazard(Facts::around(element.unwrap_or(OPAQUE), bounds.iter().chain([&facts])))
                }
                _ => return Err(Refusal::not_understood("subscript")),
            };
        }
        Ok(facts)
    }

    /// Whether `value` may be the whole row of an entry whose columns have aliases. PostgreSQL then knows its fields
    /// by those, and not by the names in its type.
    fn has_aliased_fields(&self, value: &Facts) -> bool {
        let Some(fields) = self.catalog.fields(value.type_oid) else { return false };
        self.in_sight().flatten().any(|item| {
            item.row_type == value.type_oid
                && matches!(item.shape, Shape::Table | Shape::Derived)
                && item.reads.iter().any(|read| value.reads.contains(read))
                && !item.columns.iter().map(|column| &column.name).eq(fields.iter().map(|field| &field.name))
        })
    }

    /// Walks a list in which `t.*` stands for the columns of `t`.
    pub fn row_fields(&mut self, nodes: &mut Vec<Node>, spell_out: bool) -> Walk<Vec<Facts>> {
        let mut all = Vec::new();
        for mut node in std::mem::take(nodes) {
            if !tree::is_star(&node) {
                all.push(self.expression(&mut node)?);
                nodes.push(node);
                continue;
            }
            let star = self.star(&mut node, spell_out)?;
            match star.expansion {
                Some(columns) => nodes.extend(columns),
                None => nodes.push(node),
            }
            all.extend(star.columns.into_iter().map(|(_, facts)| facts).chain(star.rest));
            require_width(all.len(), "ROW expressions")?;
        }
        Ok(all)
    }

    /// `value.name`, where the value has no such field.
    pub(super) fn attribute_call(&mut self, value: &Facts, name: &str) -> Walk<Facts> {
        self.require_attribute_functions(name)?;
        self.tally.volatile += 1;
        Ok(self.hazard(Facts::around(OPAQUE, [value]).through(Volatility::Volatile)))
    }
}
