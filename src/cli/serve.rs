//! `xds serve`

use std::net::{SocketAddr, ToSocketAddrs};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, value_parser};

use super::block_on;
use super::entrance::EntranceFlags;
use super::flags::{Database, Policies, with_service_account};
use crate::server::{self, Options, Problem};
use crate::session::Limits;

/// Run the proxy
#[derive(Args)]
#[command(after_help = "Example:\n  xds serve --policies policies --upstream postgresql://xds_service@localhost/erp")]
#[command(mut_args(with_service_account))]
pub struct Serve {
    #[command(flatten)]
    policies: Policies,
    #[command(flatten)]
    database: Database,
    /// Where clients connect
    #[arg(long, env = "XDS_LISTEN", value_name = "ADDR", default_value = "127.0.0.1:6432", value_parser = address)]
    listen: SocketAddr,
    /// Threads that serve clients [default: one for each two cores]
    #[arg(long, env = "XDS_THREADS", value_name = "N")]
    threads: Option<NonZeroUsize>,
    /// Clients at one time
    #[arg(long, env = "XDS_MAX_CONNECTIONS", value_name = "N", default_value_t = 2000, value_parser = value_parser!(u32).range(1..=1_000_000))]
    max_connections: u32,
    /// The time that a client has to log in
    #[arg(long, env = "XDS_LOGIN_TIMEOUT", value_name = "SECONDS", default_value_t = 30, value_parser = value_parser!(u32).range(1..))]
    login_timeout: u32,
    /// The largest message that a client may send
    #[arg(long, env = "XDS_MAX_MESSAGE_SIZE", value_name = "MB", default_value_t = 64, value_parser = value_parser!(u32).range(1..=1024))]
    max_message_size: u32,
    /// Prepared statements, and open portals, of one connection
    #[arg(long, env = "XDS_MAX_PREPARED_STATEMENTS", value_name = "N", default_value_t = 10_000)]
    max_prepared_statements: u32,
    /// Memory for rewritten statements
    #[arg(long, env = "XDS_CACHE_SIZE", value_name = "MB", default_value_t = 32)]
    cache_size: u32,
    /// A PerSession construct with more rows goes into a temporary table, where one can be made
    #[arg(long, env = "XDS_INLINE_CONSTRUCT_ROWS", value_name = "N", default_value_t = 500)]
    inline_construct_rows: u32,
    /// The time that open transactions have after SIGTERM
    #[arg(long, env = "XDS_SHUTDOWN_TIMEOUT", value_name = "SECONDS", default_value_t = 25)]
    shutdown_timeout: u32,
    /// Append a line of JSON to this file for each login and statement. SIGHUP reopens it
    #[arg(long, env = "XDS_AUDIT_LOG", value_name = "FILE")]
    audit_log: Option<PathBuf>,
    /// Serve /metrics, /live and /ready over HTTP here
    #[arg(long, env = "XDS_MONITOR", value_name = "ADDR", value_parser = address)]
    monitor: Option<SocketAddr>,
    #[command(flatten)]
    entrance: EntranceFlags,
}

fn address(text: &str) -> Result<SocketAddr, String> {
    let first = text.to_socket_addrs().ok().and_then(|mut addresses| addresses.next());
    first.ok_or_else(|| "expected a host and a port, such as 127.0.0.1:6432".into())
}

impl Serve {
    pub fn run(self) -> Result<(), Problem> {
        let half_the_cores = || std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(2));
        block_on(server::serve(Options {
            policies: self.policies.folder,
            upstream: self.database.upstream,
            listen: self.listen,
            threads: self.threads.map_or_else(half_the_cores, NonZeroUsize::get),
            max_connections: self.max_connections as usize,
            cache_bytes: u64::from(self.cache_size) << 20,
            entrance: self.entrance.open(self.listen)?,
            audit_log: self.audit_log,
            monitor: self.monitor,
            shutdown_time: Duration::from_secs(self.shutdown_timeout.into()),
            limits: Limits {
                login_time: Duration::from_secs(self.login_timeout.into()),
                message_bytes: (self.max_message_size as usize) << 20,
                prepared_statements: self.max_prepared_statements as usize,
                inline_construct_rows: self.inline_construct_rows as usize,
            },
        }))
    }
}
