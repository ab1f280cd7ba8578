//! Credentials to a user.

mod directory;
mod renewed;
mod scram;
mod signature;
mod throttle;
mod token;

use std::collections::BTreeSet;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;

pub use directory::{Directory, DirectoryOptions};
pub use renewed::Renewed;
pub use scram::new_verifier;
pub(crate) use scram::random_password;
pub use token::{TokenOptions, Tokens};

use self::throttle::Throttle;
use crate::access::{Identity, Roster};
use crate::policy::{Verifier, group_key};
use crate::wire::backend::{self, authentication};
use crate::wire::{Malformed, Peer, Reader, tls};

/// As in PostgreSQL. A token with many groups is long.
const MAX_PASSWORD_BYTES: usize = 65_535;

/// The ways to log in, besides the passwords in the policy files.
pub struct Logins {
    directory: Option<Directory>,
    tokens: Option<Tokens>,
    throttle: Throttle,
}

/// The connection over which a client logs in.
pub struct Channel {
    pub address: IpAddr,
    pub tls: Option<Arc<tls::Server>>,
    /// All of its way lies inside this machine.
    pub is_local: bool,
}

/// Who a client has shown itself to be.
pub struct Proof {
    pub user: String,
    pub method: Method,
    groups: BTreeSet<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Method {
    Password,
    Directory,
    Token,
}

pub enum Rejection {
    /// With a reason for the log alone: to the client, every one looks like a wrong password.
    Wrong(String),
    /// The directory cannot be asked.
    Unavailable(String),
    TooManyFailures,
}

fn wrong(reason: &str) -> Rejection {
    Rejection::Wrong(reason.into())
}

impl Proof {
    fn new(user: &str, method: Method, groups: impl IntoIterator<Item: AsRef<str>>) -> Self {
        Self { user: user.into(), method, groups: groups.into_iter().map(|name| group_key(name.as_ref())).collect() }
    }

    /// Who that is under `roster`, unless they may no longer be logged in.
    pub fn identity(&self, roster: &Roster) -> Option<Identity> {
        match self.method {
            Method::Password => roster.identity(&self.user).filter(|_| roster.model.users.contains_key(&self.user)),
            Method::Directory | Method::Token => roster.member(&self.user, &self.groups),
        }
    }
}

impl Method {
    pub fn name(self) -> &'static str {
        match self {
            Self::Password => "password",
            Self::Directory => "directory",
            Self::Token => "token",
        }
    }
}

impl Logins {
    pub fn new(directory: Option<Directory>, tokens: Option<Tokens>) -> Self {
        Self { directory, tokens, throttle: Throttle::default() }
    }

    /// The exchange depends on the channel alone, so that it tells nothing of the user.
    pub async fn log_in(
        &self,
        client: &mut Peer,
        channel: &Channel,
        user: &str,
        roster: &Roster,
    ) -> io::Result<Result<Proof, Rejection>> {
        let declared = roster.model.users.get(user);
        let verifier = declared.and_then(|user| user.password.as_ref());
        let is_private = channel.tls.is_some() || channel.is_local;
        let mut last_message = Vec::new();
        let verdict = if is_private && (self.directory.is_some() || self.tokens.is_some()) {
            let secret = ask_for_password(client).await?;
            match self.throttle.is_jammed(channel.address, user) {
                true => return Ok(Err(Rejection::TooManyFailures)),
                false => self.judge(user, &secret, verifier).await,
            }
        } else {
            match scram::exchange(client, user, verifier, channel.tls.as_deref()).await? {
                Some(signature) => {
                    backend::authentication(&mut last_message, authentication::SASL_FINAL, signature.as_bytes());
                    Ok(Proof::new(user, Method::Password, [""; 0]))
                }
                None if verifier.is_some() => Err(wrong("the password is wrong")),
                None if is_private => Err(wrong("the files have no password for this user")),
                None => Err(wrong("the files have no password for this user, and other logins need TLS")),
            }
        };
        let verdict = verdict.and_then(|proof| match proof.identity(roster) {
            Some(_) => Ok(proof),
            None => Err(wrong(
                "the user is disabled, has no role, or is in the files with a password or in another letter case",
            )),
        });
        if !self.throttle.take_turn(channel.address, user, verdict.is_ok()).await {
            return Ok(Err(Rejection::TooManyFailures));
        }
        Ok(verdict.inspect(|_| client.output.extend(last_message)))
    }

    async fn judge(&self, user: &str, secret: &[u8], verifier: Option<&Verifier>) -> Result<Proof, Rejection> {
        // To a directory, an empty password asks for an anonymous login, which succeeds.
        let secret = std::str::from_utf8(secret).ok().filter(|secret| !secret.is_empty());
        let secret = secret.ok_or_else(|| wrong("the password is empty, or not in UTF-8"))?;
        if scram::verify(user, secret, verifier).await {
            return Ok(Proof::new(user, Method::Password, [""; 0]));
        }
        let is_local = verifier.is_some();
        let verdict = match (&self.tokens, &self.directory) {
            (Some(tokens), _) if token::looks_like_one(secret) => tokens.check(user, secret),
            // It is asked all the same, so that neither its delay nor its absence tells who is in the files.
            (_, Some(directory)) => directory.check(user, Some(secret).filter(|_| !is_local)).await,
            _ => Err(wrong("the files have no password for this user")),
        };
        match verdict {
            Ok(_) | Err(Rejection::Wrong(_)) if is_local => Err(wrong("the password is not the one in the files")),
            verdict => verdict,
        }
    }
}

async fn ask_for_password(client: &mut Peer) -> io::Result<Vec<u8>> {
    backend::authentication(&mut client.output, authentication::PASSWORD, &[]);
    match client.exchange(MAX_PASSWORD_BYTES).await? {
        (b'p', body) => Ok(Reader(&body).string()?.to_vec()),
        _ => Err(Malformed("expected password response").into()),
    }
}
