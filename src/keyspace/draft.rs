//! A collection that a request builds from others. Its size is not known ahead, so it finds memory as it grows.

use super::db::Db;
use crate::error::{Error, Obstacle, Purpose, Result};
use crate::memory::{Budget, Reservation};
use crate::values::{Collection, Editor, View};

/// How much is set aside at a time. The first step comes out of the budget's margin.
const STEP: usize = 32 << 10;

pub struct Draft<'k, C> {
    collection: Editor<C>,
    budget: &'k Budget,
    purpose: Purpose,
    reservation: Option<Reservation<'k>>,
    /// What is left of the last step.
    allowance: usize,
}

impl<'k> Db<'k> {
    /// With [`Purpose::Data`] it is meant for [`Db::replace`]. Otherwise it must fit in the clients' share.
    pub fn draft<C: Collection>(&self, purpose: Purpose) -> Draft<'k, C> {
        Draft { collection: Editor::default(), budget: self.budget(), purpose, reservation: None, allowance: STEP }
    }
}

impl<C: Collection> Draft<'_, C> {
    pub fn view(&self) -> View<'_, C> {
        self.collection.view()
    }

    /// The collection, with room for one more element of `len` bytes. Call this before any change to a key.
    pub fn with_room(&mut self, len: usize) -> Result<&mut Editor<C>> {
        // An element may be stored twice, in blocks that are half full.
        let cost = 4 * (len.min(STEP) + 16) + 2 * len.saturating_sub(STEP);
        if cost > self.allowance {
            self.set_aside(cost.max(STEP))?;
        }
        self.allowance -= cost;
        Ok(&mut self.collection)
    }

    pub fn finish(self) -> Editor<C> {
        self.collection
    }

    #[cold]
    fn set_aside(&mut self, step: usize) -> Result<()> {
        let (purpose, built) = (self.purpose, if let View::Large(large) = self.view() { large.footprint() } else { 0 });
        if purpose == Purpose::Serving && built + step > self.budget.limits().clients_share() {
            return Err(Error::ReplyTooLarge);
        }
        self.reservation = None;
        // The next attempt starts from nothing, and has to get well past this point.
        let shortage = Obstacle::Memory { bytes: built + built / 2 + step, purpose };
        self.reservation = Some(self.budget.reserve(step, purpose).or(Err(shortage))?);
        self.allowance = step;
        Ok(())
    }
}
