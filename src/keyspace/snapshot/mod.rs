//! Snapshots: a dump of all keys as they were at one moment, taken without a fork while writes go on.
//!
//! The snapshot's thread walks each shard in the order of hashes. A request that is about to change a key which the
//! walk has not reached saves the old value first. A large value is sent in pieces, and only its own writers wait.
//!
//! A key that expires or is evicted before it is saved is left out. It has not changed since the snapshot began, and
//! a replica would only be told to remove it.

mod buckets;
mod hook;
mod large_value;
mod libraries;
mod walk;

pub use hook::save_before_change;
pub use walk::{FLUSHED, HISTORY_PROPERTY, KEYS_PROPERTY, STREAM_PROPERTY, Snapshot};
