//! A few bytes that need no allocation: what a number is encoded or printed as.

use std::ops::Deref;

#[derive(Clone, Copy)]
pub struct Short<const N: usize> {
    bytes: [u8; N],
    len: usize,
}

impl<const N: usize> Short<N> {
    pub const EMPTY: Self = Short { bytes: [0; N], len: 0 };

    /// The first `len` of `bytes`.
    #[inline]
    pub fn new(bytes: [u8; N], len: usize) -> Self {
        Short { bytes, len }
    }

    #[inline]
    pub fn push(&mut self, bytes: &[u8]) {
        self.bytes[self.len..][..bytes.len()].copy_from_slice(bytes);
        self.len += bytes.len();
    }

    /// Appends as many bytes as `write` says that it has put at the start of the room that is left.
    #[inline]
    pub fn push_with(&mut self, write: impl FnOnce(&mut [u8]) -> usize) {
        self.len += write(&mut self.bytes[self.len..]);
    }
}

impl<const N: usize> Deref for Short<N> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}
