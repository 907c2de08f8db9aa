//! The two trees that hold the pending entries of all groups of a stream. A search returns `None` after a fault.

use std::ops::Range;

use super::pending_block::{CAPACITY, List, PendingBlock, Record, RecordKey};
use crate::values::tree::{Block, Path, Tree};
use crate::values::{BLOCK, End};

/// A block looks for a neighbour to merge with when it has shrunk to one of these lengths.
const MERGE_LENGTHS: [usize; 2] = [4, 20];
/// A merged block has room left, so that it is not split again at once.
const MAX_MERGED: usize = CAPACITY * 3 / 4;
/// A tree this small is not why memory is short, and each step would read again what the last one gave up.
const MIN_TO_RELIEVE: usize = 16 * BLOCK;

pub type RecordTree = Tree<PendingBlock>;

#[derive(Clone, Default)]
pub struct PendingTrees {
    /// [`List::ALL`] of each group. It is apart from the rest so that it mostly changes at the ends of the tree.
    pub by_id: RecordTree,
    pub indexes: RecordTree,
}

impl PendingTrees {
    pub fn holding(&self, list: List) -> &RecordTree {
        if list == List::ALL { &self.by_id } else { &self.indexes }
    }

    #[inline]
    pub fn is_partial(&self) -> bool {
        self.by_id.is_partial() | self.indexes.is_partial()
    }

    /// As [`Tree::relieve`].
    #[inline]
    pub fn relieve(&mut self) {
        if self.is_partial() {
            let trees = [&mut self.by_id, &mut self.indexes];
            trees.into_iter().filter(|tree| tree.footprint() > MIN_TO_RELIEVE).for_each(Tree::relieve);
        }
    }

    pub fn footprints(&self) -> [usize; 2] {
        [self.by_id.footprint(), self.indexes.footprint()]
    }

    /// Evicts blocks until each tree that is partial is back at its former footprint.
    pub fn shrink_to(&mut self, footprints: [usize; 2]) {
        for (tree, footprint) in [&mut self.by_id, &mut self.indexes].into_iter().zip(footprints) {
            tree.shrink_to(footprint);
        }
    }

    /// Removes all lists of a group. It reads only the blocks at their edges, and does so before it changes any.
    pub fn remove_group(&mut self, group: u64) -> Option<()> {
        let ranks = [self.by_id.ranks_of_group(group)?, self.indexes.ranks_of_group(group)?];
        let mut trees = [&mut self.by_id, &mut self.indexes].into_iter().zip(ranks);
        trees.all(|(tree, ranks)| tree.remove_range(ranks, PendingBlock::remove_range)).then_some(())
    }
}

/// Where a key is or belongs. It is valid until the tree changes.
#[derive(Clone, Copy)]
pub struct Place {
    path: Path,
    index: Result<usize, usize>,
    block_len: usize,
}

impl RecordTree {
    /// Also returns the record that has this key.
    #[inline(always)]
    pub fn place(&self, key: &RecordKey) -> Option<(Place, Option<&Record>)> {
        let (path, block) = self.search(key)?;
        let index = block.search(key);
        Some((Place { path, index, block_len: block.len() }, index.ok().map(|index| &block.records()[index])))
    }

    /// Counts the records below `key`.
    pub fn rank_of(&self, key: &RecordKey) -> Option<usize> {
        let (Place { path, index: Ok(index) | Err(index), .. }, _) = self.place(key)?;
        Some(self.rank(path) + index)
    }

    fn ranks_of_group(&self, group: u64) -> Option<Range<usize>> {
        let start_of = |group| self.rank_of(&RecordKey { group, ..RecordKey::default() });
        let ranks = start_of(group)?..start_of(group + 1)?;
        self.locate(ranks.start).map(|_| ranks)
    }

    /// Iterates over the records whose keys are not below `first`.
    pub fn records_from(&self, first: &RecordKey) -> impl Iterator<Item = &Record> + use<'_> {
        let ranks = self.rank_of(first).unwrap_or(self.len())..self.len();
        self.blocks(ranks, End::Front).flat_map(|(block, own)| block.records().range(own))
    }

    /// As `records_from`, for as long as `visit` returns true. A cold block stays cold.
    pub fn scan_from(&self, first: &RecordKey, visit: &mut dyn FnMut(&Record) -> bool) {
        let Some(rank) = self.rank_of(first) else { return };
        self.scan(End::Front, rank, &mut |block, before| {
            block.records().iter().skip(rank.saturating_sub(before)).all(&mut *visit)
        });
    }

    /// The last record whose key is not above `key`.
    pub fn last_up_to(&self, key: &RecordKey) -> Option<&Record> {
        let (_, block) = self.search(key)?;
        block.records().get(block.search(key).unwrap_or_else(|index| index.wrapping_sub(1)))
    }

    /// Puts `record` at the `place` of its key, or with `None` removes what is there.
    pub fn set(&mut self, place: Place, record: Option<&Record>) {
        let Place { path, index, block_len } = place;
        match (index, record) {
            (Err(_), None) => return,
            (Err(index), Some(record)) if block_len == CAPACITY => return self.split_and_insert(path, index, record),
            _ => {}
        }
        let added = isize::from(record.is_some()) - isize::from(index.is_ok());
        self.edit_expecting(path, added, |block| match (index, record) {
            (Ok(index), Some(&record)) => block.replace(index, record),
            (Err(index), Some(&record)) => block.insert(index, record),
            (Ok(index) | Err(index), None) => block.remove(index),
        });
        if record.is_none() && MERGE_LENGTHS.contains(&(block_len - 1)) {
            self.merge(path, block_len - 1);
        }
    }

    #[inline(never)]
    fn split_and_insert(&mut self, path: Path, index: usize, record: &Record) {
        let later = self.edit(path, |block| {
            // A list mostly grows at its end, so the part before that end can stay full.
            let ends_list =
                block.records().get(index).is_none_or(|next| (next.group, next.list) != (record.group, record.list));
            let kept = if ends_list { index.max(CAPACITY / 2) } else { CAPACITY / 2 };
            let mut later = block.split_off(kept);
            if index <= kept && kept < CAPACITY {
                block.insert(index, *record);
            } else {
                later.insert(index - kept, *record);
            }
            later
        });
        let (first, len) = (later.first_key(), later.len());
        self.insert(path, End::Back, later);
        // Otherwise records that arrive in descending order, as in a rollback, would get a block each.
        if let Some((path, _)) = self.search(&first) {
            self.merge(path, len);
        }
    }

    /// Merges the dirty block at `path`, which has `len` records, with a neighbour that has room for them.
    #[inline(never)]
    fn merge(&mut self, path: Path, len: usize) {
        let rate = |other: &PendingBlock| Some(other.len()).filter(|other| other + len <= MAX_MERGED);
        self.edit_with_neighbour(path, rate, PendingBlock::append);
    }
}
