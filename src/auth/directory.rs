//! Active Directory, or any LDAP server: finds the user, logs in as them, and finds their groups.

use std::io;
use std::os::unix::net::UnixStream as StdUnixStream;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use ldap3::exop::Exop;
use ldap3::{Ldap, LdapConnAsync, LdapConnSettings, Scope, SearchEntry, StdStream, ldap_escape};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::rustls::ClientConfig;
use url::Url;

use super::{Method, Proof, Rejection, wrong};
use crate::wire::Stream;
use crate::wire::tls::{self, Trust};

/// For each server, from its first packet to its last answer.
const TIMEOUT: Duration = Duration::from_secs(5);
const START_TLS: &str = "1.3.6.1.4.1.1466.20037";
/// The result codes `busy` and `unavailable`, which say nothing of the password.
const NO_VERDICT: [u32; 2] = [51, 52];

pub struct DirectoryOptions {
    pub urls: Vec<String>,
    pub roots: Option<PathBuf>,
    pub base: String,
    /// The name and password with which to search.
    pub account: Option<(String, String)>,
    pub user_attribute: String,
    /// With `{dn}` and `{user}` in it.
    pub group_filter: String,
}

pub struct Directory {
    options: DirectoryOptions,
    servers: Vec<Server>,
}

struct Server {
    host: String,
    port: u16,
    tls: Option<Arc<ClientConfig>>,
    starts_in_clear: bool,
}

type Verdict = Result<Proof, Rejection>;

impl Directory {
    pub fn new(options: DirectoryOptions) -> Result<Self, String> {
        let servers = options.urls.iter().map(|url| Server::new(url, &options)).collect::<Result<_, _>>()?;
        if ldap3::parse_filter(format!("({}=x)", options.user_attribute)).is_err() {
            return Err("--ldap-user-attribute is not the name of an attribute".into());
        }
        // A filter that does not depend on the user would put everybody in its groups.
        let filter = fill(&options.group_filter, "x", "x");
        if filter == options.group_filter || ldap3::parse_filter(&filter).is_err() {
            return Err("--ldap-group-filter must be an LDAP filter with {dn} or {user} in it".into());
        }
        Ok(Self { options, servers })
    }

    /// Without a password, the user is only looked for.
    pub(super) async fn check(&self, user: &str, password: Option<&str>) -> Verdict {
        let mut causes = Vec::new();
        for server in &self.servers {
            let attempt = async {
                let mut stream = server.connect().await?;
                let (mut ldap, carrier) = converse(&mut stream).await?;
                tokio::select! {
                    verdict = self.ask(&mut ldap, user, password) => verdict,
                    error = carrier => Err(error),
                }
            };
            match tokio::time::timeout(TIMEOUT, attempt).await {
                Ok(Ok(verdict)) => return verdict,
                Ok(Err(error)) => causes.push(format!("{}:{}: {error}", server.host, server.port)),
                Err(_) => causes.push(format!("{}:{}: it does not answer", server.host, server.port)),
            }
        }
        Err(Rejection::Unavailable(causes.join("; ")))
    }

    async fn ask(&self, ldap: &mut Ldap, user: &str, password: Option<&str>) -> io::Result<Verdict> {
        let attribute = &self.options.user_attribute;
        self.bind_account(ldap).await?;
        let found = self.search(ldap, &format!("({attribute}={})", ldap_escape(user)), attribute).await?;
        let Ok([entry]) = <[_; 1]>::try_from(found) else {
            return Ok(Err(wrong("the directory has no such user, or several")));
        };
        // The directory matches loosely, and the user's id must have one spelling: its own.
        let names: Vec<_> = entry.attrs.into_values().flatten().collect();
        let ([name], Some(password)) = (names.as_slice(), password) else {
            return Ok(Err(wrong("the user's entry in the directory does not have exactly one name")));
        };
        if name.to_lowercase() != user.to_lowercase() {
            return Ok(Err(wrong("the directory spells this user in another way")));
        }
        match ldap.simple_bind(&entry.dn, password).await?.rc {
            0 => {}
            code if NO_VERDICT.contains(&code) => return Err(io::Error::other("it is busy")),
            code => return Ok(Err(wrong(&format!("the directory refused the password with result code {code}")))),
        }
        self.bind_account(ldap).await?;
        // `1.1` asks for no attribute.
        let groups = self.search(ldap, &fill(&self.options.group_filter, &entry.dn, name), "1.1").await?;
        Ok(Ok(Proof::new(name, Method::Directory, groups.iter().map(|group| &group.dn))))
    }

    async fn bind_account(&self, ldap: &mut Ldap) -> io::Result<()> {
        let Some((name, password)) = &self.options.account else { return Ok(()) };
        let result = ldap.simple_bind(name, password).await?.success();
        result.map(drop).map_err(|error| io::Error::other(format!("it refused --ldap-bind-dn: {error}")))
    }

    /// A result that was cut short is an error: a missing group can be a missing policy.
    async fn search(&self, ldap: &mut Ldap, filter: &str, attribute: &str) -> io::Result<Vec<SearchEntry>> {
        let (entries, _) = ldap.search(&self.options.base, Scope::Subtree, filter, [attribute]).await?.success()?;
        Ok(entries.into_iter().map(SearchEntry::construct).collect())
    }
}

/// In one pass, so that a name cannot bring a placeholder of its own.
fn fill(filter: &str, dn: &str, user: &str) -> String {
    let parts: Vec<_> = filter.split("{dn}").map(|part| part.replace("{user}", &ldap_escape(user))).collect();
    parts.join(&ldap_escape(dn))
}

impl Server {
    fn new(url: &str, options: &DirectoryOptions) -> Result<Self, String> {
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

    async fn connect(&self) -> io::Result<Box<dyn Stream>> {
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
async fn converse(stream: &mut Box<dyn Stream>) -> io::Result<(Ldap, impl Future<Output = io::Error>)> {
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
