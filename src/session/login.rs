//! From a new connection to a session.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use prometheus_client::metrics::gauge::Gauge;

use super::acting::Acting;
use super::audit::Trail;
use super::defaults::defaults;
use super::relay::Relay;
use super::settings::State;
use super::{Phase, Session, Shared, Snapshot, arrival};
use crate::auth::{Denial, Proof, Rejection, holds_token};
use crate::rewrite::{Refusal, token};
use crate::sql::Encoding;
use crate::wire::backend::{self, authentication};
use crate::wire::startup;
use crate::wire::{Greeting, Peer, Report, Stream};

/// A connection beyond the limit holds a place in which another could cancel a statement.
const UNADMITTED_TIME: Duration = Duration::from_secs(5);
/// A catalog that is slow to read holds up no login for longer.
const RECHECK_TIME: Duration = Duration::from_millis(500);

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

/// A client that has logged in, and its connection to the database.
struct Accepted {
    upstream: Peer,
    greeting: Greeting,
    state: State,
    trail: Option<Box<Trail>>,
}

/// Counts a session for as long as it lives. A shutdown waits for the count to reach zero.
struct Counted(Gauge);

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.dec();
    }
}

/// Serves one connection to its end. One that is not `admitted` can only cancel another's statement.
pub async fn serve(stream: Box<dyn Stream>, peer: SocketAddr, shared: Arc<Shared>, admitted: bool) {
    let (mut client, bell) = (Peer::new(stream), shared.snapshots.bell());
    let time = if admitted { shared.limits.login_time } else { shared.limits.login_time.min(UNADMITTED_TIME) };
    // On the heap, so that the task does not keep the room that logging in takes.
    let login = tokio::time::timeout(time, Box::pin(log_in(&mut client, peer, &shared, admitted))).await;
    match login.unwrap_or_else(|_| Err(Refusal::new("57014", "canceling authentication due to timeout").into())) {
        Ok(Accepted { upstream, greeting: Greeting { parameters, key }, state, trail }) => {
            shared.metrics.sessions.inc();
            let _counted = Counted(shared.metrics.sessions.clone());
            let (queue, names, relay) = (Default::default(), Default::default(), Relay::new(parameters));
            Session { shared, bell, client, upstream, key, queue, relay, state, names, trail }.run().await;
        }
        Err(Turned::Away(report)) => {
            report.write(b'E', &mut client.output);
            drop(tokio::time::timeout(time, client.flush()).await);
        }
        Err(Turned::Quietly) => {}
    }
}

async fn log_in(client: &mut Peer, peer: SocketAddr, shared: &Shared, admitted: bool) -> Result<Accepted, Turned> {
    let mut arrival = arrival::receive(client, peer, shared).await?.ok_or(Turned::Quietly)?;
    if shared.phase() != Phase::Serving {
        return Err(Refusal::new("57P03", "the proxy is shutting down").into());
    }
    if !admitted {
        shared.metrics.connections_refused.inc();
        return Err(Refusal::new("53300", "sorry, too many clients already")
            .hint("The proxy's --max-connections sets the limit.")
            .into());
    }
    if arrival.channel.tls.is_none() && !arrival.channel.is_local && !shared.entrance.allows_plaintext {
        let refusal = Refusal::new("28000", "connections from other machines need TLS");
        return Err(refusal.hint("Connect with sslmode=verify-full, or at least sslmode=require.").into());
    }
    let user = take(&mut arrival.parameters, "user");
    let user = user.ok_or_else(|| Refusal::new("28000", "no user name specified in startup packet"))?;
    let roster = shared.snapshots.current().roster.clone();
    shared.entrance.logins.decoys.settle(shared.upstream.system_identifier());
    let proof = match shared.entrance.logins.admit(client, &arrival.channel, &user, &roster).await? {
        Ok(proof) => proof,
        Err(denial) => {
            let refusal = rejected(shared, &user, arrival.address, denial);
            if let Some(trail) = Trail::new(shared, arrival.address, shortened(&user)) {
                trail.login(shared, None, Some(&refusal.code))?;
            }
            return Err(refusal.into());
        }
    };
    let (method, trail) = (Some(proof.method.name()), Trail::new(shared, arrival.address, &proof.user));
    let record = |code: Option<&str>| trail.as_ref().map_or(Ok(()), |trail| trail.login(shared, method, code));
    backend::authentication(&mut client.output, authentication::OK, &[]);
    let (upstream, greeting, state) = match start(shared, user, proof, arrival.parameters).await {
        Ok(started) => started,
        Err(turned) => {
            if let Turned::Away(report) = &turned {
                record(Some(&report.text(Report::CODE, Encoding::Utf8)))?;
            }
            return Err(turned);
        }
    };
    record(None)?;
    shared.metrics.logins.inc();
    greeting.parameters.iter().for_each(|(name, value)| backend::parameter_status(&mut client.output, name, value));
    backend::key_data(&mut client.output, &greeting.key);
    backend::ready(&mut client.output, b'I');
    Ok(Accepted { upstream, greeting, state, trail })
}

fn take(parameters: &mut Vec<(String, String)>, name: &str) -> Option<String> {
    parameters.extract_if(.., |(other, _)| other == name).last().map(|(_, value)| value)
}

/// For a log. A token that is sent as the name by mistake loses its signature.
fn shortened(user: &str) -> &str {
    user.get(..user.floor_char_boundary(63)).unwrap_or_default()
}

fn rejected(shared: &Shared, user: &str, client: SocketAddr, denial: Denial) -> Refusal {
    shared.metrics.login_failures.inc();
    let (reason, refusal) = match denial {
        Denial::PartialGroups(cause) => {
            let message = format!("the proxy cannot learn all the groups of user \"{user}\": {cause}");
            (cause, Refusal::new("28000", message).hint("A missing group could mean a missing policy."))
        }
        Denial::Rejected(Rejection::Wrong(reason)) => {
            (reason, Refusal::new("28P01", format!("password authentication failed for user \"{user}\"")))
        }
        Denial::Rejected(Rejection::Unavailable(cause)) => {
            shared.metrics.directory_failures.inc();
            let refusal = Refusal::new("57P03", "the proxy cannot reach the directory").hint("Try again later.");
            (format!("cannot ask the directory at {cause}"), refusal)
        }
        Denial::Rejected(Rejection::TooManyFailures) => {
            let refusal = Refusal::new("28000", "too many failed logins from this address");
            (refusal.message.clone(), refusal.hint("Try again in ten seconds."))
        }
    };
    tracing::info!(user = ?shortened(user), %client, ?reason, "a login failed");
    refusal
}

/// Checks what a client who has logged in asks for, and connects to the database.
async fn start(
    shared: &Shared,
    user: String,
    proof: Proof,
    mut parameters: Vec<(String, String)>,
) -> Result<(Peer, Greeting, State), Turned> {
    let [database, options, replication] =
        ["database", "options", "replication"].map(|name| take(&mut parameters, name));
    let mut acting = Acting::new(proof);
    let identity_in = |snapshot: &Snapshot, acting: &Acting| {
        let identity = acting.proof.identity(&snapshot.roster);
        identity.ok_or_else(|| Refusal::new("28000", "the user has just been removed or disabled"))
    };
    let mut snapshot = shared.snapshots.current();
    let mut identity = identity_in(&snapshot, &acting)?;
    identity.conflicts().for_each(|conflict| tracing::warn!("{conflict}"));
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
    let options = options.map_err(|word| {
        let word = if holds_token(&word) { "with the token" } else { &word };
        Refusal::unsupported(format!("the option {word} is not allowed"), "Use -c name=value.")
    })?;
    let mut asked: Vec<_> = options.into_iter().chain(parameters).collect();
    let given = asked.extract_if(.., |(name, _)| name.eq_ignore_ascii_case(token::TOKEN)).last();
    if let Some((_, token)) = given.filter(|(_, token)| !token.is_empty()) {
        acting.ticket = acting.vouchers.start_with(&token, shared)?;
    }
    let (settings, mut defaults) = match defaults(&snapshot, &identity, &mut acting, asked.clone()) {
        // The user to act for may just have signed up.
        Err(refusal) if crate::access::Denial::tells_of_unknown_user(&refusal.message) => {
            shared.snapshots.reassign().await;
            snapshot = shared.snapshots.current();
            identity = identity_in(&snapshot, &acting)?;
            defaults(&snapshot, &identity, &mut acting, asked)?
        }
        first => first?,
    };
    defaults.extend(shared.entrance.logins.tokens().map(|_| (token::TOKEN.into(), acting.ticket.clone().into())));

    // Whoever connects after a migration expects to meet its result, in a statement that is cached too.
    let recheck = async {
        if !shared.snapshots.is_resting() {
            drop(tokio::time::timeout(RECHECK_TIME, shared.snapshots.recheck()).await);
        }
    };
    let (connected, ()) = tokio::join!(shared.upstream.connect(&defaults), recheck);
    let (upstream, greeting) = connected.map_err(Turned::Away)?;
    let name = greeting
        .parameters
        .iter()
        .find(|(name, _)| name == b"client_encoding")
        .map(|(_, value)| String::from_utf8_lossy(value));
    let state = State::new(snapshot, acting, identity, settings, &name.unwrap_or_default())?;
    Ok((upstream, greeting, state))
}
