//! The audit log's file. A record is written before what it tells of happens, so nothing runs unrecorded.

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use chrono::{SecondsFormat, Utc};
use prometheus_client::metrics::counter::Counter;
use serde::Serialize;

pub struct AuditLog {
    path: PathBuf,
    failures: Counter,
    state: Mutex<State>,
}

struct State {
    /// Closed after a failure, so that deleting a full file frees its space.
    file: Option<File>,
    /// The records that could not be written since the last that could.
    lost: u64,
}

#[derive(Serialize)]
struct Line<'a, T> {
    time: String,
    event: &'a str,
    #[serde(flatten)]
    record: T,
}

impl AuditLog {
    pub fn open(path: PathBuf, failures: Counter) -> Result<Self, String> {
        let file = open(&path).map_err(|error| format!("cannot open the audit log {}: {error}", path.display()))?;
        Ok(Self { path, failures, state: Mutex::new(State { file: Some(file), lost: 0 }) })
    }

    /// Returns whether the record is in the file.
    pub(super) fn write(&self, event: &str, record: impl Serialize) -> bool {
        let (line, mut state) = (line(event, record), self.state());
        let Err(error) = self.resume(&mut state).and_then(|()| self.append(&mut state, &line?)) else { return true };
        if state.lost == 0 {
            tracing::error!("cannot write the audit log, so logins and statements are refused until it can: {error}");
        }
        state.lost += 1;
        self.failures.inc();
        false
    }

    /// After a failure this tries again, since a load balancer may send no client that would.
    pub fn is_writable(&self) -> bool {
        self.resume(&mut self.state()).is_ok()
    }

    /// For a file that has been moved away.
    pub fn reopen(&self) {
        self.state().file = None;
    }

    fn resume(&self, state: &mut State) -> io::Result<()> {
        if state.lost > 0 {
            self.append(state, &line("gap", serde_json::json!({ "lost": state.lost }))?)?;
            state.lost = 0;
            tracing::info!("the audit log is being written again");
        }
        Ok(())
    }

    fn append(&self, state: &mut State, line: &[u8]) -> io::Result<()> {
        let mut file = state.file.take().map_or_else(|| open(&self.path), Ok)?;
        let mut rest = line;
        while !rest.is_empty() {
            match file.write(rest) {
                Ok(count @ 1..) => rest = rest.get(count..).unwrap_or_default(),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                failed => {
                    // Half a line would spoil the next one too.
                    let part = (line.len() - rest.len()) as u64;
                    drop(file.metadata().and_then(|now| file.set_len(now.len().saturating_sub(part))));
                    return Err(failed.err().unwrap_or_else(|| io::ErrorKind::WriteZero.into()));
                }
            }
        }
        state.file = Some(file);
        Ok(())
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

fn open(path: &Path) -> io::Result<File> {
    OpenOptions::new().append(true).create(true).mode(0o640).open(path)
}

fn line(event: &str, record: impl Serialize) -> io::Result<Vec<u8>> {
    let time = Utc::now().to_rfc3339_opts(SecondsFormat::Micros, true);
    let mut line = serde_json::to_vec(&Line { time, event, record })?;
    line.push(b'\n');
    Ok(line)
}
