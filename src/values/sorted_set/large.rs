//! The large form of a sorted set, which stores each entry twice: in a table by member, and in a tree by score.

use std::cmp::Ordering;
use std::ops::Range;

use super::score;
use crate::number::varint;
use crate::values::entry::Entry;
use crate::values::entry_tree::{EntryTree, Probe};
use crate::values::keyed::{Keyed, READ_AHEAD, REMOVE, STORE};
use crate::values::pages::{self, Output, SharedStore};
use crate::values::table::Table;
use crate::values::{Collection, Kind, Large, Malformed, Paged, Sizes, packed};

/// The journal step that removes a range. Its fields are the first rank and the one after the last, as varints.
pub const REMOVE_RANKS: u8 = 2;

#[derive(Clone, Default)]
pub struct SortedSet {
    members: Table,
    pub(super) order: EntryTree,
}

impl SortedSet {
    /// Sets the score of `member`, and returns its previous score.
    pub fn set(&mut self, member: &[u8], score: f64) -> Option<f64> {
        let entry = Entry { key: member, value: &score::encode(score) };
        let mut previous = None;
        if self.is_partial() && !self.prepare(member, Some(score)) {
            return None;
        }
        self.members.store_if(entry, |old| *previous.insert(score::decode(old)) != score);
        if previous != Some(score) {
            if let Some(previous) = previous {
                remove_ordered(&mut self.order, member, previous);
            }
            let probe = probe(member, score);
            let (position, _) = self.order.search(&probe)?;
            self.order.insert(position, probe.sort_key, entry);
        }
        previous
    }

    /// Reads what a change to `member` will need, so that it does not fault halfway. Returns false after a fault.
    #[inline(never)]
    fn prepare(&mut self, member: &[u8], score: Option<f64>) -> bool {
        self.order.relieve();
        self.read_places_of(member, score);
        !pages::has_faulted()
    }

    /// Reads the blocks that hold `member`, and the one that would if it had `score`.
    pub fn read_places_of(&self, member: &[u8], score: Option<f64>) {
        let old = self.members.get(member).map(score::decode);
        old.into_iter().chain(score).for_each(|score| _ = self.order.search(&probe(member, score)));
    }

    pub(super) fn rank(&self, member: &[u8]) -> Option<usize> {
        let score = score::decode(self.members.get(member)?);
        Some(self.order.rank_of(&probe(member, score)))
    }

    /// Counts the members for which `below` is true. It must be true for scores under `score`, and false over it.
    pub fn count_below(&self, score: f64, below: impl Fn(f64) -> bool) -> usize {
        let tie_break =
            |entry: Entry| if below(score::decode(entry.value)) { Ordering::Less } else { Ordering::Greater };
        self.order.rank_of(&Probe { sort_key: score::sort_key(score), tie_break })
    }

    pub(super) fn remove_ranks(&mut self, ranks: Range<usize>) {
        if ranks.len() == self.order.len() {
            pages::note_change();
            *self = SortedSet::default();
            return;
        }
        let is_partial = self.is_partial();
        if is_partial {
            self.order.range(ranks.clone()).rev().take(READ_AHEAD).for_each(|entry| _ = self.members.get(entry.key));
        }
        for rank in ranks.rev().take_while(|_| !is_partial || !pages::has_faulted()) {
            self.order.relieve();
            self.order.remove_at(rank, |entry| _ = self.members.remove(entry.key, |_| {}));
        }
    }
}

#[inline]
pub fn compare(entry: Entry, member: &[u8], score: f64) -> Ordering {
    let by_score = score::decode(entry.value).partial_cmp(&score).unwrap_or(Ordering::Equal);
    by_score.then_with(|| entry.key.cmp(member))
}

fn probe(member: &[u8], score: f64) -> Probe<impl Fn(Entry) -> Ordering> {
    Probe { sort_key: score::sort_key(score), tie_break: move |entry: Entry| compare(entry, member, score) }
}

fn remove_ordered(order: &mut EntryTree, member: &[u8], score: f64) {
    if let Some((position, Some(_))) = order.search(&probe(member, score)) {
        order.remove(position);
    }
}

impl Collection for SortedSet {
    const KIND: Kind = Kind::SortedSet;

    fn decode(input: &mut &[u8], store: &SharedStore) -> Option<SortedSet> {
        let set = SortedSet { members: Table::decode(input, store)?, order: EntryTree::decode(input, store)? };
        (set.members.len() == set.order.len()).then_some(set)
    }
}

impl Keyed for SortedSet {
    const REMOVE_COMMAND: &[u8] = b"ZREM";

    type Element<'a> = (&'a [u8], f64);

    #[inline]
    fn element(entry: Entry<'_>) -> Self::Element<'_> {
        (entry.key, score::decode(entry.value))
    }

    fn table(&self) -> &Table {
        &self.members
    }

    fn unpack(packed: &[u8]) -> Self {
        let mut set = SortedSet::default();
        for (member, score) in packed::entries(packed).map(Self::element) {
            set.set(member, score);
        }
        set
    }

    fn pack(&self) -> Vec<u8> {
        packed::pack(self.order.iter())
    }

    fn remove_key(&mut self, member: &[u8]) -> bool {
        (!self.is_partial() || self.prepare(member, None))
            && self.members.remove(member, |score| remove_ordered(&mut self.order, member, score::decode(score)))
    }

    fn read_blocks_of(&self, member: &[u8]) {
        self.read_places_of(member, None);
    }
}

impl Large for SortedSet {
    fn footprint(&self) -> usize {
        self.members.footprint() + self.order.footprint()
    }

    #[inline]
    fn sizes(&self) -> Sizes {
        self.members.sizes() + self.order.sizes()
    }

    fn should_delete_key(&self) -> bool {
        self.order.len() == 0
    }

    fn for_each_tree(&mut self, visit: &mut dyn FnMut(&mut dyn Paged)) {
        visit(self.members.paged());
        visit(self.order.paged());
    }

    fn encode(&self, out: Output) {
        self.members.encode(out);
        self.order.encode(out);
    }

    fn replay(&mut self, operation: u8, fields: &[&[u8]]) -> Result<(), Malformed> {
        let rank = |mut field: &[u8]| varint::take(&mut field).and_then(|rank| usize::try_from(rank).ok());
        match (operation, fields) {
            (STORE, &[member, score]) if score::is_score(score) => {
                self.set(member, score::decode(score));
            }
            (REMOVE, &[member]) if self.remove_key(member) => {}
            (REMOVE_RANKS, &[start, end]) => match (rank(start), rank(end)) {
                (Some(start), Some(end)) if start < end && end <= self.order.len() => self.remove_ranks(start..end),
                _ => return Err(Malformed),
            },
            _ => return Err(Malformed),
        }
        Ok(())
    }
}
