//! Encodes and decodes one log entry, which is a head and a body. `docs/data-directory.md` specifies the format.
//!
//! The head and the body have a checksum each, so a key can be identified without reading its value. Both are seeded
//! with the entry's position, so bytes that merely look like an entry, inside a value or left from an old file, are not
//! taken for one.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::memory::{Attributes, CasToken, Chain, Database};
use crate::number::varint;
use crate::time::Deadline;
use crate::values::Kind;

/// A byte offset in the log as a whole, which counts the files that compaction has removed too.
pub type Position = u64;

pub const CHECKSUM: usize = 4;

/// The longest head, not counting its key.
pub const MAX_FIELDS: usize = 96;

/// Every key and body is shorter than this.
const MAX_LEN: u64 = 1 << 32;

/// Every value takes less memory than this.
const MAX_FOOTPRINT: u64 = 1 << 48;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Action {
    /// Ends a record of several entries.
    Commit,
    /// The body is a string, or a packed collection.
    Put,
    /// Makes the key an empty large collection, which later amendments fill.
    Begin,
    /// The body is journal steps, to apply to the entry that this one supersedes.
    Amend,
    Remove,
    /// The body is the numbers of the databases that were emptied.
    Flush,
    /// The body is the numbers of two databases that traded places.
    Swap,
    /// The body is a [`Mark`].
    Mark,
}

const ACTIONS: [Action; 8] = {
    use Action::*;
    [Commit, Put, Begin, Amend, Remove, Flush, Swap, Mark]
};

const KIND_SHIFT: u16 = 3;
const DATABASE_SHIFT: u16 = 6;
const OPENS: u16 = 1 << 10;
const CLOSES: u16 = 1 << 11;
const HAS_SUPERSEDED: u16 = 1 << 12;
const HAS_DEADLINE: u16 = 1 << 13;
const HAS_FLAGS: u16 = 1 << 14;
const HAS_TOKEN: u16 = 1 << 15;

/// Everything in an entry except its body.
#[derive(Clone, Copy)]
pub struct Head<'a> {
    pub action: Action,
    pub database: Database,
    pub key: &'a [u8],
    pub kind: Kind,
    pub attributes: Attributes,
    /// The position of the key's previous entry, which lets recovery follow a key without comparing keys.
    pub supersedes: Option<Position>,
    /// For an amendment, the state of its chain before this entry.
    pub chain: Chain,
}

impl Head<'_> {
    pub fn of(action: Action) -> Head<'static> {
        let (database, attributes, chain) = Default::default();
        Head { action, database, key: &[], kind: Kind::String, attributes, supersedes: None, chain }
    }
}

/// An entry's position and size in the log, and whether it is the first or last of its record.
#[derive(Clone, Copy)]
pub struct Extent {
    pub position: Position,
    pub head_len: usize,
    pub body_len: usize,
    pub opens_record: bool,
    pub closes_record: bool,
}

impl Extent {
    pub fn body(self) -> Position {
        self.position + self.head_len as u64
    }

    /// The size of the whole entry. An empty body has no checksum.
    pub fn len(self) -> usize {
        self.head_len + self.body_len + if self.body_len > 0 { CHECKSUM } else { 0 }
    }

    pub fn end(self) -> Position {
        self.position + self.len() as u64
    }
}

#[inline]
pub fn checksum(bytes: &[u8], seed: u64) -> [u8; CHECKSUM] {
    (xxh3_64_with_seed(bytes, seed) as u32).to_le_bytes()
}

/// Appends the head of the entry at `extent`, and fills in that extent's `head_len`.
#[inline(always)]
pub fn encode(head: &Head, extent: &mut Extent, seed: u64, out: &mut Vec<u8>) {
    let Attributes { deadline, token, .. } = head.attributes;
    let flags = head.attributes.packed_flags();
    let has_flags = flags != 0;
    let present = [
        (OPENS, extent.opens_record),
        (CLOSES, extent.closes_record),
        (HAS_SUPERSEDED, head.supersedes.is_some()),
        (HAS_DEADLINE, deadline.is_some()),
        (HAS_FLAGS, has_flags),
        (HAS_TOKEN, token.is_some()),
    ];
    let bits =
        head.action as u16 | (head.kind as u16) << KIND_SHIFT | (head.database.number() as u16) << DATABASE_SHIFT;
    let bits = present.iter().fold(bits, |bits, &(bit, is_set)| if is_set { bits | bit } else { bits });
    let start = out.len();
    out.extend_from_slice(&[0; MAX_FIELDS]);
    let (fields, mut len) = (&mut out[start..start + MAX_FIELDS], CHECKSUM + 2);
    fields[CHECKSUM..len].copy_from_slice(&bits.to_le_bytes());
    let mut number = |number: u64| varint::emit(number, |byte| (fields[len], len) = (byte, len + 1));
    number(head.key.len() as u64);
    number(extent.body_len as u64);
    head.supersedes.inspect(|&earlier| number(extent.position - earlier));
    deadline.inspect(|deadline| number(deadline.0));
    has_flags.then(|| number(flags));
    token.inspect(|token| number(token.get()));
    if head.action == Action::Amend {
        let Chain { base, bytes, footprint, expansion, .. } = head.chain;
        [extent.position - base, bytes, footprint, expansion].into_iter().for_each(number);
    }
    out.truncate(start + len);
    out.extend_from_slice(head.key);
    let sum = checksum(&out[start + CHECKSUM..], seed);
    out[start..start + CHECKSUM].copy_from_slice(&sum);
    extent.head_len = out.len() - start;
}

/// Decodes a head without verifying its checksum. The key is left empty, and its length is returned last.
#[inline(always)]
pub fn decode(bytes: &[u8], position: Position) -> Option<(Head<'static>, Extent, usize)> {
    let (&[.., low, high], mut rest) = bytes.split_first_chunk::<{ CHECKSUM + 2 }>()?;
    let bits = u16::from_le_bytes([low, high]);
    let action = ACTIONS[usize::from(bits & 7)];
    let length = |len: u64| usize::try_from(len).ok().filter(|_| len < MAX_LEN);
    let (key_len, body_len) = (length(varint::take(&mut rest)?)?, length(varint::take(&mut rest)?)?);
    let distance = take_if(bits & HAS_SUPERSEDED != 0, &mut rest)?;
    let deadline = take_if(bits & HAS_DEADLINE != 0, &mut rest)?;
    let flags = take_if(bits & HAS_FLAGS != 0, &mut rest)?.unwrap_or(0);
    let token = take_if(bits & HAS_TOKEN != 0, &mut rest)?;
    let (deadline, token) = (deadline.map(Deadline), token.and_then(CasToken::new));
    let attributes = Attributes { deadline, token, ..Attributes::default() }.with_packed_flags(flags);
    let mut chain = Chain::default();
    if action == Action::Amend {
        let [distance, bytes, footprint, expansion] = [(); 4].map(|()| varint::take(&mut rest));
        chain = Chain {
            base: position.checked_sub(distance?)?,
            bytes: bytes?,
            footprint: footprint.filter(|&footprint| footprint < MAX_FOOTPRINT)?,
            expansion: expansion?,
            peak: 0,
        };
    }
    let head = Head {
        action,
        database: Database::new(bits >> DATABASE_SHIFT & 15)?,
        key: &[],
        kind: Kind::from_number((bits >> KIND_SHIFT & 7) as u8)?,
        attributes,
        supersedes: distance.and_then(|distance| position.checked_sub(distance)).filter(|&earlier| earlier < position),
        chain,
    };
    let head_len = bytes.len() - rest.len() + key_len;
    let (opens_record, closes_record) = (bits & OPENS != 0, bits & CLOSES != 0);
    Some((head, Extent { position, head_len, body_len, opens_record, closes_record }, key_len))
}

/// Takes an optional varint. The outer `None` means that it should be present but is cut off or invalid.
#[inline(always)]
fn take_if(is_present: bool, rest: &mut &[u8]) -> Option<Option<u64>> {
    if is_present { varint::take(rest).map(Some) } else { Some(None) }
}

/// A checkpoint for recovery: how far the log had been synced, and where the log starts.
#[derive(Clone, Copy)]
pub struct Mark {
    pub synced: Position,
    pub start: Position,
}

impl Mark {
    pub fn encode(self) -> [u8; 16] {
        (u128::from(self.start) << 64 | u128::from(self.synced)).to_le_bytes()
    }

    pub fn decode(body: &[u8]) -> Option<Mark> {
        let both = u128::from_le_bytes(body.try_into().ok()?);
        Some(Mark { synced: both as u64, start: (both >> 64) as u64 })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_amendment_cannot_claim_more_memory_than_exists() {
        let decodes = |footprint| {
            let head = Head { chain: Chain { footprint, ..Chain::default() }, ..Head::of(Action::Amend) };
            let mut extent = Extent { position: 99, head_len: 0, body_len: 0, opens_record: true, closes_record: true };
            let mut bytes = Vec::new();
            encode(&head, &mut extent, 0, &mut bytes);
            decode(&bytes, extent.position).is_some()
        };
        assert!(decodes(1 << 40) && !decodes(u64::MAX));
    }
}
