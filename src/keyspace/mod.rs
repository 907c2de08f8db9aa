//! The keys that every protocol shares: shards and their locks, expiry, eviction and the one path that writes take.

mod blind;
mod capacity;
mod collections;
mod conflicts;
mod databases;
mod db;
mod draft;
#[cfg(test)]
mod durable_tests;
mod entries;
mod evict;
mod hand;
pub mod interlude;
mod janitor;
mod load;
mod lock_scope;
mod lock_table;
mod locks;
mod nest;
mod observers;
mod persist;
mod prefetch;
mod publish;
mod read;
mod recover;
mod rewrite;
mod rollback;
mod sample;
mod scan;
mod suspension;
#[cfg(test)]
pub mod tests;
mod tidy;
mod tier;
mod turns;
mod undo;
mod undo_record;
mod warm;
mod write;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU16, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

pub use crate::memory::{Attributes, CasToken, Database};
pub use db::{Access, Db};
pub use draft::Draft;
pub use lock_scope::KeyPattern;
pub use lock_table::Waiter;
pub use observers::{Role, WaitGuard};
pub use prefetch::Hint;
pub use read::Entry;
pub use suspension::Pace;
pub use tier::{Fetch, Tier};
pub use turns::Turns;
pub use write::Event;

use self::lock_scope::Resource;
use self::lock_table::{LockTable, Ticket};
use self::observers::Observers;
use crate::clients::channels::Channels;
use crate::config::{EventClasses, Policy, Settings};
use crate::memory::{AccessTracking, Budget, Key, KeyHash, KeyHasher, Limits, Store};
use crate::time::Clock;

const MAX_SHARDS: usize = 256;

/// The threads that work on a data directory take about as much stack and margin as this many workers.
const BACKGROUND_AS_WORKERS: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct ShardId(usize);

struct Shard {
    store: Store,
    /// How many of its items are included in `Keyspace::items`.
    counted: usize,
    /// How many keys and bytes of it are included in the data directory's accounts.
    tiered: (usize, u64),
    unwritten: u64,
}

pub struct Keyspace {
    shards: Box<[CachePadded<Mutex<Shard>>]>,
    /// Only its holder may wait for a shard while holding another, so there is no deadlock.
    gate: CachePadded<Mutex<()>>,
    locks: Arc<LockTable>,
    time_slice: Duration,
    /// Whether a script has run for too long. Nobody waits for a lock then.
    is_busy: AtomicBool,
    observers: Arc<Observers>,
    channels: Arc<Channels>,
    /// The bits of `notify-keyspace-events`.
    notified: AtomicU16,
    threads: usize,
    clock: Clock,
    hasher: KeyHasher,
    budget: Arc<Budget>,
    policy: AtomicU8,
    max_items: AtomicUsize,
    /// Kept up only while `max_items` is set, since every worker writes it.
    items: CachePadded<AtomicUsize>,
    /// When database 0 is to be emptied, in microseconds.
    flush_at: AtomicU64,
    /// The earliest deadline in memory when the shards were last tidied.
    next_expiry: AtomicU64,
    has_evicted: AtomicBool,
    tier: Option<Tier>,
}

impl Keyspace {
    pub fn new(settings: &Settings, clock: Clock, seed: [u64; 4]) -> Keyspace {
        let (budget, hasher) = (
            Arc::new(Budget::new(
                settings.threads + if settings.data_dir.is_some() { BACKGROUND_AS_WORKERS } else { 0 },
                shard_count(settings),
            )),
            KeyHasher::new(seed),
        );
        budget.tokens().randomise(hasher.key(b"tokens").hash.position());
        let shard = |_| {
            CachePadded::new(Mutex::new(Shard {
                store: Store::new(Arc::clone(&budget), hasher.clone()),
                counted: 0,
                tiered: (0, 0),
                unwritten: 0,
            }))
        };
        let locks = Arc::<LockTable>::default();
        let keyspace = Keyspace {
            shards: (0..shard_count(settings)).map(shard).collect(),
            gate: CachePadded::default(),
            is_busy: AtomicBool::new(false),
            observers: Arc::new(Observers::new(shard_count(settings), Arc::clone(&locks))),
            locks,
            time_slice: suspension::TIME_SLICE,
            channels: Arc::default(),
            notified: AtomicU16::default(),
            threads: settings.threads,
            clock,
            hasher,
            budget,
            policy: AtomicU8::default(),
            max_items: AtomicUsize::default(),
            items: CachePadded::default(),
            flush_at: AtomicU64::new(u64::MAX),
            next_expiry: AtomicU64::new(0),
            has_evicted: AtomicBool::new(false),
            tier: None,
        };
        keyspace.set_limits(settings);
        keyspace.shards.iter().for_each(|shard| keyspace.adapt(&mut shard.lock().store));
        keyspace
    }

    #[inline]
    pub fn channels(&self) -> &Arc<Channels> {
        &self.channels
    }

    pub fn budget(&self) -> &Arc<Budget> {
        &self.budget
    }

    #[inline]
    pub fn is_busy(&self) -> bool {
        self.is_busy.load(Relaxed)
    }

    /// For the script that is running.
    pub fn set_busy(&self, is_busy: bool) {
        self.is_busy.store(is_busy, Relaxed);
        self.locks.with(|locks| locks.wake(|_| is_busy));
    }

    /// Has every request that can be suspended be so at the first chance, and let others in at each.
    #[cfg(test)]
    pub fn suspend_eagerly(&mut self) {
        self.time_slice = Duration::ZERO;
    }

    /// Whether a suspended request other than `own` holds `resource`.
    #[inline]
    fn is_locked(&self, resource: Resource, own: Option<Ticket>) -> bool {
        self.locks.is_in_use()
            && self.locks.with(|locks| locks.other_holder(own, |holder| holder.scope.covers(resource))).is_some()
    }

    #[inline]
    pub fn key<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        self.hasher.key(bytes)
    }

    fn set_limits(&self, settings: &Settings) {
        self.policy.store(settings.maxmemory_policy as u8, Relaxed);
        self.notified.store(settings.notify_keyspace_events.bits(), Relaxed);
        self.max_items.store(settings.max_items, Relaxed);
        self.budget.set_limit(Limits::of(settings), self.order().evicts_any_key());
        self.tier().inspect(|tier| tier.log.space.set_max(settings.max_disk.0 as u64));
        let announces_evictions = settings.notify_keyspace_events.contains(EventClasses::EVICTED);
        let mail_room = if announces_evictions { self.budget.limits().mail() } else { 0 };
        self.budget.update_event_reserve(|room| room.size = mail_room);
    }

    /// Whether any key may leave memory to make room.
    pub fn can_evict_all(&self) -> bool {
        self.order().evicts_any_key()
    }

    fn policy(&self) -> Policy {
        Policy::ALL[usize::from(self.policy.load(Relaxed))]
    }

    #[inline]
    fn max_items(&self) -> Option<usize> {
        Some(self.max_items.load(Relaxed)).filter(|&max| max > 0)
    }

    #[inline]
    fn shard_of(&self, hash: KeyHash) -> ShardId {
        ShardId(hash.shard_bits() & (self.shards.len() - 1))
    }

    fn shard_ids(&self) -> impl Iterator<Item = ShardId> + Clone + use<> {
        (0..self.shards.len()).map(ShardId)
    }

    /// Brings the shared accounts up to date with a shard.
    #[inline(always)]
    fn settle(&self, shard: &mut Shard) {
        shard.store.account();
        if self.max_items().is_some() && shard.counted != shard.store.len() {
            self.items.fetch_add(shard.store.len().wrapping_sub(shard.counted), Relaxed);
            shard.counted = shard.store.len();
        }
        if let Some(tier) = self.tier() {
            tier.account(shard);
        }
    }

    /// Brings a store up to date with the settings.
    fn adapt(&self, store: &mut Store) {
        store.reconfigure(match self.order() {
            Policy::AllKeysLru | Policy::VolatileLru => AccessTracking::Recency,
            Policy::Auto if self.max_items().is_some() => AccessTracking::Recency,
            Policy::AllKeysLfu | Policy::VolatileLfu => AccessTracking::Frequency,
            _ => AccessTracking::Coarse,
        });
    }
}

/// Enough that workers seldom meet and no shard is huge, yet few enough that half-filled segments are a small cost.
fn shard_count(settings: &Settings) -> usize {
    let limits = Limits::of(settings);
    let wanted = ((settings.threads - 1) * 32).max(limits.memory >> 29).next_power_of_two();
    wanted.min(limits.max_shards()).min(MAX_SHARDS)
}
