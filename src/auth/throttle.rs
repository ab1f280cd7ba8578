//! Slows whoever keeps failing to log in.
//!
//! Verdicts leave in turn, good ones too: otherwise a guesser would guess in parallel, or take silence for a no. They
//! are counted by address, so that nobody can lock a user out from elsewhere.

use std::hash::{BuildHasher, RandomState};
use std::net::{IpAddr, Ipv6Addr};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use moka::sync::Cache;

/// For one user at one address, the pause doubles with each failure after the free ones.
const FREE_FOR_USER: u32 = 3;
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(4);
/// A whole office can share an address, so its pause stays short.
const FREE_FOR_ADDRESS: u32 = 20;
const ADDRESS_PAUSE: Duration = Duration::from_millis(100);
/// An attempt that would wait longer gets no verdict.
const LONGEST_WAIT: Duration = Duration::from_secs(10);
const MEMORY: Duration = Duration::from_secs(15 * 60);

pub struct Throttle {
    records: Cache<u64, Arc<Mutex<Record>>>,
    keys: RandomState,
}

#[derive(Default)]
struct Record {
    failures: u32,
    next_turn: Option<Instant>,
}

impl Default for Throttle {
    fn default() -> Self {
        Self { records: Cache::builder().max_capacity(100_000).time_to_live(MEMORY).build(), keys: RandomState::new() }
    }
}

impl Throttle {
    /// Whether an attempt would get no verdict, and so is not worth judging.
    pub fn is_jammed(&self, address: IpAddr, user: &str) -> bool {
        let next_turn = |record: Arc<Mutex<Record>>| record.lock().unwrap_or_else(PoisonError::into_inner).next_turn;
        let mut turns = self.records(address, user).into_iter().filter_map(next_turn);
        turns.any(|turn| turn > Instant::now() + LONGEST_WAIT)
    }

    /// Waits until the verdict may be told. Returns false at once if it may not.
    pub async fn take_turn(&self, address: IpAddr, user: &str, is_success: bool) -> bool {
        let now = Instant::now();
        let Some(turn) = self.turn(address, user, is_success, now) else { return false };
        if turn > now {
            tokio::time::sleep_until(turn.into()).await;
        }
        true
    }

    fn turn(&self, address: IpAddr, user: &str, is_success: bool, now: Instant) -> Option<Instant> {
        let records = self.records(address, user);
        let [mut of_address, mut of_user] =
            records.each_ref().map(|record| record.lock().unwrap_or_else(PoisonError::into_inner));
        let turn = [of_address.next_turn, of_user.next_turn].into_iter().flatten().fold(now, Instant::max);
        if turn > now + LONGEST_WAIT {
            return None;
        }
        if is_success {
            of_user.failures = 0;
            return Some(turn);
        }
        of_user.failures += 1;
        if let Some(excess) = of_user.failures.checked_sub(FREE_FOR_USER) {
            of_user.next_turn = Some(turn + LONGEST_PAUSE.min(FIRST_PAUSE * (1 << excess.min(16))));
        }
        of_address.failures += 1;
        if of_address.failures >= FREE_FOR_ADDRESS {
            // Not from `turn`: one user's long wait is no reason to hold up the others.
            of_address.next_turn = Some(of_address.next_turn.map_or(now, |own| own.max(now)) + ADDRESS_PAUSE);
        }
        Some(turn)
    }

    fn records(&self, address: IpAddr, user: &str) -> [Arc<Mutex<Record>>; 2] {
        let network = match address {
            // One subscriber has all of these.
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            IpAddr::V4(_) => address,
        };
        // A directory takes a name in any letter case.
        [None, Some(user.to_lowercase())]
            .map(|user| self.records.get_with(self.keys.hash_one((network, user)), Arc::default))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HERE: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(192, 0, 2, 1));

    #[test]
    fn parallel_guesses_wait_in_turn_and_a_right_one_waits_too() {
        let (throttle, now) = (Throttle::default(), Instant::now());
        let wait = |address, user, is_right| Some((throttle.turn(address, user, is_right, now)? - now).as_millis());
        let waits: Vec<_> = (0..8).filter_map(|_| wait(HERE, "ann", false)).collect();
        assert_eq!(waits, [0, 0, 0, 250, 750, 1750, 3750, 7750]);
        assert_eq!((wait(HERE, "ANN", false), wait(HERE, "ann", true)), (None, None));
        assert_eq!((wait(HERE, "bob", true), wait([192, 0, 2, 2].into(), "ann", true)), (Some(0), Some(0)));
        assert!(throttle.turn(HERE, "ann", true, now + LONGEST_WAIT).is_some());
    }

    #[test]
    fn one_guess_for_each_of_many_users_is_slowed() {
        let (throttle, now) = (Throttle::default(), Instant::now());
        let latest = (0..30).filter_map(|user| throttle.turn(HERE, &user.to_string(), false, now)).max();
        assert_eq!(latest, Some(now + ADDRESS_PAUSE * 10));
    }
}
