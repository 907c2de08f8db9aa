//! The consumers of a change set: the log, replicas, clients that watch, wait for or track keys, and subscribers to events.
//!
//! `txn/commit.rs` hands each change set to all of them. No command's handler knows of any.

pub mod log;
mod outbox;
pub mod replicas;
mod tracking;
mod wait_table;

pub use outbox::Outbox;
pub use tracking::{TrackingGuard, TrackingTable};
pub use wait_table::{WaitGuard, WaitKind, WaitTable};
