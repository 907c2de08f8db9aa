//! What the workers and the background threads share when there is a data directory.

use std::collections::{BTreeSet, VecDeque};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::catalog::LoggedCatalog;
use super::large_values::LargeValues;
use super::page_owners::PageOwners;
use super::page_store::Pages;
use crate::clients::Client;
use crate::config::{Durability, Settings};
use crate::disk::{Log, Position};
use crate::keyspace::locks::Shard;
use crate::memory::{Address, Budget, Database, KeyHash, Store};
use crate::time::Instant;
use crate::values::pages::PageRef;

/// A read that a request leaves to a reader thread.
#[derive(Clone, Copy, PartialEq)]
pub enum ColdRead {
    /// Bring the keys with this hash into memory.
    Value(Database, KeyHash),
    /// Get the header of this entry into the page cache.
    Header(Position),
    /// Read this page of a collection.
    Page(PageRef),
}

/// The reads that one client's request is waiting for.
pub struct Fetch {
    pub reads: Vec<ColdRead>,
    pub client: Arc<Client>,
}

pub struct Tier {
    pub log: Arc<Log>,
    pub pages: Arc<Pages>,
    pub page_owners: PageOwners,
    pub catalog: LoggedCatalog,
    is_lazy: bool,
    /// Whether the durability is `always`, which unlike `lazy` can change while the server runs.
    syncs_always: AtomicBool,
    pub large_values: LargeValues,
    /// Held while a value is loaded that takes much of the memory.
    pub large_load: Mutex<()>,
    /// Whether the policy has keys that it may drop for good.
    pub can_evict: AtomicBool,
    keys: AtomicUsize,
    /// The keys of collections that need a checkpoint once they are idle, and where the log ended at the last look.
    pub long_chains: Mutex<BTreeSet<KeyHash>>,
    pub idle_since: Mutex<(Instant, Position)>,
    /// The keys of partial hashes that have expired fields.
    pub expiring_hashes: Mutex<BTreeSet<KeyHash>>,
    fetches: Mutex<VecDeque<Fetch>>,
    fetch_arrived: Condvar,
    has_compactor_work: Mutex<bool>,
    compactor_work_arrived: Condvar,
}

impl Tier {
    pub fn new(log: Log, budget: &Arc<Budget>, durability: Durability, found: (LargeValues, PageOwners)) -> Tier {
        let (log, (large_values, page_owners)) = (Arc::new(log), found);
        Tier {
            pages: Pages::new(&log, budget),
            page_owners,
            log,
            catalog: LoggedCatalog::default(),
            is_lazy: durability == Durability::Lazy,
            syncs_always: AtomicBool::new(durability == Durability::Always),
            keys: AtomicUsize::new(0),
            can_evict: AtomicBool::new(true),
            large_values,
            large_load: Mutex::default(),
            long_chains: Mutex::default(),
            idle_since: Mutex::default(),
            expiring_hashes: Mutex::default(),
            fetches: Mutex::default(),
            fetch_arrived: Condvar::new(),
            has_compactor_work: Mutex::new(false),
            compactor_work_arrived: Condvar::new(),
        }
    }

    #[inline(always)]
    pub fn is_lazy(&self) -> bool {
        self.is_lazy
    }

    #[inline]
    pub fn durability(&self) -> Durability {
        match (self.is_lazy, self.syncs_always.load(Relaxed)) {
            (true, _) => Durability::Lazy,
            (false, true) => Durability::Always,
            (false, false) => Durability::EverySecond,
        }
    }

    pub fn configure(&self, settings: &Settings) {
        self.syncs_always.store(settings.durability == Durability::Always, Relaxed);
        self.log.space.set_max(settings.max_disk.0 as u64);
    }

    /// About how many keys there are, hot and cold. The index of a database above 15 counts as some keys more, and so
    /// does a collection that has pages.
    #[inline]
    pub fn keys(&self) -> usize {
        self.keys.load(Relaxed) + 2 * self.page_owners.len()
    }

    /// Brings the totals of keys and log bytes up to date with a shard.
    #[inline(always)]
    pub fn report_usage(&self, shard: &mut Shard) {
        /// All workers write the count of keys, so a shard reports only a difference larger than this.
        const KEY_SLACK: usize = 32;
        /// A cold index takes nearly a kilobyte even for one key, which is as much as this many keys in a large one.
        const KEYS_PER_INDEX: usize = 48;
        let (keys, bytes) = shard.store.logged_totals();
        let keys = keys + KEYS_PER_INDEX * shard.store.extra_logged_databases();
        if keys.abs_diff(shard.reported_keys) > KEY_SLACK {
            self.keys.fetch_add(keys.wrapping_sub(std::mem::replace(&mut shard.reported_keys, keys)), Relaxed);
        }
        if bytes != shard.reported_log_bytes {
            self.log.space.account(std::mem::replace(&mut shard.reported_log_bytes, bytes), bytes);
        }
        if self.is_lazy {
            // Rounded up, so that most writes need not touch what all workers share.
            let unwritten = shard.store.unwritten().next_multiple_of(4096) as u64;
            let reported = std::mem::replace(&mut shard.reported_unwritten, unwritten);
            if unwritten != reported {
                self.log.space.account_unwritten(reported, unwritten);
            }
        }
    }

    #[inline]
    pub fn note_size(&self, store: &Store, address: Address) {
        self.large_values.note(store, address);
        if self.is_lazy && store.log_size(address) as u64 > self.log.space.largest_value.load(Relaxed) {
            self.log.space.largest_value.fetch_max(store.log_size(address) as u64, Relaxed);
        }
    }

    #[cold]
    pub fn note_long_chain(&self, hash: KeyHash) {
        self.long_chains.lock().insert(hash);
    }

    /// Makes what has been logged as durable as the `durability` setting promises. Call this before sending replies.
    #[inline]
    pub fn make_durable(&self) -> io::Result<()> {
        match self.durability() {
            // Another try would be slow, so it is left to the thread that syncs.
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

    /// Waits for a fetch. Returns `None` once `is_stopping` is true and `wake_all` has been called.
    pub fn next_fetch(&self, is_stopping: impl Fn() -> bool) -> Option<Fetch> {
        let mut fetches = self.fetches.lock();
        self.fetch_arrived.wait_while(&mut fetches, |fetches| fetches.is_empty() && !is_stopping());
        fetches.pop_front()
    }

    pub fn wake_compactor(&self) {
        *self.has_compactor_work.lock() = true;
        self.compactor_work_arrived.notify_one();
    }

    pub fn wait_for_compactor_work(&self, at_most: Duration) {
        let mut has_compactor_work = self.has_compactor_work.lock();
        self.compactor_work_arrived.wait_while_for(
            &mut has_compactor_work,
            |has_compactor_work| !*has_compactor_work,
            at_most,
        );
        *has_compactor_work = false;
    }

    pub fn wake_all(&self) {
        self.wake_compactor();
        // With the lock, no reader can be between checking `is_stopping` and going to sleep.
        let _fetches = self.fetches.lock();
        self.fetch_arrived.notify_all();
    }
}
