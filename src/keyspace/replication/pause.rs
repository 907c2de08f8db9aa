//! The pauses of `CLIENT PAUSE` and `FAILOVER`. While one lasts, no key expires or is evicted either.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use crate::time::Instant;

/// How often a write that waits for a failover looks whether it is over.
const FAILOVER_RECHECK: Duration = Duration::from_millis(20);

#[derive(Default)]
pub struct Pause {
    /// This is never earlier than `all_until`.
    writes_until: AtomicU64,
    all_until: AtomicU64,
    /// A failover holds writes back for as long as it takes, whatever `CLIENT UNPAUSE` says.
    is_failing_over: AtomicBool,
}

impl Pause {
    #[inline]
    pub fn is_active(&self, now: Instant) -> bool {
        (now.0 < self.writes_until.load(Relaxed)) | self.is_failing_over.load(Relaxed)
    }

    /// When the pause ends for a request, or `None` if the request may run now.
    pub fn paused_until(&self, may_write: bool, now: Instant) -> Option<Instant> {
        if may_write && self.is_failing_over.load(Relaxed) {
            return Some(now + FAILOVER_RECHECK);
        }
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

    pub fn set_failing_over(&self, is_failing_over: bool) {
        self.is_failing_over.store(is_failing_over, Relaxed);
    }

    pub fn end(&self) {
        self.all_until.store(0, Relaxed);
        self.writes_until.store(0, Relaxed);
    }
}
