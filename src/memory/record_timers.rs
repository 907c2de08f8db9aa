//! The methods of `Store` that say when a stream's `IDMP` records are due to be freed.
//!
//! Sweeps of segments cannot do this, because a replica frees these records by itself and makes no sweeps.

use super::segment::Address;
use super::store::{ItemRef, Store};
use crate::time::{Deadline, Time};
use crate::values::{Kind, Stream};

/// How long a stream is left alone after its oldest record has expired, so that one visit frees many.
const DELAY_MILLIS: u64 = 1000;

impl Store {
    /// Call this when a large collection has been stored, or a stream has been changed in place.
    #[inline(never)]
    pub fn track_records(&mut self, address: Address) {
        let producers = self.value(address).view::<Stream>().ok().and_then(|stream| stream.producers());
        if let Some(expiry) = producers.and_then(|producers| producers.first_expiry()) {
            self.record_timers.set(address.segment(), Deadline(expiry.saturating_add(DELAY_MILLIS)));
        }
    }

    /// For a stream whose expired records could not be freed yet.
    pub fn postpone_records(&mut self, address: Address, now: Time) {
        self.record_timers.set(address.segment(), Deadline(now.millis() + DELAY_MILLIS));
    }

    /// No records are due before the time that this returns.
    pub fn next_records_due(&self) -> Deadline {
        self.record_timers.first()
    }

    /// Takes off one timer that is due, and returns its stream if that is still there.
    pub fn pop_due_stream(&mut self, now: Time) -> Option<Option<ItemRef>> {
        let id = self.record_timers.pop_due(now)?;
        let first = (id < self.segments.all().len()).then(|| self.segments.items(id).next()).flatten();
        Some(first.filter(|(_, item)| item.kind() == Kind::Stream).map(|(address, item)| self.item_ref(address, item)))
    }
}
