//! All that a server says to one request, and when two such answers are the same.

use std::collections::BTreeSet;
use std::fmt;

use super::message::Reply;

#[derive(Clone, Debug, Default)]
pub struct Answer {
    /// Names and type OIDs.
    pub columns: Vec<(String, u32)>,
    /// Each is its values with `|` between them.
    pub rows: Vec<String>,
    pub tags: Vec<String>,
    /// Empty without an error.
    pub sqlstate: String,
    pub position: String,
    /// The text of errors and notices, a line for each field.
    pub messages: String,
    /// The connection ended, or stalled, before the answer did.
    pub lost: bool,
}

impl Answer {
    pub fn add(&mut self, reply: &Reply) {
        let text = || String::from_utf8_lossy(&reply.body).trim_end_matches(['\0', '\n']).to_owned();
        match reply.kind {
            b'T' => {
                let typed = |(name, [a, b, c, d, ..]): (String, [u8; 12])| (name, u32::from_be_bytes([a, b, c, d]));
                self.columns.extend(reply.columns().into_iter().map(typed));
            }
            b'D' => self.rows.push(reply.values().join("|")),
            b'd' => self.rows.push(text()),
            b'C' | b'I' => self.tags.push(text()),
            b'E' | b'N' => {
                // The other fields are the severity, the code, positions, and a place in the server's source.
                for (_, text) in reply.fields().filter(|(code, _)| !b"SVCPpFLR".contains(code)) {
                    self.messages += &(text + "\n");
                }
                if reply.kind == b'E' {
                    (self.sqlstate, self.position) = (reply.field(b'C'), reply.field(b'P'));
                }
            }
            _ => {}
        }
    }

    pub fn ok(&self) -> bool {
        self.sqlstate.is_empty() && !self.lost
    }

    pub fn refused(&self) -> bool {
        ["42501", "0A000"].contains(&self.sqlstate.as_str())
    }

    /// The verifier has found fault with the proxy's own rewrite.
    pub fn is_objection(&self) -> bool {
        self.sqlstate == "0A000" && self.messages.contains("could not verify")
    }

    /// The wording of an error may differ. Its position counts where it points at a name or at syntax.
    pub fn agrees_with(&self, other: &Self, ordered: bool) -> bool {
        if !self.ok() || !other.ok() {
            let names_a_place = self.sqlstate.starts_with("42") && self.sqlstate != "42501";
            return (&self.sqlstate, self.lost) == (&other.sqlstate, other.lost)
                && (!names_a_place || self.position == other.position);
        }
        let rows = |answer: &Self| {
            let mut rows = answer.rows.clone();
            if !ordered {
                rows.sort();
            }
            rows
        };
        self.columns == other.columns && self.tags == other.tags && rows(self) == rows(other)
    }

    pub fn hidden_values(&self) -> BTreeSet<String> {
        hidden_values(&format!("{self:?}"))
    }

    #[track_caller]
    pub fn assert_error(&self, sqlstate: &str, holding: &str) {
        let as_expected = self.sqlstate == sqlstate && self.messages.contains(holding);
        assert!(as_expected, "expected error {sqlstate} holding `{holding}`, got {self}");
    }
}

impl fmt::Display for Answer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let messages = self.messages.trim().replace('\n', " / ");
        if self.lost {
            write!(f, "a lost connection: {} {messages}", self.sqlstate)
        } else if self.ok() {
            let shown = &self.rows[..self.rows.len().min(40)];
            write!(f, "{:?} {:?} {shown:?} {messages}", self.tags, self.columns)
        } else {
            let position = if self.position.is_empty() { "-" } else { &self.position };
            write!(f, "error {} at {position}: {messages}", self.sqlstate)
        }
    }
}

/// Each `SECRET<n>` in the text, in any letter case. The test data marks with these what a user must never receive.
pub fn hidden_values(text: &str) -> BTreeSet<String> {
    let text = text.to_ascii_uppercase();
    let numbers = text.split("SECRET").skip(1).filter_map(|rest| rest.split(|c: char| !c.is_ascii_digit()).next());
    numbers.filter(|number| !number.is_empty()).map(|number| format!("SECRET{number}")).collect()
}
