//! The service account's login on a connection that is open.

use std::io;

use postgres_protocol::authentication::md5_hash;
use postgres_protocol::authentication::sasl::{ChannelBinding, SCRAM_SHA_256, SCRAM_SHA_256_PLUS, ScramSha256};

use super::config::{Binding, Config, Host};
use crate::wire::backend::authentication;
use crate::wire::{Malformed, Peer, Reader, Report, put, startup};

const MAX_GREETING_BYTES: usize = 1 << 20;

/// What the database says once it has accepted a login.
#[derive(Default)]
pub struct Greeting {
    pub parameters: Vec<(Vec<u8>, Vec<u8>)>,
    /// The process id and secret that cancel its statements.
    pub key: Vec<u8>,
}

impl Greeting {
    pub(super) fn is_on(&self, name: &str) -> bool {
        self.parameters.iter().any(|(own, value)| own == name.as_bytes() && value == b"on")
    }
}

/// The settings that a connection starts with.
#[derive(Clone, Copy)]
pub(super) struct Defaults<'a> {
    pub(super) settings: &'a [(String, Vec<u8>)],
    /// Some endpoints, such as Neon's, pass on only the parameters that libpq sends, and `options` is one of those.
    pub(super) in_options: bool,
}

impl Defaults<'_> {
    /// The body of the startup packet.
    fn packet(self, config: &Config) -> Vec<u8> {
        let mut parameters = vec![("user", config.user.as_bytes()), ("database", config.database.as_bytes())];
        let mut options = Vec::from_iter(config.options.clone().map(String::into_bytes));
        for (name, value) in self.settings {
            let is_libpqs = ["application_name", "client_encoding"].contains(&name.as_str());
            match startup::as_option(name, value).filter(|_| self.in_options && !is_libpqs) {
                Some(option) => options.push(option),
                None => parameters.push((name, value)),
            }
        }
        let options = options.join(&b' ');
        parameters.extend(Some(("options", options.as_slice())).filter(|_| !options.is_empty()));
        parameters.iter().flat_map(|(name, value)| [name.as_bytes(), &[0], value, &[0]].concat()).chain([0]).collect()
    }
}

/// `end_point` is what [`crate::wire::tls::connect`] gives, under TLS. The inner error is the database's own.
pub(super) async fn log_in(
    peer: &mut Peer,
    config: &Config,
    host: &Host,
    end_point: Option<Vec<u8>>,
    defaults: Defaults<'_>,
) -> io::Result<Result<Greeting, Report>> {
    startup::write(&mut peer.output, startup::VERSION_3_0, &defaults.packet(config));

    let password = || host.password.read().map(String::into_bytes);
    if config.channel_binding == Binding::Require && end_point.as_ref().is_some_and(Vec::is_empty) {
        return Err(io::Error::other(
            "`channel_binding=require` needs a certificate that is signed with RSA or ECDSA, and SHA-256, SHA-384 or \
             SHA-512",
        ));
    }
    let end_point = end_point.filter(|hash| !hash.is_empty() && config.channel_binding != Binding::Disable);
    let (mut greeting, mut scram, mut is_bound, mut is_accepted) = (Greeting::default(), None, false, false);
    loop {
        let (tag, body) = peer.exchange(MAX_GREETING_BYTES).await?;
        let mut reader = Reader(&body);
        match tag {
            b'R' => {
                let code = reader.number()?;
                let mut mechanisms = reader.0.split(|&byte| byte == 0).filter(|_| code == authentication::SASL);
                is_bound |= end_point.is_some() && mechanisms.any(|name| name == SCRAM_SHA_256_PLUS.as_bytes());
                if config.channel_binding == Binding::Require && !is_bound {
                    return Err(io::Error::other("`channel_binding=require` needs SCRAM over TLS"));
                }
                let out = &mut peer.output;
                match (code, &mut scram) {
                    (authentication::OK, None) => is_accepted = true,
                    (authentication::PASSWORD, None) if !is_bound => put(out, b'p', &[&password()?, &[0]]),
                    (authentication::MD5, None) if !is_bound => {
                        let hash = md5_hash(config.user.as_bytes(), &password()?, reader.number()?.to_be_bytes());
                        put(out, b'p', &[hash.as_bytes(), &[0]]);
                    }
                    (authentication::SASL, None) => {
                        let (mechanism, binding) = match end_point.clone() {
                            Some(hash) if is_bound => (SCRAM_SHA_256_PLUS, ChannelBinding::tls_server_end_point(hash)),
                            Some(_) => (SCRAM_SHA_256, ChannelBinding::unrequested()),
                            None => (SCRAM_SHA_256, ChannelBinding::unsupported()),
                        };
                        let first = scram.insert(ScramSha256::new(&password()?, binding)).message();
                        put(out, b'p', &[mechanism.as_bytes(), &[0], &(first.len() as u32).to_be_bytes(), first]);
                    }
                    (authentication::SASL_CONTINUE, Some(exchange)) => {
                        exchange.update(reader.0)?;
                        put(out, b'p', &[exchange.message()]);
                    }
                    (authentication::SASL_FINAL, Some(exchange)) => {
                        exchange.finish(reader.0)?;
                        scram = None;
                    }
                    _ => return Err(io::Error::other("it asks for a way to log in that the proxy does not have")),
                }
            }
            b'S' => greeting.parameters.push((reader.string()?.to_vec(), reader.string()?.to_vec())),
            b'K' => greeting.key = body,
            b'N' => {}
            b'Z' if is_accepted => return Ok(Ok(greeting)),
            b'E' => return Ok(Err(Report::read(&body))),
            _ => return Err(Malformed("unexpected message during login").into()),
        }
    }
}
