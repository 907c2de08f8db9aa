//! The shards that the keys are divided among, and the guards of those that one thread has locked.

use crossbeam_utils::CachePadded;

use crate::keyspace::replication::SnapshotProgress;
use crate::memory::{Database, KeyHash, Store};
use crate::sys::cpu::prefetch_to_write;
use crate::sys::mutex::{Mutex, MutexGuard};

pub const MAX_SHARDS: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ShardId(pub usize);

impl ShardId {
    /// The shard of the key with this hash. `shards` is a power of two.
    #[inline(always)]
    pub fn of(hash: KeyHash, shards: usize) -> ShardId {
        ShardId(hash.shard_bits() & (shards - 1))
    }

    /// The remainder changes nothing, but lets the compiler drop a bounds check.
    #[inline(always)]
    fn index(self) -> usize {
        self.0 % MAX_SHARDS
    }
}

/// A store, and what the totals that all threads share include of it so far.
pub struct Shard {
    pub store: Store,
    /// How far each running snapshot has come in this shard.
    pub snapshots: Vec<SnapshotProgress>,
    pub reported_items: usize,
    pub reported_keys: usize,
    pub reported_log_bytes: u64,
    pub reported_unwritten: u64,
}

impl Shard {
    pub fn new(store: Store) -> Shard {
        Shard {
            store,
            snapshots: Vec::new(),
            reported_items: 0,
            reported_keys: 0,
            reported_log_bytes: 0,
            reported_unwritten: 0,
        }
    }

    pub fn swap_databases(&mut self, first: Database, second: Database) {
        self.store.swap_databases(first, second);
        self.snapshots.iter_mut().for_each(|snapshot| snapshot.swap_databases(first, second));
    }
}

/// A shard is *held* while a request uses it. During a batch its guard may be *cached*: the shard then stays locked
/// after the request has released it, so that the next request need not lock it again.
pub struct ShardGuards<'k> {
    shards: &'k [CachePadded<Mutex<Shard>>],
    guards: [Option<MutexGuard<'k, Shard>>; MAX_SHARDS],
    is_held: [bool; MAX_SHARDS],
    /// In the order in which they were locked.
    held: Vec<ShardId>,
    is_caching: bool,
}

impl<'k> ShardGuards<'k> {
    pub fn new(shards: &'k [CachePadded<Mutex<Shard>>]) -> ShardGuards<'k> {
        let guards = [const { None }; MAX_SHARDS];
        ShardGuards { shards, guards, is_held: [false; MAX_SHARDS], held: Vec::new(), is_caching: false }
    }

    #[inline(always)]
    pub fn held(&self) -> &[ShardId] {
        &self.held
    }

    #[inline(always)]
    pub fn holds(&self, id: ShardId) -> bool {
        self.is_held[id.index()]
    }

    #[inline(always)]
    pub fn shard(&self, id: ShardId) -> &Shard {
        debug_assert!(self.holds(id));
        self.guards[id.index()].as_ref().expect("the shard is held")
    }

    #[inline(always)]
    pub fn shard_mut(&mut self, id: ShardId) -> &mut Shard {
        debug_assert!(self.holds(id));
        self.guards[id.index()].as_mut().expect("the shard is held")
    }

    /// The store of the key with this hash, whose shard must be held.
    #[inline(always)]
    pub fn store_of(&mut self, hash: KeyHash) -> &mut Store {
        &mut self.shard_mut(ShardId::of(hash, self.shards.len())).store
    }

    /// Holds a shard if that needs no waiting, and tells whether it is held now.
    #[inline(always)]
    pub fn try_hold(&mut self, id: ShardId) -> bool {
        if !self.holds(id) && self.try_lock(id) {
            self.is_held[id.index()] = true;
            self.held.push(id);
        }
        self.holds(id)
    }

    #[inline(always)]
    fn try_lock(&mut self, id: ShardId) -> bool {
        let guard = &mut self.guards[id.index()];
        guard.is_some() || self.shards[id.0].try_lock().map(|locked| guard.get_or_insert(locked)).is_some()
    }

    /// Holds a shard that the caller has waited for.
    pub fn hold(&mut self, id: ShardId, guard: MutexGuard<'k, Shard>) {
        self.guards[id.index()] = Some(guard);
        self.try_hold(id);
    }

    /// Releases the shard that was locked last.
    #[inline(always)]
    pub fn release_last(&mut self) {
        if let Some(id) = self.held.pop() {
            self.is_held[id.index()] = false;
            self.unlock_unless_caching(id);
        }
    }

    #[inline(always)]
    fn unlock_unless_caching(&mut self, id: ShardId) {
        if !self.is_caching {
            self.guards[id.index()] = None;
        }
    }

    /// Reads the store of the key with this hash between requests. Returns `None` if another thread has it locked.
    #[inline(always)]
    pub fn try_read<T>(&mut self, hash: KeyHash, read: impl FnOnce(&Store) -> T) -> Option<T> {
        debug_assert!(self.held.is_empty());
        let id = ShardId::of(hash, self.shards.len());
        self.try_lock(id);
        let result = read(&self.guards[id.index()].as_ref()?.store);
        self.unlock_unless_caching(id);
        Some(result)
    }

    /// Starts fetching the locks of these keys' shards from the cores that last had them.
    #[inline(always)]
    pub fn prefetch(&self, hashes: impl Iterator<Item = KeyHash>) {
        if !self.is_caching {
            hashes.for_each(|hash| prefetch_to_write(&self.shards[ShardId::of(hash, self.shards.len()).0]));
        }
    }

    #[inline]
    pub fn start_caching(&mut self) {
        self.is_caching = true;
    }

    /// Unlocks every shard that is not held.
    #[inline]
    pub fn stop_caching(&mut self) {
        if std::mem::take(&mut self.is_caching) {
            let guards = self.guards.iter_mut().zip(&self.is_held).take(self.shards.len());
            guards.filter(|&(_, &is_held)| !is_held).for_each(|(guard, _)| *guard = None);
        }
    }
}
