//! How far replicas and the disk must have come to have all of one connection's writes.

use super::backlog::Epoch;
use crate::disk::Position;
use crate::history::Offset;

/// A place in the replication stream. An offset alone is not one, since a change of role may take the stream back.
#[derive(Clone, Copy, PartialEq)]
pub struct StreamPosition {
    pub epoch: Epoch,
    pub offset: Offset,
}

/// Each position is at or after the write, and moves with every write. Expirations and evictions do not count.
#[derive(Clone, Copy, Default)]
pub struct LastWrite {
    /// `None` until a write has been added to the stream.
    pub in_stream: Option<StreamPosition>,
    pub in_log: Position,
}
