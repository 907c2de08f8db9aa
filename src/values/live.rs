//! Reading a hash, set or sorted set without the elements that have expired. Only the fields of a hash ever do.
//!
//! An expired field stays stored for a while: until its turn comes, its primary says so, or a pause is over.

use std::collections::HashSet;

use either::Either;

use super::entry::Entry;
use super::keyed::{SPARSE_SAMPLE, ascending_ranks};
use super::{Editor, Keyed, View};
use crate::time::Time;

/// If fewer than one in this many stored elements are live, picking among all of them would take too many tries.
const MAX_TRIES: usize = 16;

/// A [`View`] as of one moment. Its methods mean the same as those of a view.
pub struct Live<'a, C> {
    stored: View<'a, C>,
    now: Time,
    expired: usize,
}

impl<C> Clone for Live<'_, C> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<C> Copy for Live<'_, C> {}

/// An empty collection.
impl<C> Default for Live<'_, C> {
    fn default() -> Self {
        Live { stored: View::Packed(&[]), now: Time::default(), expired: 0 }
    }
}

impl<'a, C: Keyed> View<'a, C> {
    #[inline]
    pub fn as_of(self, now: Time) -> Live<'a, C> {
        Live { stored: self, now, expired: C::expired_len(self, now) }
    }
}

impl<C: Keyed> Editor<C> {
    #[inline]
    pub fn live(&self) -> Live<'_, C> {
        self.view().as_of(self.now)
    }
}

impl<'a, C: Keyed> Live<'a, C> {
    /// All that is stored, expired or not.
    pub fn stored(self) -> View<'a, C> {
        self.stored
    }

    pub(super) fn now(self) -> Time {
        self.now
    }

    pub fn len(self) -> usize {
        self.stored.len() - self.expired
    }

    pub fn contains(self, key: &[u8]) -> bool {
        self.value(key).is_some()
    }

    pub fn iter(self) -> impl Iterator<Item = C::Element<'a>> {
        self.entries().map(C::element)
    }

    pub fn scan(self, cursor: u64, count: usize, mut visit: impl FnMut(C::Element<'a>)) -> u64 {
        self.stored.scan_entries(cursor, count, |entry| {
            if self.is_live(entry.key) {
                visit(C::element(entry));
            }
        })
    }

    /// Picks elements uniformly at random, for as long as it is asked.
    pub fn picks(self) -> impl Iterator<Item = C::Element<'a>> {
        self.random_entries().map(C::element)
    }

    pub fn sample(self, count: usize) -> impl Iterator<Item = C::Element<'a>> {
        if self.expired == 0 {
            return Either::Left(self.stored.sample(count));
        }
        Either::Right(self.sample_past_expired(count).map(C::element))
    }

    fn sample_past_expired(self, count: usize) -> impl Iterator<Item = Entry<'a>> {
        if count <= self.len() / SPARSE_SAMPLE {
            let mut seen = HashSet::new();
            return Either::Left(self.random_entries().filter(move |entry| seen.insert(entry.key)).take(count));
        }
        let (mut entries, mut passed) = (self.entries(), 0);
        let ranks = ascending_ranks(self.len(), count);
        Either::Right(ranks.filter_map(move |rank| entries.nth(rank - std::mem::replace(&mut passed, rank + 1))))
    }

    fn random_entries(self) -> impl Iterator<Item = Entry<'a>> {
        let stored = self.stored;
        let live_ranks = (self.len() * MAX_TRIES < stored.len()).then(|| {
            let live = stored.entries().enumerate().filter(|(_, entry)| self.is_live(entry.key));
            Vec::from_iter(live.map(|(rank, _)| rank))
        });
        let pick = move || match &live_ranks {
            Some(ranks) => stored.entries().nth(*fastrand::choice(ranks)?),
            None => stored.entries().nth(fastrand::choice(0..stored.len())?),
        };
        std::iter::from_fn(pick).filter(move |entry| self.is_live(entry.key))
    }

    #[inline]
    pub(super) fn value(self, key: &[u8]) -> Option<&'a [u8]> {
        self.stored.value(key).filter(|_| self.is_live(key))
    }

    fn entries(self) -> impl Iterator<Item = Entry<'a>> {
        self.stored.entries().filter(move |entry| self.is_live(entry.key))
    }

    #[inline]
    pub fn is_live(self, key: &[u8]) -> bool {
        self.expired == 0 || !C::has_expired(self.stored, key, self.now)
    }
}
