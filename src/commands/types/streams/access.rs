//! How the stream commands reach a stream, one of its groups, or a consumer.

use crate::commands::prelude::*;
use crate::values::stream::{Activity, Group, Id, Step};
use crate::values::{BLOCK, Editor, Stream, View};

pub(super) const CONSUMER_CREATED: Event = Event("xgroup-createconsumer");

/// The most bytes of a key or a name that an error message quotes.
pub(super) const MAX_QUOTED: usize = 512;

/// Edits the stream at `key` with a change that cannot fail.
pub(super) fn edit<T>(db: &mut Db, key: &[u8], event: Event, act: impl FnOnce(&mut Editor<Stream>) -> T) -> Result<T> {
    db.edit(key, event, |stream| Ok(act(stream)))
}

/// Returns a stream and its group `name`. If either is missing, `context` is appended to the error message.
pub(super) fn read_group<'a>(
    db: &'a mut Db,
    key: &[u8],
    name: &[u8],
    context: &str,
) -> Result<(View<'a, Stream>, Group<'a>)> {
    db.read::<Stream>(key)?.and_then(|stream| Some((stream, stream.group(name)?))).ok_or_else(|| {
        let (key, name) = (quoted(key, MAX_QUOTED), quoted(name, MAX_QUOTED));
        format!("NOGROUP No such key '{key}' or consumer group '{name}'{context}").into()
    })
}

pub(super) fn no_such_group(key: &[u8], name: &[u8]) -> Error {
    format!("NOGROUP No such consumer group '{}' for key name '{}'", quoted(name, MAX_QUOTED), quoted(key, MAX_QUOTED))
        .into()
}

/// The consumer that a command reads or claims for, and its group.
#[derive(Clone, Copy)]
pub(super) struct GroupConsumer<'a> {
    pub group: &'a [u8],
    pub consumer: &'a [u8],
}

impl GroupConsumer<'_> {
    /// Reserves memory for this consumer to join `groups` groups and be given `entries` entries. Reading is how a queue
    /// drains, so it is allowed when memory is full, and the dispatcher reserves nothing for it.
    pub fn reserve(self, db: &mut Db, groups: usize, entries: usize) -> Outcome {
        db.check_length(self.consumer.len())?;
        db.reserve(groups * self.size() + entries * (Group::MAX_PENDING_FOOTPRINT + size_of::<Id>()))
    }

    /// The most memory that joining a group takes.
    fn size(self) -> usize {
        self.consumer.len() + BLOCK / 4
    }

    /// For a consumer that has asked and got nothing. Returns false if it has yet to be created, by `touch_and_edit`.
    ///
    /// Idle consumers poll all the time, so this writes nothing to the log. It does not fail for lack of room either:
    /// a new consumer is then created by a later request. `groups` is how many the command may have it join.
    pub fn touch_without_edit(self, db: &mut Db, key: &[u8], groups: usize) -> Result<bool> {
        if read_group(db, key, self.group, "")?.1.consumer(self.consumer).is_none() {
            // Joining reserves the consumer's size as working memory, and again as metadata.
            return Ok(!db.has_room_for_metadata(key, 2 * groups * self.size())?);
        }
        let now = db.now().millis();
        db.annotate(key, |stream: &mut Stream| stream.mark_seen(self.group, self.consumer, now))?;
        Ok(true)
    }

    /// Updates the consumer's times, creating the consumer if it is new, and then applies `change`. A consumer
    /// `is_active` if the change gives it entries to acknowledge.
    pub fn touch_and_edit(
        self,
        db: &mut Db,
        key: &[u8],
        is_active: bool,
        change: impl FnOnce(&mut Editor<Stream>),
    ) -> Outcome {
        let now = db.now().millis();
        let old = read_group(db, key, self.group, "")?.1.consumer(self.consumer).map(|consumer| consumer.activity);
        if old.is_none() {
            db.reserve_metadata(self.consumer.len())?;
        }
        let activity = if is_active { Activity::at(now) } else { Activity { seen_at: now, ..old.unwrap_or_default() } };
        edit(db, key, if old.is_none() { CONSUMER_CREATED } else { Event::UNNAMED }, |stream| {
            stream.apply(Step::SetConsumer { group: self.group, consumer: self.consumer, activity });
            change(stream);
        })
    }
}
