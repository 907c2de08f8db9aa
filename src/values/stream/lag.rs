//! How far a consumer group is behind its stream. Where deletions make that unknown without a count, it is `None`.

use std::cmp::Ordering;

use super::{GroupPosition, Id, Stream};
use crate::values::View;

impl View<'_, Stream> {
    /// Counts the entries not yet delivered to a group at `position`. Counters set by a client can make it negative.
    pub fn lag(self, position: GroupPosition) -> Option<i64> {
        let added = self.metadata().entries_added;
        let Some(oldest) = self.oldest_id().filter(|_| added > 0) else { return Some(0) };
        if position.last_delivered < oldest && self.metadata().max_deleted_id < oldest {
            return Some(self.len().cast_signed());
        }
        let counted = position.entries_read.filter(|_| !self.has_gap_from(position.last_delivered));
        let read = counted.or_else(|| self.added_up_to(position.last_delivered))?;
        Some(added.wrapping_sub(read).cast_signed())
    }

    /// Returns the position of a group after the next entry, `id`, has been delivered to it.
    pub fn advance(self, position: GroupPosition, id: Id) -> GroupPosition {
        // A trim may have dropped entries that the group never got, and then its count is behind.
        let last = position.last_delivered;
        let counted = position.entries_read.filter(|_| Some(last) >= self.oldest_id() && !self.has_gap_from(last));
        let entries_read = match counted {
            Some(read) => Some(read.saturating_add(1)),
            None if self.metadata().entries_added == 0 => position.entries_read,
            None => self.added_up_to(id),
        };
        GroupPosition { last_delivered: id, entries_read }
    }

    /// Whether XDEL has removed an entry at or after `id`.
    fn has_gap_from(self, id: Id) -> bool {
        let deleted = self.metadata().max_deleted_id;
        deleted != Id::MIN && deleted >= id
    }

    /// How many entries were ever added with an id up to `id`. This is known only at the two ends of the stream,
    /// which must not be empty.
    fn added_up_to(self, id: Id) -> Option<u64> {
        let metadata = self.metadata();
        if id != Id::MIN && id < metadata.max_deleted_id {
            return None;
        } else if id == metadata.last_id {
            return Some(metadata.entries_added);
        }
        let oldest = self.oldest_id().filter(|&oldest| metadata.max_deleted_id < oldest)?;
        let gone = metadata.entries_added.saturating_sub(self.len());
        match id.cmp(&oldest) {
            Ordering::Less => Some(gone),
            Ordering::Equal => Some(gone + 1),
            Ordering::Greater => None,
        }
    }
}
