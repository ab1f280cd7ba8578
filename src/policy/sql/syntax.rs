//! Finds the place of a syntax error, for which the parser gives only the text of the token.

use super::Parse;
use crate::policy::{Diagnostic, Place, locate};
use crate::sql::SyntaxError;
use crate::sql::ast::ScanToken;

pub fn explain(error: &SyntaxError, text: &str, tokens: &[ScanToken], scalar: &Place, parse: Parse) -> Diagnostic {
    let place = offset(error, text, tokens, parse).map_or_else(|| scalar.clone(), |at| locate::token(text, scalar, at));
    // An unterminated string is quoted to the end of the text.
    let unterminated = error.0.split_once(" at or near").map(|(cause, _)| cause).filter(|it| it.starts_with("unterm"));
    let message = unterminated.unwrap_or(&error.0);
    let cut_short = unterminated.is_some() || error.0.ends_with("at end of input");
    let after = scalar.file.text.get(scalar.span.end..).unwrap_or_default();
    let help = if cut_short && after.trim_start_matches(' ').starts_with(['#', ',']) {
        "YAML ends the value at ` #`, or at a comma inside braces; put the SQL in a `|` block"
    } else if cut_short {
        "the SQL ends before it is complete"
    } else if error.0.starts_with("syntax error") {
        "look at this word and the one before it; a name that is a keyword needs double quotes"
    } else {
        "a `query` is one SELECT, and a condition or a mask is one expression"
    };
    Diagnostic::error(format!("invalid SQL: {message}")).at(&place).help(help)
}

fn offset(error: &SyntaxError, text: &str, tokens: &[ScanToken], parse: Parse) -> Option<usize> {
    if error.0.ends_with("at end of input") {
        return tokens.last().map(|last| locate::range(last).start);
    }
    let near = error.0.split_once(" at or near \"")?.1.strip_suffix('"')?;
    if tokens.is_empty() {
        // The scanner itself failed.
        return text.rfind(near);
    }
    // The parser stops at the first token that cannot go on, so the text fails in the same way if it is cut anywhere
    // after that token, and not if it is cut before.
    let candidates: Vec<_> = tokens.iter().map(locate::range).filter(|at| text.get(at.clone()) == Some(near)).collect();
    let fails_alike = |end: usize| text.get(..end).is_some_and(|start| parse(start).err().as_ref() == Some(error));
    candidates.get(candidates.partition_point(|token| !fails_alike(token.end))).map(|token| token.start)
}
