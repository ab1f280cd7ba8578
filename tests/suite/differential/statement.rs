//! Generates one statement, with the way it is sent, and words it for the proxy and for the twin.

use std::fmt;

use super::policy::Command;
use super::query::TOTAL_ORDER;
use super::world::Unfound;
use crate::stage::{Choices, Protocol};

/// Marks in generated text, at the places where the twin needs more words than the proxy.
pub const CONFLICT_START: &str = "«";
pub const CONFLICT_END: &str = "»";

pub fn merge_mark(action: Command) -> String {
    format!("‹{action:?}›")
}

/// The value of `$1`.
pub const PARAMETER: &str = "3";

/// Each makes the planner test conditions in another order, or in another process.
const SETTINGS: [&[&str]; 10] = [
    &["enable_hashjoin = off"],
    &["enable_nestloop = off"],
    &["enable_seqscan = off"],
    &["enable_hashjoin = off", "enable_mergejoin = off"],
    &["enable_hashjoin = off", "enable_nestloop = off"],
    &["enable_hashagg = off", "enable_material = off"],
    &["join_collapse_limit = 1", "from_collapse_limit = 1"],
    &["cpu_operator_cost = 0", "enable_indexscan = off"],
    &["enable_partitionwise_join = on", "enable_partitionwise_aggregate = on", "plan_cache_mode = force_generic_plan"],
    &["geqo_threshold = 2", "enable_sort = off"],
];
const PARALLEL: &[&str] = &[
    "parallel_setup_cost = 0",
    "parallel_tuple_cost = 0",
    "min_parallel_table_scan_size = 0",
    "max_parallel_workers_per_gather = 1",
];

pub struct Statement {
    text: String,
    pub protocol: Protocol,
    pub settings: &'static [&'static str],
    pub ordered: bool,
    /// The table that it writes.
    pub target: Option<&'static str>,
    pub merge_actions: &'static [Command],
}

/// The two ways to treat a row that an upsert or a MERGE meets, and that its user may read but not change. The design
/// allows both.
#[derive(Clone, Copy)]
pub enum Reading {
    /// It is an error, once the statement's own conditions have picked the row.
    Native,
    /// It is as hidden as any other: an upsert fails on it at once, and a MERGE passes it by.
    Filtered,
}

pub struct Generator<'a> {
    pub choices: &'a mut Choices,
    pub parameterised: bool,
    /// The WITH queries in scope.
    pub with_names: Vec<String>,
    pub table: &'static str,
    pub merge_actions: &'static [Command],
    aliases: usize,
    room: usize,
}

impl Generator<'_> {
    pub fn alias(&mut self) -> String {
        self.aliases += 1;
        format!("t{}", self.aliases)
    }

    /// Whether the statement may grow by another table. This ends the recursion, and keeps results small.
    pub fn has_room(&mut self) -> bool {
        self.room = self.room.saturating_sub(1);
        self.room > 0 && self.aliases < 4
    }
}

impl Statement {
    pub fn generate(choices: &mut Choices) -> Self {
        let protocol = choices.pick(&[Protocol::Simple, Protocol::Extended]);
        let settings = match choices.below(60) {
            0..39 => &[],
            39..59 => choices.pick(&SETTINGS),
            _ => PARALLEL,
        };
        let kind = choices.below(20);
        let copies = kind == 11;
        let parameterised = protocol == Protocol::Extended && !copies;
        let mut generator = Generator {
            choices,
            parameterised,
            with_names: Vec::new(),
            table: "",
            merge_actions: &[],
            aliases: 0,
            room: 14,
        };
        let text = match kind {
            0..6 => generator.query(&[]),
            6..9 => generator.report(),
            9 => format!("{} {TOTAL_ORDER}", generator.select(&[])),
            10 => generator.locking(),
            11 => format!("COPY ({}) TO STDOUT", generator.query(&[])),
            _ => generator.write(),
        };
        let target = Some(generator.table).filter(|table| !table.is_empty());
        Self { text, protocol, settings, ordered: kind == 9, target, merge_actions: generator.merge_actions }
    }

    pub fn for_proxy(&self) -> String {
        self.worded("", "", |_| String::new())
    }

    pub fn for_twin(&self, reading: Reading, unfound: &Unfound) -> String {
        let Some(table) = self.target else { return self.for_proxy() };
        let is_unfound = |command| format!("x.id = ANY ({})", unfound[&(table, command)]);
        // Native row security tries an upsert's WHERE on a hidden row before it fails, which leaks. The proxy must not.
        let fails_for = match reading {
            Reading::Native => Command::Select,
            Reading::Filtered => Command::Update,
        };
        self.worded(&format!("CASE WHEN {} THEN true ELSE ", is_unfound(fails_for)), " END", |action| match reading {
            Reading::Native => String::new(),
            Reading::Filtered => format!(" AND NOT {}", is_unfound(action)),
        })
    }

    fn worded(&self, start: &str, end: &str, when_matched: impl Fn(Command) -> String) -> String {
        let text = self.text.replace(CONFLICT_START, start).replace(CONFLICT_END, end);
        let actions = [Command::Update, Command::Delete].into_iter();
        actions.fold(text, |text, action| text.replace(&merge_mark(action), &when_matched(action)))
    }
}

impl fmt::Display for Statement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.settings.iter().try_for_each(|setting| write!(f, "SET {setting}; "))?;
        write!(f, "{}; -- {:?} protocol", self.for_proxy(), self.protocol)?;
        if self.text.contains("$1") { write!(f, ", $1 = {PARAMETER}") } else { Ok(()) }
    }
}
