//! Keeping every value in the data directory loadable.
//!
//! To be used, a value has to fit in memory beside the index of all other keys. So the largest value limits the number
//! of keys, the number of keys limits the size of a value, and both limit how far `maxmemory` can be lowered.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use super::db::Db;
use super::lock_scope::Resource;
use super::tier::Tier;
use super::warm::Want;
use super::{Database, Keyspace, ShardId};
use crate::config::Size;
use crate::disk::Position;
use crate::error::{Error, Purpose, Result};
use crate::memory::{Address, KeyHash, Store};
use crate::time::Instant;
use crate::values::Kind;

/// What a key that is only on disk takes in memory, with its share of the empty slots.
const COLD_KEY: usize = 19;

/// What the index of cold keys must leave, besides room for the longest value that can be written.
const KEPT_FOR_HOT_KEYS: usize = 1 << 20;

/// A collection that grows must leave this much for the index, or a thirty-second of the memory if that is more, so
/// that it does not keep all other keys out.
const KEPT_FOR_NEW_KEYS: usize = 1 << 20;

/// The log's buffer, the readers' windows, and the like.
const BUFFERS: usize = 640 << 10;

/// For each thousand large values.
const REVIEW_INTERVAL: Duration = Duration::from_secs(1);

/// A value that takes less can always be loaded.
pub(super) const LARGE: usize = 512 << 10;

pub(super) const TOO_LARGE: Error =
    Error::OverCapacity("The value would be too large to load back from the data directory.");
const TOO_MANY_KEYS: Error =
    Error::OverCapacity("With more keys, the largest value could not be loaded back from the data directory.");

/// The memory that one value takes.
#[derive(Clone, Copy)]
pub(super) struct Footprint {
    pub kind: Kind,
    pub bytes: usize,
}

impl Footprint {
    /// A collection is loaded by repeating its history, so what counts is the most that it has taken in that.
    pub fn of(store: &Store, address: Address) -> Footprint {
        let peak = store.chain(address).map_or(0, |chain| chain.peak as usize);
        Footprint { kind: store.item(address).kind(), bytes: store.weight_of(address).max(peak) }
    }

    fn class(self) -> usize {
        usize::from(self.kind != Kind::String)
    }
}

/// The longest string and the largest collection.
type Largest = [AtomicUsize; 2];

#[derive(Default)]
pub(super) struct LargeValues {
    /// These rise at once, and fall at the next review.
    largest: Largest,
    since_review: Largest,
    /// The most that one request has added to a collection. It bounds the steps in the log, and the elements.
    longest_write: AtomicUsize,
    /// By their last entries. Some have since been loaded or removed.
    cold: Mutex<BTreeMap<Position, (KeyHash, Footprint)>>,
    /// As many keys as the directory came with, and a few more. None is evicted for the sake of a value that came too.
    inherited_keys: AtomicUsize,
    reviewed_at: Mutex<Instant>,
    /// Only a directory that was written with more memory, or by an earlier release, has such a value.
    has_unloadable: AtomicBool,
}

impl LargeValues {
    #[inline]
    pub fn note(&self, value: Footprint) {
        if value.bytes >= LARGE && value.bytes > self.since_review[value.class()].load(Relaxed) {
            let _no_review_is_ending = self.cold.lock();
            self.raise(value);
        }
    }

    fn raise(&self, value: Footprint) {
        for largest in [&self.largest, &self.since_review] {
            largest[value.class()].fetch_max(value.bytes, Relaxed);
        }
    }

    #[inline]
    pub fn note_write(&self, bytes: usize) {
        if bytes > self.longest_write.load(Relaxed) {
            self.longest_write.fetch_max(bytes, Relaxed);
        }
    }

    pub fn note_cold(&self, last: Position, hash: KeyHash, value: Footprint) {
        if value.bytes >= LARGE {
            let mut cold = self.cold.lock();
            cold.insert(last, (hash, value));
            self.raise(value);
        }
    }

    pub fn forget_cold(&self, last: Position) -> Option<Footprint> {
        self.cold.lock().remove(&last).map(|(_, value)| value)
    }

    pub fn any(&self) -> bool {
        self.largest.iter().any(|largest| largest.load(Relaxed) > 0)
    }

    fn longest_string(&self) -> usize {
        self.largest[0].load(Relaxed)
    }

    fn largest_collection(&self) -> usize {
        self.largest[1].load(Relaxed)
    }
}

impl Keyspace {
    /// The most keys that memory can index.
    pub(super) fn key_capacity(&self, tier: &Tier) -> usize {
        let usual = self.keys_beside(self.budget.limits().max_value() + KEPT_FOR_HOT_KEYS);
        if tier.large_values.any() { usual.min(self.keys_beside_largest(tier)) } else { usual }
    }

    /// With a data directory, the number of keys as a part of the most that memory can index. Otherwise zero.
    pub fn index_fullness(&self) -> f64 {
        self.tier().map_or(0.0, |tier| tier.keys.load(Relaxed) as f64 / self.key_capacity(tier).max(1) as f64)
    }

    fn keys_beside(&self, bytes: usize) -> usize {
        self.budget.capacity(Purpose::Data).saturating_sub(bytes) / COLD_KEY
    }

    #[inline(never)]
    fn keys_beside_largest(&self, tier: &Tier) -> usize {
        let values = &tier.large_values;
        // Refusing keys would not help a value that is larger than all the memory.
        if values.largest_collection() > self.budget.capacity(Purpose::Data) + self.budget.margin() {
            return usize::MAX;
        }
        self.keys_beside(self.needed_for_largest(tier)).max(values.inherited_keys.load(Relaxed))
    }

    /// Why there is no room for another key.
    pub(super) fn index_is_full(&self, tier: &Tier) -> Error {
        let is_usual =
            self.key_capacity(tier) == self.keys_beside(self.budget.limits().max_value() + KEPT_FOR_HOT_KEYS);
        if is_usual { Error::OutOfMemory } else { TOO_MANY_KEYS }
    }

    fn needed_for_largest(&self, tier: &Tier) -> usize {
        let string = Footprint { kind: Kind::String, bytes: tier.large_values.longest_string() };
        let collection = Footprint { kind: Kind::List, bytes: tier.large_values.largest_collection() };
        self.needed_for(tier, string).max(self.needed_for(tier, collection))
    }

    /// To load a value, and to reply with a string or with any one element.
    fn needed_for(&self, tier: &Tier, value: Footprint) -> usize {
        let limits = self.budget.limits();
        let element = tier.large_values.longest_write.load(Relaxed).min(limits.max_value());
        let reply = if value.kind == Kind::String { value.bytes } else { element.min(value.bytes) };
        // A collection may be laid out less tightly when it is rebuilt.
        value.bytes + value.bytes / 64 + reply + BUFFERS + self.threads * 2 * limits.worker_buffer()
    }

    fn fits_beside(&self, index: usize, needed: usize) -> bool {
        index + needed <= self.budget.capacity(Purpose::Data)
    }

    /// Whether a string may be too long to be in memory and in a reply at once.
    #[inline]
    pub fn has_unloadable_values(&self) -> bool {
        self.tier().is_some_and(|tier| tier.large_values.has_unloadable.load(Relaxed))
    }

    /// What keeps the largest value from being used under the present limit, if anything does.
    pub fn stranded_value(&self) -> Option<String> {
        let tier = self.tier().filter(|tier| tier.large_values.any())?;
        let (string, keys) = (tier.large_values.longest_string(), tier.keys.load(Relaxed));
        let largest = Size(string.max(tier.large_values.largest_collection()));
        if string > self.budget.limits().max_request() {
            Some(format!("the data directory has a string of {}, which is over an eighth of it", Size(string)))
        } else {
            let fits = self.fits_beside(keys * COLD_KEY, self.needed_for_largest(tier));
            (!fits).then(|| format!("the data directory has a value of {largest}, which would not fit in memory"))
        }
    }
}

impl Db<'_> {
    /// Refuses to let a value grow to this size if it could not be loaded again.
    #[inline]
    pub(super) fn check_loadable(&self, value: Footprint, purpose: Purpose) -> Result<()> {
        let Some(tier) = self.keyspace.tier().filter(|_| value.bytes >= LARGE) else { return Ok(()) };
        let (index, needed) = (tier.keys.load(Relaxed) * COLD_KEY, self.keyspace.needed_for(tier, value));
        // A stream that is full can still be consumed, which makes it grow for a while.
        let spare = if purpose == Purpose::Data && value.kind == Kind::Stream { value.bytes / 32 } else { 0 };
        let kept = KEPT_FOR_NEW_KEYS.max(self.limits().memory / 32);
        let index = if value.kind == Kind::String { index } else { index.max(kept) };
        if self.keyspace.fits_beside(index, needed + spare) {
            return Ok(());
        }
        self.keyspace.budget.note_shortage();
        Err(TOO_LARGE)
    }

    /// Call this after recovery.
    pub fn review_inherited_values(&mut self) {
        let Some(tier) = self.keyspace.tier() else { return };
        self.review_large_values();
        self.measure_largest_table(tier);
        self.review_large_values();
        if self.keyspace.has_unloadable_values() {
            tier.large_values.inherited_keys.store(tier.keys.load(Relaxed) / 8 * 9 + 4096, Relaxed);
        }
    }

    /// A log of format 1 may give as little as three quarters of the footprint of a hash, set or sorted set whose
    /// elements take about a kilobyte. If that could decide how many keys fit, loading it gives the true figure.
    fn measure_largest_table(&mut self, tier: &Tier) {
        let is_table = |value: &Footprint| matches!(value.kind, Kind::Hash | Kind::Set | Kind::SortedSet);
        let cold = tier.large_values.cold.lock();
        let largest = cold.values().copied().filter(|(_, value)| is_table(value)).max_by_key(|(_, value)| value.bytes);
        drop(cold);
        if let Some((hash, _)) = largest.filter(|(_, value)| value.bytes / 3 * 4 > self.limits().max_value()) {
            self.fetch(&Database::all().map(|database| Want::Value(database, hash)).collect::<Vec<_>>());
        }
    }

    /// A review visits every large value, so it is done at once only if keys are being refused.
    pub fn review_large_values_if_due(&mut self, tier: &Tier) {
        let interval = REVIEW_INTERVAL * (1 + tier.large_values.cold.lock().len() as u32 / 1000);
        let is_full = tier.keys.load(Relaxed) >= self.keyspace.key_capacity(tier) / 16 * 15;
        let mut reviewed_at = tier.large_values.reviewed_at.lock();
        if self.instant().since(*reviewed_at) >= interval || is_full && interval == REVIEW_INTERVAL {
            *reviewed_at = self.instant();
            self.review_large_values();
        }
    }

    /// Finds out which values are the largest now.
    pub(super) fn review_large_values(&mut self) {
        let Some(tier) = self.keyspace.tier().filter(|tier| tier.large_values.any()) else { return };
        let (values, keyspace) = (&tier.large_values, self.keyspace);
        values.since_review.iter().for_each(|largest| largest.store(0, Relaxed));
        let mut found = [0; 2];
        let mut count = |value: Footprint| found[value.class()] = value.bytes.max(found[value.class()]);
        // A suspended request may have a value outside its shard.
        let look = |db: &mut Db, id: ShardId, act: &mut dyn FnMut(&Store)| {
            db.visit(id, |db| (!keyspace.is_locked(Resource::AllKeys, None)).then(|| act(db.store(id)))).flatten()
        };
        for id in keyspace.shard_ids() {
            let mut count_hot =
                |store: &Store| store.heavier_than(LARGE / 2).for_each(|at| count(Footprint::of(store, at)));
            let Some(()) = look(self, id, &mut count_hot) else { return };
        }
        let mut next = 0;
        let cold_from = |from| values.cold.lock().range(from..).next().map(|(&last, &value)| (last, value));
        while let Some((last, (hash, value))) = cold_from(next) {
            let mut count_cold = |store: &Store| match store.has_cold_at(hash, last) {
                true => count(value),
                false => drop(values.forget_cold(last)),
            };
            let Some(()) = look(self, keyspace.shard_of(hash), &mut count_cold) else { return };
            next = last + 1;
        }
        let no_value_is_noted = values.cold.lock();
        for (class, bytes) in found.into_iter().enumerate() {
            let bytes = bytes.max(values.since_review[class].load(Relaxed));
            values.largest[class].store(if bytes >= LARGE { bytes } else { 0 }, Relaxed);
        }
        drop(no_value_is_noted);
        values.has_unloadable.store(keyspace.stranded_value().is_some(), Relaxed);
    }
}
