//! Which keys compaction drops instead of copying: those that have expired, and those that the policy evicts.

use crate::keyspace::capacity::Capacity;
use crate::keyspace::changes::Event;
use crate::keyspace::reclaim::note_eviction;
use crate::keyspace::tier::Tier;
use crate::keyspace::txn::{TxnContext, commit};
use crate::memory::{Attributes, ItemRef};

/// For a key in memory that needs the oldest file. Tells whether it is gone.
pub fn drop_if_due(txn: &mut TxnContext, tier: &Tier, item: ItemRef) -> bool {
    let stored = txn.store(txn.keyspace.shard_of(item.hash)).item(item.address);
    let reason = reason_to_drop(txn, tier, stored.attributes(), stored.access().was_reused());
    reason.filter(|_| !txn.is_in_use(item.hash)).map(|event| commit::reclaim(txn, item, event)).is_some()
}

/// Whether a key in the oldest file should be dropped instead of copied, and with which event.
pub fn reason_to_drop(txn: &TxnContext, tier: &Tier, attributes: Attributes, is_in_use: bool) -> Option<Event> {
    if !txn.may_reclaim() {
        return None;
    } else if attributes.has_expired(txn.state.now) {
        return Some(Event::EXPIRED);
    }
    let (capacity, space) = (Capacity::new(txn.keyspace, tier), &tier.log.space);
    let is_urgent = || {
        space.quota_used() > (capacity.eviction_threshold() + space.quota()) / 2 || tier.keys() >= capacity.max_keys()
    };
    let is_eligible = txn.keyspace.policy().evicts_any_key() || attributes.deadline.is_some();
    let is_evicted = is_eligible && capacity.calls_for_eviction() && (!is_in_use || is_urgent());
    is_evicted.then(|| note_eviction(txn.keyspace)).map(|()| Event::EVICTED)
}
