//! The protocol's messages as bytes. Nothing is validated, so that a test can send what no driver would.

pub const SYNC: &[u8] = b"S\0\0\0\x04";
pub const FLUSH: &[u8] = b"H\0\0\0\x04";
pub const COPY_DONE: &[u8] = b"c\0\0\0\x04";
pub const INT4: u32 = 23;
pub const INT8: u32 = 20;
pub const TEXT: u32 = 25;

/// Joins messages, or the parts of one.
macro_rules! bytes {
    ($($part:expr),* $(,)?) => { [$(AsRef::<[u8]>::as_ref(&$part)),*].concat() };
}
pub(crate) use bytes;

/// A message from a server.
pub struct Reply {
    pub kind: u8,
    pub body: Vec<u8>,
}

impl Reply {
    /// The fields of an error or a notice.
    pub fn fields(&self) -> impl Iterator<Item = (u8, String)> {
        let fields = self.body.split(|&byte| byte == 0).filter_map(<[u8]>::split_first);
        fields.map(|(&code, text)| (code, String::from_utf8_lossy(text).into_owned()))
    }

    pub fn field(&self, code: u8) -> String {
        self.fields().find(|field| field.0 == code).map(|field| field.1).unwrap_or_default()
    }

    /// The columns of a RowDescription: the name, and the bytes of the type, its size, its modifier and the format.
    pub fn columns(&self) -> Vec<(String, [u8; 12])> {
        let (mut columns, mut rest) = (Vec::new(), &self.body[2..]);
        while let Some(end) = rest.iter().position(|&byte| byte == 0) {
            columns.push((String::from_utf8_lossy(&rest[..end]).into(), rest[end + 7..end + 19].try_into().unwrap()));
            rest = &rest[end + 19..];
        }
        columns
    }

    /// The values of a DataRow.
    pub fn values(&self) -> Vec<String> {
        let (mut values, mut rest) = (Vec::new(), &self.body[2..]);
        while let Some((length, tail)) = rest.split_first_chunk() {
            let length = usize::try_from(i32::from_be_bytes(*length)).ok();
            values.push(length.map_or("NULL".into(), |length| String::from_utf8_lossy(&tail[..length]).into()));
            rest = &tail[length.unwrap_or(0)..];
        }
        values
    }
}

pub fn frame(kind: u8, body: impl AsRef<[u8]>) -> Vec<u8> {
    bytes![[kind], untagged(body)]
}

/// The first message of a connection has no type.
pub fn untagged(body: impl AsRef<[u8]>) -> Vec<u8> {
    bytes![(body.as_ref().len() as u32 + 4).to_be_bytes(), body]
}

pub fn startup(parameters: &[(&str, &str)]) -> Vec<u8> {
    let pairs: String = parameters.iter().flat_map(|&(name, value)| [name, "\0", value, "\0"]).collect();
    untagged(bytes![[0, 3, 0, 0], pairs, [0]])
}

pub fn query(sql: impl AsRef<[u8]>) -> Vec<u8> {
    frame(b'Q', bytes![sql, [0]])
}

pub fn parse(name: &str, sql: &str, types: &[u32]) -> Vec<u8> {
    frame(b'P', bytes![name, [0], sql, [0], counted(types, |oid| oid.to_be_bytes().into())])
}

pub fn bind(statement: &str, values: &[&str]) -> Vec<u8> {
    bind_portal("", statement, values, &[])
}

/// The values are text. `formats` are those of the result.
pub fn bind_portal(portal: &str, statement: &str, values: &[&str], formats: &[u16]) -> Vec<u8> {
    let values = counted(values, |value| bytes![(value.len() as u32).to_be_bytes(), value]);
    frame(b'B', bytes![portal, [0], statement, [0, 0, 0], values, counted(formats, |f| f.to_be_bytes().into())])
}

/// `kind` is `S` for a statement and `P` for a portal.
pub fn describe(kind: u8, name: &str) -> Vec<u8> {
    frame(b'D', bytes![[kind], name, [0]])
}

pub fn close(kind: u8, name: &str) -> Vec<u8> {
    frame(b'C', bytes![[kind], name, [0]])
}

pub fn execute(portal: &str, rows: u32) -> Vec<u8> {
    frame(b'E', bytes![portal, [0], rows.to_be_bytes()])
}

/// One statement over the extended protocol, as libpq sends it, less the Sync.
pub fn extended(sql: &str, values: &[&str]) -> Vec<u8> {
    bytes![parse("", sql, &[]), bind("", values), describe(b'P', ""), execute("", 0)]
}

fn counted<T>(items: &[T], encode: impl Fn(&T) -> Vec<u8>) -> Vec<u8> {
    bytes![(items.len() as u16).to_be_bytes(), items.iter().flat_map(encode).collect::<Vec<_>>()]
}
