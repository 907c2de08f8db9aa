//! Reading the header of a cold key's entry. The index has only a digest of each key, so the key on disk decides.

use crate::disk::{self, Extent, Head, Position, ReadError, Reader};
use crate::error::{Error, Obstacle, Result};
use crate::keyspace::shared::Keyspace;
use crate::keyspace::tier::ColdRead;
use crate::keyspace::txn::TxnContext;
use crate::memory::{Chain, ColdEntry};
use crate::values::Kind;

/// Enough bytes for the header of an entry with a key of usual length.
pub const HEADER_READ: usize = 512;

/// A value up to this size is read together with its header.
const SMALL_VALUE: usize = 60 << 10;

/// The most reads that one request leaves to a reader thread.
pub const MAX_DEFERRED: usize = 4096;

/// A cold key whose newest entry's header has been read. The key itself is left out of `head`.
#[derive(Clone, Copy)]
pub struct ColdHeader {
    pub cold: ColdEntry,
    pub head: Head<'static>,
    pub extent: Extent,
}

impl ColdHeader {
    pub fn chain(&self) -> Chain {
        disk::chain_ending_at(&self.head, self.extent)
    }

    /// The memory that the value would take. A large collection can make do with less.
    pub fn footprint(&self) -> usize {
        let chain = self.chain();
        let is_collection = self.head.kind != Kind::String && self.cold.log_ref().is_chained();
        (if is_collection { chain.bytes.min(chain.weight()) } else { chain.footprint }) as usize
    }
}

/// How much of an entry is needed.
#[derive(Clone, Copy, PartialEq)]
pub enum Depth {
    Header,
    Value,
}

pub fn with_reader<'k, T>(txn: &mut TxnContext<'k>, read: impl FnOnce(&mut TxnContext<'k>, &mut Reader<'k>) -> T) -> T {
    let mut reader = txn.cold.take_reader(&txn.state);
    let result = read(txn, &mut reader);
    txn.cold.put_reader_back(reader);
    result
}

pub fn position_of(keyspace: &Keyspace, cold: ColdEntry) -> Position {
    let log_end = keyspace.tier().map_or(0, |tier| tier.log.end());
    cold.log_ref().position(log_end).expect("a cold key has an entry")
}

/// Reads the header of a cold key's entry, and the key.
pub fn read_header<'r>(
    keyspace: &Keyspace,
    reader: &'r mut Reader,
    cold: ColdEntry,
    depth: Depth,
) -> Result<(ColdHeader, &'r [u8]), ReadError> {
    let (size, is_chained) = (cold.log_ref().size() as usize, cold.log_ref().is_chained());
    reader.reset(0, if depth == Depth::Value && size <= SMALL_VALUE && !is_chained { size } else { HEADER_READ });
    let (head, extent) = reader.head(position_of(keyspace, cold))?;
    Ok((ColdHeader { cold, head: Head { key: &[], ..head }, extent }, head.key))
}

/// The error with which a request stops after a read of `cold` has failed or would block.
#[cold]
pub fn stop(txn: &mut TxnContext, error: ReadError, cold: ColdEntry, depth: Depth) -> Error {
    if !matches!(error, ReadError::WouldBlock) {
        return read_failure(txn.keyspace, &error, position_of(txn.keyspace, cold));
    }
    // The request's other keys are likely to be cold too.
    defer_pinned(txn, depth);
    txn.cold.defer(ColdRead::Header(position_of(txn.keyspace, cold)));
    Obstacle::Disk.into()
}

/// Makes the cold ones among the request's keys its deferred reads.
pub fn defer_pinned(txn: &mut TxnContext, depth: Depth) {
    let (keyspace, database, mut reads) = (txn.keyspace, txn.state.database, Vec::new());
    for &hash in txn.locks.pinned().iter().rev().take(MAX_DEFERRED) {
        let id = Some(keyspace.shard_of(hash)).filter(|&id| txn.locks.shards().holds(id));
        match id.map_or(&[][..], |id| txn.store(id).cold(database).candidates(hash)) {
            [] => {}
            _ if depth == Depth::Value => reads.push(ColdRead::Value(database, hash)),
            candidates => reads.extend(candidates.iter().map(|&cold| ColdRead::Header(position_of(keyspace, cold)))),
        }
    }
    txn.cold.replace_deferred(reads);
}

/// Logs a failed read, and returns the error for the client.
pub fn read_failure(keyspace: &Keyspace, error: &ReadError, position: Position) -> Error {
    if let ReadError::Page(error) = error {
        return error.clone();
    }
    let place = keyspace.tier().map(|tier| tier.log.files.describe(position)).unwrap_or_default();
    tracing::error!("cannot read {place}: {error}");
    Error::Disk(format!("cannot read from the data directory: {error}").into())
}
