//! Tree to text, with proof that the text means the tree.

mod copy_options;
mod mend;
mod outline;
pub mod printable;

pub(crate) use mend::mended;
pub(crate) use outline::Outline;
use pg_query::DeparseOptions;

use super::ast::{ParseResult, RawStmt};
use super::{Node, SyntaxError, parse_statement};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Layout {
    Compact,
    Indented,
}

pub struct Printed {
    pub text: String,
    /// For each node that has a location: its offset in `text`, and the location that the tree gave it. Sorted.
    pub origins: Vec<(usize, usize)>,
}

/// Prints one statement, and fails unless the text parses back to the same tree.
///
/// The printer is not PostgreSQL's, and one name that it leaves unquoted would be an injection.
pub fn print(mut statement: Node, layout: Layout) -> Result<Printed, SyntaxError> {
    copy_options::modernize(&mut statement);
    let before = Outline::of(&statement)?;
    let copy_options = copy_options::take(&mut statement)?;
    let statement = RawStmt { stmt: Some(Box::new(statement)), ..Default::default() };
    let options = DeparseOptions {
        pretty_print: layout == Layout::Indented,
        indent_size: 2,
        max_line_length: 100,
        ..Default::default()
    };
    let mut text = pg_query::deparse(&ParseResult { version: PARSER_VERSION, stmts: vec![statement] }, options)?;
    if let Some(copy_options) = copy_options {
        text = text.replacen(copy_options::STAND_IN, &copy_options, 1);
    }
    let text = mended(text, &[]);
    let after = Outline::of(&parse_statement(&text)?)?;
    if before.shape != after.shape {
        tracing::debug!(text, "a printed statement has another meaning than its tree");
        return Err(SyntaxError("its printed form would have another meaning".into()));
    }
    let pairs = after.locations.into_iter().zip(before.locations);
    let mut origins: Vec<_> =
        pairs.filter_map(|(at, from)| Some((at.try_into().ok()?, from.try_into().ok()?))).collect();
    origins.sort_unstable();
    Ok(Printed { text, origins })
}

/// The printer wants to be told the version of the tree that it reads.
const PARSER_VERSION: i32 = 180_006;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn origins_lead_back_to_the_source() {
        let printed = print(parse_statement("select   a ,\n b").unwrap(), Layout::Compact).unwrap();
        assert_eq!(printed.text, "SELECT a, b");
        assert!(printed.origins.contains(&(7, 9)) && printed.origins.contains(&(10, 14)));
    }

    #[test]
    fn a_name_that_the_printer_leaves_unquoted_is_caught() {
        let tree = parse_statement(r#"SELECT * FROM a JOIN b USING (x) AS "j, secrets""#).unwrap();
        assert!(print(tree, Layout::Compact).is_err());
    }
}
