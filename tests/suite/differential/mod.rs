//! Generated policies and statements, compared with native row security on the answer and on the stored rows.
//!
//! A seed gives one world of rows and policies, and its statements. `XDS_DIFFERENTIAL_SEED` is the first seed, and
//! `XDS_DIFFERENTIAL_STATEMENTS` says how far to go from there.

mod choices;
mod expression;
mod field;
mod from;
mod policy;
mod query;
mod statement;
mod trial;
mod world;
mod write;

use std::collections::{BTreeMap, HashSet};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::{env, thread};

use choices::{Choices, shrink};
use statement::Statement;
use trial::{Trial, Verdict};
use world::World;

use crate::stage::{Databases, SERVICE};

const STATEMENTS_PER_SEED: u64 = 200;
/// The run stops after this many seeds with a fault, since shrinking takes longer than finding.
const MOST_REPORTS: usize = 5;

#[derive(Default)]
struct Findings {
    counts: BTreeMap<Verdict, u64>,
    reports: Vec<String>,
}

#[test]
fn generated_statements_agree_with_native_row_security() {
    let (first_seed, total) = (setting("XDS_DIFFERENTIAL_SEED", 1), setting("XDS_DIFFERENTIAL_STATEMENTS", 4000));
    let (next, findings) = (AtomicU64::new(0), Mutex::new(Findings::default()));
    let work = || {
        let databases = Databases::with_schema(include_str!("schema.sql"));
        databases.twin(SERVICE).run(include_str!("twin.sql"));
        while findings.lock().unwrap().reports.len() < MOST_REPORTS {
            let index = next.fetch_add(1, Ordering::Relaxed);
            match total.saturating_sub(index * STATEMENTS_PER_SEED).min(STATEMENTS_PER_SEED) {
                0 => break,
                statements => explore(first_seed.wrapping_add(index), statements, &databases, &findings),
            }
        }
    };
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, usize::from).min(8) {
            scope.spawn(work);
        }
    });

    let Findings { counts, reports } = findings.into_inner().unwrap();
    println!("{counts:?}");
    assert!(reports.is_empty(), "\n{}\n\n{counts:?}", reports.join("\n\n"));
    if total >= 3000 {
        // Two sides that both return nothing agree too.
        let count = |verdict| counts.get(&verdict).copied().unwrap_or(0);
        assert!(count(Verdict::SameRows) > total / 3, "too few statements find a row: {counts:?}");
        assert!(count(Verdict::SameError) > total / 200, "too few writes fail a check: {counts:?}");
    }
}

fn setting(name: &str, default: u64) -> u64 {
    env::var(name).map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} must be a whole number")))
}

fn explore(seed: u64, statements: u64, databases: &Databases, findings: &Mutex<Findings>) {
    let mut choices = Choices::seeded(seed);
    let world = World::generate(&mut choices);
    let mut first_fault = None;
    let mut trial = match Trial::prepare(&world, databases) {
        Ok(trial) => trial,
        Err(log) => return findings.lock().unwrap().reports.push(format!("seed {seed}: {log}\n{}", world.rules())),
    };
    for number in 1..=statements {
        choices.record.clear();
        let statement = Statement::generate(&mut choices);
        let (verdict, evidence) = trial.judge(&statement);
        *findings.lock().unwrap().counts.entry(verdict).or_default() += 1;
        if verdict.is_fault() && first_fault.is_none() {
            first_fault = Some((number, verdict, choices.record.clone(), format!("{statement}\n{evidence}")));
        }
    }
    drop(trial);
    if let Some((number, verdict, record, original)) = first_fault {
        let rules = world.rules();
        let case = small_case(world, record, verdict, databases)
            .unwrap_or_else(|| format!("It depends on the statements before it.\n{rules}{original}"));
        let again =
            format!("XDS_DIFFERENTIAL_SEED={seed} XDS_DIFFERENTIAL_STATEMENTS={number} scripts/test differential");
        findings.lock().unwrap().reports.push(format!("{verdict:?}. To repeat: {again}\n{case}"));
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
