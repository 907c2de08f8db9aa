//! The part of the keyspace that all threads share: the shards, the tables of locks and waiters, and the settings.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64, AtomicUsize};
use std::time::Duration;

use crossbeam_utils::CachePadded;

use super::catalog::{Catalog, CatalogSummary};
use super::locks::{KeyLockTable, MAX_SHARDS, Shard, ShardId};
use super::notify::{TrackingTable, WaitTable};
use super::replication::{Backlog, BacklogState, Conditions, Pause, SnapshotQueue};
use super::tier::Tier;
use crate::clients::channels::Channels;
use crate::config::DumpTarget;
use crate::config::{EventClasses, Policy, Settings};
use crate::error::{Error, ScriptKind};
use crate::memory::{AccessTracking, Budget, Database, Key, KeyHash, KeyHasher, Limits, Store};
use crate::stats::LatencyMonitor;
use crate::stats::PrefixStats;
use crate::sys::mutex::Mutex;
use crate::time::{Clock, Time};

/// The threads that work on a data directory need about as much memory as this many workers.
const BACKGROUND_AS_WORKERS: usize = 3;

pub struct Keyspace {
    pub(super) shards: Box<[CachePadded<Mutex<Shard>>]>,
    /// Only the holder of this lock may wait for a shard while holding another, so there is no deadlock.
    pub(super) multi_shard_lock: CachePadded<Mutex<()>>,
    pub(super) key_locks: Arc<KeyLockTable>,
    pub(super) wait_table: Arc<WaitTable>,
    /// How long a request runs before other connections get a turn.
    pub(super) time_slice: Duration,
    pub(super) threads: usize,
    pub(super) clock: Clock,
    /// The number of keys in memory. It is counted only while `max-items` is set, since every worker has to write it.
    pub(super) items: CachePadded<AtomicUsize>,
    /// When a delayed `flush_all` of memcached is due, in microseconds.
    pub(super) flush_at: AtomicU64,
    /// The earliest deadline that active expiry last saw, in milliseconds.
    pub(super) next_expiry: AtomicU64,
    pub(super) has_evicted: AtomicBool,
    /// Whether a worker has given up waiting for a shard since the compactor last looked.
    pub(super) has_lock_timeout: AtomicBool,
    pub(super) tier: Option<Tier>,
    pub(super) catalog: Catalog,
    pub pause: Pause,
    pub prefix_stats: PrefixStats,
    pub latency: LatencyMonitor,
    /// Only `DEBUG` turns active expiry off.
    pub(super) expires_actively: AtomicBool,
    /// The snapshots that are being taken.
    pub(super) snapshots: Mutex<Vec<Arc<SnapshotQueue>>>,
    backlog: BacklogState,
    conditions: AtomicU8,
    /// How often the ACL rules have changed.
    rules_version: AtomicU64,
    dump_target: AtomicU8,
    is_busy: AtomicBool,
    /// Whether the script that last made the server busy was a function.
    is_busy_with_function: AtomicBool,
    channels: Arc<Channels>,
    tracking: Arc<TrackingTable>,
    hasher: KeyHasher,
    budget: Arc<Budget>,
    /// How many databases clients may use.
    pub(super) databases: usize,
    policy: AtomicU8,
    max_items: AtomicUsize,
    event_classes: AtomicU32,
}

impl Keyspace {
    pub fn new(settings: &Settings, clock: Clock, seed: [u64; 4]) -> Keyspace {
        let threads = settings.threads + if settings.data_dir.is_some() { BACKGROUND_AS_WORKERS } else { 0 };
        let (shards, key_locks) = (shard_count(settings), Arc::<KeyLockTable>::default());
        let (budget, hasher) = (Arc::new(Budget::new(threads, shards)), KeyHasher::new(seed));
        budget.tokens.randomise(hasher.key(b"tokens").hash.position());
        let shard = |_| CachePadded::new(Mutex::new(Shard::new(Store::new(Arc::clone(&budget), hasher.clone()))));
        let keyspace = Keyspace {
            shards: (0..shards).map(shard).collect(),
            multi_shard_lock: CachePadded::default(),
            wait_table: Arc::new(WaitTable::new(shards, Arc::clone(&key_locks))),
            key_locks,
            time_slice: Duration::from_millis(1),
            threads: settings.threads,
            latency: LatencyMonitor::new(clock.clone()),
            expires_actively: AtomicBool::new(true),
            clock,
            items: CachePadded::default(),
            flush_at: AtomicU64::new(u64::MAX),
            next_expiry: AtomicU64::new(0),
            has_evicted: AtomicBool::new(false),
            has_lock_timeout: AtomicBool::new(false),
            tier: None,
            catalog: Catalog::default(),
            pause: Pause::default(),
            prefix_stats: PrefixStats::new(settings.memcached_prefix_delimiter),
            snapshots: Mutex::default(),
            backlog: BacklogState::default(),
            conditions: AtomicU8::default(),
            rules_version: AtomicU64::default(),
            dump_target: AtomicU8::default(),
            is_busy: AtomicBool::new(false),
            is_busy_with_function: AtomicBool::new(false),
            channels: Arc::default(),
            tracking: Arc::new(TrackingTable::new(shards, &budget)),
            hasher,
            budget,
            databases: settings.databases,
            policy: AtomicU8::default(),
            max_items: AtomicUsize::default(),
            event_classes: AtomicU32::default(),
        };
        keyspace.configure(settings);
        keyspace.shards.iter().for_each(|shard| keyspace.configure_store(&mut shard.lock().store));
        keyspace
    }

    /// The database with this number, if the setting `databases` allows it.
    pub fn database(&self, number: impl TryInto<u16>) -> Option<Database> {
        Database::new(number).filter(|database| database.number() < self.databases)
    }

    #[inline]
    pub fn channels(&self) -> &Arc<Channels> {
        &self.channels
    }

    #[inline(always)]
    pub fn tracking(&self) -> &Arc<TrackingTable> {
        &self.tracking
    }

    #[inline]
    pub fn budget(&self) -> &Arc<Budget> {
        &self.budget
    }

    /// The catalog without the changes of any running request.
    pub fn catalog_summary(&self) -> CatalogSummary {
        self.catalog.summary()
    }

    #[inline]
    pub fn tier(&self) -> Option<&Tier> {
        self.tier.as_ref()
    }

    #[inline]
    pub fn key<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        self.hasher.key(bytes)
    }

    #[inline]
    pub fn backlog(&self) -> Backlog<'_> {
        Backlog::new(&self.backlog, self.tier().map(|tier| &*tier.log))
    }

    #[inline(always)]
    pub fn conditions(&self) -> Conditions {
        Conditions::from_bits_retain(self.conditions.load(Relaxed))
    }

    pub fn set_conditions(&self, conditions: Conditions, are_on: bool) {
        if are_on {
            self.conditions.fetch_or(conditions.bits(), Relaxed);
        } else {
            self.conditions.fetch_and(!conditions.bits(), Relaxed);
        }
    }

    #[inline(always)]
    pub fn rules_version(&self) -> u64 {
        self.rules_version.load(Acquire)
    }

    /// Call this once every connection has its new rules, and before the change is acknowledged.
    pub fn note_new_rules(&self) {
        self.rules_version.fetch_add(1, Release);
    }

    #[inline(always)]
    pub(super) fn is_recording(&self) -> bool {
        self.conditions().contains(Conditions::RECORDING)
    }

    /// Ends the snapshots that `is_affected` picks, and tells whether there were any.
    pub(super) fn fail_snapshots(&self, is_affected: impl Fn(&SnapshotQueue) -> bool, cause: &str) -> bool {
        let snapshots = self.snapshots.lock();
        snapshots
            .iter()
            .filter(|queue| !queue.has_failed() && is_affected(queue))
            .map(|queue| queue.fail(cause))
            .count()
            > 0
    }

    pub(super) fn dump_target(&self) -> DumpTarget {
        DumpTarget::ALL[usize::from(self.dump_target.load(Relaxed))]
    }

    /// Whether a script has run past `busy-reply-threshold`. Requests then get `BUSY` instead of waiting for a lock.
    #[inline]
    pub fn is_busy(&self) -> bool {
        self.is_busy.load(Relaxed)
    }

    #[cold]
    pub fn busy_error(&self) -> Error {
        Error::Busy(if self.is_busy_with_function.load(Relaxed) { ScriptKind::Function } else { ScriptKind::Eval })
    }

    pub fn set_busy(&self, kind: ScriptKind, is_busy: bool) {
        self.is_busy_with_function.store(kind == ScriptKind::Function, Relaxed);
        self.is_busy.store(is_busy, Relaxed);
        self.key_locks.with(|locks| locks.wake(|_| is_busy));
    }

    /// Makes every request that can be suspended yield at every chance.
    #[cfg(test)]
    pub fn suspend_eagerly(&mut self) {
        self.time_slice = Duration::ZERO;
    }

    /// For the compactor, between steps. A worker that has timed out is not in the shard's queue, and tries again only
    /// once a millisecond. So without this pause it could be kept out for as long as the compactor has work.
    pub(super) fn let_workers_in(&self) {
        if self.has_lock_timeout.load(Relaxed) && self.has_lock_timeout.swap(false, Relaxed) {
            std::thread::sleep(Duration::from_millis(2));
        }
    }

    pub fn set_active_expiry(&self, is_on: bool) {
        self.expires_actively.store(is_on, Relaxed);
    }

    /// When a key next expires or a delayed flush is due. Keys written since active expiry last ran are not included.
    pub fn next_expiry(&self) -> Time {
        Time(self.next_expiry.load(Relaxed).saturating_mul(1000).min(self.flush_at.load(Relaxed)))
    }

    /// Whether any key may leave memory to make room.
    pub fn can_evict_all(&self) -> bool {
        self.eviction_order().evicts_any_key()
    }

    pub(super) fn policy(&self) -> Policy {
        Policy::ALL[usize::from(self.policy.load(Relaxed))]
    }

    /// The order in which keys leave memory. With a data directory any key may leave, whatever the policy says.
    #[inline]
    pub(super) fn eviction_order(&self) -> Policy {
        match self.policy() {
            policy if self.tier.is_none() => policy,
            Policy::VolatileLru => Policy::AllKeysLru,
            Policy::VolatileLfu => Policy::AllKeysLfu,
            Policy::VolatileRandom => Policy::AllKeysRandom,
            Policy::VolatileTtl | Policy::NoEviction => Policy::Auto,
            policy => policy,
        }
    }

    #[inline]
    pub(super) fn max_items(&self) -> Option<usize> {
        Some(self.max_items.load(Relaxed)).filter(|&max| max > 0)
    }

    /// Whether `max-items` must be kept by refusing new keys, because evicting afterwards may not be possible.
    #[inline]
    pub(super) fn refuses_excess_items(&self) -> bool {
        self.max_items().is_some() && !self.can_evict_all()
    }

    /// The value of `notify-keyspace-events`.
    #[inline]
    pub(super) fn event_classes(&self) -> EventClasses {
        EventClasses::from_bits_retain(self.event_classes.load(Relaxed))
    }

    #[inline]
    pub(super) fn shard_of(&self, hash: KeyHash) -> ShardId {
        ShardId::of(hash, self.shards.len())
    }

    pub(super) fn shard_ids(&self) -> impl Iterator<Item = ShardId> + Clone + use<> {
        (0..self.shards.len()).map(ShardId)
    }

    /// Brings the shared totals of memory, keys and disk space up to date with a shard.
    #[inline(always)]
    pub(super) fn report_usage(&self, shard: &mut Shard) {
        shard.store.account();
        if self.max_items().is_some() && shard.reported_items != shard.store.len() {
            self.items.fetch_add(shard.store.len().wrapping_sub(shard.reported_items), Relaxed);
            shard.reported_items = shard.store.len();
        }
        if let Some(tier) = self.tier() {
            tier.report_usage(shard);
        }
    }

    /// Applies the settings that can change while the server runs. Call `configure_store` on each store afterwards.
    pub(super) fn configure(&self, settings: &Settings) {
        self.policy.store(settings.maxmemory_policy as u8, Relaxed);
        self.event_classes.store(settings.notify_keyspace_events.bits(), Relaxed);
        self.max_items.store(settings.max_items, Relaxed);
        self.dump_target.store(settings.dump_target as u8, Relaxed);
        self.backlog.configure(settings, self.tier.is_some());
        // A replica takes no large requests of its own, and needs the room to hold as much as a full primary.
        let is_replica = self.conditions().contains(Conditions::REPLICA);
        self.budget.set_limit(Limits::of(settings), self.can_evict_all() || is_replica);
        self.tier().inspect(|tier| tier.configure(settings));
        let announces_evictions = settings.notify_keyspace_events.contains(EventClasses::EVICTED);
        let for_events = if announces_evictions { self.budget.limits().push_backlog() } else { 0 };
        self.budget.update_event_reserve(|room| room.size = for_events);
        self.latency.set_threshold(settings.latency_monitor_threshold as u64);
        self.tracking.set_max_keys(settings.tracking_table_max_keys);
    }

    pub(super) fn configure_store(&self, store: &mut Store) {
        store.reconfigure(match self.eviction_order() {
            Policy::AllKeysLru | Policy::VolatileLru => AccessTracking::Recency,
            Policy::Auto if self.max_items().is_some() => AccessTracking::Recency,
            Policy::AllKeysLfu | Policy::VolatileLfu => AccessTracking::Frequency,
            _ => AccessTracking::Coarse,
        });
    }
}

/// Enough shards that workers seldom meet and none is huge, yet few enough that their half-filled segments cost little.
fn shard_count(settings: &Settings) -> usize {
    let limits = Limits::of(settings);
    let wanted = ((settings.threads - 1) * 32).max(limits.memory >> 29).next_power_of_two();
    wanted.min(limits.max_shards()).min(MAX_SHARDS)
}
