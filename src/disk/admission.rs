//! Decides whether a write is admitted to the log, whether it must wait for compaction, and when compaction runs.
//!
//! Space is preallocated before a write is admitted, so a full disk refuses the write before it has changed memory.
//! A reserve beyond that lets deletion and compaction go on. Under `lazy`, unwritten changes count as written.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use super::entry::Position;
use super::headroom::CopyCost;
use super::log::{Log, Tail, clone_error};
use super::space::{GRANT, MAX_LOG, MB};

/// Every start-up begins a new file, so short files can pile up. More than this many trigger compaction.
const MAX_FILES: usize = 128;

/// Why a write is made, which decides how much of the disk's reserve it may use.
#[derive(Clone, Copy, PartialEq)]
pub enum WriteClass {
    /// The write adds data, and may not use the reserve.
    Growth,
    /// The write frees data or changes only attributes, and may use half of the reserve.
    Maintenance,
    /// The write empties a database or is part of compaction, and may use all of the reserve.
    Reclaim,
    /// The write saves a change that was admitted earlier, under `lazy` durability.
    Deferred,
}

#[derive(Debug)]
pub enum AdmitError {
    /// There is no room now, but compaction is making some.
    Compacting,
    /// There is room, but writers must not outrun compaction.
    Throttled,
    /// There may be room once `lazy` has written its changes, whose size is an estimate and which replace live data.
    Unwritten,
    /// The live data has reached what `max-disk` allows.
    Quota,
    Disk(io::Error),
}

impl Log {
    pub fn size(&self) -> u64 {
        self.end() - self.files.start()
    }

    fn garbage(&self) -> u64 {
        self.size().saturating_sub(self.space.live())
    }

    fn copy_cost(&self) -> CopyCost {
        let space = &self.space;
        let all =
            if space.max() < MAX_LOG { self.files.copy_cost(space.file_size() + GRANT) } else { CopyCost::default() };
        let unwritten = space.unwritten().min(space.largest_value.load(Relaxed));
        let bytes = all.bytes.min(space.live()).max(unwritten);
        space.headroom.store(bytes, Relaxed);
        CopyCost { bytes, divisible: all.divisible.min(space.live()) }
    }

    /// Whether rewriting the oldest file is worth it now.
    pub fn wants_compaction(&self) -> bool {
        let (space, size, copy_cost) = (&self.space, self.size(), self.copy_cost());
        let is_near_max = size + space.unwritten() + copy_cost.bytes > space.max() / 16 * 13;
        let tolerated = if space.is_disk_full.load(Relaxed) || is_near_max {
            // Copying a large value for a little garbage is put off for as long as there is room.
            let room = space.max().saturating_sub(space.live() + space.unwritten() + space.reserve() + copy_cost.bytes);
            (size / 32 + GRANT / 2).max((room / 2).min(copy_cost.bytes))
        } else {
            space.live() / 5 * 3 + (space.live() / 10).max(MB)
        };
        self.garbage() > tolerated
            || is_near_max && copy_cost.divisible > space.max() / 16 + GRANT
            || self.files.count() > MAX_FILES + (size / (256 * MB)) as usize
    }

    /// Makes sure that `bytes` more can be appended, or says why they cannot.
    #[inline]
    pub fn admit(&self, bytes: usize, class: WriteClass) -> Result<(), AdmitError> {
        let (bytes, unwritten) = (bytes as u64, if class == WriteClass::Deferred { 0 } else { self.space.unwritten() });
        let (end, space) = (self.end(), &self.space);
        let is_granted = end + unwritten + bytes <= space.granted[class as usize].load(Relaxed)
            && end < space.file_end.load(Relaxed);
        if is_granted { Ok(()) } else { self.admit_slowly(bytes, unwritten, class) }
    }

    #[cold]
    fn admit_slowly(&self, bytes: u64, unwritten: u64, class: WriteClass) -> Result<(), AdmitError> {
        let tail = &mut *self.tail.lock();
        if let Some(error) = &tail.write_error {
            return Err(AdmitError::Disk(clone_error(error)));
        } else if self.sync_has_failed.load(Relaxed) {
            return Err(AdmitError::Disk(io::Error::other("the last sync failed")));
        }
        if tail.end() - tail.file.start >= self.space.file_size() {
            // If no new file can be made, the old one grows.
            self.roll_tail(tail).ok();
        }
        self.space.file_end.store((tail.file.start + self.space.file_size()).max(tail.end() + GRANT), Relaxed);
        let outcome = self.reserve_space(tail, bytes, unwritten, class);
        if outcome.is_err() && unwritten > 0 {
            self.space.wants_write_back.store(true, Relaxed);
            let could_fit = self.reserve_space(tail, bytes, 0, class).is_ok();
            self.space.revoke_grant();
            if could_fit && !self.space.is_compaction_stuck() {
                return Err(AdmitError::Unwritten);
            }
        }
        outcome
    }

    fn reserve_space(&self, tail: &mut Tail, bytes: u64, unwritten: u64, class: WriteClass) -> Result<(), AdmitError> {
        let (space, end, copy_cost) = (&self.space, tail.end() + unwritten + bytes, self.copy_cost());
        let can_compact = || self.wants_compaction() && !space.is_compaction_stuck();
        let or_compacting = |error| if can_compact() { AdmitError::Compacting } else { error };
        // Compaction will have to copy this write too, so a large one needs headroom of its own.
        let headroom = copy_cost.bytes.max(bytes.saturating_sub(GRANT));
        let (kept_free, size) = match class {
            WriteClass::Growth => (space.reserve(), self.size() + unwritten + bytes),
            WriteClass::Maintenance => (space.file_size() + GRANT, self.size() + unwritten + bytes),
            WriteClass::Reclaim | WriteClass::Deferred => (0, 0),
        };
        let quota_left = space.quota().checked_sub(space.quota_used_with(headroom) + unwritten + bytes);
        if class == WriteClass::Growth && quota_left.is_none() {
            let is_temporary =
                copy_cost.divisible > space.max() / 16 && space.live() + unwritten + bytes <= space.quota();
            return Err(if is_temporary { or_compacting(AdmitError::Quota) } else { AdmitError::Quota });
        } else if size + kept_free > space.max() {
            return Err(or_compacting(AdmitError::Quota));
        } else if size > 0 && size + kept_free + headroom > space.max() {
            // Small deletions must go on even if that leaves compaction too little.
            let is_small = class == WriteClass::Maintenance && bytes <= GRANT;
            if can_compact() || !is_small {
                return Err(or_compacting(AdmitError::Quota));
            }
        } else if class == WriteClass::Growth && self.garbage() > space.live() / 10 * 9 + 8 * MB && can_compact() {
            return Err(AdmitError::Throttled);
        }
        let wanted = end + space.reserve() + GRANT;
        let most = (self.files.start() + space.max()).saturating_sub(GRANT).max(end);
        let full_reserve = allocate(tail, wanted.min(most), (space.file_size() / 4).min(most.saturating_sub(wanted)));
        space.is_disk_full.store(full_reserve.is_err(), Relaxed);
        let minute = || self.now().seconds() / 60;
        if let Err(error) = &full_reserve
            && space.warned_in_minute.swap(minute(), Relaxed) != minute()
        {
            tracing::warn!("the data directory is running out of room, and writes may be refused: {error}");
        }
        match full_reserve {
            Ok(()) if class == WriteClass::Growth => {
                // Grant only half of the quota that is left, since a growing chain counts as data and as headroom.
                let granted = end + GRANT.min(quota_left.unwrap_or(0) / 2);
                space.granted.iter().for_each(|of_class| of_class.store(granted, Relaxed));
            }
            // Other writes get a grant only far from `max-disk`, where nothing above could refuse them soon.
            Ok(()) if self.size() + unwritten + bytes + space.reserve() + headroom + 2 * GRANT <= space.max() => {
                space.granted[class as usize].store(end + GRANT, Relaxed)
            }
            Ok(()) => {}
            Err(_) => allocate(tail, end + kept_free, 0).map_err(|error| or_compacting(AdmitError::Disk(error)))?,
        }
        Ok(())
    }

    /// Whether the disk is refusing all writes, or all but small ones.
    pub fn is_failing(&self) -> bool {
        matches!(self.admit(GRANT as usize, WriteClass::Growth), Err(AdmitError::Disk(_)))
    }
}

/// Preallocates space up to `end`, and `extra` more so that the next call is not needed soon.
fn allocate(tail: &mut Tail, end: Position, extra: u64) -> io::Result<()> {
    if end > tail.allocated {
        tail.file.file.allocate(end + extra - tail.file.start)?;
        tail.allocated = end + extra;
    }
    Ok(())
}
