//! Estimates the extra disk space that compaction needs under `max-disk`.
//!
//! Before the oldest file is removed, its live entries are copied, including the whole of each chain that begins in it.
//! The rest of the old chain is freed only when later files are compacted, so the log grows for a while.

use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};

use super::entry::{Action, Extent};

/// A single entry longer than this is counted like a chain. The reserve has room to copy the shorter ones.
pub const LONG_ENTRY: u64 = 256 << 10;

#[derive(Default)]
pub struct ChainStats {
    /// The total size of the chains that begin in the file. Superseded steps count, since a cold chain may be copied as
    /// it is, and so does a chain that was removed while it was cold.
    starting_bytes: AtomicI64,
    largest: AtomicU64,
    /// How many of the file's own bytes belong to a chain, wherever that begins.
    bytes: AtomicU64,
}

impl ChainStats {
    /// Counts an entry of the file. Only the thread that is appending to the file may call this.
    #[inline(always)]
    pub fn count(&self, action: Action, extent: Extent) {
        // Nothing reports a catalog entry or a page as a chain, so even a long one has to count among the file's other bytes.
        if matches!(action, Action::Begin | Action::Amend)
            || extent.len() as u64 > LONG_ENTRY && !matches!(action, Action::Define | Action::Page)
        {
            self.bytes.store(self.bytes.load(Relaxed) + extent.len() as u64, Relaxed);
        }
    }

    /// Records that a chain which begins in the file has changed from `before` bytes to `after`.
    #[inline]
    pub fn resize(&self, before: u64, after: u64) {
        self.starting_bytes.fetch_add(after.wrapping_sub(before) as i64, Relaxed);
        if after > self.largest.load(Relaxed) {
            self.largest.store(after, Relaxed);
        }
    }
}

/// The most by which the log would grow if it were all compacted now.
#[derive(Clone, Copy, Default)]
pub(super) struct CopyCost {
    pub bytes: u64,
    /// The part of `bytes` beyond the largest single chain. A full compaction would make it unnecessary.
    pub divisible: u64,
}

impl CopyCost {
    /// Takes each file's length and statistics, oldest first. The reserve already covers `reserved` bytes of a file.
    pub fn of<'a>(files: impl Iterator<Item = (u64, &'a ChainStats)>, reserved: u64) -> CopyCost {
        let (mut growth, mut most, mut largest) = (0, 0, 0);
        for (len, chains) in files {
            let (starting_bytes, chained) = (chains.starting_bytes.load(Relaxed).max(0), chains.bytes.load(Relaxed));
            let others = len.saturating_sub(chained + reserved);
            most = most.max(growth + starting_bytes + others as i64);
            largest = largest.max(chains.largest.load(Relaxed).min(starting_bytes as u64));
            growth += starting_bytes - chained as i64;
        }
        CopyCost { bytes: (most as u64).max(largest), divisible: (most as u64).saturating_sub(largest) }
    }
}
