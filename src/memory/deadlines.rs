//! A running total of keys' deadlines, which gives their number and their average without visiting them.

use std::ops::AddAssign;
use std::time::Duration;

use crate::time::{Deadline, Time};

#[derive(Clone, Copy, Default)]
pub struct DeadlineTotals {
    count: usize,
    /// The sum of the deadlines, in milliseconds since 1970.
    sum: u128,
    /// How many of the keys are hashes in which some field has a deadline.
    hashes: usize,
}

impl DeadlineTotals {
    #[inline(always)]
    pub(super) fn add(&mut self, deadline: Option<Deadline>) {
        if let Some(Deadline(millis)) = deadline {
            self.count += 1;
            self.sum += u128::from(millis);
        }
    }

    #[inline(always)]
    pub(super) fn remove(&mut self, deadline: Option<Deadline>) {
        if let Some(Deadline(millis)) = deadline {
            self.count -= 1;
            self.sum -= u128::from(millis);
        }
    }

    /// Adds or removes one hash whose fields have deadlines.
    pub(super) fn count_hash(&mut self, is_added: bool) {
        self.hashes = if is_added { self.hashes + 1 } else { self.hashes - 1 };
    }

    pub fn hashes(self) -> usize {
        self.hashes
    }

    pub(super) fn is_empty(self) -> bool {
        self.count + self.hashes == 0
    }

    pub fn count(self) -> usize {
        self.count
    }

    pub fn average_time_left(self, now: Time) -> Duration {
        let average = self.sum.checked_div(self.count as u128).unwrap_or(0) as u64;
        Duration::from_millis(average.saturating_sub(now.millis()))
    }
}

impl AddAssign for DeadlineTotals {
    fn add_assign(&mut self, other: DeadlineTotals) {
        self.count += other.count;
        self.sum += other.sum;
        self.hashes += other.hashes;
    }
}
