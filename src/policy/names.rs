//! The names of database objects, read by SQL's rules. No schema means `public`.

use super::{Diagnostic, FieldName, MethodName, TableName, TablePattern};
use crate::sql::{Kind, Node, identifier, parse_statement, split_name};

pub const DEFAULT_SCHEMA: &str = "public";
/// PostgreSQL cuts a longer name short.
const MAX_NAME_BYTES: usize = 63;

pub trait Name: Sized {
    /// How one is written.
    const FORM: &str;

    fn parse(text: &str) -> Option<Self>;

    fn invalid(text: &str) -> Diagnostic {
        Diagnostic::error(format!("`{text}` is not a valid name here"))
            .help(format!("write {}; SQL's quotes go inside YAML's, as in '\"My Name\"'", Self::FORM))
    }
}

/// The name of a column or a construct.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Unqualified(pub String);

impl Name for Unqualified {
    const FORM: &str = "one SQL name, without dots";

    fn parse(text: &str) -> Option<Self> {
        <[String; 1]>::try_from(parts(text)?).ok().map(|[name]| Self(name))
    }
}

/// The name of something that only the policy files know, which is taken as it is written.
impl Name for String {
    const FORM: &str = "any text";

    fn parse(text: &str) -> Option<Self> {
        Some(text.to_owned())
    }
}

/// It is taken as written, and is also the last part of a setting's name.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct AttributeName(pub String);

impl Name for AttributeName {
    const FORM: &str = "up to 63 ASCII letters, digits and underscores, with no digit first";

    fn parse(text: &str) -> Option<Self> {
        is_plain(&text.to_ascii_lowercase()).then(|| Self(text.to_owned()))
    }

    fn invalid(text: &str) -> Diagnostic {
        Diagnostic::error(format!("`{text}` is not a valid name for an attribute"))
            .help(format!("write {}", Self::FORM))
    }
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct GroupKey(pub String);

impl Name for GroupKey {
    const FORM: &str = "a distinguished name, or the value of a claim";

    fn parse(text: &str) -> Option<Self> {
        Some(Self(super::group_key(text)))
    }
}

impl Name for TableName {
    const FORM: &str = "`table` or `schema.table`";

    fn parse(text: &str) -> Option<Self> {
        qualified(parts(text)?)
    }
}

impl Name for TablePattern {
    const FORM: &str = "`table`, `schema.table` or `schema.*`";

    fn parse(text: &str) -> Option<Self> {
        match text.strip_suffix(".*") {
            Some(schema) => Unqualified::parse(schema).map(|schema| Self::Schema(schema.0)),
            None => TableName::parse(text).map(Self::Table),
        }
    }
}

impl Name for FieldName {
    const FORM: &str = "`table.column` or `schema.table.column`";

    fn parse(text: &str) -> Option<Self> {
        let mut parts = parts(text)?;
        let column = parts.pop()?;
        Some(Self { table: qualified(parts)?, column })
    }
}

impl Name for MethodName {
    const FORM: &str = "`name` or `name(int, text)`, in quotes inside `[…]` or `{…}`";

    fn parse(text: &str) -> Option<Self> {
        let (parts, arguments) = if text.ends_with(')') { signature(text)? } else { (parts(text)?, None) };
        qualified(parts).map(|TableName { schema, name }| Self { schema, name, arguments })
    }
}

fn qualified(mut parts: Vec<String>) -> Option<TableName> {
    let name = parts.pop()?;
    let schema = parts.pop().unwrap_or_else(|| DEFAULT_SCHEMA.to_owned());
    parts.is_empty().then_some(TableName { schema, name })
}

fn parts(text: &str) -> Option<Vec<String>> {
    // Nearly all names are plain, and a call of the parser for each would be most of the time of a load.
    let folded = text.to_ascii_lowercase();
    if folded.split('.').all(is_plain) {
        Some(folded.split('.').map(str::to_owned).collect())
    } else {
        split_name(Some(text).filter(|text| !text.trim().is_empty())?)
    }
}

fn is_plain(part: &str) -> bool {
    part.len() <= MAX_NAME_BYTES
        && part.starts_with(|c: char| !c.is_ascii_digit())
        && part.bytes().all(|b| b.is_ascii_lowercase() || b.is_ascii_digit() || b == b'_')
}

/// The name and argument types of `name(int)`. The statement is only parsed: DROP is where SQL has this form.
fn signature(text: &str) -> Option<(Vec<String>, Option<Vec<String>>)> {
    let Kind::DropStmt(drop) = parse_statement(&format!("DROP FUNCTION {text}")).ok()?.node? else { return None };
    let [Node { node: Some(Kind::ObjectWithArgs(function)) }] = drop.objects.as_slice() else { return None };
    if drop.missing_ok || function.args_unspecified {
        return None;
    }
    Some((strings(&function.objname)?, Some(function.objargs.iter().map(type_name).collect::<Option<_>>()?)))
}

fn type_name(node: &Node) -> Option<String> {
    let Some(Kind::TypeName(name)) = &node.node else { return None };
    // Only before the first dot does a keyword need quotes, as in `"char"`.
    let quote = |(index, part): (usize, String)| if index > 0 && is_plain(&part) { part } else { identifier(&part) };
    let parts: Vec<_> = strings(&name.names)?.into_iter().enumerate().map(quote).collect();
    (!name.pct_type).then(|| parts.join(".") + if name.array_bounds.is_empty() { "" } else { "[]" })
}

fn strings(nodes: &[Node]) -> Option<Vec<String>> {
    nodes.iter().map(|node| if let Some(Kind::String(s)) = &node.node { Some(s.sval.clone()) } else { None }).collect()
}
