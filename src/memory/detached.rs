//! Moving a large value out of a store and back in, without copying it.

use super::item::{Attributes, Item, Shape};
use super::key::{Database, Key, KeyHash};
use super::logged::Logged;
use super::placing::Content;
use super::segment::{Address, Segment};
use super::store::Store;
use super::usage::Usage;
use crate::time::Time;
use crate::values::{Kind, Large};

/// An item that is in no store, with a segment to itself.
pub struct Detached(Segment);

impl Detached {
    pub fn weight(&self) -> usize {
        self.0.weight()
    }

    pub fn item(&self) -> Item<'_> {
        Item::at(&self.0.bytes)
    }

    pub fn object(&self) -> Option<&dyn Large> {
        self.0.object.as_deref()
    }
}

impl Store {
    pub fn has_own_segment(&self, address: Address) -> bool {
        !self.segments.all()[address.segment()].is_shared()
    }

    /// Takes an item out of its own segment. An item with the same key and attributes, but no value, stays at the
    /// address, to be replaced or removed.
    pub fn detach(&mut self, address: Address) -> Detached {
        let item = self.item(address);
        let mut shape = item.shape();
        shape.value_len = 0;
        let mut empty = vec![0; shape.size()];
        empty[shape.key_range()].copy_from_slice(item.key());
        shape.write_frame(&mut empty);
        let (bytes, object) = (self.segments.swap_bytes(address, empty), self.swap_object(address, None));
        Detached(Segment { bytes, object, ..self.segments.all()[address.segment()].without_content() })
    }

    /// A copy of an item that has its own segment.
    pub fn duplicate(&self, address: Address) -> Detached {
        let segment = &self.segments.all()[address.segment()];
        let object = segment.object.as_ref().map(|object| object.duplicate());
        Detached(Segment { bytes: segment.bytes.clone(), object, ..segment.without_content() })
    }

    /// An item to be read outside the store: a copy if it is small. Its key must stay locked until `take_back`.
    pub fn lend(&mut self, address: Address) -> Detached {
        if self.has_own_segment(address) {
            return self.detach(address);
        }
        let size = self.item(address).size();
        // `filled` marks it as a copy from a shared segment.
        Detached(Segment { bytes: self.segments.bytes_mut(address)[..size].to_vec(), filled: 1, ..Segment::default() })
    }

    pub fn take_back(&mut self, address: Option<Address>, Detached(segment): Detached) {
        if let Some(address) = address.filter(|_| !segment.is_shared()) {
            self.segments.swap_bytes(address, segment.bytes);
            self.swap_object(address, segment.object);
        }
    }

    /// Puts an item back into the store that it came from. Its key must be absent.
    pub fn attach(&mut self, hash: KeyHash, Detached(segment): Detached, now: Time) -> Address {
        let address = self.segments.adopt(segment, now);
        let item = self.item(address);
        let (database, deadline, logged) = (self.meaning(item.database()), item.deadline(), item.logged());
        self.add_to_index(database, hash, address);
        self.tiering.account(database, Logged::default(), logged);
        if let Some(deadline) = deadline {
            self.deadlines[database.number()].add(Some(deadline));
            self.expect_expiry(address, deadline);
        }
        address
    }

    /// As `write` for a key that is absent. A large value is not copied, but becomes the item.
    pub fn insert_owned(
        &mut self,
        (database, key): (Database, Key),
        (kind, mut bytes): (Kind, Vec<u8>),
        attributes: Attributes,
        now: Time,
    ) -> Address {
        let (usage, logged) = (Usage::new(self.tracking, now), self.keeps_log_places.then(Logged::default));
        let (label, key_len, value_len) = (self.labels[database.number()], key.bytes.len(), bytes.len());
        let shape = Shape { database: label, kind, key_len, value_len, attributes, usage, logged };
        if !self.segments.is_large(shape.size()) {
            return self.write((database, key), None, (kind, Content::Bytes(&bytes)), attributes, now);
        }
        bytes.resize(shape.size(), 0);
        bytes.copy_within(..value_len, shape.value_range().start);
        bytes[shape.key_range()].copy_from_slice(key.bytes);
        shape.write_frame(&mut bytes);
        let first_token = self.segments.budget().tokens().issue(1, now);
        self.attach(key.hash, Detached(Segment { bytes, first_token, ..Segment::default() }), now)
    }
}
