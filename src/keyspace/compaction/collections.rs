//! The compactor's work on collections in memory: checkpoints for idle ones, and the expiry of a partial hash's fields.

use std::time::Duration;

use crate::disk::WriteClass;
use crate::keyspace::cold;
use crate::keyspace::reclaim::expire_slice;
use crate::keyspace::tier::{Tier, checkpoint};
use crate::keyspace::txn::TxnContext;
use crate::memory::{ItemRef, KeyHash};

/// A collection is idle once it has not changed for about this long.
const IDLE_AFTER: Duration = Duration::from_secs(1);
/// After so many slices of one hash, the compactor's other jobs get a turn.
const SLICES_PER_TURN: usize = 64;

/// Takes the checkpoints that spare a restart from replaying long chains, now that they hold up no writer.
pub fn checkpoint_idle(txn: &mut TxnContext, tier: &Tier, is_stopping: &dyn Fn() -> bool) {
    let (mut last_look, now) = (tier.idle_since.lock(), txn.state.instant);
    if now.since(last_look.0) < IDLE_AFTER {
        return;
    }
    let (_, log_end) = std::mem::replace(&mut *last_look, (now, tier.log.end()));
    let hashes = std::mem::take(&mut *tier.long_chains.lock());
    for hash in hashes {
        let step = |txn: &mut TxnContext, item: ItemRef| {
            let store = txn.locks.shards_mut().store_of(hash);
            let chain = store.segments.chain(item.address).zip(store.object(item.address));
            chain.filter(|&(chain, object)| checkpoint::is_long(chain, object.sizes()))?;
            if store.item(item.address).log_ref().position(tier.log.end()) >= Some(log_end) {
                tier.note_long_chain(hash);
                return None;
            }
            checkpoint::advance(tier, store, item, checkpoint::SLICE, WriteClass::Maintenance).ok()
        };
        while !is_stopping() && with_first_item(txn, hash, step).is_some() {}
    }
}

/// Removes some expired fields from each hash that active expiry has left to this thread. Tells whether it found any.
pub fn expire_partial_hashes(txn: &mut TxnContext, tier: &Tier) -> bool {
    let hashes = std::mem::take(&mut *tier.expiring_hashes.lock());
    let unfinished = Vec::from_iter(hashes.into_iter().filter(|&hash| expire_fields_of(txn, hash, SLICES_PER_TURN)));
    tier.expiring_hashes.lock().extend(&unfinished);
    !unfinished.is_empty()
}

/// Does up to so many `slices`, with the shard unlocked while blocks are read. Tells whether there may be more to do.
pub fn expire_fields_of(txn: &mut TxnContext, hash: KeyHash, slices: usize) -> bool {
    (0..slices).all(|_| match with_first_item(txn, hash, |txn, item| expire_slice(txn, item).transpose()) {
        Some(Ok(_)) => true,
        Some(Err(used)) => cold::remove_fault(txn, used).is_ok(),
        None => false,
    })
}

/// Gives `act` the items with this hash until it returns something, unless a request has their key locked.
fn with_first_item<T>(
    txn: &mut TxnContext,
    hash: KeyHash,
    act: impl Fn(&mut TxnContext, ItemRef) -> Option<T>,
) -> Option<T> {
    txn.keyspace.let_workers_in();
    let id = txn.keyspace.shard_of(hash);
    txn.with_shard(id, |txn| {
        let items = Some(txn.store(id).items_with_hash(hash)).filter(|_| !txn.locks.keys().is_locked_by_other(hash));
        items?.into_iter().find_map(|item| act(txn, item))
    })?
}
