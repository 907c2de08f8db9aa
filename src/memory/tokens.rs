//! Issues numbers that never repeat. They are memcached's CAS tokens, and also order segments by age.
//!
//! They keep up with the clock in nanoseconds and are used far more slowly, so a restart does not repeat them. In case
//! the clock was set back meanwhile, the log keeps a ceiling that the next start begins above, and each process adds a
//! random offset.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::time::Time;

/// A ceiling is one to two times this far ahead, which is over half an hour, so it seldom has to be logged.
const LEAD: u64 = 1 << 41;

/// A millisecond, which is less than any restart takes.
const MAX_RANDOM_OFFSET: u32 = 1_000_000;

#[derive(Default)]
pub struct TokenSource {
    next: AtomicU64,
    /// How far the numbers run ahead of the clock.
    offset: AtomicU64,
}

impl TokenSource {
    /// Takes `count` consecutive numbers, and returns the first.
    pub fn issue(&self, count: usize, now: Time) -> u64 {
        self.next.fetch_max(nanoseconds(now).saturating_add(self.offset.load(Relaxed)), Relaxed);
        self.next.fetch_add(count as u64, Relaxed)
    }

    pub fn randomise(&self, random: u32) {
        self.offset.fetch_add((random % MAX_RANDOM_OFFSET).into(), Relaxed);
    }

    /// Leaves the numbers that other servers issue, which follow the same clock. A client may bring one of those along
    /// after a failover, and it then matches a token from here with a chance of one in 2^46.
    pub fn jump(&self, random: u64, now: Time) {
        self.skip_past(self.ceiling(now) + (random >> 18), now);
    }

    /// A number that no token will reach for at least half an hour.
    pub fn ceiling(&self, now: Time) -> u64 {
        self.issue(0, now).next_multiple_of(LEAD) + LEAD
    }

    /// From now on, issues only numbers above the `ceiling` of an earlier process.
    pub fn skip_past(&self, ceiling: u64, now: Time) {
        // No real clock gets past this bound, which keeps the other methods' sums from overflowing.
        let ceiling = ceiling.min(1 << 63);
        self.offset.fetch_add(ceiling.saturating_sub(nanoseconds(now)), Relaxed);
        self.next.fetch_max(ceiling, Relaxed);
    }
}

fn nanoseconds(time: Time) -> u64 {
    time.0.saturating_mul(1000)
}
