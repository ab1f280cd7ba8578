//! The source of a generator's decisions. It records them, so that a failing case can be replayed with fewer.
//!
//! Generators put the simplest alternative first. Smaller numbers and a shorter record then mean a smaller case, and
//! every record gives a valid one.

pub struct Choices {
    source: Source,
    pub record: Vec<usize>,
}

enum Source {
    /// The state of SplitMix64. A library's generator may change with its version, and old seeds with it.
    Seed(u64),
    Replay(Vec<usize>),
}

impl Choices {
    pub fn seeded(seed: u64) -> Self {
        Self { source: Source::Seed(seed), record: Vec::new() }
    }

    pub fn replay(record: &[usize]) -> Self {
        Self { source: Source::Replay(record.to_vec()), record: Vec::new() }
    }

    pub fn below(&mut self, bound: usize) -> usize {
        let choice = match &mut self.source {
            Source::Seed(state) => {
                *state = state.wrapping_add(0x9e37_79b9_7f4a_7c15);
                let mixed = (*state ^ (*state >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
                let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
                ((mixed ^ (mixed >> 31)) % bound as u64) as usize
            }
            Source::Replay(record) => record.get(self.record.len()).map_or(0, |choice| choice % bound),
        };
        self.record.push(choice);
        choice
    }

    pub fn one_in(&mut self, times: usize) -> bool {
        self.below(times) == times - 1
    }

    pub fn pick<T: Clone>(&mut self, alternatives: &[T]) -> T {
        alternatives[self.below(alternatives.len())].clone()
    }
}

/// Returns a small record that still fails. `fails` returns the record as the generator used it, if it does.
pub fn shrink(mut best: Vec<usize>, mut fails: impl FnMut(&[usize]) -> Option<Vec<usize>>) -> Vec<usize> {
    let mut attempts = 0..2500;
    loop {
        let before = best.clone();
        for width in [64, 16, 8, 5, 4, 3, 2, 1] {
            let mut at = 0;
            while at < best.len() {
                let (head, part) = best.split_at(at);
                let (part, tail) = part.split_at(width.min(part.len()));
                let lowered: Vec<_> = part.iter().map(|choice| choice / 2).collect();
                let candidates = [&[][..], &[0], &vec![0; part.len()], &lowered].map(|new| [head, new, tail].concat());
                let is_smaller = |record: &Vec<usize>| (record.len(), record) < (best.len(), &best);
                let mut tried = candidates.iter().filter(|record| is_smaller(record)).zip(&mut attempts);
                match tried.find_map(|(record, _)| fails(record).filter(is_smaller)) {
                    Some(smaller) => best = smaller,
                    None => at += width.div_ceil(4),
                }
            }
        }
        if best == before {
            return best;
        }
    }
}

#[test]
fn shrinking_keeps_only_what_fails() {
    let fails = |record: &[usize]| record.iter().any(|&choice| choice >= 7).then(|| record.to_vec());
    assert_eq!(shrink(vec![3, 1, 4, 1, 5, 28, 2, 6], fails), [7]);
}
