//! Which of one shard's keys a snapshot has saved.
//!
//! The order of hashes is cut into *buckets*, about two for each key, and a bucket is saved whole, with its keys from
//! all databases. So one bit says whether a key has been saved, or was absent when the snapshot began.

use std::ops::Range;
use std::sync::Arc;

use super::snapshot_queue::SnapshotQueue;
use crate::memory::{Database, KeyHash, Swaps};

const BUCKETS_PER_KEY: usize = 2;

pub struct SnapshotProgress {
    queue: Arc<SnapshotQueue>,
    /// A bit for each bucket that has been saved.
    saved: Vec<u64>,
    /// How many low bits of a position do not count toward its bucket.
    shift: u32,
    /// Those since the snapshot began. It uses the databases' original numbers throughout.
    swaps: Swaps,
    /// The key whose large value is being sent in pieces. It must stay in memory as it is.
    streaming: Option<KeyHash>,
    /// The large values that have been sent ahead of their buckets.
    streamed: Vec<(u64, Database, Box<[u8]>)>,
}

impl SnapshotProgress {
    pub fn new(queue: Arc<SnapshotQueue>, keys: usize) -> SnapshotProgress {
        let buckets = SnapshotProgress::buckets_for(keys);
        SnapshotProgress {
            queue,
            saved: vec![0; (buckets / 64) as usize],
            shift: u32::BITS - buckets.ilog2(),
            swaps: Swaps::default(),
            streaming: None,
            streamed: Vec::new(),
        }
    }

    fn buckets_for(keys: usize) -> u64 {
        ((keys * BUCKETS_PER_KEY) as u64).next_power_of_two().clamp(64, 1 << 32)
    }

    /// The memory that `new` takes.
    pub fn footprint(keys: usize) -> usize {
        (SnapshotProgress::buckets_for(keys) / 8) as usize
    }

    pub fn queue(&self) -> &Arc<SnapshotQueue> {
        &self.queue
    }

    pub fn buckets(&self) -> u64 {
        1 << (u32::BITS - self.shift)
    }

    #[inline]
    pub fn bucket_at(&self, position: u32) -> u64 {
        u64::from(position) >> self.shift
    }

    pub fn positions_of(&self, buckets: &Range<u64>) -> Range<u64> {
        buckets.start << self.shift..buckets.end << self.shift
    }

    #[inline]
    pub fn is_saved(&self, bucket: u64) -> bool {
        self.saved[(bucket / 64) as usize] >> (bucket % 64) & 1 != 0
    }

    pub fn mark_saved(&mut self, buckets: Range<u64>) {
        self.streamed.retain(|(bucket, ..)| !buckets.contains(bucket));
        buckets.for_each(|bucket| self.saved[(bucket / 64) as usize] |= 1 << (bucket % 64));
    }

    #[inline]
    pub fn original_database(&self, current: Database) -> Database {
        self.swaps.original(current)
    }

    pub fn current_database(&self, original: Database) -> Database {
        self.swaps.current(original)
    }

    pub fn swap_databases(&mut self, first: Database, second: Database) {
        self.swaps.swap(first, second);
    }

    pub fn is_streaming(&self, hash: KeyHash) -> bool {
        self.streaming == Some(hash) && !self.queue.has_failed()
    }

    pub fn set_streaming(&mut self, hash: Option<KeyHash>) {
        self.streaming = hash;
    }

    pub fn mark_streamed(&mut self, hash: KeyHash, original: Database, key: &[u8]) {
        self.streaming = None;
        self.streamed.push((self.bucket_at(hash.position()), original, key.into()));
    }

    #[inline]
    pub fn was_streamed(&self, original: Database, key: &[u8]) -> bool {
        self.streamed.iter().any(|(_, database, streamed)| *database == original && **streamed == *key)
    }

    /// Whether any key needs to be treated apart because of `is_streaming` or `was_streamed`.
    pub fn has_large_values(&self) -> bool {
        self.streaming.is_some() || !self.streamed.is_empty()
    }
}
