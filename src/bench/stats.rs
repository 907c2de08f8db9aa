//! Reply counts and latency histograms, whose memory does not grow with the length of the run.

use std::time::Duration;

use hdrhistogram::Histogram;

use super::workload::{Operation, ReplyKind};

const MAX_LATENCY_NANOS: u64 = 3600 * 1_000_000_000;

/// The results of the requests of one operation.
#[derive(Clone)]
pub struct Counts {
    pub successes: u64,
    pub misses: u64,
    pub errors: u64,
    /// In nanoseconds. Errors are left out, so that refusing quickly does not make a server look fast.
    pub latency: Histogram<u64>,
}

impl Default for Counts {
    fn default() -> Self {
        let latency = Histogram::new_with_max(MAX_LATENCY_NANOS, 3).expect("the bounds are constants");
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
pub struct Stats {
    pub operations: [Counts; 3],
    pub first_error: Option<String>,
    /// Requests that were due at the offered rate but were never sent, because the server was too far behind.
    pub unsent: u64,
    /// Requests that the load generator itself sent late.
    pub late: u64,
}

impl Stats {
    pub fn record(&mut self, operation: Operation, kind: ReplyKind, latency: Duration) {
        let counts = &mut self.operations[operation as usize];
        match kind {
            ReplyKind::Success => counts.successes += 1,
            ReplyKind::Miss => counts.misses += 1,
            ReplyKind::Error => return counts.errors += 1,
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
