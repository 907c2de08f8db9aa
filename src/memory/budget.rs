//! The memory budget, which data, client buffers and everything else count against.
//!
//! Allocation itself never fails. Code that is about to allocate reserves the bytes here first, and a margin under the
//! limit absorbs what its estimate misses.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use super::code_size::CodeMeter;
use super::heap::HEAP;
use super::tokens::TokenSource;
use crate::config::Settings;
use crate::error::{Obstacle, Purpose};

const KB: usize = 1 << 10;
const MB: usize = 1 << 20;

/// The private pages of the program and its libraries, and the top of the allocator's tables.
const STATIC_DATA: usize = 384 * KB;

/// A worker's stack is smaller than a huge page, so that the system cannot back it with one. Only a deeply nested
/// script uses much of it, and unoptimised code then needs several times as much.
pub const WORKER_STACK: usize = if cfg!(debug_assertions) { 8 * MB } else { 1792 * KB };

/// How much of a thread's stack is resident in ordinary use.
const STACK: usize = 64 * KB;

const SMALLEST_SEGMENT: usize = 8 * KB;

/// The sizes that follow from the memory limit.
#[derive(Clone, Copy)]
pub struct Limits {
    pub memory: usize,
    /// Zero means that `max-item-size` is not set.
    max_item_size: usize,
}

impl Limits {
    pub fn of(settings: &Settings) -> Limits {
        Limits { memory: settings.maxmemory.0, max_item_size: settings.max_item_size.0 }
    }

    /// The longest value that a memcached client may store.
    pub fn max_item(self) -> usize {
        if self.max_item_size == 0 { self.max_value() } else { self.max_value().min(self.max_item_size) }
    }

    /// The longest key, value or element.
    pub fn max_value(self) -> usize {
        (self.memory / 8).min(512 * MB)
    }

    /// The longest request: the longest value, with room for its key and framing.
    pub fn max_request(self) -> usize {
        self.memory / 8 + 64 * KB
    }

    /// The most that the catalog may take. The libraries in it may take as much again in compiled form.
    pub fn max_catalog(self) -> usize {
        self.memory / 32
    }

    pub fn max_args(self) -> usize {
        self.memory / 512
    }

    /// The part of the budget that the buffers of all clients together may take.
    pub fn clients_share(self) -> usize {
        self.memory / 4
    }

    /// An idle connection takes under a kilobyte.
    pub fn max_clients(self) -> usize {
        self.memory / (8 * KB)
    }

    /// An idle TLS session takes about 12 kB.
    pub fn max_tls_clients(self) -> usize {
        self.memory / (64 * KB)
    }

    pub fn max_workers(self) -> usize {
        self.memory / (2 * MB)
    }

    pub fn segment_size(self) -> usize {
        1 << (self.memory / 1024).clamp(64 * KB, 256 * KB).ilog2()
    }

    /// Each shard keeps two half-filled segments, which must stay a small part of the limit.
    pub fn max_shards(self) -> usize {
        1 << (self.memory / (64 * self.segment_size())).ilog2()
    }

    /// The size of a worker's input buffer, and of its output buffer.
    pub fn worker_buffer(self) -> usize {
        self.segment_size()
    }
}

#[derive(Default)]
pub struct Budget {
    limit: AtomicUsize,
    max_item_size: AtomicUsize,
    /// How much of the heap may be in use before memory has to be freed.
    capacity: AtomicUsize,
    /// How far past the capacity allocations may run.
    margin: AtomicUsize,
    /// The bytes that data must leave free for serving requests. It leaves an eighth more for `Purpose::Metadata`.
    kept_for_serving: AtomicUsize,
    code: CodeMeter,
    /// The memory outside the heap other than code: static data, stacks and the allocator's tables.
    overhead: AtomicUsize,
    /// The stacks of threads that come and go, and what scripts have added to the workers' stacks.
    extra_stacks: AtomicUsize,
    workers: usize,
    shards: usize,
    /// The size of a segment that holds many small items.
    shared_segment: AtomicUsize,
    pub(super) counts: CachePadded<Counts>,
    pub tokens: CachePadded<TokenSource>,
    event_reserve: CachePadded<Mutex<EventReserve>>,
}

/// Memory kept free for the keyspace events of evictions. Without it, each event would cause further evictions.
#[derive(Default)]
pub struct EventReserve {
    pub size: usize,
    pub taken: usize,
}

impl EventReserve {
    fn untaken(&self) -> usize {
        self.size.saturating_sub(self.taken)
    }
}

#[derive(Default)]
pub(super) struct Counts {
    data: AtomicUsize,
    reserved: AtomicUsize,
    /// The part of `reserved` that is in claims.
    claimed: AtomicUsize,
    pub client_bytes: AtomicUsize,
    /// The most that `note_shortage` has found since `take_headroom` was last called.
    headroom: AtomicUsize,
    /// The id of the client that may use the second tier of the clients' share, or zero.
    pub priority: AtomicU64,
}

impl Budget {
    /// Nothing fits until `set_limit` is called.
    pub fn new(workers: usize, shards: usize) -> Budget {
        Budget { code: CodeMeter::new(), workers, shards, ..Budget::default() }
    }

    /// The budget of a cache with one worker and one shard.
    #[cfg(test)]
    pub fn with_limit(memory: usize) -> std::sync::Arc<Budget> {
        let budget = Budget::new(1, 1);
        budget.set_limit(Limits { memory, max_item_size: 0 }, true);
        budget.into()
    }

    /// Unless `can_evict_all` is set, data has to leave room for the largest request.
    pub fn set_limit(&self, limits: Limits, can_evict_all: bool) {
        self.limit.store(limits.memory, Relaxed);
        self.max_item_size.store(limits.max_item_size, Relaxed);
        // The number of shards stays when the limit is lowered, so their segments have to shrink instead.
        let crowding = self.shards.div_ceil(self.limits().max_shards());
        self.shared_segment.store((self.limits().segment_size() / crowding).max(SMALLEST_SEGMENT), Relaxed);
        self.kept_for_serving.store(if can_evict_all { 0 } else { self.limits().max_value() + 256 * KB }, Relaxed);
        self.recompute_capacity();
    }

    /// Measures the program's own size again, and gives some unused pages back to the system. Returns whether more are
    /// left to give back.
    pub fn refresh(&self) -> bool {
        const STEP: usize = 64 * MB;
        self.code.refresh(self.limits().memory, self.can_evict_all());
        self.overhead.store(STATIC_DATA + HEAP.resident() / 2048 + (self.workers + 1) * STACK, Relaxed);
        self.recompute_capacity();
        let spare = HEAP.resident().saturating_sub(HEAP.in_use());
        let excess = spare.saturating_sub(2 * MB + HEAP.in_use() / 32);
        HEAP.trim(excess.min(STEP));
        excess > STEP
    }

    /// Takes back the memory that the program's code has grown into, and tells whether there was any. A data directory's
    /// index cannot make way for code as items do, so a small server would otherwise be left with no room to serve.
    pub fn shed_code(&self) -> bool {
        let has_shed = self.code.shed(self.limits().memory, self.can_evict_all());
        self.recompute_capacity();
        has_shed
    }

    fn can_evict_all(&self) -> bool {
        self.kept_for_serving.load(Relaxed) == 0
    }

    /// Call this for at least the first few runs of the command in this `row` of the statistics.
    #[inline]
    pub fn note_command(&self, row: usize) {
        self.code.note_command(row, self.limits().memory, self.can_evict_all());
    }

    fn recompute_capacity(&self) {
        // The lock is held throughout, so that an older result cannot overwrite a newer one.
        let code = self.code.size();
        let limits = self.limits();
        let outside = code.allowance(limits.memory, self.can_evict_all());
        let outside = outside + self.overhead.load(Relaxed) + self.extra_stacks.load(Relaxed);
        let ceiling = limits.memory.saturating_sub(outside);
        // Every worker at once may be opening a segment and growing an index table, or moving items to a segment.
        let margin = limits.memory / 128 + (self.workers + 1) * 2 * limits.segment_size();
        let margin = margin.min(ceiling / 4);
        self.margin.store(margin, Relaxed);
        self.capacity.store(ceiling - margin, Relaxed);
        HEAP.set_ceiling(ceiling);
    }

    #[inline]
    pub fn limits(&self) -> Limits {
        Limits { memory: self.limit.load(Relaxed), max_item_size: self.max_item_size.load(Relaxed) }
    }

    #[inline]
    pub fn shared_segment(&self) -> usize {
        self.shared_segment.load(Relaxed)
    }

    /// The resident memory outside the heap.
    pub fn program_size(&self) -> usize {
        self.code.size().resident + self.overhead.load(Relaxed) + self.extra_stacks.load(Relaxed)
    }

    /// Counts `bytes` more of a worker's stack as part of the program, if they fit.
    pub fn grow_stack(&self, bytes: usize) -> Result<(), Obstacle> {
        let _reservation = self.reserve(bytes, Purpose::Serving)?;
        self.extra_stacks.fetch_add(bytes, Relaxed);
        self.recompute_capacity();
        Ok(())
    }

    /// Runs `act`, which is all that the calling thread does, with the thread's stack counted as part of the program.
    pub fn with_thread_counted<T>(&self, act: impl FnOnce() -> T) -> T {
        self.extra_stacks.fetch_add(STACK, Relaxed);
        self.recompute_capacity();
        let result = act();
        self.extra_stacks.fetch_sub(STACK, Relaxed);
        self.recompute_capacity();
        result
    }

    /// The bytes that the items and their indexes take.
    pub fn data(&self) -> usize {
        self.counts.data.load(Relaxed)
    }

    /// The bytes of all buffer quotas together.
    pub fn client_bytes(&self) -> usize {
        self.counts.client_bytes.load(Relaxed)
    }

    pub fn reserved(&self) -> usize {
        self.counts.reserved.load(Relaxed)
    }

    /// The bytes in use on the heap. Unit tests do not run on `HEAP`, so there the budget's own counts decide.
    #[inline]
    pub fn used(&self) -> usize {
        HEAP.in_use().max(self.data() + self.client_bytes())
    }

    /// The heap's resident pages, which include free ones that have not been given back yet.
    pub fn heap_resident(&self) -> usize {
        HEAP.resident().max(self.used())
    }

    pub fn heap_address_space(&self) -> usize {
        HEAP.address_space()
    }

    /// The highest value of `used` since the last call.
    pub fn take_peak(&self) -> usize {
        HEAP.take_peak().max(self.used())
    }

    /// Call this when a request was refused memory, or has evicted keys to get it. Whatever is free or in client
    /// buffers at that moment is headroom: requests need it, so data cannot fill it.
    pub fn note_shortage(&self) {
        let occupied = self.used().saturating_sub(self.client_bytes());
        self.counts.headroom.fetch_max(self.write_threshold().saturating_sub(occupied), Relaxed);
    }

    /// The largest headroom that `note_shortage` has seen since the last call.
    pub fn take_headroom(&self) -> usize {
        self.counts.headroom.swap(0, Relaxed)
    }

    /// How much of the heap may be in use before a write is refused or evicts.
    pub fn write_threshold(&self) -> usize {
        self.capacity(Purpose::Data).saturating_sub(self.event_reserve.lock().untaken())
    }

    /// How much of the heap may be in use when memory is granted for `purpose`.
    #[inline]
    pub fn capacity(&self, purpose: Purpose) -> usize {
        let kept = match purpose {
            Purpose::Data => self.kept_for_serving.load(Relaxed) / 8 * 9,
            Purpose::Metadata => self.kept_for_serving.load(Relaxed).saturating_sub(self.client_bytes()),
            Purpose::Serving => 0,
        };
        self.capacity.load(Relaxed).saturating_sub(kept)
    }

    /// Whether the used and the reserved bytes together are within the capacity.
    #[inline]
    pub fn has_room(&self, purpose: Purpose) -> bool {
        self.used() + self.counts.reserved.load(Relaxed) <= self.capacity(purpose)
    }

    pub fn margin(&self) -> usize {
        self.margin.load(Relaxed)
    }

    /// The part of the margin that the blocks of collections leave to clients, who are dropped if the rest of a request
    /// cannot be kept.
    pub fn clients_margin(&self) -> usize {
        self.margin() / 4
    }

    /// Whether an allocation that cannot wait for eviction may take `bytes` out of the margin.
    pub fn fits_in_margin(&self, bytes: usize) -> bool {
        self.used() + bytes <= self.capacity(Purpose::Serving) + self.margin.load(Relaxed) / 2
    }

    /// Reserves `bytes` whether or not they fit, so that other workers make room for them too.
    pub fn force_reserve(&self, bytes: usize) -> Reservation<'_> {
        self.counts.reserved.fetch_add(bytes, Relaxed);
        Reservation { budget: self, bytes }
    }

    /// As `force_reserve`, for a thread that is freeing memory or reading a value, and so will soon be done.
    pub fn claim(&self, bytes: usize) -> Claim<'_> {
        self.counts.claimed.fetch_add(bytes, Relaxed);
        Claim(self.force_reserve(bytes))
    }

    pub fn reserve(&self, bytes: usize, purpose: Purpose) -> Result<Reservation<'_>, Obstacle> {
        let bytes = bytes.min(self.limits().memory);
        let reservation = self.force_reserve(bytes);
        if self.has_room(purpose) { Ok(reservation) } else { Err(Obstacle::Memory { bytes, purpose }) }
    }

    /// Whether any running request has reserved memory.
    pub fn has_reservations(&self) -> bool {
        let reserve = self.event_reserve.lock();
        self.counts.reserved.load(Relaxed) > reserve.untaken()
    }

    /// The part of the event reserve that is not taken counts as reserved.
    pub fn update_event_reserve(&self, change: impl FnOnce(&mut EventReserve)) {
        let mut reserve = self.event_reserve.lock();
        let before = reserve.untaken();
        change(&mut reserve);
        self.counts.reserved.fetch_add(reserve.untaken().wrapping_sub(before), Relaxed);
    }

    pub fn account_data(&self, before: usize, after: usize) {
        self.counts.data.fetch_add(after.wrapping_sub(before), Relaxed);
    }
}

/// Memory that is about to be allocated. Drop the reservation after allocating.
pub struct Reservation<'a> {
    budget: &'a Budget,
    bytes: usize,
}

impl Reservation<'_> {
    pub fn bytes(&self) -> usize {
        self.bytes
    }
}

impl Drop for Reservation<'_> {
    fn drop(&mut self) {
        self.budget.counts.reserved.fetch_sub(self.bytes, Relaxed);
    }
}

pub struct Claim<'a>(Reservation<'a>);

impl Claim<'_> {
    /// Whether there would be room without the claims of other threads.
    pub fn fits_alone(&self, purpose: Purpose) -> bool {
        let Reservation { budget, bytes } = self.0;
        budget.used() + budget.reserved() + bytes <= budget.capacity(purpose) + budget.counts.claimed.load(Relaxed)
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.0.budget.counts.claimed.fetch_sub(self.0.bytes, Relaxed);
    }
}
