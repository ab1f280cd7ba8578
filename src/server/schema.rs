//! Keeps a catalog that is like the database's.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio_postgres::Client;

use super::Problem;
use crate::catalog::{self, Catalog};
use crate::wire::{Upstream, describe_error};

/// Any user can hold a lock for as long as they like, so the proxy does not wait for one.
const IMPATIENT: &str = "SET lock_timeout = '5ms'";
/// DDL that commits while the catalog is read can make the reading fail.
const ATTEMPTS: usize = 3;

pub struct Schema {
    upstream: Upstream,
    pub client: Client,
    activity: String,
    fingerprint: String,
    pub catalog: Arc<Catalog>,
    /// Why the catalog cannot be read, while it is known to be out of date.
    pub lost: Option<String>,
}

async fn connect(upstream: &Upstream) -> Result<Client, Problem> {
    let client = upstream.client().await?;
    client.batch_execute(IMPATIENT).await?;
    Ok(client)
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
        let mut client = connect(upstream).await?;
        let fingerprint = catalog::fingerprint(&client).await?;
        let catalog = Arc::new(read(&mut client, None).await?);
        Ok(Self { upstream: upstream.clone(), client, activity: String::new(), fingerprint, catalog, lost: None })
    }

    /// Takes up any change. Returns how long it takes to see that there is none. It can be given up at any wait.
    pub async fn compare(&mut self) -> Result<Duration, Problem> {
        if self.client.is_closed() {
            self.client = connect(&self.upstream).await?;
            self.activity.clear();
        }
        let start = Instant::now();
        let activity = catalog::activity(&self.client).await?;
        let is_quiet = activity == self.activity && self.lost.is_none();
        let fingerprint = if is_quiet { self.fingerprint.clone() } else { catalog::fingerprint(&self.client).await? };
        let cost = start.elapsed();
        if fingerprint != self.fingerprint || self.lost.is_some() || self.catalog.can_be_completed(&self.client).await {
            let catalog = read(&mut self.client, Some(&self.catalog)).await;
            self.lost = catalog.as_ref().err().map(describe_error);
            self.catalog = Arc::new(catalog?);
        }
        (self.activity, self.fingerprint) = (activity, fingerprint);
        Ok(cost)
    }
}
