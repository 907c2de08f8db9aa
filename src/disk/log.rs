//! The log's write path: buffering appended entries, flushing them to the kernel and syncing them to the disk.
//!
//! All workers append to one buffer while they still hold the shards that they changed. So the log has the changes in
//! the order in which they happened, and a worker that flushes also writes every change that it could have read.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use Ordering::{Acquire, Relaxed, Release};
use crossbeam_utils::CachePadded;
use xxhash_rust::xxh3::Xxh3;

use super::backlog_files::BacklogFiles;
use super::entry::{self, Action, Extent, Head, Mark, Position};
use super::files::{Files, LogFile, Source};
use super::lineage::{LineageWriter, ReplayedLineage};
use super::replay::{self, ReplaySummary};
use super::space::Space;
use super::volume::IoMode;
use crate::history::{Lineage, Offset};
use crate::memory::{Attributes, CasToken, Database};
use crate::sys::mutex::{Mutex, MutexGuard};
use crate::time::{Clock, Time};

/// The buffer is written out when it holds this much. A longer piece is written directly to the file.
const BUFFER: usize = 128 << 10;

pub(super) struct Tail {
    pub file: Arc<LogFile>,
    /// The bytes that have been appended but not yet written to the file.
    buffer: Vec<u8>,
    /// The position up to which disk space is preallocated.
    pub allocated: Position,
    /// The error of the last write, if that failed.
    pub write_error: Option<io::Error>,
    /// A *mark* is an entry that says how much of the log is synced. While the log ends here, no new one is needed.
    marked: Position,
    /// A number above every CAS token issued so far. Each mark records it.
    token_ceiling: u64,
    lineage: LineageWriter,
}

impl Tail {
    pub fn end(&self) -> Position {
        self.file.end() + self.buffer.len() as u64
    }
}

pub struct Log {
    pub files: Files,
    pub space: Space,
    pub backlog: BacklogFiles,
    clock: Clock,
    pub(super) tail: CachePadded<Mutex<Tail>>,
    /// The end of the last whole record. `written` and `synced` are how much of the log the kernel and the disk have.
    appended: CachePadded<AtomicU64>,
    written: AtomicU64,
    synced: AtomicU64,
    /// The offset in the replication stream up to which the kernel has both the log and the backlog.
    written_offset: AtomicU64,
    /// Held while syncing. A thread that waits for it usually finds its bytes synced by then: a group commit.
    syncing: Mutex<()>,
    pub(super) sync_has_failed: AtomicBool,
}

impl Log {
    /// Truncates the log where `replay` found its valid part to end, and makes it ready for appending.
    pub fn resume(mut files: Files, replayed: ReplaySummary, space: Space, clock: Clock) -> io::Result<Log> {
        let ReplaySummary { synced, end, token_ceiling, .. } = replayed;
        let list = files.list.get_mut();
        // Remove the newest file first, so that a crash in between leaves no gap.
        while let Some(torn) = list.pop_if(|file| file.first_entry() > end) {
            files.volume.remove(&torn.name())?;
            files.volume.sync()?;
        }
        if let Some(last) = list.last().filter(|last| last.end() > end) {
            last.file.truncate(end - last.start)?;
            last.end.store(end, Release);
        }
        std::mem::take(&mut files.leftovers).iter().try_for_each(|name| files.volume.remove(name))?;
        if files.count() == 0 {
            let first = Arc::new(files.create(end, clock.now())?);
            files.list.get_mut().push(first);
        }
        let (file, end) = (Arc::clone(files.all().last().expect("there is a file")), files.end());
        let buffer = Vec::with_capacity(2 * BUFFER);
        let tail = Tail {
            file,
            buffer,
            allocated: end,
            write_error: None,
            marked: 0,
            token_ceiling,
            lineage: LineageWriter::default(),
        };
        let log = Log {
            tail: CachePadded::new(Mutex::new(tail)),
            appended: CachePadded::new(AtomicU64::new(end)),
            written: AtomicU64::new(end),
            // After a kill, what was read back may still be only in the page cache.
            synced: AtomicU64::new(files.start()),
            written_offset: AtomicU64::new(0),
            backlog: BacklogFiles::default(),
            syncing: Mutex::new(()),
            sync_has_failed: AtomicBool::new(false),
            files,
            space,
            clock,
        };
        // The previous process's last sync may have failed, so write everything after the last mark's sync again.
        for file in log.files.all().iter().filter(|file| file.end() > synced) {
            // A copy-on-write file system may have no room for this, and a full disk must not prevent start-up.
            let written = log.write_again(file, synced.max(file.start), file.end());
            written.or_else(|error| if error.kind() == io::ErrorKind::StorageFull { Ok(()) } else { Err(error) })?;
        }
        log.sync()?;
        // If the disk is too full for a new file, keep appending to the old one.
        log.roll().ok();
        Ok(log)
    }

    #[inline]
    pub fn end(&self) -> Position {
        self.appended.load(Acquire)
    }

    /// Starts a record, which locks the log. With `is_single` it has exactly one entry, and needs no commit entry.
    #[inline]
    pub fn record(&self, is_single: bool) -> Record<'_> {
        Record { log: self, tail: self.tail.lock(), is_single, is_empty: true }
    }

    /// Hands every whole record to the kernel, after which a kill cannot lose it.
    #[inline]
    pub fn flush(&self) -> io::Result<()> {
        if self.written.load(Acquire) >= self.end() { Ok(()) } else { self.write_out(&mut self.tail.lock()) }
    }

    fn write_out(&self, tail: &mut Tail) -> io::Result<()> {
        tail.lineage.write_out(&self.backlog, &*self.files.volume);
        let buffer = std::mem::take(&mut tail.buffer);
        let result = self.write_to_file(tail, &buffer);
        tail.buffer = buffer;
        if result.is_ok() {
            tail.buffer.clear();
            tail.buffer.shrink_to(2 * BUFFER);
            self.written_offset.store(tail.lineage.offset(), Release);
        }
        result
    }

    fn write_to_file(&self, tail: &mut Tail, bytes: &[u8]) -> io::Result<()> {
        let (start, end) = (tail.file.end(), tail.file.end() + bytes.len() as u64);
        if let Err(error) = tail.file.write_all(bytes, start) {
            if tail.write_error.replace(clone_error(&error)).is_none() {
                let place = self.files.describe(start);
                tracing::error!("cannot write {place}: {error}. Writes are refused until it works again");
            }
            self.space.revoke_grant();
            return Err(error);
        }
        if tail.write_error.take().is_some() {
            tracing::info!("the log can be written again");
        }
        tail.file.end.store(end, Release);
        self.written.store(end, Release);
        Ok(())
    }

    /// Syncs every whole record to the disk. Other threads can append and flush meanwhile.
    pub fn sync(&self) -> io::Result<()> {
        let wanted = self.end();
        self.flush()?;
        if self.synced.load(Acquire) >= wanted {
            return Ok(());
        }
        let _one_at_a_time = self.syncing.lock();
        let (synced, written) = (self.synced.load(Acquire), self.written.load(Acquire));
        if synced >= wanted {
            return Ok(());
        }
        let result = self.sync_files(synced, written);
        match (&result, self.sync_has_failed.swap(result.is_err(), Relaxed)) {
            (Ok(()), true) => tracing::info!("the log can be synced again"),
            (Err(error), false) => {
                tracing::error!("cannot sync the log: {error}. Writes are refused until it works again")
            }
            _ => {}
        }
        result.inspect(|()| self.synced.store(written, Release)).inspect_err(|_| self.space.revoke_grant())
    }

    fn sync_files(&self, synced: Position, written: Position) -> io::Result<()> {
        let mut has_new_file = false;
        for file in self.files.all().iter().filter(|file| file.end() > synced && file.start < written) {
            if self.sync_has_failed.load(Relaxed) {
                let end = written.min(file.end());
                self.write_again(file, synced.max(file.start), end)?;
                // Check what was read back, since the kernel may have dropped the pages after the failed sync.
                let verified = replay::verify(&self.files, file.first_entry()..end.min(self.end()));
                verified.map_err(|cause| io::Error::other(format!("unsynced data was lost: {cause}")))?;
            }
            file.file.sync()?;
            has_new_file |= file.start >= synced;
        }
        if has_new_file { self.files.volume.sync() } else { Ok(()) }
    }

    /// Makes pages dirty again. After a failed sync the kernel counts them as clean, and the next sync would skip them.
    fn write_again(&self, file: &LogFile, from: Position, to: Position) -> io::Result<()> {
        let (mut buffer, mut position) = (vec![0; BUFFER], from);
        while position < to {
            let len = (to - position).min(BUFFER as u64) as usize;
            let len = Some(self.files.read(position, &mut buffer[..len], IoMode::Wait)?).filter(|&len| len > 0);
            let bytes = &buffer[..len.ok_or(io::ErrorKind::UnexpectedEof)?];
            file.write_all(bytes, position)?;
            position += bytes.len() as u64;
        }
        Ok(())
    }

    /// Syncs and then appends a mark, which lets recovery tell damage in the synced part from a torn end.
    pub fn sync_and_mark(&self) -> io::Result<()> {
        let has_new_entries = self.tail.lock().marked != self.end();
        if has_new_entries || self.sync_has_failed.load(Relaxed) {
            self.sync()?;
            self.mark(self.files.start());
        }
        self.flush()
    }

    /// Makes the next `sync_and_mark` record `ceiling`, if that is higher than the current one.
    pub fn note_token_ceiling(&self, ceiling: u64) {
        let mut tail = self.tail.lock();
        if ceiling > tail.token_ceiling {
            (tail.token_ceiling, tail.marked) = (ceiling, 0);
        }
    }

    fn mark(&self, start: Position) {
        let mut record = self.record(true);
        let is_all_synced = self.synced.load(Acquire) == record.end();
        let attributes = Attributes { token: CasToken::new(record.tail.token_ceiling), ..Attributes::default() };
        let lineage = record.tail.lineage.encode();
        let head = Head { attributes, key: lineage.as_bytes(), ..Head::of(Action::Mark) };
        let extent = record.append(&head, &Mark { synced: self.synced.load(Acquire), start }.encode());
        if is_all_synced {
            record.tail.marked = extent.end();
        }
        record.commit();
    }

    /// Syncs and marks the log for shutdown. The reserve stays allocated, so that a full disk can still be compacted.
    /// `is_complete` says that the log has every change.
    pub fn close(&self, is_complete: bool) -> io::Result<()> {
        let mut tail = self.tail.lock();
        if is_complete && self.write_out(&mut tail).and_then(|()| self.backlog.sync(&*self.files.volume)).is_ok() {
            tail.lineage.close();
            tail.marked = 0;
        }
        drop(tail);
        self.sync_and_mark()?;
        self.sync()
    }

    /// Starts a new file, unless the last one is in the current format and has no entries. Returns where the closed files end.
    pub fn roll(&self) -> io::Result<Position> {
        let mut tail = self.tail.lock();
        self.roll_tail(&mut tail).map(|()| tail.file.start)
    }

    pub(super) fn roll_tail(&self, tail: &mut Tail) -> io::Result<()> {
        self.write_out(tail)?;
        let (old, end) = (Arc::clone(&tail.file), tail.end());
        if end == old.first_entry() && old.is_current {
            return Ok(());
        }
        // Move the preallocated space to the new file, since on a full disk no other space is available.
        // Less of it is needed once much data has been deleted.
        let needed = 2 * self.space.reserve() + self.space.unwritten() + self.space.largest_value.load(Relaxed);
        let reserve = tail.allocated.saturating_sub(end).min(needed);
        old.file.truncate(end - old.start)?;
        tail.allocated = end;
        self.space.revoke_grant();
        let created = self.files.create(end, self.clock.now()).map(|file| {
            tail.file = Arc::new(file);
            self.files.list.write().push(Arc::clone(&tail.file));
            self.written.store(tail.end(), Release);
            self.appended.store(tail.end(), Release);
        });
        if tail.file.file.allocate(end + reserve - tail.file.start).is_ok() {
            tail.allocated = end + reserve;
        }
        created
    }

    /// Removes the closed files before `start`, all of whose live entries have been appended again.
    pub fn trim(&self, start: Position) -> io::Result<()> {
        // The copied entries, and a mark with the log's new start, must be on the disk before any file is removed.
        self.mark(start);
        self.sync()?;
        for file in self.files.all().iter().take_while(|file| file.start < start) {
            self.files.volume.remove(&file.name())?;
            self.files.list.write().remove(0);
            // Sync after each removal, so that a crash leaves no gap between files.
            self.files.volume.sync()?;
        }
        Ok(())
    }

    /// The position up to which the log is safe from a power cut.
    pub fn synced(&self) -> Position {
        self.synced.load(Acquire)
    }

    /// The memory for entries that the kernel has not been given yet.
    pub fn buffer_bytes(&self) -> usize {
        self.tail.lock().buffer.capacity()
    }

    pub fn has_failed_sync(&self) -> bool {
        self.sync_has_failed.load(Relaxed)
    }

    pub fn now(&self) -> Time {
        self.clock.now()
    }
}

/// The replication stream. `disk/lineage.rs` says how it is kept in step with the log.
impl Log {
    /// Opens the backlog's files at start-up, for the lineage that the log was found to have.
    pub fn resume_lineage(&self, replayed: ReplayedLineage, omits_changes: bool) {
        match replayed.lineage.history().filter(|_| replayed.is_backlog_intact) {
            Some(history) => self.backlog.reopen(&*self.files.volume, history.offset),
            None => self.backlog.reset(&*self.files.volume, replayed.lineage.history().map_or(0, |it| it.offset)),
        }
        self.set_lineage(replayed.lineage, true, omits_changes);
    }

    /// Logs a new lineage. Unless it `continues` the stream so far, the backlog is dropped.
    pub fn set_lineage(&self, lineage: Lineage, continues: bool, omits_changes: bool) {
        let (mut tail, volume) = (self.tail.lock(), &*self.files.volume);
        tail.lineage.write_out(&self.backlog, volume);
        tail.lineage.set(lineage, omits_changes);
        if !continues {
            self.backlog.reset(volume, tail.lineage.offset());
            self.written_offset.store(tail.lineage.offset(), Release);
        }
        if lineage.history().is_some() {
            // Recovery tells from this file that the data is replicated, before it has read any mark.
            self.backlog.append(volume, &[]);
        }
        drop(tail);
        self.mark(self.files.start());
    }

    /// Hands the stream to the kernel as far as `wanted`, and returns the offset up to which replicas may be sent it.
    pub fn flush_stream(&self, wanted: Offset) -> Offset {
        if self.written_offset.load(Acquire) < wanted {
            // After a failure the offset stays where it is, and the log has reported the cause.
            self.write_out(&mut self.tail.lock()).ok();
        }
        self.written_offset.load(Acquire).min(wanted)
    }
}

pub(super) fn clone_error(error: &io::Error) -> io::Error {
    error.raw_os_error().map_or_else(|| io::Error::new(error.kind(), error.to_string()), io::Error::from_raw_os_error)
}

impl Source for Log {
    fn files(&self) -> &Files {
        &self.files
    }

    fn available(&self, position: Position) -> u64 {
        if self.written.load(Acquire) >= self.end() {
            return self.files.available(position);
        }
        let tail = self.tail.lock();
        if position >= tail.file.start { tail.end().saturating_sub(position) } else { self.files.available(position) }
    }

    fn read(&self, position: Position, buffer: &mut [u8], io_mode: IoMode) -> io::Result<usize> {
        if position >= self.written.load(Acquire) {
            let tail = self.tail.lock();
            if let Some(offset) = position.checked_sub(tail.file.end()) {
                return io::Read::read(&mut tail.buffer.get(offset as usize..).unwrap_or_default(), buffer);
            }
        }
        self.files.read(position, buffer, io_mode)
    }
}

/// Entries that take effect together or not at all. One that is dropped without `commit` has no effect.
///
/// Appending cannot fail, since the change has already been made in memory and disk space was reserved before that. If
/// the disk fails anyway, the bytes wait in the buffer and no further write is admitted.
pub struct Record<'a> {
    log: &'a Log,
    tail: MutexGuard<'a, Tail>,
    is_single: bool,
    is_empty: bool,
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

    /// As `commit`, for a record whose changes are `parts` of the replication stream, which then ends at `offset`.
    #[inline]
    pub fn commit_to_stream(mut self, parts: &[&[u8]], offset: Offset, database: Database) {
        // While the disk fails, a record with nothing but an offset would only pile up in memory.
        match self.tail.lineage.commit_head(offset, database).filter(|_| !self.is_empty || !self.is_failing()) {
            Some(head) => _ = self.append_head(&head, 0),
            None if !self.is_empty => _ = self.append(&Head::of(Action::Commit), &[]),
            None => {}
        }
        self.tail.lineage.append(parts, database, (&self.log.backlog, &*self.log.files.volume));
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
