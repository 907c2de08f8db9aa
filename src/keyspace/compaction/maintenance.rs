//! The compactor's smaller jobs: writing dirty items, expiring cold keys, and recounting the largest values.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::collections::expire_fields_of;
use crate::disk::{Position, WriteClass};
use crate::error::{Error, Obstacle, Result};
use crate::keyspace::capacity::Capacity;
use crate::keyspace::changes::Event;
use crate::keyspace::cold::{self, Depth};
use crate::keyspace::locks::{Resource, ShardId};
use crate::keyspace::reclaim::{rewrite, spill};
use crate::keyspace::tier::{LARGE, Tier, string_size};
use crate::keyspace::txn::{TxnContext, commit};
use crate::memory::{ColdEntry, Database, ItemRef, Key, Store};

/// How often the compactor asks again for a key that is locked.
const POLL: Duration = Duration::from_millis(1);

/// The time between recounts, for each thousand large values.
const RECOUNT_INTERVAL: Duration = Duration::from_secs(1);

/// Runs `act` until no other request's lock is in its way, or the server is stopping.
pub fn when_unlocked<'k, T>(
    txn: &mut TxnContext<'k>,
    is_stopping: &dyn Fn() -> bool,
    mut act: impl FnMut(&mut TxnContext<'k>) -> Result<T>,
) -> Result<T> {
    loop {
        txn.keyspace.let_workers_in();
        match act(txn) {
            Err(Error::Retry(Obstacle::Lock)) if !is_stopping() => {
                commit::end(txn);
                std::thread::sleep(POLL);
            }
            result => {
                txn.locks.keys_mut().replace_waiter(None);
                return result;
            }
        }
    }
}

/// Writes every item that has changed since it was last written. Only `lazy` durability leaves such items.
pub fn write_dirty(txn: &mut TxnContext) -> Result<()> {
    let Some(tier) = txn.tier().filter(|tier| tier.is_lazy()) else { return Ok(()) };
    for id in txn.keyspace.shard_ids() {
        for segment in 0.. {
            let write_segment = |txn: &mut TxnContext| {
                let mut dirty = txn.store(id).items_in(segment, |item| item.log_ref().is_dirty())?;
                dirty.retain(|item| !txn.locks.keys().is_locked_by_other(item.hash));
                Some(dirty.into_iter().try_for_each(|item| rewrite(txn, tier, item, WriteClass::Reclaim)))
            };
            let Some(result) = txn.with_shard(id, write_segment).flatten() else { break };
            result?;
        }
    }
    Ok(())
}

/// Starts a new file at a moment when the log holds every change, and returns where the old one ends.
pub fn roll_log(txn: &mut TxnContext, tier: &Tier) -> Result<Position> {
    // Most dirty items are written before the lock holds the clients up.
    write_dirty(txn)?;
    when_unlocked(txn, &|| false, |txn| txn.locks.lock_all(&mut txn.state))?;
    write_dirty(txn)?;
    Ok(tier.log.roll()?)
}

/// Removes some of the cold keys and fields that have expired, and tells whether it found any.
pub fn expire_cold_keys(txn: &mut TxnContext) -> bool {
    let (keyspace, mut has_found) = (txn.keyspace, false);
    for id in keyspace.shard_ids() {
        let due = |txn: &mut TxnContext| {
            let (now, store) = (Some(txn.state.now).filter(|_| txn.may_reclaim())?, txn.store_mut(id));
            let databases = Vec::from_iter(store.logged_databases());
            databases.into_iter().find_map(|database| Some((database, store.cold_mut(database).expired(now)?)))
        };
        let Some((database, mut expired)) = txn.with_shard(id, due).flatten() else { continue };
        has_found = true;
        expired.sort_unstable_by_key(|&cold| cold::position_of(keyspace, cold));
        // The index has only digests. The key itself is read so that its removal can be logged and published.
        cold::with_reader(txn, |txn, reader| {
            for cold in expired {
                let Ok((found, key)) = cold::read_header(keyspace, reader, cold, Depth::Header) else { continue };
                let key = keyspace.key(key);
                if found.head.field_deadlines.is_some() && !found.head.has_expired(txn.state.now) {
                    expire_cold_fields(txn, (database, key), cold);
                    continue;
                }
                txn.with_shard(id, |txn| {
                    if found.head.has_expired(txn.state.now) && txn.may_reclaim() && !txn.is_in_use(key.hash) {
                        cold::reclaim(txn, (database, key), found, Event::EXPIRED);
                    }
                });
            }
        });
    }
    has_found
}

/// Loads a hash, removes its expired fields, and makes it cold again unless a client has read it meanwhile.
fn expire_cold_fields(txn: &mut TxnContext, (database, key): (Database, Key), cold: ColdEntry) {
    let (id, tier) = (txn.keyspace.shard_of(key.hash), txn.tier().expect("only a data directory makes keys cold"));
    let is_cold = |txn: &mut TxnContext| txn.store(id).cold(database).candidates(key.hash).contains(&cold);
    if txn.with_shard(id, is_cold) != Some(true) || cold::load_unlocked(txn, id, database, cold).is_err() {
        return;
    }
    expire_fields_of(txn, key.hash, usize::MAX);
    txn.with_shard(id, |txn| {
        let (address, _) = txn.store(id).find(database, key).filter(|(_, item)| !item.access().fetched)?;
        (!txn.is_in_use(key.hash)).then(|| spill(txn, tier, ItemRef { address, hash: key.hash, database }))
    });
}

pub fn recount_after_recovery(txn: &mut TxnContext, tier: &Tier) {
    recount_large_values(txn);
    if tier.large_values.has_unloadable.load(Relaxed) {
        tier.large_values.inherited_keys.store(tier.keys() / 8 * 9 + 4096, Relaxed);
    }
}

/// A recount visits every large value, so it is done ahead of time only if keys are about to be refused.
pub fn recount_if_due(txn: &mut TxnContext, tier: &Tier) {
    let interval = RECOUNT_INTERVAL * (1 + tier.large_values.cold_count() as u32 / 1000);
    let is_urgent = Capacity::new(txn.keyspace, tier).is_index_nearly_full() && interval == RECOUNT_INTERVAL;
    let mut recounted_at = tier.large_values.recounted_at.lock();
    if txn.state.instant.since(*recounted_at) >= interval || is_urgent {
        *recounted_at = txn.state.instant;
        recount_large_values(txn);
    }
}

/// Finds out which string is the longest now.
pub fn recount_large_values(txn: &mut TxnContext) {
    let Some(tier) = txn.tier().filter(|tier| tier.large_values.any()) else { return };
    let (values, keyspace, mut found) = (&tier.large_values, txn.keyspace, 0);
    values.begin_recount();
    let mut count = |size: usize| found = size.max(found);
    // The recount is abandoned if any request is suspended, because that may have a value outside its shard.
    let mut read = |id: ShardId, act: &mut dyn FnMut(&Store)| {
        let read =
            |txn: &mut TxnContext| (!keyspace.key_locks.is_held(Resource::AllKeys, None)).then(|| act(txn.store(id)));
        txn.with_shard(id, read).flatten().is_some()
    };
    let is_complete = keyspace.shard_ids().all(|id| {
        read(id, &mut |store| {
            store.segments.heavier_than(LARGE / 2).for_each(|address| count(string_size(store, address)))
        })
    }) && values.cold_values().all(|(last, hash, value)| {
        read(keyspace.shard_of(hash), &mut |store| match store.has_cold_at(hash, last) {
            true => count(value),
            false => drop(values.forget_cold(last)),
        })
    });
    if is_complete {
        values.finish_recount(found);
        values.has_unloadable.store(Capacity::new(keyspace, tier).unloadable_value().is_some(), Relaxed);
    }
}
