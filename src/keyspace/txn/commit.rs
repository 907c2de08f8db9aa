//! Recording changes in the request's change set, and handing that to its consumers when the request ends.
//!
//! Only what some consumer needs is recorded. So a new consumer is named in three places: `consume` calls it,
//! `is_anyone_listening` says whether it is on, and `push` says which changes it needs. Replicas need values as they
//! were at each step, so the methods of `Db` record their commands directly.

use super::context::TxnContext;
use super::lock_set::LockSet;
use super::rollback::roll_back;
use super::state::UndoMode;
use super::watch_lines;
use crate::config::EventClasses;
use crate::keyspace::catalog::{CatalogChange, CatalogSummary};
use crate::keyspace::changes::{ChangeSet, Effect, Event, Signal};
use crate::keyspace::notify::Outbox;
use crate::keyspace::notify::log::{self, ENTRY_OVERHEAD, Logging};
use crate::keyspace::notify::replicas::{self, Received};
use crate::keyspace::replication::{Conditions, Epoch, Origin, StreamPosition};
use crate::keyspace::shared::Keyspace;
use crate::memory::{Database, ItemRef, Key, KeyHash, Store};
use crate::stats::Counter;
use crate::values::FieldDeadlines;

/// Who made a change set.
enum Source<'a> {
    Local(Origin),
    Primary(Epoch, Received<'a>),
}

/// Gives a change set to every consumer, and empties it. Tells whether anything was logged.
///
/// The shards of the changed keys are still held, so every consumer sees the changes to a key in the same order.
#[inline(always)]
fn consume(
    keyspace: &Keyspace,
    changes: &mut ChangeSet,
    locks: &mut LockSet,
    outbox: &mut Outbox,
    source: Source,
) -> bool {
    let (backlog, tier, shards) = (keyspace.backlog(), keyspace.tier(), locks.shards_mut());
    let has_logged = match source {
        Source::Local(origin) => replicas::append(backlog, tier, changes, shards, origin),
        Source::Primary(epoch, received) => replicas::pass_on(backlog, tier, changes, shards, (epoch, received)),
    };
    if let Some(summary) = changes.catalog_summary() {
        keyspace.catalog.apply(changes.catalog_changes(), summary.version);
    }
    keyspace.wait_table.notify(changes);
    keyspace.tracking().notify(&mut changes.tracked, None);
    outbox.queue_events(changes, keyspace.event_classes());
    changes.clear();
    has_logged
}

/// If this is false, as it is for a plain cache, a change is not recorded at all.
#[inline(always)]
fn is_anyone_listening(keyspace: &Keyspace, hash: KeyHash) -> bool {
    keyspace.tier().is_some()
        | keyspace.wait_table.may_have_waiters(hash)
        | !keyspace.event_classes().is_empty()
        | keyspace.tracking().is_on()
        | keyspace.channels().has_watchers()
}

/// Records that the request has just written `item`.
#[inline(always)]
pub fn record_write(txn: &mut TxnContext, item: ItemRef, is_new: bool, event: Event, logging: Logging) {
    count_changes(txn, 1);
    if is_anyone_listening(txn.keyspace, item.hash) {
        push_write(txn, item, is_new, event, logging);
    }
}

#[inline(never)]
fn push_write(txn: &mut TxnContext, item: ItemRef, is_new: bool, event: Event, logging: Logging) {
    let (store, can_undo) = (txn.locks.shards_mut().store_of(item.hash), txn.state.can_undo());
    let logged = txn.keyspace.tier().map(|tier| log::on_write(tier, store, item.address, logging, can_undo));
    let (effect, log_bytes) = logged.unwrap_or((Effect::Unlogged, 0));
    txn.changes.add_log_bytes(log_bytes);
    if is_new && txn.keyspace.event_classes().contains(EventClasses::NEW) {
        txn.changes.push_event(item.database, store.item(item.address).key(), Event::NEW);
    }
    if txn.keyspace.channels().has_watchers() {
        watch_lines::write(txn, item, event);
    }
    record(txn, item, event, effect);
}

/// Records that the request removes `item`, and removes it.
#[inline(never)]
pub fn remove(txn: &mut TxnContext, item: ItemRef, event: Event) {
    count_changes(txn, 1);
    if is_anyone_listening(txn.keyspace, item.hash) {
        let effect = removal(txn, item, txn.state.can_undo());
        if let Effect::Remove { key_len, .. } = effect {
            txn.changes.add_log_bytes(ENTRY_OVERHEAD + key_len as usize);
        }
        if txn.keyspace.channels().has_watchers() {
            watch_lines::deletion(txn, item, event);
        }
        record(txn, item, event, effect);
    }
    txn.locks.shards_mut().store_of(item.hash).remove(item.hash, item.address);
}

/// Removes an item that has expired or is evicted. That is a change set of its own, which is handed on at once: it
/// stands even if the running request is rolled back, and its shard may be released before that request ends.
#[inline(never)]
pub fn reclaim(txn: &mut TxnContext, item: ItemRef, event: Event) {
    let store = txn.locks.shards_mut().store_of(item.hash);
    let fields = store.field_deadlines(item.address, store.item(item.address));
    reclaim_with(txn, item, event, fields);
}

/// As `reclaim`, given the deadlines of the item's `fields`, which the stub of a cold hash does not have.
pub fn reclaim_with(txn: &mut TxnContext, item: ItemRef, event: Event, fields: Option<FieldDeadlines>) {
    let stored = txn.locks.shards_mut().store_of(item.hash).item(item.address);
    // As in Redis, a hash whose last field expires counts as deleted, and not as an expired key.
    let expired_fields = fields.filter(|_| event == Event::EXPIRED && !stored.has_expired(txn.state.now));
    let (counter, if_unfetched) = match event {
        Event::EXPIRED => (Counter::Expirations, Counter::UnfetchedExpirations),
        _ => (Counter::Evictions, Counter::UnfetchedEvictions),
    };
    if let Some(fields) = expired_fields {
        txn.counters.add(Counter::FieldExpirations, fields.count as u64);
    } else {
        txn.counters.add(counter, 1);
        txn.counters.add(if_unfetched, u64::from(!stored.access().fetched));
    }
    txn.locks.mark_modified();
    if is_anyone_listening(txn.keyspace, item.hash) | txn.keyspace.is_recording() {
        // Subscribers must hear first of what the request did before.
        queue_events(txn);
        if txn.keyspace.channels().has_watchers() && event == Event::EVICTED {
            watch_lines::eviction(txn, item);
        }
        let as_logged = txn.changes.as_logged(item);
        let effect = removal(txn, as_logged, false);
        if txn.keyspace.is_recording() {
            let key = txn.locks.shards_mut().store_of(item.hash).item(item.address).key();
            txn.scratch.reclaimed.commands.push(as_logged.database, &[b"DEL", key]);
        }
        if expired_fields.is_some() {
            push_reclaimed(txn, item, Event::FIELDS_EXPIRED, Effect::Unlogged);
        }
        push_reclaimed(txn, item, expired_fields.map_or(event, |_| Event::DEL), effect);
        consume_reclaimed(txn);
    }
    txn.locks.shards_mut().store_of(item.hash).remove(item.hash, item.address);
}

/// As `reclaim`, for a hash that has just lost some expired fields. The set has the commands for replicas already.
pub fn expired_fields(txn: &mut TxnContext, item: ItemRef, logging: Logging) {
    txn.locks.mark_modified();
    queue_events(txn);
    let store = txn.locks.shards_mut().store_of(item.hash);
    let logged = txn.keyspace.tier().map(|tier| log::on_write(tier, store, item.address, logging, false));
    push_reclaimed(txn, item, Event::FIELDS_EXPIRED, logged.map_or(Effect::Unlogged, |(effect, _)| effect));
    consume_reclaimed(txn);
}

fn push_reclaimed(txn: &mut TxnContext, item: ItemRef, event: Event, effect: Effect) {
    push(txn.keyspace, &mut txn.scratch.reclaimed, txn.locks.shards_mut().store_of(item.hash), item, event, effect);
}

fn consume_reclaimed(txn: &mut TxnContext) {
    consume(txn.keyspace, &mut txn.scratch.reclaimed, &mut txn.locks, &mut txn.outbox, Source::Local(Origin::Change));
}

fn removal(txn: &mut TxnContext, item: ItemRef, can_undo: bool) -> Effect {
    let (store, now) = (txn.locks.shards_mut().store_of(item.hash), txn.state.now);
    txn.keyspace.tier().map_or(Effect::Unlogged, |tier| log::on_remove(tier, store, item, can_undo, now))
}

#[inline(always)]
fn record(txn: &mut TxnContext, item: ItemRef, event: Event, effect: Effect) {
    push(txn.keyspace, &mut txn.changes, txn.locks.shards_mut().store_of(item.hash), item, event, effect);
    queue_events_if_many(txn);
    if txn.changes.tracked.is_long() {
        send_invalidations(txn);
    }
}

/// Adds a change and its event to a set, as far as any consumer needs them.
#[inline(always)]
fn push(keyspace: &Keyspace, set: &mut ChangeSet, store: &Store, item: ItemRef, event: Event, effect: Effect) {
    let (ItemRef { database, hash, address }, waiters) = (item, &keyspace.wait_table);
    let stored = || store.item(address);
    // In a long request, a signal is recorded only once, and only for a key that has waiters.
    let signal = waiters.may_have_waiters(hash).then(|| Signal::new(stored().kind(), event));
    let signal = signal
        .filter(|&it| set.is_short() || waiters.has_waiters(database, hash) && set.remember_signal(database, hash, it));
    let removed_key = if matches!(effect, Effect::Remove { .. }) { stored().key() } else { &[] };
    if !matches!(effect, Effect::Unlogged) || signal.is_some() {
        set.push(database, hash, effect, signal, removed_key);
    }
    let classes = keyspace.event_classes();
    if !classes.is_empty() && classes.intersects(event.class(stored().kind())) {
        set.push_event(database, stored().key(), event);
    }
    // A full sync has begun with a flush, and no client can read a key before it ends.
    if keyspace.tracking().is_on() && !keyspace.conditions().contains(Conditions::PARTIAL_COPY) {
        keyspace.tracking().note_change(Key { bytes: stored().key(), hash }, &mut set.tracked);
    }
}

/// Records a flush or a swap, which counts as `count` changes in the statistics.
pub fn record_databases(txn: &mut TxnContext, effect: Effect, count: usize) {
    count_changes(txn, count);
    if txn.keyspace.tracking().is_on() && !matches!(effect, Effect::Swap(first, second) if first == second) {
        txn.changes.tracked.add_all();
    }
    // Only the log and replicas need every one of these. Otherwise a script that flushes in a loop must not grow the set.
    if txn.tier().is_some() || txn.keyspace.is_recording() || !txn.changes.effects().contains(&effect) {
        txn.changes.add_log_bytes(ENTRY_OVERHEAD);
        txn.changes.push(Database::default(), KeyHash::default(), effect, None, &[]);
    }
}

/// Records changes to the catalog, which take effect when the request commits.
pub fn record_catalog(txn: &mut TxnContext, changes: impl Iterator<Item = CatalogChange>, summary: CatalogSummary) {
    count_changes(txn, 1);
    for change in changes {
        let body_len = change.body.as_ref().map_or(0, |body| body.len());
        txn.changes.add_log_bytes(ENTRY_OVERHEAD + change.key.as_bytes().len() + body_len);
        txn.changes.push_catalog_change(change, summary);
    }
}

/// Records a keyspace event that has no change of its own, if events of its `class` are on.
#[inline]
pub fn record_event(txn: &mut TxnContext, key: &[u8], class: EventClasses, event: Event) {
    if txn.keyspace.event_classes().intersects(class) {
        txn.changes.push_event(txn.state.database, key, event);
        queue_events_if_many(txn);
    }
}

#[inline(always)]
fn count_changes(txn: &mut TxnContext, count: usize) {
    txn.state.command.has_changed = true;
    txn.locks.mark_modified();
    txn.counters.add(Counter::Changes, count as u64);
}

/// Turns the events so far into messages, which still wait in the outbox. This is done ahead of the commit to keep them
/// in order with other messages, and because a message's memory is bounded by a quota where an event's is not.
#[inline]
pub fn queue_events(txn: &mut TxnContext) {
    txn.outbox.queue_events(&mut txn.changes, txn.keyspace.event_classes());
}

/// Tells the clients that track keys of the request's changes so far.
pub fn send_invalidations(txn: &mut TxnContext) {
    txn.keyspace.tracking().notify(&mut txn.changes.tracked, txn.state.author);
}

#[inline(always)]
fn queue_events_if_many(txn: &mut TxnContext) {
    if txn.changes.has_many_events() {
        queue_events(txn);
    }
}

/// Commits the request, or rolls it back if it was aborted, and releases its locks and reservations.
#[inline(always)]
pub fn end(txn: &mut TxnContext) {
    // Most requests hold nothing but a shard, and one branch for all the rest costs them less than one for each.
    if !(txn.locks.holds_only_shards()
        & txn.memory.is_empty()
        & !txn.cold.has_preloaded()
        & !txn.cold.has_partial()
        & !txn.state.can_undo())
    {
        end_in_full(txn);
    } else if !(txn.changes.is_empty() & txn.outbox.is_empty()) {
        commit(txn);
    }
    txn.locks.release_shards(txn.state.now);
    txn.state.command.reset();
}

#[inline(never)]
fn end_in_full(txn: &mut TxnContext) {
    txn.cold.forget_partial();
    match txn.state.undo {
        UndoMode::Off => {}
        UndoMode::Aborted => roll_back(txn),
        UndoMode::On => {
            txn.locks.relock_if_suspended(&mut txn.state);
            txn.undo.clear();
        }
    }
    if !(txn.changes.is_empty() & txn.outbox.is_empty()) {
        commit(txn);
    }
    txn.locks.release_all(txn.state.now);
    txn.memory.release_all();
    txn.cold.forget_preloaded();
    (txn.state.undo, txn.state.has_nested_changes) = (UndoMode::Off, false);
}

/// Makes the request's changes so far final. Its shards must be held.
#[inline(never)]
pub fn commit(txn: &mut TxnContext) {
    let origin = if txn.state.command.has_changed { Origin::Change } else { Origin::Message };
    let is_replicated = origin == Origin::Change && !txn.changes.commands.is_empty();
    let has_logged = consume(txn.keyspace, &mut txn.changes, &mut txn.locks, &mut txn.outbox, Source::Local(origin));
    txn.scratch.logged_requests += u64::from(has_logged);
    if is_replicated {
        let backlog = txn.keyspace.backlog();
        txn.scratch.last_write.in_stream = Some(StreamPosition { epoch: backlog.epoch(), offset: backlog.end() });
    }
    if let Some(tier) = txn.keyspace.tier().filter(|_| has_logged) {
        txn.scratch.last_write.in_log = tier.log.end();
    }
    txn.outbox.deliver();
}

/// As `commit`, for the changes that the commands `received` from the primary have made.
#[inline(never)]
pub fn commit_received(txn: &mut TxnContext, received: Received) {
    let source = Source::Primary(txn.state.primary_epoch.expect("only the link to a primary receives"), received);
    consume(txn.keyspace, &mut txn.changes, &mut txn.locks, &mut txn.outbox, source);
    txn.outbox.deliver();
}
