//! One end of a connection, with a buffer each way.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::Malformed;

pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

/// What an idle connection keeps of each buffer.
const SMALL: usize = 4 << 10;
/// How far a buffer grows to save system calls. Only a message that must be read whole makes it larger.
const LARGE: usize = 256 << 10;

pub struct Peer {
    stream: Box<dyn Stream>,
    input: Vec<u8>,
    /// The unread bytes of `input`.
    start: usize,
    end: usize,
    pub output: Vec<u8>,
    written: usize,
}

/// The head of a message.
#[derive(Clone, Copy)]
pub struct Frame {
    pub tag: u8,
    /// Of the whole message.
    pub size: usize,
}

impl Frame {
    pub const HEAD: usize = 5;

    pub fn at(bytes: &[u8]) -> Result<Option<Self>, Malformed> {
        let Some(&[tag, a, b, c, d]) = bytes.first_chunk() else { return Ok(None) };
        match usize::try_from(i32::from_be_bytes([a, b, c, d])) {
            Ok(length) if length >= 4 => Ok(Some(Self { tag, size: length + 1 })),
            _ => Err(Malformed("invalid message length")),
        }
    }
}

impl Peer {
    pub fn new(stream: Box<dyn Stream>) -> Self {
        Self { stream, input: vec![0; SMALL], start: 0, end: 0, output: Vec::new(), written: 0 }
    }

    /// The stream, unless bytes have been read from it and not used.
    pub fn into_stream(self) -> Option<Box<dyn Stream>> {
        (self.start == self.end).then_some(self.stream)
    }

    pub fn unread(&self) -> &[u8] {
        self.input.get(self.start..self.end).unwrap_or_default()
    }

    pub fn consume(&mut self, count: usize) {
        self.start = self.end.min(self.start + count);
    }

    /// The next message's head, once all of the message is there.
    pub fn whole_frame(&self, limit: usize) -> Result<Option<Frame>, Malformed> {
        match Frame::at(self.unread())? {
            Some(frame) if frame.size > limit => {
                Err(Malformed("the message is too large; after the login, --max-message-size sets the limit"))
            }
            frame => Ok(frame.filter(|frame| frame.size <= self.unread().len())),
        }
    }

    /// Moves the next message's body into `body`.
    pub fn take_body(&mut self, frame: Frame, body: &mut Vec<u8>) {
        body.clear();
        body.extend_from_slice(self.unread().get(Frame::HEAD..frame.size).unwrap_or_default());
        self.consume(frame.size);
    }

    /// Reads more. The end of the stream is an error.
    pub fn poll_read(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        let was_full = self.end == self.input.len();
        if was_full || self.start == self.end {
            self.input.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
        }
        if self.end == self.input.len() || was_full && self.input.len() < LARGE {
            self.input.resize(self.input.len() * 2, 0);
        }
        let mut free = ReadBuf::new(self.input.get_mut(self.end..).unwrap_or_default());
        ready!(Pin::new(&mut self.stream).poll_read(context, &mut free))?;
        self.end += free.filled().len();
        Poll::Ready(if free.filled().is_empty() { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(()) })
    }

    /// Ready once all of the output has gone.
    pub fn poll_flush(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        while let Some(rest) = self.output.get(self.written..).filter(|rest| !rest.is_empty()) {
            match ready!(Pin::new(&mut self.stream).poll_write(context, rest))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => self.written += count,
            }
        }
        ready!(Pin::new(&mut self.stream).poll_flush(context))?;
        self.abandon_output();
        Poll::Ready(Ok(()))
    }

    pub fn abandon_output(&mut self) {
        self.output.clear();
        self.written = 0;
    }

    /// Whether so much output waits that nothing more should be added.
    pub fn is_congested(&self) -> bool {
        self.output.len() >= LARGE / 2
    }

    /// Whether so much input waits that nothing more should be read ahead.
    pub fn is_saturated(&self) -> bool {
        self.unread().len() >= LARGE / 2
    }

    /// Gives back the memory that a large message or result took.
    pub fn shrink(&mut self) {
        if self.input.len() > 4 * SMALL && self.start == self.end {
            (self.input, self.start, self.end) = (vec![0; SMALL], 0, 0);
        }
        if self.output.is_empty() {
            self.output.shrink_to(4 * SMALL);
        }
    }

    pub async fn flush(&mut self) -> io::Result<()> {
        poll_fn(|context| self.poll_flush(context)).await
    }

    pub async fn read_more(&mut self) -> io::Result<()> {
        poll_fn(|context| self.poll_read(context)).await
    }

    /// Sends what waits, and reads the tag and body of one message.
    pub async fn exchange(&mut self, limit: usize) -> io::Result<(u8, Vec<u8>)> {
        self.flush().await?;
        loop {
            if let Some(frame) = self.whole_frame(limit)? {
                let mut body = Vec::new();
                self.take_body(frame, &mut body);
                return Ok((frame.tag, body));
            }
            self.read_more().await?;
        }
    }
}
