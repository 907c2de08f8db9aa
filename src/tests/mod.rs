//! Conversations with a server in this process, on a clock that the test moves.

mod connection;
mod harness;
mod resp;
mod server;

pub use harness::Harness;
