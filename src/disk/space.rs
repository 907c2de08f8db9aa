//! How much disk the log may take: when a write is admitted, when it waits for compaction, and when compaction runs.
//!
//! Room is set aside with the file system before a write is admitted, so a full disk refuses the write instead of
//! failing it after it has changed memory. A reserve beyond that lets deleting and compacting go on.
//! Under `lazy`, what has yet to be written counts as if it had been.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use super::files::Position;
use super::headroom::Copying;
use super::log::{Log, Tail, copy_of};

const MB: u64 = 1 << 20;

/// The most that the log can hold, since the index keeps only the low bits of a position.
const MAX_LOG: u64 = 8 << 40;

/// Writers come back to have their admission renewed at least this often.
const GRANT: u64 = 256 << 10;

/// Starting often leaves many short files.
const MAX_FILES: usize = 128;

/// What a change needs of the disk.
#[derive(Clone, Copy, PartialEq)]
pub enum WriteClass {
    Growth,
    /// It frees data, or changes only attributes, and may use half of the reserve.
    Maintenance,
    /// It frees a whole database, or makes room, and may use all of it.
    Reclaim,
    /// It was admitted when `lazy` accepted it.
    Deferred,
}

#[derive(Debug)]
pub enum AdmitError {
    /// Compaction is making room.
    Compacting,
    /// There is room, but writers must not outrun compaction.
    Throttled,
    /// There may be room once `lazy` has written what it owes, since that is only an estimate and replaces live data.
    Unwritten,
    /// The live data has reached what `max-disk` allows.
    Quota,
    Disk(io::Error),
}

#[derive(Default)]
pub struct Space {
    /// The bytes in entries that the index points to.
    live: CachePadded<AtomicU64>,
    /// What `lazy` has yet to write, and the most of it that may be one value.
    unwritten: CachePadded<AtomicU64>,
    pub largest_value: AtomicU64,
    /// What compaction needs besides the reserve, as last worked out.
    headroom: AtomicU64,
    /// Any write that ends before this is admitted without a second look.
    granted: AtomicU64,
    /// The same, but not counting what `lazy` owes: where the present file is due to end.
    file_end: AtomicU64,
    max: AtomicU64,
    is_disk_full: AtomicBool,
    warned_in_minute: AtomicU64,
    /// Why compaction cannot go on, if it cannot. Writers do not wait for it then.
    compaction_fault: Mutex<Option<String>>,
    /// Whether a write has been turned away for what `lazy` owes.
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

    pub fn compaction_fault(&self) -> Option<String> {
        self.compaction_fault.lock().clone()
    }

    pub fn set_compaction_fault(&self, fault: Option<String>) {
        *self.compaction_fault.lock() = fault;
    }

    pub fn is_compaction_stuck(&self) -> bool {
        self.compaction_fault.lock().is_some()
    }

    /// What counts against the quota: the live data, and the room to copy the largest value.
    pub fn quota_used(&self) -> u64 {
        self.quota_used_with(self.headroom.load(Relaxed))
    }

    fn quota_used_with(&self, headroom: u64) -> u64 {
        self.live() + headroom.saturating_sub(self.max() / 16)
    }

    /// Whether a value that is `written` so long may come to `size`, and still be written again whole beside itself.
    #[inline]
    pub fn has_quota_to_rewrite(&self, written: u64, size: u64) -> bool {
        let used = || self.quota_used_with(self.headroom.load(Relaxed).max(size)).saturating_sub(written);
        size <= GRANT || used() + 2 * size + GRANT <= self.quota()
    }

    /// Whether a value that is too large for `max-disk` came with the directory, or with an earlier setting.
    pub fn lacks_room_to_compact(&self) -> bool {
        self.live() + self.headroom.load(Relaxed) + self.reserve() > self.max()
    }

    fn max(&self) -> u64 {
        self.max.load(Relaxed)
    }

    /// 0 sets no limit of its own.
    pub fn set_max(&self, bytes: u64) {
        self.max.store(if bytes == 0 { MAX_LOG } else { bytes.min(MAX_LOG) }, Relaxed);
        self.close();
    }

    /// Makes the next writer look again.
    pub(super) fn close(&self) {
        self.granted.store(0, Relaxed);
    }

    /// What the live data may come to. The rest of `max-disk` is for garbage and the reserve.
    pub fn quota(&self) -> u64 {
        self.max.load(Relaxed) / 4 * 3
    }

    fn file_size(&self) -> u64 {
        (self.live() / 12).clamp(MB / 2, 1024 * MB).min(self.max.load(Relaxed) / 32)
    }

    /// Enough to copy one file, and as much again for deletions.
    fn reserve(&self) -> u64 {
        2 * self.file_size() + GRANT
    }
}

impl Log {
    pub fn size(&self) -> u64 {
        self.end() - self.files.start()
    }

    fn garbage(&self) -> u64 {
        self.size().saturating_sub(self.space.live())
    }

    fn copying(&self) -> Copying {
        let space = &self.space;
        let all =
            if space.max() < MAX_LOG { self.files.copying(space.file_size() + GRANT) } else { Copying::default() };
        let unwritten = space.unwritten().min(space.largest_value.load(Relaxed));
        let copying =
            Copying { bytes: all.bytes.min(space.live()).max(unwritten), divisible: all.divisible.min(space.live()) };
        space.headroom.store(copying.bytes, Relaxed);
        copying
    }

    /// Whether rewriting the oldest file is worth it now.
    pub fn wants_compaction(&self) -> bool {
        let (space, size, copying) = (&self.space, self.size(), self.copying());
        let is_near_max = size + space.unwritten() + copying.bytes > space.max() / 16 * 13;
        let tolerated = if space.is_disk_full.load(Relaxed) || is_near_max {
            // Copying a large value for a little garbage is put off for as long as there is room.
            let room = space.max().saturating_sub(space.live() + space.unwritten() + space.reserve() + copying.bytes);
            (size / 32 + GRANT / 2).max((room / 2).min(copying.bytes))
        } else {
            space.live() / 5 * 3 + MB
        };
        self.garbage() > tolerated
            || is_near_max && copying.divisible > space.max() / 16 + GRANT
            || self.files.count() > MAX_FILES + (size / (256 * MB)) as usize
    }

    /// Sees to it that `bytes` can be appended.
    #[inline]
    pub fn admit(&self, bytes: usize, class: WriteClass) -> Result<(), AdmitError> {
        let (bytes, owed) = (bytes as u64, if class == WriteClass::Deferred { 0 } else { self.space.unwritten() });
        let (end, space) = (self.end(), &self.space);
        let is_granted = end + owed + bytes <= space.granted.load(Relaxed) && end < space.file_end.load(Relaxed);
        if is_granted { Ok(()) } else { self.admit_slowly(bytes, owed, class) }
    }

    #[cold]
    fn admit_slowly(&self, bytes: u64, owed: u64, class: WriteClass) -> Result<(), AdmitError> {
        let tail = &mut *self.tail.lock();
        if let Some(error) = &tail.write_fault {
            return Err(AdmitError::Disk(copy_of(error)));
        } else if self.sync_has_failed.load(Relaxed) {
            return Err(AdmitError::Disk(io::Error::other("the last sync failed")));
        }
        if tail.end() - tail.file.start >= self.space.file_size() {
            // If no new file can be made, the old one grows.
            self.roll_tail(tail).ok();
        }
        self.space.file_end.store((tail.file.start + self.space.file_size()).max(tail.end() + GRANT), Relaxed);
        let outcome = self.set_room_aside(tail, bytes, owed, class);
        if outcome.is_err() && owed > 0 {
            self.space.wants_write_back.store(true, Relaxed);
            let could_fit = self.set_room_aside(tail, bytes, 0, class).is_ok();
            self.space.close();
            if could_fit && !self.space.is_compaction_stuck() {
                return Err(AdmitError::Unwritten);
            }
        }
        outcome
    }

    fn set_room_aside(&self, tail: &mut Tail, bytes: u64, owed: u64, class: WriteClass) -> Result<(), AdmitError> {
        let (space, end, copying) = (&self.space, tail.end() + owed + bytes, self.copying());
        let can_compact = || self.wants_compaction() && !space.is_compaction_stuck();
        let or_behind = |shortage| if can_compact() { AdmitError::Compacting } else { shortage };
        // What is written now will have to be copied too one day.
        let headroom = copying.bytes.max(bytes.saturating_sub(GRANT));
        let (kept_free, size) = match class {
            WriteClass::Growth => (space.reserve(), self.size() + owed + bytes),
            WriteClass::Maintenance => (space.file_size() + GRANT, self.size() + owed + bytes),
            WriteClass::Reclaim | WriteClass::Deferred => (0, 0),
        };
        let quota_left = space.quota().checked_sub(space.quota_used_with(headroom) + owed + bytes);
        if class == WriteClass::Growth && quota_left.is_none() {
            let is_for_now = copying.divisible > space.max() / 16 && space.live() + owed + bytes <= space.quota();
            return Err(if is_for_now { or_behind(AdmitError::Quota) } else { AdmitError::Quota });
        } else if size + kept_free > space.max() {
            return Err(or_behind(AdmitError::Quota));
        } else if size > 0 && size + kept_free + headroom > space.max() {
            // Small deletions must go on even if that leaves compaction too little.
            let is_small = class == WriteClass::Maintenance && bytes <= GRANT;
            if can_compact() || !is_small {
                return Err(or_behind(AdmitError::Quota));
            }
        } else if class == WriteClass::Growth && self.garbage() > space.live() / 10 * 9 + 8 * MB && can_compact() {
            return Err(AdmitError::Throttled);
        }
        let (wanted, most) =
            (end + space.reserve() + GRANT, (self.files.start() + space.max()).saturating_sub(GRANT).max(end));
        let generous = allocate(tail, wanted.min(most), (space.file_size() / 4).min(most.saturating_sub(wanted)));
        space.is_disk_full.store(generous.is_err(), Relaxed);
        let minute = || self.now().seconds() / 60;
        if let Err(error) = &generous
            && space.warned_in_minute.swap(minute(), Relaxed) != minute()
        {
            tracing::warn!("the data directory is running out of room, and writes may be refused: {error}");
        }
        match generous {
            Ok(()) if class == WriteClass::Growth => {
                // A chain that grows takes from the quota twice.
                space.granted.store(end + GRANT.min(quota_left.unwrap_or(0) / 2), Relaxed)
            }
            Ok(()) => {}
            Err(_) => allocate(tail, end + kept_free, 0).map_err(|error| or_behind(AdmitError::Disk(error)))?,
        }
        Ok(())
    }

    /// Whether the disk is refusing writes, or all but small ones.
    pub fn is_failing(&self) -> bool {
        matches!(self.admit(GRANT as usize, WriteClass::Growth), Err(AdmitError::Disk(_)))
    }
}

/// Sets room aside up to `end`, and `extra` more so that it need not be asked again soon.
fn allocate(tail: &mut Tail, end: Position, extra: u64) -> io::Result<()> {
    if end > tail.allocated {
        tail.file.file.allocate(end + extra - tail.file.start)?;
        tail.allocated = end + extra;
    }
    Ok(())
}
