//! The methods of `Store` that write and remove items.

use std::ops::Range;

use super::access::AccessInfo;
use super::databases::Database;
use super::index::Index;
use super::item::{Attributes, Item, ItemLayout};
use super::key::{Key, KeyHash};
use super::log_ref::LogRef;
use super::segment::{Address, Queue};
use super::segments::Segments;
use super::store::Store;
use crate::time::{Deadline, Time};
use crate::values::{Kind, Large};

/// The value of an item that is being written.
pub enum Content<'a> {
    /// A string or a packed collection.
    Bytes(&'a [u8]),
    /// The current bytes, extended with zeros to `len`, with `bytes` written over them at `offset`.
    Patch { len: usize, offset: usize, bytes: &'a [u8] },
    /// The current value, for a write that changes only the attributes.
    Unchanged,
    /// A large collection.
    Object(Box<dyn Large>),
}

/// What a write needs to know about the item that it replaces.
struct OldItem {
    address: Address,
    size: usize,
    value: Range<usize>,
    /// Whether a client was given the item's CAS token, which an overwrite in place would leave valid.
    is_observed: bool,
    is_hash: bool,
    deadline: Option<Deadline>,
    access: AccessInfo,
    log_ref: LogRef,
}

impl OldItem {
    #[inline(always)]
    fn of(address: Address, item: Item) -> OldItem {
        OldItem {
            address,
            size: item.size(),
            value: item.value_range(),
            is_observed: item.is_observed(),
            is_hash: item.is_hash(),
            deadline: item.deadline(),
            access: item.access(),
            log_ref: item.log_ref(),
        }
    }
}

impl Store {
    /// Makes an item that has just been written seem as recently and as often used as it was `before`.
    #[cold]
    pub fn restore_access(&mut self, address: Address, before: AccessInfo) {
        let restore = |after: AccessInfo| match after.tracking == before.tracking {
            true => AccessInfo { fetched: after.fetched, ..before },
            false => AccessInfo { hits: before.hits, stamp: before.stamp, ..after },
        };
        self.segments.item_mut(address).0.update_access(restore);
    }

    /// Writes a key's item. `old` is the address of its current item, if it has one.
    #[inline(always)]
    pub fn write(
        &mut self,
        (database, key): (Database, Key),
        old: Option<Address>,
        (kind, content): (Kind, Content),
        attributes: Attributes,
        now: Time,
    ) -> Address {
        let old = old.map(
            #[inline(always)]
            |old| OldItem::of(old, self.item(old)),
        );
        let (value_len, is_object) = match content {
            Content::Bytes(bytes) => (bytes.len(), false),
            Content::Patch { len, .. } => (len, false),
            Content::Unchanged => {
                old.as_ref().map_or((0, false), |old| (old.value.len(), self.object(old.address).is_some()))
            }
            Content::Object(_) => (0, true),
        };
        let access = match old.as_ref().map(|old| old.access) {
            Some(access) if access.tracking == self.tracking => {
                AccessInfo { fetched: access.fetched && matches!(content, Content::Unchanged), ..access.accessed(now) }
            }
            Some(access) => AccessInfo { hits: access.accessed(now).hits, ..AccessInfo::new(self.tracking, now) },
            None => AccessInfo::new(self.tracking, now),
        };
        let log_ref = self.has_log_refs.then(|| old.as_ref().map(|old| old.log_ref).unwrap_or_default());
        let label = self.labels.original(database);
        let layout =
            ItemLayout { database: label, kind, key_len: key.bytes.len(), value_len, attributes, access, log_ref };
        // A `single` item has a segment to itself.
        let single = is_object || self.segments.is_large(layout.size());
        let keeps_value = matches!(content, Content::Patch { .. } | Content::Unchanged);
        let kept = old.as_ref().filter(|_| keeps_value).map_or(0, |old| old.value.len().min(value_len));
        let (address, room) = match old {
            Some(old) => {
                if old.deadline.is_some() {
                    self.deadlines[database].remove(old.deadline);
                }
                if old.is_hash {
                    self.untrack_fields(old.address);
                }
                match self.resize(&old, &layout, single, keeps_value, now) {
                    Some(room) => (old.address, room),
                    None => (self.relocate(key, old, layout, single, kept, now), layout.size()),
                }
            }
            None => (self.insert(key, layout, single, now), layout.size()),
        };
        if single {
            let new = if let Content::Bytes(bytes) = content { bytes } else { &[] };
            self.segments.fill_single(address, room, layout.value_range().start + kept, new);
        }
        let room = &mut self.segments.bytes_mut(address)[..room];
        layout.write_frame(room);
        let value = &mut room[layout.value_range()];
        match content {
            Content::Bytes(_) if single => {}
            Content::Bytes(bytes) => value.copy_from_slice(bytes),
            Content::Patch { offset, bytes, .. } => {
                if !single {
                    value[kept..].fill(0);
                }
                value[offset..][..bytes.len()].copy_from_slice(bytes)
            }
            Content::Unchanged => {}
            Content::Object(object) => {
                self.segments.swap_object(address, Some(object));
                self.track_records(address);
            }
        }
        if let Some(deadline) = attributes.deadline {
            self.deadlines[database].add(Some(deadline));
            self.schedule_expiry(address, deadline);
        }
        if kind == Kind::Hash {
            self.track_fields(address);
        }
        address
    }

    /// Resizes the old item in place if it can, and returns the size.
    #[inline(always)]
    fn resize(&mut self, old: &OldItem, new: &ItemLayout, single: bool, keeps_value: bool, now: Time) -> Option<usize> {
        let was_single = self.segments.has_own_segment(old.address);
        if single != was_single || old.value.start != new.value_range().start {
            None
        } else if single {
            if !keeps_value {
                self.segments.swap_object(old.address, None);
            }
            self.segments.resize_single(old.address, new.size(), now);
            Some(new.size())
        } else if old.is_observed {
            None
        } else {
            self.segments.resize_shared(old.address, old.size, new.size())
        }
    }

    /// Moves a key to a new address, with the first `kept` bytes of its value.
    #[inline(never)]
    fn relocate(&mut self, key: Key, old: OldItem, new: ItemLayout, single: bool, kept: usize, now: Time) -> Address {
        let queue = self.segments.all()[old.address.segment()].queue;
        let address = self.place(key.bytes, &new, queue, single, kept, now);
        self.segments.copy(old.address, address, (old.value.start, new.value_range().start), kept);
        self.indexes[self.labels.current(new.database)].relocate(key.hash, old.address, address);
        self.segments.release(old.address, old.size);
        address
    }

    #[inline(never)]
    fn insert(&mut self, key: Key, new: ItemLayout, single: bool, now: Time) -> Address {
        let queue = if self.ghost.take(key.hash) { Queue::Main } else { Queue::Small };
        let address = self.place(key.bytes, &new, queue, single, 0, now);
        self.add_to_index(self.database_of(new.database), key.hash, address);
        address
    }

    #[inline(always)]
    pub(super) fn add_to_index(&mut self, database: Database, hash: KeyHash, address: Address) {
        self.change_index(database, |index, items| index.insert(hash, address, items));
        self.len += 1;
    }

    /// Allocates an item and writes its key. Only the first `kept` bytes of its value are sure to be writable yet.
    #[inline(always)]
    fn place(&mut self, key: &[u8], new: &ItemLayout, queue: Queue, single: bool, kept: usize, now: Time) -> Address {
        let size = new.size();
        let address = if single {
            self.segments.add_single(queue, size, new.value_range().start + kept, now)
        } else {
            self.segments.append(queue, size, now)
        };
        self.segments.bytes_mut(address)[new.key_range()].copy_from_slice(key);
        address
    }

    pub fn remove(&mut self, hash: KeyHash, address: Address) {
        let item = self.item(address);
        let (database, size, log_ref) = (self.database_of(item.database()), item.size(), item.log_ref());
        let deadline = item.deadline();
        if item.is_hash() {
            self.untrack_fields(address);
        }
        self.deadlines[database].remove(deadline);
        self.tiering.account(database, log_ref, LogRef::default());
        self.change_index(database, |index, items| index.remove(hash, address, items));
        self.segments.release(address, size);
        self.release_if_empty(database);
        self.len -= 1;
    }

    pub(super) fn schedule_expiry(&mut self, address: Address, deadline: Deadline) {
        let planned = self.segments.all()[address.segment()].sweep_at;
        self.segments.schedule_sweep(address.segment(), Some(planned.map_or(deadline, |at| at.min(deadline))));
        self.sweep_at = self.sweep_at.min(deadline);
    }

    /// Sizes the index of an empty database for `keys`, so that it need not be rebuilt again and again as they arrive.
    pub fn expect_keys(&mut self, database: Database, keys: usize) {
        if self.len_of(database) == 0 {
            self.change_index(database, |index, _| *index = Index::with_room_for(keys));
        }
    }

    #[inline(always)]
    fn change_index(&mut self, database: Database, change: impl FnOnce(&mut Index, &Segments)) {
        let index = &mut self.indexes[database];
        self.index_footprint -= index.footprint();
        change(index, &self.segments);
        self.index_footprint += index.footprint();
    }
}
