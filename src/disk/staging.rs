//! Copies a chain without keeping the log locked for the whole write.
//!
//! The value's entries go into records that are never closed, so they have no effect yet and other threads can append
//! between them. One small record then removes the key's old chain and amends the new one, which makes it take effect.

use super::admission::{AdmitError, WriteClass};
use super::chain::ChainWalk;
use super::entry::{Action, Extent, Head, MAX_FIELDS, Position};
use super::log::Log;
use super::reader::{PIECE, ReadError, Reader};
use crate::memory::Chain;
use crate::values::pages::Output;

/// A chain that has been written, but that no closed record refers to yet.
#[derive(Clone, Copy, Default)]
pub struct StagedChain {
    pub last: Option<Position>,
    pub chain: Chain,
}

pub enum CopyError {
    Read(ReadError, Position),
    Write,
}

impl Log {
    /// Appends an entry with a body of `len` bytes to `staged`. Its place in the chain is not taken from `head`.
    fn stage(
        &self,
        staged: &mut StagedChain,
        head: &Head,
        len: usize,
        body: impl FnOnce(Output),
    ) -> Result<(), AdmitError> {
        self.admit(head.key.len() + len + MAX_FIELDS, WriteClass::Reclaim)?;
        let Chain { footprint, paged, oldest_page, .. } = head.chain;
        let chain = Chain { footprint, paged, oldest_page: oldest_page.or(staged.chain.oldest_page), ..staged.chain };
        let (head, mut record) = (Head { supersedes: staged.last, chain, ..*head }, self.record(false));
        let extent = if len == 0 { record.append(&head, &[]) } else { record.append_pieces(&head, len, body) };
        let (base, bytes) = (staged.last.map_or(extent.position, |_| chain.base), chain.bytes + extent.len() as u64);
        *staged = StagedChain { last: Some(extent.position), chain: Chain { base, bytes, ..chain } };
        Ok(())
    }

    /// Stages an entry-by-entry copy of the value that ends at `extent`, in constant memory.
    pub fn stage_copy(&self, newest: &Head, extent: Extent) -> Result<StagedChain, CopyError> {
        // Flush and read the files directly: reading through the log needs its lock, which appending holds.
        self.flush().map_err(|_| CopyError::Write)?;
        let (mut reader, mut staged) = (Reader::new(&self.files, PIECE), StagedChain::default());
        let unreadable = |error| CopyError::Read(error, extent.position);
        let mut walk = ChainWalk::of(&mut reader, newest, extent).map_err(unreadable)?;
        while let Some(position) = walk.next(&mut reader).map_err(unreadable)? {
            let unreadable = |error| CopyError::Read(error, position);
            let (Head { action, chain, .. }, extent) = reader.head(position).map_err(unreadable)?;
            let footprint = if action == Action::Amend { chain.footprint } else { extent.body_len as u64 };
            let head = Head { action, chain: Chain { footprint, ..chain }, ..*newest };
            // Bring the body into the page cache now, so that the log is not locked during a wait for the disk.
            reader.verify_body(extent).map_err(unreadable)?;
            let mut outcome = Ok(());
            let body = |write: Output| {
                let mut left = extent.body_len;
                outcome = reader.body_in_pieces(extent, &mut |piece| {
                    left -= piece.len();
                    write(piece)
                });
                // After a read error, pad the body: its length is in the log already, even if it is never used.
                (0..left).for_each(|_| write(&[0]));
            };
            self.stage(&mut staged, &head, extent.body_len, body).map_err(|_| CopyError::Write)?;
            outcome.map_err(unreadable)?;
        }
        Ok(staged)
    }
}
