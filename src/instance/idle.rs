//! Noticing that no client has done anything for a while, so that an idle server can sleep.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

/// How many ticks have passed since a client was served.
#[derive(Default)]
pub struct IdleTracker(AtomicU32);

impl IdleTracker {
    /// By then the rates that `INFO` shows have fallen to zero.
    const LONG: u32 = 25;

    pub fn tick(&self) {
        self.0.fetch_update(Relaxed, Relaxed, |ticks| ticks.checked_add(1)).ok();
    }

    pub fn is_idle(&self) -> bool {
        self.0.load(Relaxed) >= IdleTracker::LONG
    }

    /// Notes that a client is served, and tells whether the thread that keeps time may be asleep.
    #[inline]
    pub fn reset(&self) -> bool {
        // Only read while it is zero, so that the workers can all keep it in their caches.
        self.0.load(Relaxed) > 0 && self.0.swap(0, Relaxed) >= IdleTracker::LONG
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_first_request_after_a_long_lull_has_to_wake_anyone() {
        let idle_tracker = IdleTracker::default();
        idle_tracker.tick();
        assert!(!idle_tracker.is_idle() && !idle_tracker.reset());
        (0..IdleTracker::LONG).for_each(|_| idle_tracker.tick());
        assert!(idle_tracker.is_idle() && idle_tracker.reset());
        assert!(!idle_tracker.is_idle() && !idle_tracker.reset());
    }
}
