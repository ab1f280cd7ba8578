//! Credentials to a user.

mod attributes;
mod claims;
mod decoy;
mod directory;
mod scram;
mod signature;
mod throttle;
mod token;

use std::collections::BTreeSet;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;

pub use directory::{Directory, DirectoryOptions};
pub use scram::new_verifier;
pub(crate) use scram::random_password;
pub use token::{TokenOptions, Tokens};
pub(crate) use token::{Voucher, holds_token};

use self::attributes::Vouched;
use self::decoy::Decoys;
use self::throttle::Throttle;
use crate::access::{Identity, Roster};
use crate::policy::{Model, Verifier, group_key};
use crate::wire::backend::{self, authentication};
pub use crate::wire::renewed::Renewed;
use crate::wire::{Malformed, Peer, Reader, tls};

/// As in PostgreSQL. A token with many groups is long.
const MAX_PASSWORD_BYTES: usize = 65_535;

/// The ways to log in, besides the passwords in the policy files.
pub struct Logins {
    directory: Option<Directory>,
    tokens: Option<Tokens>,
    throttle: Throttle,
    pub(crate) decoys: Decoys,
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
    vouched: Vouched,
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

/// Why a client does not get in.
pub(crate) enum Denial {
    Rejected(Rejection),
    /// The password or token is right, so the client may be told this cause.
    PartialGroups(String),
}

impl From<Rejection> for Denial {
    fn from(rejection: Rejection) -> Self {
        Self::Rejected(rejection)
    }
}

fn wrong(reason: &str) -> Denial {
    Rejection::Wrong(reason.into()).into()
}

impl Proof {
    fn new(user: &str, method: Method, groups: impl IntoIterator<Item: AsRef<str>>) -> Self {
        let groups = groups.into_iter().map(|name| group_key(name.as_ref())).collect();
        Self { user: user.into(), method, groups, vouched: Vouched::Nothing }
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
        Self { directory, tokens, throttle: Throttle::default(), decoys: Decoys::default() }
    }

    pub(crate) fn tokens(&self) -> Option<&Tokens> {
        self.tokens.as_ref()
    }

    /// The exchange depends on the channel alone, so that it tells nothing of the user.
    pub async fn log_in(
        &self,
        client: &mut Peer,
        channel: &Channel,
        user: &str,
        roster: &Roster,
    ) -> io::Result<Result<Proof, Rejection>> {
        Ok(self.admit(client, channel, user, roster).await?.map_err(|denial| match denial {
            Denial::Rejected(rejection) => rejection,
            Denial::PartialGroups(cause) => Rejection::Wrong(cause),
        }))
    }

    /// Like [`Self::log_in`], but tells missing groups from a wrong password.
    pub(crate) async fn admit(
        &self,
        client: &mut Peer,
        channel: &Channel,
        user: &str,
        roster: &Roster,
    ) -> io::Result<Result<Proof, Denial>> {
        let declared = roster.model.users.get(user);
        let verifier = declared.and_then(|user| user.password.as_ref());
        // It is made for every user, so that the time that this takes tells nothing.
        let decoy = self.decoys.verifier(user, roster.model.users.values().filter_map(|user| user.password.as_ref()));
        let (known, has_password) = (verifier.cloned().unwrap_or(decoy), verifier.is_some());
        let is_private = channel.tls.is_some() || channel.is_local;
        let mut last_message = Vec::new();
        let verdict = if is_private && (self.directory.is_some() || self.tokens.is_some()) {
            let secret = ask_for_password(client).await?;
            match self.throttle.is_jammed(channel.address, user) {
                true => return Ok(Err(Rejection::TooManyFailures.into())),
                false => self.judge(user, &secret, known, has_password, &roster.model).await,
            }
        } else {
            match scram::exchange(client, known, channel.tls.as_deref()).await?.filter(|_| has_password) {
                Some(signature) => {
                    backend::authentication(&mut last_message, authentication::SASL_FINAL, signature.as_bytes());
                    Ok(Proof::new(user, Method::Password, [""; 0]))
                }
                None if has_password => Err(wrong("the password is wrong")),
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
            return Ok(Err(Rejection::TooManyFailures.into()));
        }
        Ok(verdict.inspect(|_| client.output.extend(last_message)))
    }

    /// `known` is a decoy unless the user has a password in the files.
    async fn judge(
        &self,
        user: &str,
        secret: &[u8],
        known: Verifier,
        has_password: bool,
        model: &Model,
    ) -> Result<Proof, Denial> {
        // To a directory, an empty password asks for an anonymous login, which succeeds.
        let secret = std::str::from_utf8(secret).ok().filter(|secret| !secret.is_empty());
        let secret = secret.ok_or_else(|| wrong("the password is empty, or not in UTF-8"))?;
        if scram::verify(secret, known).await && has_password {
            return Ok(Proof::new(user, Method::Password, [""; 0]));
        }
        let verdict = match (&self.tokens, &self.directory) {
            (Some(tokens), _) if token::looks_like_one(secret) => tokens.check(user, secret),
            // It is asked all the same, so that neither its delay nor its absence tells who is in the files.
            (_, Some(directory)) => directory.check(user, Some(secret).filter(|_| !has_password), model).await,
            _ => Err(wrong("the files have no password for this user")),
        };
        match verdict {
            Ok(_) | Err(Denial::Rejected(Rejection::Wrong(_)) | Denial::PartialGroups(_)) if has_password => {
                Err(wrong("the password is not the one in the files"))
            }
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
