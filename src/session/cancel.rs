//! Cancel requests for a statement that the database has not got yet, and so cannot cancel.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

use tokio::sync::{Notify, RwLock, Semaphore};

use super::enforce::aside;
use super::{Session, Shared, Step};
use crate::rewrite::{Failure, Refusal};

pub const QUERY_CANCELED: &str = "57014";
/// A rewrite that is cancelled runs to its end, so a client could otherwise start any number of them.
const MAX_REWRITES: usize = 2;

pub struct Cancellation {
    key: OnceLock<Vec<u8>>,
    is_requested: AtomicBool,
    requested: Notify,
    /// Held while a request is on its way to the database.
    forwarding: RwLock<()>,
    rewrites: Arc<Semaphore>,
}

impl Default for Cancellation {
    fn default() -> Self {
        let (key, is_requested, requested, forwarding) = Default::default();
        Self { key, is_requested, requested, forwarding, rewrites: Arc::new(Semaphore::new(MAX_REWRITES)) }
    }
}

impl Cancellation {
    pub fn listen_for(&self, key: &[u8]) {
        self.key.get_or_init(|| key.into());
    }

    /// The time that this takes does not tell how much of a guess is right.
    fn has_key(&self, key: &[u8]) -> bool {
        let differences = |own: &[u8]| own.iter().zip(key).fold(0, |all, (a, b)| all | (a ^ b));
        self.key.get().is_some_and(|own| own.len() == key.len() && differences(own) == 0)
    }

    pub fn is_requested(&self) -> bool {
        self.is_requested.load(SeqCst)
    }

    /// Forgets a request: it came while there was nothing to cancel, or the database has acted on it.
    pub fn clear(&self) {
        if self.is_requested() {
            self.is_requested.store(false, SeqCst);
        }
    }

    async fn request(&self) {
        while !self.is_requested() {
            self.requested.notified().await;
        }
    }
}

/// Passes a request to the database, and to the session with this key if it is one of this instance.
pub async fn cancel(shared: &Shared, key: &[u8]) {
    let bell = shared.snapshots.find_bell(|bell| bell.cancellation.has_key(key));
    let Some(cancellation) = bell.as_ref().map(|bell| &bell.cancellation) else {
        return shared.upstream.cancel(key).await;
    };
    let _forwarding = cancellation.forwarding.read().await;
    cancellation.is_requested.store(true, SeqCst);
    cancellation.requested.notify_one();
    shared.upstream.cancel(key).await;
}

impl Session {
    /// Waits for `work`, unless the statement at hand is cancelled first.
    pub(super) async fn unless_cancelled<T>(&mut self, work: impl Future<Output = T>) -> Step<T> {
        let mut work = std::pin::pin!(work);
        loop {
            tokio::select! {
                biased;
                () = self.bell.cancellation.request() => {}
                result = &mut work => return Ok(result),
            }
            self.heed_cancel().await?;
        }
    }

    /// Runs `work` on another thread, in the same way.
    pub(super) async fn cancellable<T: Send + 'static>(
        &mut self,
        work: impl FnOnce() -> Result<T, Failure> + Send + 'static,
    ) -> Step<Result<T, Failure>> {
        let rewrites = self.bell.cancellation.rewrites.clone();
        self.unless_cancelled(async {
            let turn = rewrites.acquire_owned().await;
            aside(move || (work(), turn).0).await
        })
        .await
    }

    /// Fails the statement at hand, unless the request has met an earlier one in the database.
    pub(super) async fn heed_cancel(&mut self) -> Step {
        // A request that is still on its way could meet the client's next statement.
        drop(self.bell.cancellation.forwarding.write().await);
        self.outcome().await?;
        if !self.bell.cancellation.is_requested() {
            return Ok(());
        }
        self.bell.cancellation.clear();
        Err(self.refuse(&Refusal::new(QUERY_CANCELED, "canceling statement due to user request")).await)
    }
}
