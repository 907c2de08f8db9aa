//! Taking and releasing shards.
//!
//! A request takes all its shards or none. Waiting for one while holding another is allowed only to the holder of the
//! gate, and since there is one gate, no two requests can wait for each other.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::db::{Access, Db, Step};
use super::write::ITEM_OVERHEAD;
use super::{Shard, ShardId};
use crate::error::{Error, Result};
use crate::memory::{Key, KeyHash};

/// A store that is more than one part in this many gaps is compacted by the writes that make them.
const GAPS_TOLERATED: usize = 3;

const UNLOCKED_KEY: Error = Error::fixed("ERR the command reached a key that it had not locked");

/// How often a request that waits for a lock looks whether a script has made the server busy.
const BUSY_CHECK: Duration = Duration::from_millis(10);

impl<'k> Db<'k> {
    /// Starts a request on `keys`. One that has a single key, and makes at most one change, may leave this out.
    #[inline]
    pub fn lock<'a>(&mut self, keys: impl Iterator<Item = &'a [u8]> + Clone, access: Access) -> Result<()> {
        self.step.access = access;
        let first_pin = self.pinned.len();
        for key in keys.clone() {
            self.pinned.push(self.key(key).hash);
        }
        self.lock_pinned(first_pin)?;
        if access != Access::Read && self.pinned.len() > first_pin + 1 && self.keyspace.tier().is_some() {
            // Once the first key has changed, it is too late to wait for another to be read, or to fail on it.
            keys.clone().try_for_each(|key| self.locate_blind(key).map(drop))?;
            self.reserve_notes(keys.clone().map(|key| key.len() + ITEM_OVERHEAD).sum())?;
        }
        if matches!(access, Access::Grow { .. }) && self.item_limit_refuses() {
            self.step.absent = keys.filter(|key| self.is_absent(self.key(key))).count();
        }
        Ok(())
    }

    #[inline(always)]
    pub(super) fn lock_pinned(&mut self, first_pin: usize) -> Result<()> {
        match self.pinned[first_pin..] {
            [] => {}
            [hash] if self.held.is_empty() => self.wait_for(self.keyspace.shard_of(hash))?,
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
        self.parks_shards = self.keyspace.has_one_worker;
    }

    #[inline]
    pub fn end_run(&mut self) {
        if std::mem::take(&mut self.parks_shards) {
            self.parked.fill_with(|| None);
        }
    }

    /// Takes every shard. Call it before `lock`.
    pub fn lock_all(&mut self) -> Result<()> {
        self.lock_shards(self.keyspace.shard_ids())
    }

    /// Lets the request take any shard at any time, until it ends. Call it before any shard is taken.
    pub fn hold_gate(&mut self) -> Result<()> {
        if self.gate.is_none() {
            if !self.held.is_empty() {
                return Err(UNLOCKED_KEY);
            }
            self.gate = Some(self.await_lock(&self.keyspace.gate)?);
        }
        Ok(())
    }

    /// The key's shard, which is taken now if need be.
    #[inline]
    pub(super) fn claim(&mut self, key: Key) -> Result<ShardId> {
        let id = self.keyspace.shard_of(key.hash);
        if self.guards[id.0].is_none() {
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
        if !self.held.is_empty() || self.gate.is_some() {
            return ids.try_for_each(|id| self.wait_for(id));
        }
        if ids.clone().all(|id| self.try_take(id)) {
            return Ok(());
        }
        self.release_shards();
        self.hold_gate()?;
        let result = ids.try_for_each(|id| self.wait_for(id));
        self.gate = None;
        result
    }

    #[inline(always)]
    pub(super) fn try_take(&mut self, id: ShardId) -> bool {
        if self.guards[id.0].is_some() {
            return true;
        }
        let guard = self.parked[id.0].take().or_else(|| self.keyspace.shards[id.0].try_lock());
        guard.map(|guard| self.hold(id, guard)).is_some()
    }

    #[inline]
    fn wait_for(&mut self, id: ShardId) -> Result<()> {
        if self.try_take(id) { Ok(()) } else { self.wait_for_contended(id) }
    }

    #[cold]
    fn wait_for_contended(&mut self, id: ShardId) -> Result<()> {
        if !self.held.is_empty() && self.gate.is_none() {
            return Err(UNLOCKED_KEY);
        }
        let guard = self.await_lock(&self.keyspace.shards[id.0])?;
        self.hold(id, guard);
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

    #[inline]
    fn hold(&mut self, id: ShardId, guard: MutexGuard<'k, Shard>) {
        self.guards[id.0] = Some(guard);
        self.held.push(id);
    }

    /// Runs `act` with a shard held, and leaves the locks as they were. `None` if taking it could deadlock.
    pub(super) fn visit<T>(&mut self, id: ShardId, act: impl FnOnce(&mut Self) -> T) -> Option<T> {
        let was_held = self.guards[id.0].is_some();
        self.wait_for(id).ok()?;
        let result = act(self);
        self.keyspace.settle(self.guards[id.0].as_mut().expect("the shard is held"));
        if !was_held {
            self.held.pop();
            self.guards[id.0] = None;
        }
        Some(result)
    }

    pub(super) fn settle_held(&mut self) {
        self.guards.iter_mut().flatten().for_each(|shard| self.keyspace.settle(shard));
    }

    #[inline]
    pub(super) fn release_shards(&mut self) {
        while let Some(id) = self.held.pop() {
            let mut shard = self.guards[id.0].take().expect("the shard is held");
            if self.unsettled {
                if shard.store.has_gaps_over(GAPS_TOLERATED) {
                    shard.store.compact(GAPS_TOLERATED, self.now);
                }
                self.keyspace.settle(&mut shard);
            }
            if self.parks_shards {
                self.parked[id.0] = Some(shard);
            }
        }
        self.unsettled = false;
    }

    /// Lets go of all that the request holds, except its pins.
    #[inline]
    pub(super) fn release(&mut self) {
        if !self.pending.is_empty() {
            self.commit();
        }
        self.post();
        self.release_shards();
        self.gate = None;
        self.release_nest();
        self.reservations.clear();
        if self.reserved_items > 0 {
            self.keyspace.items.fetch_sub(std::mem::take(&mut self.reserved_items), Relaxed);
        }
        self.step = Step::default();
    }
}
