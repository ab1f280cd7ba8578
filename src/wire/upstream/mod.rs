//! Connections to the database, as the service account, to the first of its hosts that suits.

mod config;
mod conninfo;
mod login;

use std::net::SocketAddr;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use futures_util::future::join_all;
use rand::seq::SliceRandom;
use socket2::SockRef;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream, lookup_host};
use tokio::time::timeout;
use tokio_postgres::SimpleQueryMessage;

pub use login::Greeting;

use self::config::{Config, Encryption, Host, Target, socket_path};
use self::conninfo::Conninfo;
use super::backend::{self, authentication};
use super::startup::{self, Packet};
use super::{Peer, Report, Stream, tls};
use crate::rewrite::Refusal;

/// A client waits for its cancel request to end, also where one of the hosts is silent.
const CANCEL_TIMEOUT: Duration = Duration::from_secs(3);
/// The proxy's own connections give up this soon on a host that has vanished, and go to the next.
const OWN_USER_TIMEOUT: Duration = Duration::from_secs(20);
/// A client's user and context are start-up settings of its connection. This one shows whether such settings arrive.
const CANARY: &str = "xds.canary";
const POOLED: &str = "the upstream does not keep start-up settings, so it is a pooler; connect to PostgreSQL directly";

/// Where the database is, and how to log in.
#[derive(Clone)]
pub struct Upstream(Arc<Config>);

/// Why there is no connection.
struct Failure {
    cause: String,
    /// The database's own error, if that is about the client's request.
    report: Option<Report>,
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self { cause: error.to_string(), report: None }
    }
}

impl From<Report> for Failure {
    fn from(report: Report) -> Self {
        let cause = String::from_utf8_lossy(report.get(Report::MESSAGE)).into_owned();
        // The client would take a failed login of the service account for its own.
        Self { cause, report: Some(report).filter(|report| !report.get(Report::CODE).starts_with(b"28")) }
    }
}

impl FromStr for Upstream {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Ok(Self(Arc::new(Config::new(&Conninfo::read(text, |name| std::env::var(name).ok())?)?)))
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.name, self.port)
    }
}

impl Upstream {
    pub fn database(&self) -> &str {
        &self.0.database
    }

    /// A connection for one client, with these settings as its defaults. The error is for that client.
    pub async fn connect(&self, settings: &[(String, Vec<u8>)]) -> Result<(Peer, Greeting), Report> {
        self.first_suitable(settings, self.0.user_timeout).await.map_err(|Failure { cause, report }| {
            report.unwrap_or_else(|| {
                tracing::warn!("cannot connect to the database at {cause}");
                Report::fatal(&Refusal::new("08006", format!("the proxy cannot connect to the database at {cause}")))
            })
        })
    }

    /// A connection for the proxy's own work, on which names mean what they mean in policy files.
    pub async fn client(&self) -> Result<tokio_postgres::Client, String> {
        let settings = [("client_encoding", "UTF8"), ("application_name", "xds"), (CANARY, "kept")];
        let settings = settings.map(|(name, value)| (name.into(), value.into()));
        let connected = self.first_suitable(&settings, self.0.user_timeout.or(Some(OWN_USER_TIMEOUT))).await;
        let (peer, _) = connected.map_err(|Failure { cause, .. }| match cause.contains(CANARY) {
            true => POOLED.into(),
            false => format!("cannot connect to the database at {cause}"),
        })?;
        let (near, far) = tokio::io::duplex(64 << 10);
        tokio::spawn(hand_over(peer, Peer::new(Box::new(far))));
        let failed = |error| format!("cannot connect to the database: {}", describe_error(&error));
        let mut config = tokio_postgres::Config::new();
        let (client, connection) =
            config.user(&self.0.user).connect_raw(near, tokio_postgres::NoTls).await.map_err(failed)?;
        tokio::spawn(connection);
        let settings = "SET search_path = public; SET standard_conforming_strings = on; \
                        SET lock_timeout = '2s'; SET statement_timeout = '60s'";
        let answers =
            client.simple_query(&format!("{settings}; RESET {CANARY}; SHOW {CANARY}")).await.map_err(failed)?;
        let is_kept = |answer: &_| matches!(answer, SimpleQueryMessage::Row(row) if row.get(0) == Some("kept"));
        if answers.iter().any(is_kept) { Ok(client) } else { Err(POOLED.into()) }
    }

    async fn first_suitable(
        &self,
        settings: &[(String, Vec<u8>)],
        user_timeout: Option<Duration>,
    ) -> Result<(Peer, Greeting), Failure> {
        let mut hosts = Vec::from_iter(&self.0.hosts);
        if self.0.shuffles_hosts {
            hosts.shuffle(&mut rand::rng());
        }
        let (mut causes, mut first_report, mut second_best) = (Vec::new(), None, None);
        for host in hosts {
            let (addresses, mut failures) = match addresses(host).await {
                Ok(addresses) => (addresses, Vec::new()),
                Err(error) => (Vec::new(), vec![Failure::from(error)]),
            };
            for address in addresses {
                let attempt = timeout(self.0.connect_timeout, self.log_in(host, address, settings, user_timeout));
                let silent = |_| Err(io::Error::other("it does not answer").into());
                let (mut peer, greeting) = match attempt.await.unwrap_or_else(silent) {
                    Ok(connected) => connected,
                    Err(failure) => {
                        failures.push(failure);
                        continue;
                    }
                };
                match misfit(self.0.target, &greeting, settings) {
                    None => return Ok((peer, greeting)),
                    Some(_) if self.0.target == Target::PreferStandby && second_best.is_none() => {
                        second_best = Some((peer, greeting));
                    }
                    Some(cause) => {
                        super::frontend::terminate(&mut peer.output);
                        drop(peer.flush().await);
                        failures.push(io::Error::other(cause).into());
                    }
                }
            }
            for Failure { cause, report } in failures {
                causes.push(format!("{host}: {cause}"));
                first_report = first_report.or(report);
            }
        }
        causes.dedup();
        second_best.ok_or_else(|| Failure { cause: causes.join("; "), report: first_report })
    }

    async fn log_in(
        &self,
        host: &Host,
        address: Option<SocketAddr>,
        settings: &[(String, Vec<u8>)],
        user_timeout: Option<Duration>,
    ) -> Result<(Peer, Greeting), Failure> {
        let mut failures = Vec::<Failure>::new();
        for &encryption in self.0.attempts {
            let socket = self.open(host, address, user_timeout).await?;
            let (stream, end_point) = match self.encrypt(socket, host, encryption).await {
                Ok(opened) => opened,
                Err(error) => {
                    failures.push(error.into());
                    continue;
                }
            };
            let (mut peer, was_plain) = (Peer::new(stream), end_point.is_none());
            let failure = match login::log_in(&mut peer, &self.0, host, end_point, settings).await? {
                Ok(greeting) => return Ok((peer, greeting)),
                Err(report) => Failure::from(report),
            };
            if failure.report.is_some() || was_plain && encryption != Encryption::Off {
                return Err(failure);
            }
            failures.push(failure);
        }
        let mut causes = Vec::from_iter(failures.into_iter().map(|failure| failure.cause));
        causes.dedup();
        Err(Failure { cause: causes.join("; "), report: None })
    }

    async fn open(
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
    async fn encrypt(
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
                _ => return Err(io::Error::other("it does not offer TLS")),
            }
        }
        let (stream, end_point) = tls::connect(&self.0.tls, &host.name, stream).await?;
        Ok((stream, Some(end_point)))
    }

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
        for &encryption in self.0.attempts {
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

impl Host {
    fn is_socket(&self) -> bool {
        self.address.is_none() && self.name.starts_with('/')
    }
}

/// `None` is the host's Unix socket.
async fn addresses(host: &Host) -> io::Result<Vec<Option<SocketAddr>>> {
    Ok(match host.address {
        Some(address) => vec![Some((address, host.port).into())],
        None if host.is_socket() => vec![None],
        None => lookup_host((host.name.as_str(), host.port)).await?.map(Some).collect(),
    })
}

/// Why a server is not what `target_session_attrs` asks for.
fn misfit(target: Target, greeting: &Greeting, settings: &[(String, Vec<u8>)]) -> Option<&'static str> {
    const READ_ONLY: &str = "default_transaction_read_only";
    let is_standby = greeting.is_on("in_hot_standby");
    // What a client has asked for says nothing of the server.
    let is_asked = settings.iter().any(|(name, _)| name.eq_ignore_ascii_case(READ_ONLY));
    let is_read_only = is_standby || greeting.is_on(READ_ONLY) && !is_asked;
    match target {
        Target::ReadWrite if is_read_only => Some("it is read-only"),
        Target::ReadOnly if !is_read_only => Some("it is not read-only"),
        Target::Primary if is_standby => Some("it is a standby"),
        Target::Standby | Target::PreferStandby if !is_standby => Some("it is not a standby"),
        _ => None,
    }
}

/// Lets a driver use a connection that has logged in already, so that there is one way to reach the database.
async fn hand_over(database: Peer, mut driver: Peer) -> Option<()> {
    Packet::read(&mut driver).await.ok()?;
    backend::authentication(&mut driver.output, authentication::OK, &[]);
    backend::ready(&mut driver.output, b'I');
    driver.flush().await.ok()?;
    tokio::io::copy_bidirectional(&mut driver.into_stream()?, &mut database.into_stream()?).await.ok().map(drop)
}

/// The error's cause, on one line.
pub fn describe_error(error: &tokio_postgres::Error) -> String {
    match (error.as_db_error(), std::error::Error::source(error)) {
        (Some(error), _) => error.message().into(),
        (None, Some(cause)) => format!("{error}: {cause}"),
        (None, None) => error.to_string(),
    }
}
