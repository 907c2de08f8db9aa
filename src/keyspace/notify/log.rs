//! The log as a consumer of change sets. Each set becomes one atomic record.
//!
//! When an item changes, `on_write` or `on_remove` marks it and says which effect the set must hold. `append` makes the
//! entries when the request ends, from the items as they are then. So a key that was written twice is logged once.

use crate::disk::{Action, Head, Record, WriteClass, encode_databases};
use crate::keyspace::changes::{Amendment, ChangeSet, Effect};
use crate::keyspace::locks::ShardGuards;
use crate::keyspace::replication::StreamEntry;
use crate::keyspace::tier::{self, Tier, checkpoint};
use crate::memory::{Address, Item, ItemRef, Key, Store};
use crate::time::Time;

/// The most that an entry takes besides its key and value.
pub const ENTRY_OVERHEAD: usize = 64;

/// How a write can reach the log.
pub enum Logging {
    /// As these journal steps. `can_amend` must have been true before the write.
    Steps(Vec<u8>),
    /// As the whole item, of which so many bytes were `unwritten` already.
    Whole { unwritten: usize },
}

/// Whether `lazy` puts off logging the item. The log must always have all of a partial collection, for a rollback.
#[inline(always)]
fn is_deferred(tier: &Tier, store: &Store, address: Address) -> bool {
    tier.is_lazy() && !store.is_partial(address)
}

/// Whether the next change to an item can be logged as journal steps, instead of by writing the item whole.
#[inline]
pub fn can_amend(tier: &Tier, store: &Store, address: Address) -> bool {
    !is_deferred(tier, store, address)
        && store.segments.chain(address).is_some()
        && !store.item(address).log_ref().is_dirty()
}

/// Marks an item that has just been written. Returns the effect to record, and about how much log it will take.
#[inline(always)]
pub fn on_write(tier: &Tier, store: &mut Store, address: Address, logging: Logging, can_undo: bool) -> (Effect, usize) {
    let unwritten = match logging {
        Logging::Steps(steps) if can_amend(tier, store, address) => {
            tier.note_size(store, address);
            let key = store.update_log_ref(address, |log_ref| log_ref.with_pending(true)).0.key();
            let bytes = ENTRY_OVERHEAD + key.len() + steps.len();
            return (Effect::Amend(Box::new(Amendment { key: key.into(), steps })), bytes);
        }
        // The write moved a string, which left its chain behind.
        Logging::Steps(_) => 0,
        Logging::Whole { unwritten } => unwritten,
    };
    // A pending item is not written out by anyone else. Under `lazy` that matters only if it may be rolled back.
    let is_pending = !is_deferred(tier, store, address) || can_undo;
    let before = store.update_log_ref(address, |log_ref| log_ref.as_dirty().with_pending(is_pending)).1;
    let size = store.log_size(address);
    if tier.is_lazy() {
        store.adjust_unwritten(unwritten, if can_undo { size.max(unwritten) } else { size });
    }
    if store.segments.has_own_segment(address) {
        tier.note_size(store, address);
    }
    let is_recorded = before.is_dirty() && before.is_pending();
    let effect = if is_pending && !is_recorded { Effect::Write } else { Effect::Unlogged };
    (effect, if is_pending { size.saturating_sub(unwritten) } else { 0 })
}

/// Returns the effect to record for an item about to be removed. The log will name `item.database`.
pub fn on_remove(tier: &Tier, store: &mut Store, item: ItemRef, can_undo: bool, now: Time) -> Effect {
    let ItemRef { address, database: log_database, .. } = item;
    if !can_undo {
        store.adjust_unwritten(store.unwritten_size(Some(address)), 0);
        tier::forget_chain(&tier.log.files, store, address);
    }
    let (item, last) = (store.item(address), store.item(address).log_ref());
    // Recovery drops an expired entry anyway, unless the clock is set back. So a full disk skips its removal.
    let is_optional = item.has_expired(now) && !last.is_dirty();
    let is_log_full = || tier.log.admit(ENTRY_OVERHEAD + item.key().len(), WriteClass::Maintenance).is_err();
    if last.size() == 0 || is_optional && is_log_full() {
        return Effect::Unlogged;
    }
    Effect::Remove { last, log_database, key_len: item.key().len() as u32 }
}

/// Appends a change set's record, and tells whether it had anything to log. The shards of its keys must be held.
#[inline(always)]
pub fn append(tier: &Tier, changes: &ChangeSet, shards: &mut ShardGuards, stream: Option<&StreamEntry>) -> bool {
    let (is_lazy, others) = (tier.is_lazy(), changes.effects().len());
    let writes = changes.writes().take(2).count();
    if writes + others == 0 && stream.is_none() {
        return false;
    }
    let mut entries = others + if is_lazy { 0 } else { writes };
    if entries == 0 && stream.is_some() {
        // No write was admitted for this record, and admission is also what starts a new file in time.
        tier.log.admit(ENTRY_OVERHEAD, WriteClass::Maintenance).ok();
    }
    let mut record = tier.log.record(others + writes == 1 && stream.is_none());
    let to_rewrite = if others > 0 { append_effects(tier, &mut record, changes, shards) } else { Vec::new() };
    for (database, hash) in changes.writes() {
        let (store, is_due) =
            (shards.store_of(hash), |item: Item| item.log_ref().is_dirty() && item.log_ref().is_pending());
        let Some(address) = store.find_by_hash(database, hash, is_due) else { continue };
        if is_deferred(tier, store, address) {
            store.update_log_ref(address, |log_ref| log_ref.with_pending(false));
            continue;
        } else if is_lazy {
            store.adjust_unwritten(store.unwritten_size(Some(address)), 0);
            entries += 1;
        }
        tier::write_whole(tier, &mut record, store, ItemRef { address, hash, database });
    }
    match stream {
        Some(entry) => record.commit_to_stream(entry.parts, entry.offset, entry.database),
        None => record.commit(),
    }
    to_rewrite.into_iter().for_each(|item| checkpoint::shorten_chain(tier, shards.store_of(item.hash), item));
    entries > 0
}

/// Removals, flushes and swaps go first, in their order. Items are then logged under the databases that they ended up
/// in. Returns the items whose chains should now be shortened.
#[inline(never)]
fn append_effects(tier: &Tier, record: &mut Record, changes: &ChangeSet, shards: &mut ShardGuards) -> Vec<ItemRef> {
    let mut keys = changes.removed_keys();
    for effect in changes.effects() {
        match *effect {
            Effect::Remove { last, log_database: database, key_len } => {
                let key = keys.split_off(..key_len as usize).expect("each removal has its key");
                let head = Head { database, key, supersedes: last.position(record.end()), ..Head::of(Action::Remove) };
                record.append(&head, &[])
            }
            Effect::Flush(only) => record.append(&Head::of(Action::Flush), &encode_databases(only.as_slice())),
            Effect::Swap(first, second) => record.append(&Head::of(Action::Swap), &encode_databases(&[first, second])),
            Effect::Unlogged | Effect::Write | Effect::Amend(_) | Effect::Catalog => continue,
        };
    }
    for change in changes.catalog_changes() {
        tier.catalog.append(record, &tier.log.space, &change.key, change.body.as_deref());
    }
    let amend = |(database, hash, Amendment { key, steps }): (_, _, &Amendment)| {
        let store = shards.store_of(hash);
        // If the key was removed or replaced afterwards, the steps no longer matter.
        let (address, _) = store.find(database, Key { bytes: key, hash }).filter(|it| !it.1.log_ref().is_dirty())?;
        let item = ItemRef { address, hash, database };
        tier::amend(tier, record, store, item, steps).then_some(item)
    };
    changes.amendments().filter_map(amend).collect()
}
