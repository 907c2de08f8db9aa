//! Going through the entries of a chain from the oldest, in little memory however many there are.

use super::entry::{Action, Extent, Head};
use super::files::Position;
use super::reader::{ReadError, Reader};

/// Amendments tend to lie close together, so this much is read around each.
const NEARBY: usize = 8 << 10;

/// Entries name only the one before them. So a chain is walked backward, and this many positions are kept at a time.
const RUN: usize = if cfg!(test) { 8 } else { 2048 };

pub struct Links {
    base: Position,
    /// The next positions, the oldest last.
    run: Vec<Position>,
    /// The newest position of each later run, the oldest last.
    later: Vec<Position>,
    /// The most memory that the value has taken since its base.
    pub peak: u64,
}

impl Links {
    /// Those that make up the value as of the entry at `extent`.
    pub fn of(reader: &mut Reader, head: &Head, extent: Extent) -> Result<Links, ReadError> {
        let base = if head.action == Action::Amend { head.chain.base } else { extent.position };
        let mut links = Links { base, run: Vec::new(), later: Vec::new(), peak: 0 };
        let mut newest = extent.position;
        while let Some(earlier) = links.read_run(reader, newest)? {
            links.later.push(std::mem::replace(&mut newest, earlier));
        }
        Ok(links)
    }

    pub fn next(&mut self, reader: &mut Reader) -> Result<Option<Position>, ReadError> {
        if self.run.is_empty()
            && let Some(newest) = self.later.pop()
        {
            self.read_run(reader, newest)?;
        }
        Ok(self.run.pop())
    }

    /// Returns the position before the run, unless that begins with the base.
    fn read_run(&mut self, reader: &mut Reader, newest: Position) -> Result<Option<Position>, ReadError> {
        self.run.clear();
        reader.reset(NEARBY, NEARBY / 8);
        let mut next = Some(newest);
        while let Some(position) = next.filter(|_| self.run.len() < RUN) {
            self.run.push(position);
            next = None;
            if position > self.base {
                let head = reader.head(position)?.0;
                self.peak = self.peak.max(head.chain.footprint);
                next = Some(head.supersedes.ok_or(ReadError::Damaged)?);
            }
        }
        reader.reset(0, NEARBY);
        Ok(next)
    }
}
