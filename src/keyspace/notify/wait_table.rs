//! The clients that `WATCH` a key or are blocked on one, as a consumer of change sets.
//!
//! Each shard has a list of its waiters. A client joins the list with the shard held, so it misses no change. The list
//! has a lock of its own, so a client can leave without waiting for the shard, which it does by dropping its
//! [`WaitGuard`].
//!
//! A blocked client that a change has woken is *ready* until it has run. Other requests for its key wait meanwhile, so
//! it finds the key as the change left it.

use std::collections::BTreeSet;
use std::collections::btree_map::{BTreeMap, Entry};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use crate::clients::{Client, SessionQuota};
use crate::error::Result;
use crate::keyspace::changes::{ChangeSet, Effect, Signal};
use crate::keyspace::locks::{Blocker, KeyLockTable, ShardId};
use crate::memory::{Database, KeyHash};
use crate::values::Kind;

/// The memory that one waiter takes: in a half-empty node of a list, and in its client's guard.
const WAITER_COST: usize = 160;

/// What a client waits for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum WaitKind {
    /// `WATCH`: to learn whether the key has changed. A flush changes only a key that existed.
    Watch { existed: bool },
    /// `XREAD`: to be woken by any change.
    Read,
    /// `XREADGROUP`: to be woken by any change, after the earlier waiters of the same consumer group.
    ReadGroup { group: KeyHash },
    /// `BLPOP` and the like: to be woken when the key holds this type, after the earlier waiters for that type.
    Pop(Kind),
}

const ALL_KINDS: RangeInclusive<WaitKind> = WaitKind::Watch { existed: false }..=WaitKind::Pop(Kind::Stream);

/// One client's wait for one key. Keys are told apart by their seeded hashes alone, so that a waiter has a fixed size.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Waiter {
    hash: KeyHash,
    database: Database,
    kind: WaitKind,
    ticket: u64,
}

/// The range that covers one key's waiters of these kinds.
fn waiters_for(database: Database, hash: KeyHash, kinds: RangeInclusive<WaitKind>) -> RangeInclusive<Waiter> {
    let waiter = |kind, ticket| Waiter { database, hash, kind, ticket };
    waiter(*kinds.start(), 0)..=waiter(*kinds.end(), u64::MAX)
}

type Waiters = BTreeMap<Waiter, Arc<Client>>;
type Ready = BTreeSet<Waiter>;

fn first_of(waiters: &Waiters, database: Database, hash: KeyHash, kind: WaitKind) -> Option<(&Waiter, &Arc<Client>)> {
    waiters.range(waiters_for(database, hash, kind..=kind)).next()
}

fn first_of_each_group(
    waiters: &Waiters,
    database: Database,
    hash: KeyHash,
) -> impl Iterator<Item = (&Waiter, &Arc<Client>)> {
    let first_after = move |kind| {
        let next = waiters.range(Waiter { database, hash, kind, ticket: u64::MAX }..).next();
        next.filter(|(it, _)| {
            (it.database, it.hash) == (database, hash) && matches!(it.kind, WaitKind::ReadGroup { .. })
        })
    };
    std::iter::successors(first_after(WaitKind::Read), move |(waiter, _)| first_after(waiter.kind))
}

/// A client that is not reading its replies may not get to run, so it does not become ready and hold others up.
fn wake(ready: &mut Ready, (&waiter, client): (&Waiter, &Arc<Client>), makes_ready: bool) {
    if makes_ready && client.output_bytes.load(Relaxed) == 0 {
        ready.insert(waiter);
    }
    client.wake();
}

/// The first key that has a ready client: any key, or only the one with this `hash`.
fn first_ready(ready: &Ready, hash: Option<KeyHash>) -> Option<KeyHash> {
    let first = *waiters_for(Database::default(), hash.unwrap_or_default(), ALL_KINDS).start();
    ready.range(first..).next().map(|waiter| waiter.hash).filter(|&found| hash.is_none_or(|hash| hash == found))
}

/// The waiters of one shard. The two flags let a request skip the lock.
#[derive(Default)]
struct WaitList {
    has_waiters: AtomicBool,
    has_ready: AtomicBool,
    state: Mutex<(Waiters, Ready)>,
}

impl WaitList {
    fn update<T>(&self, act: impl FnOnce(&mut Waiters, &mut Ready) -> T) -> T {
        let (waiters, ready) = &mut *self.state.lock();
        let result = act(waiters, ready);
        self.has_waiters.store(!waiters.is_empty(), Relaxed);
        self.has_ready.store(!ready.is_empty(), Relaxed);
        result
    }

    #[inline(never)]
    fn on_signal(&self, database: Database, hash: KeyHash, Signal { kind, is_metadata_only, may_unblock }: Signal) {
        // As in Redis, a change to a stream's metadata trips a watch only if it created the stream.
        let tripped = WaitKind::Watch { existed: false }..=WaitKind::Watch { existed: !is_metadata_only };
        self.update(|waiters, ready| {
            // A watch trips only once, so it is removed.
            while let Some((&waiter, client)) = waiters.range(waiters_for(database, hash, tripped.clone())).next() {
                client.status.is_watch_dirty.store(true, Relaxed);
                waiters.remove(&waiter);
            }
            let readers = waiters.range(waiters_for(database, hash, WaitKind::Read..=WaitKind::Read));
            let first_to_pop = first_of(waiters, database, hash, WaitKind::Pop(kind));
            let woken = readers.chain(first_of_each_group(waiters, database, hash)).chain(first_to_pop);
            woken.for_each(|waiter| wake(ready, waiter, may_unblock));
        });
    }

    fn on_flush_or_swap(&self, is_affected: impl Fn(Database) -> bool, changes: &ChangeSet) {
        self.update(|waiters, ready| {
            for (waiter, client) in waiters.iter().filter(|(waiter, _)| is_affected(waiter.database)) {
                let has_appeared = changes.was_swapped_in(waiter.database, waiter.hash);
                match waiter.kind {
                    WaitKind::Watch { existed: false } | WaitKind::Pop(_) if !has_appeared => {}
                    WaitKind::Watch { .. } => client.status.is_watch_dirty.store(true, Relaxed),
                    _ => wake(ready, (waiter, client), true),
                }
            }
        });
    }
}

pub struct WaitTable {
    lists: Box<[CachePadded<WaitList>]>,
    /// There is one order of arrival for all keys, so that no two clients can each be ahead of the other.
    next_ticket: CachePadded<AtomicU64>,
    key_locks: Arc<KeyLockTable>,
}

impl WaitTable {
    pub fn new(shards: usize, key_locks: Arc<KeyLockTable>) -> WaitTable {
        let lists = (0..shards).map(|_| CachePadded::default()).collect();
        WaitTable { lists, next_ticket: CachePadded::default(), key_locks }
    }

    #[inline(always)]
    fn list_of(&self, hash: KeyHash) -> &WaitList {
        &self.lists[ShardId::of(hash, self.lists.len()).0]
    }

    /// Trips the watches and wakes the blocked clients that a change set concerns.
    #[inline(always)]
    pub fn notify(&self, changes: &ChangeSet) {
        changes.signals().for_each(|(database, hash, signal)| self.list_of(hash).on_signal(database, hash, signal));
        if changes.effects().iter().any(|effect| matches!(effect, Effect::Flush(_) | Effect::Swap(..))) {
            self.notify_all_lists(changes);
        }
    }

    #[cold]
    fn notify_all_lists(&self, changes: &ChangeSet) {
        let (mut are_all_flushed, mut affected) = (false, BTreeSet::new());
        for effect in changes.effects() {
            match *effect {
                Effect::Flush(None) => are_all_flushed = true,
                Effect::Flush(only) => affected.extend(only),
                Effect::Swap(first, second) if first != second => affected.extend([first, second]),
                _ => {}
            }
        }
        let is_affected = |database| are_all_flushed || affected.contains(&database);
        self.lists.iter().for_each(|list| list.on_flush_or_swap(is_affected, changes));
    }

    /// Whether any key in the same shard has a waiter. This takes no lock.
    #[inline(always)]
    pub fn may_have_waiters(&self, hash: KeyHash) -> bool {
        self.list_of(hash).has_waiters.load(Relaxed)
    }

    pub fn has_waiters(&self, database: Database, hash: KeyHash) -> bool {
        self.list_of(hash).state.lock().0.range(waiters_for(database, hash, ALL_KINDS)).next().is_some()
    }

    pub fn for_each_key(&self, shard: ShardId, mut visit: impl FnMut(Database, KeyHash)) {
        self.lists[shard.0].state.lock().0.keys().for_each(|waiter| visit(waiter.database, waiter.hash));
    }

    /// Whether another client has waited longer than the caller's `own` guard for this key, in the same way.
    pub fn is_behind(&self, own: Option<&WaitGuard>, database: Database, hash: KeyHash, kind: WaitKind) -> bool {
        self.may_have_waiters(hash)
            && first_of(&self.list_of(hash).state.lock().0, database, hash, kind)
                .is_some_and(|(first, _)| own.is_none_or(|own| first.ticket < own.ticket))
    }

    #[inline(always)]
    pub fn has_ready(&self, shard: ShardId) -> bool {
        self.lists[shard.0].has_ready.load(Relaxed)
    }

    /// Calls `act` if a client is ready for the key with this hash, or for any key. It stays ready until `act` returns.
    pub fn if_ready<T>(&self, shard: ShardId, hash: Option<KeyHash>, act: impl FnOnce(KeyHash) -> T) -> Option<T> {
        let state = self.has_ready(shard).then(|| self.lists[shard.0].state.lock())?;
        first_ready(&state.1, hash).map(act)
    }

    /// Once no client is ready for the waiter's key any more, this wakes the requests that waited for that.
    fn clear_ready(&self, ready: &mut Ready, waiter: &Waiter) {
        if ready.remove(waiter) && first_ready(ready, Some(waiter.hash)).is_none() && self.key_locks.is_in_use() {
            self.key_locks.with(|locks| locks.wake(|blocker| blocker == Blocker::BlockedClients(waiter.hash)));
        }
    }
}

/// A client's entries in the wait table, which are removed when this is dropped.
pub struct WaitGuard {
    table: Arc<WaitTable>,
    ticket: u64,
    waiters: Vec<Waiter>,
    quota: SessionQuota,
}

impl WaitGuard {
    /// A guard with no keys yet. It ranks after every guard that was made before it.
    pub fn new(table: &Arc<WaitTable>, quota: SessionQuota) -> WaitGuard {
        WaitGuard {
            table: Arc::clone(table),
            ticket: table.next_ticket.fetch_add(1, Relaxed),
            waiters: Vec::new(),
            quota,
        }
    }

    pub fn client(&self) -> &Client {
        self.quota.client()
    }

    pub fn key_count(&self) -> usize {
        self.waiters.len()
    }

    pub fn hashes(&self) -> impl Iterator<Item = KeyHash> {
        self.waiters.iter().map(|waiter| waiter.hash)
    }

    /// Adds a key, unless it is there already. Its shard must be held.
    pub fn add(&mut self, database: Database, hash: KeyHash, kind: WaitKind) -> Result<()> {
        let waiter = Waiter { database, hash, kind, ticket: self.ticket };
        self.table.list_of(hash).update(|waiters, _| {
            if let Entry::Vacant(entry) = waiters.entry(waiter) {
                self.quota.acquire(WAITER_COST)?;
                entry.insert(Arc::clone(self.quota.client()));
                self.waiters.push(waiter);
            }
            Ok(())
        })
    }

    /// For a blocked client that has run and goes on waiting. Other requests may use its keys again.
    pub fn clear_ready(&self) {
        for waiter in self.waiters.iter().filter(|waiter| self.table.list_of(waiter.hash).has_ready.load(Relaxed)) {
            self.table.list_of(waiter.hash).update(|_, ready| self.table.clear_ready(ready, waiter));
        }
    }

    /// Removes the entries, and wakes the next waiter for each key that `may_have_more`. If this client was ready for
    /// the key, the next one becomes ready in its place.
    pub fn leave(&mut self, may_have_more: impl Fn(Database, KeyHash) -> bool) {
        for waiter @ Waiter { database, hash, kind, ticket } in self.waiters.drain(..) {
            self.table.list_of(hash).update(|waiters, ready| {
                waiters.remove(&waiter);
                if matches!(kind, WaitKind::Pop(_) | WaitKind::ReadGroup { .. })
                    && let Some(next) = first_of(waiters, database, hash, kind)
                    && next.0.ticket > ticket
                    && may_have_more(database, hash)
                {
                    wake(ready, next, ready.contains(&waiter));
                }
                self.table.clear_ready(ready, &waiter);
            });
        }
    }
}

impl Drop for WaitGuard {
    fn drop(&mut self) {
        self.leave(|_, _| true);
    }
}
