//! Version 2 of HAProxy's PROXY protocol, by which a load balancer says where a connection comes from.

use std::io;
use std::net::{IpAddr, SocketAddr};

use super::{Malformed, Peer, Reader};

const SIGNATURE: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";
const LOCAL: u8 = 0x20;
const PROXY: u8 = 0x21;
const TCP_4: u8 = 0x11;
const TCP_6: u8 = 0x21;

/// Reads the header. It has no address if the connection is the balancer's own, or came over a Unix socket.
pub async fn origin(peer: &mut Peer) -> io::Result<Option<SocketAddr>> {
    loop {
        let unread = peer.unread();
        if !unread.starts_with(SIGNATURE) && !SIGNATURE.starts_with(unread) {
            return Err(Malformed("expected a header of the PROXY protocol, version 2").into());
        }
        let mut reader = Reader(unread);
        if let Ok((command, family, body)) = split(&mut reader) {
            let (address, size) = (address(command, family, Reader(body))?, unread.len() - reader.0.len());
            peer.consume(size);
            return Ok(address);
        }
        peer.read_more().await?;
    }
}

fn split<'a>(reader: &mut Reader<'a>) -> Result<(u8, u8, &'a [u8]), Malformed> {
    reader.bytes(SIGNATURE.len())?;
    let (command, family, length) = (reader.byte()?, reader.byte()?, reader.count()?);
    Ok((command, family, reader.bytes(length)?))
}

fn address(command: u8, family: u8, mut body: Reader) -> Result<Option<SocketAddr>, Malformed> {
    let (source, _destination) = match (command, family) {
        (PROXY, TCP_4) => (IpAddr::from(body.array::<4>()?), body.bytes(4)?),
        (PROXY, TCP_6) => (IpAddr::from(body.array::<16>()?).to_canonical(), body.bytes(16)?),
        (PROXY | LOCAL, _) => return Ok(None),
        _ => return Err(Malformed("unknown command of the PROXY protocol")),
    };
    Ok(Some((source, u16::from_be_bytes(body.array()?)).into()))
}
