//! Connections to the database, as the service account, to the first of its hosts that suits.

mod cancel;
mod config;
mod conninfo;
mod driver;
mod encryption;
mod login;
mod socket;

use std::io;
use std::net::SocketAddr;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use rand::seq::SliceRandom;
use tokio::time::timeout;

pub use driver::describe_error;
pub use login::Greeting;

use self::config::{Config, Host, Target};
use self::conninfo::Conninfo;
use self::driver::Learned;
use self::encryption::Encryption;
use self::login::Defaults;
use self::socket::{NO_TLS, addresses};
use super::{Peer, Report};
use crate::rewrite::Refusal;

/// Where the database is, and how to log in.
#[derive(Clone)]
pub struct Upstream(Arc<Config>, Arc<Learned>);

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
        Ok(Self(Arc::new(Config::new(&Conninfo::read(text, |name| std::env::var(name).ok())?)?), Arc::default()))
    }
}

impl Upstream {
    pub fn database(&self) -> &str {
        &self.0.database
    }

    /// A connection for one client, with these settings as its defaults. The error is for that client.
    pub async fn connect(&self, settings: &[(String, Vec<u8>)]) -> Result<(Peer, Greeting), Report> {
        let defaults = Defaults { settings, in_options: self.1.needs_options() };
        self.first_suitable(defaults, self.0.user_timeout).await.map_err(|Failure { cause, report }| {
            report.unwrap_or_else(|| {
                tracing::warn!("cannot connect to the database at {cause}");
                Report::fatal(&Refusal::new("08006", format!("the proxy cannot connect to the database at {cause}")))
            })
        })
    }

    async fn first_suitable(
        &self,
        defaults: Defaults<'_>,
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
                let attempt = timeout(self.0.connect_timeout, self.log_in(host, address, defaults, user_timeout));
                let silent = |_| Err(io::Error::other("it does not answer").into());
                let (mut peer, greeting) = match attempt.await.unwrap_or_else(silent) {
                    Ok(connected) => connected,
                    Err(failure) => {
                        failures.push(failure);
                        continue;
                    }
                };
                match misfit(self.0.target, &greeting, defaults.settings) {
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
        defaults: Defaults<'_>,
        user_timeout: Option<Duration>,
    ) -> Result<(Peer, Greeting), Failure> {
        let mut failures = Vec::<Failure>::new();
        for &encryption in self.0.tls.attempts {
            let socket = self.open(host, address, user_timeout).await?;
            let (stream, end_point) = match self.encrypt(socket, host, encryption).await {
                Ok(opened) => opened,
                Err(error) => {
                    failures.push(error.into());
                    continue;
                }
            };
            let (mut peer, was_plain) = (Peer::new(stream), end_point.is_none());
            let failure = match login::log_in(&mut peer, &self.0, host, end_point, defaults).await? {
                Ok(greeting) => {
                    if let Some((Encryption::IfOffered, address)) = self.0.tls.attempts.first().zip(address) {
                        // A database on this machine that has no TLS is the usual thing, and no one can listen in.
                        let is_harmless = failures.is_empty() && address.ip().is_loopback();
                        let cause = || failures.pop().map_or(NO_TLS.into(), |failure| failure.cause);
                        host.note_fallback(was_plain.then(cause), is_harmless);
                    }
                    return Ok((peer, greeting));
                }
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
