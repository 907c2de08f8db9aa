//! Conversations with a server in this process, on a clock that the test moves.

mod harness;
mod resp;

pub use harness::Harness;
