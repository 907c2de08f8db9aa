//! One thread's handle on the keyspace. It begins the thread's transactions, and does what falls between them.

use std::ops::Deref;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::capacity::Capacity;
use super::locks::LockWaiter;
use super::ops::Db;
use super::reclaim::{KEYS_PER_SWEEP, expire_some};
use super::replication::{BacklogReader, Epoch, LastWrite, SnapshotUse};
use super::shared::Keyspace;
use super::snapshot::Snapshot;
use super::tier::{ColdRead, Tier};
use super::transaction::{Transaction, TransactionGuard};
use super::txn::prefetch::prefetch;
use super::txn::{KeyHint, TxnContext};
use super::{cold, compaction};
use crate::disk::Position;
use crate::error::Error;
use crate::error::{Purpose, Result};
use crate::memory::{Database, INDEX_BYTES_PER_KEY};
use crate::stats::{Counters, LatencyEvent};
use crate::time::Time;

/// After this many fetches for one request, the request waits for the disk itself.
const MAX_FETCHES: u8 = 3;
/// As that, for the pages of a collection. Each level of each of its trees may take a fetch.
const MAX_PAGE_FETCHES: u8 = 16;

const RETRY_INTERVAL: Duration = Duration::from_millis(1);

/// How often one request has stopped for the disk, which its connection remembers so that the request always ends.
#[derive(Clone, Copy, Default)]
pub struct DiskWaits {
    fetches: u8,
    page_fetches: u8,
    /// Where the log ended when the request first waited for room in it.
    first_wait: Option<Position>,
    is_last_try: bool,
}

pub struct Executor<'k> {
    transaction: Transaction<'k>,
}

/// Between requests, an executor can tell the time and the limits. Keys can be reached only through `begin`.
impl<'k> Deref for Executor<'k> {
    type Target = Db<'k>;

    #[inline(always)]
    fn deref(&self) -> &Db<'k> {
        &self.transaction
    }
}

impl<'k> Executor<'k> {
    pub fn new(keyspace: &'k Keyspace, counters: &'k Counters, seed: u64) -> Executor<'k> {
        Executor { transaction: Transaction { db: Db { txn: TxnContext::new(keyspace, counters, seed) } } }
    }

    #[inline(always)]
    fn txn(&mut self) -> &mut TxnContext<'k> {
        &mut self.transaction.db.txn
    }

    /// Begins a request, in database 0 and with no locks.
    #[inline(always)]
    pub fn begin(&mut self) -> TransactionGuard<'_, 'k> {
        TransactionGuard(&mut self.transaction)
    }

    /// Runs a request, and runs it again each time that room has been made for it.
    #[inline]
    pub fn run<T>(&mut self, mut request: impl FnMut(&mut Transaction<'k>) -> Result<T>) -> Result<T> {
        for attempt in 0.. {
            let mut transaction = self.begin();
            match request(&mut transaction) {
                Ok(result) => return Ok(result),
                Err(error) => transaction.end_with(error, attempt)?,
            }
        }
        unreachable!("the attempts are limited")
    }

    /// Calls `allocate` again each time that room has been made for it. This is for buffers, and touches no key.
    #[inline(always)]
    pub fn with_room<T>(&mut self, mut allocate: impl FnMut() -> Result<T>) -> Result<T> {
        for attempt in 0.. {
            match allocate() {
                Ok(result) => return Ok(result),
                Err(error) => self.begin().end_with(error, attempt)?,
            }
        }
        unreachable!("the attempts are limited")
    }

    /// Reads the time for the requests that follow, and does a scheduled flush if that is due.
    pub fn read_clock(&mut self) {
        self.txn().state.read_clock();
        self.txn().state.has_overrun = false;
        let is_due = |db: &Db| db.txn.keyspace.flush_at.load(Relaxed) <= db.now().0 && db.txn.may_reclaim();
        if is_due(self) {
            // It is checked again under the locks, so that one worker flushes and the others wait for it.
            let mut txn = self.begin();
            if txn.lock_all().is_ok() && is_due(&txn) && txn.flush(Some(Database::default())).is_ok() {
                txn.db.txn.keyspace.flush_at.store(Time::NEVER.0, Relaxed);
            }
            drop(txn);
            self.replace_lock_waiter(None);
        }
    }
}

/// For workers.
impl Executor<'_> {
    /// Says which worker this is, and whether the coming batch has only one connection.
    pub fn set_worker(&mut self, worker: usize, is_one_connection: bool) {
        self.txn().locks.keys_mut().set_worker(worker, is_one_connection);
    }

    /// A server's only worker can hold up nothing but background threads. So until `end_batch`, or until it has to wait
    /// for anything, it leaves each shard locked from one request to the next.
    #[inline]
    pub fn begin_batch(&mut self) {
        self.txn().locks.read_rules_version();
        if self.txn.keyspace.threads == 1 {
            self.txn().locks.shards_mut().start_caching();
        }
    }

    #[inline]
    pub fn end_batch(&mut self) {
        self.txn().locks.shards_mut().stop_caching();
    }

    pub fn database_count(&self) -> usize {
        self.txn.keyspace.databases
    }

    #[inline]
    pub fn hint_for(&self, database: Database, key: &[u8]) -> KeyHint {
        KeyHint::of(database, self.txn.keyspace.key(key))
    }

    pub fn prefetch(&mut self, keys: &mut [KeyHint]) {
        prefetch(self.txn().locks.shards_mut(), keys);
    }

    /// Whether a request has run long since `read_clock`, so that other connections are due a turn.
    #[inline]
    pub fn has_overrun(&self) -> bool {
        self.txn.state.has_overrun
    }

    /// How many of this thread's requests have logged a change.
    pub fn logged_requests(&self) -> u64 {
        self.txn.scratch.logged_requests
    }

    /// Tells the next requests of their connection's last write, which they keep up to date.
    #[inline]
    pub fn set_last_write(&mut self, last_write: LastWrite) {
        self.txn().scratch.last_write = last_write;
    }

    #[inline]
    pub fn set_client_descriptor(&mut self, descriptor: i32) {
        self.txn().scratch.client_descriptor = descriptor;
    }

    /// Gives the next request the place that it had in the queue for a key lock, and returns that of the last request.
    #[inline]
    pub fn replace_lock_waiter(&mut self, waiter: Option<LockWaiter>) -> Option<LockWaiter> {
        self.txn().locks.keys_mut().replace_waiter(waiter)
    }

    /// Tells the next request how often it has stopped for the disk.
    #[inline]
    pub fn set_disk_waits(&mut self, waits: DiskWaits) {
        self.txn()
            .cold
            .set_mode(waits.fetches >= MAX_FETCHES || waits.page_fetches >= MAX_PAGE_FETCHES, waits.is_last_try);
    }

    /// Counts that a request has stopped with `Obstacle::Disk`, and returns the reads that it needs. If there are none,
    /// it waits for room in the log.
    pub fn take_deferred_reads(&mut self, waits: &mut DiskWaits) -> Vec<ColdRead> {
        let (reads, keyspace) = (self.txn().cold.replace_deferred(Vec::new()), self.txn.keyspace);
        if reads.iter().any(|read| matches!(read, ColdRead::Value(..))) {
            waits.fetches += 1;
        } else if let Some(ColdRead::Page(_)) = reads.first() {
            waits.page_fetches += 1;
        } else if !reads.is_empty() {
            // Fetching headers twice would not help, because not every system can tell that they are in the page cache.
            waits.fetches = MAX_FETCHES;
        } else if let Some(tier) = keyspace.tier() {
            // A transaction may lack room only because of its own changes, which have been rolled back, and then
            // waiting is no use. That is so if there is nothing to wait for, or the whole log has been compacted
            // meanwhile.
            let first_wait = waits.first_wait.unwrap_or_else(|| tier.log.end());
            let may_get_room = tier.log.wants_compaction()
                || tier.log.space.unwritten() > 0
                || Capacity::new(keyspace, tier).calls_for_eviction();
            let is_last_try = !may_get_room || tier.log.files.start() >= first_wait;
            *waits = DiskWaits { first_wait: Some(first_wait), is_last_try, ..DiskWaits::default() };
        }
        reads
    }

    /// Does a slice of active expiry, and more if that is needed to keep up with the deadlines that so many `requests`
    /// may have set. Tells whether more is worth doing at once.
    pub fn expire_keys(&mut self, requests: u64) -> bool {
        let keyspace = self.txn.keyspace;
        let expire = || (0..=requests as usize / KEYS_PER_SWEEP).all(|_| expire_some(&mut self.begin().db.txn));
        keyspace.expires_actively.load(Relaxed) && keyspace.latency.measure(LatencyEvent::ExpireCycle, expire)
    }

    /// Prepares an empty database for a dump's `keys`. It does nothing unless memory is plentiful, because the count may
    /// be wrong, and the keys may not all stay in memory.
    pub fn expect_keys(&mut self, database: Database, keys: usize) {
        let (budget, bytes) = (self.budget(), keys.saturating_mul(INDEX_BYTES_PER_KEY));
        // A small database has no keys in most shards, and an index there would never be freed.
        let is_large = keys >= 64 * self.txn.keyspace.shards.len();
        if is_large && budget.used().saturating_add(bytes) <= budget.limits().memory / 4 {
            let txn = &mut self.begin().db.txn;
            for id in txn.keyspace.shard_ids() {
                let share = keys / txn.keyspace.shards.len();
                txn.with_shard(id, |txn| txn.store_mut(id).expect_keys(database, share));
            }
        }
    }

    /// Frees as much as was taken out of the budget's margin outside any request.
    #[inline]
    pub fn restore_margin(&mut self) {
        if !self.budget().has_room(Purpose::Serving) {
            // If nothing can be freed, the next request that needs room gets the error.
            self.begin().make_room(0, Purpose::Serving).ok();
        }
    }
}

/// For the threads that work on a data directory. `cold/` and `compaction/` describe what these do.
impl<'k> Executor<'k> {
    /// An executor whose reads wait for the disk.
    pub fn for_background(keyspace: &'k Keyspace, counters: &'k Counters, seed: u64) -> Executor<'k> {
        let mut executor = Executor::new(keyspace, counters, seed);
        executor.txn().cold.set_mode(true, false);
        executor.read_clock();
        executor
    }

    /// Makes this the thread that applies the commands of the primary which was chosen in `epoch`.
    pub fn follow_primary(&mut self, epoch: Epoch) {
        self.txn().state.primary_epoch = Some(epoch);
    }

    /// As `run`, and waits out the obstacles that a worker would turn to other connections for, until `is_stopping`.
    pub fn run_waiting<T>(
        &mut self,
        is_stopping: &dyn Fn() -> bool,
        mut request: impl FnMut(&mut Transaction<'k>) -> Result<T>,
    ) -> Result<T> {
        loop {
            match self.run(&mut request) {
                Err(Error::Retry(_)) if !is_stopping() => {
                    self.end_batch();
                    std::thread::sleep(RETRY_INTERVAL);
                    self.read_clock();
                }
                outcome => {
                    self.replace_lock_waiter(None);
                    return outcome;
                }
            }
        }
    }

    /// Begins a snapshot of all keys as they are now. See `snapshot/`.
    pub fn begin_snapshot(&mut self, purpose: SnapshotUse, is_stopping: &dyn Fn() -> bool) -> Result<Snapshot<'k>> {
        self.run_waiting(is_stopping, |transaction| {
            transaction.lock_all()?;
            if let SnapshotUse::Replica(_) = purpose {
                transaction.start_backlog();
            }
            Snapshot::begin(&mut transaction.db.txn, purpose)
        })
    }

    /// Appends the next part of a snapshot to `out`, and tells whether there is more. The error is for the operator.
    pub fn read_snapshot(
        &mut self,
        snapshot: &mut Snapshot,
        stream: Option<&mut BacklogReader>,
        out: &mut Vec<u8>,
    ) -> Result<bool, String> {
        snapshot.read(&mut self.begin().db.txn, stream, out)
    }

    pub fn fetch(&mut self, reads: &[ColdRead]) {
        cold::fetch(&mut self.begin().db.txn, reads);
    }

    pub fn recount_after_recovery(&mut self, tier: &Tier) {
        compaction::recount_after_recovery(&mut self.begin().db.txn, tier);
    }

    /// Does a little of each of the compactor's jobs that is due, and tells whether there may be more to do.
    pub fn maintain_log(&mut self, tier: &Tier, is_stopping: &dyn Fn() -> bool) -> Result<bool> {
        compaction::recount_if_due(&mut self.begin().db.txn, tier);
        let has_expired =
            self.txn.keyspace.expires_actively.load(Relaxed) && compaction::expire_cold_keys(&mut self.begin().db.txn);
        let has_more_fields = compaction::expire_partial_hashes(&mut self.begin().db.txn, tier);
        compaction::checkpoint_idle(&mut self.begin().db.txn, tier, is_stopping);
        Ok(compaction::compact_if_due(&mut self.begin().db.txn, tier, is_stopping)? | has_expired | has_more_fields)
    }

    #[cfg(test)]
    pub fn compact_oldest(&mut self, tier: &Tier, is_stopping: &dyn Fn() -> bool) -> Result<bool> {
        compaction::compact_oldest(&mut self.begin().db.txn, tier, is_stopping)
    }

    #[cfg(test)]
    pub fn evict_blocks(&mut self) {
        super::reclaim::evict_all_blocks(&mut self.begin().db.txn);
    }

    pub fn write_dirty(&mut self) -> Result<()> {
        compaction::write_dirty(&mut self.begin().db.txn)
    }

    pub fn roll_log(&mut self, tier: &Tier) -> Result<Position> {
        compaction::roll_log(&mut self.begin().db.txn, tier)
    }
}
