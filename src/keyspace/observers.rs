//! The clients that watch a key or wait for one, and how a change reaches them.
//!
//! Each shard has a roll of them. A client joins it with the shard held, so no change is missed. The roll has a lock of
//! its own, so leaving never waits for a shard, and dropping an [`WaitGuard`] is all the cleanup there is.
//!
//! A blocked client that a change wakes is *due* until it has run. Other requests for that key wait meanwhile, so it
//! finds the key as the change left it.

use std::collections::BTreeSet;
use std::collections::btree_map::{BTreeMap, Entry};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use crossbeam_utils::CachePadded;
use parking_lot::Mutex;

use super::db::{Access, Db};
use super::lock_table::{Blocker, LockTable};
use super::{Database, Event, ShardId};
use crate::clients::{Client, SessionQuota};
use crate::error::Result;
use crate::memory::{ItemRef, KeyHash};
use crate::time::Deadline;
use crate::values::Kind;

/// A seat in a half-empty node of a roll, and in the client's own list.
const SEAT_COST: usize = 160;

/// What a client wants of a key.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    /// To know whether it has changed. A flush changes only a key that existed.
    Watcher { existed: bool },
    /// To be woken by any change.
    Reader,
    /// To be woken by any change, when all who came earlier for the same consumer group have had their turn.
    Member { group: KeyHash },
    /// To be woken when it holds this kind of collection, and all who came earlier have had their turn.
    Taker(Kind),
}

/// Keys are told apart by their seeded hashes alone, so that a seat's size is fixed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Seat {
    hash: KeyHash,
    database: Database,
    role: Role,
    ticket: u64,
}

/// A change to a key, which holds a `kind` of value or has just ceased to.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Change {
    database: Database,
    hash: KeyHash,
    kind: Kind,
    is_bookkeeping: bool,
    /// Whether the clients that it wakes are due. What has no event gives them nothing new.
    is_news: bool,
}

impl Change {
    pub fn new(ItemRef { database, hash, .. }: ItemRef, kind: Kind, event: Event) -> Change {
        let is_news = !matches!(event, Event::UNNAMED | Event::EXPIRED | Event::EVICTED);
        Change { database, hash, kind, is_bookkeeping: event.is_bookkeeping(kind), is_news }
    }
}

const ALL_ROLES: RangeInclusive<Role> = Role::Watcher { existed: false }..=Role::Taker(Kind::Stream);

/// The seats for one key, in a range of roles.
fn seats(database: Database, hash: KeyHash, roles: RangeInclusive<Role>) -> RangeInclusive<Seat> {
    let seat = |role, ticket| Seat { database, hash, role, ticket };
    seat(*roles.start(), 0)..=seat(*roles.end(), u64::MAX)
}

type Seating = BTreeMap<Seat, Arc<Client>>;

fn first_in_line(seating: &Seating, database: Database, hash: KeyHash, role: Role) -> Option<(&Seat, &Arc<Client>)> {
    seating.range(seats(database, hash, role..=role)).next()
}

/// The first in line of each group.
fn first_members(seating: &Seating, database: Database, hash: KeyHash) -> impl Iterator<Item = (&Seat, &Arc<Client>)> {
    let first_after = move |role| {
        let next = seating.range(Seat { database, hash, role, ticket: u64::MAX }..).next();
        next.filter(|(seat, _)| {
            (seat.database, seat.hash) == (database, hash) && matches!(seat.role, Role::Member { .. })
        })
    };
    std::iter::successors(first_after(Role::Reader), move |(seat, _)| first_after(seat.role))
}

/// A client that is not reading its replies may not get to run, so nobody is made to wait for it.
fn wake(due: &mut Due, (&seat, client): (&Seat, &Arc<Client>), is_news: bool) {
    if is_news && client.output_bytes.load(Relaxed) == 0 {
        due.insert(seat);
    }
    client.wake();
}

type Due = BTreeSet<Seat>;

/// The first due seat of one key, in any database, or of any key.
fn first_due(due: &Due, hash: Option<KeyHash>) -> Option<KeyHash> {
    let first = *seats(Database::default(), hash.unwrap_or_default(), ALL_ROLES).start();
    due.range(first..).next().map(|seat| seat.hash).filter(|&found| hash.is_none_or(|hash| hash == found))
}

#[derive(Default)]
struct Roll {
    is_occupied: AtomicBool,
    has_due: AtomicBool,
    state: Mutex<(Seating, Due)>,
}

impl Roll {
    fn change<T>(&self, act: impl FnOnce(&mut Seating, &mut Due) -> T) -> T {
        let (seating, due) = &mut *self.state.lock();
        let result = act(seating, due);
        self.is_occupied.store(!seating.is_empty(), Relaxed);
        self.has_due.store(!due.is_empty(), Relaxed);
        result
    }
}

pub(super) struct Observers {
    rolls: Box<[CachePadded<Roll>]>,
    /// One order of arrival for all keys, so that no two clients can each be ahead of the other.
    next_ticket: CachePadded<AtomicU64>,
    locks: Arc<LockTable>,
}

impl Observers {
    pub fn new(shards: usize, locks: Arc<LockTable>) -> Observers {
        Observers {
            rolls: (0..shards).map(|_| CachePadded::default()).collect(),
            next_ticket: CachePadded::default(),
            locks,
        }
    }

    #[inline]
    pub fn any_in(&self, shard: ShardId) -> bool {
        self.rolls[shard.0].is_occupied.load(Relaxed)
    }

    pub fn any_of(&self, shard: ShardId, ItemRef { database, hash, .. }: ItemRef) -> bool {
        self.rolls[shard.0].state.lock().0.range(seats(database, hash, ALL_ROLES)).next().is_some()
    }

    #[inline(always)]
    pub fn any_due(&self, shard: ShardId) -> bool {
        self.rolls[shard.0].has_due.load(Relaxed)
    }

    /// Calls `act` if a client is due for the key with this hash, or for any key. It stays so until `act` returns.
    pub fn if_due<T>(&self, shard: ShardId, hash: Option<KeyHash>, act: impl FnOnce(KeyHash) -> T) -> Option<T> {
        let state = self.any_due(shard).then(|| self.rolls[shard.0].state.lock())?;
        first_due(&state.1, hash).map(act)
    }

    /// Ends a seat's turn, and wakes the requests that waited for it unless another client is still due.
    fn end_turn(&self, due: &mut Due, seat: &Seat) {
        if due.remove(seat) && first_due(due, Some(seat.hash)).is_none() && self.locks.is_in_use() {
            self.locks.with(|locks| locks.wake(|blocker| blocker == Blocker::BlockedClients(seat.hash)));
        }
    }

    fn tell(&self, shard: ShardId, Change { database, hash, kind, is_bookkeeping, is_news }: Change) {
        // As in Redis, bookkeeping trips a watch only if it created the stream.
        let tripped = Role::Watcher { existed: false }..=Role::Watcher { existed: !is_bookkeeping };
        self.rolls[shard.0].change(|seating, due| {
            // A watch trips only once, so further changes need not find it.
            let watchers = seats(database, hash, tripped);
            while let Some((&seat, client)) = seating.range(watchers.clone()).next() {
                client.status.is_watch_dirty.store(true, Relaxed);
                seating.remove(&seat);
            }
            let readers = seating.range(seats(database, hash, Role::Reader..=Role::Reader));
            let taker = first_in_line(seating, database, hash, Role::Taker(kind));
            let woken = readers.chain(first_members(seating, database, hash)).chain(taker);
            woken.for_each(|seated| wake(due, seated, is_news));
        });
    }

    /// Passes on that databases were emptied or swapped. `appeared` tells whether a key that was absent now exists.
    /// Nobody is due unless the change `is_final`, or the request's own next step would have to wait for them.
    pub fn tell_all(
        &self,
        shard: ShardId,
        is_affected: impl Fn(Database) -> bool,
        appeared: impl Fn(Database, KeyHash) -> bool,
        is_final: bool,
    ) {
        self.rolls[shard.0].change(|seating, due| {
            for (seat, client) in seating.iter().filter(|(seat, _)| is_affected(seat.database)) {
                match seat.role {
                    Role::Watcher { existed: false } | Role::Taker(_) if !appeared(seat.database, seat.hash) => {}
                    Role::Watcher { .. } => client.status.is_watch_dirty.store(true, Relaxed),
                    Role::Reader | Role::Member { .. } | Role::Taker(_) => wake(due, (seat, client), is_final),
                }
            }
        });
    }
}

/// A client's seats, which it gives up when this is dropped.
pub struct WaitGuard {
    observers: Arc<Observers>,
    ticket: u64,
    seats: Vec<(ShardId, Seat)>,
    tab: SessionQuota,
}

impl WaitGuard {
    pub fn client(&self) -> &Client {
        self.tab.client()
    }

    /// For a blocked client that has run and goes on waiting. Other requests may have its keys again.
    pub fn end_turn(&self) {
        for (shard, seat) in self.seats.iter().filter(|(shard, _)| self.observers.any_due(*shard)) {
            self.observers.rolls[shard.0].change(|_, due| self.observers.end_turn(due, seat));
        }
    }

    /// Wakes the next in line for each key that `may_have_more`. It is due if this one was.
    fn leave(&mut self, may_have_more: impl Fn(ShardId, Seat) -> bool) {
        for (shard, seat) in self.seats.drain(..) {
            self.observers.rolls[shard.0].change(|seating, due| {
                seating.remove(&seat);
                if matches!(seat.role, Role::Taker(_) | Role::Member { .. })
                    && let Some(next) = first_in_line(seating, seat.database, seat.hash, seat.role)
                    && next.0.ticket > seat.ticket
                    && may_have_more(shard, seat)
                {
                    wake(due, next, due.contains(&seat));
                }
                self.observers.end_turn(due, &seat);
            });
        }
    }
}

impl Drop for WaitGuard {
    fn drop(&mut self) {
        self.leave(|_, _| true);
    }
}

impl Db<'_> {
    pub(super) fn tell_observers(&mut self, change: Change) {
        self.keyspace.observers.tell(self.keyspace.shard_of(change.hash), change);
    }

    /// An interest in nothing yet, which ranks after all that were made before.
    pub fn interest(&self, client: &Arc<Client>) -> WaitGuard {
        let observers = Arc::clone(&self.keyspace.observers);
        let ticket = observers.next_ticket.fetch_add(1, Relaxed);
        WaitGuard { observers, ticket, seats: Vec::new(), tab: SessionQuota::new(client, self.budget()) }
    }

    /// Adds a key, which is locked, unless it is there already.
    pub fn observe(&mut self, interest: &mut WaitGuard, key: &[u8], role: Role) -> Result<()> {
        let hash = self.key(key).hash;
        let (shard, seat) =
            (self.keyspace.shard_of(hash), Seat { database: self.database, hash, role, ticket: interest.ticket });
        self.keyspace.observers.rolls[shard.0].change(|seating, _| {
            if let Entry::Vacant(place) = seating.entry(seat) {
                interest.tab.acquire(SEAT_COST)?;
                place.insert(Arc::clone(interest.tab.client()));
                interest.seats.push((shard, seat));
            }
            Ok(())
        })
    }

    /// Adds a key as a watcher, and tells when it expires.
    pub fn watch(&mut self, interest: &mut WaitGuard, key: &[u8]) -> Result<Deadline> {
        // Not a read, so it counts as neither a hit nor a miss.
        self.step.access = Access::Write;
        let found = self.summary(key)?;
        self.observe(interest, key, Role::Watcher { existed: found.is_some() })?;
        Ok(found.and_then(|found| found.deadline).unwrap_or(Deadline::NEVER))
    }

    pub fn member_of(&self, group: &[u8]) -> Role {
        Role::Member { group: self.key(group).hash }
    }

    /// Whether another client has waited longer for `key` in this role.
    pub fn is_promised(&self, key: &[u8], role: Role, own: Option<&WaitGuard>) -> bool {
        let (hash, observers) = (self.key(key).hash, &self.keyspace.observers);
        let shard = self.keyspace.shard_of(hash);
        observers.any_in(shard)
            && first_in_line(&observers.rolls[shard.0].state.lock().0, self.database, hash, role)
                .is_some_and(|(first, _)| own.is_none_or(|own| first.ticket < own.ticket))
    }

    /// Drops an interest whose keys are locked, and wakes nobody for a key that is gone.
    pub fn leave(&self, mut interest: WaitGuard) {
        interest.leave(|shard, seat| self.store(shard).contains_hash(seat.database, seat.hash));
    }

    /// As `lock`, and takes the keys of `interest` at the same time.
    #[inline]
    pub fn lock_with<'a>(&mut self, interest: Option<&WaitGuard>, keys: impl Iterator<Item = &'a [u8]>) -> Result<()> {
        self.step.access = Access::Write;
        let first_pin = self.pinned.len();
        self.pinned.extend(interest.iter().flat_map(|interest| &interest.seats).map(|(_, seat)| seat.hash));
        keys.for_each(|key| self.pinned.push(self.keyspace.key(key).hash));
        self.lock_pinned(first_pin)
    }
}
