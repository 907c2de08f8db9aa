//! Encodes and decodes one log entry, which is a head and a body. `docs/data-directory.md` specifies the format.
//!
//! The head and the body have a checksum each, so a key can be identified without reading its value. Both are seeded
//! with the entry's position, so bytes that merely look like an entry, inside a value or left from an old file, are not
//! taken for one.

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::memory::{Attributes, CasToken, Chain, Database};
use crate::number::varint;
use crate::time::{Deadline, Time};
use crate::values::{FieldDeadlines, Kind};

/// A byte offset in the log as a whole, which counts the files that compaction has removed too.
pub type Position = u64;

pub const CHECKSUM: usize = 4;

/// The longest head, not counting its key.
pub const MAX_FIELDS: usize = 128;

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
    /// Makes the key a large collection. The body is its root, or is empty if amendments are to fill it.
    Begin,
    /// The body is journal steps, to apply to the entry that this one supersedes.
    Amend,
    Remove,
    /// The body is the numbers of the databases that were emptied, or is empty if all were.
    Flush,
    /// The body is the numbers of two databases that traded places.
    Swap,
    /// The body is a [`Mark`].
    Mark,
    /// Stores the body in the catalog. The key is a [`super::CatalogKey`].
    Define,
    /// Removes an entry of the catalog.
    Undefine,
    /// The body is a node of some collection's tree.
    Page,
}

/// In the order of their numbers. Those from the ninth on need the extension.
const ACTIONS: &[Action] = {
    use Action::*;
    &[Commit, Put, Begin, Amend, Remove, Flush, Swap, Mark, Define, Undefine, Page]
};

const KIND_SHIFT: u16 = 3;
const DATABASE_SHIFT: u16 = 6;
const OPENS: u16 = 1 << 10;
const CLOSES: u16 = 1 << 11;
const HAS_SUPERSEDED: u16 = 1 << 12;
const HAS_DEADLINE: u16 = 1 << 13;
const HAS_FLAGS: u16 = 1 << 14;
const HAS_TOKEN: u16 = 1 << 15;

/// The head's bits have room for the actions below this.
const USUAL_ACTIONS: u16 = 1 << KIND_SHIFT;

/// In place of a kind, this says that an *extension* follows the head's bits. It has what few entries need, so that
/// the others pay nothing for it.
const EXTENDED: u16 = 7;

// The extension's own bits, which say what fields it has.
const HAS_ACTION: u64 = 1;
const HAS_DATABASE: u64 = 1 << 1;
const HAS_FIRST_FIELD_DEADLINE: u64 = 1 << 2;
const HAS_FIELD_DEADLINE_COUNT: u64 = 1 << 3;
const HAS_LAST_FIELD_DEADLINE: u64 = 1 << 4;
const HAS_PAGED_BYTES: u64 = 1 << 5;
const HAS_OLDEST_PAGE: u64 = 1 << 6;
const ALL_EXTENSIONS: u64 = (HAS_OLDEST_PAGE << 1) - 1;

/// Everything in an entry except its body.
#[derive(Clone, Copy)]
pub struct Head<'a> {
    pub action: Action,
    pub database: Database,
    pub key: &'a [u8],
    pub kind: Kind,
    pub attributes: Attributes,
    /// With these, a cold hash can be counted and can expire without being read.
    pub field_deadlines: Option<FieldDeadlines>,
    /// The position of the key's previous entry, which lets recovery follow a key without comparing keys.
    pub supersedes: Option<Position>,
    /// For an amendment, the state of its chain before this entry. A root has only what it says of pages.
    pub chain: Chain,
}

impl Head<'_> {
    pub fn of(action: Action) -> Head<'static> {
        let (database, attributes, chain) = Default::default();
        Head {
            action,
            database,
            key: &[],
            kind: Kind::String,
            attributes,
            field_deadlines: None,
            supersedes: None,
            chain,
        }
    }

    /// Whether the key's own deadline has passed, or it is a hash and those of all its fields have.
    #[inline]
    pub fn has_expired(&self, now: Time) -> bool {
        self.attributes.has_expired(now) || self.field_deadlines.is_some_and(|it| it.have_all_passed(now))
    }

    #[inline(always)]
    fn needs_extension(&self) -> bool {
        (self.action as u16 >= USUAL_ACTIONS)
            | !self.database.is_usual()
            | self.field_deadlines.is_some()
            | (self.chain.paged > 0)
    }

    /// Writes the extension at the start of `out`, and returns its length.
    #[inline(never)]
    fn write_extension(&self, out: &mut [u8]) -> usize {
        // The kind and the bits take one byte each.
        const { assert!(ALL_EXTENSIONS < 0x80) };
        let mut len = 2;
        (out[0], out[1]) = (self.kind as u8, 0);
        for (bit, value) in self.extension() {
            if let Some(number) = value {
                out[1] |= bit as u8;
                varint::emit(number, |byte| (out[len], len) = (byte, len + 1));
            }
        }
        len
    }

    /// Each field of the extension with its bit, and its value if this head needs it.
    #[inline(always)]
    fn extension(&self) -> [(u64, Option<u64>); ALL_EXTENSIONS.count_ones() as usize] {
        [
            (HAS_ACTION, Some(self.action as u64).filter(|&action| action >= USUAL_ACTIONS.into())),
            (HAS_DATABASE, (!self.database.is_usual()).then_some(self.database.number() as u64)),
            (HAS_FIRST_FIELD_DEADLINE, self.field_deadlines.map(|it| it.first.0)),
            (HAS_FIELD_DEADLINE_COUNT, self.field_deadlines.map(|it| it.count as u64)),
            (HAS_LAST_FIELD_DEADLINE, self.field_deadlines.and_then(|it| Some(it.last?.0))),
            (HAS_PAGED_BYTES, Some(self.chain.paged).filter(|&bytes| bytes > 0)),
            (HAS_OLDEST_PAGE, self.chain.oldest_page.filter(|_| self.action == Action::Begin)),
        ]
    }

    /// Takes an extension off the front of `rest`, and fills in what it says.
    #[cold]
    fn extended_by(self, rest: &mut &[u8]) -> Option<Self> {
        let kind = Kind::from_number(varint::take(rest)?.try_into().ok()?)?;
        let bits = varint::take(rest).filter(|bits| bits & !ALL_EXTENSIONS == 0)?;
        let mut head = Head { kind, ..self };
        if bits & HAS_ACTION != 0 {
            head.action = *ACTIONS.get(usize::try_from(varint::take(rest)?).ok()?)?;
        }
        if bits & HAS_DATABASE != 0 {
            head.database = Database::new(varint::take(rest)?)?;
        }
        let first = take_if(bits & HAS_FIRST_FIELD_DEADLINE != 0, rest)?;
        let count = take_if(bits & HAS_FIELD_DEADLINE_COUNT != 0, rest)?;
        let last = take_if(bits & HAS_LAST_FIELD_DEADLINE != 0, rest)?.map(Deadline);
        head.chain.paged = take_if(bits & HAS_PAGED_BYTES != 0, rest)?.unwrap_or(0).min(MAX_FOOTPRINT);
        head.chain.oldest_page = take_if(bits & HAS_OLDEST_PAGE != 0, rest)?;
        if let Some(first) = first.map(Deadline) {
            head.field_deadlines = Some(FieldDeadlines { first, last, count: count?.try_into().ok()? });
        }
        Some(head)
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
    let kind = if head.needs_extension() { EXTENDED } else { EXTENDED.min(head.kind as u16) };
    let database = (head.database.number() % Database::USUAL) as u16;
    let bits = (head.action as u16 % USUAL_ACTIONS) | kind << KIND_SHIFT | database << DATABASE_SHIFT;
    let bits = present.iter().fold(bits, |bits, &(bit, is_set)| if is_set { bits | bit } else { bits });
    let start = out.len();
    out.extend_from_slice(&[0; MAX_FIELDS]);
    let (fields, mut len) = (&mut out[start..start + MAX_FIELDS], CHECKSUM + 2);
    fields[CHECKSUM..len].copy_from_slice(&bits.to_le_bytes());
    if kind == EXTENDED {
        len += head.write_extension(&mut fields[len..]);
    }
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
    let database = Database::new(usize::from(bits >> DATABASE_SHIFT) % Database::USUAL)?;
    let head = Head { database, ..Head::of(ACTIONS[usize::from(bits % USUAL_ACTIONS)]) };
    let head = match bits >> KIND_SHIFT & EXTENDED {
        EXTENDED => head.extended_by(&mut rest)?,
        kind => Head { kind: Kind::from_number(kind as u8)?, ..head },
    };
    let length = |len: u64| usize::try_from(len).ok().filter(|_| len < MAX_LEN);
    let (key_len, body_len) = (length(varint::take(&mut rest)?)?, length(varint::take(&mut rest)?)?);
    let distance = take_if(bits & HAS_SUPERSEDED != 0, &mut rest)?;
    let deadline = take_if(bits & HAS_DEADLINE != 0, &mut rest)?;
    let flags = take_if(bits & HAS_FLAGS != 0, &mut rest)?.unwrap_or(0);
    let token = take_if(bits & HAS_TOKEN != 0, &mut rest)?;
    let (deadline, token) = (deadline.map(Deadline), token.and_then(CasToken::new));
    let attributes = Attributes { deadline, token, ..Attributes::default() }.with_packed_flags(flags);
    let mut chain = head.chain;
    if head.action == Action::Amend {
        let [distance, bytes, footprint, expansion] = [(); 4].map(|()| varint::take(&mut rest));
        chain = Chain {
            base: position.checked_sub(distance?)?,
            bytes: bytes?,
            footprint: footprint.filter(|&footprint| footprint < MAX_FOOTPRINT)?,
            expansion: expansion?,
            ..chain
        };
    }
    let supersedes = distance.and_then(|distance| position.checked_sub(distance)).filter(|&earlier| earlier < position);
    let head = Head { attributes, supersedes, chain, ..head };
    let head_len = bytes.len() - rest.len() + key_len;
    let (opens_record, closes_record) = (bits & OPENS != 0, bits & CLOSES != 0);
    Some((head, Extent { position, head_len, body_len, opens_record, closes_record }, key_len))
}

/// Takes an optional varint. The outer `None` means that it should be present but is cut off or invalid.
#[inline(always)]
fn take_if(is_present: bool, rest: &mut &[u8]) -> Option<Option<u64>> {
    if is_present { varint::take(rest).map(Some) } else { Some(None) }
}

/// The body of a flush or a swap.
pub fn encode_databases(databases: &[Database]) -> Vec<u8> {
    databases.iter().flat_map(|database| varint::encode(database.number() as u64)).collect()
}

pub fn decode_databases(mut body: &[u8]) -> Vec<Database> {
    std::iter::from_fn(|| varint::take(&mut body)).filter_map(Database::new).collect()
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

    fn encoded(head: &Head) -> Vec<u8> {
        let mut extent = Extent { position: 99, head_len: 0, body_len: 0, opens_record: true, closes_record: true };
        let mut bytes = Vec::new();
        encode(head, &mut extent, 0, &mut bytes);
        bytes
    }

    #[test]
    fn only_a_database_above_15_makes_a_head_longer() {
        for (number, len) in [(0, 8), (15, 8), (16, 11), (65_535, 13)] {
            let database = Database::new(number).unwrap();
            let bytes = encoded(&Head { database, kind: Kind::Stream, ..Head::of(Action::Begin) });
            let (head, extent, _) = decode(&bytes, 99).unwrap();
            assert_eq!((head.action, head.kind, head.database), (Action::Begin, Kind::Stream, database));
            assert_eq!((bytes.len(), extent.head_len), (len, len));
        }
    }

    #[test]
    fn an_amendment_cannot_claim_more_memory_than_exists() {
        let decodes = |footprint| {
            let head = Head { chain: Chain { footprint, ..Chain::default() }, ..Head::of(Action::Amend) };
            decode(&encoded(&head), 99).is_some()
        };
        assert!(decodes(1 << 40) && !decodes(u64::MAX));
    }
}
