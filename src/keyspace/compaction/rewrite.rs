//! Giving a large value a new chain in the log while other keys are served. `disk/staging.rs` says why that is safe.

use crate::disk::{Action, CopyError, Head, Log, Record, StagedChain};
use crate::error::Result;
use crate::keyspace::cold::{self, ColdHeader, Depth};
use crate::keyspace::locks::{Resource, Scope};
use crate::keyspace::tier::{NO_ROOM, Tier, adopt, amend};
use crate::keyspace::txn::TxnContext;
use crate::memory::{ColdEntry, Database, ItemRef, Key, KeyHash, LogRef, Store};

/// Copies the entries of a cold key as they are. The caller holds its shard and no other, and holds it again afterwards.
pub fn copy_chain(txn: &mut TxnContext, tier: &Tier, (database, key): (Database, Key), cold: ColdEntry) -> Result<()> {
    let ColdHeader { head, extent, .. } = newest_entry(txn, cold)?;
    let head = Head { database, key: key.bytes, ..head };
    let staged =
        with_key_locked(txn, key.hash, || tier.log.stage_copy(&head, extent)).map_err(|error| match error {
            CopyError::Read(error, position) => cold::read_failure(txn.keyspace, &error, position),
            CopyError::Write => NO_ROOM,
        })?;
    let store = txn.locks.shards_mut().store_of(key.hash);
    // A reader thread may have loaded the key meanwhile, but nothing can have changed it.
    if let Some((address, _)) = store.find(database, key) {
        switch_hot(tier, store, ItemRef { address, hash: key.hash, database }, staged);
        return Ok(());
    }
    let mut record = record_replacing(&tier.log, database, key.bytes, cold.log_ref());
    // All that was copied now counts as live. Otherwise garbage that copying cannot drop would keep compaction going.
    let chain = staged.chain.appended(0);
    let copy = record.append(&Head { action: Action::Amend, supersedes: staged.last, chain, ..head }, &[]);
    record.commit();
    tier.log.files.resize_chain(chain.base, 0, chain.bytes + copy.len() as u64);
    let log_ref = LogRef::new(copy.position, chain.appended(copy.len()).weight(), true, false);
    store.cold_mut(database).replace(cold, cold.with_log_ref(log_ref));
    if let Some(value) = tier.large_values.forget_cold(extent.position) {
        tier.large_values.note_cold(copy.position, key.hash, value);
    }
    Ok(())
}

pub fn newest_entry(txn: &mut TxnContext, cold: ColdEntry) -> Result<ColdHeader> {
    let keyspace = txn.keyspace;
    cold::with_reader(txn, |_, reader| cold::read_header(keyspace, reader, cold, Depth::Header).map(|(found, _)| found))
        .map_err(|error| cold::read_failure(keyspace, &error, cold::position_of(keyspace, cold)))
}

/// Trades the one shard that is held for a lock on one of its keys, which must be free, for as long as `act` runs.
fn with_key_locked<T>(txn: &mut TxnContext, hash: KeyHash, act: impl FnOnce() -> T) -> T {
    let (keyspace, mut scope) = (txn.keyspace, Scope::default());
    scope.add(Resource::Key(hash));
    let ticket = keyspace.key_locks.with(|locks| locks.hold(scope));
    txn.locks.shards_mut().release_last();
    let result = act();
    txn.locks.lock_shard(keyspace.shard_of(hash), &mut txn.state).expect("a background thread waits forever");
    keyspace.key_locks.with(|locks| locks.release(ticket));
    result
}

/// Appends the record that makes a staged chain the item's own.
fn switch_hot(tier: &Tier, store: &mut Store, item @ ItemRef { address, database, .. }: ItemRef, staged: StagedChain) {
    let mut record = record_replacing(&tier.log, database, store.item(address).key(), store.item(address).log_ref());
    adopt(&tier.log.files, store, address, staged);
    amend(tier, &mut record, store, item, &[]);
    record.commit();
}

/// Starts a record with the removal of the key's `last` entry.
fn record_replacing<'a>(log: &'a Log, database: Database, key: &[u8], last: LogRef) -> Record<'a> {
    let mut record = log.record(false);
    let supersedes = last.position(record.end());
    record.append(&Head { database, key, supersedes, ..Head::of(Action::Remove) }, &[]);
    record
}
