//! Requests on a *partial* collection, some of whose blocks may be only on disk. `values/pages.rs` has the other half.
//!
//! A fault is an obstacle like any other, but the handler does not see it: it is found when the command ends, or before
//! its next change. An edit that faults halfway is not reversed step by step, since that would need the missing blocks.
//! The collection is dropped from memory instead, and the log still has it as it was before the request.

use crate::error::{Error, Obstacle, Purpose, Result};
use crate::keyspace::reclaim::{make_room, make_room_or_wait};
use crate::keyspace::tier::ColdRead;
use crate::keyspace::txn::{Access, Lookup, TxnContext, Wait};
use crate::memory::{ItemRef, KeyHash};
use crate::stats::Counter;
use crate::values::pages::{self, PageUse};

const WORKING_SET: Error =
    Error::OverCapacity("The command needs more of a collection in memory at once than maxmemory allows.");

/// Call this before the value of a key is used. Tells whether it is a partial collection.
#[inline(always)]
pub fn begin_use(txn: &mut TxnContext, lookup: Lookup) -> bool {
    let is_large = |address| txn.store(lookup.shard).object(address).is_some();
    txn.tier().is_some() && lookup.address.is_some_and(is_large) && begin_if_partial(txn, lookup)
}

#[inline(never)]
fn begin_if_partial(txn: &mut TxnContext, lookup: Lookup) -> bool {
    let Some(address) = lookup.address.filter(|&address| txn.store(lookup.shard).is_partial(address)) else {
        return false;
    };
    txn.cold.note_partial(txn.item_ref(lookup.key, address));
    pages::begin(!txn.cold.can_defer_pages(&txn.state));
    let lacks_chain = || txn.store(lookup.shard).segments.chain(address).is_none();
    if txn.state.command.access != Access::Read && (txn.locks.pinned().len() > 1 || lacks_chain()) {
        // The command may change another key first, and then fault in this one. And a change to an item without a chain
        // marks it as dirty, which only an undo record takes back.
        txn.state.enable_undo();
    }
    true
}

/// Fails if the command has had a fault, and so may have seen less of a collection than there is.
#[inline(always)]
pub fn check_faults(txn: &mut TxnContext) -> Result<()> {
    if txn.cold.has_partial() && pages::has_faulted() { end_use(txn, None) } else { Ok(()) }
}

/// Returns the error for any fault. `edited` is the key whose edit is just ending, if there is one.
#[inline(never)]
pub fn end_use(txn: &mut TxnContext, edited: Option<KeyHash>) -> Result<()> {
    if pages::finish_if_idle() {
        txn.cold.clear_partial();
        return Ok(());
    }
    let PageUse { fault, missing, loaded, reads, has_changed, .. } = pages::finish();
    // Without undo the command has only one key, so dropping that takes all of its changes back.
    let lacks_undo = txn.state.command.has_changed && !txn.state.can_undo();
    while let Some(item) = txn.cold.pop_partial() {
        if fault.is_some() && (lacks_undo || has_changed && edited == Some(item.hash)) {
            give_up_on(txn, item.hash);
        }
        if reads > 0 {
            update_weight(txn, item);
        }
    }
    txn.counters.add(Counter::ColdReads, reads);
    if fault.is_some() && txn.state.command.has_changed {
        // The command has done only some of its edits, as when `SMOVE` has removed the member and cannot add it.
        txn.state.abort();
    }
    txn.state.command.loaded_bytes += loaded;
    if fault == Some(Obstacle::Disk.into()) {
        txn.cold.replace_deferred(missing.into_iter().map(ColdRead::Page).collect());
    }
    fault.map_or(Ok(()), Err)
}

/// Makes room for `bytes`, for work that is to run again after reading `loaded` bytes of blocks. If possible it
/// makes room for `extra` too.
pub fn make_room_to_reload(
    txn: &mut TxnContext,
    (bytes, extra): (usize, usize),
    loaded: usize,
    purpose: Purpose,
) -> Result<()> {
    txn.state.has_overrun = true;
    // The next attempt has to get well past this point, even if making room evicts all that this one has read.
    let most = txn.budget().capacity(purpose).saturating_sub(txn.budget().client_bytes());
    if make_room(txn, (bytes + extra + 2 * loaded).min(most), purpose).is_err() {
        make_room_or_wait(txn, bytes, purpose)?;
        let outcome = make_room_or_wait(txn, bytes + loaded, purpose);
        outcome.map_err(|error| if error == Error::OutOfMemory { WORKING_SET } else { error })?;
    }
    Ok(())
}

/// For a partial collection whose changes cannot stand. The whole request is rolled back when it ends.
pub fn give_up_on(txn: &mut TxnContext, hash: KeyHash) {
    txn.undo.unsound.push(hash);
    txn.state.command.has_changed = true;
    txn.state.enable_undo();
    txn.state.abort();
}

/// Reading has brought blocks into memory. If the shard is busy, the collection's next change counts them.
fn update_weight(txn: &mut TxnContext, item: ItemRef) {
    let id = txn.keyspace.shard_of(item.hash);
    txn.try_with_shard(id, Wait::Never, |txn| {
        if txn.store(id).resolve(item).is_some() {
            txn.store_mut(id).segments.measure_object(item.address);
        }
    });
}

/// For a background thread that holds no shard, and whose work on a collection has met a fault. If this succeeds, the
/// work is worth trying again.
pub fn remove_fault(txn: &mut TxnContext, used: PageUse) -> Result<()> {
    match used.fault {
        None => Ok(()),
        Some(Error::Retry(Obstacle::Memory { bytes, purpose })) => {
            make_room_to_reload(txn, (bytes, 0), used.loaded, purpose)
        }
        Some(Error::Retry(_)) => {
            txn.tier().inspect(|tier| used.missing.iter().for_each(|&page| tier.pages.fetch(page)));
            // A collection that is used in the background may be the only one to grow, and then nobody else makes room.
            make_room(txn, 0, Purpose::Serving).or(Ok(()))
        }
        Some(error) => Err(error),
    }
}
