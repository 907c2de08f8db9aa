//! The memory, and the places under `max-items`, that one request has reserved. All of it is released when it ends.

use std::sync::atomic::Ordering::Relaxed;

use super::state::TxnState;
use crate::error::{Obstacle, Purpose, Result};
use crate::keyspace::shared::Keyspace;
use crate::memory::Reservation;

/// Up to this much comes out of the budget's margin without a reservation, which would write to a shared counter.
pub const UNRESERVED: usize = 32 << 10;

/// The most that an item takes besides its key and value: a header, every optional field, and a slot in the index.
pub const ITEM_OVERHEAD: usize = 64;

/// Filling this much memory uses up a connection's time slice, however short the request that asks for it.
const SLOW_TO_FILL: usize = 1 << 20;

/// What is left of the reservation that a transaction or a script made for all of its writes.
#[derive(Default)]
struct Shared<'k> {
    memory: Option<Reservation<'k>>,
    items: usize,
}

pub struct Reservations<'k> {
    keyspace: &'k Keyspace,
    memory: Vec<Reservation<'k>>,
    items: usize,
    shared: Option<Shared<'k>>,
}

impl<'k> Reservations<'k> {
    pub fn new(keyspace: &'k Keyspace) -> Reservations<'k> {
        Reservations { keyspace, memory: Vec::new(), items: 0, shared: None }
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        (self.memory.len() | self.items == 0) & self.shared.is_none()
    }

    #[inline(always)]
    pub fn reserve(&mut self, bytes: usize, purpose: Purpose, state: &mut TxnState) -> Result<()> {
        Obstacle::inject()?;
        let is_in_margin = bytes <= UNRESERVED && self.keyspace.budget().has_room(purpose);
        if is_in_margin { Ok(()) } else { self.reserve_beyond_margin(bytes, purpose, state) }
    }

    #[inline(never)]
    fn reserve_beyond_margin(&mut self, bytes: usize, purpose: Purpose, state: &mut TxnState) -> Result<()> {
        if bytes <= UNRESERVED {
            return Err(Obstacle::Memory { bytes, purpose }.into());
        }
        self.memory.push(self.keyspace.budget().reserve(bytes, purpose)?);
        state.has_overrun |= bytes > SLOW_TO_FILL;
        Ok(())
    }

    /// Reserves places for `count` new keys. The usage of the shards that are held must have been reported.
    #[cold]
    pub fn reserve_items(&mut self, count: usize) -> Result<()> {
        self.items += count;
        let drawn = self.shared.as_ref().map_or(0, |shared| shared.items.min(count));
        self.shared.iter_mut().for_each(|shared| shared.items -= drawn);
        let count = count - drawn;
        let wanted = self.keyspace.items.fetch_add(count, Relaxed) + count;
        let fits = count == 0 || self.keyspace.max_items().is_none_or(|max| wanted <= max);
        if fits { Ok(()) } else { Err(Obstacle::ItemLimit(count).into()) }
    }

    /// Reserves memory that the nested commands which follow will draw on.
    pub fn reserve_shared(&mut self, bytes: usize, state: &mut TxnState) -> Result<()> {
        self.reserve(bytes, Purpose::Data, state)?;
        let shared = self.shared.get_or_insert_default();
        if bytes > UNRESERVED {
            shared.memory = self.memory.pop();
        }
        Ok(())
    }

    /// Starts an empty shared reservation, so that `draw_shared` gives nested commands its tolerance.
    pub fn share_nothing(&mut self) {
        self.shared.get_or_insert_default();
    }

    /// As `reserve_items`, for the nested commands that follow.
    pub fn reserve_shared_items(&mut self, count: usize) -> Result<()> {
        self.reserve_items(count)?;
        self.shared.get_or_insert_default().items += std::mem::take(&mut self.items);
        Ok(())
    }

    /// Gives a nested command its part of the shared reservation, and returns the purpose to reserve that for. The
    /// shared amount was an estimate, so the command may go a little over the limit for data rather than cause a
    /// rollback.
    #[inline]
    pub fn draw_shared(&mut self, bytes: usize, purpose: Purpose) -> Purpose {
        let (Some(shared), budget) = (&mut self.shared, self.keyspace.budget()) else { return purpose };
        shared.memory = shared.memory.take().map(|left| budget.force_reserve(left.bytes().saturating_sub(bytes)));
        let is_near = budget.used() + bytes <= budget.capacity(Purpose::Data) + budget.limits().max_value() / 4;
        if is_near { Purpose::Serving } else { purpose }
    }

    /// A position that `bytes_since` and `release_since` take. The start of the request is 0.
    #[inline]
    pub fn mark(&self) -> usize {
        self.memory.len()
    }

    pub fn bytes_since(&self, mark: usize) -> usize {
        self.memory[mark..].iter().map(Reservation::bytes).sum()
    }

    #[inline]
    pub fn has_items(&self) -> bool {
        self.items > 0
    }

    /// Releases the memory that was reserved since `mark`, and the places that are not shared.
    #[inline]
    pub fn release_since(&mut self, mark: usize) {
        self.memory.truncate(mark);
        if self.has_items() {
            self.keyspace.items.fetch_sub(std::mem::take(&mut self.items), Relaxed);
        }
    }

    pub fn release_all(&mut self) {
        self.items += self.shared.take().map_or(0, |shared| shared.items);
        self.release_since(0);
    }
}
