//! Work that no request asks for: removing expired keys and closing gaps, in slices short enough not to delay clients.

use std::sync::atomic::Ordering::Relaxed;

use super::db::Db;
use super::write::Event;
use super::{Keyspace, ShardId};
use crate::error::Purpose;
use crate::time::{Deadline, Time};

/// Gaps are closed until they are under one part in this many.
const GAPS_AT_REST: usize = 16;

/// A slice ends after this many segments that were worth the effort, or sixteen times as many that were not.
const SEGMENTS_PER_SLICE: usize = 2;

/// The most keys that one visit to a segment removes.
const KEYS_PER_SWEEP: usize = 256;

/// How soon a shard that was in use is tried again.
const RETRY_MILLIS: u64 = 100;

impl Keyspace {
    /// When a key next expires or a delayed flush is due, leaving out the keys written since the last slice.
    pub fn next_expiry(&self) -> Time {
        Time(self.next_expiry.load(Relaxed).saturating_mul(1000).min(self.flush_at.load(Relaxed)))
    }
}

impl Db<'_> {
    /// As `tidy`, with enough slices to keep up with the deadlines that so many requests may have set.
    pub fn tidy_after(&mut self, requests: u64) -> bool {
        (0..=requests as usize / KEYS_PER_SWEEP).all(|_| self.tidy())
    }

    /// Does one slice of the work, and tells whether more is worth doing at once.
    pub fn tidy(&mut self) -> bool {
        let (mut worthwhile, mut idle, mut next_expiry) = (0, 0, Deadline::NEVER);
        for id in self.survey(usize::MAX) {
            let visited = self.visit_if_free(id, |db| {
                while worthwhile < SEGMENTS_PER_SLICE && idle < 16 * SEGMENTS_PER_SLICE {
                    match db.sweep_up_to(id, KEYS_PER_SWEEP) {
                        Some(true) => worthwhile += 1,
                        Some(false) => idle += 1,
                        None if db.store(id).has_gaps_over(GAPS_AT_REST) && db.compact(id, GAPS_AT_REST) => {
                            worthwhile += 1
                        }
                        None => break,
                    }
                }
                next_expiry = next_expiry.min(db.store(id).next_sweep());
            });
            if visited.is_none() {
                next_expiry = next_expiry.min(Deadline(self.now.millis() + RETRY_MILLIS));
            }
        }
        self.keyspace.next_expiry.store(next_expiry.0, Relaxed);
        self.finish();
        worthwhile >= SEGMENTS_PER_SLICE
    }

    /// Makes up for what was taken out of the budget's margin outside any request.
    #[inline]
    pub fn restore_margin(&mut self) {
        if !self.keyspace.budget.has_room(Purpose::Serving) {
            // If nothing can go, the next request that needs room is told so.
            self.make_room(0, Purpose::Serving).ok();
            self.finish();
        }
    }

    /// Removes the expired keys of one segment. `None` if none is due; else whether it was worth the effort.
    pub(super) fn sweep(&mut self, id: ShardId) -> Option<bool> {
        self.sweep_up_to(id, usize::MAX)
    }

    fn sweep_up_to(&mut self, id: ShardId, most: usize) -> Option<bool> {
        let (mut victims, now) = (std::mem::take(&mut self.victims), self.now);
        let mut worthwhile = self.store_mut(id).collect_expired(now, most, &mut victims);
        for victim in victims.drain(..) {
            // For a long request the time stands still.
            if self.is_locked(victim.hash) {
                self.store_mut(id).postpone_sweep(victim.address, now);
                worthwhile = Some(false);
            } else {
                self.discard(victim, Event::EXPIRED);
            }
        }
        self.victims = victims;
        worthwhile
    }
}
