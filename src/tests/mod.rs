//! Conversations with a server in this process, on a clock that the test moves.

mod connection;
mod docs;
mod eviction;
pub mod harness;
mod hashes;
mod keys;
mod lists;
mod memcached;
mod resp;
mod scans;
mod scripting;
mod scripting_libraries;
mod server;
mod sets;
mod simple;
mod sketch;
mod sorted_sets;
mod streams;
mod strings;

pub use harness::Harness;
