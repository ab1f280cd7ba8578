//! Keeps a catalog that is like the database's.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};
use tokio_postgres::Client;

use super::Problem;
use crate::catalog::{self, Catalog};
use crate::wire::{Upstream, describe_error};

/// DDL that commits while the catalog is read can make the reading fail.
const ATTEMPTS: usize = 3;

pub struct Schema {
    upstream: Upstream,
    client: Client,
    /// Whether it may have been told not to wait for locks.
    is_impatient: bool,
    activity: String,
    fingerprint: String,
    pub catalog: Arc<Catalog>,
    /// Why the catalog cannot be read, while it is known to be out of date.
    pub lost: Option<String>,
}

async fn read(client: &mut Client, earlier: Option<&Catalog>) -> Result<Catalog, tokio_postgres::Error> {
    for _ in 1..ATTEMPTS {
        if let Ok(catalog) = catalog::load_unlocked(client, earlier).await {
            return Ok(catalog);
        }
    }
    catalog::load_unlocked(client, earlier).await
}

impl Schema {
    pub async fn open(upstream: &Upstream) -> Result<Self, Problem> {
        let mut client = upstream.client().await?;
        let fingerprint = catalog::fingerprint(&client).await?;
        let catalog = Arc::new(read(&mut client, None).await?);
        Ok(Self {
            upstream: upstream.clone(),
            client,
            is_impatient: false,
            activity: String::new(),
            fingerprint,
            catalog,
            lost: None,
        })
    }

    /// The connection, for SQL that names tables which users can lock.
    pub async fn impatient_client(&mut self, deadline: Instant) -> &Client {
        self.is_impatient = true;
        // If this fails, so does what follows it.
        drop(timeout_at(deadline, self.client.batch_execute(catalog::SKIP_LOCKS)).await);
        &self.client
    }

    /// Takes up any change. Returns how long it takes to see that there is none. It can be given up at any wait.
    pub async fn compare(&mut self) -> Result<Duration, Problem> {
        if self.client.is_closed() {
            self.client = self.upstream.client().await?;
            self.activity.clear();
        }
        if self.is_impatient {
            self.client.batch_execute(catalog::WAIT_FOR_LOCKS).await?;
            self.is_impatient = false;
        }
        let start = Instant::now();
        let activity = catalog::activity(&self.client).await?;
        let is_quiet = activity == self.activity && self.lost.is_none();
        let fingerprint = if is_quiet { self.fingerprint.clone() } else { catalog::fingerprint(&self.client).await? };
        let cost = start.elapsed();
        if fingerprint != self.fingerprint || self.lost.is_some() || self.can_be_completed().await {
            let catalog = read(&mut self.client, Some(&self.catalog)).await;
            self.lost = catalog.as_ref().err().map(describe_error);
            self.catalog = Arc::new(catalog?);
        }
        (self.activity, self.fingerprint) = (activity, fingerprint);
        Ok(cost)
    }

    async fn can_be_completed(&mut self) -> bool {
        let (catalog, deadline) = (self.catalog.clone(), Instant::now() + Duration::from_secs(1));
        catalog.unread().next().is_some() && catalog.can_be_completed(self.impatient_client(deadline).await).await
    }
}
