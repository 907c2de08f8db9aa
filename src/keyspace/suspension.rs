//! Letting others be served while one request runs long.
//!
//! After a millisecond such a request trades its shards for locks on just its keys, and is then *suspended*. From then
//! on it holds a shard only while it looks into it, and has its worker serve the other connections at intervals.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use super::db::Db;
use super::lock_scope::{KeyPattern, Resource, Scope};
use super::lock_table::Ticket;
use super::read::{Entry, Place};
use super::{MAX_SHARDS, ShardId, interlude};
use crate::error::{Obstacle, Result};
use crate::memory::{DetachedItem, KeyHash, keeping_quota_owner};
use crate::time::Instant;

/// How long a request runs before others get a turn.
pub(super) const TIME_SLICE: Duration = Duration::from_millis(1);

/// A request inside an interlude cannot be suspended too. It gets this many slices, and then waits for the first to end.
const SLICES_IN_INTERLUDE: u32 = 10;

/// After an interlude a request may run for as long as that took, up to this many slices.
const MAX_SLICES: u32 = 4;

/// The clock is read once in this many units of work, each of which takes up to about a microsecond.
const WORK_PER_LOOK: usize = 64;

/// Values that are smaller in all are read where they are, since working through them cannot take long.
const QUICK_BYTES: usize = 8 << 10;

#[derive(Default)]
pub(super) struct Suspension {
    /// Whether the running request has touched any of the rest.
    is_used: bool,
    work: usize,
    slice_end: Option<Instant>,
    /// What it will have to lock besides its pinned keys. It moves to the lock table, and then there is a ticket.
    scope: Scope,
    ticket: Option<Ticket>,
    /// The shards that it has held since, a bit for each.
    shards: [u64; MAX_SHARDS / 64],
}

impl Suspension {
    #[inline]
    pub fn ticket(&self) -> Option<Ticket> {
        self.ticket
    }

    #[inline(always)]
    pub fn is_used(&self) -> bool {
        self.is_used
    }

    #[inline]
    pub fn note(&mut self, resource: Resource) {
        if self.ticket.is_none() {
            self.is_used = true;
            self.scope.add(resource);
        }
    }
}

/// Call it for each unit of work. After `false` the work should be cut short, and its result is dropped.
pub type Pace<'a> = &'a dyn Fn() -> bool;

impl<'k> Db<'k> {
    /// Says which worker runs the requests, and whether their connection has its batch to itself.
    pub fn set_worker(&mut self, worker: usize, is_alone: bool) {
        (self.worker, self.is_alone) = (Some(worker), is_alone);
    }

    #[inline]
    pub(super) fn is_suspended(&self) -> bool {
        self.suspension.ticket.is_some()
    }

    /// Call this for each unit of work that may go on for long: before any change, or between steps. It may let go of
    /// the shards, and then keys must be read one at a time with a call to this between them.
    #[inline]
    pub fn pace(&mut self) -> Result<()> {
        if self.is_suspended() {
            self.leave_shards();
        }
        self.suspension.work += 1;
        if self.suspension.work.is_multiple_of(WORK_PER_LOOK) { self.yield_if_due() } else { Ok(()) }
    }

    /// As `pace`, after work that may have taken any time.
    #[inline(never)]
    pub fn yield_if_due(&mut self) -> Result<()> {
        let (now, slice) = (self.keyspace.clock.instant(), self.keyspace.time_slice);
        self.suspension.is_used = true;
        let slices = if interlude::is_running() { SLICES_IN_INTERLUDE } else { 1 };
        if now < *self.suspension.slice_end.get_or_insert(now + slice * slices) || self.worker.is_none() {
            return Ok(());
        }
        self.suspend()?;
        keeping_quota_owner(interlude::take);
        let after = self.keyspace.clock.instant();
        self.suspension.slice_end = Some(after + after.since(now).clamp(slice, slice * MAX_SLICES));
        Ok(())
    }

    /// Afterwards `pace` cannot fail. On an error the request has to start again.
    pub fn suspend(&mut self) -> Result<()> {
        let Some(worker) = self.worker else { return Ok(()) };
        if !self.is_suspended() {
            self.acquire(Resource::Worker(worker))?;
            if !self.is_alone {
                return Err(Obstacle::NeedsOwnBatch.into());
            }
            let mut scope = std::mem::take(&mut self.suspension.scope);
            scope.add(Resource::Worker(worker));
            self.pinned.iter().for_each(|&hash| scope.add(Resource::Key(hash)));
            let ticket = self.keyspace.locks.with(|locks| locks.hold(scope));
            (self.suspension.is_used, self.suspension.ticket) = (true, Some(ticket));
            (self.waiter, self.has_overrun) = (None, true);
            self.end_run();
        }
        self.leave_shards();
        Ok(())
    }

    /// For a suspended request, whose locks keep its keys as they are.
    #[inline]
    pub(super) fn leave_shards(&mut self) {
        if self.hand.held().is_empty() && self.gate.is_none() {
            return;
        }
        for &ShardId(number) in self.hand.held() {
            self.suspension.shards[number / 64] |= 1 << (number % 64);
        }
        if self.step.changed || self.has_changed() {
            let own = self.suspension.ticket;
            self.keyspace.locks.with(|locks| locks.holder_mut(own).map(|holder| holder.has_changes = true));
        }
        self.release_shards();
        self.gate = None;
    }

    /// Holds again all the shards that a suspended request has used, so that it can end.
    #[cold]
    pub(super) fn retake_shards(&mut self) {
        self.leave_shards();
        let shards = self.suspension.shards;
        let used = self.keyspace.shard_ids().filter(move |id| shards[id.0 / 64] >> (id.0 % 64) & 1 != 0);
        self.lock_shards(used).expect("a suspended request waits for as long as it takes");
    }

    /// Part of ending a request, once its changes are logged.
    #[inline(never)]
    pub(super) fn end_suspension(&mut self) {
        let suspension = &mut self.suspension;
        if let Some(ticket) = suspension.ticket.take() {
            self.keyspace.locks.with(|locks| locks.release(ticket));
            suspension.shards = Default::default();
        }
        suspension.scope.clear();
        (suspension.is_used, suspension.slice_end) = (false, None);
    }

    /// For a background thread that holds one shard, in which it has found the key unlocked. Runs `act` with just
    /// the key locked.
    pub(super) fn outside_shard<T>(&mut self, hash: KeyHash, act: impl FnOnce() -> T) -> T {
        let (id, mut scope) = (self.keyspace.shard_of(hash), Scope::default());
        scope.add(Resource::Key(hash));
        let ticket = self.keyspace.locks.with(|locks| locks.hold(scope));
        self.hand.let_go();
        let result = act();
        self.wait_for(id).expect("a background thread waits for as long as it takes");
        self.keyspace.locks.with(|locks| locks.release(ticket));
        result
    }

    /// Holds the shards of `keys`, which are locked already, if a suspended request has let go of them.
    pub(super) fn return_to(&mut self, keys: &[KeyHash]) -> Result<()> {
        if !self.is_suspended() {
            return Ok(());
        }
        self.leave_shards();
        let keyspace = self.keyspace;
        self.lock_shards(keys.iter().map(|&hash| keyspace.shard_of(hash)))
    }

    /// For a command that holds all shards but depends only on its own keys and those that `patterns` match.
    pub fn narrow_locks(&mut self, patterns: impl Iterator<Item = KeyPattern>) {
        // A transaction or a script may have looked at all keys in an earlier step.
        if !self.is_nested() {
            self.suspension.scope.narrow(patterns);
        }
    }

    /// Reads a key that `narrow_locks` was given a pattern for.
    pub fn get_by_pattern(&mut self, key: &[u8]) -> Result<Option<Entry<'_>>> {
        self.pace()?;
        self.wait_for(self.keyspace.shard_of(self.key(key).hash))?;
        self.get(key)
    }

    /// Shows `act` the values of `keys`, which are locked. If they are large it works on them outside their shards.
    pub fn with_entries<T>(
        &mut self,
        keys: &[&[u8]],
        act: impl FnOnce(&[Option<Entry>], Pace) -> Result<T>,
    ) -> Result<T> {
        self.reserve(keys.len() * (size_of::<Place>() + size_of::<Entry>()))?;
        let places = keys.iter().map(|key| Ok(self.use_key(key)?.0)).collect::<Result<Vec<_>>>()?;
        self.with_entries_at(&places, act)
    }

    /// As `with_entries`, for a second look at one key, which does not count as using it.
    pub fn with_entry_again<T>(
        &mut self,
        key: &[u8],
        act: impl FnOnce(&[Option<Entry>], Pace) -> Result<T>,
    ) -> Result<T> {
        let place = self.locate(key)?;
        self.with_entries_at(&[place], act)
    }

    pub(super) fn with_entries_at<T>(
        &mut self,
        places: &[Place],
        act: impl FnOnce(&[Option<Entry>], Pace) -> Result<T>,
    ) -> Result<T> {
        let entries = || places.iter().filter_map(|&place| Some((place, self.entry(place)?)));
        let is_quick = entries().map(|(_, entry)| entry.footprint()).sum::<usize>() <= QUICK_BYTES;
        let is_copied = |place: Place| place.address.is_some_and(|at| !self.store(place.shard).has_own_segment(at));
        let copied: usize = entries().filter(|&(place, _)| is_copied(place)).map(|(_, entry)| entry.footprint()).sum();
        if is_quick || self.reserve(copied + places.len() * 2 * size_of::<DetachedItem>()).is_err() {
            return act(&places.iter().map(|&place| self.entry(place)).collect::<Vec<_>>(), &|| true);
        }
        // A key that is named twice can be taken out only once.
        let mut distinct: Vec<_> = places.iter().filter(|place| place.address.is_some()).copied().collect();
        distinct.sort_unstable_by_key(|place| place.key.bytes);
        distinct.dedup_by_key(|place| place.key.bytes);
        let borrow = |place: &Place| self.store_mut(place.shard).check_out(place.address.expect("the key exists"));
        let values: Vec<_> = distinct.iter().map(borrow).collect();
        let value_of = |key| distinct.binary_search_by_key(key, |place| place.key.bytes).ok().map(|at| &values[at]);
        let entries: Vec<_> = places.iter().map(|place| value_of(&place.key.bytes).map(Entry::of_detached)).collect();
        let result = self.paced(|pace| act(&entries, pace));
        for (place, value) in distinct.into_iter().zip(values) {
            if self.is_suspended() {
                self.leave_shards();
            }
            self.visit(place.shard, |db| db.store_mut(place.shard).check_in(place.address, value));
        }
        result
    }

    /// Runs work that touches no key. If its pace said to stop, the error says why.
    pub fn paced<T>(&mut self, act: impl FnOnce(Pace) -> Result<T>) -> Result<T> {
        let (state, work) = (RefCell::new((self, Ok(()))), Cell::new(0_usize));
        let result = act(&|| {
            work.set(work.get() + 1);
            !work.get().is_multiple_of(WORK_PER_LOOK) || {
                let (db, outcome) = &mut *state.borrow_mut();
                *outcome = outcome.clone().and_then(|()| db.yield_if_due());
                // So that every later call fails too.
                work.set(work.get() - usize::from(outcome.is_err()));
                outcome.is_ok()
            }
        });
        state.into_inner().1.and(result)
    }
}
