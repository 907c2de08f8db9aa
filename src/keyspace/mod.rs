//! The keys that every protocol shares, and the one path by which they are read and changed.
//!
//! A thread has an [`Executor`]. It begins a [`Transaction`] for each request, and that gives a command's handler a
//! [`Db`]. The modules are listed here from the top, and each imports only from those after it.

// The entry points.
mod executor;
mod transaction;

// What a handler can do with keys.
mod ops;

// Work that no handler asks for: compacting the log, reading keys from it, and freeing memory.
mod cold;
mod compaction;
mod reclaim;

// The state of one running request.
mod txn;

// What all threads share.
mod capacity;
mod recovery;
mod shared;

// The consumers of a change set, and what they and everything above are built on.
mod changes;
mod locks;
mod notify;
mod tier;

#[cfg(test)]
mod durable_tests;
#[cfg(test)]
pub mod tests;

pub use crate::memory::{Attributes, CasToken, Database};
pub use changes::Event;
pub use executor::{DiskWaits, Executor};
pub use locks::{KeyPattern, LockWaiter};
pub use notify::{WaitGuard, WaitKind};
pub use ops::{CollectionBuilder, Db, Entry};
pub use shared::Keyspace;
pub use tier::{Fetch, Tier, YieldFn};
pub use transaction::Transaction;
pub use txn::{Access, KeyHint, with_yield_handler};
