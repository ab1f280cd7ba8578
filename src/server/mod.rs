//! All clients: the listener, and the upkeep of the rules that they share.

mod assignments;
mod closed;
mod files;
mod fit;
mod keeper;
mod listener;
mod monitor;
mod rehearsal;
mod schema;
mod shutdown;
mod verdicts;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

pub use fit::{Problem, load};
pub use rehearsal::{Outcome, Rehearsal};

use self::files::Folder;
use self::keeper::Keeper;
use crate::policy;
use crate::rewrite::Cache;
use crate::session::{AuditLog, Entrance, Limits, Metrics, Phase, Shared, Snapshots};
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
    let hangups = files::hangups()?;
    let metrics = Metrics::default();
    let audit = options.audit_log.map(|path| AuditLog::open(path, metrics.audit_failures.clone())).transpose()?;
    let files = policy::read_folder(&options.policies)?;
    let (keeper, first) = Keeper::start(policy::merge(&files)?, &options.upstream).await?;
    let folder = Folder::new(options.policies, files, hangups);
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
        never = keeper.keep(folder, &shared, rechecks) => match never {},
        ended = accepting => ended,
        () = signals.shut_down(&shared, options.shutdown_time) => Ok(()),
    }
}
