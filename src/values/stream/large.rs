//! The data of a stream, and how each journal step changes it.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::entries::Entries;
use super::step::Step;
use super::{Group, GroupPosition, Id, Idempotence, Metadata, Producers};
use crate::values::collection::{Collection, Large, btree_entry_size};
use crate::values::pages::{self, Output, SharedStore};
use crate::values::{Kind, Malformed, Paged, Sizes};

#[derive(Clone, Default)]
pub struct Stream {
    pub(super) entries: Entries,
    pub(super) metadata: Metadata,
    pub(super) groups: BTreeMap<Arc<[u8]>, Group>,
    groups_footprint: usize,
    pub(super) producers: Option<Box<Producers>>,
}

impl Stream {
    /// Returns whether the step changed anything. A step that is invalid for this stream leaves it unchanged.
    pub(super) fn apply(&mut self, step: Step) -> Result<bool, Malformed> {
        if !matches!(step, Step::Add { .. } | Step::Delete { .. } | Step::DropOldest { .. }) {
            // The tree of entries notes its own changes, once it has read what they need.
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
            Step::DestroyGroup { group: name } => {
                let group = self.groups.remove(name).ok_or(Malformed)?;
                self.groups_footprint -= Self::group_overhead(name) + group.footprint();
                Ok(true)
            }
            Step::SetConsumer { group, consumer, activity } => {
                self.edit_group(group, |group| group.set_consumer(consumer, activity))
            }
            Step::DeleteConsumer { group, consumer } => self.edit_group(group, |group| group.delete_consumer(consumer)),
            Step::SetPending { group, consumer, id, delivery } => {
                self.edit_group(group, |group| group.set_pending(id, consumer, delivery))?
            }
            Step::Acknowledge { group, id } => self.edit_group(group, |group| group.acknowledge(id)),
            Step::Release { group, id, rank, count } => self.edit_group(group, |group| group.release(id, rank, count)),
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
        self.groups.entry(name.into()).or_default().position = position;
        self.groups_footprint += Self::group_overhead(name);
        true
    }

    pub(super) fn edit_group<T>(&mut self, name: &[u8], edit: impl FnOnce(&mut Group) -> T) -> Result<T, Malformed> {
        let group = self.groups.get_mut(name).ok_or(Malformed)?;
        self.groups_footprint -= group.footprint();
        let result = edit(group);
        self.groups_footprint += group.footprint();
        Ok(result)
    }

    fn group_overhead(name: &[u8]) -> usize {
        btree_entry_size::<(Arc<[u8]>, Group)>() + 2 * size_of::<usize>() + name.len()
    }
}

impl Large for Stream {
    fn footprint(&self) -> usize {
        let producers = self.producers.as_deref().map_or(0, Producers::footprint);
        size_of::<Stream>() + self.entries.footprint() + self.groups_footprint + producers
    }

    fn sizes(&self) -> Sizes {
        // This overestimates the groups, since a step reaches the footprint of what it adds only if the names are long.
        let root = self.groups_footprint + self.producers.as_deref().map_or(0, Producers::logged_bytes);
        self.entries.sizes() + Sizes { logged: root, root, ..Sizes::default() }
    }

    fn should_delete_key(&self) -> bool {
        false
    }

    fn for_each_tree(&mut self, visit: &mut dyn FnMut(&mut dyn Paged)) {
        visit(self.entries.paged());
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
