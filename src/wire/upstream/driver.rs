//! The proxy's own connections, which a driver takes over once they have logged in.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio_postgres::{Client, SimpleQueryMessage};

use super::login::Defaults;
use super::{Failure, Upstream};
use crate::wire::Peer;
use crate::wire::backend::{self, authentication};
use crate::wire::startup::Packet;

/// The proxy's own connections give up this soon on a host that has vanished, and go to the next.
const OWN_USER_TIMEOUT: Duration = Duration::from_secs(20);
/// A client's user and context are start-up settings of its connection. This one shows whether such settings arrive.
const CANARY: &str = "xds.canary";
const PGBOUNCER_REFUSES: &str = "unsupported startup parameter";
const POOLED: &str = "the upstream does not keep start-up settings, so it is a pooler; connect to PostgreSQL directly";

/// What these connections have found out about the database.
#[derive(Default)]
pub(super) struct Learned {
    needs_options: AtomicBool,
    /// `None` inside, if the service account may not read it.
    system_identifier: OnceLock<Option<String>>,
}

impl Learned {
    /// Whether start-up settings arrive only inside `options`.
    pub(super) fn needs_options(&self) -> bool {
        self.needs_options.load(Ordering::Relaxed)
    }
}

impl Upstream {
    /// A connection for the proxy's own work, on which names mean what they mean in policy files.
    pub async fn client(&self) -> Result<Client, String> {
        let last = self.1.needs_options();
        for in_options in [last, !last] {
            if let Some(client) = self.client_with_canary(in_options).await? {
                self.1.needs_options.store(in_options, Ordering::Relaxed);
                self.identify(&client).await?;
                return Ok(client);
            }
        }
        Err(POOLED.into())
    }

    /// The number that `initdb` gave the cluster, and that its standbys share. [`Self::client`] reads it.
    pub(crate) fn system_identifier(&self) -> Option<&str> {
        self.1.system_identifier.get()?.as_deref()
    }

    async fn identify(&self, client: &Client) -> Result<(), String> {
        if self.1.system_identifier.get().is_none() {
            let found = match client.simple_query("SELECT system_identifier FROM pg_catalog.pg_control_system()").await
            {
                Ok(answers) => first_value(&answers).map(Into::into),
                Err(error) if error.as_db_error().is_some() && !client.is_closed() => None,
                Err(error) => return Err(failed(error)),
            };
            self.1.system_identifier.get_or_init(|| found);
        }
        Ok(())
    }

    /// `None` if the canary is turned down, or lost on its way.
    async fn client_with_canary(&self, in_options: bool) -> Result<Option<Client>, String> {
        let settings = [("client_encoding", "UTF8"), ("application_name", "xds"), (CANARY, "kept")];
        let defaults = Defaults { settings: &settings.map(|(name, value)| (name.into(), value.into())), in_options };
        let peer = match self.first_suitable(defaults, self.0.user_timeout.or(Some(OWN_USER_TIMEOUT))).await {
            Ok((peer, _)) => peer,
            Err(Failure { cause, .. }) if cause.contains(CANARY) || cause.contains(PGBOUNCER_REFUSES) => {
                return Ok(None);
            }
            Err(Failure { cause, .. }) => return Err(format!("cannot connect to the database at {cause}")),
        };
        let (near, far) = tokio::io::duplex(64 << 10);
        tokio::spawn(hand_over(peer, Peer::new(Box::new(far))));
        let mut config = tokio_postgres::Config::new();
        let (client, connection) =
            config.user(&self.0.user).connect_raw(near, tokio_postgres::NoTls).await.map_err(failed)?;
        tokio::spawn(connection);
        let settings = "SELECT FROM pg_catalog.set_config('search_path', pg_catalog.concat_ws(',', 'pg_catalog', \
                        NULLIF(pg_catalog.current_setting('search_path'), ''), 'public'), false); \
                        SET standard_conforming_strings = on; SET array_nulls = on; SET transform_null_equals = off; \
                        SET lock_timeout = '2s'; SET statement_timeout = '60s'";
        let answers =
            client.simple_query(&format!("{settings}; RESET {CANARY}; SHOW {CANARY}")).await.map_err(failed)?;
        Ok(Some(client).filter(|_| first_value(&answers) == Some("kept")))
    }
}

fn first_value(answers: &[SimpleQueryMessage]) -> Option<&str> {
    answers
        .iter()
        .find_map(|answer| if let SimpleQueryMessage::Row(row) = answer { row.try_get(0).ok()? } else { None })
}

fn failed(error: tokio_postgres::Error) -> String {
    format!("cannot connect to the database: {}", describe_error(&error))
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
