//! Passes the database's replies on. Rows go through as bytes, a run at a time, and are never decoded or collected.

use super::own::Answer;
use super::queue::{Awaits, Owner, Pending};
use super::{Session, Step};
use crate::rewrite::{Action, Refusal, schema_changed};
use crate::wire::{Frame, Malformed, Reader, Report, backend};

/// An error can quote a value of any size. Only so much of it is kept.
const MAX_REPORT_BYTES: usize = 1 << 20;

#[derive(Default)]
pub struct Relay {
    /// What is still to come of a message that is passed on or dropped as it arrives.
    remainder: usize,
    drops_remainder: bool,
    /// The query at hand has met another table than it was judged by, so nothing of its answer may pass.
    is_void: bool,
    pub is_copying: bool,
    pub client_has_left: bool,
    /// The answers to the proxy's own statements.
    pub answers: Vec<Answer>,
    /// A statement of the proxy's own, or of a series, has failed.
    pub has_failed: bool,
    pub last_error_was_own: bool,
    /// The characters of the client's Query before the statement at hand.
    pub offset: usize,
    /// The statement at hand is a BEGIN in a transaction that the proxy began.
    pub expects_begin_warning: bool,
    /// What to say if the database accepts a text that the proxy's parser does not.
    pub syntax_error: Option<String>,
    /// What to say in place of "current transaction is aborted".
    pub missing: Option<Refusal>,
    /// What to say if the database rejects an attribute's value.
    pub invalid: Option<Refusal>,
    parameters: Vec<Parameter>,
    body: Vec<u8>,
}

/// A setting that the database reports.
struct Parameter {
    name: Vec<u8>,
    /// What the client has been told.
    known: Vec<u8>,
    newer: Option<Vec<u8>>,
}

impl Relay {
    pub fn new(parameters: Vec<(Vec<u8>, Vec<u8>)>) -> Self {
        Self {
            parameters: parameters
                .into_iter()
                .map(|(name, value)| Parameter { name, known: value, newer: None })
                .collect(),
            ..Default::default()
        }
    }

    pub fn is_inside_message(&self) -> bool {
        self.remainder > 0 && !self.drops_remainder
    }
}

impl Session {
    pub(super) fn relay_replies(&mut self) -> Step {
        while !self.client.is_congested() {
            self.relay_rows()?;
            let Some(frame) = Frame::at(self.upstream.unread())?.filter(|_| self.relay.remainder == 0) else { break };
            let size = if matches!(frame.tag, b'E' | b'N') { frame.size.min(MAX_REPORT_BYTES) } else { frame.size };
            if self.upstream.unread().len() < size {
                break;
            }
            let mut body = std::mem::take(&mut self.relay.body);
            self.upstream.take_body(Frame { size, ..frame }, &mut body);
            (self.relay.remainder, self.relay.drops_remainder) = (frame.size - size, true);
            self.reply(frame.tag, &body)?;
            self.relay.body = if body.capacity() <= 1 << 10 { body } else { Vec::new() };
        }
        Ok(())
    }

    /// Passes on or drops the rows at the start of the buffer, the last of them perhaps in part.
    fn relay_rows(&mut self) -> Step {
        if self.relay.remainder > 0 {
            self.take_run(self.relay.remainder, self.relay.drops_remainder);
        }
        let Some(head) = self
            .queue
            .head()
            .filter(|head| self.relay.remainder == 0 && (head.owner != Owner::Proxy || head.hides_rows))
        else {
            return Ok(());
        };
        let (unread, mut run) = (self.upstream.unread(), 0);
        while let Some(Frame { tag: b'D' | b'd', size }) = Frame::at(unread.get(run..).unwrap_or_default())? {
            run += size;
        }
        self.take_run(run, head.hides_rows || self.relay.is_void);
        Ok(())
    }

    fn take_run(&mut self, size: usize, drops: bool) {
        let unread = self.upstream.unread();
        let run = unread.get(..size).unwrap_or(unread);
        if !drops {
            self.client.output.extend_from_slice(run);
        }
        (self.relay.remainder, self.relay.drops_remainder) = (size - run.len(), drops);
        self.upstream.consume(size);
    }

    fn reply(&mut self, tag: u8, body: &[u8]) -> Step {
        let unexpected = Malformed("the database sent a message that nothing asked for");
        let (awaits, owner, hides_rows) = match (tag, self.queue.head()) {
            (b'A', _) => return self.pass(tag, body),
            (b'S', _) => return self.parameter_status(body),
            (b'N' | b'E' | b'C', _) if self.relay.is_void => return Ok(()),
            (b'T', Some(&Pending { witness: Some(witness), .. }))
                if !backend::describes_table(body, witness.table)? =>
            {
                self.void();
                return Ok(());
            }
            (b'N', _) => return self.notice(body),
            (b'E', _) => return self.error(body),
            (_, Some(head)) => (head.awaits, head.owner, head.hides_rows),
            (_, None) => return Err(unexpected.into()),
        };
        let is_last = match (tag, awaits) {
            (b'Z', Awaits::Sync | Awaits::Query) => return self.ready(Reader(body).byte()?),
            (b'1', Awaits::Parse) | (b'2', Awaits::Bind) | (b'3', Awaits::Close) | (b'T' | b'n', Awaits::Describe) => {
                true
            }
            (b'C' | b'I' | b's', Awaits::Execute) => true,
            (b't', Awaits::Describe) | (b'T' | b'C' | b'I', Awaits::Query) => false,
            (b'D' | b'G' | b'H' | b'c', Awaits::Execute | Awaits::Query) => false,
            _ => return Err(unexpected.into()),
        };
        let effects = self.queue.head().and_then(|head| head.statement.as_ref()).map(|statement| statement.effects());
        let (own_tag, action) = effects.map_or((None, &Action::Plain), |effects| (effects.tag, &effects.action));
        let is_staged = matches!(action, Action::StagedCopy(_));
        if let (b'C', &Action::Transaction(control)) = (tag, action) {
            self.queue.note_control(control);
        }
        match (tag, own_tag) {
            _ if owner == Owner::Proxy => Answer::collect(&mut self.relay.answers, tag, body, self.state.encoding)?,
            _ if self.queue.head().is_some_and(|head| head.is_silent) => {}
            (b'T', _) if hides_rows && awaits == Awaits::Describe => backend::no_data(&mut self.client.output),
            (b'T', _) if hides_rows => {}
            // The client hears of it once the rows are in their real table.
            (b'C', _) if is_staged => {}
            (b'C', Some(own_tag)) => backend::command_complete(&mut self.client.output, own_tag),
            _ => self.pass(tag, body)?,
        }
        self.relay.is_copying |= tag == b'G';
        if tag == b'C' {
            let statement = self.queue.head().and_then(|head| head.statement.as_deref());
            self.state.note_completion(body, statement, &self.shared.snapshots);
        }
        if is_last {
            self.queue.pop();
        }
        Ok(())
    }

    fn void(&mut self) {
        let refusal = schema_changed();
        self.relay.is_void = true;
        self.shared.snapshots.suspect();
        self.audit_error(refusal.code.as_bytes(), true);
        Report::new("ERROR", &refusal, self.state.encoding).write(b'E', &mut self.client.output);
    }

    fn pass(&mut self, tag: u8, body: &[u8]) -> Step {
        backend::message(&mut self.client.output, tag, body);
        Ok(())
    }

    fn ready(&mut self, status: u8) -> Step {
        (self.queue.status, self.state.encoding) = (status, self.state.reported_encoding);
        self.relay.is_void = false;
        let is_clients = self.queue.pop().is_some_and(|head| head.owner == Owner::Client);
        if status == b'I' {
            self.state.note_transaction_end(self.queue.is_at_rest(), &self.shared.snapshots);
        }
        if self.queue.is_at_rest() {
            self.names.forget_portals();
        } else if status == b'I' {
            self.names.portals.retain(|_, portal| portal.batch >= self.queue.batches_answered);
        }
        if is_clients {
            self.tell_ready();
        }
        Ok(())
    }

    /// Settings are reported just before ReadyForQuery, and only where their value has changed.
    pub(super) fn tell_ready(&mut self) {
        for Parameter { name, known, newer } in &mut self.relay.parameters {
            if let Some(value) = newer.take().filter(|value| value != known) {
                backend::parameter_status(&mut self.client.output, name, &value);
                *known = value;
            }
        }
        backend::ready(&mut self.client.output, self.queue.status);
    }

    fn parameter_status(&mut self, body: &[u8]) -> Step {
        let mut reader = Reader(body);
        let (name, value) = (reader.string()?, reader.string()?);
        self.state.note_parameter(name, value)?;
        if name == b"client_encoding" {
            self.state.reported_encoding = self.state.encoding;
        }
        match self.relay.parameters.iter_mut().find(|parameter| parameter.name == name) {
            Some(parameter) => parameter.newer = Some(value.to_vec()),
            None => self.relay.parameters.push(Parameter {
                name: name.to_vec(),
                known: Vec::new(),
                newer: Some(value.to_vec()),
            }),
        }
        Ok(())
    }
}
