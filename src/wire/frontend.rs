//! The messages that a client sends. A statement can only be written as [`Enforced`].

use std::borrow::Cow;

use super::{Malformed, Reader, put};
use crate::catalog::Oid;
use crate::rewrite::{Enforced, Witness};
use crate::sql::Encoding;

pub enum Message<'a> {
    Query(&'a [u8]),
    Parse {
        name: &'a [u8],
        text: &'a [u8],
        types: Vec<Oid>,
    },
    Bind(Bind<'a>),
    Describe(Object<'a>),
    Execute {
        portal: &'a [u8],
        rows: u32,
    },
    Close(Object<'a>),
    Sync,
    Flush,
    /// CopyData, CopyDone or CopyFail.
    Copy,
    FunctionCall,
    Terminate,
}

#[derive(Clone, Copy)]
pub struct Bind<'a> {
    pub portal: &'a [u8],
    pub statement: &'a [u8],
    /// With their formats, as they were sent.
    pub parameters: &'a [u8],
    pub result_formats: &'a [u8],
}

#[derive(Clone, Copy)]
pub enum Object<'a> {
    Statement(&'a [u8]),
    Portal(&'a [u8]),
}

impl<'a> Bind<'a> {
    /// A list of no formats, which means text.
    pub const TEXT: &'static [u8] = &[0, 0];

    pub fn without_parameters(name: &'a [u8]) -> Self {
        Self { portal: name, statement: name, parameters: &[0; 4], result_formats: Self::TEXT }
    }
}

/// Those of a Bind, taken apart.
pub(crate) struct Parameters<'a> {
    formats: &'a [u8],
    pub values: Vec<Option<Cow<'a, [u8]>>>,
}

impl<'a> Parameters<'a> {
    pub fn read(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let mut reader = Reader(bytes);
        let size = 2 + 2 * Reader(bytes).count()?;
        Ok(Self { formats: reader.bytes(size)?, values: reader.list(|reader| Ok(reader.value()?.map(Cow::from)))? })
    }

    pub fn bytes(&self) -> Vec<u8> {
        let mut bytes = [self.formats, &(self.values.len() as u16).to_be_bytes()].concat();
        for value in &self.values {
            bytes.extend(value.as_ref().map_or(u32::MAX, |value| value.len() as u32).to_be_bytes());
            bytes.extend_from_slice(value.as_deref().unwrap_or_default());
        }
        bytes
    }
}

impl<'a> Message<'a> {
    pub fn read(tag: u8, body: &'a [u8]) -> Result<Self, Malformed> {
        let mut reader = Reader(body);
        let object = |reader: &mut Reader<'a>| match reader.byte()? {
            b'S' => reader.string().map(Object::Statement),
            b'P' => reader.string().map(Object::Portal),
            _ => Err(Malformed("invalid message subtype")),
        };
        let message = match tag {
            b'Q' => Self::Query(reader.string()?),
            b'P' => Self::Parse { name: reader.string()?, text: reader.string()?, types: reader.list(Reader::number)? },
            b'B' => {
                let (portal, statement, rest) = (reader.string()?, reader.string()?, reader.0);
                reader.list(|reader| reader.count().map(drop))?;
                reader.list(|reader| reader.value().map(drop))?;
                let (parameters, result_formats) = rest.split_at(rest.len() - reader.0.len());
                reader.list(|reader| reader.count().map(drop))?;
                Self::Bind(Bind { portal, statement, parameters, result_formats })
            }
            b'D' => Self::Describe(object(&mut reader)?),
            b'E' => Self::Execute { portal: reader.string()?, rows: reader.number()? },
            b'C' => Self::Close(object(&mut reader)?),
            b'S' => Self::Sync,
            b'H' => Self::Flush,
            b'X' => Self::Terminate,
            b'd' | b'c' | b'f' => return Ok(Self::Copy),
            b'F' => return Ok(Self::FunctionCall),
            _ => return Err(Malformed("invalid frontend message type")),
        };
        reader.end().map(|()| message)
    }
}

pub fn query(out: &mut Vec<u8>, statement: &Enforced, encoding: Encoding) {
    put(out, b'Q', &[&encoding.encode_sql(statement.sql()), &[0]]);
}

/// The same without the test that `witness` stands in for.
pub(crate) fn witnessed_query(out: &mut Vec<u8>, statement: &Enforced, witness: Witness, encoding: Encoding) {
    let sql = statement.sql();
    put(
        out,
        b'Q',
        &[&encoding.encode_sql(sql.get(..sql.len().saturating_sub(witness.test_bytes)).unwrap_or(sql)), &[0]],
    );
}

pub fn parse(out: &mut Vec<u8>, name: &[u8], statement: &Enforced, types: &[Oid], encoding: Encoding) {
    let list: Vec<_> = types.iter().flat_map(|oid| oid.to_be_bytes()).collect();
    put(
        out,
        b'P',
        &[name, &[0], &encoding.encode_sql(statement.sql()), &[0], &(types.len() as u16).to_be_bytes(), &list],
    );
}

pub fn bind(out: &mut Vec<u8>, bind: Bind) {
    put(out, b'B', &[bind.portal, &[0], bind.statement, &[0], bind.parameters, bind.result_formats]);
}

pub fn describe(out: &mut Vec<u8>, object: Object) {
    about(out, b'D', object);
}

pub fn close(out: &mut Vec<u8>, object: Object) {
    about(out, b'C', object);
}

fn about(out: &mut Vec<u8>, tag: u8, object: Object) {
    match object {
        Object::Statement(name) => put(out, tag, &[b"S", name, &[0]]),
        Object::Portal(name) => put(out, tag, &[b"P", name, &[0]]),
    }
}

pub fn execute(out: &mut Vec<u8>, portal: &[u8], rows: u32) {
    put(out, b'E', &[portal, &[0], &rows.to_be_bytes()]);
}

pub fn sync(out: &mut Vec<u8>) {
    put(out, b'S', &[]);
}

pub fn flush(out: &mut Vec<u8>) {
    put(out, b'H', &[]);
}

pub fn terminate(out: &mut Vec<u8>) {
    put(out, b'X', &[]);
}
