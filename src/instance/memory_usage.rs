//! How full the server is. Every report of memory in use, in any protocol, comes from here.
//!
//! Data cannot have all of `maxmemory`, since some is kept free for clients and as a margin. That part counts as used,
//! so what is left of the limit is what can still be written.

use std::time::Duration;

use parking_lot::Mutex;

use crate::keyspace::Keyspace;
use crate::time::Instant;

/// The buffers of a large write are remembered for between one and two such periods, so that a scrape sees them.
const BUFFER_PERIOD: Duration = Duration::from_secs(60);

/// Buffers under one part in this many of the limit are not remembered. They hardly change how full the server is, and
/// would disturb someone who measures the size of keys.
const BUFFER_PARTS: usize = 32;

/// The memory at one moment, in bytes.
#[derive(Clone, Copy)]
pub struct MemoryUsage {
    pub limit: usize,
    /// The items and their index.
    pub data: usize,
    /// What clients and scripts have borrowed.
    pub clients: usize,
    /// The rest of the heap.
    pub other: usize,
    /// Code and stacks.
    pub program: usize,
    /// Not allocated, but not available to data.
    pub reserved: usize,
    /// The most that `used` has been.
    pub peak: usize,
}

impl MemoryUsage {
    pub fn heap(&self) -> usize {
        self.data + self.clients + self.other
    }

    pub fn allocated(&self) -> usize {
        self.heap() + self.program
    }

    pub fn used(&self) -> usize {
        self.allocated() + self.reserved
    }
}

/// What has to be remembered from one measurement to the next.
#[derive(Default)]
pub struct MemoryMeter(Mutex<History>);

#[derive(Default)]
struct History {
    peak: usize,
    /// The largest buffers of a write in this period, and in the one before it.
    write_buffers: [usize; 2],
    period_start: Instant,
}

impl History {
    /// Adds the buffers of the latest writes, and returns the largest that are still remembered.
    fn note_write_buffers(&mut self, bytes: usize, now: Instant) -> usize {
        let age = now.since(self.period_start);
        if age >= BUFFER_PERIOD {
            let previous = if age < 2 * BUFFER_PERIOD { self.write_buffers[0] } else { 0 };
            (self.write_buffers, self.period_start) = ([0, previous], now);
        }
        self.write_buffers[0] = self.write_buffers[0].max(bytes);
        self.write_buffers[0].max(self.write_buffers[1])
    }
}

impl MemoryMeter {
    /// Call it at each tick too, so that the peak and the buffers are noted when they happen.
    pub fn measure(&self, keyspace: &Keyspace, now: Instant) -> MemoryUsage {
        let (budget, mut history) = (keyspace.budget(), self.0.lock());
        let (limit, data, clients, program) = (budget.limits().memory, budget.data(), budget.lent(), budget.program());
        let heap = budget.used().max(data + clients);
        // A large value has to fit twice while it is written: in its request, and in the store. The request's buffer
        // is gone by the time anybody looks, but the next such write will need it again.
        let buffers = history.note_write_buffers(budget.take_write_buffers(), now);
        let buffers = if buffers > limit / BUFFER_PARTS { buffers.saturating_sub(clients).min(data) } else { 0 };
        let free_beside = |heap: usize| budget.write_threshold().saturating_sub(heap);
        // New keys are refused or evict others when the index is full, even if no value is in memory.
        let free_in_index = (limit as f64 * (1.0 - keyspace.index_fullness())) as usize;
        let free = free_beside(heap + buffers).min(free_in_index);
        let reserved = limit.saturating_sub(free + heap + program);
        let mut usage = MemoryUsage { limit, data, clients, other: heap - data - clients, program, reserved, peak: 0 };
        history.peak = history.peak.max(usage.used()).max(limit.saturating_sub(free_beside(budget.take_peak())));
        usage.peak = history.peak;
        usage
    }
}
