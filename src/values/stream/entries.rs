//! The entries of a stream: a tree of full blocks, and the block that is being filled.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::block::{Block, Entry};
use super::{Id, tree_slot};

/// An approximate trim waits until it can drop this many entries, or a whole block. Redis's nodes are of this size.
const TRIM_BATCH: u64 = 100;

/// The entries that a trim spares.
#[derive(Clone, Copy, Debug)]
pub enum Keep {
    Newest(u64),
    From(Id),
}

#[derive(Clone, Copy, Debug)]
pub struct Trim {
    pub keep: Keep,
    /// Whether it may spare more, to save work.
    pub approximate: bool,
    /// The most entries that it may drop.
    pub limit: u64,
}

#[derive(Clone)]
pub(super) struct Entries {
    /// By base id. None is empty.
    sealed: BTreeMap<Id, Block>,
    /// Outside the tree, so that adding needs no search and a short stream no tree. Empty only if the stream is.
    tail: Block,
    len: u64,
    sealed_size: Size,
}

/// A sum over blocks.
#[derive(Clone, Copy)]
struct Size {
    footprint: usize,
    logged_bytes: usize,
}

impl Size {
    const ZERO: Size = Size { footprint: 0, logged_bytes: 0 };

    fn add(&mut self, block: &Block) {
        self.footprint += block.footprint();
        self.logged_bytes += block.logged_bytes();
    }

    fn subtract(&mut self, block: &Block) {
        self.footprint -= block.footprint();
        self.logged_bytes -= block.logged_bytes();
    }
}

impl Entries {
    pub const fn new() -> Self {
        Entries { sealed: BTreeMap::new(), tail: Block::EMPTY, len: 0, sealed_size: Size::ZERO }
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn block_count(&self) -> usize {
        self.sealed.len() + usize::from(self.len > 0)
    }

    pub fn footprint(&self) -> usize {
        self.tail.footprint() + self.sealed_size.footprint + self.sealed.len() * tree_slot::<(Id, Block)>()
    }

    pub fn logged_bytes(&self) -> usize {
        self.tail.logged_bytes() + self.sealed_size.logged_bytes
    }

    pub fn newest_id(&self) -> Option<Id> {
        self.tail.newest_id()
    }

    pub fn range(&self, ids: RangeInclusive<Id>) -> impl Iterator<Item = Entry<'_>> + Clone {
        let (start, end) = ids.into_inner();
        let sealed = (start < self.tail.base()).then(|| {
            let holder = self.sealed.range(..=start).next_back();
            self.sealed.range(holder.map_or(start, |(&base, _)| base)..)
        });
        let blocks = sealed.into_iter().flatten().map(|(_, block)| block).chain([&self.tail]);
        blocks.flat_map(move |block| block.entries_from(start)).take_while(move |entry| entry.id <= end)
    }

    pub fn range_reversed(&self, ids: RangeInclusive<Id>) -> impl Iterator<Item = Entry<'_>> + Clone {
        let (start, end) = ids.into_inner();
        let tail = Some(&self.tail).filter(|tail| tail.base() <= end);
        let blocks = tail.into_iter().chain(self.sealed.range(..=end).rev().map(|(_, block)| block));
        blocks.flat_map(move |block| block.entries_back_from(end)).take_while(move |entry| entry.id >= start)
    }

    /// Adds an entry whose id is above all others.
    pub fn push(&mut self, id: Id, pairs: &[&[u8]]) {
        if self.len == 0 {
            self.tail = Block::starting_with(id, pairs);
        } else if !self.tail.push(id, pairs) {
            let full = std::mem::replace(&mut self.tail, Block::starting_with(id, pairs));
            self.seal(full);
        }
        self.len += 1;
    }

    /// Puts back an entry that was removed, wherever its id falls, by writing its block anew.
    pub fn restore(&mut self, id: Id, pairs: &[&[u8]]) {
        if self.newest_id() < Some(id) && (self.len == 0 || self.tail.base() <= id) {
            return self.push(id, pairs);
        } else if self.range(id..=id).next().is_some() {
            return;
        }
        let holder = self.sealed.range(..=id).next_back().or(self.sealed.first_key_value());
        let base = holder.map(|(&base, _)| base).filter(|_| id < self.tail.base());
        let old = match base.and_then(|base| self.sealed.remove(&base)) {
            Some(block) => {
                self.sealed_size.subtract(&block);
                block
            }
            None => std::mem::replace(&mut self.tail, Block::EMPTY),
        };
        let mut blocks = rewritten(&old, Some((id, pairs)));
        // Entries come back newest first. Without this, each would push one entry out of a full block into one of its own.
        if blocks.len() > 1 && old.count_below(id) == 0 {
            blocks = rewritten(&old, None);
            blocks.insert(0, Block::starting_with(id, pairs));
        }
        if base.is_none() {
            self.tail = blocks.pop().expect("it holds the entry at least");
        }
        blocks.into_iter().for_each(|block| self.seal(block));
        self.len += 1;
    }

    pub fn delete(&mut self, id: Id) -> bool {
        let deleted = if id >= self.tail.base() {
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
        let most = match trim.keep {
            Keep::Newest(count) => self.len.saturating_sub(count).min(trim.limit),
            Keep::From(_) => trim.limit,
        };
        let oldest_kept = match trim.keep {
            Keep::Newest(_) => None,
            Keep::From(id) => Some(id),
        };
        let (mut in_whole_blocks, mut in_next_block) = (0, 0);
        for block in self.sealed.values().chain([&self.tail]) {
            let unwanted = oldest_kept.map_or(block.len(), |id| block.count_below(id)).min(most - in_whole_blocks);
            if unwanted < block.len() {
                in_next_block = unwanted;
                break;
            }
            in_whole_blocks += unwanted;
        }
        let exact = in_whole_blocks + in_next_block;
        if trim.approximate { in_whole_blocks.max(exact - exact % TRIM_BATCH) } else { exact }
    }

    /// Drops `count` entries, which must be there.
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
        self.sealed.insert(block.base(), block);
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
            self.tail = self.sealed.pop_last().map_or(Block::EMPTY, |(_, block)| block);
            self.sealed_size.subtract(&self.tail);
        }
    }
}

/// The entries of `old` in new blocks, with one more in its place among them.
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
