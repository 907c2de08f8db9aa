//! The tracking table: which clients have read which keys since those last changed.
//!
//! Each shard has a list. A reader joins it with the key locked, so it misses no change. The list has a lock of its own,
//! so that any thread can take entries out when the table is full. As in Redis, a name stands for its key in every
//! database.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use smallvec::SmallVec;

use crate::keyspace::locks::ShardId;
use crate::memory::{Key, KeyHash, max_allocation_size};

/// The bytes of an entry in a half-empty node, and of a reader in a list that has just doubled.
const ENTRY_COST: usize = 128;
const READER_COST: usize = 16;

pub struct TrackedKey {
    pub name: Box<[u8]>,
    /// The clients' ids, in order. Some of those clients may have left.
    pub readers: SmallVec<[u64; 2]>,
}

impl TrackedKey {
    /// The bytes that an entry with one reader takes.
    pub fn cost(name: &[u8]) -> usize {
        ENTRY_COST + max_allocation_size(name.len()) + READER_COST
    }
}

#[derive(Default)]
struct List {
    keys: BTreeMap<KeyHash, TrackedKey>,
    /// The last key that was taken to make room. Going round in the order of hashes is as good as a random choice.
    last_taken: KeyHash,
}

#[derive(Default)]
struct Totals {
    keys: AtomicUsize,
    readers: AtomicUsize,
    name_bytes: AtomicUsize,
    next_list: AtomicUsize,
}

pub struct ReaderTable {
    lists: Box<[CachePadded<Mutex<List>>]>,
    totals: CachePadded<Totals>,
}

impl ReaderTable {
    pub fn new(shards: usize) -> ReaderTable {
        ReaderTable { lists: (0..shards).map(|_| CachePadded::default()).collect(), totals: CachePadded::default() }
    }

    fn list_of(&self, hash: KeyHash) -> &Mutex<List> {
        &self.lists[ShardId::of(hash, self.lists.len()).0]
    }

    pub fn keys(&self) -> usize {
        self.totals.keys.load(Relaxed)
    }

    /// The number of pairs of a key and a reader.
    pub fn readers(&self) -> usize {
        self.totals.readers.load(Relaxed)
    }

    pub fn bytes(&self) -> usize {
        self.keys() * ENTRY_COST + self.readers() * READER_COST + self.totals.name_bytes.load(Relaxed)
    }

    pub fn contains(&self, hash: KeyHash) -> bool {
        self.list_of(hash).lock().keys.contains_key(&hash)
    }

    pub fn has_reader(&self, key: Key, reader: u64) -> bool {
        let list = self.list_of(key.hash).lock();
        list.keys.get(&key.hash).is_some_and(|it| *it.name == *key.bytes && it.readers.binary_search(&reader).is_ok())
    }

    /// Adds a reader of `key`. If another key has the same hash, that one is taken out and returned.
    pub fn add(&self, key: Key, reader: u64, is_present: impl Fn(u64) -> bool) -> Option<TrackedKey> {
        let mut list = self.list_of(key.hash).lock();
        let collides = list.keys.get(&key.hash).is_some_and(|other| *other.name != *key.bytes);
        let displaced = collides.then(|| self.take_from(&mut list, key.hash)).flatten();
        let TrackedKey { readers, .. } = list.keys.entry(key.hash).or_insert_with(|| {
            self.totals.keys.fetch_add(1, Relaxed);
            self.totals.name_bytes.fetch_add(max_allocation_size(key.bytes.len()), Relaxed);
            TrackedKey { name: key.bytes.into(), readers: SmallVec::new() }
        });
        let before = readers.len();
        if before == readers.capacity() {
            // Otherwise a key that never changes would collect the id of every client that has ever read it.
            readers.retain(|&mut id| is_present(id));
            readers.shrink_to_fit();
        }
        if let Err(at) = readers.binary_search(&reader) {
            readers.insert(at, reader);
        }
        self.totals.readers.fetch_add(readers.len().wrapping_sub(before), Relaxed);
        displaced
    }

    pub fn take(&self, hash: KeyHash) -> Option<TrackedKey> {
        self.take_from(&mut self.list_of(hash).lock(), hash)
    }

    /// Takes some key out, unless the table is empty.
    pub fn take_any(&self) -> Option<TrackedKey> {
        let (first, count) = (self.totals.next_list.fetch_add(1, Relaxed) % self.lists.len(), self.lists.len());
        (first..first + count).find_map(|number| {
            let list = &mut *self.lists[number % count].lock();
            let later = list.keys.range((Excluded(list.last_taken), Unbounded)).next();
            list.last_taken = *later.or_else(|| list.keys.first_key_value())?.0;
            self.take_from(list, list.last_taken)
        })
    }

    pub fn clear(&self) {
        for list in &self.lists {
            let keys = std::mem::take(&mut list.lock().keys);
            keys.into_values().for_each(|key| self.subtract(&key));
        }
    }

    fn take_from(&self, list: &mut List, hash: KeyHash) -> Option<TrackedKey> {
        list.keys.remove(&hash).inspect(|key| self.subtract(key))
    }

    fn subtract(&self, key: &TrackedKey) {
        self.totals.keys.fetch_sub(1, Relaxed);
        self.totals.readers.fetch_sub(key.readers.len(), Relaxed);
        self.totals.name_bytes.fetch_sub(max_allocation_size(key.name.len()), Relaxed);
    }
}
