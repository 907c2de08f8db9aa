//! Moving a tree's pages out of the old part of the log, for compaction.

use std::num::NonZeroU64;

use super::node::{Branch, Node, Page};
use super::writer::Writer;
use super::{Block, Relocated, Tree};
use crate::values::pages::{PageRef, PageWriter};

/// Compaction copies so many blocks between two visits to the tree.
const BATCH: usize = 256;
/// A branch that has to be read counts as this many old blocks, which bounds the time and the memory that a step takes.
const BLOCKS_IF_UNREAD: usize = 8;

/// The moving of all pages that lie before some position. Blocks are copied as they are, by the caller and between
/// steps, so that the collection need not be locked meanwhile.
#[derive(Default)]
pub struct Relocation {
    pub before: u64,
    /// The blocks that the last step wants copied.
    pub wanted: Vec<PageRef>,
    /// The old and the new place of each block that has been copied since.
    pub copied: Vec<(PageRef, PageRef)>,
}

impl Relocation {
    fn copy_of(&self, page: Page) -> Option<Page> {
        let (_, copy) = self.copied[self.copied.binary_search_by_key(&page.place(), |&(old, _)| old).ok()?];
        Some(Page { position: NonZeroU64::new(copy.position)?, len: copy.len, oldest: copy.position, ..page })
    }
}

/// One step's way through a tree.
struct Walk<'a, K> {
    relocation: &'a mut Relocation,
    from: Option<K>,
    /// The first key of the first child that still has an old page.
    first_left: Option<K>,
    has_stopped: bool,
}

impl<B: Block> Tree<B> {
    pub(super) fn relocate_some(&mut self, relocation: &mut Relocation, write: PageWriter) {
        let Node::Branch(root) = &self.root else { return };
        let (before, blocks) = (relocation.before, relocation.copied.len() + BATCH);
        let done = self.pager.as_ref().and_then(|pager| pager.relocated).filter(|done| done.before == before);
        let mut walk = Walk { relocation, from: done.map(|done| done.up_to), first_left: None, has_stopped: false };
        self.load_old_branches(root, &walk, blocks);
        self.with_writer(write, |root, writer| root.relocate(&mut walk, writer));
        if let Some(pager) = &mut self.pager {
            pager.relocated = walk.first_left.map(|key| Relocated { before, up_to: walk.from.unwrap_or(key).max(key) });
        }
    }

    /// Loads the branches that lead to the next old `blocks`. Returns how many more are of interest after that.
    fn load_old_branches(&self, branch: &Branch<B>, walk: &Walk<B::Key>, mut blocks: usize) -> usize {
        for (index, child) in branch.children.iter().enumerate().skip(branch.first_to_visit(walk)) {
            if blocks == 0 {
                break;
            } else if child.page.is_some_and(|page| page.oldest >= walk.relocation.before) {
                continue;
            } else if branch.height == 1 {
                blocks -= usize::from(child.page.is_some());
            } else {
                blocks = blocks.saturating_sub(if child.node.get().is_none() { BLOCKS_IF_UNREAD } else { 0 });
                if let Some(Node::Branch(below)) = self.child(branch, index) {
                    blocks = self.load_old_branches(below, walk, blocks);
                }
            }
        }
        blocks
    }
}

impl<B: Block> Branch<B> {
    fn first_to_visit(&self, walk: &Walk<B::Key>) -> usize {
        walk.from.map_or(0, |from| self.first_keys.partition_point(|&first| first < from).saturating_sub(1))
    }

    /// Returns whether any child has become dirty or has moved, which makes this branch dirty.
    fn relocate(&mut self, walk: &mut Walk<B::Key>, writer: &mut Writer) -> bool {
        let (before, mut has_changed) = (walk.relocation.before, false);
        for index in self.first_to_visit(walk)..self.children.len() {
            let (child, key) = (&mut self.children[index], self.first_keys[index]);
            if child.page.is_some_and(|page| page.oldest >= before) {
                continue;
            } else if walk.has_stopped
                || walk.relocation.wanted.len() >= BATCH
                || self.height > 1 && child.node.get().is_none()
            {
                walk.first_left.get_or_insert(key);
                walk.has_stopped = true;
                break;
            }
            match (self.height, child.page, child.node.get_mut()) {
                (1, None, _) => {}
                (1, Some(page), _) => match walk.relocation.copy_of(page) {
                    Some(copy) => (child.page, has_changed) = (Some(copy), true),
                    None => {
                        walk.relocation.wanted.push(page.place());
                        walk.first_left.get_or_insert(key);
                    }
                },
                (_, page, Some(Node::Branch(below))) => {
                    if below.relocate(walk, writer) || page.is_some_and(|page| page.position.get() < before) {
                        (child.page, has_changed) = (None, true);
                        let is_done = below.is_clean_below() && below.children.iter().all(|it| it.oldest() >= before);
                        // Later steps then pass it over. If this fails, it is written with the next root.
                        _ = is_done.then(|| self.write_child(index, writer));
                    }
                }
                _ => unreachable!("the height says that this is a branch"),
            }
        }
        has_changed
    }
}
