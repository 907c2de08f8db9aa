//! Streams: entries ordered by id, and the consumer groups that read them.
//!
//! A stream is always in the large form, which for a short stream is one small block. An empty stream keeps its key.

mod block;
mod entries;
mod group;
mod id;
mod lag;
mod large;
mod step;
mod undo;

use std::ops::RangeInclusive;

pub use block::Entry;
pub use entries::{Trim, TrimStrategy};
pub use group::{Consumer, Delivery, Group, GroupPosition, PendingEntry};
pub use id::{Id, Metadata};
use large::EMPTY;
pub use large::Stream;
use step::Step;

use super::{Editor, Form, View};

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

    pub fn metadata(self) -> Metadata {
        self.stream().metadata
    }

    pub fn block_count(self) -> usize {
        self.stream().entries.block_count()
    }

    pub fn get(self, id: Id) -> Option<Entry<'a>> {
        self.range(id..=id).next()
    }

    pub fn range(self, ids: RangeInclusive<Id>) -> impl Iterator<Item = Entry<'a>> + Clone {
        self.stream().entries.range(ids)
    }

    pub fn range_reversed(self, ids: RangeInclusive<Id>) -> impl Iterator<Item = Entry<'a>> + Clone {
        self.stream().entries.range_reversed(ids)
    }

    pub fn oldest_id(self) -> Option<Id> {
        self.range(Id::ALL).next().map(|entry| entry.id)
    }

    /// The id of the newest remaining entry, which may be below `Metadata::last_id`.
    pub fn newest_id(self) -> Option<Id> {
        self.stream().entries.newest_id()
    }

    pub fn group(self, name: &[u8]) -> Option<&'a Group> {
        self.stream().groups.get(name)
    }

    /// Iterates over the groups in order of name.
    pub fn groups(self) -> impl ExactSizeIterator<Item = (&'a [u8], &'a Group)> {
        self.stream().groups.iter().map(|(name, group)| (&**name, group))
    }
}

/// Each edit returns whether it changed the stream. An edit that names a missing group or consumer changes nothing.
impl Editor<Stream> {
    /// Adds an entry, unless `id` is not above the last id. `pairs` holds names and values alternating.
    pub fn add(&mut self, id: Id, pairs: &[&[u8]]) -> bool {
        self.apply_step(Step::Add { id, pairs })
    }

    pub fn delete(&mut self, id: Id) -> bool {
        self.apply_step(Step::Delete { id })
    }

    /// Drops the oldest entries, and returns how many.
    pub fn trim(&mut self, trim: Trim) -> u64 {
        let count = self.view().stream().entries.count_to_drop(trim);
        self.apply_step(Step::DropOldest { count });
        count
    }

    /// Refuses a last id below the newest entry's. On a new stream this always counts as a change, and creates the key.
    pub fn set_metadata(&mut self, metadata: Metadata) -> bool {
        self.apply_step(Step::SetMetadata(metadata))
    }

    /// Creates a group, or sets the position of an existing one.
    pub fn set_group(&mut self, group: &[u8], position: GroupPosition) -> bool {
        self.apply_step(Step::SetGroup { group, position })
    }

    pub fn destroy_group(&mut self, group: &[u8]) -> bool {
        self.apply_step(Step::DestroyGroup { group })
    }

    /// Creates a consumer, or updates the time at which it was last seen.
    pub fn set_consumer(&mut self, group: &[u8], consumer: &[u8], seen_at: u64) -> bool {
        self.apply_step(Step::SetConsumer { group, consumer, seen_at })
    }

    /// Removes a consumer and its pending entries.
    pub fn delete_consumer(&mut self, group: &[u8], consumer: &[u8]) -> bool {
        self.apply_step(Step::DeleteConsumer { group, consumer })
    }

    /// Makes `id` pending for `consumer`, and takes it from any other consumer.
    pub fn set_pending(&mut self, group: &[u8], consumer: &[u8], id: Id, delivery: Delivery) -> bool {
        self.apply_step(Step::SetPending { group, consumer, id, delivery })
    }

    pub fn acknowledge(&mut self, group: &[u8], id: Id) -> bool {
        self.apply_step(Step::Acknowledge { group, id })
    }

    fn apply_step(&mut self, step: Step) -> bool {
        let changed = match &mut self.form {
            Form::Large(stream) => match self.journal.undo_log() {
                Some(log) => stream.save_and_apply(log, step),
                None => stream.apply(step) == Ok(true),
            },
            Form::Packed(_) => {
                let mut stream = Box::<Stream>::default();
                let created = stream.apply(step) == Ok(true) || matches!(step, Step::SetMetadata(_));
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
