//! Runs a user's statements through the proxy, and prints them with their answers much as psql would.

use std::io::{self, Write};

use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, SimpleQueryMessage, SimpleQueryRow};

use super::{DATABASE, connect, reason};

pub struct Transcript {
    user: &'static str,
    client: Client,
}

impl Transcript {
    pub async fn login(port: u16, user: &'static str) -> Result<Self, String> {
        let client = connect(port, user, &format!("{user}-demo"), DATABASE).await;
        Ok(Self { user, client: client.map_err(|error| format!("{user} cannot log in: {}", reason(&error)))? })
    }

    /// Prints the statement and its rows.
    pub async fn show(&self, sql: &str) -> Result<(), String> {
        let rows = self.run(sql).await?;
        if rows.is_empty() { Ok(()) } else { print(&indented(&table(&rows))) }
    }

    /// Prints the statement and the SQL that the proxy would send for it.
    pub async fn show_rewritten(&self, sql: &str) -> Result<(), String> {
        let rows = self.run(&format!("/*+ generateonly */ {sql}")).await?;
        print(&indented(rows.first().and_then(|row| row.get(0)).ok_or("generateonly returned no SQL")?))
    }

    /// Prints the statement and its refusal. It is an error if there is none.
    pub async fn show_refusal(&self, sql: &str) -> Result<(), String> {
        self.prompt(sql)?;
        match self.client.simple_query(sql).await {
            Err(error) if error.code() == Some(&SqlState::INSUFFICIENT_PRIVILEGE) => {
                print(&indented(&format!("{}\nSQLSTATE: 42501", reason(&error))))
            }
            Err(error) => Err(self.failure(sql, &error)),
            Ok(_) => Err(format!("the proxy let {} run `{sql}`", self.user)),
        }
    }

    async fn run(&self, sql: &str) -> Result<Vec<SimpleQueryRow>, String> {
        self.prompt(sql)?;
        let messages = self.client.simple_query(sql).await.map_err(|error| self.failure(sql, &error))?;
        let row = |message| if let SimpleQueryMessage::Row(row) = message { Some(row) } else { None };
        Ok(messages.into_iter().filter_map(row).collect())
    }

    fn prompt(&self, sql: &str) -> Result<(), String> {
        print(&format!("  {}=> {sql};", self.user))
    }

    fn failure(&self, sql: &str, error: &tokio_postgres::Error) -> String {
        format!("`{sql}` failed for {}: {}", self.user, reason(error))
    }
}

/// Unlike `println!`, does not panic when the reader has gone, as in `xds demo | head`.
pub fn print(text: &str) -> Result<(), String> {
    writeln!(io::stdout(), "{text}").map_err(|error| format!("cannot write to standard output: {error}"))
}

fn indented(text: &str) -> String {
    text.lines().flat_map(|line| ["    ", line.trim_end(), "\n"]).collect()
}

fn table(rows: &[SimpleQueryRow]) -> String {
    let columns = rows.first().map(SimpleQueryRow::columns).unwrap_or_default();
    let mut lines = vec![Vec::new(); rows.len() + 2];
    for (index, column) in columns.iter().enumerate() {
        let values = rows.iter().map(|row| row.get(index).unwrap_or("NULL"));
        let width = values.clone().chain([column.name()]).map(|text| text.chars().count()).max().unwrap_or(0);
        let numeric = values.clone().all(|text| text.parse::<f64>().is_ok());
        let rule = "-".repeat(width);
        for (line, text) in lines.iter_mut().zip([column.name(), &rule].into_iter().chain(values)) {
            line.push(if numeric { format!("{text:>width$}") } else { format!("{text:width$}") });
        }
    }
    lines.iter().map(|cells| cells.join("  ")).collect::<Vec<_>>().join("\n")
}
