//! The connection to one of the directory's servers.

use std::os::unix::net::UnixStream as StdUnixStream;
use std::sync::Arc;
use std::{fmt, io};

use ldap3::exop::Exop;
use ldap3::{Ldap, LdapConnAsync, LdapConnSettings, StdStream};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::rustls::ClientConfig;
use url::Url;

use super::DirectoryOptions;
use crate::wire::Stream;
use crate::wire::tls::{self, Trust};

const START_TLS: &str = "1.3.6.1.4.1.1466.20037";

pub(super) struct Server {
    host: String,
    port: u16,
    tls: Option<Arc<ClientConfig>>,
    starts_in_clear: bool,
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}

impl Server {
    pub(super) fn new(url: &str, options: &DirectoryOptions) -> Result<Self, String> {
        let invalid = || "--ldap-url must be ldap://host[:port] or ldaps://host[:port]".to_owned();
        let url = Url::parse(url.trim()).map_err(|_| invalid())?;
        let (starts_in_clear, port) = match (url.scheme(), url.path(), url.username()) {
            ("ldap", "" | "/", "") => (true, 389),
            ("ldaps", "" | "/", "") => (false, 636),
            _ => return Err(invalid()),
        };
        let host = url.host_str().ok_or_else(invalid)?.trim_matches(['[', ']']).to_owned();
        let is_local = host == "localhost" || host.parse().is_ok_and(|address: std::net::IpAddr| address.is_loopback());
        let trust = match &options.roots {
            Some(roots) => Some(Trust::file(roots, true)?),
            None if is_local && starts_in_clear => None,
            None => Some(Trust::system()?),
        };
        let tls = trust.map(|trust| tls::client(trust, None, false).map(Arc::new)).transpose()?;
        Ok(Self { host, port: url.port().unwrap_or(port), tls, starts_in_clear })
    }

    pub(super) async fn connect(&self) -> io::Result<Box<dyn Stream>> {
        let socket = TcpStream::connect((self.host.as_str(), self.port)).await?;
        socket.set_nodelay(true)?;
        let mut stream: Box<dyn Stream> = Box::new(socket);
        let Some(config) = &self.tls else { return Ok(stream) };
        if self.starts_in_clear {
            // A conversation of its own, so that nothing that came in clear is left over for the next.
            let (mut ldap, carrier) = converse(&mut stream).await?;
            let answer = tokio::select! {
                answer = ldap.extended(Exop { name: Some(START_TLS.into()), val: None }) => answer?,
                error = carrier => return Err(error),
            };
            answer.success().map_err(|error| io::Error::other(format!("it refused StartTLS: {error}")))?;
        }
        Ok(tls::connect(config, &self.host, stream).await?.0)
    }
}

/// A client, and what carries its messages over `stream` until that ends. The library takes only bare sockets, and
/// through a pair of them the directory's certificate is checked like the database's.
pub(super) async fn converse(stream: &mut Box<dyn Stream>) -> io::Result<(Ldap, impl Future<Output = io::Error>)> {
    let (near, far) = StdUnixStream::pair()?;
    far.set_nonblocking(true)?;
    let mut far = UnixStream::from_std(far)?;
    let settings = LdapConnSettings::new().set_std_stream(StdStream::Unix(near));
    let (connection, ldap) = LdapConnAsync::with_settings(settings, "ldapi://pair").await?;
    let carrier = async move {
        tokio::select! {
            _ = connection.drive() => {}
            _ = tokio::io::copy_bidirectional(&mut far, stream) => {}
        }
        io::Error::other("it closed the connection")
    };
    Ok((ldap, carrier))
}
