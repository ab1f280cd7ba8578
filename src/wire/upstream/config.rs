//! What a connection string asks for.

use std::fmt;
use std::net::IpAddr;
use std::path::Path;
use std::sync::Mutex;
use std::time::Duration;

use socket2::TcpKeepalive;

use super::conninfo::{Conninfo, Password};
use super::encryption::Tls;

const CONNECT_TIMEOUT: u32 = 10;
/// Where Debian's and PostgreSQL's own builds put their sockets.
const SOCKET_FOLDERS: [&str; 2] = ["/var/run/postgresql", "/tmp"];

pub struct Config {
    pub hosts: Vec<Host>,
    pub user: String,
    pub database: String,
    pub options: Option<String>,
    pub target: Target,
    pub shuffles_hosts: bool,
    /// For each address, from its first packet to the end of the login.
    pub connect_timeout: Duration,
    pub keepalive: Option<TcpKeepalive>,
    pub user_timeout: Option<Duration>,
    pub tls: Tls,
    pub channel_binding: Binding,
}

pub struct Host {
    /// A name, an address, or the folder of a socket.
    pub name: String,
    pub address: Option<IpAddr>,
    pub port: u16,
    pub password: Password,
    /// Why the last connection went without TLS, if it was tried first.
    pub fallback: Mutex<Option<String>>,
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.name, self.port)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Binding {
    Prefer,
    Disable,
    Require,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Target {
    Any,
    ReadWrite,
    ReadOnly,
    Primary,
    Standby,
    PreferStandby,
}

impl Config {
    pub fn new(info: &Conninfo) -> Result<Self, String> {
        let user = info.get("user").map(Into::into).or_else(|| std::env::var("USER").ok());
        let user: String = user.ok_or("it names no user")?;
        let database = info.get("dbname").unwrap_or(&user).to_owned();
        let seconds = |keyword, default| {
            let value = info.number(keyword)?.filter(|&value| value > 0).unwrap_or(default);
            Ok::<_, String>(Duration::from_secs(value.into()))
        };
        let keepalive = TcpKeepalive::new()
            .with_time(seconds("keepalives_idle", 30)?)
            .with_interval(seconds("keepalives_interval", 10)?)
            .with_retries(info.number("keepalives_count")?.filter(|&count| count > 0).unwrap_or(3));
        info.choice("gssencmode", &[("prefer", ()), ("disable", ())])?;
        // The proxy speaks version 3.0 to the database, which no maximum rules out.
        info.choice("max_protocol_version", &[("3.0", ()), ("3.2", ()), ("latest", ())])?;
        info.choice("min_protocol_version", &[("3.0", ())])?;
        let tls = Tls::new(info)?;
        let targets = [
            ("any", Target::Any),
            ("read-write", Target::ReadWrite),
            ("read-only", Target::ReadOnly),
            ("primary", Target::Primary),
            ("standby", Target::Standby),
            ("prefer-standby", Target::PreferStandby),
        ];
        let bindings = [("prefer", Binding::Prefer), ("disable", Binding::Disable), ("require", Binding::Require)];
        Ok(Self {
            hosts: hosts(info, &database, &user)?,
            options: info.get("options").map(Into::into),
            target: info.choice("target_session_attrs", &targets)?,
            shuffles_hosts: info.choice("load_balance_hosts", &[("disable", false), ("random", true)])?,
            connect_timeout: seconds("connect_timeout", CONNECT_TIMEOUT)?,
            keepalive: Some(keepalive).filter(|_| info.get("keepalives") != Some("0")),
            user_timeout: info.number("tcp_user_timeout")?.map(|time| Duration::from_millis(time.into())),
            channel_binding: info.choice("channel_binding", &bindings)?,
            tls,
            user,
            database,
        })
    }
}

fn hosts(info: &Conninfo, database: &str, user: &str) -> Result<Vec<Host>, String> {
    let (names, addresses, ports) = (info.list("host"), info.list("hostaddr"), info.list("port"));
    let count = names.len().max(addresses.len()).max(1);
    if ![names.len(), addresses.len()].iter().all(|own| [0, count].contains(own)) {
        return Err("`host` and `hostaddr` must be lists of the same length".into());
    }
    if ![0, 1, count].contains(&ports.len()) {
        return Err("there must be one port, or one for each host".into());
    }
    let host = |index: usize| {
        let [name, address, port] = [names.get(index), addresses.get(index), ports.get(index).or(ports.first())]
            .map(|text| text.copied().filter(|text| !text.is_empty()));
        let port: u16 = port.map_or(Ok(5432), str::parse).map_err(|_| "a port must be a number up to 65535")?;
        let socket = || SOCKET_FOLDERS.into_iter().find(|folder| Path::new(&socket_path(folder, port)).exists());
        let name = name.or(address).or_else(socket).unwrap_or("localhost");
        let listed = if SOCKET_FOLDERS.contains(&name) { "localhost" } else { name };
        Ok(Host {
            password: info.password([listed, &port.to_string(), database, user]),
            address: address.map(str::parse).transpose().map_err(|_| "`hostaddr` must be an IP address")?,
            fallback: Mutex::default(),
            name: name.into(),
            port,
        })
    };
    (0..count).map(host).collect()
}

pub fn socket_path(folder: &str, port: u16) -> String {
    format!("{folder}/.s.PGSQL.{port}")
}
