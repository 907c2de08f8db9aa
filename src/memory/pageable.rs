//! The large collections of a store, as far as their blocks can leave memory one by one.

use super::segment::Address;
use super::segments::Segments;
use super::store::Store;
use crate::values::Large;

impl Segments {
    /// The memory of the collections that are worth evicting block by block, and of all items.
    pub fn pageable_and_total(&self) -> (usize, usize) {
        (self.pageable, self.total_weight())
    }

    /// The collection whose blocks are to be evicted next, or `None` once all have had their turn.
    pub fn pageable_in_turn(&self) -> Option<Address> {
        let mut later = self.all().iter().enumerate().skip(self.pageable_cursor);
        later.find(|(_, segment)| segment.pageable_weight() > 0).map(|(id, _)| Address::new(id, 0))
    }

    /// Gives the turn to the collection `after` this one, or to the first.
    pub fn pass_turn(&mut self, after: Option<Address>) {
        self.pageable_cursor = after.map_or(0, |address| address.segment() + 1);
    }

    /// Runs `change` on an item's large collection, if it has one, and measures that again.
    pub fn change_object<T>(&mut self, address: Address, change: impl FnOnce(&mut dyn Large) -> T) -> Option<T> {
        self.change_segment(address.segment(), |segment| segment.object.as_deref_mut().map(change))
    }

    /// Call this when a large collection may have changed its footprint, as it does when a read loads blocks.
    pub fn measure_object(&mut self, address: Address) {
        self.change_object(address, |_| ());
    }
}

impl Store {
    /// Whether the item is a collection of which some may be only on disk.
    #[inline]
    pub fn is_partial(&self, address: Address) -> bool {
        self.object(address).is_some_and(Large::is_partial)
    }
}
