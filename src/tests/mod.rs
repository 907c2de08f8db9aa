//! Conversations with a server in this process, on a clock that the test moves.

mod connection;
mod disk;
mod docs;
mod eviction;
pub mod harness;
mod hashes;
mod keys;
mod memcached;
mod resp;
mod scans;
mod server;
mod simple;
mod strings;

pub use harness::Harness;
