//! Taking and releasing shards.
//!
//! A request takes all its shards or none. Waiting for one while holding another is allowed only to the holder of the
//! gate, and since there is one gate, no two requests can wait for each other. A worker waits only briefly, and then
//! parks the connection instead.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::ShardId;
use super::db::{Access, Db, Step};
use super::lock_scope::{Effect, Resource};
use crate::error::{Error, Obstacle, Result};
use crate::memory::{Key, KeyHash};

/// A store that is more than one part in this many gaps is compacted by the writes that make them.
const GAPS_TOLERATED: usize = 3;

const UNLOCKED_KEY: Error = Error::fixed("ERR the command reached a key that it had not locked");

/// How long a worker waits for a shard or the gate. It is longer than a request runs before it is suspended.
const WAIT: Duration = Duration::from_millis(2);

/// The same for a while after a wait has run out, so that a few parked connections do not take all of a worker's time.
const BRIEF_WAIT: Duration = Duration::from_micros(50);
const BRIEF_FOR: Duration = Duration::from_millis(20);

/// Whether a wait for a shard may run out.
#[derive(Clone, Copy, PartialEq)]
enum Wait {
    Limited,
    Unlimited,
}

impl<'k> Db<'k> {
    /// Starts a request on `keys`. One that has a single key, and makes at most one change, may leave this out.
    pub fn lock<'a>(&mut self, keys: impl Iterator<Item = &'a [u8]> + Clone, access: Access) -> Result<()> {
        self.step.access = access;
        let first_pin = self.pinned.len();
        for key in keys.clone() {
            self.pinned.push(self.key(key).hash);
        }
        self.lock_pinned(first_pin)?;
        if access != Access::Read && self.pinned.len() > first_pin + 1 {
            if self.keyspace.locks.is_in_use() {
                keys.clone().try_for_each(|key| self.check_write(self.key(key), Effect::AddsOrRemoves))?;
            }
            if self.keyspace.tier().is_some() {
                self.foresee(keys.clone())?;
            }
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
        self.lock_key(key.hash)?;
        if matches!(access, Access::Grow { .. }) && self.item_limit_refuses() {
            self.step.absent = usize::from(self.is_absent(key));
        }
        Ok(())
    }

    #[inline(always)]
    fn lock_key(&mut self, hash: KeyHash) -> Result<()> {
        let id = self.keyspace.shard_of(hash);
        self.pinned.push(hash);
        self.wait_for(id)?;
        self.check_key(id, hash)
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
        (first_pin..self.pinned.len())
            .try_for_each(|at| self.check_key(self.keyspace.shard_of(self.pinned[at]), self.pinned[at]))
    }

    /// Starts a run of requests. A lone worker has only background threads to hold up, so it leaves each shard locked from
    /// one request to the next, until `end_run` or until it has to wait for anything.
    #[inline]
    pub fn begin_run(&mut self) {
        if self.keyspace.threads == 1 {
            self.hand.begin_parking();
        }
    }

    #[inline]
    pub fn end_run(&mut self) {
        self.hand.end_parking();
    }

    /// Takes every key. Call it before `lock`.
    pub fn lock_all(&mut self) -> Result<()> {
        self.lock_all_shards()?;
        self.use_resource(Resource::AllKeys)
    }

    /// As `lock_all`, for a request that will change them.
    pub(super) fn lock_all_to_write(&mut self) -> Result<()> {
        self.lock_all()?;
        self.keyspace.shard_ids().try_for_each(|id| self.yield_to_blocked_clients(id, None))
    }

    /// For a request that only counts keys, and need not wait for a long one that has some of them.
    pub fn lock_all_shards(&mut self) -> Result<()> {
        self.lock_shards(self.keyspace.shard_ids())
    }

    /// Takes the gate, and with it the right to run scripts. Call it before any shard is taken.
    pub fn lock_interpreter(&mut self) -> Result<()> {
        self.hold_gate()?;
        self.use_resource(Resource::Interpreter)
    }

    /// Lets the request take any shard at any time, until it ends. Call it before any shard is taken.
    pub(super) fn hold_gate(&mut self) -> Result<()> {
        if self.gate.is_none() {
            if !self.hand.held().is_empty() {
                return Err(UNLOCKED_KEY);
            }
            self.gate = Some(self.await_lock(&self.keyspace.gate, self.usual_wait())?);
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
            self.lock_key(key.hash)?;
        }
        Ok(id)
    }

    /// Call it once `pinned` is sorted.
    pub(super) fn is_pinned(&self, hash: KeyHash) -> bool {
        self.pinned.binary_search(&hash).is_ok()
    }

    pub(super) fn lock_shards(&mut self, mut ids: impl Iterator<Item = ShardId> + Clone) -> Result<()> {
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
    pub(super) fn wait_for(&mut self, id: ShardId) -> Result<()> {
        if self.hand.try_take(id) { Ok(()) } else { self.wait_for_contended(id, self.usual_wait()) }
    }

    /// A request that is under way would lose its work if it were parked.
    fn usual_wait(&self) -> Wait {
        if self.is_nested() || self.is_suspended() || self.step.changed { Wait::Unlimited } else { Wait::Limited }
    }

    #[cold]
    fn wait_for_contended(&mut self, id: ShardId, wait: Wait) -> Result<()> {
        if !self.hand.held().is_empty() && self.gate.is_none() {
            return Err(UNLOCKED_KEY);
        }
        let guard = self.await_lock(&self.keyspace.shards[id.0], wait)?;
        if !self.is_nested() && !self.is_suspended() && !self.can_undo() {
            self.take_time();
        }
        self.hand.take(id, guard);
        Ok(())
    }

    fn await_lock<T>(&mut self, lock: &'k Mutex<T>, wait: Wait) -> Result<MutexGuard<'k, T>> {
        if let Some(guard) = lock.try_lock() {
            return Ok(guard);
        }
        self.end_run();
        if wait == Wait::Unlimited || self.worker.is_none() {
            return Ok(lock.lock());
        }
        let is_brief = self.timed_out_at.is_some_and(|at| self.instant().since(at) < BRIEF_FOR);
        lock.try_lock_for(if is_brief { BRIEF_WAIT } else { WAIT }).ok_or_else(|| {
            self.timed_out_at = Some(self.keyspace.clock.instant());
            Obstacle::Lock.into()
        })
    }

    /// Runs `act` with a shard held, and leaves the locks as they were. `None` if taking it could deadlock.
    pub(super) fn visit<T>(&mut self, id: ShardId, act: impl FnOnce(&mut Self) -> T) -> Option<T> {
        self.visit_waiting(id, Some(Wait::Unlimited), act)
    }

    /// As `visit`, for work that another shard would do for as well. `None` too if a worker would wait for long.
    pub(super) fn visit_soon<T>(&mut self, id: ShardId, act: impl FnOnce(&mut Self) -> T) -> Option<T> {
        self.visit_waiting(id, Some(Wait::Limited), act)
    }

    /// As `visit`, for work that can be done later. `None` if another thread has the shard.
    pub(super) fn visit_if_free<T>(&mut self, id: ShardId, act: impl FnOnce(&mut Self) -> T) -> Option<T> {
        self.visit_waiting(id, None, act)
    }

    fn visit_waiting<T>(&mut self, id: ShardId, wait: Option<Wait>, act: impl FnOnce(&mut Self) -> T) -> Option<T> {
        let was_held = self.hand.holds(id);
        if !self.hand.try_take(id) {
            self.wait_for_contended(id, wait?).ok()?;
        }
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
    pub(super) fn release_shards(&mut self) {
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
        if self.holds_more_than_shards() {
            return self.release_all();
        }
        if !self.pending.is_empty() {
            self.commit();
        }
        self.release_shards();
        self.step = Step::default();
    }

    /// Most requests do not, and one branch for all of these costs them less than one for each.
    #[inline(always)]
    fn holds_more_than_shards(&self) -> bool {
        let counts = self.outbox.len() | self.foreseen.len() | self.reservations.len() | self.reserved_items;
        (counts > 0) | self.undo.is_on() | self.suspension.is_used() | self.nest.is_used() | self.gate.is_some()
    }

    #[inline(never)]
    fn release_all(&mut self) {
        if self.undo.is_on() {
            self.end_undo();
        }
        if !self.pending.is_empty() {
            self.commit();
        }
        self.post();
        if self.suspension.is_used() {
            self.end_suspension();
        }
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
