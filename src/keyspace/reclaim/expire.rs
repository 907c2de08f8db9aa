//! Active expiry: removing expired keys and closing gaps between requests, in slices too short to delay clients.

use std::sync::atomic::Ordering::Relaxed;

use super::fields::expire_fields;
use super::records::expire_records;
use crate::keyspace::changes::Event;
use crate::keyspace::locks::ShardId;
use crate::keyspace::txn::{TxnContext, Wait, commit};
use crate::memory::ItemRef;
use crate::time::Deadline;

/// Gaps are closed until they are less than one part in this many of a store.
const GAPS_AT_REST: usize = 16;

/// A slice ends after this many segments that freed much, or after sixteen times as many that freed little.
const SEGMENTS_PER_SLICE: usize = 2;

/// The most keys that active expiry removes from a segment at once.
pub const KEYS_PER_SWEEP: usize = 256;

/// How soon a shard that was in use is tried again.
const RETRY_MILLIS: u64 = 100;

/// Does one slice of the work, and tells whether more is worth doing at once.
pub fn expire_some(txn: &mut TxnContext) -> bool {
    let (mut productive, mut unproductive, mut next_expiry, now) = (0, 0, Deadline::NEVER, txn.state.now);
    for id in txn.random_shards(usize::MAX) {
        let next_in_shard = txn.try_with_shard(id, Wait::Never, |txn| {
            while productive < SEGMENTS_PER_SLICE && unproductive < 16 * SEGMENTS_PER_SLICE {
                match sweep(txn, id, KEYS_PER_SWEEP) {
                    Some(true) => productive += 1,
                    Some(false) => unproductive += 1,
                    None if expire_records(txn, id) => productive += 1,
                    None if !txn.store(id).segments.has_gaps_over(GAPS_AT_REST) => break,
                    None if txn.store_mut(id).compact(GAPS_AT_REST, now) => productive += 1,
                    None => break,
                }
            }
            txn.store(id).next_sweep().min(txn.store(id).next_records_due())
        });
        next_expiry = next_expiry.min(next_in_shard.unwrap_or(Deadline(now.millis() + RETRY_MILLIS)));
    }
    txn.keyspace.next_expiry.store(next_expiry.0, Relaxed);
    productive >= SEGMENTS_PER_SLICE
}

/// Removes up to `most` expired keys from one segment, and some expired fields from each of its hashes. Tells whether
/// that freed much, or `None` if no segment is due.
pub fn sweep(txn: &mut TxnContext, id: ShardId, most: usize) -> Option<bool> {
    if !txn.may_reclaim() {
        return None;
    }
    let (mut victims, now) = (std::mem::take(&mut txn.scratch.victims), txn.state.now);
    let mut freed_much = txn.store_mut(id).collect_expired(now, most, &mut victims);
    for victim in victims.drain(..) {
        // The time stands still for a suspended request, so the keys that it has locked must not expire.
        if txn.is_in_use(victim.hash) || !expire(txn, id, victim) {
            txn.store_mut(id).postpone_sweep(victim.address, now);
            freed_much = Some(false);
        }
    }
    txn.scratch.victims = victims;
    freed_much
}

/// Removes an item that is due, or some of its fields. Returns false if that has to wait.
fn expire(txn: &mut TxnContext, id: ShardId, victim: ItemRef) -> bool {
    let store = txn.store(id);
    if store.has_expired(victim.address, store.item(victim.address), txn.state.now) {
        commit::reclaim(txn, victim, Event::EXPIRED);
        return true;
    }
    // A request that can be undone makes room in the middle of an edit, and may have a copy of its own hash.
    !(txn.state.can_undo() && txn.locks.is_pinned(victim.hash)) && expire_fields(txn, victim).is_some()
}
