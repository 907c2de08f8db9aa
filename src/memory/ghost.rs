//! Remembers, roughly, the keys that were evicted without being reused. One that comes back has earned a longer stay.

use super::key::KeyHash;
use crate::sys::cpu::prefetch;

/// One fingerprint a slot. A newer key overwrites an older one, which is all the ageing it needs.
#[derive(Default)]
pub struct Ghost {
    slots: Box<[u16]>,
}

impl Ghost {
    pub fn footprint(&self) -> usize {
        size_of_val(&*self.slots)
    }

    /// Keeps about one slot for each of the shard's `items`. Resizing forgets everything, so it is done rarely.
    pub fn fit(&mut self, items: usize) {
        if !(items / 2..=items * 4).contains(&self.slots.len()) {
            self.slots = Box::default();
            self.slots = vec![0; items].into();
        }
    }

    #[inline]
    fn slot(&self, hash: KeyHash) -> usize {
        ((u64::from(hash.position()) * self.slots.len() as u64) >> 32) as usize
    }

    #[inline]
    pub fn prefetch(&self, hash: KeyHash) {
        if let Some(slot) = self.slots.get(self.slot(hash)) {
            prefetch(slot);
        }
    }

    pub fn remember(&mut self, hash: KeyHash) {
        if let Some(slot) = self.slots.get_mut(self.slot(hash)) {
            *slot = hash.fingerprint();
        }
    }

    /// Whether the key was remembered. It no longer is.
    pub fn take(&mut self, hash: KeyHash) -> bool {
        self.slots.get_mut(self.slot(hash)).filter(|slot| **slot == hash.fingerprint()).map(std::mem::take).is_some()
    }
}
