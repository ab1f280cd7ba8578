//! Connections to the database, as the service account.

use std::io;
use std::str::FromStr;
use std::time::Duration;

use postgres_protocol::authentication::{md5_hash, sasl};
use tokio::net::{TcpStream, UnixStream};
use tokio_postgres::config::{Config, Host, SslMode};

use super::backend::authentication;
use super::{Malformed, Peer, Reader, Report, Stream, put, startup};
use crate::rewrite::Refusal;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_GREETING_BYTES: usize = 1 << 20;

/// Where the database is, and how to log in.
#[derive(Clone)]
pub struct Upstream {
    config: Config,
    host: Host,
    port: u16,
}

/// What the database says once it has accepted a login.
#[derive(Default)]
pub struct Greeting {
    pub parameters: Vec<(Vec<u8>, Vec<u8>)>,
    /// The process id and secret that cancel its statements.
    pub key: Vec<u8>,
}

impl FromStr for Upstream {
    type Err = String;

    /// libpq's environment variables fill in what the URL leaves out.
    fn from_str(url: &str) -> Result<Self, String> {
        let mut config: Config = url.parse().map_err(|error| describe_error(&error))?;
        let variable = |name| std::env::var(name).ok();
        if config.get_ssl_mode() == SslMode::Require {
            return Err("TLS to the database is not supported".into());
        }
        let user = config.get_user().map(Into::into).or_else(|| variable("PGUSER")).or_else(|| variable("USER"));
        let user = user.ok_or("the URL names no user")?;
        let database =
            config.get_dbname().map(Into::into).or_else(|| variable("PGDATABASE")).unwrap_or_else(|| user.clone());
        if let Some(password) = variable("PGPASSWORD").filter(|_| config.get_password().is_none()) {
            config.password(password);
        }
        if config.get_hosts().is_empty() {
            config.host(variable("PGHOST").as_deref().unwrap_or("localhost"));
        }
        config.user(user).dbname(database).ssl_mode(SslMode::Disable);
        let port = config.get_ports().first().copied().or_else(|| variable("PGPORT")?.parse().ok()).unwrap_or(5432);
        Ok(Self { host: config.get_hosts().first().cloned().ok_or("the URL names no host")?, port, config })
    }
}

impl std::fmt::Display for Upstream {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.host {
            Host::Tcp(name) => write!(f, "{name}:{}", self.port),
            Host::Unix(folder) => write!(f, "{}:{}", folder.display(), self.port),
        }
    }
}

impl Upstream {
    pub fn database(&self) -> &str {
        self.config.get_dbname().unwrap_or_default()
    }

    async fn open(&self) -> io::Result<Box<dyn Stream>> {
        let connect = async {
            Ok::<Box<dyn Stream>, _>(match &self.host {
                Host::Tcp(name) => {
                    let stream = TcpStream::connect((name.as_str(), self.port)).await?;
                    stream.set_nodelay(true)?;
                    Box::new(stream)
                }
                Host::Unix(folder) => {
                    Box::new(UnixStream::connect(folder.join(format!(".s.PGSQL.{}", self.port))).await?)
                }
            })
        };
        tokio::time::timeout(self.config.get_connect_timeout().copied().unwrap_or(CONNECT_TIMEOUT), connect).await?
    }

    /// A connection for the proxy's own work, on which names mean what they mean in policy files.
    pub async fn client(&self) -> Result<tokio_postgres::Client, String> {
        let failed = |cause: String| format!("cannot connect to the database at {self}: {cause}");
        let stream = self.open().await.map_err(|error| failed(error.to_string()))?;
        let login = tokio::time::timeout(CONNECT_TIMEOUT, self.config.connect_raw(stream, tokio_postgres::NoTls)).await;
        let login = login.map_err(|_| failed("it does not answer".into()))?;
        let (client, connection) = login.map_err(|error| failed(describe_error(&error)))?;
        tokio::spawn(connection);
        let settings = "SET search_path = public; SET standard_conforming_strings = on; SET application_name = 'xds'; \
                        SET lock_timeout = '2s'; SET statement_timeout = '60s'";
        client.batch_execute(settings).await.map_err(|error| failed(describe_error(&error)))?;
        Ok(client)
    }

    /// A connection for one client, with these settings as its defaults. The error is for that client.
    pub async fn connect(&self, settings: &[(String, Vec<u8>)]) -> Result<(Peer, Greeting), Report> {
        let attempt = async {
            let mut peer = Peer::new(self.open().await?);
            let own = [
                ("user", self.config.get_user()),
                ("database", self.config.get_dbname()),
                ("options", self.config.get_options()),
            ];
            let own = own.into_iter().filter_map(|(name, value)| Some((name, value?.as_bytes())));
            let pairs = own.chain(settings.iter().map(|(name, value)| (name.as_str(), value.as_slice())));
            let body: Vec<_> =
                pairs.flat_map(|(name, value)| [name.as_bytes(), &[0], value, &[0]].concat()).chain([0]).collect();
            startup::write(&mut peer.output, startup::VERSION_3_0, &body);
            Ok::<_, io::Error>(self.log_in(&mut peer).await?.map(|greeting| (peer, greeting)))
        };
        attempt.await.unwrap_or_else(|error| {
            tracing::warn!("cannot connect to the database at {self}: {error}");
            Err(Report::fatal(&Refusal::new("08006", format!("the proxy cannot connect to the database: {error}"))))
        })
    }

    async fn log_in(&self, peer: &mut Peer) -> io::Result<Result<Greeting, Report>> {
        let password = || {
            self.config
                .get_password()
                .ok_or_else(|| io::Error::other("it asks for a password, and neither the URL nor PGPASSWORD has one"))
        };
        let (mut greeting, mut scram, mut is_accepted) = (Greeting::default(), None, false);
        loop {
            let (tag, body) = peer.exchange(MAX_GREETING_BYTES).await?;
            let mut reader = Reader(&body);
            match tag {
                b'R' => match (reader.number()?, &mut scram) {
                    (authentication::OK, None) => is_accepted = true,
                    (authentication::PASSWORD, None) => put(&mut peer.output, b'p', &[password()?, &[0]]),
                    (authentication::MD5, None) => {
                        let user = self.config.get_user().unwrap_or_default().as_bytes();
                        put(
                            &mut peer.output,
                            b'p',
                            &[md5_hash(user, password()?, reader.number()?.to_be_bytes()).as_bytes(), &[0]],
                        );
                    }
                    (authentication::SASL, None) => {
                        let first = scram
                            .insert(sasl::ScramSha256::new(password()?, sasl::ChannelBinding::unsupported()))
                            .message();
                        put(
                            &mut peer.output,
                            b'p',
                            &[sasl::SCRAM_SHA_256.as_bytes(), &[0], &(first.len() as u32).to_be_bytes(), first],
                        );
                    }
                    (authentication::SASL_CONTINUE, Some(exchange)) => {
                        exchange.update(reader.0)?;
                        put(&mut peer.output, b'p', &[exchange.message()]);
                    }
                    (authentication::SASL_FINAL, Some(exchange)) => {
                        exchange.finish(reader.0)?;
                        scram = None;
                    }
                    _ => {
                        return Err(io::Error::other(
                            "it asks for a way to log in other than trust, password, MD5 or SCRAM",
                        ));
                    }
                },
                b'S' => greeting.parameters.push((reader.string()?.to_vec(), reader.string()?.to_vec())),
                b'K' => greeting.key = body,
                b'N' => {}
                b'Z' if is_accepted => return Ok(Ok(greeting)),
                // The client would take a failed login of the service account for its own.
                b'E' if Report::read(&body).get(Report::CODE).starts_with(b"28") => {
                    return Err(io::Error::other(String::from_utf8_lossy(Report::read(&body).get(Report::MESSAGE))));
                }
                b'E' => return Ok(Err(Report::read(&body))),
                _ => return Err(Malformed("unexpected message during login").into()),
            }
        }
    }

    /// Clients hold the database's own key, so any instance of the proxy can pass a request on.
    pub async fn cancel(&self, key: &[u8]) {
        let request = async {
            let mut peer = Peer::new(self.open().await?);
            startup::write(&mut peer.output, startup::CANCEL, key);
            peer.flush().await?;
            // The database closes the connection once it has acted, and the client waits for that.
            peer.read_more().await
        };
        drop(tokio::time::timeout(CONNECT_TIMEOUT, request).await);
    }
}

/// The error's cause, on one line.
pub fn describe_error(error: &tokio_postgres::Error) -> String {
    match (error.as_db_error(), std::error::Error::source(error)) {
        (Some(error), _) => error.message().into(),
        (None, Some(cause)) => format!("{error}: {cause}"),
        (None, None) => error.to_string(),
    }
}
