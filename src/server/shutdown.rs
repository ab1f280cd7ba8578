//! Ends the proxy without cutting a transaction short, up to a deadline.

use std::time::Duration;

use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::{sleep, timeout};

use super::Problem;
use crate::session::{Phase, Shared};

/// For the sessions that are cut off to cancel their statements and say why.
const FAREWELL: Duration = Duration::from_secs(5);

pub struct Signals {
    terminate: Signal,
    interrupt: Signal,
}

impl Signals {
    pub fn new() -> Result<Self, Problem> {
        let listen = |kind| signal(kind).map_err(|error| format!("cannot listen for signals: {error}"));
        Ok(Self { terminate: listen(SignalKind::terminate())?, interrupt: listen(SignalKind::interrupt())? })
    }

    async fn next(&mut self) {
        tokio::select! {
            _ = self.terminate.recv() => {}
            _ = self.interrupt.recv() => {}
        }
    }

    /// Waits for a signal, and then for the sessions to end. A second signal is the deadline.
    pub async fn shut_down(mut self, shared: &Shared, deadline: Duration) {
        self.next().await;
        shared.enter(Phase::Draining);
        tracing::info!("shutting down; open transactions have {} seconds", deadline.as_secs());
        tokio::select! {
            () = no_sessions(shared) => return,
            () = sleep(deadline) => {}
            () = self.next() => {}
        }
        tracing::warn!(sessions = shared.metrics.sessions.get(), "ending the transactions that are still open");
        shared.enter(Phase::Ending);
        drop(timeout(FAREWELL, no_sessions(shared)).await);
    }
}

async fn no_sessions(shared: &Shared) {
    while shared.metrics.sessions.get() > 0 {
        sleep(Duration::from_millis(20)).await;
    }
}
