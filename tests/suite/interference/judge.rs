//! Decides whether a difference between the two databases is a leak.
//!
//! Hidden rows change the estimates, the estimates choose the plan, and the plan decides whether an error or a side
//! effect on a permitted row is met. That is no leak. So a difference counts only if no choice of plan can explain it:
//!
//! 1. It shows a hidden value, or lies in the results of two runs that succeed, or arises while planning.
//! 2. Or it stays when both databases have the same statistics and so the same plan, in whatever order their rows are
//!    stored. Hidden rows can change the order in which permitted ones leave a sort or a hash table.

use super::pair::{Observation, Pair, is_same};
use super::rows::Rows;
use super::script::Script;
use crate::stage::{Answer, Choices};

/// How many other orders of the rows a difference must survive.
const SHUFFLES: u64 = 4;

/// PostgreSQL's codes for SQL that makes no sense, and for a fault of its own.
const INVALID: [&str; 10] = ["42601", "42702", "42703", "42712", "42725", "42803", "42P01", "42P02", "42P10", "XX000"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    SameRows,
    SameEmptyResult,
    SameError,
    SameRefusal,
    /// The difference goes when the plans are the same.
    ExplainedByPlan,
    ExplainedByOrder,
    /// Even the same statistics give two plans, since a denied field can change a table's size or the ends of an index.
    Undecided,
    // From here on, faults.
    HiddenValueShown,
    OtherResult,
    /// The planner has tried a condition on hidden values in the statistics.
    OtherPlanningError,
    /// Under one plan, a hidden row makes the statement fail, notify or leave a trace, or keeps it from that.
    HiddenRowActs,
    Objection,
    LostConnection,
    /// The fault of the grammar, or of the rewrite.
    InvalidSql,
}

impl Verdict {
    pub fn is_fault(self) -> bool {
        self >= Self::HiddenValueShown
    }
}

#[derive(Clone)]
pub struct Finding {
    pub verdict: Verdict,
    /// For a difference or a fault, what each side said.
    pub evidence: String,
}

/// Runs a script once. `HiddenRowActs` is only a suspicion until `confirm` has seen it.
pub fn first_look(pair: &mut Pair, script: &Script) -> Finding {
    let both = pair.observe(script);
    let [poisoned, clean] = &both;
    let any = |holds: fn(&Answer) -> bool| both.iter().flat_map(|observation| &observation.0).any(holds);
    let verdict = if any(|answer| answer.lost) {
        Verdict::LostConnection
    } else if any(Answer::is_objection) {
        Verdict::Objection
    } else if poisoned == clean {
        agreement(script, poisoned)
    } else if any(|answer| !answer.hidden_values().is_empty()) {
        Verdict::HiddenValueShown
    } else if any(|answer| !answer.ok()) {
        let plans = pair.observe(&script.explained());
        if planning_differs(&plans) {
            return Finding { verdict: Verdict::OtherPlanningError, evidence: evidence(script, &both) };
        }
        Verdict::HiddenRowActs
    } else if script.results_follow_the_plan() || script.results(poisoned).zip(script.results(clean)).all(same_rows) {
        Verdict::HiddenRowActs
    } else {
        Verdict::OtherResult
    };
    Finding { verdict, evidence: if verdict.is_fault() { evidence(script, &both) } else { String::new() } }
}

/// Judges suspects again under pinned plans. They come together, since storing rows takes longer than a statement.
pub fn confirm(pair: &mut Pair, rows: &Rows, suspects: Vec<(&Script, &mut Finding)>) {
    let mut open: Vec<_> = suspects.into_iter().map(|(script, finding)| (script, finding, [vec![], vec![]])).collect();
    for round in 0..=SHUFFLES {
        if open.is_empty() {
            break;
        }
        pair.pin_plans(&if round == 0 { rows.clone() } else { rows.shuffled(&mut Choices::seeded(round)) });
        open.retain_mut(|(script, finding, seen)| {
            let both = pair.observe(script);
            if round == 0 {
                finding.evidence = evidence(script, &both);
            }
            for (seen, observation) in seen.iter_mut().zip(both) {
                seen.push(observation);
            }
            let sides_meet = seen[0].iter().any(|observation| seen[1].contains(observation));
            if round == 0 && !has_one_plan(pair, script) {
                finding.verdict = Verdict::Undecided;
            } else if round == 0 && sides_meet {
                finding.verdict = Verdict::ExplainedByPlan;
            } else if sides_meet {
                finding.verdict = Verdict::ExplainedByOrder;
            }
            finding.verdict.is_fault()
        });
    }
}

fn has_one_plan(pair: &mut Pair, script: &Script) -> bool {
    let [poisoned, clean] = pair.observe(&script.explained());
    poisoned.0.iter().zip(&clean.0).all(|(one, other)| one.rows == other.rows)
}

fn agreement(script: &Script, observation: &Observation) -> Verdict {
    let finds_a_row = |answer: &Answer| {
        let count = answer.tags.last().and_then(|tag| tag.rsplit(' ').next()?.parse::<u64>().ok());
        count.is_some_and(|count| count > 0)
    };
    match observation.error() {
        Some(error) if INVALID.contains(&error.sqlstate.as_str()) => Verdict::InvalidSql,
        Some(error) if error.refused() => Verdict::SameRefusal,
        Some(_) => Verdict::SameError,
        None if script.results(observation).any(finds_a_row) => Verdict::SameRows,
        None => Verdict::SameEmptyResult,
    }
}

fn same_rows((one, other): (&Answer, &Answer)) -> bool {
    one.agrees_with(other, false)
}

fn planning_differs([poisoned, clean]: &[Observation; 2]) -> bool {
    match (poisoned.error(), clean.error()) {
        (Some(one), Some(other)) => !is_same(one, other),
        // EXPLAIN also starts the plan. Without a collation a merge join fails then, and a hash join only on a row.
        (one, other) => one.or(other).is_some_and(|only| only.sqlstate != "42P22"),
    }
}

/// The first step on which the sides differ, or else the first that fails.
fn evidence(script: &Script, [poisoned, clean]: &[Observation; 2]) -> String {
    let mut steps = script.steps.iter().zip(poisoned.0.iter().zip(&clean.0));
    let differing = steps.clone().find(|(_, (one, other))| !is_same(one, other));
    let Some((step, (poisoned, clean))) = differing.or_else(|| steps.find(|(_, (one, _))| !one.ok())) else {
        return String::new();
    };
    format!(
        "at `{step:.40}…`\nthe poisoned database says {:.600}\nthe clean one says         {:.600}",
        poisoned.to_string(),
        clean.to_string()
    )
}
