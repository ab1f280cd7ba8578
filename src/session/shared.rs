//! What all sessions have in common.

use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, OnceLock, PoisonError, Weak};
use std::task::Context;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use futures_util::task::AtomicWaker;
use prometheus_client::metrics::counter::Counter;
use tokio::sync::{mpsc, oneshot};

use super::cancel::Cancellation;
use super::connections::Activity;
use super::{AuditLog, Entrance, Metrics};
use crate::access::{Roster, Rules};
use crate::rewrite::Cache;
use crate::wire::Upstream;

/// How long a statement waits for the catalog to be compared with the database.
const RECHECK_TIMEOUT: Duration = Duration::from_secs(5);
/// How long it waits for the role assignments to run again.
const REASSIGN_TIMEOUT: Duration = Duration::from_secs(3);
/// So much rest may be owed before comparisons are put off, so that a burst of them is never cut short by the first.
const REST_CREDIT: Duration = Duration::from_secs(2);

pub struct Shared {
    pub upstream: Upstream,
    pub limits: Limits,
    pub snapshots: Snapshots,
    pub cache: Cache,
    pub entrance: Entrance,
    pub audit: Option<AuditLog>,
    pub metrics: Metrics,
    /// A [`Phase`].
    pub phase: AtomicU8,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Phase {
    Serving,
    /// Nobody logs in, and a session ends once it has no transaction.
    Draining,
    /// Every session ends now.
    Ending,
}

impl Shared {
    pub fn phase(&self) -> Phase {
        match self.phase.load(SeqCst) {
            0 => Phase::Serving,
            1 => Phase::Draining,
            _ => Phase::Ending,
        }
    }

    pub fn enter(&self, phase: Phase) {
        self.phase.store(phase as u8, SeqCst);
        self.snapshots.ring();
    }
}

#[derive(Clone, Copy)]
pub struct Limits {
    pub login_time: Duration,
    pub message_bytes: usize,
    /// Prepared statements, and portals, of one connection.
    pub prepared_statements: usize,
    /// A construct with more rows goes into a temporary table.
    pub inline_construct_rows: usize,
}

/// The rules and roles at one moment.
pub struct Snapshot {
    pub generation: u64,
    pub rules: Arc<Rules>,
    pub roster: Arc<Roster>,
}

/// A session's request that something be compared with the database. Dropping it answers it.
pub struct Recheck(#[expect(dead_code, reason = "only its end matters")] oneshot::Sender<()>);

pub struct Snapshots {
    current: ArcSwap<Snapshot>,
    generation: AtomicU64,
    bells: Mutex<Vec<Weak<Bell>>>,
    rechecks: mpsc::UnboundedSender<Recheck>,
    reassignments: OnceLock<mpsc::UnboundedSender<Recheck>>,
    /// The statements that were refused because a rule cannot be applied.
    pub(crate) closed_refusals: Counter,
    /// How often an administrator may have changed the schema, and how many of those the catalog has seen.
    suspected: AtomicU64,
    confirmed: AtomicU64,
    /// When the rest that past comparisons have earned would be over.
    rests_until: Mutex<Instant>,
}

/// Wakes a session, idle or not, when there is a new snapshot or phase.
#[derive(Default)]
pub struct Bell {
    waker: AtomicWaker,
    has_rung: AtomicBool,
    pub(super) cancellation: Cancellation,
    pub(super) activity: Activity,
}

impl Bell {
    pub fn has_rung(&self, context: &Context) -> bool {
        self.waker.register(context.waker());
        self.has_rung.load(SeqCst) && self.has_rung.swap(false, SeqCst)
    }
}

impl Snapshots {
    pub fn new(first: Snapshot) -> (Self, mpsc::UnboundedReceiver<Recheck>) {
        let (rechecks, requests) = mpsc::unbounded_channel();
        let snapshots = Self {
            generation: first.generation.into(),
            current: ArcSwap::from_pointee(first),
            bells: Mutex::default(),
            rechecks,
            reassignments: OnceLock::new(),
            closed_refusals: Counter::default(),
            suspected: 0.into(),
            confirmed: 0.into(),
            rests_until: Mutex::new(Instant::now()),
        };
        (snapshots, requests)
    }

    pub fn current(&self) -> Arc<Snapshot> {
        self.current.load_full()
    }

    pub(super) fn generation(&self) -> u64 {
        self.generation.load(SeqCst)
    }

    pub fn publish(&self, rules: Arc<Rules>, roster: Arc<Roster>) {
        let generation = self.generation() + 1;
        self.current.store(Arc::new(Snapshot { generation, rules, roster }));
        self.generation.store(generation, SeqCst);
        self.ring();
    }

    fn ring(&self) {
        for bell in self.bells() {
            bell.has_rung.store(true, SeqCst);
            bell.waker.wake();
        }
    }

    pub(super) fn bell(&self) -> Arc<Bell> {
        let (bell, mut bells) = (Arc::<Bell>::default(), self.bells.lock().unwrap_or_else(PoisonError::into_inner));
        if bells.len() == bells.capacity() {
            bells.retain(|bell| bell.strong_count() > 0);
        }
        bells.push(Arc::downgrade(&bell));
        bell
    }

    pub(super) fn bells(&self) -> Vec<Arc<Bell>> {
        self.bells.lock().unwrap_or_else(PoisonError::into_inner).iter().filter_map(Weak::upgrade).collect()
    }

    pub(super) fn find_bell(&self, is_wanted: impl Fn(&Bell) -> bool) -> Option<Arc<Bell>> {
        let bells = self.bells.lock().unwrap_or_else(PoisonError::into_inner);
        bells.iter().filter_map(Weak::upgrade).find(|bell| is_wanted(bell))
    }

    /// For the one task that runs the role assignments.
    pub(crate) fn requests_to_reassign(&self) -> mpsc::UnboundedReceiver<Recheck> {
        let (sender, requests) = mpsc::unbounded_channel();
        self.reassignments.get_or_init(|| sender);
        requests
    }

    /// Asks for the role assignments to run again. The future ends once they have, or it has taken too long.
    pub(crate) fn reassign(&self) -> impl Future<Output = ()> + use<> {
        let (request, done) = oneshot::channel();
        let has_any = !self.current().rules.model.role_assignments.is_empty();
        drop(self.reassignments.get().filter(|_| has_any).map(|requests| requests.send(Recheck(request))));
        async { drop(tokio::time::timeout(REASSIGN_TIMEOUT, done).await) }
    }

    /// Notes that the schema may just have changed.
    pub(super) fn suspect(&self) {
        self.suspected.fetch_add(1, SeqCst);
    }

    pub(super) fn is_suspect(&self) -> bool {
        self.suspected.load(SeqCst) != self.confirmed.load(SeqCst)
    }

    /// Whether comparing again is not worth its cost without a reason.
    pub(super) fn is_resting(&self) -> bool {
        Instant::now() + REST_CREDIT < *self.rests_until.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns once the catalog has been compared with the database, or could not be.
    pub(super) async fn recheck(&self) {
        let (request, done) = oneshot::channel();
        if self.rechecks.send(Recheck(request)).is_ok() {
            drop(tokio::time::timeout(RECHECK_TIMEOUT, done).await);
        }
    }

    /// Runs a comparison of the catalog with the database, which returns how long the next may be put off.
    pub async fn rechecking(&self, compare: impl Future<Output = Duration>) {
        let suspected = self.suspected.load(SeqCst);
        let rest = compare.await;
        self.confirmed.store(suspected, SeqCst);
        let (mut until, now) = (self.rests_until.lock().unwrap_or_else(PoisonError::into_inner), Instant::now());
        *until = (*until).clamp(now, now + REST_CREDIT) + rest;
    }
}
