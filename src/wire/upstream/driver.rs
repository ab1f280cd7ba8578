//! The proxy's own connections, which a driver takes over once they have logged in.

use std::time::Duration;

use tokio_postgres::SimpleQueryMessage;

use super::{Failure, Upstream};
use crate::wire::Peer;
use crate::wire::backend::{self, authentication};
use crate::wire::startup::Packet;

/// The proxy's own connections give up this soon on a host that has vanished, and go to the next.
const OWN_USER_TIMEOUT: Duration = Duration::from_secs(20);
/// A client's user and context are start-up settings of its connection. This one shows whether such settings arrive.
const CANARY: &str = "xds.canary";
const POOLED: &str = "the upstream does not keep start-up settings, so it is a pooler; connect to PostgreSQL directly";

impl Upstream {
    /// A connection for the proxy's own work, on which names mean what they mean in policy files.
    pub async fn client(&self) -> Result<tokio_postgres::Client, String> {
        let settings = [("client_encoding", "UTF8"), ("application_name", "xds"), (CANARY, "kept")];
        let settings = settings.map(|(name, value)| (name.into(), value.into()));
        let connected = self.first_suitable(&settings, self.0.user_timeout.or(Some(OWN_USER_TIMEOUT))).await;
        let (peer, _) = connected.map_err(|Failure { cause, .. }| match cause.contains(CANARY) {
            true => POOLED.into(),
            false => format!("cannot connect to the database at {cause}"),
        })?;
        let (near, far) = tokio::io::duplex(64 << 10);
        tokio::spawn(hand_over(peer, Peer::new(Box::new(far))));
        let failed = |error| format!("cannot connect to the database: {}", describe_error(&error));
        let mut config = tokio_postgres::Config::new();
        let (client, connection) =
            config.user(&self.0.user).connect_raw(near, tokio_postgres::NoTls).await.map_err(failed)?;
        tokio::spawn(connection);
        let settings = "SET search_path = public; SET standard_conforming_strings = on; \
                        SET lock_timeout = '2s'; SET statement_timeout = '60s'";
        let answers =
            client.simple_query(&format!("{settings}; RESET {CANARY}; SHOW {CANARY}")).await.map_err(failed)?;
        let is_kept = |answer: &_| matches!(answer, SimpleQueryMessage::Row(row) if row.get(0) == Some("kept"));
        if answers.iter().any(is_kept) { Ok(client) } else { Err(POOLED.into()) }
    }
}

/// Lets a driver use a connection that has logged in already, so that there is one way to reach the database.
async fn hand_over(database: Peer, mut driver: Peer) -> Option<()> {
    Packet::read(&mut driver).await.ok()?;
    backend::authentication(&mut driver.output, authentication::OK, &[]);
    backend::ready(&mut driver.output, b'I');
    driver.flush().await.ok()?;
    tokio::io::copy_bidirectional(&mut driver.into_stream()?, &mut database.into_stream()?).await.ok().map(drop)
}

/// The error's cause, on one line.
pub fn describe_error(error: &tokio_postgres::Error) -> String {
    match (error.as_db_error(), std::error::Error::source(error)) {
        (Some(error), _) => error.message().into(),
        (None, Some(cause)) => format!("{error}: {cause}"),
        (None, None) => error.to_string(),
    }
}
