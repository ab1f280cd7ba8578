//! From a new connection to a session.

use std::io;
use std::sync::Arc;

use super::relay::Relay;
use super::settings::State;
use super::{Session, Shared, Snapshot};
use crate::access::Identity;
use crate::auth;
use crate::rewrite::{Environment, Fills, Refusal, Setting, Settings, check_setting};
use crate::sql::Encoding;
use crate::wire::backend::{self, authentication};
use crate::wire::startup::{self, Packet};
use crate::wire::{Greeting, Peer, Report, Stream};

/// Settings by name, with their values in the server's encoding.
type Defaults = Vec<(String, Vec<u8>)>;

/// Why a connection does not become a session.
enum Turned {
    Away(Report),
    /// It has done what it came for, or has gone.
    Quietly,
}

impl From<Refusal> for Turned {
    fn from(refusal: Refusal) -> Self {
        Self::Away(Report::fatal(&refusal))
    }
}

impl From<io::Error> for Turned {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::InvalidData {
            Refusal::new("08P01", error.to_string()).into()
        } else {
            Self::Quietly
        }
    }
}

/// Serves one connection to its end. One that is not `admitted` can only cancel another's statement.
pub async fn serve(stream: Box<dyn Stream>, shared: Arc<Shared>, admitted: bool) {
    let (mut client, bell) = (Peer::new(stream), shared.snapshots.bell());
    // On the heap, so that the task does not keep the room that logging in takes.
    let login = tokio::time::timeout(shared.limits.login_time, Box::pin(log_in(&mut client, &shared, admitted))).await;
    match login.unwrap_or_else(|_| Err(Refusal::new("57014", "canceling authentication due to timeout").into())) {
        Ok((upstream, Greeting { parameters, key }, state)) => {
            let (queue, statements, relay) = (Default::default(), Default::default(), Relay::new(parameters));
            Session { shared, bell, client, upstream, key, queue, relay, state, statements }.run().await;
        }
        Err(Turned::Away(report)) => {
            report.write(b'E', &mut client.output);
            drop(tokio::time::timeout(shared.limits.login_time, client.flush()).await);
        }
        Err(Turned::Quietly) => {}
    }
}

async fn log_in(client: &mut Peer, shared: &Shared, admitted: bool) -> Result<(Peer, Greeting, State), Turned> {
    let mut parameters = startup_parameters(client, shared).await?;
    if !admitted {
        return Err(Refusal::new("53300", "sorry, too many clients already")
            .hint("The proxy's --max-connections sets the limit.")
            .into());
    }
    let mut take = |name: &str| parameters.extract_if(.., |(other, _)| other == name).last().map(|(_, value)| value);
    let user = take("user").ok_or_else(|| Refusal::new("28000", "no user name specified in startup packet"))?;
    let (database, options, replication) = (take("database"), take("options"), take("replication"));

    let snapshot = shared.snapshots.current();
    let verifier =
        snapshot.rules.model.users.get(&user).filter(|user| user.enabled).and_then(|user| user.password.as_ref());
    let is_proven = auth::log_in(client, &user, verifier).await?;
    let Some(identity) = snapshot.roster.identity(&user).filter(|_| is_proven) else {
        tracing::info!(?user, "a login failed");
        return Err(Refusal::new("28P01", format!("password authentication failed for user \"{user}\"")).into());
    };
    backend::authentication(&mut client.output, authentication::OK, &[]);

    let (database, served) = (database.filter(|name| !name.is_empty()).unwrap_or(user), shared.upstream.database());
    if database != served {
        let refusal = Refusal::new("3D000", format!("database \"{database}\" is not served here"));
        return Err(refusal.hint(format!("This proxy serves the database \"{served}\".")).into());
    }
    if replication.is_some_and(|value| !["0", "off", "false", "no"].contains(&value.to_lowercase().as_str())) {
        return Err(Refusal::unsupported(
            "replication connections are not allowed",
            "Connect to the database directly.",
        )
        .into());
    }
    let options = startup::split_options(&options.unwrap_or_default());
    let options = options
        .map_err(|word| Refusal::unsupported(format!("the option {word} is not allowed"), "Use -c name=value."))?;
    let (settings, defaults) = defaults(&snapshot, &identity, options.into_iter().chain(parameters).collect())?;

    let (upstream, greeting) = shared.upstream.connect(&defaults).await.map_err(Turned::Away)?;
    let name = greeting
        .parameters
        .iter()
        .find(|(name, _)| name == b"client_encoding")
        .map(|(_, value)| String::from_utf8_lossy(value));
    let state = State::new(snapshot, identity, settings, &name.unwrap_or_default())?;
    greeting.parameters.iter().for_each(|(name, value)| backend::parameter_status(&mut client.output, name, value));
    backend::key_data(&mut client.output, &greeting.key);
    backend::ready(&mut client.output, b'I');
    Ok((upstream, greeting, state))
}

async fn startup_parameters(client: &mut Peer, shared: &Shared) -> Result<Vec<(String, String)>, Turned> {
    // A client may ask for each kind of encryption once.
    for _ in 0..3 {
        match Packet::read(client).await? {
            Packet::Tls | Packet::Gss => {
                client.output.push(b'N');
                client.flush().await?;
            }
            Packet::Cancel(key) => {
                shared.upstream.cancel(&key).await;
                break;
            }
            Packet::Startup { version, mut parameters } => {
                let extensions: Vec<_> = parameters.extract_if(.., |(name, _)| name.starts_with("_pq_.")).collect();
                if version > startup::VERSION_3_2 || !extensions.is_empty() {
                    let names: Vec<_> = extensions.iter().map(|(name, _)| name.as_str()).collect();
                    backend::negotiate_protocol(&mut client.output, version.min(startup::VERSION_3_2), &names);
                }
                return Ok(parameters);
            }
        }
    }
    Err(Turned::Quietly)
}

/// Checks the settings that the client asks for. Returns the values that the connection starts with, and that RESET
/// goes back to.
fn defaults(
    snapshot: &Snapshot,
    login: &Identity,
    mut asked: Vec<(String, String)>,
) -> Result<(Settings, Defaults), Refusal> {
    let mut settings = Settings { context: login.context.clone(), ..Settings::new(&login.user) };
    let environment = |settings: &Settings| {
        Environment::new(
            snapshot.generation,
            &snapshot.rules,
            &snapshot.roster,
            login.clone(),
            settings,
            Fills::default(),
        )
    };
    // These two decide who may set the others.
    asked.sort_by_key(|(name, _)| ![Setting::SysadminMode, Setting::UserId].map(Some).contains(&Setting::named(name)));
    let mut current = environment(&settings);
    for (name, value) in &asked {
        check_setting(&current, name, Some(value))?;
        if let Some(setting) = Setting::named(name) {
            settings.set(setting, value);
            current = environment(&settings);
        }
    }
    current.fault.map_or(Ok(()), Err)?;

    let switch = |on| if on { "on" } else { "off" };
    let own = [
        ("standard_conforming_strings", "on"),
        (Setting::UserId.name(), &settings.user_id),
        (Setting::Context.name(), &settings.context),
        (Setting::GenerateOnly.name(), switch(settings.generate_only)),
        (Setting::SysadminMode.name(), switch(settings.sysadmin_mode)),
    ];
    // The database does not convert the startup packet.
    let encoding = Encoding::named("SQL_ASCII", &snapshot.rules.catalog.server.encoding).unwrap_or(Encoding::Utf8);
    let all = asked.iter().map(|(name, value)| (name.as_str(), value.as_str())).chain(own);
    let defaults = all.map(|(name, value)| (name.into(), encoding.encode_lossily(value).into_owned())).collect();
    Ok((settings, defaults))
}
