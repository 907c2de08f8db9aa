//! Writing the blocks of a large collection ahead of a command that logs it whole, while other clients are served.
//! The command's own record then has little more than the root.

use super::read::look_up;
use crate::disk::WriteClass;
use crate::error::Result;
use crate::keyspace::tier::{Tier, checkpoint};
use crate::keyspace::txn::{TxnContext, yielding};
use crate::memory::KeyHash;
use crate::values::pages::Encoder;
use crate::values::{Kind, Large, Sizes};

/// For a key that is about to be moved or copied to `target`. Look both up again afterwards.
pub fn write_back_key(txn: &mut TxnContext, key: &[u8], target: &[u8]) -> Result<()> {
    while txn.tier().is_some() {
        let lookup = look_up(txn, key)?;
        let Some(item) = lookup.address.map(|address| txn.item_ref(lookup.key, address)) else { break };
        let Some(tier) = txn.store(lookup.shard).object(item.address).and_then(|it| tier_if_due(txn, it)) else {
            break;
        };
        txn.locks.mark_modified();
        checkpoint::write_back(tier, txn.store_mut(lookup.shard), item, checkpoint::SLICE, WriteClass::Maintenance)?;
        take_turns(txn, [item.hash, txn.key(target).hash])?;
    }
    Ok(())
}

/// For a collection that is about to become the value of the key with this `hash`. Look that up again afterwards.
pub fn write_back_new(txn: &mut TxnContext, hash: KeyHash, object: &mut dyn Large) -> Result<()> {
    while let Some(tier) = tier_if_due(txn, object).filter(|tier| !tier.is_lazy()) {
        tier.page_owners.note(hash, tier.log.end());
        let write = &mut |size, encode: Encoder| tier.pages.write(size, encode, WriteClass::Maintenance);
        object.write_back(checkpoint::SLICE, write)?;
        take_turns(txn, [hash; 2])?;
    }
    Ok(())
}

/// For a new value. Its pages are not in the request's record, but become live data with it, and compaction gives each
/// copy pages of its own. So the later commands of a transaction have to leave room for them.
pub fn count_pages(txn: &mut TxnContext, sizes: Sizes) {
    if txn.tier().is_some() {
        txn.changes.add_log_bytes(sizes.logged.saturating_sub(sizes.unwritten + sizes.root));
    }
}

fn tier_if_due<'k>(txn: &TxnContext<'k>, object: &dyn Large) -> Option<&'k Tier> {
    txn.tier().filter(|_| object.sizes().unwritten > checkpoint::SLICE && !txn.state.command.has_changed)
}

/// Lets other clients be served if that is due, and then locks the shards of `keys` again.
fn take_turns(txn: &mut TxnContext, keys: [KeyHash; 2]) -> Result<()> {
    // Two servers that migrate keys to each other would each have the other's `RESTORE` wait for their own `MIGRATE`.
    if !yielding::is_worker_awaiting_thread() {
        yielding::yield_if_due(txn)?;
    }
    if !txn.locks.keys().is_suspended() {
        return Ok(());
    }
    txn.locks.release_shards_if_suspended(&txn.state);
    txn.locks.lock_shards(keys.into_iter().map(|hash| txn.keyspace.shard_of(hash)), &mut txn.state)
}

/// A copy of a collection for `key`. If most of it is in pages, the copy has just the root, and shares those.
pub fn copy_of(txn: &TxnContext, (kind, object): (Kind, &dyn Large), key: &[u8]) -> Box<dyn Large> {
    let sizes = object.sizes();
    let tier = txn.tier().filter(|_| 4 * (sizes.unwritten + sizes.root) < object.footprint());
    let shared = tier.and_then(|tier| kind.decode_large(&object.root(), &tier.pages.store_for(key)));
    shared.unwrap_or_else(|| object.duplicate())
}
