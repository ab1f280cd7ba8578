//! Moves bytes both ways while the session waits. Neither side is read faster than the other takes its bytes.

use std::future::poll_fn;
use std::task::{Context, Poll};

use super::{Phase, Session, Step, Stop};
use crate::rewrite::Refusal;
use crate::wire::{Frame, Malformed, frontend};

fn shutting_down() -> Stop {
    Stop::Closed(Some(Refusal::new("57P01", "terminating connection because the proxy is shutting down")))
}

impl Session {
    /// Waits for the client's next message.
    pub(super) async fn client_frame(&mut self) -> Step<Frame> {
        let is_ready = |session: &Self| !session.upstream.is_congested() && !session.relay.is_copying;
        self.pump(|session| {
            Ok(session.client.whole_frame(session.shared.limits.message_bytes)?.filter(|_| is_ready(session)))
        })
        .await
    }

    /// Waits until the database has answered all that was sent.
    pub(super) async fn drain(&mut self) -> Step {
        if !self.queue.is_flushed() {
            frontend::flush(&mut self.upstream.output);
        }
        self.pump(|session| Ok(session.queue.is_empty().then_some(()))).await
    }

    async fn pump<T>(&mut self, until: impl Fn(&Self) -> Step<Option<T>>) -> Step<T> {
        poll_fn(|context| {
            loop {
                self.relay_replies()?;
                self.relay_copy_data()?;
                if let Some(result) = until(self)? {
                    return Poll::Ready(Ok(result));
                }
                if !self.move_bytes(context)? {
                    return Poll::Pending;
                }
            }
        })
        .await
    }

    /// Returns whether anything has changed.
    fn move_bytes(&mut self, context: &mut Context) -> Step<bool> {
        let lost = || Stop::Closed(Some(Refusal::new("08006", "the connection to the database was lost")));
        if self.bell.has_rung(context) {
            self.follow_snapshot()?;
            if self.shared.phase() == Phase::Ending {
                return Err(shutting_down());
            }
        }
        let congestion = |session: &Self| (session.upstream.is_congested(), session.client.is_congested());
        let before = congestion(self);
        // A failed write is not the end yet: the database may have left a reason to read.
        if !self.upstream.output.is_empty() && matches!(self.upstream.poll_flush(context), Poll::Ready(Err(_))) {
            self.upstream.abandon_output();
        }
        if !self.client.is_congested() && self.upstream.poll_read(context).map_err(|_| lost())?.is_ready() {
            return Ok(true);
        }
        if !self.client.output.is_empty() && matches!(self.client.poll_flush(context), Poll::Ready(Err(_))) {
            self.client.abandon_output();
            self.relay.client_has_left.then_some(()).ok_or(Stop::Closed(None))?;
        }
        if congestion(self) != before {
            return Ok(true);
        }
        if self.relay.client_has_left {
            // Its last messages are in the buffer; once they are used up, nothing more can come.
            return if self.queue.is_empty() && !before.0 || self.relay.is_copying {
                Err(Stop::Closed(None))
            } else {
                Ok(false)
            };
        }
        // Reading ahead also shows that a client has gone while its statement runs.
        if !self.client.is_saturated() || self.client.whole_frame(self.shared.limits.message_bytes)?.is_none() {
            match self.client.poll_read(context) {
                Poll::Ready(Ok(())) => return Ok(true),
                Poll::Ready(Err(_)) if self.client.unread().ends_with(b"X\0\0\0\x04") && !self.relay.is_copying => {
                    self.relay.client_has_left = true;
                    return Ok(true);
                }
                Poll::Ready(Err(_)) => return Err(Stop::Closed(None)),
                Poll::Pending => {}
            }
        }
        if self.shared.phase() != Phase::Serving && self.is_idle() {
            return Err(shutting_down());
        }
        if self.queue.is_empty() {
            self.client.shrink();
            self.upstream.shrink();
            self.queue.shrink();
        }
        Ok(false)
    }

    fn is_idle(&self) -> bool {
        self.queue.is_at_rest()
            && !self.queue.is_skipping
            && self.client.output.is_empty()
            && self.client.unread().is_empty()
    }

    /// During COPY FROM, the client's data goes straight through.
    fn relay_copy_data(&mut self) -> Step {
        while self.relay.is_copying && !self.upstream.is_congested() {
            let Some(frame) = self.client.whole_frame(self.shared.limits.message_bytes)? else { break };
            match frame.tag {
                b'd' | b'c' | b'f' => {
                    self.upstream.output.extend_from_slice(self.client.unread().get(..frame.size).unwrap_or_default())
                }
                // The database would ignore these, and send no reply.
                b'H' | b'S' => {}
                _ => return Err(Malformed("unexpected message during COPY from stdin").into()),
            }
            self.client.consume(frame.size);
            if matches!(frame.tag, b'c' | b'f') {
                self.relay.is_copying = false;
                frontend::flush(&mut self.upstream.output);
            }
        }
        Ok(())
    }
}
