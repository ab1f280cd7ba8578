//! A generated statement, with the steps that set it up and those that look at what it has left behind.

use std::fmt;

use super::grammar::expand;
use super::pair::Observation;
use crate::stage::message::{INT4, SYNC, TEXT, bind, bytes, describe, execute, parse, query};
use crate::stage::{Answer, Choices};

/// Words in a statement, and the step that shows its side effects if it has any of them.
const OBSERVERS: [(&[&str], &str); 3] = [
    (&["INSERT ", "UPDATE", "DELETE", "MERGE ", "FOR SHARE"], "SELECT stored_rows()"),
    (&["app.seen"], "SELECT current_setting('app.seen')"),
    (&["advisory"], "SELECT advisory_locks()"),
];

const REWIND: &str = "SELECT rewind_ticks()";

const PARAMETERS: [&str; 3] = ["$1", "$2", "$3"];

/// Workers take long to start, so few statements get them.
const PARALLEL: [&str; 4] = [
    "parallel_setup_cost = 0",
    "parallel_tuple_cost = 0",
    "min_parallel_table_scan_size = 0",
    "max_parallel_workers_per_gather = 2",
];

#[derive(Clone)]
pub struct Script {
    /// They leave the database and the connection as they were.
    pub steps: Vec<String>,
    /// For a step that has parameters, as SQL's literals.
    arguments: String,
}

impl Script {
    pub fn generate(choices: &mut Choices) -> Self {
        let arguments = expand("arguments", choices);
        let mut settings: Vec<_> = (0..choices.pick(&[0, 0, 0, 1, 2])).map(|_| expand("setting", choices)).collect();
        if choices.one_in(100) {
            settings.extend(PARALLEL.map(str::to_owned));
        }
        let mut text = expand("script", choices);
        if text.starts_with("COPY") {
            // It takes no parameters.
            for (parameter, literal) in PARAMETERS.into_iter().zip(arguments.split(", ")) {
                let of_type = if parameter == "$1" { "int" } else { "text" };
                text = text.replace(parameter, &format!("{literal}::{of_type}"));
            }
        }
        let mut steps: Vec<_> = settings.iter().map(|setting| format!("SET LOCAL {setting}")).collect();
        steps.extend(text.split(";;").map(|step| step.trim().to_owned()));
        let observers = OBSERVERS.iter().filter(|(words, _)| words.iter().any(|word| text.contains(word)));
        steps.extend(observers.map(|(_, step)| step.to_string()));
        if steps.len() > 1 {
            steps.insert(0, "BEGIN".to_owned());
            steps.push("ROLLBACK".to_owned());
        }
        // These outlast a rollback.
        steps.extend(text.contains("PREPARE").then(|| "DEALLOCATE ALL".to_owned()));
        steps.extend(text.contains("nextval").then(|| REWIND.to_owned()));
        Self { steps, arguments }
    }

    /// The same steps, planned and not run.
    pub fn explained(&self) -> Self {
        let explain = |step: &String| match step.split(' ').next() {
            Some("BEGIN" | "ROLLBACK" | "SET" | "PREPARE" | "DEALLOCATE") => Some(step.clone()),
            Some("FETCH" | "MOVE") => None,
            _ if step.contains("CURRENT OF") => None,
            Some("COPY") => {
                Some(format!("EXPLAIN (COSTS OFF) {}", step.strip_prefix("COPY")?.strip_suffix("TO STDOUT")?))
            }
            _ => Some(format!("EXPLAIN (COSTS OFF) {step}")),
        };
        Self { steps: self.steps.iter().filter_map(explain).collect(), arguments: self.arguments.clone() }
    }

    /// All steps at once. Each gets one answer.
    pub fn request(&self) -> Vec<u8> {
        let values: Vec<_> = self.arguments.split(", ").map(|literal| literal.trim_matches('\'')).collect();
        let message = |step: &String| match takes_arguments(step) {
            true => bytes![
                parse("", step, &[INT4, TEXT, TEXT]),
                bind("", &values),
                describe(b'P', ""),
                execute("", 0),
                SYNC
            ],
            false => query(step),
        };
        self.steps.iter().flat_map(message).collect()
    }

    /// The answers to the generated steps, without those that show side effects.
    pub fn results<'a>(&'a self, observation: &'a Observation) -> impl Iterator<Item = &'a Answer> {
        let observes = |step: &str| step == REWIND || OBSERVERS.iter().any(|(_, observer)| step == *observer);
        self.steps.iter().zip(&observation.0).filter(move |(step, _)| !observes(step)).map(|(_, answer)| answer)
    }

    /// A sub-select that locks skips the rows that its own statement has changed so far, and the plan says how many
    /// those are.
    pub fn results_follow_the_plan(&self) -> bool {
        let writes = |step: &str| [" SET ", "DELETE"].iter().any(|word| step.contains(word));
        self.steps.iter().any(|step| writes(step) && step.contains(" FOR UPDATE"))
    }
}

fn takes_arguments(step: &str) -> bool {
    !step.starts_with("PREPARE") && PARAMETERS.iter().any(|parameter| step.contains(parameter))
}

impl fmt::Display for Script {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.steps.iter().try_for_each(|step| match takes_arguments(step) {
            true => writeln!(f, "{step}; -- $1::int, $2::text, $3::text = {}", self.arguments),
            false => writeln!(f, "{step};"),
        })
    }
}
