//! The records with which a stream detects that a producer has sent a message again, for `XADD IDMP`.
//!
//! A record names the entry that a producer's message became. Its age is that of the entry's id.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Bound, RangeInclusive};
use std::sync::Arc;

use super::Id;
use crate::values::collection::btree_entry_size;

type Name = Arc<[u8]>;

/// The counts of references in front of a `Name`'s bytes, and what the allocator rounds up.
const NAME_OVERHEAD: usize = 32;

/// How long records are kept, and how many of them for each producer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RecordLimits {
    pub seconds: u64,
    pub per_producer: u64,
}

impl RecordLimits {
    pub const DEFAULT: RecordLimits = RecordLimits { seconds: 100, per_producer: 100 };
    pub const SECONDS: RangeInclusive<u64> = 1..=86_400;
    pub const PER_PRODUCER: RangeInclusive<u64> = 1..=10_000;

    pub fn is_valid(self) -> bool {
        Self::SECONDS.contains(&self.seconds) && Self::PER_PRODUCER.contains(&self.per_producer)
    }

    /// When the record of the entry `id` expires, in Unix milliseconds.
    pub fn expiry(self, id: Id) -> u64 {
        id.ms.saturating_add(self.seconds * 1000)
    }
}

/// A stream's limits for records, and how many messages it has ever recorded and turned away.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Idempotence {
    pub limits: RecordLimits,
    pub added: u64,
    pub duplicates: u64,
}

impl Idempotence {
    pub fn new(limits: RecordLimits) -> Idempotence {
        Idempotence { limits, added: 0, duplicates: 0 }
    }
}

#[derive(Clone, Default)]
pub struct Producer {
    by_message: BTreeMap<Name, Id>,
    by_age: BTreeSet<(Id, Name)>,
}

impl Producer {
    /// Iterates over the entries' ids and their messages, from the oldest on.
    pub fn records(&self) -> impl ExactSizeIterator<Item = (Id, &Arc<[u8]>)> {
        self.by_age.iter().map(|(id, message)| (*id, message))
    }

    fn oldest(&self) -> Option<Id> {
        self.by_age.first().map(|&(id, _)| id)
    }

    /// The memory that a producer takes, apart from its records.
    pub fn footprint(name: &[u8]) -> usize {
        // Each of its two trees takes a whole node, even for one record.
        const FIRST_NODES: usize = 2 * 12 * size_of::<(Id, Name)>();
        let in_indexes = btree_entry_size::<(Name, Producer)>() + btree_entry_size::<(Id, Name)>();
        in_indexes + FIRST_NODES + NAME_OVERHEAD + name.len()
    }
}

#[derive(Clone)]
pub struct Producers {
    pub idempotence: Idempotence,
    /// None of them is without records.
    by_name: BTreeMap<Name, Producer>,
    /// Each producer's name, after the id in its oldest record.
    by_age: BTreeSet<(Id, Name)>,
    record_count: usize,
    footprint: usize,
    logged_bytes: usize,
}

impl Producers {
    pub(super) fn new(idempotence: Idempotence) -> Producers {
        let (by_name, by_age) = Default::default();
        Producers { idempotence, by_name, by_age, record_count: 0, footprint: size_of::<Producers>(), logged_bytes: 0 }
    }

    /// The memory that a record takes, apart from its producer.
    pub fn record_footprint(message: &[u8]) -> usize {
        2 * btree_entry_size::<(Id, Name)>() + NAME_OVERHEAD + message.len()
    }

    /// The number of producers. Like `record_count`, it includes what has expired and is not yet removed.
    pub fn count(&self) -> usize {
        self.by_name.len()
    }

    pub fn record_count(&self) -> usize {
        self.record_count
    }

    pub fn get(&self, name: &[u8]) -> Option<&Producer> {
        self.by_name.get(name)
    }

    /// Iterates over the producers whose names are not below `first`.
    pub fn iter_from(&self, first: &[u8]) -> impl Iterator<Item = (&[u8], &Producer)> + use<'_> {
        let found = self.by_name.range::<[u8], _>((Bound::Included(first), Bound::Unbounded));
        found.map(|(name, producer)| (&**name, producer))
    }

    /// The entry that a message became, even if its record has expired.
    pub fn recorded(&self, producer: &[u8], message: &[u8]) -> Option<Id> {
        self.get(producer)?.by_message.get(message).copied()
    }

    /// The entry that a message became, unless its record has expired.
    pub fn find(&self, producer: &[u8], message: &[u8], now: u64) -> Option<Id> {
        self.recorded(producer, message).filter(|&id| self.idempotence.limits.expiry(id) > now)
    }

    /// When the oldest record expires, in Unix milliseconds.
    pub fn first_expiry(&self) -> Option<u64> {
        self.by_age.first().map(|&(id, _)| self.idempotence.limits.expiry(id))
    }

    /// Counts the producers and the records that have not expired.
    pub fn live_counts(&self, now: u64) -> (usize, usize) {
        self.with_expired(now).fold((self.count(), self.record_count), |(producers, records), (producer, expired)| {
            (producers - usize::from(expired == producer.by_age.len()), records - expired)
        })
    }

    /// Counts the expired records, up to `most`.
    pub(super) fn expired_count(&self, now: u64, most: usize) -> usize {
        let mut total = 0;
        for (_, expired) in self.with_expired(now) {
            total += expired;
            if total >= most {
                return most;
            }
        }
        total
    }

    /// Iterates over the producers that have expired records, each with the number of those.
    fn with_expired(&self, now: u64) -> impl Iterator<Item = (&Producer, usize)> {
        let has_expired = move |(id, _): &&(Id, Name)| self.idempotence.limits.expiry(*id) <= now;
        let producers = self.by_age.iter().take_while(has_expired).filter_map(|(_, name)| self.get(name));
        producers.map(move |producer| (producer, producer.by_age.iter().take_while(has_expired).count()))
    }

    pub(super) fn footprint(&self) -> usize {
        self.footprint
    }

    pub(super) fn logged_bytes(&self) -> usize {
        self.logged_bytes
    }

    /// Returns whether that changed anything.
    pub(super) fn record(&mut self, producer: &[u8], message: &[u8], id: Id) -> bool {
        if self.recorded(producer, message) == Some(id) {
            return false;
        }
        self.forget(producer, message);
        self.edit(producer, |state| {
            let message = Name::from(message);
            state.by_age.insert((id, message.clone()));
            state.by_message.insert(message, id);
        });
        self.record_count += 1;
        self.footprint += Self::record_footprint(message);
        self.logged_bytes += logged_size(producer, message);
        true
    }

    /// Returns whether there was such a record.
    pub(super) fn forget(&mut self, producer: &[u8], message: &[u8]) -> bool {
        if self.recorded(producer, message).is_none() {
            return false;
        }
        self.edit(producer, |state| {
            if let Some((message, id)) = state.by_message.remove_entry(message) {
                state.by_age.remove(&(id, message));
            }
        });
        self.record_count -= 1;
        self.footprint -= Self::record_footprint(message);
        self.logged_bytes -= logged_size(producer, message);
        true
    }

    /// Removes up to `count` records, from the oldest on, as long as `may_forget` agrees. Tells whether any went.
    pub(super) fn forget_oldest(&mut self, count: u64, mut may_forget: impl FnMut(&[u8], &[u8], Id) -> bool) -> bool {
        let before = self.record_count;
        for _ in 0..count {
            let Some((id, producer)) = self.by_age.first().cloned() else { break };
            let (_, message) = self.by_name[&producer].by_age.first().cloned().expect("a producer has records");
            if !may_forget(&producer, &message, id) {
                break;
            }
            self.forget(&producer, &message);
        }
        self.record_count < before
    }

    /// Changes a producer, which is created and removed as needed, and keeps its place by age up to date.
    fn edit(&mut self, name: &[u8], change: impl FnOnce(&mut Producer)) {
        let name = self.by_name.get_key_value(name).map_or_else(|| name.into(), |(name, _)| name.clone());
        let producer = self.by_name.entry(name.clone()).or_default();
        let before = producer.oldest();
        change(producer);
        let after = producer.oldest();
        if before == after {
            return;
        }
        match before {
            Some(oldest) => _ = self.by_age.remove(&(oldest, name.clone())),
            None => self.footprint += Producer::footprint(&name),
        }
        match after {
            Some(oldest) => _ = self.by_age.insert((oldest, name)),
            None => {
                self.footprint -= Producer::footprint(&name);
                self.by_name.remove(&name);
            }
        }
    }
}

/// Estimates the size of the journal step that makes a record.
fn logged_size(producer: &[u8], message: &[u8]) -> usize {
    16 + producer.len() + message.len()
}
