//! A consumer group: how far it has read, who reads for it, and what they have not yet acknowledged.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::sync::Arc;

use super::{Id, tree_slot};
use crate::values::Malformed;

/// How far a group has read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Position {
    pub last_delivered: Id,
    /// How many entries were ever added up to `last_delivered`, where that is known.
    pub entries_read: Option<u64>,
}

/// When an entry was last handed out, in Unix milliseconds, and how often it has been.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Delivery {
    pub at: u64,
    pub count: u64,
}

impl Delivery {
    /// The milliseconds since.
    pub fn idle(self, now: u64) -> u64 {
        now.saturating_sub(self.at)
    }
}

/// An entry that was delivered and not acknowledged.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pending {
    pub consumer: Arc<[u8]>,
    pub delivery: Delivery,
}

#[derive(Clone)]
pub struct Consumer {
    /// The map's key again, for pending entries to share.
    name: Arc<[u8]>,
    seen_at: u64,
    pending: BTreeSet<Id>,
}

impl Consumer {
    pub fn name(&self) -> &[u8] {
        &self.name
    }

    /// When it last read or claimed, in Unix milliseconds.
    pub fn seen_at(&self) -> u64 {
        self.seen_at
    }

    pub fn pending_count(&self) -> usize {
        self.pending.len()
    }

    fn footprint(name: &[u8]) -> usize {
        tree_slot::<(Arc<[u8]>, Consumer)>() + 2 * size_of::<usize>() + name.len()
    }
}

#[derive(Clone, Default)]
pub struct Group {
    pub(super) position: Position,
    pending: BTreeMap<Id, Pending>,
    consumers: BTreeMap<Arc<[u8]>, Consumer>,
    consumers_footprint: usize,
}

impl Group {
    /// About what one more pending entry costs.
    pub const PENDING_FOOTPRINT: usize = tree_slot::<(Id, Pending)>() + tree_slot::<Id>();

    pub fn position(&self) -> Position {
        self.position
    }

    pub fn consumer(&self, name: &[u8]) -> Option<&Consumer> {
        self.consumers.get(name)
    }

    /// In order of name.
    pub fn consumers(&self) -> impl ExactSizeIterator<Item = &Consumer> + Clone {
        self.consumers.values()
    }

    pub fn pending_count(&self) -> usize {
        self.pending.len()
    }

    pub fn pending(&self, id: Id) -> Option<&Pending> {
        self.pending.get(&id)
    }

    pub fn pending_in(&self, ids: RangeInclusive<Id>) -> impl DoubleEndedIterator<Item = (Id, &Pending)> {
        // A tree panics on a range that runs backwards.
        let found = (!ids.is_empty()).then(|| self.pending.range(ids));
        found.into_iter().flatten().map(|(&id, pending)| (id, pending))
    }

    /// The pending entries of one consumer: none, if there is no such consumer.
    pub fn pending_of<'a>(
        &'a self,
        consumer: &[u8],
        ids: RangeInclusive<Id>,
    ) -> impl Iterator<Item = (Id, &'a Pending)> + use<'a> {
        let found = self.consumer(consumer).filter(|_| !ids.is_empty()).map(|consumer| consumer.pending.range(ids));
        found.into_iter().flatten().filter_map(|&id| Some((id, self.pending(id)?)))
    }

    pub(super) fn footprint(&self) -> usize {
        self.consumers_footprint + self.pending.len() * Self::PENDING_FOOTPRINT
    }

    // Each edit below says whether it changed anything.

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
        let changes_hands = owner.pending.insert(id);
        let Some(before) = self.pending.insert(id, Pending { consumer: owner.name.clone(), delivery }) else {
            return Ok(true);
        };
        if changes_hands {
            self.disown(id, &before);
        }
        Ok(changes_hands || before.delivery != delivery)
    }

    pub(super) fn acknowledge(&mut self, id: Id) -> bool {
        self.pending.remove(&id).inspect(|pending| self.disown(id, pending)).is_some()
    }

    fn disown(&mut self, id: Id, pending: &Pending) {
        if let Some(owner) = self.consumers.get_mut(&pending.consumer) {
            owner.pending.remove(&id);
        }
    }
}
