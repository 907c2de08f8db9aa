//! A stream: entries in order of id, and the consumer groups that read them.
//!
//! A stream is always in the large form, which for a short one is a single small block. An empty one keeps its key.

mod block;
mod entries;
mod group;
mod id;
mod progress;
mod step;
mod undo;

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

pub use block::Entry;
use entries::Entries;
pub use entries::{Keep, Trim};
pub use group::{Consumer, Delivery, Group, Pending, Position};
pub use id::Id;
use step::Step;

use super::{Collection, Editor, Form, Kind, Large, Malformed, View};

/// What a stream remembers of entries that it may no longer hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct History {
    pub last_id: Id,
    pub max_deleted_id: Id,
    pub entries_added: u64,
}

#[derive(Clone)]
pub struct Stream {
    entries: Entries,
    history: History,
    groups: BTreeMap<Box<[u8]>, Group>,
    groups_footprint: usize,
}

static EMPTY: Stream = Stream {
    entries: Entries::new(),
    history: History { last_id: Id::MIN, max_deleted_id: Id::MIN, entries_added: 0 },
    groups: BTreeMap::new(),
    groups_footprint: 0,
};

impl Default for Stream {
    fn default() -> Self {
        EMPTY.clone()
    }
}

/// About what one `T` costs in a `BTreeMap`, whose nodes are little more than half full when keys come in order,
/// and are rounded up by the allocator.
const fn tree_slot<T>() -> usize {
    size_of::<T>() * 9 / 4 + 4
}

impl<'a> View<'a, Stream> {
    fn stream(self) -> &'a Stream {
        match self {
            View::Packed(_) => &EMPTY,
            View::Large(stream) => stream,
        }
    }

    pub fn len(self) -> u64 {
        self.stream().entries.len()
    }

    pub fn history(self) -> History {
        self.stream().history
    }

    /// How many blocks hold the entries.
    pub fn block_count(self) -> usize {
        self.stream().entries.block_count()
    }

    pub fn get(self, id: Id) -> Option<Entry<'a>> {
        self.range(id..=id).next()
    }

    /// Oldest first.
    pub fn range(self, ids: RangeInclusive<Id>) -> impl Iterator<Item = Entry<'a>> + Clone {
        self.stream().entries.range(ids)
    }

    /// Newest first.
    pub fn range_reversed(self, ids: RangeInclusive<Id>) -> impl Iterator<Item = Entry<'a>> + Clone {
        self.stream().entries.range_reversed(ids)
    }

    pub fn oldest_id(self) -> Option<Id> {
        self.range(Id::ALL).next().map(|entry| entry.id)
    }

    /// The id of the newest entry that is still there.
    pub fn newest_id(self) -> Option<Id> {
        self.stream().entries.newest_id()
    }

    pub fn group(self, name: &[u8]) -> Option<&'a Group> {
        self.stream().groups.get(name)
    }

    /// In order of name.
    pub fn groups(self) -> impl ExactSizeIterator<Item = (&'a [u8], &'a Group)> {
        self.stream().groups.iter().map(|(name, group)| (&**name, group))
    }
}

/// Each edit says whether it changed the stream. One that names an absent group or consumer does not.
impl Editor<Stream> {
    /// Adds an entry of names and values in turn, unless its id is not above the last one.
    pub fn add(&mut self, id: Id, pairs: &[&[u8]]) -> bool {
        self.take_step(Step::Add { id, pairs })
    }

    pub fn delete(&mut self, id: Id) -> bool {
        self.take_step(Step::Delete { id })
    }

    /// Drops the oldest entries, and returns how many.
    pub fn trim(&mut self, trim: Trim) -> u64 {
        let count = self.view().stream().entries.count_to_drop(trim);
        self.take_step(Step::DropOldest { count });
        count
    }

    /// Refuses a last id below the newest entry. On a new stream it always counts as a change, and so creates the key.
    pub fn set_history(&mut self, history: History) -> bool {
        self.take_step(Step::SetHistory(history))
    }

    /// Creates a group, or moves it.
    pub fn set_group(&mut self, group: &[u8], position: Position) -> bool {
        self.take_step(Step::SetGroup { group, position })
    }

    pub fn destroy_group(&mut self, group: &[u8]) -> bool {
        self.take_step(Step::DestroyGroup { group })
    }

    /// Creates a consumer, or notes when it was seen.
    pub fn set_consumer(&mut self, group: &[u8], consumer: &[u8], seen_at: u64) -> bool {
        self.take_step(Step::SetConsumer { group, consumer, seen_at })
    }

    /// Removes a consumer and its pending entries.
    pub fn delete_consumer(&mut self, group: &[u8], consumer: &[u8]) -> bool {
        self.take_step(Step::DeleteConsumer { group, consumer })
    }

    /// Makes `id` pending for `consumer`, whoever had it before.
    pub fn set_pending(&mut self, group: &[u8], consumer: &[u8], id: Id, delivery: Delivery) -> bool {
        self.take_step(Step::SetPending { group, consumer, id, delivery })
    }

    pub fn acknowledge(&mut self, group: &[u8], id: Id) -> bool {
        self.take_step(Step::Acknowledge { group, id })
    }

    fn take_step(&mut self, step: Step) -> bool {
        let changed = match &mut self.form {
            Form::Large(stream) => match self.journal.undo_log() {
                Some(log) => stream.save_and_apply(log, step),
                None => stream.apply(step) == Ok(true),
            },
            Form::Packed(_) => {
                let mut stream = Box::<Stream>::default();
                let created = stream.apply(step) == Ok(true) || matches!(step, Step::SetHistory(_));
                if created {
                    self.form = Form::Large(stream);
                }
                created
            }
        };
        if changed {
            self.journal.record_with(|emit| step.encode(emit));
        }
        changed
    }
}

impl Stream {
    /// Says whether the step changed anything. One that does not fit this stream leaves it as it was.
    fn apply(&mut self, step: Step) -> Result<bool, Malformed> {
        match step {
            Step::Add { id, pairs } => self.add(id, pairs),
            Step::Delete { id } => Ok(self.delete(id)),
            Step::DropOldest { count } if count > self.entries.len() => Err(Malformed),
            Step::DropOldest { count } => {
                self.entries.drop_oldest(count);
                Ok(count > 0)
            }
            Step::SetHistory(history) if Some(history.last_id) < self.entries.newest_id() => Err(Malformed),
            Step::SetHistory(history) => Ok(std::mem::replace(&mut self.history, history) != history),
            Step::SetGroup { group, position } => Ok(self.set_group(group, position)),
            Step::DestroyGroup { group: name } => {
                let group = self.groups.remove(name).ok_or(Malformed)?;
                self.groups_footprint -= Self::group_slot(name) + group.footprint();
                Ok(true)
            }
            Step::SetConsumer { group, consumer, seen_at } => {
                self.edit_group(group, |group| group.set_consumer(consumer, seen_at))
            }
            Step::DeleteConsumer { group, consumer } => self.edit_group(group, |group| group.delete_consumer(consumer)),
            Step::SetPending { group, consumer, id, delivery } => {
                self.edit_group(group, |group| group.set_pending(id, consumer, delivery))?
            }
            Step::Acknowledge { group, id } => self.edit_group(group, |group| group.acknowledge(id)),
        }
    }

    fn add(&mut self, id: Id, pairs: &[&[u8]]) -> Result<bool, Malformed> {
        if id <= self.history.last_id || !pairs.len().is_multiple_of(2) {
            return Err(Malformed);
        }
        self.entries.push(id, pairs);
        self.history.last_id = id;
        self.history.entries_added = self.history.entries_added.saturating_add(1);
        Ok(true)
    }

    fn delete(&mut self, id: Id) -> bool {
        let deleted = self.entries.delete(id);
        if deleted {
            self.history.max_deleted_id = self.history.max_deleted_id.max(id);
        }
        deleted
    }

    fn set_group(&mut self, name: &[u8], position: Position) -> bool {
        if let Some(group) = self.groups.get_mut(name) {
            return std::mem::replace(&mut group.position, position) != position;
        }
        self.groups.entry(name.into()).or_default().position = position;
        self.groups_footprint += Self::group_slot(name);
        true
    }

    fn edit_group<T>(&mut self, name: &[u8], edit: impl FnOnce(&mut Group) -> T) -> Result<T, Malformed> {
        let group = self.groups.get_mut(name).ok_or(Malformed)?;
        self.groups_footprint -= group.footprint();
        let result = edit(group);
        self.groups_footprint += group.footprint();
        Ok(result)
    }

    fn group_slot(name: &[u8]) -> usize {
        tree_slot::<(Box<[u8]>, Group)>() + name.len()
    }
}

impl Large for Stream {
    fn footprint(&self) -> usize {
        size_of::<Stream>() + self.entries.footprint() + self.groups_footprint
    }

    fn logged_bytes(&self) -> usize {
        // A pending entry takes as much of the log as of memory only if its group and consumer have long names.
        self.entries.logged_bytes() + self.groups_footprint
    }

    fn is_spent(&self) -> bool {
        false
    }

    fn duplicate(&self) -> Box<dyn Large> {
        Box::new(self.clone())
    }

    fn describe(&self, emit: &mut dyn FnMut(u8, &[&[u8]])) {
        for entry in self.entries.range(Id::ALL) {
            entry.with_pairs(|pairs| Step::Add { id: entry.id, pairs }.encode(emit));
        }
        Step::SetHistory(self.history).encode(emit);
        for (group, state) in View::Large(self).groups() {
            Step::SetGroup { group, position: state.position }.encode(emit);
            for consumer in state.consumers() {
                Step::SetConsumer { group, consumer: consumer.name(), seen_at: consumer.seen_at() }.encode(emit);
            }
            for (id, Pending { consumer, delivery }) in state.pending_in(Id::ALL) {
                Step::SetPending { group, consumer, id, delivery: *delivery }.encode(emit);
            }
        }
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
}
