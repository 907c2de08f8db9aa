//! The large form of a sorted set, which stores each entry twice: in a table by member, and in a tree by score.

use std::cmp::Ordering;
use std::ops::Range;

use super::score;
use crate::number::varint;
use crate::values::entry::Entry;
use crate::values::keyed::{Keyed, REMOVE, STORE};
use crate::values::table::Table;
use crate::values::tree::{Probe, Tree};
use crate::values::{Collection, Kind, Large, Malformed, packed, step_codec};

/// The journal step that removes a range. Its fields are the first rank and the one after the last, as varints.
pub const REMOVE_RANKS: u8 = 2;

#[derive(Clone, Default)]
pub struct SortedSet {
    members: Table,
    pub(super) order: Tree,
}

impl SortedSet {
    /// Sets the score of `member`, and returns its previous score.
    pub fn set(&mut self, member: &[u8], score: f64) -> Option<f64> {
        let entry = Entry { key: member, value: &score::encode(score) };
        let mut previous = None;
        self.members.store_if(entry, |old| *previous.insert(score::decode(old)) != score);
        if previous != Some(score) {
            if let Some(previous) = previous {
                remove_ordered(&mut self.order, member, previous);
            }
            let probe = probe(member, score);
            self.order.insert(self.order.search(&probe).0, probe.sort_key, entry);
        }
        previous
    }

    pub(super) fn rank(&self, member: &[u8]) -> Option<usize> {
        let score = score::decode(self.members.get(member)?);
        Some(self.order.rank(self.order.search(&probe(member, score)).0))
    }

    /// Counts the members for which `below` is true. It must be true for scores under `score`, and false over it.
    pub fn count_below(&self, score: f64, below: impl Fn(f64) -> bool) -> usize {
        let tie_break =
            |entry: Entry| if below(score::decode(entry.value)) { Ordering::Less } else { Ordering::Greater };
        self.order.rank(self.order.search(&Probe { sort_key: score::sort_key(score), tie_break }).0)
    }

    pub(super) fn remove_ranks(&mut self, ranks: Range<usize>) {
        for entry in self.order.range(ranks.clone()) {
            self.members.remove(entry.key, |_| {});
        }
        for rank in ranks.rev() {
            self.order.remove(self.order.position(rank));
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

fn remove_ordered(order: &mut Tree, member: &[u8], score: f64) {
    order.remove(order.search(&probe(member, score)).0);
}

impl Collection for SortedSet {
    const KIND: Kind = Kind::SortedSet;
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
        self.members.remove(member, |score| remove_ordered(&mut self.order, member, score::decode(score)))
    }
}

impl Large for SortedSet {
    fn footprint(&self) -> usize {
        self.members.footprint() + self.order.footprint()
    }

    fn logged_bytes(&self) -> usize {
        self.order.entry_bytes() + self.order.len() * step_codec::HEADER
    }

    fn should_delete_key(&self) -> bool {
        self.order.len() == 0
    }

    fn emit_steps(&self, step: &mut dyn FnMut(u8, &[&[u8]])) {
        self.order.iter().for_each(|entry| step(STORE, &[entry.key, entry.value]));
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
