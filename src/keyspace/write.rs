//! The one path that every change takes: `admit` before it, then `put` or `discard`, which `announce` it.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::capacity::Footprint;
use super::db::{Access, Db};
use super::lock_scope::Effect;
use super::read::Place;
use super::{Attributes, Database};
use crate::config::{Durability, EventClasses};
use crate::disk::{self, AdmitError, WriteClass};
use crate::error::{Error, Obstacle, Purpose, Result};
use crate::memory::{Address, Content, ItemRef};
use crate::stats::Counter;
use crate::values::Kind;

/// Up to this much comes out of the budget's margin, which saves writing to an account that all workers share.
pub(super) const UNRESERVED: usize = 32 << 10;

/// Filling this much memory takes a connection's whole turn, however short the request that asks for it.
const A_TURN: usize = 1 << 20;

/// A header, every optional part, and a slot in an index that has just grown.
pub(super) const ITEM_OVERHEAD: usize = 64;

/// What happened to a key, by the name that Redis's keyspace notifications give it.
#[derive(Clone, Copy, PartialEq)]
pub struct Event(pub &'static str);

impl Event {
    pub const SET: Event = Event("set");
    pub const DEL: Event = Event("del");
    pub const EXPIRE: Event = Event("expire");
    /// A change for which Redis sends no notification.
    pub const UNNAMED: Event = Event("");
    pub(super) const EXPIRED: Event = Event("expired");
    pub(super) const EVICTED: Event = Event("evicted");
}

/// How a change reaches the log.
pub(super) enum Logging {
    Steps(Vec<u8>),
    /// The item is written whole. So much of it had to be written before this change.
    Whole {
        owed: usize,
    },
}

impl Db<'_> {
    /// Stores a string in place of whatever the key held. A deadline that has passed removes the key instead.
    #[inline(never)]
    pub fn set(&mut self, key: &[u8], value: &[u8], attributes: Attributes, event: Event) -> Result<()> {
        let (place, cold) = self.locate_blind(key)?;
        self.check_length(key.len().max(value.len()))?;
        self.check_loadable(Footprint { kind: Kind::String, bytes: value.len() }, Purpose::Data)?;
        let bytes = key.len() + value.len();
        self.admit_inline(place, (bytes, Purpose::Data), Some(bytes))?;
        let place = self.prepare_to_replace(place, cold)?;
        self.put_inline(place, (Kind::String, Content::Bytes(value)), attributes, event);
        Ok(())
    }

    /// Writes `bytes` at `offset` in a string, which is created or extended with zeros as needed. Returns its length.
    pub fn patch(
        &mut self,
        key: &[u8],
        offset: usize,
        bytes: &[u8],
        attributes: Attributes,
        event: Event,
    ) -> Result<usize> {
        let place = self.locate(key)?;
        let old_len = self.entry(place).map(|entry| entry.string()).transpose()?.map_or(0, <[u8]>::len);
        let len = old_len.max(offset.saturating_add(bytes.len()));
        self.check_length(key.len().max(len))?;
        if len > old_len {
            self.check_loadable(Footprint { kind: Kind::String, bytes: len }, Purpose::Data)?;
        }
        self.admit_rewrite(place, WriteClass::Growth)?;
        // A large string grows where it is, with a sixteenth to spare. Only a small one is copied.
        let growth = len - old_len + if len > old_len { len / 16 } else { 0 };
        self.admit(place, growth + key.len() + old_len.min(self.limits().segment_size() / 4), Purpose::Data)?;
        let place = self.prepare_to_amend(place, attributes, offset..offset + bytes.len())?;
        self.put(place, (Kind::String, Content::Patch { len, offset, bytes }), attributes, event);
        Ok(len)
    }

    /// Changes what is kept beside a value of any type, and tells whether the key exists.
    /// A deadline that has passed removes the key.
    pub fn set_attributes(&mut self, key: &[u8], attributes: Attributes, event: Event) -> Result<bool> {
        let place = self.locate(key)?;
        let Some(entry) = self.entry(place) else { return Ok(false) };
        let (kind, had_deadline) = (entry.kind(), entry.item.deadline().is_some());
        let is_gaining = attributes.deadline.is_some_and(|new| !new.has_passed(self.now)) && !had_deadline;
        if !attributes.has_expired(self.now) {
            self.admit_rewrite(place, WriteClass::Maintenance)?;
        }
        self.admit(place, 0, if is_gaining { Purpose::Metadata } else { Purpose::Serving })?;
        let place = self.prepare_to_amend(place, attributes, 0..0)?;
        self.put(place, (kind, Content::Unchanged), attributes, event);
        Ok(true)
    }

    #[inline]
    fn prepare_to_amend<'a>(&mut self, place: Place<'a>, new: Attributes, range: Range<usize>) -> Result<Place<'a>> {
        if new.has_expired(self.now) { self.save_whole(place, None) } else { self.save_part(place, range) }
    }

    /// Tells whether the key existed.
    pub fn remove(&mut self, key: &[u8], event: Event) -> Result<bool> {
        let (place, cold) = self.locate_blind(key)?;
        let exists = place.address.is_some() || cold.is_some();
        if exists {
            self.admit_removal(place)?;
            let place = self.prepare_to_replace(place, cold)?;
            self.delete(place, event);
        }
        Ok(exists)
    }

    /// Gives the key `to` of `database` the value and attributes of `from`, and tells whether `from` exists.
    /// With a `departure` the value moves and `from` goes; without, it is copied. The two keys must differ.
    pub fn transfer(
        &mut self,
        from: &[u8],
        to: (Database, &[u8]),
        departure: Option<Event>,
        arrival: Event,
    ) -> Result<bool> {
        let source = self.locate(from)?;
        let (mut target, mut cold) = self.in_database(to.0, |db| db.locate_blind(to.1))?;
        let Some(entry) = self.entry(source) else { return Ok(false) };
        let (kind, attributes) = (entry.kind(), entry.attributes());
        let bytes = to.1.len() + entry.item.value().len() + if departure.is_some() { 0 } else { entry.footprint() };
        let value_len = entry.item.value().len();
        self.check_length(to.1.len())?;
        let logged = source.address.map_or(0, |address| self.store(source.shard).log_size(address));
        self.admit_to_disk(
            logged,
            if departure.is_some() { WriteClass::Maintenance } else { WriteClass::Growth },
            false,
        )?;
        if to.1.len() > from.len() {
            self.reserve_upkeep(to.1.len() - from.len())?;
        }
        match departure {
            Some(_) => self.admit(source, bytes + value_len, Purpose::Serving)?,
            None => self.admit(target, bytes, Purpose::Data)?,
        }
        let staged = self.stage_existing((to.0, to.1, kind), source)?;
        if staged.is_some() {
            self.return_to(&[source.key.hash, target.key.hash])?;
            (target, cold) = self.in_database(to.0, |db| db.locate_blind(to.1))?;
        }
        let entry = self.entry(source).expect("admission changes nothing");
        let (value, moves_object) = (entry.item.value().to_vec(), departure.is_some() && entry.is_large());
        let copy = entry.object.filter(|_| !moves_object).map(|object| object.duplicate());
        self.pinned.extend([source.key.hash, target.key.hash]);
        self.in_database(to.0, |db| db.prepare_to_replace(target, cold))?;
        let mut source = self.find_again(source);
        if moves_object {
            self.save_move(source, to)?;
        } else if departure.is_some() {
            source = self.save_whole(source, None)?;
        }
        let moved = source.address.filter(|_| moves_object);
        let object = moved.map_or(copy, |address| self.store_mut(source.shard).swap_object(address, None));
        if let Some(departure) = departure {
            self.delete(source, departure);
        }
        let content = object.map_or(Content::Bytes(&value), Content::Object);
        self.in_database(to.0, |db| {
            db.put(db.find_again(target), (kind, content), attributes, arrival);
            db.log_staged(target, staged);
        });
        Ok(true)
    }

    /// Refuses a key, value or element that is too long. A request with several changes checks them all first.
    #[inline]
    pub fn check_length(&self, len: usize) -> Result<()> {
        if len <= self.limits().max_value() { Ok(()) } else { Err(Error::ValueTooLarge) }
    }

    /// Before a request's first change, makes sure of the room for all of them. `bytes` is what this one needs.
    #[inline(always)]
    pub(super) fn admit(&mut self, place: Place, bytes: usize, purpose: Purpose) -> Result<()> {
        self.admit_apart(place, (bytes, purpose), Some(bytes))
    }

    /// As `admit`, for a change that takes less of the log than of memory, or has been admitted to the log already.
    #[inline(never)]
    pub(super) fn admit_apart(&mut self, place: Place, memory: (usize, Purpose), logged: Option<usize>) -> Result<()> {
        self.admit_inline(place, memory, logged)
    }

    /// `set` has a copy of its own, as of `put_inline`.
    #[inline(always)]
    fn admit_inline(&mut self, place: Place, (bytes, purpose): (usize, Purpose), logged: Option<usize>) -> Result<()> {
        if self.step.changed {
            return Ok(());
        }
        let (declared, purpose) = match self.step.access {
            Access::Grow { bytes, elements } => (bytes + elements * ITEM_OVERHEAD, Purpose::Data),
            Access::Read | Access::Write => (0, purpose),
        };
        let bytes = bytes.max(declared);
        let is_overwrite = place.address.is_some() && purpose == Purpose::Data;
        self.check_write(place.key, if is_overwrite { Effect::ChangesValue } else { Effect::AddsOrRemoves })?;
        if self.store(place.shard).is_out_of_addresses() {
            return Err(Error::OutOfMemory);
        }
        let (need, is_new) = (
            if purpose == Purpose::Data { WriteClass::Growth } else { WriteClass::Maintenance },
            place.address.is_none(),
        );
        if let Some(logged) = logged.filter(|_| self.keyspace.tier().is_some()) {
            self.admit_to_disk(logged.max(declared), need, is_new && !self.may_be_cold(place))?;
        }
        // Each further shard may have to open a segment.
        let further_shards = match self.step.access {
            Access::Grow { elements, .. } if self.hand.held().len() > 1 => {
                (self.hand.held().len() - 1).min(elements.saturating_sub(1) / 2)
            }
            _ => 0,
        };
        let openings = if further_shards > 0 { self.nearly_full_shards(bytes).min(further_shards) } else { 0 };
        let drawn_as = self.draw_prepaid(bytes, purpose);
        self.set_aside(bytes + openings * self.keyspace.budget.shared_segment(), drawn_as)?;
        if purpose == Purpose::Data && self.item_limit_refuses() {
            self.reserve_items(self.step.absent.max(usize::from(is_new)))?;
        }
        Ok(())
    }

    /// Under `lazy`, any change to a value means writing all of it again.
    #[inline]
    pub(super) fn admit_rewrite(&mut self, place: Place, need: WriteClass) -> Result<()> {
        let lazy = self.keyspace.tier().filter(|tier| tier.durability == Durability::Lazy && !self.step.changed);
        let (Some(tier), Some(address)) = (lazy, place.address) else { return Ok(()) };
        let store = self.store(place.shard);
        let (size, written) = (store.log_size(address), store.item(address).log_ref().size());
        // Asked of a value that is owed already too, or each change would have it written just to learn the answer.
        if need == WriteClass::Growth && !tier.log.space.has_quota_to_rewrite(written, size as u64) {
            return Err(self.refusal(tier, AdmitError::Quota, size));
        }
        if self.owed_for(place) == 0 { self.admit_to_disk(size, need, false) } else { Ok(()) }
    }

    /// Removing needs no memory, unless the request goes on to store something.
    pub(super) fn admit_removal(&mut self, place: Place) -> Result<()> {
        if self.step.changed {
            return Ok(());
        }
        self.check_write(place.key, Effect::AddsOrRemoves)?;
        match self.step.access {
            Access::Grow { .. } => self.admit(place, 0, Purpose::Data),
            Access::Read | Access::Write => {
                self.reserve_notes(place.key.bytes.len())?;
                self.admit_to_disk(
                    (place.key.bytes.len() + ITEM_OVERHEAD) * self.pinned.len(),
                    WriteClass::Maintenance,
                    false,
                )
            }
        }
    }

    /// The log's note of a removal keeps the key until the request ends, and removing a cold key frees nothing.
    /// A little is always allowed, so that keys can be deleted whatever else is full.
    pub(super) fn reserve_notes(&mut self, bytes: usize) -> Result<()> {
        let is_much = self.keyspace.tier().is_some() && self.pending.bytes + bytes > UNRESERVED;
        if is_much { self.set_aside(bytes, Purpose::Serving) } else { Ok(()) }
    }

    #[inline(never)]
    fn nearly_full_shards(&self, bytes: usize) -> usize {
        self.hand.held().iter().filter(|&&id| self.store(id).room_in_open_segment() < bytes).count()
    }

    #[inline(always)]
    pub(super) fn set_aside(&mut self, bytes: usize, purpose: Purpose) -> Result<()> {
        let is_in_margin = bytes <= UNRESERVED && self.keyspace.budget.has_room(purpose);
        if is_in_margin { Ok(()) } else { self.set_aside_beyond_margin(bytes, purpose) }
    }

    #[inline(never)]
    fn set_aside_beyond_margin(&mut self, bytes: usize, purpose: Purpose) -> Result<()> {
        if bytes <= UNRESERVED {
            return Err(Obstacle::Memory { bytes, purpose }.into());
        }
        self.reservations.push(self.keyspace.budget.reserve(bytes, purpose)?);
        self.has_overrun |= bytes > A_TURN;
        Ok(())
    }

    /// Whether `max-items` has to be kept by refusing keys, since evicting afterwards may not be possible.
    #[inline]
    pub(super) fn item_limit_refuses(&self) -> bool {
        self.keyspace.max_items().is_some() && !self.keyspace.order().evicts_any_key()
    }

    #[cold]
    pub(super) fn reserve_items(&mut self, count: usize) -> Result<()> {
        self.settle_held();
        self.reserved_items += count;
        let prepaid = count.min(self.nest.items);
        self.nest.items -= prepaid;
        let count = count - prepaid;
        let wanted = self.keyspace.items.fetch_add(count, Relaxed) + count;
        let fits = count == 0 || self.keyspace.max_items().is_none_or(|max| wanted <= max);
        if fits { Ok(()) } else { Err(Obstacle::ItemLimit(count).into()) }
    }

    #[inline(never)]
    pub(super) fn put(&mut self, place: Place, content: (Kind, Content), attributes: Attributes, event: Event) {
        self.put_inline(place, content, attributes, event);
    }

    /// `set` has a copy of its own, in which the compiler knows what kind of content it is.
    #[inline(always)]
    fn put_inline(&mut self, place: Place, content: (Kind, Content), attributes: Attributes, event: Event) {
        if attributes.has_expired(self.now) {
            return self.delete(place, Event::DEL);
        }
        let (database, now, owed) = (self.database, self.now, self.owed_for(place));
        let steps = match content.1 {
            Content::Patch { offset, bytes, .. } if self.can_amend(place) => Some(disk::patch_step(offset, bytes)),
            Content::Unchanged if self.can_amend(place) => Some(Vec::new()),
            _ => None,
        };
        let address = self.store_mut(place.shard).write((database, place.key), place.address, content, attributes, now);
        self.written(place, address, event, steps.map_or(Logging::Whole { owed }, Logging::Steps));
    }

    /// Ends a change that leaves the key at `address`.
    #[inline(always)]
    pub(super) fn written(&mut self, place: Place, address: Address, event: Event, logging: Logging) {
        let subject = ItemRef { address, hash: place.key.hash, database: self.database };
        self.step.changed = true;
        if let Some(tier) = self.keyspace.tier() {
            match logging {
                Logging::Steps(steps) => self.log_steps(tier, subject, steps),
                Logging::Whole { owed } => self.log_whole(tier, subject, owed),
            }
        }
        if place.address.is_none() {
            self.notify_of(subject, EventClasses::NEW, Event("new"));
        }
        self.announce(subject, event, Counter::Changes);
    }

    pub(super) fn delete(&mut self, place: Place, event: Event) {
        if let Some(address) = place.address {
            self.step.changed = true;
            self.discard(ItemRef { address, hash: place.key.hash, database: self.database }, event);
        }
    }

    /// Removes an item. Expiry and eviction come here directly, since they are no part of the request that meets them.
    #[inline(never)]
    pub(super) fn discard(&mut self, victim: ItemRef, event: Event) {
        let (counter, if_unfetched) = match event {
            Event::EXPIRED => (Counter::Expirations, Some(Counter::UnfetchedExpirations)),
            Event::EVICTED => (Counter::Evictions, Some(Counter::UnfetchedEvictions)),
            _ => (Counter::Changes, None),
        };
        let shard = self.keyspace.shard_of(victim.hash);
        if let Some(unfetched) = if_unfetched {
            self.counters.add(unfetched, u64::from(!self.store(shard).item(victim.address).access().fetched));
        }
        if let Some(tier) = self.keyspace.tier() {
            self.log_removal(tier, victim, matches!(counter, Counter::Changes));
        }
        self.announce(victim, event, counter);
        self.store_mut(shard).remove(victim.hash, victim.address);
    }

    /// All that follows from a change to the item at `subject`, whoever made it.
    #[inline(always)]
    fn announce(&mut self, subject: ItemRef, event: Event, counter: Counter) {
        self.unsettled = true;
        let shard = self.keyspace.shard_of(subject.hash);
        if self.keyspace.observers.any_in(shard) | !self.notified().is_empty() {
            self.spread(shard, subject, event);
        }
        self.counters.add(counter, 1);
    }
}
