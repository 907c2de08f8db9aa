//! The server's statistics. Each worker has its own counters, so counting never writes to another's cache line.

mod errors;
mod histogram;
mod hot_keys;
mod ids;
mod latency;
mod memcached;
mod prefixes;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

pub use errors::ErrorCode;
pub use histogram::Histogram;
use hot_keys::{HotKeys, KeyId};
use ids::CELLS;
pub use ids::{CommandClass, CommandCounter, Counter, CounterId, LATENCY_BOUNDS, MAX_COMMANDS};
pub use ids::{MemcachedCounter, MemoryRefusals, SimpleCounter};
pub use latency::{LatencyEvent, LatencyMonitor, Spike, SpikeHistory};
pub use memcached::MemcachedCommand;
pub use prefixes::{PrefixCounts, PrefixStats};

use crate::time::{Instant, Time};

/// A script can invent error codes, so it may add one only while there are fewer than this many.
const MAX_ERROR_CODES: usize = 128;

/// One thread's counters. Only that thread may add to them, since `add` is not atomic.
pub struct Counters {
    cells: [AtomicU64; CELLS],
    /// A histogram for each command row that this thread has run. Other threads lock it only to report or to reset.
    histograms: Mutex<BTreeMap<usize, Box<Histogram>>>,
    hot_keys: Mutex<HotKeys>,
}

impl Default for Counters {
    fn default() -> Counters {
        Counters {
            cells: [const { AtomicU64::new(0) }; CELLS],
            histograms: Mutex::default(),
            hot_keys: Mutex::default(),
        }
    }
}

impl Counters {
    #[inline]
    pub fn get(&self, cell: impl Into<CounterId>) -> u64 {
        self.cells[cell.into().0].load(Relaxed)
    }

    #[inline]
    pub fn add(&self, cell: impl Into<CounterId>, amount: u64) {
        let count = &self.cells[cell.into().0];
        count.store(count.load(Relaxed).wrapping_add(amount), Relaxed);
    }

    /// Whether the next call of a command should be timed. Reading the clock costs as much as a small command, so a
    /// command that is called often is only sampled.
    #[inline]
    pub fn is_due_for_timing(&self, row: usize) -> bool {
        self.get(CommandCounter::Calls.of(row)) >= self.get(CommandCounter::NextTimed.of(row))
    }

    /// Records a call's duration if the call was due for timing. Call this before counting the call itself.
    /// Returns how many calls the sample stands for, if it is one.
    #[inline]
    pub fn offer_timing(&self, row: usize, class: CommandClass, microseconds: u64) -> Option<u64> {
        self.is_due_for_timing(row).then(|| self.add_timing(row, class, microseconds))
    }

    /// Counts a key of a call that `offer_timing` has taken as a sample of this `weight`.
    pub fn add_key_use(&self, key: KeyId, weight: u64, now: Time) {
        self.hot_keys.lock().add(key, weight as u32, now);
    }

    #[cold]
    fn add_timing(&self, row: usize, class: CommandClass, microseconds: u64) -> u64 {
        const ALL_TIMED: u64 = 1024;
        /// The period is a prime, so that the samples fall on every position in a pipeline in turn.
        const PERIOD: u64 = 251;
        let period = |histogram: &Histogram| if histogram.calls < ALL_TIMED { 1 } else { PERIOD };
        let mut histograms = self.histograms.lock();
        let histogram = histograms.entry(row).or_default();
        let weight = period(histogram);
        histogram.add(microseconds, weight);
        self.set(CommandCounter::NextTimed.of(row), self.get(CommandCounter::Calls.of(row)) + period(histogram));
        self.add(class.microseconds(), weight * microseconds);
        self.add(class.bucket(LATENCY_BOUNDS.partition_point(|&bound| bound < microseconds)), weight);
        weight
    }

    /// Any thread may call this. Afterwards every call is timed again for a while, as after start-up.
    fn reset_timings(&self) {
        let mut histograms = self.histograms.lock();
        std::mem::take(&mut *histograms).into_keys().for_each(|row| self.set(CommandCounter::NextTimed.of(row), 0));
    }

    fn set(&self, cell: CounterId, value: u64) {
        self.cells[cell.0].store(value, Relaxed);
    }
}

/// The request rate in the last whole interval, and the time and request count at which the next one started.
#[derive(Default)]
struct Rate {
    per_second: u64,
    since: Instant,
    requests: u64,
}

pub struct Stats {
    rate: Mutex<Rate>,
    /// The last set is for `add_shared`.
    threads: Box<[CachePadded<Counters>]>,
    /// All workers share one table, since only requests that fail take its lock.
    errors: Mutex<BTreeMap<ErrorCode, u64>>,
    /// The totals at the last reset. Zeroing the counters themselves would race with the threads that own them.
    at_reset: Mutex<Box<[u64]>>,
}

impl Stats {
    pub fn new(threads: usize) -> Stats {
        Stats {
            rate: Mutex::default(),
            threads: (0..=threads).map(|_| CachePadded::default()).collect(),
            errors: Mutex::default(),
            at_reset: Mutex::new(vec![0; CELLS].into()),
        }
    }

    pub fn of_thread(&self, thread: usize) -> &Counters {
        &self.threads[thread]
    }

    /// For the threads that come and go, and so have no counters of their own.
    pub fn add_shared(&self, counter: Counter, amount: u64) {
        self.threads[self.threads.len() - 1].cells[CounterId::from(counter).0].fetch_add(amount, Relaxed);
    }

    pub fn since_start(&self, cell: impl Into<CounterId>) -> u64 {
        let cell: CounterId = cell.into();
        self.threads.iter().map(|counters| counters.get(cell)).sum()
    }

    /// The total since the last reset.
    pub fn total(&self, cell: impl Into<CounterId>) -> u64 {
        let cell = cell.into();
        let at_reset = self.at_reset.lock()[cell.0];
        self.since_start(cell).saturating_sub(at_reset)
    }

    /// The durations of a command since the last reset.
    pub fn histogram(&self, row: usize) -> Histogram {
        let mut all = Histogram::default();
        for counters in &self.threads {
            counters.histograms.lock().get(&row).inspect(|histogram| all.merge(histogram));
        }
        all
    }

    /// About how often a key was used of late. It is 0 for a key that is not among the busiest.
    pub fn key_uses(&self, key: KeyId, now: Time) -> u64 {
        self.threads.iter().map(|counters| counters.hot_keys.lock().uses(key, now)).sum()
    }

    /// Counts one of the server's own errors. `counters` must be the calling thread's.
    pub fn count_error(&self, counters: &Counters, code: ErrorCode) {
        counters.add(Counter::ErrorReplies, 1);
        *self.errors.lock().entry(code).or_default() += 1;
    }

    /// As `count_error`, for a code that a script has chosen. A full table counts it under the name that Valkey uses.
    pub fn count_script_error(&self, counters: &Counters, code: ErrorCode) {
        counters.add(Counter::ErrorReplies, 1);
        let mut errors = self.errors.lock();
        let has_room = errors.len() < MAX_ERROR_CODES || errors.contains_key(&code);
        *errors.entry(if has_room { code } else { ErrorCode::named("ERRORSTATS_OVERFLOW") }).or_default() += 1;
    }

    pub fn errors(&self) -> BTreeMap<ErrorCode, u64> {
        self.errors.lock().clone()
    }

    /// Call this several times a second.
    pub fn measure_rate(&self, now: Instant) {
        let mut rate = self.rate.lock();
        let milliseconds = now.since(rate.since).as_millis() as u64;
        if milliseconds >= 1000 {
            let requests = self.since_start(Counter::Requests);
            *rate = Rate { per_second: (requests - rate.requests) * 1000 / milliseconds, since: now, requests };
        }
    }

    pub fn requests_per_second(&self) -> u64 {
        self.rate.lock().per_second
    }

    pub fn reset(&self) {
        for (cell, at_reset) in self.at_reset.lock().iter_mut().enumerate() {
            *at_reset = self.since_start(CounterId(cell));
        }
        self.threads.iter().for_each(|counters| counters.reset_timings());
        self.errors.lock().clear();
    }
}
