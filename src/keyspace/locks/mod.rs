//! The two kinds of lock. A request normally locks whole shards. One that runs long trades those for key locks.
//!
//! The rules by which a request takes them are in `txn/lock_set.rs` and `txn/key_locks.rs`.

mod key_lock_table;
mod scope;
mod shards;

pub use key_lock_table::{Blocker, KeyLockTable, LockWaiter, Locks, Ticket};
pub use scope::{KeyPattern, Resource, Scope, WriteKind};
pub use shards::{MAX_SHARDS, Shard, ShardGuards, ShardId};
