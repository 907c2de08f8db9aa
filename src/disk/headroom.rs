//! The room that compaction needs under `max-disk`.
//!
//! Before the oldest file can go, all that is live in it is copied, and with it the whole of each chain that begins in
//! it. The rest of the old chain is freed only when later files have their turn. So the log grows for a while, and each
//! file keeps what it takes to work out by how much.

use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};

use super::entry::{Action, Extent};
use super::files::{Files, Position};

/// A value in one entry counts as a chain if it is longer than this. The reserve has room to copy the others.
pub const LONG_ENTRY: u64 = 256 << 10;

#[derive(Default)]
pub struct Chains {
    /// The size of the chains that begin in the file, garbage and all, since a cold one may be copied as it is.
    /// One that was removed while it was cold still counts.
    weight: AtomicI64,
    heaviest: AtomicU64,
    /// The file's own bytes that are part of any chain.
    bytes: AtomicU64,
}

impl Chains {
    /// For the one thread that is appending to the file.
    #[inline(always)]
    pub fn count(&self, action: Action, extent: Extent) {
        if matches!(action, Action::Begin | Action::Amend) || extent.len() as u64 > LONG_ENTRY {
            self.bytes.store(self.bytes.load(Relaxed) + extent.len() as u64, Relaxed);
        }
    }
}

/// The most by which the log would grow if it were all compacted now.
#[derive(Clone, Copy, Default)]
pub(super) struct Copying {
    pub bytes: u64,
    /// The part that is not one value, and that would not be needed again afterwards.
    pub divisible: u64,
}

impl Files {
    /// Notes that the chain at `base` has gone from one size to another.
    #[inline]
    pub fn resize_chain(&self, base: Position, before: u64, after: u64) {
        if before == after {
            return;
        }
        let list = self.list.read();
        if let Some(file) = list[..list.partition_point(|file| file.start <= base)].last() {
            file.chains.weight.fetch_add(after.wrapping_sub(before) as i64, Relaxed);
            if after > file.chains.heaviest.load(Relaxed) {
                file.chains.heaviest.store(after, Relaxed);
            }
        }
    }

    /// `usual` is the size of a file, which is left out.
    pub(super) fn copying(&self, usual: u64) -> Copying {
        let (mut growth, mut most, mut heaviest) = (0, 0, 0);
        for file in self.list.read().iter() {
            let (weight, chained) = (file.chains.weight.load(Relaxed).max(0), file.chains.bytes.load(Relaxed));
            let others = (file.end() - file.start).saturating_sub(chained + usual);
            most = most.max(growth + weight + others as i64);
            heaviest = heaviest.max(file.chains.heaviest.load(Relaxed).min(weight as u64));
            growth += weight - chained as i64;
        }
        Copying { bytes: (most as u64).max(heaviest), divisible: (most as u64).saturating_sub(heaviest) }
    }
}
