//! Collations: which one a value has, and what happens where two meet.

use super::types::OPAQUE;
use super::{Catalog, Oid, Relation};

const DEFAULT: Oid = 100;

/// The collation of an expression, after the section "Collation Support" of PostgreSQL's manual.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) enum Collation {
    /// Its type has none.
    #[default]
    None,
    Implicit(Oid),
    /// It comes from COLLATE.
    Explicit(Oid),
    /// Two have met and neither wins, or the proxy cannot tell. Comparing such a value fails, once a row is compared.
    Unknown,
}

pub(crate) struct CollationName {
    pub schema: String,
    pub name: String,
    pub is_deterministic: bool,
}

impl Collation {
    /// That of an operation on values of these two.
    pub fn meet(self, other: Self) -> Self {
        use Collation::*;
        match (self, other) {
            (None, any) | (any, None) => any,
            (Explicit(a), Explicit(b)) if a != b => Unknown,
            (Explicit(a), _) | (_, Explicit(a)) => Explicit(a),
            (Implicit(DEFAULT), any) | (any, Implicit(DEFAULT)) => any,
            (a, b) if a == b => a,
            _ => Unknown,
        }
    }

    /// As a query around the expression's own sees it.
    pub fn implicit(self) -> Self {
        if let Self::Explicit(oid) = self { Self::Implicit(oid) } else { self }
    }
}

impl Catalog {
    /// The schema and the OID of each.
    pub(crate) fn collations_named(&self, name: &str) -> Vec<(&str, Oid)> {
        self.collations.iter().filter(|(_, it)| it.name == name).map(|(oid, it)| (&*it.schema, *oid)).collect()
    }

    pub(crate) fn type_collation(&self, type_oid: Oid) -> Collation {
        self.type_collations.get(&type_oid).map_or(Collation::None, |&oid| Collation::Implicit(oid))
    }

    /// That of a result of this type, whose inputs together have `inputs`.
    pub(crate) fn result_collation(&self, type_oid: Oid, inputs: Collation) -> Collation {
        match (self.type_collation(type_oid), inputs) {
            _ if type_oid == OPAQUE => inputs,
            (Collation::None, _) => Collation::None,
            (own, Collation::None) => own,
            (own, _) if self.base(type_oid) != type_oid && own != Collation::Implicit(DEFAULT) => own,
            _ => inputs,
        }
    }

    pub(crate) fn column_collation(&self, relation: &Relation, position: usize) -> Collation {
        let of_type = || relation.columns.get(position).map_or(Collation::Unknown, |c| self.type_collation(c.type_oid));
        match self.column_collations.get(&(relation.oid, position)) {
            Some(0) => Collation::Unknown,
            Some(&oid) => Collation::Implicit(oid),
            None => of_type(),
        }
    }

    /// `None` for the default one, which needs no COLLATE.
    pub(crate) fn collation_name(&self, collation: Collation) -> Option<&CollationName> {
        match collation {
            Collation::Implicit(oid) | Collation::Explicit(oid) if oid != DEFAULT => self.collations.get(&oid),
            _ => None,
        }
    }

    /// The one that COLLATE means by `words`, unless several have that name.
    pub(crate) fn collation_named(&self, words: &[&str]) -> Collation {
        let Some((name, schema)) = words.split_last() else { return Collation::Unknown };
        let mut found = self
            .collations
            .iter()
            .filter(|(_, it)| it.name == *name && schema.last().is_none_or(|schema| it.schema == *schema));
        match (found.next(), found.next()) {
            (Some((&oid, _)), None) => Collation::Explicit(oid),
            _ => Collation::Unknown,
        }
    }

    pub(crate) fn is_deterministic(&self, collation: Collation) -> bool {
        collation != Collation::Unknown && self.collation_name(collation).is_none_or(|it| it.is_deterministic)
    }
}
