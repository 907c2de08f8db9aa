//! Sorted sets: members ordered by score, and by their bytes where scores are equal.
//!
//! Every kind of range is first turned into ranks, which can then be counted, read or removed.

mod large;
mod score;

use std::ops::{Bound, Range};

use either::Either;

use super::entry::Entry;
use super::keyed::{Keyed, READ_AHEAD, STORE};
use super::undo::REMOVAL_BATCH;
use super::{Editor, Form, View, packed};
use crate::number::{decimal, double, varint};
pub use large::SortedSet;
use large::{REMOVE_RANKS, compare};
pub(super) use score::is_score;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Ascending,
    Descending,
}

impl<'a> View<'a, SortedSet> {
    pub fn score(self, member: &[u8]) -> Option<f64> {
        self.value(member).map(score::decode)
    }

    /// The index of `member` in ascending order.
    pub fn rank(self, member: &[u8]) -> Option<usize> {
        match self {
            View::Packed(bytes) => packed::entries(bytes).position(|entry| entry.has_key(member)),
            View::Large(large) => large.rank(member),
        }
    }

    /// The members with these ranks, and their scores. Ranks always count from the lowest score.
    pub fn range(self, ranks: Range<usize>, direction: Direction) -> impl Iterator<Item = (&'a [u8], f64)> {
        let ranks = ranks.start..ranks.end.min(self.len());
        let walk = |bytes| packed::entries(bytes).skip(ranks.start).take(ranks.len());
        let entries = match (self, direction) {
            (View::Packed(bytes), Direction::Ascending) => Either::Left(Either::Left(walk(bytes))),
            (View::Packed(bytes), Direction::Descending) => {
                let mut entries = Vec::with_capacity(ranks.len());
                entries.extend(walk(bytes));
                Either::Left(Either::Right(entries.into_iter().rev()))
            }
            (View::Large(large), Direction::Ascending) => Either::Right(Either::Left(large.order.range(ranks))),
            (View::Large(large), Direction::Descending) => Either::Right(Either::Right(large.order.range(ranks).rev())),
        };
        entries.map(SortedSet::element)
    }

    pub fn ranks_by_score(self, min: Bound<f64>, max: Bound<f64>) -> Range<usize> {
        self.ranks_between(min, max, |limit, or_equal| {
            let below = |score: f64| score < limit || (or_equal && score == limit);
            match self {
                View::Packed(_) => self.iter().take_while(|&(_, score)| below(score)).count(),
                View::Large(large) => large.count_below(limit, below),
            }
        })
    }

    /// The ranks of the members between the bounds. Meaningful only if members ascend with rank, as with equal scores.
    pub fn ranks_by_member(self, min: Bound<&[u8]>, max: Bound<&[u8]>) -> Range<usize> {
        self.ranks_between(min, max, |limit, or_equal| {
            let below = |member: &[u8]| member < limit || (or_equal && member == limit);
            match self {
                View::Packed(_) => self.iter().take_while(|&(member, _)| below(member)).count(),
                View::Large(large) => large.order.partition_point(|entry| below(entry.key)),
            }
        })
    }

    /// `count_below(limit, or_equal)` must count the members below `limit`, and with `or_equal` also those equal to it.
    fn ranks_between<T>(self, min: Bound<T>, max: Bound<T>, count_below: impl Fn(T, bool) -> usize) -> Range<usize> {
        let start = match min {
            Bound::Included(min) => count_below(min, false),
            Bound::Excluded(min) => count_below(min, true),
            Bound::Unbounded => 0,
        };
        let end = match max {
            Bound::Included(max) => count_below(max, true),
            Bound::Excluded(max) => count_below(max, false),
            Bound::Unbounded => self.len(),
        };
        start..end.max(start)
    }
}

impl Editor<SortedSet> {
    /// Sets the score of `member`, which must not be NaN, and returns its previous score.
    pub fn set(&mut self, member: &[u8], score: f64) -> Option<f64> {
        debug_assert!(!score.is_nan());
        if !self.save(member) {
            return None;
        }
        // Adding zero turns -0 into 0, as Redis's small sorted sets do.
        let score = score + 0.0;
        let entry = Entry { key: member, value: &score::encode(score) };
        let previous = match &mut self.form {
            Form::Large(large) => large.set(member, score),
            Form::Packed(bytes) => {
                let found = packed::find(bytes, |old| old.has_key(member));
                let (span, previous) = found.map(|(span, old)| (span, score::decode(old.value))).unzip();
                if previous != Some(score) && !move_packed(bytes, span, entry, score) {
                    self.make_large().set(member, score);
                }
                previous
            }
        };
        if previous != Some(score) {
            self.journal.record(STORE, &[member, entry.value]);
            self.journal.replicate(|out| out.merge(b"ZADD", &[], &[&double::format(score), member], &[]));
        }
        previous
    }

    /// As [`Editor::read_ahead`], for members that are about to get these scores.
    #[inline]
    pub fn read_ahead_scored<'m>(&self, members: impl ExactSizeIterator<Item = (&'m [u8], Option<f64>)>) {
        if let Some(set) = self.partial().filter(|_| members.len() > 1) {
            members.take(READ_AHEAD).for_each(|(member, score)| set.read_places_of(member, score));
        }
    }

    /// Removes the members with these ranks, and returns how many there were.
    pub fn remove_ranks(&mut self, ranks: Range<usize>) -> usize {
        let ranks = ranks.start..ranks.end.min(self.view().len());
        if ranks.is_empty() || self.journal.has_faulted() {
            return 0;
        }
        match &mut self.form {
            Form::Packed(bytes) => packed::remove_ranks(bytes, ranks.clone()),
            Form::Large(large) => match self.journal.undo_log() {
                None => large.remove_ranks(ranks.clone()),
                Some(log) => {
                    for start in ranks.clone().step_by(REMOVAL_BATCH).rev() {
                        let batch = start..ranks.end.min(start + REMOVAL_BATCH);
                        if !large.order.range(batch.clone()).all(|entry| log.push(STORE, &[entry.key, entry.value])) {
                            break;
                        }
                        large.remove_ranks(batch);
                    }
                }
            },
        }
        self.journal.record(REMOVE_RANKS, &[&varint::encode(ranks.start as u64), &varint::encode(ranks.end as u64)]);
        self.journal.replicate(|out| {
            out.push(
                &[b"ZREMRANGEBYRANK"],
                &[&decimal::text(ranks.start as u64), &decimal::text(ranks.end as u64 - 1)],
            );
        });
        self.pack_if_small();
        ranks.len()
    }
}

/// Removes the `old` entry and inserts `entry` in order. Returns false, with `old` removed, if `entry` does not fit.
fn move_packed(bytes: &mut Vec<u8>, old: Option<packed::Span>, entry: Entry, score: f64) -> bool {
    if let Some(span) = old {
        packed::remove(bytes, span, 1);
    }
    let next = packed::find(bytes, |other| compare(other, entry.key, score).is_gt()).map(|(span, _)| span);
    packed::insert(bytes, next, entry)
}
