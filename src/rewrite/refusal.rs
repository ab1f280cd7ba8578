//! Why a statement is not forwarded, and how that reason travels through the database and back.
//!
//! The database must fail where the proxy refuses, so that the transaction aborts and the error keeps its place among
//! the replies. It is made to read the refusal as a boolean, and quotes the text in its own error.

use crate::access::Denial;
use crate::sql::ast::a_const::Val;
use crate::sql::{Kind, Node, SyntaxError, build, tree};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Refusal {
    /// The SQLSTATE.
    pub code: String,
    pub message: String,
    pub hint: String,
    /// Counted from 0 in the statement's text: in bytes inside `rewrite`, in characters outside.
    pub offset: Option<usize>,
}

pub(super) type Refusable<T> = Result<T, Refusal>;

#[derive(Debug)]
pub enum Failure {
    Refused(Refusal),
    /// The database can say better what is wrong with the text.
    Syntax(SyntaxError),
    /// This construct must be filled first.
    Unfilled(String),
    /// To be shown, an EXECUTE needs the prepared statement of this name.
    Executes(String),
}

const OPEN: &str = "<xds|";
const CLOSE: &str = "|xds>";

impl Refusal {
    pub fn new(code: &str, message: impl Into<String>) -> Self {
        Self { code: code.into(), message: message.into(), hint: String::new(), offset: None }
    }

    pub fn denied(message: impl Into<String>, hint: impl Into<String>) -> Self {
        Self::new("42501", message).hint(hint)
    }

    pub fn unsupported(message: impl Into<String>, hint: impl Into<String>) -> Self {
        Self::new("0A000", message).hint(hint)
    }

    /// For a tree that the parser is not known to make.
    pub(super) fn not_understood(what: &str) -> Self {
        Self::unsupported(format!("xds does not understand this {what}"), "Write it in another way.")
    }

    pub fn no_such_statement(name: &str) -> Self {
        match name {
            "" => Self::new("26000", "unnamed prepared statement does not exist"),
            _ => Self::new("26000", format!("prepared statement \"{name}\" does not exist")),
        }
    }

    pub fn hint(self, hint: impl Into<String>) -> Self {
        Self { hint: hint.into(), ..self }
    }

    /// Points at a node's location, unless it points somewhere already.
    pub(super) fn at(self, location: i32) -> Self {
        Self { offset: self.offset.or(location.try_into().ok()), ..self }
    }

    pub(super) fn nowhere(self) -> Self {
        Self { offset: None, ..self }
    }

    pub(super) fn marker(&self) -> String {
        let offset = self.offset.map(|offset| offset.to_string()).unwrap_or_default();
        format!("{OPEN}{}|{offset}|{}|{}{CLOSE}", self.code, self.hint.replace('|', " "), self.message)
    }

    /// A boolean that fails with this refusal when it is evaluated. `concat` is not immutable, so that does not
    /// happen while the statement is planned.
    pub(super) fn raised(&self) -> Node {
        build::cast(build::call("concat", vec![build::text(&self.marker())]), "pg_catalog", "bool")
    }

    /// Whether `node` is what [`Self::raised`] makes. No text that starts as a marker does is a boolean.
    pub(super) fn is_raised_by(node: &Node) -> bool {
        let Some(Kind::TypeCast(cast)) = &node.node else { return false };
        let Some(Kind::FuncCall(call)) = cast.arg.as_ref().and_then(|it| it.node.as_ref()) else { return false };
        cast.type_name
            .as_ref()
            .is_some_and(|name| tree::words(&name.names) == ["pg_catalog", "bool"] && name.array_bounds.is_empty())
            && tree::words(&call.funcname) == ["pg_catalog", "concat"]
            && matches!(call.args.first().and_then(tree::constant), Some(Val::Sval(text)) if text.sval.starts_with(OPEN))
    }

    /// The refusal inside an error of the database, if it holds one.
    pub fn from_error(code: &str, message: &str) -> Option<Self> {
        let marker = message.split_once(OPEN).filter(|_| code == "22P02")?.1.rsplit_once(CLOSE)?.0;
        let mut parts = marker.splitn(4, '|');
        let (code, offset, hint, message) = (parts.next()?, parts.next()?, parts.next()?, parts.next()?);
        (code.len() == 5).then(|| Self { offset: offset.parse().ok(), ..Self::new(code, message).hint(hint) })
    }
}

impl Failure {
    /// With another offset, if it has one.
    pub(super) fn moved(self, to: impl FnOnce(usize) -> Option<usize>) -> Self {
        match self {
            Self::Refused(refusal) => Self::Refused(Refusal { offset: refusal.offset.and_then(to), ..refusal }),
            other => other,
        }
    }
}

impl From<Denial> for Refusal {
    fn from(denial: Denial) -> Self {
        Self::denied(denial.message, denial.hint)
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<SyntaxError> for Failure {
    fn from(error: SyntaxError) -> Self {
        // The parser has limits of its own, a little above the stated one.
        let too_deep = ["stack depth limit", "memory exhausted", "protobuf"]
            .iter()
            .any(|sign| error.0.split(" at or near").next().is_some_and(|cause| cause.contains(sign)));
        if too_deep { Self::Refused(super::budget::too_deep()) } else { Self::Syntax(error) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refusal_survives_the_database() {
        let refusal = Refusal::denied("table \"a|xds>\" is closed", "Ask.").at(7);
        let message = format!("invalid input syntax for type boolean: \"{}\"", refusal.marker());
        assert_eq!(Refusal::from_error("22P02", &message), Some(refusal));
        assert_eq!(Refusal::from_error("P0001", &message), None);
    }
}
