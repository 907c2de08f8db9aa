//! The size of a block, how many blocks an edit may add, and the buffer of a list or stream block, which grows in sizes
//! that waste no allocator space.

use std::ops::{Deref, DerefMut};

/// The unit that large collections allocate in: one page, so that freeing a block leaves no hole.
pub const BLOCK: usize = 4096;

/// The allocator hands out whole pages for anything larger than this.
const MAX_SIZE_CLASS: usize = 1792;
/// A block grows past one page only to avoid waste, and past this size only to hold a single large element.
const MAX_SHARED_BLOCK: usize = 4 * BLOCK;

#[derive(Default)]
pub struct Buffer(pub Vec<u8>);

/// Whether `extra` more bytes should go into a block that holds `used` bytes, rather than into a new block.
#[inline]
pub fn has_room(used: usize, extra: usize) -> bool {
    let spare = used.next_multiple_of(BLOCK) - used;
    used + extra <= MAX_SHARED_BLOCK && (extra <= spare || spare > used / 16)
}

/// An upper bound on how much `elements` more elements grow a collection of this `footprint`, besides their own bytes.
pub fn max_growth(footprint: usize, elements: usize) -> usize {
    // At worst each element splits a block in each of a sorted set's two trees.
    let splits = (elements * 2 * BLOCK).min(footprint + 2 * BLOCK);
    // Once per request, the branches above may split too, or a packed collection may turn into several blocks.
    splits + 5 * BLOCK
}

fn capacity_for(len: usize) -> usize {
    match len {
        ..=MAX_SIZE_CLASS => len.next_power_of_two().clamp(64, MAX_SIZE_CLASS),
        _ => len.next_multiple_of(BLOCK),
    }
}

impl Buffer {
    pub fn copy_of(bytes: &[u8]) -> Buffer {
        let mut buffer = Buffer::default();
        buffer.reserve_total(bytes.len());
        buffer.extend_from_slice(bytes);
        buffer
    }

    /// Grows the capacity to at least `len` bytes.
    #[inline]
    pub fn reserve_total(&mut self, len: usize) {
        if len > self.0.capacity() {
            self.0.reserve_exact(capacity_for(len) - self.0.len());
        }
    }

    /// Whether `len` bytes would leave three quarters of the capacity, or a whole page of it, unused.
    pub fn is_oversized_for(&self, len: usize) -> bool {
        let (needed, capacity) = (capacity_for(len), self.0.capacity());
        needed <= capacity / 4 || needed + BLOCK <= capacity
    }

    pub fn shrink(&mut self) {
        if self.is_oversized_for(self.0.len()) {
            self.0.shrink_to(capacity_for(self.0.len()));
        }
    }
}

/// A clone has the same capacity, so that the footprint totals which are cloned with it stay correct.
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
