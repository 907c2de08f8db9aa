//! How full the server is. Every report of memory in use, in any protocol, comes from here.
//!
//! Data cannot have all of `maxmemory`, since some is kept free for clients and as a margin. That part counts as used,
//! so what is left of the limit is what can still be written.

use std::time::Duration;

use crate::keyspace::Keyspace;
use crate::time::Instant;

/// Headroom is the memory that was free when a request ran short. It is remembered for between one and two of these
/// periods, so that a metrics scrape sees it.
const HEADROOM_PERIOD: Duration = Duration::from_secs(60);

/// The memory at one moment, in bytes.
#[derive(Clone, Copy)]
pub struct MemoryUsage {
    pub limit: usize,
    /// The items and their index.
    pub data: usize,
    /// The buffer quotas of clients and scripts.
    pub clients: usize,
    /// The replication backlog, unless a data directory has it.
    pub backlog: usize,
    /// The rest of the heap.
    pub other: usize,
    /// Code and stacks.
    pub program: usize,
    /// Not allocated, but not available to data.
    pub reserved: usize,
    /// The highest value that `used` has had.
    pub peak: usize,
}

impl MemoryUsage {
    pub fn heap(&self) -> usize {
        self.data + self.clients + self.backlog + self.other
    }

    pub fn allocated(&self) -> usize {
        self.heap() + self.program
    }

    pub fn used(&self) -> usize {
        self.allocated() + self.reserved
    }

    /// The data with its share of all overheads: next to nothing on an empty server, and the limit on a full one.
    pub fn data_with_overhead(&self) -> usize {
        (self.data as u128 * self.limit as u128 / self.room_for_data().max(1) as u128) as usize
    }

    /// The data, and what could still be added to it.
    pub fn room_for_data(&self) -> usize {
        self.data + self.limit.saturating_sub(self.used())
    }
}

/// Measures the memory, and remembers the peak and the headroom between measurements.
#[derive(Default)]
pub struct MemoryMeter {
    peak: usize,
    /// The largest headroom in this period, and in the one before it.
    headroom: [usize; 2],
    period_start: Instant,
}

impl MemoryMeter {
    /// Records the headroom of the latest shortages, and returns the largest that is still remembered. Headroom is
    /// capped at twice `data`, so that a server with few keys reads as nearly empty, whatever it has refused.
    fn note_headroom(&mut self, bytes: usize, data: usize, now: Instant) -> usize {
        let age = now.since(self.period_start);
        if age >= HEADROOM_PERIOD {
            let previous = if age < 2 * HEADROOM_PERIOD { self.headroom[0] } else { 0 };
            (self.headroom, self.period_start) = ([0, previous], now);
        }
        self.headroom = [self.headroom[0].max(bytes), self.headroom[1]].map(|headroom| headroom.min(2 * data));
        self.headroom[0].max(self.headroom[1])
    }

    /// Each tick calls this too, so that peaks and shortages are recorded when they happen.
    pub fn measure(&mut self, keyspace: &Keyspace, now: Instant) -> MemoryUsage {
        let budget = keyspace.budget();
        let (limit, data, clients, program) =
            (budget.limits().memory, budget.data(), budget.client_bytes(), budget.program_size());
        let heap = budget.used().max(data + clients);
        // A large request runs short while much is still free, since its value has to fit in a buffer and in the store
        // at once. The buffer is gone by the time anybody looks, but the next such request will need it again.
        let headroom = self.note_headroom(budget.take_headroom(), data, now).saturating_sub(clients);
        let threshold = budget.write_threshold();
        let free_beside = |heap: usize| threshold.saturating_sub(heap);
        // New keys are refused or evict others when the index is full, even if no value is in memory.
        let free_in_index =
            (limit as f64 * (1.0 - keyspace.capacity().map_or(0.0, |capacity| capacity.index_fullness()))) as usize;
        let free = free_beside(heap + headroom).min(free_in_index);
        let reserved = limit.saturating_sub(free + heap + program);
        let backlog = keyspace.backlog().memory().min(heap - data - clients);
        let other = heap - data - clients - backlog;
        let mut usage = MemoryUsage { limit, data, clients, backlog, other, program, reserved, peak: 0 };
        self.peak = self.peak.max(usage.used()).max(limit.saturating_sub(free_beside(budget.take_peak())));
        usage.peak = self.peak;
        usage
    }
}
