//! What became of each listed key.

use std::fmt;

#[derive(Clone, Copy)]
pub enum Outcome {
    Copied,
    Present,
    Gone,
    Stale,
    TooLarge,
    Unreadable,
    Refused,
}

/// What is said of the keys that were left out, for each outcome after the first.
const REASONS: [&str; 6] = [
    "already in the target",
    "expired, evicted or deleted after they were listed",
    "marked stale, or waiting for their first value",
    "too large for the target",
    "with a binary key that the source's mg does not take",
    "refused by the target",
];

#[derive(Default)]
pub struct Counts {
    listed: u64,
    by_outcome: [u64; 1 + REASONS.len()],
}

impl Counts {
    pub fn new(listed: u64) -> Counts {
        Counts { listed, ..Counts::default() }
    }

    pub fn add(&mut self, outcome: Outcome) {
        self.by_outcome[outcome as usize] += 1;
    }

    pub fn done(&self) -> u64 {
        self.by_outcome.iter().sum()
    }
}

impl fmt::Display for Counts {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "Copied {} of {} keys.", self.by_outcome[Outcome::Copied as usize], self.listed)?;
        let unfinished = (self.listed - self.done(), "not reached, or not confirmed by the target");
        let others = self.by_outcome[1..].iter().copied().zip(REASONS).chain([unfinished]);
        others.filter(|&(count, _)| count > 0).try_for_each(|(count, reason)| write!(f, "\n  {count} {reason}"))
    }
}
