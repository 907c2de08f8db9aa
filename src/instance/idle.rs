//! Noticing that no client has done anything for a while, so that an idle server can sleep.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// How many ticks have passed since a client was served.
#[derive(Default)]
pub struct IdleTracker(AtomicU32);

impl IdleTracker {
    /// After this many ticks the rates that `INFO` shows have fallen to zero.
    const IDLE_TICKS: u32 = 25;

    pub fn tick(&self) {
        self.0.fetch_update(Relaxed, Relaxed, |ticks| ticks.checked_add(1)).ok();
    }

    pub fn is_idle(&self) -> bool {
        self.0.load(Relaxed) >= IdleTracker::IDLE_TICKS
    }

    /// Call this after serving a client. Returns whether the server was idle, so that the main thread may be asleep.
    #[inline]
    pub fn reset(&self) -> bool {
        // Do not write while the count is zero, so that every worker can keep it in its cache.
        self.0.load(Relaxed) > 0 && self.0.swap(0, Relaxed) >= IdleTracker::IDLE_TICKS
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_first_request_after_an_idle_period_wakes_the_main_thread() {
        let tracker = IdleTracker::default();
        tracker.tick();
        assert!(!tracker.is_idle() && !tracker.reset());
        (0..IdleTracker::IDLE_TICKS).for_each(|_| tracker.tick());
        assert!(tracker.is_idle() && tracker.reset());
        assert!(!tracker.is_idle() && !tracker.reset());
    }
}
