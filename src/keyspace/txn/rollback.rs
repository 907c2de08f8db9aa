//! Rolling a transaction or a script back, by applying its undo records from the newest to the oldest.
//!
//! Its change set has not been handed on, so neither the log nor any client has to be told. Only the stores change.

use super::context::TxnContext;
use super::state::UndoMode;
use super::undo_record::{ItemState, UndoRecord};
use crate::keyspace::changes::Effect;
use crate::keyspace::locks::ShardId;
use crate::memory::{Address, Content, Database, ItemRef, Key, Store};

/// A rollback frees items and writes others, so it compacts a store of which more than one part in this many is gaps.
const GAPS_TOLERATED: usize = 16;

/// Where a key's item is, unless it has been evicted.
type Target = Option<(ShardId, Address)>;

#[cold]
pub fn roll_back(txn: &mut TxnContext) {
    txn.locks.relock_if_suspended(&mut txn.state);
    loop {
        let mut log = txn.undo.replace_log(None).expect("no edit is under way");
        let edit =
            log.pop(|code, fields| restore(txn, UndoRecord::decode(code, fields).expect("the record is our own")));
        txn.undo.replace_log(Some(log));
        match edit {
            Some(Some((target, steps))) => revert_steps(txn, target, steps),
            Some(None) => {}
            None => break,
        }
    }
    drop_unsound(txn);
    if txn.changes.effects().iter().any(|effect| matches!(effect, Effect::Flush(_))) {
        // A snapshot may have taken the flushed keys for absent.
        txn.keyspace.fail_snapshots(|_| true, "a flush was rolled back");
    }
    txn.changes.clear();
    txn.changes.tracked.clear();
    txn.outbox.roll_back();
    txn.locks.mark_modified();
    (txn.state.undo, txn.state.command.has_changed) = (UndoMode::Off, false);
    if txn.undo.clear() {
        // The memory that has just been freed was part of what the request needed, so the server still counts as full.
        txn.locks.report_usage();
        txn.budget().note_shortage();
    }
}

/// Makes the collections cold whose edits could not be reversed. The log has them as they were before the request.
fn drop_unsound(txn: &mut TxnContext) {
    for hash in std::mem::take(&mut txn.undo.unsound) {
        let store = txn.locks.shards_mut().store_of(hash);
        for ItemRef { address, .. } in store.items_with_hash(hash) {
            // Another key with the same hash may go too, which does no harm as long as the log has all of it.
            if store.object(address).is_some() && !store.item(address).log_ref().is_dirty() {
                store.make_cold(hash, address, txn.state.now);
            }
        }
    }
}

/// Takes `steps` entries off the undo log, and applies them to a large collection.
pub fn revert_steps(txn: &mut TxnContext, target: Target, steps: usize) {
    let mut object = target.and_then(|(id, address)| txn.store_mut(id).segments.swap_object(address, None));
    for _ in 0..steps {
        txn.undo.log().pop(|operation, fields| {
            let reverted = object.as_mut().map_or(Ok(()), |object| object.revert(operation, fields));
            debug_assert!(reverted.is_ok());
        });
    }
    if let Some((id, address)) = target {
        txn.store_mut(id).segments.swap_object(address, object);
        txn.store_mut(id).retrack_fields(address);
    }
}

/// Applies one record. For an `Edit`, it returns the arguments for `revert_steps`. A key that was evicted after its
/// record was made stays absent, unless the record holds all of it.
fn restore(txn: &mut TxnContext, record: UndoRecord) -> Option<(Target, usize)> {
    let (keyspace, now) = (txn.keyspace, txn.state.now);
    match record {
        UndoRecord::Absent { database, key, cold } => {
            let store = store_without(txn, database, keyspace.key(key));
            cold.inspect(|&cold| store.cold_mut(database).insert(cold));
        }
        UndoRecord::Whole { key, state, value } => restore_item(txn, keyspace.key(key), state, Content::Bytes(value)),
        UndoRecord::Detached { database } => {
            let detached = txn.undo.pop_detached();
            let key = keyspace.key(detached.item().key());
            let hash = key.hash;
            store_without(txn, database, key).attach(hash, detached, now);
        }
        UndoRecord::Part { key, state, len, offset, bytes } => {
            let key = keyspace.key(key);
            let (id, address) = find(txn, state.database, key)?;
            let store = txn.store_mut(id);
            let content = store.object(address).map_or(Content::Patch { len, offset, bytes }, |_| Content::Unchanged);
            let address =
                store.write((state.database, key), Some(address), (state.kind, content), state.attributes, now);
            store.set_log_ref(address, state.log_ref);
        }
        UndoRecord::Edit { key, state, steps } => {
            let target = find(txn, state.database, keyspace.key(key));
            // An edit that changed nothing has left the item free to be logged since, which must not be forgotten.
            let pending = target.filter(|&(id, address)| txn.store(id).item(address).log_ref().is_pending());
            pending.inspect(|&(id, address)| txn.store_mut(id).set_log_ref(address, state.log_ref));
            // Blocks may have been evicted since the steps were saved.
            let is_sound = steps.is_some() && !target.is_some_and(|(id, address)| txn.store(id).is_partial(address));
            if !is_sound && !txn.undo.unsound.contains(&keyspace.key(key).hash) {
                txn.undo.unsound.push(keyspace.key(key).hash);
            }
            let is_sound = is_sound && !txn.undo.unsound.contains(&keyspace.key(key).hash);
            return Some((target.filter(|_| is_sound), steps.unwrap_or(0)));
        }
        UndoRecord::Move { key, state, target: (database, target) } => {
            let (id, address) = find(txn, database, keyspace.key(target))?;
            let object = txn.store_mut(id).segments.swap_object(address, None)?;
            store_without(txn, database, keyspace.key(target));
            if txn.undo.unsound.contains(&keyspace.key(target).hash) {
                txn.undo.unsound.push(keyspace.key(key).hash);
            }
            restore_item(txn, keyspace.key(key), state, Content::Object(object));
        }
        UndoRecord::Swap(first, second) => {
            keyspace.shard_ids().for_each(|id| txn.locks.shards_mut().shard_mut(id).swap_databases(first, second))
        }
        UndoRecord::ColdIndex { database, shard } => {
            *txn.store_mut(shard).cold_mut(database) = txn.undo.pop_cold_index()
        }
    }
    None
}

fn restore_item(txn: &mut TxnContext, key: Key, state: ItemState, content: Content) {
    let now = txn.state.now;
    let store = store_without(txn, state.database, key);
    let address = store.write((state.database, key), None, (state.kind, content), state.attributes, now);
    store.set_log_ref(address, state.log_ref);
    if store.segments.has_gaps_over(GAPS_TOLERATED) {
        store.compact(GAPS_TOLERATED, now);
    }
}

fn find(txn: &TxnContext, database: Database, key: Key) -> Target {
    let id = txn.keyspace.shard_of(key.hash);
    txn.store(id).find(database, key).map(|(address, _)| (id, address))
}

/// Removes a key from memory if it is there, and returns its store.
fn store_without<'t>(txn: &'t mut TxnContext, database: Database, key: Key) -> &'t mut Store {
    let (found, store) = (find(txn, database, key), txn.locks.shards_mut().store_of(key.hash));
    found.inspect(|&(_, address)| store.remove(key.hash, address));
    store
}
