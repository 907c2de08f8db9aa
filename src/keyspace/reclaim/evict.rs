//! Taking one item out of memory. With a data directory it *spills*: it stays in the log, as a cold key.

use std::sync::atomic::Ordering::Relaxed;

use super::pages::evict_some_of;
use crate::config::Size;
use crate::disk::WriteClass;
use crate::error::Result;
use crate::keyspace::changes::Event;
use crate::keyspace::shared::Keyspace;
use crate::keyspace::tier::{self, Tier, checkpoint};
use crate::keyspace::txn::{TxnContext, commit};
use crate::memory::ItemRef;

/// Tells whether the victim, or some of it, left memory. The request's pins must be sorted.
pub fn evict(txn: &mut TxnContext, victim: ItemRef) -> bool {
    if txn.locks.is_pinned(victim.hash) || txn.is_in_use(victim.hash) {
        return false;
    }
    let store = txn.locks.shards_mut().store_of(victim.hash);
    let has_expired = store.has_expired(victim.address, store.item(victim.address), txn.state.now);
    let is_heavy = store.object(victim.address).is_some_and(|object| object.footprint() > checkpoint::SLICE);
    if has_expired && txn.may_reclaim() {
        commit::reclaim(txn, victim, Event::EXPIRED);
    } else if let Some(tier) = txn.tier() {
        return is_heavy && evict_some_of(txn, tier, victim) || spill(txn, tier, victim);
    } else if !txn.may_reclaim() {
        return false;
    } else {
        note_eviction(txn.keyspace);
        commit::reclaim(txn, victim, Event::EVICTED);
    }
    true
}

/// Makes a key cold, and tells whether that was possible.
pub fn spill(txn: &mut TxnContext, tier: &Tier, victim: ItemRef) -> bool {
    let (id, address) = (txn.keyspace.shard_of(victim.hash), victim.address);
    let log_ref = txn.store(id).item(address).log_ref();
    let lacks_token = !log_ref.has_token() && txn.store(id).known_token(address).is_some();
    if log_ref.is_pending() {
        return false;
    }
    // Unless it is dirty, the item may go even if it cannot be written. Its CAS token then merely becomes stale.
    let needs_writing = log_ref.is_dirty() || lacks_token || checkpoint::has_many_steps(txn.store(id), address);
    if needs_writing && rewrite(txn, tier, victim, WriteClass::Maintenance).is_err() && log_ref.is_dirty() {
        return false;
    }
    if let Some(last) = txn.store(id).item(address).log_ref().position(tier.log.end()) {
        tier.large_values.note_cold(last, victim.hash, tier::string_size(txn.store(id), address));
    }
    txn.locks.shards_mut().store_of(victim.hash).make_cold(victim.hash, address, txn.state.now);
    txn.locks.mark_modified();
    true
}

/// Writes an item to the log whole. That is no change to its key, so it bypasses the change set.
pub fn rewrite(txn: &mut TxnContext, tier: &Tier, item: ItemRef, class: WriteClass) -> Result<()> {
    let shard = txn.locks.shards_mut().shard_mut(txn.keyspace.shard_of(item.hash));
    tier::rewrite(tier, &mut shard.store, txn.changes.as_logged(item), class)?;
    txn.keyspace.report_usage(shard);
    Ok(())
}

/// Warns the operator the first time that a key is dropped for good.
pub fn note_eviction(keyspace: &Keyspace) {
    if keyspace.has_evicted.load(Relaxed) || keyspace.has_evicted.swap(true, Relaxed) {
        return;
    }
    let limit = match keyspace.max_items() {
        _ if keyspace.tier().is_some() => "what max-disk can hold, or maxmemory can index".into(),
        Some(max) if keyspace.items.load(Relaxed) >= max => format!("max-items ({max})"),
        _ => format!("maxmemory ({})", Size(keyspace.budget().limits().memory)),
    };
    tracing::warn!("reached {limit}: evicting keys from now on, by the policy {}", keyspace.policy().name());
}
