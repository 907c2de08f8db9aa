//! A worker's handle on the keyspace, and the life of one request in it.
//!
//! A request locks its keys, reads and writes, and ends with [`Db::finish`]. Nothing is evicted while it runs. If it
//! meets an [`Obstacle`] before its first change, [`Db::recover`] removes the obstacle and the request starts again.
//! So does one with steps, after its changes have been taken back.

use std::sync::Arc;

use parking_lot::MutexGuard;

use super::blind::Foreseen;
use super::hand::Hand;
use super::lock_scope::Resource;
use super::lock_table::Waiter;
use super::nest::Nest;
use super::persist::Pending;
use super::prefetch::Hint;
use super::publish::Mail;
use super::suspension::Suspension;
use super::undo::Undo;
use super::warm::Want;
use super::write::UNRESERVED;
use super::{Database, Keyspace, ShardId};
use crate::config::{Policy, Settings};
use crate::disk::Reader;
use crate::error::{Error, Obstacle, Purpose, Result};
use crate::memory::{Budget, ItemRef, Key, KeyHash, Limits, Reservation, Store};
use crate::stats::{Counter, Counters};
use crate::time::{Instant, Time};

/// Room that was made can be taken by another worker before the request runs again, but not this often.
const MAX_ATTEMPTS: u32 = 24;

/// What a request means to do with its keys.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Access {
    /// Lookups count as hits and misses.
    #[default]
    Read,
    /// It may change or remove, and is allowed when memory is full.
    Write,
    /// It may store this much more. Room for all of it is made before the first change.
    Grow { bytes: usize, elements: usize },
}

/// What is known of the request that is running.
#[derive(Default)]
pub(super) struct Step {
    pub access: Access,
    /// Once it has changed something it cannot start again.
    pub changed: bool,
    /// How many of its keys are absent. Counted only if `max-items` may refuse it.
    pub absent: usize,
    /// What it is about to add to a collection although it is allowed when memory is full.
    pub upkeep: usize,
    /// Whether it is a blocked command that runs again.
    pub has_precedence: bool,
    pub hits: u64,
    pub misses: u64,
}

pub struct Db<'k> {
    pub(super) keyspace: &'k Keyspace,
    pub(super) counters: &'k Counters,
    pub(super) hand: Hand<'k>,
    pub(super) gate: Option<MutexGuard<'k, ()>>,
    /// The worker that it belongs to. A background thread has none, and waits where a worker would park a connection.
    pub(super) worker: Option<usize>,
    /// Whether no other connection's replies wait for the running request.
    pub(super) is_alone: bool,
    pub(super) suspension: Suspension,
    pub(super) waiter: Option<Waiter>,
    /// When a wait for a shard last ran out.
    pub(super) timed_out_at: Option<Instant>,
    /// Whether a shard that is held may differ from what the accounts say.
    pub(super) unsettled: bool,
    /// The request's keys, which making room for it must not evict.
    pub(super) pinned: Vec<KeyHash>,
    pub(super) reservations: Vec<Reservation<'k>>,
    /// Places under `max-items` that are set aside for the request.
    pub(super) reserved_items: usize,
    pub(super) step: Step,
    pub(super) nest: Nest<'k>,
    pub(super) undo: Undo<'k>,
    pub(super) outbox: Vec<Mail>,
    pub(super) database: Database,
    pub(super) now: Time,
    instant: Instant,
    /// A request found that it had run long, so `now` is behind and other clients are due a turn.
    pub has_overrun: bool,
    pub(super) hint: Hint,
    pub(super) random: fastrand::Rng,
    pub(super) victims: Vec<ItemRef>,
    pub(super) scratch: Vec<u8>,
    pub(super) pending: Pending,
    pub(super) reader: Option<Box<Reader<'k>>>,
    pub(super) wants: Vec<Want>,
    pub(super) foreseen: Vec<Foreseen>,
    pub(super) is_patient: bool,
    /// Whether the request is refused, rather than taken back to wait, if the log has no room for its later changes.
    pub(super) is_last_try: bool,
    /// Whether a cold key was brought into memory since a request last ended.
    pub(super) has_loaded: bool,
    /// Where the next search through the shards starts.
    pub(super) rotation: usize,
}

impl<'k> Db<'k> {
    pub fn new(keyspace: &'k Keyspace, counters: &'k Counters, seed: u64) -> Db<'k> {
        let mut random = fastrand::Rng::with_seed(seed);
        Db {
            keyspace,
            counters,
            hand: Hand::new(&keyspace.shards),
            gate: None,
            worker: None,
            is_alone: true,
            suspension: Suspension::default(),
            waiter: None,
            timed_out_at: None,
            unsettled: false,
            pinned: Vec::new(),
            reservations: Vec::new(),
            reserved_items: 0,
            step: Step::default(),
            nest: Nest::default(),
            undo: Undo::new(&keyspace.budget),
            outbox: Vec::new(),
            database: Database::default(),
            now: keyspace.clock.now(),
            instant: keyspace.clock.instant(),
            has_overrun: false,
            hint: Default::default(),
            rotation: random.usize(..keyspace.shards.len()),
            random,
            victims: Vec::new(),
            scratch: Vec::new(),
            pending: Pending::default(),
            reader: None,
            wants: Vec::new(),
            foreseen: Vec::new(),
            is_patient: false,
            is_last_try: false,
            has_loaded: false,
        }
    }

    /// The time stands still during a request, so no key expires halfway through one.
    pub fn now(&self) -> Time {
        self.now
    }

    /// For timeouts. It stands still as `now` does.
    pub fn instant(&self) -> Instant {
        self.instant
    }

    /// Call this between requests.
    pub fn read_clock(&mut self) {
        self.take_time();
        self.has_overrun = false;
        self.flush_if_due();
    }

    /// Brings the time up to date if the requests before this one took long. A request that counts a deadline from
    /// the present calls this before it looks any key up. In a transaction or a script the time stands still.
    #[inline]
    pub fn refresh_time(&mut self) {
        if self.keyspace.clock.coarse_now() > self.now && !self.is_nested() {
            self.take_time();
        }
    }

    pub(super) fn take_time(&mut self) {
        (self.now, self.instant) = (self.keyspace.clock.now(), self.keyspace.clock.instant());
    }

    pub fn limits(&self) -> Limits {
        self.keyspace.budget.limits()
    }

    pub fn policy(&self) -> Policy {
        self.keyspace.policy()
    }

    pub fn budget(&self) -> &'k Arc<Budget> {
        &self.keyspace.budget
    }

    pub fn counters(&self) -> &'k Counters {
        self.counters
    }

    /// Directs what follows to `database`. Each request starts in database 0.
    #[inline]
    pub fn select(&mut self, database: Database) {
        self.database = database;
    }

    pub(super) fn in_database<T>(&mut self, database: Database, act: impl FnOnce(&mut Self) -> T) -> T {
        let home = std::mem::replace(&mut self.database, database);
        let result = act(self);
        self.database = home;
        result
    }

    #[inline(always)]
    pub(super) fn key<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        #[inline(never)]
        fn hash(keyspace: &Keyspace, bytes: &[u8]) -> KeyHash {
            keyspace.key(bytes).hash
        }
        let is_hinted = self.hint.is_of(bytes);
        Key { bytes, hash: if is_hinted { self.hint.hash } else { hash(self.keyspace, bytes) } }
    }

    #[inline]
    pub(super) fn store(&self, id: ShardId) -> &Store {
        &self.hand.shard(id).store
    }

    #[inline]
    pub(super) fn store_mut(&mut self, id: ShardId) -> &mut Store {
        &mut self.hand.shard_mut(id).store
    }

    /// Sets memory aside, until the request ends, for what it will allocate while it works. Call this before any change.
    pub fn reserve(&mut self, bytes: usize) -> Result<()> {
        let reserved: usize = self.reservations.iter().map(Reservation::bytes).sum();
        if reserved.saturating_add(bytes) > self.limits().clients_share() {
            return Err(Error::ReplyTooLarge);
        }
        self.set_aside(bytes, Purpose::Serving)
    }

    /// Says that all that was reserved has been allocated, so that it does not count twice for the rest of a long request.
    pub fn end_reservations(&mut self) {
        self.reservations.clear();
    }

    /// As `reserve`, for memory that stays with the data although the request is allowed when memory is full.
    pub fn reserve_upkeep(&mut self, bytes: usize) -> Result<()> {
        self.step.upkeep += bytes;
        if self.step.changed { Ok(()) } else { self.set_aside(bytes, Purpose::Metadata) }
    }

    /// Ends a request.
    #[inline(never)]
    pub fn finish(&mut self) {
        self.counters.add(Counter::Hits, self.step.hits);
        self.counters.add(Counter::Misses, self.step.misses);
        let may_have_added = std::mem::take(&mut self.has_loaded) || self.step.changed;
        self.release();
        if may_have_added && self.keyspace.max_items().is_some() {
            self.evict_excess_items();
            self.post();
        }
        self.forget_keys();
    }

    /// How many of this worker's requests have logged a change.
    pub fn logged_requests(&self) -> u64 {
        self.pending.requests
    }

    /// Runs a whole request for a caller that has no client to wait for, and ends it.
    pub fn request<T>(&mut self, run: impl FnMut(&mut Self) -> Result<T>) -> Result<T> {
        self.retry(run).inspect(|_| self.finish())
    }

    /// Runs `act` again each time that room has been made for it. Call this between requests.
    #[inline(always)]
    pub fn retry<T>(&mut self, mut act: impl FnMut(&mut Self) -> Result<T>) -> Result<T> {
        let mut attempt = 0;
        loop {
            match act(self) {
                Ok(result) => return Ok(result),
                Err(error) => self.recover(error, attempt)?,
            }
            attempt += 1;
        }
    }

    /// Ends a request that failed. `Ok` means that it should run again now.
    #[cold]
    pub fn recover(&mut self, error: Error, attempt: u32) -> Result<()> {
        // It filled the clients' share before it failed, and leaves no long reply that would end its turn.
        self.has_overrun |= matches!(error, Error::ReplyTooLarge | Error::Retry(Obstacle::ClientsShare));
        let Error::Retry(obstacle) = error else {
            self.finish();
            return Err(error);
        };
        let mut working = self.working_memory(0);
        if self.is_aborted() {
            // It will need all this again before it gets as far.
            working += self.undo.footprint();
            self.roll_back();
        }
        if self.step.changed {
            self.finish();
            return Err(Error::ReplyTooLarge);
        }
        self.release();
        let result = self.remove_obstacle(obstacle, working, attempt);
        self.post();
        self.forget_keys();
        // Making room may have taken long.
        self.take_time();
        result
    }

    /// While a request runs, what it reserved counts twice: as a reservation, and as allocated.
    pub(super) fn working_memory(&self, first_reservation: usize) -> usize {
        self.reservations[first_reservation..].iter().map(|reservation| 2 * reservation.bytes()).sum()
    }

    pub(super) fn remove_obstacle(&mut self, obstacle: Obstacle, working: usize, attempt: u32) -> Result<()> {
        match obstacle {
            Obstacle::Memory { bytes, purpose } if attempt < MAX_ATTEMPTS => {
                let extra = if attempt == 0 { 0 } else { (4096 << attempt.min(18)).min(self.limits().max_value()) };
                let timed_out_at = self.timed_out_at;
                self.make_room(bytes + working + extra, purpose).or_else(|error| match self.timed_out_at {
                    // There may be room to be had in the shard that it could not get.
                    later if later != timed_out_at => Err(Obstacle::Lock.into()),
                    _ => self.excuse(bytes + working, purpose, error),
                })
            }
            Obstacle::ItemLimit(count) if attempt < MAX_ATTEMPTS => self.make_room_for_items(count),
            Obstacle::Memory { .. } | Obstacle::ItemLimit(_) => Err(Error::OutOfMemory),
            _ => Err(obstacle.into()),
        }
    }

    /// A request that found no room waits, rather than fails, if a request on another thread has taken it for now.
    fn excuse(&self, bytes: usize, purpose: Purpose, error: Error) -> Result<()> {
        let budget = &self.keyspace.budget;
        if self.is_nested() || !self.keyspace.order().evicts_any_key() {
            Err(error)
        } else if self.keyspace.is_locked(Resource::AllKeys, None) && bytes <= self.limits().clients_share() {
            Err(Obstacle::Lock.into())
        } else if bytes > UNRESERVED {
            Err(error)
        } else if budget.has_reservations() {
            Err(Obstacle::ClientsShare.into())
        } else {
            budget.has_room(purpose).then_some(()).ok_or(error)
        }
    }

    #[inline]
    fn forget_keys(&mut self) {
        /// What a worker keeps between requests.
        const KEPT_PINS: usize = 1024;
        self.pinned.clear();
        self.pinned.shrink_to(KEPT_PINS);
        self.hint.forget();
        self.database = Database::default();
    }

    /// Applies new limits, and evicts down to them. If the data cannot be made to fit, the limits of `old` stay.
    pub fn reconfigure(&mut self, old: &Settings, new: &Settings) -> Result<()> {
        let apply = |db: &mut Db, settings| {
            db.keyspace.set_limits(settings);
            for id in db.keyspace.shard_ids() {
                // A visit ends by bringing the shard up to date.
                db.visit(id, |db| db.keyspace.adapt(db.store_mut(id)));
            }
        };
        // The program may have grown since it was last measured.
        self.keyspace.budget.refresh();
        if new.maxmemory.0 < old.maxmemory.0 {
            self.review_large_values();
            self.keyspace.set_limits(new);
            let stranded = self.keyspace.stranded_value();
            self.keyspace.set_limits(old);
            stranded.map_or(Ok(()), |why| Err(Error::Disk(why.into())))?;
        }
        apply(self, new);
        let is_in_reach = new.maxmemory.0 >= old.maxmemory.0 || self.can_evict_enough();
        let fitted = if is_in_reach { self.make_room(0, Purpose::Serving) } else { Err(Error::OutOfMemory) };
        fitted.inspect_err(|_| apply(self, old))?;
        self.evict_excess_items();
        self.keyspace.budget.refresh();
        Ok(())
    }
}
