//! Runs the `xds` binary: as a server, or to its end.

use std::io::{Seek, Write};
use std::process::{Child, Command};
use std::{env, fs, thread};

use tempfile::NamedTempFile;

use super::{Client, Policies, eventually};

/// The binary, without the variables that would point it at a developer's own files or database.
///
/// `XDS_BINARY` names another one than Cargo has built, such as an earlier release.
pub fn xds(arguments: &[&str]) -> Command {
    let mut command = Command::new(env::var_os("XDS_BINARY").unwrap_or(env!("CARGO_BIN_EXE_xds").into()));
    for (name, _) in env::vars_os() {
        let text = name.to_string_lossy();
        if text.starts_with("XDS_") || text == "RUST_LOG" || (text.starts_with("PG") && text != "PG_BINDIR") {
            command.env_remove(name);
        }
    }
    command.args(arguments).env("NO_COLOR", "1");
    command
}

#[derive(Debug)]
pub struct Outcome {
    pub status: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

/// Runs a command that must end by itself.
pub fn run(command: &mut Command, input: &str) -> Outcome {
    let mut stdin = tempfile::tempfile().unwrap();
    stdin.write_all(input.as_bytes()).and_then(|()| stdin.rewind()).unwrap();
    let [stdout, stderr] = [(); 2].map(|()| NamedTempFile::new().unwrap());
    command.stdin(stdin).stdout(stdout.reopen().unwrap()).stderr(stderr.reopen().unwrap());
    let mut process = Process(command.spawn().unwrap());
    eventually(&format!("{command:?} ends"), || !process.runs());
    Outcome { status: process.0.wait().unwrap().code(), stdout: text(&stdout), stderr: text(&stderr) }
}

/// A running `xds serve`.
pub struct Proxy {
    process: Process,
    pub port: u16,
    pub policies: Policies,
    pub database: String,
    log: NamedTempFile,
    may_end: bool,
}

impl Proxy {
    /// The error holds the log.
    pub fn start(policies: Policies, upstream: &str, flags: &[&str]) -> Result<Self, String> {
        Self::start_as(xds(&["serve"]).args(flags), policies, upstream)
    }

    pub fn start_as(serve: &mut Command, policies: Policies, upstream: &str) -> Result<Self, String> {
        let log = NamedTempFile::with_prefix("xds-log-").unwrap();
        serve.args(["--policies", policies.argument(), "--upstream", upstream, "--listen", "127.0.0.1:0"]);
        let mut process = Process(serve.stderr(log.reopen().unwrap()).spawn().unwrap());
        let mut port = None;
        eventually("the proxy listens or ends", || {
            port = announced_port(&text(&log));
            port.is_some() || !process.runs()
        });
        let port = port.ok_or_else(|| format!("the proxy did not start:\n{}", text(&log)))?;
        let database = upstream.rsplit('/').next().unwrap().to_owned();
        Ok(Self { process, port, policies, database, log, may_end: false })
    }

    #[track_caller]
    pub fn connect(&self, user: &str) -> Client {
        Client::connect(self.port, user, &self.database)
    }

    pub fn log(&self) -> String {
        text(&self.log)
    }

    /// Makes a change, and waits until the proxy logs this text because of it.
    #[track_caller]
    pub fn await_log(&self, holding: &str, change: impl FnOnce()) {
        let before = self.log().matches(holding).count();
        change();
        eventually(&format!("the proxy logs `{holding}`"), || self.log().matches(holding).count() > before);
    }

    /// Changes a policy file, and waits until the change is in force.
    #[track_caller]
    pub fn edit(&self, file: &str, old: &str, new: &str) {
        self.await_log("reloaded", || self.policies.replace(file, old, new));
    }

    pub fn process_id(&self) -> u32 {
        self.process.0.id()
    }

    pub fn hang_up(&self) {
        self.signal("HUP");
    }

    pub fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.process_id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    /// Returns its exit status.
    pub fn await_end(mut self) -> Option<i32> {
        self.may_end = true;
        eventually("the proxy ends", || !self.process.runs());
        self.process.0.wait().unwrap().code()
    }

    /// The most memory that it has had.
    pub fn peak_megabytes(&self) -> usize {
        let status = fs::read_to_string(format!("/proc/{}/status", self.process_id())).unwrap();
        status.split_once("VmHWM:").unwrap().1.split_whitespace().next().unwrap().parse::<usize>().unwrap() >> 10
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        let log = self.log();
        if thread::panicking() {
            let lines: Vec<_> = log.lines().collect();
            eprintln!("The proxy's log ends:\n{}", lines[lines.len().saturating_sub(30)..].join("\n"));
        } else {
            // A panic in one task looks to its client like a connection that was closed on purpose.
            assert!(!log.contains("panicked at"), "the proxy panicked:\n{log}");
            assert!(self.may_end || self.process.runs(), "the proxy ended:\n{log}");
        }
    }
}

/// A child that does not outlive its test.
struct Process(Child);

impl Process {
    fn runs(&mut self) -> bool {
        self.0.try_wait().unwrap().is_none()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

fn text(file: &NamedTempFile) -> String {
    String::from_utf8_lossy(&fs::read(file).unwrap()).into_owned()
}

fn announced_port(log: &str) -> Option<u16> {
    let (_, rest) = log.split_once("listening on 127.0.0.1:")?;
    rest.split_once(|c: char| !c.is_ascii_digit())?.0.parse().ok()
}
