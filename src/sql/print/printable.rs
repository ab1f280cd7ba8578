//! The trees that would not come back from their printed text as they are, and what to build in their place.
//!
//! The library has no walk that reaches every node, so whoever builds or walks such a node asks here. One that is
//! missed makes [`super::print`] fail.

use crate::sql::ast::{AConst, a_const::Val};
use crate::sql::{Kind, Node, build, identifier, tree};

/// The name of a type. The printer spells some types of `pg_catalog` in SQL's own syntax, which adds a length to
/// `bpchar` and takes only certain modifiers. It leaves a name of three parts alone.
pub fn type_names(database: &str, schema: &str, name: &str, modifiers: &[Node]) -> Vec<Node> {
    const INTERVAL_FIELDS: [i32; 14] = [2, 4, 6, 8, 1024, 1032, 2048, 3072, 3080, 4096, 6144, 7168, 7176, 32767];
    let integer =
        |modifier| if let Some(Val::Ival(number)) = tree::constant(modifier) { Some(number.ival) } else { None };
    let integers: Option<Vec<_>> = modifiers.iter().map(integer).collect();
    let is_printable = match (name, integers.as_deref()) {
        _ if schema != "pg_catalog" => true,
        ("bpchar", Some([_])) | ("numeric", _) => true,
        ("interval", Some([fields] | [fields, _])) => INTERVAL_FIELDS.contains(fields),
        ("bpchar", _) | (_, None | Some([_, _, ..])) => false,
        _ => true,
    };
    build::words((!is_printable).then_some(database).into_iter().chain([schema, name]))
}

/// Whether a type's name can go without its schema. The printer writes a cast to a bare `point` as `point 'constant'`,
/// even where that is NULL.
pub fn is_bare_type(name: &str) -> bool {
    name != "point"
}

/// Mends the operand of a cast to `boolean`. The printer turns `'t'::boolean` into `true`.
pub fn boolean_operand(operand: &mut Node) {
    if let Some(Kind::AConst(AConst { val: Some(Val::Sval(text)), .. })) = &mut operand.node {
        match text.sval.as_str() {
            "t" => text.sval = "true".into(),
            "f" => text.sval = "false".into(),
            _ => {}
        }
    }
}

/// Whether the name can follow `USING (…) AS`, where the printer writes no quotes.
pub fn is_using_alias(name: &str) -> bool {
    identifier(name) == name
}
