//! Taking and releasing shards.
//!
//! A request takes all its shards or none. Waiting for one while holding another is allowed only to the holder of the
//! gate, and since there is one gate, no two requests can wait for each other.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::ShardId;
use super::db::{Access, Db, Step};
use crate::error::{Error, Result};
use crate::memory::{Key, KeyHash};

/// A store that is more than one part in this many gaps is compacted by the writes that make them.
const GAPS_TOLERATED: usize = 3;

const UNLOCKED_KEY: Error = Error::fixed("ERR the command reached a key that it had not locked");

/// How often a request that waits for a lock looks whether a script has made the server busy.
const BUSY_CHECK: Duration = Duration::from_millis(10);

impl<'k> Db<'k> {
    /// Starts a request on `keys`. One that has a single key, and makes at most one change, may leave this out.
    pub fn lock<'a>(&mut self, keys: impl Iterator<Item = &'a [u8]> + Clone, access: Access) -> Result<()> {
        self.step.access = access;
        let first_pin = self.pinned.len();
        for key in keys.clone() {
            self.pinned.push(self.key(key).hash);
        }
        self.lock_pinned(first_pin)?;
        if access != Access::Read && self.pinned.len() > first_pin + 1 && self.keyspace.tier().is_some() {
            self.foresee(keys.clone())?;
        }
        if matches!(access, Access::Grow { .. }) && self.item_limit_refuses() {
            self.step.absent = keys.filter(|key| self.is_absent(self.key(key))).count();
        }
        Ok(())
    }

    /// As `lock`, for a single key.
    #[inline(always)]
    pub fn lock_one(&mut self, key: &[u8], access: Access) -> Result<()> {
        let key = self.key(key);
        self.step.access = access;
        self.pinned.push(key.hash);
        self.wait_for(self.keyspace.shard_of(key.hash))?;
        if matches!(access, Access::Grow { .. }) && self.item_limit_refuses() {
            self.step.absent = usize::from(self.is_absent(key));
        }
        Ok(())
    }

    pub(super) fn lock_pinned(&mut self, first_pin: usize) -> Result<()> {
        match self.pinned[first_pin..] {
            [] => {}
            [hash] if self.hand.held().is_empty() => self.wait_for(self.keyspace.shard_of(hash))?,
            ref hashes => {
                let mut wanted = [false; super::MAX_SHARDS];
                hashes.iter().for_each(|&hash| wanted[self.keyspace.shard_of(hash).0] = true);
                self.lock_shards(self.keyspace.shard_ids().filter(|id| wanted[id.0]))?;
            }
        }
        Ok(())
    }

    /// Starts a run of requests. A lone worker has only background threads to hold up, so it leaves each shard locked from
    /// one request to the next, until `end_run` or until it has to wait for anything.
    #[inline]
    pub fn begin_run(&mut self) {
        if self.keyspace.has_one_worker {
            self.hand.begin_parking();
        }
    }

    #[inline]
    pub fn end_run(&mut self) {
        self.hand.end_parking();
    }

    /// Takes every shard. Call it before `lock`.
    pub fn lock_all(&mut self) -> Result<()> {
        self.lock_shards(self.keyspace.shard_ids())
    }

    /// Lets the request take any shard at any time, until it ends. Call it before any shard is taken.
    pub fn hold_gate(&mut self) -> Result<()> {
        if self.gate.is_none() {
            if !self.hand.held().is_empty() {
                return Err(UNLOCKED_KEY);
            }
            self.gate = Some(self.await_lock(&self.keyspace.gate)?);
        }
        Ok(())
    }

    /// With the gate, a step can also make room in shards that others are using.
    pub(super) fn with_gate_if_free<T>(&mut self, act: impl FnOnce(&mut Self) -> T) -> T {
        if self.gate.is_some() {
            return act(self);
        }
        self.gate = self.keyspace.gate.try_lock();
        let result = act(self);
        self.gate = None;
        result
    }

    /// The key's shard, which is taken now if need be.
    #[inline(always)]
    pub(super) fn claim(&mut self, key: Key) -> Result<ShardId> {
        let id = self.keyspace.shard_of(key.hash);
        if !self.hand.holds(id) {
            self.pinned.push(key.hash);
            self.wait_for(id)?;
        }
        Ok(id)
    }

    /// Call it once `pinned` is sorted.
    pub(super) fn is_pinned(&self, hash: KeyHash) -> bool {
        self.pinned.binary_search(&hash).is_ok()
    }

    fn lock_shards(&mut self, mut ids: impl Iterator<Item = ShardId> + Clone) -> Result<()> {
        if !self.hand.held().is_empty() || self.gate.is_some() {
            return ids.try_for_each(|id| self.wait_for(id));
        }
        if ids.clone().all(|id| self.hand.try_take(id)) {
            return Ok(());
        }
        self.release_shards();
        self.hold_gate()?;
        let result = ids.try_for_each(|id| self.wait_for(id));
        self.gate = None;
        result
    }

    #[inline(always)]
    fn wait_for(&mut self, id: ShardId) -> Result<()> {
        if self.hand.try_take(id) { Ok(()) } else { self.wait_for_contended(id) }
    }

    #[cold]
    fn wait_for_contended(&mut self, id: ShardId) -> Result<()> {
        if !self.hand.held().is_empty() && self.gate.is_none() {
            return Err(UNLOCKED_KEY);
        }
        let guard = self.await_lock(&self.keyspace.shards[id.0])?;
        if !self.is_nested() {
            self.take_time();
        }
        self.hand.take(id, guard);
        Ok(())
    }

    fn await_lock<T>(&mut self, lock: &'k Mutex<T>) -> Result<MutexGuard<'k, T>> {
        if let Some(guard) = lock.try_lock() {
            return Ok(guard);
        }
        self.end_run();
        while self.gate.is_some() || !self.keyspace.is_busy() {
            if let Some(guard) = lock.try_lock_for(BUSY_CHECK) {
                return Ok(guard);
            }
        }
        Err(Error::Busy)
    }

    /// Runs `act` with a shard held, and leaves the locks as they were. `None` if taking it could deadlock.
    pub(super) fn visit<T>(&mut self, id: ShardId, act: impl FnOnce(&mut Self) -> T) -> Option<T> {
        let was_held = self.hand.holds(id);
        self.wait_for(id).ok()?;
        let result = act(self);
        self.keyspace.settle(self.hand.shard_mut(id));
        if !was_held {
            self.hand.let_go();
        }
        Some(result)
    }

    pub(super) fn settle_held(&mut self) {
        for at in 0..self.hand.held().len() {
            self.keyspace.settle(self.hand.shard_mut(self.hand.held()[at]));
        }
    }

    #[inline(always)]
    fn release_shards(&mut self) {
        while let Some(&id) = self.hand.held().last() {
            if self.unsettled {
                self.put_in_order(id);
            }
            self.hand.let_go();
        }
        self.unsettled = false;
    }

    #[inline(never)]
    fn put_in_order(&mut self, id: ShardId) {
        let shard = self.hand.shard_mut(id);
        if shard.store.has_gaps_over(GAPS_TOLERATED) {
            shard.store.compact(GAPS_TOLERATED, self.now);
        }
        self.keyspace.settle(shard);
    }

    /// Lets go of all that the request holds, except its pins.
    #[inline(always)]
    pub(super) fn release(&mut self) {
        if self.undo.is_on() {
            self.end_undo();
        }
        if !self.pending.is_empty() {
            self.commit();
        }
        self.post();
        self.release_shards();
        self.gate = None;
        self.forget_foreseen();
        self.release_nest();
        self.reservations.clear();
        if self.reserved_items > 0 {
            self.keyspace.items.fetch_sub(std::mem::take(&mut self.reserved_items), Relaxed);
        }
        self.step = Step::default();
    }
}
