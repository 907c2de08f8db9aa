//! A counted B+ tree of entries in page-sized leaves: the large form of hashes, sets and sorted sets.
//!
//! The caller defines the order. It gives each entry a [`SortKey`], and compares the entries whose sort keys tie.

mod leaf;
mod node;

use std::cmp::Ordering;
use std::mem;
use std::ops::Range;

use super::BLOCK;
use super::entry::Entry;
use leaf::Leaf;
use node::{Branch, Node, Relief};

/// The leading bits of an entry's place in the order. Searches read these, and seldom the entries.
pub type SortKey = u32;

/// Each level takes 64 times the inserts of the one below, so this is never reached.
const MAX_DEPTH: usize = 8;
/// A leaf's share of the branches above it, when they are half full.
const BRANCH_BYTES_PER_LEAF: usize = 88;

/// A place in the order.
pub struct Probe<F> {
    pub sort_key: SortKey,
    /// How an entry with the same sort key compares to the place.
    pub tie: F,
}

impl<F: Fn(Entry) -> Ordering> Probe<F> {
    #[inline]
    fn compare<'a>(&self, sort_key: SortKey, entry: impl FnOnce() -> Entry<'a>) -> Ordering {
        sort_key.cmp(&self.sort_key).then_with(|| (self.tie)(entry()))
    }
}

/// The way to an entry, or to the gap before it. Any change to the tree makes it stale.
#[derive(Clone, Copy, Default)]
pub struct Position {
    path: [u8; MAX_DEPTH],
    slot: usize,
}

#[derive(Clone)]
pub struct Tree {
    root: Node,
    len: usize,
    leaves: usize,
    entry_bytes: usize,
    spilled_bytes: usize,
}

impl Default for Tree {
    fn default() -> Self {
        Tree { root: Node::default(), len: 0, leaves: 1, entry_bytes: 0, spilled_bytes: 0 }
    }
}

impl Tree {
    pub fn len(&self) -> usize {
        self.len
    }

    /// The size of all entries, encoded.
    pub fn entry_bytes(&self) -> usize {
        self.entry_bytes
    }

    pub fn footprint(&self) -> usize {
        self.leaves * (BLOCK + BRANCH_BYTES_PER_LEAF) + self.spilled_bytes
    }

    /// Where `probe` belongs, and the entry that is there if it compares equal.
    #[inline]
    pub fn search(&self, probe: &Probe<impl Fn(Entry) -> Ordering>) -> (Position, Option<Entry<'_>>) {
        let (mut node, mut path, mut depth) = (&self.root, [0; MAX_DEPTH], 0);
        let mut bounds = 0..SortKey::MAX;
        loop {
            match node {
                Node::Branch(branch) => {
                    let index = branch.child_for(probe);
                    bounds = branch.firsts[index]..branch.firsts.get(index + 1).copied().unwrap_or(bounds.end);
                    path[depth] = index as u8;
                    (node, depth) = (&branch.children[index], depth + 1);
                }
                Node::Leaf(leaf) => {
                    return match leaf.search(probe, bounds) {
                        Ok(slot) => (Position { path, slot }, Some(leaf.entry(slot))),
                        Err(slot) => (Position { path, slot }, None),
                    };
                }
            }
        }
    }

    /// How many entries come before `position`.
    pub fn rank(&self, position: Position) -> usize {
        let (mut node, mut rank) = (&self.root, position.slot);
        for index in position.path.map(usize::from) {
            let Node::Branch(branch) = node else { break };
            rank += branch.counts[..index].iter().sum::<usize>();
            node = &branch.children[index];
        }
        rank
    }

    /// How many entries are `before`, which must hold for the first few and for no later one.
    pub fn partition_point(&self, before: impl Fn(Entry) -> bool) -> usize {
        let (mut entries, mut low, mut high) = (self.iter(), 0, self.len);
        while low < high {
            let middle = low.midpoint(high);
            if before(entries.at(middle)) { low = middle + 1 } else { high = middle }
        }
        low
    }

    pub fn position(&self, rank: usize) -> Position {
        self.locate(rank).0
    }

    fn locate(&self, mut rank: usize) -> (Position, &Leaf) {
        let (mut node, mut path, mut depth) = (&self.root, [0; MAX_DEPTH], 0);
        loop {
            match node {
                Node::Branch(branch) => {
                    let (index, within) = branch.child_at(rank);
                    path[depth] = index as u8;
                    (node, depth, rank) = (&branch.children[index], depth + 1, within);
                }
                Node::Leaf(leaf) => return (Position { path, slot: rank }, leaf),
            }
        }
    }

    /// The entries with these ranks, which must exist.
    pub fn range(&self, ranks: Range<usize>) -> Entries<'_> {
        Entries { tree: self, ranks, leaf: None }
    }

    pub fn iter(&self) -> Entries<'_> {
        self.range(0..self.len)
    }

    pub fn insert(&mut self, mut position: Position, sort_key: SortKey, entry: Entry) {
        let size = entry.size();
        let mut relief = Relief::ShareOrSplit;
        while !self.descend(position, |_, _| {}).has_room(size) {
            let rank = self.rank(position);
            if self.root.make_room(&position.path, relief, &mut self.leaves) {
                let root = mem::replace(&mut self.root, Node::Branch(Box::default()));
                self.root = Node::Branch(Box::new(Branch::above(root, &mut self.leaves)));
            }
            (position, relief) = (self.position(rank), Relief::Split);
        }
        let count_in = |branch: &mut Branch, index: usize| {
            branch.counts[index] += 1;
            branch.firsts[index] = branch.firsts[index].min(sort_key);
        };
        self.descend(position, count_in).insert(position.slot, sort_key, entry);
        self.len += 1;
        self.entry_bytes += size;
        self.spilled_bytes += spilled_footprint(size);
    }

    /// Puts `entry` in place of one that has the same place in the order.
    pub fn replace(&mut self, position: Position, entry: Entry) {
        let leaf = self.descend(position, |_, _| {});
        if let Some(old_size) = leaf.overwrite(position.slot, entry) {
            self.entry_bytes -= old_size - entry.size();
        } else {
            let sort_key = leaf.sort_key(position.slot);
            let rank = self.rank(position);
            self.remove(position);
            self.insert(self.position(rank), sort_key, entry);
        }
    }

    pub fn remove(&mut self, position: Position) {
        let size = self.root.remove(&position.path, position.slot, &mut self.leaves);
        self.len -= 1;
        self.entry_bytes -= size;
        self.spilled_bytes -= spilled_footprint(size);
        while let Node::Branch(root) = &mut self.root
            && root.children.len() == 1
        {
            self.root = root.children.remove(0);
        }
    }

    /// The leaf of `position`. `visit` sees each branch on the way, and which child comes next.
    #[inline]
    fn descend(&mut self, position: Position, mut visit: impl FnMut(&mut Branch, usize)) -> &mut Leaf {
        let (mut node, mut depth) = (&mut self.root, 0);
        loop {
            match node {
                Node::Branch(branch) => {
                    let index = usize::from(position.path[depth]);
                    visit(branch, index);
                    (node, depth) = (&mut branch.children[index], depth + 1);
                }
                Node::Leaf(leaf) => return leaf,
            }
        }
    }
}

/// What an entry of this size takes outside its leaf, as the allocator has it: a share of a page, or whole pages.
fn spilled_footprint(size: usize) -> usize {
    const PAGE_HEADER: usize = 64;
    let size_class = size.next_multiple_of(size.next_power_of_two().div_ceil(8));
    match size {
        _ if !leaf::is_spilled(size) => 0,
        ..=1792 => size_of::<Box<[u8]>>() + BLOCK / ((BLOCK - PAGE_HEADER) / size_class),
        _ => size_of::<Box<[u8]>>() + size.next_multiple_of(BLOCK),
    }
}

/// A run of entries, from either end.
#[derive(Clone)]
pub struct Entries<'a> {
    tree: &'a Tree,
    ranks: Range<usize>,
    /// The leaf that was read last, and the rank of its first entry.
    leaf: Option<(&'a Leaf, usize)>,
}

impl<'a> Entries<'a> {
    #[inline]
    fn at(&mut self, rank: usize) -> Entry<'a> {
        match self.leaf {
            Some((leaf, first)) if (first..first + leaf.len()).contains(&rank) => leaf.entry(rank - first),
            _ => {
                let (position, leaf) = self.tree.locate(rank);
                self.leaf = Some((leaf, rank - position.slot));
                leaf.entry(position.slot)
            }
        }
    }
}

impl<'a> Iterator for Entries<'a> {
    type Item = Entry<'a>;

    #[inline]
    fn next(&mut self) -> Option<Entry<'a>> {
        self.ranks.next().map(|rank| self.at(rank))
    }

    fn nth(&mut self, skipped: usize) -> Option<Entry<'a>> {
        self.ranks.nth(skipped).map(|rank| self.at(rank))
    }
}

impl DoubleEndedIterator for Entries<'_> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        self.ranks.next_back().map(|rank| self.at(rank))
    }
}
