//! What a connection string asks of TLS.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio_rustls::rustls::client::{ResolvesClientCert, Resumption};
use tokio_rustls::rustls::sign::CertifiedKey;
use tokio_rustls::rustls::version::{TLS12, TLS13};
use tokio_rustls::rustls::{ClientConfig, SignatureScheme, SupportedProtocolVersion};

use super::conninfo::{Conninfo, in_home};
use crate::wire::Stream;
use crate::wire::renewed::Renewed;
use crate::wire::tls::{self, Revocations, Trust};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Encryption {
    Off,
    IfOffered,
    Required,
    /// Without asking first, as PostgreSQL accepts from version 17.
    Direct,
}

pub struct Tls {
    /// The ways to connect to an address. The next is tried if the database turns the login down.
    pub attempts: &'static [Encryption],
    /// As in libpq, a new connection has what the files hold now. A revocation list lasts for days only.
    config: Renewed<ClientConfig>,
    must_send_certificate: bool,
}

impl Tls {
    pub fn new(info: &Conninfo) -> Result<Self, String> {
        use Encryption::{Direct, IfOffered, Off, Required};
        let mode = mode(info)?;
        let is_direct = info.choice("sslnegotiation", &[("postgres", false), ("direct", true)])?;
        let certificate_modes = ["allow", "disable", "require"].map(|mode| (mode, mode));
        let certificate_mode = info.choice("sslcertmode", &certificate_modes)?;
        let must_send_certificate = certificate_mode == "require";
        let attempts: &[_] = match mode {
            "disable" | "allow" | "prefer" if is_direct => {
                return Err("`sslnegotiation=direct` needs `sslmode=require`".into());
            }
            "disable" if must_send_certificate => return Err("`sslcertmode=require` needs TLS".into()),
            "disable" => &[Off],
            "allow" if !must_send_certificate => &[Off, Required],
            "prefer" if !must_send_certificate => &[IfOffered, Off],
            _ if is_direct => &[Direct],
            _ => &[Required],
        };
        let files = if mode == "disable" { Files::default() } else { Files::new(info, mode, certificate_mode)? };
        let (versions, sends_name) = (versions(info)?, info.get("sslsni") != Some("0"));
        let config = Renewed::new(files.all(), move || {
            let own = files.own.as_ref().map(|[certificate, key]| tls::certified_key(certificate, key)).transpose()?;
            let mut config = tls::client_of_versions(files.trust()?, own, &versions)?;
            config.alpn_protocols = vec![tls::ALPN.into()];
            config.enable_sni = sends_name;
            // A resumed session would skip the checks of the certificate.
            config.resumption = Resumption::disabled();
            Ok(config)
        })?;
        Ok(Self { attempts, config, must_send_certificate })
    }

    /// Returns what [`tls::connect`] does.
    pub async fn shake_hands(&self, host: &str, stream: Box<dyn Stream>) -> io::Result<(Box<dyn Stream>, Vec<u8>)> {
        let mut config = ClientConfig::clone(&self.config.get());
        let watched = Arc::new(Watched { own: config.client_auth_cert_resolver, is_sent: AtomicBool::new(false) });
        config.client_auth_cert_resolver = watched.clone();
        let connected = tls::connect(&Arc::new(config), host, stream).await?;
        if self.must_send_certificate && !watched.is_sent.load(Ordering::Relaxed) {
            return Err(io::Error::other("`sslcertmode=require` is set, and it asks for no certificate of this kind"));
        }
        Ok(connected)
    }
}

fn mode(info: &Conninfo) -> Result<&'static str, String> {
    let modes = ["prefer", "disable", "allow", "require", "verify-ca", "verify-full"].map(|mode| (mode, mode));
    match (info.choice("sslmode", &modes)?, info.get("sslrootcert") == Some("system")) {
        (mode, false) | (mode @ "verify-full", true) => Ok(mode),
        _ if info.get("sslmode").is_none() => Ok("verify-full"),
        _ => Err("`sslrootcert=system` needs `sslmode=verify-full`".into()),
    }
}

fn versions(info: &Conninfo) -> Result<Vec<&'static SupportedProtocolVersion>, String> {
    let minor = |keyword: &str, default| {
        let names = ["TLSv1", "TLSv1.1", "TLSv1.2", "TLSv1.3"];
        let Some(value) = info.get(keyword) else { return Ok(default) };
        let minor = names.iter().position(|name| name.eq_ignore_ascii_case(value));
        minor.ok_or_else(|| format!("`{keyword}` must be one of {}", names.join(", ")))
    };
    let range = minor("ssl_min_protocol_version", 2)?..=minor("ssl_max_protocol_version", 3)?;
    let allowed = [(3, &TLS13), (2, &TLS12)].into_iter().filter(|(minor, _)| range.contains(minor));
    Some(Vec::from_iter(allowed.map(|(_, version)| version))).filter(|versions| !versions.is_empty()).ok_or_else(|| {
        "`ssl_max_protocol_version` must be at least TLSv1.2, and at least `ssl_min_protocol_version`".into()
    })
}

#[derive(Default)]
struct Files {
    roots: Roots,
    checks_name: bool,
    /// Files of revocation lists, and folders of them.
    lists: Vec<PathBuf>,
    /// Counts from when it appears.
    default_list: Option<PathBuf>,
    /// The certificate to log in with, and its key.
    own: Option<[PathBuf; 2]>,
}

#[derive(Default)]
enum Roots {
    #[default]
    None,
    System,
    File(PathBuf),
}

impl Files {
    fn new(info: &Conninfo, mode: &str, certificate_mode: &str) -> Result<Self, String> {
        let lists = Vec::from_iter(["sslcrl", "sslcrldir"].iter().filter_map(|name| info.get(name)).map(PathBuf::from));
        let roots = match info.file("sslrootcert", ".postgresql/root.crt") {
            _ if info.get("sslrootcert") == Some("system") => Roots::System,
            Some(file) => Roots::File(file),
            None if mode.starts_with("verify") => {
                return Err(format!("`sslmode={mode}` needs `sslrootcert`: a file of certificates, or `system`"));
            }
            None if !lists.is_empty() => return Err("`sslcrl` and `sslcrldir` need `sslrootcert`".into()),
            None => Roots::None,
        };
        let default_list = in_home(".postgresql/root.crl");
        let default_list = default_list.filter(|_| lists.is_empty() && matches!(roots, Roots::File(_)));
        let certificate = info.file("sslcert", ".postgresql/postgresql.crt").filter(|_| certificate_mode != "disable");
        let own = match (certificate, info.file("sslkey", ".postgresql/postgresql.key")) {
            (Some(certificate), Some(key)) => Some([certificate, key]),
            (Some(_), None) => return Err("`sslcert` needs `sslkey`".into()),
            (None, _) if certificate_mode == "require" => return Err("`sslcertmode=require` needs `sslcert`".into()),
            (None, _) => None,
        };
        Ok(Self { roots, checks_name: mode == "verify-full", lists, default_list, own })
    }

    fn all(&self) -> Vec<PathBuf> {
        let roots = if let Roots::File(file) = &self.roots { Some(file) } else { None };
        self.lists.iter().chain(roots).chain(&self.default_list).chain(self.own.iter().flatten()).cloned().collect()
    }

    fn trust(&self) -> Result<Trust, String> {
        let trust = match &self.roots {
            Roots::None => Trust::anyone(),
            Roots::System => Trust::system()?,
            Roots::File(file) => Trust::file(file, self.checks_name)?,
        };
        let lists = Vec::from_iter(self.lists.iter().chain(self.default_list.iter().filter(|file| file.exists())));
        Ok(if lists.is_empty() { trust } else { trust.unless_in(Revocations::read(&lists)?) })
    }
}

/// Notes whether one handshake has sent a certificate.
#[derive(Debug)]
struct Watched {
    own: Arc<dyn ResolvesClientCert>,
    is_sent: AtomicBool,
}

impl ResolvesClientCert for Watched {
    fn resolve(&self, issuers: &[&[u8]], schemes: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        let own = self.own.resolve(issuers, schemes)?;
        self.is_sent.store(own.key.choose_scheme(schemes).is_some(), Ordering::Relaxed);
        Some(own)
    }

    fn has_certs(&self) -> bool {
        self.own.has_certs()
    }
}
