//! Replacing and removing cold keys without reading their values.
//!
//! Such a key is first given a *stub*: an item with its type, deadline and place in the log, but no value. The write
//! path then treats it like any key in memory.

use super::find::{ColdHeader, Depth, read_header, stop, with_reader};
use crate::disk::Reader;
use crate::error::{Obstacle, Result};
use crate::keyspace::changes::Event;
use crate::keyspace::txn::Expired;
use crate::keyspace::txn::{ColdMeta, KeyMeta, Lookup, TxnContext, commit};
use crate::memory::{Address, Attributes, ColdEntry, Content, Database, ItemRef, Key, KeyHash, Store};

impl From<ColdHeader> for ColdMeta {
    fn from(ColdHeader { cold, head, .. }: ColdHeader) -> ColdMeta {
        let has_field_deadlines = head.field_deadlines.is_some();
        ColdMeta { cold, meta: KeyMeta { kind: head.kind, deadline: head.attributes.deadline, has_field_deadlines } }
    }
}

/// Reads the entries with the key's digest until one has the key. If that has expired, it is removed instead.
pub fn find_live(
    txn: &mut TxnContext,
    reader: &mut Reader,
    lookup: Lookup,
    depth: Depth,
) -> Result<Option<ColdHeader>> {
    let (Lookup { key, shard, .. }, database, mut number) = (lookup, txn.state.database, 0);
    while let Some(&cold) = txn.store(shard).cold(database).candidates(key.hash).get(number) {
        Obstacle::inject()?;
        let (found, stored_key) =
            read_header(txn.keyspace, reader, cold, depth).map_err(|error| stop(txn, error, cold, depth))?;
        if stored_key != key.bytes {
            number += 1;
            continue;
        }
        match found.head.has_expired(txn.state.now).then(|| txn.treat_expired(key.hash)) {
            None | Some(Expired::Keep) => return Ok(Some(found)),
            Some(Expired::Remove) => reclaim(txn, (database, key), found, Event::EXPIRED),
            Some(Expired::Hide) => {}
        }
        break;
    }
    Ok(None)
}

/// Looks for a key among the cold ones, and leaves it cold.
#[cold]
pub fn find_meta(txn: &mut TxnContext, lookup: Lookup) -> Result<Option<ColdMeta>> {
    match preloaded(txn, lookup) {
        Some(found) => Ok(found),
        None => Ok(with_reader(txn, |txn, reader| find_live(txn, reader, lookup, Depth::Header))?.map(ColdMeta::from)),
    }
}

/// Returns `None` if the key's header was not preloaded, and `Some(None)` if it was and the key is not cold now.
pub fn preloaded(txn: &TxnContext, lookup: Lookup) -> Option<Option<ColdMeta>> {
    let found = txn.cold.preloaded(txn.state.database, lookup.key.bytes)?;
    let candidates = txn.store(lookup.shard).cold(txn.state.database).candidates(lookup.key.hash);
    Some(found.filter(|found| candidates.contains(&found.cold)))
}

/// Removes a cold key that has expired or is evicted.
pub fn reclaim(txn: &mut TxnContext, (database, key): (Database, Key), found: ColdHeader, event: Event) {
    if let Some(address) = insert_stub(txn, (database, key), found.into()) {
        // The disk does not record whether a key was ever read, so it must not be counted as unfetched.
        txn.locks.shards_mut().store_of(key.hash).touch(address, Some(txn.state.now));
        let item = ItemRef { address, hash: key.hash, database };
        commit::reclaim_with(txn, item, event, found.head.field_deadlines);
    }
}

#[inline(never)]
pub fn insert_stub(txn: &mut TxnContext, name: (Database, Key), ColdMeta { cold, meta }: ColdMeta) -> Option<Address> {
    let (attributes, now) = (Attributes::with_deadline(meta.deadline), txn.state.now);
    let write = |store: &mut Store| store.write(name, None, (meta.kind, Content::Bytes(&[])), attributes, now);
    make_hot(txn, (name.0, name.1.hash), (cold, attributes), write)
}

/// Replaces a key's entry in the cold index with the item that `write` stores. Returns `None` if that entry is gone.
pub fn make_hot(
    txn: &mut TxnContext,
    (database, hash): (Database, KeyHash),
    (cold, attributes): (ColdEntry, Attributes),
    write: impl FnOnce(&mut Store) -> Address,
) -> Option<Address> {
    txn.locks.mark_modified();
    txn.cold.note_load();
    let store = txn.locks.shards_mut().store_of(hash);
    store.cold_mut(database).remove(cold).then(|| {
        let address = write(store);
        store.set_log_ref(address, cold.log_ref().with_token(attributes.token.is_some()));
        address
    })
}
