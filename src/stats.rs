//! Counters. Each worker has its own, so counting never writes a cache line that another worker uses.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::padded::Padded;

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
}

/// What is counted for each row of the command table.
#[derive(Clone, Copy)]
pub enum CommandCounter {
    Calls,
    Rejected,
    Failed,
}

const PLAIN_CELLS: usize = 96;
const CELLS_PER_COMMAND: usize = 4;
pub const MAX_COMMANDS: usize = 384;
const CELLS: usize = PLAIN_CELLS + MAX_COMMANDS * CELLS_PER_COMMAND;

/// The place of one count among a worker's.
#[derive(Clone, Copy)]
pub struct Cell(usize);

impl From<Counter> for Cell {
    fn from(counter: Counter) -> Cell {
        Cell(counter as usize)
    }
}

impl CommandCounter {
    pub fn of(self, row: usize) -> Cell {
        Cell(PLAIN_CELLS + row * CELLS_PER_COMMAND + self as usize)
    }
}

/// One thread's counts. Only that thread may add to them.
pub struct Counters(Padded<[AtomicU64; CELLS]>);

impl Counters {
    #[inline]
    pub fn add(&self, cell: impl Into<Cell>, amount: u64) {
        let count = &self.0[cell.into().0];
        count.store(count.load(Relaxed).wrapping_add(amount), Relaxed);
    }
}

pub struct Stats {
    threads: Box<[Counters]>,
    /// The totals at the last reset. Zeroing the counts themselves would race with their owners.
    at_reset: Mutex<Box<[u64]>>,
}

impl Stats {
    pub fn new(threads: usize) -> Stats {
        let counters = |_| Counters(Padded([const { AtomicU64::new(0) }; CELLS]));
        Stats { threads: (0..threads).map(counters).collect(), at_reset: Mutex::new(vec![0; CELLS].into()) }
    }

    pub fn of_thread(&self, thread: usize) -> &Counters {
        &self.threads[thread]
    }

    pub fn since_start(&self, cell: impl Into<Cell>) -> u64 {
        let Cell(cell) = cell.into();
        self.threads.iter().map(|counters| counters.0[cell].load(Relaxed)).sum()
    }

    /// The total since the last reset.
    pub fn total(&self, cell: impl Into<Cell>) -> u64 {
        let cell = cell.into();
        let at_reset = self.at_reset.lock()[cell.0];
        self.since_start(cell).saturating_sub(at_reset)
    }

    pub fn reset(&self) {
        for (cell, at_reset) in self.at_reset.lock().iter_mut().enumerate() {
            *at_reset = self.since_start(Cell(cell));
        }
    }
}
