//! Background work on the log: compacting it, and dropping the cold keys that expire or that the policy gives up.
//!
//! Compaction always takes the oldest file, appends what is live in it, and removes it. Nothing older can then remain
//! for a removal to cancel, so removals need never be carried forward and nothing deleted can return.

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::capacity::Footprint;
use super::db::Db;
use super::lock_scope::Resource;
use super::tier::{NO_ROOM, Tier};
use super::warm::{ColdKey, Depth};
use super::write::Event;
use super::{Database, Hint, Policy, ShardId};
use crate::disk::{self, Action, Extent, Head, Position, Reader, WriteClass};
use crate::error::{Error, Obstacle, Purpose, Result};
use crate::memory::{Attributes, ColdEntry, ItemRef, Key, LogRef, Store};

/// How many entries are prefetched at once.
const BATCH: usize = 32;

/// The first entry of a value, which may or may not still be the key's.
struct Base {
    head: Head<'static>,
    extent: Extent,
}

/// Where some such entries are, and the hashes of their keys.
#[derive(Default)]
struct Batch {
    positions: Vec<Position>,
    keys: Vec<Hint>,
}

/// Where the key of a live entry is.
enum Owner {
    Hot(ItemRef),
    Cold(Database, ColdEntry),
}

impl<'k> Db<'k> {
    /// Compacts the oldest file if that is due, and tells whether it was.
    pub fn compact_log(&mut self, is_stopping: &dyn Fn() -> bool) -> Result<bool> {
        let Some(tier) = self.keyspace.tier() else { return Ok(false) };
        let is_owed = tier.log.space.wants_write_back.swap(false, Relaxed);
        let result = if is_owed { self.write_dirty() } else { Ok(()) }.and_then(|()| {
            let is_due = tier.log.wants_compaction() || self.wants_eviction(tier);
            if is_due { self.compact_oldest(tier, is_stopping) } else { Ok(is_owed) }
        });
        self.finish();
        tier.log.space.set_compaction_fault(result.as_ref().err().map(Error::cause));
        result
    }

    /// Whether or not it is due. The caller ends the request.
    pub fn compact_oldest(&mut self, tier: &'k Tier, is_stopping: &dyn Fn() -> bool) -> Result<bool> {
        let looks_empty = tier.log.space.live() == 0;
        if looks_empty || tier.log.files.count() == 1 {
            // On a full disk, removing the older files makes the room for a new one.
            tier.log.roll().map(drop).or_else(|error| if tier.log.files.count() > 1 { Ok(()) } else { Err(error) })?;
        }
        let files = tier.log.files.all();
        let [oldest, .., newest] = &files[..] else { return Ok(false) };
        if looks_empty && self.holds_nothing_logged()? {
            return tier.log.trim(newest.start).map(|()| true).map_err(Error::from);
        }
        let mut reader = Reader::new(&tier.log, self.limits().segment_size());
        let (mut position, mut batch, mut key) = (oldest.first_entry(), Batch::default(), Vec::new());
        while position < oldest.end() {
            if is_stopping() {
                return Ok(false);
            }
            let end = oldest.end().min(position + self.limits().segment_size() as u64 / 8);
            position = self.read_batch(&mut reader, position..end, &mut batch)?;
            self.drop_the_dead(&mut batch);
            self.read_clock();
            for &at in &batch.positions {
                let (head, extent) = reader.head(at).map_err(|error| self.read_failure(&error, at))?;
                head.key.clone_into(&mut key);
                let base = Base { head: Head { key: &[], ..head }, extent };
                match self.when_unlocked(is_stopping, |db| db.rescue(tier, &mut reader, &base, db.keyspace.key(&key))) {
                    Err(Error::Retry(Obstacle::Lock)) => return Ok(false),
                    rescued => rescued?,
                }
            }
            reader.limit_window();
        }
        tier.log.trim(oldest.end()).map(|()| true).map_err(Error::from)
    }

    /// Reads entries that start within `span`, and returns where the next one starts.
    fn read_batch(&self, reader: &mut Reader, span: Range<Position>, batch: &mut Batch) -> Result<Position> {
        let mut position = span.start;
        batch.positions.clear();
        batch.keys.clear();
        // At once, so that the window need not go back for the entries that turn out to be live.
        reader.bytes(position, (span.end - position) as usize).map_err(|error| self.read_failure(&error, position))?;
        while position < span.end && batch.keys.len() < BATCH {
            let (head, extent) = reader.head(position).map_err(|error| self.read_failure(&error, position))?;
            if matches!(head.action, Action::Put | Action::Begin) {
                batch.positions.push(position);
                batch.keys.push(Hint::of(head.database, self.keyspace.key(head.key)));
            }
            position = extent.end();
        }
        Ok(position)
    }

    /// Most entries have been superseded, and that can be seen cheaply. It takes a few microseconds for a batch, so the
    /// shards stay locked meanwhile.
    fn drop_the_dead(&mut self, batch: &mut Batch) {
        self.hand.begin_parking();
        self.prefetch(&mut batch.keys);
        let mut hashes = batch.keys.iter().map(|key| key.hash);
        batch.positions.retain(|&position| {
            let hash = hashes.next().expect("each entry has a key");
            // A key that a long request has removed may yet come back.
            let may_reference = |store: &Store| {
                store.may_reference(hash, position) || self.keyspace.is_locked(Resource::Key(hash), None)
            };
            self.hand.glance(self.keyspace.shard_of(hash), may_reference) != Some(false)
        });
        self.hand.end_parking();
    }

    /// The account of live bytes lags a little, so only the shards themselves can tell.
    fn holds_nothing_logged(&mut self) -> Result<bool> {
        self.lock_all_shards()?;
        let is_empty = !self.keyspace.is_locked(Resource::AllKeys, None)
            && self.keyspace.shard_ids().all(|id| self.store_mut(id).logged_totals().1 == 0);
        self.finish();
        Ok(is_empty)
    }

    /// Sees to it that nothing needs the entry `base` any more.
    #[inline(never)]
    fn rescue(&mut self, tier: &'k Tier, reader: &mut Reader, base: &Base, key: Key) -> Result<()> {
        /// A key may be loaded, or change, while it is not locked. After so many tries it is.
        const ATTEMPTS: usize = 3;
        let id = self.keyspace.shard_of(key.hash);
        for attempt in 1.. {
            let step = self.visit(id, |db| match db.owner(id, base, key)? {
                Some(Owner::Hot(subject)) => db.rescue_hot(tier, subject).map(|()| None),
                Some(Owner::Cold(database, cold)) => match db.drop_if_due(tier, id, (database, key), cold, base)? {
                    Some(found) if attempt > ATTEMPTS || db.is_copied_as_it_is(&found) => {
                        db.copy_in_background(tier, database, key, cold).map(|()| None)
                    }
                    found => Ok(found.map(|_| (database, cold))),
                },
                None => Ok(None),
            });
            match step.expect("no other shard is held")? {
                None => break,
                Some((database, cold)) if cold.log_ref().is_chained() => {
                    self.pinned.push(key.hash);
                    // If it cannot be loaded it is copied.
                    self.load_unlocked(id, database, cold).ok();
                    self.pinned.clear();
                }
                Some((database, cold)) if self.copy_cold(tier, reader, (database, key), cold, base)? => break,
                Some(_) => {}
            }
        }
        Ok(())
    }

    /// Loading a chain and writing it whole drops its garbage, but takes the memory that other keys have.
    fn is_copied_as_it_is(&self, found: &ColdKey) -> bool {
        let (footprint, chain) = (found.footprint(), disk::chain_ending_at(&found.head, found.extent));
        if !found.cold.log_ref().is_chained() {
            return footprint > self.limits().segment_size();
        }
        let fits = self.check_loadable(Footprint { kind: found.head.kind, bytes: footprint }, Purpose::Serving).is_ok();
        !fits || footprint > self.limits().segment_size() && chain.bytes <= chain.weight() + chain.weight() / 4
    }

    fn owner(&mut self, id: ShardId, base: &Base, key: Key) -> Result<Option<Owner>> {
        if self.is_locked(key.hash) {
            self.acquire(Resource::Key(key.hash))?;
        }
        // Databases may have been swapped since the entry was written.
        for database in self.store(id).databases_in_use() {
            if let Some((address, item)) = self.store(id).find(database, key) {
                let is_base = self.store(id).chain(address).is_some_and(|chain| chain.base == base.extent.position);
                if is_base
                    || item.log_ref().is_at(base.extent.position)
                    || item.log_ref().is_chained() && self.is_based_on(item.log_ref(), base)?
                {
                    return Ok(Some(Owner::Hot(ItemRef { address, hash: key.hash, database })));
                }
            }
            let mut number = 0;
            while let Some(&cold) = self.store(id).cold(database).candidates(key.hash).get(number) {
                if cold.log_ref().is_at(base.extent.position)
                    || cold.log_ref().is_chained() && self.is_based_on(cold.log_ref(), base)?
                {
                    return Ok(Some(Owner::Cold(database, cold)));
                }
                number += 1;
            }
        }
        Ok(None)
    }

    /// Whether the chain that ends at `last` starts at `base`.
    fn is_based_on(&mut self, last: LogRef, base: &Base) -> Result<bool> {
        let position = self.position_of(ColdEntry::default().with_log_ref(last));
        self.with_reader(|db, reader| {
            let (head, extent) = reader.head(position).map_err(|error| db.read_failure(&error, position))?;
            Ok(disk::chain_ending_at(&head, extent).base == base.extent.position)
        })
    }

    fn rescue_hot(&mut self, tier: &'k Tier, subject: ItemRef) -> Result<()> {
        let item = self.store(self.keyspace.shard_of(subject.hash)).item(subject.address);
        match self.fate(tier, item.attributes(), item.access().was_reused()) {
            Some(event) => self.discard(subject, event),
            None => self.rewrite_in_background(tier, subject, WriteClass::Reclaim)?,
        }
        Ok(())
    }

    /// Drops the key if it should go. Else returns its newest entry.
    fn drop_if_due(
        &mut self,
        tier: &'k Tier,
        id: ShardId,
        (database, key): (Database, Key),
        cold: ColdEntry,
        base: &Base,
    ) -> Result<Option<ColdKey>> {
        let mut found = ColdKey { cold, head: base.head, extent: base.extent };
        if cold.log_ref().is_chained() {
            let newest = self.with_reader(|db, reader| db.read_head(reader, cold, Depth::Head).map(|(found, _)| found));
            found = newest.map_err(|error| self.read_failure(&error, self.position_of(cold)))?;
        }
        let Some(event) = self.fate(tier, found.head.attributes, false) else { return Ok(Some(found)) };
        self.drop_cold(id, database, key, found, event);
        Ok(None)
    }

    /// Tells whether the key was still cold, and so was copied.
    fn copy_cold(
        &mut self,
        tier: &Tier,
        reader: &mut Reader,
        (database, key): (Database, Key),
        cold: ColdEntry,
        base: &Base,
    ) -> Result<bool> {
        let (id, extent) = (self.keyspace.shard_of(key.hash), base.extent);
        let body = reader.body(extent).map_err(|error| self.read_failure(&error, extent.position))?;
        tier.log.admit(extent.len(), WriteClass::Reclaim).map_err(|_| NO_ROOM)?;
        let copy = |db: &mut Db| {
            let (is_free, index) = (!db.is_locked(key.hash), db.store_mut(id).cold_mut(database));
            is_free && index.candidates(key.hash).contains(&cold) && {
                let head = Head { database, key: key.bytes, supersedes: Some(extent.position), ..base.head };
                let copy = tier.log.record(true).append(&head, body);
                index.replace(cold, cold.with_log_ref(LogRef::new(copy.position, copy.len() as u64, false, false)))
            }
        };
        Ok(self.visit(id, copy) == Some(true))
    }

    /// Why a key whose entry is among the oldest should go rather than be copied, if it should.
    fn fate(&self, tier: &Tier, attributes: Attributes, is_in_use: bool) -> Option<Event> {
        if attributes.has_expired(self.now) {
            return Some(Event::EXPIRED);
        }
        let policy = self.keyspace.policy();
        let may_go = policy.evicts_any_key() || policy != Policy::NoEviction && attributes.deadline.is_some();
        let is_urgent = || tier.log.space.quota_used() > (self.eviction_mark(tier) + tier.log.space.quota()) / 2;
        let goes = may_go
            && self.is_over_mark(tier)
            && (!is_in_use || is_urgent() || tier.keys.load(Relaxed) >= self.keyspace.key_capacity(tier));
        goes.then(|| self.note_eviction()).map(|()| Event::EVICTED)
    }

    fn is_over_mark(&self, tier: &Tier) -> bool {
        tier.log.space.quota_used() > self.eviction_mark(tier)
            || tier.keys.load(Relaxed) > self.keyspace.key_capacity(tier) / 16 * 15
    }

    pub(super) fn may_evict(&self, tier: &Tier) -> bool {
        self.keyspace.policy() != Policy::NoEviction && self.is_over_mark(tier)
    }

    fn wants_eviction(&mut self, tier: &Tier) -> bool {
        let policy = self.keyspace.policy();
        if !self.may_evict(tier) {
            return false;
        }
        let can_evict =
            policy.evicts_any_key() || self.populations().iter().any(|population| population.deadlines.count() > 0);
        tier.can_evict.store(can_evict, Relaxed);
        can_evict
    }

    /// Drops some of the cold keys that have expired, and tells whether it found any.
    pub fn sweep_cold(&mut self) -> bool {
        let mut has_found = false;
        for id in self.keyspace.shard_ids() {
            let due = |db: &mut Db| {
                let (now, store) = (db.now, db.store_mut(id));
                store.databases_in_use().find_map(|database| Some((database, store.cold_mut(database).expired(now)?)))
            };
            let Some((database, mut expired)) = self.visit(id, due).flatten() else { continue };
            has_found = true;
            expired.sort_unstable_by_key(|&cold| self.position_of(cold));
            // The key is read so that it goes the way of any other, and is logged and announced.
            self.with_reader(|db, reader| {
                for cold in expired {
                    if let Ok((found, key)) = db.read_head(reader, cold, Depth::Head) {
                        let key = db.keyspace.key(key);
                        db.visit(id, |db| {
                            if !db.is_locked(key.hash) {
                                db.drop_cold(id, database, key, found, Event::EXPIRED);
                            }
                        });
                    }
                }
            });
        }
        self.finish();
        has_found
    }

    /// Closes a file at a moment when the log holds every change, and returns where it ends.
    pub fn cut_log(&mut self, tier: &Tier) -> Result<Position> {
        // Most of the writing is done before the clients are held up.
        self.write_dirty()?;
        let cut =
            self.when_unlocked(&|| false, Db::lock_all).and_then(|()| self.write_dirty()).map(|()| tier.log.roll());
        self.finish();
        Ok(cut??)
    }
}
