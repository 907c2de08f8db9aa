//! Ending a request whose changes were saved: they are either confirmed, or taken back newest first.
//!
//! Nothing of them has reached the log or another client yet, so taking them back is done in the stores alone.

use super::db::Db;
use super::undo_record::{ItemState, Record};
use super::{Database, ShardId};
use crate::memory::{Address, Content, Key, Store};

/// A store that is more than one part in this many gaps is compacted, as rolling back frees items and writes others.
const GAPS_TOLERATED: usize = 16;

/// The item of a large collection, unless it was evicted.
type Target = Option<(ShardId, Address)>;

impl Db<'_> {
    /// Part of ending a request, before its changes are logged.
    #[inline(never)]
    pub(super) fn end_undo(&mut self) {
        if self.is_aborted() {
            self.roll_back();
        } else if self.is_suspended() {
            self.retake_shards();
        }
        while let Some(change) = self.undo.changes.pop_first() {
            self.tell_observers(change);
        }
        self.undo.clear();
    }

    #[cold]
    pub(super) fn roll_back(&mut self) {
        if self.is_suspended() {
            self.retake_shards();
        }
        while let Some(edit) = self.with_undo_log(|db, log| {
            log.pop(|operation, fields| db.restore(Record::decode(operation, fields).expect("the record is our own")))
        }) {
            if let Some((target, steps)) = edit {
                self.revert_steps(target, steps);
            }
        }
        self.pending.discard();
        self.outbox.retain(|mail| mail.survives_rollback);
        self.undo.changes.clear();
        let has_run_short = self.undo.has_run_short;
        self.undo.clear();
        (self.step.changed, self.unsettled) = (false, true);
        if has_run_short {
            // The memory that has just been freed was part of what the request needed.
            self.settle_held();
            self.keyspace.budget.note_shortage();
        }
    }

    /// Takes `steps` entries off the log, and applies them to a large collection.
    pub(super) fn revert_steps(&mut self, target: Target, steps: usize) {
        let mut object = target.and_then(|(id, address)| self.store_mut(id).swap_object(address, None));
        for _ in 0..steps {
            self.undo.log().pop(|operation, fields| {
                let reverted = object.as_mut().map_or(Ok(()), |object| object.revert(operation, fields));
                debug_assert!(reverted.is_ok());
            });
        }
        target.map(|(id, address)| self.store_mut(id).swap_object(address, object));
    }

    /// For an edit, returns what its steps apply to and how many they are. A key that was evicted since its record was
    /// made stays absent, unless the record has all of it.
    fn restore(&mut self, record: Record) -> Option<(Target, usize)> {
        let (keyspace, now) = (self.keyspace, self.now);
        match record {
            Record::Absent { database, key, cold } => {
                let store = self.store_without(database, keyspace.key(key));
                cold.inspect(|&cold| store.cold_mut(database).insert(cold));
            }
            Record::Whole { key, state, value } => self.restore_item(keyspace.key(key), state, Content::Bytes(value)),
            Record::Detached { database } => {
                let detached = self.undo.pop_detached();
                let key = keyspace.key(detached.item().key());
                let hash = key.hash;
                self.store_without(database, key).attach(hash, detached, now);
            }
            Record::Part { key, state, len, offset, bytes } => {
                let key = keyspace.key(key);
                let (id, address) = self.address_of(state.database, key)?;
                let store = self.store_mut(id);
                let content = match store.object(address) {
                    Some(_) => Content::Unchanged,
                    None => Content::Patch { len, offset, bytes },
                };
                let name = (state.database, key);
                let address = store.write(name, Some(address), (state.kind, content), state.attributes, now);
                store.set_log_ref(address, state.logged);
            }
            Record::Edit { key, state, steps } => {
                let target = self.address_of(state.database, keyspace.key(key));
                target.inspect(|&(id, address)| self.store_mut(id).set_log_ref(address, state.logged));
                return Some((target, steps));
            }
            Record::Move { key, state, target: (database, target) } => {
                let (id, address) = self.address_of(database, keyspace.key(target))?;
                let object = self.store_mut(id).swap_object(address, None)?;
                self.store_without(database, keyspace.key(target));
                self.restore_item(keyspace.key(key), state, Content::Object(object));
            }
            Record::Swap(first, second) => {
                keyspace.shard_ids().for_each(|id| self.store_mut(id).swap_databases(first, second));
            }
            Record::ColdIndex { database, shard } => {
                *self.store_mut(shard).cold_mut(database) = self.undo.pop_cold_index();
            }
        }
        None
    }

    fn restore_item(&mut self, key: Key, state: ItemState, content: Content) {
        let now = self.now;
        let store = self.store_without(state.database, key);
        let address = store.write((state.database, key), None, (state.kind, content), state.attributes, now);
        store.set_log_ref(address, state.logged);
        if store.has_gaps_over(GAPS_TOLERATED) {
            store.compact(GAPS_TOLERATED, now);
        }
    }

    fn address_of(&self, database: Database, key: Key) -> Target {
        let id = self.keyspace.shard_of(key.hash);
        self.store(id).find(database, key).map(|(address, _)| (id, address))
    }

    /// The key's store, with the key removed from memory.
    fn store_without(&mut self, database: Database, key: Key) -> &mut Store {
        if let Some((id, address)) = self.address_of(database, key) {
            self.store_mut(id).remove(key.hash, address);
        }
        self.store_mut(self.keyspace.shard_of(key.hash))
    }
}
