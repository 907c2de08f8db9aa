//! One segment, and the address of an item in it.

use super::log_ref::Chain;
use crate::time::Deadline;
use crate::values::Large;

pub(super) const OFFSET_BITS: u32 = 18;
/// A collection that takes less memory leaves it whole.
const MIN_PAGEABLE: usize = 16 << 10;

/// The location of an item: the number of its segment within the shard and its offset there, in 40 bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address(u64);

impl Address {
    pub(super) fn new(segment: SegmentId, offset: usize) -> Address {
        Address((segment as u64) << OFFSET_BITS | offset as u64)
    }

    #[inline(always)]
    pub(super) fn from_parts(high: u8, low: u32) -> Address {
        Address(u64::from(high) << 32 | u64::from(low))
    }

    pub(super) fn into_parts(self) -> (u8, u32) {
        ((self.0 >> 32) as u8, self.0 as u32)
    }

    #[inline(always)]
    pub(super) fn segment(self) -> SegmentId {
        (self.0 >> OFFSET_BITS) as usize
    }

    #[inline(always)]
    pub(super) fn offset(self) -> usize {
        self.0 as usize & ((1 << OFFSET_BITS) - 1)
    }
}

pub(super) type SegmentId = usize;

/// The two queues of S3-FIFO.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Queue {
    /// New items, most of which are never read.
    #[default]
    Small,
    /// Items that were reused.
    Main,
}

/// A block of memory with many small items (a shared segment) or one large item. An unused id holds the default.
#[derive(Default)]
pub(super) struct Segment {
    pub bytes: Vec<u8>,
    /// A large collection. Its item in `bytes` has the key and the attributes, and no value.
    pub object: Option<Box<dyn Large>>,
    /// The collection's footprint when it was last measured. Reading a partial one can make it grow.
    pub object_weight: usize,
    /// The log entries of the item, in a segment that has just one.
    pub chain: Option<Box<Chain>>,
    /// The offset at which the items end in a shared segment, and zero in any other.
    pub filled: u32,
    /// The bytes that removed items have left unused.
    pub gaps: u32,
    pub queue: Queue,
    pub queued_at: u64,
    /// The CAS token of offset zero. Those of later offsets follow from it.
    pub first_token: u64,
    /// When to sweep the segment for expired items, if any item or field has a deadline.
    pub sweep_at: Option<Deadline>,
    /// Whether the segment has just one item, which is a hash whose fields have deadlines.
    pub has_field_deadlines: bool,
}

impl Segment {
    pub fn is_shared(&self) -> bool {
        self.filled > 0
    }

    pub fn gaps(&self) -> usize {
        self.gaps as usize
    }

    #[inline]
    pub fn room(&self) -> usize {
        self.bytes.capacity() - self.filled as usize
    }

    /// Extends the filled part. Zeroing goes in small steps, so that the rest of a new segment is not yet resident.
    #[inline]
    pub fn fill_to(&mut self, end: usize) {
        if end > self.bytes.len() {
            self.bytes.resize(end.next_multiple_of(16 << 10).min(self.bytes.capacity()), 0);
        }
        self.filled = end as u32;
    }

    /// Copies what a detached item needs in order to return to its store unchanged.
    pub fn without_content(&self) -> Segment {
        Segment { chain: self.chain.clone(), queue: self.queue, first_token: self.first_token, ..Segment::default() }
    }

    /// The bytes of memory that the segment takes, with its large collection.
    pub fn weight(&self) -> usize {
        self.bytes.capacity() + self.object_weight
    }

    #[inline]
    pub fn measure_object(&mut self) {
        self.object_weight = self.object.as_ref().map_or(0, |object| object.footprint());
    }

    /// The weight of a collection that is worth evicting block by block, and otherwise zero.
    #[inline]
    pub fn pageable_weight(&self) -> usize {
        if self.object_weight >= MIN_PAGEABLE { self.object_weight } else { 0 }
    }
}
