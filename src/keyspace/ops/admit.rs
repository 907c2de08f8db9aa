//! Admission: making sure before a command's first change that memory and the log have room for all of its changes.
//!
//! After the first change nothing here raises an obstacle, because it would be too late to stop the command.

use std::borrow::Cow;
use std::sync::atomic::Ordering::Relaxed;

use crate::config::Policy;
use crate::disk::{AdmitError, LONG_ENTRY, WriteClass};
use crate::error::{Error, Obstacle, Purpose, Result};
use crate::keyspace::capacity::{Capacity, TOO_LARGE};
use crate::keyspace::cold;
use crate::keyspace::locks::WriteKind;
use crate::keyspace::reclaim::make_partial;
use crate::keyspace::replication::Conditions;
use crate::keyspace::snapshot;
use crate::keyspace::tier::{Footprint, NO_ROOM, Tier};
use crate::keyspace::txn::{Access, ITEM_OVERHEAD, Lookup, TxnContext, UNRESERVED};
use crate::memory::KeyHash;
use crate::values::{Kind, max_growth};

const AT_QUOTA: Error = Error::Disk(Cow::Borrowed("the data has reached what max-disk allows"));
const LARGE_AT_QUOTA: Error = Error::Disk(Cow::Borrowed(
    "the data has reached what max-disk allows, which must leave room to rewrite the largest value",
));

const FORMER_PRIMARY: Error = Error::fixed("ERR this server no longer follows that primary");

/// Proof that a change has been admitted, without which its key cannot be made writable.
#[derive(Clone, Copy)]
pub struct Admitted(());

#[inline]
pub fn check_length(txn: &TxnContext, len: usize) -> Result<()> {
    if len <= txn.limits().max_value() { Ok(()) } else { Err(Error::ValueTooLarge) }
}

/// With a data directory, refuses to let a value grow so large that it could not be loaded again.
#[inline]
pub fn check_loadable(txn: &TxnContext, value: Footprint, purpose: Purpose) -> Result<()> {
    txn.keyspace.capacity().map_or(Ok(()), |capacity| capacity.check_loadable(value, purpose))
}

/// Makes sure that replication allows a change to the key with this hash, and saves the key for any snapshot.
#[inline(always)]
fn replication(txn: &mut TxnContext, hash: KeyHash) -> Result<()> {
    let conditions = txn.keyspace.conditions().difference(Conditions::RECORDING);
    let is_plain = conditions.is_empty() & !txn.state.command.has_hidden_key & txn.state.primary_epoch.is_none();
    if is_plain & !txn.keyspace.backlog().is_congested() { Ok(()) } else { replication_in_full(txn, hash) }
}

#[inline(never)]
fn replication_in_full(txn: &mut TxnContext, hash: KeyHash) -> Result<()> {
    check_role(txn)?;
    let (backlog, is_first) = (txn.keyspace.backlog(), !txn.state.has_nested_changes);
    if backlog.is_congested() && is_first && backlog.holds_writers_back(txn.keyspace.clock.instant()) {
        return Err(Obstacle::Lock.into());
    }
    snapshot::save_before_change(txn, hash)?;
    if txn.state.command.has_hidden_key {
        // The request runs again, and this time its lookup removes the expired key.
        txn.state.removes_expired = true;
        return Err(Obstacle::Memory { bytes: 0, purpose: Purpose::Serving }.into());
    }
    Ok(())
}

/// The role changes only under all locks, so a request that holds any shard can rely on the answer until it ends.
/// A lack of replicas may begin at any moment, so it is checked only ahead of a request, which it must not cut short.
pub fn check_role(txn: &TxnContext) -> Result<()> {
    match txn.state.primary_epoch {
        Some(epoch) if epoch == txn.keyspace.backlog().epoch() => Ok(()),
        Some(_) => Err(FORMER_PRIMARY),
        None => {
            let refusal = txn.keyspace.conditions().difference(Conditions::NO_REPLICAS).refusal(true);
            refusal.map_or(Ok(()), |refusal| Err(refusal.into()))
        }
    }
}

/// The memory that it takes to describe a write of `bytes` in so many `elements` to replicas.
#[inline(always)]
fn for_replicas(txn: &TxnContext, bytes: usize, elements: usize) -> usize {
    if !txn.keyspace.is_recording() {
        return 0;
    }
    // A buffer that grows is copied, and one that takes many commands grows more than once.
    let size = txn.changes.commands.bytes().len() + bytes;
    if elements > 2 { 2 * size } else { size + size / 8 }
}

/// Admits a write that takes `bytes` of memory and of the log, or more if the command declared more.
#[inline(never)]
pub fn write(txn: &mut TxnContext, lookup: Lookup, bytes: usize, purpose: Purpose) -> Result<Admitted> {
    cold::check_faults(txn)?;
    write_inline(txn, lookup, (bytes, purpose), Some(bytes))
}

/// `logged` is `None` if the write has been admitted to the log already. `Db::set` inlines this, for speed.
#[inline(always)]
pub fn write_inline(
    txn: &mut TxnContext,
    lookup: Lookup,
    (bytes, purpose): (usize, Purpose),
    logged: Option<usize>,
) -> Result<Admitted> {
    if txn.state.command.has_changed {
        return Ok(Admitted(()));
    }
    let (declared, elements, purpose) = match txn.state.command.access {
        Access::Grow { bytes, elements } => (bytes + elements * ITEM_OVERHEAD, elements, Purpose::Data),
        Access::Read | Access::Write => (0, 0, purpose),
    };
    let (bytes, is_new) = (bytes.max(declared), lookup.address.is_none());
    let kind = if !is_new && purpose == Purpose::Data { WriteKind::ChangesValue } else { WriteKind::AddsOrRemoves };
    txn.locks.keys_mut().check_write(lookup.key, kind, &txn.state)?;
    replication(txn, lookup.key.hash)?;
    if txn.store(lookup.shard).segments.is_nearly_out_of_ids() {
        return Err(Error::OutOfMemory);
    }
    if let Some(logged) = logged.filter(|_| txn.tier().is_some()) {
        to_log(txn, logged.max(declared), class_for(purpose), is_new && !txn.may_be_cold(lookup))?;
    }
    let shards = txn.locks.shards().held().len();
    let for_segments =
        if shards > 1 && elements > 2 { new_segments(txn, bytes, (shards - 1).min((elements - 1) / 2)) } else { 0 };
    let purpose_now = txn.memory.draw_shared(bytes, purpose);
    txn.memory.reserve(bytes + for_segments + for_replicas(txn, bytes, elements), purpose_now, &mut txn.state)?;
    if purpose == Purpose::Data && txn.keyspace.refuses_excess_items() {
        txn.locks.report_usage();
        txn.memory.reserve_items(txn.state.command.absent_keys.max(usize::from(is_new)))?;
    }
    Ok(Admitted(()))
}

fn class_for(purpose: Purpose) -> WriteClass {
    if purpose == Purpose::Data { WriteClass::Growth } else { WriteClass::Maintenance }
}

/// The memory for the segments that a write of `bytes` may have to open in up to `most` further shards.
#[inline(never)]
fn new_segments(txn: &TxnContext, bytes: usize, most: usize) -> usize {
    let nearly_full =
        txn.locks.shards().held().iter().filter(|&&id| txn.store(id).segments.room_for_new_items() < bytes);
    nearly_full.count().min(most) * txn.budget().shared_segment()
}

/// A removal needs no memory, unless the command goes on to store something.
pub fn removal(txn: &mut TxnContext, lookup: Lookup) -> Result<Admitted> {
    cold::check_faults(txn)?;
    if txn.state.command.has_changed {
        return Ok(Admitted(()));
    }
    txn.locks.keys_mut().check_write(lookup.key, WriteKind::AddsOrRemoves, &txn.state)?;
    if matches!(txn.state.command.access, Access::Grow { .. }) {
        return write(txn, lookup, 0, Purpose::Data);
    }
    replication(txn, lookup.key.hash)?;
    change_set_growth(txn, lookup.key.bytes.len())?;
    let keys = if txn.state.is_nested() { 1 } else { txn.locks.pinned().len() };
    if let bytes @ UNRESERVED.. = for_replicas(txn, (lookup.key.bytes.len() + ITEM_OVERHEAD) * keys, keys) {
        txn.memory.reserve(bytes, Purpose::Serving, &mut txn.state)?;
    }
    to_log(txn, (lookup.key.bytes.len() + ITEM_OVERHEAD) * txn.locks.pinned().len(), WriteClass::Maintenance, false)?;
    Ok(Admitted(()))
}

/// With a log, the change set keeps a copy of each removed key, and removing a cold key frees no memory to pay for
/// that. A little is always allowed, so that keys can be deleted however full the server is.
pub fn change_set_growth(txn: &mut TxnContext, bytes: usize) -> Result<()> {
    let is_much = txn.tier().is_some() && txn.changes.log_bytes() + bytes > UNRESERVED;
    if is_much { txn.memory.reserve(bytes, Purpose::Serving, &mut txn.state) } else { Ok(()) }
}

/// Admits an edit of a collection, which does not exist unless it has a `footprint`.
///
/// A large collection that has no room to grow may still be changed. This then returns an error as well. If the
/// edit turns out to make the collection larger, the caller rolls it back and fails with that error.
#[inline(always)]
pub fn edit(
    txn: &mut TxnContext,
    lookup: Lookup,
    kind: Kind,
    footprint: Option<usize>,
) -> Result<(Admitted, Option<Error>)> {
    let (bytes, elements, purpose) = match txn.state.command.access {
        Access::Grow { bytes, elements } => (bytes, elements, Purpose::Data),
        _ if footprint.is_none() => return Ok((Admitted(()), None)),
        _ => (txn.state.command.metadata_bytes, 0, Purpose::Metadata),
    };
    let if_larger = match txn.tier().filter(|_| !txn.state.command.has_changed) {
        Some(tier) => edit_to_log(txn, tier, lookup, kind, (bytes, elements, purpose))?,
        None => None,
    };
    if purpose != Purpose::Data {
        return Ok((removal(txn, lookup)?, if_larger));
    }
    check_length(txn, lookup.key.bytes.len())?;
    // `elements` counts the key too. A member of a set splits at most one block, and any other takes two arguments.
    // Lists and streams grow at one place, however many elements they gain.
    let members = if matches!(kind, Kind::List | Kind::Stream) { 1 } else { elements / 2 };
    let mut splits = max_growth(footprint.unwrap_or(0), members);
    if splits > 2 * UNRESERVED && txn.tier().is_some() {
        splits = room_for_blocks(txn, lookup, splits);
    }
    Ok((growth_in_memory(txn, lookup, splits + 3 * bytes + elements * ITEM_OVERHEAD)?, if_larger))
}

/// A partial collection can give up blocks during an edit, so it needs only some of the room for `bytes` of new ones.
/// If they are many, the collection is made partial.
#[inline(never)]
pub fn room_for_blocks(txn: &mut TxnContext, lookup: Lookup, bytes: usize) -> usize {
    let (most, Some(tier), Some(address)) = (txn.limits().memory / 64, txn.tier(), lookup.address) else {
        return bytes;
    };
    let is_partial = txn.store(lookup.shard).is_partial(address)
        || bytes > txn.limits().memory / 16 && make_partial(txn, tier, txn.item_ref(lookup.key, address));
    if is_partial { bytes.min(most) } else { bytes }
}

/// What must be in memory of a collection that gains `bytes`, at the most.
pub fn grown_root(txn: &TxnContext, lookup: Lookup, kind: Kind, bytes: usize) -> Footprint {
    let object = lookup.address.and_then(|address| txn.store(lookup.shard).object(address));
    Footprint { kind, bytes: object.map_or(0, |object| object.sizes().root) + bytes }
}

/// Whether `edit` would find room for `bytes` of metadata, after which the collection has `grown` to this.
pub fn fits_metadata(txn: &TxnContext, lookup: Lookup, grown: Footprint, bytes: usize) -> bool {
    txn.budget().reserve(bytes, Purpose::Metadata).is_ok()
        && check_loadable(txn, grown, Purpose::Metadata).is_ok()
        && lazy_rewrite(txn, lookup, WriteClass::Maintenance).is_ok()
        && to_log(txn, bytes + lookup.key.bytes.len() + ITEM_OVERHEAD, WriteClass::Maintenance, false).is_ok()
}

#[inline(never)]
fn growth_in_memory(txn: &mut TxnContext, lookup: Lookup, bytes: usize) -> Result<Admitted> {
    write_inline(txn, lookup, (bytes, Purpose::Data), None)
}

#[inline(never)]
fn edit_to_log(
    txn: &mut TxnContext,
    tier: &Tier,
    lookup: Lookup,
    kind: Kind,
    (bytes, elements, purpose): (usize, usize, Purpose),
) -> Result<Option<Error>> {
    let admit = |class| {
        lazy_rewrite(txn, lookup, class)?;
        to_log(txn, bytes + elements * ITEM_OVERHEAD, class, lookup.address.is_none())
    };
    let is_large = || lookup.address.is_some_and(|address| txn.store(lookup.shard).object(address).is_some());
    let loadable = if bytes > 0 && kind == Kind::Stream {
        check_loadable(txn, grown_root(txn, lookup, kind, bytes), purpose)
    } else {
        Ok(())
    };
    match loadable.and_then(|()| admit(class_for(purpose))) {
        Err(error)
            if [TOO_LARGE, LARGE_AT_QUOTA].contains(&error)
                && is_large()
                && !tier.log.space.lacks_room_to_compact() =>
        {
            admit(WriteClass::Maintenance)?;
            txn.state.enable_undo();
            Ok(Some(error))
        }
        outcome => outcome.map(|()| None),
    }
}

/// Under `lazy` durability, any change to a value means that all of it has to be written again.
#[inline]
pub fn lazy_rewrite(txn: &TxnContext, lookup: Lookup, class: WriteClass) -> Result<()> {
    let lazy = txn.tier().filter(|tier| tier.is_lazy() && !txn.state.command.has_changed);
    let (Some(tier), Some(address)) = (lazy, lookup.address) else { return Ok(()) };
    let store = txn.store(lookup.shard);
    let (size, written) = (store.log_size(address), store.item(address).log_ref().size());
    // A value that is dirty already is checked too. Otherwise each change would write it just to find out.
    if class == WriteClass::Growth && !tier.log.space.has_quota_to_rewrite(written.min(size as u64), size as u64) {
        return Err(shortage_error(txn, tier, AdmitError::Quota, size));
    }
    if store.unwritten_size(lookup.address) == 0 { to_log(txn, size, class, false) } else { Ok(()) }
}

/// Makes sure that the log can take `bytes` more, and that the index can take another key if the write `adds_key`.
#[inline]
pub fn to_log(txn: &TxnContext, bytes: usize, class: WriteClass, adds_key: bool) -> Result<()> {
    let Some(tier) = txn.tier().filter(|_| !txn.state.command.has_changed) else { return Ok(()) };
    if adds_key {
        new_key(txn, tier)?;
    }
    let total = bytes + txn.changes.log_bytes();
    let outcome = match tier.log.admit(total, class) {
        // The garbage that writers are throttled for may be what this very transaction has overwritten.
        Err(AdmitError::Throttled) if txn.state.has_nested_changes => tier.log.admit(total, WriteClass::Maintenance),
        outcome => outcome,
    };
    outcome.map_err(|shortage| shortage_error(txn, tier, shortage, bytes))
}

#[inline]
fn new_key(txn: &TxnContext, tier: &Tier) -> Result<()> {
    let capacity = Capacity::new(txn.keyspace, tier);
    let (keys, max) = (tier.keys(), capacity.max_keys());
    match txn.state.has_nested_changes {
        _ if keys >= max && txn.budget().shed_code() && keys < capacity.max_keys() => Ok(()),
        // It may be the transaction's own keys that fill the index, and then waiting would not help.
        true if keys >= max + max / 64 => Err(capacity.index_full_error()),
        false if keys >= max => Err(wait_for_eviction(txn, tier, capacity.index_full_error())),
        _ => Ok(()),
    }
}

/// Decides whether a write of `bytes` that the log cannot take waits for the compactor, or fails.
#[cold]
pub fn shortage_error(txn: &TxnContext, tier: &Tier, shortage: AdmitError, bytes: usize) -> Error {
    match shortage {
        AdmitError::Compacting | AdmitError::Throttled | AdmitError::Unwritten => {
            wait_for_compactor(txn, tier, NO_ROOM)
        }
        AdmitError::Quota => {
            let space = &tier.log.space;
            let error =
                if space.quota_used() > space.live() || bytes as u64 > LONG_ENTRY { LARGE_AT_QUOTA } else { AT_QUOTA };
            // Eviction stops at its threshold, so below that it would make no room.
            let is_over = space.quota_used() > Capacity::new(txn.keyspace, tier).eviction_threshold();
            if is_over && bytes as u64 <= space.quota() { wait_for_eviction(txn, tier, error) } else { error }
        }
        AdmitError::Disk(error) => Error::Disk(format!("cannot write to the data directory: {error}").into()),
    }
}

#[cold]
fn wait_for_eviction(txn: &TxnContext, tier: &Tier, otherwise: Error) -> Error {
    let will_evict = txn.keyspace.policy() != Policy::NoEviction && tier.can_evict.load(Relaxed);
    let waiting = wait_for_compactor(txn, tier, otherwise.clone());
    if will_evict && !tier.log.space.is_compaction_stuck() { waiting } else { otherwise }
}

fn wait_for_compactor(txn: &TxnContext, tier: &Tier, otherwise: Error) -> Error {
    tier.wake_compactor();
    if txn.cold.is_last_try() && txn.state.has_nested_changes { otherwise } else { Obstacle::Disk.into() }
}
