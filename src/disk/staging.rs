//! Writing a large value without holding up the log.
//!
//! Its entries go into records that are never closed, so they have no effect by themselves and others can append
//! between them. One small record then removes the key's old chain and amends the new one, which brings that to life.

use super::entry::{Action, Extent, Head};
use super::files::Position;
use super::links::Links;
use super::log::Log;
use super::reader::{PIECE, ReadError, Reader};
use super::space::{AdmitError, WriteClass};
use crate::memory::Chain;

/// Gives a body to its argument, piece by piece.
pub type BodyWriter<'a> = &'a mut dyn FnMut(&mut dyn FnMut(&[u8]));

/// A chain that no record refers to yet.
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
    /// Adds an entry with a body of `len` bytes. Of `head.chain`, only the footprint is used.
    pub fn stage(
        &self,
        staged: &mut StagedChain,
        head: &Head,
        (len, body): (usize, BodyWriter),
        class: WriteClass,
    ) -> Result<(), AdmitError> {
        self.admit(head.key.len() + len + super::entry::MAX_FIELDS, class)?;
        let chain = Chain { footprint: head.chain.footprint, ..staged.chain };
        let (head, mut record) = (Head { supersedes: staged.last, chain, ..*head }, self.record(false));
        let extent = if len == 0 { record.append(&head, &[]) } else { record.append_pieces(&head, len, body) };
        let (base, bytes) = (staged.last.map_or(extent.position, |_| chain.base), chain.bytes + extent.len() as u64);
        *staged = StagedChain { last: Some(extent.position), chain: Chain { base, bytes, ..chain } };
        Ok(())
    }

    /// Stages the entries of the value that ends at `extent` as they are, in memory that does not depend on its size.
    pub fn stage_copy(&self, newest: &Head, extent: Extent) -> Result<StagedChain, CopyError> {
        // The files are read directly, since the log cannot be while an entry is being appended.
        self.flush().map_err(|_| CopyError::Write)?;
        let (mut reader, mut staged) = (Reader::new(&self.files, PIECE), StagedChain::default());
        let unreadable = |error| CopyError::Read(error, extent.position);
        let mut links = Links::of(&mut reader, newest, extent).map_err(unreadable)?;
        while let Some(position) = links.next(&mut reader).map_err(unreadable)? {
            let unreadable = |error| CopyError::Read(error, position);
            let (Head { action, chain, .. }, extent) = reader.head(position).map_err(unreadable)?;
            let footprint = if action == Action::Amend { chain.footprint } else { extent.body_len as u64 };
            let head = Head { action, chain: Chain { footprint, ..chain }, ..*newest };
            // This waits for the disk, so that the log need not.
            reader.verify_body(extent).map_err(unreadable)?;
            let mut outcome = Ok(());
            let mut body = |write: &mut dyn FnMut(&[u8])| {
                let mut left = extent.body_len;
                outcome = reader.body_in_pieces(extent, &mut |piece| {
                    left -= piece.len();
                    write(piece)
                });
                // The entry has been begun, and must be whole even if it will never be used.
                (0..left).for_each(|_| write(&[0]));
            };
            self.stage(&mut staged, &head, (extent.body_len, &mut body), WriteClass::Reclaim)
                .map_err(|_| CopyError::Write)?;
            outcome.map_err(unreadable)?;
        }
        Ok(staged)
    }
}
