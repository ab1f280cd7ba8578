//! PostgreSQL's protocol: bytes to messages and back, on both sides of the proxy.

pub mod backend;
pub mod balancer;
pub mod frontend;
mod peer;
pub(crate) mod renewed;
mod report;
pub mod startup;
pub mod tls;
mod upstream;

pub use peer::{Frame, Peer, Stream};
pub use report::Report;
pub use upstream::{Greeting, Upstream, describe_error};

/// A message that does not follow the protocol.
#[derive(Debug)]
pub struct Malformed(pub &'static str);

impl From<Malformed> for std::io::Error {
    fn from(Malformed(what): Malformed) -> Self {
        Self::new(std::io::ErrorKind::InvalidData, what)
    }
}

/// Reads the fields of a message's body.
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn bytes(&mut self, count: usize) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..count).ok_or(Malformed("insufficient data left in message"))
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N], Malformed> {
        self.bytes(N)?.try_into().map_err(|_| Malformed("insufficient data left in message"))
    }

    pub fn byte(&mut self) -> Result<u8, Malformed> {
        self.array().map(u8::from_be_bytes)
    }

    pub fn count(&mut self) -> Result<usize, Malformed> {
        self.array().map(u16::from_be_bytes).map(usize::from)
    }

    pub fn number(&mut self) -> Result<u32, Malformed> {
        self.array().map(u32::from_be_bytes)
    }

    pub fn string(&mut self) -> Result<&'a [u8], Malformed> {
        let text = self.bytes(memchr::memchr(0, self.0).ok_or(Malformed("invalid string in message"))?)?;
        self.byte().map(|_| text)
    }

    /// A value after its length; `None` is NULL.
    pub fn value(&mut self) -> Result<Option<&'a [u8]>, Malformed> {
        match self.number()? {
            u32::MAX => Ok(None),
            length => self.bytes(length as usize).map(Some),
        }
    }

    /// As many of something as the count before them says.
    pub fn list<T>(&mut self, mut read: impl FnMut(&mut Self) -> Result<T, Malformed>) -> Result<Vec<T>, Malformed> {
        (0..self.count()?).map(|_| read(self)).collect()
    }

    pub fn end(&self) -> Result<(), Malformed> {
        if self.0.is_empty() { Ok(()) } else { Err(Malformed("invalid message format")) }
    }
}

/// Appends a message whose body is `parts`.
fn put(out: &mut Vec<u8>, tag: u8, parts: &[&[u8]]) {
    out.push(tag);
    out.extend((parts.iter().map(|part| part.len()).sum::<usize>() as u32 + 4).to_be_bytes());
    parts.iter().for_each(|part| out.extend_from_slice(part));
}
