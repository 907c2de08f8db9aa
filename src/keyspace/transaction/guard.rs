//! One request in the keyspace: locking its keys, and ending it.
//!
//! Every request is a transaction in this sense, not only `MULTI`. If its handler meets an [`Obstacle`], the
//! transaction ends without a change, the obstacle is removed or waited out, and the request runs again.

use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};

use crate::error::{Error, Obstacle, Purpose, Result};
use crate::keyspace::cold::make_room_to_reload;
use crate::keyspace::locks::{Resource, WriteKind};
use crate::keyspace::notify::WaitGuard;
use crate::keyspace::ops::read::look_up_without_value;
use crate::keyspace::ops::{Db, admit};
use crate::keyspace::reclaim::{evict_excess_items, make_room_for_items, make_room_or_wait};
use crate::keyspace::replication::Conditions;
use crate::keyspace::snapshot;
use crate::keyspace::txn::{Access, ITEM_OVERHEAD, KeyHint, PreloadedKey, TxnContext, UNRESERVED, commit};
use crate::memory::Database;
use crate::stats::Counter;

/// Another worker may take the room that was made for a request. After this many tries the request fails.
const MAX_ATTEMPTS: u32 = 24;

/// A [`Db`] that can also lock keys, run nested commands and act on the whole server.
pub struct Transaction<'k> {
    pub(in crate::keyspace) db: Db<'k>,
}

/// A transaction that is running. Dropping this commits it, or rolls it back if it was aborted, and releases its locks.
pub struct TransactionGuard<'e, 'k>(pub(in crate::keyspace) &'e mut Transaction<'k>);

impl Drop for TransactionGuard<'_, '_> {
    #[inline(always)]
    fn drop(&mut self) {
        finish(&mut self.0.db.txn);
    }
}

#[inline(never)]
fn finish(txn: &mut TxnContext) {
    finish_inline(txn);
}

#[inline(always)]
fn finish_inline(txn: &mut TxnContext) {
    txn.counters.add(Counter::Hits, txn.state.command.hits);
    txn.counters.add(Counter::Misses, txn.state.command.misses);
    let may_have_added = txn.cold.take_has_loaded() || txn.state.command.has_changed;
    commit::end(txn);
    txn.state.removes_expired = false;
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
    /// As dropping the guard, but without a call. This is for the path that nearly every request takes.
    #[inline(always)]
    pub fn end_inline(self) {
        finish_inline(&mut ManuallyDrop::new(self).0.db.txn);
    }

    /// Ends a transaction that failed on its `attempt`, which counts from 0. `Ok` means that it should run again now.
    #[cold]
    pub fn end_with(self, error: Error, attempt: u32) -> Result<()> {
        let txn = &mut self.0.db.txn;
        // Building a reply that turned out too long took time, so other connections get a turn after this.
        txn.state.has_overrun |= matches!(error, Error::ReplyTooLarge | Error::Retry(Obstacle::ClientsShare));
        let Error::Retry(obstacle) = error else { return Err(error) };
        // What a command changes before it blocks stands, as does the consumer that `XREADGROUP` creates. Blocking can
        // fail, so such a command has enabled undo. Any other has broken the rule for handlers.
        let has_own_changes = txn.state.command.has_changed && !txn.state.has_nested_changes;
        if matches!(obstacle, Obstacle::Wait(_)) && has_own_changes && txn.state.can_undo() {
            return Err(error);
        }
        txn.state.abort();
        if txn.state.command.has_changed && !txn.state.can_undo() {
            return Err(obstacle_after_change(obstacle));
        }
        // The next attempt will need its undo log again before it gets as far as this one did.
        let mut working = WorkingMemory::since(txn, 0);
        working.reserved += if txn.state.can_undo() { txn.undo.footprint() } else { 0 };
        // This attempt's hits and misses are not counted, and its keys stay pinned while room is made.
        commit::end(txn);
        let outcome = remove_obstacle(txn, obstacle, working, attempt);
        txn.outbox.deliver();
        forget_keys(txn);
        txn.state.read_clock();
        // Dropping the guard could evict the keys that were just loaded for the next attempt.
        std::mem::forget(self);
        outcome
    }
}

/// A handler has broken the rule that it meets every obstacle before its first change. It cannot run again, so in a
/// release build its changes stand and its client gets the error for the usual cause.
#[cold]
fn obstacle_after_change(obstacle: Obstacle) -> Error {
    debug_assert!(false, "a command met the obstacle {obstacle:?} after it had changed a key");
    Error::ReplyTooLarge
}

/// What an attempt had taken before it met an obstacle. The next one will take it again.
#[derive(Clone, Copy)]
pub struct WorkingMemory {
    reserved: usize,
    loaded: usize,
}

impl WorkingMemory {
    /// What was reserved since `mark` counts twice during a request: as reserved, and as allocated.
    pub fn since(txn: &TxnContext, mark: usize) -> WorkingMemory {
        WorkingMemory { reserved: 2 * txn.memory.bytes_since(mark), loaded: txn.state.command.loaded_bytes }
    }
}

/// Makes the room that a request lacked. Other obstacles are returned, for the caller to wait on.
pub fn remove_obstacle(txn: &mut TxnContext, obstacle: Obstacle, working: WorkingMemory, attempt: u32) -> Result<()> {
    match obstacle {
        Obstacle::Memory { bytes, purpose } if attempt < MAX_ATTEMPTS => {
            let extra = if attempt == 0 { 0 } else { (4096 << attempt.min(18)).min(txn.limits().max_value()) };
            let (bytes, timed_out_at) = (bytes + working.reserved, txn.locks.timed_out_at());
            let outcome = match working.loaded {
                0 => make_room_or_wait(txn, bytes + extra, purpose),
                loaded => make_room_to_reload(txn, (bytes, extra), loaded, purpose),
            };
            outcome.or_else(|error| match txn.locks.timed_out_at() {
                // There may be something to evict in a shard that could not be locked.
                later if later != timed_out_at => Err(Obstacle::Lock.into()),
                _ => wait_if_reserved(txn, bytes + working.loaded, purpose, error),
            })
        }
        Obstacle::ItemLimit(count) if attempt < MAX_ATTEMPTS => make_room_for_items(txn, count),
        Obstacle::Memory { .. } | Obstacle::ItemLimit(_) => Err(Error::OutOfMemory),
        _ => Err(obstacle.into()),
    }
}

/// A request that found no room waits instead of failing, if another request has the memory only for the moment.
fn wait_if_reserved(txn: &TxnContext, bytes: usize, purpose: Purpose, error: Error) -> Result<()> {
    let (keyspace, budget) = (txn.keyspace, txn.budget());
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

    /// Locks a request's only key. This is optional if it makes at most one change, since a lookup locks its key too.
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
            save_for_snapshots(txn, keys.clone())?;
        }
        count_absent(txn, keys);
        Ok(())
    }

    /// Call this before the first change if keys that were locked for reading are to be changed after all.
    pub fn prepare_to_change<'a>(&mut self, keys: impl Iterator<Item = &'a [u8]>) -> Result<()> {
        save_for_snapshots(&mut self.db.txn, keys)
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

    /// Has the rest of the request wait for the disk, instead of stopping for a reader thread.
    pub fn block_on_reads(&mut self) {
        self.db.txn.cold.set_mode(true, self.db.txn.cold.is_last_try());
    }
}

fn save_for_snapshots<'a>(txn: &mut TxnContext, mut keys: impl Iterator<Item = &'a [u8]>) -> Result<()> {
    if !txn.keyspace.conditions().contains(Conditions::SNAPSHOT) {
        return Ok(());
    }
    keys.try_for_each(|key| snapshot::save_before_change(txn, txn.key(key).hash))
}

/// Counts the keys that a write would create, if `max-items` may refuse them.
#[inline(always)]
fn count_absent<'a>(txn: &mut TxnContext, keys: impl Iterator<Item = &'a [u8]>) {
    if matches!(txn.state.command.access, Access::Grow { .. }) && txn.keyspace.refuses_excess_items() {
        txn.state.command.absent_keys = keys.filter(|key| is_absent(txn, txn.state.database, key)).count();
    }
}

#[inline(never)]
pub fn is_absent(txn: &TxnContext, database: Database, key: &[u8]) -> bool {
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
