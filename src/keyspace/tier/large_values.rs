//! The length of the longest string in the data directory, which `capacity.rs` keeps enough memory free for.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

use crate::disk::Position;
use crate::memory::{Address, KeyHash, Store};
use crate::time::Instant;
use crate::values::Kind;

/// A value that takes less memory than this can always be loaded, and is not tracked.
pub const LARGE: usize = 512 << 10;

/// The memory without which a value cannot be used: all of a string, or the root of a collection.
#[derive(Clone, Copy)]
pub struct Footprint {
    pub kind: Kind,
    pub bytes: usize,
}

/// The memory that an item takes if it is a string, and otherwise zero.
#[inline]
pub fn string_size(store: &Store, address: Address) -> usize {
    Some(store.item(address)).filter(|item| item.kind() == Kind::String).map_or(0, |item| item.size())
}

#[derive(Default)]
pub struct LargeValues {
    /// A write raises these at once. They fall only at a recount, which visits every long string.
    longest: AtomicUsize,
    longest_since_recount: AtomicUsize,
    /// The long cold strings, by the position of their last entries. Some have since been loaded or removed.
    cold: Mutex<BTreeMap<Position, (KeyHash, usize)>>,
    pub recounted_at: Mutex<Instant>,
    /// Only a directory that was written with more memory, or by an earlier release, has a string too long to load.
    pub has_unloadable: AtomicBool,
    /// If such a string was found at start-up, this many keys are allowed anyway, so that none is evicted for its sake.
    pub inherited_keys: AtomicUsize,
}

impl LargeValues {
    #[inline]
    pub fn note(&self, store: &Store, address: Address) {
        let size = string_size(store, address);
        if size >= LARGE && size > self.longest_since_recount.load(Relaxed) {
            // The lock keeps `finish_recount` from overwriting the new figure.
            let _cold = self.cold.lock();
            self.raise(size);
        }
    }

    fn raise(&self, size: usize) {
        self.longest.fetch_max(size, Relaxed);
        self.longest_since_recount.fetch_max(size, Relaxed);
    }

    pub fn note_cold(&self, last: Position, hash: KeyHash, size: usize) {
        if size >= LARGE {
            let mut cold = self.cold.lock();
            cold.insert(last, (hash, size));
            self.raise(size);
        }
    }

    pub fn forget_cold(&self, last: Position) -> Option<usize> {
        self.cold.lock().remove(&last).map(|(_, size)| size)
    }

    /// Goes through the long cold strings, and holds no lock between them.
    pub fn cold_values(&self) -> impl Iterator<Item = (Position, KeyHash, usize)> {
        let first_from = |from| self.cold.lock().range(from..).next().map(|(&last, &(hash, it))| (last, hash, it));
        std::iter::successors(first_from(0), move |&(last, ..)| first_from(last + 1))
    }

    pub fn cold_count(&self) -> usize {
        self.cold.lock().len()
    }

    pub fn begin_recount(&self) {
        self.longest_since_recount.store(0, Relaxed);
    }

    /// `found` is the size of the longest string that the recount saw.
    pub fn finish_recount(&self, found: usize) {
        let _cold = self.cold.lock();
        let size = found.max(self.longest_since_recount.load(Relaxed));
        self.longest.store(if size >= LARGE { size } else { 0 }, Relaxed);
    }

    pub fn any(&self) -> bool {
        self.longest_string() > 0
    }

    pub fn longest_string(&self) -> usize {
        self.longest.load(Relaxed)
    }
}
