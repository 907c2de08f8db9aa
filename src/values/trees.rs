//! What the data directory does to all trees of a large collection together. [`Paged`] describes each operation.
//!
//! [`Paged`]: super::Paged

use super::pages::{PageWriter, SharedStore};
use super::{EVICTION_ROUNDS, Large, Relocation};
use crate::error::Result;

impl dyn Large {
    pub fn attach(&mut self, store: &SharedStore) {
        self.for_each_tree(&mut |tree| tree.attach(store));
    }

    pub fn write_back(&mut self, mut budget: usize, write: PageWriter) -> Result<()> {
        let mut outcome = Ok(());
        self.for_each_tree(&mut |tree| outcome = outcome.clone().and_then(|()| tree.write_back(&mut budget, write)));
        outcome
    }

    /// Each tree gives up its share of `wanted`. The largest says whether a round has ended.
    pub fn evict(&mut self, store: &SharedStore, wanted: usize) -> bool {
        let (total, mut largest) = (self.footprint().max(1), (0, true));
        self.for_each_tree(&mut |tree| {
            let resident = tree.resident();
            tree.attach(store);
            let has_ended = tree.evict((wanted as u128 * resident as u128 / total as u128) as usize);
            largest = largest.max((resident, has_ended));
        });
        largest.1
    }

    /// As `evict`, but even what has just been used goes if nothing else does. Tells whether anything went.
    pub fn evict_by_force(&mut self, store: &SharedStore, wanted: usize) -> bool {
        let (before, mut rounds) = (self.footprint(), 0);
        while rounds < EVICTION_ROUNDS && self.footprint() >= before {
            rounds += usize::from(self.evict(store, wanted));
        }
        self.footprint() < before
    }

    pub fn relocate(&mut self, relocation: &mut Relocation, write: PageWriter) {
        relocation.wanted.clear();
        relocation.copied.sort_unstable();
        self.for_each_tree(&mut |tree| tree.relocate(relocation, write));
        relocation.copied.clear();
    }

    pub fn verify(&mut self) {
        self.for_each_tree(&mut |tree| tree.verify());
    }

    pub fn oldest_page(&mut self) -> Option<u64> {
        let mut oldest = None;
        self.for_each_tree(&mut |tree| oldest = oldest.into_iter().chain(tree.oldest_page()).min());
        oldest
    }

    pub fn root(&self) -> Vec<u8> {
        let mut root = Vec::new();
        self.encode(&mut |piece| root.extend_from_slice(piece));
        root
    }
}
