//! Attributes: typed values that a user has, for rules to read as `xds.attribute('name')`.

use super::{About, Placed, Sql};
use crate::sql::ast;

pub(crate) struct Attribute {
    pub about: About,
    /// As the file spells it.
    pub type_text: Placed<String>,
    pub type_name: ast::TypeName,
    /// `NULL::type`, at the place of the type.
    pub null: Sql,
    /// A dotted path into a token's claims.
    pub claim: Option<Placed<String>>,
    /// An attribute of the user's entry in the directory.
    pub directory: Option<Placed<String>>,
    /// The roles whose logins may set it.
    pub set_by: Vec<Placed<String>>,
}

/// A value in a user's entry. It is a list just if the attribute's type is an array.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum AttributeValue {
    One(String),
    List(Vec<String>),
}

impl Attribute {
    pub fn is_array(&self) -> bool {
        !self.type_name.array_bounds.is_empty()
    }
}

impl AttributeValue {
    /// As the input function of its type reads it.
    pub fn text(&self) -> String {
        let quote = |item: &String| format!("\"{}\"", item.replace('\\', "\\\\").replace('"', "\\\""));
        match self {
            Self::One(value) => value.clone(),
            Self::List(items) => format!("{{{}}}", Vec::from_iter(items.iter().map(quote)).join(",")),
        }
    }
}
