//! Accepts connections and hands each to a worker thread, where it stays.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::runtime::{Builder, Handle};
use tokio::sync::Semaphore;

use super::Problem;
use crate::session::{self, Shared};
use crate::sql::STACK_SIZE;

/// Beyond the limit, so many connections may wait to be told so, or to cancel a statement.
const MAX_UNADMITTED: usize = 256;
/// Files for the proxy's own connections, its threads and its logs.
const SPARE_FILES: usize = 128;
/// A client whose machine has vanished is noticed a minute after its last packet.
const KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(30)).with_interval(Duration::from_secs(10)).with_retries(3);

/// Opens the port. The future ends only if accepting fails for good.
pub fn start(
    address: SocketAddr,
    threads: usize,
    max_connections: usize,
    shared: Arc<Shared>,
) -> Result<impl Future<Output = Result<(), Problem>> + use<>, Problem> {
    raise_file_limit(max_connections);
    let workers = (0..threads)
        .map(|_| worker())
        .collect::<io::Result<Vec<_>>>()
        .map_err(|error| format!("cannot start a thread: {error}"))?;
    let first = workers.first().cloned().ok_or_else(|| "there must be a thread".to_owned())?;
    let listener = {
        let _runtime = first.enter();
        bind(address).map_err(|error| format!("cannot listen on {address}: {error}"))?
    };
    tracing::info!("listening on {}", listener.local_addr().unwrap_or(address));
    let accepting = first.spawn(accept(listener, workers, max_connections, shared));
    Ok(async { accepting.await.map_err(|error| format!("the listener failed: {error}").into()) })
}

fn raise_file_limit(max_connections: usize) {
    let needed = (2 * max_connections + MAX_UNADMITTED + SPARE_FILES) as u64;
    match rlimit::increase_nofile_limit(u64::MAX) {
        Ok(limit) if limit >= needed => {}
        Ok(limit) => tracing::warn!("--max-connections needs {needed} open files, and the system allows {limit}"),
        Err(error) => tracing::warn!("cannot raise the limit on open files: {error}"),
    }
}

fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    SockRef::from(&socket).set_tcp_keepalive(&KEEPALIVE)?;
    socket.bind(address)?;
    socket.listen(4096)
}

/// A thread with a runtime of its own: a statement then passes through without waking another thread.
fn worker() -> io::Result<Handle> {
    let runtime = Builder::new_current_thread()
        .enable_all()
        .thread_name("xds-rewrite")
        .thread_stack_size(STACK_SIZE)
        .max_blocking_threads(16)
        // The parser takes a thread-local key for each thread that it meets, and never gives it back.
        .thread_keep_alive(Duration::from_secs(u32::MAX.into()))
        .build()?;
    let handle = runtime.handle().clone();
    std::thread::Builder::new()
        .name("xds-worker".into())
        .stack_size(STACK_SIZE)
        .spawn(move || runtime.block_on(std::future::pending::<()>()))?;
    Ok(handle)
}

async fn accept(listener: TcpListener, workers: Vec<Handle>, max_connections: usize, shared: Arc<Shared>) {
    let (places, waiting_room) = (Arc::new(Semaphore::new(max_connections)), Arc::new(Semaphore::new(MAX_UNADMITTED)));
    for worker in workers.iter().cycle() {
        let (stream, peer) = match listener.accept().await.and_then(|(stream, peer)| Ok((stream.into_std()?, peer))) {
            Ok(accepted) => accepted,
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        let place = places.clone().try_acquire_owned();
        let (admitted, shared) = (place.is_ok(), shared.clone());
        let Ok(place) = place.or_else(|_| waiting_room.clone().try_acquire_owned()) else { continue };
        worker.spawn(async move {
            if let Ok(stream) = stream.set_nodelay(true).and_then(|()| TcpStream::from_std(stream)) {
                session::serve(Box::new(stream), peer, shared, admitted).await;
            }
            drop(place);
        });
    }
}
