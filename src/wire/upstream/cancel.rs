//! Passes a client's cancel request on to the database.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::timeout;

use super::Upstream;
use super::config::Host;
use super::socket::addresses;
use crate::wire::{Peer, startup};

/// A client waits for its cancel request to end, also where one of the hosts is silent.
const CANCEL_TIMEOUT: Duration = Duration::from_secs(3);

impl Upstream {
    /// Clients hold the database's own key, so any instance of the proxy can pass a request on. It goes to every
    /// host, since the key does not say whose it is; the others ignore it.
    pub async fn cancel(&self, key: &[u8]) {
        let requests = Vec::from_iter(self.0.hosts.iter().map(|host| self.cancel_at_host(host, key)));
        drop(timeout(CANCEL_TIMEOUT, join_all(requests)).await);
    }

    async fn cancel_at_host(&self, host: &Host, key: &[u8]) {
        let addresses = addresses(host).await.unwrap_or_default();
        join_all(Vec::from_iter(addresses.into_iter().map(|address| self.cancel_at(host, address, key)))).await;
    }

    async fn cancel_at(&self, host: &Host, address: Option<SocketAddr>, key: &[u8]) -> io::Result<()> {
        for &encryption in self.0.tls.attempts {
            if let Ok((stream, _)) = self.encrypt(self.open(host, address, None).await?, host, encryption).await {
                let mut peer = Peer::new(stream);
                startup::write(&mut peer.output, startup::CANCEL, key);
                peer.flush().await?;
                // The database closes the connection once it has acted, and the client waits for that.
                return peer.read_more().await;
            }
        }
        Ok(())
    }
}
