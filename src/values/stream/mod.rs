//! Streams: entries ordered by id, and the consumer groups that read them.
//!
//! A stream is always in the large form, which for a short stream is one small block. An empty stream keeps its key.

mod block;
mod effects;
mod entries;
mod group;
mod group_view;
mod id;
mod idempotence;
mod lag;
mod large;
mod pending;
mod pending_block;
mod pending_tree;
mod producers;
mod references;
mod root;
mod step;
mod undo;

use std::ops::Bound;
use std::sync::LazyLock;

pub use block::Entry;
pub use entries::{Trim, TrimStrategy};
pub use group::{Activity, Consumer, GroupPosition};
pub use group_view::Group;
pub use id::{Id, IdRange, Metadata};
pub use large::Stream;
pub use pending::{Delivery, PendingEntry};
pub use producers::{Idempotence, Producer, Producers, RecordLimits};
pub use references::References;
pub use step::Step;

use super::{Editor, Form, View};

impl<'a> View<'a, Stream> {
    fn stream(self) -> &'a Stream {
        static EMPTY: LazyLock<Stream> = LazyLock::new(Stream::default);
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

    pub fn range(self, ids: IdRange) -> impl Iterator<Item = Entry<'a>> + Clone {
        self.stream().entries.range(ids)
    }

    /// Whether `test` holds for any entry. This takes little memory, however long the stream is.
    pub fn any(self, test: &dyn Fn(Entry) -> bool) -> bool {
        self.stream().entries.any(test)
    }

    pub fn range_reversed(self, ids: IdRange) -> impl Iterator<Item = Entry<'a>> + Clone {
        self.stream().entries.range_reversed(ids)
    }

    pub fn oldest_id(self) -> Option<Id> {
        self.stream().entries.oldest_id()
    }

    /// The id of the newest remaining entry, which may be below `Metadata::last_id`.
    pub fn newest_id(self) -> Option<Id> {
        self.stream().entries.newest_id()
    }

    pub fn group(self, name: &[u8]) -> Option<Group<'a>> {
        self.stream().group(name)
    }

    /// Iterates over the groups in order of name.
    pub fn groups(self) -> impl ExactSizeIterator<Item = (&'a [u8], Group<'a>)> {
        self.stream().groups.iter().map(move |(name, group)| (&**name, self.stream().view_of(group)))
    }

    /// Iterates over the groups whose names are not below `first`.
    pub fn groups_from(self, first: &[u8]) -> impl Iterator<Item = (&'a [u8], Group<'a>)> + use<'a> {
        let groups = self.stream().groups.range::<[u8], _>((Bound::Included(first), Bound::Unbounded));
        groups.map(move |(name, group)| (&**name, self.stream().view_of(group)))
    }

    /// `None` until a command has recorded a message or set the limits for that.
    pub fn producers(self) -> Option<&'a Producers> {
        self.stream().producers.as_deref()
    }

    pub fn idempotence(self) -> Option<Idempotence> {
        self.producers().map(|producers| producers.idempotence)
    }
}

/// What is no change to a stream's data, and so is neither logged nor undone.
impl Stream {
    /// Gives a group the index by time, if it has no pending entries. Otherwise that takes a step.
    pub fn index_empty_group(&mut self, group: &[u8]) {
        if let Some(group) = self.groups.get_mut(group) {
            group.has_index_by_time |= group.pending_count == 0;
        }
    }

    /// Notes when a consumer last asked for entries, if it exists.
    pub fn mark_seen(&mut self, group: &[u8], consumer: &[u8], seen_at: u64) {
        if let Some(consumer) = self.groups.get_mut(group).and_then(|group| group.consumer_mut(consumer)) {
            consumer.activity.seen_at = seen_at;
        }
    }
}

impl Editor<Stream> {
    /// Drops the oldest entries, and returns how many.
    pub fn trim(&mut self, trim: Trim) -> u64 {
        let count = self.view().stream().entries.count_to_drop(trim);
        self.apply(Step::DropOldest { count });
        count
    }

    /// Returns whether the step changed the stream. A step that names a missing group or consumer changes nothing.
    pub fn apply(&mut self, step: Step) -> bool {
        if self.journal.has_faulted() {
            return false;
        }
        let before = self.journal.is_replicating().then(|| effects::Before::new(self.view(), step));
        let changed = match &mut self.form {
            Form::Large(stream) => match self.journal.undo_log() {
                Some(log) => stream.save_and_apply(log, step),
                None => stream.apply(step) == Ok(true),
            },
            Form::Packed(_) => {
                let mut stream = Box::<Stream>::default();
                // Setting the metadata creates the key, even if the values are those of a new stream.
                let created = stream.apply(step) == Ok(true) || matches!(step, Step::SetMetadata(_));
                if created {
                    self.form = Form::Large(stream);
                }
                created
            }
        };
        if changed {
            self.journal.record_with(|emit| step.encode(emit));
            if let (Some(before), Form::Large(stream)) = (before, &self.form) {
                self.journal.replicate(|out| effects::write(out, step, before, View::Large(stream)));
            }
        }
        changed
    }
}
