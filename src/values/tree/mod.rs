//! A counted B+ tree of blocks, of which every large collection is made. Any node but the root can go to disk alone.
//!
//! This file finds blocks, and `edit` changes them. `writer` writes them in the form that `codec` has, `paging` takes
//! them out of memory and back, and `relocation` moves them in the log. A search returns `None` after a fault, as
//! `values/pages.rs` explains.

mod block;
mod codec;
mod edit;
mod node;
mod paging;
#[cfg(test)]
mod recount;
mod relocation;
mod writer;

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::End;
use super::pages::SharedStore;
pub use block::{Block, Key, PAGE_OVERHEAD};
pub use node::Branch;
use node::Node;
pub use paging::{EVICTION_ROUNDS, Paged};
pub use relocation::Relocation;

/// Each extra level takes 44 times as many inserts as the one before, so a tree never gets this deep.
const MAX_DEPTH: usize = 12;

/// The way from the root to a block that is in memory. Adding, removing or evicting any block invalidates it.
#[derive(Clone, Copy, Default)]
pub struct Path([u8; MAX_DEPTH]);

pub struct Tree<B: Block> {
    /// Only the root may be an empty block.
    root: Node<B>,
    len: usize,
    /// The total [`Block::weight`] of all blocks, and of the dirty ones. A root that is a block counts as dirty.
    size: usize,
    unwritten: usize,
    /// Reading adds to this, when it brings a page into memory.
    footprint: AtomicUsize,
    /// It is set once any node may be cold.
    pager: Option<Box<Pager<B::Key>>>,
}

#[derive(Clone)]
struct Pager<K> {
    store: SharedStore,
    /// The rank at which eviction goes on.
    cursor: usize,
    has_evicted: bool,
    relocated: Option<Relocated<K>>,
}

impl<K> Pager<K> {
    fn new(store: &SharedStore) -> Box<Pager<K>> {
        Box::new(Pager { store: store.clone(), cursor: 0, has_evicted: false, relocated: None })
    }
}

/// No page that holds only keys below `up_to` lies before the position `before`. Without this, each step would walk
/// all dirty branches that earlier steps have dealt with. It is a key since ranks shift between steps.
#[derive(Clone, Copy)]
struct Relocated<K> {
    before: u64,
    up_to: K,
}

/// How the first element below a child can be known.
pub enum Start<'a, B> {
    /// Its parent has the [`Block::fence`].
    Fence(&'a [u8]),
    Block(&'a B),
}

impl<B: Block> Default for Tree<B> {
    fn default() -> Self {
        Tree::with_root(Node::Block(B::default()))
    }
}

impl<B: Block> Clone for Tree<B> {
    fn clone(&self) -> Self {
        Tree { root: self.root.clone(), footprint: self.footprint().into(), pager: self.pager.clone(), ..*self }
    }
}

impl<B: Block> Tree<B> {
    fn with_root(root: Node<B>) -> Tree<B> {
        let (len, node::Totals { size, unwritten, footprint }) = (root.count(), root.totals());
        Tree { root, len, size, unwritten, footprint: footprint.into(), pager: None }
    }

    /// The number of elements.
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    /// The total [`Block::weight`], of the blocks on disk too.
    #[inline]
    pub fn size(&self) -> usize {
        self.size
    }

    /// The heap bytes of all that is in memory.
    #[inline]
    pub fn footprint(&self) -> usize {
        self.footprint.load(Relaxed)
    }

    /// Whether some of the tree may be only on disk, so that a search can fault.
    #[inline]
    pub fn is_partial(&self) -> bool {
        self.pager.is_some()
    }

    /// Descends to a block. At each branch, `choose` says which child to take.
    #[inline(always)]
    pub fn find(&self, mut choose: impl FnMut(&Branch<B>) -> usize) -> Option<(Path, &B)> {
        let (mut node, mut path, mut depth) = (&self.root, Path::default(), 0);
        loop {
            match node {
                Node::Block(block) => return Some((path, block)),
                Node::Branch(branch) => {
                    let index = choose(branch);
                    path.0[depth] = index as u8;
                    (node, depth) = (self.child(branch, index)?, depth + 1);
                }
            }
        }
    }

    /// Finds the last block whose first key is not above `key`, or else the first block.
    #[inline]
    pub fn search(&self, key: &B::Key) -> Option<(Path, &B)> {
        // A queue has most of its changes at the two ends.
        self.find(|branch| match &branch.first_keys[1..] {
            [second, ..] if key < second => 0,
            later @ [.., last] if key >= last => later.len(),
            later => later.partition_point(|first| first <= key),
        })
    }

    #[inline]
    pub fn at_end(&self, end: End) -> Option<(Path, &B)> {
        self.find(|branch| end.index_in(branch.first_keys.len()))
    }

    /// Finds the block that holds element `rank`, and the rank within it. The rank past the end is in the last block.
    pub fn locate(&self, mut rank: usize) -> Option<(Path, &B, usize)> {
        let mut total = self.len;
        let (path, block) = self.find(|branch| {
            let (index, within) = branch.child_at(rank, total);
            (rank, total) = (within, branch.counts[index]);
            index
        })?;
        Some((path, block, rank))
    }

    /// Counts the elements before the block at `path`.
    pub fn rank(&self, path: Path) -> usize {
        let (mut rank, mut depth) = (0, 0);
        self.find(|branch| {
            let index = usize::from(path.0[depth]);
            (rank, depth) = (rank + branch.counts[..index].iter().sum::<usize>(), depth + 1);
            index
        });
        rank
    }

    /// The blocks that hold the elements at `ranks`, from one `end` on. Each comes with its own part of those ranks.
    pub fn blocks(&self, mut ranks: Range<usize>, end: End) -> impl Iterator<Item = (&B, Range<usize>)> + Clone {
        ranks.end = ranks.end.min(self.len);
        std::iter::from_fn(move || {
            let rank = (!ranks.is_empty()).then(|| end.choose(ranks.start, ranks.end - 1))?;
            let (_, block, within) = self.locate(rank)?;
            let first = rank - within;
            let own = ranks.start.saturating_sub(first)..block.len().min(ranks.end - first);
            ranks = end.choose(first + own.end..ranks.end, ranks.start..first + own.start);
            Some((block, own))
        })
    }

    /// Gives `visit` each block from one `end` on, for as long as it returns true. It starts at the block that is
    /// `distance` elements from that end, and says how many elements lie before each. A cold block stays cold.
    pub fn scan(&self, end: End, distance: usize, visit: &mut dyn FnMut(&B, usize) -> bool) {
        self.scan_below((&self.root, 0), end, distance, visit);
    }

    /// `passed` elements lie between `end` and `node`. Returns whether to go on.
    fn scan_below(
        &self,
        (node, mut passed): (&Node<B>, usize),
        end: End,
        distance: usize,
        visit: &mut dyn FnMut(&B, usize) -> bool,
    ) -> bool {
        let branch = match node {
            Node::Block(block) => return visit(block, passed),
            Node::Branch(branch) => branch,
        };
        (1..=branch.counts.len()).rev().all(|left| {
            let (index, before) = (end.next_index(left, branch.counts.len()), passed);
            passed += branch.counts[index];
            let mut scan = |child: &Node<B>| self.scan_below((child, before), end, distance, visit);
            match branch.children[index].node.get() {
                _ if passed <= distance => true,
                Some(child) => scan(child),
                None => self.read(branch, index).is_some_and(|child| scan(&child)),
            }
        })
    }

    /// Without a fence, the child's first block may have to be read.
    pub fn start_of<'a>(&self, branch: &'a Branch<B>, index: usize) -> Option<Start<'a, B>> {
        if let Some(fence) = branch.children[index].known_fence() {
            return Some(Start::Fence(fence));
        }
        match self.child(branch, index)? {
            Node::Block(block) => Some(Start::Block(block)),
            Node::Branch(branch) => self.start_of(branch, 0),
        }
    }

    #[inline(always)]
    fn child<'a>(&self, branch: &'a Branch<B>, index: usize) -> Option<&'a Node<B>> {
        let child = &branch.children[index];
        child.touch();
        child.node.get().or_else(|| self.load(branch, index))
    }

    #[inline]
    fn resize(&mut self, before: usize, after: usize) {
        *self.footprint.get_mut() = *self.footprint.get_mut() + after - before;
    }
}
