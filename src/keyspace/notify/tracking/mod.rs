//! Client-side caching, as a consumer of change sets: clients are told when keys that they may have cached change.
//!
//! An invalidation carries no value, so it need not wait for its request to commit. A client that reads the key again
//! waits for the key's lock, and after a rollback it has only dropped a value for nothing.

mod guard;
mod prefixes;
mod readers;
mod table;

pub use guard::TrackingGuard;
pub use table::TrackingTable;
