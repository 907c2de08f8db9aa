//! The room that compaction needs under `max-disk`.
//!
//! Before the oldest file can go, all that is live in it is copied, and with it the whole of each chain that begins in
//! it. For that moment the log has them twice. So each file keeps an estimate of what hangs on it.

use std::sync::atomic::{AtomicI64, AtomicU64, Ordering::Relaxed};

use super::files::{Files, Position};

/// The chains that begin in one file. One that was removed while it was cold still counts.
#[derive(Default)]
pub struct Chains {
    weight: AtomicI64,
    heaviest: AtomicU64,
}

/// The most that compacting any one file would append.
#[derive(Clone, Copy, Default)]
pub(super) struct Copying {
    pub bytes: u64,
    /// The part that is not one value, and that compaction would therefore spread over several files.
    pub divisible: u64,
}

impl Files {
    /// Notes that the chain at `base` has gone from one weight to another.
    #[inline]
    pub fn reweigh(&self, base: Position, before: u64, after: u64) {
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
        self.list.read().iter().fold(Copying::default(), |most, file| {
            let (weight, len) = (file.chains.weight.load(Relaxed).max(0) as u64, file.end() - file.start);
            let bytes = weight.max(len.saturating_sub(usual));
            let divisible = bytes.saturating_sub(file.chains.heaviest.load(Relaxed));
            Copying { bytes: most.bytes.max(bytes), divisible: most.divisible.max(divisible) }
        })
    }
}
