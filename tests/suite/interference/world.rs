//! What a seed gives besides statements: rules, rows, indexes, and what the planner knows.

use std::fmt;

use super::grammar::expand;
use super::policy::{Filter, Rules, TABLES};
use super::rows::{Rows, Side};
use crate::stage::{Choices, major_version};

const INDEXES: [&str; 13] = [
    "(up)",
    "(n, id)",
    "(body)",
    "(lower(body))",
    "(weight)",
    "(day)",
    "(id) WHERE n = 77",
    "USING gin (body gin_trgm_ops) WITH (fastupdate = off)",
    "USING gist (body gist_trgm_ops)",
    "USING gin (tree) WITH (fastupdate = off)",
    "USING gin (words) WITH (fastupdate = off)",
    "USING gist (span)",
    "USING gist (point(n * '1e298'::float8, 0))",
];

/// The settings that the grammar and the policies read. Parallel plans are left to the statements that ask for them.
const SESSION: [&str; 7] = [
    "app.zero = '0'",
    "app.one = '1'",
    "app.word = 'x'",
    "app.stop = 'the'",
    "app.tenant = '1'",
    "app.seen = 'no'",
    "max_parallel_workers_per_gather = 0",
];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Statistics {
    None,
    True,
    /// The planner believes in a thousand times as many rows.
    Inflated,
}

#[derive(Clone)]
pub struct World {
    pub rules: Rules,
    pub rows: Rows,
    pub flags: &'static [&'static str],
    /// Keys, indexes and extended statistics.
    additions: Vec<String>,
    statistics: Statistics,
    settings: Vec<String>,
}

impl World {
    pub fn generate(choices: &mut Choices) -> Self {
        let rules = Rules::generate(choices);
        let mut additions = Vec::new();
        for rule in &rules.tables {
            let table = rule.table.name;
            if let (Filter::Parent { foreign_key: true }, Some(parent)) = (rule.filter, rule.table.parent) {
                let actions = "ON DELETE CASCADE ON UPDATE CASCADE";
                additions.push(format!("ALTER TABLE {table} ADD FOREIGN KEY (up) REFERENCES {parent} {actions}"));
            }
            let indexes = INDEXES.iter().filter(|_| choices.one_in(5));
            additions.extend(indexes.map(|index| format!("CREATE INDEX ON {table} {index}")));
            if choices.one_in(4) {
                additions.push(format!("CREATE STATISTICS {table}_values ON n, body, lower(body) FROM {table}"));
            }
        }
        Self {
            rows: Rows::generate(&rules, choices),
            rules,
            flags: choices.pick(&[&[][..], &["--inline-construct-rows", "0"]]),
            additions,
            statistics: choices.pick(&[Statistics::True, Statistics::True, Statistics::Inflated, Statistics::None]),
            settings: (0..choices.below(3)).map(|_| expand("setting", choices)).collect(),
        }
    }

    pub fn schema(&self) -> String {
        let ratio = if major_version() >= 18 { "GENERATED ALWAYS AS (10 / divisor) VIRTUAL" } else { "DEFAULT 1" };
        include_str!("schema.sql").replace("{ratio}", ratio) + &self.additions.join(";")
    }

    pub fn session(&self) -> String {
        let settings = SESSION.into_iter().chain(self.settings.iter().map(String::as_str));
        settings.map(|setting| format!("SET {setting};")).collect()
    }

    /// SQL for a superuser that empties the tables, and leaves them with the statistics of one side's rows.
    pub fn analyze(&self, side: Side) -> String {
        let tables = TABLES.map(|table| table.name).join(", ");
        let relations = format!("{tables}, item_high");
        let mut sql = format!("TRUNCATE {tables};");
        if self.statistics != Statistics::None {
            sql += &format!("{} ANALYZE {relations};", self.rows.insert(side));
            sql.extend(TABLES.map(|table| format!("DELETE FROM {};", table.name)));
        }
        if self.statistics == Statistics::Inflated {
            sql += "UPDATE pg_class SET reltuples = reltuples * 1000 \
                    WHERE relnamespace = 'public'::regnamespace AND relname !~ '^(member|barred|ticks)' AND reltuples > 0;";
        }
        sql
    }
}

impl fmt::Display for World {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.rules.yaml())?;
        writeln!(f, "xds serve {}", self.flags.join(" "))?;
        writeln!(f, "schema: {}", self.additions.join("; "))?;
        writeln!(f, "statistics: {:?}; settings: {}", self.statistics, self.settings.join(", "))?;
        writeln!(f, "the clean database has {} hidden rows", if self.rows.has_harmless { "harmless" } else { "no" })
    }
}
