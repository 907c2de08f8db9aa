//! The key lookup of large hashes, sets and sorted sets: a tree that is ordered by the hashes of the keys.
//!
//! The order does not depend on the table's size, so a hash is a scan cursor that stays valid as the table changes.

use std::cmp::Ordering;
use std::hash::{BuildHasher, RandomState};
use std::ops::Deref;
use std::sync::LazyLock;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::entry::Entry;
use super::entry_tree::{EntryTree, Probe, SortKey};
use super::packed;
use super::pages::{Output, SharedStore};
use super::tree::Paged;

/// The seed of new tables. It is random, so that no client can choose keys that collide.
static SEED: LazyLock<u64> =
    LazyLock::new(|| if cfg!(any(test, fuzzing)) { 1 } else { RandomState::new().hash_one(0) });

#[derive(Clone)]
pub struct Table {
    entries: EntryTree,
    /// It is stored with the table, since the order of the pages on disk depends on it.
    seed: u64,
}

impl Default for Table {
    fn default() -> Table {
        Table { entries: EntryTree::default(), seed: *SEED }
    }
}

/// Only reading is passed on, since a change must keep the order of the hashes.
impl Deref for Table {
    type Target = EntryTree;

    #[inline]
    fn deref(&self) -> &EntryTree {
        &self.entries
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

    pub fn encode(&self, out: Output) {
        out(&self.seed.to_le_bytes());
        self.entries.encode(out);
    }

    pub fn decode(input: &mut &[u8], store: &SharedStore) -> Option<Table> {
        let seed = u64::from_le_bytes(input.split_off(..8)?.try_into().ok()?);
        Some(Table { seed, entries: EntryTree::decode(input, store)? })
    }

    pub fn paged(&mut self) -> &mut dyn Paged {
        self.entries.paged()
    }

    pub fn relieve(&mut self) {
        self.entries.relieve();
    }

    pub fn get(&self, key: &[u8]) -> Option<&[u8]> {
        self.entries.search(&self.probe(key))?.1.map(|entry| entry.value)
    }

    /// Returns whether the key is new.
    pub fn store(&mut self, entry: Entry) -> bool {
        self.store_if(entry, |old| old != entry.value)
    }

    /// Like `store`, but an old value is replaced only if `should_replace` says so.
    pub fn store_if(&mut self, entry: Entry, should_replace: impl FnOnce(&[u8]) -> bool) -> bool {
        self.entries.relieve();
        let probe = self.probe(entry.key);
        let Some((position, old)) = self.entries.search(&probe) else { return false };
        let is_new = old.is_none();
        match old {
            None => self.entries.insert(position, probe.sort_key, entry),
            Some(old) if should_replace(old.value) => self.entries.replace(position, entry),
            Some(_) => {}
        }
        is_new
    }

    /// Removes `key` and returns whether it existed. If it did, `on_remove` sees its value first.
    pub fn remove(&mut self, key: &[u8], on_remove: impl FnOnce(&[u8])) -> bool {
        self.entries.relieve();
        let Some((position, Some(entry))) = self.entries.search(&self.probe(key)) else { return false };
        on_remove(entry.value);
        self.entries.remove(position);
        true
    }

    /// Removes the entry at index `rank` in the order of `iter`.
    pub fn remove_at(&mut self, rank: usize) {
        self.entries.remove_at(rank, |_| {});
    }

    /// Visits about `count` entries from `cursor` on, and returns the next cursor, which is 0 at the end.
    pub fn scan<'a>(&'a self, cursor: u64, count: usize, visit: impl FnMut(Entry<'a>)) -> u64 {
        let start = self.rank_of_hash(cursor);
        // Entries with equal hashes are visited in the same call, since a cursor cannot point between them.
        let last = self.iter().nth(start.saturating_add(count.max(1) - 1));
        let next = last.map_or(u64::MAX, |last| u64::from(self.hash(last.key)) + 1);
        let end = self.rank_of_hash(next);
        if !(self.is_partial() && super::pages::has_faulted()) {
            self.range(start..end).for_each(visit);
        }
        if end == self.len() { 0 } else { next }
    }

    fn rank_of_hash(&self, hash: u64) -> usize {
        let Ok(sort_key) = SortKey::try_from(hash) else { return self.len() };
        self.rank_of(&Probe { sort_key, tie_break: |_: Entry| Ordering::Greater })
    }

    #[inline]
    fn probe<'k>(&self, key: &'k [u8]) -> Probe<impl Fn(Entry) -> Ordering + use<'k>> {
        Probe { sort_key: self.hash(key), tie_break: move |entry: Entry| entry.key.cmp(key) }
    }

    #[inline]
    fn hash(&self, key: &[u8]) -> SortKey {
        (xxh3_64_with_seed(key, self.seed) >> 32) as SortKey
    }
}
