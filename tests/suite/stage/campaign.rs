//! A run of generated statements over many seeds: hands out the seeds, counts verdicts, and gathers reports of faults.

use std::collections::BTreeMap;
use std::env;
use std::fmt::Debug;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

pub struct Campaign<Verdict> {
    /// The test's module. Its variables are `XDS_<NAME>_SEED`, `XDS_<NAME>_STATEMENTS` and `XDS_<NAME>_REPORTS`.
    name: &'static str,
    first_seed: u64,
    statements: u64,
    /// In a shorter run, the share of a verdict is a matter of luck.
    default_statements: u64,
    statements_per_seed: u64,
    /// Shrinking takes longer than finding, so the faults after these are only counted.
    most_reports: u64,
    seeds_taken: AtomicU64,
    faults: AtomicU64,
    counts: Mutex<BTreeMap<Verdict, u64>>,
    reports: Mutex<Vec<String>>,
}

impl<Verdict: Copy + Debug + Ord> Campaign<Verdict> {
    pub fn new(name: &'static str, default_statements: u64, statements_per_seed: u64) -> Self {
        let setting = |suffix, default| {
            let name = variable(name, suffix);
            env::var(&name)
                .map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} must be a whole number")))
        };
        Self {
            name,
            first_seed: setting("SEED", 1),
            statements: setting("STATEMENTS", default_statements),
            default_statements,
            statements_per_seed,
            most_reports: setting("REPORTS", 5),
            seeds_taken: AtomicU64::new(0),
            faults: AtomicU64::new(0),
            counts: Mutex::default(),
            reports: Mutex::default(),
        }
    }

    /// A seed, and how many statements to generate from it.
    pub fn next_seed(&self) -> Option<(u64, u64)> {
        let index = self.seeds_taken.fetch_add(1, Ordering::Relaxed);
        let left = self.statements.saturating_sub(index * self.statements_per_seed);
        (left > 0).then(|| (self.first_seed.wrapping_add(index), left.min(self.statements_per_seed)))
    }

    pub fn count(&self, verdict: Verdict) {
        *self.counts.lock().unwrap().entry(verdict).or_default() += 1;
    }

    /// Notes that the statement of this number has a fault. `describe` may take long.
    pub fn report(&self, verdict: Verdict, seed: u64, number: u64, describe: impl FnOnce() -> String) {
        if self.faults.fetch_add(1, Ordering::Relaxed) < self.most_reports {
            let [first, many] = ["SEED", "STATEMENTS"].map(|suffix| variable(self.name, suffix));
            let again = format!("{first}={seed} {many}={number} scripts/test {}", self.name);
            let report = format!("{verdict:?}. To repeat: {again}\n{}", describe());
            self.reports.lock().unwrap().push(report);
        }
    }

    #[track_caller]
    pub fn assert_no_fault(&self) {
        let (counts, reports) = (self.counts.lock().unwrap(), self.reports.lock().unwrap());
        println!("{counts:?}");
        assert!(self.faults.load(Ordering::Relaxed) == 0, "\n{}\n\n{counts:?}", reports.join("\n\n"));
    }

    /// More than one statement in so many must have this verdict.
    #[track_caller]
    pub fn assert_one_in(&self, many: u64, verdict: Verdict, doing: &str) {
        let counts = self.counts.lock().unwrap();
        let is_enough = counts.get(&verdict).is_some_and(|&count| count > self.statements / many);
        assert!(is_enough || self.statements < self.default_statements, "too few statements {doing}: {counts:?}");
    }

    /// About one statement in so many may have this verdict, at most.
    #[track_caller]
    pub fn assert_rare(&self, many: u64, verdict: Verdict, doing: &str) {
        let counts = self.counts.lock().unwrap();
        let is_rare = counts.get(&verdict).is_none_or(|&count| count <= 1 + self.statements / many);
        assert!(is_rare, "too many statements {doing}: {counts:?}");
    }
}

fn variable(test: &str, suffix: &str) -> String {
    format!("XDS_{}_{suffix}", test.to_uppercase())
}
