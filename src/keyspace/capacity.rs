//! How many keys, and how large a value, a data directory can take.
//!
//! To be used, a string has to fit in memory beside the index of all other keys. So the longest string limits the number
//! of keys, the number of keys limits the length of a string, and both limit how far `maxmemory` can be lowered. Of a
//! collection only the root has to fit, which is small unless a stream has very many consumers or producers.

use std::sync::atomic::Ordering::Relaxed;

use super::shared::Keyspace;
use super::tier::{Footprint, LARGE, Tier};
use crate::config::{Policy, Size};
use crate::error::{Error, Purpose, Result};
use crate::values::Kind;

/// The memory that a cold key takes, with its share of the empty slots.
const COLD_KEY: usize = 19;

/// What the index of cold keys must leave free, besides room for the longest value that can be written.
const KEPT_FOR_HOT_KEYS: usize = 1 << 20;

/// A growing root must leave this much for the index, or 1/32 of the memory if that is more.
const KEPT_FOR_NEW_KEYS: usize = 1 << 20;

/// The memory for the log's buffer, the readers' windows, and the like.
const BUFFERS: usize = 640 << 10;

pub const TOO_LARGE: Error = Error::OverCapacity("The value would be too large to load back from the data directory.");
const TOO_MANY_KEYS: Error =
    Error::OverCapacity("With more keys, the largest value could not be loaded back from the data directory.");

/// The limits of a keyspace that has a data directory.
#[derive(Clone, Copy)]
pub struct Capacity<'k> {
    keyspace: &'k Keyspace,
    tier: &'k Tier,
}

impl Keyspace {
    /// Returns `None` if there is no data directory.
    #[inline]
    pub fn capacity(&self) -> Option<Capacity<'_>> {
        self.tier().map(|tier| Capacity::new(self, tier))
    }
}

impl<'k> Capacity<'k> {
    #[inline]
    pub fn new(keyspace: &'k Keyspace, tier: &'k Tier) -> Capacity<'k> {
        Capacity { keyspace, tier }
    }

    /// The most keys that memory can index.
    pub fn max_keys(self) -> usize {
        if self.tier.large_values.any() {
            self.usual_max_keys().min(self.keys_beside_largest())
        } else {
            self.usual_max_keys()
        }
    }

    /// The number of keys, as a fraction of `max_keys`.
    pub fn index_fullness(self) -> f64 {
        self.tier.keys() as f64 / self.max_keys().max(1) as f64
    }

    /// The error for a write that would add a key beyond `max_keys`.
    pub fn index_full_error(self) -> Error {
        if self.max_keys() == self.usual_max_keys() { Error::OutOfMemory } else { TOO_MANY_KEYS }
    }

    fn usual_max_keys(self) -> usize {
        self.keys_beside(self.keyspace.budget().limits().max_value() + KEPT_FOR_HOT_KEYS)
    }

    fn keys_beside(self, bytes: usize) -> usize {
        self.memory().saturating_sub(bytes) / COLD_KEY
    }

    fn memory(self) -> usize {
        self.keyspace.budget().capacity(Purpose::Data)
    }

    #[inline(never)]
    fn keys_beside_largest(self) -> usize {
        let values = &self.tier.large_values;
        self.keys_beside(self.needed_for(values.longest_string())).max(values.inherited_keys.load(Relaxed))
    }

    /// The memory that it takes to load so many bytes, and to have them once more in a reply or a buffer.
    fn needed_for(self, bytes: usize) -> usize {
        2 * bytes + bytes / 64 + BUFFERS + self.keyspace.threads * 2 * self.keyspace.budget().limits().worker_buffer()
    }

    /// Refuses to let a value grow to this size if it could not be loaded again.
    #[inline]
    pub fn check_loadable(self, value: Footprint, purpose: Purpose) -> Result<()> {
        if value.bytes < LARGE || !matches!(value.kind, Kind::String | Kind::Stream) {
            return Ok(());
        }
        // Consuming a full stream must stay possible, and new consumers make it grow.
        let spare = if purpose == Purpose::Data && value.kind == Kind::Stream { value.bytes / 32 } else { 0 };
        let kept = KEPT_FOR_NEW_KEYS.max(self.keyspace.budget().limits().memory / 32);
        let index = (self.tier.keys() * COLD_KEY).max(if value.kind == Kind::String { 0 } else { kept });
        if index + self.needed_for(value.bytes) + spare <= self.memory() {
            return Ok(());
        }
        self.keyspace.budget().note_shortage();
        Err(TOO_LARGE)
    }

    /// Fails if not even an empty directory could hold this many keys, with their longest string and bytes in the log.
    pub fn check_could_hold(self, keys: usize, largest: usize, logged: u64) -> Result<()> {
        if keys > self.usual_max_keys() {
            Err(Error::OutOfMemory)
        } else if largest >= LARGE && keys * COLD_KEY + largest + largest / 64 + BUFFERS > self.memory() {
            Err(TOO_LARGE)
        } else if logged > self.tier.log.space.quota() {
            Err(Error::Disk("the data is more than max-disk allows".into()))
        } else {
            Ok(())
        }
    }

    /// Says why the longest string cannot be used under the present memory limit, if it cannot.
    pub fn unloadable_value(self) -> Option<String> {
        let values = Some(&self.tier.large_values).filter(|values| values.any())?;
        let string = values.longest_string();
        if string > self.keyspace.budget().limits().max_request() {
            return Some(format!("the data directory has a string of {}, which is over an eighth of it", Size(string)));
        }
        let fits = self.tier.keys() * COLD_KEY + self.needed_for(string) <= self.memory();
        (!fits).then(|| format!("the data directory has a value of {}, which would not fit in memory", Size(string)))
    }

    /// The amount of live data in the log beyond which an evicting policy drops keys for good.
    pub fn eviction_threshold(self) -> u64 {
        let quota = self.tier.log.space.quota();
        quota - (quota / 16).max(self.keyspace.budget().limits().max_request() as u64).min(quota / 2)
    }

    pub fn is_index_nearly_full(self) -> bool {
        self.tier.keys() > self.max_keys() / 16 * 15
    }

    /// Whether the disk or the index is nearly full, and the policy allows dropping keys for good.
    pub fn calls_for_eviction(self) -> bool {
        self.keyspace.policy() != Policy::NoEviction
            && (self.tier.log.space.quota_used() > self.eviction_threshold() || self.is_index_nearly_full())
    }
}
