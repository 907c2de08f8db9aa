//! Making room for a request: expired keys go first, then gaps are closed, and only then are live keys evicted.

use std::sync::atomic::Ordering::Relaxed;

use super::evict::evict;
use super::expire::sweep;
use super::pages::evict_pages;
use super::sample::evict_sampled;
use crate::config::Policy;
use crate::error::{Error, Obstacle, Purpose, Result};
use crate::keyspace::locks::ShardId;
use crate::keyspace::replication::Conditions;
use crate::keyspace::shared::Keyspace;
use crate::keyspace::txn::{TxnContext, Wait};
use crate::memory::Queue;
use crate::stats::{Counter, LatencyEvent};

/// How many shards are compared to choose where to free memory.
const SHARDS_COMPARED: usize = 8;

/// If one part in this many of a segment is gaps, it is compacted before anything is evicted.
const GAPS_BEFORE_EVICTING: usize = 8;

/// With nothing to evict, a segment is compacted even for this small a part.
const GAPS_BEFORE_REFUSING: usize = 64;

/// S3-FIFO evicts from its small queue while that has more than this share. The usual 10% does a little better under a
/// steady load, but worse than plain LRU when the hot keys keep changing, because new keys go before their second use.
const SMALL_QUEUE_PERCENT: usize = 45;

/// The main queue is also cleaned once its oldest segment is this many times as old as the small queue's. Otherwise
/// keys that were once hot would stay for as long as nothing else is reused.
const MAIN_QUEUE_AGE_RATIO: u64 = 8;

/// When every item is in use, cleaning only moves items around. Each time that it has moved this many bytes, one more
/// of an item's hits is ignored, which bounds how long a write waits.
const MOVED_PER_IGNORED_HIT: usize = 16 << 20;

const SLOW_RECEIVER: &str = "the old values of changed keys piled up faster than they were received";

/// The cleaning that has been done since an item was last evicted.
#[derive(Default)]
struct WastedWork {
    segments: usize,
    bytes: usize,
    /// The rounds through the blocks of collections since one of those was evicted.
    page_rounds: usize,
}

/// Frees memory until `bytes` more fit. The request's own keys are spared.
pub fn make_room(txn: &mut TxnContext, bytes: usize, purpose: Purpose) -> Result<()> {
    make_room_or_wait(txn, bytes, purpose).or(Err(Error::OutOfMemory))
}

/// As `make_room`, but it fails with [`Obstacle::Lock`] if the room is likely to be there a moment later.
pub fn make_room_or_wait(txn: &mut TxnContext, bytes: usize, purpose: Purpose) -> Result<()> {
    let (keyspace, evictions) = (txn.keyspace, txn.counters.get(Counter::Evictions));
    let outcome = keyspace.latency.measure(LatencyEvent::EvictionCycle, || free_until_fit(txn, bytes, purpose));
    if outcome.is_err() || txn.counters.get(Counter::Evictions) != evictions {
        txn.budget().note_shortage();
        if txn.state.can_undo() {
            txn.undo.note_shortage();
        }
    }
    outcome
}

fn free_until_fit(txn: &mut TxnContext, bytes: usize, purpose: Purpose) -> Result<()> {
    let (budget, shards, mut wasted) = (txn.budget(), txn.keyspace.shards.len(), WastedWork::default());
    let can_ever_fit = || bytes + budget.client_bytes() <= budget.capacity(purpose);
    if !(can_ever_fit() || budget.shed_code() && can_ever_fit()) {
        return Err(Error::OutOfMemory);
    }
    let claim = budget.claim(bytes);
    txn.locks.sort_pins();
    txn.locks.report_usage();
    if !budget.has_room(purpose) {
        shed_lagging_replicas(txn.keyspace);
    }
    while !budget.has_room(purpose) {
        let mut free_among = |count| free_some(txn, count, &mut wasted);
        let has_freed = free_among(SHARDS_COMPARED) || shards > SHARDS_COMPARED && free_among(shards);
        let shed =
            || budget.shed_code() || shed_tracking(txn.keyspace, purpose) || shed_replication(txn.keyspace, purpose);
        if !has_freed && !shed() {
            // Nothing of a large value can be evicted until all of it has been loaded.
            let is_passing = txn.tier().is_some_and(|tier| claim.fits_alone(purpose) || tier.large_load.is_locked());
            return Err(if is_passing && !txn.state.is_nested() { Obstacle::Lock.into() } else { Error::OutOfMemory });
        }
    }
    Ok(())
}

/// A replica may lag by more than its allowance only while that takes memory which nothing else needs.
fn shed_lagging_replicas(keyspace: &Keyspace) {
    let backlog = keyspace.backlog();
    if keyspace.conditions().intersects(Conditions::RECORDING | Conditions::REPLICA | Conditions::SNAPSHOT) {
        backlog.release_memory(false);
        keyspace.fail_snapshots(|queue| !queue.purpose().is_file() && queue.len() > backlog.allowance(), SLOW_RECEIVER);
    }
}

/// A primary does not give up its tracking table for new data, or every write that it refuses would empty all caches.
fn shed_tracking(keyspace: &Keyspace, purpose: Purpose) -> bool {
    (purpose == Purpose::Serving || keyspace.conditions().contains(Conditions::REPLICA)) && keyspace.tracking().shed()
}

/// The last resort frees the backlog too. A replica needs the room for its data above all. A primary gives up only what
/// no replica needs, and not for new data, or any client could cut its replicas off.
fn shed_replication(keyspace: &Keyspace, purpose: Purpose) -> bool {
    if keyspace.conditions().contains(Conditions::REPLICA) {
        keyspace.backlog().release_memory(true) || keyspace.fail_snapshots(|queue| queue.len() > 0, SLOW_RECEIVER)
    } else {
        purpose != Purpose::Data && keyspace.backlog().shrink()
    }
}

/// Whether evicting all that the policy allows would surely bring the memory in use within the limit.
pub fn can_evict_enough(txn: &mut TxnContext) -> bool {
    let (keyspace, budget) = (txn.keyspace, txn.budget());
    if budget.has_room(Purpose::Serving) || keyspace.eviction_order() == Policy::NoEviction {
        return true;
    }
    let volatile = |id| txn.with_shard(id, |txn| txn.store(id).weight_of_volatile_and_gaps());
    let freed = if keyspace.can_evict_all() { budget.data() } else { keyspace.shard_ids().filter_map(volatile).sum() };
    // The sixteenth is for the gaps that remain, and for the segments that are being filled.
    budget.used().saturating_sub(freed) + budget.limits().memory / 16 <= budget.capacity(Purpose::Serving)
}

/// Removes keys until `more` fit under `max-items`.
pub fn make_room_for_items(txn: &mut TxnContext, more: usize) -> Result<()> {
    let keyspace = txn.keyspace;
    txn.locks.sort_pins();
    txn.locks.report_usage();
    while keyspace.max_items().is_some_and(|max| keyspace.items.load(Relaxed) + more > max) {
        let mut ids = txn.random_shards(SHARDS_COMPARED);
        let has_swept =
            ids.any(|id| txn.try_with_shard(id, Wait::Briefly, |txn| sweep(txn, id, usize::MAX)).flatten().is_some());
        if !has_swept && evict_sampled(txn, 1) == 0 {
            return Err(Error::OutOfMemory);
        }
    }
    Ok(())
}

pub fn evict_excess_items(txn: &mut TxnContext) {
    if txn.tier().is_none() && !txn.may_reclaim() {
        return;
    }
    // A request may store more keys than `max-items` allows in all, and then some of its own have to go.
    if make_room_for_items(txn, 0).is_err() && txn.locks.shards().held().is_empty() {
        txn.locks.unpin_all();
        make_room_for_items(txn, 0).ok();
    }
}

/// Does a little toward freeing a segment in one of `count` shards. Returns false if there was nothing to do.
fn free_some(txn: &mut TxnContext, count: usize, wasted: &mut WastedWork) -> bool {
    let ids = txn.random_shards(count);
    in_any(txn, ids.clone(), &|txn, id| sweep(txn, id, usize::MAX) == Some(true))
        || compact(txn, ids.clone(), GAPS_BEFORE_EVICTING)
        || evict_pages(txn, ids.clone(), false, &mut wasted.page_rounds)
        || evict_keys(txn, ids.clone(), wasted)
        || evict_pages(txn, ids, true, &mut wasted.page_rounds)
}

fn in_any(
    txn: &mut TxnContext,
    mut ids: impl Iterator<Item = ShardId>,
    act: &dyn Fn(&mut TxnContext, ShardId) -> bool,
) -> bool {
    ids.any(|id| txn.try_with_shard(id, Wait::Briefly, |txn| act(txn, id)) == Some(true))
}

fn compact(txn: &mut TxnContext, ids: impl Iterator<Item = ShardId>, parts: usize) -> bool {
    in_any(txn, ids, &|txn, id| txn.locks.shards_mut().shard_mut(id).store.compact(parts, txn.state.now))
}

/// Evicts whole keys as the policy says, or else closes even small gaps.
fn evict_keys(txn: &mut TxnContext, ids: impl Iterator<Item = ShardId> + Clone, wasted: &mut WastedWork) -> bool {
    let compact = |txn: &mut TxnContext, parts| compact(txn, ids.clone(), parts);
    if txn.tier().is_none() && !txn.may_reclaim() {
        // Closing small gaps is slow, and a full replica would have to do it for every write.
        let is_replica = txn.keyspace.conditions().contains(Conditions::REPLICA);
        return is_replica && txn.keyspace.backlog().shrink() || compact(txn, GAPS_BEFORE_REFUSING);
    } else if txn.keyspace.eviction_order() == Policy::Auto {
        return clean_oldest(txn, ids.clone(), wasted) || compact(txn, GAPS_BEFORE_REFUSING);
    }
    // Sampling leaves small gaps everywhere. Closing some of them right away spreads that work over many writes.
    let has_evicted = evict_sampled(txn, txn.limits().segment_size() / 2) > 0;
    if has_evicted && !txn.budget().has_room(Purpose::Data) {
        compact(txn, usize::from(u16::MAX));
    }
    has_evicted || compact(txn, GAPS_BEFORE_REFUSING)
}

/// One step of S3-FIFO: of the oldest segment in `ids`, unused items are evicted and the rest join the main queue.
fn clean_oldest(txn: &mut TxnContext, ids: impl Iterator<Item = ShardId>, wasted: &mut WastedWork) -> bool {
    let stats_of = |id| txn.try_with_shard(id, Wait::Briefly, |txn| (id, txn.store(id).queue_stats()));
    let stats: Vec<_> = ids.filter_map(stats_of).collect();
    let weight = |queue: Queue| stats.iter().map(|(_, stats)| stats.weights[queue as usize]).sum::<usize>();
    let oldest = |queue: Queue| {
        let ages = stats.iter().filter_map(|(id, stats)| Some((stats.ages[queue as usize]?, *id, queue)));
        ages.min_by_key(|&(age, ..)| age)
    };
    // Four rounds through the segments use up any item's hits, so what is still there after them is pinned.
    let rounds = wasted.segments / (1 + stats.iter().map(|(_, stats)| stats.segments).sum::<usize>());
    let is_small_full = weight(Queue::Small) * (100 - SMALL_QUEUE_PERCENT) > weight(Queue::Main) * SMALL_QUEUE_PERCENT;
    let present = txn.budget().tokens.issue(0, txn.state.now);
    let age = |queue: Queue| oldest(queue).map_or(0, |(queued_at, ..)| present.saturating_sub(queued_at));
    let small_first = is_small_full && age(Queue::Main) / MAIN_QUEUE_AGE_RATIO <= age(Queue::Small) || rounds >= 4;
    let choice = oldest(Queue::Small).filter(|_| small_first).or(oldest(Queue::Main));
    let Some((_, id, queue)) = choice.filter(|_| rounds < 8) else { return false };
    let ignored_hits = (wasted.bytes / MOVED_PER_IGNORED_HIT).min(3) as u8;
    let clean = |txn: &mut TxnContext| {
        let (mut victims, random, now) =
            (std::mem::take(&mut txn.scratch.victims), txn.scratch.random.fork(), txn.state.now);
        let cleaning = txn.store_mut(id).begin_eviction(queue, ignored_hits, &mut victims, random);
        let evicted = victims.drain(..).filter(|&victim| evict(txn, victim)).count();
        let moved = cleaning.map_or(0, |cleaning| txn.store_mut(id).finish_eviction(cleaning, now));
        txn.scratch.victims = victims;
        let is_progress = evicted > 0 && moved < txn.budget().shared_segment() / 16 * 15;
        wasted.bytes = if is_progress { 0 } else { wasted.bytes + moved };
        wasted.segments = if evicted > 0 { 0 } else { wasted.segments + 1 };
    };
    txn.try_with_shard(id, Wait::Briefly, clean).is_some()
}
