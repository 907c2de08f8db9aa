//! Compacting the log, and on the way dropping the keys that have expired or that the policy evicts.
//!
//! Compaction always takes the oldest file, appends its live entries to the log, and deletes it. No older entry then
//! remains for a removal in that file to cancel, so removals are never copied, and nothing that was deleted can return.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::dropping::{drop_if_due, reason_to_drop};
use super::maintenance::{when_unlocked, write_dirty};
use super::pages::relocate_pages;
use super::rewrite::{copy_chain, newest_entry};
use crate::disk::{self, Action, Extent, Head, Position, Reader, WriteClass};
use crate::error::{Error, Obstacle, Purpose, Result};
use crate::keyspace::capacity::Capacity;
use crate::keyspace::cold::{self, ColdHeader, read_failure};
use crate::keyspace::locks::{Resource, ShardId};
use crate::keyspace::shared::Keyspace;
use crate::keyspace::tier::{Footprint, NO_ROOM, Tier, checkpoint};
use crate::keyspace::txn::prefetch::prefetch;
use crate::keyspace::txn::{KeyHint, TxnContext};
use crate::memory::{ColdEntry, Database, ItemRef, Key, LogRef, Store};
use crate::values::Kind;

/// How many entries are prefetched at once.
const BATCH: usize = 32;

/// A key may be loaded, or change, while it is being copied. After this many tries it is locked for the copy.
const UNLOCKED_TRIES: usize = 3;

/// The first entry of a value. The key may have another value by now.
struct Base<'a> {
    key: Key<'a>,
    head: Head<'static>,
    extent: Extent,
}

/// The positions of some base entries, and their keys.
#[derive(Default)]
struct Batch {
    positions: Vec<Position>,
    keys: Vec<KeyHint>,
}

/// The key that still needs a base entry.
enum Owner {
    Hot(ItemRef),
    Cold(Database, ColdEntry),
}

/// Compacts the oldest file if that is due, and tells whether there was anything to do.
pub fn compact_if_due(txn: &mut TxnContext, tier: &Tier, is_stopping: &dyn Fn() -> bool) -> Result<bool> {
    let has_dirty = tier.log.space.wants_write_back.swap(false, Relaxed);
    let result = if has_dirty { write_dirty(txn) } else { Ok(()) }.and_then(|()| {
        let is_due = tier.log.wants_compaction() || wants_eviction(txn, tier);
        if is_due { compact_oldest(txn, tier, is_stopping) } else { Ok(has_dirty) }
    });
    *tier.log.space.compaction_fault.lock() = result.as_ref().err().map(Error::cause);
    result
}

/// Compacts the oldest file whether or not that is due, and tells whether the file is gone.
pub fn compact_oldest(txn: &mut TxnContext, tier: &Tier, is_stopping: &dyn Fn() -> bool) -> Result<bool> {
    let (keyspace, looks_empty) = (txn.keyspace, tier.log.space.live() == 0);
    if looks_empty || tier.log.files.count() == 1 {
        // On a full disk a new file cannot be made, but deleting the older ones makes room for it.
        tier.log.roll().map(drop).or_else(|error| if tier.log.files.count() > 1 { Ok(()) } else { Err(error) })?;
    }
    let (files, window) = (tier.log.files.all(), keyspace.budget().limits().segment_size());
    let [oldest, .., newest] = &files[..] else { return Ok(false) };
    if looks_empty && has_nothing_logged(txn)? {
        return Ok(relocate_pages(txn, tier, newest.start, is_stopping)? && drop_files_before(txn, tier, newest.start)?);
    }
    let mut reader = Reader::new(&*tier.log, window);
    let (mut position, mut batch, mut key) = (oldest.first_entry(), Batch::default(), Vec::new());
    while position < oldest.end() {
        if is_stopping() {
            return Ok(false);
        }
        position =
            read_batch(keyspace, &mut reader, position..oldest.end().min(position + window as u64 / 8), &mut batch)?;
        drop_superseded(txn, &mut batch);
        txn.state.read_clock();
        for &at in &batch.positions {
            let (head, extent) = reader.head(at).map_err(|error| read_failure(keyspace, &error, at))?;
            head.key.clone_into(&mut key);
            let base = Base { key: keyspace.key(&key), head: Head { key: &[], ..head }, extent };
            match when_unlocked(txn, is_stopping, |txn| relocate(txn, tier, &mut reader, &base)) {
                Err(Error::Retry(Obstacle::Lock)) => return Ok(false),
                relocated => relocated?,
            }
        }
        reader.limit_window();
    }
    Ok(relocate_pages(txn, tier, oldest.end(), is_stopping)? && drop_files_before(txn, tier, oldest.end())?)
}

/// No key may need the files any more. The catalog's entries in them are written again, from memory.
fn drop_files_before(txn: &mut TxnContext, tier: &Tier, end: Position) -> Result<bool> {
    for (key, size) in tier.catalog.before(end) {
        tier.log.admit(size, WriteClass::Reclaim).map_err(|_| NO_ROOM)?;
        // While any shard is held, no request can log a newer body between this read and this write.
        txn.with_shard(ShardId(0), |txn| {
            if let Some(body) = txn.keyspace.catalog.get(&key) {
                tier.catalog.append(&mut tier.log.record(true), &tier.log.space, &key, Some(&body));
            }
        })
        .expect("no other shard is held");
    }
    tier.log.trim(end).map(|()| true).map_err(Error::from)
}

/// Reads entries that start within `span`, and returns where the next one starts.
fn read_batch(keyspace: &Keyspace, reader: &mut Reader, span: Range<Position>, batch: &mut Batch) -> Result<Position> {
    let mut position = span.start;
    batch.positions.clear();
    batch.keys.clear();
    // The whole span is read at once, so that the live entries are still in the reader's window when they are copied.
    reader.bytes(position, (span.end - position) as usize).map_err(|error| read_failure(keyspace, &error, position))?;
    while position < span.end && batch.keys.len() < BATCH {
        let (head, extent) = reader.head(position).map_err(|error| read_failure(keyspace, &error, position))?;
        if matches!(head.action, Action::Put | Action::Begin) {
            batch.positions.push(position);
            batch.keys.push(KeyHint::of(head.database, keyspace.key(head.key)));
        }
        position = extent.end();
    }
    Ok(position)
}

/// Most entries have been superseded, and the index shows that cheaply. A batch takes only a few microseconds, so the
/// shards stay locked throughout.
fn drop_superseded(txn: &mut TxnContext, batch: &mut Batch) {
    let (key_locks, shards) = (&txn.keyspace.key_locks, txn.locks.shards_mut());
    shards.start_caching();
    prefetch(shards, &mut batch.keys);
    let mut hashes = batch.keys.iter().map(KeyHint::hash);
    batch.positions.retain(|&position| {
        let hash = hashes.next().expect("each entry has a key");
        // A key that a suspended request has removed may still come back in a rollback.
        let may_need =
            |store: &Store| store.may_reference(hash, position) || key_locks.is_held(Resource::Key(hash), None);
        shards.try_read(hash, may_need) != Some(false)
    });
    shards.stop_caching();
}

/// The total of live bytes lags a little, so only the shards themselves can tell that there are none.
fn has_nothing_logged(txn: &mut TxnContext) -> Result<bool> {
    txn.locks.lock_shards(txn.keyspace.shard_ids(), &mut txn.state)?;
    let is_empty = !txn.keyspace.key_locks.is_held(Resource::AllKeys, None)
        && txn.keyspace.shard_ids().all(|id| txn.store_mut(id).logged_totals().1 == 0);
    txn.locks.release_shards(txn.state.now);
    Ok(is_empty)
}

/// Copies or drops the value that starts at `base`, so that nothing needs that entry any more.
#[inline(never)]
fn relocate(txn: &mut TxnContext, tier: &Tier, reader: &mut Reader, base: &Base) -> Result<()> {
    let id = txn.keyspace.shard_of(base.key.hash);
    let mut tries = 0;
    loop {
        let left = txn.with_shard(id, |txn| relocate_in_shard(txn, tier, base, tries >= UNLOCKED_TRIES));
        match left.expect("no other shard is held")? {
            None => return Ok(()),
            Some(Owner::Hot(_)) => {
                txn.keyspace.let_workers_in();
                continue;
            }
            Some(Owner::Cold(database, cold)) if cold.log_ref().is_chained() => {
                txn.locks.pin(base.key.hash);
                // The next attempt writes the loaded value whole. If it cannot be loaded, a later one copies its chain.
                cold::load_unlocked(txn, id, database, cold).ok();
                txn.locks.unpin_all();
            }
            Some(Owner::Cold(database, cold)) if copy_entry(txn, tier, reader, (database, cold), base)? => {
                return Ok(());
            }
            Some(Owner::Cold(..)) => {}
        }
        tries += 1;
    }
}

/// The part of `relocate` that needs the shard. Returns the key that still needs the entry, if there is one.
fn relocate_in_shard(txn: &mut TxnContext, tier: &Tier, base: &Base, must_lock: bool) -> Result<Option<Owner>> {
    let id = txn.keyspace.shard_of(base.key.hash);
    match owner(txn, id, base)? {
        None => {}
        Some(Owner::Hot(item)) => {
            let is_done = drop_if_due(txn, tier, item)
                || checkpoint::advance(tier, txn.store_mut(id), item, checkpoint::SLICE, WriteClass::Reclaim)?;
            return Ok((!is_done).then_some(Owner::Hot(item)));
        }
        Some(Owner::Cold(database, cold)) => {
            let only = ColdHeader { cold, head: base.head, extent: base.extent };
            let newest = if cold.log_ref().is_chained() { newest_entry(txn, cold)? } else { only };
            match reason_to_drop(txn, tier, newest.head.attributes, false) {
                Some(event) => cold::reclaim(txn, (database, base.key), newest, event),
                None if must_lock || is_copied_as_it_is(txn.keyspace, tier, &newest) => {
                    copy_chain(txn, tier, (database, base.key), cold)?
                }
                None => return Ok(Some(Owner::Cold(database, cold))),
            }
        }
    }
    Ok(None)
}

/// Loading a chain and writing it whole drops its garbage, but evicts other keys. So a large one with little is copied.
fn is_copied_as_it_is(keyspace: &Keyspace, tier: &Tier, found: &ColdHeader) -> bool {
    let value = Footprint { kind: found.head.kind, bytes: found.footprint() };
    let (is_large, chain) =
        (value.bytes > keyspace.budget().limits().segment_size(), disk::chain_ending_at(&found.head, found.extent));
    if !found.cold.log_ref().is_chained() {
        return is_large;
    }
    let fits = || Capacity::new(keyspace, tier).check_loadable(value, Purpose::Serving).is_ok();
    // A checkpoint leaves a collection cheap to load, which a copy of its steps would not.
    value.kind == Kind::String && (!fits() || is_large && chain.bytes <= chain.weight() + chain.weight() / 4)
}

fn owner(txn: &mut TxnContext, id: ShardId, base: &Base) -> Result<Option<Owner>> {
    let hash = base.key.hash;
    if txn.locks.keys().is_locked_by_other(hash) {
        txn.locks.keys_mut().acquire(Resource::Key(hash), &txn.state)?;
    }
    // Every database is searched, because they may have been swapped since the entry was written.
    for database in Vec::from_iter(txn.store(id).logged_databases()) {
        if let Some((address, item)) = txn.store(id).find(database, base.key) {
            let (last, chain) = (item.log_ref(), txn.store(id).segments.chain(address));
            if chain.is_some_and(|chain| chain.base == base.extent.position) || starts_at(txn, last, base)? {
                return Ok(Some(Owner::Hot(ItemRef { address, hash, database })));
            }
        }
        for number in 0.. {
            let Some(&cold) = txn.store(id).cold(database).candidates(hash).get(number) else { break };
            if starts_at(txn, cold.log_ref(), base)? {
                return Ok(Some(Owner::Cold(database, cold)));
            }
        }
    }
    Ok(None)
}

/// Whether the value whose newest entry is `last` starts at `base`.
fn starts_at(txn: &mut TxnContext, last: LogRef, base: &Base) -> Result<bool> {
    if last.is_at(base.extent.position) || !last.is_chained() {
        return Ok(last.is_at(base.extent.position));
    }
    let newest = newest_entry(txn, ColdEntry::default().with_log_ref(last))?;
    Ok(disk::chain_ending_at(&newest.head, newest.extent).base == base.extent.position)
}

/// Copies a cold key that has a single entry. Returns false if it has been loaded, changed or locked meanwhile.
fn copy_entry(
    txn: &mut TxnContext,
    tier: &Tier,
    reader: &mut Reader,
    (database, cold): (Database, ColdEntry),
    base: &Base,
) -> Result<bool> {
    let (id, key, extent) = (txn.keyspace.shard_of(base.key.hash), base.key, base.extent);
    let body = reader.body(extent).map_err(|error| read_failure(txn.keyspace, &error, extent.position))?;
    tier.log.admit(extent.len(), WriteClass::Reclaim).map_err(|_| NO_ROOM)?;
    let copy = |txn: &mut TxnContext| {
        let (is_free, index) = (!txn.locks.keys().is_locked_by_other(key.hash), txn.store_mut(id).cold_mut(database));
        is_free && index.candidates(key.hash).contains(&cold) && {
            let head = Head { database, key: key.bytes, supersedes: Some(extent.position), ..base.head };
            let copy = tier.log.record(true).append(&head, body);
            index.replace(cold, cold.with_log_ref(LogRef::new(copy.position, copy.len() as u64, false, false)))
        }
    };
    Ok(txn.with_shard(id, copy) == Some(true))
}

fn wants_eviction(txn: &mut TxnContext, tier: &Tier) -> bool {
    if !Capacity::new(txn.keyspace, tier).calls_for_eviction() {
        return false;
    }
    let can_evict =
        txn.may_reclaim() && (txn.keyspace.policy().evicts_any_key() || txn.total_size().deadlines.count() > 0);
    tier.can_evict.store(can_evict, Relaxed);
    can_evict
}
