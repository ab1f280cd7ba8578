//! Runs one case of a scenario, on fresh copies of its databases and through fresh proxies.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use super::file::Scenario;
use crate::cases::expectation;
use crate::cases::file::{Case, Step};
use crate::stage::{Answer, Client, Database, Protocol, Proxy};

/// The databases of a scenario as each case finds them.
pub struct Templates {
    full: Database,
    /// Without what the user may not see.
    reduced: Database,
    policy_file: String,
    blind: bool,
}

impl Templates {
    pub fn load(scenario: &Scenario) -> Self {
        let full = Database::empty();
        full.superuser().run(&scenario.superuser);
        fill(&full, &scenario.schema);
        let reduced = full.copy();
        fill(&reduced, &scenario.twin);
        Self { full, reduced, policy_file: scenario.policy_file(), blind: scenario.blind }
    }

    pub fn faults(&self, case: &Case, protocol: Protocol) -> Vec<String> {
        let mut faults = Vec::new();
        if let Err(obstacle) = self.run(case, protocol, &mut faults) {
            faults.push(obstacle);
        }
        faults
    }

    fn run(&self, case: &Case, protocol: Protocol, faults: &mut Vec<String>) -> Result<(), String> {
        let asks_twin = |step: &Step| step.user != "owner" && step.expectation.starts_with("twin");
        let mut served = Served::start(&self.full, &self.policy_file)?;
        let mut blind = self.blind.then(|| Served::start(&self.reduced, &self.policy_file)).transpose()?;
        let twin_database = case.steps.iter().any(asks_twin).then(|| self.reduced.copy());
        let (mut owner, mut twin) = (served.database.owner(), twin_database.as_ref().map(Database::owner));
        // Patterns are matched on a connection of their own, since the owner's may be in a transaction.
        let mut direct = served.database.owner();
        for step in &case.steps {
            if step.user == "owner" {
                let answers = [&mut owner].into_iter().chain(&mut twin).map(|client| client.query(&step.sql));
                let failed = answers.filter(|answer| !answer.ok());
                faults.extend(failed.map(|answer| format!("line {}: the owner gets {answer}", step.line)));
                continue;
            }
            let expected = twin.as_mut().filter(|_| asks_twin(step)).map(|twin| step.ask(twin, protocol));
            let got = served.ask(step, protocol)?;
            let without = blind.as_mut().map(|blind| blind.ask(step, protocol)).transpose()?;
            let fault = judge(step, &got, expected.as_ref(), without.as_ref(), &mut direct);
            faults.extend(fault.map(|fault| step.describe(&fault, &got)));
            if got.lost {
                break;
            }
        }
        Ok(())
    }
}

/// A copy of a template, a proxy in front of it, and a connection for each user.
struct Served {
    clients: HashMap<String, Client>,
    proxy: Proxy,
    database: Database,
}

impl Served {
    fn start(template: &Database, policy_file: &str) -> Result<Self, String> {
        let database = template.copy();
        Ok(Self { clients: HashMap::new(), proxy: database.serve(policy_file, &[])?, database })
    }

    fn ask(&mut self, step: &Step, protocol: Protocol) -> Result<Answer, String> {
        let client = match self.clients.entry(step.user.clone()) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                entry.insert(Client::try_connect(self.proxy.port, &step.user, &self.proxy.database)?)
            }
        };
        Ok(step.ask(client, protocol))
    }
}

fn fill(database: &Database, sql: &str) {
    let mut owner = database.owner();
    owner.run(sql);
    owner.run("ANALYZE");
}

/// An expression may fail where a direct connection never evaluates it, if it fails without the hidden rows too.
fn judge(
    step: &Step,
    got: &Answer,
    twin: Option<&Answer>,
    blind: Option<&Answer>,
    direct: &mut Client,
) -> Option<String> {
    if let Some(blind) = blind.filter(|blind| !got.agrees_with(blind, false)) {
        return Some(format!("without the hidden rows the proxy says {blind}"));
    }
    let fails_on_a_value = ["21", "22", "23", "54"].iter().any(|class| got.sqlstate.starts_with(class));
    let expected = twin.map(|twin| blind.filter(|_| fails_on_a_value).unwrap_or(twin));
    expectation::fault(step, got, expected, direct)
}
