//! The end times of `CLIENT PAUSE`.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::time::Instant;

#[derive(Default)]
pub struct Pause {
    /// This is never earlier than `all_until`.
    writes_until: AtomicU64,
    all_until: AtomicU64,
}

impl Pause {
    #[inline]
    pub fn is_active(&self, now: Instant) -> bool {
        now.0 < self.writes_until.load(Relaxed)
    }

    /// When the pause ends for a request, or `None` if the request may run now.
    pub fn paused_until(&self, may_write: bool, now: Instant) -> Option<Instant> {
        let end = if may_write { &self.writes_until } else { &self.all_until };
        Some(Instant(end.load(Relaxed))).filter(|&end| now < end)
    }

    /// A pause never shortens an earlier one.
    pub fn extend(&self, until: Instant, includes_reads: bool) {
        self.writes_until.fetch_max(until.0, Relaxed);
        if includes_reads {
            self.all_until.fetch_max(until.0, Relaxed);
        }
    }

    pub fn end(&self) {
        self.all_until.store(0, Relaxed);
        self.writes_until.store(0, Relaxed);
    }
}
