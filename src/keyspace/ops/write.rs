//! Writing, removing and moving keys. `put` and `delete` make the change in the store, and record it in the change set.

use std::ops::Range;

use super::admit::{self, Admitted};
use super::db::Db;
use super::read::{entry_at, look_up, look_up_without_value};
use super::undo::{self, Writable};
use super::write_back::{copy_of, count_pages, write_back_key};
use crate::config::EventClasses;
use crate::disk::{self, WriteClass};
use crate::error::{Purpose, Result};
use crate::keyspace::changes::{Event, ReplicaCommands};
use crate::keyspace::notify::log::{self, Logging};
use crate::keyspace::tier::Footprint;
use crate::keyspace::txn::{Lookup, TxnContext, commit};
use crate::memory::{Address, Attributes, Content, Database};
use crate::values::Kind;

impl Db<'_> {
    /// Stores a string in place of whatever the key held. A deadline that has passed removes the key instead.
    #[inline(never)]
    pub fn set(&mut self, key: &[u8], value: &[u8], attributes: Attributes, event: Event) -> Result<()> {
        let (txn, bytes) = (&mut self.txn, key.len() + value.len());
        let (lookup, cold) = look_up_without_value(txn, key)?;
        admit::check_length(txn, key.len().max(value.len()))?;
        admit::check_loadable(txn, Footprint { kind: Kind::String, bytes: value.len() }, Purpose::Data)?;
        let admitted = admit::write_inline(txn, lookup, (bytes, Purpose::Data), Some(bytes))?;
        let writable = undo::save_whole(txn, admitted, lookup, cold)?;
        replicate(txn, writable, attributes, |commands, database| commands.set(database, key, value, attributes));
        // A plain `SET` pays one branch for both of these features.
        if txn.state.no_touch | !txn.keyspace.event_classes().is_empty() {
            report_overwrite(txn, writable, Kind::String, attributes, event);
            put(txn, writable, (Kind::String, Content::Bytes(value)), attributes, event);
        } else {
            put_inline(txn, writable, (Kind::String, Content::Bytes(value)), attributes, event);
        }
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
        let (largest_copied, txn) = (self.limits().segment_size() / 4, &mut self.txn);
        let lookup = look_up(txn, key)?;
        let old_len = entry_at(txn, lookup).map(|entry| entry.string()).transpose()?.map_or(0, <[u8]>::len);
        let old = entry_at(txn, lookup).map(|entry| entry.attributes());
        let len = old_len.max(offset.saturating_add(bytes.len()));
        admit::check_length(txn, key.len().max(len))?;
        if len > old_len {
            admit::check_loadable(txn, Footprint { kind: Kind::String, bytes: len }, Purpose::Data)?;
        }
        admit::lazy_rewrite(txn, lookup, WriteClass::Growth)?;
        // A large string grows where it is, with a sixteenth to spare. Only a small one is copied.
        let growth = len - old_len + if len > old_len { len / 16 } else { 0 };
        let admitted = admit::write(txn, lookup, growth + key.len() + old_len.min(largest_copied), Purpose::Data)?;
        let writable = save_for_update(txn, admitted, lookup, attributes, offset..offset + bytes.len())?;
        // `SETRANGE` does nothing with no bytes, where this may still create or lengthen the string.
        replicate(txn, writable, attributes, |commands, database| match (old, bytes) {
            (None, []) if len == 0 => commands.set(database, key, &[], attributes),
            (_, []) if len > old_len => {
                commands.patch(database, key, (len - 1, &[0]), old.unwrap_or_default(), attributes)
            }
            (Some(old), []) => commands.set_attributes(database, key, old, attributes),
            _ => commands.patch(database, key, (offset, bytes), old.unwrap_or_default(), attributes),
        });
        put(txn, writable, (Kind::String, Content::Patch { len, offset, bytes }), attributes, event);
        Ok(len)
    }

    /// Changes the deadline and flags of a key of any type, and tells whether the key exists. A deadline that has
    /// passed removes the key.
    pub fn set_attributes(&mut self, key: &[u8], attributes: Attributes, event: Event) -> Result<bool> {
        let txn = &mut self.txn;
        let lookup = look_up(txn, key)?;
        let Some(entry) = entry_at(txn, lookup) else { return Ok(false) };
        let (kind, old, stays) = (entry.kind(), entry.attributes(), !txn.state.expires_at_once(attributes));
        let gains_deadline = stays && attributes.deadline.is_some() && entry.item.deadline().is_none();
        if stays {
            admit::lazy_rewrite(txn, lookup, WriteClass::Maintenance)?;
        }
        let admitted = admit::write(txn, lookup, 0, if gains_deadline { Purpose::Metadata } else { Purpose::Serving })?;
        let writable = save_for_update(txn, admitted, lookup, attributes, 0..0)?;
        replicate(txn, writable, attributes, |commands, database| {
            commands.set_attributes(database, key, old, attributes)
        });
        put(txn, writable, (kind, Content::Unchanged), attributes, event);
        Ok(true)
    }

    /// Removes a key of any type, and tells whether it existed.
    pub fn remove(&mut self, key: &[u8], event: Event) -> Result<bool> {
        let txn = &mut self.txn;
        let (lookup, cold) = look_up_without_value(txn, key)?;
        let exists = lookup.address.is_some() || cold.is_some();
        if exists {
            let admitted = admit::removal(txn, lookup)?;
            let writable = undo::save_whole(txn, admitted, lookup, cold)?;
            replicate_removal(txn, writable);
            delete(txn, writable, event);
        }
        Ok(exists)
    }

    /// Gives the key `to` the value and attributes of `from`, and tells whether `from` exists. The two must differ.
    /// With an event for its `departure` the value moves and `from` is removed. Without one it is copied.
    pub fn transfer(
        &mut self,
        from: &[u8],
        to: (Database, &[u8]),
        departure: Option<Event>,
        arrival: Event,
    ) -> Result<bool> {
        write_back_key(&mut self.txn, from, to.1)?;
        let source = look_up(&mut self.txn, from)?;
        let (target, cold) = self.txn.in_database(to.0, |txn| look_up_without_value(txn, to.1))?;
        let (Some(entry), Some(address)) = (entry_at(&self.txn, source), source.address) else { return Ok(false) };
        let (kind, attributes, value_len) = (entry.kind(), entry.attributes(), entry.item.value().len());
        let sizes = entry.object.map(|object| object.sizes());
        // The copy of a collection with pages starts from its root, and shares the pages.
        let in_root = sizes.filter(|_| self.txn.tier().is_some()).map_or(usize::MAX, |it| 4 * (it.unwritten + it.root));
        let bytes =
            to.1.len() + value_len + if departure.is_some() { value_len } else { entry.footprint().min(in_root) };
        self.check_length(to.1.len())?;
        let logged = self.txn.store(source.shard).log_size(address);
        match departure {
            Some(_) => admit::to_log(&self.txn, logged, WriteClass::Maintenance, false)?,
            None => admit::to_log(&self.txn, sizes.map_or(logged, |it| it.logged), WriteClass::Growth, false)?,
        }
        if to.1.len() > from.len() {
            self.reserve_metadata(to.1.len() - from.len())?;
        }
        let (subject, purpose) = if departure.is_some() { (source, Purpose::Serving) } else { (target, Purpose::Data) };
        let admitted = admit::write(&mut self.txn, subject, bytes, purpose)?;
        let txn = &mut self.txn;
        let entry = entry_at(txn, source).expect("admission changes nothing");
        let (value, moves_object) = (entry.item.value().to_vec(), departure.is_some() && entry.is_large());
        let mut object = entry.object.filter(|_| !moves_object).map(|object| copy_of(txn, (kind, object), to.1));
        [source, target].into_iter().for_each(|lookup| txn.locks.pin(lookup.key.hash));
        let writable = txn.in_database(to.0, |txn| undo::save_whole(txn, admitted, target, cold))?;
        let from = (txn.state.database, from);
        if let Some(departure) = departure {
            let source = match txn.refresh(source) {
                source if moves_object => undo::save_move(txn, admitted, source, to)?,
                source => undo::save_whole(txn, admitted, source, None)?,
            };
            if let Some(address) = source.lookup().address.filter(|_| moves_object) {
                object = txn.store_mut(source.lookup().shard).segments.swap_object(address, None);
            }
            delete(txn, source, departure);
        }
        if let Some((tier, oldest)) = txn.tier().and_then(|tier| Some((tier, object.as_mut()?.oldest_page()?))) {
            // Under `lazy` the new key may not be logged before compaction comes to these pages.
            tier.page_owners.note(target.key.hash, oldest);
        }
        if let Some(commands) = txn.replica_commands() {
            commands.transfer(from, to, departure.is_some());
        }
        txn.in_database(to.0, |txn| {
            let content = object.map_or(Content::Bytes(&value), Content::Object);
            let writable = writable.refreshed(txn);
            report_overwrite(txn, writable, kind, attributes, arrival);
            put(txn, writable, (kind, content), attributes, arrival);
        });
        if let (Some(sizes), None) = (sizes, departure) {
            count_pages(txn, sizes);
        }
        Ok(true)
    }

    /// Adds a second keyspace event to the write just made, for a command that Redis reports as two, such as `SET EX`.
    #[inline]
    pub fn add_event(&mut self, key: &[u8], event: Event) -> Result<()> {
        if !self.txn.keyspace.event_classes().is_empty()
            && let Some(kind) = self.peek(key)?.map(|entry| entry.kind())
        {
            commit::record_event(&mut self.txn, key, event.class(kind), event);
        }
        Ok(())
    }
}

/// Sends the events for a `kind` of value that is about to take the place of another, if the key exists.
#[inline(always)]
pub fn report_overwrite(txn: &mut TxnContext, writable: Writable, kind: Kind, attributes: Attributes, event: Event) {
    if !txn.keyspace.event_classes().is_empty() && !txn.state.expires_at_once(attributes) {
        let Lookup { key, shard, address } = writable.lookup();
        if let Some(address) = address {
            record_overwrite(txn, key.bytes, txn.store(shard).item(address).kind() != kind, event);
        }
    }
}

#[cold]
fn record_overwrite(txn: &mut TxnContext, key: &[u8], changes_type: bool, event: Event) {
    if event.recreates_key() {
        commit::record_event(txn, key, EventClasses::NEW, Event::NEW);
    }
    if !event.is_update() {
        commit::record_event(txn, key, EventClasses::OVERWRITTEN, Event("overwritten"));
    }
    if changes_type {
        commit::record_event(txn, key, EventClasses::TYPE_CHANGED, Event("type_changed"));
    }
}

/// Has `describe` record a write for replicas, unless its deadline has passed and it only removes the key.
#[inline(always)]
pub fn replicate(
    txn: &mut TxnContext,
    writable: Writable,
    attributes: Attributes,
    describe: impl FnOnce(&mut ReplicaCommands, Database),
) {
    if !txn.keyspace.is_recording() {
        return;
    }
    if txn.state.expires_at_once(attributes) {
        replicate_removal(txn, writable)
    } else {
        describe(&mut txn.changes.commands, txn.state.database)
    }
}

fn replicate_removal(txn: &mut TxnContext, writable: Writable) {
    let (lookup, database) = (writable.lookup(), txn.state.database);
    if let Some(commands) = txn.replica_commands().filter(|_| lookup.address.is_some()) {
        commands.push(database, &[b"DEL", lookup.key.bytes]);
    }
}

#[inline]
fn save_for_update<'a>(
    txn: &mut TxnContext,
    admitted: Admitted,
    lookup: Lookup<'a>,
    attributes: Attributes,
    range: Range<usize>,
) -> Result<Writable<'a>> {
    match txn.state.expires_at_once(attributes) {
        true => undo::save_whole(txn, admitted, lookup, None),
        false => undo::save_part(txn, admitted, lookup, range),
    }
}

#[inline(never)]
pub fn put(txn: &mut TxnContext, writable: Writable, content: (Kind, Content), attributes: Attributes, event: Event) {
    let Lookup { shard, address, .. } = writable.lookup();
    let before = address.filter(|_| txn.state.no_touch).map(|old| txn.store(shard).item(old).access());
    let address = put_inline(txn, writable, content, attributes, event);
    if let Some((address, before)) = address.zip(before) {
        txn.store_mut(shard).restore_access(address, before);
    }
}

/// `Db::set` inlines this, so that the compiler knows there what kind of content it is. Returns the item's
/// address, unless it has expired at once.
#[inline(always)]
fn put_inline(
    txn: &mut TxnContext,
    writable: Writable,
    content: (Kind, Content),
    attributes: Attributes,
    event: Event,
) -> Option<Address> {
    let (lookup, database, now) = (writable.lookup(), txn.state.database, txn.state.now);
    if txn.state.expires_at_once(attributes) {
        delete(txn, writable, Event::DEL);
        return None;
    }
    let logging = match content.1 {
        Content::Patch { offset, bytes, .. } if can_amend(txn, lookup) => {
            Logging::Steps(disk::patch_step(offset, bytes))
        }
        Content::Unchanged if can_amend(txn, lookup) => Logging::Steps(Vec::new()),
        _ => log_whole(txn, lookup),
    };
    let address = txn.store_mut(lookup.shard).write((database, lookup.key), lookup.address, content, attributes, now);
    commit::record_write(txn, txn.item_ref(lookup.key, address), lookup.address.is_none(), event, logging);
    Some(address)
}

pub fn delete(txn: &mut TxnContext, writable: Writable, event: Event) {
    if let Lookup { key, address: Some(address), .. } = writable.lookup() {
        commit::remove(txn, txn.item_ref(key, address), event);
    }
}

/// Whether the next change to a key can be logged as journal steps.
#[inline]
pub fn can_amend(txn: &TxnContext, lookup: Lookup) -> bool {
    let can_amend = |(tier, address)| log::can_amend(tier, txn.store(lookup.shard), address);
    txn.tier().zip(lookup.address).is_some_and(can_amend)
}

/// Says that a key will be logged whole. Call this before the key changes.
#[inline(always)]
pub fn log_whole(txn: &TxnContext, lookup: Lookup) -> Logging {
    Logging::Whole { unwritten: txn.tier().map_or(0, |_| txn.store(lookup.shard).unwritten_size(lookup.address)) }
}
