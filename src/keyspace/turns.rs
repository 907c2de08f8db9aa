//! Bounding how often one request stops for the disk and starts again.

use super::db::Db;
use super::warm::Want;
use crate::disk::Position;

/// What one request has waited for so far.
#[derive(Clone, Copy, Default)]
pub struct Turns {
    /// How many times it has had reads done for it.
    fetches: u8,
    /// Where the log ended when it first waited for room.
    first_wait: Option<Position>,
    is_last_try: bool,
}

impl Turns {
    const MOST_FETCHES: u8 = 3;

    /// Fetching heads again would not help, since not every system can tell that they are in the page cache.
    pub fn and_one_for(self, wants: &[Want]) -> Turns {
        let wants_value = wants.iter().any(|want| matches!(want, Want::Value(..)));
        Turns { fetches: if wants_value { self.fetches + 1 } else { Turns::MOST_FETCHES }, ..self }
    }
}

impl Db<'_> {
    /// Tells the next request what it has waited for.
    #[inline]
    pub fn set_turns(&mut self, turns: Turns) {
        (self.is_patient, self.is_last_try) = (turns.fetches >= Turns::MOST_FETCHES, turns.is_last_try);
    }

    /// For a request that has stopped to wait for room in the log.
    ///
    /// A transaction or script may lack room only because of its own changes, which have now been taken back. Waiting
    /// does not help then. That shows when there is nothing to wait for, or when all of the log has been compacted since.
    pub fn turns_after_wait_for_room(&self, turns: Turns) -> Turns {
        let Some(tier) = self.keyspace.tier() else { return Turns::default() };
        let first_wait = turns.first_wait.unwrap_or_else(|| tier.log.end());
        let may_get_room = tier.log.wants_compaction() || tier.log.space.unwritten() > 0 || self.may_evict(tier);
        let is_last_try = !may_get_room || tier.log.files.start() >= first_wait;
        Turns { fetches: 0, first_wait: Some(first_wait), is_last_try }
    }
}
