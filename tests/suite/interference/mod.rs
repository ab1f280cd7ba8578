//! Non-interference: on two databases that differ only in what is hidden, a user sees the same results, errors,
//! notices and side effects.
//!
//! A seed gives one world of rules, rows and indexes, and its statements. `XDS_INTERFERENCE_SEED` is the first seed,
//! and `XDS_INTERFERENCE_STATEMENTS` says how far to go from there.

mod grammar;
mod judge;
mod pair;
mod policy;
mod rows;
mod script;
mod world;

use std::collections::HashSet;

use judge::{Finding, Verdict, confirm, first_look};
use pair::Pair;
use script::Script;
use world::World;

use crate::stage::{Campaign, Choices, Database, on_each_core, shrink};

const STATEMENTS_PER_SEED: u64 = 500;

#[test]
fn hidden_rows_and_fields_make_no_difference() {
    let campaign = Campaign::new("interference", 1500, STATEMENTS_PER_SEED);
    let template = Database::empty();
    template.superuser().run("CREATE EXTENSION citext; CREATE EXTENSION pg_trgm");
    on_each_core(|| {
        while let Some((seed, statements)) = campaign.next_seed() {
            explore(seed, statements, &template, &campaign);
        }
    });
    campaign.assert_no_fault();
    // Two sides that both return nothing, or both refuse, agree too.
    campaign.assert_one_in(4, Verdict::SameRows, "find a row");
    campaign.assert_one_in(20, Verdict::SameError, "fail");
    // Plans that never look the same would excuse every leak.
    campaign.assert_rare(1000, Verdict::Undecided, "cannot be given one plan");
}

/// A script, the choices that made it, and how it fared.
struct Attempt {
    script: Script,
    record: Vec<usize>,
    finding: Finding,
}

fn explore(seed: u64, statements: u64, template: &Database, campaign: &Campaign<Verdict>) {
    let mut choices = Choices::seeded(seed);
    let world = World::generate(&mut choices);
    let mut pair = Pair::start(&world, template).unwrap_or_else(|log| panic!("seed {seed}: {log}\n{world}"));
    let mut attempts = Vec::new();
    for _ in 0..statements {
        choices.record.clear();
        let script = Script::generate(&mut choices);
        attempts.push(Attempt { finding: first_look(&mut pair, &script), script, record: choices.record.clone() });
    }
    let suspects = attempts.iter_mut().filter(|attempt| attempt.finding.verdict == Verdict::HiddenRowActs);
    confirm(&mut pair, &world.rows, suspects.map(|attempt| (&attempt.script, &mut attempt.finding)).collect());
    for (number, attempt) in (1..).zip(&attempts) {
        let verdict = attempt.finding.verdict;
        campaign.count(verdict);
        if verdict.is_fault() {
            campaign.report(verdict, seed, number, || {
                let (script, finding) = small_case(&mut pair, &world, attempt);
                format!("{world}{script}{}", finding.evidence)
            });
        }
    }
}

/// Drops parts of the script for as long as the verdict stays.
fn small_case(pair: &mut Pair, world: &World, attempt: &Attempt) -> (Script, Finding) {
    let verdict = attempt.finding.verdict;
    let replay = |record: &[usize]| {
        let mut choices = Choices::replay(record);
        (Script::generate(&mut choices), choices.record)
    };
    match verdict {
        Verdict::HiddenRowActs => pair.pin_plans(&world.rows),
        _ => pair.free_plans(),
    }
    let mut tried = HashSet::new();
    let record = shrink(attempt.record.clone(), |record| {
        let (script, used) = replay(record);
        (tried.insert(script.to_string()) && first_look(pair, &script).verdict == verdict).then_some(used)
    });
    let script = replay(&record).0;
    let mut finding = first_look(pair, &script);
    if finding.verdict == Verdict::HiddenRowActs {
        confirm(pair, &world.rows, vec![(&script, &mut finding)]);
    }
    if finding.verdict == verdict { (script, finding) } else { (attempt.script.clone(), attempt.finding.clone()) }
}
