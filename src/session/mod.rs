//! One client and its connection to the database.
//!
//! One task handles the client's messages in order. Whenever it waits, `pump` moves bytes both ways and `relay`
//! passes the database's replies to whoever the queue says owns them.

mod acting;
mod arrival;
mod audit;
mod audit_log;
mod cancel;
mod connections;
mod constructs;
mod defaults;
mod enforce;
mod extended;
mod login;
mod made;
mod metrics;
mod names;
mod own;
mod portals;
mod premises;
mod pump;
mod queue;
mod relay;
mod report;
mod settings;
mod shared;
mod simple;
mod statements;
mod temporary;
mod tokens;

use std::sync::Arc;

pub use arrival::Entrance;
pub use audit_log::AuditLog;
pub use login::serve;
pub use metrics::Metrics;
pub use shared::{Limits, Phase, Recheck, Shared, Snapshot, Snapshots};

use self::names::Names;
use self::queue::Queue;
use self::settings::State;
use self::shared::Bell;
use crate::rewrite::Refusal;
use crate::wire::frontend::{self, Message};
use crate::wire::{Malformed, Peer, Report};

struct Session {
    shared: Arc<Shared>,
    bell: Arc<Bell>,
    client: Peer,
    upstream: Peer,
    /// What cancels the database's current statement.
    key: Vec<u8>,
    queue: Queue,
    relay: relay::Relay,
    state: State,
    names: Names,
    trail: Option<Box<audit::Trail>>,
}

/// Why the handling of a message stops.
enum Stop {
    /// The statement has failed, and the client has the error.
    Failed,
    /// The connection ends, with a last word if there is one to say.
    Closed(Option<Refusal>),
}

type Step<T = ()> = Result<T, Stop>;

impl From<Malformed> for Stop {
    fn from(Malformed(what): Malformed) -> Self {
        Self::Closed(Some(Refusal::new("08P01", what)))
    }
}

impl Session {
    async fn run(mut self) {
        self.bell.cancellation.listen_for(&self.key);
        self.note_activity(None);
        let mut body = Vec::new();
        let last_word = loop {
            if let Err(Stop::Closed(last_word)) = self.next_message(&mut body).await {
                break last_word;
            }
            body.clear();
            body.shrink_to(4 << 10);
        };
        self.close(last_word).await;
    }

    async fn next_message(&mut self, body: &mut Vec<u8>) -> Step {
        let frame = self.client_frame().await?;
        self.client.take_body(frame, body);
        self.bell.cancellation.clear();
        self.state.has_listed_connections = false;
        if self.queue.is_overloaded_by(frame.size) {
            Box::pin(self.drain()).await?;
        }
        if let Some(trail) = &mut self.trail {
            trail.at_hand.clear();
        }
        let result = match Message::read(frame.tag, body)? {
            Message::Terminate => return self.terminate().await,
            Message::Sync => {
                self.sync();
                return Ok(());
            }
            // What is left of a COPY that has failed.
            Message::Copy => return Ok(()),
            _ if self.queue.is_skipping => return Ok(()),
            Message::Query(text) => return self.query(text).await,
            Message::FunctionCall => {
                let refusal = Refusal::unsupported(
                    "the fast-path function call is not allowed",
                    "Call the function in a SELECT.",
                );
                return self.refuse_query(refusal).await;
            }
            Message::Flush => {
                frontend::flush(&mut self.upstream.output);
                Ok(())
            }
            Message::Parse { name, text, types } => self.parse(name, text, types).await,
            Message::Bind(bind) => self.bind(bind).await,
            Message::Describe(object) => self.describe(object).await,
            Message::Execute { portal, rows } => self.execute(portal, rows).await,
            Message::Close(object) => self.close_object(object).await,
        };
        self.queue.is_skipping |= matches!(result, Err(Stop::Failed));
        result
    }

    /// What a client sends before it says goodbye still runs, as it would without the proxy.
    async fn terminate(&mut self) -> Step {
        self.relay.client_has_left = true;
        self.drain().await?;
        Err(Stop::Closed(None))
    }

    async fn close(mut self, last_word: Option<Refusal>) {
        if let Some(refusal) = last_word.filter(|_| !self.relay.is_inside_message()) {
            tracing::debug!(reason = ?refusal.message, "closing a connection");
            Report::new("FATAL", &refusal, self.state.encoding).write(b'E', &mut self.client.output);
        }
        if self.queue.is_empty() {
            frontend::terminate(&mut self.upstream.output);
        } else {
            // The database would only notice that its client has gone when it next writes.
            Box::pin(self.shared.upstream.cancel(&self.key)).await;
        }
        let farewell = async { tokio::join!(self.client.flush(), self.upstream.flush()) };
        drop(tokio::time::timeout(std::time::Duration::from_secs(2), farewell).await);
    }
}
