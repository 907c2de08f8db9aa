//! What the keyspace shares with the threads that replicate it: its role, the backlog, and the state of snapshots.
//!
//! Nothing here knows of a request. `txn/commit.rs` appends to the backlog, and `snapshot/` fills the snapshots.

mod backlog;
mod backlog_reader;
mod conditions;
mod last_write;
mod pause;
mod ring;
mod snapshot_progress;
mod snapshot_queue;
mod throttle;

pub use backlog::{Backlog, BacklogState, Epoch, Origin, StreamEntry};
pub use backlog_reader::BacklogReader;
pub use conditions::Conditions;
pub use last_write::{LastWrite, StreamPosition};
pub use pause::Pause;
pub use snapshot_progress::SnapshotProgress;
pub use snapshot_queue::{SnapshotQueue, SnapshotUse};
