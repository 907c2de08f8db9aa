//! All segments of one shard.
//!
//! Small items are appended to shared segments, and leave gaps when they are removed. A large string or collection has
//! a segment to itself. Every segment is in one of the two eviction queues, in order of age.

use std::collections::BTreeMap;
use std::num::NonZeroU64;
use std::sync::Arc;

use super::bounds::BoundsChecker;
use super::budget::Budget;
use super::item::{self, CasToken, HEADER, Item, ItemMut};
use super::key::{KeyHash, KeyHasher};
use super::log_ref::Chain;
use super::segment::{Address, OFFSET_BITS, Queue, Segment, SegmentId};
use crate::sys::cpu::{extend_past_cache, prefetch};
use crate::time::{Deadline, Time};
use crate::values::Large;

#[derive(Default)]
struct QueueState {
    by_age: BTreeMap<u64, u32>,
    /// The last two shared segments to be opened, older first. The older one may still fit a small item at its end.
    open: [Option<SegmentId>; 2],
    weight: usize,
}

pub struct Segments {
    all: Vec<Segment>,
    unused: Vec<u32>,
    queues: [QueueState; 2],
    gaps: usize,
    /// The total `pageable_weight`, and the segment from which the search for the next such collection starts.
    pub(super) pageable: usize,
    pub(super) pageable_cursor: SegmentId,
    /// Advances whenever an item leaves its address, which invalidates every `CachedAddress`.
    pub(super) epoch: NonZeroU64,
    bounds: BoundsChecker,
    pub(super) budget: Arc<Budget>,
    pub(super) hasher: KeyHasher,
}

impl Segments {
    pub(super) fn new(budget: Arc<Budget>, hasher: KeyHasher) -> Segments {
        Segments {
            all: Vec::new(),
            unused: Vec::new(),
            queues: Default::default(),
            gaps: 0,
            pageable: 0,
            pageable_cursor: 0,
            epoch: NonZeroU64::MIN,
            bounds: BoundsChecker::default(),
            budget,
            hasher,
        }
    }

    pub(super) fn all(&self) -> &[Segment] {
        &self.all
    }

    pub(super) fn weight(&self, queue: Queue) -> usize {
        self.queues[queue as usize].weight
    }

    pub(super) fn total_weight(&self) -> usize {
        self.weight(Queue::Small) + self.weight(Queue::Main)
    }

    /// Whether gaps take more than `1 / parts` of all segments.
    #[inline]
    pub fn has_gaps_over(&self, parts: usize) -> bool {
        self.gaps * parts > self.total_weight()
    }

    /// The items that take at least `weight` bytes, which must be more than a shared segment has.
    pub fn heavier_than(&self, weight: usize) -> impl Iterator<Item = Address> {
        let segments = self.all.iter().enumerate();
        segments.filter(move |(_, it)| !it.is_shared() && it.weight() >= weight).map(|(id, _)| Address::new(id, 0))
    }

    pub(super) fn gaps(&self) -> usize {
        self.gaps
    }

    /// Returns the oldest segment of `queue`, after a number that orders it among the segments of all shards.
    pub(super) fn oldest(&self, queue: Queue) -> Option<(u64, SegmentId)> {
        self.queues[queue as usize].by_age.first_key_value().map(|(&age, &id)| (age, id as usize))
    }

    pub(super) fn count(&self) -> usize {
        self.all.len() - self.unused.len()
    }

    /// An `Address` can number only so many segments. The last sixteenth is kept for running requests and moving items.
    #[inline]
    pub fn is_nearly_out_of_ids(&self) -> bool {
        self.count() > (1 << (40 - OFFSET_BITS)) / 16 * 15
    }

    /// The bytes of new items that fit before another segment has to be opened.
    pub fn room_for_new_items(&self) -> usize {
        self.queues[Queue::Small as usize].open[1].map_or(0, |id| self.all[id].room())
    }

    pub(super) fn is_open(&self, id: SegmentId) -> bool {
        self.queues.iter().any(|queue| queue.open.contains(&Some(id)))
    }

    /// Whether an item of `size` needs a segment of its own.
    #[inline]
    pub(super) fn is_large(&self, size: usize) -> bool {
        size > self.budget.shared_segment() / 4
    }

    #[inline(always)]
    pub(super) fn item(&self, address: Address) -> Item<'_> {
        let item = Item::at(&self.all[address.segment()].bytes[address.offset()..]);
        self.bounds.check(address, || item.size());
        item
    }

    #[inline]
    pub(super) fn hash_of(&self, item: Item) -> KeyHash {
        self.hasher.key(item.key()).hash
    }

    pub fn has_own_segment(&self, address: Address) -> bool {
        !self.all[address.segment()].is_shared()
    }

    #[inline(always)]
    pub(super) fn bytes_mut(&mut self, address: Address) -> &mut [u8] {
        self.bounds.confine(address, &mut self.all[address.segment()].bytes[address.offset()..])
    }

    /// Also returns the item's large collection, if it has one.
    #[inline(always)]
    pub(super) fn item_mut(&mut self, address: Address) -> (ItemMut<'_>, Option<&dyn Large>) {
        let Segment { bytes, object, .. } = &mut self.all[address.segment()];
        (ItemMut::at(self.bounds.confine(address, &mut bytes[address.offset()..])), object.as_deref())
    }

    #[inline(always)]
    pub(super) fn pointer(&self, address: Address) -> *const u8 {
        self.all[address.segment()].bytes.as_ptr().wrapping_add(address.offset())
    }

    #[inline(always)]
    pub(super) fn prefetch(&self, address: Address) {
        prefetch(self.pointer(address));
    }

    pub(super) fn object(&self, address: Address) -> Option<&dyn Large> {
        self.all[address.segment()].object.as_deref()
    }

    /// Takes a large collection out of its item so that it can be changed, or puts it back.
    #[inline(never)]
    pub fn swap_object(&mut self, address: Address, object: Option<Box<dyn Large>>) -> Option<Box<dyn Large>> {
        self.change_segment(address.segment(), |segment| std::mem::replace(&mut segment.object, object))
    }

    /// Returns the item's CAS token, for a client to see. The address implies the token, which so takes no space until
    /// the item moves. In return, an item whose token was seen is never overwritten in place.
    pub fn observe_token(&mut self, address: Address) -> CasToken {
        self.item(address).stored_token().unwrap_or_else(|| {
            self.item_mut(address).0.mark_observed();
            self.token_at(address)
        })
    }

    /// The item's CAS token, if it is stored or a client has seen it.
    #[inline(always)]
    pub fn known_token(&self, address: Address, item: Item) -> Option<CasToken> {
        item.stored_token().or_else(|| item.is_observed().then(|| self.token_at(address)))
    }

    /// The CAS token that an address implies. Items are at least a header long, so no two have the same token.
    fn token_at(&self, address: Address) -> CasToken {
        CasToken::MIN.saturating_add(self.all[address.segment()].first_token + (address.offset() / HEADER) as u64)
    }

    /// Returns the first item at or after `offset`, skipping gaps, and moves `offset` past it.
    #[inline]
    fn next_item(&self, id: SegmentId, offset: &mut usize) -> Option<(Address, Item<'_>)> {
        let segment = &self.all[id];
        let end = if segment.is_shared() { segment.filled as usize } else { segment.bytes.len() };
        while *offset < end {
            let (address, bytes) = (Address::new(id, *offset), &segment.bytes[*offset..]);
            if let Some(gap) = item::gap_at(bytes) {
                *offset += gap;
            } else {
                let item = Item::at(bytes);
                self.bounds.check(address, || item.size());
                *offset += item.size();
                return Some((address, item));
            }
        }
        None
    }

    pub(super) fn items(&self, id: SegmentId) -> impl Iterator<Item = (Address, Item<'_>)> {
        let mut offset = 0;
        std::iter::from_fn(move || self.next_item(id, &mut offset))
    }

    pub(super) fn schedule_sweep(&mut self, id: SegmentId, at: Option<Deadline>) {
        self.all[id].sweep_at = at;
    }

    /// Does nothing in a shared segment.
    pub(super) fn mark_field_deadlines(&mut self, address: Address, has_any: bool) {
        self.all[address.segment()].has_field_deadlines = has_any && self.has_own_segment(address);
    }

    /// Only an item that has its own segment, and has been logged, has a chain.
    #[inline]
    pub fn chain(&self, address: Address) -> Option<Chain> {
        self.all[address.segment()].chain.as_deref().copied()
    }

    #[inline]
    pub fn set_chain(&mut self, address: Address, chain: impl FnOnce() -> Chain) {
        if self.has_own_segment(address) {
            **self.all[address.segment()].chain.get_or_insert_default() = chain();
        }
    }

    /// Allocates `size` bytes in a shared segment at the tail of `queue`.
    #[inline]
    pub(super) fn append(&mut self, queue: Queue, size: usize, now: Time) -> Address {
        let has_room = |&id: &SegmentId| size <= self.all[id].room();
        let id = self.queues[queue as usize].open.into_iter().flatten().find(has_room);
        let id = id.unwrap_or_else(|| self.open(queue, size, now));
        let address = Address::new(id, self.all[id].filled as usize);
        self.all[id].fill_to(address.offset() + size);
        self.bounds.record(address, size);
        address
    }

    #[cold]
    fn open(&mut self, queue: Queue, at_least: usize, now: Time) -> SegmentId {
        let [older, newer] = self.queues[queue as usize].open;
        // Only a closed segment can be compacted, so one with gaps is closed even if it has room left.
        for full in [older, newer.filter(|&id| self.all[id].gaps > 0)].into_iter().flatten() {
            self.close(full);
        }
        let size = self.budget.shared_segment().max(at_least);
        let id = self.add(queue, Vec::with_capacity(size), size / HEADER, now);
        let open = &mut self.queues[queue as usize].open;
        *open = [open[1], Some(id)];
        id
    }

    /// Stops appending to a segment.
    pub(super) fn close(&mut self, id: SegmentId) {
        if self.is_open(id) {
            let open = &mut self.queues[self.all[id].queue as usize].open;
            *open = open.map(|other| other.filter(|&other| other != id));
            self.free_if_empty(id);
        }
    }

    /// Frees the unfilled part of any open segment that is too large for the current memory limit.
    pub(super) fn trim_open(&mut self) {
        for id in self.queues.each_ref().map(|queue| queue.open).into_iter().flatten().flatten() {
            if self.all[id].bytes.capacity() > self.budget.shared_segment() {
                self.change_segment(id, |segment| {
                    segment.bytes.truncate(segment.filled as usize);
                    segment.bytes.shrink_to_fit();
                });
                self.close(id);
            }
        }
    }

    /// Allocates a segment of `size` bytes for one item. Only the first `ready` can be used before `fill_single`.
    #[inline(never)]
    pub(super) fn add_single(&mut self, queue: Queue, size: usize, ready: usize, now: Time) -> Address {
        let mut bytes = Vec::with_capacity(size);
        bytes.resize(ready, 0);
        let address = Address::new(self.add(queue, bytes, 1, now), 0);
        self.bounds.record(address, ready);
        address
    }

    /// Adds the segment of a detached item.
    pub(super) fn adopt(&mut self, segment: Segment, now: Time) -> Address {
        let size = segment.bytes.len();
        let address = Address::new(self.insert(segment, self.budget.tokens.issue(1, now)), 0);
        self.bounds.record(address, size);
        address
    }

    /// Exchanges the bytes of an item that is alone in its segment.
    pub(super) fn swap_bytes(&mut self, address: Address, bytes: Vec<u8>) -> Vec<u8> {
        self.bounds.record(address, bytes.len());
        self.change_segment(address.segment(), |segment| std::mem::replace(&mut segment.bytes, bytes))
    }

    fn add(&mut self, queue: Queue, bytes: Vec<u8>, tokens: usize, now: Time) -> SegmentId {
        let first_token = self.budget.tokens.issue(tokens, now);
        self.insert(Segment { bytes, queue, first_token, ..Segment::default() }, first_token)
    }

    fn insert(&mut self, mut segment: Segment, queued_at: u64) -> SegmentId {
        segment.measure_object();
        let (id, queue) = (self.unused.pop().map_or(self.all.len(), |id| id as usize), segment.queue);
        if id < self.all.len() {
            self.all[id] = segment;
        } else {
            // Doubling a long vector would allocate more at once than the budget's margin allows for.
            if self.all.len() == self.all.capacity() {
                self.all.reserve_exact(16 + self.all.len() / 16);
            }
            self.all.push(segment);
        }
        self.enqueue(id, queue, queued_at);
        id
    }

    /// Fills a one-item segment to `size` bytes: the first `kept` stay, then comes `new`, and then zeros.
    #[inline(never)]
    pub(super) fn fill_single(&mut self, address: Address, size: usize, kept: usize, new: &[u8]) {
        let bytes = &mut self.all[address.segment()].bytes;
        debug_assert!(kept <= bytes.len() && kept + new.len() <= size && size <= bytes.capacity());
        bytes.truncate(kept);
        extend_past_cache(bytes, new);
        bytes.resize(size, 0);
        self.bounds.record(address, size);
    }

    /// Changes the capacity of a one-item segment ahead of `fill_single`. The item gets a new CAS token.
    #[inline(never)]
    pub(super) fn resize_single(&mut self, address: Address, size: usize, now: Time) {
        let first_token = self.budget.tokens.issue(1, now);
        self.change_segment(address.segment(), |segment| {
            let bytes = &mut segment.bytes;
            if size > bytes.capacity() {
                // A value that grows in small steps gets slack, so that appending takes amortised constant time.
                let slack = if size - bytes.len() < size / 16 { size / 16 } else { 0 };
                bytes.reserve_exact(size + slack - bytes.len());
            }
            if bytes.capacity() > size + size / 8 {
                bytes.truncate(size);
                bytes.shrink_to(size);
            }
            segment.first_token = first_token;
        });
    }

    /// Resizes an item in a shared segment in place, if it fits with the gap or the free space after it. Returns its
    /// new size, which may include a few bytes of padding.
    #[inline(always)]
    pub(super) fn resize_shared(&mut self, address: Address, size: usize, new_size: usize) -> Option<usize> {
        if new_size == size { Some(size) } else { self.move_end(address, size, new_size) }
    }

    #[inline(never)]
    fn move_end(&mut self, address: Address, size: usize, new_size: usize) -> Option<usize> {
        let is_open = self.is_open(address.segment());
        let segment = &mut self.all[address.segment()];
        let (start, end, filled) = (address.offset(), address.offset() + size, segment.filled as usize);
        if new_size > size && end == filled && is_open && new_size - size <= segment.room() {
            segment.fill_to(start + new_size);
            self.bounds.record(address, new_size);
            return Some(new_size);
        }
        let absorbed = item::gap_at(&segment.bytes[end..filled]).unwrap_or(0);
        let left_over = (size + absorbed).checked_sub(new_size)?;
        let gap = if left_over >= HEADER { left_over } else { 0 };
        if gap > 0 {
            item::write_gap(&mut segment.bytes[start + new_size..end + absorbed]);
        }
        segment.gaps = segment.gaps + gap as u32 - absorbed as u32;
        self.gaps = self.gaps + gap - absorbed;
        self.bounds.record(address, size + absorbed - gap);
        Some(size + absorbed - gap)
    }

    /// Copies `len` bytes, from `offsets.0` in one item to `offsets.1` in another.
    pub(super) fn copy(&mut self, from: Address, to: Address, offsets: (usize, usize), len: usize) {
        self.bounds.check_within(from, offsets.0 + len);
        self.bounds.check_within(to, offsets.1 + len);
        let (source, target) = (from.offset() + offsets.0, to.offset() + offsets.1);
        match self.all.get_disjoint_mut([from.segment(), to.segment()]) {
            Ok([from, to]) => to.bytes[target..target + len].copy_from_slice(&from.bytes[source..source + len]),
            Err(_) => self.all[from.segment()].bytes.copy_within(source..source + len, target),
        }
    }

    /// Frees an item's bytes, and its segment too if that is then empty and closed.
    pub(super) fn release(&mut self, address: Address, size: usize) {
        self.bounds.remove(address, size);
        self.epoch = self.epoch.saturating_add(1);
        let segment = &mut self.all[address.segment()];
        if segment.is_shared() {
            item::write_gap(&mut segment.bytes[address.offset()..][..size]);
            segment.gaps += size as u32;
            self.gaps += size;
        }
        self.free_if_empty(address.segment());
    }

    fn free_if_empty(&mut self, id: SegmentId) {
        if self.all[id].gaps == self.all[id].filled && !self.is_open(id) {
            self.dequeue(id);
            self.gaps -= std::mem::take(&mut self.all[id]).gaps();
            self.unused.push(id as u32);
        }
    }

    pub(super) fn requeue(&mut self, id: SegmentId, queue: Queue, now: Time) {
        self.dequeue(id);
        self.enqueue(id, queue, self.budget.tokens.issue(1, now));
    }

    fn enqueue(&mut self, id: SegmentId, queue: Queue, queued_at: u64) {
        let (segment, state) = (&mut self.all[id], &mut self.queues[queue as usize]);
        (segment.queue, segment.queued_at) = (queue, queued_at);
        state.by_age.insert(queued_at, id as u32);
        state.weight += segment.weight();
        self.pageable += segment.pageable_weight();
    }

    fn dequeue(&mut self, id: SegmentId) {
        let segment = &self.all[id];
        let state = &mut self.queues[segment.queue as usize];
        state.by_age.remove(&segment.queued_at);
        state.weight -= segment.weight();
        self.pageable -= segment.pageable_weight();
    }

    pub(super) fn change_segment<T>(&mut self, id: SegmentId, change: impl FnOnce(&mut Segment) -> T) -> T {
        let segment = &mut self.all[id];
        let weight = &mut self.queues[segment.queue as usize].weight;
        *weight -= segment.weight();
        self.pageable -= segment.pageable_weight();
        let result = change(segment);
        segment.measure_object();
        self.pageable += segment.pageable_weight();
        *weight += segment.weight();
        result
    }
}
