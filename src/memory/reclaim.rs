//! Frees a store's memory by S3-FIFO eviction, by compacting segments and by sweeping them for expired items.
//!
//! The store only lists the items that should go. The keyspace removes them, in the same way as any other deletion.

use super::access::AccessInfo;
use super::segment::{Address, Queue, SegmentId};
use super::store::{ItemRef, Store};
use crate::time::{Deadline, Time};

/// How many segments with gaps are compared to choose one to compact.
const COMPACTION_CHOICES: usize = 64;

/// How long a segment's next sweep is put off after one that found little. Otherwise evenly spread deadlines would have
/// a whole segment swept for every item that expires.
const SWEEP_BACKOFF_MILLIS: u64 = 1000;

/// The state of one shard's queues. The arrays are indexed by [`Queue`].
pub struct QueueStats {
    pub segments: usize,
    pub weights: [usize; 2],
    /// When each queue's oldest segment joined it. Lower is older, and the numbers compare across shards.
    pub ages: [Option<u64>; 2],
}

/// The eviction of one segment, between `begin_eviction` and `finish_eviction`.
pub struct EvictionPass {
    id: SegmentId,
    queue: Queue,
    mean_size: f32,
    random: fastrand::Rng,
}

impl EvictionPass {
    /// Decides at random whether an item gets a free round in its queue. A miss costs the same whatever the size, so
    /// the smaller an item is than the segment's average, the better its chance.
    fn spares(&mut self, size: usize) -> bool {
        let ratio = size as f32 / self.mean_size;
        // Items near the average get no free round, which saves copying them where all have about one size.
        ratio < 0.94 && self.random.f32() < 0.8 * (1.0 - ratio * ratio)
    }

    /// Returns the queue that a surviving item moves to, and its new access record.
    fn route(&mut self, access: AccessInfo, size: usize) -> (Queue, AccessInfo) {
        if self.queue == Queue::Small {
            (if access.deserves_promotion() { Queue::Main } else { Queue::Small }, AccessInfo { hits: 0, ..access })
        } else {
            (Queue::Main, AccessInfo { hits: access.hits.saturating_sub(u8::from(!self.spares(size))), ..access })
        }
    }
}

impl Store {
    pub fn queue_stats(&self) -> QueueStats {
        let queues = [Queue::Small, Queue::Main];
        QueueStats {
            segments: self.segments.count(),
            weights: queues.map(|queue| self.segments.weight(queue)),
            ages: queues.map(|queue| self.segments.oldest(queue).map(|(age, _)| age)),
        }
    }

    /// Adds to `victims` the items in the oldest segment of `queue` that were reused no more than `hits` times. The
    /// caller removes them, and then calls `finish_eviction` with the result.
    pub fn begin_eviction(
        &mut self,
        queue: Queue,
        hits: u8,
        victims: &mut Vec<ItemRef>,
        random: fastrand::Rng,
    ) -> Option<EvictionPass> {
        let (_, id) = self.segments.oldest(queue)?;
        self.segments.close(id);
        self.ghost.fit(self.len() / 3);
        let (count, bytes) =
            self.segments.items(id).fold((0, 0), |(count, bytes), (_, item)| (count + 1, bytes + item.size()));
        let mut pass = EvictionPass { id, queue, mean_size: bytes as f32 / count as f32, random };
        let unused =
            self.segments.items(id).filter(|(_, item)| item.access().hits <= hits && !pass.spares(item.size()));
        victims.extend(unused.map(|(address, item)| self.item_ref(address, item)));
        if queue == Queue::Small {
            victims.iter().for_each(|victim| self.ghost.prefetch(victim.hash));
            victims.iter().for_each(|victim| self.ghost.remember(victim.hash));
        }
        Some(pass)
    }

    /// Moves the segment's surviving items to the tail of the main queue, and returns the bytes moved. An item of the
    /// small queue that was only spared or overwritten goes round the small queue again.
    pub fn finish_eviction(&mut self, mut pass: EvictionPass, now: Time) -> usize {
        let id = pass.id;
        if self.segments.all()[id].is_shared() {
            return self.evacuate(id, Some(pass), now);
        }
        let Some((address, item)) = self.segments.items(id).next() else { return 0 };
        let (effort, size) = (item.key().len() + size_of::<ItemRef>() * 8, item.size());
        self.segments.item_mut(address).0.update_access(|access| pass.route(access, size).1);
        self.segments.requeue(id, Queue::Main, now);
        effort
    }

    /// Frees one segment that is at least `1 / parts` gaps by moving its items. Returns whether there was one.
    pub fn compact(&mut self, parts: usize, now: Time) -> bool {
        let all = self.segments.all();
        if self.segments.gaps() * parts < self.segments.budget.shared_segment() {
            return false;
        }
        let with_gaps =
            self.ids_from(self.compaction_cursor).filter(|&id| all[id].gaps() > 0 && !self.segments.is_open(id));
        let mut last = 0;
        let emptiest = with_gaps.take(COMPACTION_CHOICES).inspect(|&id| last = id).max_by_key(|&id| all[id].gaps());
        let worthwhile = emptiest.filter(|&id| all[id].gaps() * parts >= all[id].weight());
        self.compaction_cursor = last + 1;
        worthwhile.map(|id| self.evacuate(id, None, now)).is_some()
    }

    /// Moves every item out of a closed, shared segment, which frees it. Returns the bytes moved. Unless an eviction
    /// `pass` routes them, the items stay in their queue.
    fn evacuate(&mut self, id: SegmentId, mut pass: Option<EvictionPass>, now: Time) -> usize {
        let old_queue = self.segments.all()[id].queue;
        let items: Vec<ItemRef> = self.segments.items(id).map(|(address, item)| self.item_ref(address, item)).collect();
        let mut moved = 0;
        for ItemRef { address: from, hash, database } in items {
            let item = self.item(from);
            let (old_size, mut layout, expiry) = (item.size(), item.layout(), self.next_expiry(from, item));
            layout.attributes.token = self.segments.known_token(from, item);
            let mut queue = old_queue;
            if let Some(pass) = &mut pass {
                (queue, layout.access) = pass.route(layout.access, old_size);
            }
            let (size, key_start) = (layout.size(), layout.key_range().start);
            let to = self.segments.append(queue, size, now);
            self.segments.copy(from, to, (key_start, key_start), layout.key_len + layout.value_len);
            layout.write_frame(&mut self.segments.bytes_mut(to)[..size]);
            self.indexes[database].relocate(hash, from, to);
            self.segments.release(from, old_size);
            if let Some(deadline) = expiry {
                self.schedule_expiry(to, deadline);
            }
            moved += size;
        }
        moved
    }

    /// No segment needs sweeping before the time that this returns.
    pub fn next_sweep(&self) -> Deadline {
        self.sweep_at
    }

    /// Lists up to `most` items that have expired or have an expired field, from the next segment that is due, if any.
    /// Returns whether it had many.
    pub fn collect_expired(&mut self, now: Time, most: usize, victims: &mut Vec<ItemRef>) -> Option<bool> {
        if !self.sweep_at.has_passed(now) {
            return None;
        }
        let all = self.segments.all();
        let Some(id) =
            self.ids_from(self.sweep_cursor).find(|&id| all[id].sweep_at.is_some_and(|at| at.has_passed(now)))
        else {
            self.sweep_at = all.iter().filter_map(|segment| segment.sweep_at).min().unwrap_or(Deadline::NEVER);
            return None;
        };
        let (mut next, mut kept) = (None::<Deadline>, 0);
        for (address, item) in self.segments.items(id) {
            match self.next_expiry(address, item) {
                Some(deadline) if deadline.has_passed(now) => victims.push(self.item_ref(address, item)),
                deadline => (next, kept) = (next.into_iter().chain(deadline).min(), kept + 1),
            }
            if victims.len() >= most {
                self.sweep_cursor = id;
                return Some(true);
            }
        }
        let worthwhile = victims.len() * 64 > kept;
        let rest = Deadline(now.millis() + if worthwhile { 0 } else { SWEEP_BACKOFF_MILLIS });
        self.segments.schedule_sweep(id, next.map(|next| next.max(rest)));
        self.sweep_cursor = id + 1;
        Some(worthwhile)
    }

    /// Puts off the sweep of a segment whose expired item could not be removed yet.
    pub fn postpone_sweep(&mut self, address: Address, now: Time) {
        let later = Deadline(now.millis() + SWEEP_BACKOFF_MILLIS);
        self.segments.schedule_sweep(address.segment(), Some(later));
        self.sweep_at = self.sweep_at.min(later);
    }

    /// The items that have a deadline, segment by segment, starting at the segment that `pick` selects.
    pub fn volatile_items(&self, pick: usize) -> impl Iterator<Item = Address> {
        let ids = self.ids_from(pick % self.segments.all().len().max(1));
        let volatile = ids.filter(|&id| self.segments.all()[id].sweep_at.is_some());
        volatile.flat_map(|id| self.segments.items(id)).filter_map(|(address, item)| item.deadline().map(|_| address))
    }

    /// The most bytes that a `volatile-*` policy could free.
    pub fn weight_of_volatile_and_gaps(&self) -> usize {
        self.volatile_items(0).map(|address| self.weight_of(address)).sum::<usize>() + self.segments.gaps()
    }

    fn ids_from(&self, first: SegmentId) -> impl Iterator<Item = SegmentId> + use<> {
        let count = self.segments.all().len();
        (first.min(count)..count).chain(0..first.min(count))
    }
}
