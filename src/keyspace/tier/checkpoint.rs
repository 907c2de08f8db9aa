//! Checkpoints. A change to a large collection is logged as steps. A checkpoint writes the blocks that the steps have
//! changed, and then a new root, after which those steps are garbage and loading the key need not replay them.

pub use super::chain_length::is_long;
use super::chain_length::{MAX_INLINE, max_unwritten, wants_shortening};
use super::entries::write_whole;
use super::page_store::NO_ROOM;
use super::state::Tier;
use crate::disk::WriteClass;
use crate::error::Result;
use crate::memory::{Address, Chain, ItemRef, Store};
use crate::values::Large;
use crate::values::pages::Encoder;

/// By how much each change brings a checkpoint that is under way nearer to its end.
const WRITER_SLICE: usize = 16 << 10;
/// How much is written at a time by anyone else, which takes a fraction of a millisecond.
pub const SLICE: usize = if cfg!(test) { 16 << 10 } else { 256 << 10 };

/// Writes a string whole, or takes a collection's checkpoint a step further. If the log has no room, the chain stays.
pub fn shorten_chain(tier: &Tier, store: &mut Store, item: ItemRef) {
    // A transaction may have named the same key many times.
    let sizes = store.object(item.address).map(Large::sizes);
    if store.segments.chain(item.address).is_some_and(|chain| wants_shortening(chain, sizes, store.limits())) {
        advance(tier, store, item, WRITER_SLICE, WriteClass::Maintenance).ok();
    }
}

/// Writes an item whole if that is little enough, and tells whether it did. Otherwise it writes blocks until `slice`
/// less is dirty than after the last call. Writers then do the same, so that they cannot outrun the checkpoint.
pub fn advance(tier: &Tier, store: &mut Store, item: ItemRef, slice: usize, class: WriteClass) -> Result<bool> {
    let unwritten = store.object(item.address).map_or(0, |object| object.sizes().unwritten);
    if unwritten <= max_unwritten(store.limits()) {
        return rewrite(tier, store, item, class).map(|()| true);
    }
    let chain = store.segments.chain(item.address);
    let target = chain.and_then(|it| it.write_back_to).unwrap_or(unwritten).min(unwritten).saturating_sub(slice);
    write_back(tier, store, item, unwritten - target, class)?;
    chain.inspect(|&chain| store.segments.set_chain(item.address, || Chain { write_back_to: Some(target), ..chain }));
    Ok(false)
}

/// Writes an item whole, as a record of its own. `item` must come from `ChangeSet::as_logged`.
pub fn rewrite(tier: &Tier, store: &mut Store, item: ItemRef, class: WriteClass) -> Result<()> {
    if store.object(item.address).is_some_and(|object| object.sizes().logged > MAX_INLINE) {
        // In records of their own, the pages do not keep other threads from the log.
        write_back(tier, store, item, usize::MAX, class).map_err(|_| NO_ROOM)?;
    }
    let (bytes, unwritten) = (store.log_size(item.address), store.unwritten_size(Some(item.address)));
    tier.log.admit(bytes, if unwritten > 0 { WriteClass::Deferred } else { class }).map_err(|_| NO_ROOM)?;
    let mut record = tier.log.record(true);
    write_whole(tier, &mut record, store, item);
    record.commit();
    store.adjust_unwritten(unwritten, 0);
    Ok(())
}

/// Writes about `budget` bytes of a collection's dirty blocks, each in a record of its own.
pub fn write_back(tier: &Tier, store: &mut Store, item: ItemRef, budget: usize, class: WriteClass) -> Result<()> {
    let ItemRef { address, hash, .. } = item;
    let before = store.unwritten_size(Some(address));
    let class = if before > 0 && tier.is_lazy() { WriteClass::Deferred } else { class };
    tier.page_owners.note(hash, tier.log.end());
    let write = &mut |size, encode: Encoder| tier.pages.write(size, encode, class);
    let outcome = store.segments.change_object(address, |object| object.write_back(budget, write));
    store.adjust_unwritten(before, store.unwritten_size(Some(address)));
    outcome.unwrap_or(Ok(()))
}

/// Whether loading the item would take more than a few reads, which a checkpoint would save.
pub fn has_many_steps(store: &Store, address: Address) -> bool {
    const FEW_STEPS: u64 = 256;
    let sizes = store.object(address).map(|object| object.sizes());
    // Steps are scattered over the log, so each takes a read.
    sizes.zip(store.segments.chain(address)).is_some_and(|(sizes, chain)| {
        let root = if sizes.logged <= MAX_INLINE { sizes.logged } else { sizes.root };
        chain.bytes > root as u64 + FEW_STEPS
    })
}
