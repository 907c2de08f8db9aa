//! Eviction by sampling, as in Redis: look at some keys, and drop those that the policy ranks lowest.

use super::evict::evict;
use crate::config::Policy;
use crate::keyspace::locks::ShardId;
use crate::keyspace::txn::{TxnContext, Wait};
use crate::memory::{AccessInfo, Address, ItemRef};
use crate::time::Deadline;

/// How many keys are sampled. With no more keys than this, eviction follows the policy exactly.
const SAMPLE: usize = 64;

/// No more than one part in this many of a sample is dropped.
const DROPPED_PARTS: usize = 8;

struct Candidate {
    victim: ItemRef,
    usage: AccessInfo,
    deadline: Option<Deadline>,
    size: usize,
}

/// Evicts at least `bytes` if the policy allows that much, and returns how much it did.
pub fn evict_sampled(txn: &mut TxnContext, bytes: usize) -> usize {
    let (policy, mut freed) = (txn.keyspace.eviction_order(), 0);
    let (mut sample, mut failures) = (Vec::new(), 0);
    while freed < bytes && policy != Policy::NoEviction && failures < 8 {
        for id in txn.random_shards(usize::MAX) {
            txn.try_with_shard(id, Wait::Briefly, |txn| sample_shard(txn, id, !policy.evicts_any_key(), &mut sample));
            if sample.len() >= SAMPLE {
                break;
            }
        }
        if sample.is_empty() {
            break;
        }
        let freed_before = freed;
        rank(txn, policy, &mut sample);
        sample.truncate(sample.len().div_ceil(DROPPED_PARTS));
        for Candidate { victim, size, deadline, .. } in sample.drain(..) {
            // The shard was released after sampling, so the item may have been removed or replaced.
            let id = txn.keyspace.shard_of(victim.hash);
            let is_unchanged =
                |txn: &TxnContext| txn.store(id).resolve(victim).is_some_and(|item| item.deadline() == deadline);
            let evict = |txn: &mut TxnContext| is_unchanged(txn) && evict(txn, victim);
            if freed < bytes && txn.try_with_shard(id, Wait::Briefly, evict) == Some(true) {
                freed += size;
            }
        }
        // A sample may free nothing by bad luck. If that keeps happening, the items cannot be written to disk.
        failures += usize::from(freed == freed_before);
    }
    freed
}

fn sample_shard(txn: &mut TxnContext, id: ShardId, only_volatile: bool, sample: &mut Vec<Candidate>) {
    let pick = txn.scratch.random.u32(..);
    let store = txn.store(id);
    let candidate = |address: Address| {
        let item = store.item(address);
        let (victim, deadline) = (store.item_ref(address, item), item.deadline());
        let size = store.weight_of(address);
        let is_eligible = (deadline.is_some() || !only_volatile) && !txn.locks.is_pinned(victim.hash);
        is_eligible.then(|| Candidate { victim, usage: item.access(), deadline, size })
    };
    let before = sample.len();
    let eligible = |database| if only_volatile { store.deadlines_in(database).count() } else { store.len_of(database) };
    let total: usize = store.hot_databases().map(eligible).sum();
    // Each database passes the remainder of its share on to the next. Rounding up would sample every one of thousands.
    let mut remainder = pick as usize % total.max(1);
    for database in store.hot_databases().filter(|&database| eligible(database) > 0) {
        let weight = remainder + SAMPLE * store.len_of(database);
        remainder = weight % total;
        if let share @ 1.. = (weight / total).min(4 * SAMPLE) {
            sample.extend(store.sample(database, pick, share).into_iter().filter_map(candidate));
        }
    }
    // If keys with a deadline are too rare to find by sampling, ask the segments, which know whether they have any.
    if only_volatile && sample.len() - before < total.min(SAMPLE / 8) {
        sample.truncate(before);
        sample.extend(store.volatile_items(pick as usize).filter_map(candidate).take(4 * SAMPLE));
    }
}

/// Sorts a sample so that the keys to evict first are at the front.
fn rank(txn: &mut TxnContext, policy: Policy, sample: &mut [Candidate]) {
    if matches!(policy, Policy::AllKeysRandom | Policy::VolatileRandom | Policy::NoEviction) {
        return txn.scratch.random.shuffle(sample);
    }
    let has_many_new = sample.iter().filter(|candidate| !candidate.usage.was_reused()).count() * 8 > sample.len();
    let worth = |candidate: &Candidate| match policy {
        Policy::AllKeysLfu | Policy::VolatileLfu => candidate.usage.frequency(txn.state.now).into(),
        Policy::VolatileTtl => candidate.deadline.map_or(0, |deadline| deadline.0),
        // This policy samples only for `max-items`. As in S3-FIFO, new keys go first once they exceed their share.
        Policy::Auto => u64::from(has_many_new && candidate.usage.was_reused()),
        _ => 0,
    };
    sample.sort_by_cached_key(|candidate| (worth(candidate), candidate.usage.last_used(txn.state.now)));
}
