//! Accounting of disk space: how much data is live, and the limits that follow from `max-disk`.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

pub(super) const MB: u64 = 1 << 20;

/// The most that the log can hold, since the index keeps only the low bits of a position.
pub(super) const MAX_LOG: u64 = 8 << 40;

/// The most bytes that may be appended on the fast path before admission is checked in full again.
pub(super) const GRANT: u64 = 256 << 10;

#[derive(Default)]
pub struct Space {
    /// The bytes in entries that the index points to.
    live: CachePadded<AtomicU64>,
    /// The bytes that `lazy` durability has yet to write. `largest_value` bounds how many of them are one value.
    unwritten: CachePadded<AtomicU64>,
    pub largest_value: AtomicU64,
    /// The latest estimate of the space that compaction needs besides the reserve.
    pub(super) headroom: AtomicU64,
    /// A write that ends before this position, counting unwritten bytes, is admitted on the fast path. There is one for
    /// each `WriteClass`, since a write that may use more of the reserve must not let others in after it.
    pub(super) granted: [AtomicU64; 4],
    /// The position at which a new file is due. From there on, admission takes the slow path.
    pub(super) file_end: AtomicU64,
    max: AtomicU64,
    pub(super) is_disk_full: AtomicBool,
    pub(super) warned_in_minute: AtomicU64,
    /// Why compaction is stuck, if it is. Writers do not wait for it then.
    pub compaction_fault: Mutex<Option<String>>,
    /// Whether a write was refused while `lazy` had unwritten changes, so that those should be written now.
    pub wants_write_back: AtomicBool,
}

impl Space {
    pub fn live(&self) -> u64 {
        self.live.load(Relaxed)
    }

    #[inline]
    pub fn account(&self, before: u64, after: u64) {
        self.live.fetch_add(after.wrapping_sub(before), Relaxed);
    }

    pub fn unwritten(&self) -> u64 {
        self.unwritten.load(Relaxed)
    }

    #[inline]
    pub fn account_unwritten(&self, before: u64, after: u64) {
        self.unwritten.fetch_add(after.wrapping_sub(before), Relaxed);
    }

    pub fn is_disk_full(&self) -> bool {
        self.is_disk_full.load(Relaxed)
    }

    pub fn is_compaction_stuck(&self) -> bool {
        self.compaction_fault.lock().is_some()
    }

    /// What counts against the quota: the live data, and the room to copy the largest value.
    pub fn quota_used(&self) -> u64 {
        self.quota_used_with(self.headroom.load(Relaxed))
    }

    pub(super) fn quota_used_with(&self, headroom: u64) -> u64 {
        self.live() + headroom.saturating_sub(self.max() / 16)
    }

    /// Whether a value with `written` bytes in the log may grow to `size`, and leave room for a second copy of it.
    #[inline]
    pub fn has_quota_to_rewrite(&self, written: u64, size: u64) -> bool {
        let used = || self.quota_used_with(self.headroom.load(Relaxed).max(size)).saturating_sub(written);
        size <= GRANT || used() + 2 * size + GRANT <= self.quota()
    }

    /// Whether compaction cannot copy the largest value, which was stored under a higher `max-disk`.
    pub fn lacks_room_to_compact(&self) -> bool {
        self.live() + self.headroom.load(Relaxed) + self.reserve() > self.max()
    }

    pub(super) fn max(&self) -> u64 {
        self.max.load(Relaxed)
    }

    /// Sets `max-disk`. With 0, only `MAX_LOG` applies.
    pub fn set_max(&self, bytes: u64) {
        self.max.store(if bytes == 0 { MAX_LOG } else { bytes.min(MAX_LOG) }, Relaxed);
        self.revoke_grant();
    }

    /// Makes the next write take the slow path of admission.
    pub(super) fn revoke_grant(&self) {
        self.granted.iter().for_each(|granted| granted.store(0, Relaxed));
    }

    /// The limit on live data. The rest of `max-disk` is for garbage and the reserve.
    pub fn quota(&self) -> u64 {
        self.max.load(Relaxed) / 4 * 3
    }

    pub(super) fn file_size(&self) -> u64 {
        (self.live() / 12).clamp(MB / 2, 1024 * MB).min(self.max.load(Relaxed) / 32)
    }

    /// The space that is kept free: enough to copy one file, and as much again for deletions.
    pub(super) fn reserve(&self) -> u64 {
        2 * self.file_size() + GRANT
    }
}
