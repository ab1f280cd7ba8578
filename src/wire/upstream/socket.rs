//! From a host to an open stream, with TLS where that is asked for.

use std::io;
use std::net::SocketAddr;
use std::sync::PoisonError;
use std::time::Duration;

use socket2::SockRef;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream, lookup_host};

use super::Upstream;
use super::config::{Host, socket_path};
use super::encryption::Encryption;
use crate::wire::{Stream, startup};

pub const NO_TLS: &str = "it does not offer TLS";

impl Upstream {
    pub(super) async fn open(
        &self,
        host: &Host,
        address: Option<SocketAddr>,
        user_timeout: Option<Duration>,
    ) -> io::Result<Box<dyn Stream>> {
        let Some(address) = address else {
            return Ok(Box::new(UnixStream::connect(socket_path(&host.name, host.port)).await?));
        };
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        let socket = SockRef::from(&stream);
        self.0.keepalive.iter().try_for_each(|keepalive| socket.set_tcp_keepalive(keepalive))?;
        #[cfg(target_os = "linux")]
        socket.set_tcp_user_timeout(user_timeout)?;
        #[cfg(not(target_os = "linux"))]
        let _only_on_linux = user_timeout;
        Ok(Box::new(stream))
    }

    /// Under TLS, also returns the hash of the server's certificate.
    pub(super) async fn encrypt(
        &self,
        mut stream: Box<dyn Stream>,
        host: &Host,
        encryption: Encryption,
    ) -> io::Result<(Box<dyn Stream>, Option<Vec<u8>>)> {
        if encryption == Encryption::Off || host.is_socket() {
            return Ok((stream, None));
        }
        if encryption != Encryption::Direct {
            let mut request = Vec::new();
            startup::write(&mut request, startup::TLS, &[]);
            stream.write_all(&request).await?;
            // One byte and no more: what follows it in clear must not pass for the server's.
            match stream.read_u8().await? {
                b'S' => {}
                b'N' if encryption == Encryption::IfOffered => return Ok((stream, None)),
                _ => return Err(io::Error::other(NO_TLS)),
            }
        }
        let (stream, end_point) = self.0.tls.shake_hands(&host.name, stream).await?;
        Ok((stream, Some(end_point)))
    }
}

impl Host {
    /// Logs why a connection that would have preferred TLS has none, once for as long as the cause stays the same.
    pub(super) fn note_fallback(&self, cause: Option<String>, is_harmless: bool) {
        let last = std::mem::replace(&mut *self.fallback.lock().unwrap_or_else(PoisonError::into_inner), cause.clone());
        let Some(cause) = cause.filter(|cause| last.as_ref() != Some(cause)) else { return };
        let line = format!("`sslmode=prefer` falls back to plain text for the database at {self}: {cause}");
        if is_harmless { tracing::debug!("{line}") } else { tracing::warn!("{line}") }
    }

    fn is_socket(&self) -> bool {
        self.address.is_none() && self.name.starts_with('/')
    }
}

/// `None` is the host's Unix socket.
pub async fn addresses(host: &Host) -> io::Result<Vec<Option<SocketAddr>>> {
    Ok(match host.address {
        Some(address) => vec![Some((address, host.port).into())],
        None if host.is_socket() => vec![None],
        None => lookup_host((host.name.as_str(), host.port)).await?.map(Some).collect(),
    })
}
