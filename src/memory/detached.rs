//! Moving a large value out of a store and back in, without copying it.

use super::access::AccessInfo;
use super::databases::Database;
use super::item::{Attributes, Item, ItemLayout};
use super::key::{Key, KeyHash};
use super::log_ref::LogRef;
use super::segment::{Address, Segment};
use super::segments::Segments;
use super::store::Store;
use super::write::Content;
use crate::time::Time;
use crate::values::{Kind, Large};

/// An item that has been taken out of its store, together with its segment.
pub struct DetachedItem(Segment);

impl DetachedItem {
    pub fn weight(&self) -> usize {
        self.0.bytes.capacity() + self.object().map_or(0, Large::footprint)
    }

    pub fn item(&self) -> Item<'_> {
        Item::at(&self.0.bytes)
    }

    pub fn object(&self) -> Option<&dyn Large> {
        self.0.object.as_deref()
    }
}

impl Segments {
    /// Takes an item out of its own segment. An item with the same key and attributes, but no value, stays at the
    /// address, and the caller must replace or remove it.
    pub fn detach(&mut self, address: Address) -> DetachedItem {
        let item = self.item(address);
        let mut layout = item.layout();
        layout.value_len = 0;
        let mut empty = vec![0; layout.size()];
        empty[layout.key_range()].copy_from_slice(item.key());
        layout.write_frame(&mut empty);
        let (bytes, object) = (self.swap_bytes(address, empty), self.swap_object(address, None));
        DetachedItem(Segment { bytes, object, ..self.all()[address.segment()].without_content() })
    }

    /// Copies an item that has its own segment.
    pub fn duplicate(&self, address: Address) -> DetachedItem {
        let segment = &self.all()[address.segment()];
        let object = segment.object.as_ref().map(|object| object.duplicate());
        DetachedItem(Segment { bytes: segment.bytes.clone(), object, ..segment.without_content() })
    }

    /// Takes an item out to be read with the shard unlocked, or copies a small one. Lock its key until `check_in`.
    pub fn check_out(&mut self, address: Address) -> DetachedItem {
        if self.has_own_segment(address) {
            return self.detach(address);
        }
        let size = self.item(address).size();
        let bytes = self.bytes_mut(address)[..size].to_vec();
        // A non-zero `filled` tells `check_in` that this is only a copy.
        DetachedItem(Segment { bytes, filled: 1, ..Segment::default() })
    }

    pub fn check_in(&mut self, address: Option<Address>, DetachedItem(segment): DetachedItem) {
        if let Some(address) = address.filter(|_| !segment.is_shared()) {
            self.swap_bytes(address, segment.bytes);
            self.swap_object(address, segment.object);
        }
    }
}

impl Store {
    /// Puts an item back into the store that it came from. Its key must be absent.
    pub fn attach(&mut self, hash: KeyHash, DetachedItem(segment): DetachedItem, now: Time) -> Address {
        let address = self.segments.adopt(segment, now);
        let item = self.item(address);
        let (database, deadline, log_ref) = (self.database_of(item.database()), item.deadline(), item.log_ref());
        self.add_to_index(database, hash, address);
        self.tiering.account(database, LogRef::default(), log_ref);
        if let Some(deadline) = deadline {
            self.deadlines[database].add(Some(deadline));
            self.schedule_expiry(address, deadline);
        }
        self.track_fields(address);
        self.track_records(address);
        address
    }

    /// As `write`, for a key that is absent. A large value is not copied: its vector becomes the item's segment.
    pub fn insert_owned(
        &mut self,
        (database, key): (Database, Key),
        (kind, mut bytes): (Kind, Vec<u8>),
        attributes: Attributes,
        now: Time,
    ) -> Address {
        let (access, log_ref) = (AccessInfo::new(self.tracking, now), self.has_log_refs.then(LogRef::default));
        let (label, key_len, value_len) = (self.labels.original(database), key.bytes.len(), bytes.len());
        let layout = ItemLayout { database: label, kind, key_len, value_len, attributes, access, log_ref };
        if !self.segments.is_large(layout.size()) {
            return self.write((database, key), None, (kind, Content::Bytes(&bytes)), attributes, now);
        }
        bytes.resize(layout.size(), 0);
        bytes.copy_within(..value_len, layout.value_range().start);
        bytes[layout.key_range()].copy_from_slice(key.bytes);
        layout.write_frame(&mut bytes);
        let first_token = self.segments.budget.tokens.issue(1, now);
        self.attach(key.hash, DetachedItem(Segment { bytes, first_token, ..Segment::default() }), now)
    }
}
