//! An ErrorResponse or a NoticeResponse.

use super::put;
use crate::rewrite::Refusal;
use crate::sql::Encoding;

/// The fields, by their letters in the protocol, in the client's encoding.
#[derive(Debug, Clone)]
pub struct Report(Vec<(u8, Vec<u8>)>);

impl Report {
    pub const SEVERITY: u8 = b'V';
    pub const CODE: u8 = b'C';
    pub const MESSAGE: u8 = b'M';
    pub const DETAIL: u8 = b'D';
    pub const HINT: u8 = b'H';
    pub const POSITION: u8 = b'P';
    pub const CONTEXT: u8 = b'W';
    pub const SCHEMA: u8 = b's';
    pub const TABLE: u8 = b't';
    pub const CONSTRAINT: u8 = b'n';

    /// A body that has been cut short gives the fields that it still has.
    pub fn read(body: &[u8]) -> Self {
        Self(
            body.split(|&byte| byte == 0)
                .filter_map(<[u8]>::split_first)
                .map(|(&field, text)| (field, text.to_vec()))
                .collect(),
        )
    }

    pub fn new(severity: &str, refusal: &Refusal, encoding: Encoding) -> Self {
        let position = refusal.offset.map(|offset| offset.saturating_add(1).to_string()).unwrap_or_default();
        let fields = [
            (b'S', severity),
            (Self::SEVERITY, severity),
            (Self::CODE, &refusal.code),
            (Self::MESSAGE, &refusal.message),
            (Self::HINT, &refusal.hint),
            (Self::POSITION, &position),
        ];
        let encode =
            |(field, text): (u8, &str)| (field, encoding.encode_lossily(&text.replace('\0', " ")).into_owned());
        Self(fields.into_iter().filter(|(_, text)| !text.is_empty()).map(encode).collect())
    }

    pub fn fatal(refusal: &Refusal) -> Self {
        Self::new("FATAL", refusal, Encoding::Utf8)
    }

    pub fn get(&self, field: u8) -> &[u8] {
        self.0.iter().find(|(own, _)| *own == field).map_or(&[], |(_, text)| text)
    }

    pub fn text(&self, field: u8, encoding: Encoding) -> String {
        encoding.decode(self.get(field)).unwrap_or_else(|| String::from_utf8_lossy(self.get(field))).into_owned()
    }

    /// `None` removes the field.
    pub fn replace(&mut self, field: u8, text: Option<&[u8]>) {
        self.0.retain(|(own, _)| *own != field);
        self.0.extend(text.map(|text| (field, text.to_vec())));
    }

    /// `tag` is `E` or `N`.
    pub fn write(&self, tag: u8, out: &mut Vec<u8>) {
        let body: Vec<_> =
            self.0.iter().flat_map(|(field, text)| [&[*field], text.as_slice(), &[0]].concat()).collect();
        put(out, tag, &[&body, &[0]]);
    }
}
