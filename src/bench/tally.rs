//! Counts and response times, in memory that does not grow with the run.

use std::time::Duration;

use hdrhistogram::Histogram;

use super::workload::{Operation, Outcome};

const LONGEST_NANOS: u64 = 3600 * 1_000_000_000;

/// What became of the requests of one operation.
#[derive(Clone)]
pub struct Counts {
    pub successes: u64,
    pub misses: u64,
    pub errors: u64,
    /// In nanoseconds, of successes and misses: a quick refusal must not flatter a server.
    pub latency: Histogram<u64>,
}

impl Default for Counts {
    fn default() -> Self {
        let latency = Histogram::new_with_max(LONGEST_NANOS, 3).expect("the bounds are constants");
        Self { successes: 0, misses: 0, errors: 0, latency }
    }
}

impl Counts {
    fn add(&mut self, other: &Self) {
        self.successes += other.successes;
        self.misses += other.misses;
        self.errors += other.errors;
        self.latency += &other.latency;
    }
}

#[derive(Default)]
pub struct Tally {
    pub operations: [Counts; 3],
    pub first_error: Option<String>,
    /// Requests that were due at the offered rate, but that the server left no time to send.
    pub unsent: u64,
    /// Requests that the generator itself was late to send.
    pub late: u64,
}

impl Tally {
    pub fn record(&mut self, operation: Operation, outcome: Outcome, latency: Duration) {
        let counts = &mut self.operations[operation as usize];
        match outcome {
            Outcome::Success => counts.successes += 1,
            Outcome::Miss => counts.misses += 1,
            Outcome::Error => return counts.errors += 1,
        }
        counts.latency.saturating_record(latency.as_nanos() as u64);
    }

    pub fn replies(&self) -> u64 {
        self.operations.iter().map(|counts| counts.successes + counts.misses + counts.errors).sum()
    }

    pub fn all_operations(&self) -> Counts {
        let mut all = Counts::default();
        self.operations.iter().for_each(|counts| all.add(counts));
        all
    }

    pub fn add(&mut self, other: Self) {
        self.operations.iter_mut().zip(&other.operations).for_each(|(ours, theirs)| ours.add(theirs));
        self.first_error = self.first_error.take().or(other.first_error);
        self.unsent += other.unsent;
        self.late += other.late;
    }
}
