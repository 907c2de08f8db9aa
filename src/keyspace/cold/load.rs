//! Bringing the value of a cold key into memory, and finding room for it as it is read.

use std::sync::atomic::Ordering::Relaxed;

use super::find::{ColdHeader, Depth, HEADER_READ, read_header, stop, with_reader};
use super::stub::{find_live, make_hot, preloaded};
use crate::disk::{self, Action, LoadedValue, ReadError};
use crate::error::{Error, Obstacle, Purpose, Result};
use crate::keyspace::locks::ShardId;
use crate::keyspace::reclaim::make_room;
use crate::keyspace::tier::{ColdRead, checkpoint, with_copy_cost};
use crate::keyspace::txn::{Lookup, TxnContext, UNRESERVED};
use crate::memory::{Address, Chain, ColdEntry, Content, Database, Key};
use crate::stats::Counter;
use crate::values::Kind;

/// A worker leaves a longer value to a reader thread, even if it is in the page cache.
const INLINE_VALUE: usize = 1 << 20;

/// Loads a key for the running request, with its shard held. Returns `None` if it is not on disk either.
#[cold]
pub fn load(txn: &mut TxnContext, lookup: Lookup) -> Result<Option<Address>> {
    if matches!(preloaded(txn, lookup), Some(None)) {
        return Ok(None);
    }
    with_reader(txn, |txn, reader| {
        let Some(found) = find_live(txn, reader, lookup, Depth::Value)? else { return Ok(None) };
        let is_long = found.footprint() > INLINE_VALUE;
        if txn.cold.can_defer(&txn.state) && (is_long || found.head.action == Action::Amend) {
            return Err(stop(txn, ReadError::WouldBlock, found.cold, Depth::Value));
        } else if is_long && txn.state.can_undo() && !txn.cold.is_blocking() {
            // Starting a transaction or a script again delays other clients less than reading this much here.
            txn.cold.replace_deferred(vec![ColdRead::Value(txn.state.database, lookup.key.hash)]);
            return Err(Obstacle::Disk.into());
        }
        Obstacle::inject()?;
        let (budget, mut claim, mut needed) = (txn.budget(), None, 0);
        let tier = txn.tier().expect("only a data directory makes keys cold");
        let pages = || tier.pages.store_for(lookup.key.bytes);
        let value = disk::read_value(reader, &found.head, found.extent, &pages, &mut |taken, more| {
            (claim, needed) = (None, taken + more);
            claim = (more > UNRESERVED).then(|| budget.claim(more));
            budget.has_room(Purpose::Serving) || taken > 0 && budget.fits_in_margin(budget.reserved())
        });
        let value = value.map_err(|error| match error {
            ReadError::OutOfMemory => Obstacle::Memory { bytes: needed, purpose: Purpose::Serving }.into(),
            error => stop(txn, error, found.cold, Depth::Value),
        })?;
        Ok(install(txn, (txn.state.database, lookup.key), found, value))
    })
}

/// Does a request's deferred reads, on a reader thread. The request meets any failure itself when it runs again.
pub fn fetch(txn: &mut TxnContext, reads: &[ColdRead]) {
    let mut has_room = true;
    for &read in reads {
        match read {
            ColdRead::Header(position) => with_reader(txn, |_, reader| {
                reader.reset(0, HEADER_READ);
                reader.head(position).ok();
            }),
            ColdRead::Page(page) => txn.tier().into_iter().for_each(|tier| tier.pages.fetch(page)),
            ColdRead::Value(database, hash) if has_room => {
                let id = txn.keyspace.shard_of(hash);
                txn.locks.pin(hash);
                let candidates = txn.with_shard(id, |txn| txn.store(id).cold(database).candidates(hash).to_vec());
                let mut candidates = candidates.into_iter().flatten();
                has_room = candidates.all(|cold| load_unlocked(txn, id, database, cold) != Err(Error::OutOfMemory));
            }
            // The request's own keys have filled the memory, so looking for room again would only take time.
            ColdRead::Value(..) => {}
        }
    }
}

/// Loads a key on a background thread, which holds the shard only to install the value.
pub fn load_unlocked(txn: &mut TxnContext, id: ShardId, database: Database, cold: ColdEntry) -> Result<()> {
    let failure = |error| match error {
        ReadError::OutOfMemory => Error::OutOfMemory,
        error => Error::Disk(error.to_string().into()),
    };
    let (keyspace, budget) = (txn.keyspace, txn.budget());
    let tier = keyspace.tier().expect("only a data directory makes keys cold");
    with_reader(txn, |txn, reader| {
        let (found, key) = read_header(keyspace, reader, cold, Depth::Value).map_err(failure)?;
        let key = key.to_vec();
        let (key, mut claim) = (keyspace.key(&key), None);
        // Large values are loaded one at a time, because two could each take the memory that the other needs to finish.
        let is_large = found.footprint() > budget.capacity(Purpose::Serving) / 8;
        let _alone = is_large.then(|| tier.large_load.lock());
        let is_cold = |txn: &mut TxnContext| txn.store(id).cold(database).candidates(key.hash).contains(&cold);
        if is_large && txn.with_shard(id, is_cold) != Some(true) {
            return Ok(());
        }
        // An earlier release let one value fill the memory, and may have had slightly more of it, so such a value may
        // use the margin. Other loads leave that to the clients, which are disconnected if they cannot keep their
        // input.
        let is_huge = found.head.kind == Kind::String && found.footprint() > budget.capacity(Purpose::Serving) / 2;
        let spare =
            if is_huge || is_large && tier.large_values.has_unloadable.load(Relaxed) { budget.margin() } else { 0 };
        let value =
            disk::read_value(reader, &found.head, found.extent, &|| tier.pages.store_for(key.bytes), &mut |_, more| {
                claim = None;
                let capacity = budget.capacity(Purpose::Serving);
                let fits = more <= capacity + spare
                    && (make_room(txn, more.min(capacity.saturating_sub(budget.client_bytes())), Purpose::Serving)
                        .is_ok()
                        || budget.used() + more <= capacity + spare);
                claim = Some(budget.claim(more));
                fits
            });
        let value = value.map_err(failure)?;
        txn.with_shard(id, |txn| install(txn, (database, key), found, value));
        Ok(())
    })
}

/// Stores a value that has been read, unless its key has changed or moved in the log since it was `found`.
fn install(txn: &mut TxnContext, name: (Database, Key), found: ColdHeader, value: LoadedValue) -> Option<Address> {
    let (ColdHeader { cold, head, .. }, now) = (found, txn.state.now);
    let oldest_page = if let LoadedValue::Large(_, oldest_page) = value { oldest_page } else { None };
    let address = make_hot(txn, (name.0, name.1.hash), (cold, head.attributes), |store| match value {
        LoadedValue::Borrowed(bytes) => {
            store.write(name, None, (head.kind, Content::Bytes(bytes)), head.attributes, now)
        }
        LoadedValue::Large(object, _) => {
            store.write(name, None, (head.kind, Content::Object(object)), head.attributes, now)
        }
        LoadedValue::Owned(bytes) => store.insert_owned(name, (head.kind, bytes), head.attributes, now),
    })?;
    let store = txn.locks.shards_mut().store_of(name.1.hash);
    let (tier, chain) = (txn.keyspace.tier()?, with_copy_cost(Chain { oldest_page, ..found.chain() }, cold.log_ref()));
    store.segments.set_chain(address, || chain);
    tier.large_values.note(store, address);
    if store.object(address).is_some_and(|object| checkpoint::is_long(chain, object.sizes())) {
        tier.note_long_chain(name.1.hash);
    }
    txn.counters.add(Counter::ColdReads, 1);
    Some(address)
}
