//! Bytes on their way to or from a client, in memory that is borrowed from the clients' share.

use std::ops::{Deref, DerefMut};
use std::sync::Arc;

use super::{Budget, Loan};
use crate::error::Result;

pub struct Buffer {
    /// Initialised throughout, so that a socket can read into the part past `end`.
    space: Vec<u8>,
    start: usize,
    end: usize,
    /// How much of the space is the buffer's own rather than borrowed.
    owned: usize,
    loan: Loan,
}

impl Buffer {
    pub fn new(budget: &Arc<Budget>, owned: usize) -> Buffer {
        Buffer { space: vec![0; owned], start: 0, end: 0, owned, loan: Loan::new(budget) }
    }

    pub fn owned(&self) -> usize {
        self.owned
    }

    /// Changes how much space an empty buffer owns.
    pub fn own(&mut self, owned: usize) {
        debug_assert!(self.is_empty());
        if owned != self.owned {
            (self.space, self.owned) = (vec![0; owned], owned);
        }
    }

    pub fn borrowed(&self) -> usize {
        self.loan.bytes()
    }

    /// Makes sure that `more` bytes can be pushed without fail.
    #[inline]
    pub fn reserve(&mut self, more: usize) -> Result<()> {
        if more <= self.space.len() - self.end { Ok(()) } else { self.grow(more, self.len() / 4) }
    }

    /// As `reserve`, for a caller that knows how much it will need.
    pub fn reserve_exact(&mut self, more: usize) -> Result<()> {
        if more <= self.space.len() - self.end { Ok(()) } else { self.grow(more, 0) }
    }

    #[cold]
    fn grow(&mut self, more: usize, extra: usize) -> Result<()> {
        /// So that the end of a reply never fails for want of a few bytes after a large value.
        const TAIL: usize = 1024;
        self.close_gap();
        let missing = self.end.saturating_add(more).saturating_sub(self.space.len());
        if missing > 0 {
            let allowed = self.loan.limits().loan().saturating_sub(self.loan.budget().lent());
            let growth =
                missing.saturating_add(extra).min(allowed.saturating_sub(TAIL)).max(missing).saturating_add(TAIL);
            let _reservation = self.loan.grow(growth)?;
            extend(&mut self.space, growth);
        }
        Ok(())
    }

    #[inline]
    pub fn push(&mut self, bytes: &[u8]) -> Result<()> {
        self.push_all([bytes])
    }

    /// Pushes all of `parts` or none.
    #[inline(always)]
    pub fn push_all<const N: usize>(&mut self, parts: [&[u8]; N]) -> Result<()> {
        let len = parts.iter().map(|part| part.len()).sum();
        self.reserve(len)?;
        let mut room = &mut self.space[self.end..self.end + len];
        for part in parts {
            let (filled, rest) = room.split_at_mut(part.len());
            filled.copy_from_slice(part);
            room = rest;
        }
        self.end += len;
        Ok(())
    }

    /// Pushes a few bytes that cannot wait for memory, and tells whether even that was possible.
    pub fn rescue(&mut self, bytes: &[u8]) -> bool {
        if bytes.len() > self.space.len() - self.end {
            self.close_gap();
            let missing = (self.end + bytes.len()).saturating_sub(self.space.len());
            if !self.loan.overdraw(missing) {
                return false;
            }
            extend(&mut self.space, missing);
        }
        self.push(bytes).is_ok()
    }

    /// The room after the contents. Call `advance` with how much of it was filled.
    pub fn room(&mut self) -> &mut [u8] {
        &mut self.space[self.end..]
    }

    pub fn advance(&mut self, filled: usize) {
        self.end += filled;
    }

    pub fn truncate(&mut self, len: usize) {
        self.end = self.end.min(self.start + len);
    }

    /// Drops `count` bytes from the front. A buffer that this empties returns its loan.
    pub fn consume(&mut self, count: usize) {
        self.start += count;
        let mostly_gap = self.start > self.space.len() / 4 * 3;
        if self.start == self.end || mostly_gap {
            self.shrink();
        }
    }

    /// Returns what was borrowed for a reply that was then taken back.
    pub fn trim(&mut self) {
        if self.borrowed() > 0 && self.end < self.space.len() / 2 {
            self.shrink();
        }
    }

    fn shrink(&mut self) {
        self.close_gap();
        let kept = self.owned.max(self.end);
        self.space.truncate(kept);
        self.space.shrink_to_fit();
        self.loan.shrink_to(kept - self.owned);
    }

    /// Call this when the buffer has stopped growing for now.
    pub fn yield_priority(&mut self) {
        self.loan.yield_priority();
    }

    pub fn clear(&mut self) {
        self.consume(self.len());
    }

    /// Gives the contents and their loan to a buffer that owns no space, without copying them.
    pub fn hand_over(&mut self, other: &mut Buffer) -> bool {
        debug_assert!(other.is_empty() && other.owned == 0);
        if !self.loan.overdraw(self.owned) {
            return false;
        }
        std::mem::swap(self, other);
        self.owned = std::mem::take(&mut other.owned);
        self.loan.shrink_to(0);
        self.space = vec![0; self.owned];
        true
    }

    fn close_gap(&mut self) {
        if self.start > 0 {
            self.space.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
        }
    }
}

fn extend(space: &mut Vec<u8>, more: usize) {
    space.reserve_exact(more);
    space.resize(space.len() + more, 0);
}

impl Deref for Buffer {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.space[self.start..self.end]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.space[self.start..self.end]
    }
}
