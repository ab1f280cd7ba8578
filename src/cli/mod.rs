//! The command line. Each command has a file.

mod access;
mod check;
mod completions;
pub mod demo;
mod diff;
mod entrance;
mod flags;
mod import;
mod init;
mod licenses;
mod password;
mod progress;
mod report;
mod reviewed;
mod rewrite;
mod schema;
mod serve;
mod test;
mod why;

use std::io::{IsTerminal, Write};
use std::process::ExitCode;

use clap::Parser;
use tracing_subscriber::EnvFilter;

use crate::rewrite::Refusal;
use crate::server::Problem;

/// Row and field security for PostgreSQL, as a proxy that any client can use
#[derive(Parser)]
#[command(name = "xds", version, after_help = "Example:\n  xds demo")]
enum Command {
    Serve(Box<serve::Serve>),
    /// Start a private PostgreSQL with sample data and the proxy, and show what each user sees
    #[command(after_help = "Example:\n  xds demo")]
    Demo,
    Init(init::Init),
    Import(import::Import),
    Schema(schema::Schema),
    Completions(completions::Completions),
    Check(check::Check),
    Rewrite(rewrite::Rewrite),
    Access(access::Access),
    Why(why::Why),
    Test(test::Test),
    Report(report::Report),
    Diff(diff::Diff),
    Licenses(licenses::Licenses),
    Password(password::Password),
}

/// Runs the command that the process was started with.
pub fn main() -> ExitCode {
    let command = Command::parse();
    let filter = EnvFilter::try_from_env("XDS_LOG").unwrap_or_else(|_| EnvFilter::new("warn,xds_proxy=info"));
    // A log on a full disk must not make the thread that writes it panic.
    tracing_subscriber::fmt()
        .log_internal_errors(false)
        .with_env_filter(filter)
        .with_writer(std::io::stderr)
        .with_ansi(has_color())
        .with_target(false)
        .init();
    let work = std::thread::Builder::new().stack_size(crate::sql::STACK_SIZE).spawn(|| match command {
        Command::Serve(serve) => serve.run(),
        Command::Demo => demo::run().map_err(Problem::from),
        Command::Init(init) => init.run(),
        Command::Import(import) => import.run(),
        Command::Schema(schema) => schema.run(),
        Command::Completions(completions) => completions.run(),
        Command::Check(check) => check.run(),
        Command::Rewrite(rewrite) => rewrite.run(),
        Command::Access(access) => access.run(),
        Command::Why(why) => why.run(),
        Command::Test(test) => test.run(),
        Command::Report(report) => report.run(),
        Command::Diff(diff) => diff.run(),
        Command::Licenses(licenses) => licenses.run(),
        Command::Password(password) => password.run(),
    });
    match work.map(|thread| thread.join()) {
        Ok(Ok(Ok(()))) => return ExitCode::SUCCESS,
        Ok(Ok(Err(Problem::Findings))) => {}
        Ok(Ok(Err(problem))) => tell(&problem.render(has_color())),
        Ok(Err(_)) => {}
        Err(error) => tell(&format!("error: cannot start a thread: {error}")),
    }
    ExitCode::FAILURE
}

fn block_on<T>(work: impl Future<Output = Result<T, Problem>>) -> Result<T, Problem> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    runtime.map_err(|error| format!("cannot start: {error}"))?.block_on(work)
}

/// Writes a result. A reader that has seen enough, such as `head`, is no error.
fn print(text: &str) -> Result<(), Problem> {
    match writeln!(std::io::stdout(), "{text}") {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => {
            Err(format!("cannot write the result: {error}").into())
        }
        _ => Ok(()),
    }
}

/// Writes to standard error. Unlike `eprintln!`, it does not panic when nobody reads that any more.
fn tell(text: &str) {
    drop(writeln!(std::io::stderr(), "{text}"));
}

/// Of standard error.
fn has_color() -> bool {
    std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none()
}

fn refused(refusal: Refusal) -> Problem {
    let hint = if refusal.hint.is_empty() { String::new() } else { format!("\nhint: {}", refusal.hint) };
    format!("{} ({}){hint}", refusal.message, refusal.code).into()
}
