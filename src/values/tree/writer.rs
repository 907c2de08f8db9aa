//! Writing the dirty nodes of a tree to pages.
//!
//! A page is never overwritten. A changed node goes to a new page, which changes its parent in turn, so the root alone
//! says which pages are live. Until a new root is logged, the old root and the steps since still describe the tree.

use std::num::NonZeroU64;

use super::node::{Branch, Node, Page};
use super::{Block, Tree};
use crate::error::Result;
use crate::values::pages::{PageRef, PageWriter};

/// Writes nodes, and keeps track of what that does to the tree's totals.
pub(super) struct Writer<'a> {
    write: PageWriter<'a>,
    /// The size of the blocks that were written.
    cleaned: usize,
    pub freed: usize,
    allocated: usize,
}

impl<B: Block> Tree<B> {
    pub(super) fn with_writer<T>(
        &mut self,
        write: PageWriter,
        act: impl FnOnce(&mut Branch<B>, &mut Writer) -> T,
    ) -> Option<T> {
        let Node::Branch(root) = &mut self.root else { return None };
        let mut writer = Writer { write, cleaned: 0, freed: 0, allocated: 0 };
        let result = act(root, &mut writer);
        self.unwritten -= writer.cleaned;
        self.resize(writer.freed, writer.allocated);
        Some(result)
    }
}

impl<B: Block> Branch<B> {
    pub(super) fn is_clean_below(&self) -> bool {
        self.children.iter().all(|child| child.page.is_some())
    }

    pub(super) fn write_back(&mut self, budget: &mut usize, writer: &mut Writer) -> Result<()> {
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
    pub(super) fn write_child(&mut self, index: usize, writer: &mut Writer) -> Result<usize> {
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
}
