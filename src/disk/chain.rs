//! Walks the entries of a chain from the oldest to the newest, in little memory however long the chain is.

use super::entry::{Action, Extent, Head, Position};
use super::reader::{ReadError, ReadResult, Reader};

/// Amendments tend to lie close together, so this much is read around each.
const NEARBY: usize = 8 << 10;

/// Entries link only to the previous one, so a chain is read backward in batches of this many positions.
const BATCH: usize = if cfg!(test) { 8 } else { 2048 };

#[derive(Clone)]
pub struct ChainWalk {
    base: Position,
    /// The positions left in the current batch, the oldest last.
    batch: Vec<Position>,
    /// The newest position of each later batch, the oldest last.
    later_batches: Vec<Position>,
}

impl ChainWalk {
    /// Starts a walk over the entries that make up the value as of the entry at `extent`.
    pub fn of(reader: &mut Reader, head: &Head, extent: Extent) -> ReadResult<ChainWalk> {
        let base = if head.action == Action::Amend { head.chain.base } else { extent.position };
        let mut walk = ChainWalk { base, batch: Vec::new(), later_batches: Vec::new() };
        let mut newest = extent.position;
        while let Some(earlier) = walk.read_batch(reader, newest)? {
            walk.later_batches.push(std::mem::replace(&mut newest, earlier));
        }
        Ok(walk)
    }

    pub fn next(&mut self, reader: &mut Reader) -> ReadResult<Option<Position>> {
        if self.batch.is_empty()
            && let Some(newest) = self.later_batches.pop()
        {
            self.read_batch(reader, newest)?;
        }
        Ok(self.batch.pop())
    }

    /// Reads the batch that ends at `newest`. Returns the position before it, or `None` if it reaches the base.
    fn read_batch(&mut self, reader: &mut Reader, newest: Position) -> ReadResult<Option<Position>> {
        self.batch.clear();
        reader.reset(NEARBY, NEARBY / 8);
        let mut next = Some(newest);
        while let Some(position) = next.filter(|_| self.batch.len() < BATCH) {
            self.batch.push(position);
            next = None;
            if position > self.base {
                next = Some(reader.head(position)?.0.supersedes.ok_or(ReadError::Damaged)?);
            }
        }
        reader.reset(0, NEARBY);
        Ok(next)
    }
}
