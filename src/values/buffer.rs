//! The bytes of one block of a list or a stream, allocated in sizes that the allocator does not round up.

use std::ops::{Deref, DerefMut};

use super::BLOCK;

/// The allocator gives whole pages for anything larger.
const LARGEST_SMALL: usize = 1792;
/// A block grows past one page only to avoid waste, and never past this but for a single element.
const LARGEST_SHARED: usize = 4 * BLOCK;

#[derive(Default)]
pub struct Buffer(pub Vec<u8>);

/// Whether a block that holds `used` bytes should take `extra` more, rather than leave them to another.
#[inline]
pub fn has_room(used: usize, extra: usize) -> bool {
    let spare = used.next_multiple_of(BLOCK) - used;
    used + extra <= LARGEST_SHARED && (extra <= spare || spare > used / 16)
}

fn capacity_for(len: usize) -> usize {
    match len {
        ..=LARGEST_SMALL => len.next_power_of_two().clamp(64, LARGEST_SMALL),
        _ => len.next_multiple_of(BLOCK),
    }
}

impl Buffer {
    /// Makes room for `len` bytes in all.
    #[inline]
    pub fn allow(&mut self, len: usize) {
        if len > self.0.capacity() {
            self.0.reserve_exact(capacity_for(len) - self.0.len());
        }
    }

    /// Whether holding only `len` bytes would leave most of it, or a whole page of it, unused.
    pub fn is_too_large_for(&self, len: usize) -> bool {
        let (needed, capacity) = (capacity_for(len), self.0.capacity());
        needed <= capacity / 4 || needed + BLOCK <= capacity
    }

    pub fn shrink(&mut self) {
        if self.is_too_large_for(self.0.len()) {
            self.0.shrink_to(capacity_for(self.0.len()));
        }
    }
}

/// A copy keeps the capacity, so that footprints that were summed stay true.
impl Clone for Buffer {
    fn clone(&self) -> Self {
        let mut copy = Vec::with_capacity(self.0.capacity());
        copy.extend_from_slice(&self.0);
        Buffer(copy)
    }
}

impl Deref for Buffer {
    type Target = Vec<u8>;

    #[inline]
    fn deref(&self) -> &Vec<u8> {
        &self.0
    }
}

impl DerefMut for Buffer {
    #[inline]
    fn deref_mut(&mut self) -> &mut Vec<u8> {
        &mut self.0
    }
}
