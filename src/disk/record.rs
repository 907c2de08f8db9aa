//! Appending entries to the log so that they take effect together.

use std::sync::atomic::Ordering::Release;

use parking_lot::MutexGuard;
use xxhash_rust::xxh3::Xxh3;

use super::entry::{self, Action, Extent, Head};
use super::files::{Files, Position};
use super::log::{BUFFER, Log, Tail};

/// Entries that take effect together or not at all. One that is dropped without `commit` has no effect.
///
/// Appending cannot fail, since the change has already been made in memory. Room was set aside before that; if the disk
/// fails all the same, the bytes wait in the buffer and no further write is admitted.
pub struct Record<'a> {
    log: &'a Log,
    pub(super) tail: MutexGuard<'a, Tail>,
    is_single: bool,
    is_empty: bool,
}

impl Log {
    /// Starts a record, which others wait for. If it will have exactly one entry, say so and it needs no commit entry.
    #[inline]
    pub fn record(&self, is_single: bool) -> Record<'_> {
        Record { log: self, tail: self.tail.lock(), is_single, is_empty: true }
    }
}

impl Record<'_> {
    /// For a record that was begun as a single entry, and has none yet, or that never was.
    pub fn expect_several(&mut self) {
        debug_assert!(self.is_empty || !self.is_single);
        self.is_single = false;
    }

    #[inline(never)]
    pub fn append(&mut self, head: &Head, body: &[u8]) -> Extent {
        let extent = self.append_head(head, body.len());
        if !body.is_empty() {
            self.push(body);
            self.tail.buffer.extend_from_slice(&entry::checksum(body, self.log.files.salt ^ extent.body()));
        }
        extent
    }

    /// For a body that is not in one piece. `write` must give exactly `len` bytes, and `len` must not be zero.
    pub fn append_pieces(&mut self, head: &Head, len: usize, write: impl FnOnce(&mut dyn FnMut(&[u8]))) -> Extent {
        let extent = self.append_head(head, len);
        let mut hasher = Xxh3::with_seed(self.log.files.salt ^ extent.body());
        write(&mut |piece| {
            hasher.update(piece);
            self.push(piece);
        });
        self.tail.buffer.extend_from_slice(&(hasher.digest() as u32).to_le_bytes());
        extent
    }

    pub fn files(&self) -> &Files {
        &self.log.files
    }

    pub fn end(&self) -> Position {
        self.tail.end()
    }

    /// Whether what is appended now only piles up in memory.
    pub fn is_failing(&self) -> bool {
        self.tail.write_fault.is_some()
    }

    #[inline]
    pub fn commit(mut self) {
        if !self.is_single && !self.is_empty {
            self.append(&Head::of(Action::Commit), &[]);
        }
    }

    #[inline(always)]
    fn append_head(&mut self, head: &Head, body_len: usize) -> Extent {
        debug_assert!(self.is_empty || !self.is_single);
        let (position, opens_record) = (self.tail.end(), std::mem::take(&mut self.is_empty));
        let closes_record = self.is_single || head.action == Action::Commit;
        let mut extent = Extent { position, head_len: 0, body_len, opens_record, closes_record };
        self.make_way(head.key.len());
        entry::encode(head, &mut extent, self.log.files.salt ^ position, &mut self.tail.buffer);
        self.tail.file.chains.count(head.action, extent);
        extent
    }

    #[inline(always)]
    fn make_way(&mut self, len: usize) {
        if self.tail.buffer.len() + len > BUFFER && !self.is_failing() {
            // The failure is remembered in the tail.
            self.log.write_out(&mut self.tail).ok();
        }
    }

    #[inline(always)]
    fn push(&mut self, bytes: &[u8]) {
        self.make_way(bytes.len());
        if bytes.len() <= BUFFER || self.is_failing() || self.log.write_to_file(&mut self.tail, bytes).is_err() {
            self.tail.buffer.extend_from_slice(bytes);
        }
    }
}

impl Drop for Record<'_> {
    #[inline]
    fn drop(&mut self) {
        self.log.appended.store(self.tail.end(), Release);
    }
}
