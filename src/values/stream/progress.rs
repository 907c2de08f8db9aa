//! How far a group is behind its stream. Deletions can make that unknowable without counting, and then it is `None`.

use std::cmp::Ordering;

use super::{Id, Position, Stream};
use crate::values::View;

impl View<'_, Stream> {
    /// How many entries a group at `position` has yet to be given. Counters that were set by hand can make it negative.
    pub fn lag(self, position: Position) -> Option<i64> {
        let added = self.history().entries_added;
        if added == 0 {
            return Some(0);
        }
        let counted = position.entries_read.filter(|_| !self.has_gap_from(position.last_delivered));
        let read = counted.or_else(|| self.added_up_to(position.last_delivered))?;
        Some(added.wrapping_sub(read).cast_signed())
    }

    /// Where a group at `position` is once it has been given the entry `id`, which is the next one.
    pub fn advance(self, position: Position, id: Id) -> Position {
        let counted = position.entries_read.filter(|_| !self.has_gap_from(id)).map(|read| read.saturating_add(1));
        Position { last_delivered: id, entries_read: counted.or_else(|| self.added_up_to(id)) }
    }

    /// Whether an entry at or after `id` was deleted from among those that remain.
    fn has_gap_from(self, id: Id) -> bool {
        let deleted = self.history().max_deleted_id;
        deleted != Id::MIN && deleted >= id && self.oldest_id().is_some_and(|oldest| oldest <= deleted)
    }

    /// How many entries were ever added with an id up to `id`. That is known only at the ends of the stream.
    fn added_up_to(self, id: Id) -> Option<u64> {
        let history = self.history();
        if history.entries_added == 0 || id == history.last_id || (self.len() == 0 && id < history.last_id) {
            return Some(history.entries_added);
        }
        let oldest = self.oldest_id().filter(|&oldest| history.max_deleted_id < oldest)?;
        let gone = history.entries_added.saturating_sub(self.len());
        match id.cmp(&oldest) {
            Ordering::Less => Some(gone),
            Ordering::Equal => Some(gone + 1),
            Ordering::Greater => None,
        }
    }
}
