//! Eviction by sampling, as in Redis: look at some keys, and drop those that the policy ranks lowest.

use super::db::Db;
use super::{Database, ShardId};
use crate::config::Policy;
use crate::memory::{AccessInfo, Address, ItemRef};
use crate::time::Deadline;

/// A store of up to this many keys is evicted from in exact order.
const SAMPLE: usize = 64;

/// No more than one part in this many of a sample is dropped.
const DROPPED_PARTS: usize = 8;

struct Candidate {
    victim: ItemRef,
    usage: AccessInfo,
    deadline: Option<Deadline>,
    size: usize,
}

impl Db<'_> {
    /// Evicts at least `bytes` if the policy allows that much, and returns how much it did.
    pub(super) fn evict_sampled(&mut self, bytes: usize) -> usize {
        let (policy, mut freed) = (self.keyspace.order(), 0);
        let (mut sample, mut fruitless) = (Vec::new(), 0);
        while freed < bytes && policy != Policy::NoEviction && fruitless < 8 {
            for id in self.survey(usize::MAX) {
                self.visit_soon(id, |db| db.sample_shard(id, !policy.evicts_any_key(), &mut sample));
                if sample.len() >= SAMPLE {
                    break;
                }
            }
            if sample.is_empty() {
                break;
            }
            let freed_before = freed;
            self.rank(policy, &mut sample);
            sample.truncate(sample.len().div_ceil(DROPPED_PARTS));
            for Candidate { victim, size, deadline, .. } in sample.drain(..) {
                // The shard was not held in between, so the item may be gone or another.
                let id = self.keyspace.shard_of(victim.hash);
                let is_unchanged =
                    |db: &Self| db.store(id).resolve(victim).is_some_and(|item| item.deadline() == deadline);
                if freed < bytes && self.visit_soon(id, |db| is_unchanged(db) && db.evict(victim)) == Some(true) {
                    freed += size;
                }
            }
            // A few samples may lose a race. Beyond that, these items cannot be written out.
            fruitless += usize::from(freed == freed_before);
        }
        freed
    }

    fn sample_shard(&mut self, id: ShardId, only_volatile: bool, sample: &mut Vec<Candidate>) {
        let pick = self.random.u32(..);
        let store = self.store(id);
        let candidate = |address: Address| {
            let item = store.item(address);
            let (victim, deadline) = (store.item_ref(address, item), item.deadline());
            let size = store.weight_of(address);
            let is_eligible = (deadline.is_some() || !only_volatile) && !self.is_pinned(victim.hash);
            is_eligible.then(|| Candidate { victim, usage: item.access(), deadline, size })
        };
        let before = sample.len();
        let eligible =
            |database| if only_volatile { store.deadlines_in(database).count() } else { store.len_of(database) };
        let total: usize = Database::all().map(eligible).sum();
        for database in Database::all().filter(|&database| eligible(database) > 0) {
            let share = (SAMPLE * store.len_of(database)).div_ceil(total).min(4 * SAMPLE);
            sample.extend(store.sample(database, pick, share).into_iter().filter_map(candidate));
        }
        // Where keys with a deadline are too rare to come across, the segments know where they are.
        if only_volatile && sample.len() - before < total.min(SAMPLE / 8) {
            sample.truncate(before);
            sample.extend(store.volatile_items(pick as usize).filter_map(candidate).take(4 * SAMPLE));
        }
    }

    /// Puts those that should go first at the front.
    fn rank(&mut self, policy: Policy, sample: &mut [Candidate]) {
        if matches!(policy, Policy::AllKeysRandom | Policy::VolatileRandom | Policy::NoEviction) {
            return self.random.shuffle(sample);
        }
        let is_crowded = sample.iter().filter(|candidate| !candidate.usage.was_reused()).count() * 8 > sample.len();
        let worth = |candidate: &Candidate| match policy {
            Policy::AllKeysLfu | Policy::VolatileLfu => candidate.usage.frequency(self.now).into(),
            Policy::VolatileTtl => candidate.deadline.map_or(0, |deadline| deadline.0),
            // Only `max-items` samples under this policy. As in S3-FIFO, newcomers get a part of the room to prove themselves.
            Policy::Auto => u64::from(is_crowded && candidate.usage.was_reused()),
            _ => 0,
        };
        sample.sort_by_cached_key(|candidate| (worth(candidate), candidate.usage.last_used(self.now)));
    }
}
