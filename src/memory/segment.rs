//! One segment, and the address of an item in it.

use super::log_ref::Chain;
use crate::time::Deadline;
use crate::values::Large;

pub(super) const OFFSET_BITS: u32 = 18;

/// A segment's number within its shard, and an offset in it: 40 bits in all.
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
    /// Newcomers, most of which are never read.
    #[default]
    Small,
    /// Items that were reused.
    Main,
}

/// An unused segment number holds the default, which is empty.
#[derive(Default)]
pub(super) struct Segment {
    pub bytes: Vec<u8>,
    /// A large collection. Its item has the key and the attributes, and no value.
    pub object: Option<Box<dyn Large>>,
    /// How the log holds the item, in a segment that has just one.
    pub chain: Option<Box<Chain>>,
    /// Where the items end, in a shared segment. Zero in any other.
    pub filled: u32,
    pub gaps: u32,
    pub queue: Queue,
    pub queued_at: u64,
    pub first_token: u64,
    /// When to look for expired items here, if any has a deadline.
    pub sweep_at: Option<Deadline>,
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

    /// The bytes are zeroed a little at a time, so that the rest of a new segment need not be resident yet.
    #[inline]
    pub fn fill_to(&mut self, end: usize) {
        if end > self.bytes.len() {
            self.bytes.resize(end.next_multiple_of(16 << 10).min(self.bytes.capacity()), 0);
        }
        self.filled = end as u32;
    }

    /// What an item that is alone here keeps if it leaves and comes back.
    pub fn without_content(&self) -> Segment {
        Segment { chain: self.chain.clone(), queue: self.queue, first_token: self.first_token, ..Segment::default() }
    }

    pub fn weight(&self) -> usize {
        self.bytes.capacity() + self.object.as_ref().map_or(0, |object| object.footprint())
    }
}
