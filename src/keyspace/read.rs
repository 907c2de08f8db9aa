//! Looking keys up. An expired key is removed by the first request that meets it.

use super::blind::ColdMeta;
use super::db::{Access, Db};
use super::write::Event;
use super::{Attributes, CasToken, ShardId};
use crate::config::EventClasses;
use crate::error::{Error, Result};
use crate::memory::{AccessInfo, Address, DetachedItem, Item, ItemRef, Key};
use crate::time::Deadline;
use crate::values::{Kind, Large};

/// A key that has been looked up in the selected database, with its shard held.
#[derive(Clone, Copy)]
pub(super) struct Place<'a> {
    pub key: Key<'a>,
    pub shard: ShardId,
    pub address: Option<Address>,
}

/// What can be told of a key without its value.
#[derive(Clone, Copy)]
pub struct Summary {
    pub kind: Kind,
    pub deadline: Option<Deadline>,
}

/// A key's value and all that is kept with it.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub(super) item: Item<'a>,
    pub(super) object: Option<&'a dyn Large>,
}

impl<'a> Entry<'a> {
    pub(super) fn of_detached(detached: &'a DetachedItem) -> Entry<'a> {
        Entry { item: detached.item(), object: detached.object() }
    }

    #[inline]
    pub fn kind(&self) -> Kind {
        self.item.kind()
    }

    #[inline]
    pub fn string(&self) -> Result<&'a [u8]> {
        if self.kind() == Kind::String { Ok(self.item.value()) } else { Err(Error::WrongType) }
    }

    /// Without the token: see [`Db::token`].
    #[inline]
    pub fn attributes(&self) -> Attributes {
        self.item.attributes()
    }

    pub fn usage(&self) -> AccessInfo {
        self.item.access()
    }

    /// Whether it is a collection that has outgrown the packed form.
    pub fn is_large(&self) -> bool {
        self.object.is_some()
    }

    /// The bytes that it takes, not counting its slot in the index.
    pub fn footprint(&self) -> usize {
        self.item.size() + self.object.map_or(0, Large::footprint)
    }
}

impl Db<'_> {
    /// Reads a key, which counts as using it.
    #[inline(never)]
    pub fn get(&mut self, key: &[u8]) -> Result<Option<Entry<'_>>> {
        Ok(self.use_key(key)?.1)
    }

    /// Reads a string.
    #[inline(never)]
    pub fn string(&mut self, key: &[u8]) -> Result<Option<&[u8]>> {
        self.use_key(key)?.1.map(|entry| entry.string()).transpose()
    }

    /// Reads a key without leaving a trace in its usage or the statistics.
    pub fn peek(&mut self, key: &[u8]) -> Result<Option<Entry<'_>>> {
        let place = self.locate(key)?;
        Ok(self.entry(place))
    }

    /// Tells whether a key exists, and as what. This does not count as using it.
    pub fn summary(&mut self, key: &[u8]) -> Result<Option<Summary>> {
        let (place, cold) = self.locate_blind(key)?;
        self.count_lookup(key, place.address.is_some() || cold.is_some());
        let Some(ColdMeta { summary, .. }) = cold else {
            return Ok(self.entry(place).map(|entry| Summary { kind: entry.kind(), deadline: entry.item.deadline() }));
        };
        if self.step.access != Access::Read && summary.kind != Kind::String && self.pinned.len() > 1 {
            // It may be about to be edited after another key has changed, when no room could be made for it.
            self.load_cold(place)?;
        }
        Ok(Some(summary))
    }

    /// The key's CAS token. Any write makes it stale, unless the write passes it on in [`Attributes::token`].
    pub fn token(&mut self, key: &[u8]) -> Result<Option<CasToken>> {
        let place = self.locate(key)?;
        Ok(place.address.map(|address| self.store_mut(place.shard).observe_token(address)))
    }

    /// The key's token if a client may have been told it. Unlike `token`, this leaves the item as it is.
    pub fn known_token(&mut self, key: &[u8]) -> Result<Option<CasToken>> {
        let place = self.locate(key)?;
        Ok(place.address.and_then(|address| self.store(place.shard).known_token(address)))
    }

    #[inline(always)]
    pub(super) fn use_key<'a>(&mut self, key: &'a [u8]) -> Result<(Place<'a>, Option<Entry<'_>>)> {
        let (place, now) = (self.locate_inline(key)?, self.now);
        self.count_lookup(key, place.address.is_some());
        let Some(address) = place.address else { return Ok((place, None)) };
        let (item, object) = self.store_mut(place.shard).touch(address, now);
        Ok((place, Some(Entry { item, object })))
    }

    #[inline(always)]
    fn count_lookup(&mut self, key: &[u8], found: bool) {
        if self.step.access == Access::Read {
            *(if found { &mut self.step.hits } else { &mut self.step.misses }) += 1;
            if !found && self.notified().contains(EventClasses::MISS) {
                self.notify(self.database, key, Event("keymiss"));
            }
        }
    }

    /// Finds a key, and brings it into memory if it is cold.
    #[inline(never)]
    pub(super) fn locate<'a>(&mut self, key: &'a [u8]) -> Result<Place<'a>> {
        self.locate_inline(key)
    }

    #[inline(always)]
    fn locate_inline<'a>(&mut self, key: &'a [u8]) -> Result<Place<'a>> {
        let place = self.locate_hot(key)?;
        Ok(if self.may_be_cold(place) { Place { address: self.load_cold(place)?, ..place } } else { place })
    }

    /// Finds a key whose value is not needed.
    #[inline(always)]
    pub(super) fn locate_blind<'a>(&mut self, key: &'a [u8]) -> Result<(Place<'a>, Option<ColdMeta>)> {
        let place = self.locate_hot(key)?;
        Ok((place, if self.may_be_cold(place) { self.find_cold(place)? } else { None }))
    }

    #[inline(always)]
    pub(super) fn may_be_cold(&self, place: Place) -> bool {
        place.address.is_none() && !self.store(place.shard).cold(self.database).candidates(place.key.hash).is_empty()
    }

    #[inline(always)]
    fn locate_hot<'a>(&mut self, key: &'a [u8]) -> Result<Place<'a>> {
        let key = self.key(key);
        let shard = self.claim(key)?;
        let sighting = self.hint.sighting.filter(|_| self.hint.is_of(key.bytes));
        let address = match self.store(shard).find_cached(self.database, key, sighting) {
            Some((address, item)) if item.has_expired(self.now) => {
                self.discard(ItemRef { address, hash: key.hash, database: self.database }, Event::EXPIRED);
                None
            }
            found => found.map(|(address, _)| address),
        };
        Ok(Place { key, shard, address })
    }

    /// Making room moves items.
    pub(super) fn find_again<'a>(&self, place: Place<'a>) -> Place<'a> {
        Place { address: self.store(place.shard).find(self.database, place.key).map(|(address, _)| address), ..place }
    }

    #[inline(always)]
    pub(super) fn entry(&self, place: Place) -> Option<Entry<'_>> {
        let (store, address) = (self.store(place.shard), place.address?);
        Some(Entry { item: store.item(address), object: store.object(address) })
    }

    #[inline(never)]
    pub(super) fn is_absent(&self, key: Key) -> bool {
        self.store(self.keyspace.shard_of(key.hash)).find(self.database, key).is_none()
    }
}
