//! Checks, in unit tests only, that every access to a segment stays within one live item.
//!
//! A segment is one slice, so neither Rust nor Valgrind notices an access that runs into the next item or a dead one.

use super::item::HEADER;
use super::segment::Address;

const IS_ON: bool = cfg!(test);

/// The offset and size of each item, indexed by segment and then by offset divided by `HEADER`.
#[derive(Default)]
pub struct BoundsChecker(Vec<Vec<(u32, u32)>>);

impl BoundsChecker {
    /// Records an item that is new, or has a new size.
    #[inline(always)]
    pub fn record(&mut self, address: Address, size: usize) {
        if IS_ON {
            *grown_to(grown_to(&mut self.0, address.segment()), address.offset() / HEADER) =
                (address.offset() as u32, size as u32);
        }
    }

    #[inline(always)]
    pub fn remove(&mut self, address: Address, size: usize) {
        self.check(address, || size);
        self.record(address, 0);
    }

    /// Panics unless a live item of this size starts at `address`.
    #[inline(always)]
    pub fn check(&self, address: Address, size: impl FnOnce() -> usize) {
        if IS_ON {
            assert_eq!(self.size_at(address), size(), "the item at {address:?} has the wrong length");
        }
    }

    /// Panics unless a live item of at least `len` bytes starts at `address`.
    #[inline(always)]
    pub fn check_within(&self, address: Address, len: usize) {
        assert!(!IS_ON || len <= self.size_at(address), "an access runs past the item at {address:?}");
    }

    /// Cuts `bytes`, which start at `address`, down to the item's length, so that an access past its end panics.
    #[inline(always)]
    pub fn confine<'a>(&self, address: Address, bytes: &'a mut [u8]) -> &'a mut [u8] {
        if IS_ON { &mut bytes[..self.size_at(address)] } else { bytes }
    }

    fn size_at(&self, address: Address) -> usize {
        match self.0.get(address.segment()).and_then(|items| items.get(address.offset() / HEADER)) {
            Some(&(offset, size @ 1..)) if offset as usize == address.offset() => size as usize,
            _ => panic!("no live item starts at {address:?}"),
        }
    }
}

fn grown_to<T: Clone + Default>(list: &mut Vec<T>, at: usize) -> &mut T {
    if at >= list.len() {
        // `resize` would fill one element at a time, which is slow without optimisation.
        list.append(&mut vec![T::default(); at + 1 - list.len()]);
    }
    &mut list[at]
}
