//! The two databases of a world, each behind its own proxy.

use super::rows::{Rows, Side};
use super::script::Script;
use super::world::World;
use crate::stage::{Answer, Client, Database, Proxy};

/// All that a user learns from a script: an answer for each step.
pub struct Observation(pub Vec<Answer>);

impl Observation {
    /// The first failure. Those after it only say that the transaction has failed.
    pub fn error(&self) -> Option<&Answer> {
        self.0.iter().find(|answer| !answer.ok())
    }
}

impl PartialEq for Observation {
    fn eq(&self, other: &Self) -> bool {
        self.0.iter().zip(&other.0).all(|(one, other)| is_same(one, other))
    }
}

/// Rows and notices may come in any order, and an error from any process of a parallel plan.
pub fn is_same(one: &Answer, other: &Answer) -> bool {
    fn lines(answer: &Answer) -> Vec<&str> {
        let mut lines: Vec<_> = answer.messages.lines().filter(|&line| line != "parallel worker").collect();
        lines.sort_unstable();
        lines
    }
    one.agrees_with(other, false) && one.position == other.position && lines(one) == lines(other)
}

pub struct Pair<'a> {
    world: &'a World,
    halves: [Half; 2],
}

struct Half {
    side: Side,
    client: Client,
    superuser: Client,
    /// The planner looks at the ends of an index. It takes deleted rows for present while an older snapshot is open.
    snapshot: Option<Client>,
    proxy: Proxy,
    database: Database,
}

impl<'a> Pair<'a> {
    /// Each database has its own statistics. The error holds a proxy's log.
    pub fn start(world: &'a World, template: &Database) -> Result<Self, String> {
        let poisoned = template.copy();
        poisoned.owner().run(&world.schema());
        let clean = poisoned.copy();
        let start = |side, database: Database| -> Result<Half, String> {
            let proxy = database.serve(&world.rules.policy_file(), world.flags)?;
            Ok(Half {
                side,
                client: connect(&proxy, world),
                superuser: database.superuser(),
                proxy,
                snapshot: None,
                database,
            })
        };
        let mut pair = Self { world, halves: [start(Side::Poisoned, poisoned)?, start(Side::Clean, clean)?] };
        pair.free_plans();
        Ok(pair)
    }

    /// Stores these rows afresh, under the poisoned database's statistics on both sides, so that both get one plan.
    pub fn pin_plans(&mut self, rows: &Rows) {
        for half in &mut self.halves {
            half.snapshot.get_or_insert_with(|| {
                let mut client = half.database.owner();
                client.run("BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT");
                client
            });
            half.superuser.run(&(self.world.analyze(Side::Poisoned) + &rows.insert(half.side)));
        }
    }

    /// Stores the rows afresh, each side under its own statistics.
    pub fn free_plans(&mut self) {
        for half in &mut self.halves {
            half.snapshot = None;
            half.superuser.run(&(self.world.analyze(half.side) + &self.world.rows.insert(half.side)));
        }
    }

    /// The poisoned side comes first.
    pub fn observe(&mut self, script: &Script) -> [Observation; 2] {
        let request = script.request();
        for half in &mut self.halves {
            half.client.send(&request);
        }
        self.halves.each_mut().map(|half| {
            let mut answers: Vec<Answer> = Vec::new();
            for _ in &script.steps {
                let lost = answers.last().filter(|answer| answer.lost).cloned();
                answers.push(lost.unwrap_or_else(|| half.client.answer()));
            }
            if answers.iter().any(|answer| answer.lost) {
                half.client = connect(&half.proxy, self.world);
            }
            Observation(answers)
        })
    }
}

fn connect(proxy: &Proxy, world: &World) -> Client {
    let mut client = proxy.connect("ann");
    client.run(&world.session());
    client
}
