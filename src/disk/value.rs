//! Rebuilding a value from its entries: one for most, and a base and its amendments for a large one.

use std::iter::Rev;
use std::vec::IntoIter;

use super::entry::{Action, Extent, Head};
use super::files::Position;
use super::reader::{ReadError, Reader};
use crate::memory::{Chain, Content};
use crate::number::varint;
use crate::values::{Journal, Kind, Large, Malformed};

/// Amendments tend to lie close together, so this much is read around each.
const NEARBY: usize = 8 << 10;

/// No limit on memory allows a longer one.
const MAX_STRING: u64 = 512 << 20;

/// The one operation on a string. Its fields are an offset and the bytes to write there.
const PATCH: u8 = 0;

/// The step that writes `bytes` at `offset` in a string.
pub fn patch_step(offset: usize, bytes: &[u8]) -> Vec<u8> {
    let mut step = Vec::with_capacity(bytes.len() + 32);
    Journal::encode(PATCH, &[&varint::encode(offset as u64), bytes], |piece| step.extend_from_slice(piece));
    step
}

/// The chain that ends with this entry.
pub fn chain_through(head: &Head, extent: Extent) -> Chain {
    let first = Chain { base: extent.position, bytes: 0, footprint: extent.body_len as u64, expansion: 0 };
    (if head.action == Action::Amend { head.chain } else { first }).after(extent.len())
}

/// The memory that `read_value` and storing its result take at their peak.
pub fn memory_needed(head: &Head, extent: Extent) -> usize {
    let footprint = chain_through(head, extent).footprint as usize;
    // Bytes are in the window or in `scratch`, and then in their item. A collection is built where it stays.
    let is_built_in_place = head.kind != Kind::String && head.action != Action::Put;
    extent.head_len + footprint + if is_built_in_place { footprint / 2 } else { footprint }
}

/// The positions of the entries that make up the value as of the entry at `extent`, oldest first.
pub fn links(reader: &mut Reader, head: &Head, extent: Extent) -> Result<Rev<IntoIter<Position>>, ReadError> {
    let mut links = vec![extent.position];
    if head.action == Action::Amend {
        reader.reset(NEARBY, NEARBY / 8);
        while let Some(&last) = links.last().filter(|&&last| last > head.chain.base) {
            links.push(reader.head(last)?.0.supersedes.ok_or(ReadError::Damaged)?);
        }
        reader.reset(0, NEARBY);
    }
    Ok(links.into_iter().rev())
}

/// The value that the key has as of the entry at `extent`.
#[inline]
pub fn read_value<'a>(
    reader: &'a mut Reader,
    head: &Head,
    extent: Extent,
    scratch: &'a mut Vec<u8>,
) -> Result<Content<'a>, ReadError> {
    if head.action == Action::Put {
        return checked(head.kind, reader.body(extent)?);
    }
    let chain = chain_through(head, extent);
    let mut object: Option<Box<dyn Large>> = None;
    for (number, position) in links(reader, head, extent)?.enumerate() {
        let (action, extent) = reader.head(position).map(|(link, extent)| (link.action, extent))?;
        let body = reader.body(extent)?;
        match (number, action, &mut object) {
            (0, Action::Put, _) if chain.footprint <= MAX_STRING => {
                scratch.reserve_exact(body.len().max(chain.footprint as usize));
                scratch.extend_from_slice(body);
                Ok(())
            }
            (0, Action::Begin, _) => head.kind.empty_large().map(|empty| object = Some(empty)).ok_or(Malformed),
            (1.., Action::Amend, Some(object)) => {
                Journal::decode(body, |operation, fields| object.replay(operation, fields))
            }
            (1.., Action::Amend, None) => {
                Journal::decode(body, |operation, fields| patch(scratch, operation, fields, chain))
            }
            _ => Err(Malformed),
        }
        .map_err(|Malformed| ReadError::Malformed)?;
    }
    reader.reset(0, 0);
    match object {
        Some(object) if object.is_spent() => Err(ReadError::Malformed),
        Some(object) => Ok(Content::Object(object)),
        None => checked(head.kind, scratch),
    }
}

/// A checksum shows that the bytes are those that were written, and not that Larder wrote them.
#[inline]
fn checked(kind: Kind, bytes: &[u8]) -> Result<Content<'_>, ReadError> {
    if kind.accepts(bytes) { Ok(Content::Bytes(bytes)) } else { Err(ReadError::Malformed) }
}

fn patch(string: &mut Vec<u8>, operation: u8, fields: &[&[u8]], chain: Chain) -> Result<(), Malformed> {
    let (PATCH, &[mut offset, bytes]) = (operation, fields) else { return Err(Malformed) };
    let offset = varint::take(&mut offset).filter(|&offset| offset <= chain.footprint).ok_or(Malformed)? as usize;
    string.resize(string.len().max(offset + bytes.len()), 0);
    string[offset..][..bytes.len()].copy_from_slice(bytes);
    Ok(())
}
