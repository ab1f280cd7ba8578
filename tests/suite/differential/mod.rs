//! Generated policies and statements, compared with native row security on the answer and on the stored rows.
//!
//! A seed gives one world of rows and policies, and its statements. `XDS_DIFFERENTIAL_SEED` is the first seed, and
//! `XDS_DIFFERENTIAL_STATEMENTS` says how far to go from there.

mod expression;
mod field;
mod from;
mod policy;
mod query;
mod statement;
mod trial;
mod world;
mod write;

use std::collections::HashSet;

use statement::Statement;
use trial::{Trial, Verdict};
use world::World;

use crate::stage::{Campaign, Choices, Databases, SERVICE, on_each_core, shrink};

const STATEMENTS_PER_SEED: u64 = 200;

#[test]
fn generated_statements_agree_with_native_row_security() {
    let campaign = Campaign::new("differential", 4000, STATEMENTS_PER_SEED);
    on_each_core(|| {
        let databases = Databases::with_schema(include_str!("schema.sql"));
        databases.twin(SERVICE).run(include_str!("twin.sql"));
        while let Some((seed, statements)) = campaign.next_seed() {
            explore(seed, statements, &databases, &campaign);
        }
    });
    campaign.assert_no_fault();
    // Two sides that both return nothing agree too.
    campaign.assert_one_in(3, Verdict::SameRows, "find a row");
    campaign.assert_one_in(200, Verdict::SameError, "fail a check");
}

fn explore(seed: u64, statements: u64, databases: &Databases, campaign: &Campaign<Verdict>) {
    let mut choices = Choices::seeded(seed);
    let world = World::generate(&mut choices);
    let mut first_fault = None;
    let mut trial =
        Trial::prepare(&world, databases).unwrap_or_else(|log| panic!("seed {seed}: {log}\n{}", world.rules()));
    for number in 1..=statements {
        choices.record.clear();
        let statement = Statement::generate(&mut choices);
        let (verdict, evidence) = trial.judge(&statement);
        campaign.count(verdict);
        if verdict.is_fault() && first_fault.is_none() {
            first_fault = Some((number, verdict, choices.record.clone(), format!("{statement}\n{evidence}")));
        }
    }
    drop(trial);
    if let Some((number, verdict, record, original)) = first_fault {
        campaign.report(verdict, seed, number, || {
            let rules = world.rules();
            small_case(world, record, verdict, databases)
                .unwrap_or_else(|| format!("It depends on the statements before it.\n{rules}{original}"))
        });
    }
}

/// Drops policies and then parts of the statement, for as long as the verdict stays.
fn small_case(mut world: World, record: Vec<usize>, verdict: Verdict, databases: &Databases) -> Option<String> {
    let replay = |record: &[usize]| {
        let mut choices = Choices::replay(record);
        (Statement::generate(&mut choices), choices.record)
    };
    for index in (0..world.policies.len()).rev() {
        let mut smaller = world.clone();
        smaller.policies.remove(index);
        let fails = |mut trial: Trial| trial.judge(&replay(&record).0).0 == verdict;
        if !smaller.policies.is_empty() && Trial::prepare(&smaller, databases).is_ok_and(fails) {
            world = smaller;
        }
    }
    let mut trial = Trial::prepare(&world, databases).ok()?;
    let mut tried = HashSet::new();
    let record = shrink(record, |record| {
        let (statement, used) = replay(record);
        (tried.insert(used.clone()) && trial.judge(&statement).0 == verdict).then_some(used)
    });
    let statement = replay(&record).0;
    let (last, evidence) = trial.judge(&statement);
    let (rules, flags, hidden) = (world.rules(), world.flags.join(" "), trial.hidden_rows());
    (last == verdict).then(|| format!("{rules}xds serve {flags}\nhidden ids: {hidden}\n{statement}\n{evidence}"))
}
