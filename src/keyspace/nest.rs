//! Steps within one request: the commands of a transaction or a script.
//!
//! Its keys stay locked from step to step, so the request is still one atomic unit that ends with [`Db::finish`]. A step
//! that meets an obstacle before its own first change starts again alone, and room is made for it with the shards held.

use std::sync::atomic::Ordering::Relaxed;

use super::Database;
use super::db::{Db, Step};
use super::lock_scope::Resource;
use super::write::{ITEM_OVERHEAD, UNRESERVED};
use crate::disk::WriteClass;
use crate::error::{Error, Obstacle, Purpose, Result};
use crate::memory::{KeyHash, Reservation};

/// Besides the keys that a request declared, about this many that its steps touched are spared from eviction.
const TOUCHED_PINS: usize = 512;

/// What a request with steps keeps from one to the next.
#[derive(Default)]
pub(super) struct Nest<'k> {
    depth: usize,
    has_begun: bool,
    has_changed: bool,
    /// The pins that the request had before its first step.
    declared_pins: Vec<KeyHash>,
    pub is_prepaid: bool,
    /// What is left of the room, and of the places under `max-items`, that were set aside for all the steps.
    room: Option<Reservation<'k>>,
    pub items: usize,
}

impl Nest<'_> {
    #[inline(always)]
    pub fn is_used(&self) -> bool {
        self.has_begun | self.is_prepaid
    }
}

/// The enclosing request, put aside while a step runs.
#[must_use]
pub struct Outer {
    step: Step,
    database: Database,
    reservations: usize,
}

impl Db<'_> {
    pub fn is_nested(&self) -> bool {
        self.nest.depth > 0
    }

    /// Whether any step that has ended changed anything.
    pub fn has_changed(&self) -> bool {
        self.nest.has_changed
    }

    /// Makes sure of the room for steps that will store `bytes` in so many `elements` under `keys`, which are locked.
    pub fn prepay<'a>(
        &mut self,
        keys: impl Iterator<Item = (Database, &'a [u8])>,
        bytes: usize,
        elements: usize,
    ) -> Result<()> {
        self.admit_to_disk(bytes + elements * ITEM_OVERHEAD, WriteClass::Growth, true)?;
        self.set_aside(bytes + elements * ITEM_OVERHEAD, Purpose::Data)?;
        if bytes + elements * ITEM_OVERHEAD > UNRESERVED {
            self.nest.room = self.reservations.pop();
        }
        self.nest.is_prepaid = true;
        if self.item_limit_refuses() {
            let keys = keys.map(|(database, key)| (database, self.key(key)));
            let absent = keys
                .filter(|&(database, key)| self.store(self.keyspace.shard_of(key.hash)).find(database, key).is_none());
            let mut absent: Vec<_> = absent.map(|(database, key)| (database, key.hash)).collect();
            absent.sort_unstable();
            absent.dedup();
            self.reserve_items(absent.len())?;
            self.nest.items = std::mem::take(&mut self.reserved_items);
        }
        Ok(())
    }

    /// Hands a step its part of what was prepaid. Since that was an estimate, the step may also reach a little way into
    /// what data must otherwise leave free, rather than have the whole request taken back.
    #[inline]
    pub(super) fn draw_prepaid(&mut self, bytes: usize, purpose: Purpose) -> Purpose {
        if !self.nest.is_prepaid {
            return purpose;
        }
        let budget = &self.keyspace.budget;
        self.nest.room = self.nest.room.take().map(|room| budget.force_reserve(room.bytes().saturating_sub(bytes)));
        let is_near = budget.used() + bytes <= budget.capacity(Purpose::Data) + self.limits().max_value() / 4;
        if is_near { Purpose::Serving } else { purpose }
    }

    #[inline]
    pub fn begin_step(&mut self) -> Outer {
        if !self.nest.has_begun {
            self.nest.has_begun = true;
            self.nest.declared_pins.extend_from_slice(&self.pinned);
        }
        self.nest.depth += 1;
        self.forget_foreseen();
        Outer { step: std::mem::take(&mut self.step), database: self.database, reservations: self.reservations.len() }
    }

    /// Deals with a step's error. `Ok` means that the step should run again now.
    #[cold]
    pub fn recover_step(&mut self, outer: &Outer, error: Error, attempt: u32) -> Result<()> {
        let obstacle = match error {
            Error::Retry(obstacle) if !error.needs_restart() => obstacle,
            _ => return Err(error),
        };
        if self.step.changed {
            let can_run_again = self.can_undo() && obstacle != Obstacle::ClientsShare;
            return Err(if can_run_again { error } else { Error::ReplyTooLarge });
        }
        let working = self.working_memory(outer.reservations);
        self.release_step(outer.reservations);
        self.step = Step::default();
        if self.is_suspended() {
            self.leave_shards();
        }
        self.with_gate_if_free(|db| db.remove_obstacle(obstacle, working, attempt)).map_err(|error| match error {
            // It may be the request's own replies that fill the share, and then waiting would not help.
            Error::Retry(Obstacle::ClientsShare) => Error::OutOfMemory,
            error => error,
        })
    }

    #[inline]
    pub fn end_step(&mut self, outer: Outer) {
        self.release_step(outer.reservations);
        let step = std::mem::replace(&mut self.step, outer.step);
        self.step.changed |= step.changed;
        self.nest.has_changed |= step.changed;
        self.step.hits += step.hits;
        self.step.misses += step.misses;
        self.database = outer.database;
        self.nest.depth -= 1;
        if cfg!(test) {
            // Unit tests run without the allocator that counts, so only the stores can tell what a step took.
            self.settle_held();
        }
        if self.is_suspended() {
            self.leave_shards();
        }
        if self.pinned.len() > 2 * (self.nest.declared_pins.len() + TOUCHED_PINS) {
            self.thin_pins();
        }
    }

    #[inline]
    fn release_step(&mut self, kept_reservations: usize) {
        self.forget_foreseen();
        self.reservations.truncate(kept_reservations);
        if self.reserved_items > 0 {
            self.settle_held();
            self.keyspace.items.fetch_sub(std::mem::take(&mut self.reserved_items), Relaxed);
        }
    }

    #[cold]
    fn thin_pins(&mut self) {
        self.pinned.sort_unstable();
        self.pinned.dedup();
        if self.pinned.len() > self.nest.declared_pins.len() + TOUCHED_PINS {
            self.pinned.iter().for_each(|&hash| self.suspension.note(Resource::Key(hash)));
            self.pinned.clone_from(&self.nest.declared_pins);
        }
    }

    /// Part of ending a request.
    #[inline]
    pub(super) fn release_nest(&mut self) {
        if self.nest.is_used() {
            self.reserved_items += std::mem::take(&mut self.nest.items);
            (self.nest.has_begun, self.nest.is_prepaid, self.nest.room) = (false, false, None);
            self.nest.has_changed = false;
            self.nest.declared_pins.clear();
            self.nest.declared_pins.shrink_to(TOUCHED_PINS);
        }
    }
}
