//! The locks that one request holds, and the rules for taking shards.
//!
//! A request locks all of its shards or none. Only the holder of the multi-shard lock may wait for a shard while
//! holding another, and there is one such lock, so no two requests can wait for each other. A worker waits only
//! briefly. After that the request stops with `Obstacle::Lock`, and runs again later.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::key_locks::KeyLocks;
use super::state::TxnState;
use crate::error::{Error, Obstacle, Result};
use crate::keyspace::locks::{MAX_SHARDS, Resource, ShardGuards, ShardId};
use crate::keyspace::shared::Keyspace;
use crate::memory::KeyHash;
use crate::sys::mutex::{Mutex, MutexGuard};
use crate::time::{Instant, Time};

/// A write compacts its store afterwards if more than one part in this many of it is gaps.
const GAPS_TOLERATED: usize = 3;

const UNLOCKED_KEY: Error = Error::fixed("ERR the command reached a key that it had not locked");

/// How long a worker waits for a lock. That is longer than another request runs before it is suspended.
const WAIT: Duration = Duration::from_millis(2);

/// For a while after a wait has timed out, waits are shorter, so that a few connections cannot use up a worker's time.
const BRIEF_WAIT: Duration = Duration::from_micros(50);
const BRIEF_FOR: Duration = Duration::from_millis(20);

/// Besides the keys that a transaction or a script declared, about this many that it has touched stay pinned.
const TOUCHED_PINS: usize = 512;

/// How many pins stay allocated between requests.
const KEPT_PINS: usize = 1024;

/// How long to wait for a shard that another thread has locked.
#[derive(Clone, Copy, PartialEq)]
pub enum Wait {
    Never,
    /// A background thread has no other work to turn to, so for it this is the same as `Forever`.
    Briefly,
    Forever,
}

pub struct LockSet<'k> {
    keyspace: &'k Keyspace,
    shards: ShardGuards<'k>,
    multi_shard: Option<MutexGuard<'k, ()>>,
    keys: KeyLocks<'k>,
    /// The request's keys, which must not be evicted to make room for it.
    pinned: Vec<KeyHash>,
    /// The keys that were pinned before the first nested command, if there has been one.
    declared: Vec<KeyHash>,
    has_nested: bool,
    /// Where the keys of the running nested command begin in `pinned`.
    first_of_command: usize,
    /// Whether a shard that is held has changed since its usage was last reported.
    is_modified: bool,
    timed_out_at: Option<Instant>,
    /// The running request was let in under this version of the ACL rules, or under a later one.
    rules_version: u64,
}

impl<'k> LockSet<'k> {
    pub fn new(keyspace: &'k Keyspace) -> LockSet<'k> {
        LockSet {
            keyspace,
            shards: ShardGuards::new(&keyspace.shards),
            multi_shard: None,
            keys: KeyLocks::new(keyspace),
            pinned: Vec::new(),
            declared: Vec::new(),
            has_nested: false,
            first_of_command: 0,
            is_modified: false,
            timed_out_at: None,
            rules_version: 0,
        }
    }

    #[inline(always)]
    pub fn shards(&self) -> &ShardGuards<'k> {
        &self.shards
    }

    #[inline(always)]
    pub fn shards_mut(&mut self) -> &mut ShardGuards<'k> {
        &mut self.shards
    }

    #[inline(always)]
    pub fn keys(&self) -> &KeyLocks<'k> {
        &self.keys
    }

    #[inline(always)]
    pub fn keys_mut(&mut self) -> &mut KeyLocks<'k> {
        &mut self.keys
    }

    /// When a wait for a lock last timed out.
    pub fn timed_out_at(&self) -> Option<Instant> {
        self.timed_out_at
    }

    /// Pins a key and locks its shard.
    #[inline(always)]
    pub fn lock_key(&mut self, hash: KeyHash, state: &mut TxnState) -> Result<()> {
        let id = self.keyspace.shard_of(hash);
        self.pinned.push(hash);
        self.lock_shard(id, state)?;
        self.check_rules_version(self.pinned.len() == 1, state)?;
        self.keys.check_key(id, hash, state)
    }

    /// Call this only between requests.
    #[inline]
    pub fn read_rules_version(&mut self) {
        self.rules_version = self.keyspace.rules_version();
    }

    /// A user's rights are checked before its keys are locked. If the rules have changed in between, the request starts
    /// again, or it could read a value that was written after it had lost the right to.
    #[inline(always)]
    fn check_rules_version(&mut self, is_first_lock: bool, state: &TxnState) -> Result<()> {
        if self.rules_version == self.keyspace.rules_version() {
            Ok(())
        } else {
            self.meet_new_rules(is_first_lock, state)
        }
    }

    /// A request that had its keys before the change counts as having come before it.
    #[cold]
    #[inline(never)]
    fn meet_new_rules(&mut self, is_first_lock: bool, state: &TxnState) -> Result<()> {
        self.read_rules_version();
        let may_restart = is_first_lock && self.keys.worker().is_some() && !self.is_under_way(state);
        if may_restart { Err(Obstacle::NeedsOwnBatch.into()) } else { Ok(()) }
    }

    /// Pins the keys and locks their shards. Returns how many keys there were.
    pub fn lock_keys(&mut self, hashes: impl Iterator<Item = KeyHash>, state: &mut TxnState) -> Result<usize> {
        let first = self.pinned.len();
        self.pinned.extend(hashes);
        self.lock_pinned_from(first, state).map(|()| self.pinned.len() - first)
    }

    fn lock_pinned_from(&mut self, first: usize, state: &mut TxnState) -> Result<()> {
        let keyspace = self.keyspace;
        match self.pinned[first..] {
            [] => return Ok(()),
            [hash] if self.shards.held().is_empty() => self.lock_shard(keyspace.shard_of(hash), state)?,
            ref hashes => {
                let mut wanted = [false; MAX_SHARDS];
                hashes.iter().for_each(|&hash| wanted[keyspace.shard_of(hash).0] = true);
                self.lock_shards(keyspace.shard_ids().filter(|id| wanted[id.0]), state)?;
            }
        }
        self.check_rules_version(first == 0, state)?;
        self.pinned[first..].iter().try_for_each(|&hash| self.keys.check_key(keyspace.shard_of(hash), hash, state))
    }

    /// Locks every shard and every key. Call this before any other lock but the multi-shard lock is taken.
    pub fn lock_all(&mut self, state: &mut TxnState) -> Result<()> {
        self.lock_shards(self.keyspace.shard_ids(), state)?;
        self.check_rules_version(self.pinned.is_empty(), state)?;
        self.keys.lock(Resource::AllKeys, state)
    }

    pub fn lock_shards(&mut self, mut ids: impl Iterator<Item = ShardId> + Clone, state: &mut TxnState) -> Result<()> {
        if !self.shards.held().is_empty() || self.multi_shard.is_some() {
            return ids.try_for_each(|id| self.lock_shard(id, state));
        }
        if ids.clone().all(|id| self.shards.try_hold(id)) {
            return Ok(());
        }
        self.release_shards(state.now);
        self.take_multi_shard_lock(state)?;
        let result = ids.try_for_each(|id| self.lock_shard(id, state));
        self.multi_shard = None;
        result
    }

    #[inline(always)]
    pub fn lock_shard(&mut self, id: ShardId, state: &mut TxnState) -> Result<()> {
        if self.shards.try_hold(id) { Ok(()) } else { self.lock_shard_waiting(id, self.usual_wait(state), state) }
    }

    #[inline(never)]
    pub fn lock_shard_waiting(&mut self, id: ShardId, wait: Wait, state: &mut TxnState) -> Result<()> {
        if self.shards.try_hold(id) {
            return Ok(());
        } else if wait == Wait::Never {
            return Err(Obstacle::Lock.into());
        } else if !self.shards.held().is_empty() && self.multi_shard.is_none() {
            return Err(UNLOCKED_KEY);
        }
        let guard = self.wait_for(&self.keyspace.shards[id.0], wait, state)?;
        if !state.is_nested() && !self.keys.is_suspended() && !state.can_undo() {
            state.read_clock();
        }
        self.shards.hold(id, guard);
        Ok(())
    }

    /// Lets the request lock any shard at any time, until it ends. Call this before any shard is locked.
    pub fn take_multi_shard_lock(&mut self, state: &TxnState) -> Result<()> {
        if self.multi_shard.is_none() {
            if !self.shards.held().is_empty() {
                return Err(UNLOCKED_KEY);
            }
            self.multi_shard = Some(self.wait_for(&self.keyspace.multi_shard_lock, self.usual_wait(state), state)?);
        }
        Ok(())
    }

    /// Returns true if the request did not have the lock, and has it now.
    pub(super) fn try_take_multi_shard_lock(&mut self) -> bool {
        self.multi_shard.is_none()
            && self.keyspace.multi_shard_lock.try_lock().map(|guard| self.multi_shard = Some(guard)).is_some()
    }

    pub(super) fn release_multi_shard_lock(&mut self) {
        self.multi_shard = None;
    }

    /// A request that is under way would lose its work if it gave up, so it waits for as long as it takes.
    fn usual_wait(&self, state: &TxnState) -> Wait {
        if self.is_under_way(state) { Wait::Forever } else { Wait::Briefly }
    }

    fn is_under_way(&self, state: &TxnState) -> bool {
        state.is_nested() || self.keys.is_suspended() || state.command.has_changed
    }

    fn wait_for<T>(&mut self, lock: &'k Mutex<T>, wait: Wait, state: &TxnState) -> Result<MutexGuard<'k, T>> {
        if let Some(guard) = lock.try_lock() {
            return Ok(guard);
        }
        // The thread that has the lock may be waiting for a shard whose guard is cached here.
        self.shards.stop_caching();
        if wait == Wait::Forever || self.keys.worker().is_none() {
            return Ok(lock.lock());
        }
        let is_brief = self.timed_out_at.is_some_and(|at| state.instant.since(at) < BRIEF_FOR);
        lock.try_lock_for(if is_brief { BRIEF_WAIT } else { WAIT }).ok_or_else(|| {
            self.timed_out_at = Some(self.keyspace.clock.instant());
            self.keyspace.has_lock_timeout.store(true, Relaxed);
            Obstacle::Lock.into()
        })
    }

    /// Trades the shards for locks on just the request's keys. On an error the request has to start again.
    pub fn suspend(&mut self, state: &mut TxnState) -> Result<()> {
        if self.keys.suspend(&self.pinned, state)? {
            state.has_overrun = true;
            self.shards.stop_caching();
        }
        self.release_shards_if_suspended(state);
        Ok(())
    }

    /// A suspended request needs no shard between its lookups, because its key locks keep its keys as they are.
    #[inline]
    pub fn release_shards_if_suspended(&mut self, state: &TxnState) {
        if self.keys.is_suspended() && (!self.shards.held().is_empty() || self.multi_shard.is_some()) {
            self.keys.note_progress(self.shards.held(), state.command.has_changed || state.has_nested_changes);
            self.release_shards(state.now);
            self.multi_shard = None;
        }
    }

    /// Locks again every shard that a suspended request has used, so that it can commit or roll back.
    pub fn relock_if_suspended(&mut self, state: &mut TxnState) {
        if self.keys.is_suspended() {
            self.release_shards_if_suspended(state);
            self.lock_shards(self.keys.used_shards(), state).expect("a suspended request waits forever");
        }
    }

    pub fn pin(&mut self, hash: KeyHash) {
        self.pinned.push(hash);
    }

    pub fn pinned(&self) -> &[KeyHash] {
        &self.pinned
    }

    /// The keys that the running command has locked. For `EXEC` and scripts there are none, but their nested commands
    /// have theirs. Making room reorders the pins, so after that some may be the keys of other nested commands.
    pub fn keys_of_command(&self) -> &[KeyHash] {
        self.pinned.get(self.first_of_command..).unwrap_or_default()
    }

    /// Call this before `is_pinned`.
    pub fn sort_pins(&mut self) {
        self.pinned.sort_unstable();
    }

    pub fn is_pinned(&self, hash: KeyHash) -> bool {
        self.pinned.binary_search(&hash).is_ok()
    }

    #[inline]
    pub fn unpin_all(&mut self) {
        self.pinned.clear();
        self.pinned.shrink_to(KEPT_PINS);
    }

    #[inline]
    pub fn begin_nested(&mut self) {
        self.first_of_command = self.pinned.len();
        if !std::mem::replace(&mut self.has_nested, true) {
            self.declared.extend_from_slice(&self.pinned);
        }
    }

    /// A script may touch any number of keys, so this drops the pins of all but the declared ones once there are many.
    /// With `keeps_all`, none is dropped.
    #[inline]
    pub fn end_nested(&mut self, state: &TxnState, keeps_all: bool) {
        self.release_shards_if_suspended(state);
        if self.pinned.len() > 2 * (self.declared.len() + TOUCHED_PINS) {
            self.pinned.sort_unstable();
            self.pinned.dedup();
            if keeps_all {
                self.declared.clone_from(&self.pinned);
            } else if self.pinned.len() > self.declared.len() + TOUCHED_PINS {
                self.pinned.iter().for_each(|&hash| self.keys.note(Resource::Key(hash)));
                self.pinned.clone_from(&self.declared);
            }
        }
        self.first_of_command = self.pinned.len();
    }

    #[inline(always)]
    pub fn mark_modified(&mut self) {
        self.is_modified = true;
    }

    /// Brings the shared totals up to date with every shard that is held.
    pub fn report_usage(&mut self) {
        for at in 0..self.shards.held().len() {
            self.keyspace.report_usage(self.shards.shard_mut(self.shards.held()[at]));
        }
    }

    #[inline(always)]
    pub fn release_shards(&mut self, now: Time) {
        while let Some(&id) = self.shards.held().last() {
            if self.is_modified {
                self.compact_and_report(id, now);
            }
            self.shards.release_last();
        }
        self.is_modified = false;
    }

    #[inline(never)]
    fn compact_and_report(&mut self, id: ShardId, now: Time) {
        let shard = self.shards.shard_mut(id);
        if shard.store.segments.has_gaps_over(GAPS_TOLERATED) {
            shard.store.compact(GAPS_TOLERATED, now);
        }
        self.keyspace.report_usage(shard);
    }

    #[inline(always)]
    pub fn holds_only_shards(&self) -> bool {
        !(self.keys.is_used() | self.has_nested | self.multi_shard.is_some())
    }

    /// Releases every lock. The pins stay, because room may yet have to be made for the request.
    pub fn release_all(&mut self, now: Time) {
        self.keys.release();
        self.release_shards(now);
        (self.multi_shard, self.has_nested, self.first_of_command) = (None, false, 0);
        self.declared.clear();
        self.declared.shrink_to(TOUCHED_PINS);
    }
}
