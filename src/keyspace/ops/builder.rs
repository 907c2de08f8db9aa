//! A collection that a command builds from others. Its size is not known ahead, so it reserves memory as it grows.

use super::db::Db;
use crate::error::{Error, Obstacle, Purpose, Result};
use crate::memory::{Budget, Reservation};
use crate::values::{Collection, Editor, View};

/// How much is reserved at a time. The first step comes out of the budget's margin.
const STEP: usize = 32 << 10;

pub struct CollectionBuilder<'k, C> {
    collection: Editor<C>,
    budget: &'k Budget,
    purpose: Purpose,
    reservation: Option<Reservation<'k>>,
    /// What is left of the last step.
    unspent: usize,
}

impl<'k> Db<'k> {
    /// With [`Purpose::Data`], the result is meant for [`Db::replace`]. Otherwise it must fit in the clients' share.
    pub fn builder<C: Collection>(&self, purpose: Purpose) -> CollectionBuilder<'k, C> {
        CollectionBuilder {
            collection: Editor::default(),
            budget: self.budget(),
            purpose,
            reservation: None,
            unspent: STEP,
        }
    }
}

impl<C: Collection> CollectionBuilder<'_, C> {
    pub fn view(&self) -> View<'_, C> {
        self.collection.view()
    }

    /// Returns the collection, with room for one more element of `len` bytes. Call this before any change to a key.
    pub fn with_room(&mut self, len: usize) -> Result<&mut Editor<C>> {
        Obstacle::inject()?;
        // An element may be stored twice, in blocks that are half full.
        let cost = 4 * (len.min(STEP) + 16) + 2 * len.saturating_sub(STEP);
        if cost > self.unspent {
            self.reserve(cost.max(STEP))?;
        }
        self.unspent -= cost;
        Ok(&mut self.collection)
    }

    pub fn finish(self) -> Editor<C> {
        self.collection
    }

    #[cold]
    fn reserve(&mut self, step: usize) -> Result<()> {
        let (purpose, built) = (self.purpose, if let View::Large(large) = self.view() { large.footprint() } else { 0 });
        if purpose == Purpose::Serving && built + step > self.budget.limits().clients_share() {
            return Err(Error::ReplyTooLarge);
        }
        self.reservation = None;
        // The next attempt starts from nothing, so it asks for enough to get well past this point.
        let shortage = Obstacle::Memory { bytes: built + built / 2 + step, purpose };
        self.reservation = Some(self.budget.reserve(step, purpose).or(Err(shortage))?);
        self.unspent = step;
        Ok(())
    }
}
