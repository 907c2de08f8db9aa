//! A counted B+ tree of entries in page-sized leaves: the large form of hashes, sets and sorted sets.
//!
//! The caller defines the order. It gives each entry a [`SortKey`], and compares the entries whose sort keys tie.

mod leaf;
mod node;
mod probe;

use std::cmp::Ordering;
use std::mem;
use std::ops::Range;

use super::BLOCK;
use super::entry::Entry;
use leaf::Leaf;
use node::{Branch, Node, Overflow};
pub use probe::{Probe, SortKey};

/// Each extra level takes 64 times as many inserts as the one before, so a tree never gets this deep.
const MAX_DEPTH: usize = 8;
/// The branch memory per leaf, assuming that branches are half full.
const BRANCH_BYTES_PER_LEAF: usize = 88;

/// The path to an entry, or to the gap before it. Any change to the tree invalidates it.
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
        Tree { root: Node::Leaf(Leaf::default()), len: 0, leaves: 1, entry_bytes: 0, spilled_bytes: 0 }
    }
}

impl Tree {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn entry_bytes(&self) -> usize {
        self.entry_bytes
    }

    pub fn footprint(&self) -> usize {
        self.leaves * (BLOCK + BRANCH_BYTES_PER_LEAF) + self.spilled_bytes
    }

    /// Returns the position where `probe` belongs, and the entry there if it equals the probe.
    #[inline]
    pub fn search(&self, probe: &Probe<impl Fn(Entry) -> Ordering>) -> (Position, Option<Entry<'_>>) {
        let (mut node, mut path, mut depth) = (&self.root, [0; MAX_DEPTH], 0);
        let mut bounds = 0..SortKey::MAX;
        loop {
            match node {
                Node::Branch(branch) => {
                    let index = branch.child_for(probe);
                    bounds = branch.first_keys[index]..branch.first_keys.get(index + 1).copied().unwrap_or(bounds.end);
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

    /// Counts the entries before `position`.
    pub fn rank(&self, position: Position) -> usize {
        let (mut node, mut rank) = (&self.root, position.slot);
        for index in position.path.map(usize::from) {
            let Node::Branch(branch) = node else { break };
            rank += branch.counts[..index].iter().sum::<usize>();
            node = &branch.children[index];
        }
        rank
    }

    /// Counts the leading entries for which `before` is true. It must be false for all later ones.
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
        let mut overflow = Overflow::ShareOrSplit;
        while !self.descend(position, |_, _| {}).has_room(size) {
            let rank = self.rank(position);
            if self.root.make_room(&position.path, overflow, &mut self.leaves) {
                let root = mem::replace(&mut self.root, Node::Branch(Box::default()));
                self.root = Node::Branch(Box::new(Branch::new_root(root, &mut self.leaves)));
            }
            (position, overflow) = (self.position(rank), Overflow::Split);
        }
        let count_entry = |branch: &mut Branch, index: usize| {
            branch.counts[index] += 1;
            branch.first_keys[index] = branch.first_keys[index].min(sort_key);
        };
        self.descend(position, count_entry).insert(position.slot, sort_key, entry);
        self.len += 1;
        self.entry_bytes += size;
        self.spilled_bytes += spilled_footprint(size);
    }

    /// Replaces the entry at `position` with one that sorts the same.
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

    /// Returns the leaf of `position`. `visit` sees each branch on the path, with the index of the next child.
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

/// The memory that an entry of this size takes outside its leaf, rounded up as the allocator does.
fn spilled_footprint(size: usize) -> usize {
    const PAGE_HEADER: usize = 64;
    let size_class = size.next_multiple_of(size.next_power_of_two().div_ceil(8));
    match size {
        _ if !leaf::is_spilled(size) => 0,
        ..=1792 => size_of::<Box<[u8]>>() + BLOCK / ((BLOCK - PAGE_HEADER) / size_class),
        _ => size_of::<Box<[u8]>>() + size.next_multiple_of(BLOCK),
    }
}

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
