//! The messages that a server sends, other than errors and notices.

use super::{Malformed, Reader, put};
use crate::catalog::Oid;

/// The codes of the Authentication message.
pub mod authentication {
    pub const OK: u32 = 0;
    pub const PASSWORD: u32 = 3;
    pub const MD5: u32 = 5;
    pub const SASL: u32 = 10;
    pub const SASL_CONTINUE: u32 = 11;
    pub const SASL_FINAL: u32 = 12;
}

pub fn authentication(out: &mut Vec<u8>, code: u32, data: &[u8]) {
    put(out, b'R', &[&code.to_be_bytes(), data]);
}

pub fn negotiate_protocol(out: &mut Vec<u8>, version: u32, unknown_options: &[&str]) {
    let names: Vec<_> = unknown_options.iter().flat_map(|name| name.bytes().chain([0])).collect();
    put(out, b'v', &[&version.to_be_bytes(), &(unknown_options.len() as u32).to_be_bytes(), &names]);
}

pub fn parameter_status(out: &mut Vec<u8>, name: &[u8], value: &[u8]) {
    put(out, b'S', &[name, &[0], value, &[0]]);
}

pub fn key_data(out: &mut Vec<u8>, key: &[u8]) {
    put(out, b'K', &[key]);
}

pub fn ready(out: &mut Vec<u8>, status: u8) {
    put(out, b'Z', &[&[status]]);
}

pub fn command_complete(out: &mut Vec<u8>, tag: &str) {
    put(out, b'C', &[tag.as_bytes(), &[0]]);
}

pub fn no_data(out: &mut Vec<u8>) {
    put(out, b'n', &[]);
}

/// The names and types in a RowDescription.
pub fn read_columns(body: &[u8]) -> Result<Vec<(Vec<u8>, Oid)>, Malformed> {
    Reader(body).list(|reader| {
        let (name, _origin, type_oid, _rest) = (reader.string()?, reader.bytes(6)?, reader.number()?, reader.bytes(8)?);
        Ok((name.to_vec(), type_oid))
    })
}

/// Whether a RowDescription has a column of this table.
pub(crate) fn describes_table(body: &[u8], table: Oid) -> Result<bool, Malformed> {
    let origins: Vec<Oid> = Reader(body).list(|reader| {
        let (_name, origin, _rest) = (reader.string()?, reader.number()?, reader.bytes(14)?);
        Ok(origin)
    })?;
    Ok(origins.contains(&table))
}

/// The values in a DataRow.
pub fn read_row(body: &[u8]) -> Result<Vec<Option<&[u8]>>, Malformed> {
    Reader(body).list(Reader::value)
}

/// A message of the database's, as it came.
pub fn message(out: &mut Vec<u8>, tag: u8, body: &[u8]) {
    put(out, tag, &[body]);
}
