//! Moving the nodes of a tree between memory and disk.
//!
//! A page is never overwritten. A changed node goes to a new page, which changes its parent in turn, so the root alone
//! says which pages are live. Until a new root is logged, the old root and the steps since still describe the tree.

use std::num::NonZeroU64;
use std::sync::atomic::Ordering::Relaxed;

use super::node::{Branch, Node, Page};
use super::{Block, PAGE_OVERHEAD, Pager, Tree};
use crate::error::Result;
use crate::values::pages::{self, PageRef, PageWriter, SharedStore};
use crate::values::{BLOCK, Sizes};

/// One step of eviction looks at no more children than this, which takes some tens of microseconds.
const MAX_VISITS: usize = 4096;
/// How much a long edit gives up at a time.
const RELIEF: usize = 64 * BLOCK;
/// Compaction copies so many blocks between two visits to the tree.
const RELOCATION_BATCH: usize = 256;

/// A tree of any kind of block, as the data directory sees it.
pub trait Paged {
    /// From now on any node may be cold, and is then read from `store`.
    fn attach(&mut self, store: &SharedStore);
    /// The heap bytes of all that is in memory.
    fn resident(&self) -> usize;
    /// Writes dirty nodes until about `budget` bytes are used up. They stay in memory.
    fn write_back(&mut self, budget: &mut usize, write: PageWriter) -> Result<()>;
    /// Takes about `wanted` bytes out of memory, by the CLOCK policy: a node that was used gets another round. Returns
    /// whether that has ended a round. A store must be attached.
    fn evict(&mut self, wanted: usize) -> bool;
    /// Does one step of moving old pages.
    fn relocate(&mut self, relocation: &mut Relocation, write: PageWriter);
    /// Reads every page, and keeps none. An unreadable one is a fault.
    fn verify(&self);
    /// The lowest position of any page.
    fn oldest_page(&self) -> Option<u64>;
    /// Asserts that all totals and summaries are what a recount gives, and returns the number of levels.
    #[cfg(test)]
    fn assert_sound(&self) -> u8;
}

/// The moving of all pages that lie before some position. Blocks are copied as they are, by the caller and between
/// steps, so that the collection need not be locked meanwhile.
#[derive(Default)]
pub struct Relocation {
    pub before: u64,
    /// The blocks that the last step wants copied. If there are none and there was no fault, the work is done.
    pub wanted: Vec<PageRef>,
    /// The old and the new place of each block that has been copied since.
    pub copied: Vec<(PageRef, PageRef)>,
}

impl Relocation {
    fn is_full(&self) -> bool {
        self.wanted.len() >= RELOCATION_BATCH
    }
}

/// Writes nodes, and keeps track of what that does to the tree's totals.
struct Writer<'a> {
    write: PageWriter<'a>,
    /// The size of the blocks that were written.
    cleaned: usize,
    freed: usize,
    allocated: usize,
}

struct Sweep {
    wanted: usize,
    visits: usize,
    /// The rank of the next element to look at.
    cursor: usize,
}

impl<B: Block> Tree<B> {
    #[inline]
    pub fn sizes(&self) -> Sizes {
        let (unwritten, root) = match &self.root {
            Node::Block(_) => (0, self.size),
            Node::Branch(root) => (self.unwritten, PAGE_OVERHEAD * root.children.len()),
        };
        let has_evicted = self.pager.as_ref().is_some_and(|pager| pager.has_evicted);
        Sizes { logged: self.size, unwritten, root, is_partial: self.is_partial(), has_evicted }
    }

    /// Lets an edit of any length run in little memory. Call it between the edit's parts, since it invalidates paths.
    #[inline]
    pub fn relieve(&mut self) {
        if self.pager.is_some() && pages::has_changed() {
            self.evict_if_short();
        }
    }

    #[inline(never)]
    fn evict_if_short(&mut self) {
        let mut rounds = 0;
        while rounds < 3 && self.pager.as_ref().is_some_and(|pager| pager.store.is_short_of_memory()) {
            let before = self.footprint();
            rounds += usize::from(self.evict(RELIEF));
            if before.saturating_sub(self.footprint()) >= RELIEF {
                break;
            }
        }
    }

    #[cold]
    #[inline(never)]
    pub(super) fn load<'a>(&self, branch: &'a Branch<B>, index: usize) -> Option<&'a Node<B>> {
        let node = self.read(branch, index)?;
        branch.children[index].page.inspect(|page| pages::note_loaded(page.place()));
        self.footprint.fetch_add(node.totals().footprint, Relaxed);
        Some(branch.children[index].node.get_or_init(|| node))
    }

    fn with_writer<T>(&mut self, write: PageWriter, act: impl FnOnce(&mut Branch<B>, &mut Writer) -> T) -> Option<T> {
        let Node::Branch(root) = &mut self.root else { return None };
        let mut writer = Writer { write, cleaned: 0, freed: 0, allocated: 0 };
        let result = act(root, &mut writer);
        self.unwritten -= writer.cleaned;
        self.resize(writer.freed, writer.allocated);
        Some(result)
    }

    /// Loads the branches that lead to the next old blocks. Returns how many more blocks are of interest after that.
    fn load_old_branches(&self, branch: &Branch<B>, before: u64, mut blocks: usize) -> usize {
        for (index, child) in branch.children.iter().enumerate() {
            if blocks == 0 || child.page.is_some_and(|page| page.oldest >= before) {
                continue;
            } else if branch.height == 1 {
                blocks -= usize::from(child.page.is_some());
            } else if let Some(Node::Branch(below)) = child.node.get().or_else(|| self.load(branch, index)) {
                blocks = self.load_old_branches(below, before, blocks);
            } else {
                blocks -= blocks.min(8);
            }
        }
        blocks
    }

    fn verify_below(&self, node: &Node<B>) {
        let Node::Branch(branch) = node else { return };
        for (index, child) in branch.children.iter().enumerate() {
            let from_disk = child.page.filter(|_| self.pager.is_some()).and_then(|_| self.read(branch, index));
            from_disk.as_ref().or(child.node.get()).inspect(|node| self.verify_below(node));
        }
    }

    fn store(&self) -> SharedStore {
        self.pager.as_ref().expect("a store was attached").store.clone()
    }
}

impl<B: Block> Paged for Tree<B> {
    fn attach(&mut self, store: &SharedStore) {
        let unused = || Box::new(Pager { store: store.clone(), cursor: 0, has_evicted: false });
        self.pager.get_or_insert_with(unused).store = store.clone();
    }

    fn resident(&self) -> usize {
        self.footprint()
    }

    fn write_back(&mut self, budget: &mut usize, write: PageWriter) -> Result<()> {
        self.with_writer(write, |root, writer| root.write_back(budget, writer)).unwrap_or(Ok(()))
    }

    fn evict(&mut self, wanted: usize) -> bool {
        let (store, before) = (self.store(), self.footprint());
        let mut sweep = Sweep { wanted, visits: 0, cursor: self.pager.as_ref().map_or(0, |pager| pager.cursor) };
        let write = &mut |size, encode: pages::Encoder| store.write(size, encode);
        let has_ended = self.with_writer(write, |root, writer| root.evict(0, &mut sweep, writer)).unwrap_or(true);
        let has_evicted = self.footprint() < before || self.sizes().has_evicted;
        let cursor = if has_ended { 0 } else { sweep.cursor };
        self.pager.iter_mut().for_each(|pager| (pager.cursor, pager.has_evicted) = (cursor, has_evicted));
        has_ended
    }

    fn relocate(&mut self, relocation: &mut Relocation, write: PageWriter) {
        let Node::Branch(root) = &self.root else { return };
        self.load_old_branches(root, relocation.before, relocation.copied.len() + RELOCATION_BATCH);
        self.with_writer(write, |root, writer| root.relocate(relocation, writer));
    }

    fn verify(&self) {
        self.verify_below(&self.root);
    }

    fn oldest_page(&self) -> Option<u64> {
        Some(self.root.oldest()).filter(|&oldest| oldest != u64::MAX)
    }

    #[cfg(test)]
    fn assert_sound(&self) -> u8 {
        super::recount::assert_sound(self)
    }
}

impl<B: Block> Branch<B> {
    fn is_clean_below(&self) -> bool {
        self.children.iter().all(|child| child.page.is_some())
    }

    fn write_back(&mut self, budget: &mut usize, writer: &mut Writer) -> Result<()> {
        for index in 0..self.children.len() {
            if self.children[index].page.is_some() {
                continue;
            } else if let Node::Branch(below) = self.children[index].node_mut() {
                below.write_back(budget, writer)?;
            }
            if *budget == 0 {
                break;
            }
            *budget = budget.saturating_sub(self.write_child(index, writer)?);
        }
        Ok(())
    }

    /// Gives a dirty child a page, and returns its length. The child's own children must all have one.
    fn write_child(&mut self, index: usize, writer: &mut Writer) -> Result<usize> {
        let key = Some(&self.first_keys[index]);
        let is_tied = [index.wrapping_sub(1), index + 1].into_iter().any(|other| self.first_keys.get(other) == key);
        let child = &mut self.children[index];
        let node = child.node.get().expect("a dirty child is in memory");
        let (size, own_size) = match node {
            Node::Block(block) => (block.weight(), block.weight()),
            Node::Branch(below) => (below.children.iter().filter_map(|it| it.page).map(|page| page.size).sum(), 0),
        };
        let PageRef { position, len } = (writer.write)(own_size, &|out| node.encode(out))?;
        let (oldest, fence) = (node.oldest().min(position), node.fence().filter(|_| is_tied));
        let position = NonZeroU64::new(position).expect("a file begins with its header");
        writer.freed += child.fence_footprint();
        child.fence = fence.map(|fence| Box::new(fence.into()));
        child.page = Some(Page { position, len, oldest, size });
        writer.allocated += child.fence_footprint();
        writer.cleaned += own_size;
        Ok(len)
    }

    /// `start` is the rank of this branch's first element. Returns whether the sweep has passed all of its children.
    fn evict(&mut self, mut start: usize, sweep: &mut Sweep, writer: &mut Writer) -> bool {
        for index in 0..self.children.len() {
            let (child, first) = (&mut self.children[index], start);
            start += self.counts[index];
            if start <= sweep.cursor {
                continue;
            } else if writer.freed >= sweep.wanted || sweep.visits >= MAX_VISITS {
                return false;
            }
            let is_bare = match child.node.get_mut() {
                None => false,
                Some(Node::Block(_)) => true,
                Some(Node::Branch(below)) => match below.evict(first, sweep, writer) {
                    false => return false,
                    true => below.children.iter().all(|child| child.node.get().is_none()),
                },
            };
            (sweep.cursor, sweep.visits) = (start, sweep.visits + 1);
            let was_used = std::mem::take(child.is_used.get_mut());
            // If the log has no room, a dirty child stays, and the clean ones can still go.
            if is_bare && !was_used && (child.page.is_some() || self.write_child(index, writer).is_ok()) {
                writer.freed += self.children[index].node.take().map_or(0, |node| node.totals().footprint);
            }
        }
        true
    }

    /// Returns whether any child has become dirty or has moved, which makes this branch dirty.
    fn relocate(&mut self, relocation: &mut Relocation, writer: &mut Writer) -> bool {
        let (before, mut has_changed) = (relocation.before, false);
        for index in 0..self.children.len() {
            let child = &mut self.children[index];
            if child.page.is_some_and(|page| page.oldest >= before) {
                continue;
            } else if relocation.is_full() {
                break;
            }
            if let (1, Some(page)) = (self.height, &mut child.page) {
                let copy = relocation.copied.binary_search_by_key(&page.place(), |&(old, _)| old).ok();
                match copy.and_then(|at| NonZeroU64::new(relocation.copied[at].1.position).zip(Some(at))) {
                    Some((position, at)) => {
                        *page = Page { position, len: relocation.copied[at].1.len, oldest: position.get(), ..*page };
                        has_changed = true;
                    }
                    None => relocation.wanted.push(page.place()),
                }
            } else if let Some(Node::Branch(below)) = child.node.get_mut() {
                let is_old = child.page.is_some_and(|page| page.position.get() < before);
                if below.relocate(relocation, writer) || is_old {
                    (child.page, has_changed) = (None, true);
                    let is_done = below.is_clean_below() && below.children.iter().all(|it| it.oldest() >= before);
                    // Later steps then pass it over. If this fails, it is written with the next root.
                    _ = is_done.then(|| self.write_child(index, writer));
                }
            }
        }
        has_changed
    }
}
