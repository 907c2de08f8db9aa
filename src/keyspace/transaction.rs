//! One request in the keyspace: locking its keys, running nested commands, and ending it.
//!
//! Every request is a transaction in this sense, not only `MULTI`. If its handler meets an [`Obstacle`], the transaction
//! ends without a change, the obstacle is removed or waited out, and the request runs again.

use std::ops::{Deref, DerefMut};
use std::sync::atomic::Ordering::Relaxed;

use super::cold::{self, Depth};
use super::compaction::recount_large_values;
use super::locks::{Resource, WriteKind};
use super::notify::{WaitGuard, WaitKind};
use super::ops::read::look_up_without_value;
use super::ops::{Db, admit, databases};
use super::reclaim::{can_evict_enough, evict_excess_items, make_room, make_room_for_items};
use super::txn::{Access, CommandState, DatabaseSize, ITEM_OVERHEAD, KeyHint, PreloadedKey, TxnContext};
use super::txn::{UNRESERVED, UndoMode, Wait, commit, yielding};
use crate::clients::Topic;
use crate::config::Settings;
use crate::disk::WriteClass;
use crate::error::{Error, Obstacle, Purpose, Result};
use crate::memory::Database;
use crate::stats::Counter;
use crate::time::{Deadline, Time};

/// Another worker may take the room that was made for a request. After this many tries the request fails.
const MAX_ATTEMPTS: u32 = 24;

/// A [`Db`], and the control over the request that the dispatcher has and a data type's handler has not.
pub struct Transaction<'k> {
    pub(super) db: Db<'k>,
}

/// A transaction that is running. Dropping this commits it, or rolls it back if it was aborted, and releases its locks.
pub struct TransactionGuard<'e, 'k>(pub(super) &'e mut Transaction<'k>);

/// What is put aside of the enclosing command while a nested one runs.
#[must_use]
pub struct Enclosing {
    command: CommandState,
    database: Database,
    reservations: usize,
}

impl Drop for TransactionGuard<'_, '_> {
    #[inline(always)]
    fn drop(&mut self) {
        finish(&mut self.0.db.txn);
    }
}

#[inline(never)]
fn finish(txn: &mut TxnContext) {
    txn.counters.add(Counter::Hits, txn.state.command.hits);
    txn.counters.add(Counter::Misses, txn.state.command.misses);
    let may_have_added = txn.cold.take_has_loaded() || txn.state.command.has_changed;
    commit::end(txn);
    if may_have_added && txn.keyspace.max_items().is_some() {
        evict_excess_items(txn);
        txn.outbox.deliver();
    }
    forget_keys(txn);
}

#[inline(always)]
fn forget_keys(txn: &mut TxnContext) {
    txn.locks.unpin_all();
    txn.hint.forget();
    txn.state.database = Database::default();
}

impl TransactionGuard<'_, '_> {
    /// Ends a transaction that failed on its `attempt`, which counts from 0. `Ok` means that it should run again now.
    #[cold]
    pub fn end_with(self, error: Error, attempt: u32) -> Result<()> {
        let txn = &mut self.0.db.txn;
        // The request took the time to fill the clients' share, but leaves no long reply that would end its turn.
        txn.state.has_overrun |= matches!(error, Error::ReplyTooLarge | Error::Retry(Obstacle::ClientsShare));
        let Error::Retry(obstacle) = error else { return Err(error) };
        txn.state.abort();
        if txn.state.command.has_changed && !txn.state.can_undo() {
            return Err(obstacle_after_change(obstacle));
        }
        // The next attempt will need its undo log again before it gets as far as this one did.
        let working = working_memory(txn, 0) + if txn.state.can_undo() { txn.undo.footprint() } else { 0 };
        // This attempt's hits and misses are not counted, and its keys stay pinned while room is made.
        commit::end(txn);
        let outcome = remove_obstacle(txn, obstacle, working, attempt);
        txn.outbox.deliver();
        forget_keys(txn);
        txn.state.read_clock();
        std::mem::forget(self);
        outcome
    }
}

/// A handler has broken the rule that it meets every obstacle before its first change. It cannot run again, so in a release
/// build its changes stand and its client gets an error.
#[cold]
fn obstacle_after_change(obstacle: Obstacle) -> Error {
    debug_assert!(false, "a command met the obstacle {obstacle:?} after it had changed a key");
    Error::ReplyTooLarge
}

/// What a request reserves counts twice while it runs: as a reservation, and as allocated memory.
fn working_memory(txn: &TxnContext, mark: usize) -> usize {
    2 * txn.memory.bytes_since(mark)
}

/// Makes the room that a request lacked. Other obstacles are returned, for the caller to wait on.
fn remove_obstacle(txn: &mut TxnContext, obstacle: Obstacle, working: usize, attempt: u32) -> Result<()> {
    match obstacle {
        Obstacle::Memory { bytes, purpose } if attempt < MAX_ATTEMPTS => {
            let extra = if attempt == 0 {
                0
            } else {
                (4096 << attempt.min(18)).min(txn.keyspace.budget().limits().max_value())
            };
            let timed_out_at = txn.locks.timed_out_at();
            make_room(txn, bytes + working + extra, purpose).or_else(|error| match txn.locks.timed_out_at() {
                // There may be something to evict in a shard that could not be locked.
                later if later != timed_out_at => Err(Obstacle::Lock.into()),
                _ => wait_if_reserved(txn, bytes + working, purpose, error),
            })
        }
        Obstacle::ItemLimit(count) if attempt < MAX_ATTEMPTS => make_room_for_items(txn, count),
        Obstacle::Memory { .. } | Obstacle::ItemLimit(_) => Err(Error::OutOfMemory),
        _ => Err(obstacle.into()),
    }
}

/// A request that found no room waits instead of failing, if another request has the memory only for the moment.
fn wait_if_reserved(txn: &TxnContext, bytes: usize, purpose: Purpose, error: Error) -> Result<()> {
    let (keyspace, budget) = (txn.keyspace, txn.keyspace.budget());
    if txn.state.is_nested() || !keyspace.can_evict_all() {
        Err(error)
    } else if keyspace.key_locks.is_held(Resource::AllKeys, None) && bytes <= budget.limits().clients_share() {
        Err(Obstacle::Lock.into())
    } else if bytes > UNRESERVED {
        Err(error)
    } else if budget.has_reservations() {
        Err(Obstacle::ClientsShare.into())
    } else {
        budget.has_room(purpose).then_some(()).ok_or(error)
    }
}

/// Locking. Only a script locks further keys after it has read one.
impl Transaction<'_> {
    /// Saves hashing and finding `keys[at]` again. Its bytes must stay where they are until the request ends.
    #[inline(always)]
    pub fn use_hint(&mut self, keys: &[KeyHint], at: usize) {
        self.db.txn.hint = KeyHint::next(keys, at);
    }

    /// Locks a request's only key. A request that makes at most one change may leave that to its first lookup.
    #[inline(always)]
    pub fn lock_one(&mut self, key: &[u8], access: Access) -> Result<()> {
        let (hash, txn) = (self.db.txn.key(key).hash, &mut self.db.txn);
        txn.state.command.access = access;
        txn.locks.lock_key(hash, &mut txn.state)?;
        count_absent(txn, [key].into_iter());
        Ok(())
    }

    pub fn lock<'a>(&mut self, keys: impl Iterator<Item = &'a [u8]> + Clone, access: Access) -> Result<()> {
        let (keyspace, hint, txn) = (self.db.txn.keyspace, self.db.txn.hint, &mut self.db.txn);
        txn.state.command.access = access;
        let hashes = keys.clone().map(|key| if hint.is_for(key) { hint.hash() } else { keyspace.key(key).hash });
        // Once the first key has changed it is too late to wait for another, so all of them are checked now.
        if txn.locks.lock_keys(hashes, &mut txn.state)? > 1 && access != Access::Read {
            for key in keys.clone().take_while(|_| keyspace.key_locks.is_in_use()) {
                txn.locks.keys_mut().check_write(keyspace.key(key), WriteKind::AddsOrRemoves, &txn.state)?;
            }
            if keyspace.tier().is_some() {
                preload_headers(txn, keys.clone())?;
            }
        }
        count_absent(txn, keys);
        Ok(())
    }

    /// Locks the keys of a `MULTI` transaction, together with those that it watches.
    #[inline]
    pub fn lock_with<'a>(&mut self, watched: Option<&WaitGuard>, keys: impl Iterator<Item = &'a [u8]>) -> Result<()> {
        let (keyspace, txn) = (self.db.txn.keyspace, &mut self.db.txn);
        txn.state.command.access = Access::Write;
        let hashes = watched.into_iter().flat_map(WaitGuard::hashes).chain(keys.map(|key| keyspace.key(key).hash));
        txn.locks.lock_keys(hashes, &mut txn.state).map(drop)
    }

    /// Locks every key. Call this before `lock`.
    pub fn lock_all(&mut self) -> Result<()> {
        self.db.txn.locks.lock_all(&mut self.db.txn.state)
    }

    /// For a command that only counts keys, and so need not wait for a suspended request that has some of them locked.
    pub fn lock_all_shards(&mut self) -> Result<()> {
        self.db.txn.locks.lock_shards(self.db.txn.keyspace.shard_ids(), &mut self.db.txn.state)
    }

    /// Takes the right to run a script, and to lock keys as the script touches them. Call this before any other lock.
    pub fn lock_interpreter(&mut self) -> Result<()> {
        let txn = &mut self.db.txn;
        txn.locks.take_multi_shard_lock(&txn.state)?;
        txn.locks.keys_mut().lock(Resource::Interpreter, &txn.state)
    }

    /// For a blocked command that was woken. It goes ahead of every request but a suspended one.
    pub fn take_priority(&mut self) {
        self.db.txn.state.command.has_priority = true;
    }

    /// Lets other clients be served if the request has used up its time slice. Call this between nested commands.
    pub fn yield_if_due(&mut self) -> Result<()> {
        yielding::yield_if_due(&mut self.db.txn)
    }

    /// Ends the connection's turn after this request, which has done something that takes long.
    pub fn note_overrun(&mut self) {
        self.db.txn.state.has_overrun = true;
    }

    /// Has the rest of the request wait for the disk, instead of stopping for a reader thread.
    pub fn block_on_reads(&mut self) {
        self.db.txn.cold.set_mode(true, self.db.txn.cold.is_last_try());
    }
}

#[inline(always)]
fn count_absent<'a>(txn: &mut TxnContext, keys: impl Iterator<Item = &'a [u8]>) {
    if matches!(txn.state.command.access, Access::Grow { .. }) && txn.keyspace.refuses_excess_items() {
        txn.state.command.absent_keys = keys.filter(|key| is_absent(txn, txn.state.database, key)).count();
    }
}

#[inline(never)]
fn is_absent(txn: &TxnContext, database: Database, key: &[u8]) -> bool {
    let key = txn.key(key);
    txn.store(txn.keyspace.shard_of(key.hash)).find(database, key).is_none()
}

/// Reads the headers of those keys that are cold, so that replacing or removing them later needs no read.
fn preload_headers<'a>(txn: &mut TxnContext, keys: impl Iterator<Item = &'a [u8]> + Clone) -> Result<()> {
    let cost = |key: &[u8]| key.len() + key.len() / 8 + ITEM_OVERHEAD + size_of::<PreloadedKey>();
    admit::change_set_growth(txn, keys.clone().map(cost).sum())?;
    let mut preloaded = Vec::with_capacity(keys.clone().count());
    for key in keys {
        preloaded.push(PreloadedKey::new(txn.state.database, key, look_up_without_value(txn, key)?.1));
    }
    txn.cold.set_preloaded(preloaded);
    Ok(())
}

/// Nested commands, of which `MULTI` and scripts consist. Keys stay locked from one to the next, so the request is still
/// atomic. A nested command that meets an obstacle before its own first change runs again by itself.
impl Transaction<'_> {
    /// Stops the request now if its keys have to be read from disk, or if it `may_grow` and compaction is behind. Stopping
    /// later would cost a rollback.
    pub fn prepare_disk(&mut self, may_grow: bool) -> Result<()> {
        let txn = &mut self.db.txn;
        if txn.keyspace.tier().is_none() || txn.state.is_nested() {
            return Ok(());
        }
        txn.cold.replace_deferred(Vec::new());
        if txn.cold.can_defer(&txn.state) {
            cold::defer_pinned(txn, Depth::Value);
        }
        let is_behind = || may_grow && admit::to_log(txn, 0, WriteClass::Growth, true) == Err(Obstacle::Disk.into());
        if txn.cold.deferred_count() == 0 && !is_behind() { Ok(()) } else { Err(Obstacle::Disk.into()) }
    }

    /// Reserves room for nested commands that will store `bytes` in so many `elements` under `keys`, which are locked.
    pub fn reserve_for_writes<'a>(
        &mut self,
        keys: impl Iterator<Item = (Database, &'a [u8])>,
        bytes: usize,
        elements: usize,
    ) -> Result<()> {
        let (txn, bytes) = (&mut self.db.txn, bytes + elements * ITEM_OVERHEAD);
        admit::to_log(txn, bytes, WriteClass::Growth, true)?;
        txn.memory.reserve_shared(bytes, &mut txn.state)?;
        if txn.keyspace.refuses_excess_items() {
            let absent = keys.filter(|&(database, key)| is_absent(txn, database, key));
            let mut absent: Vec<_> = absent.map(|(database, key)| (database, txn.key(key).hash)).collect();
            absent.sort_unstable();
            absent.dedup();
            txn.locks.report_usage();
            txn.memory.reserve_shared_items(absent.len())?;
        }
        Ok(())
    }

    /// Says that all the reserved memory has been allocated, so that it does not count twice for the rest of the request.
    pub fn release_reservations(&mut self) {
        self.db.txn.memory.release_since(0);
    }

    /// Frees memory on the spot, for a script that would lose its work if it started again.
    pub fn make_room(&mut self, bytes: usize, purpose: Purpose) -> Result<()> {
        make_room(&mut self.db.txn, bytes, purpose)
    }

    /// Has all of the request's changes rolled back when it ends. It should end at once, with an error.
    pub fn abort(&mut self) {
        self.db.txn.state.abort();
    }

    pub fn is_aborted(&self) -> bool {
        self.db.txn.state.undo == UndoMode::Aborted
    }

    /// Whether a nested command that has ended changed anything.
    pub fn has_nested_changes(&self) -> bool {
        self.db.txn.state.has_nested_changes
    }

    #[inline]
    pub fn begin_nested(&mut self) -> Enclosing {
        let txn = &mut self.db.txn;
        txn.locks.begin_nested();
        txn.cold.forget_preloaded();
        txn.state.depth += 1;
        let command = std::mem::take(&mut txn.state.command);
        Enclosing { command, database: txn.state.database, reservations: txn.memory.mark() }
    }

    /// Deals with the error of a nested command, with the shards held. `Ok` means that the command should run again now.
    #[cold]
    pub fn retry_nested(&mut self, enclosing: &Enclosing, error: Error, attempt: u32) -> Result<()> {
        let (txn, obstacle) = match error {
            Error::Retry(obstacle) if !error.needs_restart() => (&mut self.db.txn, obstacle),
            _ => return Err(error),
        };
        if txn.state.command.has_changed {
            // The whole request can be rolled back and run again, unless its own replies may be filling the clients' share.
            return Err(if txn.state.can_undo() && obstacle != Obstacle::ClientsShare {
                error
            } else {
                Error::ReplyTooLarge
            });
        }
        let working = working_memory(txn, enclosing.reservations);
        release_nested(txn, enclosing);
        txn.state.command = CommandState::default();
        txn.locks.release_shards_if_suspended(&txn.state);
        match txn.with_multi_shard_lock_if_free(|txn| remove_obstacle(txn, obstacle, working, attempt)) {
            // The request's own replies may be filling the clients' share, and then waiting would not help.
            Err(Error::Retry(Obstacle::ClientsShare)) => Err(Error::OutOfMemory),
            outcome => outcome,
        }
    }

    #[inline]
    pub fn end_nested(&mut self, enclosing: Enclosing) {
        let txn = &mut self.db.txn;
        release_nested(txn, &enclosing);
        // The next command may change the subscriptions or the settings that apply to this one's events.
        commit::publish_events(txn);
        let (nested, state) = (std::mem::replace(&mut txn.state.command, enclosing.command), &mut txn.state);
        state.command.has_changed |= nested.has_changed;
        state.has_nested_changes |= nested.has_changed;
        state.command.hits += nested.hits;
        state.command.misses += nested.misses;
        (state.database, state.depth) = (enclosing.database, state.depth - 1);
        if cfg!(test) {
            // Unit tests run without the counting allocator, so only the stores can tell what a command took.
            txn.locks.report_usage();
        }
        txn.locks.end_nested(&txn.state);
    }
}

#[inline]
fn release_nested(txn: &mut TxnContext, enclosing: &Enclosing) {
    txn.cold.forget_preloaded();
    if txn.memory.has_items() {
        // The new keys must be counted before the places that were reserved for them are released.
        txn.locks.report_usage();
    }
    txn.memory.release_since(enclosing.reservations);
}

/// What only the commands about the server or the connection do.
impl Transaction<'_> {
    /// Empties one database, or all of them.
    pub fn flush(&mut self, only: Option<Database>) -> Result<()> {
        databases::flush(&mut self.db.txn, only)
    }

    /// Has database 0 emptied at `time`, in place of any flush that was scheduled before. `None` only cancels that.
    pub fn schedule_flush(&mut self, time: Option<Time>) {
        self.db.txn.keyspace.flush_at.store(time.unwrap_or(Time::NEVER).0, Relaxed);
    }

    pub fn swap_databases(&mut self, first: Database, second: Database) -> Result<()> {
        databases::swap(&mut self.db.txn, first, second)
    }

    /// The counts are exact only if all shards are locked. Expired keys count until they are removed.
    pub fn database_sizes(&mut self) -> [DatabaseSize; Database::COUNT] {
        self.db.txn.database_sizes()
    }

    pub fn total_keys(&mut self) -> usize {
        self.database_sizes().iter().map(|size| size.keys).sum()
    }

    /// Sends a message when the request ends, and returns how many subscribers will get it. On an error, none will.
    pub fn publish(&mut self, topic: Topic, channel: &[u8], payload: &[u8]) -> Result<usize> {
        commit::publish_events(&mut self.db.txn);
        self.db.txn.outbox.publish(topic, channel, payload, self.db.txn.keyspace.event_classes())
    }

    /// As `publish`, for a message that cannot wait for memory. Subscribers who would miss it are disconnected.
    pub fn publish_or_disconnect(&mut self, topic: Topic, channel: &[u8], payload: &[u8]) {
        commit::publish_events(&mut self.db.txn);
        self.db.txn.outbox.publish_or_disconnect(topic, channel, payload, self.db.txn.keyspace.event_classes());
    }

    /// Watches a key, which is locked, and tells when it expires.
    pub fn watch(&mut self, guard: &mut WaitGuard, key: &[u8]) -> Result<Deadline> {
        // `WATCH` counts as neither a hit nor a miss.
        self.db.txn.state.command.access = Access::Write;
        let found = self.metadata(key)?;
        self.add_waiter(guard, key, WaitKind::Watch { existed: found.is_some() })?;
        Ok(found.and_then(|found| found.deadline).unwrap_or(Deadline::NEVER))
    }

    /// Ends the wait of a blocked command that has been served, and wakes the next waiter for each key that still exists.
    pub fn stop_waiting(&mut self, mut guard: WaitGuard) {
        let txn = &mut self.db.txn;
        if !txn.state.can_undo() {
            // This client is still first in line, so its own changes do not wake the next one for nothing.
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
                txn.with_shard(id, Wait::Forever, |txn| keyspace.configure_store(txn.store_mut(id)));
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

impl<'k> Deref for Transaction<'k> {
    type Target = Db<'k>;

    #[inline(always)]
    fn deref(&self) -> &Db<'k> {
        &self.db
    }
}

impl DerefMut for Transaction<'_> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.db
    }
}

impl<'k> Deref for TransactionGuard<'_, 'k> {
    type Target = Transaction<'k>;

    #[inline(always)]
    fn deref(&self) -> &Transaction<'k> {
        self.0
    }
}

impl DerefMut for TransactionGuard<'_, '_> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Self::Target {
        self.0
    }
}
