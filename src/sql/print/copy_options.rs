//! Prints the options of COPY. The library's printer changes their trees, and reads a missing value as a pointer.

use crate::sql::ast::{DefElem, DefElemAction};
use crate::sql::{Kind, Node, SyntaxError, build, identifier, literal, tree};

/// What the library's printer gets, and prints, in their place.
pub const STAND_IN: &str = "xds_options_of_copy";

fn options(statement: &mut Node) -> Option<&mut Vec<Node>> {
    let Some(Kind::CopyStmt(copy)) = &mut statement.node else { return None };
    Some(&mut copy.options).filter(|options| !options.is_empty())
}

/// The old syntax, as in `CSV HEADER`, gives Booleans where the new one gives words.
pub fn modernize(statement: &mut Node) {
    for option in options(statement).into_iter().flatten() {
        if let Some(Kind::DefElem(option)) = &mut option.node
            && let Some(Node { node: Some(Kind::Boolean(value)) }) = option.arg.as_deref()
        {
            option.arg = build::boxed(build::word(&value.boolval.to_string()));
        }
    }
}

/// Puts the stand-in in place of any options, and returns their text.
pub fn take(statement: &mut Node) -> Result<Option<String>, SyntaxError> {
    let Some(options) = options(statement) else { return Ok(None) };
    let defaction = DefElemAction::DefelemUnspec.into();
    let stand_in =
        build::node(Kind::DefElem(Box::new(DefElem { defname: STAND_IN.into(), defaction, ..Default::default() })));
    let texts: Option<Vec<_>> = std::mem::replace(options, vec![stand_in]).iter().map(text).collect();
    texts.map(|texts| Some(texts.join(", "))).ok_or_else(|| SyntaxError("it has an unknown kind of option".into()))
}

fn text(option: &Node) -> Option<String> {
    let Some(Kind::DefElem(option)) = &option.node else { return None };
    let value = match option.arg.as_ref().and_then(|value| value.node.as_ref()) {
        None => return Some(identifier(&option.defname)),
        Some(Kind::String(word)) => literal(&word.sval),
        Some(Kind::Integer(number)) => number.ival.to_string(),
        Some(Kind::Float(number)) => number.fval.clone(),
        Some(Kind::AStar(_)) => "*".into(),
        Some(Kind::List(list)) => {
            format!("({})", tree::words(&list.items).into_iter().map(literal).collect::<Vec<_>>().join(", "))
        }
        Some(_) => return None,
    };
    Some(format!("{} {value}", identifier(&option.defname)))
}
