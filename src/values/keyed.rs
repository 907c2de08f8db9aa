//! What hashes, sets and sorted sets have in common: entries with distinct keys, either packed or in a table.

use std::collections::HashMap;

use either::Either;

use super::entry::Entry;
use super::table::Table;
use super::{Collection, Editor, Form, UndoLog, View, packed};
use crate::time::Time;

/// A collection whose elements are found by key.
pub trait Keyed: Collection {
    const HAS_VALUES: bool = true;

    /// The command that removes elements by key.
    const REMOVE_COMMAND: &[u8];

    /// An entry as the commands see it, such as a member and its score.
    type Element<'a>;

    fn element(entry: Entry<'_>) -> Self::Element<'_>;

    fn table(&self) -> &Table;

    fn unpack(packed: &[u8]) -> Self;

    fn pack(&self) -> Vec<u8>;

    /// Returns whether the key was present.
    fn remove_key(&mut self, key: &[u8]) -> bool;

    /// Reads the blocks that a change to `key` will need.
    fn read_blocks_of(&self, key: &[u8]) {
        self.table().get(key);
    }

    // Only a hash, whose fields may have deadlines, replaces the methods below.

    /// The part of the packed form that has the entries.
    #[inline]
    fn packed_entries(bytes: &[u8]) -> &[u8] {
        bytes
    }

    /// As `remove_key`, for the packed form.
    fn remove_packed(bytes: &mut Vec<u8>, key: &[u8]) -> bool {
        packed::remove_key(bytes, key)
    }

    /// Writes the undo steps that restore `key`, which now has `value` or is absent.
    fn save(&self, log: &mut UndoLog, key: &[u8], value: Option<&[u8]>) -> bool {
        save_element::<Self>(log, key, value)
    }

    #[inline]
    fn has_expired(_: View<Self>, _key: &[u8], _: Time) -> bool {
        false
    }

    /// How many elements have expired and are still stored.
    #[inline]
    fn expired_len(_: View<Self>, _: Time) -> usize {
        0
    }
}

/// The journal step that removes an element. Its field is the key.
pub const REMOVE: u8 = 0;
/// The journal step that stores an element. Its fields are the key and, except in a set, the value.
pub const STORE: u8 = 1;

/// The most elements whose blocks a command reads before its first change.
pub(super) const READ_AHEAD: usize = 128;
/// A sample of more than one in this many elements is taken in one pass over all of them.
pub(super) const SPARSE_SAMPLE: usize = 32;

/// Writes the undo step that restores `key` to `value`, or removes `key` if `value` is `None`.
pub(super) fn save_element<C: Keyed>(log: &mut UndoLog, key: &[u8], value: Option<&[u8]>) -> bool {
    match value {
        Some(value) if C::HAS_VALUES => log.push(STORE, &[key, value]),
        Some(_) => log.push(STORE, &[key]),
        None => log.push(REMOVE, &[key]),
    }
}

impl<'a, C: Keyed> View<'a, C> {
    pub fn len(self) -> usize {
        match self {
            View::Packed(bytes) => packed::len(C::packed_entries(bytes)),
            View::Large(large) => large.table().len(),
        }
    }

    pub fn contains(self, key: &[u8]) -> bool {
        self.value(key).is_some()
    }

    /// The order of the elements is unspecified.
    pub fn iter(self) -> impl Iterator<Item = C::Element<'a>> {
        self.entries().map(C::element)
    }

    /// Continues `iter` at index `rank`, without walking the elements before it in a large collection.
    pub fn iter_from_rank(self, rank: usize) -> impl Iterator<Item = C::Element<'a>> {
        let entries = match self {
            View::Packed(bytes) => Either::Left(packed::entries(C::packed_entries(bytes)).skip(rank)),
            View::Large(large) => Either::Right(large.table().range(rank..self.len())),
        };
        entries.map(C::element)
    }

    /// Visits about `count` elements and returns the next cursor, which is 0 at the end. A full scan visits every
    /// element that is present from its first call to its last.
    pub(super) fn scan_entries(self, cursor: u64, count: usize, visit: impl FnMut(Entry<'a>)) -> u64 {
        match self {
            View::Packed(_) => {
                self.entries().for_each(visit);
                0
            }
            View::Large(large) => large.table().scan(cursor, count, visit),
        }
    }

    /// Picks `count` distinct elements uniformly at random, or all of them if there are fewer.
    pub fn sample(self, count: usize) -> impl Iterator<Item = C::Element<'a>> {
        distinct_ranks(self.len(), count).filter_map(move |rank| self.entries().nth(rank)).map(C::element)
    }

    #[inline]
    pub(super) fn value(self, key: &[u8]) -> Option<&'a [u8]> {
        match self {
            View::Packed(bytes) => {
                packed::entries(C::packed_entries(bytes)).find(|entry| entry.has_key(key)).map(|entry| entry.value)
            }
            View::Large(large) => large.table().get(key),
        }
    }

    pub(super) fn entries(self) -> impl Iterator<Item = Entry<'a>> {
        match self {
            View::Packed(bytes) => Either::Left(packed::entries(C::packed_entries(bytes))),
            View::Large(large) => Either::Right(large.table().iter()),
        }
    }
}

impl<C: Keyed> Editor<C> {
    /// Call this before changing several keys. Blocks that are on disk can then be fetched together and by another
    /// thread, which is no longer possible after the first change.
    #[inline]
    pub fn read_ahead<'k>(&self, keys: impl ExactSizeIterator<Item = &'k [u8]>) {
        if let Some(large) = self.partial().filter(|_| keys.len() > 1) {
            keys.take(READ_AHEAD).for_each(|key| large.read_blocks_of(key));
        }
    }

    #[inline]
    pub(super) fn partial(&self) -> Option<&C> {
        if let (true, Form::Large(large)) = (self.journal.is_partial, &self.form) { Some(large) } else { None }
    }

    /// Removes the element with this key, and returns whether there was one. One that has expired is left to expiry.
    pub fn remove(&mut self, key: &[u8]) -> bool {
        if C::has_expired(self.view(), key, self.now) {
            return false;
        }
        let removed = match &mut self.form {
            Form::Packed(bytes) => C::remove_packed(bytes, key),
            Form::Large(large) => {
                let save = |log: &mut UndoLog| large.table().get(key).is_none_or(|old| large.save(log, key, Some(old)));
                self.journal.save(save) && large.remove_key(key)
            }
        };
        if removed {
            self.journal.record(REMOVE, &[key]);
            self.journal.replicate(|out| out.merge(C::REMOVE_COMMAND, &[], &[key], &[]));
            self.pack_if_small();
        }
        removed
    }

    /// Saves the current state of `key` to the undo log before a store. Returns whether the store may go ahead.
    #[inline]
    pub(super) fn save(&mut self, key: &[u8]) -> bool {
        let Form::Large(large) = &self.form else { return true };
        self.journal.save(|log| large.save(log, key, large.table().get(key)))
    }

    /// Converts the collection to the large form if it is packed, and returns that form.
    pub(super) fn make_large(&mut self) -> &mut C {
        if let Form::Packed(bytes) = &self.form {
            self.form = Form::Large(Box::new(C::unpack(bytes)));
        }
        match &mut self.form {
            Form::Large(large) => large,
            Form::Packed(_) => unreachable!("it was just unpacked"),
        }
    }

    pub(super) fn pack_if_small(&mut self) {
        if let Form::Large(large) = &self.form
            && packed::should_pack(large.table().len(), large.table().entry_bytes())
        {
            self.set_packed(large.pack());
        }
    }
}

/// Picks `count` distinct ranks below `len` uniformly. Only a small `count` needs memory, in proportion to itself.
pub(super) fn distinct_ranks(len: usize, count: usize) -> impl Iterator<Item = usize> {
    if count > len / SPARSE_SAMPLE {
        return Either::Left(ascending_ranks(len, count));
    }
    // Run the first `count` steps of a Fisher-Yates shuffle, and store only the ranks that have moved.
    let mut moved = HashMap::new();
    Either::Right((0..count).map(move |step| {
        let displaced = moved.remove(&step).unwrap_or(step);
        match fastrand::usize(step..len) {
            chosen if chosen == step => displaced,
            chosen => moved.insert(chosen, displaced).unwrap_or(chosen),
        }
    }))
}

/// As `distinct_ranks`, in order, and in a time that grows with `len`.
pub(super) fn ascending_ranks(len: usize, mut wanted: usize) -> impl Iterator<Item = usize> {
    (0..len).filter(move |rank| {
        let chosen = fastrand::usize(..len - rank) < wanted;
        wanted -= usize::from(chosen);
        chosen
    })
}
