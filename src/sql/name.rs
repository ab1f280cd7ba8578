//! Names and constants in SQL text.

use super::ast::{KeywordKind, Token};
use super::{Kind, parse_statement, scan};

/// `name` as an identifier, quoted only where SQL needs it.
pub fn identifier(name: &str) -> String {
    let lower = name.bytes().all(|b| b.is_ascii_lowercase() || b.is_ascii_digit() || b == b'_');
    let bare = lower
        && matches!(scan(name).as_deref(), Ok([only])
            if only.token() == Token::Ident || only.keyword_kind() == KeywordKind::UnreservedKeyword);
    if bare { name.to_owned() } else { format!("\"{}\"", name.replace('"', "\"\"")) }
}

/// `text` as a string constant that reads the same under either value of `standard_conforming_strings`.
pub fn literal(text: &str) -> String {
    let quoted = text.replace('\'', "''");
    if text.contains('\\') { format!("E'{}'", quoted.replace('\\', "\\\\")) } else { format!("'{quoted}'") }
}

/// The parts of a dotted name, folded, unquoted and truncated as SQL does it. A keyword counts as a name.
pub fn split_name(text: &str) -> Option<Vec<String>> {
    let tokens = scan(text).ok()?;
    let dotted = tokens.iter().skip(1).step_by(2).all(|token| token.token() == Token::Ascii46);
    if !dotted || tokens.len() % 2 == 0 {
        return None;
    }
    // After a dot, the grammar takes any keyword as a name.
    let Some(Kind::SelectStmt(select)) = parse_statement(&format!("SELECT t.{text}")).ok()?.node else { return None };
    let Some(Kind::ResTarget(target)) = select.target_list.into_iter().next()?.node else { return None };
    let Some(Kind::ColumnRef(column)) = target.val?.node else { return None };
    let parts = column.fields.into_iter().skip(1);
    parts.map(|part| if let Some(Kind::String(part)) = part.node { Some(part.sval) } else { None }).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_fold_and_unquote() {
        assert_eq!(split_name("CRM.\"Cust \"\"Note\"").unwrap(), ["crm", "Cust \"Note"]);
        assert_eq!(split_name("order").unwrap(), ["order"]);
        for bad in ["", "a b", "a.", "a.*", "a.1", "a;b", "'a'"] {
            assert_eq!(split_name(bad), None, "{bad}");
        }
    }

    #[test]
    fn quoting_keeps_text_as_text() {
        assert_eq!(["name", "order", "A", "1a", "a\"b"].map(identifier).join(" "), r#"name "order" "A" "1a" "a""b""#);
        assert_eq!(literal(r"o'neil\"), r"E'o''neil\\'");
    }
}
