//! How a search says what it looks for in a tree.

use std::cmp::Ordering;

use crate::values::entry::Entry;

/// A 32-bit summary of an entry's place in the order. A search compares these, and reads entries only on a tie.
pub type SortKey = u32;

/// The target of a search.
pub struct Probe<F> {
    pub sort_key: SortKey,
    /// Compares an entry that has the same sort key with the target.
    pub tie_break: F,
}

impl<F: Fn(Entry) -> Ordering> Probe<F> {
    #[inline]
    pub(super) fn compare<'a>(&self, sort_key: SortKey, entry: impl FnOnce() -> Entry<'a>) -> Ordering {
        sort_key.cmp(&self.sort_key).then_with(|| (self.tie_break)(entry()))
    }
}
