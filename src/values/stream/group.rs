//! A consumer group: its position in the stream, its consumers, and its pending entries list (PEL).

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::Arc;

use super::{Id, IdRange};
use crate::values::Malformed;
use crate::values::collection::btree_entry_size;

/// How far a group has read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct GroupPosition {
    pub last_delivered: Id,
    /// How many entries were ever added up to `last_delivered`, where that is known.
    pub entries_read: Option<u64>,
}

/// When an entry was last delivered, in Unix milliseconds, and how many times it has been delivered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Delivery {
    pub at: u64,
    pub count: u64,
}

impl Delivery {
    /// The milliseconds since the last delivery.
    pub fn idle(self, now: u64) -> u64 {
        now.saturating_sub(self.at)
    }
}

/// An entry that was delivered and not acknowledged.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PendingEntry {
    pub consumer: Arc<[u8]>,
    pub delivery: Delivery,
}

#[derive(Clone)]
pub struct Consumer {
    /// The same allocation as the key in `Group::consumers`. The consumer's pending entries share it too.
    pub name: Arc<[u8]>,
    /// When the consumer last read or claimed entries, in Unix milliseconds.
    pub seen_at: u64,
    pending: BTreeSet<Id>,
}

impl Consumer {
    pub fn pending_count(&self) -> usize {
        self.pending.len()
    }

    fn footprint(name: &[u8]) -> usize {
        btree_entry_size::<(Arc<[u8]>, Consumer)>() + 2 * size_of::<usize>() + name.len()
    }
}

#[derive(Clone, Default)]
pub struct Group {
    pub position: GroupPosition,
    pending: BTreeMap<Id, PendingEntry>,
    consumers: BTreeMap<Arc<[u8]>, Consumer>,
    consumers_footprint: usize,
}

impl Group {
    pub const PENDING_FOOTPRINT: usize = btree_entry_size::<(Id, PendingEntry)>() + btree_entry_size::<Id>();

    pub fn consumer(&self, name: &[u8]) -> Option<&Consumer> {
        self.consumers.get(name)
    }

    /// Iterates over the consumers in order of name.
    pub fn consumers(&self) -> impl ExactSizeIterator<Item = &Consumer> + Clone {
        self.consumers.values()
    }

    /// Iterates over the consumers whose names are not below `first`.
    pub fn consumers_from(&self, first: &[u8]) -> impl Iterator<Item = &Consumer> + use<'_> {
        self.consumers.range::<[u8], _>((Bound::Included(first), Bound::Unbounded)).map(|(_, consumer)| consumer)
    }

    pub fn pending_count(&self) -> usize {
        self.pending.len()
    }

    pub fn pending(&self, id: Id) -> Option<&PendingEntry> {
        self.pending.get(&id)
    }

    pub fn pending_in(&self, ids: IdRange) -> impl DoubleEndedIterator<Item = (Id, &PendingEntry)> {
        // `BTreeMap::range` panics if the start is above the end.
        let found = (!ids.is_empty()).then(|| self.pending.range(ids));
        found.into_iter().flatten().map(|(&id, pending)| (id, pending))
    }

    /// Iterates over the pending entries of one consumer. An unknown consumer has none.
    pub fn pending_of(&self, consumer: &[u8], ids: IdRange) -> impl Iterator<Item = (Id, &PendingEntry)> + use<'_> {
        let found = self.consumer(consumer).filter(|_| !ids.is_empty()).map(|consumer| consumer.pending.range(ids));
        found.into_iter().flatten().filter_map(|&id| Some((id, self.pending(id)?)))
    }

    pub(super) fn footprint(&self) -> usize {
        self.consumers_footprint + self.pending.len() * Self::PENDING_FOOTPRINT
    }

    // Each edit below returns whether it changed anything.

    pub(super) fn set_consumer(&mut self, name: &[u8], seen_at: u64) -> bool {
        if let Some(consumer) = self.consumers.get_mut(name) {
            return std::mem::replace(&mut consumer.seen_at, seen_at) != seen_at;
        }
        self.consumers_footprint += Consumer::footprint(name);
        let name = Arc::<[u8]>::from(name);
        self.consumers.insert(name.clone(), Consumer { name, seen_at, pending: BTreeSet::new() });
        true
    }

    pub(super) fn delete_consumer(&mut self, name: &[u8]) -> bool {
        let Some(consumer) = self.consumers.remove(name) else { return false };
        self.consumers_footprint -= Consumer::footprint(name);
        for id in &consumer.pending {
            self.pending.remove(id);
        }
        true
    }

    pub(super) fn set_pending(&mut self, id: Id, consumer: &[u8], delivery: Delivery) -> Result<bool, Malformed> {
        let owner = self.consumers.get_mut(consumer).ok_or(Malformed)?;
        let changes_owner = owner.pending.insert(id);
        let Some(before) = self.pending.insert(id, PendingEntry { consumer: owner.name.clone(), delivery }) else {
            return Ok(true);
        };
        if changes_owner {
            self.remove_from_consumer(id, &before);
        }
        Ok(changes_owner || before.delivery != delivery)
    }

    pub(super) fn acknowledge(&mut self, id: Id) -> bool {
        self.pending.remove(&id).inspect(|pending| self.remove_from_consumer(id, pending)).is_some()
    }

    fn remove_from_consumer(&mut self, id: Id, pending: &PendingEntry) {
        if let Some(owner) = self.consumers.get_mut(&pending.consumer) {
            owner.pending.remove(&id);
        }
    }
}
