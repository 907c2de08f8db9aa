//! Removing the expired fields of a hash that still has others, a slice at a time.
//!
//! Like the expiry of a key, each slice is a change set of its own. A hash that has only expired fields is removed as
//! an expired key is.

use std::any::Any;

use crate::config::Durability;
use crate::disk::WriteClass;
use crate::error::Purpose;
use crate::keyspace::notify::log::{self, ENTRY_OVERHEAD, Logging};
use crate::keyspace::txn::{TxnContext, UNRESERVED, commit};
use crate::memory::{Address, ItemRef, Key, Store};
use crate::stats::Counter;
use crate::time::Time;
use crate::values::pages::{self, PageUse};
use crate::values::{Editor, Form, Hash, Journal, Keyed, View};

/// A slice ends after this many fields, or once their names add up to this many bytes.
const SLICE_FIELDS: usize = 256;
const SLICE_BYTES: usize = 8 << 10;
/// Each field of a partial hash may need three blocks.
const PARTIAL_SLICE_FIELDS: usize = 16;

/// What a field takes besides its name, in the log or in a command for replicas.
const FIELD_OVERHEAD: usize = 8;

/// Removes one slice of expired fields, and returns where the hash is afterwards. Returns `None` if it removed none.
#[inline(never)]
pub fn expire_fields(txn: &mut TxnContext, item: ItemRef) -> Option<Address> {
    match txn.tier() {
        // The blocks may have to be read from disk, which the compactor can wait for.
        Some(tier) if txn.store(txn.keyspace.shard_of(item.hash)).is_partial(item.address) => {
            tier.expiring_hashes.lock().insert(item.hash).then(|| tier.wake_compactor());
            None
        }
        _ => pages::apart(|| remove_slice(txn, item, SLICE_FIELDS)),
    }
}

/// As `expire_fields`, for any hash, on a background thread. The error describes a fault, which has changed nothing.
pub fn expire_slice(txn: &mut TxnContext, item: ItemRef) -> Result<Option<Address>, PageUse> {
    let (store, now) = (txn.locks.shards_mut().store_of(item.hash), txn.state.now);
    let most = if store.is_partial(item.address) { PARTIAL_SLICE_FIELDS } else { SLICE_FIELDS };
    let read_blocks = || {
        let View::Large(hash) = store.value(item.address).view::<Hash>().ok()? else { return None };
        next_slice(store, item.address, now, most).map(|fields| fields.iter().for_each(|it| hash.read_blocks_of(it)))
    };
    let (_, used) = pages::watch(false, read_blocks);
    store.segments.measure_object(item.address);
    let (address, used) =
        if used.fault.is_some() { (None, used) } else { pages::watch(true, || remove_slice(txn, item, most)) };
    if used.fault.is_some() { Err(used) } else { Ok(address) }
}

fn remove_slice(txn: &mut TxnContext, item: ItemRef, most: usize) -> Option<Address> {
    let (id, now) = (txn.keyspace.shard_of(item.hash), txn.state.now);
    // The slice reaches the log and replicas at once. It would overtake what the request has done to the hash.
    let has_changes = txn.state.command.has_changed || txn.state.has_nested_changes;
    if has_changes || !txn.may_reclaim() || txn.is_in_use(item.hash) {
        return None;
    }
    let (store, key) = (txn.store(id), txn.store(id).item(item.address).key());
    let fields = next_slice(store, item.address, now, most).filter(|fields| !fields.is_empty())?;
    let bytes = key.len() + fields.iter().map(|field| field.len() + FIELD_OVERHEAD).sum::<usize>();
    // The names are copied here, for the log and for replicas.
    let _copies = (bytes > UNRESERVED).then(|| txn.budget().reserve(3 * bytes, Purpose::Serving)).transpose().ok()?;
    let can_amend = txn.tier().is_some_and(|tier| log::can_amend(tier, store, item.address));
    let unwritten = txn.tier().map_or(0, |_| store.unwritten_size(Some(item.address)));
    if let Some(tier) = txn.tier().filter(|tier| tier.durability() != Durability::Lazy || unwritten == 0) {
        let logged = if can_amend { ENTRY_OVERHEAD + bytes } else { store.log_size(item.address) };
        tier.log.admit(logged, WriteClass::Maintenance).ok()?;
    }
    let (key, fields) = (key.to_vec(), Vec::from_iter(fields.into_iter().map(<[u8]>::to_vec)));

    let mut journal = if can_amend { Journal::recording(Vec::new()) } else { Journal::default() };
    if txn.keyspace.is_recording() {
        journal.replicate_to(txn.scratch.reclaimed.commands.lend(item.database).0, &key);
    }
    let mut hash = Editor::open(take_out(txn.store_mut(id), item.address), journal);
    let removed = fields.iter().filter(|field| hash.remove(field)).count();
    let (form, mut journal) = hash.close();
    journal.take_commands().into_iter().for_each(|buffer| txn.scratch.reclaimed.commands.take_back(buffer));
    if pages::has_faulted() {
        // The edit is half done, but the log has the hash as it was.
        txn.scratch.reclaimed.clear();
        txn.store_mut(id).make_cold(item.hash, item.address, now);
        return None;
    }
    let store = txn.store_mut(id);
    let (address, steps) = match form {
        Form::Large(large) => {
            store.segments.swap_object(item.address, Some(large));
            store.retrack_fields(item.address);
            (item.address, journal.into_steps())
        }
        Form::Packed(bytes) => {
            (store.write_remaining_fields(item, Key { bytes: &key, hash: item.hash }, &bytes, now), None)
        }
    };
    txn.counters.add(Counter::FieldExpirations, removed as u64);
    commit::expired_fields(
        txn,
        ItemRef { address, ..item },
        steps.map_or(Logging::Whole { unwritten }, Logging::Steps),
    );
    Some(address)
}

/// Returns `None` if no field has expired, or if all have.
fn next_slice(store: &Store, address: Address, now: Time, most: usize) -> Option<Vec<&[u8]>> {
    let hash = store.value(address).view::<Hash>().ok()?;
    store
        .value(address)
        .field_deadlines()
        .filter(|deadlines| deadlines.first.has_passed(now) && !deadlines.have_all_passed(now))?;
    let mut bytes = 0;
    let has_room = |field: &&[u8]| {
        bytes += field.len();
        bytes - field.len() < SLICE_BYTES
    };
    Some(hash.expired(now).take(most).take_while(has_room).collect())
}

fn take_out(store: &mut Store, address: Address) -> Form<Hash> {
    match store.segments.swap_object(address, None) {
        Some(large) => Form::Large((large as Box<dyn Any>).downcast().expect("the type was checked")),
        None => Form::Packed(store.item(address).value().to_vec()),
    }
}
