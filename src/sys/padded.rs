//! Keeps a value off the cache lines of its neighbours, so that writing one does not slow reading the other.

use std::ops::Deref;

#[derive(Default)]
#[repr(align(64))]
pub struct Padded<T>(pub T);

impl<T> Deref for Padded<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}
