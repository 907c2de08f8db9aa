//! Saving what a transaction or a script is about to change, so that it can be rolled back.
//!
//! Such a request learns that memory or disk is short only when one of its commands runs into that. So each change is
//! preceded by a record that reverses it. The records take memory too, and room is made for them on the spot.

use std::ops::Range;

use super::admit::Admitted;
use crate::error::{Error, Obstacle, Purpose, Result};
use crate::keyspace::cold::{give_up_on, insert_stub};
use crate::keyspace::locks::ShardId;
use crate::keyspace::reclaim::make_room;
use crate::keyspace::txn::rollback::revert_steps;
use crate::keyspace::txn::undo_record::{self as record, ItemState};
use crate::keyspace::txn::{ColdMeta, Lookup, TxnContext, Undo};
use crate::memory::{Address, Database, Store};
use crate::values::{Journal, UndoLog};

/// Another worker may take the room that was made for a record. After this many tries the request fails.
const ATTEMPTS: usize = 8;

/// A key whose change has been admitted and, if need be, saved. Nothing that is done with it can fail.
#[derive(Clone, Copy)]
pub struct Writable<'a>(Lookup<'a>);

impl<'a> Writable<'a> {
    #[inline(always)]
    pub fn lookup(self) -> Lookup<'a> {
        self.0
    }

    /// Saving another key may have moved this one.
    pub fn refreshed(self, txn: &TxnContext) -> Writable<'a> {
        Writable(txn.refresh(self.0))
    }
}

/// The state of the undo log when an edit of a large collection began.
#[derive(Clone, Copy)]
pub struct EditMark {
    steps: usize,
    log_footprint: usize,
    weight: usize,
}

/// Prepares a key to be replaced or removed. If it is `cold`, it gets a stub.
#[inline(always)]
pub fn save_whole<'a>(
    txn: &mut TxnContext,
    _: Admitted,
    lookup: Lookup<'a>,
    cold: Option<ColdMeta>,
) -> Result<Writable<'a>> {
    // Taking the lookup apart lets a plain write keep it in registers.
    let Lookup { key, shard, mut address } = lookup;
    if cold.is_some() | txn.state.can_undo() {
        address = save_and_insert_stub(txn, Lookup { key, shard, address }, cold)?;
    }
    Ok(Writable(Lookup { key, shard, address }))
}

#[inline(never)]
fn save_and_insert_stub(txn: &mut TxnContext, lookup: Lookup, cold: Option<ColdMeta>) -> Result<Option<Address>> {
    let lookup = if txn.state.can_undo() { save_key(txn, lookup, cold)? } else { lookup };
    Ok(cold.map_or(lookup.address, |cold| insert_stub(txn, (txn.state.database, lookup.key), cold)))
}

/// Making room for the record may move items, so this returns the key's lookup anew.
fn save_key<'a>(txn: &mut TxnContext, lookup: Lookup<'a>, cold: Option<ColdMeta>) -> Result<Lookup<'a>> {
    let (database, key) = (txn.state.database, lookup.key.bytes);
    if txn.undo.spent_on(database, key) == Undo::SAVED_WHOLE {
        return Ok(lookup);
    }
    let lookup = push_record(txn, lookup, |log, store, address| match address {
        Some(address) if store.segments.has_own_segment(address) => record::push_detached(log, database),
        Some(address) => {
            record::push_whole(log, key, ItemState::of(store, database, address), store.item(address).value())
        }
        None => record::push_absent(log, database, key, cold.map(|found| found.cold)),
    })?;
    if let Some(address) = lookup.address.filter(|&address| txn.store(lookup.shard).segments.has_own_segment(address)) {
        let detached = txn.store_mut(lookup.shard).segments.detach(address);
        txn.undo.push_detached(detached);
    }
    txn.undo.spend(database, key, Undo::SAVED_WHOLE);
    Ok(lookup)
}

/// Prepares a key for a change to its attributes, and perhaps to a `range` of its string.
#[inline]
pub fn save_part<'a>(
    txn: &mut TxnContext,
    admitted: Admitted,
    lookup: Lookup<'a>,
    range: Range<usize>,
) -> Result<Writable<'a>> {
    if !txn.state.can_undo() || lookup.address.is_none() {
        return save_whole(txn, admitted, lookup, None);
    } else if is_saved_whole(txn, lookup)? {
        return Ok(Writable(txn.refresh(lookup)));
    }
    let (database, key, before) = (txn.state.database, lookup.key.bytes, txn.undo.log().footprint());
    let lookup = push_record(txn, lookup, |log, store, address| {
        let address = address.expect("a pinned key stays");
        record::push_part(log, key, ItemState::of(store, database, address), store.item(address).value(), &range)
    })?;
    let growth = txn.undo.log().footprint() - before;
    txn.undo.spend(database, key, growth);
    Ok(Writable(lookup))
}

/// Tells whether the log has all of an existing key. Once the records of its parts outweigh it, it is copied.
fn is_saved_whole(txn: &mut TxnContext, lookup: Lookup) -> Result<bool> {
    let (database, key, address) = (txn.state.database, lookup.key.bytes, lookup.address.expect("the key exists"));
    let (spent, weight) = (txn.undo.spent_on(database, key), txn.store(lookup.shard).weight_of(address));
    if spent == Undo::SAVED_WHOLE || spent <= weight {
        return Ok(spent == Undo::SAVED_WHOLE);
    } else if !txn.store(lookup.shard).segments.has_own_segment(address) {
        return save_key(txn, lookup, None).map(|_| true);
    }
    // If the copy does not fit now, the parts are saved as before.
    if make_room_sparing(txn, lookup, weight).is_err() || !record::push_detached(txn.undo.log(), database) {
        txn.undo.log().take_shortage();
        return Ok(false);
    }
    let copy = txn.store(lookup.shard).segments.duplicate(address);
    txn.undo.push_detached(copy);
    txn.undo.spend(database, key, Undo::SAVED_WHOLE);
    Ok(true)
}

/// Has `journal` save the steps that reverse an edit of a large collection. If this returns a mark, call `end_edit`.
#[inline(never)]
pub fn begin_edit(
    txn: &mut TxnContext,
    lookup: Lookup,
    address: Address,
    journal: &mut Journal,
) -> Result<Option<EditMark>> {
    if is_saved_whole(txn, lookup)? {
        return Ok(None);
    }
    if !txn.budget().has_room(Purpose::Serving) {
        // An edit cannot stop halfway to make room. If none can be made now, it still has the budget's margin.
        make_room_sparing(txn, lookup, 0).ok();
    }
    let (store, log) = (&txn.locks.shards().shard(lookup.shard).store, txn.undo.log());
    let mark = EditMark { steps: log.len(), log_footprint: log.footprint(), weight: store.weight_of(address) };
    if !store.is_partial(address) {
        journal.undo = Some(txn.undo.replace_log(None).expect("edits do not nest"));
    }
    Ok(Some(mark))
}

/// Call this with the collection back in its item. If the undo log had no room for the edit, that is reversed.
#[inline(never)]
pub fn end_edit(
    txn: &mut TxnContext,
    lookup: Lookup,
    address: Address,
    mark: EditMark,
    journal: &mut Journal,
) -> Result<()> {
    let Some(log) = journal.undo.take() else { return end_partial_edit(txn, lookup, address, journal.changed()) };
    txn.undo.replace_log(Some(log));
    let (store, log) = (&txn.locks.shards().shard(lookup.shard).store, txn.undo.log());
    let (steps, state) = (log.len() - mark.steps, ItemState::of(store, txn.state.database, address));
    if journal.changed() || steps > 0 {
        // If this fails, `take_shortage` says so below.
        let _ = record::push_edit(log, lookup.key.bytes, state, Some(steps));
    }
    let (growth, weight) = (log.footprint().saturating_sub(mark.log_footprint), store.weight_of(address));
    if let Some(shortage) = log.take_shortage() {
        revert_steps(txn, Some((lookup.shard, address)), steps);
        return Err(Obstacle::Memory { bytes: 2 * (growth + shortage), purpose: Purpose::Serving }.into());
    }
    txn.undo.spend(txn.state.database, lookup.key.bytes, growth);
    txn.undo.note_resize(mark.weight, weight);
    Ok(())
}

/// A partial collection saves no steps. Its record only tells a rollback to drop it from memory.
fn end_partial_edit(txn: &mut TxnContext, lookup: Lookup, address: Address, has_changed: bool) -> Result<()> {
    let state = ItemState::of(txn.store(lookup.shard), txn.state.database, address);
    if !has_changed || record::push_edit(txn.undo.log(), lookup.key.bytes, state, None) {
        return Ok(());
    }
    let bytes = 2 * txn.undo.log().take_shortage().unwrap_or(0);
    give_up_on(txn, lookup.key.hash);
    Err(Obstacle::Memory { bytes, purpose: Purpose::Serving }.into())
}

/// Prepares a key whose large collection is about to move to `target`, which has been saved already.
pub fn save_move<'a>(
    txn: &mut TxnContext,
    _: Admitted,
    source: Lookup<'a>,
    target: (Database, &[u8]),
) -> Result<Writable<'a>> {
    let (database, key) = (txn.state.database, source.key.bytes);
    if txn.state.can_undo() && txn.undo.spent_on(database, key) != Undo::SAVED_WHOLE {
        push_record(txn, source, |log, store, address| {
            record::push_move(log, key, ItemState::of(store, database, address.expect("a pinned key stays")), target)
        })?;
        // A rollback needs the collection as it is now, so changes to it under its new name have to be saved.
        txn.undo.forget_spent(Some(target));
    }
    Ok(Writable(source))
}

pub fn save_swap(txn: &mut TxnContext, first: Database, second: Database) -> Result<()> {
    if txn.state.can_undo() {
        push_with_room(txn, |txn| record::push_swap(txn.undo.log(), first, second))?;
        txn.undo.forget_spent(None);
    }
    Ok(())
}

/// Moves one shard's part of a database into the undo log. It goes by segments, to free memory as it takes it.
pub fn save_and_clear(txn: &mut TxnContext, shard: ShardId, database: Database) -> Result<()> {
    let (mut segment, mut key) = (0, Vec::new());
    while txn.store(shard).len_of(database) > 0 {
        // Making room may move items into a segment that has been visited, so the walk starts over at the end.
        let items = txn.store(shard).items_in(segment, |_| true);
        segment = if items.is_some() { segment + 1 } else { 0 };
        for item in items.into_iter().flatten().filter(|item| item.database == database) {
            let Some(stored) = txn.store(shard).resolve(item) else { continue };
            stored.key().clone_into(&mut key);
            let lookup = Lookup { key: txn.keyspace.key(&key), shard, address: Some(item.address) };
            if let Some(address) = txn.in_database(database, |txn| save_key(txn, lookup, None))?.address {
                txn.store_mut(shard).remove(item.hash, address);
            }
        }
    }
    if txn.store(shard).cold(database).len() > 0 {
        push_with_room(txn, |txn| record::push_cold_index(txn.undo.log(), database, shard))?;
        let index = std::mem::take(txn.store_mut(shard).cold_mut(database));
        txn.undo.push_cold_index(index);
    }
    Ok(())
}

#[inline]
fn push_record<'a>(
    txn: &mut TxnContext,
    mut lookup: Lookup<'a>,
    push: impl Fn(&mut UndoLog, &Store, Option<Address>) -> bool,
) -> Result<Lookup<'a>> {
    let mut is_first_try = true;
    push_with_room(txn, |txn| {
        if !std::mem::take(&mut is_first_try) {
            lookup = txn.refresh(lookup);
        }
        let is_pushed = push(txn.undo.log(), &txn.locks.shards().shard(lookup.shard).store, lookup.address);
        if !is_pushed {
            txn.locks.pin(lookup.key.hash);
        }
        is_pushed
    })?;
    Ok(lookup)
}

/// A record counts as a change, because saving a large value takes it out of its item.
#[inline]
fn push_with_room(txn: &mut TxnContext, mut push: impl FnMut(&mut TxnContext) -> bool) -> Result<()> {
    for _ in 0..ATTEMPTS {
        if push(txn) {
            txn.state.command.has_changed = true;
            txn.locks.mark_modified();
            return Ok(());
        }
        let bytes = txn.undo.log().take_shortage().unwrap_or(0);
        txn.with_multi_shard_lock_if_free(|txn| make_room(txn, bytes, Purpose::Serving))?;
    }
    Err(Error::OutOfMemory)
}

#[cold]
fn make_room_sparing(txn: &mut TxnContext, spared: Lookup, bytes: usize) -> Result<()> {
    txn.locks.pin(spared.key.hash);
    txn.with_multi_shard_lock_if_free(|txn| make_room(txn, bytes, Purpose::Serving))
}
