//! The shard locks that one thread has. `locks.rs` has the rules for taking them.

use crossbeam_utils::CachePadded;
use parking_lot::{Mutex, MutexGuard};

use super::{MAX_SHARDS, Shard, ShardId};
use crate::memory::Store;
use crate::sys::cpu::prefetch_to_write;

/// A shard is *held* while a request uses it. One that is locked without being held is *parked*.
pub(super) struct Hand<'k> {
    shards: &'k [CachePadded<Mutex<Shard>>],
    guards: [Option<MutexGuard<'k, Shard>>; MAX_SHARDS],
    is_held: [bool; MAX_SHARDS],
    /// In the order in which they were taken.
    held: Vec<ShardId>,
    parks: bool,
}

/// The remainder changes nothing, but spares a bounds check.
#[inline(always)]
fn slot(id: ShardId) -> usize {
    id.0 % MAX_SHARDS
}

impl<'k> Hand<'k> {
    pub fn new(shards: &'k [CachePadded<Mutex<Shard>>]) -> Hand<'k> {
        Hand {
            shards,
            guards: [const { None }; MAX_SHARDS],
            is_held: [false; MAX_SHARDS],
            held: Vec::new(),
            parks: false,
        }
    }

    #[inline(always)]
    pub fn held(&self) -> &[ShardId] {
        &self.held
    }

    #[inline(always)]
    pub fn holds(&self, id: ShardId) -> bool {
        self.is_held[slot(id)]
    }

    #[inline(always)]
    pub fn shard(&self, id: ShardId) -> &Shard {
        debug_assert!(self.holds(id));
        self.guards[slot(id)].as_ref().expect("the shard is held")
    }

    #[inline(always)]
    pub fn shard_mut(&mut self, id: ShardId) -> &mut Shard {
        debug_assert!(self.holds(id));
        self.guards[slot(id)].as_mut().expect("the shard is held")
    }

    /// Holds a shard if that needs no waiting, and tells whether it is held now.
    #[inline(always)]
    pub fn try_take(&mut self, id: ShardId) -> bool {
        if !self.holds(id) && self.try_lock(id) {
            self.is_held[slot(id)] = true;
            self.held.push(id);
        }
        self.holds(id)
    }

    #[inline(always)]
    fn try_lock(&mut self, id: ShardId) -> bool {
        let guard = &mut self.guards[slot(id)];
        guard.is_some() || self.shards[id.0].try_lock().map(|locked| guard.get_or_insert(locked)).is_some()
    }

    /// Holds a shard that the caller has waited for.
    pub fn take(&mut self, id: ShardId, guard: MutexGuard<'k, Shard>) {
        self.guards[slot(id)] = Some(guard);
        self.try_take(id);
    }

    /// Stops holding the shard that was taken last.
    #[inline(always)]
    pub fn let_go(&mut self) {
        if let Some(id) = self.held.pop() {
            self.is_held[slot(id)] = false;
            self.park_or_unlock(id);
        }
    }

    #[inline(always)]
    fn park_or_unlock(&mut self, id: ShardId) {
        if !self.parks {
            self.guards[slot(id)] = None;
        }
    }

    /// Looks into a shard between requests, unless another thread has it.
    #[inline(always)]
    pub fn glance<T>(&mut self, id: ShardId, look: impl FnOnce(&Store) -> T) -> Option<T> {
        debug_assert!(self.held.is_empty());
        self.try_lock(id);
        let seen = look(&self.guards[slot(id)].as_ref()?.store);
        self.park_or_unlock(id);
        Some(seen)
    }

    /// Starts fetching a lock from the core that last had it.
    #[inline(always)]
    pub fn prefetch(&self, id: ShardId) {
        prefetch_to_write(&self.shards[id.0]);
    }

    #[inline(always)]
    pub fn is_parking(&self) -> bool {
        self.parks
    }

    /// From now on shards stay locked when they are let go of.
    #[inline]
    pub fn begin_parking(&mut self) {
        self.parks = true;
    }

    #[inline]
    pub fn end_parking(&mut self) {
        if std::mem::take(&mut self.parks) {
            let guards = self.guards.iter_mut().zip(&self.is_held).take(self.shards.len());
            guards.filter(|&(_, &is_held)| !is_held).for_each(|(guard, _)| *guard = None);
        }
    }
}
