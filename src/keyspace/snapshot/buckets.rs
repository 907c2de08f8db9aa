//! Saving the keys of some buckets to a snapshot's queue. The walk and the writers both do it this way.

use std::ops::Range;

use crate::disk::{self, IoMode, LoadedValue, ReadError, Reader};
use crate::keyspace::cold::{self, Depth};
use crate::keyspace::locks::ShardId;
use crate::keyspace::replication::{SnapshotProgress, SnapshotQueue};
use crate::keyspace::shared::Keyspace;
use crate::keyspace::txn::TxnContext;
use crate::memory::{Attributes, ColdEntry, Database, ItemRef};
use crate::rdb::{self, Encoding, ValueCursor, file};
use crate::values::ValueRef;

/// A value that takes more memory than this is *large*. Saving buckets also stops once it has made this much.
pub const PIECE: usize = 64 << 10;

/// One snapshot's progress in one shard, which must be held.
#[derive(Clone, Copy)]
pub struct Place {
    pub shard: ShardId,
    pub index: usize,
}

impl Place {
    pub fn progress<'t>(self, txn: &'t TxnContext) -> &'t SnapshotProgress {
        &txn.locks.shards().shard(self.shard).snapshots[self.index]
    }

    pub fn progress_mut<'t>(self, txn: &'t mut TxnContext) -> &'t mut SnapshotProgress {
        &mut txn.locks.shards_mut().shard_mut(self.shard).snapshots[self.index]
    }
}

/// Why a bucket could not be saved.
pub enum Blocker {
    /// This key, in this database of the snapshot, has to be sent in pieces first.
    Large(Database, Vec<u8>),
    /// Another request has taken a value out of its item for the moment.
    InUse,
    Read(ReadError, ColdEntry),
}

/// Cold keys that were read and encoded without the shard's lock. An entry in the log never changes.
#[derive(Default)]
pub struct Prefetched {
    keys: Vec<(ColdEntry, Range<usize>)>,
    bytes: Vec<u8>,
}

impl Prefetched {
    /// Reads about a piece's worth of `keys`, from the first on. Returns how many of them that covers.
    pub fn read(&mut self, txn: &mut TxnContext, keys: &[ColdEntry], queue: &SnapshotQueue) -> usize {
        let mut size = 0;
        let is_within = |cold: &&ColdEntry| {
            size += cold.log_ref().size();
            size - cold.log_ref().size() < PIECE as u64
        };
        let mut missing = Vec::from_iter(keys.iter().take_while(is_within).copied());
        let count = missing.len();
        cold::with_reader(txn, |txn, reader| {
            // A read that would block still starts the disk, which then works on all of the keys at once.
            for io_mode in [IoMode::CachedOnly, IoMode::Wait] {
                reader.io_mode = io_mode;
                missing.retain(|&cold| {
                    let start = self.bytes.len();
                    let outcome =
                        write_cold(txn.keyspace, reader, cold, queue, &mut self.bytes, |_, is_large| Ok(!is_large));
                    self.keys.extend((self.bytes.len() > start).then_some((cold, start..self.bytes.len())));
                    outcome.is_err()
                });
            }
        });
        self.keys.sort_unstable_by_key(|&(cold, _)| cold);
        count
    }

    fn get(&self, cold: ColdEntry) -> Option<&[u8]> {
        let at = self.keys.binary_search_by_key(&cold, |&(cold, _)| cold).ok()?;
        Some(&self.bytes[self.keys[at].1.clone()])
    }
}

#[derive(Clone, Copy)]
enum Found {
    Hot(ItemRef),
    Cold(Database, ColdEntry),
}

/// The cold keys of the buckets that have not been saved, each with its bucket and database.
pub fn cold_keys(txn: &TxnContext, place: Place, buckets: &Range<u64>) -> Vec<(u64, Database, ColdEntry)> {
    let (store, progress, mut found) = (txn.store(place.shard), place.progress(txn), Vec::new());
    for database in store.logged_databases() {
        let entries = store.cold(database).starting_at(progress.positions_of(buckets).start as u32);
        let entries = entries.map(|cold| (progress.bucket_at(cold.position()), database, cold));
        found.extend(entries.take_while(|it| it.0 < buckets.end).filter(|it| !progress.is_saved(it.0)));
    }
    found
}

/// The keys of the buckets that have not been saved, in the order of their buckets.
fn keys_of(txn: &TxnContext, place: Place, buckets: &Range<u64>) -> Vec<(u64, Found)> {
    let (store, progress, mut items) = (txn.store(place.shard), place.progress(txn), Vec::new());
    for database in store.hot_databases() {
        store.items_at(database, progress.positions_of(buckets), &mut items);
    }
    let hot = items.into_iter().map(|item| (progress.bucket_at(item.hash.position()), Found::Hot(item)));
    let cold = cold_keys(txn, place, buckets).into_iter().map(|(at, database, cold)| (at, Found::Cold(database, cold)));
    let mut keys = Vec::from_iter(hot.filter(|&(bucket, _)| !progress.is_saved(bucket)).chain(cold));
    keys.sort_unstable_by_key(|&(bucket, _)| bucket);
    keys
}

/// Saves `buckets` from the first on, until that has made about a piece or one of them is blocked. Returns the first
/// bucket that is left.
pub fn save(
    txn: &mut TxnContext,
    place: Place,
    buckets: Range<u64>,
    prefetched: &Prefetched,
) -> (u64, Option<Blocker>) {
    let keys = keys_of(txn, place, &buckets);
    let (mut out, mut selected) = (std::mem::take(&mut txn.scratch.packed), None);
    let (mut left, mut blocker) = (buckets.end, None);
    for bucket in keys.chunk_by(|one, other| one.0 == other.0) {
        let start = out.len();
        if start < PIECE {
            let mut write =
                |&(_, found): &(u64, Found)| write_found(txn, place, found, prefetched, &mut selected, &mut out);
            blocker = bucket.iter().try_for_each(&mut write).err();
        }
        if start >= PIECE || blocker.is_some() {
            out.truncate(start);
            left = bucket[0].0;
            break;
        }
    }
    let progress = place.progress_mut(txn);
    progress.queue().push(&out);
    progress.mark_saved(buckets.start..left);
    out.clear();
    out.shrink_to(PIECE / 2);
    txn.scratch.packed = out;
    (left, blocker)
}

#[inline]
fn write_found(
    txn: &mut TxnContext,
    place: Place,
    found: Found,
    prefetched: &Prefetched,
    selected: &mut Option<Database>,
    out: &mut Vec<u8>,
) -> Result<(), Blocker> {
    let (Found::Hot(ItemRef { database, .. }) | Found::Cold(database, _)) = found;
    let (store, progress) = (txn.store(place.shard), place.progress(txn));
    let original = progress.original_database(database);
    if selected.replace(original) != Some(original) {
        file::write_select(out, original);
    }
    match found {
        Found::Hot(ItemRef { address, hash, .. }) => {
            let item = store.item(address);
            if progress.was_streamed(original, item.key()) {
                return Ok(());
            } else if store.segments.has_own_segment(address) && txn.locks.keys().is_locked_by_other(hash) {
                return Err(Blocker::InUse);
            } else if store.weight_of(address) > PIECE || store.is_partial(address) || progress.is_streaming(hash) {
                return Err(Blocker::Large(original, item.key().to_vec()));
            }
            let value = store.value(address);
            write_key(out, item.key(), item.attributes(), value, progress.queue());
        }
        Found::Cold(_, cold) => match prefetched.get(cold).filter(|_| !progress.has_large_values()) {
            Some(bytes) => out.extend_from_slice(bytes),
            None => cold::with_reader(txn, |txn, reader| {
                let progress = place.progress(txn);
                let is_due = |key: &[u8], is_large: bool| match progress.was_streamed(original, key) {
                    false if is_large || progress.is_streaming(txn.keyspace.key(key).hash) => {
                        Err(Blocker::Large(original, key.to_vec()))
                    }
                    was_streamed => Ok(!was_streamed),
                };
                write_cold(txn.keyspace, reader, cold, progress.queue(), out, is_due)
            })?,
        },
    }
    Ok(())
}

/// `is_due` is given the key and whether its value is large, and says whether to write it.
fn write_cold(
    keyspace: &Keyspace,
    reader: &mut Reader,
    cold: ColdEntry,
    queue: &SnapshotQueue,
    out: &mut Vec<u8>,
    is_due: impl FnOnce(&[u8], bool) -> Result<bool, Blocker>,
) -> Result<(), Blocker> {
    let unreadable = |error| Blocker::Read(error, cold);
    let (found, key) = cold::read_header(keyspace, reader, cold, Depth::Value).map_err(unreadable)?;
    let (key, head, is_large) =
        (key.to_vec(), found.head, key.len() + found.footprint() > PIECE || found.head.chain.paged > 0);
    if !is_due(&key, is_large)? {
        return Ok(());
    }
    let pages = || keyspace.tier().expect("only a data directory makes keys cold").pages.store_for(&key);
    let loaded = disk::read_value(reader, &head, found.extent, &pages, &mut |_, _| true).map_err(unreadable)?;
    let value = match &loaded {
        LoadedValue::Borrowed(bytes) => ValueRef::new(head.kind, bytes, None),
        LoadedValue::Owned(bytes) => ValueRef::new(head.kind, bytes, None),
        LoadedValue::Large(object, _) => ValueRef::new(head.kind, &[], Some(&**object)),
    };
    write_key(out, &key, head.attributes, value, queue);
    Ok(())
}

#[inline]
fn write_key(out: &mut Vec<u8>, key: &[u8], attributes: Attributes, value: ValueRef, queue: &SnapshotQueue) {
    begin_key(out, key, attributes, value, queue);
    rdb::write_part(out, value, queue.target(), &mut ValueCursor::default(), usize::MAX);
}

/// Writes all that comes before `value`.
#[inline]
pub fn begin_key(out: &mut Vec<u8>, key: &[u8], attributes: Attributes, value: ValueRef, queue: &SnapshotQueue) {
    if rdb::loses_data(value, queue.target()) {
        queue.note_lost_data();
    }
    file::write_key(out, key, Encoding::written_for(value, queue.target()), attributes);
}
