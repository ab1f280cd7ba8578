//! The bytes of a file to its text, however an editor saved it.

use std::sync::Arc;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::{Diagnostic, Place, SourceFile};

/// The text has no byte-order mark, and its lines end in `\n`.
pub fn decode(path: String, bytes: &[u8]) -> Result<Arc<SourceFile>, Box<Diagnostic>> {
    // Without a mark, YAML tells UTF-16 by the zero byte in the first character.
    let unmarked = match bytes {
        [0, _, ..] => UTF_16BE,
        [_, 0, ..] => UTF_16LE,
        _ => UTF_8,
    };
    let (text, encoding, malformed) = Encoding::decode(unmarked, bytes);
    let file = Arc::new(SourceFile { path, text: text.replace("\r\n", "\n").replace('\r', "\n") });

    let (culprit, message) = if file.text.contains('\0') {
        ('\0', "this file holds zero bytes: it is UTF-32, or not text")
    } else if !malformed {
        return Ok(file);
    } else if encoding == UTF_8 {
        (char::REPLACEMENT_CHARACTER, "this file is not UTF-8: it seems to be in a legacy code page")
    } else {
        (char::REPLACEMENT_CHARACTER, "this file is damaged UTF-16")
    };
    let start = file.text.find(culprit).unwrap_or(0);
    // Zero bytes between its letters would carry a password past the search for secrets, so the line is not shown.
    let error = match culprit {
        '\0' => Diagnostic::error(format!("{}: {message}", file.path)),
        _ => Diagnostic::error(message).at(&Place { file, span: start..start + culprit.len_utf8() }),
    };
    Err(error.help("save it as UTF-8").into())
}
