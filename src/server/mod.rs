//! All clients: the listener, and the upkeep of the rules that they share.

mod assignments;
mod fit;
mod keeper;
mod listener;
mod monitor;
mod rehearsal;
mod shutdown;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

pub use fit::{Problem, load};
pub use rehearsal::{Outcome, Rehearsal};

use crate::rewrite::Cache;
use crate::session::{AuditLog, Entrance, Limits, Metrics, Phase, Shared, Snapshot, Snapshots};
use crate::wire::Upstream;

pub struct Options {
    pub policies: PathBuf,
    pub upstream: Upstream,
    pub listen: SocketAddr,
    pub threads: usize,
    pub max_connections: usize,
    pub cache_bytes: u64,
    pub limits: Limits,
    pub entrance: Entrance,
    pub audit_log: Option<PathBuf>,
    pub monitor: Option<SocketAddr>,
    pub shutdown_time: Duration,
}

/// Serves until the process is told to end. The port opens once the rules are in force.
pub async fn serve(options: Options) -> Result<(), Problem> {
    let hangups = keeper::hangups()?;
    let metrics = Metrics::default();
    let audit = options.audit_log.map(|path| AuditLog::open(path, metrics.audit_failures.clone())).transpose()?;
    let loaded = load(&options.policies, &options.upstream).await?;
    let first = Snapshot { generation: 1, rules: loaded.rules.clone(), roster: loaded.roster.clone() };
    let (snapshots, rechecks) = Snapshots::new(first);
    metrics.database_up.set(1);
    let shared = Arc::new(Shared {
        upstream: options.upstream,
        limits: options.limits,
        snapshots,
        cache: Cache::new(options.cache_bytes),
        entrance: options.entrance,
        audit,
        metrics,
        phase: (Phase::Serving as u8).into(),
    });
    let signals = shutdown::Signals::new()?;
    if let Some(address) = options.monitor {
        monitor::start(address, shared.clone()).await?;
    }
    let accepting = listener::start(options.listen, options.threads, options.max_connections, shared.clone())?;
    tokio::select! {
        never = keeper::keep(options.policies, loaded, shared.clone(), rechecks, hangups) => match never {},
        ended = accepting => ended,
        () = signals.shut_down(&shared, options.shutdown_time) => Ok(()),
    }
}
