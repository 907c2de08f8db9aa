//! The ghost queue of S3-FIFO: fingerprints of keys evicted unused. Such a key enters the main queue if it returns.

use super::key::KeyHash;
use crate::sys::cpu::prefetch;

const PAGE_SLOTS: usize = 2048;

/// The queue grows during eviction, so one step of growth must be smaller than the segment that is being freed.
const PAGES_PER_STEP: usize = 4;

/// Each slot holds one fingerprint. A newer key overwrites an older one, so no explicit ageing is needed.
#[derive(Default)]
pub struct GhostQueue {
    pages: Vec<Box<[u16]>>,
    slots: usize,
}

impl GhostQueue {
    pub fn footprint(&self) -> usize {
        self.pages.len() * PAGE_SLOTS * size_of::<u16>()
    }

    /// Resizes toward `items` slots. Resizing loses the contents, so small differences are ignored.
    pub fn fit(&mut self, items: usize) {
        if !(items / 4 * 3..=items * 2).contains(&self.slots) {
            self.slots = items.min((self.pages.len() + PAGES_PER_STEP) * PAGE_SLOTS);
            self.pages.resize_with(self.slots.div_ceil(PAGE_SLOTS), || vec![0; PAGE_SLOTS].into());
        }
    }

    /// Returns the page for `hash`, and the slot within that page.
    #[inline]
    fn place(&self, hash: KeyHash) -> (usize, usize) {
        let slot = ((u64::from(hash.position()) * self.slots as u64) >> 32) as usize;
        (slot / PAGE_SLOTS, slot % PAGE_SLOTS)
    }

    #[inline]
    fn slot(&mut self, hash: KeyHash) -> Option<&mut u16> {
        let (page, slot) = self.place(hash);
        self.pages.get_mut(page)?.get_mut(slot)
    }

    #[inline]
    pub fn prefetch(&self, hash: KeyHash) {
        let (page, slot) = self.place(hash);
        self.pages.get(page).inspect(|page| prefetch(page.as_ptr().wrapping_add(slot)));
    }

    pub fn remember(&mut self, hash: KeyHash) {
        if let Some(slot) = self.slot(hash) {
            *slot = hash.fingerprint();
        }
    }

    /// Forgets a key, and returns whether it was remembered.
    pub fn take(&mut self, hash: KeyHash) -> bool {
        self.slot(hash).filter(|slot| **slot == hash.fingerprint()).map(std::mem::take).is_some()
    }
}
