//! Blanks: the places in a rewrite for values that differ between users who have the same rules.
//!
//! A statement is rewritten and verified with a mark in each such place, and the value goes in afterwards, as one
//! quoted constant or NULL. So one cached rewrite serves them all. Nothing may be concluded from a mark's text: it
//! stands in a rule, which is trusted whatever it holds, or where the safe class takes it for a value that varies.

use std::sync::LazyLock;

use super::{Environment, Tokens};
use crate::sql::ast::Token;
use crate::sql::{Node, build, literal};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Blank {
    User,
    Attribute(String),
    /// The user's rows of `pg_stat_activity`.
    Connections,
    /// The processes that they may signal.
    Processes,
}

/// How each mark starts. It never leaves the proxy, so a client cannot write one.
static MARK: LazyLock<String> = LazyLock::new(|| format!("{:032x}", rand::random::<u128>()));

impl Blank {
    /// A constant without a type. SQL that is `for_display` gets the value at once.
    pub fn constant(&self, environment: &Environment, for_display: bool) -> Node {
        let name = match self {
            Self::Connections | Self::Processes if for_display => return build::null(),
            _ if for_display => return self.value(environment).map_or_else(build::null, build::text),
            Self::User => "user",
            Self::Attribute(name) => &format!(".{name}"),
            Self::Connections => "connections",
            Self::Processes => "processes",
        };
        build::text(&format!("{}{name}", *MARK))
    }

    /// What takes the mark's place.
    pub fn sql(&self, environment: &Environment) -> String {
        self.value(environment).map_or_else(|| "NULL".into(), literal)
    }

    fn value<'e>(&self, environment: &'e Environment) -> Option<&'e str> {
        match self {
            Self::User => Some(&environment.rights.identity.user),
            Self::Attribute(name) => environment.attributes.get(name),
            Self::Connections => environment.connections.as_deref().map(|it| &*it.rows),
            Self::Processes => environment.connections.as_deref().map(|it| &*it.processes),
        }
    }

    fn marked_by(constant: &str) -> Option<Self> {
        Some(match constant.strip_prefix('\'')?.strip_prefix(&*MARK)?.strip_suffix('\'')? {
            "user" => Self::User,
            "connections" => Self::Connections,
            "processes" => Self::Processes,
            other => Self::Attribute(other.strip_prefix('.')?.into()),
        })
    }
}

/// `sql` with the values in place of the marks, and each blank with the number of its token.
pub fn fill(sql: String, environment: &Environment) -> (String, Vec<(usize, Blank)>) {
    let Some(Ok(tokens)) = sql.contains(&*MARK).then(|| Tokens::unbounded(&sql)) else { return (sql, Vec::new()) };
    let (mut filled, mut blanks, mut done) = (String::new(), Vec::new(), 0);
    for (number, (_, range)) in tokens.iter().enumerate().filter(|(_, (kind, _))| *kind == Token::Sconst) {
        if let Some(blank) = Blank::marked_by(tokens.slice(range.clone())) {
            filled += tokens.slice(done..range.start);
            filled += &blank.sql(environment);
            blanks.push((number, blank));
            done = range.end;
        }
    }
    (filled + tokens.slice(done..sql.len()), blanks)
}
