//! Rebuilding a value from its entries: one for most, and a base and its amendments for a large one.
//!
//! A large value is read in pieces straight into the memory where it will stay, so it never exists twice.

use super::entry::{Action, Extent, Head};
use super::files::Position;
use super::links::Links;
use super::reader::{PIECE, ReadError, Reader};
use crate::memory::Chain;
use crate::number::varint;
use crate::values::{Journal, Kind, Large, Malformed, most_growth};

/// No limit on memory allows a longer one.
const MAX_STRING: u64 = 512 << 20;

/// The one operation on a string. Its fields are an offset and the bytes to write there.
const PATCH: u8 = 0;

/// What an item has besides its key and its value, at most.
const FRAME: usize = 64;

pub enum LoadedValue<'a> {
    Borrowed(&'a [u8]),
    /// It has the capacity for its key and the rest of its item.
    Owned(Vec<u8>),
    /// With the most memory that it took along the way.
    Large(Box<dyn Large>, u64),
}

/// Is told how much memory a value has taken so far and how much more it is expected to, and says whether it may.
pub type Room<'a> = &'a mut dyn FnMut(usize, usize) -> bool;

/// The step that writes `bytes` at `offset` in a string.
pub fn patch_step(offset: usize, bytes: &[u8]) -> Vec<u8> {
    let mut step = Vec::with_capacity(bytes.len() + 32);
    Journal::encode(PATCH, &[&varint::encode(offset as u64), bytes], |piece| step.extend_from_slice(piece));
    step
}

/// The chain that ends with this entry.
pub fn chain_ending_at(head: &Head, extent: Extent) -> Chain {
    let first = Chain { base: extent.position, footprint: extent.body_len as u64, ..Chain::default() };
    (if head.action == Action::Amend { head.chain } else { first }).appended(extent.len())
}

/// The value that the key has as of the entry at `extent`.
#[inline]
pub fn read_value<'a>(
    reader: &'a mut Reader,
    head: &Head,
    extent: Extent,
    room: Room,
) -> Result<LoadedValue<'a>, ReadError> {
    if head.action == Action::Put && extent.body_len <= PIECE {
        // It is in the window, and then in its item.
        ask(room, 0, extent.head_len + 2 * extent.body_len)?;
        return reader.body(extent).and_then(|body| check(head.kind, body).map(|()| LoadedValue::Borrowed(body)));
    }
    let footprint = chain_ending_at(head, extent).footprint;
    ask(room, 0, footprint as usize + extent.head_len)?;
    let mut links = Links::of(reader, head, extent)?;
    let base = links.next(reader)?.ok_or(ReadError::Damaged)?;
    let value = match reader.head(base).map(|(head, extent)| (head.action, extent))? {
        (Action::Begin, _) => {
            let object = read_collection(reader, &mut links, head.kind, room)?;
            LoadedValue::Large(object, links.peak)
        }
        (Action::Put, base) if footprint <= MAX_STRING => {
            let mut bytes = Vec::with_capacity(footprint as usize + extent.head_len + FRAME);
            bytes.resize(footprint as usize, 0);
            let len = read_patched(reader, base, &mut links, &mut bytes)?;
            bytes.truncate(len);
            check(head.kind, &bytes).map(|()| LoadedValue::Owned(bytes))?
        }
        _ => return Err(ReadError::Malformed),
    };
    reader.reset(0, 0);
    Ok(value)
}

/// Fills `target`, which is zeros and as long as the chain's footprint, with a string.
pub fn read_string(reader: &mut Reader, head: &Head, extent: Extent, target: &mut [u8]) -> Result<(), ReadError> {
    let mut links = Links::of(reader, head, extent)?;
    let base = links.next(reader)?.ok_or(ReadError::Damaged)?;
    let base = reader.head(base)?.1;
    let len = read_patched(reader, base, &mut links, target)?;
    if len == target.len() { Ok(()) } else { Err(ReadError::Malformed) }
}

fn ask(room: Room, taken: usize, more: usize) -> Result<(), ReadError> {
    if room(taken, more) { Ok(()) } else { Err(ReadError::OutOfMemory) }
}

/// A checksum shows that the bytes are those that were written, and not that Larder wrote them.
#[inline]
fn check(kind: Kind, bytes: &[u8]) -> Result<(), ReadError> {
    if kind.accepts(bytes) { Ok(()) } else { Err(ReadError::Malformed) }
}

/// The next amendment's steps, whose checksum is right.
fn next_steps(reader: &mut Reader, links: &mut Links) -> Result<Option<Steps>, ReadError> {
    let Some(position) = links.next(reader)? else { return Ok(None) };
    let (Action::Amend, extent) = reader.head(position).map(|(head, extent)| (head.action, extent))? else {
        return Err(ReadError::Malformed);
    };
    reader.verify_body(extent)?;
    Ok(Some(Steps { position: extent.body(), end: extent.body() + extent.body_len as u64 }))
}

fn read_collection(
    reader: &mut Reader,
    links: &mut Links,
    kind: Kind,
    room: Room,
) -> Result<Box<dyn Large>, ReadError> {
    let (mut object, peak) = (kind.empty_large().ok_or(ReadError::Malformed)?, links.peak as usize);
    // What it may grow to before it asks again.
    let mut allowed = 0;
    while let Some(mut steps) = next_steps(reader, links)? {
        while steps.position < steps.end {
            let (start, taken) = (steps.position, object.footprint());
            let len = steps.skip_some(reader)?;
            if taken >= allowed || len > PIECE {
                // Besides what is yet to be built, the steps are in the window.
                ask(room, taken, peak.saturating_sub(taken).max(len + most_growth(taken, 1)) + len.max(PIECE))?;
                allowed = taken + PIECE;
            }
            let replay = |operation, fields: &[&[u8]]| object.replay(operation, fields);
            Journal::decode(reader.exactly(start, len)?, replay).map_err(|Malformed| ReadError::Malformed)?;
            reader.limit_window();
        }
    }
    if object.is_spent() { Err(ReadError::Malformed) } else { Ok(object) }
}

/// Returns how much of `target` the string takes.
fn read_patched(reader: &mut Reader, base: Extent, links: &mut Links, target: &mut [u8]) -> Result<usize, ReadError> {
    let (mut len, mut rest) = (base.body_len, target.get_mut(..base.body_len).ok_or(ReadError::Malformed)?);
    reader.body_in_pieces(base, &mut |piece| {
        rest.split_off_mut(..piece.len()).expect("the pieces add up to the body").copy_from_slice(piece)
    })?;
    while let Some(mut steps) = next_steps(reader, links)? {
        while steps.position < steps.end {
            // The operation, the count of its fields, and the length of the first, which is a number too.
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

const PATCH_NUMBER: u64 = PATCH as u64;

/// What is left of an amendment's body.
struct Steps {
    position: Position,
    end: Position,
}

impl Steps {
    /// Moves past whole steps: all if they are short, and else one. Returns their length.
    fn skip_some(&mut self, reader: &mut Reader) -> Result<usize, ReadError> {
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

    fn numbers<const N: usize>(&mut self, reader: &mut Reader) -> Result<[u64; N], ReadError> {
        let mut numbers = [0; N];
        for number in &mut numbers {
            let bytes = reader.bytes(self.position, varint::MAX_LEN)?;
            let mut rest = bytes;
            *number = varint::take(&mut rest).ok_or(ReadError::Malformed)?;
            self.skip((bytes.len() - rest.len()) as u64)?;
        }
        Ok(numbers)
    }

    /// Returns where it was.
    fn skip(&mut self, len: u64) -> Result<Position, ReadError> {
        let next = self.position.checked_add(len).filter(|&next| next <= self.end).ok_or(ReadError::Malformed)?;
        Ok(std::mem::replace(&mut self.position, next))
    }
}
