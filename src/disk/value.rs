//! Rebuilds a value from the log: from one entry, or for a large value from a base entry and its amendments.
//!
//! A large value is read in pieces straight into the memory where it will stay, so it never exists twice.

use super::chain::ChainWalk;
use super::entry::{Action, Extent, Head, Position};
use super::reader::{PIECE, ReadError, ReadResult, Reader};
use crate::error::{Error, Obstacle};
use crate::memory::Chain;
use crate::number::varint;
use crate::values::pages::{self, SharedStore};
use crate::values::{Kind, Large, Malformed, max_growth, step_codec};

/// The longest string that any `maxmemory` allows.
const MAX_STRING: u64 = 512 << 20;

/// The only journal operation on a string. Its fields are an offset and the bytes to write there.
const PATCH: u8 = 0;
const PATCH_NUMBER: u64 = PATCH as u64;

/// An upper bound on the bytes that an item needs besides its key and its value.
const ITEM_OVERHEAD: usize = 64;

pub enum LoadedValue<'a> {
    Borrowed(&'a [u8]),
    /// The vector has spare capacity for the key and the item's header, so it can become the item in place.
    Owned(Vec<u8>),
    /// A large collection, and the oldest page that its root in the log refers to.
    Large(Box<dyn Large>, Option<Position>),
}

/// Given the memory that a value has taken so far and how much more it expects to need, says whether it may go on.
pub type MemoryCheck<'a> = &'a mut dyn FnMut(usize, usize) -> bool;

/// Encodes the journal step that writes `bytes` at `offset` in a string.
pub fn patch_step(offset: usize, bytes: &[u8]) -> Vec<u8> {
    let mut step = Vec::with_capacity(bytes.len() + 32);
    step_codec::encode(PATCH, &[&varint::encode(offset as u64), bytes], |piece| step.extend_from_slice(piece));
    step
}

pub fn chain_ending_at(head: &Head, extent: Extent) -> Chain {
    let first = Chain { base: extent.position, footprint: extent.body_len as u64, ..head.chain };
    (if head.action == Action::Amend { head.chain } else { first }).appended(extent.len())
}

/// Reads the value that a key has as of the entry at `extent`. Of a large collection's pages, which are in `pages`, it
/// reads only those that the amendments change.
#[inline]
pub fn read_value<'a>(
    reader: &'a mut Reader,
    head: &Head,
    extent: Extent,
    pages: &dyn Fn() -> SharedStore,
    fits: MemoryCheck,
) -> ReadResult<LoadedValue<'a>> {
    if head.action == Action::Put && extent.body_len <= PIECE {
        // The body counts twice: once in the reader's window, and once in the item that it is copied to.
        check_memory(fits, 0, extent.head_len + 2 * extent.body_len)?;
        return reader.body(extent).and_then(|body| check(head.kind, body).map(|()| LoadedValue::Borrowed(body)));
    }
    let footprint = chain_ending_at(head, extent).footprint;
    // A collection that is larger than memory is still rebuilt, so all of its footprint is not asked for at once.
    let first = if head.kind == Kind::String || head.action == Action::Put { footprint as usize } else { PIECE };
    check_memory(fits, 0, first + extent.head_len)?;
    let mut walk = ChainWalk::of(reader, head, extent)?;
    let base = walk.next(reader)?.ok_or(ReadError::Damaged)?;
    let value = match reader.head(base).map(|(head, extent)| (head.action, extent, head.chain.oldest_page))? {
        (Action::Begin, base, oldest_page) => {
            LoadedValue::Large(read_large(reader, (base, &walk), head.kind, &pages(), fits)?, oldest_page)
        }
        (Action::Put, base, _) if footprint <= MAX_STRING => {
            let mut bytes = Vec::with_capacity(footprint as usize + extent.head_len + ITEM_OVERHEAD);
            bytes.resize(footprint as usize, 0);
            let len = read_patched(reader, base, &mut walk, &mut bytes)?;
            bytes.truncate(len);
            check(head.kind, &bytes).map(|()| LoadedValue::Owned(bytes))?
        }
        _ => return Err(ReadError::Malformed),
    };
    reader.reset(0, 0);
    Ok(value)
}

/// Reads a string into `target`, which must be all zeros and as long as the chain's footprint.
pub fn read_string(reader: &mut Reader, head: &Head, extent: Extent, target: &mut [u8]) -> ReadResult<()> {
    let mut walk = ChainWalk::of(reader, head, extent)?;
    let base = walk.next(reader)?.ok_or(ReadError::Damaged)?;
    let base = reader.head(base)?.1;
    let len = read_patched(reader, base, &mut walk, target)?;
    if len == target.len() { Ok(()) } else { Err(ReadError::Malformed) }
}

fn check_memory(fits: MemoryCheck, taken: usize, more: usize) -> ReadResult<()> {
    if fits(taken, more) { Ok(()) } else { Err(ReadError::OutOfMemory) }
}

/// Validates a packed value. A checksum shows only that the bytes are unchanged, not that Larder wrote them.
#[inline]
fn check(kind: Kind, bytes: &[u8]) -> ReadResult<()> {
    if kind.is_valid_packed(bytes) { Ok(()) } else { Err(ReadError::Malformed) }
}

/// Verifies the checksum of the chain's next amendment, and returns a cursor over its steps.
fn next_steps(reader: &mut Reader, walk: &mut ChainWalk) -> ReadResult<Option<Steps>> {
    let Some(position) = walk.next(reader)? else { return Ok(None) };
    let (Action::Amend, extent) = reader.head(position).map(|(head, extent)| (head.action, extent))? else {
        return Err(ReadError::Malformed);
    };
    reader.verify_body(extent)?;
    Ok(Some(Steps { position: extent.body(), end: extent.body() + extent.body_len as u64 }))
}

/// A step cannot say beforehand how long the pages are that it reads. So if one does not fit, the replay starts again
/// and keeps more memory free, until `fits` refuses that.
fn read_large(
    reader: &mut Reader,
    (base, walk): (Extent, &ChainWalk),
    kind: Kind,
    store: &SharedStore,
    fits: MemoryCheck,
) -> ReadResult<Box<dyn Large>> {
    let mut for_pages = 0;
    loop {
        if base.body_len > PIECE {
            check_memory(fits, 0, 3 * base.body_len)?;
        }
        let object = kind.decode_large(reader.body(base)?, store).ok_or(ReadError::Malformed)?;
        reader.limit_window();
        let mut replay = Replay { object, store, fits: &mut *fits, for_pages, allowed: 0 };
        let (outcome, used) = pages::watch(true, || replay.apply_all(reader, &mut walk.clone()));
        match used.fault {
            Some(Error::Retry(Obstacle::Memory { bytes, .. })) => for_pages = 2 * for_pages + bytes,
            Some(error) => return Err(ReadError::Page(error)),
            None if replay.object.should_delete_key() => return outcome.and(Err(ReadError::Malformed)),
            None => return outcome.map(|()| replay.object),
        }
    }
}

/// A collection to which the steps of its chain are being applied.
struct Replay<'a> {
    object: Box<dyn Large>,
    store: &'a SharedStore,
    fits: MemoryCheck<'a>,
    /// The memory to keep free for the pages that a step reads.
    for_pages: usize,
    /// The footprint that the collection may reach before more memory must be asked for.
    allowed: usize,
}

impl Replay<'_> {
    fn apply_all(&mut self, reader: &mut Reader, walk: &mut ChainWalk) -> ReadResult<()> {
        while let Some(mut steps) = next_steps(reader, walk)? {
            while steps.position < steps.end {
                let (start, len) = (steps.position, steps.skip_batch(reader)?);
                if len > PIECE {
                    self.make_room(len)?;
                }
                self.apply_batch(reader.exactly(start, len)?)?;
                reader.limit_window();
            }
        }
        Ok(())
    }

    fn apply_batch(&mut self, steps: &[u8]) -> ReadResult<()> {
        let mut error = ReadError::Malformed;
        let outcome = step_codec::decode(steps, |operation, fields| {
            // A few bytes of steps can bring a whole block into memory, so this is checked before each one.
            if self.object.footprint() >= self.allowed {
                self.make_room(steps.len()).map_err(|cause| error = cause).or(Err(Malformed))?;
            }
            self.object.replay(operation, fields)?;
            if pages::has_faulted() { Err(Malformed) } else { Ok(()) }
        });
        outcome.map_err(|Malformed| error)
    }

    /// Asks for what `len` bytes of steps may add, and for the steps themselves in the reader's window.
    fn make_room(&mut self, len: usize) -> ReadResult<()> {
        let taken = self.object.footprint();
        let more = len + max_growth(taken, 1) + len.max(PIECE) + PIECE + self.for_pages;
        while !(self.fits)(self.object.footprint(), more) {
            self.object.evict_by_force(self.store, more + taken / 8).then_some(()).ok_or(ReadError::OutOfMemory)?;
        }
        self.allowed = self.object.footprint() + PIECE;
        Ok(())
    }
}

/// Reads a string's base entry into `target` and applies its patches. Returns the string's length.
fn read_patched(reader: &mut Reader, base: Extent, walk: &mut ChainWalk, target: &mut [u8]) -> ReadResult<usize> {
    let (mut len, mut rest) = (base.body_len, target.get_mut(..base.body_len).ok_or(ReadError::Malformed)?);
    reader.body_in_pieces(base, &mut |piece| {
        rest.split_off_mut(..piece.len()).expect("the pieces add up to the body").copy_from_slice(piece)
    })?;
    while let Some(mut steps) = next_steps(reader, walk)? {
        while steps.position < steps.end {
            // A patch is the operation, a field count of 2, the offset's length, the offset, and the byte count.
            let [PATCH_NUMBER, 2, _, offset, count] = steps.numbers(reader)? else { return Err(ReadError::Malformed) };
            let (start, end) = (steps.skip(count)?, offset.saturating_add(count) as usize);
            let patched = target.get_mut(offset as usize..end).ok_or(ReadError::Malformed)?;
            for (piece, at) in patched.chunks_mut(PIECE).zip((start..).step_by(PIECE)) {
                piece.copy_from_slice(reader.exactly(at, piece.len())?);
            }
            len = len.max(end);
        }
    }
    Ok(len)
}

/// A cursor over the unread journal steps in an amendment's body.
struct Steps {
    position: Position,
    end: Position,
}

impl Steps {
    /// Skips all remaining steps if they fit in one piece, and otherwise one step. Returns the bytes skipped.
    fn skip_batch(&mut self, reader: &mut Reader) -> ReadResult<usize> {
        let (start, left) = (self.position, self.end - self.position);
        if left <= PIECE as u64 {
            self.skip(left)?;
        } else {
            self.skip(1)?;
            let [fields] = self.numbers(reader)?;
            for _ in 0..fields {
                let [len] = self.numbers(reader)?;
                self.skip(len)?;
            }
        }
        Ok((self.position - start) as usize)
    }

    fn numbers<const N: usize>(&mut self, reader: &mut Reader) -> ReadResult<[u64; N]> {
        let mut numbers = [0; N];
        for number in &mut numbers {
            let bytes = reader.bytes(self.position, varint::MAX_LEN)?;
            let mut rest = bytes;
            *number = varint::take(&mut rest).ok_or(ReadError::Malformed)?;
            self.skip((bytes.len() - rest.len()) as u64)?;
        }
        Ok(numbers)
    }

    /// Returns the position before the skip.
    fn skip(&mut self, len: u64) -> ReadResult<Position> {
        let next = self.position.checked_add(len).filter(|&next| next <= self.end).ok_or(ReadError::Malformed)?;
        Ok(std::mem::replace(&mut self.position, next))
    }
}
