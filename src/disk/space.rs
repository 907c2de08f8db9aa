//! How much disk the log may take: when a write is admitted, when it waits for compaction, and when compaction runs.
//!
//! Room is set aside with the file system before a write is admitted, so a full disk refuses the write instead of
//! failing it after it has changed memory. A reserve beyond that lets deleting and compacting go on.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use super::files::Position;
use super::log::{Log, Tail, copy_of};
use crate::sys::padded::Padded;

const MB: u64 = 1 << 20;

/// The most that the log can hold, since the index keeps only the low bits of a position.
const MAX_LOG: u64 = 8 << 40;

/// Writers come back to have their admission renewed at least this often.
const GRANT: u64 = 256 << 10;

/// Starting often leaves many short files.
const MAX_FILES: usize = 128;

/// What a change needs of the disk.
#[derive(Clone, Copy, PartialEq)]
pub enum Need {
    Growth,
    /// It frees data, or changes only attributes, and may use half of the reserve.
    Upkeep,
    /// It frees a whole database, or makes room, and may use all of it.
    Relief,
}

#[derive(Debug)]
pub enum Shortage {
    /// Compaction is making room.
    Behind,
    /// The live data has reached what `max-disk` allows.
    Quota,
    Disk(io::Error),
}

#[derive(Default)]
pub struct Space {
    /// The bytes in entries that the index points to.
    live: Padded<AtomicU64>,
    /// Any write that ends before this is admitted without a second look.
    granted: AtomicU64,
    max: AtomicU64,
    is_disk_full: AtomicBool,
    warned_in_minute: AtomicU64,
    /// Writers do not wait for a compaction that cannot go on.
    pub is_compaction_stuck: AtomicBool,
}

impl Space {
    pub fn live(&self) -> u64 {
        self.live.load(Relaxed)
    }

    #[inline]
    pub fn account(&self, before: u64, after: u64) {
        self.live.fetch_add(after.wrapping_sub(before), Relaxed);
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

    /// Whether rewriting the oldest file is worth it now.
    pub fn wants_compaction(&self) -> bool {
        let (space, size) = (&self.space, self.size());
        let is_pressed = space.is_disk_full.load(Relaxed) || size > space.max.load(Relaxed) / 16 * 13;
        let tolerated = if is_pressed { size / 32 + GRANT / 2 } else { space.live() / 5 * 3 + MB };
        self.garbage() > tolerated || self.files.count() > MAX_FILES + (size / (256 * MB)) as usize
    }

    /// Sees to it that `bytes` can be appended.
    #[inline]
    pub fn admit(&self, bytes: usize, need: Need) -> Result<(), Shortage> {
        let end = self.end() + bytes as u64;
        if end <= self.space.granted.load(Relaxed) { Ok(()) } else { self.admit_slowly(bytes as u64, need) }
    }

    #[cold]
    fn admit_slowly(&self, bytes: u64, need: Need) -> Result<(), Shortage> {
        let (space, tail) = (&self.space, &mut *self.tail.lock());
        if let Some(error) = &tail.write_fault {
            return Err(Shortage::Disk(copy_of(error)));
        } else if self.sync_has_failed.load(Relaxed) {
            return Err(Shortage::Disk(io::Error::other("the last sync failed")));
        }
        if tail.end() - tail.file.start >= space.file_size() {
            // If no new file can be made, the old one grows.
            self.roll_tail(tail).ok();
        }
        let end = tail.end() + bytes;
        let or_behind = |shortage| {
            if self.wants_compaction() && !space.is_compaction_stuck.load(Relaxed) {
                Shortage::Behind
            } else {
                shortage
            }
        };
        let kept_free = match need {
            Need::Growth if space.live() + bytes > space.quota() => return Err(Shortage::Quota),
            Need::Growth => space.reserve(),
            Need::Upkeep => space.file_size() + GRANT,
            Need::Relief => 0,
        };
        if need != Need::Relief && self.size() + bytes + kept_free > space.max.load(Relaxed) {
            return Err(or_behind(Shortage::Quota));
        } else if need == Need::Growth
            && self.garbage() > space.live() / 10 * 9 + 8 * MB
            && matches!(or_behind(Shortage::Quota), Shortage::Behind)
        {
            return Err(Shortage::Behind);
        }
        let generous = allocate(tail, end + space.reserve() + GRANT, space.file_size() / 4);
        space.is_disk_full.store(generous.is_err(), Relaxed);
        let minute = || self.now().seconds() / 60;
        if let Err(error) = &generous
            && space.warned_in_minute.swap(minute(), Relaxed) != minute()
        {
            tracing::warn!("the data directory is running out of room, and writes may be refused: {error}");
        }
        match generous {
            Ok(()) if need == Need::Growth => {
                space.granted.store(end + GRANT.min(space.quota().saturating_sub(space.live() + bytes)), Relaxed)
            }
            Ok(()) => {}
            Err(_) => allocate(tail, end + kept_free, 0).map_err(|error| or_behind(Shortage::Disk(error)))?,
        }
        Ok(())
    }

    /// Whether the disk is refusing writes, or all but small ones.
    pub fn is_failing(&self) -> bool {
        matches!(self.admit(GRANT as usize, Need::Growth), Err(Shortage::Disk(_)))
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
