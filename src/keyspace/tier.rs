//! What the workers and the background threads share when there is a data directory.

use std::borrow::Cow;
use std::collections::{BTreeSet, VecDeque};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::capacity::{Footprint, LargeValues};
use super::db::Db;
use super::warm::Want;
use super::{Database, Keyspace, Policy, Shard};
use crate::clients::Client;
use crate::config::Durability;
use crate::disk::{AdmitError, LONG_ENTRY, Log, WriteClass};
use crate::error::{Error, Obstacle, Result};
use crate::memory::KeyHash;
use crate::time::Time;

/// The most collections that wait for the janitor to rewrite them. The others are named again by their next change.
const MAX_OVERGROWN: usize = 64;

pub(super) const LARGE_AT_QUOTA: Error = Error::Disk(Cow::Borrowed(
    "the data has reached what max-disk allows, which must leave room to rewrite the largest value",
));
const AT_QUOTA: Error = Error::Disk(Cow::Borrowed("the data has reached what max-disk allows"));
pub(super) const NO_ROOM: Error = Error::Disk(Cow::Borrowed("there is no room in the data directory"));

/// The reads that one request is waiting for.
pub struct Fetch {
    pub wants: Vec<Want>,
    pub client: Arc<Client>,
}

#[derive(Clone, Default)]
pub struct Backups {
    /// How many have been asked for, and how many of those requests have been dealt with.
    pub requested: u64,
    pub finished: u64,
    /// When the last one succeeded, and how many changes there had been before it.
    pub last: Option<(Time, u64)>,
    /// Why the last one failed, if it did.
    pub failure: Option<String>,
}

impl Backups {
    pub fn is_in_progress(&self) -> bool {
        self.finished < self.requested
    }
}

pub struct Tier {
    pub log: Log,
    pub durability: Durability,
    pub backups: Mutex<Backups>,
    /// About how many keys there are, hot and cold.
    pub(super) keys: AtomicUsize,
    /// Whether the policy has keys that it may drop for good.
    pub(super) can_evict: AtomicBool,
    pub(super) large_values: LargeValues,
    /// Held while a value is loaded that takes much of the memory.
    pub(super) large_load: Mutex<()>,
    /// Large collections whose chains are mostly garbage.
    pub(super) overgrown: Mutex<BTreeSet<(Database, KeyHash)>>,
    fetches: Mutex<VecDeque<Fetch>>,
    fetch_arrived: Condvar,
    has_chores: Mutex<bool>,
    chore_arrived: Condvar,
}

impl Tier {
    pub(super) fn new(log: Log, durability: Durability, large_values: LargeValues) -> Tier {
        Tier {
            log,
            durability,
            backups: Mutex::default(),
            keys: AtomicUsize::new(0),
            can_evict: AtomicBool::new(true),
            large_values,
            large_load: Mutex::default(),
            overgrown: Mutex::default(),
            fetches: Mutex::default(),
            fetch_arrived: Condvar::new(),
            has_chores: Mutex::new(false),
            chore_arrived: Condvar::new(),
        }
    }

    #[inline(always)]
    pub(super) fn account(&self, shard: &mut Shard) {
        /// The count of keys is shared by all workers, and need not be exact.
        const KEY_SLACK: usize = 32;
        let (keys, bytes) = shard.store.logged_totals();
        if keys.abs_diff(shard.tiered.0) > KEY_SLACK {
            self.keys.fetch_add(keys.wrapping_sub(std::mem::replace(&mut shard.tiered.0, keys)), Relaxed);
        }
        if bytes != shard.tiered.1 {
            self.log.space.account(std::mem::replace(&mut shard.tiered.1, bytes), bytes);
        }
        if self.durability == Durability::Lazy {
            // Rounded up, so that most writes need not touch what all workers share.
            let unwritten = shard.store.unwritten().next_multiple_of(4096) as u64;
            if unwritten != shard.unwritten {
                self.log.space.account_unwritten(std::mem::replace(&mut shard.unwritten, unwritten), unwritten);
            }
        }
    }

    #[inline]
    pub(super) fn note_size(&self, value: Footprint) {
        self.large_values.note(value);
        if value.bytes as u64 > self.log.space.largest_value.load(Relaxed) {
            self.log.space.largest_value.fetch_max(value.bytes as u64, Relaxed);
        }
    }

    pub(super) fn note_overgrown(&self, database: Database, hash: KeyHash) {
        let mut overgrown = self.overgrown.lock();
        if overgrown.len() < MAX_OVERGROWN {
            overgrown.insert((database, hash));
        }
    }

    /// Makes what has been logged as safe as a reply promises.
    #[inline]
    pub fn secure(&self) -> io::Result<()> {
        match self.durability {
            // Trying again is slow, and is left to the background.
            Durability::Always if self.log.has_failed_sync() => Err(io::Error::other("the last sync failed")),
            Durability::Always => self.log.sync(),
            Durability::EverySecond | Durability::Lazy => self.log.flush(),
        }
    }

    /// A client has at most one fetch under way, which bounds the queue.
    pub fn submit(&self, fetch: Fetch) {
        self.fetches.lock().push_back(fetch);
        self.fetch_arrived.notify_one();
    }

    /// Waits for a fetch. `None` once `is_stopping` holds and `wake_all` has been called.
    pub fn next_fetch(&self, is_stopping: impl Fn() -> bool) -> Option<Fetch> {
        let mut fetches = self.fetches.lock();
        self.fetch_arrived.wait_while(&mut fetches, |fetches| fetches.is_empty() && !is_stopping());
        fetches.pop_front()
    }

    /// Returns the number of the backup, to compare with [`Backups::finished`].
    pub fn request_backup(&self) -> u64 {
        let mut backups = self.backups.lock();
        backups.requested += 1;
        self.call_janitor();
        backups.requested
    }

    fn call_janitor(&self) {
        *self.has_chores.lock() = true;
        self.chore_arrived.notify_one();
    }

    pub fn wait_for_chores(&self, at_most: Duration) {
        let mut has_chores = self.has_chores.lock();
        self.chore_arrived.wait_while_for(&mut has_chores, |has_chores| !*has_chores, at_most);
        *has_chores = false;
    }

    pub fn wake_all(&self) {
        self.call_janitor();
        let _no_waiter_is_between_looking_and_sleeping = self.fetches.lock();
        self.fetch_arrived.notify_all();
    }
}

impl Keyspace {
    #[inline]
    pub fn tier(&self) -> Option<&Tier> {
        self.tier.as_ref()
    }

    /// The order in which keys leave memory. With a disk to go to, any key may.
    #[inline]
    pub(super) fn order(&self) -> Policy {
        match self.policy() {
            policy if self.tier.is_none() => policy,
            Policy::VolatileLru => Policy::AllKeysLru,
            Policy::VolatileLfu => Policy::AllKeysLfu,
            Policy::VolatileRandom => Policy::AllKeysRandom,
            Policy::VolatileTtl | Policy::NoEviction => Policy::Auto,
            policy => policy,
        }
    }
}

impl Db<'_> {
    /// Before a request's first change, makes sure that the log can take `bytes`, and the index one more key if `adds_key`.
    #[inline]
    pub(super) fn admit_to_disk(&self, bytes: usize, need: WriteClass, adds_key: bool) -> Result<()> {
        let Some(tier) = self.keyspace.tier().filter(|_| !self.step.changed) else { return Ok(()) };
        if adds_key {
            self.admit_key(tier)?;
        }
        let total = bytes + self.pending.bytes;
        let outcome = match tier.log.admit(total, need) {
            // What looks like garbage may be what the request has written itself.
            Err(AdmitError::Throttled) if self.has_changed() => tier.log.admit(total, WriteClass::Maintenance),
            outcome => outcome,
        };
        outcome.map_err(|shortage| self.refusal(tier, shortage, bytes))
    }

    #[inline]
    fn admit_key(&self, tier: &Tier) -> Result<()> {
        let (keys, capacity) = (tier.keys.load(Relaxed), self.keyspace.key_capacity(tier));
        match self.has_changed() {
            // It may be the request's own keys that fill the index, and then waiting would not help.
            true if keys >= capacity + capacity / 64 => Err(self.keyspace.index_is_full(tier)),
            false if keys >= capacity => Err(self.await_eviction(tier, self.keyspace.index_is_full(tier))),
            _ => Ok(()),
        }
    }

    #[cold]
    pub(super) fn refusal(&self, tier: &Tier, shortage: AdmitError, bytes: usize) -> Error {
        match shortage {
            AdmitError::Compacting | AdmitError::Throttled | AdmitError::Unwritten => self.await_janitor(tier, NO_ROOM),
            AdmitError::Quota => {
                let space = &tier.log.space;
                let is_large = space.quota_used() > space.live() || bytes as u64 > LONG_ENTRY;
                let refusal = if is_large { LARGE_AT_QUOTA } else { AT_QUOTA };
                // Eviction stops a little under the quota, so it makes room only for a write of less than that.
                let may_fit = space.quota_used() > self.eviction_mark(tier) && bytes as u64 <= space.quota();
                if may_fit { self.await_eviction(tier, refusal) } else { refusal }
            }
            AdmitError::Disk(error) => Error::Disk(format!("cannot write to the data directory: {error}").into()),
        }
    }

    /// The live data beyond which an evicting policy drops keys for good.
    pub(super) fn eviction_mark(&self, tier: &Tier) -> u64 {
        let quota = tier.log.space.quota();
        quota - (quota / 16).max(self.limits().max_request() as u64).min(quota / 2)
    }

    #[cold]
    fn await_eviction(&self, tier: &Tier, otherwise: Error) -> Error {
        let will_evict = self.keyspace.policy() != Policy::NoEviction && tier.can_evict.load(Relaxed);
        let waiting = self.await_janitor(tier, otherwise.clone());
        if will_evict && !tier.log.space.is_compaction_stuck() { waiting } else { otherwise }
    }

    fn await_janitor(&self, tier: &Tier, otherwise: Error) -> Error {
        tier.call_janitor();
        if self.is_last_try && self.has_changed() { otherwise } else { Obstacle::Disk.into() }
    }
}
