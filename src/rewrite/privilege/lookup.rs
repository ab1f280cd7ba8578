//! The user's privileges on many objects as one constant, and the SQL that consults it.

use serde_json::{Map, Value};

use crate::sql::{Node, build};

/// The privileges of PostgreSQL that a user can have.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Privilege {
    Select,
    Insert,
    Update,
    Delete,
    Usage,
    Connect,
    Temporary,
}

/// A `jsonb` object that leads by an object's keys to its privileges, as alternatives of a regular expression.
/// An object that it lacks, such as a temporary table, keeps PostgreSQL's answer.
#[derive(Default)]
pub struct Lookup(Map<String, Value>);

impl Privilege {
    /// PostgreSQL has checked the client's words, so the start of each is enough. That keeps the constant short.
    fn start(self) -> &'static str {
        match self {
            Self::Select => "se",
            Self::Insert => "in",
            Self::Update => "up",
            Self::Delete => "de",
            Self::Usage => "us",
            Self::Connect => "co",
            Self::Temporary => "te",
        }
    }
}

impl Lookup {
    pub fn insert(&mut self, keys: &[&str], held: &[Privilege]) {
        fn insert(object: &mut Map<String, Value>, keys: &[&str], value: String) {
            match keys {
                [] => {}
                [last] => drop(object.insert((*last).into(), value.into())),
                [first, rest @ ..] => {
                    if let Value::Object(inner) = object.entry(*first).or_insert_with(|| Map::new().into()) {
                        insert(inner, rest, value);
                    }
                }
            }
        }
        insert(&mut self.0, keys, alternatives(held));
    }

    /// Whether the user has one of the `asked` privileges on the object that `keys` lead to.
    pub fn allows(self, keys: Vec<Node>, asked: Node) -> Node {
        let constant = build::cast(build::text(&Value::Object(self.0).to_string()), "pg_catalog", "jsonb");
        let arguments = [constant].into_iter().chain(keys.into_iter().map(build::as_text));
        matches(asked, build::call("jsonb_extract_path_text", arguments.collect()))
    }
}

/// Whether one of the `asked` privileges is `held`.
pub fn is_among(asked: Node, held: &[Privilege]) -> Node {
    matches(asked, build::text(&alternatives(held)))
}

/// Unlike AND, this is NULL if either side is, and takes an operand that returns a set.
pub fn both(left: Node, right: Node) -> Node {
    build::call("booland_statefunc", vec![left, right])
}

fn alternatives(held: &[Privilege]) -> String {
    if held.is_empty() { "-".into() } else { Vec::from_iter(held.iter().map(|it| it.start())).join("|") }
}

/// `asked` is a list with commas. An entry that goes on with WITH GRANT OPTION never matches, and any other matches
/// `alternatives` that are NULL.
fn matches(asked: Node, alternatives: Node) -> Node {
    let pattern = vec![build::text("(^|,)[[:space:]]*("), alternatives, build::text(")[a-z]*[[:space:]]*(,|$)")];
    build::built_in(build::collate(build::as_text(asked), "pg_catalog", "C"), "~*", build::call("concat", pattern))
}
