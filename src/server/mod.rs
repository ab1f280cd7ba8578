//! All clients: the listener, and the upkeep of the rules that they share.

mod assignments;
mod fit;
mod keeper;
mod listener;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

pub use fit::{Problem, load};

use crate::rewrite::Cache;
use crate::session::{Limits, Shared, Snapshot, Snapshots};
use crate::wire::Upstream;

pub struct Options {
    pub policies: PathBuf,
    pub upstream: Upstream,
    pub listen: SocketAddr,
    pub threads: usize,
    pub max_connections: usize,
    pub cache_bytes: u64,
    pub limits: Limits,
}

/// Serves until the process is told to end. The port opens once the rules are in force.
pub async fn serve(options: Options) -> Result<(), Problem> {
    let hangups = keeper::hangups()?;
    let loaded = load(&options.policies, &options.upstream).await?;
    let first = Snapshot { generation: 1, rules: loaded.rules.clone(), roster: loaded.roster.clone() };
    let (snapshots, rechecks) = Snapshots::new(first);
    let shared = Arc::new(Shared {
        upstream: options.upstream,
        limits: options.limits,
        snapshots,
        cache: Cache::new(options.cache_bytes),
    });
    let accepting = listener::start(options.listen, options.threads, options.max_connections, shared.clone())?;
    tokio::select! {
        never = keeper::keep(options.policies, loaded, shared, rechecks, hangups) => match never {},
        ended = accepting => ended,
    }
}
