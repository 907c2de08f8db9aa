//! The keys that every protocol shares, and the one path by which they are read and changed.
//!
//! A thread has an [`Executor`]. It begins a [`Transaction`] for each request, and that gives a command's handler a
//! [`Db`]. `docs/architecture.md` has a map of the folders.

mod capacity;
mod catalog;
mod changes;
mod cold;
mod compaction;
mod executor;
mod locks;
mod notify;
mod ops;
mod reclaim;
mod recovery;
mod replication;
mod shared;
mod snapshot;
mod tier;
mod transaction;
mod txn;

#[cfg(test)]
mod durable_tests;
#[cfg(test)]
pub mod tests;

pub use crate::disk::CatalogKind;
pub use crate::memory::{Attributes, CasToken, Database};
pub use catalog::CatalogVersion;
pub use changes::{Event, FLAGS_PREFIX};
pub use executor::{DiskWaits, Executor};
pub use locks::{KeyPattern, LockWaiter};
pub use notify::{TrackingGuard, WaitGuard, WaitKind};
pub use ops::{CATALOG_FULL, CatalogEdit, CollectionBuilder, Db, Entry, ScannedKey};
pub use replication::{BacklogReader, Conditions, Epoch, LastWrite, SnapshotUse, StreamPosition};
pub use shared::Keyspace;
pub use snapshot::{HISTORY_PROPERTY, KEYS_PROPERTY, STREAM_PROPERTY, Snapshot};
pub use tier::{Fetch, Tier};
pub use transaction::Transaction;
pub use txn::YieldFn;
pub use txn::watch_lines::{MAX_MEMCACHED_KEY, StoredValue, is_memcached_item};
pub use txn::{Access, KeyHint, with_yield_handler};
