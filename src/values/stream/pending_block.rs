//! A block of the records that describe pending entries, in order of their keys.
//!
//! On disk a record is seven numbers, each as its difference from the same number of the record before.

use std::collections::VecDeque;
use std::ops::Range;

use super::Id;
use crate::number::varint;
use crate::values::BLOCK;
use crate::values::pages::Output;
use crate::values::tree::{Block, Key};

/// The most records in a block.
pub const CAPACITY: usize = BLOCK / size_of::<Record>();
/// A block grows in these steps, which waste little of what the allocator hands out.
const CAPACITIES: [usize; 4] = [4, 16, 37, CAPACITY];
/// A block keeps room for so many records, so that a short list can fill and drain without allocating.
const KEPT_CAPACITY: usize = 16;
/// What `size` counts for the first record, which is written in full.
const FIRST_RECORD_SIZE: usize = 32;

/// One of a group's lists of pending entries. Each consumer has one, besides those that are named here.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct List(pub u32);

impl List {
    /// All entries, by id.
    pub const ALL: List = List(0);
    /// The entries that have no consumer, by rank.
    pub const RELEASED: List = List(1);
    /// The other entries by time of delivery, if the group has that index.
    pub const BY_TIME: List = List(2);
    /// A consumer's entries are ordered by id.
    pub const FIRST_CONSUMER: List = List(3);
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct RecordKey {
    pub group: u64,
    pub list: List,
    /// The time or the rank, in a list that is ordered by it. Otherwise 0.
    pub order: u64,
    pub id: Id,
}

/// A pending entry in one list. Each list has all that is known of the entry, so that reading it needs no other.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Record {
    pub group: u64,
    pub list: List,
    /// The list of the entry's consumer, or [`List::RELEASED`].
    pub owner: List,
    /// The time of the last delivery, or the rank of a released entry.
    pub time: u64,
    pub id: Id,
    pub count: u64,
}

impl Record {
    #[inline]
    pub fn key(&self) -> RecordKey {
        let order = if matches!(self.list, List::RELEASED | List::BY_TIME) { self.time } else { 0 };
        RecordKey { group: self.group, list: self.list, order, id: self.id }
    }

    #[inline]
    fn numbers(&self) -> [u64; 7] {
        [self.group, self.list.0.into(), self.owner.0.into(), self.time, self.id.ms, self.id.seq, self.count]
    }

    /// The sign of each difference is in its lowest bit, so that a small step back is a small number too.
    #[inline]
    fn differences(&self, previous: &Record) -> [u64; 7] {
        let (own, previous) = (self.numbers(), previous.numbers());
        std::array::from_fn(|at| {
            let difference = own[at].wrapping_sub(previous[at]).cast_signed();
            (difference << 1 ^ difference >> 63).cast_unsigned()
        })
    }

    fn size_after(&self, previous: &Record) -> usize {
        let differences = self.differences(previous);
        let are_small = differences.iter().fold(0, |bits, difference| bits | difference) < 0x80;
        if are_small { differences.len() } else { differences.into_iter().map(varint::size).sum() }
    }

    fn decode(input: &mut &[u8], previous: &Record) -> Option<Record> {
        let mut numbers = previous.numbers();
        for number in &mut numbers {
            let difference = varint::take(input)?;
            *number = number.wrapping_add(difference >> 1 ^ (difference & 1).wrapping_neg());
        }
        let [group, list, owner, time, ms, seq, count] = numbers;
        let (list, owner) = (List(list.try_into().ok()?), List(owner.try_into().ok()?));
        Some(Record { group, list, owner, time, id: Id { ms, seq }, count })
    }
}

impl Key for RecordKey {
    fn encode(self, out: &mut Vec<u8>) {
        [self.group, self.list.0.into(), self.order].into_iter().for_each(|number| number.encode(out));
        self.id.encode(out);
    }

    fn decode(input: &mut &[u8]) -> Option<RecordKey> {
        let (group, list) = (u64::decode(input)?, List(u64::decode(input)?.try_into().ok()?));
        Some(RecordKey { group, list, order: u64::decode(input)?, id: Id::decode(input)? })
    }
}

#[derive(Default)]
pub struct PendingBlock {
    records: VecDeque<Record>,
    /// The encoded length of all records but the first.
    later_size: usize,
}

impl PendingBlock {
    fn of(records: impl ExactSizeIterator<Item = Record>) -> PendingBlock {
        let mut block = PendingBlock { records: VecDeque::with_capacity(capacity_for(records.len())), later_size: 0 };
        block.extend(records);
        block
    }

    #[inline]
    pub fn records(&self) -> &VecDeque<Record> {
        &self.records
    }

    /// The index of the record with this key, or else the index at which it belongs.
    #[inline(always)]
    pub fn search(&self, key: &RecordKey) -> Result<usize, usize> {
        // Most entries are acknowledged in the order of their delivery.
        match (self.records.front(), self.records.back()) {
            (Some(first), _) if first.key() == *key => Ok(0),
            (_, Some(last)) if last.key() < *key => Err(self.records.len()),
            _ => self.records.binary_search_by(|record| record.key().cmp(key)),
        }
    }

    /// The block must not be full.
    pub fn insert(&mut self, index: usize, record: Record) {
        let len = self.records.len();
        if len == self.records.capacity() {
            self.records.reserve_exact(capacity_for(len + 1) - len);
        }
        if index == len {
            self.records.push_back(record);
        } else {
            self.records.insert(index, record);
        }
        self.later_size += self.size_added_by(index);
    }

    #[inline]
    pub fn remove(&mut self, index: usize) {
        self.later_size -= self.size_added_by(index);
        _ = if index == 0 { self.records.pop_front() } else { self.records.remove(index) };
        if self.records.len() == KEPT_CAPACITY / 2 {
            self.records.shrink_to(KEPT_CAPACITY);
        }
    }

    pub fn replace(&mut self, index: usize, record: Record) {
        self.later_size -= self.size_added_by(index);
        self.records[index] = record;
        self.later_size += self.size_added_by(index);
    }

    pub fn remove_range(&mut self, indexes: Range<usize>) {
        self.records.drain(indexes);
        *self = PendingBlock::of(self.records.iter().copied());
    }

    /// Moves the records from `index` on into a new block.
    pub fn split_off(&mut self, index: usize) -> PendingBlock {
        let later = PendingBlock::of(self.records.range(index..).copied());
        (index..self.records.len()).rev().for_each(|index| self.remove(index));
        later
    }

    /// Takes all records of the `next` block.
    pub fn append(&mut self, next: &mut PendingBlock) {
        self.extend(std::mem::take(next).records.into_iter());
    }

    fn extend(&mut self, records: impl Iterator<Item = Record>) {
        records.for_each(|record| self.insert(self.records.len(), record));
    }

    /// By how much `later_size` would be less without a record. Two steps never take fewer bytes than their sum does.
    #[inline(always)]
    fn size_added_by(&self, index: usize) -> usize {
        let record = &self.records[index];
        match (self.records.get(index.wrapping_sub(1)), self.records.get(index + 1)) {
            (None, None) => 0,
            (Some(previous), None) => record.size_after(previous),
            (None, Some(next)) => next.size_after(record),
            (Some(previous), Some(next)) => {
                record.size_after(previous) + next.size_after(record) - next.size_after(previous)
            }
        }
    }
}

fn capacity_for(len: usize) -> usize {
    if len == 0 { 0 } else { CAPACITIES.into_iter().find(|&capacity| capacity >= len).unwrap_or(len) }
}

/// A clone has the same capacity, so that the footprint totals which are cloned with it stay correct.
impl Clone for PendingBlock {
    fn clone(&self) -> Self {
        let mut records = VecDeque::with_capacity(self.records.capacity());
        records.extend(&self.records);
        PendingBlock { records, ..*self }
    }
}

impl Block for PendingBlock {
    type Key = RecordKey;

    #[inline]
    fn len(&self) -> usize {
        self.records.len()
    }

    #[inline]
    fn first_key(&self) -> RecordKey {
        self.records[0].key()
    }

    #[inline]
    fn size(&self) -> usize {
        if self.records.is_empty() { 0 } else { FIRST_RECORD_SIZE + self.later_size }
    }

    #[inline]
    fn footprint(&self) -> usize {
        self.records.capacity() * size_of::<Record>()
    }

    fn encode(&self, out: Output) {
        let (mut bytes, mut previous) = (Vec::with_capacity(self.size()), &Record::default());
        for record in &self.records {
            record.differences(previous).into_iter().for_each(|number| number.encode(&mut bytes));
            previous = record;
        }
        out(&bytes);
    }

    fn decode(mut bytes: &[u8]) -> Option<PendingBlock> {
        let (mut block, mut previous) = (PendingBlock::default(), Record::default());
        while !bytes.is_empty() {
            let record = Record::decode(&mut bytes, &previous)?;
            if block.len() == CAPACITY || block.len() > 0 && record.key() <= previous.key() {
                return None;
            }
            block.insert(block.len(), record);
            previous = record;
        }
        Some(block)
    }
}
