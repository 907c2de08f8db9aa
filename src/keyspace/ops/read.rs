//! Looking keys up. An expired key, or a hash with only expired fields, is removed by the first request that meets it.

use super::db::Db;
use crate::config::EventClasses;
use crate::error::{Error, Obstacle, Result};
use crate::keyspace::changes::Event;
use crate::keyspace::cold;
use crate::keyspace::reclaim::expire_fields;
use crate::keyspace::txn::Expired;
use crate::keyspace::txn::{Access, ColdMeta, KeyMeta, Lookup, TxnContext, commit};
use crate::memory::{AccessInfo, Attributes, CasToken, Item};
use crate::memory::{Address, Key};
use crate::time::Time;
use crate::values::{Collection, Keyed, Kind, Large, Live, ValueRef, View};

/// A key's value and all that is stored with it.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub(super) item: Item<'a>,
    pub(super) object: Option<&'a dyn Large>,
}

impl<'a> Entry<'a> {
    #[inline]
    pub fn kind(&self) -> Kind {
        self.item.kind()
    }

    #[inline]
    pub fn string(&self) -> Result<&'a [u8]> {
        if self.kind() == Kind::String { Ok(self.item.value()) } else { Err(Error::WrongType) }
    }

    pub fn view<C: Collection>(&self) -> Result<View<'a, C>> {
        self.value().view()
    }

    #[inline]
    pub fn value(&self) -> ValueRef<'a> {
        ValueRef::new(self.kind(), self.item.value(), self.object)
    }

    /// The CAS token is left out: see [`Db::cas_token`].
    #[inline]
    pub fn attributes(&self) -> Attributes {
        self.item.attributes()
    }

    pub fn usage(&self) -> AccessInfo {
        self.item.access()
    }

    fn meta(&self) -> KeyMeta {
        let has_field_deadlines = self.value().field_deadlines().is_some();
        KeyMeta { kind: self.kind(), deadline: self.item.deadline(), has_field_deadlines }
    }

    /// Whether the value is a collection that has outgrown the packed form.
    pub fn is_large(&self) -> bool {
        self.object.is_some()
    }

    /// Whether the value is a collection of which some may be only on disk.
    pub fn is_partial(&self) -> bool {
        self.object.is_some_and(Large::is_partial)
    }

    /// The memory that the key and its value take, not counting the slot in the index.
    pub fn footprint(&self) -> usize {
        self.item.size() + self.object.map_or(0, Large::footprint)
    }
}

impl Db<'_> {
    /// Reads a key of any type. For the eviction policy and the statistics, this counts as using it.
    #[inline(never)]
    pub fn get(&mut self, key: &[u8]) -> Result<Option<Entry<'_>>> {
        Ok(use_value(&mut self.txn, key)?.1)
    }

    /// Says whether reads and writes stop counting as uses of their keys, and returns what held before. Put that back
    /// before the request ends.
    pub fn set_no_touch(&mut self, no_touch: bool) -> bool {
        std::mem::replace(&mut self.txn.state.no_touch, no_touch)
    }

    /// As `get`, and fails with `WRONGTYPE` unless the value is a string.
    #[inline(never)]
    pub fn string(&mut self, key: &[u8]) -> Result<Option<&[u8]>> {
        use_key(&mut self.txn, key)?.1.map(|entry| entry.string()).transpose()
    }

    /// As `get`, and fails with `WRONGTYPE` unless the value is a collection of type `C`.
    #[inline]
    pub fn read<C: Collection>(&mut self, key: &[u8]) -> Result<Option<View<'_, C>>> {
        self.get(key)?.map(|entry| entry.view()).transpose()
    }

    /// As `read`, without the fields of a hash that have expired. It removes some of those, if it may.
    #[inline]
    pub fn read_live<C: Keyed>(&mut self, key: &[u8]) -> Result<Option<Live<'_, C>>> {
        let now = self.time_for_fields();
        let entry = if C::KIND == Kind::Hash { use_hash(&mut self.txn, key)? } else { self.get(key)? };
        entry.map(|entry| entry.value().as_of(now).live()).transpose()
    }

    /// The time to give to [`ValueRef::as_of`].
    #[inline]
    pub fn time_for_fields(&self) -> Time {
        self.txn.state.time_for_fields()
    }

    /// As `get`, but this does not count as using the key.
    pub fn peek(&mut self, key: &[u8]) -> Result<Option<Entry<'_>>> {
        let lookup = look_up(&mut self.txn, key)?;
        cold::begin_use(&mut self.txn, lookup);
        Ok(entry_at(&self.txn, lookup))
    }

    /// Fails if a read of a collection has come up short, because some block could not be had. The dispatcher checks this
    /// after each command, so a handler needs it only before it does what cannot be taken back.
    #[inline(always)]
    pub fn check_faults(&mut self) -> Result<()> {
        if self.txn.cold.has_partial() { cold::end_use(&mut self.txn, None) } else { Ok(()) }
    }

    /// A key's type and deadline, for which a cold value need not be loaded. For eviction this is no use of the key.
    pub fn metadata(&mut self, key: &[u8]) -> Result<Option<KeyMeta>> {
        let txn = &mut self.txn;
        let (lookup, cold) = look_up_without_value(txn, key)?;
        count_hit_or_miss(txn, key, lookup.address.is_some() || cold.is_some());
        let Some(ColdMeta { meta, .. }) = cold else {
            return Ok(entry_at(txn, lookup).map(|entry| entry.meta()));
        };
        if txn.state.command.access != Access::Read && meta.kind != Kind::String && txn.locks.pinned().len() > 1 {
            // The command may edit this key after changing another, and it would then be too late to make room for it.
            cold::load(txn, lookup)?;
        }
        Ok(Some(meta))
    }

    /// Any write makes a key's CAS token stale, unless the write passes it on in [`Attributes::token`].
    pub fn cas_token(&mut self, key: &[u8]) -> Result<Option<CasToken>> {
        let lookup = look_up(&mut self.txn, key)?;
        Ok(lookup.address.map(|address| self.txn.store_mut(lookup.shard).segments.observe_token(address)))
    }

    /// The key's CAS token if some client may have been given it. Unlike `cas_token`, this leaves the item as it is.
    pub fn known_cas_token(&mut self, key: &[u8]) -> Result<Option<CasToken>> {
        let lookup = look_up(&mut self.txn, key)?;
        Ok(lookup.address.and_then(|address| self.txn.store(lookup.shard).known_token(address)))
    }
}

#[inline(always)]
fn use_key<'t, 'a>(txn: &'t mut TxnContext, key: &'a [u8]) -> Result<(Lookup<'a>, Option<Entry<'t>>)> {
    let lookup = look_up_inline(txn, key)?;
    Ok((lookup, count_use(txn, lookup)))
}

/// As `use_key`, for a value that may be a collection.
#[inline(always)]
pub(super) fn use_value<'t, 'a>(txn: &'t mut TxnContext, key: &'a [u8]) -> Result<(Lookup<'a>, Option<Entry<'t>>)> {
    let lookup = look_up_inline(txn, key)?;
    cold::begin_use(txn, lookup);
    Ok((lookup, count_use(txn, lookup)))
}

#[inline(always)]
fn count_use<'t>(txn: &'t mut TxnContext, lookup: Lookup) -> Option<Entry<'t>> {
    count_hit_or_miss(txn, lookup.key.bytes, lookup.address.is_some());
    let used_at = (!txn.state.no_touch).then_some(txn.state.now);
    let (item, object) = txn.store_mut(lookup.shard).touch(lookup.address?, used_at);
    Some(Entry { item, object })
}

#[inline(never)]
fn use_hash<'t>(txn: &'t mut TxnContext, key: &[u8]) -> Result<Option<Entry<'t>>> {
    let lookup = use_value(txn, key)?.0;
    let lookup = without_expired_fields(txn, lookup);
    Ok(entry_at(txn, lookup))
}

/// Removes a slice of a hash's expired fields, if it has any. That may move the item, so no other lookup of the same
/// key may be in use.
#[inline(always)]
pub(super) fn without_expired_fields<'a>(txn: &mut TxnContext, lookup: Lookup<'a>) -> Lookup<'a> {
    let deadlines = entry_at(txn, lookup).and_then(|entry| entry.value().field_deadlines());
    let due = lookup.address.filter(|_| deadlines.is_some_and(|it| it.first.has_passed(txn.state.time_for_fields())));
    let moved = due.and_then(|address| expire_fields(txn, txn.item_ref(lookup.key, address)));
    Lookup { address: moved.or(lookup.address), ..lookup }
}

#[inline(always)]
fn count_hit_or_miss(txn: &mut TxnContext, key: &[u8], is_hit: bool) {
    match (txn.state.command.access, is_hit) {
        (Access::Read, true) => txn.state.command.hits += 1,
        (Access::Read, false) => {
            txn.state.command.misses += 1;
            commit::record_event(txn, key, EventClasses::MISS, Event("keymiss"));
        }
        _ => {}
    }
}

/// Finds a key, and brings it into memory if it is cold.
#[inline(never)]
pub(super) fn look_up<'a>(txn: &mut TxnContext, key: &'a [u8]) -> Result<Lookup<'a>> {
    look_up_inline(txn, key)
}

#[inline(always)]
fn look_up_inline<'a>(txn: &mut TxnContext, key: &'a [u8]) -> Result<Lookup<'a>> {
    let lookup = look_up_in_memory(txn, key)?;
    Ok(if txn.may_be_cold(lookup) { Lookup { address: cold::load(txn, lookup)?, ..lookup } } else { lookup })
}

/// Finds a key whose value is not needed. If it is cold, only its header is read.
#[inline(always)]
pub fn look_up_without_value<'a>(txn: &mut TxnContext, key: &'a [u8]) -> Result<(Lookup<'a>, Option<ColdMeta>)> {
    let lookup = look_up_in_memory(txn, key)?;
    Ok((lookup, if txn.may_be_cold(lookup) { cold::find_meta(txn, lookup)? } else { None }))
}

/// Locks the key first if the request has not, which spares a request with one key from locking it beforehand.
#[inline(always)]
fn look_up_in_memory<'a>(txn: &mut TxnContext, key: &'a [u8]) -> Result<Lookup<'a>> {
    let (key, cached) = txn.key_with_address(key);
    let shard = txn.keyspace.shard_of(key.hash);
    if !txn.locks.shards().holds(shard) {
        Obstacle::inject()?;
        txn.locks.lock_key(key.hash, &mut txn.state)?;
    }
    let store = txn.store(shard);
    let address = match store.find_cached(txn.state.database, key, cached) {
        Some((address, item)) if store.has_expired(address, item, txn.state.now) => meet_expired(txn, key, address),
        found => found.map(|(address, _)| address),
    };
    Ok(Lookup { key, shard, address })
}

#[cold]
fn meet_expired(txn: &mut TxnContext, key: Key, address: Address) -> Option<Address> {
    let treatment = txn.treat_expired(key.hash);
    if treatment == Expired::Remove {
        commit::reclaim(txn, txn.item_ref(key, address), Event::EXPIRED);
    }
    (treatment == Expired::Keep).then_some(address)
}

#[inline(always)]
pub(super) fn entry_at<'t>(txn: &'t TxnContext, lookup: Lookup) -> Option<Entry<'t>> {
    let (store, address) = (txn.store(lookup.shard), lookup.address?);
    Some(Entry { item: store.item(address), object: store.object(address) })
}
