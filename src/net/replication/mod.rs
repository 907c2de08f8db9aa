//! The threads of replication: one for the link to the primary, one for each replica, and their supervisor.
//!
//! Each link has a thread of its own, so a slow peer, a slow disk or a large snapshot holds up no worker.

mod failure;
mod full_sync;
mod handshake;
mod link;
mod progress;
mod receiver;
mod sender;
mod spool;
mod supervisor;
mod upkeep;

pub use supervisor::{NewReplica, Supervisor};
