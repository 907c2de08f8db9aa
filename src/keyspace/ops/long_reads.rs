//! Reads that may take long or need much memory, done in ways that do not hold other clients up.

use super::db::Db;
use super::read::{Entry, entry_at, look_up, look_up_without_value, use_value};
use crate::disk::{self, IoMode};
use crate::error::Result;
use crate::keyspace::cold::{self, ColdHeader, Depth};
use crate::keyspace::locks::KeyPattern;
use crate::keyspace::reclaim::spill;
use crate::keyspace::snapshot;
use crate::keyspace::tier::LARGE;
use crate::keyspace::txn::{Lookup, YieldFn, yielding};
use crate::memory::{Buffer, DetachedItem};
use crate::values::Kind;

/// Values that together are no larger than this are read in their shards, because that cannot take long.
const QUICK_BYTES: usize = 8 << 10;

impl Db<'_> {
    /// Lets other clients be served now and then. Call it for each unit of long work, before any change. It may release
    /// the shards, so read keys one at a time afterwards, and call this between them.
    #[inline]
    pub fn maybe_yield(&mut self) -> Result<()> {
        yielding::count_work(&mut self.txn)
    }

    /// Trades the shards for key locks now, so that `maybe_yield` cannot fail later.
    pub fn suspend(&mut self) -> Result<()> {
        self.txn.locks.suspend(&mut self.txn.state)
    }

    /// Runs long work that touches no key. If its [`YieldFn`] tells it to stop, the error says why.
    pub fn run_yielding<T>(&mut self, act: impl FnOnce(YieldFn) -> Result<T>) -> Result<T> {
        yielding::run_yielding(&mut self.txn, act)
    }

    /// For a command that has locked all keys, but depends only on its own and those that `patterns` match.
    pub fn narrow_locks(&mut self, patterns: impl Iterator<Item = KeyPattern>) {
        // An earlier command of a transaction or a script may depend on all keys.
        if !self.is_nested() {
            self.txn.locks.keys_mut().narrow(patterns);
        }
    }

    /// Reads a key that matches a pattern which `narrow_locks` was given.
    pub fn get_by_pattern(&mut self, key: &[u8]) -> Result<Option<Entry<'_>>> {
        self.maybe_yield()?;
        let shard = self.txn.keyspace.shard_of(self.txn.key(key).hash);
        self.txn.locks.lock_shard(shard, &mut self.txn.state)?;
        if self.txn.state.primary_epoch.is_some() {
            // The command is passed on as it came, and a replica that is still loading needs the key before it.
            let hash = self.txn.key(key).hash;
            snapshot::save_before_change(&mut self.txn, hash)?;
        }
        self.get(key)
    }

    /// Gives `act` the values of `keys`, which are locked. Large values are taken out of their shards meanwhile.
    pub fn with_entries<T>(
        &mut self,
        keys: &[&[u8]],
        act: impl FnOnce(&[Option<Entry>], YieldFn) -> Result<T>,
    ) -> Result<T> {
        self.reserve(keys.len() * (size_of::<Lookup>() + size_of::<Entry>()))?;
        let lookups = keys.iter().map(|key| Ok(use_value(&mut self.txn, key)?.0)).collect::<Result<Vec<_>>>()?;
        with_entries_at(self, &lookups, act)
    }

    /// As `with_entries`, for a second look at one key, which does not count as using it.
    pub fn with_entry_again<T>(
        &mut self,
        key: &[u8],
        act: impl FnOnce(&[Option<Entry>], YieldFn) -> Result<T>,
    ) -> Result<T> {
        let lookup = look_up(&mut self.txn, key)?;
        cold::begin_use(&mut self.txn, lookup);
        with_entries_at(self, &[lookup], act)
    }

    /// Copies a long string from the log to `out` without loading it. Returns false if the key holds anything else.
    #[cold]
    pub fn copy_long_string(&mut self, key: &[u8], out: &mut Buffer) -> Result<bool> {
        let txn = &mut self.txn;
        let Some(tier) = txn.tier() else { return Ok(false) };
        let mut lookup = look_up_without_value(txn, key)?.0;
        if let (Some(entry), Some(address)) = (entry_at(txn, lookup), lookup.address.take()) {
            let item = txn.item_ref(lookup.key, address);
            if entry.kind() != Kind::String || entry.footprint() < LARGE || !spill(txn, tier, item) {
                return Ok(false);
            }
        }
        cold::with_reader(txn, |txn, reader| {
            let is_long = |found: &ColdHeader| found.head.kind == Kind::String && found.footprint() >= LARGE;
            let Some(found) = cold::find_live(txn, reader, lookup, Depth::Header)?.filter(is_long) else {
                return Ok(false);
            };
            let len = found.footprint();
            out.reserve_exact(len)?;
            out.room(len).fill(0);
            reader.io_mode = IoMode::Wait;
            let outcome = disk::read_string(reader, &found.head, found.extent, out.room(len));
            outcome.map_err(|error| cold::read_failure(txn.keyspace, &error, found.extent.position))?;
            out.advance(len);
            txn.state.command.hits += 1;
            Ok(true)
        })
    }
}

fn with_entries_at<T>(
    db: &mut Db,
    lookups: &[Lookup],
    act: impl FnOnce(&[Option<Entry>], YieldFn) -> Result<T>,
) -> Result<T> {
    let entries = || lookups.iter().filter_map(|&lookup| Some((lookup, entry_at(&db.txn, lookup)?)));
    let is_quick =
        entries().map(|(_, entry)| entry.footprint()).sum::<usize>() <= QUICK_BYTES && !db.txn.cold.has_partial();
    let is_copied =
        |it: Lookup| it.address.is_some_and(|address| !db.txn.store(it.shard).segments.has_own_segment(address));
    let copied: usize = entries().filter(|&(lookup, _)| is_copied(lookup)).map(|(_, entry)| entry.footprint()).sum();
    if is_quick || db.reserve(copied + lookups.len() * 2 * size_of::<DetachedItem>()).is_err() {
        return act(&Vec::from_iter(lookups.iter().map(|&lookup| entry_at(&db.txn, lookup))), &|| true);
    }
    // A key that is named twice can be taken out only once.
    let (txn, mut distinct) = (&mut db.txn, Vec::from_iter(lookups.iter().filter(|it| it.address.is_some()).copied()));
    distinct.sort_unstable_by_key(|lookup| lookup.key.bytes);
    distinct.dedup_by_key(|lookup| lookup.key.bytes);
    let take_out =
        |lookup: &Lookup| txn.store_mut(lookup.shard).segments.check_out(lookup.address.expect("the key exists"));
    let values: Vec<_> = distinct.iter().map(take_out).collect();
    let entry_of = |lookup: &Lookup| {
        let value = &values[distinct.binary_search_by_key(&lookup.key.bytes, |it| it.key.bytes).ok()?];
        Some(Entry { item: value.item(), object: value.object() })
    };
    let result =
        yielding::run_yielding(txn, |may_continue| act(&Vec::from_iter(lookups.iter().map(entry_of)), may_continue));
    for (lookup, value) in distinct.into_iter().zip(values) {
        txn.locks.release_shards_if_suspended(&txn.state);
        txn.with_shard(lookup.shard, |txn| txn.store_mut(lookup.shard).segments.check_in(lookup.address, value));
    }
    result
}
