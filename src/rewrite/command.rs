//! The statements that only an administrator runs: what SQL calls each, and how it is refused.

use super::{Refusal, Tokens};

/// What CREATE, ALTER and DROP can be followed by. Of two that start alike, the longer comes first.
const OBJECTS: &str = "\
    ACCESS METHOD,AGGREGATE,CAST,COLLATION,CONVERSION,DATABASE,DEFAULT PRIVILEGES,DOMAIN,EVENT TRIGGER,EXTENSION,\
    FOREIGN DATA WRAPPER,FOREIGN TABLE,FUNCTION,GROUP,INDEX,LANGUAGE,LARGE OBJECT,MATERIALIZED VIEW,OPERATOR CLASS,\
    OPERATOR FAMILY,OPERATOR,OWNED,POLICY,PROCEDURE,PUBLICATION,ROLE,ROUTINE,RULE,SCHEMA,SEQUENCE,SERVER,STATISTICS,\
    SUBSCRIPTION,SYSTEM,TABLE,TABLESPACE,TEXT SEARCH CONFIGURATION,TEXT SEARCH DICTIONARY,TEXT SEARCH PARSER,\
    TEXT SEARCH TEMPLATE,TRANSFORM,TRIGGER,TYPE,USER MAPPING,USER,VIEW";

/// The other statements whose names have several words.
const PHRASES: &str = "\
    COMMIT PREPARED,IMPORT FOREIGN SCHEMA,PREPARE TRANSACTION,REASSIGN OWNED,REFRESH MATERIALIZED VIEW,\
    ROLLBACK PREPARED,SECURITY LABEL";

/// No name lies further in than in `CREATE OR REPLACE LOCAL TEMPORARY RECURSIVE VIEW`.
const MAX_WORDS: usize = 8;

/// Such as `CREATE VIEW`, without the words that only modify it. Of an EXPLAIN, that of the statement inside.
pub fn name(tokens: &Tokens) -> String {
    let words = tokens.code().map(|(_, range)| tokens.slice(range).to_ascii_uppercase());
    let mut words = words.skip_while(|word| word == ";").peekable();
    let is_explained = words.next_if(|word| word == "EXPLAIN").is_some();
    let words = words.skip_while(|word| is_explained && word != "CREATE" && word != "REFRESH");
    let words: Vec<_> = words.take(MAX_WORDS).collect();
    let phrase_at = |start: usize, list: &'static str| {
        let is_there =
            |phrase: &&str| phrase.split(' ').zip(start..).all(|(own, at)| words.get(at).is_some_and(|it| it == own));
        list.split(',').find(is_there)
    };
    let verb = words.first().map_or("", String::as_str);
    match (verb, (1..words.len()).find_map(|start| phrase_at(start, OBJECTS))) {
        ("CREATE" | "ALTER" | "DROP", Some(object)) => format!("{verb} {object}"),
        _ => phrase_at(0, PHRASES).unwrap_or(verb).into(),
    }
}

pub fn refusal(name: &str) -> Refusal {
    let otherwise = match name {
        "CREATE TABLE" => "use CREATE TEMPORARY TABLE",
        "CREATE VIEW" | "CREATE MATERIALIZED VIEW" => "use a WITH query or a temporary table",
        "DO" => "send its statements one by one",
        "REFRESH MATERIALIZED VIEW" => "call a server method that does it",
        "GRANT" | "REVOKE" => "change the policy files, which hold the users' rights",
        "VACUUM" | "ANALYZE" | "ANALYSE" => "leave it to autovacuum",
        _ => "ask one to",
    };
    Refusal::denied(
        format!("permission denied for {name}: only an administrator runs a statement of this kind"),
        format!("Run it as a user with the role SystemAdministrator, or {otherwise}."),
    )
}
