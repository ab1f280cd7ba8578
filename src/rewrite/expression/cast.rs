//! Type names and casts.

use super::{Facts, Varies};
use crate::catalog::types::{BOOL, OPAQUE, RECORD};
use crate::catalog::{Coercion, FIRST_USER_OID, Oid, TypeKind, Volatility};
use crate::rewrite::Refusal;
use crate::rewrite::function::is_total;
use crate::rewrite::walker::{Origin, Walk, Walker};
use crate::sql::{Kind, Node, ast, build, printable, tree};

impl Walker<'_> {
    pub(super) fn cast(&mut self, cast: &mut ast::TypeCast) -> Walk<Facts> {
        let value = self.optional(&mut cast.arg)?;
        let name = cast.type_name.as_mut().ok_or_else(|| Refusal::not_understood("cast"))?;
        let target = self.type_name(name)?;
        if let Some(literal) = cast.arg.as_deref_mut().filter(|_| target == BOOL) {
            self.inspect(literal);
            printable::boolean_operand(literal);
        }
        // Only a string can be cut to a length without an error.
        let is_bounded = !name.typmods.is_empty() && self.catalog.category(target) != b'S';
        let facts = self.convert(&value, target).map_err(|refusal| refusal.at(cast.location))?;
        Ok(if is_bounded { self.hazard(facts) } else { facts })
    }

    /// An explicit conversion of `value`.
    pub(super) fn convert(&mut self, value: &Facts, target: Oid) -> Walk<Facts> {
        let (catalog, source) = (self.catalog, value.type_oid);
        for cast in catalog.custom_casts() {
            let holds = |outer, inner| outer == OPAQUE || catalog.holds(outer, &mut |found| found.oid == inner);
            if let Coercion::Function(function) = cast.coercion
                && holds(target, cast.target)
                && (holds(source, cast.source) || source == RECORD)
            {
                self.require_callable_oid(function)?;
            }
        }
        let facts = Facts::around(target, [value]);
        let is_scalar = |oid| matches!(catalog.kind_of(catalog.base(oid)), Some(TypeKind::Base | TypeKind::Enum));
        Ok(match catalog.explicit_coercion(source, target) {
            Coercion::Free => facts,
            Coercion::Function(oid) => {
                let function = catalog.function(oid);
                let facts = facts.through(function.map_or(Volatility::Volatile, |function| function.volatility));
                if function.is_some_and(is_total) { facts } else { self.hazard(facts) }
            }
            // Every value has a text.
            Coercion::Other
                if is_scalar(source) && catalog.category(target) == b'S' && catalog.base(target) == target =>
            {
                facts.through(Volatility::Stable)
            }
            Coercion::Other if catalog.base(target) == target && is_scalar(target) => {
                self.hazard(facts.through(Volatility::Stable))
            }
            Coercion::Other => self.hazard(facts.unplanned()),
        })
    }

    /// Whether every value of type `from` can be an argument of type `to`.
    pub fn coerces_totally(&self, from: Oid, to: Oid) -> bool {
        match self.catalog.implicit_coercion(from, to) {
            Some(Coercion::Free) => true,
            Some(Coercion::Function(function)) => self.catalog.function(function).is_some_and(is_total),
            Some(Coercion::Other) | None => false,
        }
    }

    /// Whether the planner itself converts a constant of type `from` for a place of type `to`. It leaves what is not
    /// IMMUTABLE, such as `date` to `timestamptz` or a domain's check, until a row asks for it.
    pub(super) fn folds(&self, from: Oid, to: Oid) -> bool {
        let catalog = self.catalog;
        if catalog.type_of(to).is_some_and(|found| found.name.starts_with("anycompatible")) {
            // The other arguments decide what it becomes.
            return from != OPAQUE && !catalog.holds(from, &mut |found| found.category == b'D');
        }
        match catalog.implicit_coercion(from, to) {
            Some(Coercion::Free) => from == to || catalog.base(to) == to,
            Some(Coercion::Function(oid)) => {
                catalog.function(oid).is_some_and(|it| it.volatility == Volatility::Immutable)
            }
            Some(Coercion::Other) | None => false,
        }
    }

    /// Whether `value` reaches a place of type `to` without failing on any row.
    pub(super) fn arrives(&self, value: &Facts, to: Oid) -> bool {
        value.varies == Varies::Never && self.folds(value.type_oid, to) || self.coerces_totally(value.type_oid, to)
    }

    /// Whether any two values of the type can be compared, also as elements of arrays or ends of ranges.
    pub fn compares_plainly(&self, type_oid: Oid) -> bool {
        let base = self.catalog.base(type_oid);
        match self.catalog.kind_of(base) {
            Some(TypeKind::Array { element } | TypeKind::Range { element }) => self.compares_plainly(*element),
            Some(TypeKind::Enum) => true,
            _ => {
                base < FIRST_USER_OID
                    && (b"BDNST".contains(&self.catalog.category(base)) || base == crate::catalog::types::UUID)
            }
        }
    }

    pub fn type_name(&mut self, name: &mut ast::TypeName) -> Walk<Oid> {
        let location = name.location;
        self.resolve_type(name).map_err(|refusal| refusal.at(location))
    }

    fn resolve_type(&mut self, name: &mut ast::TypeName) -> Walk<Oid> {
        let is_simple = |modifier: &Node| tree::constant(modifier).is_some() || tree::bare_name(modifier).is_some();
        if !name.typmods.iter().all(is_simple) {
            return Err(Refusal::new("42601", "type modifiers must be simple constants or identifiers"));
        }
        let names = tree::words(&name.names);
        let Some((last, qualifier)) = names.split_last() else { return Err(Refusal::not_understood("type")) };
        let Some(found) = self.path.type_named(self.catalog, qualifier.last().copied(), last) else {
            if self.is_verbatim() {
                return Ok(OPAQUE);
            }
            self.require_schema(qualifier.last().copied())?;
            let brackets = if name.array_bounds.is_empty() { "" } else { "[]" };
            return Err(Refusal::new("42704", format!("type \"{}{brackets}\" does not exist", names.join("."))));
        };
        let catalog = self.catalog;
        let namesakes: Vec<_> =
            catalog.types_named(last).filter(|other| qualifier.is_empty() || other.oid == found.oid).collect();
        if matches!(self.origin, Origin::Body(_)) {
            namesakes.iter().try_for_each(|other| self.require_harmless_checks(other.oid))?;
        }
        self.require_harmless_checks(found.oid)?;
        if self.origin != Origin::Client
            || namesakes.len() > 1
            || qualifier.len() == 1
            || !printable::is_bare_type(last)
        {
            name.names = printable::type_names(&catalog.server.database, &found.schema, &found.name, &name.typmods);
        }
        Ok(if name.array_bounds.is_empty() { found.oid } else { found.array })
    }

    /// `value`, cast to the type.
    pub fn typed(&self, value: Node, type_oid: Oid) -> Node {
        let Some(found) = self.catalog.type_of(type_oid).filter(|_| type_oid != RECORD) else { return value };
        let mut cast = build::cast(value, "", "");
        if let Some(Kind::TypeCast(cast)) = &mut cast.node {
            cast.type_name.get_or_insert_default().names =
                printable::type_names(&self.catalog.server.database, &found.schema, &found.name, &[]);
            cast.arg.as_deref_mut().filter(|_| type_oid == BOOL).map(printable::boolean_operand);
        }
        cast
    }

    pub fn require_schema(&self, schema: Option<&str>) -> Walk<()> {
        match schema.filter(|schema| !self.catalog.has_schema(schema)) {
            Some(schema) => Err(Refusal::new("3F000", format!("schema \"{schema}\" does not exist"))),
            None => Ok(()),
        }
    }

    pub fn parameter_types(&mut self, types: &[Oid]) -> Walk<()> {
        types.iter().try_for_each(|&type_oid| self.require_harmless_checks(type_oid))
    }
}
