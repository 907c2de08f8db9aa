//! Reading a consumer group. Its counts are always in memory, but a look at its pending entries may fault.

use std::ops::Bound;

use super::group::GroupState;
use super::pending_block::{List, Record};
use super::pending_tree::PendingTrees;
use super::{Consumer, Delivery, GroupPosition, Id, IdRange, PendingEntry};

#[derive(Clone, Copy)]
pub struct Group<'a> {
    state: &'a GroupState,
    /// `None` while the group has no pending entries, so that it then needs no page.
    trees: Option<&'a PendingTrees>,
}

impl<'a> Group<'a> {
    /// What a pending entry takes in one list, in blocks that are two thirds full.
    pub const INDEX_FOOTPRINT: usize = size_of::<Record>() * 3 / 2;
    /// An entry is in the group's list, in its consumer's, and perhaps in the index by time.
    pub const MAX_PENDING_FOOTPRINT: usize = 3 * Self::INDEX_FOOTPRINT;
    /// A command reads ahead for no more entries than this, so that all their blocks fit in memory together.
    pub const MAX_READ_AHEAD: usize = 32;

    #[inline]
    pub(super) fn new(state: &'a GroupState, trees: Option<&'a PendingTrees>) -> Group<'a> {
        Group { state, trees: trees.filter(|_| state.pending_count > 0) }
    }

    pub fn position(self) -> GroupPosition {
        self.state.position
    }

    pub fn consumer(self, name: &[u8]) -> Option<&'a Consumer> {
        self.state.consumers.get(self.state.lists.get(name)?)
    }

    /// Iterates over the consumers in order of name.
    pub fn consumers(self) -> impl ExactSizeIterator<Item = &'a Consumer> + Clone {
        self.state.lists.values().map(|list| &self.state.consumers[list])
    }

    /// Iterates over the consumers whose names are not below `first`.
    pub fn consumers_from(self, first: &[u8]) -> impl Iterator<Item = &'a Consumer> + use<'a> {
        let lists = self.state.lists.range::<[u8], _>((Bound::Included(first), Bound::Unbounded));
        lists.map(|(_, list)| &self.state.consumers[list])
    }

    pub fn pending_count(self) -> usize {
        self.state.pending_count
    }

    pub fn released_count(self) -> usize {
        self.state.released_count
    }

    pub fn has_index_by_time(self) -> bool {
        self.state.has_index_by_time
    }

    pub fn pending(self, id: Id) -> Option<PendingEntry<'a>> {
        self.record(id).map(|record| self.entry(record))
    }

    pub fn last_pending_id(self) -> Option<Id> {
        self.last_in(List::ALL).map(|record| record.id)
    }

    pub fn pending_in(self, ids: IdRange) -> impl Iterator<Item = (Id, PendingEntry<'a>)> {
        self.entries(self.list_of(None), ids)
    }

    /// Iterates over the pending entries of one consumer. An unknown consumer has none.
    pub fn pending_of(self, consumer: &[u8], ids: IdRange) -> impl Iterator<Item = (Id, PendingEntry<'a>)> + use<'a> {
        self.entries(self.list_of(Some(consumer)), ids)
    }

    /// Visits the entries of the group or of a consumer while `visit` returns true, and leaves cold ones on disk.
    pub fn scan_pending(self, consumer: Option<&[u8]>, ids: IdRange, visit: &mut dyn FnMut(Id, PendingEntry) -> bool) {
        let Some((trees, list)) = self.trees.zip(self.list_of(consumer)) else { return };
        let last = self.state.key(list, 0, *ids.end());
        trees.holding(list).scan_from(&self.state.key(list, 0, *ids.start()), &mut |record| {
            record.key() <= last && visit(record.id, self.entry(record))
        });
    }

    /// Iterates over the released entries from `rank` on, with their ranks.
    pub fn released_from(self, rank: u64) -> impl Iterator<Item = (u64, Id)> {
        self.records(self.released_list(), rank, Id::MIN).map(|record| (record.time, record.id))
    }

    /// The rank that puts an entry after all that have been released.
    pub fn next_rank(self) -> u64 {
        self.released_list().and_then(|list| self.last_in(list)).map_or(0, |last| last.time.saturating_add(1))
    }

    /// Iterates over the released entries, and then the others from the longest idle on. It needs the index by time.
    pub fn in_claim_order(self) -> impl Iterator<Item = (Id, Delivery)> {
        let lists = [self.released_list(), Some(List::BY_TIME)].into_iter();
        let records = lists.flat_map(move |list| self.records(list, 0, Id::MIN));
        records.map(move |record| (record.id, self.entry(record).delivery()))
    }

    /// Reads the blocks that a change to these entries needs, if they may be cold. `delivered` says to which consumer
    /// the change gives them, and when. A command that does this before its first change need not wait for the disk.
    #[inline]
    pub fn read_ahead(self, mut ids: impl Iterator<Item = Id>, delivered: Option<(&[u8], u64)>) {
        if let Some(trees) = self.trees.filter(|trees| trees.is_partial()) {
            self.read_blocks(trees, &mut ids, delivered);
        }
    }

    #[inline(never)]
    fn read_blocks(self, trees: &PendingTrees, ids: &mut dyn Iterator<Item = Id>, delivered: Option<(&[u8], u64)>) {
        // A new consumer's list comes after all others.
        let list_of = |consumer| self.state.lists.get(consumer).copied().unwrap_or(List(u32::MAX));
        for id in ids.take(Self::MAX_READ_AHEAD) {
            let new = delivered.map(|(consumer, time)| self.state.record(id, list_of(consumer), time, 0));
            self.state.read_indexes(trees, [self.record(id), new.as_ref()]);
        }
    }

    fn record(self, id: Id) -> Option<&'a Record> {
        self.trees?.by_id.place(&self.state.key(List::ALL, 0, id))?.1
    }

    fn entry(self, &Record { owner, time, count, .. }: &Record) -> PendingEntry<'a> {
        match self.state.consumers.get(&owner) {
            Some(owner) => PendingEntry::Owned { consumer: &owner.name, delivery: Delivery { at: time, count } },
            None => PendingEntry::Released { rank: time, count },
        }
    }

    /// The list of a consumer, unless that is empty, or else of the whole group.
    fn list_of(self, consumer: Option<&[u8]>) -> Option<List> {
        let Some(name) = consumer else { return Some(List::ALL) };
        self.state.lists.get(name).copied().filter(|list| self.state.consumers[list].pending_count > 0)
    }

    fn released_list(self) -> Option<List> {
        (self.released_count() > 0).then_some(List::RELEASED)
    }

    fn holds(self, list: List, record: &Record) -> bool {
        (record.group, record.list) == (self.state.number, list)
    }

    fn last_in(self, list: List) -> Option<&'a Record> {
        let last = self.trees?.holding(list).last_up_to(&self.state.key(list, u64::MAX, Id::MAX));
        last.filter(|record| self.holds(list, record))
    }

    /// The records of a list, from an `order` and an `id` on.
    fn records(self, list: Option<List>, order: u64, id: Id) -> impl Iterator<Item = &'a Record> {
        let records = self.trees.zip(list).map(|(trees, list)| {
            let later = trees.holding(list).records_from(&self.state.key(list, order, id));
            later.take_while(move |record| self.holds(list, record))
        });
        records.into_iter().flatten()
    }

    /// For a list that is ordered by id.
    fn entries(self, list: Option<List>, ids: IdRange) -> impl Iterator<Item = (Id, PendingEntry<'a>)> {
        let (first, last) = ids.into_inner();
        let records = self.records(list, 0, first).take_while(move |record| record.id <= last);
        records.map(move |record| (record.id, self.entry(record)))
    }
}
