//! The entries of a stream: a tree of blocks, which is searched by id or by rank.

use super::block::{Block, Entry};
use super::{Id, IdRange};
use crate::values::pages::{Output, SharedStore};
use crate::values::tree::{Block as _, Key, Tree};
use crate::values::{BLOCK, End, Paged, Sizes};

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
    blocks: Tree<Block>,
    /// The ids of the oldest entry and the newest, if there are any. Many commands need them, and no block.
    span: [Id; 2],
}

impl Entries {
    pub fn encode(&self, out: Output) {
        let mut span = Vec::new();
        self.span.iter().for_each(|id| id.encode(&mut span));
        out(&span);
        self.blocks.encode(out);
    }

    pub fn decode(input: &mut &[u8], store: &SharedStore) -> Option<Entries> {
        Some(Entries { span: [Id::decode(input)?, Id::decode(input)?], blocks: Tree::decode(input, store)? })
    }

    pub fn paged(&mut self) -> &mut dyn Paged {
        &mut self.blocks
    }

    pub fn len(&self) -> u64 {
        self.blocks.len() as u64
    }

    /// About how many blocks there are.
    pub fn block_count(&self) -> usize {
        self.blocks.size().div_ceil(BLOCK).min(self.blocks.len())
    }

    pub fn footprint(&self) -> usize {
        self.blocks.footprint()
    }

    #[inline]
    pub fn sizes(&self) -> Sizes {
        self.blocks.sizes()
    }

    pub fn oldest_id(&self) -> Option<Id> {
        (self.len() > 0).then_some(self.span[0])
    }

    pub fn newest_id(&self) -> Option<Id> {
        (self.len() > 0).then_some(self.span[1])
    }

    pub fn range(&self, ids: IdRange) -> impl Iterator<Item = Entry<'_>> + Clone {
        let (start, end) = ids.clone().into_inner();
        let entries = self.blocks_with(ids, End::Front).flat_map(move |block| block.entries_from(start));
        entries.take_while(move |entry| entry.id <= end)
    }

    /// Whether `test` holds for any entry. Cold blocks stay cold.
    pub fn any(&self, test: &dyn Fn(Entry) -> bool) -> bool {
        let mut is_found = false;
        self.blocks.scan(End::Front, 0, &mut |block, _| {
            is_found = block.len() > 0 && block.entries_from(Id::MIN).any(test);
            !is_found
        });
        is_found
    }

    pub fn range_reversed(&self, ids: IdRange) -> impl Iterator<Item = Entry<'_>> + Clone {
        let (start, end) = ids.clone().into_inner();
        let entries = self.blocks_with(ids, End::Back).flat_map(move |block| block.entries_back_from(end));
        entries.take_while(move |entry| entry.id >= start)
    }

    /// The blocks that may hold some of `ids`, from one `end` on. Each is looked for only when it is asked for.
    fn blocks_with(&self, ids: IdRange, end: End) -> impl Iterator<Item = &Block> + Clone {
        let (low, high) = ((*ids.start()).max(self.span[0]), (*ids.end()).min(self.span[1]));
        let mut last: Option<(_, &Block)> = None;
        let next = move || {
            last = Some(match last {
                None => self.blocks.search(&Some(end.choose(low, high)).filter(|_| low <= high)?)?,
                Some((_, block)) if end.choose(block.newest_id() >= Some(high), block.base <= low) => return None,
                Some((path, block)) => {
                    let first = self.blocks.rank(path);
                    let rank = end.choose(Some(first + block.len()), first.checked_sub(1));
                    self.blocks.locate(rank.filter(|&rank| rank < self.blocks.len())?).map(|it| (it.0, it.1))?
                }
            });
            last.map(|(_, block)| block)
        };
        std::iter::from_fn(next)
    }

    /// Appends an entry, whose id must be above all others. Returns false after a fault.
    pub fn push(&mut self, id: Id, pairs: &[&[u8]]) -> bool {
        self.blocks.relieve();
        let span = [self.oldest_id().unwrap_or(id), id];
        let Some(fits) = self.blocks.edit_end(End::Back, 1, |block| block.len() > 0 && block.push(id, pairs)) else {
            return false;
        };
        if let Some((path, _)) = (!fits).then(|| self.blocks.at_end(End::Back)).flatten() {
            self.blocks.insert(path, End::Back, Block::starting_with(id, pairs));
        }
        self.span = span;
        true
    }

    /// Reinserts a removed entry at any id, for a rollback, by rewriting the block that it belongs in.
    pub fn restore(&mut self, id: Id, pairs: &[&[u8]]) {
        let Some((path, old)) = self.blocks.search(&id) else { return };
        if self.newest_id() < Some(id) && (self.len() == 0 || old.base <= id) {
            self.push(id, pairs);
            return;
        } else if self.range(id..=id).next().is_some() {
            return;
        }
        let mut blocks = rewritten(old, Some((id, pairs)));
        // A rollback restores entries newest first, so each would push the last entry of a full block out into a block
        // of its own. Start a new block in front instead, which the following entries fill.
        if blocks.len() > 1 && old.count_below(id) == 0 {
            blocks = rewritten(old, None);
            blocks.insert(0, Block::starting_with(id, pairs));
        }
        let rank = self.blocks.rank(path);
        self.blocks.edit(path, |old| *old = blocks.remove(0));
        for block in blocks.into_iter().rev() {
            self.blocks.locate(rank).map(|it| it.0).inspect(|&path| self.blocks.insert(path, End::Back, block.clone()));
        }
        self.span = [self.span[0].min(id), self.span[1].max(id)];
    }

    pub fn delete(&mut self, id: Id) -> bool {
        self.blocks.relieve();
        let holds = |block: &Block| block.entries_from(id).next().is_some_and(|entry| entry.id == id);
        let Some((path, _)) = self.blocks.search(&id).filter(|(_, block)| holds(block)) else { return false };
        self.blocks.edit(path, |block| block.delete(id));
        [End::Front, End::Back].into_iter().for_each(|end| self.update_span(end, id));
        true
    }

    /// Reads the id at one end anew, if it was `removed`.
    fn update_span(&mut self, end: End, removed: Id) {
        let Some((_, block)) = (self.span[end.choose(0, 1)] == removed).then(|| self.blocks.at_end(end)).flatten()
        else {
            return;
        };
        let id = if end == End::Front { block.entries_from(Id::MIN).next().map(|it| it.id) } else { block.newest_id() };
        self.span[end.choose(0, 1)] = id.unwrap_or_default();
    }

    pub fn count_to_drop(&self, trim: Trim) -> u64 {
        let exact = trim.limit.min(match trim.strategy {
            TrimStrategy::MaxLen(count) => self.len().saturating_sub(count),
            TrimStrategy::MinId(id) if Some(id) > self.newest_id() => self.len(),
            TrimStrategy::MinId(id) if id <= self.span[0] => 0,
            TrimStrategy::MinId(id) => {
                self.blocks.search(&id).map_or(0, |(path, block)| self.blocks.rank(path) + block.count_below(id)) as u64
            }
        });
        if !trim.approximate || exact == 0 || exact == self.len() {
            return exact;
        }
        let in_last_block = self.blocks.locate(exact as usize).map_or(0, |(.., within)| within as u64);
        exact - in_last_block.min(exact % TRIM_BATCH)
    }

    /// Drops the `count` oldest entries. The stream must have that many. Returns false after a fault.
    pub fn drop_oldest(&mut self, count: u64) -> bool {
        // The new oldest entry is read before anything changes.
        let is_ready = count == self.len() || self.blocks.locate(count as usize).is_some();
        let has_dropped =
            is_ready && self.blocks.remove_range(0..count as usize, |block, own| block.drop_oldest(own.len()));
        has_dropped.then(|| self.update_span(End::Front, self.span[0])).is_some()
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
