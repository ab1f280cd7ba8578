//! The client encodings in which the proxy reads SQL just as the server does.
//!
//! In SJIS, BIG5, GBK and their like, the second byte of a character can be a backslash, so a text could parse in one
//! way here and in another there. Those are left out.

use std::borrow::Cow;
use std::fmt::Write;

use super::ast::Token;
use super::scan;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    Utf8,
    Latin1,
    SingleByte(&'static encoding_rs::Encoding),
}

impl Encoding {
    /// By any name that PostgreSQL knows. `SQL_ASCII` turns conversion off, and so means the server's own.
    pub fn named(name: &str, server: &str) -> Option<Self> {
        let name: String = name.chars().filter(char::is_ascii_alphanumeric).map(|c| c.to_ascii_lowercase()).collect();
        let label = match name.as_str() {
            "sqlascii" if server != "SQL_ASCII" => return Self::named(server, "SQL_ASCII"),
            "utf8" | "unicode" | "sqlascii" => return Some(Self::Utf8),
            "latin1" | "iso88591" => return Some(Self::Latin1),
            "latin2" | "latin3" | "latin4" | "latin5" | "latin6" | "koi8" => name,
            "latin7" => "iso885913".into(),
            "latin8" => "iso885914".into(),
            "latin9" => "iso885915".into(),
            "latin10" | "iso885916" => "iso-8859-16".into(),
            "koi8r" => "koi8-r".into(),
            "koi8u" => "koi8-u".into(),
            "win" => "windows-1251".into(),
            "alt" | "win866" | "windows866" => "ibm866".into(),
            _ if name.starts_with("iso8859") => name,
            _ => format!("windows-{}", name.strip_prefix("windows").or(name.strip_prefix("win"))?),
        };
        encoding_rs::Encoding::for_label(label.as_bytes()).filter(|found| found.is_single_byte()).map(Self::SingleByte)
    }

    /// `None` if the bytes are not valid in this encoding.
    pub fn decode(self, bytes: &[u8]) -> Option<Cow<'_, str>> {
        match self {
            Self::Utf8 => std::str::from_utf8(bytes).ok().map(Cow::Borrowed),
            Self::Latin1 => Some(encoding_rs::mem::decode_latin1(bytes)),
            Self::SingleByte(encoding) => encoding.decode_without_bom_handling_and_without_replacement(bytes),
        }
    }

    fn encode(self, text: &str) -> Option<Cow<'_, [u8]>> {
        match self {
            Self::Utf8 => Some(text.as_bytes().into()),
            Self::Latin1 => encoding_rs::mem::is_str_latin1(text).then(|| encoding_rs::mem::encode_latin1_lossy(text)),
            Self::SingleByte(encoding) => {
                Some(encoding.encode(text)).filter(|(_, _, lost)| !lost).map(|(bytes, ..)| bytes)
            }
        }
    }

    /// With a question mark for each character that the encoding lacks.
    pub fn encode_lossily(self, text: &str) -> Cow<'_, [u8]> {
        self.encode(text).unwrap_or_else(|| {
            let byte = |c: char| self.encode(c.encode_utf8(&mut [0; 4])).and_then(|bytes| bytes.first().copied());
            text.chars().map(|character| byte(character).unwrap_or(b'?')).collect()
        })
    }

    /// SQL that means the same in this encoding. A policy can hold a character that the client's encoding lacks; the
    /// constant or name that has it is then written with escapes.
    pub fn encode_sql(self, sql: &str) -> Cow<'_, [u8]> {
        self.encode(sql).unwrap_or_else(|| {
            let (mut escaped, mut done) = (String::new(), 0);
            for token in scan(sql).unwrap_or_default() {
                let (start, end) = (token.start.unsigned_abs() as usize, token.end.unsigned_abs() as usize);
                if let Some(text) = sql.get(start..end).filter(|text| self.encode(text).is_none()) {
                    escaped += sql.get(done..start).unwrap_or_default();
                    escaped += &escape(token.token(), text);
                    done = end;
                }
            }
            escaped += sql.get(done..).unwrap_or_default();
            Cow::Owned(self.encode_lossily(&escaped).into_owned())
        })
    }
}

/// Takes the forms that the printer writes: `'…'` without a backslash, `E'…'` and `"…"`.
fn escape(kind: Token, text: &str) -> String {
    let is_name = kind == Token::Ident;
    let mut escaped = String::from(if is_name {
        "U&"
    } else if text.starts_with('\'') {
        "E"
    } else {
        ""
    });
    for character in text.chars() {
        let _ = match character {
            '\\' if is_name => write!(escaped, "\\\\"),
            _ if character.is_ascii() => write!(escaped, "{character}"),
            _ if is_name => write!(escaped, "\\+{:06X}", u32::from(character)),
            _ => write!(escaped, "\\U{:08X}", u32::from(character)),
        };
    }
    escaped
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_encodings_that_cannot_hide_a_quote_are_known() {
        for name in ["UTF-8", "LATIN1", "LATIN9", "LATIN10", "WIN1251", "windows-1250", "KOI8R", "ISO_8859_5", "WIN874"]
        {
            assert!(Encoding::named(name, "UTF8").is_some(), "{name}");
        }
        for name in ["SJIS", "BIG5", "GBK", "UHC", "GB18030", "JOHAB", "win932", "windows949", "win31j", ""] {
            assert_eq!(Encoding::named(name, "UTF8"), None, "{name}");
        }
    }

    #[test]
    fn what_the_encoding_lacks_is_escaped() {
        let sql = Encoding::Latin1.encode_sql(r#"SELECT 'é', 'Ж''', E'Ж\\' AS "Ж\""#);
        assert_eq!(*sql, *b"SELECT '\xe9', E'\\U00000416''', E'\\U00000416\\\\' AS U&\"\\+000416\\\\\"");
    }
}
