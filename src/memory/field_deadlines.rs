//! The methods of `Store` for hashes whose fields have deadlines.
//!
//! Such a hash is counted, and its segment is due for a sweep at its first deadline, as it would be for a key's own.

use super::access::AccessInfo;
use super::item::Item;
use super::key::Key;
use super::segment::Address;
use super::store::{ItemRef, Store};
use super::write::Content;
use crate::time::{Deadline, Time};
use crate::values::{FieldDeadlines, Kind, ValueRef};

impl Store {
    #[inline]
    pub fn value(&self, address: Address) -> ValueRef<'_> {
        let item = self.item(address);
        ValueRef::new(item.kind(), item.value(), self.object(address))
    }

    /// `item` must be the one at `address`.
    #[inline(always)]
    pub fn field_deadlines(&self, address: Address, item: Item) -> Option<FieldDeadlines> {
        #[inline(never)]
        fn of_hash(store: &Store, address: Address) -> Option<FieldDeadlines> {
            store.value(address).field_deadlines()
        }
        if item.is_hash() { of_hash(self, address) } else { None }
    }

    /// Whether a key's own deadline has passed, or it is a hash and those of all its fields have.
    #[inline(always)]
    pub fn has_expired(&self, address: Address, item: Item, now: Time) -> bool {
        #[inline(never)]
        fn have_all_fields_expired(store: &Store, address: Address, now: Time) -> bool {
            store.value(address).field_deadlines().is_some_and(|deadlines| deadlines.have_all_passed(now))
        }
        !item.is_lasting_string()
            && (item.has_expired(now) || item.is_hash() && have_all_fields_expired(self, address, now))
    }

    /// When an item, or the first of its fields, expires.
    #[inline]
    pub(super) fn next_expiry(&self, address: Address, item: Item) -> Option<Deadline> {
        if !item.is_hash() || !self.is_tracked(address) {
            return item.deadline();
        }
        // A hash that a request has taken out of its item counts as due, so that the sweep is put off and not dropped.
        let first = self.field_deadlines(address, item).map_or(Deadline(0), |it| it.first);
        Some(item.deadline().map_or(first, |own| own.min(first)))
    }

    /// Call this when a large hash has been changed in place.
    #[inline]
    pub fn retrack_fields(&mut self, address: Address) {
        let was_tracked = self.untrack_fields(address);
        self.track_fields(address);
        // The last sweep may have left out the key's own deadline, because a field was due.
        if was_tracked && let Some(deadline) = self.item(address).deadline() {
            self.schedule_expiry(address, deadline);
        }
    }

    /// Call this when a hash has been stored.
    #[inline(never)]
    pub(super) fn track_fields(&mut self, address: Address) {
        if let Some(deadlines) = self.value(address).field_deadlines() {
            let database = self.database_of(self.item(address).database());
            self.deadlines[database].count_hash(true);
            self.segments.mark_field_deadlines(address, true);
            self.schedule_expiry(address, deadlines.first);
        }
    }

    /// Call this before a hash is replaced or removed. Returns whether it had deadlines.
    #[inline(never)]
    pub(super) fn untrack_fields(&mut self, address: Address) -> bool {
        let is_tracked = self.is_tracked(address);
        if is_tracked {
            let database = self.database_of(self.item(address).database());
            self.deadlines[database].count_hash(false);
            self.segments.mark_field_deadlines(address, false);
        }
        is_tracked
    }

    /// A value with a segment of its own can be taken out of its item, so the segment remembers this for it.
    fn is_tracked(&self, address: Address) -> bool {
        match &self.segments.all()[address.segment()] {
            segment if segment.is_shared() => self.value(address).field_deadlines().is_some(),
            segment => segment.has_field_deadlines,
        }
    }

    /// Replaces a hash with the packed one that expiry has left of it, which does not count as using the key.
    pub fn write_remaining_fields(&mut self, old: ItemRef, key: Key, packed: &[u8], now: Time) -> Address {
        let (attributes, access) = (self.item(old.address).attributes(), self.item(old.address).access());
        let content = (Kind::Hash, Content::Bytes(packed));
        let address = self.write((old.database, key), Some(old.address), content, attributes, now);
        let restore = |new: AccessInfo| if new.tracking == access.tracking { access } else { new };
        self.segments.item_mut(address).0.update_access(restore);
        address
    }
}
