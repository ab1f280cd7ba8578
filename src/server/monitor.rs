//! Answers HTTP requests for the metrics, and for whether the proxy is live and ready.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;

use super::{Problem, closed};
use crate::session::{Phase, Shared};

const MAX_REQUEST_BYTES: u64 = 16 << 10;
const MAX_REQUESTS: usize = 64;
const TIMEOUT: Duration = Duration::from_secs(5);
const PLAIN: &str = "text/plain; charset=utf-8";
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub async fn start(address: SocketAddr, shared: Arc<Shared>) -> Result<(), Problem> {
    let listener = TcpListener::bind(address).await.map_err(|error| format!("cannot listen on {address}: {error}"))?;
    tracing::info!("metrics and health are at http://{}", listener.local_addr().unwrap_or(address));
    let places = Arc::new(Semaphore::new(MAX_REQUESTS));
    tokio::spawn(async move {
        while let Ok(place) = places.clone().acquire_owned().await {
            let Ok((stream, _)) = listener.accept().await else {
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            };
            let shared = shared.clone();
            tokio::spawn(async move { drop((tokio::time::timeout(TIMEOUT, answer(stream, &shared)).await, place)) });
        }
    });
    Ok(())
}

async fn answer(mut stream: TcpStream, shared: &Shared) -> io::Result<()> {
    let mut lines = BufReader::new((&mut stream).take(MAX_REQUEST_BYTES)).lines();
    let request = lines.next_line().await?.unwrap_or_default();
    while lines.next_line().await?.is_some_and(|header| !header.is_empty()) {}
    let mut words = request.split([' ', '?']);
    let (method, path) = (words.next().unwrap_or_default(), words.next().unwrap_or_default());
    let (status, kind, body) = match path {
        _ if !["GET", "HEAD"].contains(&method) => ("501 Not Implemented", PLAIN, "only GET and HEAD\n".into()),
        "/live" => ("200 OK", PLAIN, "live\n".into()),
        "/ready" => match obstacle(shared) {
            None => ("200 OK", PLAIN, "ready\n".into()),
            Some(obstacle) => ("503 Service Unavailable", PLAIN, format!("{obstacle}\n")),
        },
        "/metrics" => {
            let mut text = String::new();
            prometheus_client::encoding::text::encode(&mut text, &registry(shared)).map_err(io::Error::other)?;
            ("200 OK", OPEN_METRICS, text)
        }
        _ => ("404 Not Found", PLAIN, "there are /live, /ready and /metrics\n".into()),
    };
    let (length, body) = (body.len(), if method == "HEAD" { "" } else { &body });
    let head = format!("HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {length}\r\nConnection: close");
    stream.write_all(format!("{head}\r\n\r\n{body}").as_bytes()).await
}

fn registry(shared: &Shared) -> Registry {
    let (mut registry, causes) = (shared.metrics.registry(), Gauge::<i64>::default());
    causes.set(closed::count(&shared.snapshots.current().rules).try_into().unwrap_or(i64::MAX));
    registry.register("closures", "Causes for which tables are closed, since a rule cannot be applied", causes);
    let refusals = shared.snapshots.closed_refusals.clone();
    registry.register("closed_refusals", "Statements that were refused for such a cause", refusals);
    registry
}

/// A directory that is down is none: it is down for every instance, and the files' users can still log in.
fn obstacle(shared: &Shared) -> Option<&'static str> {
    if shared.phase() != Phase::Serving {
        Some("shutting down")
    } else if shared.metrics.database_up.get() == 0 {
        Some("the database cannot be reached")
    } else if shared.audit.as_ref().is_some_and(|log| !log.is_writable()) {
        Some("the audit log cannot be written")
    } else {
        None
    }
}
