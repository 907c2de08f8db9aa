//! The bytes of one item.
//!
//! ```text
//! header (8) | [key length (4) | value length (4)] | key | value
//!     | [deadline (8)] [flags (5)] [token (8)] [access detail (2)] [log ref (8)]
//! ```
//!
//! A part in brackets costs nothing when it is absent. The last five follow the value, so that adding one to a large
//! item does not move the value. A *wide* item has the two lengths: it has a long key or value, or a database above 15.

use std::num::NonZeroU64;
use std::ops::Range;

use super::access::{AccessInfo, AccessTracking, STAMP_BITS};
use super::databases::Database;
use super::log_ref::LogRef;
use crate::time::{Deadline, Time};
use crate::values::Kind;

pub(super) const HEADER: usize = 8;
const LENGTHS: usize = 8;

/// A run of bits in the header.
#[derive(Clone, Copy)]
struct Field {
    shift: u32,
    width: u32,
}

impl Field {
    const fn then(self, width: u32) -> Field {
        Field { shift: self.shift + self.width, width }
    }

    const fn max(self) -> u64 {
        (1 << self.width) - 1
    }

    #[inline(always)]
    fn of(self, header: u64) -> u64 {
        header >> self.shift & self.max()
    }

    #[inline(always)]
    fn is_set(self, header: u64) -> bool {
        self.of(header) != 0
    }

    #[inline(always)]
    fn encode(self, value: impl Into<u64>) -> u64 {
        value.into() << self.shift
    }

    fn mask(self) -> u64 {
        self.encode(self.max())
    }
}

/// If this field is at its maximum, the lengths of the key and the value follow the header instead.
const KEY_LEN: Field = Field { shift: 0, width: 8 };
const VALUE_LEN: Field = KEY_LEN.then(15);
const HITS: Field = VALUE_LEN.then(2);
const STAMP: Field = HITS.then(STAMP_BITS);
const DATABASE: Field = STAMP.then(Database::USUAL.ilog2());
/// A wide item has no use for `VALUE_LEN`, so the rest of its database's number goes there. Three bits remain free.
const DATABASE_HIGH: Field = KEY_LEN.then(u16::BITS - DATABASE.width);
/// If this field is at its maximum, the bytes are a gap between items, and `GAP_SIZE` has its size.
const KIND: Field = DATABASE.then(3);
const HAS_DEADLINE: Field = KIND.then(1);
const HAS_FLAGS: Field = HAS_DEADLINE.then(1);
const HAS_TOKEN: Field = HAS_FLAGS.then(1);
const HAS_DETAIL: Field = HAS_TOKEN.then(1);
const HAS_LOG_REF: Field = HAS_DETAIL.then(1);
const COUNTS_USES: Field = HAS_LOG_REF.then(1);
const FETCHED: Field = COUNTS_USES.then(1);
/// Set once a client has seen the CAS token that the item's address implies.
const OBSERVED: Field = FETCHED.then(1);
/// Set if the item ends in padding that is too short to be a gap. The padding's first byte holds its length.
const PADDED: Field = OBSERVED.then(1);
const GAP_SIZE: Field = Field { shift: 0, width: 32 };
const _: () = assert!(PADDED.shift < u64::BITS);

/// The optional parts, in order, with their sizes.
const PARTS: [(Field, usize); 5] =
    [(HAS_DEADLINE, 8), (HAS_FLAGS, 5), (HAS_TOKEN, 8), (HAS_DETAIL, 2), (HAS_LOG_REF, 8)];

/// The total size of each combination of optional parts, indexed by their bits in the header.
static PART_SIZES: [u8; 1 << PARTS.len()] = {
    let mut sizes = [0; 1 << PARTS.len()];
    let mut set = 1;
    while set < sizes.len() {
        let first = set.trailing_zeros();
        assert!(PARTS[first as usize].0.shift == HAS_DEADLINE.shift + first);
        sizes[set] = sizes[set & (set - 1)] + PARTS[first as usize].1 as u8;
        set += 1;
    }
    sizes
};

/// The size of the parts in `header` that come before `part`.
#[inline(always)]
fn parts_before(part: Field, header: u64) -> usize {
    let width = (part.shift - HAS_DEADLINE.shift).min(PARTS.len() as u32);
    if width == 0 { 0 } else { PART_SIZES[Field { width, ..HAS_DEADLINE }.of(header) as usize].into() }
}

/// memcached's CAS value, which identifies one version of one key.
pub type CasToken = NonZeroU64;

/// The metadata that is stored with a value.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Attributes {
    pub deadline: Option<Deadline>,
    /// memcached's client flags.
    pub flags: u32,
    /// memcached's mark on a value that was invalidated but may still be served.
    pub stale: bool,
    /// memcached's mark that a client was told to recompute the value.
    pub claimed: bool,
    /// The CAS token to store. With `None`, a write gives the item a new token.
    pub token: Option<CasToken>,
}

impl Attributes {
    pub fn with_deadline(deadline: Option<Deadline>) -> Attributes {
        Attributes { deadline, ..Attributes::default() }
    }

    /// memcached's flags and its two marks in one number, which is part of the disk format and of dumps.
    #[inline(always)]
    pub fn packed_flags(self) -> u64 {
        u64::from(self.flags) << 2 | u64::from(self.claimed) << 1 | u64::from(self.stale)
    }

    #[inline(always)]
    pub fn with_packed_flags(self, packed: u64) -> Attributes {
        Attributes { flags: (packed >> 2) as u32, claimed: packed & 2 != 0, stale: packed & 1 != 0, ..self }
    }

    #[inline(always)]
    pub fn has_expired(&self, now: Time) -> bool {
        self.deadline.is_some_and(|deadline| deadline.has_passed(now))
    }
}

#[derive(Clone, Copy)]
pub struct Item<'a> {
    header: u64,
    /// The bytes from the item's header to the end of its segment.
    bytes: &'a [u8],
    key_start: usize,
    value_start: usize,
    value_end: usize,
}

#[inline(always)]
fn read<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    *bytes[at..].first_chunk().expect("an item lies within its segment")
}

impl<'a> Item<'a> {
    #[inline(always)]
    pub(super) fn at(bytes: &'a [u8]) -> Item<'a> {
        let header = u64::from_le_bytes(read(bytes, 0));
        let (key_start, key_len, value_len) = if KEY_LEN.of(header) == KEY_LEN.max() {
            let length = |at| u32::from_le_bytes(read(bytes, at)) as usize;
            (HEADER + LENGTHS, length(HEADER), length(HEADER + 4))
        } else {
            (HEADER, KEY_LEN.of(header) as usize, VALUE_LEN.of(header) as usize)
        };
        Item { header, bytes, key_start, value_start: key_start + key_len, value_end: key_start + key_len + value_len }
    }

    #[inline(always)]
    pub fn key(&self) -> &'a [u8] {
        &self.bytes[self.key_start..self.value_start]
    }

    /// The bytes of a string or a packed collection. A large collection has none.
    #[inline(always)]
    pub fn value(&self) -> &'a [u8] {
        &self.bytes[self.value_range()]
    }

    #[inline(always)]
    pub(super) fn value_range(&self) -> Range<usize> {
        self.value_start..self.value_end
    }

    #[inline(always)]
    pub fn kind(&self) -> Kind {
        Kind::from_number(KIND.of(self.header) as u8).expect("the index never points at a gap")
    }

    /// Whether this is a string without a deadline, which takes a single test.
    #[inline(always)]
    pub(super) fn is_lasting_string(&self) -> bool {
        const { assert!(Kind::String as u8 == 0) };
        self.header & (KIND.mask() | HAS_DEADLINE.mask()) == 0
    }

    /// This is quicker than comparing `kind`.
    #[inline(always)]
    pub fn is_hash(&self) -> bool {
        KIND.of(self.header) == Kind::Hash as u64
    }

    #[inline(always)]
    pub fn database(&self) -> Database {
        let high = if self.key_start == HEADER { 0 } else { DATABASE_HIGH.of(self.header) };
        Database::from_le_bytes(((high << DATABASE.width | DATABASE.of(self.header)) as u16).to_le_bytes())
    }

    #[inline(always)]
    fn part<const N: usize>(&self, part: Field) -> Option<[u8; N]> {
        part.is_set(self.header).then(|| read(self.bytes, self.value_end + parts_before(part, self.header)))
    }

    #[inline(always)]
    pub fn deadline(&self) -> Option<Deadline> {
        self.part(HAS_DEADLINE).map(|bytes| Deadline(u64::from_le_bytes(bytes)))
    }

    #[inline(always)]
    pub fn has_expired(&self, now: Time) -> bool {
        self.deadline().is_some_and(|deadline| deadline.has_passed(now))
    }

    /// The attributes without the CAS token, so that writing them back gives the item a new token.
    #[inline(always)]
    pub fn attributes(&self) -> Attributes {
        let [flags @ .., marks] = self.part::<5>(HAS_FLAGS).unwrap_or_default();
        let flags = u32::from_le_bytes(flags);
        Attributes { deadline: self.deadline(), flags, stale: marks & 1 != 0, claimed: marks & 2 != 0, token: None }
    }

    #[inline(always)]
    pub(super) fn stored_token(&self) -> Option<CasToken> {
        CasToken::new(u64::from_le_bytes(self.part(HAS_TOKEN)?))
    }

    #[inline(always)]
    pub fn log_ref(&self) -> LogRef {
        LogRef(self.part(HAS_LOG_REF).map_or(0, u64::from_le_bytes))
    }

    pub(super) fn is_observed(&self) -> bool {
        OBSERVED.is_set(self.header)
    }

    #[inline(always)]
    pub fn access(&self) -> AccessInfo {
        let detail = self.part(HAS_DETAIL).map(u16::from_le_bytes);
        let tracking = match detail {
            None => AccessTracking::Coarse,
            Some(_) if COUNTS_USES.is_set(self.header) => AccessTracking::Frequency,
            Some(_) => AccessTracking::Recency,
        };
        let (hits, stamp) = (HITS.of(self.header) as u8, STAMP.of(self.header) as u32);
        AccessInfo { hits, stamp, fetched: FETCHED.is_set(self.header), tracking, detail: detail.unwrap_or(0) }
    }

    /// The bytes that the item occupies in its segment, padding included.
    #[inline(always)]
    pub fn size(&self) -> usize {
        let end = self.value_end + parts_before(PADDED, self.header);
        end + if PADDED.is_set(self.header) { usize::from(self.bytes[end]) } else { 0 }
    }

    pub(super) fn layout(&self) -> ItemLayout {
        ItemLayout {
            database: self.database(),
            kind: self.kind(),
            key_len: self.value_start - self.key_start,
            value_len: self.value_range().len(),
            attributes: Attributes { token: self.stored_token(), ..self.attributes() },
            access: self.access(),
            log_ref: HAS_LOG_REF.is_set(self.header).then(|| self.log_ref()),
        }
    }
}

/// If `bytes` start with a gap, returns its size.
#[inline]
pub(super) fn gap_at(bytes: &[u8]) -> Option<usize> {
    let header = u64::from_le_bytes(*bytes.first_chunk()?);
    (KIND.of(header) == KIND.max()).then_some(GAP_SIZE.of(header) as usize)
}

pub(super) fn write_gap(room: &mut [u8]) {
    let header = KIND.mask() | GAP_SIZE.encode(room.len() as u64);
    room[..HEADER].copy_from_slice(&header.to_le_bytes());
}

/// An item whose header and optional parts can be changed in place.
pub(super) struct ItemMut<'a> {
    /// The parsed header and offsets. Its `bytes` are empty.
    parsed: Item<'static>,
    bytes: &'a mut [u8],
}

impl<'a> ItemMut<'a> {
    #[inline(always)]
    pub fn at(bytes: &'a mut [u8]) -> ItemMut<'a> {
        ItemMut { parsed: Item { bytes: &[], ..Item::at(bytes) }, bytes }
    }

    #[inline(always)]
    pub fn view(&self) -> Item<'_> {
        Item { bytes: self.bytes, ..self.parsed }
    }

    #[inline(always)]
    pub fn into_view(self) -> Item<'a> {
        Item { bytes: self.bytes, ..self.parsed }
    }

    #[inline(always)]
    fn set_header(&mut self, header: u64) {
        self.parsed.header = header;
        self.bytes[..HEADER].copy_from_slice(&header.to_le_bytes());
    }

    #[inline(always)]
    fn set_part<const N: usize>(&mut self, part: Field, bytes: [u8; N]) {
        debug_assert!(part.is_set(self.parsed.header));
        self.bytes[self.parsed.value_end + parts_before(part, self.parsed.header)..][..N].copy_from_slice(&bytes);
    }

    /// The item must have been written with a `LogRef`.
    #[inline(always)]
    pub fn set_log_ref(&mut self, log_ref: LogRef) {
        self.set_part(HAS_LOG_REF, log_ref.0.to_le_bytes());
    }

    pub fn mark_observed(&mut self) {
        self.set_header(self.parsed.header | OBSERVED.mask());
    }

    /// `change` must leave `tracking` as it is, since the item's size depends on it.
    #[inline(always)]
    pub fn update_access(&mut self, change: impl FnOnce(AccessInfo) -> AccessInfo) {
        let (old, access) = (self.parsed.header, change(self.view().access()));
        let header = old & !(HITS.mask() | STAMP.mask() | FETCHED.mask()) | access_bits(access);
        // Every worker reads a popular item. Skipping the write keeps its cache line shared among their cores.
        if header != old {
            self.set_header(header);
        }
        if HAS_DETAIL.is_set(old) {
            self.set_part(HAS_DETAIL, access.detail.to_le_bytes());
        }
    }
}

#[inline(always)]
fn access_bits(access: AccessInfo) -> u64 {
    HITS.encode(access.hits) | STAMP.encode(access.stamp) | FETCHED.encode(access.fetched)
}

/// Everything needed to write an item, except the bytes of its key and value.
#[derive(Clone, Copy)]
pub(super) struct ItemLayout {
    pub database: Database,
    pub kind: Kind,
    pub key_len: usize,
    pub value_len: usize,
    pub attributes: Attributes,
    pub access: AccessInfo,
    pub log_ref: Option<LogRef>,
}

impl ItemLayout {
    #[inline(always)]
    fn is_wide(&self) -> bool {
        // Each term is zero if its number fits. Every write asks this several times, and one test is cheaper than three.
        let (key_len, database) = (self.key_len + 1, self.database.number());
        key_len >> KEY_LEN.width | self.value_len >> VALUE_LEN.width | database >> DATABASE.width != 0
    }

    #[inline(always)]
    pub fn key_range(&self) -> Range<usize> {
        let start = if self.is_wide() { HEADER + LENGTHS } else { HEADER };
        start..start + self.key_len
    }

    #[inline(always)]
    pub fn value_range(&self) -> Range<usize> {
        self.key_range().end..self.key_range().end + self.value_len
    }

    #[inline(always)]
    fn part_bits(&self) -> u64 {
        let Attributes { deadline, flags, stale, claimed, token } = self.attributes;
        HAS_DEADLINE.encode(deadline.is_some())
            | HAS_FLAGS.encode(flags != 0 || stale || claimed)
            | HAS_TOKEN.encode(token.is_some())
            | HAS_DETAIL.encode(self.access.tracking != AccessTracking::Coarse)
            | HAS_LOG_REF.encode(self.log_ref.is_some())
    }

    #[inline(always)]
    pub fn size(&self) -> usize {
        self.value_range().end + parts_before(PADDED, self.part_bits())
    }

    /// Writes everything but the key and the value. Up to seven surplus bytes of `room` become padding.
    #[inline(always)]
    pub fn write_frame(&self, room: &mut [u8]) {
        let (parts, size) = (self.part_bits(), self.size());
        let lengths = if self.is_wide() {
            room[HEADER..][..4].copy_from_slice(&(self.key_len as u32).to_le_bytes());
            room[HEADER + 4..][..4].copy_from_slice(&(self.value_len as u32).to_le_bytes());
            KEY_LEN.mask() | DATABASE_HIGH.encode(self.database.number() as u64 >> DATABASE.width)
        } else {
            KEY_LEN.encode(self.key_len as u64) | VALUE_LEN.encode(self.value_len as u64)
        };
        let header = lengths
            | parts
            | access_bits(self.access)
            | COUNTS_USES.encode(self.access.tracking == AccessTracking::Frequency)
            | DATABASE.encode(self.database.number() as u64 & DATABASE.max())
            | KIND.encode(self.kind as u8)
            | PADDED.encode(room.len() > size);
        room[..HEADER].copy_from_slice(&header.to_le_bytes());
        if room.len() > size {
            room[size] = (room.len() - size) as u8;
        }
        if parts != 0 {
            self.write_parts(parts, &mut room[self.value_range().end..]);
        }
    }

    #[inline(always)]
    fn write_parts(&self, parts: u64, room: &mut [u8]) {
        let Attributes { deadline, flags, stale, claimed, token } = self.attributes;
        let mut put = |part: Field, bytes: &[u8]| {
            if part.is_set(parts) {
                room[parts_before(part, parts)..][..bytes.len()].copy_from_slice(bytes);
            }
        };
        let flags = u64::from(flags) | u64::from(stale) << 32 | u64::from(claimed) << 33;
        put(HAS_DEADLINE, &deadline.map_or(0, |deadline| deadline.0).to_le_bytes());
        put(HAS_FLAGS, &flags.to_le_bytes()[..5]);
        put(HAS_TOKEN, &token.map_or(0, CasToken::get).to_le_bytes());
        put(HAS_DETAIL, &self.access.detail.to_le_bytes());
        put(HAS_LOG_REF, &self.log_ref.unwrap_or_default().0.to_le_bytes());
    }
}
