//! Numbers that are never issued twice: memcached's CAS tokens, which also serve to tell the ages of segments.
//!
//! They keep up with the clock in nanoseconds and are used far more slowly, so a restart does not repeat them. In case
//! the clock was set back meanwhile, the log keeps a ceiling that the next start begins above, and each process adds an
//! offset of its own.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::time::Time;

/// A ceiling is between one and two of these ahead, which is at least half an hour. So it seldom has to be written.
const LEAD: u64 = 1 << 41;

/// A millisecond, which is less than any restart takes.
const MAX_RANDOM_OFFSET: u32 = 1_000_000;

#[derive(Default)]
pub struct TokenSource {
    next: AtomicU64,
    /// How far they run ahead of the clock.
    offset: AtomicU64,
}

impl TokenSource {
    /// The first of `count` new numbers.
    pub fn issue(&self, count: usize, now: Time) -> u64 {
        self.next.fetch_max(nanoseconds(now).saturating_add(self.offset.load(Relaxed)), Relaxed);
        self.next.fetch_add(count as u64, Relaxed)
    }

    pub fn randomise(&self, random: u32) {
        self.offset.fetch_add((random % MAX_RANDOM_OFFSET).into(), Relaxed);
    }

    /// A number that none will reach for a while.
    pub fn ceiling(&self, now: Time) -> u64 {
        self.issue(0, now).next_multiple_of(LEAD) + LEAD
    }

    /// Issues only numbers above an earlier process's ceiling from now on.
    pub fn skip_past(&self, ceiling: u64, now: Time) {
        // No clock gets further, and the sums above must not overflow.
        let ceiling = ceiling.min(1 << 63);
        self.offset.fetch_add(ceiling.saturating_sub(nanoseconds(now)), Relaxed);
        self.next.fetch_max(ceiling, Relaxed);
    }
}

fn nanoseconds(time: Time) -> u64 {
    time.0.saturating_mul(1000)
}
