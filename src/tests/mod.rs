//! Conversations with a server in this process, on a clock that the test moves.

mod access;
mod batches;
mod bitmaps;
mod blocking;
mod connection;
pub mod crashes;
mod disk;
mod docs;
mod dump;
mod eviction;
mod geo;
pub mod harness;
mod hashes;
mod hyperloglog;
mod idling;
mod keys;
mod layers;
mod lists;
mod memcached;
mod missing;
mod oversight;
mod pubsub;
mod resp;
mod scans;
mod scripting;
mod scripting_libraries;
mod server;
mod sets;
mod simple;
mod sketch;
mod sort;
mod sorted_sets;
mod streams;
mod strings;
mod transactions;

pub use harness::Harness;
