//! Evicting single blocks of large collections, which is possible with a data directory.
//!
//! A shard's collections take turns, and each goes through its blocks by the CLOCK policy. Blocks get a part of all
//! eviction that is in proportion to the memory which they take, so they compete evenly with whole keys.

use crate::disk::WriteClass;
use crate::error::Result;
use crate::keyspace::locks::ShardId;
use crate::keyspace::tier::{Tier, checkpoint};
use crate::keyspace::txn::{TxnContext, Wait};
use crate::memory::ItemRef;
use crate::values::pages::SharedStore;
use crate::values::{EVICTION_ROUNDS, Large};

/// How much one step frees.
const STEP: usize = if cfg!(test) { 16 << 10 } else { 128 << 10 };

/// Does a step in one of `ids`. Unless it `is_last_resort`, it may leave the turn to whole keys. `idle_rounds` counts
/// the rounds that have freed nothing. Returns false if there was nothing to do.
pub fn evict_pages(
    txn: &mut TxnContext,
    ids: impl Iterator<Item = ShardId>,
    is_last_resort: bool,
    idle_rounds: &mut usize,
) -> bool {
    let Some(tier) = txn.tier() else { return false };
    // One collection may have nearly all the memory, so passing over its shard would end in a false shortage.
    let wait = if is_last_resort { Wait::Forever } else { Wait::Briefly };
    let weights_of = |id| txn.try_with_shard(id, wait, |txn| (id, txn.store(id).segments.pageable_and_total()));
    let shards = Vec::from_iter(ids.filter_map(weights_of));
    let total: usize = shards.iter().map(|&(_, (pageable, all))| if is_last_resort { pageable } else { all }).sum();
    let mut pick = txn.scratch.random.usize(..total.max(1));
    let holds_pick =
        |(_, (pageable, _)): &&(_, (usize, _))| pick.checked_sub(*pageable).map(|rest| pick = rest).is_none();
    let Some(&(id, _)) = shards.iter().find(holds_pick).filter(|_| *idle_rounds < EVICTION_ROUNDS * shards.len())
    else {
        return false;
    };
    let step = |txn: &mut TxnContext| {
        let Some(address) = txn.store(id).segments.pageable_in_turn() else {
            txn.store_mut(id).segments.pass_turn(None);
            *idle_rounds += 1;
            return;
        };
        let (item, before) =
            (txn.store(id).item_ref(address, txn.store(id).item(address)), txn.store(id).weight_of(address));
        let attempt = with_evictable(txn, tier, item, |object, store| object.evict(store, STEP));
        if matches!(attempt, Attempt::Done(true) | Attempt::Refused) {
            txn.store_mut(id).segments.pass_turn(Some(address));
        }
        if txn.store(id).weight_of(address) < before {
            *idle_rounds = 0;
        }
    };
    txn.try_with_shard(id, wait, step).is_some()
}

/// For a collection that the policy for keys has picked, but that is too large to leave all at once.
pub fn evict_some_of(txn: &mut TxnContext, tier: &Tier, item: ItemRef) -> bool {
    let attempt = with_evictable(txn, tier, item, |object, store| object.evict_by_force(store, STEP));
    matches!(attempt, Attempt::Done(true) | Attempt::Preparing)
}

/// Makes a collection partial, so that an edit can give up its blocks as it goes. Tells whether it is partial now.
pub fn make_partial(txn: &mut TxnContext, tier: &Tier, item: ItemRef) -> bool {
    loop {
        match with_evictable(txn, tier, item, |object, store| object.attach(store)) {
            Attempt::Done(()) => return true,
            Attempt::Preparing => {}
            Attempt::Refused => return false,
        }
    }
}

enum Attempt<T> {
    Done(T),
    /// A part of the checkpoint that has to come first was written.
    Preparing,
    Refused,
}

/// Runs `evict` if the collection may be partial.
fn with_evictable<T>(
    txn: &mut TxnContext,
    tier: &Tier,
    item @ ItemRef { address, hash, .. }: ItemRef,
    evict: impl FnOnce(&mut dyn Large, &SharedStore) -> T,
) -> Attempt<T> {
    let id = txn.keyspace.shard_of(hash);
    if !txn.store(id).is_partial(address) {
        let log_ref = txn.store(id).item(address).log_ref();
        // A rollback reloads a partial collection from the log, which under `lazy` may lack earlier changes.
        let lacks_changes = tier.is_lazy() && log_ref.is_dirty();
        if txn.locks.keys().is_locked_by_other(hash) || lacks_changes && log_ref.is_pending() {
            return Attempt::Refused;
        } else if lacks_changes && let outcome @ (Ok(false) | Err(_)) = advance_checkpoint(txn, tier, item) {
            return outcome.map_or(Attempt::Refused, |_| Attempt::Preparing);
        }
    }
    tier.page_owners.note(hash, tier.log.end());
    txn.locks.mark_modified();
    let store = tier.pages.store_for(txn.store(id).item(address).key());
    let result = txn.store_mut(id).segments.change_object(address, |object| evict(object, &store));
    result.map_or(Attempt::Refused, Attempt::Done)
}

/// Does a slice of a checkpoint. Tells whether it is done.
fn advance_checkpoint(txn: &mut TxnContext, tier: &Tier, item: ItemRef) -> Result<bool> {
    let (item, store) = (txn.changes.as_logged(item), txn.locks.shards_mut().store_of(item.hash));
    checkpoint::advance(tier, store, item, checkpoint::SLICE, WriteClass::Maintenance)
}

/// Leaves only the root of each large collection in memory, without the time that it takes to fill the memory.
#[cfg(test)]
pub fn evict_all_blocks(txn: &mut TxnContext) {
    let Some(tier) = txn.tier() else { return };
    let is_large = |object: &dyn Large| object.sizes().logged > crate::values::BLOCK;
    for id in txn.keyspace.shard_ids() {
        txn.with_shard(id, |txn| {
            for item in Vec::from_iter((0..).map_while(|at| txn.store(id).items_in(at, |_| true)).flatten()) {
                while txn.store(id).object(item.address).is_some_and(is_large) && evict_some_of(txn, tier, item) {}
            }
        });
    }
}
