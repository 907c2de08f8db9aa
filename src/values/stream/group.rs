//! A consumer group: its position in the stream, its consumers, and how its pending entries list (PEL) changes.
//!
//! The pending entries themselves are in the stream's [`PendingTrees`], under the group's number. An edit of them
//! returns whether it changed anything, or `None` after a fault.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Id;
use super::pending_block::{CAPACITY, List, Record, RecordKey};
use super::pending_tree::PendingTrees;
use crate::values::collection::btree_entry_size;
use crate::values::pages;

/// How far a group has read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct GroupPosition {
    pub last_delivered: Id,
    /// How many entries were ever added up to `last_delivered`, where that is known.
    pub entries_read: Option<u64>,
}

/// When a consumer last tried to read or claim entries, and when it was last given any to acknowledge.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Activity {
    /// In Unix milliseconds, as is `active_at`.
    pub seen_at: u64,
    pub active_at: Option<u64>,
}

impl Activity {
    /// For a consumer that was given entries when it was last seen, or whose record has only one time.
    pub fn at(time: u64) -> Activity {
        Activity { seen_at: time, active_at: Some(time) }
    }
}

#[derive(Clone)]
pub struct Consumer {
    /// The same allocation as the key in `GroupState::lists`.
    pub name: Arc<[u8]>,
    pub activity: Activity,
    pub(super) pending_count: usize,
}

impl Consumer {
    pub fn pending_count(&self) -> usize {
        self.pending_count
    }

    fn footprint(name: &[u8]) -> usize {
        let in_maps = btree_entry_size::<(Arc<[u8]>, List)>() + btree_entry_size::<(List, Consumer)>();
        in_maps + 2 * size_of::<usize>() + name.len()
    }
}

/// The part of a group that is always in memory.
#[derive(Clone, Default)]
pub(super) struct GroupState {
    pub number: u64,
    pub position: GroupPosition,
    /// Each consumer's list, by the consumer's name.
    pub lists: BTreeMap<Arc<[u8]>, List>,
    pub consumers: BTreeMap<List, Consumer>,
    pub consumers_footprint: usize,
    pub pending_count: usize,
    pub released_count: usize,
    /// Only `XREADGROUP CLAIM` needs [`List::BY_TIME`], so its first use builds it.
    pub has_index_by_time: bool,
}

impl GroupState {
    #[inline]
    pub fn key(&self, list: List, order: u64, id: Id) -> RecordKey {
        RecordKey { group: self.number, list, order, id }
    }

    /// The record of an entry in [`List::ALL`].
    #[inline]
    pub fn record(&self, id: Id, owner: List, time: u64, count: u64) -> Record {
        Record { group: self.number, list: List::ALL, owner, time, id, count }
    }

    pub fn consumer_mut(&mut self, name: &[u8]) -> Option<&mut Consumer> {
        self.consumers.get_mut(self.lists.get(name)?)
    }

    /// Returns whether anything changed.
    pub fn set_consumer(&mut self, name: &[u8], activity: Activity) -> bool {
        if let Some(consumer) = self.consumer_mut(name) {
            return std::mem::replace(&mut consumer.activity, activity) != activity;
        }
        self.add_consumer(self.unused_list(), Consumer { name: name.into(), activity, pending_count: 0 })
    }

    /// Returns false if the list or the name was in use, which leaves the group unsound.
    pub fn add_consumer(&mut self, list: List, consumer: Consumer) -> bool {
        self.consumers_footprint += Consumer::footprint(&consumer.name);
        self.lists.insert(consumer.name.clone(), list).is_none() && self.consumers.insert(list, consumer).is_none()
    }

    /// The list after the highest in use. Once the numbers have run out, it is the lowest free one.
    fn unused_list(&self) -> List {
        let next = self.consumers.last_key_value().and_then(|(last, _)| last.0.checked_add(1));
        let mut lists = (next.unwrap_or(List::FIRST_CONSUMER.0)..=u32::MAX).map(List);
        lists.find(|list| !self.consumers.contains_key(list)).expect("so many consumers do not fit in memory")
    }

    pub fn delete_consumer(&mut self, trees: Option<&mut PendingTrees>, name: &[u8]) -> Option<bool> {
        let Some(&list) = self.lists.get(name) else { return Some(false) };
        if let Some(trees) = trees {
            for _ in 0..self.consumers.get(&list)?.pending_count {
                let id = trees.indexes.records_from(&self.key(list, 0, Id::MIN)).next()?.id;
                self.set_pending(trees, id, None).filter(|&has_changed| has_changed)?;
            }
        }
        pages::note_change();
        self.lists.remove(name);
        self.consumers.remove(&list);
        self.consumers_footprint -= Consumer::footprint(name);
        Some(true)
    }

    /// Makes `new` the record of `id` in all lists that it belongs in. `None` acknowledges the entry.
    pub fn set_pending(&mut self, trees: &mut PendingTrees, id: Id, new: Option<&Record>) -> Option<bool> {
        trees.relieve();
        let (place, old) = trees.by_id.place(&self.key(List::ALL, 0, id))?;
        let old = old.copied();
        if old.as_ref() == new {
            return Some(false);
        } else if trees.is_partial() {
            self.read_indexes(trees, [old.as_ref(), new])?;
        }
        trees.by_id.set(place, new);
        if let Some(old) = &old {
            self.count(old.owner, -1);
            for record in self.in_indexes(old) {
                // A record that keeps its key is overwritten below, which moves none of its neighbours.
                if new.is_none_or(|new| self.in_indexes(new).all(|kept| kept.key() != record.key())) {
                    trees.indexes.set(trees.indexes.place(&record.key())?.0, None);
                }
            }
        }
        if let Some(new) = new {
            self.count(new.owner, 1);
            for record in self.in_indexes(new) {
                trees.indexes.set(trees.indexes.place(&record.key())?.0, Some(&record));
            }
        }
        Some(true)
    }

    /// Brings into memory the blocks of the indexes where these records are or belong.
    #[inline(never)]
    pub fn read_indexes(&self, trees: &PendingTrees, records: [Option<&Record>; 2]) -> Option<()> {
        let copies = records.into_iter().flatten().flat_map(|record| self.in_indexes(record));
        // Going on after a fault finds the other missing pages, which are then fetched together.
        (copies.filter(|record| trees.indexes.place(&record.key()).is_none()).count() == 0).then_some(())
    }

    /// The copies that the indexes have of a record.
    #[inline]
    fn in_indexes(&self, &record: &Record) -> impl Iterator<Item = Record> + use<> {
        let lists = 1 + usize::from(self.has_index_by_time && record.owner != List::RELEASED);
        (0..lists).map(move |at| Record { list: if at == 0 { record.owner } else { List::BY_TIME }, ..record })
    }

    #[inline]
    fn count(&mut self, owner: List, change: isize) {
        let own = self.consumers.get_mut(&owner).map_or(&mut self.released_count, |it| &mut it.pending_count);
        *own = own.saturating_add_signed(change);
        self.pending_count = self.pending_count.saturating_add_signed(change);
    }

    /// Builds or drops [`List::BY_TIME`].
    pub fn set_index_by_time(&mut self, trees: Option<&mut PendingTrees>, is_wanted: bool) -> Option<bool> {
        if self.has_index_by_time == is_wanted {
            return Some(false);
        }
        if let Some(trees) = trees.filter(|_| self.pending_count > 0) {
            let (mut from, footprints) = (Some(Id::MIN), trees.footprints());
            while let Some(first) = from {
                from = self.index_some(trees, first, is_wanted)?;
            }
            // The command has yet to read and reply. If it found memory full, it would be rolled back, index and all.
            trees.shrink_to(footprints);
        }
        pages::note_change();
        self.has_index_by_time = is_wanted;
        Some(true)
    }

    /// Does that for some entries from `first` on, and returns the id at which to go on.
    fn index_some(&self, trees: &mut PendingTrees, first: Id, is_wanted: bool) -> Option<Option<Id>> {
        let (_, block, within) = trees.by_id.locate(trees.by_id.rank_of(&self.key(List::ALL, 0, first))?)?;
        let mut batch = Vec::with_capacity(CAPACITY);
        batch.extend(block.records().range(within..).filter(|record| record.group == self.number));
        for &record in batch.iter().filter(|record: &&Record| record.owner != List::RELEASED) {
            let record = Record { list: List::BY_TIME, ..record };
            trees.relieve();
            trees.indexes.set(trees.indexes.place(&record.key())?.0, is_wanted.then_some(&record));
        }
        trees.relieve();
        Some(batch.last().filter(|last| last.id >= first).and_then(|last| last.id.next()))
    }
}
