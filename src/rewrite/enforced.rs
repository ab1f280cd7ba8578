//! SQL that may go to the database, with what the session must know of it.

use std::collections::HashSet;
use std::sync::Arc;

use super::bind::CLIENT_LITERAL;
use super::blank::{self, Blank};
use super::verify::Verified;
use super::{Environment, Refusal, Setting, Tokens, Touched, Witness};
use crate::catalog::Oid;
use crate::sql::literal;

/// The session can send nothing else as a statement. From a client's text, one is only made of a [`Verified`], and from
/// another by exchanging literals.
#[derive(Clone)]
pub struct Enforced {
    pub(super) sql: String,
    /// The client's text.
    pub(super) source: Box<str>,
    pub(super) outline: Arc<Outline>,
}

/// What statements share that differ only in their literals.
#[derive(Default, Clone)]
pub(super) struct Outline {
    pub effects: Effects,
    /// For tokens of the SQL, by their numbers, the tokens of the source that they come from.
    pub origins: Vec<(u32, u32)>,
    pub reuse: Reuse,
    pub schema_question: Option<Enforced>,
    pub witness: Option<Witness>,
    /// The tokens of the SQL, by their numbers, that were blanks.
    pub blanks: Vec<(usize, Blank)>,
    pub reads_connections: bool,
    /// It serves no other user, and no other values of the attributes.
    pub is_personal: bool,
}

/// How the rewrite serves a statement with other literals.
#[derive(Default, Clone)]
pub(super) enum Reuse {
    #[default]
    Never,
    /// The SQL is the statement itself, whatever its literals.
    Verbatim,
    /// These of the `origins` are literals that can be exchanged. Any other literal must be the same.
    Literals(Vec<(u32, u32)>),
}

#[derive(Default, Clone)]
pub struct Effects {
    pub action: Action,
    /// Its rows are only there to be checked, and the client expects none.
    pub hides_rows: bool,
    /// The command tag that the client expects, where the database's would differ.
    pub tag: Option<&'static str>,
    /// The settings that it may change.
    pub touches: Touched,
    /// It gives such a setting a value that is only known when it runs.
    pub sets_blindly: bool,
    pub flushes_constructs: bool,
    /// It names something that the catalog lacks, which may be newer than the catalog.
    pub doubts_catalog: bool,
    pub policies: Vec<String>,
}

#[derive(Default, Clone)]
pub enum Action {
    #[default]
    Plain,
    Transaction(Transaction),
    CopyIn,
    StagedCopy(Arc<Staging>),
    /// `query` is what the database then holds under that name.
    Prepare {
        name: String,
        prepared: Prepared,
        query: Arc<Enforced>,
    },
    /// With `explained`, the answer is a plan and not the statement's own.
    Execute {
        name: String,
        explained: bool,
    },
    /// One name, or all.
    Deallocate(Option<String>),
    DiscardAll,
    DiscardTemporary,
    /// It makes the temporary table of this name, unless that exists.
    CreateTemporary(String),
    ChangeSchema,
    /// It shows a statement that has parameters, and must accept just those that this one would.
    Generated(Arc<Enforced>),
}

/// A COPY goes into a temporary table, and an INSERT then moves its rows and checks them.
pub struct Staging {
    pub create: Enforced,
    pub insert: Enforced,
    pub drop: Enforced,
    /// The temporary table's name, and the name that errors should show in its place.
    pub names: (String, String),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Transaction {
    Begin,
    /// COMMIT or ROLLBACK.
    End {
        chain: bool,
    },
    /// SAVEPOINT, RELEASE or ROLLBACK TO.
    Savepoint,
}

/// A prepared statement as its client wrote it.
#[derive(Clone)]
pub struct Prepared {
    pub text: Arc<str>,
    /// 0 leaves a type to the database.
    pub types: Vec<Oid>,
}

impl Enforced {
    pub fn sql(&self) -> &str {
        &self.sql
    }

    pub fn source(&self) -> &str {
        &self.source
    }

    pub fn effects(&self) -> &Effects {
        &self.outline.effects
    }

    /// A query that says whether the views and functions that it was judged by are still the same, if there are any.
    pub(crate) fn schema_question(&self) -> Option<&Self> {
        self.outline.schema_question.as_ref()
    }

    pub(crate) fn witness(&self) -> Option<Witness> {
        self.outline.witness
    }

    pub(crate) fn has_blanks(&self) -> bool {
        !self.outline.blanks.is_empty()
    }

    /// Whether the user's connections must be listed anew before it runs.
    pub(crate) fn reads_connections(&self) -> bool {
        self.outline.reads_connections
    }

    /// What the cache keeps it under, if it was made in `environment`.
    pub(super) fn cache_digest(&self, environment: &Environment) -> u128 {
        if self.outline.is_personal { environment.digest } else { environment.shared_digest }
    }

    /// A statement that has just been made, with the values of `environment` in its blanks.
    pub(super) fn filled(self, environment: &Environment, is_personal: bool) -> Self {
        let (sql, blanks) = blank::fill(self.sql, environment);
        let reads_connections = blanks.iter().any(|(_, blank)| matches!(blank, Blank::Connections | Blank::Processes));
        let outline = Outline { blanks, reads_connections, is_personal, ..Arc::unwrap_or_clone(self.outline) };
        Self { sql, source: self.source, outline: Arc::new(outline) }
    }

    /// The character of the client's text that an error at character `offset` of the SQL is about.
    pub fn source_offset(&self, offset: usize) -> Option<usize> {
        if self.source.is_empty() {
            return None;
        }
        if self.sql.ends_with(&*self.source) {
            return offset.checked_sub(self.sql.len() - self.source.len());
        }
        let byte = self.sql.char_indices().nth(offset).map_or(self.sql.len(), |(byte, _)| byte);
        let token = Tokens::unbounded(&self.sql).ok()?.index_at(byte);
        // Of the nodes that start there, the innermost is last, as the constant is in `date '2030-01-01'`.
        let (first, _) = self.outline.origins.iter().find(|(own, _)| *own as usize >= token)?;
        let (_, source) = self.outline.origins.iter().rfind(|(own, _)| own == first)?;
        let start = Tokens::unbounded(&self.source).ok()?.range(*source as usize)?.start;
        Some(self.source.get(..start)?.chars().count())
    }

    /// `places` pairs offsets in the SQL with those of `source` that they come from. `inspected` are the offsets in
    /// `source` of the literals whose values decided something.
    pub(super) fn verified(
        verified: Verified,
        places: &[(usize, usize)],
        source: &Tokens,
        effects: Effects,
        inspected: &[usize],
        schema_question: Option<Self>,
        witness: Option<Witness>,
    ) -> Self {
        let (sql, relied_on) = verified.into_parts();
        let relied_on: HashSet<_> = relied_on.into_iter().collect();
        let fixed = places.iter().filter(|(at, _)| relied_on.contains(at)).map(|(_, from)| from & !CLIENT_LITERAL);
        let inspected: HashSet<_> = inspected.iter().copied().chain(fixed).collect();
        let (mut origins, mut literals) = (Vec::new(), Vec::new());
        if let Ok(own) = Tokens::unbounded(&sql) {
            for &(at, from) in places {
                let start = from & !CLIENT_LITERAL;
                let pair = (own.index_at(at) as u32, source.index_at(start) as u32);
                origins.push(pair);
                literals.extend((from != start && !inspected.contains(&start)).then_some(pair));
            }
        }
        let outline = Outline {
            effects,
            origins,
            reuse: Reuse::Literals(literals),
            schema_question,
            witness,
            ..Outline::default()
        };
        Self { sql, source: source.text.into(), outline: Arc::new(outline) }
    }

    /// A statement as it was written.
    pub(super) fn verbatim(verified: Verified, effects: Effects, reuse: Reuse) -> Self {
        let (sql, _) = verified.into_parts();
        Self::new(sql.clone(), &sql, effects, reuse)
    }

    pub(super) fn new(sql: String, source: &str, effects: Effects, reuse: Reuse) -> Self {
        Self { sql, source: source.into(), outline: Arc::new(Outline { effects, reuse, ..Outline::default() }) }
    }

    /// This statement after `head`, as the rewrite of `whole`, in which its source starts at byte `start`.
    pub(super) fn preceded(&self, head: &str, whole: &Tokens, start: usize, effects: Effects) -> Self {
        let own = Tokens::unbounded(head).map_or(0, |head| head.iter().count()) as u32;
        let source = whole.iter().take_while(|(_, range)| range.start < start).count() as u32;
        let origins = self.outline.origins.iter().map(|(at, from)| (at + own, from + source)).collect();
        let outline = Arc::new(Outline { effects, origins, ..Outline::default() });
        Self { sql: format!("{head}{}", self.sql), source: whole.text.into(), outline }
    }

    /// A statement of the proxy's own.
    pub(super) fn own(sql: impl Into<String>) -> Self {
        Self::new(sql.into(), "", Effects::default(), Reuse::Never)
    }

    /// A statement that fails as soon as the database has parsed it.
    pub fn refusing(refusal: &Refusal) -> Self {
        Self::own(format!("SELECT {}::boolean", literal(&refusal.marker())))
    }

    /// For a Parse message, to have the database say what is wrong with `text`. Should its grammar accept the text,
    /// the message holds two commands, which is an error too; so the text is never analysed, let alone run.
    pub fn unparsable(text: &str) -> Self {
        Self::new(format!("SELECT;{text}"), text, Effects::default(), Reuse::Never)
    }

    pub fn show(setting: Setting) -> Self {
        Self::own(format!("SHOW {}", setting.name()))
    }

    pub(crate) fn show_token() -> Self {
        Self::own(format!("SHOW {}", super::token::TOKEN))
    }

    pub fn begin() -> Self {
        Self::own("BEGIN")
    }

    pub fn commit() -> Self {
        Self::own("COMMIT")
    }

    pub fn rollback() -> Self {
        Self::own("ROLLBACK")
    }

    pub fn discard_temporary() -> Self {
        Self::own("DISCARD TEMP")
    }

    pub fn close_cursors() -> Self {
        Self::own("CLOSE ALL")
    }
}
