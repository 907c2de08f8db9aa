//! Appends entries to the log as one atomic record.

use std::sync::atomic::Ordering::Release;

use parking_lot::MutexGuard;
use xxhash_rust::xxh3::Xxh3;

use super::entry::{self, Action, Extent, Head, Position};
use super::files::Files;
use super::log::{BUFFER, Log, Tail};

/// Entries that take effect together or not at all. One that is dropped without `commit` has no effect.
///
/// Appending cannot fail, since the change has already been made in memory and disk space was reserved before that. If
/// the disk fails anyway, the bytes wait in the buffer and no further write is admitted.
pub struct Record<'a> {
    log: &'a Log,
    pub(super) tail: MutexGuard<'a, Tail>,
    is_single: bool,
    is_empty: bool,
}

impl Log {
    /// Starts a record, which locks the log. With `is_single` it has exactly one entry, and needs no commit entry.
    #[inline]
    pub fn record(&self, is_single: bool) -> Record<'_> {
        Record { log: self, tail: self.tail.lock(), is_single, is_empty: true }
    }
}

impl Record<'_> {
    /// Allows several entries. If the record was started with `is_single`, it must still be empty.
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

    /// Like `append`, for a body in several pieces. `write` must give exactly `len` bytes, and `len` must not be 0.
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

    /// Whether writing to the file is failing, so that appended bytes accumulate in memory.
    pub fn is_failing(&self) -> bool {
        self.tail.write_error.is_some()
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
        self.flush_if_full(head.key.len());
        entry::encode(head, &mut extent, self.log.files.salt ^ position, &mut self.tail.buffer);
        self.tail.file.chains.count(head.action, extent);
        extent
    }

    #[inline(always)]
    fn flush_if_full(&mut self, len: usize) {
        if self.tail.buffer.len() + len > BUFFER && !self.is_failing() {
            // An error can be ignored here, since `Tail::write_error` keeps it.
            self.log.write_out(&mut self.tail).ok();
        }
    }

    #[inline(always)]
    fn push(&mut self, bytes: &[u8]) {
        self.flush_if_full(bytes.len());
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
