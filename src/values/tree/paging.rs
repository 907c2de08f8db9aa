//! Moving the nodes of a tree between memory and disk.

use std::sync::atomic::Ordering::Relaxed;

use super::node::{Branch, Node};
use super::writer::Writer;
use super::{Block, PAGE_OVERHEAD, Pager, Relocation, Tree};
use crate::error::Result;
use crate::values::pages::{self, PageWriter, SharedStore};
use crate::values::{BLOCK, Sizes};

/// So many rounds of eviction reach every block. The first may be a partial one, and the second may find all of them used.
pub const EVICTION_ROUNDS: usize = 3;
/// One step of eviction looks at no more children than this, which takes some tens of microseconds.
const MAX_VISITS: usize = 4096;
/// How much a long edit gives up at a time.
const RELIEF: usize = 64 * BLOCK;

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
        if self.pager.as_ref().is_some_and(|pager| pager.store.is_short_of_memory()) {
            self.shrink_to(self.footprint().saturating_sub(RELIEF));
        }
    }

    /// Evicts blocks, even those that have just been used, until a partial tree takes no more than `footprint`.
    pub fn shrink_to(&mut self, footprint: usize) {
        let mut rounds = 0;
        while rounds < EVICTION_ROUNDS && self.is_partial() && self.footprint() > footprint {
            rounds += usize::from(self.evict(self.footprint() - footprint));
        }
    }

    #[cold]
    #[inline(never)]
    pub(super) fn load<'a>(&self, branch: &'a Branch<B>, index: usize) -> Option<&'a Node<B>> {
        let node = self.read(branch, index)?;
        let footprint = node.totals().footprint;
        pages::note_loaded(footprint);
        self.footprint.fetch_add(footprint, Relaxed);
        Some(branch.children[index].node.get_or_init(|| node))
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
        self.pager.get_or_insert_with(|| Pager::new(store)).store = store.clone();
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
        self.relocate_some(relocation, write);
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
}
