//! Making room: expired items go first, then gaps are closed, and only then does the policy drop live items.

use std::sync::atomic::Ordering::Relaxed;

use super::ShardId;
use super::db::Db;
use super::write::Event;
use crate::config::{Policy, Size};
use crate::error::{Error, Purpose, Result};
use crate::memory::{ItemRef, Queue};
use crate::stats::Counter;

/// How many shards are compared to choose where to take from.
const SURVEYED: usize = 8;

/// A segment with one part in this many of gaps is compacted rather than anything evicted.
const GAPS_BEFORE_EVICTING: usize = 8;

/// With nothing to evict, compaction goes on down to this.
const GAPS_BEFORE_REFUSING: usize = 64;

/// S3-FIFO takes from its small queue while that has more than this share. The usual 10% does a little better under a
/// steady load, but worse than plain LRU where what is hot keeps changing, since new keys go before their second use.
const SMALL_QUEUE_PERCENT: usize = 45;

/// The main queue is also cleaned when it has stood for this many turns of the small one. Otherwise what was once hot
/// would keep its place for as long as nothing else is reused.
const MAIN_QUEUE_PATIENCE: u64 = 8;

/// When everything is in use, cleaning only moves it around. After each this many bytes, one more hit stops counting,
/// which bounds how long a write waits.
const PATIENCE: usize = 16 << 20;

/// The cleaning done since an item last went.
#[derive(Default)]
struct Futility {
    steps: usize,
    bytes: usize,
}

impl Db<'_> {
    /// Frees memory until `bytes` more fit. It spares the request's own keys.
    pub fn make_room(&mut self, bytes: usize, purpose: Purpose) -> Result<()> {
        let evictions = self.counters.get(Counter::Evictions);
        let outcome = self.reclaim_until_fit(bytes, purpose);
        if outcome.is_err() || self.counters.get(Counter::Evictions) != evictions {
            self.keyspace.budget.note_shortage();
            self.undo.has_run_short = self.undo.is_on();
        }
        outcome
    }

    fn reclaim_until_fit(&mut self, bytes: usize, purpose: Purpose) -> Result<()> {
        let budget = &self.keyspace.budget;
        if bytes + budget.client_bytes() > budget.capacity(purpose) {
            return Err(Error::OutOfMemory);
        }
        let _claim = budget.force_reserve(bytes);
        self.pinned.sort_unstable();
        self.settle_held();
        let (mut futility, shards) = (Futility::default(), self.keyspace.shards.len());
        while !budget.has_room(purpose) {
            if !(self.reclaim(SURVEYED, &mut futility) || shards > SURVEYED && self.reclaim(shards, &mut futility)) {
                return Err(Error::OutOfMemory);
            }
        }
        Ok(())
    }

    /// Whether dropping all that the policy allows would surely bring the memory in use within the capacity.
    pub(super) fn can_evict_enough(&mut self) -> bool {
        let (budget, order) = (&self.keyspace.budget, self.keyspace.order());
        if budget.has_room(Purpose::Serving) || order == Policy::NoEviction {
            return true;
        }
        let ids = self.keyspace.shard_ids();
        let volatile = |id| self.visit(id, |db| db.store(id).weight_of_volatile_and_gaps());
        let freed = if order.evicts_any_key() { budget.data() } else { ids.filter_map(volatile).sum() };
        // Some gaps stay, and so do the segments that are being filled.
        let kept = budget.used().saturating_sub(freed) + budget.limits().memory / 16;
        kept <= budget.capacity(Purpose::Serving)
    }

    /// Removes keys until `more` fit under `max-items`.
    pub(super) fn make_room_for_items(&mut self, more: usize) -> Result<()> {
        let keyspace = self.keyspace;
        self.pinned.sort_unstable();
        self.settle_held();
        while keyspace.max_items().is_some_and(|max| keyspace.items.load(Relaxed) + more > max) {
            let swept = self.survey(SURVEYED).any(|id| self.visit_soon(id, |db| db.sweep(id)).flatten().is_some());
            if !swept && self.evict_sampled(1) == 0 {
                return Err(Error::OutOfMemory);
            }
        }
        Ok(())
    }

    pub(super) fn evict_excess_items(&mut self) {
        // A request may store more keys than the limit allows in all, and then some of its own have to go.
        if self.make_room_for_items(0).is_err() && self.hand.held().is_empty() {
            self.pinned.clear();
            self.make_room_for_items(0).ok();
        }
    }

    /// The next `count` shards in turn.
    pub(super) fn survey(&mut self, count: usize) -> impl Iterator<Item = ShardId> + Clone + use<> {
        let (shards, first) = (self.keyspace.shards.len(), self.rotation);
        self.rotation = self.random.usize(..shards);
        (first..first + count.min(shards)).map(move |n| ShardId(n % shards))
    }

    /// Takes one step toward freeing a segment in one of `count` shards, and tells whether there was any to take.
    fn reclaim(&mut self, count: usize, futility: &mut Futility) -> bool {
        let ids = self.survey(count);
        let in_any = |db: &mut Self, act: &dyn Fn(&mut Self, ShardId) -> bool| {
            ids.clone().any(|id| db.visit_soon(id, |db| act(db, id)) == Some(true))
        };
        let compact = |parts| move |db: &mut Self, id| db.compact(id, parts);
        if in_any(self, &|db, id| db.sweep(id) == Some(true)) || in_any(self, &compact(GAPS_BEFORE_EVICTING)) {
            return true;
        }
        if self.keyspace.order() == Policy::Auto {
            return self.clean_oldest(ids.clone(), futility) || in_any(self, &compact(GAPS_BEFORE_REFUSING));
        }
        // Sampling leaves small gaps everywhere. Closing some at once spreads the work over many writes.
        let evicted = self.evict_sampled(self.limits().segment_size() / 2) > 0;
        let has_room = self.keyspace.budget.has_room(Purpose::Data);
        let parts = if evicted { usize::from(u16::MAX) } else { GAPS_BEFORE_REFUSING };
        if evicted && has_room { true } else { in_any(self, &compact(parts)) || evicted }
    }

    pub(super) fn compact(&mut self, id: ShardId, parts: usize) -> bool {
        let now = self.now;
        self.store_mut(id).compact(parts, now)
    }

    /// One step of S3-FIFO, on the oldest segment among `ids`.
    fn clean_oldest(&mut self, ids: impl Iterator<Item = ShardId>, futility: &mut Futility) -> bool {
        let censuses: Vec<_> =
            ids.filter_map(|id| Some((id, self.visit_soon(id, |db| db.store(id).queue_stats())?))).collect();
        let weight = |queue: Queue| censuses.iter().map(|(_, census)| census.weights[queue as usize]).sum::<usize>();
        let oldest = |queue: Queue| {
            let ages = censuses.iter().filter_map(|(id, census)| Some((census.ages[queue as usize]?, *id, queue)));
            ages.min_by_key(|&(age, ..)| age)
        };
        // Four rounds wear down any item's hits. What is still there after them is pinned.
        let rounds = futility.steps / (1 + censuses.iter().map(|(_, census)| census.segments).sum::<usize>());
        let is_crowded = weight(Queue::Small) * (100 - SMALL_QUEUE_PERCENT) > weight(Queue::Main) * SMALL_QUEUE_PERCENT;
        let present = self.budget().tokens().issue(0, self.now);
        let waited = |queue: Queue| oldest(queue).map_or(0, |(queued_at, ..)| present.saturating_sub(queued_at));
        let small_first =
            is_crowded && waited(Queue::Main) / MAIN_QUEUE_PATIENCE <= waited(Queue::Small) || rounds >= 4;
        let choice = oldest(Queue::Small).filter(|_| small_first).or(oldest(Queue::Main));
        let Some((_, id, queue)) = choice.filter(|_| rounds < 8) else { return false };
        let ignored_hits = (futility.bytes / PATIENCE).min(3) as u8;
        self.visit_soon(id, |db| {
            let (mut victims, now) = (std::mem::take(&mut db.victims), db.now);
            let random = db.random.fork();
            let cleaning = db.store_mut(id).begin_eviction(queue, ignored_hits, &mut victims, random);
            let evicted = victims.drain(..).filter(|&victim| db.evict(victim)).count();
            let moved = cleaning.map_or(0, |cleaning| db.store_mut(id).finish_eviction(cleaning, now));
            db.victims = victims;
            let is_progress = evicted > 0 && moved < db.budget().shared_segment() / 16 * 15;
            futility.bytes = if is_progress { 0 } else { futility.bytes + moved };
            futility.steps = if evicted > 0 { 0 } else { futility.steps + 1 };
        })
        .is_some()
    }

    /// Tells whether the victim left memory.
    pub(super) fn evict(&mut self, victim: ItemRef) -> bool {
        if self.is_pinned(victim.hash) || self.is_locked(victim.hash) {
            return false;
        }
        if self.store(self.keyspace.shard_of(victim.hash)).item(victim.address).has_expired(self.now) {
            self.discard(victim, Event::EXPIRED);
            return true;
        }
        if let Some(tier) = self.keyspace.tier() {
            return self.spill(tier, victim);
        }
        self.note_eviction();
        self.discard(victim, Event::EVICTED);
        true
    }

    pub(super) fn note_eviction(&self) {
        if !self.keyspace.has_evicted.load(Relaxed) && !self.keyspace.has_evicted.swap(true, Relaxed) {
            self.warn_of_eviction();
        }
    }

    #[cold]
    fn warn_of_eviction(&self) {
        let limit = match self.keyspace.max_items() {
            _ if self.keyspace.tier().is_some() => "what max-disk can hold, or maxmemory can index".into(),
            Some(max) if self.keyspace.items.load(Relaxed) >= max => format!("max-items ({max})"),
            _ => format!("maxmemory ({})", Size(self.limits().memory)),
        };
        let policy = self.keyspace.policy().name();
        tracing::warn!("reached {limit}: evicting keys from now on, by the policy {policy}");
    }
}
