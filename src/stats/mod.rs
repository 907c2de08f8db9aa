//! Counters. Each worker has its own, so counting never writes a cache line that another worker uses.

mod errors;
mod histogram;
mod memcached;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

pub use errors::ErrorCode;
use errors::ErrorCounts;
pub use histogram::Histogram;
pub use memcached::MemcachedCommand;

use crate::time::Instant;

#[derive(Clone, Copy)]
pub enum Counter {
    ConnectionsReceived,
    ConnectionsRejected,
    /// Connections that were closed to get their memory back.
    ConnectionsShed,
    BytesReceived,
    BytesSent,
    Requests,
    ErrorReplies,
    Hits,
    Misses,
    Changes,
    Expirations,
    Evictions,
    /// Of those two, the keys that nobody read after they were last written.
    UnfetchedExpirations,
    UnfetchedEvictions,
    /// Values that were brought back from the disk.
    ColdReads,
}

/// What is counted of memcached's requests.
#[derive(Clone, Copy)]
pub enum MemcachedCounter {
    GetHits,
    GetMisses,
    Stored,
    NotStored,
    TouchHits,
    TouchMisses,
    DeleteHits,
    DeleteMisses,
    IncrHits,
    IncrMisses,
    DecrHits,
    DecrMisses,
    /// Items that arithmetic created.
    Created,
    CasHits,
    CasMisses,
    CasConflicts,
    TooLarge,
    NoMemory,
    Flushes,
}

/// The requests that the text and binary protocols report in `STATS`.
#[derive(Clone, Copy)]
pub enum SimpleCounter {
    Puts,
    Dels,
    Gets,
    Takes,
}

/// The requests that were refused for lack of memory in the protocol of this number.
#[derive(Clone, Copy)]
pub struct MemoryRefusals(pub usize);

/// What is counted for each row of the command table, and for each of memcached's commands.
#[derive(Clone, Copy)]
pub enum CommandCounter {
    Calls,
    /// No count, but the value of `Calls` at which the command is timed again.
    NextTimed,
    /// Requests that were turned down, and so are not among the calls.
    Rejected,
    /// Those of the calls that ended in an error.
    Failed,
}

/// The commands that share a histogram of durations.
#[derive(Clone, Copy)]
pub enum CommandClass {
    Read,
    Write,
    Other,
}

/// The most microseconds in each bucket of a histogram. One more bucket has the rest.
pub const LATENCY_BOUNDS: [u64; 16] =
    [1, 2, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 10_000, 25_000, 100_000, 1_000_000, 10_000_000];

const GENERAL_CELLS: usize = 96;
const CELLS_PER_COMMAND: usize = 4;
pub const MAX_COMMANDS: usize = 384;
const FIRST_HISTOGRAM: usize = GENERAL_CELLS + (MAX_COMMANDS + MemcachedCommand::COUNT) * CELLS_PER_COMMAND;
/// The sum, and then the buckets.
const CELLS_PER_HISTOGRAM: usize = 1 + LATENCY_BOUNDS.len() + 1;
const CELLS: usize = FIRST_HISTOGRAM + CommandClass::ALL.len() * CELLS_PER_HISTOGRAM;

/// The place of one count among a worker's.
#[derive(Clone, Copy)]
pub struct CounterId(usize);

impl From<Counter> for CounterId {
    fn from(counter: Counter) -> CounterId {
        CounterId(counter as usize)
    }
}

/// They take the plain cells from the last down.
impl From<MemcachedCounter> for CounterId {
    fn from(counter: MemcachedCounter) -> CounterId {
        CounterId(GENERAL_CELLS - 1 - counter as usize)
    }
}

/// They take the plain cells from the middle up.
impl From<SimpleCounter> for CounterId {
    fn from(counter: SimpleCounter) -> CounterId {
        CounterId(GENERAL_CELLS / 2 + counter as usize)
    }
}

/// They take the plain cells from a third of the way up.
impl From<MemoryRefusals> for CounterId {
    fn from(MemoryRefusals(protocol): MemoryRefusals) -> CounterId {
        CounterId(GENERAL_CELLS / 3 + protocol)
    }
}

impl CommandCounter {
    pub fn of(self, row: usize) -> CounterId {
        CounterId(GENERAL_CELLS + row * CELLS_PER_COMMAND + self as usize)
    }
}

impl CommandClass {
    pub const ALL: [CommandClass; 3] = [CommandClass::Read, CommandClass::Write, CommandClass::Other];

    pub fn name(self) -> &'static str {
        ["read", "write", "other"][self as usize]
    }

    pub fn microseconds(self) -> CounterId {
        CounterId(FIRST_HISTOGRAM + self as usize * CELLS_PER_HISTOGRAM)
    }

    pub fn bucket(self, number: usize) -> CounterId {
        CounterId(self.microseconds().0 + 1 + number)
    }
}

/// One thread's counts. Only that thread may add to them.
pub struct Counters {
    cells: [AtomicU64; CELLS],
    /// By row, for the commands that this thread has run. Other threads lock it only to report or to reset.
    histograms: Mutex<BTreeMap<usize, Box<Histogram>>>,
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

    /// Whether the next call of a command is to be timed. Reading the clock costs as much as a small command, so one
    /// that is called often is timed only now and then.
    #[inline]
    pub fn is_due_for_timing(&self, row: usize) -> bool {
        self.get(CommandCounter::Calls.of(row)) >= self.get(CommandCounter::NextTimed.of(row))
    }

    /// Takes the duration of a call that has yet to be counted, if it was due for timing.
    #[inline]
    pub fn offer_timing(&self, row: usize, class: CommandClass, microseconds: u64) {
        if self.is_due_for_timing(row) {
            self.add_timing(row, class, microseconds);
        }
    }

    #[cold]
    fn add_timing(&self, row: usize, class: CommandClass, microseconds: u64) {
        const ALL_TIMED: u64 = 1024;
        /// A prime, so that it falls on every place in a pipeline in turn.
        const PERIOD: u64 = 251;
        let period = |histogram: &Histogram| if histogram.calls() < ALL_TIMED { 1 } else { PERIOD };
        let mut histograms = self.histograms.lock();
        let histogram = histograms.entry(row).or_default();
        let weight = period(histogram);
        histogram.add(microseconds, weight);
        self.set(CommandCounter::NextTimed.of(row), self.get(CommandCounter::Calls.of(row)) + period(histogram));
        self.add(class.microseconds(), weight * microseconds);
        self.add(class.bucket(LATENCY_BOUNDS.partition_point(|&bound| bound < microseconds)), weight);
    }

    /// Any thread may call this. Every call is timed again for a while, as after a start.
    fn reset_timings(&self) {
        let mut histograms = self.histograms.lock();
        std::mem::take(&mut *histograms).into_keys().for_each(|row| self.set(CommandCounter::NextTimed.of(row), 0));
    }

    fn set(&self, cell: CounterId, value: u64) {
        self.cells[cell.0].store(value, Relaxed);
    }
}

/// The requests in the last whole interval, and where the next interval starts.
#[derive(Default)]
struct Rate {
    per_second: u64,
    since: Instant,
    requests: u64,
}

pub struct Stats {
    rate: Mutex<Rate>,
    threads: Box<[CachePadded<Counters>]>,
    errors: ErrorCounts,
    /// The totals at the last reset. Zeroing the counts themselves would race with their owners.
    at_reset: Mutex<Box<[u64]>>,
}

impl Stats {
    pub fn new(threads: usize) -> Stats {
        let counters = |_| {
            CachePadded::new(Counters { cells: [const { AtomicU64::new(0) }; CELLS], histograms: Mutex::default() })
        };
        Stats {
            rate: Mutex::default(),
            threads: (0..threads).map(counters).collect(),
            errors: ErrorCounts::default(),
            at_reset: Mutex::new(vec![0; CELLS].into()),
        }
    }

    pub fn of_thread(&self, thread: usize) -> &Counters {
        &self.threads[thread]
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

    /// Counts one of the server's own errors. `counters` are the calling thread's.
    pub fn count_error(&self, counters: &Counters, code: ErrorCode) {
        counters.add(Counter::ErrorReplies, 1);
        self.errors.add(code);
    }

    /// As `count_error`, for a code that a script has chosen.
    pub fn count_script_error(&self, counters: &Counters, code: ErrorCode) {
        counters.add(Counter::ErrorReplies, 1);
        self.errors.add_if_room(code);
    }

    pub fn errors(&self) -> BTreeMap<ErrorCode, u64> {
        self.errors.all()
    }

    /// Call it several times a second.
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
        self.errors.clear();
    }
}
