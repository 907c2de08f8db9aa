//! The entries of a stream: a tree of full blocks, and the block that is being filled.

use std::collections::BTreeMap;

use super::block::{Block, Entry};
use super::{Id, IdRange};
use crate::values::collection::btree_entry_size;

/// An approximate trim drops multiples of this many entries, or whole blocks. It is the size of Redis's stream nodes.
const TRIM_BATCH: u64 = 100;

/// Which entries a trim keeps: the newest few, or those from an id on.
#[derive(Clone, Copy, Debug)]
pub enum TrimStrategy {
    MaxLen(u64),
    MinId(Id),
}

#[derive(Clone, Copy, Debug)]
pub struct Trim {
    pub strategy: TrimStrategy,
    /// Whether the trim may keep extra entries to save work, as `~` allows.
    pub approximate: bool,
    /// The maximum number of entries to drop.
    pub limit: u64,
}

#[derive(Clone, Default)]
pub(super) struct Entries {
    /// The full blocks by base id. None of them is empty.
    sealed: BTreeMap<Id, Block>,
    /// Outside the tree, so that an append needs no search and a short stream no tree. It is empty only if `len` is 0.
    tail: Block,
    len: u64,
    sealed_size: Totals,
}

#[derive(Clone, Copy, Default)]
struct Totals {
    footprint: usize,
    logged_bytes: usize,
}

impl Totals {
    fn add(&mut self, block: &Block) {
        self.footprint += block.footprint();
        self.logged_bytes += block.logged_bytes;
    }

    fn subtract(&mut self, block: &Block) {
        self.footprint -= block.footprint();
        self.logged_bytes -= block.logged_bytes;
    }
}

impl Entries {
    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn block_count(&self) -> usize {
        self.sealed.len() + usize::from(self.len > 0)
    }

    pub fn footprint(&self) -> usize {
        self.tail.footprint() + self.sealed_size.footprint + self.sealed.len() * btree_entry_size::<(Id, Block)>()
    }

    pub fn logged_bytes(&self) -> usize {
        self.tail.logged_bytes + self.sealed_size.logged_bytes
    }

    pub fn newest_id(&self) -> Option<Id> {
        self.tail.newest_id()
    }

    pub fn range(&self, ids: IdRange) -> impl Iterator<Item = Entry<'_>> + Clone {
        let (start, end) = ids.into_inner();
        let sealed = (start < self.tail.base).then(|| {
            let containing = self.sealed.range(..=start).next_back();
            self.sealed.range(containing.map_or(start, |(&base, _)| base)..)
        });
        let blocks = sealed.into_iter().flatten().map(|(_, block)| block).chain([&self.tail]);
        blocks.flat_map(move |block| block.entries_from(start)).take_while(move |entry| entry.id <= end)
    }

    pub fn range_reversed(&self, ids: IdRange) -> impl Iterator<Item = Entry<'_>> + Clone {
        let (start, end) = ids.into_inner();
        let tail = Some(&self.tail).filter(|tail| tail.base <= end);
        let blocks = tail.into_iter().chain(self.sealed.range(..=end).rev().map(|(_, block)| block));
        blocks.flat_map(move |block| block.entries_back_from(end)).take_while(move |entry| entry.id >= start)
    }

    /// Appends an entry, whose id must be above all others.
    pub fn push(&mut self, id: Id, pairs: &[&[u8]]) {
        if self.len == 0 {
            self.tail = Block::starting_with(id, pairs);
        } else if !self.tail.push(id, pairs) {
            let full = std::mem::replace(&mut self.tail, Block::starting_with(id, pairs));
            self.seal(full);
        }
        self.len += 1;
    }

    /// Reinserts a removed entry at any id, for a rollback, by rewriting the block that it belongs in.
    pub fn restore(&mut self, id: Id, pairs: &[&[u8]]) {
        if self.newest_id() < Some(id) && (self.len == 0 || self.tail.base <= id) {
            return self.push(id, pairs);
        } else if self.range(id..=id).next().is_some() {
            return;
        }
        let containing = self.sealed.range(..=id).next_back().or(self.sealed.first_key_value());
        let base = containing.map(|(&base, _)| base).filter(|_| id < self.tail.base);
        let sealed = base.and_then(|base| self.sealed.remove(&base)).inspect(|block| self.sealed_size.subtract(block));
        let old = sealed.unwrap_or_else(|| std::mem::take(&mut self.tail));
        let mut blocks = rewritten(&old, Some((id, pairs)));
        // A rollback restores entries newest first, so each would push the last entry of a full block out into a block
        // of its own. Start a new block in front instead, which the following entries fill.
        if blocks.len() > 1 && old.count_below(id) == 0 {
            blocks = rewritten(&old, None);
            blocks.insert(0, Block::starting_with(id, pairs));
        }
        if base.is_none() {
            self.tail = blocks.pop().expect("one block holds the restored entry");
        }
        blocks.into_iter().for_each(|block| self.seal(block));
        self.len += 1;
    }

    pub fn delete(&mut self, id: Id) -> bool {
        let deleted = if id >= self.tail.base {
            self.tail.delete(id)
        } else {
            let base = self.sealed.range(..=id).next_back().map(|(&base, _)| base);
            base.is_some_and(|base| self.edit_sealed(base, |block| block.delete(id)))
        };
        self.len -= u64::from(deleted);
        self.replace_empty_tail();
        deleted
    }

    pub fn count_to_drop(&self, trim: Trim) -> u64 {
        let (limit, oldest_kept) = match trim.strategy {
            TrimStrategy::MaxLen(count) => (self.len.saturating_sub(count).min(trim.limit), None),
            TrimStrategy::MinId(id) => (trim.limit, Some(id)),
        };
        let (mut in_whole_blocks, mut in_next_block) = (0, 0);
        for block in self.sealed.values().chain([&self.tail]) {
            let droppable = oldest_kept.map_or(block.len(), |id| block.count_below(id)).min(limit - in_whole_blocks);
            if droppable < block.len() {
                in_next_block = droppable;
                break;
            }
            in_whole_blocks += droppable;
        }
        let exact = in_whole_blocks + in_next_block;
        if trim.approximate { in_whole_blocks.max(exact - exact % TRIM_BATCH) } else { exact }
    }

    /// Drops the `count` oldest entries. The stream must have that many.
    pub fn drop_oldest(&mut self, mut count: u64) {
        self.len -= count;
        while count > 0 {
            count -= match self.sealed.first_key_value() {
                Some((&base, _)) => self.edit_sealed(base, |block| block.drop_oldest(count)),
                None => self.tail.drop_oldest(count),
            };
        }
        self.replace_empty_tail();
    }

    fn seal(&mut self, block: Block) {
        self.sealed_size.add(&block);
        self.sealed.insert(block.base, block);
    }

    fn edit_sealed<T: Default>(&mut self, base: Id, edit: impl FnOnce(&mut Block) -> T) -> T {
        let Some(block) = self.sealed.get_mut(&base) else { return T::default() };
        self.sealed_size.subtract(block);
        let result = edit(block);
        if block.len() == 0 {
            self.sealed.remove(&base);
        } else {
            self.sealed_size.add(block);
        }
        result
    }

    fn replace_empty_tail(&mut self) {
        if self.tail.len() == 0 {
            self.tail = self.sealed.pop_last().map(|(_, block)| block).unwrap_or_default();
            self.sealed_size.subtract(&self.tail);
        }
    }
}

/// Copies the entries of `old` into new blocks, and inserts `extra` among them in order of id.
fn rewritten(old: &Block, mut extra: Option<(Id, &[&[u8]])>) -> Vec<Block> {
    let mut blocks: Vec<Block> = Vec::new();
    let mut append = |id, pairs: &[&[u8]]| {
        if !blocks.last_mut().is_some_and(|block| block.push(id, pairs)) {
            blocks.push(Block::starting_with(id, pairs));
        }
    };
    for entry in old.entries_from(Id::MIN) {
        extra.take_if(|(id, _)| *id < entry.id).inspect(|&(id, pairs)| append(id, pairs));
        entry.with_pairs(|pairs| append(entry.id, pairs));
    }
    extra.inspect(|&(id, pairs)| append(id, pairs));
    blocks
}
