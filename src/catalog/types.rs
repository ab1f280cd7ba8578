//! Data types.

use super::{Catalog, Column, Oid};
use crate::sql::ast::{self, a_const::Val};
use crate::sql::build::NOWHERE;
use crate::sql::{Kind, Node, parse_expression, tree};

/// Stands for a type that the proxy could not work out.
pub const OPAQUE: Oid = 0;
pub const BOOL: Oid = 16;
pub const NAME: Oid = 19;
pub const INT8: Oid = 20;
pub const INT2: Oid = 21;
pub const INT4: Oid = 23;
pub const TEXT: Oid = 25;
pub const OID: Oid = 26;
pub const TID: Oid = 27;
pub const XID: Oid = 28;
pub const CID: Oid = 29;
pub const JSON: Oid = 114;
/// A quoted constant or a parameter that takes its type from its use.
pub const UNKNOWN: Oid = 705;
pub const VARCHAR: Oid = 1043;
pub const DATE: Oid = 1082;
pub const TIME: Oid = 1083;
pub const TIMESTAMP: Oid = 1114;
pub const TIMESTAMPTZ: Oid = 1184;
pub(crate) const INTERVAL: Oid = 1186;
pub const TIMETZ: Oid = 1266;
pub const BIT: Oid = 1560;
pub const NUMERIC: Oid = 1700;
pub const RECORD: Oid = 2249;
pub const VOID: Oid = 2278;
pub const UUID: Oid = 2950;

pub(crate) const SYSTEM_COLUMNS: [(&str, Oid); 6] =
    [("tableoid", OID), ("ctid", TID), ("xmin", XID), ("xmax", XID), ("cmin", CID), ("cmax", CID)];

pub struct Type {
    pub oid: Oid,
    pub schema: String,
    pub name: String,
    pub kind: TypeKind,
    /// As `pg_type.typcategory`.
    pub category: u8,
    pub preferred: bool,
    pub array: Oid,
}

pub enum TypeKind {
    Base,
    Array { element: Oid },
    Domain { base: Oid, checks: Vec<String> },
    Composite { relation: Oid },
    Enum,
    Range { element: Oid },
    Multirange,
    Pseudo,
}

impl Catalog {
    pub fn type_of(&self, oid: Oid) -> Option<&Type> {
        self.types.by_oid.get(&oid)
    }

    pub fn types_named<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a Type> + use<'a> {
        self.types.named(name)
    }

    pub(crate) fn domains(&self) -> impl Iterator<Item = Oid> {
        self.types.by_oid.values().filter(|found| matches!(found.kind, TypeKind::Domain { .. })).map(|found| found.oid)
    }

    pub fn kind_of(&self, oid: Oid) -> Option<&TypeKind> {
        self.type_of(oid).map(|found| &found.kind)
    }

    /// The type under any domains.
    pub fn base(&self, oid: Oid) -> Oid {
        if let Some(TypeKind::Domain { base, .. }) = self.kind_of(oid) { self.base(*base) } else { oid }
    }

    pub fn element(&self, array: Oid) -> Option<Oid> {
        if let TypeKind::Array { element } = self.kind_of(self.base(array))? { Some(*element) } else { None }
    }

    /// [`OPAQUE`] if there is none.
    pub fn array_of(&self, element: Oid) -> Oid {
        self.type_of(element).map_or(OPAQUE, |found| found.array)
    }

    pub fn fields(&self, composite: Oid) -> Option<&[Column]> {
        let TypeKind::Composite { relation } = self.kind_of(self.base(composite))? else { return None };
        Some(&self.relation(*relation)?.columns)
    }

    /// The type and the collation of a composite type's field.
    pub(crate) fn field(&self, composite: Oid, name: &str) -> Option<(Oid, super::Collation)> {
        let TypeKind::Composite { relation } = self.kind_of(self.base(composite))? else { return None };
        let relation = self.relation(*relation)?;
        Some((relation.column(name)?.type_oid, self.column_collation(relation, relation.position(name)?)))
    }

    /// What follows the name of a column's type in brackets, such as a length.
    pub(crate) fn column_modifiers(&self, relation: &super::Relation, position: usize) -> Option<Vec<Node>> {
        let name = self.modified_types.get(&(relation.oid, position))?;
        let Kind::TypeCast(cast) = parse_expression(&format!("NULL::{name}")).ok()?.node? else { return None };
        let mut modifiers = cast.type_name?.typmods;
        modifiers.iter_mut().filter_map(|it| tree::location_mut(it.node.as_mut()?)).for_each(|at| *at = NOWHERE);
        Some(modifiers)
    }

    /// Whether any two values of the type can be sorted. It errs on the side of no.
    pub(crate) fn has_order(&self, type_oid: Oid) -> bool {
        let base = self.base(type_oid);
        match self.type_of(base).map(|found| (&found.kind, found.name.as_str())) {
            Some((TypeKind::Array { element } | TypeKind::Range { element }, _)) => self.has_order(*element),
            Some((TypeKind::Enum, _) | (TypeKind::Base, "uuid" | "bytea" | "jsonb" | "tid" | "citext")) => true,
            _ => base < super::FIRST_USER_OID && b"BDINST".contains(&self.category(base)),
        }
    }

    /// Whether a parameter of this type takes any value as it is.
    pub(crate) fn takes_anything(&self, parameter: Oid) -> bool {
        parameter < super::FIRST_USER_OID && self.type_of(parameter).is_some_and(|found| found.name == "any")
    }

    /// Whether a value of type `outer` is, or can hold, one of a type that passes `test`.
    pub fn holds(&self, outer: Oid, test: &mut dyn FnMut(&Type) -> bool) -> bool {
        let Some(found) = self.type_of(outer) else { return false };
        test(found)
            || match &found.kind {
                TypeKind::Array { element } | TypeKind::Range { element } => self.holds(*element, test),
                TypeKind::Domain { base, .. } => self.holds(*base, test),
                TypeKind::Composite { .. } => {
                    self.fields(outer).into_iter().flatten().any(|field| self.holds(field.type_oid, test))
                }
                TypeKind::Base | TypeKind::Enum | TypeKind::Multirange | TypeKind::Pseudo => false,
            }
    }

    /// The type as messages name it.
    pub fn type_label(&self, oid: Oid) -> String {
        if let Some(TypeKind::Array { element }) = self.kind_of(oid) {
            return format!("{}[]", self.type_label(*element));
        }
        let name = match self.type_of(oid).map_or("unknown", |found| &found.name) {
            "bool" => "boolean",
            "int2" => "smallint",
            "int4" => "integer",
            "int8" => "bigint",
            "float4" => "real",
            "float8" => "double precision",
            "varchar" => "character varying",
            name => name,
        };
        name.into()
    }
}

pub(crate) fn constant_type(constant: &ast::AConst) -> Oid {
    match &constant.val {
        Some(Val::Ival(_)) => INT4,
        Some(Val::Fval(number)) if number.fval.parse::<i32>().is_ok() => INT4,
        Some(Val::Fval(number)) if number.fval.parse::<i64>().is_ok() => INT8,
        Some(Val::Fval(number)) if number.fval.contains(['x', 'X', 'o', 'O', 'b', 'B', '_']) => OPAQUE,
        Some(Val::Fval(_)) => NUMERIC,
        Some(Val::Boolval(_)) => BOOL,
        Some(Val::Bsval(_)) => BIT,
        Some(Val::Sval(_)) | None => UNKNOWN,
    }
}

/// The type of `current_date` and its like.
pub(crate) fn value_type(value: ast::SqlValueFunctionOp) -> Oid {
    use ast::SqlValueFunctionOp::*;
    match value {
        SvfopCurrentDate => DATE,
        SvfopCurrentTime | SvfopCurrentTimeN => TIMETZ,
        SvfopCurrentTimestamp | SvfopCurrentTimestampN => TIMESTAMPTZ,
        SvfopLocaltime | SvfopLocaltimeN => TIME,
        SvfopLocaltimestamp | SvfopLocaltimestampN => TIMESTAMP,
        SvfopCurrentRole | SvfopCurrentUser | SvfopUser | SvfopSessionUser | SvfopCurrentCatalog
        | SvfopCurrentSchema => NAME,
        SqlvalueFunctionOpUndefined => OPAQUE,
    }
}
