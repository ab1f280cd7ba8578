//! Any bytes, arriving in pieces of any size, give the frames that a plain reading of the whole gives.

#![no_main]

use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};

use tokio::io::{AsyncRead, ReadBuf};
use xds_proxy::wire::frontend::{self, Message};
use xds_proxy::wire::startup::{Packet, split_options};
use xds_proxy::wire::{Peer, Report, backend};

/// Above the size at which a peer's buffer must grow.
const LIMIT: usize = 6000;

/// Gives `piece` bytes at a time.
struct Trickle {
    bytes: std::vec::IntoIter<u8>,
    piece: usize,
}

impl AsyncRead for Trickle {
    fn poll_read(mut self: Pin<&mut Self>, _: &mut Context, buffer: &mut ReadBuf) -> Poll<io::Result<()>> {
        let count = self.piece.min(self.bytes.len()).min(buffer.remaining());
        buffer.put_slice(&self.bytes.as_slice()[..count]);
        count.checked_sub(1).and_then(|last| self.bytes.nth(last));
        Poll::Ready(Ok(()))
    }
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let [piece, starts_up, bytes @ ..] = input else { return };
    let trickle = Trickle { bytes: Vec::from(bytes).into_iter(), piece: usize::from(*piece).pow(2) + 1 };
    let (mut peer, mut rest) = (Peer::new(Box::new(tokio::io::join(trickle, tokio::io::sink()))), bytes);
    if starts_up % 2 == 1 {
        let Ok(packet) = now(Packet::read(&mut peer)) else { return };
        if let Packet::Startup { parameters, .. } = packet {
            parameters.iter().for_each(|(_, value)| drop(split_options(value)));
        }
        rest = &rest[length(rest).unwrap()..];
    }
    loop {
        let size = rest.get(1..).and_then(length).map(|length| length + 1).filter(|size| (5..=LIMIT).contains(size));
        let (expected, got) = (size.and_then(|size| rest.split_off(..size)), now(peer.exchange(LIMIT)).ok());
        assert_eq!(got, expected.map(|frame| (frame[0], frame[5..].to_vec())));
        let Some(frame) = expected else { return };
        decode(frame);
        peer.shrink();
    }
});

fn length(bytes: &[u8]) -> Option<usize> {
    bytes.first_chunk().map(|length| u32::from_be_bytes(*length) as usize)
}

/// What the proxy passes on of a message is what it has read.
fn decode(frame: &[u8]) {
    let (body, mut again) = (&frame[5..], Vec::new());
    drop((backend::read_columns(body), backend::read_row(body), Report::read(body)));
    match Message::read(frame[0], body) {
        Ok(Message::Bind(bind)) => frontend::bind(&mut again, bind),
        Ok(Message::Describe(object)) => frontend::describe(&mut again, object),
        Ok(Message::Close(object)) => frontend::close(&mut again, object),
        Ok(Message::Execute { portal, rows }) => frontend::execute(&mut again, portal, rows),
        Ok(Message::Query(text) | Message::Parse { text, .. }) => return assert!(!text.contains(&0)),
        _ => return,
    }
    assert_eq!(again, frame);
}

fn now<T>(future: impl Future<Output = T>) -> T {
    match pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(value) => value,
        Poll::Pending => panic!("the reader waits, though its stream never does"),
    }
}
