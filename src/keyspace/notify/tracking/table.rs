//! The clients that track keys, and what each change to a key sends them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use parking_lot::RwLock;

use super::prefixes::PrefixTable;
use super::readers::{ReaderTable, TrackedKey};
use crate::clients::{Invalidation, Tracker};
use crate::error::Purpose;
use crate::keyspace::changes::ChangedKeys;
use crate::memory::{Budget, Key, Limits};

/// A longer name is not copied, since that has to be done without making room first.
const MAX_NAME: usize = 16 << 10;

impl Limits {
    /// The most that the tracking table takes.
    pub fn tracking_share(self) -> usize {
        self.memory / 16
    }
}

#[derive(Default)]
pub(super) struct Trackers {
    pub by_id: BTreeMap<u64, Tracker>,
    pub prefixes: PrefixTable,
}

/// The sizes that `INFO` reports.
pub struct TrackingTotals {
    pub clients: usize,
    pub keys: usize,
    pub readers: usize,
    pub prefixes: usize,
    pub bytes: usize,
}

pub struct TrackingTable {
    /// This is locked before a list of `readers`, and never before a shard.
    trackers: CachePadded<RwLock<Trackers>>,
    readers: ReaderTable,
    /// A client sets these before it reads a key, so the key's shard orders them with any later change.
    is_on: AtomicBool,
    has_prefixes: AtomicBool,
    max_keys: AtomicUsize,
    budget: Arc<Budget>,
}

impl TrackingTable {
    pub fn new(shards: usize, budget: &Arc<Budget>) -> TrackingTable {
        TrackingTable {
            trackers: CachePadded::default(),
            readers: ReaderTable::new(shards),
            is_on: AtomicBool::new(false),
            has_prefixes: AtomicBool::new(false),
            max_keys: AtomicUsize::new(usize::MAX),
            budget: Arc::clone(budget),
        }
    }

    /// Whether any client tracks keys.
    #[inline(always)]
    pub fn is_on(&self) -> bool {
        self.is_on.load(Relaxed)
    }

    pub fn totals(&self) -> TrackingTotals {
        let (trackers, table) = (self.trackers.read(), &self.readers);
        let (clients, prefixes) = (trackers.by_id.len(), trackers.prefixes.len());
        TrackingTotals { clients, prefixes, keys: table.keys(), readers: table.readers(), bytes: table.bytes() }
    }

    pub fn is_nearly_full(&self) -> bool {
        let is_near = |size: usize, limit: usize| size >= limit - limit / 10;
        is_near(self.readers.keys(), self.max_keys.load(Relaxed))
            || is_near(self.readers.bytes(), self.budget.limits().tracking_share())
    }

    /// Sets `tracking-table-max-keys`, and brings the table within that and within the memory limit's share.
    pub fn set_max_keys(&self, max_keys: usize) {
        self.max_keys.store(if max_keys == 0 { usize::MAX } else { max_keys }, Relaxed);
        self.trim(&self.trackers.read());
    }

    pub(super) fn change_trackers(&self, change: impl FnOnce(&mut Trackers)) {
        let mut trackers = self.trackers.write();
        change(&mut trackers);
        self.is_on.store(!trackers.by_id.is_empty(), Relaxed);
        self.has_prefixes.store(trackers.prefixes.len() > 0, Relaxed);
        if trackers.by_id.is_empty() {
            self.readers.clear();
        }
    }

    /// Remembers that a client has read `key`, which is still locked. If that cannot be, the key is invalidated at once.
    pub fn add_reader(&self, key: Key, reader: u64) {
        if self.readers.has_reader(key, reader) {
            return;
        }
        let (trackers, cost) = (&*self.trackers.read(), TrackedKey::cost(key.bytes));
        // The worker makes room afterwards if it can evict keys. If it cannot, the table only replaces its own entries.
        let fits = self.budget.used() + cost <= self.budget.capacity(Purpose::Data) + self.budget.margin() / 4;
        if key.bytes.len() > MAX_NAME || !fits && !self.free(trackers, cost) {
            return self.send(trackers, &[key.bytes], &[reader], None);
        }
        if let Some(displaced) = self.readers.add(key, reader, |id| trackers.by_id.contains_key(&id)) {
            self.send(trackers, &[&displaced.name], &displaced.readers, None);
        }
        self.trim(trackers);
    }

    /// Empties the table, for a server that has no other way to make room. Tells whether there was anything in it.
    pub fn shed(&self) -> bool {
        self.readers.keys() > 0 && {
            self.invalidate_all(&self.trackers.read());
            true
        }
    }

    fn trim(&self, trackers: &Trackers) {
        let (max_keys, max_bytes) = (self.max_keys.load(Relaxed), self.budget.limits().tracking_share());
        while (self.readers.keys() > max_keys || self.readers.bytes() > max_bytes) && self.free(trackers, 1) {}
    }

    /// Invalidates keys that have not changed, to free `bytes` of the table. Tells whether there were that many.
    fn free(&self, trackers: &Trackers, mut bytes: usize) -> bool {
        while bytes > 0 {
            let Some(TrackedKey { name, readers }) = self.readers.take_any() else { return false };
            bytes = bytes.saturating_sub(TrackedKey::cost(&name));
            self.send(trackers, &[&name], &readers, None);
        }
        true
    }

    /// Adds a key that is being changed to `changed`, if some client may have to hear of that.
    #[inline(never)]
    pub fn note_change(&self, key: Key, changed: &mut ChangedKeys) {
        let is_broadcast = self.has_prefixes.load(Relaxed) && {
            let trackers = self.trackers.read();
            trackers.prefixes.matching(key.bytes).next().is_some()
        };
        if is_broadcast && key.bytes.len() > MAX_NAME {
            changed.add_all();
        } else if is_broadcast || key.bytes.len() <= MAX_NAME && self.readers.contains(key.hash) {
            changed.add(key);
        }
    }

    /// Sends the invalidations for `changed`, and empties it. `author` is the id of the client that made the changes.
    #[inline(always)]
    pub fn notify(&self, changed: &mut ChangedKeys, author: Option<u64>) {
        if !changed.is_empty() {
            self.invalidate(changed, author);
            changed.clear();
        }
    }

    #[inline(never)]
    fn invalidate(&self, changed: &ChangedKeys, author: Option<u64>) {
        let (trackers, mut broadcasts) = (&*self.trackers.read(), Vec::new());
        for key in changed.iter() {
            if let Some(TrackedKey { name, readers }) = self.readers.take(key.hash) {
                // The entry may be another key's with the same hash, which the author has not changed.
                self.send(trackers, &[&name], &readers, author.filter(|_| *name == *key.bytes));
            }
            broadcasts.extend(trackers.prefixes.matching(key.bytes).map(|(prefix, ids)| (prefix, key.bytes, ids)));
        }
        // As in Redis, each prefix gets one message, with its keys in order.
        broadcasts.sort_unstable_by_key(|&(prefix, name, _)| (prefix, name));
        broadcasts.dedup_by_key(|&mut (prefix, name, _)| (prefix, name));
        for of_prefix in broadcasts.chunk_by(|one, other| one.0 == other.0) {
            self.send(trackers, &Vec::from_iter(of_prefix.iter().map(|&(_, name, _)| name)), of_prefix[0].2, author);
        }
        if changed.includes_all() {
            self.invalidate_all(trackers);
        }
    }

    fn invalidate_all(&self, trackers: &Trackers) {
        // The table is emptied first, so that a key which is read meanwhile either stays in it or precedes the message.
        self.readers.clear();
        let invalidation = Invalidation::new(&[], trackers.by_id.len(), &self.budget);
        trackers.by_id.values().for_each(|tracker| tracker.send(invalidation.as_ref()));
    }

    fn send(&self, trackers: &Trackers, names: &[&[u8]], ids: &[u64], author: Option<u64>) {
        let present = ids.iter().filter_map(|id| trackers.by_id.get(id));
        let mut invalidation = None;
        for tracker in present.filter(|tracker| tracker.wants_change_by(author)) {
            tracker
                .send(invalidation.get_or_insert_with(|| Invalidation::new(names, ids.len(), &self.budget)).as_ref());
        }
    }
}
