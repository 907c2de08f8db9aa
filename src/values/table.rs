//! The key lookup of large hashes, sets and sorted sets: a tree that is ordered by the hashes of the keys.
//!
//! The order does not depend on the table's size, so a hash is a scan cursor that stays valid as the table changes.

use std::cmp::Ordering;
use std::hash::{BuildHasher, Hasher};
use std::ops::Deref;
use std::sync::LazyLock;

use super::entry::Entry;
use super::packed;
use super::tree::{Probe, SortKey, Tree};

/// Seeded for each process, so that no client can choose keys that collide.
static HASHER: LazyLock<ahash::RandomState> = LazyLock::new(|| {
    if cfg!(any(test, fuzzing)) { ahash::RandomState::with_seeds(1, 2, 3, 4) } else { ahash::RandomState::new() }
});

#[derive(Clone, Default)]
pub struct Table(Tree);

/// Only reading is passed on, since a change must keep the order of the hashes.
impl Deref for Table {
    type Target = Tree;

    fn deref(&self) -> &Tree {
        &self.0
    }
}

impl Table {
    pub fn unpack(packed: &[u8]) -> Table {
        let mut table = Table::default();
        for entry in packed::entries(packed) {
            table.store(entry);
        }
        table
    }

    pub fn get(&self, key: &[u8]) -> Option<&[u8]> {
        self.0.search(&probe(key)).1.map(|entry| entry.value)
    }

    /// Returns whether the key is new.
    pub fn store(&mut self, entry: Entry) -> bool {
        self.store_if(entry, |old| old != entry.value)
    }

    /// Like `store`, but an old value is replaced only if `should_replace` says so.
    pub fn store_if(&mut self, entry: Entry, should_replace: impl FnOnce(&[u8]) -> bool) -> bool {
        let probe = probe(entry.key);
        let (position, old) = self.0.search(&probe);
        let is_new = old.is_none();
        match old {
            None => self.0.insert(position, probe.sort_key, entry),
            Some(old) if should_replace(old.value) => self.0.replace(position, entry),
            Some(_) => {}
        }
        is_new
    }

    /// Removes `key` and returns whether it existed. If it did, `on_remove` sees its value first.
    pub fn remove(&mut self, key: &[u8], on_remove: impl FnOnce(&[u8])) -> bool {
        let (position, Some(entry)) = self.0.search(&probe(key)) else { return false };
        on_remove(entry.value);
        self.0.remove(position);
        true
    }

    /// Removes the entry at index `rank` in the order of `iter`.
    pub fn remove_at(&mut self, rank: usize) {
        self.0.remove(self.0.position(rank));
    }

    /// Visits about `count` entries from `cursor` on, and returns the next cursor, which is 0 at the end.
    pub fn scan<'a>(&'a self, cursor: u64, count: usize, visit: impl FnMut(Entry<'a>)) -> u64 {
        let start = self.rank_of_hash(cursor);
        // Entries with equal hashes are visited in the same call, since a cursor cannot point between them.
        let last = self.iter().nth(start.saturating_add(count.max(1) - 1));
        let next = last.map_or(u64::MAX, |last| u64::from(hash(last.key)) + 1);
        let end = self.rank_of_hash(next);
        self.0.range(start..end).for_each(visit);
        if end == self.len() { 0 } else { next }
    }

    fn rank_of_hash(&self, hash: u64) -> usize {
        let Ok(sort_key) = SortKey::try_from(hash) else { return self.len() };
        self.0.rank(self.0.search(&Probe { sort_key, tie_break: |_: Entry| Ordering::Greater }).0)
    }
}

#[inline]
fn probe(key: &[u8]) -> Probe<impl Fn(Entry) -> Ordering> {
    Probe { sort_key: hash(key), tie_break: move |entry: Entry| entry.key.cmp(key) }
}

#[inline]
fn hash(key: &[u8]) -> SortKey {
    let mut hasher = HASHER.build_hasher();
    hasher.write(key);
    (hasher.finish() >> 32) as SortKey
}
