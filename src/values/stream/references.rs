//! Removing entries with regard to the groups that refer to them, for `DELREF` and `ACKED`.
//!
//! A group refers to the entries that are pending in it, and to those that it has yet to deliver.

use std::ops::Bound;
use std::sync::Arc;

use super::{Entry, Id, IdRange, Step, Stream, Trim, TrimStrategy};
use crate::values::undo::REMOVAL_BATCH;
use crate::values::{Editor, View};

/// What a removal does about the groups that refer to an entry.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum References {
    /// `KEEPREF`: the entry goes, and stays pending.
    #[default]
    Keep,
    /// `DELREF`: the entry goes, and is pending no more.
    Delete,
    /// `ACKED`: the entry stays.
    Respect,
}

impl Stream {
    fn unreferenced(&self, ids: IdRange) -> impl Iterator<Item = Entry<'_>> {
        let delivered = self.groups.values().map(|group| group.position.last_delivered).fold(*ids.end(), Id::min);
        let entries = self.entries.range(*ids.start()..=delivered);
        entries.filter(|entry| self.groups.values().all(|group| self.view_of(group).pending(entry.id).is_none()))
    }

    /// Drops the entries up to `last` that no group refers to, as long as `may_drop` agrees. Tells whether any went.
    pub(super) fn drop_unreferenced(&mut self, last: Id, mut may_drop: impl FnMut(Entry) -> bool) -> bool {
        let (len, mut from) = (self.entries.len(), Some(Id::MIN));
        while let Some(first) = from {
            let batch = self.unreferenced(first..=last).take(REMOVAL_BATCH).take_while(|&entry| may_drop(entry));
            let ids = Vec::from_iter(batch.map(|entry| entry.id));
            ids.iter().for_each(|&id| _ = self.entries.delete(id));
            self.pending.iter_mut().for_each(|trees| trees.relieve());
            from = ids.get(REMOVAL_BATCH - 1).and_then(|id| id.next());
        }
        self.entries.len() < len
    }
}

impl View<'_, Stream> {
    /// Whether any group refers to `id`, which need not be in the stream.
    pub fn is_referenced(self, id: Id) -> bool {
        self.groups().any(|(_, group)| group.position().last_delivered < id || group.pending(id).is_some())
    }
}

impl Editor<Stream> {
    /// Like `trim`. As in Redis, only a trim that keeps the references is ever approximate.
    pub fn trim_with(&mut self, trim: Trim, references: References) -> u64 {
        let exact = Trim { approximate: false, ..trim };
        match references {
            References::Keep => self.trim(trim),
            References::Delete => {
                self.acknowledge_oldest(self.view().stream().entries.count_to_drop(exact));
                self.trim(exact)
            }
            References::Respect => self.trim_unreferenced(trim),
        }
    }

    pub fn acknowledge_in_all_groups(&mut self, ids: impl Iterator<Item = Id> + Clone) {
        self.for_each_group(|stream, group| {
            ids.clone().for_each(|id| _ = stream.apply(Step::Acknowledge { group, id }))
        });
    }

    /// Acknowledges the `count` oldest entries in all groups.
    fn acknowledge_oldest(&mut self, count: u64) {
        let Some(last) = self.view().range(Id::ALL).take(count as usize).last().map(|entry| entry.id) else { return };
        self.for_each_group(|stream, group| {
            let mut from = stream.view().oldest_id();
            while let Some(id) = from.and_then(|from| first_pending(stream.view(), group, from..=last)) {
                if !stream.apply(Step::Acknowledge { group, id }) {
                    break;
                }
                from = id.next();
            }
        });
    }

    fn trim_unreferenced(&mut self, trim: Trim) -> u64 {
        let view = self.view();
        let (most, bound) = match trim.strategy {
            TrimStrategy::MaxLen(kept) => (view.len().saturating_sub(kept), Id::MAX),
            TrimStrategy::MinId(id) => (u64::MAX, id.previous().unwrap_or(Id::MIN)),
        };
        let dropped = view.stream().unreferenced(Id::MIN..=bound).take(most.min(trim.limit) as usize);
        let Some((index, last)) = dropped.map(|entry| entry.id).enumerate().last() else { return 0 };
        let (count, leaves_no_hole) = (index as u64 + 1, view.range(Id::MIN..=last).nth(index + 1).is_none());
        // Every replica has a command for the first step, but only Redis 8 has one for the second.
        self.apply(if leaves_no_hole { Step::DropOldest { count } } else { Step::DropUnreferenced { last } });
        count
    }

    fn for_each_group(&mut self, mut edit: impl FnMut(&mut Self, &[u8])) {
        let mut next = self.view().stream().groups.keys().next().cloned();
        while let Some(name) = next {
            edit(self, &name);
            let mut later =
                self.view().stream().groups.range::<Arc<[u8]>, _>((Bound::Excluded(name), Bound::Unbounded));
            next = later.next().map(|(name, _)| name.clone());
        }
    }
}

/// The first of `ids` that is pending in the group, and still in the stream.
fn first_pending(stream: View<Stream>, group: &[u8], ids: IdRange) -> Option<Id> {
    stream.group(group)?.pending_in(ids).map(|(id, _)| id).find(|&id| stream.get(id).is_some())
}
