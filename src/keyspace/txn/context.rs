//! The parts of a running request. A thread keeps one context and uses it for one request after another.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::cold_reads::ColdReads;
use super::lock_set::{LockSet, Wait};
use super::prefetch::KeyHint;
use super::reservations::Reservations;
use super::state::TxnState;
use super::undo::Undo;
use crate::keyspace::changes::ChangeSet;
use crate::keyspace::changes::ReplicaCommands;
use crate::keyspace::locks::ShardId;
use crate::keyspace::notify::Outbox;
use crate::keyspace::replication::Conditions;
use crate::keyspace::replication::LastWrite;
use crate::keyspace::shared::Keyspace;
use crate::keyspace::tier::Tier;
use crate::memory::{Address, Budget, CachedAddress, Database, DeadlineTotals, ItemRef, Key, KeyHash, Limits, Store};
use crate::stats::Counters;

pub struct TxnContext<'k> {
    pub keyspace: &'k Keyspace,
    pub counters: &'k Counters,
    pub state: TxnState<'k>,
    pub locks: LockSet<'k>,
    pub memory: Reservations<'k>,
    pub changes: ChangeSet,
    pub outbox: Outbox<'k>,
    pub undo: Undo<'k>,
    pub cold: ColdReads<'k>,
    pub hint: KeyHint,
    pub scratch: Scratch,
}

/// What a thread reuses from one request to the next.
pub struct Scratch {
    pub random: fastrand::Rng,
    pub victims: Vec<ItemRef>,
    /// For a packed collection while it is edited.
    pub packed: Vec<u8>,
    /// For one expiry or eviction, which is no part of the running request's change set.
    pub reclaimed: ChangeSet,
    /// Units of long work, counted so that the clock is read only now and then.
    pub work: usize,
    /// How many of the thread's requests have logged a change.
    pub logged_requests: u64,
    /// The last write of the connection that is being served.
    pub last_write: LastWrite,
    /// That connection's file descriptor, and the memcached command that it runs, by which watchers know them.
    pub client_descriptor: i32,
    pub memcached_command: Option<&'static str>,
}

/// A key that has been looked up in the selected database, with its shard held.
#[derive(Clone, Copy)]
pub struct Lookup<'a> {
    pub key: Key<'a>,
    pub shard: ShardId,
    /// `None` if the key is not in memory.
    pub address: Option<Address>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Expired {
    Remove,
    /// The key reads as absent, but stays until the primary removes it or a pause is over.
    Hide,
    /// The request comes from the primary, by whose clock the key was alive.
    Keep,
}

#[derive(Clone, Copy, Default)]
pub struct DatabaseSize {
    pub keys: usize,
    pub deadlines: DeadlineTotals,
    /// How many of the keys are only on disk.
    pub cold: usize,
    pub index_bytes: usize,
}

impl DatabaseSize {
    fn add(&mut self, store: &Store, database: Database) {
        let cold = store.cold(database);
        self.keys += store.len_of(database) + cold.len();
        self.deadlines += store.deadlines_in(database);
        self.deadlines += cold.deadlines();
        self.cold += cold.len();
        self.index_bytes += store.index_bytes(database);
    }
}

impl<'k> TxnContext<'k> {
    pub fn new(keyspace: &'k Keyspace, counters: &'k Counters, seed: u64) -> TxnContext<'k> {
        let (random, reclaimed) = (fastrand::Rng::with_seed(seed), ChangeSet::new(keyspace.budget()));
        TxnContext {
            keyspace,
            counters,
            state: TxnState::new(&keyspace.clock),
            locks: LockSet::new(keyspace),
            memory: Reservations::new(keyspace),
            changes: ChangeSet::new(keyspace.budget()),
            outbox: Outbox::new(keyspace.channels(), keyspace.budget(), counters),
            undo: Undo::new(keyspace.budget()),
            cold: ColdReads::new(keyspace.tier()),
            hint: KeyHint::default(),
            scratch: Scratch {
                random,
                victims: Vec::new(),
                packed: Vec::new(),
                reclaimed,
                work: 0,
                logged_requests: 0,
                last_write: LastWrite::default(),
                client_descriptor: -1,
                memcached_command: None,
            },
        }
    }

    #[inline(always)]
    pub fn budget(&self) -> &'k Arc<Budget> {
        self.keyspace.budget()
    }

    #[inline(always)]
    pub fn limits(&self) -> Limits {
        self.budget().limits()
    }

    #[inline(always)]
    pub fn tier(&self) -> Option<&'k Tier> {
        self.keyspace.tier()
    }

    /// Where the request's changes are described for replicas, unless that is off.
    #[inline(always)]
    pub fn replica_commands(&mut self) -> Option<&mut ReplicaCommands> {
        self.keyspace.is_recording().then_some(&mut self.changes.commands)
    }

    /// Whether keys may expire or be evicted now.
    pub fn may_reclaim(&self) -> bool {
        !self.keyspace.conditions().contains(Conditions::REPLICA) && !self.keyspace.pause.is_active(self.state.instant)
    }

    /// Whether a key must stay in memory as it is, for another request or a snapshot. Its shard must be held.
    #[inline]
    pub fn is_in_use(&self, hash: KeyHash) -> bool {
        self.locks.keys().is_locked_by_other(hash) || self.is_being_sent(hash)
    }

    #[inline]
    fn is_being_sent(&self, hash: KeyHash) -> bool {
        let snapshots = &self.locks.shards().shard(self.keyspace.shard_of(hash)).snapshots;
        snapshots.iter().any(|snapshot| snapshot.is_streaming(hash))
    }

    /// Decides what a lookup does with a key whose deadline has passed. Its shard must be held.
    #[cold]
    pub fn treat_expired(&mut self, hash: KeyHash) -> Expired {
        if self.state.primary_epoch.is_some() {
            return Expired::Keep;
        }
        let must_remove = self.state.removes_expired || self.state.command.has_changed;
        if (must_remove || self.may_reclaim()) && !self.is_being_sent(hash) {
            return Expired::Remove;
        }
        self.state.command.has_hidden_key = true;
        Expired::Hide
    }

    /// Hashes a key, unless the prefetch has done so.
    #[inline(always)]
    pub fn key<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        self.key_with_address(bytes).0
    }

    /// As `key`, with the address that prefetching has found for it in the selected database.
    #[inline(always)]
    pub fn key_with_address<'a>(&self, bytes: &'a [u8]) -> (Key<'a>, Option<CachedAddress>) {
        #[inline(never)]
        fn hash(keyspace: &Keyspace, bytes: &[u8]) -> KeyHash {
            keyspace.key(bytes).hash
        }
        if self.hint.is_for(bytes) {
            (Key { bytes, hash: self.hint.hash() }, self.hint.address_in(self.state.database))
        } else {
            (Key { bytes, hash: hash(self.keyspace, bytes) }, None)
        }
    }

    #[inline(always)]
    pub fn store(&self, id: ShardId) -> &Store {
        &self.locks.shards().shard(id).store
    }

    #[inline(always)]
    pub fn store_mut(&mut self, id: ShardId) -> &mut Store {
        &mut self.locks.shards_mut().shard_mut(id).store
    }

    /// The item at `address`, which holds `key` in the selected database.
    #[inline(always)]
    pub fn item_ref(&self, key: Key, address: Address) -> ItemRef {
        ItemRef { address, hash: key.hash, database: self.state.database }
    }

    /// Whether a key that is not in memory has a digest in the index of cold keys.
    #[inline(always)]
    pub fn may_be_cold(&self, lookup: Lookup) -> bool {
        lookup.address.is_none()
            && !self.store(lookup.shard).cold(self.state.database).candidates(lookup.key.hash).is_empty()
    }

    /// Looks a key up again after making room, which moves items.
    pub fn refresh<'a>(&self, lookup: Lookup<'a>) -> Lookup<'a> {
        let found = self.store(lookup.shard).find(self.state.database, lookup.key);
        Lookup { address: found.map(|(address, _)| address), ..lookup }
    }

    /// Up to `count` shards in a row, from a random one.
    pub fn random_shards(&mut self, count: usize) -> impl Iterator<Item = ShardId> + Clone + use<> {
        let shards = self.keyspace.shards.len();
        let first = self.scratch.random.usize(..shards);
        (first..first + count.min(shards)).map(move |number| ShardId(number % shards))
    }

    pub fn in_database<T>(&mut self, database: Database, act: impl FnOnce(&mut Self) -> T) -> T {
        let selected = std::mem::replace(&mut self.state.database, database);
        let result = act(self);
        self.state.database = selected;
        result
    }

    /// Runs `act` with a shard held, and leaves the locks as they were. Returns `None` if waiting could deadlock.
    pub fn with_shard<T>(&mut self, id: ShardId, act: impl FnOnce(&mut Self) -> T) -> Option<T> {
        self.try_with_shard(id, Wait::Forever, act)
    }

    /// As `with_shard`, and returns `None` too if the shard was not to be had within the `wait`.
    pub fn try_with_shard<T>(&mut self, id: ShardId, wait: Wait, act: impl FnOnce(&mut Self) -> T) -> Option<T> {
        let was_held = self.locks.shards().holds(id);
        self.locks.lock_shard_waiting(id, wait, &mut self.state).ok()?;
        let result = act(self);
        self.keyspace.report_usage(self.locks.shards_mut().shard_mut(id));
        if !was_held {
            self.locks.shards_mut().release_last();
        }
        Some(result)
    }

    /// The counts are exact only if all shards are held. Expired keys count until they are removed.
    pub fn database_size(&mut self, database: Database) -> DatabaseSize {
        let mut size = DatabaseSize::default();
        for id in self.keyspace.shard_ids() {
            self.with_shard(id, |txn| size.add(txn.store(id), database));
        }
        size
    }

    /// As `database_size`, for all databases together.
    pub fn total_size(&mut self) -> DatabaseSize {
        let mut size = DatabaseSize::default();
        self.for_each_database(|store, database| size.add(store, database));
        size
    }

    /// As `database_size`, for each database that has keys.
    pub fn database_sizes(&mut self) -> BTreeMap<Database, DatabaseSize> {
        self.first_database_sizes(usize::MAX)
    }

    /// As `database_sizes`, for no more databases than can be described without reserving memory.
    pub fn listed_database_sizes(&mut self) -> BTreeMap<Database, DatabaseSize> {
        /// A line of a report takes under a kilobyte while it is built, and the budget's margin is 1/128 of the limit.
        const MEMORY_PER_LISTED: usize = 128 << 10;
        self.first_database_sizes((self.limits().memory / MEMORY_PER_LISTED).max(Database::USUAL))
    }

    fn first_database_sizes(&mut self, most: usize) -> BTreeMap<Database, DatabaseSize> {
        let mut sizes = BTreeMap::<_, DatabaseSize>::new();
        self.for_each_database(|store, database| {
            sizes.entry(database).or_default().add(store, database);
            if sizes.len() > most {
                sizes.pop_last();
            }
        });
        sizes
    }

    /// Visits each shard's part of each database that has keys there.
    fn for_each_database(&mut self, mut visit: impl FnMut(&Store, Database)) {
        for id in self.keyspace.shard_ids() {
            self.with_shard(id, |txn| txn.store(id).databases().into_iter().for_each(|it| visit(txn.store(id), it)));
        }
    }

    /// Runs `act` with the multi-shard lock if that is free, so that it can make room in shards that are in use.
    pub fn with_multi_shard_lock_if_free<T>(&mut self, act: impl FnOnce(&mut Self) -> T) -> T {
        let was_taken = self.locks.try_take_multi_shard_lock();
        let result = act(self);
        if was_taken {
            self.locks.release_multi_shard_lock();
        }
        result
    }
}
