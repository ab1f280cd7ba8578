//! Runs a statement through the proxy and on the twin, and decides whether they agree.

use std::collections::BTreeSet;

use super::policy::{Command, TABLES};
use super::statement::{PARAMETER, Reading, Statement};
use super::world::{Unfound, World};
use crate::stage::message::{INT4, SYNC, bind, bytes, describe, execute, parse, query};
use crate::stage::{Answer, Client, Databases, Policies, Protocol, Proxy};

/// A world that is ready for statements.
pub struct Trial<'a> {
    world: &'a World,
    unfound: Unfound,
    proxy: Proxy,
    client: Client,
    twin: Client,
    merge_has_returning: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    SameRows,
    SameEmptyResult,
    SameError,
    ExplainedRefusal,
    /// From PostgreSQL 17, native row security lets the planner try a pattern on hidden values behind RETURNING.
    TwinLeaks,
    // From here on, faults.
    Leak,
    LostConnection,
    Objection,
    UnexplainedRefusal,
    OtherError,
    OtherAnswer,
    OtherStoredRows,
    /// The generator's fault, not the proxy's.
    InvalidOnTwin,
}

impl Verdict {
    pub fn is_fault(self) -> bool {
        self >= Self::Leak
    }
}

struct Effect {
    answer: Answer,
    /// After a write that succeeded.
    stored: BTreeSet<String>,
}

impl<'a> Trial<'a> {
    /// The error holds the proxy's log.
    pub fn prepare(world: &'a World, databases: &Databases) -> Result<Self, String> {
        let unfound = world.install(databases);
        let policies = Policies::fixture(&[]).with("generated.yaml", &world.policy_file());
        let proxy = Proxy::start(policies, &databases.url(), world.flags)?;
        let (client, mut twin) = (proxy.connect("ann"), databases.twin("ann"));
        let merge_has_returning = twin.run("SELECT current_setting('server_version_num')::int >= 170000") == "t";
        Ok(Self { world, unfound, proxy, client, twin, merge_has_returning })
    }

    /// The verdict, and for a fault what each side said.
    pub fn judge(&mut self, statement: &Statement) -> (Verdict, String) {
        let [native, filtered] = [Reading::Native, Reading::Filtered].map(|r| statement.for_twin(r, &self.unfound));
        send(&mut self.client, statement, &statement.for_proxy());
        send(&mut self.twin, statement, &native);
        let (got, twin) = (receive(&mut self.client, statement), receive(&mut self.twin, statement));
        if got.answer.lost {
            self.client = self.proxy.connect("ann");
        }
        let mut verdict = self.compare(statement, &got, &twin);
        if verdict.is_fault() && verdict != Verdict::InvalidOnTwin && filtered != native {
            send(&mut self.twin, statement, &filtered);
            let twin = receive(&mut self.twin, statement);
            verdict = Some(self.compare(statement, &got, &twin)).filter(|v| !v.is_fault()).unwrap_or(verdict);
        }
        (verdict, if verdict.is_fault() { evidence(&got, &twin) } else { String::new() })
    }

    pub fn hidden_rows(&self) -> String {
        TABLES.map(|table| format!("{table} {}", self.unfound[&(table, Command::Select)])).join(", ")
    }

    fn compare(&self, statement: &Statement, got: &Effect, twin: &Effect) -> Verdict {
        let (answer, expected) = (&got.answer, &twin.answer);
        let may_fail = |answer| statement.target.is_some() && rejects_a_row(answer);
        let twin_leaks = statement.target.is_some() && expected.sqlstate == "22025";
        if !expected.hidden_values().is_empty() || !(expected.ok() || may_fail(expected) || twin_leaks) {
            Verdict::InvalidOnTwin
        } else if !answer.hidden_values().is_empty() || answer.sqlstate.starts_with("22") {
            // Only a hidden row can cause a data exception.
            Verdict::Leak
        } else if answer.lost {
            Verdict::LostConnection
        } else if answer.is_objection() {
            Verdict::Objection
        } else if twin_leaks {
            Verdict::TwinLeaks
        } else if may_fail(answer) && may_fail(expected) {
            // Which of several faults comes first depends on the plan, and a constraint may speak before a policy.
            Verdict::SameError
        } else if is_outside_view(answer) {
            // Only the newer releases of PostgreSQL refuse that themselves.
            Verdict::ExplainedRefusal
        } else if answer.refused() {
            if self.may_refuse(statement, answer) { Verdict::ExplainedRefusal } else { Verdict::UnexplainedRefusal }
        } else if !answer.ok() {
            Verdict::OtherError
        } else if !answer.agrees_with(expected, statement.ordered) {
            Verdict::OtherAnswer
        } else if got.stored != twin.stored {
            Verdict::OtherStoredRows
        } else if answer.tags.iter().all(|tag| tag.ends_with(" 0")) {
            Verdict::SameEmptyResult
        } else {
            Verdict::SameRows
        }
    }

    /// The refusals that the design explains: without RETURNING, the new rows of a MERGE cannot be checked; and a
    /// partitioned table does not tell whether an upsert inserted a row or updated it.
    fn may_refuse(&self, statement: &Statement, answer: &Answer) -> bool {
        if statement.target == Some("payment") && answer.to_string().contains("rules for INSERT and UPDATE differ") {
            return [Command::Insert, Command::Update].iter().any(|&action| self.world.constrains("payment", action));
        }
        let is_checked = |&action: &Command| {
            action != Command::Delete && statement.target.is_some_and(|table| self.world.constrains(table, action))
        };
        !self.merge_has_returning && statement.merge_actions.iter().any(is_checked)
    }
}

/// The error of a policy, a constraint or a view's CHECK OPTION.
fn rejects_a_row(answer: &Answer) -> bool {
    answer.sqlstate.starts_with("23")
        || ["42501", "44000"].contains(&answer.sqlstate.as_str())
        || is_outside_view(answer)
}

fn is_outside_view(answer: &Answer) -> bool {
    answer.sqlstate == "55000" && answer.messages.contains("conflicting row is not visible through view")
}

fn needs_transaction(statement: &Statement) -> bool {
    statement.target.is_some() || !statement.settings.is_empty()
}

/// Sends all at once, and leaves the data as it was.
fn send(client: &mut Client, statement: &Statement, sql: &str) {
    let mut request = match statement.protocol {
        Protocol::Simple => query(sql),
        Protocol::Extended => {
            let (types, values) = if sql.contains("$1") { (&[INT4][..], &[PARAMETER][..]) } else { Default::default() };
            bytes![parse("", sql, types), bind("", values), describe(b'P', ""), execute("", 0), SYNC]
        }
    };
    if statement.target.is_some() {
        request.extend(query("SELECT stored_rows()"));
    }
    if needs_transaction(statement) {
        let begin = statement.settings.iter().fold("BEGIN".to_owned(), |sql, s| format!("{sql}; SET LOCAL {s}"));
        request = bytes![query(begin), request, query("ROLLBACK")];
    }
    client.send(&request);
}

fn receive(client: &mut Client, statement: &Statement) -> Effect {
    let mut lost = None;
    let mut next = || {
        let answer = lost.clone().unwrap_or_else(|| client.answer());
        lost = answer.lost.then(|| answer.clone());
        answer
    };
    let begin = needs_transaction(statement).then(&mut next);
    let answer = next();
    let stored = statement.target.map(|_| next());
    let rollback = needs_transaction(statement).then(&mut next);
    let rows = stored.iter().flat_map(|stored| stored.rows.clone()).collect();
    let failure = [begin, Some(answer.clone()), stored, rollback].into_iter().flatten().find(|answer| !answer.ok());
    Effect { answer: lost.or(failure).unwrap_or(answer), stored: rows }
}

fn evidence(got: &Effect, twin: &Effect) -> String {
    let mut evidence = format!("the proxy says {}\nthe twin says  {}", got.answer, twin.answer);
    if got.answer.ok() && twin.answer.ok() && got.stored != twin.stored {
        let only = |one: &Effect, other: &Effect| one.stored.difference(&other.stored).cloned().collect::<Vec<_>>();
        evidence +=
            &format!("\nonly the proxy stores {:?}\nonly the twin stores {:?}", only(got, twin), only(twin, got));
    }
    evidence
}
