//! Reads entries through a buffered window on the log, and verifies their checksums.

use std::io::{self, ErrorKind};

use xxhash_rust::xxh3::Xxh3;

use super::entry::{self, CHECKSUM, Extent, Head, MAX_FIELDS, Position};
use super::files::Source;
use super::volume::IoMode;

/// A head or body longer than this is verified piece by piece first, so that a damaged length allocates nothing.
pub const PIECE: usize = 64 << 10;

/// Receives a long body piece by piece.
type Sink<'a> = &'a mut dyn FnMut(&[u8]);

pub type ReadResult<T> = Result<T, ReadError>;

#[derive(Debug)]
pub enum ReadError {
    WouldBlock,
    Truncated,
    /// A checksum is wrong, or the bytes are no entry.
    Damaged,
    /// The checksums are right, but the contents are invalid.
    Malformed,
    OutOfMemory,
    Io(io::Error),
    /// A page that the value needs cannot be read, for this reason.
    Page(crate::error::Error),
}

impl std::fmt::Display for ReadError {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            ReadError::WouldBlock => f.write_str("it is not in the page cache"),
            ReadError::Truncated => f.write_str("the file ends too soon"),
            ReadError::Damaged => f.write_str("the checksum is wrong"),
            ReadError::Malformed => f.write_str("the value is malformed"),
            ReadError::OutOfMemory => f.write_str("there is no memory for the value"),
            ReadError::Io(error) => error.fmt(f),
            ReadError::Page(error) => f.write_str(&error.cause()),
        }
    }
}

impl From<ReadError> for io::Error {
    fn from(error: ReadError) -> io::Error {
        io::Error::other(error.to_string())
    }
}

pub struct Reader<'a> {
    source: &'a dyn Source,
    pub io_mode: IoMode,
    read_ahead: usize,
    /// How much to read before the wanted position too, which helps a walk that goes backward.
    read_behind: usize,
    window: Vec<u8>,
    start: Position,
    filled: usize,
}

impl<'a> Reader<'a> {
    pub fn new(source: &'a dyn Source, read_ahead: usize) -> Reader<'a> {
        Reader { source, io_mode: IoMode::Wait, read_ahead, read_behind: 0, window: Vec::new(), start: 0, filled: 0 }
    }

    /// Empties the window, and sets how much is read around a position from now on.
    pub fn reset(&mut self, read_behind: usize, read_ahead: usize) {
        (self.read_behind, self.read_ahead, self.filled) = (read_behind, read_ahead, 0);
        self.limit_window();
    }

    /// Frees the window if a large body has made it grow.
    pub fn limit_window(&mut self) {
        if self.window.len() > self.read_ahead.max(PIECE + CHECKSUM) {
            (self.window, self.filled) = (Vec::new(), 0);
        }
    }

    pub fn offset_in_file(&self, position: Position) -> u64 {
        self.source.files().offset_in_file(position)
    }

    /// Returns the bytes from `position` on: at least `len` of them, unless the file ends first.
    #[inline(always)]
    pub fn bytes(&mut self, position: Position, len: usize) -> ReadResult<&[u8]> {
        if position < self.start || position - self.start + len as u64 > self.filled as u64 {
            self.fill(position, len)?;
        }
        Ok(self.window[..self.filled].get((position - self.start) as usize..).unwrap_or_default())
    }

    #[cold]
    fn fill(&mut self, position: Position, len: usize) -> ReadResult<()> {
        let before =
            if self.read_behind > 0 { self.offset_in_file(position).min(self.read_behind as u64) as usize } else { 0 };
        (self.start, self.filled) = (position - before as u64, 0);
        let size = before + self.source.available(position).min(len.max(self.read_ahead) as u64) as usize;
        if self.window.len() < size {
            self.window = Vec::new();
            self.window = vec![0; size];
        }
        while self.filled < size.min(before + len) {
            match self.source.read(self.start + self.filled as u64, &mut self.window[self.filled..size], self.io_mode) {
                Ok(0) => break,
                Ok(count) => self.filled += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Err(ReadError::WouldBlock),
                Err(error) => return Err(ReadError::Io(error)),
            }
        }
        Ok(())
    }

    #[inline(always)]
    pub(super) fn exactly(&mut self, position: Position, len: usize) -> ReadResult<&[u8]> {
        self.bytes(position, len)?.get(..len).ok_or(ReadError::Truncated)
    }

    #[inline]
    pub fn head(&mut self, position: Position) -> ReadResult<(Head<'_>, Extent)> {
        self.head_within(position, usize::MAX)
    }

    /// Like `head`, but a key longer than `max_key` counts as damage.
    #[inline]
    pub fn head_within(&mut self, position: Position, max_key: usize) -> ReadResult<(Head<'_>, Extent)> {
        let seed = self.source.files().salt ^ position;
        // Most heads are far shorter than `MAX_FIELDS`, so try the bytes in the window before moving it.
        let mut wanted = 1;
        let (head, extent, key_len) = loop {
            let bytes = self.bytes(position, wanted)?;
            match entry::decode(bytes, position) {
                Some(decoded @ (.., key_len)) if key_len <= max_key => break decoded,
                None if wanted < MAX_FIELDS => wanted = MAX_FIELDS,
                None if bytes.len() < MAX_FIELDS => return Err(ReadError::Truncated),
                _ => return Err(ReadError::Damaged),
            }
        };
        if extent.head_len > PIECE {
            self.verify(position + CHECKSUM as u64, extent.head_len - CHECKSUM, position, seed, &mut |_| {})?;
        }
        let (sum, bytes) = self.exactly(position, extent.head_len)?.split_at(CHECKSUM);
        if entry::checksum(bytes, seed) != sum {
            return Err(ReadError::Damaged);
        }
        Ok((Head { key: &bytes[bytes.len() - key_len..], ..head }, extent))
    }

    #[inline]
    pub fn body(&mut self, extent: Extent) -> ReadResult<&[u8]> {
        if extent.body_len == 0 {
            return Ok(&[]);
        }
        let seed = self.source.files().salt ^ extent.body();
        let (body, sum) = self.exactly(extent.body(), extent.body_len + CHECKSUM)?.split_at(extent.body_len);
        if entry::checksum(body, seed) == sum { Ok(body) } else { Err(ReadError::Damaged) }
    }

    /// Checks a body of any size in bounded memory.
    #[inline]
    pub fn verify_body(&mut self, extent: Extent) -> ReadResult<()> {
        if extent.body_len <= PIECE { self.body(extent).map(drop) } else { self.body_in_pieces(extent, &mut |_| {}) }
    }

    /// Passes a body to `take` in pieces. The checksum is verified only after the last one has been passed.
    pub fn body_in_pieces(&mut self, extent: Extent, take: Sink) -> ReadResult<()> {
        if extent.body_len <= PIECE {
            return self.body(extent).map(take);
        }
        let (start, len) = (extent.body(), extent.body_len);
        self.verify(start, len, start + len as u64, self.source.files().salt ^ start, take)
    }

    fn verify(&mut self, start: Position, len: usize, sum_at: Position, seed: u64, take: Sink) -> ReadResult<()> {
        if self.source.available(start) < len as u64 {
            return Err(ReadError::Truncated);
        }
        let mut hasher = Xxh3::with_seed(seed);
        for offset in (0..len).step_by(PIECE) {
            let piece = self.exactly(start + offset as u64, PIECE.min(len - offset))?;
            hasher.update(piece);
            take(piece);
        }
        let sum = (hasher.digest() as u32).to_le_bytes();
        if self.exactly(sum_at, CHECKSUM)? == sum { Ok(()) } else { Err(ReadError::Damaged) }
    }
}
