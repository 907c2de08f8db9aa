//! The nodes of a tree. Each child of a branch is in memory, in a page on disk, or both.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::Block;
use crate::values::pages::PageRef;
use crate::values::{BLOCK, End};

/// The most children of a branch. So many fill two pages of memory.
pub const FANOUT: usize = 88;

#[derive(Clone)]
pub enum Node<B: Block> {
    Block(B),
    Branch(Box<Branch<B>>),
}

/// Parallel vectors that hold each child's first key, its number of elements, and the child. No child is empty.
pub struct Branch<B: Block> {
    /// 1 if the children are blocks.
    pub(super) height: u8,
    pub first_keys: Vec<B::Key>,
    pub(super) counts: Vec<usize>,
    pub(super) children: Vec<Child<B>>,
}

pub struct Child<B: Block> {
    /// Empty while the child is *cold*, which is to say only on disk.
    pub node: OnceLock<Node<B>>,
    /// `None` while the child is *dirty*: it has changed since it was written. Its parent is then dirty too.
    pub page: Option<Page>,
    /// A copy of the child's [`Block::fence`], which spares a search from reading it.
    pub fence: Option<Box<Box<[u8]>>>,
    /// Whether the child has been used since eviction last came by.
    pub is_used: AtomicBool,
}

/// What a parent knows of a child on disk, and of all that is below it.
#[derive(Clone, Copy)]
pub struct Page {
    pub position: std::num::NonZeroU64,
    pub len: usize,
    /// The lowest position among all these pages, which tells compaction where to look.
    pub oldest: u64,
    /// The total [`Block::weight`].
    pub size: usize,
}

impl Page {
    pub fn place(self) -> PageRef {
        PageRef { position: self.position.get(), len: self.len }
    }
}

/// The totals over some nodes.
#[derive(Clone, Copy, Default)]
pub struct Totals {
    pub size: usize,
    /// The size of the dirty blocks.
    pub unwritten: usize,
    pub footprint: usize,
}

impl<B: Block> Node<B> {
    pub fn first_key(&self) -> B::Key {
        match self {
            Node::Block(block) => block.first_key(),
            Node::Branch(branch) => branch.first_keys[0],
        }
    }

    pub fn count(&self) -> usize {
        match self {
            Node::Block(block) => block.len(),
            Node::Branch(branch) => branch.counts.iter().sum(),
        }
    }

    pub fn height(&self) -> u8 {
        match self {
            Node::Block(_) => 0,
            Node::Branch(branch) => branch.height,
        }
    }

    pub fn fence(&self) -> Option<&[u8]> {
        match self {
            Node::Block(block) => block.fence(),
            Node::Branch(branch) => branch.children[0].known_fence(),
        }
    }

    /// Walks all that is in memory below this node, which counts as dirty.
    pub fn totals(&self) -> Totals {
        match self {
            Node::Block(block) => {
                Totals { size: block.weight(), unwritten: block.weight(), footprint: block.footprint() }
            }
            Node::Branch(branch) => {
                let own = Totals { footprint: branch.footprint(), ..Totals::default() };
                branch.children.iter().map(Child::totals).fold(own, |sum, child| Totals {
                    size: sum.size + child.size,
                    unwritten: sum.unwritten + child.unwritten,
                    footprint: sum.footprint + child.footprint,
                })
            }
        }
    }

    /// The lowest position of any page below this node.
    pub fn oldest(&self) -> u64 {
        let Node::Branch(branch) = self else { return u64::MAX };
        branch.children.iter().map(Child::oldest).min().unwrap_or(u64::MAX)
    }
}

impl<B: Block> Child<B> {
    pub fn dirty(node: Node<B>) -> Child<B> {
        Child { node: node.into(), page: None, fence: None, is_used: true.into() }
    }

    pub fn cold(page: Page) -> Child<B> {
        Child { node: OnceLock::new(), page: Some(page), fence: None, is_used: false.into() }
    }

    #[inline]
    pub fn touch(&self) {
        // Most children are marked already, and a write would make their cache line dirty.
        if !self.is_used.load(Relaxed) {
            self.is_used.store(true, Relaxed);
        }
    }

    /// The child must be in memory.
    #[inline]
    pub fn node_mut(&mut self) -> &mut Node<B> {
        self.node.get_mut().expect("a search has just found this child")
    }

    /// Returns the child for a change, and adds a block that was not dirty yet to `unwritten`.
    #[inline]
    pub fn make_dirty(&mut self, unwritten: &mut usize) -> &mut Node<B> {
        if self.page.is_some() {
            self.page = None;
            *unwritten += self.block().map_or(0, B::weight);
        }
        self.node_mut()
    }

    /// The child, if it is a block and is in memory.
    #[inline]
    pub fn block(&self) -> Option<&B> {
        if let Some(Node::Block(block)) = self.node.get() { Some(block) } else { None }
    }

    /// The fence, if that needs no read.
    pub fn known_fence(&self) -> Option<&[u8]> {
        self.node.get().map_or(self.fence.as_deref().map(|fence| &**fence), Node::fence)
    }

    pub fn fence_footprint(&self) -> usize {
        self.fence.as_ref().map_or(0, |fence| 2 * size_of::<Box<[u8]>>() + fence.len())
    }

    pub fn totals(&self) -> Totals {
        let below = self.node.get().map(Node::totals).unwrap_or_default();
        let footprint = below.footprint + self.fence_footprint();
        self.page.map_or(Totals { footprint, ..below }, |page| Totals { size: page.size, unwritten: 0, footprint })
    }

    pub fn oldest(&self) -> u64 {
        self.page.map_or_else(|| self.node.get().map_or(u64::MAX, Node::oldest), |page| page.oldest)
    }
}

impl<B: Block> Clone for Child<B> {
    fn clone(&self) -> Self {
        Child { node: self.node.clone(), page: self.page, fence: self.fence.clone(), is_used: true.into() }
    }
}

impl<B: Block> Branch<B> {
    pub fn with_capacity(height: u8, children: usize) -> Branch<B> {
        let (first_keys, counts) = (Vec::with_capacity(children), Vec::with_capacity(children));
        Branch { height, first_keys, counts, children: Vec::with_capacity(children) }
    }

    /// Without that of the children.
    pub(super) fn footprint(&self) -> usize {
        const { assert!(FANOUT * size_of::<Child<B>>() <= 3 * BLOCK) };
        let children = self.children.capacity() * size_of::<Child<B>>();
        let children = if children > BLOCK / 2 { children.next_multiple_of(BLOCK) } else { children };
        size_of::<Self>() + children + self.children.capacity() * (size_of::<usize>() + size_of::<B::Key>())
    }

    /// Returns the child that holds element `rank` of `total`, and the rank within it. It counts from the nearer end.
    /// The rank past the end belongs to the last child.
    #[inline]
    pub(super) fn child_at(&self, mut rank: usize, total: usize) -> (usize, usize) {
        if rank <= total / 2 {
            let mut index = 0;
            while index + 1 < self.counts.len() && rank >= self.counts[index] {
                (rank, index) = (rank - self.counts[index], index + 1);
            }
            return (index, rank);
        }
        let (mut index, mut start) = (self.counts.len(), total);
        while index == self.counts.len() || start > rank {
            index -= 1;
            start -= self.counts[index];
        }
        (index, rank - start)
    }

    /// Makes room for `more` children, in steps that end at exactly `FANOUT`.
    pub(super) fn reserve(&mut self, more: usize) {
        let len = self.children.len();
        if len + more > self.children.capacity() {
            let more = (2 * len).min(FANOUT).max(len + more) - len;
            self.first_keys.reserve_exact(more);
            self.counts.reserve_exact(more);
            self.children.reserve_exact(more);
        }
    }

    pub(super) fn insert(&mut self, index: usize, node: Node<B>) {
        self.reserve(1);
        self.first_keys.insert(index, node.first_key());
        self.counts.insert(index, node.count());
        self.children.insert(index, Child::dirty(node));
    }

    pub(super) fn remove(&mut self, index: usize) -> Child<B> {
        self.first_keys.remove(index);
        self.counts.remove(index);
        self.children.remove(index)
    }

    /// Moves the children from `first` on to the end of `other`.
    pub(super) fn move_to(&mut self, first: usize, other: &mut Branch<B>) {
        other.reserve(self.children.len() - first);
        other.first_keys.extend(self.first_keys.drain(first..));
        other.counts.extend(self.counts.drain(first..));
        other.children.extend(self.children.drain(first..));
    }

    /// Where to split a full branch. One that grows at an `end` of its tree will not grow in the middle, so it stays full.
    pub(super) fn split_point(&self, end: Option<End>) -> usize {
        end.map_or(self.children.len() / 2, |end| end.choose(1, self.children.len() - 1))
    }

    /// Brings the summary of a child in memory up to date.
    pub(super) fn recount(&mut self, index: usize) {
        let node = self.children[index].node_mut();
        self.counts[index] = node.count();
        if self.counts[index] > 0 {
            self.first_keys[index] = node.first_key();
        }
    }
}

/// A clone has the same capacity, so that the totals which are cloned with it stay correct.
impl<B: Block> Clone for Branch<B> {
    fn clone(&self) -> Self {
        let mut copy = Branch::with_capacity(self.height, self.children.capacity());
        copy.first_keys.extend_from_slice(&self.first_keys);
        copy.counts.extend_from_slice(&self.counts);
        copy.children.extend_from_slice(&self.children);
        copy
    }
}
