//! How long writers may be held back for a replica that is about to fall too far behind.
//!
//! Without any wait, a burst of writes at full speed would cut off a healthy replica again and again. So a replica
//! earns waiting time by receiving. A stalled one earns none and a slow one little, and they are cut off all the same.

use std::time::Duration;

use crate::time::Instant;

/// A replica that receives this many bytes in a microsecond, or 32 MB a second, can hold writers to its own pace.
const BYTES_PER_MICROSECOND: usize = 32;
/// The longest wait. It covers the time that a busy machine may leave a thread without a processor.
const MAX_CREDIT: Duration = Duration::from_millis(50);
/// A writer that waits asks again each millisecond, so a longer gap between two questions was not spent waiting.
const MAX_CHARGE: Duration = Duration::from_millis(2);

#[derive(Default)]
pub struct Throttle {
    /// The waiting time that has been used and not earned back.
    spent: Duration,
    asked_at: Instant,
}

impl Throttle {
    pub fn note_received(&mut self, bytes: usize) {
        self.spent = self.spent.saturating_sub(Duration::from_micros((bytes / BYTES_PER_MICROSECOND) as u64));
    }

    /// Whether a writer should wait a little longer.
    pub fn holds_back(&mut self, now: Instant) -> bool {
        let has_credit = self.spent < MAX_CREDIT;
        if has_credit {
            self.spent += now.since(std::mem::replace(&mut self.asked_at, now)).min(MAX_CHARGE);
        }
        has_credit
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// For how many of 10,000 milliseconds writers wait for a replica that lags throughout.
    fn millis_held(bytes_per_milli: usize) -> usize {
        let mut throttle = Throttle::default();
        let is_held = |millis: &u64| {
            throttle.note_received(bytes_per_milli);
            throttle.holds_back(Instant(millis * 1000))
        };
        (1..=10_000).filter(is_held).count()
    }

    #[test]
    fn writers_wait_in_proportion_to_what_a_replica_receives() {
        assert_eq!(millis_held(0), 50);
        assert!(millis_held(1000) < 400);
        assert_eq!(millis_held(40_000), 10_000);
    }
}
