//! A buffer for a client's requests or replies, which grows by acquiring quota from the clients' share.

use std::io;
use std::ops::{Deref, DerefMut};
use std::os::fd::AsFd;
use std::sync::Arc;

use rustix::buffer::spare_capacity;

use super::budget::Budget;
use super::quota::BufferQuota;
use crate::error::{Obstacle, Result};

pub struct Buffer {
    /// The capacity is the base capacity plus the quota. The length grows lazily, to avoid zeroing for large values.
    space: Vec<u8>,
    start: usize,
    end: usize,
    /// The capacity that the buffer has without any quota.
    base_capacity: usize,
    quota: BufferQuota,
}

impl Buffer {
    pub fn new(budget: &Arc<Budget>, base_capacity: usize) -> Buffer {
        let space = Vec::with_capacity(base_capacity);
        Buffer { space, start: 0, end: 0, base_capacity, quota: BufferQuota::new(budget) }
    }

    /// This is quicker than the length of the slice that the buffer derefs to.
    #[inline(always)]
    pub fn len(&self) -> usize {
        self.end - self.start
    }

    pub fn base_capacity(&self) -> usize {
        self.base_capacity
    }

    pub fn set_base_capacity(&mut self, base_capacity: usize) {
        debug_assert!(self.is_empty());
        if base_capacity != self.base_capacity {
            (self.space, self.base_capacity) = (Vec::with_capacity(base_capacity), base_capacity);
        }
    }

    pub fn quota_bytes(&self) -> usize {
        self.quota.bytes()
    }

    /// How many bytes can be pushed without acquiring more quota.
    #[inline]
    pub fn spare(&self) -> usize {
        self.space.capacity() - self.end
    }

    /// Makes sure that pushing `more` bytes cannot fail.
    #[inline]
    pub fn reserve(&mut self, more: usize) -> Result<()> {
        if more <= self.spare() { Ok(()) } else { self.grow(more, self.len() / 4) }
    }

    /// As `reserve`, but without the extra quarter that anticipates further growth.
    pub fn reserve_exact(&mut self, more: usize) -> Result<()> {
        if more <= self.spare() { Ok(()) } else { self.grow(more, 0) }
    }

    #[cold]
    fn grow(&mut self, more: usize, extra: usize) -> Result<()> {
        /// Extra room, so that a reply does not fail for want of a few bytes after a large value.
        const TAIL: usize = 1024;
        self.close_gap();
        let missing = more.saturating_sub(self.spare());
        if missing > 0 {
            Obstacle::inject()?;
            let allowed = self.quota.limits().max_quota().saturating_sub(self.quota.budget().client_bytes());
            let growth =
                missing.saturating_add(extra).min(allowed.saturating_sub(TAIL)).max(missing).saturating_add(TAIL);
            let _reservation = self.quota.acquire(growth)?;
            widen(&mut self.space, growth);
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
        let len: usize = parts.iter().map(|part| part.len()).sum();
        let Some(mut room) = self.space.get_mut(self.end..self.end + len) else { return self.append(&parts, len) };
        for part in parts {
            let (filled, rest) = room.split_at_mut(part.len());
            filled.copy_from_slice(part);
            room = rest;
        }
        self.end += len;
        Ok(())
    }

    #[cold]
    fn append(&mut self, parts: &[&[u8]], len: usize) -> Result<()> {
        self.reserve(len)?;
        self.space.truncate(self.end);
        parts.iter().for_each(|part| self.space.extend_from_slice(part));
        self.end += len;
        Ok(())
    }

    /// Pushes a few bytes that cannot wait for memory, using `force_acquire`. Returns whether they fitted.
    pub fn force_push(&mut self, bytes: &[u8]) -> bool {
        if bytes.len() > self.spare() {
            self.close_gap();
            let missing = bytes.len().saturating_sub(self.spare());
            if !self.quota.force_acquire_for_connection(missing) {
                return false;
            }
            widen(&mut self.space, missing);
        }
        self.push(bytes).is_ok()
    }

    /// Returns the `len` spare bytes after the contents. Call `advance` with the number that were filled.
    #[inline(always)]
    pub fn room(&mut self, len: usize) -> &mut [u8] {
        let room = self.end..self.end + len;
        if room.end > self.space.len() {
            self.zero_to(room.end);
        }
        &mut self.space[room]
    }

    #[cold]
    fn zero_to(&mut self, end: usize) {
        self.space.resize(end.next_multiple_of(4 << 10).min(self.space.capacity()), 0);
    }

    /// Reads from `file` into the spare capacity, without zeroing that first.
    pub fn read_from(&mut self, file: impl AsFd) -> io::Result<usize> {
        self.space.truncate(self.end);
        let received = rustix::io::read(file, spare_capacity(&mut self.space))?;
        self.end += received;
        Ok(received)
    }

    pub fn advance(&mut self, filled: usize) {
        self.end += filled;
    }

    pub fn truncate(&mut self, len: usize) {
        self.end = self.end.min(self.start + len);
    }

    /// Drops `count` bytes from the front. A buffer that becomes empty releases its quota.
    pub fn consume(&mut self, count: usize) {
        self.start += count;
        let mostly_gap = self.start > self.space.capacity() / 4 * 3;
        if self.start == self.end || mostly_gap {
            self.shrink();
        }
    }

    /// Releases the quota that was acquired for a reply that has since been truncated away.
    pub fn trim(&mut self) {
        if self.quota_bytes() > 0 && self.end < self.space.capacity() / 2 {
            self.shrink();
        }
    }

    fn shrink(&mut self) {
        self.close_gap();
        let kept = self.base_capacity.max(self.end);
        self.space.truncate(kept);
        self.space.shrink_to(kept);
        self.quota.release_to(kept - self.base_capacity);
    }

    /// Call this when the buffer has stopped growing for now, so that another client can take priority.
    pub fn yield_priority(&mut self) {
        self.quota.yield_priority();
    }

    pub fn clear(&mut self) {
        self.consume(self.len());
    }

    /// Moves the contents and their quota, without copying, to an empty buffer that has no base capacity.
    pub fn move_into(&mut self, other: &mut Buffer) -> bool {
        debug_assert!(other.is_empty() && other.base_capacity == 0);
        if !self.quota.force_acquire(self.base_capacity) {
            return false;
        }
        std::mem::swap(self, other);
        self.base_capacity = std::mem::take(&mut other.base_capacity);
        self.quota.release_to(0);
        self.space = Vec::with_capacity(self.base_capacity);
        true
    }

    fn close_gap(&mut self) {
        if self.start > 0 {
            self.space.copy_within(self.start..self.end, 0);
            (self.start, self.end) = (0, self.end - self.start);
        }
    }
}

fn widen(space: &mut Vec<u8>, more: usize) {
    space.reserve_exact(space.capacity() + more - space.len());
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_buffer_keeps_its_bytes_and_has_quota_for_exactly_the_space_above_its_base_capacity() {
        let budget = Budget::with_limit(64 << 20);
        let (mut buffer, mut model) = (Buffer::new(&budget, 3000), Vec::new());
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..3000 {
            let mut bytes = vec![0; 1 << random.u8(..14)];
            random.fill(&mut bytes);
            let some = random.usize(..=model.len());
            match random.u8(..7) {
                0 => buffer.push_all([&bytes[..1], &bytes[1..]]).unwrap(),
                1 => assert!(buffer.force_push(&bytes)),
                2 => {
                    buffer.reserve(bytes.len() + 9).unwrap();
                    buffer.room(bytes.len() + 9)[..bytes.len()].copy_from_slice(&bytes);
                    buffer.advance(bytes.len());
                }
                3 => {
                    bytes.clear();
                    model.truncate(some);
                    buffer.truncate(some);
                    buffer.trim();
                }
                4 => {
                    bytes.clear();
                    model.drain(..some);
                    buffer.consume(some);
                }
                5 => {
                    let (reader, mut writer) = io::pipe().unwrap();
                    bytes.truncate(4096);
                    io::Write::write_all(&mut writer, &bytes).unwrap();
                    buffer.reserve(bytes.len()).unwrap();
                    assert_eq!(buffer.read_from(reader).unwrap(), bytes.len());
                }
                _ => {
                    bytes.clear();
                    let mut other = Buffer::new(&budget, 0);
                    assert!(buffer.move_into(&mut other));
                    assert_eq!((&*other, other.quota_bytes()), (&*std::mem::take(&mut model), other.space.capacity()));
                }
            }
            model.extend(bytes);
            assert_eq!(*buffer, *model);
            assert_eq!(buffer.space.capacity() - 3000, budget.client_bytes());
            assert_eq!(buffer.quota_bytes(), budget.client_bytes());
        }
    }
}
