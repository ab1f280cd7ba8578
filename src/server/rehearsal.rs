//! The proxy without a port, for policy tests. Each statement has a real session, in a transaction that is rolled back.

use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use rand::distr::{Alphanumeric, SampleString};
use tokio_postgres::{Config, NoTls, SimpleQueryMessage};

use super::Problem;
use super::fit::load_model;
use crate::auth::{Logins, new_verifier};
use crate::policy::{Model, PolicyTest, User};
use crate::rewrite::{Cache, Setting};
use crate::session::{self, Entrance, Limits, Phase, Shared, Snapshot, Snapshots};
use crate::sql::{Kind, literal, parse};
use crate::wire::{Upstream, describe_error};

const LIMITS: Limits = Limits {
    login_time: Duration::from_secs(30),
    message_bytes: 64 << 20,
    prepared_statements: 1000,
    inline_construct_rows: 500,
};

pub struct Rehearsal {
    shared: Arc<Shared>,
    /// That of every tested user, in this process alone.
    password: String,
}

/// What the last statement of a test gave.
pub enum Outcome {
    Done { rows: Vec<Vec<Option<String>>>, count: u64 },
    Failed { code: String, message: String },
}

impl Rehearsal {
    pub async fn new(mut model: Model, upstream: Upstream) -> Result<Self, Problem> {
        let password = Alphanumeric.sample_string(&mut rand::rng(), 32);
        let verifier = new_verifier(&password).parse().ok();
        // Whoever the files do not list can only have roles by rule, as they would in a running proxy.
        for test in model.tests.values() {
            let unlisted = || User {
                about: test.about.clone(),
                roles: vec![],
                password: None,
                context: None,
                enabled: true,
                attributes: Default::default(),
            };
            model.users.entry(test.user.value.clone()).or_insert_with(unlisted).password.clone_from(&verifier);
        }
        let loaded = load_model(model, Vec::new(), &upstream).await?;
        let (snapshots, _) = Snapshots::new(Snapshot { generation: 1, rules: loaded.rules, roster: loaded.roster });
        let shared = Shared {
            upstream,
            limits: LIMITS,
            snapshots,
            cache: Cache::new(1 << 20),
            entrance: Entrance {
                tls: None,
                allows_plaintext: false,
                balancers: Vec::new(),
                logins: Logins::new(None, None),
            },
            audit: None,
            metrics: Default::default(),
            phase: (Phase::Serving as u8).into(),
        };
        Ok(Self { shared: Arc::new(shared), password })
    }

    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.shared.snapshots.current()
    }

    /// Fails if the test cannot be run, which no expectation can mean.
    pub async fn run(&self, test: &PolicyTest) -> Result<Outcome, String> {
        let statements = parse(&test.statement).map_err(|error| format!("invalid SQL: {error}"))?;
        if statements
            .iter()
            .any(|it| matches!(it.stmt.as_ref().and_then(|it| it.node.as_ref()), Some(Kind::TransactionStmt(_))))
        {
            return Err("a test cannot control the transaction, which must be rolled back".into());
        }
        let (near, far) = tokio::io::duplex(64 << 10);
        let session =
            tokio::spawn(session::serve(Box::new(far), (Ipv4Addr::LOCALHOST, 0).into(), self.shared.clone(), true));
        let mut config = Config::new();
        config.user(&test.user.value).password(&self.password).dbname(self.shared.upstream.database());
        let (client, connection) = config.connect_raw(near, NoTls).await.map_err(|error| describe_error(&error))?;
        tokio::spawn(connection);

        let context =
            test.context.iter().map(|context| format!("SET {} = {}; ", Setting::Context.name(), literal(context)));
        client.batch_execute(&(context.collect::<String>() + "BEGIN")).await.map_err(|error| describe_error(&error))?;
        let outcome = match client.simple_query(&test.statement).await {
            Ok(messages) => last_result(messages),
            Err(error) => {
                let error = error.as_db_error().ok_or_else(|| describe_error(&error))?;
                Outcome::Failed { code: error.code().code().into(), message: error.message().into() }
            }
        };
        // Should this fail, the end of the connection rolls back.
        drop(client.batch_execute("ROLLBACK").await);
        drop(client);
        session.await.map_err(|error| error.to_string())?;
        Ok(outcome)
    }
}

fn last_result(messages: Vec<SimpleQueryMessage>) -> Outcome {
    let (mut last, mut rows) = (Outcome::Done { rows: Vec::new(), count: 0 }, Vec::new());
    for message in messages {
        if let SimpleQueryMessage::Row(row) = &message {
            rows.push((0..row.len()).map(|column| row.try_get(column).ok().flatten().map(String::from)).collect());
        } else if let SimpleQueryMessage::CommandComplete(count) = message {
            last = Outcome::Done { rows: std::mem::take(&mut rows), count };
        }
    }
    last
}
