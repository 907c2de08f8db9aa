//! The files that make up the log. Each is named by the position of its first byte, and starts with a header.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Acquire};

use parking_lot::RwLock;

use super::entry::Position;
use super::header::{Decoded, FIRST_PART, HEADER, Header};
use super::headroom::{ChainStats, CopyCost};
use super::volume::{self, File, IoMode, Volume};
use crate::time::Time;

pub struct LogFile {
    pub start: Position,
    /// The position up to which the file has been written.
    pub end: AtomicU64,
    /// `None` if the header is torn or damaged.
    pub header: Option<Header>,
    header_len: usize,
    /// Whether the header allows every kind of entry that this program writes.
    pub(super) is_current: bool,
    pub file: Box<dyn File>,
    pub(super) chains: ChainStats,
}

impl LogFile {
    pub fn end(&self) -> Position {
        self.end.load(Acquire)
    }

    pub fn first_entry(&self) -> Position {
        self.start + self.header_len as u64
    }

    /// Where to search for entries in a file that may be damaged. A damaged header may be shorter than it seems.
    pub(super) fn earliest_entry(&self) -> Position {
        if self.header.is_some() { self.first_entry() } else { self.start + FIRST_PART as u64 }
    }

    pub fn name(&self) -> String {
        file_name(self.start)
    }

    pub fn write_all(&self, bytes: &[u8], position: Position) -> io::Result<()> {
        volume::write_all(&*self.file, bytes, position - self.start)
    }
}

pub fn file_name(start: Position) -> String {
    format!("log-{start:016x}")
}

pub(super) fn start_of(name: &str) -> Option<Position> {
    Position::from_str_radix(name.strip_prefix("log-")?, 16)
        .ok()
        .filter(|&start| file_name(start) == name && start < 1 << 63)
}

/// Returns the start position of each log file, oldest first.
pub fn log_starts(volume: &dyn Volume) -> Result<Vec<Position>, String> {
    let names = volume.list().map_err(|error| format!("cannot read {}: {error}", volume.path().display()))?;
    let mut starts: Vec<_> = names.iter().filter_map(|name| start_of(name)).collect();
    starts.sort_unstable();
    Ok(starts)
}

pub struct Files {
    pub volume: Box<dyn Volume>,
    pub salt: u64,
    /// Oldest first.
    pub(super) list: RwLock<Vec<Arc<LogFile>>>,
    /// The names of files that are no longer part of the log, but whose removal failed or was interrupted.
    pub(super) leftovers: Vec<String>,
}

impl Files {
    /// Opens the log's files and changes nothing. A new log gets `fresh_salt`. The error is for the operator.
    pub fn open(volume: Box<dyn Volume>, fresh_salt: u64) -> Result<Files, String> {
        let starts = log_starts(&*volume)?;
        let mut list = starts.into_iter().map(|start| open_file(&*volume, start)).collect::<Result<Vec<_>, _>>()?;
        let newest = list.iter().rev().find_map(|file| file.header);
        let outdated = list.partition_point(|file| newest.is_some_and(|newest| file.start < newest.log_start));
        let mut leftovers: Vec<_> = list.drain(..outdated).map(|file| file.name()).collect();
        while let Some(number) = (0..list.len()).find(|&number| is_abandoned(&list, number)) {
            leftovers.push(list.remove(number).name());
        }
        Ok(Files { volume, salt: newest.map_or(fresh_salt, |header| header.salt), list: RwLock::new(list), leftovers })
    }

    /// If every header is damaged, uses the salt in the first one. If that is wrong, every checksum just fails.
    pub(super) fn guess_salt(&mut self) {
        let (list, mut bytes) = (self.all(), [0; FIRST_PART]);
        if list.iter().all(|file| file.header.is_none()) && self.read(self.start(), &mut bytes, IoMode::Wait).is_ok() {
            self.salt = Header::unchecked(&bytes).1.salt;
        }
    }

    pub fn all(&self) -> Vec<Arc<LogFile>> {
        self.list.read().clone()
    }

    pub fn start(&self) -> Position {
        self.list.read().first().map_or(0, |file| file.start)
    }

    pub fn end(&self) -> Position {
        self.list.read().last().map_or(0, |file| file.end())
    }

    pub fn count(&self) -> usize {
        self.list.read().len()
    }

    fn file_holding(&self, position: Position) -> Option<Arc<LogFile>> {
        file_at(&self.list.read(), position).cloned()
    }

    pub(super) fn offset_in_file(&self, position: Position) -> u64 {
        self.file_holding(position).map_or(0, |file| position - file.start)
    }

    /// Records that the chain whose first entry is at `base` has changed from `before` bytes to `after`.
    #[inline]
    pub fn resize_chain(&self, base: Position, before: u64, after: u64) {
        if before != after {
            file_at(&self.list.read(), base).inspect(|file| file.chains.resize(before, after));
        }
    }

    pub(super) fn copy_cost(&self, reserved: u64) -> CopyCost {
        CopyCost::of(self.list.read().iter().map(|file| (file.end() - file.start, &file.chains)), reserved)
    }

    /// The file and offset of `position`, for a message.
    pub fn describe(&self, position: Position) -> String {
        let start = self.file_holding(position).map_or(position, |file| file.start);
        format!("{} at offset {}", self.volume.path().join(file_name(start)).display(), position - start)
    }

    /// Creates a file at `start` that has only its header. The caller adds it to the list.
    pub(super) fn create(&self, start: Position, now: Time) -> io::Result<LogFile> {
        let header =
            Header { salt: self.salt, log_start: if self.count() == 0 { start } else { self.start() }, created: now };
        let (name, end) = (file_name(start), AtomicU64::new(start + HEADER as u64));
        let file = match self.volume.create(&name) {
            // An earlier attempt failed to write the header, and then failed to remove the file.
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                self.volume.remove(&name).and_then(|()| self.volume.create(&name))
            }
            created => created,
        };
        let (file, chains) = (file?, ChainStats::default());
        let file = LogFile { start, end, header: Some(header), header_len: HEADER, is_current: true, file, chains };
        file.write_all(&header.encode(start), start).inspect_err(|_| drop(self.volume.remove(&name)))?;
        Ok(file)
    }
}

#[inline]
fn file_at(list: &[Arc<LogFile>], position: Position) -> Option<&Arc<LogFile>> {
    list[..list.partition_point(|file| file.start <= position)].last()
}

/// Whether writing this file's header failed, so that the log went on in the previous file. Only the log's last file
/// can rightly have no entries.
fn is_abandoned(list: &[Arc<LogFile>], number: usize) -> bool {
    let (file, before) = (&list[number], list[..number].last());
    let is_passed = number + 1 < list.len() || before.is_some_and(|before| before.end() > file.start);
    file.header.is_none() && file.end() <= file.first_entry() && is_passed
}

fn open_file(volume: &dyn Volume, start: Position) -> Result<Arc<LogFile>, String> {
    let path = volume.path().join(file_name(start));
    let cannot = |error: io::Error| format!("cannot open {}: {error}", path.display());
    let file = volume.open(&file_name(start)).map_err(cannot)?;
    let mut bytes = [0; HEADER];
    let len = file.read(&mut bytes, 0, IoMode::Wait).map_err(cannot)?;
    let Decoded { header, len: header_len, is_current } =
        Header::decode(&bytes[..len], start).map_err(|why| format!("{} {why}. Run a newer larder", path.display()))?;
    let end = AtomicU64::new(start + file.len().map_err(cannot)?);
    Ok(Arc::new(LogFile { start, end, header, header_len, is_current, file, chains: ChainStats::default() }))
}

/// What a `Reader` reads: the files alone, or the log with the bytes that it has yet to write to them.
pub trait Source {
    fn files(&self) -> &Files;
    /// How many bytes there are from `position` to the end of its file.
    fn available(&self, position: Position) -> u64;
    /// Returns 0 at the end of a file.
    fn read(&self, position: Position, buffer: &mut [u8], io_mode: IoMode) -> io::Result<usize>;
}

impl Source for Files {
    fn files(&self) -> &Files {
        self
    }

    fn available(&self, position: Position) -> u64 {
        self.file_holding(position).map_or(0, |file| file.end().saturating_sub(position))
    }

    fn read(&self, position: Position, buffer: &mut [u8], io_mode: IoMode) -> io::Result<usize> {
        let Some(file) = self.file_holding(position) else { return Ok(0) };
        match file.end().saturating_sub(position).min(buffer.len() as u64) as usize {
            0 => Ok(0),
            len => file.file.read(&mut buffer[..len], position - file.start, io_mode),
        }
    }
}
