//! A consumer group: its position in the stream, its consumers, and its pending entries list (PEL).

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;
use std::sync::Arc;

use super::{Delivery, Id, IdRange, PendingEntry};
use crate::values::Malformed;
use crate::values::collection::btree_entry_size;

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
    /// The same allocation as the key in `Group::consumers`. The consumer's pending entries share it too.
    pub name: Arc<[u8]>,
    pub activity: Activity,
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
    /// The released entries by rank.
    released: BTreeSet<(u64, Id)>,
    /// The other pending entries by time of delivery. Only `XREADGROUP CLAIM` needs it, so its first use builds it.
    by_time: Option<BTreeSet<(u64, Id)>>,
}

impl Group {
    pub const PENDING_FOOTPRINT: usize = btree_entry_size::<(Id, PendingEntry)>() + btree_entry_size::<Id>();
    /// What a pending entry takes besides, if it is released or the group has an index by time.
    pub const INDEX_FOOTPRINT: usize = btree_entry_size::<(u64, Id)>();
    pub const MAX_PENDING_FOOTPRINT: usize = Self::PENDING_FOOTPRINT + Self::INDEX_FOOTPRINT;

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

    pub fn released_count(&self) -> usize {
        self.released.len()
    }

    /// Iterates over the released entries from `rank` on, with their ranks.
    pub fn released_from(&self, rank: u64) -> impl Iterator<Item = (u64, Id)> {
        self.released.range((rank, Id::MIN)..).copied()
    }

    /// The rank that puts an entry after all that have been released.
    pub fn next_rank(&self) -> u64 {
        self.released.last().map_or(0, |&(rank, _)| rank.saturating_add(1))
    }

    pub fn has_index_by_time(&self) -> bool {
        self.by_time.is_some()
    }

    /// Iterates over the released entries, and then the others from the longest idle on. It needs the index by time.
    pub fn in_claim_order(&self) -> impl Iterator<Item = (Id, Delivery)> {
        let ids = self.released.iter().chain(self.by_time.as_ref().expect("the index was built"));
        ids.filter_map(|&(_, id)| Some((id, self.pending(id)?.delivery())))
    }

    pub(super) fn footprint(&self) -> usize {
        let indexed = self.released.len() + self.by_time.as_ref().map_or(0, BTreeSet::len);
        self.consumers_footprint + self.pending.len() * Self::PENDING_FOOTPRINT + indexed * Self::INDEX_FOOTPRINT
    }

    pub(super) fn index_by_time(&mut self) {
        // Collecting would sort a copy of the whole list first, and no memory is reserved for that.
        let mut by_time = BTreeSet::new();
        let owned = self.pending.iter().filter(|(_, pending)| pending.owner().is_some());
        by_time.extend(owned.map(|(&id, pending)| (pending.delivery().at, id)));
        self.by_time = Some(by_time);
    }

    // Each edit below returns whether it changed anything.

    pub(super) fn set_consumer(&mut self, name: &[u8], activity: Activity) -> bool {
        if let Some(consumer) = self.consumers.get_mut(name) {
            return std::mem::replace(&mut consumer.activity, activity) != activity;
        }
        self.consumers_footprint += Consumer::footprint(name);
        let name = Arc::<[u8]>::from(name);
        self.consumers.insert(name.clone(), Consumer { name, activity, pending: BTreeSet::new() });
        true
    }

    pub(super) fn delete_consumer(&mut self, name: &[u8]) -> bool {
        let Some(consumer) = self.consumers.remove(name) else { return false };
        self.consumers_footprint -= Consumer::footprint(name);
        for id in consumer.pending {
            self.acknowledge(id);
        }
        true
    }

    pub(super) fn set_pending(&mut self, id: Id, consumer: &[u8], delivery: Delivery) -> Result<bool, Malformed> {
        let owner = self.consumers.get_mut(consumer).ok_or(Malformed)?;
        let (changes_owner, consumer) = (owner.pending.insert(id), owner.name.clone());
        let before = self.pending.insert(id, PendingEntry::Owned { consumer, delivery });
        before.as_ref().inspect(|before| self.unlink(id, before, changes_owner));
        if let Some(by_time) = &mut self.by_time {
            by_time.insert((delivery.at, id));
        }
        Ok(changes_owner || before.is_none_or(|before| before.delivery() != delivery))
    }

    pub(super) fn release(&mut self, id: Id, rank: u64, count: u64) -> bool {
        let released = PendingEntry::Released { rank, count };
        let before = self.pending.insert(id, released.clone());
        before.as_ref().inspect(|before| self.unlink(id, before, true));
        self.released.insert((rank, id));
        before != Some(released)
    }

    pub(super) fn acknowledge(&mut self, id: Id) -> bool {
        self.pending.remove(&id).inspect(|pending| self.unlink(id, pending, true)).is_some()
    }

    /// Takes what an entry was until now out of the indexes.
    fn unlink(&mut self, id: Id, old: &PendingEntry, leaves_owner: bool) {
        match old {
            PendingEntry::Released { rank, .. } => _ = self.released.remove(&(*rank, id)),
            PendingEntry::Owned { consumer, delivery } => {
                if leaves_owner && let Some(owner) = self.consumers.get_mut(consumer) {
                    owner.pending.remove(&id);
                }
                if let Some(by_time) = &mut self.by_time {
                    by_time.remove(&(delivery.at, id));
                }
            }
        }
    }
}
