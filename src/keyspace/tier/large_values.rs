//! The sizes of the largest values in the data directory, which `capacity.rs` keeps enough memory free for.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::disk::Position;
use crate::memory::{Address, KeyHash, Store};
use crate::time::Instant;
use crate::values::Kind;

/// A value that takes less memory than this can always be loaded, and is not tracked.
pub const LARGE: usize = 512 << 10;

/// The memory that one value takes.
#[derive(Clone, Copy)]
pub struct Footprint {
    pub kind: Kind,
    pub bytes: usize,
}

impl Footprint {
    /// A collection is loaded by replaying its history, so its footprint is the most that it has ever taken.
    pub fn of(store: &Store, address: Address) -> Footprint {
        let peak = store.segments.chain(address).map_or(0, |chain| chain.peak as usize);
        Footprint { kind: store.item(address).kind(), bytes: store.weight_of(address).max(peak) }
    }

    /// Its index in a pair of figures, of which the first is for strings and the second for collections.
    pub fn class(self) -> usize {
        usize::from(self.kind != Kind::String)
    }
}

#[derive(Default)]
pub struct LargeValues {
    /// A write raises these at once. They fall only at a recount, which visits every large value.
    largest: [AtomicUsize; 2],
    largest_since_recount: [AtomicUsize; 2],
    /// The most that one request has added to a collection, which bounds the size of any element.
    longest_write: AtomicUsize,
    /// The large cold values, by the position of their last entries. Some have since been loaded or removed.
    cold: Mutex<BTreeMap<Position, (KeyHash, Footprint)>>,
    pub recounted_at: Mutex<Instant>,
    /// Only a directory that was written with more memory, or by an earlier release, has a value too large to load.
    pub has_unloadable: AtomicBool,
    /// If such a value was found at start-up, this many keys are allowed anyway, so that none is evicted for its sake.
    pub inherited_keys: AtomicUsize,
}

impl LargeValues {
    #[inline]
    pub fn note(&self, value: Footprint) {
        if value.bytes >= LARGE && value.bytes > self.largest_since_recount[value.class()].load(Relaxed) {
            // The lock keeps `finish_recount` from overwriting the new figure.
            let _cold = self.cold.lock();
            self.raise(value);
        }
    }

    fn raise(&self, value: Footprint) {
        for largest in [&self.largest, &self.largest_since_recount] {
            largest[value.class()].fetch_max(value.bytes, Relaxed);
        }
    }

    #[inline]
    pub fn note_write(&self, bytes: usize) {
        if bytes > self.longest_write() {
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

    /// Goes through the large cold values, and holds no lock between them.
    pub fn cold_values(&self) -> impl Iterator<Item = (Position, KeyHash, Footprint)> {
        let first_from = |from| self.cold.lock().range(from..).next().map(|(&last, &(hash, it))| (last, hash, it));
        std::iter::successors(first_from(0), move |&(last, ..)| first_from(last + 1))
    }

    pub fn cold_count(&self) -> usize {
        self.cold.lock().len()
    }

    pub fn begin_recount(&self) {
        self.largest_since_recount.iter().for_each(|largest| largest.store(0, Relaxed));
    }

    /// `found` has the largest value that the recount saw of each class.
    pub fn finish_recount(&self, found: [usize; 2]) {
        let _cold = self.cold.lock();
        for (class, bytes) in found.into_iter().enumerate() {
            let bytes = bytes.max(self.largest_since_recount[class].load(Relaxed));
            self.largest[class].store(if bytes >= LARGE { bytes } else { 0 }, Relaxed);
        }
    }

    pub fn any(&self) -> bool {
        self.longest_string() > 0 || self.largest_collection() > 0
    }

    pub fn longest_string(&self) -> usize {
        self.largest[0].load(Relaxed)
    }

    pub fn largest_collection(&self) -> usize {
        self.largest[1].load(Relaxed)
    }

    #[inline]
    pub fn longest_write(&self) -> usize {
        self.longest_write.load(Relaxed)
    }
}
