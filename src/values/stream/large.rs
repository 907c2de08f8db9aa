//! The data of a stream, and how each journal step changes it.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::entries::Entries;
use super::group::GroupState;
use super::pending_block::{List, Record};
use super::pending_tree::PendingTrees;
use super::step::Step;
use super::{Delivery, Group, GroupPosition, Id, Idempotence, Metadata, Producers};
use crate::values::collection::{Collection, Large, btree_entry_size};
use crate::values::pages::{self, Output, SharedStore};
use crate::values::{Kind, Malformed, Paged, Sizes};

#[derive(Clone, Default)]
pub struct Stream {
    pub(super) entries: Entries,
    pub(super) metadata: Metadata,
    pub(super) groups: BTreeMap<Arc<[u8]>, GroupState>,
    groups_footprint: usize,
    /// Above the number of every group.
    next_group: u64,
    /// `None` until an entry has been pending.
    pub(super) pending: Option<Box<PendingTrees>>,
    pub(super) producers: Option<Box<Producers>>,
}

impl Stream {
    /// Returns whether the step changed anything. A step that is invalid for this stream leaves it unchanged.
    pub(super) fn apply(&mut self, step: Step) -> Result<bool, Malformed> {
        if !step.reads_pages() {
            // The other steps note their changes themselves, once they have read what they need.
            pages::note_change();
        }
        match step {
            Step::Add { id, pairs } => self.add(id, pairs),
            Step::Delete { id } => Ok(self.delete(id)),
            Step::DropOldest { count } if count > self.entries.len() => Err(Malformed),
            Step::DropOldest { count } => Ok(count > 0 && self.entries.drop_oldest(count)),
            Step::DropUnreferenced { last } => Ok(self.drop_unreferenced(last, |_| true)),
            Step::SetMetadata(metadata) if Some(metadata.last_id) < self.entries.newest_id() => Err(Malformed),
            Step::SetMetadata(metadata) => Ok(std::mem::replace(&mut self.metadata, metadata) != metadata),
            Step::SetGroup { group, position } => Ok(self.set_group(group, position)),
            Step::DestroyGroup { group } => self.destroy_group(group),
            Step::SetConsumer { group, consumer, activity } => {
                self.edit_group(group, |group, _| Some(group.set_consumer(consumer, activity)))
            }
            Step::DeleteConsumer { group, consumer } => {
                self.edit_group(group, |group, trees| group.delete_consumer(trees, consumer))
            }
            Step::SetIndexByTime { group, is_wanted } => {
                self.edit_group(group, |group, trees| group.set_index_by_time(trees, is_wanted))
            }
            Step::SetPending { group, consumer, id, delivery: Delivery { at, count } } => {
                self.set_pending(group, |group| Some(group.record(id, *group.lists.get(consumer)?, at, count)))
            }
            Step::Release { group, id, rank, count } => {
                self.set_pending(group, |group| Some(group.record(id, List::RELEASED, rank, count)))
            }
            Step::Acknowledge { group, id } => self.edit_group(group, |group, trees| {
                group.set_pending(trees.filter(|_| group.pending_count > 0)?, id, None)
            }),
            Step::SetIdempotence(idempotence) => self.set_idempotence(idempotence),
            Step::Record { producer, message, id } => Ok(self.producers_mut()?.record(producer, message, id)),
            Step::Forget { producer, message } => Ok(self.producers_mut()?.forget(producer, message)),
            Step::ForgetOldest { count } => Ok(self.producers_mut()?.forget_oldest(count, |_, _, _| true)),
        }
    }

    fn producers_mut(&mut self) -> Result<&mut Producers, Malformed> {
        self.producers.as_deref_mut().ok_or(Malformed)
    }

    fn set_idempotence(&mut self, idempotence: Option<Idempotence>) -> Result<bool, Malformed> {
        match (&mut self.producers, idempotence) {
            (_, Some(new)) if !new.limits.is_valid() => Err(Malformed),
            (Some(producers), Some(new)) => Ok(std::mem::replace(&mut producers.idempotence, new) != new),
            (producers, new) => {
                let old = std::mem::replace(producers, new.map(|new| Box::new(Producers::new(new))));
                Ok(old.is_some() || new.is_some())
            }
        }
    }

    fn add(&mut self, id: Id, pairs: &[&[u8]]) -> Result<bool, Malformed> {
        if id <= self.metadata.last_id || !pairs.len().is_multiple_of(2) {
            return Err(Malformed);
        }
        if !self.entries.push(id, pairs) {
            return Ok(false);
        }
        self.metadata.last_id = id;
        self.metadata.entries_added = self.metadata.entries_added.saturating_add(1);
        Ok(true)
    }

    fn delete(&mut self, id: Id) -> bool {
        let deleted = self.entries.delete(id);
        if deleted {
            self.metadata.max_deleted_id = self.metadata.max_deleted_id.max(id);
        }
        deleted
    }

    fn set_group(&mut self, name: &[u8], position: GroupPosition) -> bool {
        if let Some(group) = self.groups.get_mut(name) {
            return std::mem::replace(&mut group.position, position) != position;
        }
        self.add_group(name, GroupState { number: self.next_group, position, ..GroupState::default() })
    }

    /// Returns false if the name was in use, which leaves the stream unsound.
    pub(super) fn add_group(&mut self, name: &[u8], group: GroupState) -> bool {
        self.next_group = self.next_group.max(group.number + 1);
        self.groups_footprint += Self::group_overhead(name) + group.consumers_footprint;
        self.groups.insert(name.into(), group).is_none()
    }

    fn destroy_group(&mut self, name: &[u8]) -> Result<bool, Malformed> {
        let group = self.groups.get(name).ok_or(Malformed)?;
        let trees = self.pending.as_deref_mut().filter(|_| group.pending_count > 0);
        if trees.is_some_and(|trees| trees.remove_group(group.number).is_none()) {
            return Ok(false);
        }
        pages::note_change();
        self.groups_footprint -= Self::group_overhead(name) + group.consumers_footprint;
        Ok(self.groups.remove(name).is_some())
    }

    /// `edit` returns whether it changed anything. `None` counts as no change.
    #[inline]
    fn edit_group(
        &mut self,
        name: &[u8],
        edit: impl FnOnce(&mut GroupState, Option<&mut PendingTrees>) -> Option<bool>,
    ) -> Result<bool, Malformed> {
        let group = self.groups.get_mut(name).ok_or(Malformed)?;
        self.groups_footprint -= group.consumers_footprint;
        let has_changed = edit(group, self.pending.as_deref_mut());
        self.groups_footprint += group.consumers_footprint;
        Ok(has_changed == Some(true))
    }

    #[inline]
    fn set_pending(
        &mut self,
        name: &[u8],
        record: impl FnOnce(&GroupState) -> Option<Record>,
    ) -> Result<bool, Malformed> {
        let group = self.groups.get_mut(name).ok_or(Malformed)?;
        let record = record(group).ok_or(Malformed)?;
        Ok(group.set_pending(self.pending.get_or_insert_default(), record.id, Some(&record)) == Some(true))
    }

    #[inline]
    pub(super) fn group(&self, name: &[u8]) -> Option<Group<'_>> {
        self.groups.get(name).map(|state| self.view_of(state))
    }

    #[inline]
    pub(super) fn view_of<'a>(&'a self, state: &'a GroupState) -> Group<'a> {
        Group::new(state, self.pending.as_deref())
    }

    fn group_overhead(name: &[u8]) -> usize {
        btree_entry_size::<(Arc<[u8]>, GroupState)>() + 2 * size_of::<usize>() + name.len()
    }
}

impl Large for Stream {
    fn footprint(&self) -> usize {
        let producers = self.producers.as_deref().map_or(0, Producers::footprint);
        let trees = |it: &PendingTrees| size_of::<PendingTrees>() + it.by_id.footprint() + it.indexes.footprint();
        let pending = self.pending.as_deref().map_or(0, trees);
        size_of::<Stream>() + self.entries.footprint() + self.groups_footprint + pending + producers
    }

    #[inline]
    fn sizes(&self) -> Sizes {
        // This overestimates the groups, which take as much on disk as in memory only if their names are long.
        let root = self.groups_footprint + self.producers.as_deref().map_or(0, Producers::logged_bytes);
        let pending = self.pending.as_ref().map(|trees| trees.by_id.sizes() + trees.indexes.sizes());
        self.entries.sizes() + pending.unwrap_or_default() + Sizes { logged: root, root, ..Sizes::default() }
    }

    fn should_delete_key(&self) -> bool {
        false
    }

    fn for_each_tree(&mut self, visit: &mut dyn FnMut(&mut dyn Paged)) {
        visit(self.entries.paged());
        if let Some(trees) = &mut self.pending {
            visit(&mut trees.by_id);
            visit(&mut trees.indexes);
        }
    }

    fn encode(&self, out: Output) {
        self.encode_root(out);
    }

    fn replay(&mut self, operation: u8, fields: &[&[u8]]) -> Result<(), Malformed> {
        self.apply(Step::decode(operation, fields)?).map(drop)
    }

    fn revert(&mut self, operation: u8, fields: &[&[u8]]) -> Result<(), Malformed> {
        match Step::decode(operation, fields)? {
            Step::Add { id, pairs } => self.entries.restore(id, pairs),
            step => drop(self.apply(step)?),
        }
        Ok(())
    }
}

impl Collection for Stream {
    const KIND: Kind = Kind::Stream;

    fn decode(input: &mut &[u8], store: &SharedStore) -> Option<Stream> {
        Stream::decode_root(input, store)
    }
}
