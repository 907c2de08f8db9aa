//! What only the session and admin commands do: flushing, counting, publishing, watching, tracking and reconfiguring.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use super::guard::Transaction;
use crate::clients::{Client, Topic};
use crate::config::Settings;
use crate::error::{Error, Purpose, Result};
use crate::keyspace::compaction::recount_large_values;
use crate::keyspace::notify::{WaitGuard, WaitKind};
use crate::keyspace::ops::admit;
use crate::keyspace::ops::databases;
use crate::keyspace::reclaim::{can_evict_enough, evict_excess_items, make_room};
use crate::keyspace::txn::UNRESERVED;
use crate::keyspace::txn::{Access, DatabaseSize, TxnContext, commit, yielding};
use crate::memory::Database;
use crate::time::{Deadline, Time};
use crate::values::{Hash, Live};

impl Transaction<'_> {
    /// Empties one database, or all of them.
    pub fn flush(&mut self, only: Option<Database>) -> Result<()> {
        databases::flush(&mut self.db.txn, only)
    }

    /// Has database 0 emptied at `time`, in place of any flush that was scheduled before. `None` only cancels that.
    pub fn schedule_flush(&mut self, time: Option<Time>) -> Result<()> {
        admit::check_role(&self.db.txn)?;
        self.db.txn.keyspace.flush_at.store(time.unwrap_or(Time::NEVER).0, Relaxed);
        Ok(())
    }

    pub fn swap_databases(&mut self, first: Database, second: Database) -> Result<()> {
        databases::swap(&mut self.db.txn, first, second)
    }

    /// The counts are exact only if all shards are locked. Expired keys count until they are removed.
    pub fn database_size(&mut self, database: Database) -> DatabaseSize {
        self.db.txn.database_size(database)
    }

    /// As `database_size`, for each database that has keys.
    pub fn database_sizes(&mut self) -> BTreeMap<Database, DatabaseSize> {
        self.db.txn.database_sizes()
    }

    /// As `database_sizes`, for the first of them: one for each 128 kB of `maxmemory`.
    pub fn listed_database_sizes(&mut self) -> BTreeMap<Database, DatabaseSize> {
        self.db.txn.listed_database_sizes()
    }

    /// As `database_size`, for all databases together.
    pub fn total_size(&mut self) -> DatabaseSize {
        self.db.txn.total_size()
    }

    pub fn total_keys(&mut self) -> usize {
        self.total_size().keys
    }

    /// Sends a message when the request ends, and returns how many subscribers will get it. On an error, none will.
    pub fn publish(&mut self, topic: Topic, channel: &[u8], payload: &[u8]) -> Result<usize> {
        commit::queue_events(&mut self.db.txn);
        let txn = &mut self.db.txn;
        if txn.keyspace.is_recording() {
            let buffer = txn.changes.commands.bytes().len() + channel.len() + payload.len();
            if buffer > UNRESERVED {
                txn.memory.reserve(buffer, Purpose::Serving, &mut txn.state)?;
            }
        }
        let recipients = txn.outbox.publish(topic, channel, payload, txn.keyspace.event_classes())?;
        let name: &[u8] = if topic == Topic::Shard { b"SPUBLISH" } else { b"PUBLISH" };
        txn.replica_commands().into_iter().for_each(|commands| commands.push_global(&[name, channel, payload]));
        Ok(recipients)
    }

    /// As `publish`, for a message that cannot wait for memory. Subscribers who would miss it are disconnected.
    pub fn publish_or_disconnect(&mut self, topic: Topic, channel: &[u8], payload: &[u8]) {
        commit::queue_events(&mut self.db.txn);
        self.db.txn.outbox.publish_or_disconnect(topic, channel, payload, self.db.txn.keyspace.event_classes());
    }

    /// Watches a key, which is locked, and tells when it or one of its fields expires.
    pub fn watch(&mut self, guard: &mut WaitGuard, key: &[u8]) -> Result<Deadline> {
        // `WATCH` counts as neither a hit nor a miss.
        self.db.txn.state.command.access = Access::Write;
        let found = self.metadata(key)?;
        let of_fields = match found {
            Some(found) if found.has_field_deadlines => self.read_live::<Hash>(key)?.and_then(Live::next_deadline),
            _ => None,
        };
        self.add_waiter(guard, key, WaitKind::Watch { existed: found.is_some() })?;
        Ok(found.and_then(|found| found.deadline).into_iter().chain(of_fields).min().unwrap_or(Deadline::NEVER))
    }

    /// Counts the keys of a command that has just run, as a sample that stands for `weight` calls.
    pub fn count_key_uses(&self, weight: u64) {
        /// Of a command with more keys, only the last so many count, which bounds the cost of a sample.
        const MAX_KEYS: usize = 16;
        let txn = &self.db.txn;
        for &hash in txn.locks.keys_of_command().iter().rev().take(MAX_KEYS) {
            txn.counters.add_key_use(hash.in_database(txn.state.database), weight, txn.state.now);
        }
    }

    /// Lets the keys that were read so far leave memory again, unless a transaction depends on them.
    pub fn unpin_keys(&mut self) {
        if !self.is_nested() {
            self.db.txn.locks.unpin_all();
        }
    }

    /// Runs `work` on a thread of its own. Meanwhile the request keeps its keys locked, and the worker of `client` serves
    /// its other connections. On an error, `work` has not begun.
    pub fn run_on_thread<T: Send>(&mut self, client: &Client, work: impl FnOnce() -> T + Send) -> Result<T> {
        yielding::run_on_thread(&mut self.db.txn, client, work)
    }

    /// Says which client makes the changes that follow. Set it back to `None` before the request ends.
    pub fn set_author(&mut self, client: Option<u64>) {
        commit::send_invalidations(&mut self.db.txn);
        self.db.txn.state.author = client;
    }

    /// Has the client `reader` told of the next change to each of `keys`, which it has just read and still has locked.
    pub fn track(&mut self, reader: u64, keys: &mut dyn Iterator<Item = &[u8]>) {
        let txn = &mut self.db.txn;
        // The read has seen the request's earlier changes, so those must not use up its entry.
        commit::send_invalidations(txn);
        keys.for_each(|key| txn.keyspace.tracking().add_reader(txn.key(key), reader));
    }

    /// Ends the wait of a blocked command that was served, and wakes the next waiter for each key that still exists.
    pub fn stop_waiting(&mut self, mut guard: WaitGuard) {
        let txn = &mut self.db.txn;
        if !txn.state.can_undo() {
            // This client is still first in line, so its own changes do not wake the next one for nothing.
            commit::send_invalidations(txn);
            commit::commit(txn);
        }
        guard.leave(|database, hash| txn.store(txn.keyspace.shard_of(hash)).contains_hash(database, hash));
    }

    /// Applies new settings, and evicts down to their limits. If the data cannot be made to fit, the `old` ones stay.
    pub fn reconfigure(&mut self, old: &Settings, new: &Settings) -> Result<()> {
        let (keyspace, txn, is_lowered) = (self.db.txn.keyspace, &mut self.db.txn, new.maxmemory.0 < old.maxmemory.0);
        let apply = |txn: &mut TxnContext, settings| {
            keyspace.configure(settings);
            for id in keyspace.shard_ids() {
                txn.with_shard(id, |txn| keyspace.configure_store(txn.store_mut(id)));
            }
        };
        // More of the program may have become resident since it was last measured.
        keyspace.budget().refresh();
        if is_lowered {
            recount_large_values(txn);
            keyspace.configure(new);
            let unloadable = keyspace.capacity().and_then(|capacity| capacity.unloadable_value());
            keyspace.configure(old);
            unloadable.map_or(Ok(()), |why| Err(Error::Disk(why.into())))?;
        }
        apply(txn, new);
        let is_in_reach = !is_lowered || can_evict_enough(txn);
        let fitted = if is_in_reach { make_room(txn, 0, Purpose::Serving) } else { Err(Error::OutOfMemory) };
        fitted.inspect_err(|_| apply(txn, old))?;
        evict_excess_items(txn);
        keyspace.budget().refresh();
        Ok(())
    }
}
