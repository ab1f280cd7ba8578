//! What comes before the login: the load balancer's header, TLS, and the startup packet or a cancel request.

use std::io;
use std::net::{IpAddr, SocketAddr};

use super::Shared;
use super::cancel::cancel;
use crate::auth::{Channel, Logins, Renewed};
use crate::wire::startup::{self, Packet};
use crate::wire::{Peer, backend, balancer, tls};

/// How clients get in.
pub struct Entrance {
    pub tls: Option<Renewed<tls::Server>>,
    /// Whether a client on another machine may do without TLS.
    pub allows_plaintext: bool,
    /// These start each connection with a header of the PROXY protocol.
    pub balancers: Vec<IpAddr>,
    pub logins: Logins,
}

/// A client that wants to log in.
pub struct Arrival {
    pub address: SocketAddr,
    pub channel: Channel,
    pub parameters: Vec<(String, String)>,
}

/// `None` if the connection has done what it came for.
pub async fn receive(client: &mut Peer, peer: SocketAddr, shared: &Shared) -> io::Result<Option<Arrival>> {
    let peer = SocketAddr::new(peer.ip().to_canonical(), peer.port());
    let is_balancer = shared.entrance.balancers.contains(&peer.ip());
    let address = if is_balancer { balancer::origin(client).await?.unwrap_or(peer) } else { peer };
    let is_local = peer.ip().is_loopback() && address.ip().is_loopback();
    let mut channel = Channel { address: address.ip(), tls: None, is_local };
    // A client may ask for each kind of encryption once.
    for _ in 0..3 {
        match (Packet::read(client).await?, &shared.entrance.tls) {
            (Packet::Tls, Some(server)) if channel.tls.is_none() => {
                channel.tls.insert(server.get()).accept(client).await?;
            }
            (Packet::Tls | Packet::Gss, _) => {
                client.output.push(b'N');
                client.flush().await?;
            }
            (Packet::Cancel(key), _) => {
                cancel(shared, &key).await;
                break;
            }
            (Packet::Startup { version, mut parameters }, _) => {
                let extensions: Vec<_> = parameters.extract_if(.., |(name, _)| name.starts_with("_pq_.")).collect();
                if version > startup::VERSION_3_2 || !extensions.is_empty() {
                    let names: Vec<_> = extensions.iter().map(|(name, _)| name.as_str()).collect();
                    backend::negotiate_protocol(&mut client.output, version.min(startup::VERSION_3_2), &names);
                }
                return Ok(Some(Arrival { address, channel, parameters }));
            }
        }
    }
    Ok(None)
}
