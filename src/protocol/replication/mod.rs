//! The two directions of a replication link after its handshake: the primary's commands, and the replica's answers.

mod acks;
mod applier;
mod batch;
mod error;

pub use acks::{Ack, take_acks};
pub use applier::Applier;
pub use error::{Fault, StreamError};
