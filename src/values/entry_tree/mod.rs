//! A tree of entries in page-sized leaves: the large form of hashes, sets and sorted sets.
//!
//! The caller defines the order. It gives each entry a [`SortKey`], and compares the entries whose sort keys tie.

mod leaf;
mod probe;

use std::cmp::Ordering;
use std::ops::{Deref, Range};

use super::entry::Entry;
use super::pages::{self, SharedStore};
use super::tree::{Block, Branch, PAGE_OVERHEAD, Paged, Path, Start, Tree};
use super::{BLOCK, End};
use leaf::Leaf;
pub use probe::{Probe, SortKey};

/// A full leaf moves entries to a neighbour that uses no more than this, which keeps leaves four fifths full.
const MAX_USED_TO_SHARE: usize = BLOCK * 13 / 16;

/// The place of an entry, or of the gap before it. Any change to the tree invalidates it.
#[derive(Clone, Copy)]
pub struct Position {
    path: Path,
    slot: usize,
}

#[derive(Clone, Default)]
pub struct EntryTree(Tree<Leaf>);

impl Deref for EntryTree {
    type Target = Tree<Leaf>;

    #[inline]
    fn deref(&self) -> &Tree<Leaf> {
        &self.0
    }
}

impl EntryTree {
    pub fn decode(input: &mut &[u8], store: &SharedStore) -> Option<EntryTree> {
        Tree::decode(input, store).map(EntryTree)
    }

    pub fn paged(&mut self) -> &mut dyn Paged {
        &mut self.0
    }

    #[inline]
    pub fn relieve(&mut self) {
        self.0.relieve();
    }

    /// It is exact for a single leaf, and otherwise a little too high.
    pub fn entry_bytes(&self) -> usize {
        self.0.size().saturating_sub(self.len() * leaf::SLOT + PAGE_OVERHEAD)
    }

    /// Returns the position where `probe` belongs, and the entry there if it equals the probe.
    #[inline]
    pub fn search(&self, probe: &Probe<impl Fn(Entry) -> Ordering>) -> Option<(Position, Option<Entry<'_>>)> {
        let (mut bounds, mut has_tied) = (0..SortKey::MAX, false);
        let (path, leaf) = self.0.find(|branch| {
            let index = self.child_for(branch, probe, &mut has_tied);
            bounds = branch.first_keys[index]..branch.first_keys.get(index + 1).copied().unwrap_or(bounds.end);
            index
        })?;
        if has_tied && self.is_partial() && pages::has_faulted() {
            // Without the block that would have broken the tie, this may be the wrong leaf.
            return None;
        }
        let (slot, entry) = leaf.search(probe, bounds);
        Some((Position { path, slot }, entry))
    }

    /// The index of the last child that does not begin after `probe`, or 0 if they all do.
    #[inline]
    fn child_for(
        &self,
        branch: &Branch<Leaf>,
        probe: &Probe<impl Fn(Entry) -> Ordering>,
        has_tied: &mut bool,
    ) -> usize {
        let mut after = branch.first_keys.partition_point(|&first| first < probe.sort_key);
        if branch.first_keys.get(after) == Some(&probe.sort_key) {
            *has_tied = true;
            let tied = branch.first_keys[after..].partition_point(|&first| first == probe.sort_key);
            after = self.children_starting(branch, after..after + tied, &|entry| (probe.tie_break)(entry).is_le());
        }
        after.saturating_sub(1)
    }

    /// Returns the first of `children` for whose first entry `is_before` is false.
    fn children_starting(
        &self,
        branch: &Branch<Leaf>,
        children: Range<usize>,
        is_before: &dyn Fn(Entry) -> bool,
    ) -> usize {
        first_where_false(children, |index| match self.0.start_of(branch, index) {
            Some(Start::Fence(mut fence)) => Entry::take(&mut fence).is_some_and(is_before),
            Some(Start::Block(leaf)) => is_before(leaf.entry(0)),
            None => false,
        })
    }

    /// Counts the entries before the place where `probe` belongs.
    pub fn rank_of(&self, probe: &Probe<impl Fn(Entry) -> Ordering>) -> usize {
        self.search(probe).map_or(0, |(position, _)| self.rank(position))
    }

    fn rank(&self, position: Position) -> usize {
        self.0.rank(position.path) + position.slot
    }

    /// Counts the leading entries for which `before` is true. It must be false for all later ones.
    pub fn partition_point(&self, before: impl Fn(Entry) -> bool) -> usize {
        let found = self.0.find(|branch| self.children_starting(branch, 1..branch.first_keys.len(), &before) - 1);
        found
            .map_or(0, |(path, leaf)| self.0.rank(path) + first_where_false(0..leaf.len(), |at| before(leaf.entry(at))))
    }

    fn position(&self, rank: usize) -> Option<Position> {
        self.0.locate(rank).map(|(path, _, slot)| Position { path, slot })
    }

    /// Removes the entry at `rank`, which `on_remove` sees first.
    #[inline]
    pub fn remove_at(&mut self, rank: usize, on_remove: impl FnOnce(Entry)) {
        if let Some((path, leaf, slot)) = self.0.locate(rank) {
            on_remove(leaf.entry(slot));
            self.remove(Position { path, slot });
        }
    }

    /// The entries with these ranks, which must exist.
    pub fn range(&self, ranks: Range<usize>) -> Entries<'_> {
        Entries { tree: &self.0, ranks, leaf: None }
    }

    pub fn iter(&self) -> Entries<'_> {
        self.range(0..self.len())
    }

    pub fn insert(&mut self, position: Position, sort_key: SortKey, entry: Entry) {
        if !self.try_insert(position, sort_key, entry) {
            self.make_room_and_insert(position, sort_key, entry);
        }
    }

    fn try_insert(&mut self, Position { path, slot }: Position, sort_key: SortKey, entry: Entry) -> bool {
        self.0.edit_expecting(path, 1, |leaf| {
            leaf.has_room(entry.size()).then(|| leaf.insert(slot, sort_key, entry)).is_some()
        })
    }

    #[inline(never)]
    fn make_room_and_insert(&mut self, mut position: Position, sort_key: SortKey, entry: Entry) {
        // The gap is found again through an entry of the same leaf, because the next leaf may be cold.
        let past = position.slot.min(1);
        let anchor = self.rank(position) - past;
        let has_room = |other: &Leaf| Some(other.used()).filter(|&used| used <= MAX_USED_TO_SHARE);
        let mut has_shared = self.0.edit_with_neighbour(position.path, has_room, Leaf::rebalance);
        loop {
            if !std::mem::take(&mut has_shared) {
                let mut next = Leaf::default();
                self.0.edit(position.path, |leaf| leaf.split(position.slot, &mut next));
                if next.len() == 0 {
                    next.insert(0, sort_key, entry);
                    return self.0.insert(position.path, if position.slot == 0 { End::Front } else { End::Back }, next);
                }
                self.0.insert(position.path, End::Back, next);
            }
            position = self.position(anchor).expect("the entry was just in memory");
            position.slot += past;
            if self.try_insert(position, sort_key, entry) {
                return;
            }
        }
    }

    /// Replaces the entry at `position` with one that sorts the same.
    pub fn replace(&mut self, position: Position, entry: Entry) {
        let slot = position.slot;
        let moved = self.0.edit(position.path, |leaf| {
            let sort_key = leaf.sort_key(slot);
            if leaf.overwrite(slot, entry) {
                return None;
            }
            leaf.remove(slot);
            let has_room = leaf.has_room(entry.size());
            has_room.then(|| leaf.insert(slot, sort_key, entry)).map_or(Some(sort_key), |()| None)
        });
        moved.inspect(|&sort_key| self.make_room_and_insert(position, sort_key, entry));
    }

    pub fn remove(&mut self, Position { path, slot }: Position) {
        let used = self.0.edit_expecting(path, -1, |leaf| {
            leaf.remove(slot);
            leaf.used()
        });
        if (1..=BLOCK / 2).contains(&used) {
            let fits = |other: &Leaf| Some(other.used()).filter(|other| used + other <= BLOCK * 3 / 4);
            self.0.edit_with_neighbour(path, fits, Leaf::merge);
        }
    }
}

/// A binary search among numbers.
fn first_where_false(mut numbers: Range<usize>, holds: impl Fn(usize) -> bool) -> usize {
    while !numbers.is_empty() {
        let middle = numbers.start.midpoint(numbers.end);
        if holds(middle) { numbers.start = middle + 1 } else { numbers.end = middle }
    }
    numbers.start
}

#[derive(Clone)]
pub struct Entries<'a> {
    tree: &'a Tree<Leaf>,
    ranks: Range<usize>,
    /// The leaf that was read last, and the rank of its first entry.
    leaf: Option<(&'a Leaf, usize)>,
}

impl<'a> Entries<'a> {
    #[inline]
    fn at(&mut self, rank: usize) -> Option<Entry<'a>> {
        match self.leaf {
            Some((leaf, first)) if (first..first + leaf.len()).contains(&rank) => Some(leaf.entry(rank - first)),
            _ => {
                let (_, leaf, slot) = self.tree.locate(rank)?;
                self.leaf = Some((leaf, rank - slot));
                Some(leaf.entry(slot))
            }
        }
    }
}

impl<'a> Iterator for Entries<'a> {
    type Item = Entry<'a>;

    #[inline]
    fn next(&mut self) -> Option<Entry<'a>> {
        self.ranks.next().and_then(|rank| self.at(rank))
    }

    fn nth(&mut self, skipped: usize) -> Option<Entry<'a>> {
        self.ranks.nth(skipped).and_then(|rank| self.at(rank))
    }
}

impl DoubleEndedIterator for Entries<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        self.ranks.next_back().and_then(|rank| self.at(rank))
    }
}
