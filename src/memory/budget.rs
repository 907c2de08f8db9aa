//! The one account that data, buffers and everything else draw on.
//!
//! Allocation itself never fails. Whoever is about to allocate asks here first, and a margin under the limit absorbs
//! what the estimates miss.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

use super::heap::HEAP;
use super::program::Code;
use super::tokens::Tokens;
use crate::config::Settings;
use crate::error::{Obstacle, Purpose};
use crate::sys::padded::Padded;

const KB: usize = 1 << 10;
const MB: usize = 1 << 20;

/// The private pages of the program and its libraries, and the top of the allocator's tables.
const STATIC_DATA: usize = 384 * KB;

/// Under the size of a huge page, which the system could otherwise back it with. Only a script that nests deeply uses
/// much of it, and unoptimised code then needs several times as much.
pub const WORKER_STACK: usize = if cfg!(debug_assertions) { 8 * MB } else { 1792 * KB };

/// What a thread's stack comes to in ordinary use.
const STACK: usize = 64 * KB;

const SMALLEST_SEGMENT: usize = 8 * KB;

/// The sizes that follow from the memory limit.
#[derive(Clone, Copy)]
pub struct Limits {
    pub memory: usize,
    /// Zero for none.
    max_item: usize,
}

impl Limits {
    pub fn of(settings: &Settings) -> Limits {
        Limits { memory: settings.maxmemory.0, max_item: settings.max_item_size.0 }
    }

    /// The longest value that a memcached client may store.
    pub fn item(self) -> usize {
        if self.max_item == 0 { self.value() } else { self.value().min(self.max_item) }
    }

    /// The longest key, value or element.
    pub fn value(self) -> usize {
        (self.memory / 8).min(512 * MB)
    }

    /// The longest request: the longest value, with room for its key and framing.
    pub fn request(self) -> usize {
        self.memory / 8 + 64 * KB
    }

    /// The most arguments in one request.
    pub fn words(self) -> usize {
        self.memory / 512
    }

    /// What all clients together may borrow.
    pub fn share(self) -> usize {
        self.memory / 4
    }

    /// The most connections: each takes under a kilobyte while it is idle.
    pub fn clients(self) -> usize {
        self.memory / (8 * KB)
    }

    /// The most TLS sessions: each takes about 12 kB while it is idle.
    pub fn tls_clients(self) -> usize {
        self.memory / (64 * KB)
    }

    pub fn workers(self) -> usize {
        self.memory / (2 * MB)
    }

    pub fn segment(self) -> usize {
        1 << (self.memory / 1024).clamp(64 * KB, 256 * KB).ilog2()
    }

    /// How many shards can each keep two half-filled segments at a small cost.
    pub fn shards(self) -> usize {
        1 << (self.memory / (64 * self.segment())).ilog2()
    }

    /// The size of each of a worker's own two buffers.
    pub fn worker_buffer(self) -> usize {
        self.segment()
    }
}

pub struct Budget {
    limit: AtomicUsize,
    max_item: AtomicUsize,
    /// How much of the heap may be in use before room has to be made.
    capacity: AtomicUsize,
    /// How far past the capacity allocations may run.
    margin: AtomicUsize,
    /// What data must leave free. It leaves an eighth more for its own upkeep.
    kept_for_serving: AtomicUsize,
    code: Mutex<Code>,
    /// The rest of what lies outside the heap: static data, stacks and the allocator's tables.
    fixtures: AtomicUsize,
    /// What scripts have touched of the workers' stacks.
    deep_stacks: AtomicUsize,
    workers: usize,
    shards: usize,
    /// The size of a segment that items share.
    shared_segment: AtomicUsize,
    counts: Padded<Counts>,
    tokens: Padded<Tokens>,
    mail_room: Padded<Mutex<MailRoom>>,
}

/// Memory that is kept free for news of evictions. Without it, each message would call for further evictions.
#[derive(Default)]
pub struct MailRoom {
    pub size: usize,
    pub taken: usize,
}

impl MailRoom {
    fn untaken(&self) -> usize {
        self.size.saturating_sub(self.taken)
    }
}

#[derive(Default)]
pub(super) struct Counts {
    data: AtomicUsize,
    reserved: AtomicUsize,
    pub lent: AtomicUsize,
    /// The most that `note_shortage` has found since `take_headroom` was last called.
    headroom: AtomicUsize,
    /// The client that may borrow from the second tier, or zero.
    pub priority: AtomicU64,
}

impl Budget {
    /// Nothing fits until `set_limit` is called.
    pub fn new(workers: usize, shards: usize) -> Budget {
        Budget {
            limit: AtomicUsize::new(0),
            max_item: AtomicUsize::new(0),
            capacity: AtomicUsize::new(0),
            margin: AtomicUsize::new(0),
            kept_for_serving: AtomicUsize::new(0),
            code: Mutex::new(Code::measure()),
            fixtures: AtomicUsize::new(0),
            deep_stacks: AtomicUsize::new(0),
            workers,
            shards,
            shared_segment: AtomicUsize::new(0),
            counts: Padded::default(),
            tokens: Padded::default(),
            mail_room: Padded::default(),
        }
    }

    /// If data cannot be evicted to serve a request, it must leave room for the largest.
    pub fn set_limit(&self, limits: Limits, all_data_can_go: bool) {
        self.limit.store(limits.memory, Relaxed);
        self.max_item.store(limits.max_item, Relaxed);
        // The shards stay when the limit is lowered, so their segments have to shrink instead.
        let crowding = self.shards.div_ceil(self.limits().shards());
        self.shared_segment.store((self.limits().segment() / crowding).max(SMALLEST_SEGMENT), Relaxed);
        self.kept_for_serving.store(if all_data_can_go { 0 } else { self.limits().value() + 256 * KB }, Relaxed);
        self.divide();
    }

    /// Measures the program's own size again, and gives back some of the pages that lie unused. Tells whether
    /// more of them should follow.
    pub fn review(&self) -> bool {
        const STEP: usize = 64 * MB;
        let code = Code::measure();
        *self.code.lock() = if self.can_all_data_go() { code } else { code.within_fixed_allowance() };
        self.fixtures.store(STATIC_DATA + HEAP.resident() / 2048 + (self.workers + 1) * STACK, Relaxed);
        self.divide();
        let spare = HEAP.resident().saturating_sub(HEAP.in_use());
        let excess = spare.saturating_sub(2 * MB + HEAP.in_use() / 32);
        HEAP.trim(excess.min(STEP));
        excess > STEP
    }

    fn can_all_data_go(&self) -> bool {
        self.kept_for_serving.load(Relaxed) == 0
    }

    fn divide(&self) {
        // Held throughout, so that an older division cannot overwrite a newer one.
        let code = self.code.lock();
        let limits = self.limits();
        let outside = code.allowance(limits.memory, self.can_all_data_go());
        let outside = outside + self.fixtures.load(Relaxed) + self.deep_stacks.load(Relaxed);
        let ceiling = limits.memory.saturating_sub(outside);
        // Each worker may be opening a segment and growing an index table, or cleaning into a segment, at once.
        let margin = limits.memory / 128 + (self.workers + 1) * 2 * limits.segment();
        let margin = margin.min(ceiling / 4);
        self.margin.store(margin, Relaxed);
        self.capacity.store(ceiling - margin, Relaxed);
        HEAP.set_ceiling(ceiling);
    }

    #[inline]
    pub fn limits(&self) -> Limits {
        Limits { memory: self.limit.load(Relaxed), max_item: self.max_item.load(Relaxed) }
    }

    #[inline]
    pub fn shared_segment(&self) -> usize {
        self.shared_segment.load(Relaxed)
    }

    pub fn program(&self) -> usize {
        self.code.lock().resident + self.fixtures.load(Relaxed) + self.deep_stacks.load(Relaxed)
    }

    /// Counts `bytes` more of a worker's stack as part of the program, if they fit.
    pub fn deepen_stack(&self, bytes: usize) -> Result<(), Obstacle> {
        let _reservation = self.reserve(bytes, Purpose::Serving)?;
        self.deep_stacks.fetch_add(bytes, Relaxed);
        self.divide();
        Ok(())
    }

    /// What the items and their index hold.
    pub fn data(&self) -> usize {
        self.counts.data.load(Relaxed)
    }

    /// What clients have borrowed.
    pub fn lent(&self) -> usize {
        self.counts.lent.load(Relaxed)
    }

    pub fn reserved(&self) -> usize {
        self.counts.reserved.load(Relaxed)
    }

    /// All that is in use on the heap.
    #[inline]
    pub fn used(&self) -> usize {
        HEAP.in_use().max(self.data() + self.lent())
    }

    /// The most that `used` has been since this was last asked.
    pub fn take_peak(&self) -> usize {
        HEAP.take_peak().max(self.used())
    }

    /// Call this when a request has been refused room, or has evicted keys to get it. What is free or lent at that
    /// moment is headroom: requests need it, so data cannot fill it.
    pub fn note_shortage(&self) {
        let occupied = self.used().saturating_sub(self.lent());
        self.counts.headroom.fetch_max(self.write_threshold().saturating_sub(occupied), Relaxed);
    }

    /// The largest headroom of a shortage since this was last asked.
    pub fn take_headroom(&self) -> usize {
        self.counts.headroom.swap(0, Relaxed)
    }

    /// How much of the heap may be in use before a write is refused or makes room.
    pub fn write_threshold(&self) -> usize {
        self.capacity(Purpose::Data).saturating_sub(self.mail_room.lock().untaken())
    }

    /// The most that could ever be used for `purpose`.
    #[inline]
    pub fn capacity(&self, purpose: Purpose) -> usize {
        let kept = match purpose {
            Purpose::Data => self.kept_for_serving.load(Relaxed) / 8 * 9,
            Purpose::Upkeep => self.kept_for_serving.load(Relaxed).saturating_sub(self.lent()),
            Purpose::Serving => 0,
        };
        self.capacity.load(Relaxed).saturating_sub(kept)
    }

    /// Whether what is used and reserved is within the capacity.
    #[inline]
    pub fn has_room(&self, purpose: Purpose) -> bool {
        self.used() + self.counts.reserved.load(Relaxed) <= self.capacity(purpose)
    }

    pub fn margin(&self) -> usize {
        self.margin.load(Relaxed)
    }

    /// Whether `bytes` that cannot wait for room to be made may come out of the margin.
    pub fn can_overdraw(&self, bytes: usize) -> bool {
        self.used() + bytes <= self.capacity(Purpose::Serving) + self.margin.load(Relaxed) / 2
    }

    /// Sets `bytes` aside whether or not they fit, so that other workers make room for them too.
    pub fn claim(&self, bytes: usize) -> Reservation<'_> {
        self.counts.reserved.fetch_add(bytes, Relaxed);
        Reservation { budget: self, bytes }
    }

    /// Sets `bytes` aside if they fit.
    pub fn reserve(&self, bytes: usize, purpose: Purpose) -> Result<Reservation<'_>, Obstacle> {
        let bytes = bytes.min(self.limits().memory);
        let reservation = self.claim(bytes);
        if self.has_room(purpose) { Ok(reservation) } else { Err(Obstacle::Room { bytes, purpose }) }
    }

    /// Whether some request that is under way has set memory aside.
    pub fn has_reservations(&self) -> bool {
        let room = self.mail_room.lock();
        self.counts.reserved.load(Relaxed) > room.untaken()
    }

    /// What is not taken of the room counts as reserved.
    pub fn change_mail_room(&self, change: impl FnOnce(&mut MailRoom)) {
        let mut room = self.mail_room.lock();
        let before = room.untaken();
        change(&mut room);
        self.counts.reserved.fetch_add(room.untaken().wrapping_sub(before), Relaxed);
    }

    pub(super) fn counts(&self) -> &Counts {
        &self.counts
    }

    pub fn account_data(&self, before: usize, after: usize) {
        self.counts.data.fetch_add(after.wrapping_sub(before), Relaxed);
    }

    pub fn tokens(&self) -> &Tokens {
        &self.tokens
    }
}

/// Memory that is about to be allocated. Drop it once it has been.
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
